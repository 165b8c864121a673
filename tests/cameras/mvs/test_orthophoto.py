"""The orthophoto against the paint of a known site."""

from functools import cache

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import surfrec
from support.flights import CAMERAS, CRS, FIELD, HILLS, MIDDLE, height_at, paint, photograph, photographs
from surfrec import Grid, cameras, io, priors
from surfrec.cameras.mvs.drape import Drape
from surfrec.io.results.orthophoto_file import write_mosaic

PAINT = paint(0)
X, Y = (each - middle for each, middle in zip(FIELD.centres(), MIDDLE, strict=False))
MIDST = (np.abs(X) < 18) & (np.abs(Y) < 18)


def orthophoto(path, images, surface=None, **options):
    """Return its grey levels in the cells of the paint, with NaN where it is transparent."""
    camera = cameras.MultiView(images, CAMERAS, crs=CRS, unit="m", check=False, refine_poses=False, **options)
    io.write_orthophoto(path, camera, surface or surfrec.reconstruct(camera))
    with rasterio.open(path) as file:
        assert (file.crs.to_epsg(), file.res[0]) == (32632, pytest.approx(0.2, rel=0.05))
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        levels = file.read(1, masked=True).astype(float).filled(np.nan)
    places = io.read_grid(path).indices(*FIELD.centres())
    is_shown = ndimage.map_coordinates(levels, places, order=1, cval=np.nan) * 0 == 0
    return np.where(is_shown, ndimage.map_coordinates(np.nan_to_num(levels, nan=128), places, mode="nearest"), np.nan)


@cache
def true_surface(shed=0.0):
    return surfrec.reconstruct(cameras.Heights(HILLS + shed * on_shed(), FIELD, 1e-3), prior=priors.Exponential(2, 10))


def on_shed():
    return (np.abs(X - 2) < 4) & (np.abs(Y) < 4)


def detail(levels):
    levels = np.nan_to_num(levels, nan=128)
    return levels - ndimage.gaussian_filter(levels, 2)


def likeness(levels, where=MIDST):
    return np.corrcoef(detail(levels)[where], detail(PAINT)[where])[0, 1]


def test_it_has_the_paints_fine_detail_and_is_transparent_only_outside(tmp_path):
    levels = orthophoto(tmp_path / "a.tif", photographs())
    assert likeness(levels) > 0.95
    assert detail(levels)[MIDST].std() / detail(PAINT)[MIDST].std() == pytest.approx(1, abs=0.2)
    assert np.isfinite(levels[MIDST]).all()
    assert np.isnan(levels[0]).all()


def test_exposures_and_vignetting_leave_no_step(tmp_path):
    rows, columns = np.indices(photographs()[0].shape)
    falloff = 1 - 0.3 * (np.hypot(rows - 120, columns - 160) / 200) ** 2
    images = [
        np.uint8(each * falloff * gain) for each, gain in zip(photographs(), (1, 0.6, 0.9, 0.7, 1, 0.6), strict=True)
    ]
    levels = np.nan_to_num(orthophoto(tmp_path / "a.tif", images, true_surface()), nan=128)
    gain = np.log(ndimage.median_filter(levels / PAINT.clip(1), 10))  # a few pixels of the renderer are blank
    steps = [np.abs(gain - np.roll(gain, 10, axis))[MIDST].max() for axis in (0, 1)]
    assert max(steps) < 0.05  # where those between the photographs are up to 0.5


def test_what_moved_is_whole_or_absent_and_no_ghost(tmp_path):
    car = (np.abs(X + 7) < 1) & (np.abs(Y + 10) < 2)  # beneath the first camera
    for view, is_shown in ((0, True), (1, False)):
        images = list(photographs())
        images[view] = photograph(CAMERAS[view], texture=np.where(car, 10, PAINT))
        levels, inner = (
            orthophoto(tmp_path / "a.tif", images, true_surface()),
            ndimage.binary_erosion(car, iterations=2),
        )
        assert levels[inner].mean() == pytest.approx(10 if is_shown else PAINT[inner].mean(), abs=10)


def test_a_roof_stands_over_its_own_ground_and_is_not_seen_twice(tmp_path):
    marked = np.where(on_shed(), PAINT / 4, PAINT.clip(90))
    images = [photograph(camera, HILLS + 8 * on_shed(), marked) for camera in CAMERAS]
    is_dark = orthophoto(tmp_path / "a.tif", images, true_surface(8.0)) < 65
    assert is_dark[ndimage.binary_erosion(on_shed(), iterations=2)].all()
    assert not is_dark[MIDST & ~ndimage.binary_dilation(on_shed(), iterations=4)].any()


def test_it_follows_a_surface_that_control_raised_and_shifted(tmp_path):
    """The poses stay in a frame that is 0.8 m to the west of the map, and 30 m below it."""
    x, y = (MIDDLE[:2] + np.random.default_rng(0).uniform(-18, 18, (60, 2))).T
    control = cameras.Points(x + 0.8, y, height_at(x, y) + 30, noise=0.02, crs=CRS)
    assert likeness(np.roll(orthophoto(tmp_path / "a.tif", photographs(), control=control), -4, axis=1)) > 0.9


def test_a_guessed_ramp_becomes_a_step_and_a_measured_one_stays():
    grid = Grid((40, 40), 0.1)

    def ramp(part):
        return 3 * (part.centres()[0] - 1).clip(0, 2)

    measured, guessed = (
        Drape(ramp, lambda part, count=count: np.full(part.shape, count)).without_ramps(grid) for count in (3, 0)
    )
    np.testing.assert_array_equal(measured.heights_on(grid), ramp(grid))
    np.testing.assert_allclose(np.unique(guessed.heights_on(grid).round(6)), [0, 6])


def test_on_a_far_larger_grid_it_covers_only_what_was_photographed(tmp_path):
    county = Grid((200, 200), 50.0, origin=(MIDDLE[0] - 5000, MIDDLE[1] + 5000), crs=CRS)
    flat = surfrec.reconstruct(cameras.Heights(np.zeros(county.shape), county, 0.1), prior=priors.Exponential(1, 99))
    assert np.isfinite(orthophoto(tmp_path / "a.tif", photographs(), flat)[MIDST]).all()
    assert io.read_grid(tmp_path / "a.tif").shape[0] * 0.2 <= 300


def test_later_photographs_are_laid_over_an_earlier_orthophoto(tmp_path):
    def coverage_after(name, views, earlier=None):
        images, poses = [photographs()[k] for k in views], [CAMERAS[k] for k in views]
        camera = cameras.MultiView(images, poses, crs=CRS, check=False, refine_poses=False)
        write_mosaic(tmp_path / name, camera, true_surface(), 0.2, 3.0, earlier and tmp_path / earlier)
        with rasterio.open(tmp_path / name) as file:
            return FIELD.nearest(io.read_grid(tmp_path / name), file.dataset_mask() > 0, False)

    west, east = coverage_after("west.tif", [0, 1, 2]), coverage_after("east.tif", [3, 4, 5])
    assert (west & ~east).any()
    np.testing.assert_array_equal(coverage_after("both.tif", [3, 4, 5], "west.tif"), west | east)
