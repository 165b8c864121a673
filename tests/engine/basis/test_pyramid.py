"""The fast path against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

import surfrec
from support.helpers import Given, dense_covariance, krige, rms, thinned
from surfrec import DenseFilter, Evidence, Grid, Jumps, Surface
from surfrec.cameras import Heights, Points
from surfrec.engine.basis.cuts import hung_from_level_two
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.observation_rows import differences
from surfrec.priors import Exponential, Matern
from surfrec.surface import belief_of

PRIOR = Exponential(2, 8)


def surveyed(shape, prior=PRIOR, share=0.4, mask=None):
    grid = Grid(shape, mask=mask)
    values = thinned(prior.sample(grid, seed=1) + 100, share, noise=0.3)
    values[0, 0] = 100
    seen = (np.isfinite(values) & grid.inside).ravel()
    surface = Surface(grid, prior).update(Heights(values, grid, 0.3))
    return surface, np.eye(grid.size)[seen], values.ravel()[seen]


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 2), (13, 22), (16, 16)])
@pytest.mark.parametrize("prior", [PRIOR, Matern(2, 8, 1.5), Exponential(2, 8, aspect=4)])
@pytest.mark.parametrize("share", [0.02, 0.5])
def test_mean_variance_and_determinant_equal_dense_algebra(shape, prior, share):
    surface, rows, values = surveyed(shape, prior, share)
    posterior, cells = belief_of(surface).solution, surface.grid.size
    covariance = dense_covariance(posterior.model)[:cells, :cells]
    mean, spread = krige(covariance, rows, values, np.sqrt(0.09 + 1e-8 * posterior.model.power[1]))
    assert_allclose(posterior.mean[:cells], mean, atol=1e-8, rtol=0)
    assert_allclose(posterior.covariance.variance[:cells], np.diag(spread), rtol=1e-8)
    data = rows @ covariance @ rows.T / (0.09 + 1e-8 * posterior.model.power[1]) + np.eye(len(rows))
    flat = np.log(np.linalg.inv(data).sum() / (0.09 + 1e-8 * posterior.model.power[1]))
    assert posterior.covariance.log_determinant() == pytest.approx(np.linalg.slogdet(data)[1] + flat, abs=1e-8)


def test_a_mask_hides_cells_and_their_data():
    mask = np.add.outer(np.arange(12), np.arange(15)) < 18
    surface, rows, values = surveyed(mask.shape, mask=mask)
    mean, spread = krige(dense_covariance(belief_of(surface).knowledge.model)[:180, :180], rows, values, 0.3)
    on_pyramid = belief_of(surface).sparse
    assert_allclose(on_pyramid.mean, np.where(mask, mean.reshape(12, 15), np.nan), atol=1e-7)
    assert (np.isfinite([surface.mean, surface.sigma]) == mask).all()
    assert_allclose(on_pyramid.variance[mask], np.diag(spread)[mask.ravel()], rtol=1e-6)


def test_slopes_alone_give_heights_relative_to_their_average():
    grid, cells = Grid((9, 11)), np.arange(99).reshape(9, 11)
    rows = sparse.vstack(
        [differences(a.ravel(), b.ravel(), 99) for a, b in ((cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1]))]
    )
    values = np.random.default_rng(0).normal(size=rows.shape[0])
    surface = Surface(grid, PRIOR).update(Given(Evidence(rows, values, 0.2)))
    centring, rows = np.eye(99) - 1 / 99, rows.toarray()
    prior = centring @ dense_covariance(belief_of(surface).knowledge.model)[:99, :99] @ centring
    gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T + 0.04 * np.eye(len(rows)))
    assert surface.is_relative
    assert surface.mean.mean() == pytest.approx(0, abs=1e-12)
    assert_allclose(belief_of(surface).sparse.mean.ravel(), gain @ values, atol=1e-6)
    assert_allclose(surface.sigma.ravel() ** 2, np.diag(prior - gain @ rows @ prior), rtol=1e-5)


def test_sums_and_samples_have_the_posterior_covariance():
    surface, rows, values = surveyed((10, 12))
    mean, spread = krige(dense_covariance(belief_of(surface).knowledge.model)[:120, :120], rows, values, 0.3)
    weights = np.random.default_rng(2).random(120)
    expected = weights @ mean, np.sqrt(weights @ spread @ weights)
    on_pyramid, rng = belief_of(surface).sparse, np.random.default_rng(0)
    found = weights @ on_pyramid.mean.ravel(), on_pyramid.variance_of_sum(weights.reshape(10, 12)) ** 0.5
    assert_allclose(found, expected, rtol=1e-6)
    draws = np.array([on_pyramid.draw_error(rng).ravel() for _ in range(3000)])
    assert np.abs(np.cov(draws.T) - spread).max() < 0.12 * spread.max()
    assert np.std(draws @ weights) == pytest.approx(expected[1], rel=0.05)


def test_points_between_cells_agree_with_the_dense_filter():
    rng = np.random.default_rng(3)
    seen, asked = rng.uniform(0, 24, (150, 2)), rng.uniform(0, 24, (200, 2))
    values = rng.multivariate_normal(np.zeros(150), DenseFilter(PRIOR, seen).covariance) + 0.2 * rng.normal(size=150)
    mean, sigma = DenseFilter(PRIOR, seen, level_sigma=100).update(seen, values, 0.2).at(asked)
    found = Surface(Grid((48, 48), 0.5), PRIOR).update(Points(*seen.T, values, 0.2)).at(*asked.T)
    assert rms((found.mean - mean) / sigma) < 0.3
    assert np.median(found.sigma / sigma) == pytest.approx(1, abs=0.15)


def test_at_gives_the_cells_own_values_and_nan_off_the_grid():
    surface = surveyed((10, 12))[0]
    assert_allclose(surface.at(*surface.grid.centres()), [surface.mean, surface.sigma], rtol=1e-6)
    assert np.isnan(surface.at(-5, 3).mean)


def test_information_equals_the_kullback_leibler_distance():
    surface, rows, values = surveyed((12, 12), share=0.9)
    model = belief_of(surface).knowledge.model
    spread = np.linalg.inv(np.eye(model.pyramid.size) - model.pyramid.parents.toarray())[:144, :-1]
    design = np.column_stack([rows @ spread * np.sqrt(model.variance[:-1]), np.ones(len(rows))]) / 0.3
    covariance = np.linalg.inv(design.T @ design + np.diag([1.0] * (model.pyramid.size - 1) + [0]))
    mean = covariance @ design.T @ values / 0.3
    for level, found in enumerate(reversed(surface.information())):
        kept = slice(model.pyramid.starts[level], -1)
        part = covariance[kept, kept]
        bits = (np.trace(part) + mean[kept] @ mean[kept] - len(part) - np.linalg.slogdet(part)[1]) / np.log(4)
        assert found.bits == pytest.approx(bits, **({"rel": 1e-6} if level < 2 else {"rel": 0.1, "abs": 0.3}))


def test_heavy_tails_shrug_off_outliers():
    grid = Grid((40, 40))
    truth, rng = Matern(2, 15, 1.5).sample(grid, seed=0), np.random.default_rng(0)
    values = truth + 0.1 * rng.standard_t(1.5, grid.shape)
    plain, robust = (
        surfrec.reconstruct(
            Given(Evidence.on_cells(grid, values, 0.1, tails=tails)), grid=grid, prior=Matern(2, 15, 1.5)
        )
        for tails in (np.inf, 2)
    )
    assert rms(robust.mean - truth) < 0.4 * rms(plain.mean - truth)


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    means = []
    for threads in ("1", "3"):
        monkeypatch.setenv("SURFREC_THREADS", threads)
        surface = Surface(Grid((330, 300)), PRIOR).update(Heights(thinned(np.eye(330, 300), 0.5), noise=0.3))
        means.append([surface.mean, surface.sigma])
    assert_allclose(*means, atol=1e-12)


@pytest.mark.parametrize("smoothness", [1.5, 2.5, 4, 10])
def test_smooth_priors_stay_near_kriging(smoothness):
    """A cubic spline is less smooth than these priors. The bounds are those that docs/accuracy.md states."""
    grid, prior = Grid((36, 36)), Matern(1, 9, smoothness)
    values, places = thinned(prior.sample(grid, seed=3), 0.1, noise=0.02), np.dstack(grid.centres()).reshape(-1, 2)
    seen = np.isfinite(values).ravel()
    mean, spread = krige(prior.covariance(cdist(places, places)), np.eye(grid.size)[seen], values.ravel()[seen], 0.02)
    surface, sigma = surfrec.reconstruct(Heights(values, noise=0.02), prior=prior), np.sqrt(np.diag(spread))
    assert rms((surface.mean.ravel() - mean) / surface.sigma.ravel()) < 0.5
    assert 0.85 < np.median(surface.sigma.ravel() / sigma) < 1.2


def smoothed_cliff(seed=0, **options):
    """A ramp with a cliff and a ridge one cell wide, of which half was measured."""
    grid, (row, column) = Grid((18, 23)), np.indices((18, 23))
    truth = 0.05 * row + 9.0 * (column > 14) + 20.0 * (column == 4)
    return grid, Evidence.on_cells(grid, thinned(truth, 0.5, seed, 0.3), 0.3, jumps=Jumps(truth, 2), **options), truth


def test_smoothed_data_leave_level_one_out_and_are_solved_exactly_on_the_rest():
    grid, evidence, truth = smoothed_cliff(smoothed=True)
    surface, plain = (Surface(grid, PRIOR).update(Given(each)) for each in (evidence, smoothed_cliff()[1]))
    covariance = dense_covariance(belief_of(surface).knowledge.model)[: grid.size, : grid.size]
    mean, spread = krige(covariance, evidence.rows.toarray(), evidence.values, 0.3)
    assert_allclose([surface.mean.ravel(), surface.sigma.ravel() ** 2], [mean, np.diag(spread)], atol=1e-6)
    assert surface.nodes < plain.nodes - grid.size / 8
    assert np.abs(surface.mean - truth)[:, 5:].max() < 2  # the cliff of 9 is not blurred


def test_cells_that_hang_from_level_two_hold_any_plane():
    pyramid = hung_from_level_two(Pyramid((9, 14), corner=(3, -6)))
    nodes = np.zeros(pyramid.size)
    for level in (0, 2):
        pyramid.level(nodes, level)[:] = 2 * pyramid.centres(level, 0)[:, None] - pyramid.centres(level, 1)
    assert_allclose((pyramid.parents @ nodes)[: pyramid.cells], nodes[: pyramid.cells])


def test_finer_data_bring_level_one_back_in_either_order():
    (grid, smoothed, _), fine = smoothed_cliff(smoothed=True), smoothed_cliff(seed=1)[1]
    together = Surface(grid, PRIOR).update(Given(smoothed_cliff()[1], fine))
    for first, second in ((smoothed, fine), (fine, smoothed)):
        apart = Surface(grid, PRIOR).update(Given(first)).update(Given(second))
        assert_allclose([apart.mean, apart.sigma], [together.mean, together.sigma], atol=1e-9)
