import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage.transform import downscale_local_mean

import surfrec
from support.helpers import assert_calibrated, coverage, rms, texture
from surfrec import Grid, SurfrecWarning
from surfrec.cameras import Heights, Shading, render
from surfrec.cameras.reflectance.shadows import true_shadows
from surfrec.cameras.reflectance.sunlight import cast_shadows, reflectance, sun_vector
from surfrec.priors import Matern


@pytest.mark.parametrize("lunar", [0, 0.6])
def test_the_reflectance_has_its_formula_and_its_derivatives(lunar):
    (east, north), sun = np.random.default_rng(0).uniform(-0.4, 0.4, (2, 20)), sun_vector(130, 40)
    value, *jacobian = reflectance(east, north, sun, lunar)
    normal = np.array([-east, -north, np.ones(20)]) / np.sqrt(1 + east**2 + north**2)
    assert_allclose(value, 2 * lunar * (sun @ normal) / (sun @ normal + normal[2]) + (1 - lunar) * (sun @ normal))
    for slope, (a, b) in zip(jacobian, 1e-7 * np.eye(2), strict=True):
        assert_allclose(slope, (reflectance(east + a, north + b, sun, lunar)[0] - value) / 1e-7, atol=1e-5)


@pytest.mark.parametrize(("azimuth", "shaded"), [(90, np.s_[10, 6:10]), (0, np.s_[11:15, 10])])
def test_a_pole_casts_its_shadow(azimuth, shaded):
    heights, expected = np.zeros((21, 21)), np.zeros((21, 21), bool)
    heights[10, 10], expected[shaded] = 9, True
    assert (cast_shadows(heights, Grid((21, 21), 2), sun_vector(azimuth, 45)) == expected).all()


MAP = Grid((80, 80), 10)
TERRAIN = Matern(25, 200, 1.3).sample(MAP, seed=1)
START = Heights(downscale_local_mean(TERRAIN, 8), MAP.with_cell(80), 0.2)
SUNS = [(40, 35), (160, 45), (280, 30)]


@pytest.mark.parametrize("optics", [{}, {"lunar": 0.7}, {"blur": 1.0}])
def test_shading_sharpens_a_coarse_model_despite_albedo_exposure_and_haze(optics):
    albedo = 0.4 + 0.15 * texture(MAP.shape)
    images = [k * render.sunlit(TERRAIN, MAP, sun, albedo=albedo, **optics) + 0.03 * k for k, sun in enumerate(SUNS, 1)]
    start = surfrec.reconstruct(START, grid=MAP)
    surface = start.update(Shading(images, SUNS, MAP, known_scale=80, **optics))
    assert rms(surface.mean - TERRAIN) < 0.45 * rms(start.mean - TERRAIN)
    assert coverage(surface.mean - TERRAIN, surface.sigma) > 0.9
    assert rms(surface.sigma) < 0.45 * rms(start.mean - TERRAIN)
    assert np.corrcoef(np.nan_to_num(surface.layers["albedo"], nan=1).ravel(), albedo.ravel())[0, 1] > 0.6


@pytest.mark.slow
def test_over_several_terrains_shadings_sigma_is_honest():
    """In one scene much of the error is that of the exposure and of the reflectance law, each a single draw.

    Sigma allows for images that the model does not quite fit, so these have a lens's blur that is not stated.
    """
    errors, sigmas, scenes = [], [], 12
    for seed in range(scenes):
        terrain, optics = Matern(25, 200, 1.3).sample(MAP, seed=10 + seed), {"lunar": 0.2 + 0.5 * (seed % 2)}
        albedo, rng = 0.4 + 0.15 * texture(MAP.shape, seed), np.random.default_rng(seed)
        lunar = optics["lunar"] + rng.uniform(-0.2, 0.2)
        images = [
            rng.normal(render.sunlit(terrain, MAP, sun, albedo=albedo, lunar=lunar, blur=0.5) + 0.03, 0.005)
            for sun in SUNS
        ]
        start = Heights(downscale_local_mean(terrain, 8), MAP.with_cell(80), 0.2)
        surface = surfrec.reconstruct(start, grid=MAP).update(Shading(images, SUNS, MAP, known_scale=80, **optics))
        errors.append(surface.mean - terrain)
        sigmas.append(surface.sigma)
    assert_calibrated(np.divide(errors, sigmas))


def test_an_image_that_says_nothing_changes_little():
    start, clouds = (surfrec.reconstruct(START, grid=MAP), 0.2 + ndimage.gaussian_filter(texture(MAP.shape, 3), 1))
    with pytest.warns(SurfrecWarning, match="hardly follows"):
        surface = start.update(Shading([clouds], [(120, 65)], MAP, known_scale=80))
    assert rms(surface.mean - TERRAIN) < 1.03 * rms(start.mean - TERRAIN)
    assert np.median(surface.sigma / start.sigma) == pytest.approx(1, abs=0.1)


def test_shadows_give_the_height_of_a_wall_and_the_haze():
    """The wall's face is in no cell, so shading alone cannot see it."""
    heights = np.where(np.arange(80) >= 44, 40.0, 0.0) + np.zeros((80, 1))
    image = 0.5 * np.sin(np.radians(15)) * ~cast_shadows(heights, MAP, sun_vector(90, 15)) + 0.03
    rough = ndimage.gaussian_filter(heights, 2)
    evidence = Shading([image], [(90, 15)], MAP, known_scale=80).evidence(MAP, rough)
    spans = evidence.rows[:, np.arange(MAP.size) % 80 >= 44].sum(axis=1) > 0
    spans &= np.diff(evidence.rows.indptr) == 2
    spans &= evidence.rows @ (np.arange(MAP.size) % 80) > 5 * abs(evidence.rows).max(axis=1).toarray().ravel()
    rises = evidence.values[spans] / evidence.rows[spans].max(axis=1).toarray().ravel()
    assert len(rises) > 70
    assert_allclose(rises, 40, atol=10 * np.tan(np.radians(15)))  # a cell of the shadow's length
    assert evidence.notes["haze"][0] == pytest.approx(0.03, abs=0.005)


def test_a_dark_lake_is_no_shadow():
    is_dark = np.hypot(*np.indices(MAP.shape) - 40) < 10
    assert not true_shadows(is_dark, np.zeros(MAP.shape), MAP, sun_vector(90, 15)).any()


def test_under_a_low_sun_shadows_lower_the_error(monkeypatch):
    start = surfrec.reconstruct(START, grid=MAP)
    camera = Shading([render.sunlit(TERRAIN, MAP, (100, 10), albedo=0.5) + 0.03], [(100, 10)], MAP, known_scale=80)
    with_shadows = start.update(camera)
    monkeypatch.setattr("surfrec.cameras.shading.true_shadows", lambda is_dark, *_: is_dark & False)
    assert rms(with_shadows.mean - TERRAIN) < rms(start.update(camera).mean - TERRAIN)
    assert 0.5 < rms((with_shadows.mean - TERRAIN) / with_shadows.sigma) < 1.5
