import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from support.helpers import rms, texture
from surfrec import Grid, InputError, SurfrecWarning
from surfrec.cameras import Photometric, lights_from_ball, render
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
    assert surface.sources[0]["material"]["sharpness"] > 0


def test_gamma_and_intensities_are_undone_and_a_corrupt_frame_is_named():
    strengths = np.random.default_rng(0).uniform(0.5, 1, (16, 3))
    images = [(each[..., None] * strength) ** (1 / 2.2) for each, strength in zip(IMAGES, strengths, strict=True)]
    images[5] = 0.02 * images[5]
    with pytest.warns(SurfrecWarning, match="image 5"):
        assert degrees_off(surfrec.reconstruct(Photometric(images, LIGHTS, intensities=strengths, gamma=2.2))) < 1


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
