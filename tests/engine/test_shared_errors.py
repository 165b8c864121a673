"""Errors that sources share: exact for their model, learned from the reference, and kept through every change."""

import json
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, ndimage

import surfrec
from helpers import (
    Given,
    assert_honest,
    coverage,
    dense_covariance,
    read_tif,
    reconstruct_to,
    rms,
    run,
    status_of,
    thinned,
    write_tif,
)
from surfrec import Evidence, Grid, InputError, SharedError, SourceError, Surface, Tracker, measure
from surfrec.cameras import Heights, Points
from surfrec.engine.basis.attaching import attach
from surfrec.engine.posterior.joint.stack import field_model
from surfrec.evidence import places_of
from surfrec.priors import Exponential, Matern
from surfrec.surface import belief_of

SMALL, PRIOR = Grid((12, 15), 2), Exponential(3, 12)


def node_covariance(model):
    """Of a field's nodes. Its root holds the octaves above the grid."""
    return dense_covariance(model) + model.power[model.pyramid.depth :].sum() / 4


def mixed_sources():
    rng, (x, y) = np.random.default_rng(0), SMALL.centres()
    truth, bowl = PRIOR.sample(SMALL, seed=0) + 500, ((x - 15) ** 2 + (y - 12) ** 2) / 200
    some_x, some_y = rng.uniform(1, 23, (2, 40))
    field = {"sigma": 0.5, "length": 8}
    return [
        Evidence.on_cells(SMALL, thinned(truth + 2, 0.8, 1, 0.1), 0.1, error=SourceError(**field, offset=3, tilt=0.1)),
        Evidence.at(SMALL, some_x, some_y, rng.normal(500, 1, 40), 0.3, error=SourceError(sigma=1, length=20)),
        Evidence.on_cells(SMALL, thinned(truth + bowl, 0.3, 2, 0.2), 0.2, modes={"bowl": bowl}),
        Evidence.on_cells(SMALL, thinned(truth, 0.05, 3, 0.02), 0.02),
    ]


def explicit(surface, sources):
    """The mean and covariance of the cells, and the modes, with every error an unknown of a dense filter."""
    knowledge, (x, y) = belief_of(surface).knowledge, SMALL.centres()
    model, cells = knowledge.model, SMALL.size
    attached = [attach(places_of(each), model) for each in sources]
    rows = [each.rows.toarray() for each in attached]
    noises, modes = [], []
    for index, (source, own) in enumerate(zip(sources, attached, strict=True)):
        noises.append(np.diag(source.noise**2 + own.omitted(model) + 1e-8 * model.power[1]))
        group = next((each for each in knowledge.groups if each.stated == (source.error or SourceError())), None)
        if source.error and source.error.sigma:
            noises[-1] += rows[index] @ node_covariance(field_model(group.prior, model, SMALL)) @ rows[index].T
        shapes = list(source.modes.values())
        if source.error and source.error.offset:
            shapes += [3 + 0 * x, 0.1 * (x - group.pivot[0]), 0.1 * (y - group.pivot[1])]
        modes.append(source.rows @ np.reshape(shapes, (-1, cells)).T)
    rows, modes, prior = np.vstack(rows), linalg.block_diag(*modes), dense_covariance(model)
    inverse = np.linalg.inv(rows @ prior @ rows.T + linalg.block_diag(*noises) + modes @ modes.T)
    # The surface's level is unknown, and is estimated by generalized least squares.
    values, cross, level_weights = (
        np.concatenate([each.values for each in sources]),
        prior[:cells] @ rows.T,
        inverse.sum(0),
    )
    level = level_weights @ values / level_weights.sum()
    of_level = 1 - cross @ level_weights
    covariance = prior[:cells, :cells] - cross @ inverse @ cross.T + np.outer(of_level, of_level) / level_weights.sum()
    beyond_level = inverse - np.outer(level_weights, level_weights) / level_weights.sum()
    found = modes.T @ inverse @ (values - level), np.sqrt(1 - np.diag(modes.T @ beyond_level @ modes))
    return level + cross @ inverse @ (values - level), covariance, found


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_joint_solve_is_the_dense_filter_with_the_errors_as_unknowns(count):
    sources = mixed_sources()[:count]
    surface = surfrec.reconstruct(Given(*sources), grid=SMALL, prior=PRIOR)
    mean, covariance, (modes, mode_sigmas) = explicit(surface, sources)
    assert_allclose(surface.mean.ravel(), mean, atol=1e-7, rtol=0)
    assert_allclose(surface.sigma.ravel() ** 2, np.diag(covariance), rtol=1e-6)
    weights = np.random.default_rng(1).random(SMALL.size)
    exact = weights @ mean, (weights @ covariance @ weights) ** 0.5
    assert_allclose(surface.weighted_sum(weights.reshape(SMALL.shape)), exact, rtol=1e-6)
    draws = surface.sample(2000, seed=0).reshape(2000, -1) - mean
    assert_honest(draws @ weights, exact[1], independent=2000)
    assert_honest(draws[:, 77], covariance[77, 77] ** 0.5, independent=2000)
    offset = surface.errors[0]["modes"]["offset"]
    assert_allclose([offset["value"], offset["sigma"]], [3 * modes[0], 3 * mode_sigmas[0]], atol=1e-6)


