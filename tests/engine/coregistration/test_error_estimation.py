"""Open errors are learned from the reference, and kept through every change."""

import numpy as np
import pytest
from scipy import ndimage

import surfrec
from support.biased_terrain import GRID, TRUTH, X, Y, aligned, control, poor_model, surveyed
from support.helpers import (
    assert_honest,
    coverage,
    read_tif,
    reconstruct_to,
    rms,
    thinned,
    write_tif,
)
from surfrec import InputError, SourceError
from surfrec.cameras import Heights, Points
from surfrec.priors import Matern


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
    roofs = ndimage.binary_erosion(town > ground, iterations=2)  # their edges depend on the uncertain shift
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
def corrected():
    return aligned(poor_model(0), control(150))


def test_the_reference_may_come_later_or_first(corrected, tmp_path):
    surfrec.reconstruct(Heights(poor_model(0))).save(tmp_path)
    later = surfrec.load(tmp_path).with_error(SourceError.unknown()).update(control(150))
    assert rms((later.mean - corrected.mean) / corrected.sigma) < 0.01
    first = surfrec.reconstruct(control(150), grid=GRID).update(Heights(poor_model(0), error=SourceError.unknown()))
    assert rms(first.mean - TRUTH) < np.hypot(1, 0.5) * rms(corrected.mean - TRUTH)


def test_a_smaller_basis_keeps_the_errors_and_the_mean(corrected):
    small = corrected.coarsen(max_nodes=3000)
    assert small.nodes <= 3000
    assert small.errors[0]["modes"]["offset"] == pytest.approx(corrected.errors[0]["modes"]["offset"], rel=0.1)
    assert np.mean(small.mean - corrected.mean) == pytest.approx(0, abs=0.01)
    assert_honest(small.mean - TRUTH, small.sigma, independent=(96 / 20) ** 2)


@pytest.mark.parametrize("grid", [GRID.window(-8, -8, 112, 112), GRID.window(10, 10, 60, 70), GRID.with_cell(2)])
def test_another_grid_keeps_the_errors(corrected, grid):
    moved = corrected.regrid(grid)
    assert moved.errors[0]["modes"]["offset"]["value"] == pytest.approx(3, abs=0.5)
    inner = GRID.window(20, 20, 40, 40)
    assert np.mean(inner.nearest(grid, moved.mean) - inner.nearest(GRID, corrected.mean)) == pytest.approx(0, abs=0.05)


def test_however_many_sources_come_at_most_two_fields_are_kept():
    models = [Heights(poor_model(seed, seed - 2, 1) + seed, error=SourceError.unknown()) for seed in range(5)]
    surface = surfrec.reconstruct(*models, control(150))
    assert [len(error["sources"]) for error in surface.errors] in ([1, 4], [4, 1], [2, 3], [3, 2])
    assert rms(surface.mean - TRUTH) < 0.7 * rms(surfrec.reconstruct(models[0], control(150)).mean - TRUTH)
    assert_honest(surface.mean - TRUTH, surface.sigma, independent=(96 / 20) ** 2)


@pytest.mark.slow
def test_merged_sources_are_still_reported_one_by_one(capsys, tmp_path):
    paths = [write_tif(tmp_path / f"{k}.tif", poor_model(k, 0, 0) + 2 * k) for k in range(3)]
    reference = write_tif(tmp_path / "good.tif", thinned(TRUTH, 1, noise=0.05))
    errors = surfrec.load(reconstruct_to(tmp_path / "r", "fuse", reference, *paths, "--align")).errors
    own = {each["sources"][0]: each["modes"]["offset"] for error in errors for each in error.get("merged") or [error]}
    assert sorted(own) == ["0.tif", "1.tif", "2.tif"]
    for k in range(3):
        offset = own[f"{k}.tif"]
        assert abs(offset["value"] - np.mean(read_tif(paths[k]) - TRUTH)) < 3 * offset["sigma"] < 1


def test_a_sheet_that_misses_the_reference_is_aligned_through_its_neighbour():
    def sheet(west, east, offset):
        values = np.where((west < X) & (east > X), thinned(TRUTH + offset, 1, east, 0.05), np.nan)
        return Heights(values, noise=0.05, error=SourceError(offset=None) if offset else None)

    surface = surfrec.reconstruct(sheet(0, 30, 0), sheet(20, 60, 2), sheet(50, 96, -3))
    offsets = sorted((error["modes"]["offset"] for error in surface.errors), key=lambda mode: mode["value"])
    of_one_overlap = 0.05 * (2 / (10 * 96)) ** 0.5
    assert [mode["value"] for mode in offsets] == pytest.approx([-3, 2], abs=3 * 2**0.5 * of_one_overlap)
    assert [mode["sigma"] for mode in offsets] == pytest.approx([2**0.5 * of_one_overlap, of_one_overlap], rel=0.25)


def test_a_reference_with_a_stated_error_passes_it_on():
    surface = aligned(poor_model(0), Points(*surveyed(150), 0.02, error=SourceError(offset=2)))
    assert np.median(surface.sigma) == pytest.approx(2, rel=0.1)
    assert rms(surface.mean - TRUTH - np.mean(surface.mean - TRUTH)) < 0.5


def test_a_wrong_control_point_is_named():
    x, y, z = surveyed(100)
    wrong = Points(x, y, z + 8 * (np.arange(100) == 17), 0.02)
    with pytest.warns(surfrec.SurfrecWarning, match=f"x = {x[17]}, y = {y[17]}, the reference .* higher"):
        aligned(poor_model(0), wrong)


def test_a_learned_offset_is_corrected_by_later_data():
    """Nothing fixes the eastern sheet's offset until the points come."""
    west, east = (thinned(np.where(side, TRUTH, np.nan), 1, 1, 0.05) for side in (X < 30, X > 50))
    first = surfrec.reconstruct(Heights(west, noise=0.05), Heights(east + 5, noise=0.05, offset=True))
    assert np.median(first.sigma[X > 50]) > 0.5
    later = first.update(control(60))
    assert rms((later.mean - TRUTH)[X > 50]) < 0.06
    assert_honest((later.mean - TRUTH)[X > 50], later.sigma[X > 50], independent=100)


def test_an_offset_that_is_to_be_learned_joins_a_stated_error():
    raised = Heights(thinned(TRUTH + 30, 1, 1, 0.05), noise=0.05, offset=True, error=SourceError(tilt=0.01))
    offset = surfrec.reconstruct(raised, control(50)).errors[0]["modes"]["offset"]
    assert abs(offset["value"] - 30) < 3 * offset["sigma"] < 0.05
