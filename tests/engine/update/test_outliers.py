"""Many spikes, walls, and noise that differs across a file."""

import numpy as np
import pytest

import surfrec
from support.helpers import assert_honest, rms
from surfrec import Grid, reconstruct
from surfrec.cameras import Heights, Points
from surfrec.priors import Exponential, Matern

GRID = Grid((96, 96))
X, Y = GRID.centres()
HILLS, IS_LOUD = Matern(5, 40, 3).sample(GRID, seed=0), X > 72


def spikes(rng, shape, share):
    return (rng.random(shape) < share) * rng.choice([-1, 1], shape) * rng.uniform(5, 20, shape)


@pytest.mark.parametrize("noise", [0.1, None])
@pytest.mark.parametrize("share", [0.05, 0.1])
def test_spikes_cost_only_the_cells_that_they_hit(noise, share):
    rng = np.random.default_rng(0)
    clean, gross = rng.normal(HILLS, 0.1), spikes(rng, GRID.shape, share)
    surface = reconstruct(Heights(clean + gross, noise=noise))
    without = reconstruct(Heights(np.where(gross == 0, clean, np.nan), noise=noise))
    assert surface.sources[0]["set_aside"] == pytest.approx(np.count_nonzero(gross), rel=0.02)
    assert surface.sources[0]["noise"] == pytest.approx(0.1, rel=0.05)
    assert rms(surface.mean - HILLS) < 1.1 * rms(without.mean - HILLS)


def test_spikes_among_points_do_not_pass_for_noise():
    rng = np.random.default_rng(1)
    cells = tuple(rng.integers(96, size=(2, 4000)))
    heights = rng.normal(HILLS[cells], 0.05) + spikes(rng, 4000, 0.05)
    surface = reconstruct(Points(X[cells], Y[cells], heights), grid=GRID)
    assert surface.sources[0]["noise"] == pytest.approx(0.05, rel=0.2)
    assert rms(surface.mean - HILLS) < 0.05


def test_walls_are_neither_spikes_nor_noise():
    town = HILLS / 5 + 10 * ((X % 24 > 12) & (Y % 20 > 9))
    surface = reconstruct(Heights(np.random.default_rng(2).normal(town, 0.1)))
    assert surface.sources[0]["set_aside"] == 0
    assert surface.sources[0]["noise"] == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("tile", [None, 48])
def test_sigma_follows_noise_that_differs_across_a_raster(tile, tmp_path):
    noise = np.where(IS_LOUD, 0.5, 0.02)
    values = np.random.default_rng(3).normal(HILLS, noise)
    if tile:
        surfrec.reconstruct_in_tiles(tmp_path / "tiled", Heights(values), tile=tile)
    surface = surfrec.load(tmp_path / "tiled") if tile else reconstruct(Heights(values))
    error, told = surface.mean - HILLS, reconstruct(Heights(values, noise=noise))
    for part, patch in ((IS_LOUD, 8), (X < 60, 6)):  # cells along a patch of like errors
        assert_honest(error[part], surface.sigma[part], independent=part.sum() / patch**2)
        assert rms(error[part]) < 1.25 * rms((told.mean - HILLS)[part])


def test_a_rough_patch_is_not_taken_for_louder_noise():
    truth = HILLS + IS_LOUD * Exponential(3, 20).sample(GRID, seed=1)
    surface = reconstruct(Heights(np.random.default_rng(4).normal(truth, 0.1)))
    assert rms((surface.mean - truth)[IS_LOUD]) < 0.15  # neighbours there differ by 0.9
