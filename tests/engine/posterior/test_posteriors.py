"""The `Posterior` contract: every implementation agrees with itself, and with dense conditioning."""

import tempfile
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from scipy.spatial.distance import cdist

import surfrec
from support.helpers import Given, rms, thinned
from surfrec import DenseFilter, Evidence, Grid, SharedError, SourceError, Tracker
from surfrec.cameras import Heights
from surfrec.dynamics import RandomWalk
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.dense import DensePosterior
from surfrec.observation_rows import differences, places_at
from surfrec.priors import Exponential, Matern
from surfrec.surface import belief_of

PRIOR, CHANGE, SHARED = Exponential(2, 12), Exponential(0.5, 6), Exponential(0.4, 5)
NOISE, LEVEL_VARIANCE = 0.5, 1e4
GRID, WIDE = Grid((24, 40)), Grid((64, 64))
DRAWS = 400
POINTS = np.random.default_rng(0).uniform(3, 21, (150, 2))


class Case(NamedTuple):
    """A posterior, and the exact mean and covariance at its grid's cells followed by POINTS.

    The fast paths stand in for the exponential covariance by a pyramid, or by one that is mirrored at the sides.
    `tolerance` is the share of sigma that docs/accuracy.md allows them for that.
    """

    grid: Grid
    posterior: Posterior
    mean: np.ndarray
    covariance: np.ndarray
    tolerance: float


def between(grid, prior):
    places = np.vstack([np.dstack(grid.centres()).reshape(-1, 2), POINTS])
    return prior.covariance(cdist(places, places))


def conditioned(mean, covariance, rows, values, shared=0):
    """The textbook Kalman update. The rows read the cells."""
    rows = sparse.hstack([rows, sparse.csr_array((rows.shape[0], len(POINTS)))], format="csr")
    cross = rows @ covariance
    gain = linalg.solve(rows @ cross.T + shared + NOISE**2 * np.eye(len(values)), cross, assume_a="pos").T
    return mean + gain @ (values - rows @ mean), covariance - gain @ cross


def first_update(grid, evidence):
    covariance = between(grid, PRIOR) + LEVEL_VARIANCE
    return conditioned(np.zeros(len(covariance)), covariance, evidence.rows, evidence.values)


def survey(grid, share, seed=1, **options):
    values = thinned(PRIOR.sample(grid, seed=0), share, seed, NOISE)
    return values, Evidence.on_cells(grid, values, NOISE, **options)


def posterior_of(*evidence, grid=GRID):
    return belief_of(surfrec.reconstruct(Given(*evidence), grid=grid, prior=PRIOR)).posterior


def dense():
    values, evidence = survey(GRID, 0.4)
    seen = np.dstack(GRID.centres())[np.isfinite(values)]
    known = DenseFilter(PRIOR, seen, level_sigma=LEVEL_VARIANCE**0.5).update(seen, evidence.values, NOISE)
    return Case(GRID, DensePosterior(GRID, known), *first_update(GRID, evidence), tolerance=1e-5)


def pyramid():
    evidence = survey(GRID, 0.4)[1]
    return Case(GRID, posterior_of(evidence), *first_update(GRID, evidence), tolerance=0.12)


def slopes(**options):
    cells = np.arange(GRID.size).reshape(GRID.shape)
    rows = differences(np.append(cells[:-1], cells[:, :-1]), np.append(cells[1:], cells[:, 1:]), GRID.size)
    rises = np.random.default_rng(1).normal(rows @ PRIOR.sample(GRID, seed=0).ravel(), NOISE)
    evidence = Evidence(rows, rises, NOISE, **options)
    mean, covariance = first_update(GRID, evidence)
    less_average = np.eye(len(mean)) - (np.arange(len(mean)) < GRID.size) / GRID.size
    return Case(GRID, posterior_of(evidence), less_average @ mean, less_average @ covariance @ less_average.T, 0.12)


def shared_error():
    evidence = survey(GRID, 1, shared=SharedError(np.full(GRID.shape, SHARED.sigma), SHARED.length))[1]
    mean, covariance = first_update(GRID, evidence)
    return Case(GRID, posterior_of(evidence), mean, covariance + between(GRID, SHARED), tolerance=0.12)


def slopes_with_shared_error():
    """The shared field is smooth, is conditioned on an average of zero, and keeps its sigma in every cell."""
    case = slopes(shared=SharedError(np.full(GRID.shape, SHARED.sigma), SHARED.length))
    field = between(GRID, Matern(SHARED.sigma, SHARED.length, 1.5))
    with_sum = field[:, : GRID.size].sum(axis=1)
    field -= np.outer(with_sum, with_sum) / with_sum[: GRID.size].sum()
    scale = SHARED.sigma / np.sqrt(np.diag(field))
    return case._replace(covariance=case.covariance + field * np.outer(scale, scale))


def joint():
    """A complete raster with a field and an offset, and a few cells without either."""
    error = SourceError(sigma=SHARED.sigma, length=SHARED.length, offset=2)
    erring, exact = survey(GRID, 1, error=error)[1], survey(GRID, 0.03, seed=2)[1]
    of_error = (between(GRID, SHARED) + error.offset**2)[: GRID.size, : GRID.size]
    after = conditioned(*first_update(GRID, exact), erring.rows, erring.values, of_error)
    return Case(GRID, posterior_of(erring, exact), *after, tolerance=0.12)


def lines():
    evidence = survey(WIDE, 1)[1]
    return Case(WIDE, posterior_of(evidence, grid=WIDE), *first_update(WIDE, evidence), tolerance=0.12)