def test_shape_sigma_is_what_a_plane_through_the_errors_leaves(tmp_path):
    sources = mixed_sources()[:1]
    surface = surfrec.reconstruct(Given(*sources), grid=SMALL, prior=PRIOR)
    plane = np.column_stack([np.ones(SMALL.size), *np.indices(SMALL.shape).reshape(2, -1)])
    leaves = np.eye(SMALL.size) - plane @ np.linalg.pinv(plane)
    surface.save(tmp_path)
    expected = np.diag(leaves @ explicit(surface, sources)[1] @ leaves) ** 0.5
    assert_allclose(read_tif(tmp_path / "shape_sigma.tif").ravel(), expected, rtol=1e-3)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (2, 0, 3, 1)])
def test_stated_errors_give_one_answer_in_any_order_and_through_files(order, tmp_path):
    sources, surface = mixed_sources(), Surface(SMALL, PRIOR)
    together = surface.update(Given(*sources))
    for index in order:
        surface.update(Given(sources[index])).save(tmp_path)
        surface = surfrec.load(tmp_path)
    assert_allclose([surface.mean, surface.sigma], [together.mean, together.sigma], atol=1e-6, rtol=0)


GRID = Grid((96, 96))
X, Y = GRID.centres()
WIDER = Matern(8, 30, 1.3).sample(Grid((126, 126)), seed=0) + 100
TRUTH = WIDER[15:-15, 15:-15]


def poor_model(seed, east=1.4, north=-0.7, field=0.5):
    """TRUTH, moved, raised by 3, tilted by 0.01 to the east, and smoothly wrong."""
    moved = ndimage.shift(WIDER, (-north, east))[15:-15, 15:-15]
    error = 3 + 0.01 * (X - 48) + field * Matern(1, 10, 1.5).sample(GRID, seed=seed)
    return thinned(moved + error, 1, 50 + seed, 0.05)


def control(count, seed=0, truth=TRUTH):
    rng = np.random.default_rng(100 + seed)
    cells = tuple(rng.integers(11, 85, (2, count)))
    return Points(X[cells], Y[cells], rng.normal(truth[cells], 0.02), 0.02)


def aligned(values, points, grid=GRID):
    return surfrec.reconstruct(Heights(values, grid, error=SourceError.unknown()), points, grid=GRID)


def test_shift_tilt_offset_and_field_are_found_within_their_sigmas():
    true = {"offset": 3, "tilt_east": 0.01, "tilt_north": 0, "shift_east": 1.4, "shift_north": -0.7}
    misses, errors, sigmas, fields, runs = [], [], [], [], 6
    for seed in range(runs):
        surface = aligned(poor_model(seed), control(150, seed))
        found = surface.errors[0]
        misses += [
            (found["modes"][name]["value"] - value, found["modes"][name]["sigma"]) for name, value in true.items()
        ]
        errors.append(surface.mean - TRUTH)
        sigmas.append(surface.sigma)
        fields.append(found["field"]["sigma"])
    assert_honest(*np.transpose(misses), independent=len(misses))
    patches = runs * (96 / 20) ** 2  # of twice the field's length
    assert_honest(errors, sigmas, independent=patches)
    assert np.mean(fields) == pytest.approx(0.5, rel=3 / (2 * patches) ** 0.5)
    assert rms(errors) < 0.5


