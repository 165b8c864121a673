"""A relief under lamps that are near, drawn by the inverse square law."""

import numpy as np
import pytest
from PIL import Image

import surfrec
from support.helpers import read_tif, reconstruct_to, rms, texture
from surfrec import Grid, InputError, SurfrecWarning, io
from surfrec.cameras import Photometric, render
from surfrec.priors import Matern

PIXEL, RADIUS, GRID = 0.5, 60.0, Grid((60, 80), 0.5)
RELIEF = Matern(1, 12, 2.5).sample(GRID, seed=0)
RELIEF -= RELIEF.mean()
TURN, TILT = np.arange(12) * 2.4, np.radians(np.linspace(20, 55, 12))
LIGHTS = np.column_stack([np.sin(TILT) * np.cos(TURN), np.sin(TILT) * np.sin(TURN), np.cos(TILT)])


def under(lamps, powers=1.0):
    x, y = GRID.centres()
    toward = lamps[:, None, None] - np.dstack([x - x.mean(), y - y.mean(), RELIEF])
    shading = np.sum(toward * render.normals(RELIEF, GRID), axis=-1).clip(0) / np.linalg.norm(toward, axis=-1) ** 3
    strengths = np.reshape(powers * np.sum(lamps**2, axis=1), (-1, 1, 1))
    return (0.2 + 0.2 * texture(GRID.shape)) * strengths * shading


def test_near_lamps_give_no_bowl_and_heights_in_the_pixels_unit():
    images = under(RADIUS * LIGHTS)
    near = surfrec.reconstruct(Photometric(images, LIGHTS, pixel=PIXEL, dome=RADIUS))
    distant = surfrec.reconstruct(Photometric(images, LIGHTS, pixel=PIXEL))
    assert rms(near.mean - RELIEF) < 0.03 * RELIEF.std()
    assert rms(distant.mean - RELIEF) > RELIEF.std()


@pytest.mark.slow
def test_wrong_lamps_are_corrected_and_what_cannot_be_is_in_sigma():
    """Each draw leaves a tilt along two axes, so eight give its RMS a standard error of a fifth."""
    hidden, scores = np.column_stack([np.ones(GRID.size), *np.indices(GRID.shape).reshape(2, -1), RELIEF.ravel()]), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        images = under(RADIUS * LIGHTS, np.exp(0.04 * rng.normal(size=12)))
        listed = LIGHTS + 0.015 * rng.normal(size=LIGHTS.shape)
        surface = surfrec.reconstruct(Photometric(images, listed, pixel=PIXEL, dome=RADIUS))
        error = (surface.mean - RELIEF).ravel()
        assert rms(error - hidden @ np.linalg.lstsq(hidden, error)[0]) < 0.1 * RELIEF.std()  # but for tilt and scale
        scores.append(rms(error) / rms(surface.sigma))
    assert 0.4 < rms(scores) < 1.6


def test_a_light_file_of_positions_gives_each_lamps_distance(tmp_path):
    lamps = LIGHTS * np.linspace(50, 80, 12)[:, None]
    for index, image in enumerate(under(lamps)):
        Image.fromarray(np.rint(65535 * image.clip(0, 1)).astype("u2")).save(tmp_path / f"{index}.png")
    (tmp_path / "a.lp").write_text("".join(f"{k}.png {x:f} {y:f} {z:f}\n" for k, (x, y, z) in enumerate(lamps)))
    result = reconstruct_to(tmp_path / "r", "photometric", tmp_path, "--pixel", PIXEL)
    assert rms(read_tif(result / "height.tif") - RELIEF) < 0.03 * RELIEF.std()
    with pytest.warns(SurfrecWarning, match="positions of lamps"):
        io.read_photometric(tmp_path)


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ({"dome": 60}, "needs the size of a pixel"),
        ({"dome": 0.06, "pixel": 0.5}, "in one unit"),
        ({"dome": [60, 60], "pixel": 0.5}, "one for each"),
        ({"pixel": 0}, "must be positive"),
    ],
)
def test_sizes_that_cannot_be_are_refused(sizes, words):
    with pytest.raises(InputError, match=words):
        Photometric(under(RADIUS * LIGHTS), LIGHTS, **sizes)