def joint_on_lines():
    """A complete raster without an error, and a gappy one with an offset."""
    exact, erring = survey(WIDE, 1)[1], survey(WIDE, 0.1, seed=2, error=SourceError(offset=2))[1]
    after = conditioned(*first_update(WIDE, exact), erring.rows, erring.values, 2**2)
    return Case(WIDE, posterior_of(exact, erring, grid=WIDE), *after, tolerance=0.12)


def tiles():
    values, evidence = survey(GRID, 0.4)
    with tempfile.TemporaryDirectory() as folder:
        surfrec.reconstruct_in_tiles(folder, Heights(values, noise=NOISE), prior=PRIOR, tile=20)
        return Case(GRID, belief_of(surfrec.load(folder)).posterior, *first_update(GRID, evidence), tolerance=0.12)


def tracked(share, tolerance):
    tracker = Tracker(GRID, RandomWalk(rate=CHANGE.sigma, length=CHANGE.length), PRIOR)
    first, second = (survey(GRID, share, seed)[1] for seed in (1, 2))
    tracker.update(Given(first), time=0)
    posterior = belief_of(tracker.update(Given(second), time=1).surface).posterior
    mean, covariance = first_update(GRID, first)
    after = conditioned(mean, covariance + between(GRID, CHANGE), second.rows, second.values)
    return Case(GRID, posterior, *after, tolerance)


def tracked_by_cosines():
    return tracked(share=1, tolerance=0.12)


def tracked_with_gaps():
    return tracked(share=0.6, tolerance=0.25)


MAKERS = [
    dense,
    pyramid,
    slopes,
    shared_error,
    slopes_with_shared_error,
    joint,
    lines,
    joint_on_lines,
    tiles,
    tracked_by_cosines,
    tracked_with_gaps,
]


@cache
def made(maker):
    return maker()


@pytest.fixture(params=MAKERS, ids=lambda maker: maker.__name__)
def case(request):
    return made(request.param)


def weightings(grid):
    """One cell, a step between neighbours, a patch, and a tilt across the whole grid."""
    row, column = np.indices(grid.shape)
    one = (row == 11) & (column == 17)
    patch = np.hypot(row - 12, column - 20) < 5
    return [1.0 * one, 1.0 * one - np.roll(one, 1, axis=1), 1.0 * patch, column - column.mean()]


def test_every_implementation_is_among_the_cases():
    def leaves(kind):
        return {leaf for each in kind.__subclasses__() for leaf in leaves(each)} or {kind}

    def layers(posterior):
        inner = getattr(posterior, "_inner", None)
        return {type(posterior), *(layers(inner) if inner else ())}

    assert set().union(*(layers(made(maker).posterior) for maker in MAKERS)) == leaves(Posterior)


def test_a_reading_at_a_centre_or_just_beside_it_is_the_cells_own(case):
    x, y = case.grid.centres()
    sigma = np.sqrt(case.posterior.variance).ravel()
    for shift, tolerance in ((0, 1e-12), (0.002, 0.03)):
        mean, variance = case.posterior.read(places_at(case.grid, x + shift, y)[0])
        assert np.abs((mean - case.posterior.mean.ravel()) / sigma).max() <= tolerance
        assert_allclose(np.sqrt(variance), sigma, rtol=tolerance)


def test_a_sum_of_one_cell_has_that_cells_variance(case):
    for cell in ((0, 0), (0, 20), (11, 17), (-1, -1)):
        weights = np.zeros(case.grid.shape)
        weights[cell] = 3
        assert case.posterior.variance_of_sum(weights) == pytest.approx(9 * case.posterior.variance[cell], rel=0.01)


def test_draws_have_the_variance_of_every_cell_and_of_sums(case):
    rng = np.random.default_rng(0)
    errors = np.array([case.posterior.draw_error(rng) for _ in range(DRAWS)])

    def assert_chi_squared(ratios):
        """Each ratio is χ² over its degrees of freedom. A right posterior fails once in a thousand times."""
        low, high = np.divide(stats.chi2.interval(1 - 0.001 / np.size(ratios), DRAWS), DRAWS)
        assert low < np.min(ratios) <= np.max(ratios) < high

    assert_chi_squared(np.mean(errors**2, axis=0) / case.posterior.variance)
    assert_chi_squared(
        [
            np.mean(np.sum(errors * weights, axis=(1, 2)) ** 2) / case.posterior.variance_of_sum(weights)
            for weights in weightings(case.grid)
        ]
    )


def test_cells_agree_with_dense_conditioning(case):
    mean, sigma = case.mean[: case.grid.size], np.sqrt(np.diag(case.covariance))[: case.grid.size]
    assert rms((case.posterior.mean.ravel() - mean) / sigma) < 2 * case.tolerance
    assert np.percentile(np.abs(np.sqrt(case.posterior.variance).ravel() / sigma - 1), 95) < case.tolerance


def test_points_between_cells_agree_with_dense_conditioning(case):
    mean, sigma = case.mean[case.grid.size :], np.sqrt(np.diag(case.covariance))[case.grid.size :]
    found_mean, found_variance = case.posterior.read(places_at(case.grid, *POINTS.T)[0])
    assert rms((found_mean - mean) / sigma) < 4 * case.tolerance
    assert np.median(np.sqrt(found_variance) / sigma) == pytest.approx(1, abs=case.tolerance)


def test_sums_agree_with_dense_conditioning(case):
    covariance = case.covariance[: case.grid.size, : case.grid.size]
    found = [case.posterior.variance_of_sum(weights) for weights in weightings(case.grid)]
    exact = [weights.ravel() @ covariance @ weights.ravel() for weights in weightings(case.grid)]
    assert_allclose(np.sqrt(found), np.sqrt(exact), rtol=case.tolerance)
