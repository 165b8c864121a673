"""Satellite images of known ground. A tenth of a pixel is what matching on good texture reaches."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import surfrec
from support.helpers import coverage, read_tif, rms, texture
from support.satellite_site import CELLS, FORE_AND_AFT, HILLS, PAINT, SITE, STEP, on_cells, views_of
from surfrec import Grid, InputError, SurfrecWarning, cameras
from surfrec.cameras import render
from surfrec.cameras.satellite_stereo import dsm
from surfrec.geometry.rpc import Rpc, fitted_tags
from surfrec.grid import frame_of

IMAGES, MODELS = views_of(HILLS)
TRUTH = on_cells(HILLS)


def surface_of(images=IMAGES, models=MODELS, **options):
    return surfrec.reconstruct(cameras.Satellite(images, models, **{"grid": CELLS} | options))


def moved(model, rows=0.0, columns=0.0, metres=0.0):
    offsets = {"line_off": rows, "samp_off": columns, "height_off": metres}
    return model | {key: model[key] + offset for key, offset in offsets.items()}


def test_hills_are_right_to_a_tenth_of_a_pixel():
    surface = surface_of()
    assert rms(surface.mean - TRUTH) < 0.1 * STEP
    assert coverage(surface.mean - TRUTH, surface.shape_sigma) > 0.95
    assert np.median(surface.shape_sigma) < 0.2 * STEP  # real images match to no better than that
    assert (surface.support == 2).all()


def test_the_default_grid_is_utm_in_two_pixels_with_heights_above_the_ellipsoid():
    grid = cameras.Satellite(IMAGES, MODELS).grid
    assert (grid.cell, grid.same_crs("EPSG:32633"), frame_of(grid).datum) == ((2, 2), True, "the ellipsoid")
    assert_allclose(grid.bounds, SITE.bounds, atol=8)


def test_wrong_pointing_is_corrected():
    """These errors do not move the ground sideways. Its offset is another matter, which tie points cannot tell."""
    images, models = views_of(HILLS, (*FORE_AND_AFT, (0, 90)))
    wrong = [
        moved(models[0], 4.3, -9.5),
        moved(models[1], 4.3, 16),
        moved(models[2], -8.6 / np.cos(np.radians(15)), -6.5),
    ]
    assert np.std(surface_of(images, wrong).mean - TRUTH) < 0.1 * STEP


def test_the_ground_is_found_a_thousand_metres_from_the_models_middle():
    def recentred(model):
        """Return the same model about a height at which the images no longer overlap."""
        rpc = Rpc.of(model, "model")
        shares = np.random.default_rng(0).uniform([-1, -1, -2000], [1, 1, 100], (200, 3))
        ground = rpc.ground_offset + shares * [*rpc.ground_scale[:2], 1]
        return fitted_tags(ground, rpc.project(ground))

    models = list(map(recentred, MODELS))
    assert models[0]["height_off"] < -100
    assert rms(surface_of(models=models).mean - TRUTH) < 0.1 * STEP


def test_a_start_tells_where_to_look_when_the_models_do_not():
    """These models were made for heights that lie 2 km below the ground."""
    shrunk = []
    for model in MODELS:
        rpc = Rpc.of(model, "model")
        ground = rpc.ground_offset + np.random.default_rng(0).uniform(-1, 1, (200, 3)) * rpc.ground_scale - [0, 0, 2000]
        shrunk.append(fitted_tags(ground, rpc.project(ground)))
    with pytest.raises(InputError, match="do not overlap at any height from"):
        surface_of(models=shrunk)
    start = cameras.Heights(np.full((40, 40), 760.0), Grid((40, 40), 90, origin=(498_000, 4_102_000), crs=SITE.crs))
    assert rms(surface_of(models=shrunk, start=start).mean - TRUTH) < 0.1 * STEP


def test_control_removes_what_tie_points_cannot():
    models = [moved(model, metres=25) for model in MODELS]
    x, y = (each[8::20, 8::20] for each in CELLS.centres())
    alone = surface_of(models=models)
    fixed = surface_of(models=models, control=cameras.Points(x, y, TRUTH[8::20, 8::20], 0.02, crs=SITE.crs))
    assert_allclose(np.mean(alone.mean - TRUTH), 25, atol=0.1)
    assert 1.96 * alone.sigma.min() > 25
    assert rms(fixed.mean - TRUTH) < 0.1 * STEP
    assert np.median(fixed.sigma) < 0.2 * STEP


def test_a_later_pair_is_aligned_to_the_first():
    images, models = views_of(HILLS, ((90, 75), (270, 75)))
    first = surface_of()
    both = first.update(cameras.Satellite(images, [moved(model, rows=5, metres=9) for model in models], grid=CELLS))
    assert_allclose(both.errors[1]["modes"]["shift_north"]["value"], 5, atol=0.5)
    assert np.std(both.mean - TRUTH) < 0.1 * STEP
    assert np.median(both.shape_sigma) < np.median(first.shape_sigma)


def test_a_cloud_and_a_lake_are_gaps_whose_sigma_holds_the_ground():
    row, column = np.indices(SITE.shape)
    is_lake = np.hypot(row - 170, column - 170) < 24
    images, models = views_of(HILLS, paints=[np.where(is_lake, 0.1, PAINT)] * 2)
    is_cloud = np.hypot(row - 90, column - 90) < 30
    images[0] = np.where(is_cloud, 1.5 + 0.2 * texture(SITE.shape, 5, blur=3), images[0])
    surface = surface_of(images, models)
    for is_gap in (is_lake, is_cloud):
        inner = on_cells(ndimage.binary_erosion(is_gap, iterations=8) * 1.0) == 1
        assert np.mean(surface.support[inner] > 0) < 0.05
        assert coverage((surface.mean - TRUTH)[inner], surface.shape_sigma[inner]) > 0.95


def test_a_town_of_several_dates_keeps_its_walls():
    town = np.full(SITE.shape, 800.0)
    town[60:110, 60:130], town[150:200, 120:190] = 812, 820
    suns = [(120, 40), (160, 65), (200, 50)]
    paints = [render.sunlit(town, SITE, sun, albedo=PAINT * np.where(town > 800, 1.5, 1)) + 0.3 * PAINT for sun in suns]
    surface, truth = surface_of(*views_of(town, ((20, 80), (140, 72), (260, 75)), paints)), on_cells(town)
    is_clear = ndimage.maximum_filter(truth, 5) == ndimage.minimum_filter(truth, 5)  # of a window's reach from a wall
    assert np.mean(np.abs(surface.mean - truth)[is_clear] < 0.5 * STEP) > 0.99
    assert coverage(surface.mean - truth - np.median(surface.mean - truth), surface.shape_sigma) > 0.95
    assert np.median(surface.shape_sigma[~is_clear]) > 3 * np.median(surface.shape_sigma[is_clear])


def test_the_texture_is_an_orthophoto():
    found = surface_of().layers["texture"][..., 0]
    assert np.corrcoef(found.ravel(), on_cells(PAINT).ravel())[0, 1] > 0.99


def test_blocks_and_tiles_give_the_surface_of_one_solve(tmp_path, monkeypatch):
    whole = surface_of()
    monkeypatch.setattr(dsm, "_BLOCK", 100)
    surfrec.reconstruct_in_tiles(tmp_path / "r", cameras.Satellite(IMAGES, MODELS, grid=CELLS), tile=48)
    assert rms(read_tif(tmp_path / "r" / "height.tif") - whole.mean) < 0.05 * STEP
    assert_allclose(read_tif(tmp_path / "r" / "sigma.tif"), whole.sigma, rtol=0.02)


@pytest.mark.parametrize("cell", [1, 12])
def test_cells_may_be_finer_or_much_coarser(cell):
    surface = surface_of(cell=cell)
    truth = ndimage.map_coordinates(
        ndimage.uniform_filter(HILLS, cell | 1), SITE.indices(*surface.grid.centres()), order=1
    )
    assert rms(surface.mean - truth) < 0.1 * STEP * max(cell / 4, 1)


def test_a_grid_in_feet_has_the_same_uncertainty():
    feet = 1200 / 3937
    cells = Grid(
        CELLS.shape,
        2 / feet,
        origin=np.divide(CELLS.origin, feet),
        crs="+proj=utm +zone=33 +datum=WGS84 +units=us-ft",
        unit="US ft",
    )
    in_feet, in_metres = (surface_of(grid=grid) for grid in (cells, CELLS))
    assert_allclose([feet * in_feet.mean, feet * in_feet.sigma], [in_metres.mean, in_metres.sigma], rtol=1e-3)
    assert_allclose(
        *(scale * each.errors[0]["modes"]["shift_east"]["sigma"] for scale, each in ((feet, in_feet), (1, in_metres)))
    )


def test_images_may_have_pixels_of_different_sizes():
    coarse, model = render.from_orbit(HILLS, SITE, ndimage.gaussian_filter(PAINT, 0.8), FORE_AND_AFT[1], pixel=2)
    assert rms(surface_of([IMAGES[0], coarse], [MODELS[0], model]).mean - TRUTH) < 0.1 * 2 * STEP


def test_another_planet_has_its_own_degrees():
    mars = "+proj=eqc +R=3396190 +units=m"
    site, cells = replace(SITE, crs=mars, origin=(500_000, 256)), replace(CELLS, crs=mars, origin=(500_032, 224))
    views = [render.from_orbit(HILLS, site, PAINT, satellite, pixel=1) for satellite in FORE_AND_AFT]
    surface = surface_of(*zip(*views, strict=True), grid=cells)
    assert rms(surface.mean - TRUTH) < 0.1 * STEP


def test_a_grid_above_a_geoid_that_is_not_installed_has_it_in_its_sigma():
    above_sea = (
        'COMPD_CS["x",' + SITE.crs + ',VERT_CS["harbour",VERT_DATUM["harbour",2005],UNIT["metre",1],AXIS["Up",UP]]]'
    )
    with pytest.warns(SurfrecWarning, match="above the ellipsoid, not harbour"):
        surface = surface_of(grid=replace(CELLS, crs=above_sea))
    assert_allclose(np.median(surface.sigma), np.hypot(30, 2**0.5 * 8 * STEP), rtol=0.01)


def test_an_image_of_another_place_is_left_out():
    elsewhere, _ = views_of(HILLS, [(90, 70)], [texture(SITE.shape, seed=9)])
    with pytest.warns(SurfrecWarning, match="left out.*image 3"):
        surface = surface_of([*IMAGES, *elsewhere], [*MODELS, *views_of(HILLS, [(90, 70)])[1]])
    assert rms(surface.mean - TRUTH) < 0.1 * STEP


@pytest.mark.parametrize(
    ("images", "models", "cause"),
    [
        (IMAGES[:1], MODELS[:1], "two or more"),
        (IMAGES, MODELS[:1], "2 images came with 1 models"),
        (IMAGES, [MODELS[0], MODELS[1] | {"long_off": MODELS[1]["long_off"] + 0.1}], "do not overlap"),
        (*views_of(HILLS, ((0, 80), (0, 80.5))), r"only 0\.5° apart"),
        ([IMAGES[0], texture(SITE.shape, seed=9)], MODELS, "no ground matches"),
        ([IMAGES[0], np.ones(SITE.shape)], MODELS, "image 2: the image is blank"),
        ([IMAGES[0], IMAGES[1][:20]], MODELS, "too few"),
    ],
)
def test_images_that_show_no_heights_are_refused(images, models, cause):
    with pytest.raises(InputError, match=cause):
        cameras.Satellite(images, models)
