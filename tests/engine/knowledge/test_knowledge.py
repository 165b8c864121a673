"""Updates without the old data, other grids, and smaller bases."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skimage.transform import downscale_local_mean

import surfrec
from support.helpers import Given, assert_honest, coverage, rms, thinned
from surfrec import Evidence, Grid, Jumps, Surface
from surfrec.cameras import Heights, Points
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.observation_rows import differences
from surfrec.priors import Exponential, Matern
from surfrec.surface import belief_of

PRIOR, GRID = Exponential(3, 20), Grid((96, 96))
TRUTH = PRIOR.sample(GRID, seed=0)


@st.composite
def surveys(draw):
    """A small grid, and a raster, a coarse raster and points on it."""
    rng, grid = (
        np.random.default_rng(draw(st.integers(0, 999))),
        Grid((draw(st.integers(4, 14)), draw(st.integers(4, 14)))),
    )
    coarse, noise = grid.with_cell(3), draw(st.floats(0.5, 3))
    x, y, z = rng.uniform(0, 4, (3, 6))
    cameras = [Heights(rng.random(each.shape), each, noise) for each in (grid, coarse)] + [Points(x, y, z, noise)]
    return Surface(grid, PRIOR), draw(st.permutations(cameras))


@given(surveys())
def test_the_order_of_updates_does_not_matter(survey):
    blank, (a, b, c) = survey
    apart, together = blank.update(c).update(a).update(b), blank.update(a, b, c)
    assert_allclose([apart.mean, apart.sigma], [together.mean, together.sigma], atol=1e-9)


@given(surveys())
def test_data_never_raise_sigma(survey):
    blank, (a, b, _) = survey
    assert (blank.update(a).update(b).sigma <= blank.update(a).sigma + 1e-12).all()


@given(surveys(), st.booleans())
def test_saving_and_loading_changes_nothing(tmp_path, survey, small):
    blank, (a, b, c) = survey
    surface = blank.update(a, b).coarsen(max_nodes=40) if small else blank.update(a, b)
    surface.save(tmp_path / "site")
    loaded = surfrec.load(tmp_path / "site")
    for first, second in ((surface, loaded), (surface.update(c), loaded.update(c))):
        assert_allclose(
            [first.mean, first.sigma, first.support], [second.mean, second.sigma, second.support], atol=1e-9
        )
        assert (first.nodes, first.prior, first.sources) == (second.nodes, second.prior, second.sources)


def test_a_learned_prior_survives_saving(tmp_path):
    surface = surfrec.reconstruct(Heights(thinned(Matern(3, 15, 1.5).sample(GRID, seed=0), 0.2, noise=0.05)))
    surface.save(tmp_path / "site")
    loaded = surfrec.load(tmp_path / "site")
    assert_allclose([loaded.mean, loaded.sigma], [surface.mean, surface.sigma], atol=1e-8)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_solved_surface_can_be_copied_and_pickled(duplicate):
    surface = Surface(GRID, PRIOR).update(Heights(thinned(TRUTH, 0.3, noise=0.3), noise=0.3))
    expected = surface.at(10.2, 20.4)
    assert_allclose(duplicate(surface).at(10.2, 20.4), expected)


def test_the_same_data_twice_are_noticed():
    camera = Heights(thinned(TRUTH, 0.1), noise=1)
    with pytest.warns(surfrec.SurfrecWarning, match="added before"):
        Surface(GRID, PRIOR).update(camera).update(camera)


def test_a_larger_grid_loses_nothing():
    part = GRID.window(32, 32, 40, 50)
    first, second = (
        Heights(thinned(TRUTH[32:72, 32:82], 0.5, 1, 0.3), part, 0.3),
        Heights(thinned(TRUTH, 0.1, 2, 0.3), noise=0.3),
    )
    grown = Surface(part, PRIOR).update(first).update(second, grid=GRID)
    direct = Surface(GRID, PRIOR).update(first, second)
    assert rms((grown.mean - direct.mean) / direct.sigma) < 0.05
    assert_allclose(grown.sigma, direct.sigma, rtol=0.05)
    assert_allclose(grown.support, direct.support)


def test_old_cells_become_averages_on_a_finer_grid():
    old = Heights(thinned(downscale_local_mean(TRUTH, 4), 1, noise=0.1), GRID.with_cell(4), 0.1)
    new = Heights(thinned(TRUTH, 0.05, 1, 0.1), noise=0.1)
    refined, direct = (
        surfrec.reconstruct(old, prior=PRIOR).update(new, grid=GRID),
        Surface(GRID, PRIOR).update(old, new),
    )
    assert_allclose([refined.mean, refined.sigma], [direct.mean, direct.sigma], atol=1e-4)
    assert 0.92 < coverage(refined.mean - TRUTH, refined.sigma) < 0.98


@pytest.mark.parametrize(("share", "factor"), [(1, 2), (0.8, 3), (0.2, 4), (0.05, 8)])
def test_a_coarser_grid_keeps_what_was_known(share, factor):
    fine = surfrec.reconstruct(Heights(thinned(TRUTH, share, noise=0.3), noise=0.3), prior=PRIOR)
    coarse, truth = fine.regrid(GRID.with_cell(factor)), downscale_local_mean(TRUTH, factor)
    error = coarse.mean - truth
    # The coarse pyramid may move the mean by half a sigma, as docs/accuracy.md allows any.
    assert rms(error) < np.hypot(1, 0.5) * rms(downscale_local_mean(fine.mean, factor) - truth)
    assert_honest(error, coarse.sigma, independent=error.size / 9)


def test_shifted_coarse_rasters_give_a_finer_surface_than_any_one():
    cameras = []
    for top, left in ((0, 0), (0, 2), (2, 0), (2, 2), (1, 1), (3, 3)):
        averages = thinned(downscale_local_mean(TRUTH[top : top + 92, left : left + 92], 4), 1, top + 9 * left, 0.02)
        cameras.append(Heights(averages, Grid((23, 23), 4, origin=(left, 96 - top)), 0.02))
    errors = [rms((Surface(GRID, PRIOR).update(*some).mean - TRUTH)[4:90, 4:90]) for some in ([cameras[0]], cameras)]
    assert errors[1] < 0.85 * errors[0]


@pytest.mark.parametrize("kind", ["raster", "points"])
@pytest.mark.parametrize("budget", [3000, 600])
def test_a_smaller_basis_shrinks_the_file_and_stays_honest(tmp_path, budget, kind):
    values, (x, y) = thinned(TRUTH, 0.7, noise=0.3), GRID.centres()
    camera = Heights(values, noise=0.3) if kind == "raster" else Points(x + 0.01, y, values, 0.3)
    full = Surface(GRID, PRIOR).update(camera)
    small = full.coarsen(max_nodes=budget)
    assert small.nodes <= budget
    assert 0.9 < coverage(small.mean - TRUTH, small.sigma) < 0.985
    sizes = []
    for surface in (full, small):
        surface.save(tmp_path / "site")
        sizes.append((tmp_path / "site" / "surface.npz").stat().st_size)
    assert sizes[1] < 0.55 * sizes[0]


def test_a_higher_bit_price_buys_fewer_nodes():
    surface = Surface(GRID, PRIOR).update(Heights(thinned(TRUTH, 0.7, noise=0.3), noise=0.3))
    nodes = [surface.coarsen(bit_price=price).nodes for price in (0, 0.02, 0.1)]
    assert surface.nodes == nodes[0] > nodes[1] > nodes[2]


def test_a_coarse_basis_is_overconfident_without_the_detail_that_it_leaves_out():
    small = Surface(GRID, PRIOR).update(Heights(thinned(TRUTH, 0.05, 1, 1.0), noise=1)).coarsen(max_nodes=300)
    values = thinned(TRUTH, 1, 2, 0.1)
    honest = small.update(Heights(values, noise=0.1), keep_basis=True)
    assert honest.nodes <= 300
    assert 0.92 < coverage(honest.mean - TRUTH, honest.sigma) < 0.99

    # The naive filter takes the surface to be exactly a sum of the basis functions.
    knowledge = belief_of(small).knowledge
    pyramid, kept = knowledge.model.pyramid, np.flatnonzero(knowledge.basis)
    to_nodes = sparse.eye_array(pyramid.size, format="csc") - pyramid.parents.tocsc()
    design = spsolve(to_nodes, sparse.eye_array(pyramid.size, format="csc")[:, kept]).toarray()[: GRID.size]
    covariance = np.linalg.inv(design.T @ design / 0.1**2 + np.diag(1 / knowledge.model.variance[kept]))
    mean = design @ covariance @ design.T @ values.ravel() / 0.1**2
    assert coverage(mean - TRUTH.ravel(), np.sqrt(np.sum(design @ covariance * design, axis=1))) < 0.5


CLIFF = 0.1 * TRUTH + 20 * (np.add.outer(0.3 * np.arange(96), np.arange(96)) > 61)


@pytest.mark.parametrize(
    "grid",
    [GRID.window(7, 9, 70, 72), GRID.window(-9, -5, 110, 120), GRID.window(20, 20, 90, 90), GRID.with_cell(0.5)],
    ids=["cropped", "enlarged", "moved", "finer"],
)
def test_a_cliff_is_as_sharp_on_another_grid(grid):
    seen = Evidence.on_cells(GRID, thinned(CLIFF, 1, noise=0.3), 0.3, jumps=Jumps(CLIFF, 5))
    whole = surfrec.reconstruct(Given(seen), grid=GRID, prior=Exponential(0.3, 20))
    error = whole.regrid(grid).mean - grid.nearest(GRID, CLIFF, np.nan)
    assert np.nanmax(np.abs(error)) < 20 / 3  # a smeared edge would be off by half of its height


def links_and_heights():
    """Evidence of each kind that attaches in its own way, on smooth hills."""
    grid, rng = Grid((40, 40)), np.random.default_rng(0)
    hills, cells = Matern(4, 15, 2.5).sample(grid, seed=1), rng.choice(grid.size - 1, 30, replace=False)
    steps, (x, y) = differences(cells, cells + 1, grid.size), rng.uniform(4, 36, (2, 20))
    return grid, {
        "heights": Evidence.on_cells(grid, thinned(hills, 0.05, 1, 0.05), 0.05),
        "complete": Evidence.on_cells(grid, thinned(hills, 1, 2, 0.5), 0.5),
        "steps": Evidence(steps, steps @ hills.ravel(), 0.05),
        "points": Evidence.at(grid, x, y, hills[(40 - y).astype(int), x.astype(int)], 0.5),
        "jumps": Evidence.on_cells(grid, thinned(hills, 0.2, 3, 0.05), 0.05, jumps=Jumps(9.0 * (hills > 0), 5)),
    }


@pytest.mark.parametrize("first", ["heights", "complete", "steps"])
@pytest.mark.parametrize("second", ["steps", "points", "jumps"])
def test_under_a_smooth_prior_the_order_of_kinds_of_evidence_does_not_matter(first, second):
    grid, kinds = links_and_heights()
    a, b = Given(kinds[first]), Given(replace(kinds[second], values=kinds[second].values + 0.01))
    one, other = (Surface(grid, Matern(4, 15, 2.5)).update(x).update(y) for x, y in ((a, b), (b, a)))
    assert np.abs((one.mean - other.mean) / one.sigma).max() < 1e-3
    assert_allclose(one.sigma, other.sigma, rtol=1e-3)


@pytest.mark.parametrize("kind", ["steps", "points", "jumps", "nonlinear", "streamed"])
def test_keep_basis_adds_no_nodes_whatever_the_camera(kind):
    grid, kinds = links_and_heights()
    small = Surface(grid, Matern(4, 15, 2.5)).update(Given(kinds["complete"])).coarsen(max_nodes=200)

    class Streamed:
        def evidence(self, grid, mean):
            yield from (kinds["heights"], kinds["steps"])

    others = {"nonlinear": Given(replace(kinds["steps"], linearized=True)), "streamed": Streamed()}
    updated = small.update(others.get(kind) or Given(kinds[kind]), keep_basis=True)
    assert updated.nodes == small.nodes
    assert len(updated.sources) > len(small.sources)


def test_tiles_that_weigh_a_point_differently_join_to_a_proper_factor():
    """Nodes 0 and 1 are cells with a point each, and 2 and 3 their parents. One tile owns 0 and 2."""
    rows, values = sparse.csr_array([[1, 0, 0.1, -0.1], [0, 1, -0.2, 0.2]]), np.array([150.0, 151.0])
    first, second, whole = (DataFactor.of(rows, values, np.array(each)) for each in ([9.0, 1], [1.0, 7], [9.0, 7]))
    owned = np.array([True, False, True, False])
    joined = first.share_of(owned, cells=2) + second.share_of(~owned, cells=2)
    np.testing.assert_allclose(*([each.times(unit) for unit in np.eye(4)] for each in (joined, whole)), atol=1e-12)
    np.testing.assert_allclose(joined.information_vector, whole.information_vector)
