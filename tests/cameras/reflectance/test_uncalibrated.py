"""Lights that are missing, or that do not belong to the images."""

import numpy as np
import pytest
from PIL import Image

import surfrec
from support.helpers import read_tif, reconstruct_to, rms
from support.lit_subjects import COLUMN, HILL, LIGHTS, ROW, degrees_between, photographs
from surfrec import InputError, SurfrecWarning
from surfrec.cameras import Photometric

IMAGES = np.random.default_rng(0).normal(photographs(), 0.002)
NAMES = [f"{index}.png" for index in range(16)]


def test_lights_are_estimated_and_what_stays_open_is_told_and_in_sigma():
    camera = Photometric(IMAGES * np.random.default_rng(1).uniform(0.95, 1.05, (16, 1, 1)))
    with pytest.warns(SurfrecWarning, match="depth open by .* inside out"):
        surface = surfrec.reconstruct(camera)
    assert degrees_between(camera.lights, LIGHTS).mean() < 5
    assert rms(surface.mean - HILL) < rms(surface.sigma) < HILL.std()


def test_the_other_relief_can_be_asked_for():
    with pytest.warns(SurfrecWarning, match="inverted, as asked"):
        assert (
            np.corrcoef(surfrec.reconstruct(Photometric(IMAGES, invert=True)).mean.ravel(), -HILL.ravel())[0, 1] > 0.95
        )


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        (IMAGES[:5], "takes 6 images"),
        (np.random.default_rng(0).normal(photographs(0 * HILL), 0.002), "too flat"),
        (np.random.default_rng(0).normal(photographs(lights=LIGHTS * [1, 0, 1], shadows=False), 0.002), "one plane"),
    ],
)
def test_images_that_do_not_tell_their_lights_are_refused(images, cause):
    with pytest.raises(InputError, match=f"{cause}.*`lights`"):
        surfrec.reconstruct(Photometric(images))


def beside_a_ball(folder, column=18.3, row=17.6, radius=14.2):
    """A black ball with one highlight, drawn four times as fine as the pixels."""
    y, x = (np.indices((288, 320)) - 1.5) / 4
    x, y = (x - column) / radius, (row - y) / radius
    normals = np.dstack([x, y, np.sqrt((1 - x**2 - y**2).clip(0))])
    for name, image, light in zip(NAMES, IMAGES, LIGHTS, strict=True):
        on_ball = 0.02 + 0.9 * np.exp(40 * ((2 * normals[..., 2:] * normals - [0, 0, 1]) @ light - 1))
        fine = np.where(x**2 + y**2 < 1, on_ball, image.repeat(4, 0).repeat(4, 1))
        Image.fromarray(np.rint(65535 * fine.reshape(72, 4, 80, 4).mean((1, 3)).clip(0, 1)).astype("u2")).save(
            folder / name
        )
    return np.hypot(COLUMN - column, ROW - row) < radius


@pytest.mark.parametrize("how", ["sought", "given", "masked"])
def test_a_ball_in_the_photographs_gives_the_lights_and_is_left_out(tmp_path, how):
    (folder := tmp_path / "shots").mkdir()
    ball = beside_a_ball(folder)
    if how == "masked":
        Image.fromarray(255 * ball.astype("u1")).save(folder / "mask.png")
    words = {"sought": (), "given": ("--ball", "18.3,17.6,14.2"), "masked": ("--chrome", folder)}[how]
    result = reconstruct_to(tmp_path / "r", "photometric", folder, *words)
    lights = np.loadtxt(result / "lights.lp", skiprows=1, usecols=(1, 2, 3))
    assert degrees_between(lights, LIGHTS).mean() < np.degrees(2 * 0.3 / 14.2)  # a third of a pixel on the ball
    error = read_tif(result / "height.tif") - HILL
    assert np.isnan(error[ball]).all()
    assert np.nanstd(error) < 0.25 * HILL.std()


def test_a_ball_beyond_the_images_is_refused():
    with pytest.raises(InputError, match="not whole in images of 80 × 72"):
        Photometric(IMAGES, ball=(75, 30, 12))


@pytest.mark.parametrize(
    ("order", "words"),
    [
        (np.argsort(NAMES), "10 before 2"),
        (np.arange(16)[::-1], "in reverse"),
        (np.array([0, 1, 2, 9, 4, 5, 6, 7, 8, 3, *range(10, 16)]), r"(3|9)\.png seems lit by .* (9|3)\.png"),
        (np.random.default_rng(0).permutation(16), "in another order"),
    ],
)
def test_lights_in_another_order_are_refused_with_that_order(order, words):
    with pytest.raises(InputError, match=words):
        surfrec.reconstruct(Photometric(IMAGES, LIGHTS[order], names=NAMES))


@pytest.mark.slow
def test_a_reversed_y_is_fixed_unless_checks_are_off():
    with pytest.warns(SurfrecWarning, match="mirrored"):
        assert rms(surfrec.reconstruct(Photometric(IMAGES, LIGHTS * [1, -1, 1])).mean - HILL) < 0.05 * HILL.std()
    assert (
        rms(surfrec.reconstruct(Photometric(IMAGES, LIGHTS * [1, -1, 1], check=False)).mean - HILL) > 0.5 * HILL.std()
    )


def test_lights_for_turned_images_are_refused():
    with pytest.raises(InputError, match=r"turned by about (8[5-9]|90)°"):
        surfrec.reconstruct(Photometric(IMAGES, LIGHTS[:, [1, 0, 2]] * [-1, 1, 1]))


def test_lights_nearly_in_a_plane_are_named_and_sigma_grows():
    lights = LIGHTS * [1, 0.08, 1]
    lights /= np.linalg.norm(lights, axis=1, keepdims=True)
    images = np.random.default_rng(0).normal(photographs(lights=lights), 0.002)
    with pytest.warns(SurfrecWarning, match="within about .° of one plane"):
        camera = Photometric(images, lights)
    assert rms(surfrec.reconstruct(camera).sigma) > 2 * rms(surfrec.reconstruct(Photometric(IMAGES, LIGHTS)).sigma)