@pytest.mark.parametrize(("east", "north"), [(10, 0), (-6.5, 7.5), (0, 0)])
def test_shifts_of_up_to_ten_cells_are_found(east, north):
    modes = aligned(poor_model(0, east, north), control(100)).errors[0]["modes"]
    assert (modes["shift_east"]["value"], modes["shift_north"]["value"]) == pytest.approx((east, north), abs=0.3)


def test_a_coarse_model_is_aligned_too():
    coarse = poor_model(0, 5, 3).reshape(24, 4, 24, 4).mean(axis=(1, 3))
    surface = aligned(coarse, control(150), GRID.with_cell(4))
    modes = surface.errors[0]["modes"]
    assert (modes["shift_east"]["value"], modes["shift_north"]["value"]) == pytest.approx((5, 3), abs=0.5)
    assert_honest((surface.mean - TRUTH)[8:-8, 8:-8], surface.sigma[8:-8, 8:-8], independent=(80 / 10) ** 2)


def test_bumps_that_the_ground_lacks_are_taken_out_and_buildings_are_kept():
    ground = Matern(2, 60, 1.5).sample(GRID, seed=1)
    bumps = Matern(0.7, 3, 1.5).sample(GRID, seed=2)
    surface = aligned(thinned(ground + bumps, 1, noise=0.02), control(120, truth=ground))
    assert surface.errors[0]["false_relief"][0] > 0.5
    assert rms(surface.mean - ground) < rms(bumps) / 2

    town = ground + 8 * ((X % 24 > 16) & (Y % 24 > 16))
    x, y = np.meshgrid(*2 * [np.sort(np.append(np.arange(4.5, 96, 24), np.arange(11.5, 96, 24)))])
    streets = Points(x, y, ground[(96 - y).astype(int), x.astype(int)], 0.02)
    surface = aligned(thinned(town + 3 + (X - 48) ** 2 / 2000, 1, noise=0.02), streets)
    assert not any(surface.errors[0]["false_relief"])
    roofs = ndimage.binary_erosion(town > ground, iterations=2)  # their edges depend on the shift, which is in doubt
    assert rms((surface.mean - town)[roofs]) < 8 / 20
    assert coverage(surface.mean - town, surface.sigma) > 0.9


@pytest.mark.parametrize("x", [[48.5], [30.5, 60.5], np.arange(10.5, 90, 8)], ids=["one", "two", "line"])
def test_points_on_one_line_leave_the_tilt_across_it_to_its_prior(x):
    surface = aligned(poor_model(0, 0, 0, field=0), Points(x, [47.5] * len(x), TRUTH[48, np.int_(x)], 0.02))
    assert abs(surface.mean - TRUTH)[48, int(x[0])] < 0.1
    assert (np.abs(surface.mean - TRUTH) < 3 * surface.sigma).mean() > 0.99
    assert surface.sigma[0, int(x[0])] > 3  # an offset of 3 makes a tilt as large plausible
    assert surface.sigma[48, int(x[0])] < 0.05


def test_flat_ground_leaves_the_shift_to_its_prior():
    flat = np.zeros(GRID.shape)
    surface = aligned(thinned(flat + 3, 1, noise=0.05), control(40, truth=flat))
    assert surface.errors[0]["modes"]["shift_east"]["sigma"] == pytest.approx(4, rel=0.3)
    assert rms(surface.mean) < 0.05


def test_no_overlap_is_refused():
    west = Heights(np.where(X < 8, TRUTH, np.nan), error=SourceError.unknown(), name="west.tif")
    with pytest.raises(InputError, match=r"west\.tif: it does not overlap"):
        surfrec.reconstruct(west, control(30))


@pytest.fixture(scope="module")
def mended():
    return aligned(poor_model(0), control(150))


def test_the_reference_may_come_later_or_first(mended, tmp_path):
    surfrec.reconstruct(Heights(poor_model(0))).save(tmp_path)
    later = surfrec.load(tmp_path).with_error(SourceError.unknown()).update(control(150))
    assert rms((later.mean - mended.mean) / mended.sigma) < 0.01
    first = surfrec.reconstruct(control(150), grid=GRID).update(Heights(poor_model(0), error=SourceError.unknown()))
    assert rms(first.mean - TRUTH) < np.hypot(1, 0.5) * rms(mended.mean - TRUTH)


