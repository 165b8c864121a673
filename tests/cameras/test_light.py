import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage.transform import downscale_local_mean

import surfrec
from helpers import assert_honest, coverage, rms, texture
from surfrec import Grid, InputError, Pinhole, SurfrecWarning
from surfrec.cameras import Heights, Normals, Photometric, Shading, lights_from_ball, render
from surfrec.cameras.sunlit.sunlight import cast_shadows, reflectance, sun_vector
from surfrec.priors import Matern

RELIEF = Matern(3, 20, 2.5).sample(Grid((48, 56)), seed=0)
RELIEF -= RELIEF.mean()
TURN, TILT = np.arange(16) * 2.4, np.radians(np.linspace(20, 60, 16))
LIGHTS = np.column_stack([np.sin(TILT) * np.cos(TURN), np.sin(TILT) * np.sin(TURN), np.cos(TILT)])
ALBEDO = 0.3 + 0.4 * texture(RELIEF.shape)
IMAGES = [render.lit(RELIEF, light, albedo=ALBEDO, gloss=0.6) for light in LIGHTS]


def degrees_off(surface):
    return np.degrees(np.arccos(np.sum(surface.layers["normals"] * render.normals(RELIEF), axis=2).clip(-1, 1))).mean()


def test_normals_albedo_and_height_survive_gloss_shadow_and_saturation():
    surface = surfrec.reconstruct(Photometric([(255 * each.clip(0, 1)).astype(np.uint8) for each in IMAGES], LIGHTS))
    assert degrees_off(surface) < 1
    assert np.median(np.abs(surface.layers["albedo"][..., 0] / ALBEDO - 1)) < 0.02
    assert rms(surface.mean - RELIEF) < 0.15
    assert coverage(surface.mean - RELIEF, surface.sigma) > 0.95
    # Sigma allows a tenth of the relief for light that bounces. Groups of lights, which gloss and shadows bias by
    # no more than that in each of two directions, add to it.
    assert 0.1 < rms(surface.sigma) / RELIEF.std() < 3 * 0.1
    assert surface.sources[0]["material"]["sharpness"] > 0


def test_gamma_and_intensities_are_undone_and_a_corrupt_frame_is_named():
    strengths = np.random.default_rng(0).uniform(0.5, 1, (16, 3))
    images = [(each[..., None] * strength) ** (1 / 2.2) for each, strength in zip(IMAGES, strengths, strict=True)]
    images[5] = 0.02 * images[5]
    with pytest.warns(SurfrecWarning, match="image 5"):
        assert degrees_off(surfrec.reconstruct(Photometric(images, LIGHTS, intensities=strengths, gamma=2.2))) < 1


def test_mirrored_lights_are_noticed():
    with pytest.warns(SurfrecWarning, match="mirrored"):
        surfrec.reconstruct(Photometric(IMAGES, LIGHTS * [1, -1, 1]))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ((IMAGES[:2], LIGHTS[:2]), "At least three"),
        ((IMAGES, LIGHTS * [1, 0, 1]), "one plane"),
        ((IMAGES, LIGHTS[1:]), "16 images"),
        ((IMAGES, LIGHTS, np.ones((9, 9))), "the mask is 9 × 9"),
    ],
)
def test_unusable_lights_and_masks_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        Photometric(*given)


def test_a_mirror_ball_gives_the_lights():
    y, x = np.mgrid[1:-1:201j, -1:1:201j]
    ball = np.dstack([x, y, np.sqrt((1 - x**2 - y**2).clip(0))])
    images = [(2 * ball[..., 2:] * ball - [0, 0, 1]) @ light > 0.995 for light in LIGHTS]
    assert_allclose(lights_from_ball(images, x**2 + y**2 < 1), LIGHTS, atol=0.01)


@pytest.mark.parametrize("noise", [0.05, 0.2])
def test_noisy_normals_give_an_honest_sigma(noise):
    errors, sigmas = [], []
    for seed in range(6):
        surface = surfrec.reconstruct(Normals(np.random.default_rng(seed).normal(render.normals(RELIEF), noise)))
        errors.append(surface.mean - RELIEF)
        sigmas.append(surface.sigma)
    assert_honest(errors, sigmas, independent=6 * 8)  # the error of an integral lies in a few broad modes


def test_the_y_convention_is_told_and_can_be_overridden():
    flipped = render.normals(RELIEF) * [1, -1, 1]
    with pytest.warns(SurfrecWarning, match="y pointing down"):
        assert rms(surfrec.reconstruct(Normals(flipped)).mean - RELIEF) < 0.05
    assert rms(surfrec.reconstruct(Normals(flipped, y="up")).mean - RELIEF) > 1


