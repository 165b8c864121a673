"""The `Source` contract: identity, noise, offset and unit belong to one input, whatever it is called."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from support.helpers import assert_honest, reconstruct_to, run, thinned, write_tif
from surfrec import Grid, InputError, Tracker, measure
from surfrec.cameras import Heights, Points
from surfrec.priors import Exponential

GRID, PRIOR = Grid((48, 80), unit="m"), Exponential(3, 20)
TRUTH = PRIOR.sample(GRID, seed=0) + 50
FOOT = 0.3048


def whole(folder, *cameras):
    return surfrec.reconstruct(*cameras, prior=PRIOR)


def in_turn(folder, first, *others):
    surfrec.reconstruct(first, prior=PRIOR).save(folder)
    return surfrec.load(folder).update(*others)


def tiled(folder, *cameras):
    surfrec.reconstruct_in_tiles(folder, *cameras, prior=PRIOR, tile=40)
    return surfrec.load(folder)


def tiled_in_turn(folder, first, *others):
    surfrec.reconstruct_in_tiles(folder, first, prior=PRIOR, tile=40)
    surfrec.reconstruct_in_tiles(folder, *others, update=folder)
    return surfrec.load(folder)


def tiles_after_whole(folder, first, *others):
    surfrec.reconstruct(first, prior=PRIOR).save(folder)
    surfrec.reconstruct_in_tiles(folder, *others, update=folder, tile=40)
    return surfrec.load(folder)


every_route = pytest.mark.parametrize("route", [whole, in_turn, tiled, tiled_in_turn, tiles_after_whole])


@every_route
def test_inputs_of_one_name_keep_their_own_noise_and_offset(route, tmp_path):
    stated = [(0, 0.1, 0.1), (5, 0.3, None), (-2, 0.6, None)]
    cameras = [
        Heights(thinned(TRUTH + offset, 1, seed, noise), GRID, told, offset=offset != 0, name="dem.tif")
        for seed, (offset, noise, told) in enumerate(stated)
    ]
    surface = route(tmp_path / "r", *cameras)
    for source, (offset, noise, _) in zip(surface.sources, stated, strict=True):
        # A mean of n differences errs by their sigma / √n. A sigma errs by 1 / √(2n) of itself, and by twice
        # that where its tails are learned with it.
        assert source.get("offset", 0) == pytest.approx(offset, abs=4 * np.hypot(noise, 0.1) / GRID.size**0.5)
        assert source["noise"] == pytest.approx(noise, rel=8 / (2 * GRID.size) ** 0.5)
    assert len({source["digest"] for source in surface.sources}) == 3
    assert_honest(surface.mean - TRUTH, surface.sigma, independent=GRID.size / 9)


@every_route
def test_feet_join_metres(route, tmp_path):
    first, second, third = (thinned(TRUTH, 0.5, seed, 0.1) for seed in range(3))
    x, y = GRID.centres()
    same = route(tmp_path / "a", Heights(first, GRID, 0.1), Heights(second, GRID, 0.1), Points(x, y, third, 0.1))
    mixed = route(
        tmp_path / "b",
        Heights(first, GRID, 0.1),
        Heights(second / FOOT, replace(GRID, unit="feet"), 0.1 / FOOT),
        Points(x, y, 1000 * third, 100, unit="mm"),
    )
    assert_allclose([mixed.mean, mixed.sigma], [same.mean, same.sigma], atol=1e-6)


def test_a_grid_without_a_unit_takes_the_first_that_is_named():
    ones = np.ones(GRID.shape)
    feet, metres = Heights(ones / FOOT, replace(GRID, unit="ft"), 0.1), Heights(ones, GRID, 0.1)
    surface = surfrec.reconstruct(feet, grid=Grid(GRID.shape), prior=PRIOR).update(metres)
    assert surface.grid.unit == "ft"
    assert_allclose(surface.mean, 1 / FOOT)
    with pytest.warns(surfrec.SurfrecWarning, match="name no unit, and are taken to be in ft"):
        surfrec.reconstruct(Heights(3 * ones, noise=0.1), prior=PRIOR).update(feet)


def test_a_tracker_takes_a_survey_in_feet_after_one_in_metres():
    epochs = []
    for second in (Heights(TRUTH + 1, GRID, 0.01), Heights((TRUTH + 1) / FOOT, replace(GRID, unit="ft"), 0.01 / FOOT)):
        tracker = Tracker(GRID, surfrec.dynamics.RandomWalk(rate=1, length=5), PRIOR)
        tracker.update(Heights(TRUTH, GRID, 0.01), 0)
        epochs.append(tracker.update(second, 1))
    assert_allclose(epochs[0].change.difference, epochs[1].change.difference, atol=1e-9)
    assert epochs[1].change.net.mean == pytest.approx(GRID.size, rel=1e-3)


def test_volumes_between_results_in_two_units(tmp_path, capsys):
    metres = surfrec.reconstruct(Heights(TRUTH + 1, GRID, 0.01), prior=Exponential(9, 20))
    feet = surfrec.reconstruct(Heights(TRUTH / FOOT, replace(GRID, unit="ft"), 0.01 / FOOT), prior=Exponential(30, 20))
    assert measure.volume(metres, feet) == pytest.approx((GRID.size, 0.01 * (2 * GRID.size) ** 0.5), rel=1e-3)
    assert [part.mean for part in measure.cut_and_fill(metres, feet)] == pytest.approx([GRID.size, 0], rel=1e-3)
    with pytest.raises(InputError, match="unit"):
        feet.regrid(GRID)

    metres.regrid(GRID.window(0, 0, 10, 10)).save(tmp_path / "corner")
    feet.save(tmp_path / "feet")
    run("measure", tmp_path / "corner", "--against", tmp_path / "feet")
    assert "net volume: 100 ±" in capsys.readouterr().out


def test_a_file_is_known_by_its_content_and_not_by_its_name(tmp_path, capsys):
    paths = [tmp_path / folder / name for folder, name in (("a", "dem.tif"), ("b", "dem.tif"), ("c", "copy.tif"))]
    for path, seed in zip(paths, (0, 1, 0), strict=True):
        path.parent.mkdir()
        write_tif(path, thinned(TRUTH, 1, seed, 0.1))
    surface = surfrec.load(reconstruct_to(tmp_path / "r", "fuse", *paths, "--noise", 0.1))
    assert [source["name"] for source in surface.sources] == ["dem.tif", "dem.tif"]
    assert "copy.tif: the same file was added before" in capsys.readouterr().err