def test_a_smaller_basis_keeps_the_errors_and_the_mean(mended):
    small = mended.coarsen(max_nodes=3000)
    assert small.nodes <= 3000
    assert small.errors[0]["modes"]["offset"] == pytest.approx(mended.errors[0]["modes"]["offset"], rel=0.1)
    assert np.mean(small.mean - mended.mean) == pytest.approx(0, abs=0.01)
    assert_honest(small.mean - TRUTH, small.sigma, independent=(96 / 20) ** 2)


@pytest.mark.parametrize("grid", [GRID.window(-8, -8, 112, 112), GRID.window(10, 10, 60, 70), GRID.with_cell(2)])
def test_another_grid_keeps_the_errors(mended, grid):
    moved = mended.regrid(grid)
    assert moved.errors[0]["modes"]["offset"]["value"] == pytest.approx(3, abs=0.5)
    inner = GRID.window(20, 20, 40, 40)
    assert np.mean(inner.nearest(grid, moved.mean) - inner.nearest(GRID, mended.mean)) == pytest.approx(0, abs=0.05)


def test_however_many_sources_come_at_most_two_fields_are_kept():
    models = [Heights(poor_model(seed, seed - 2, 1) + seed, error=SourceError.unknown()) for seed in range(5)]
    surface = surfrec.reconstruct(*models, control(150))
    assert [len(error["sources"]) for error in surface.errors] in ([1, 4], [4, 1], [2, 3], [3, 2])
    assert rms(surface.mean - TRUTH) < 0.7 * rms(surfrec.reconstruct(models[0], control(150)).mean - TRUTH)
    assert_honest(surface.mean - TRUTH, surface.sigma, independent=(96 / 20) ** 2)


def test_an_error_in_feet_is_converted():
    error, feet = SourceError(sigma=0.5, length=8, offset=3), 1 / 0.3048
    in_feet = replace(error, sigma=0.5 * feet, offset=3 * feet)
    grid, values = replace(SMALL, unit="m"), PRIOR.sample(SMALL, seed=0)
    same = surfrec.reconstruct(Heights(values, grid, 0.1, error=error), prior=PRIOR)
    other = Heights(values * feet, replace(grid, unit="ft"), 0.1 * feet, error=in_feet)
    assert_allclose(surfrec.reconstruct(other, grid=grid, prior=PRIOR).sigma, same.sigma)


@pytest.fixture
def files(tmp_path):
    cells = tuple(np.random.default_rng(0).integers(11, 85, (2, 100)))
    np.savetxt(
        tmp_path / "control.csv", np.c_[X[cells], Y[cells], TRUTH[cells]], "%.3f", ",", header="x,y,z", comments=""
    )
    return write_tif(tmp_path / "model.tif", poor_model(0)), tmp_path / "control.csv"


def test_the_command_aligns_and_says_what_it_found(files, tmp_path, capsys):
    run("fuse", *files, "--align", "-o", tmp_path / "r")
    assert rms(read_tif(tmp_path / "r" / "height.tif") - TRUTH) < 0.5
    field = 0.5 * Matern(1, 10, 1.5).sample(GRID, seed=0)
    assert np.corrcoef(read_tif(tmp_path / "r" / "field_1.tif").ravel(), field.ravel())[0, 1] > 0.5
    assert json.loads((tmp_path / "r" / "summary.json").read_text())["errors"][0]["sources"] == ["model.tif"]
    run("info", tmp_path / "r")
    for text in (capsys.readouterr().out, (tmp_path / "r" / "report.html").read_text(encoding="utf-8")):
        assert "shift east" in text


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_command_aligns_in_an_update_in_either_order(files, tmp_path, order):
    reconstruct_to(tmp_path / "r", "fuse", files[order[0]], "--like", files[0])
    reconstruct_to(tmp_path / "s", "fuse", files[order[1]], "--align", "--update", tmp_path / "r")
    assert [error["sources"] for error in surfrec.load(tmp_path / "s").errors] == [["model.tif"]]
    assert rms(read_tif(tmp_path / "s" / "height.tif") - TRUTH) < 0.6