def test_a_tilted_plane_in_perspective_is_exact_up_to_scale():
    camera, normal = Pinhole([[60, 0, 20], [0, 60, 15], [0, 0, 1]]), np.array([0.4, -0.3, 1])
    inverse = camera.rays(*np.indices((30, 40))[::-1]) @ (normal * [-1, 1, 1])
    alone = Normals(np.broadcast_to(normal, (30, 40, 3)), intrinsics=camera)
    assert_allclose(surfrec.reconstruct(alone).mean, inverse.mean() / inverse, rtol=1e-4)
    few = np.where(np.eye(30, 40) > 0, 7 / inverse, np.nan)
    scaled = surfrec.reconstruct(Heights(few, alone.grid, 0.01), prior=Matern(0.05, 30, 1)).update(alone)
    assert_allclose(scaled.mean, 7 / inverse, rtol=0.01)


def test_a_jump_is_kept_and_sigma_grows_across_it_and_between_pieces():
    row, column = np.indices((40, 60))
    ramp = (abs(row - 20) < 8) & (column > 15)  # it rises from the floor, so its sides are jumps
    slope, truth = ramp * (column - 15) / 30, ramp * (column - 15) ** 2 / 60
    vectors = np.dstack([-slope, 0 * slope, 1 + 0 * slope])
    surface = surfrec.reconstruct(Normals(vectors, column != 50))
    assert np.std((surface.mean - truth)[:, :50]) < 0.6

    def doubt(first, second):
        return surface.weighted_sum(
            ((row == first[0]) & (column == first[1])) * 1.0 - ((row == second[0]) & (column == second[1]))
        ).sigma

    assert doubt((5, 44), (5, 48)) < 0.6  # on the floor it is no larger than the error that is allowed above
    assert doubt((5, 48), (5, 52)) > 5 * doubt((5, 44), (5, 48))
    assert doubt((11, 45), (15, 45)) > 1.5 * doubt((5, 45), (9, 45))


@pytest.mark.parametrize("lunar", [0, 0.6])
def test_the_reflectance_has_its_formula_and_its_derivatives(lunar):
    (east, north), sun = np.random.default_rng(0).uniform(-0.4, 0.4, (2, 20)), sun_vector(130, 40)
    value, *slopes = reflectance(east, north, sun, lunar)
    normal = np.array([-east, -north, np.ones(20)]) / np.sqrt(1 + east**2 + north**2)
    assert_allclose(value, 2 * lunar * (sun @ normal) / (sun @ normal + normal[2]) + (1 - lunar) * (sun @ normal))
    for slope, (a, b) in zip(slopes, 1e-7 * np.eye(2), strict=True):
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
    assert coverage(surface.mean - TERRAIN, surface.sigma) > 0.7  # a limit that the manual states
    assert rms(surface.sigma) < 0.45 * rms(start.mean - TERRAIN)
    assert np.corrcoef(np.nan_to_num(surface.layers["albedo"], nan=1).ravel(), albedo.ravel())[0, 1] > 0.6


def test_over_several_terrains_shadings_sigma_is_honest():
    """In one scene most of the error is that of the exposure, which is a single draw."""
    errors, sigmas, scenes = [], [], 12
    for seed in range(scenes):
        terrain, optics = Matern(25, 200, 1.3).sample(MAP, seed=10 + seed), {"lunar": 0.7 * (seed % 2)}
        albedo = 0.4 + 0.15 * texture(MAP.shape, seed)
        images = [render.sunlit(terrain, MAP, sun, albedo=albedo, **optics) + 0.03 for sun in SUNS]
        start = Heights(downscale_local_mean(terrain, 8), MAP.with_cell(80), 0.2)
        surface = surfrec.reconstruct(start, grid=MAP).update(Shading(images, SUNS, MAP, known_scale=80, **optics))
        errors.append(surface.mean - terrain)
        sigmas.append(surface.sigma)
    assert_honest(errors, sigmas, independent=scenes)


def test_an_image_that_says_nothing_changes_little():
    start, clouds = (surfrec.reconstruct(START, grid=MAP), 0.2 + ndimage.gaussian_filter(texture(MAP.shape, 3), 1))
    with pytest.warns(SurfrecWarning, match="hardly follows"):
        surface = start.update(Shading([clouds], [(120, 65)], MAP, known_scale=80))
    assert rms(surface.mean - TERRAIN) < 1.03 * rms(start.mean - TERRAIN)
    assert np.median(surface.sigma / start.sigma) == pytest.approx(1, abs=0.1)
