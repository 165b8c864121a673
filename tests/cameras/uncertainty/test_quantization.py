"""Heights on a few levels get the sigma of their step."""

import numpy as np
import pytest
from contourpy import contour_generator

import surfrec
from support.helpers import assert_honest, rms, thinned
from surfrec import Grid, SurfrecWarning
from surfrec.cameras import Heights, Points
from surfrec.priors import Matern

GRID = Grid((64, 64))
X, Y = GRID.centres()
GROUND = Matern(1, 25, 1).sample(GRID, seed=3) * 1.3 + 100  # in steps


def contours(step):
    lines = contour_generator(X, Y, GROUND).lines
    return Points(*np.vstack([np.insert(line, 2, z * step, axis=1) for z in range(90, 110) for line in lines(z)]).T)


@pytest.mark.parametrize("step", [1, 0.1, 0.3048])
@pytest.mark.parametrize(
    "camera",
    [
        lambda step: Heights(np.float32(GROUND.round() * step)),
        lambda step: Points(X, Y, thinned(GROUND.round() * step, 0.3)),
        contours,
    ],
    ids=["raster", "points", "contours"],
)
def test_sigma_covers_what_the_levels_hide(camera, step):
    with pytest.warns(SurfrecWarning, match=f"levels {step:.3g} apart"):
        surface = surfrec.reconstruct(camera(step), grid=GRID)
    assert rms(surface.mean - GROUND * step) < step / 12**0.5
    assert_honest(surface.mean - GROUND * step, surface.sigma, independent=(64 / 10) ** 2)


def test_two_contours_are_enough():
    angle, radius = np.meshgrid(np.linspace(0, 6.28, 200), [10, 25])
    with pytest.warns(SurfrecWarning, match="levels 4 apart"):
        Points(radius * np.cos(angle), radius * np.sin(angle), np.where(radius == 10, 108, 104))


@pytest.mark.filterwarnings("error::surfrec.SurfrecWarning")
def test_noise_that_breaks_the_terraces_up_is_still_estimated():
    source = surfrec.reconstruct(Heights(thinned(GROUND, 1, noise=2).round())).sources[0]
    assert source["noise_learned"]
    assert source["noise"] == pytest.approx((4 + 1 / 12) ** 0.5, rel=0.05)