def test_a_raster_may_be_the_reference_and_an_error_may_be_stated(files, tmp_path):
    good = write_tif(tmp_path / "good.tif", np.where(X < 60, thinned(TRUTH, 1, noise=0.05), np.nan))
    reconstruct_to(tmp_path / "r", "fuse", files[0], good, "--align", "--reference", good)
    assert surfrec.load(tmp_path / "r").errors[0]["modes"]["shift_east"]["value"] == pytest.approx(1.4, abs=0.1)
    reconstruct_to(tmp_path / "s", "fuse", files[0], "--error", "sigma=0.5,length=30,offset=2")
    assert np.median(read_tif(tmp_path / "s" / "sigma.tif")) == pytest.approx(np.hypot(0.5, 2), rel=0.03)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--error", "size=3"], "is not understood"),
        (["--error", "offset=-1"], "must be a positive"),
        (["--error", "none"] * 3, "3 times for 2 files"),
        (["--reference", "model.tif"], "Add --align"),
        (["--align", "--reference", "other.tif"], "not among the files"),
        (["--align", "--offsets"], "Leave --offsets out"),
    ],
)
def test_unusable_options_are_refused(files, tmp_path, capsys, words, cause):
    assert status_of("fuse", *files, *words, "-o", tmp_path / "r") == 2
    assert cause in capsys.readouterr().err


ERRORS = {"offset": 3 + 0 * X, "tilt": 0.05 * (X - 48), "field": Matern(1.5, 30, 1.5).sample(GRID, seed=5)}


def second_source(kind, noise):
    if kind == "raster":
        return Heights(thinned(TRUTH, 1, 7, 0.05), noise=noise, name="second")
    cells = np.s_[3::24, 3::24] if kind == "points" else np.s_[20::30, :]
    return Points(X[cells] + 0.01, Y[cells], thinned(TRUTH, 1, 7, 0.05)[cells], noise, name="second")


def fused(first, second, in_turn):
    return surfrec.reconstruct(first).update(second) if in_turn else surfrec.reconstruct(first, second)


@pytest.mark.parametrize("in_turn", [False, True], ids=["together", "in turn"])
@pytest.mark.parametrize(
    ("error", "kind", "noise"),
    [  # scattered points of unknown noise cannot tell that from a smooth error
        (error, kind, noise)
        for error, kind, noise in product(ERRORS, ["raster", "tracks", "points"], [0.05, None])
        if kind != "points" or noise or error == "offset"
    ],
)
def test_sources_that_disagree_get_a_warning_that_says_by_how_much(error, kind, noise, in_turn):
    first = Heights(thinned(TRUTH + ERRORS[error], 1, 8, 0.05), noise=noise, name="first")
    with pytest.warns(surfrec.SurfrecWarning, match="differs from the other data by about .* --align") as caught:
        fused(first, second_source(kind, noise), in_turn)
    size = float(re.search(r"about ([\d.]+)", str(caught[-1].message))[1])
    assert size == pytest.approx(np.median(np.abs(ERRORS[error])), rel=0.5)


@pytest.mark.filterwarnings("error::surfrec.SurfrecWarning")
@pytest.mark.parametrize("in_turn", [False, True], ids=["together", "in turn"])
@pytest.mark.parametrize("noise", [0.05, None])
@pytest.mark.parametrize("kind", ["raster", "tracks", "points"])
@pytest.mark.parametrize("cell", [1, 4])
def test_sources_that_agree_get_none(cell, kind, noise, in_turn):
    values = thinned(TRUTH.reshape(96 // cell, cell, -1, cell).mean(axis=(1, 3)), 1, 8, 0.05)
    first, second = Heights(values, GRID.with_cell(cell), noise), second_source(kind, noise)
    surface = Surface(GRID).update(first).update(second) if in_turn else Surface(GRID).update(first, second)
    assert [source.get("disagreement") for source in surface.sources] == [None, None]


def image_and_heights():
    truth, sigma = PRIOR.sample(SMALL, seed=0), np.full(SMALL.shape, 0.7)
    image = Evidence.on_cells(SMALL, thinned(truth + 0.7, 1, 1, 0.1), 0.1, shared=SharedError(sigma, length=5))
    return image, Evidence.on_cells(SMALL, thinned(truth, 0.1, 2, 0.01), 0.01)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_an_images_shared_error_is_a_field_that_heights_correct(order, tmp_path):
    sources, surface = image_and_heights(), Surface(SMALL, PRIOR)
    for index in order:
        surface.update(Given(sources[index])).save(tmp_path)
        surface = surfrec.load(tmp_path)
    as_field = replace(sources[0], shared=None, error=SourceError(sigma=0.7, length=10))
    expected = surfrec.reconstruct(Given(as_field, sources[1]), grid=SMALL, prior=PRIOR)
    assert_allclose([surface.mean, surface.sigma], [expected.mean, expected.sigma], atol=1e-5)
    assert (surface.sigma < surfrec.reconstruct(Given(sources[1]), grid=SMALL, prior=PRIOR).sigma).all()


def test_a_surface_of_images_and_heights_still_takes_tiles_offsets_and_other_grids(tmp_path):
    surface, truth = (
        surfrec.reconstruct(Given(*image_and_heights()), grid=SMALL, prior=PRIOR),
        PRIOR.sample(SMALL, seed=0),
    )
    surface.save(tmp_path)
    surfrec.reconstruct_in_tiles(tmp_path, Heights(truth, SMALL, 0.001), update=tmp_path, tile=8)
    assert_allclose(surfrec.load(tmp_path).mean, truth, atol=0.01)
    assert surface.update(Heights(truth + 5, SMALL, 0.1, offset=True)).sources[-1]["offset"] == pytest.approx(
        5, abs=0.7
    )
    assert rms(surface.regrid(SMALL.window(2, 2, 8, 8)).mean - truth[2:10, 2:10]) < 0.7


RADIUS = np.hypot(X - 48, Y - 48)
HEAP, STABLE = 2 * np.maximum(1 - (RADIUS / 20) ** 2, 0), RADIUS > 28


def erring_survey(seed, heap):
    """Each has an offset, a tilt and a field of its own."""
    offset, tilt = np.random.default_rng(seed).normal(0, [1, 0.01])
    error = offset + tilt * X + Matern(0.3, 10, 1.5).sample(GRID, seed=200 + seed)
    return Heights(thinned(TRUTH + heap * HEAP + error, 1, 300 + seed, 0.05), noise=0.05)


def test_a_volume_against_a_survey_holds_once_they_are_aligned_on_stable_ground():
    nets, runs = [], 10
    for seed in range(runs):
        before, after = (surfrec.reconstruct(erring_survey(2 * seed + heap, heap)) for heap in (0, 1))
        nets.append(measure.volume(measure.align(after, before, STABLE), before, ~STABLE))
    mean, sigma = np.transpose(nets)
    assert_honest(mean - HEAP.sum(), sigma, independent=runs)


def test_a_tracked_volume_holds_with_stable_ground_also_after_a_save(tmp_path):
    nets, differences, runs = [], [], 5
    for seed in range(runs):
        tracker = Tracker(GRID, stable=STABLE)
        for time in range(3):
            change = tracker.update(erring_survey(3 * seed + time, time), time).change
            tracker.save(tmp_path)
            tracker = Tracker.load(tmp_path)
            if change:
                nets.append(change.net)
                differences.append(((change.difference.mean - HEAP) / change.difference.sigma)[RADIUS < 20])
    mean, sigma = np.transpose(nets)
    assert_honest(mean - HEAP.sum(), sigma, independent=2 * runs)
    assert_honest(differences, 1, independent=2 * runs * 3)  # the heap is about three patches of the field


def test_the_commands_take_stable_ground_and_say_what_is_left_out_without_it(tmp_path, capsys):
    rings = [[[0, 0], [96, 0], [96, 96], [0, 96], [0, 0]], [[22, 22], [74, 22], [74, 74], [22, 74], [22, 22]]]
    (stable := tmp_path / "stable.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
    surveys = [write_tif(tmp_path / f"{k}.tif", thinned(TRUTH + k * (HEAP + 1), 1, k, 0.05)) for k in range(2)]
    before, after = (reconstruct_to(tmp_path / path.stem, "fuse", path, "--noise", 0.05) for path in surveys)
    for more in ([], ["--stable", stable]):
        reconstruct_to(tmp_path / "t", "track", *surveys, "--times", "0,1", "--noise", 0.05, *more)
        run("measure", after, "--against", before, *more)
        assert capsys.readouterr().out.count("--stable would include them") == (0 if more else 2)
    run("measure", after, "--against", before, "--stable", stable, "--json")
    tracked = json.loads((tmp_path / "t" / "summary.json").read_text())["epochs"][-1]["net"]
    for net in (json.loads(capsys.readouterr().out)["net_volume"], tracked):
        assert abs(net["value"] - HEAP.sum()) < 3 * net["sigma"] < 0.1 * HEAP.sum()
