"""A relief of unknown size, and relative depth."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from support.helpers import assert_honest, rms, texture
from surfrec import Grid, Pinhole, SourceError, SurfrecWarning, reconstruct
from surfrec.cameras import Heights, Points, RelativeDepth, Stereo, StereoCalibration
from surfrec.priors import Exponential, Matern

GRID = Grid((64, 80))
VIEW = Pinhole([[100, 0, 39.5], [0, 100, 31.5], [0, 0, 1]])
ROW, COLUMN = np.indices(GRID.shape)


@pytest.mark.parametrize(("factor", "stated"), [(1.15, 0.2), (0.7, 0.2), (40.0, None), (0.01, None)])
def test_a_few_points_give_a_relief_its_size(factor, stated):
    rng, truth = np.random.default_rng(0), Matern(5, 25, 1).sample(GRID, seed=0)
    cells = tuple(rng.integers(64, size=(2, 30)))
    seen = Heights(factor * rng.normal(truth, 0.05) + 7, noise=0.05 * factor, error=SourceError(scale=stated))
    surface = reconstruct(seen, Points(*(each[cells] for each in (*GRID.centres(), truth)), 0.05))
    assert rms(surface.mean - truth) < 1.2 * 0.05  # its own noise, and what 30 points leave of two unknowns
    assert_honest(surface.mean - truth, surface.sigma, independent=100)


def network_and_truth(seed):
    """Inverse depth with a smooth error of a seventh of its relief, on a scale of the network's own."""
    inverse = 0.4 + ROW / 400 + Matern(0.04, 20, 1.5).sample(GRID, seed=seed)
    guess = np.random.default_rng(seed).normal(inverse + Exponential(0.008, 30).sample(GRID, seed=seed + 50), 2e-4)
    return 900 * guess - 120, 1 / inverse


@pytest.mark.slow
def test_relative_depth_beats_a_straight_line_through_the_points():
    errors, of_line, sigmas = [], [], []
    for seed in range(8):
        (network, truth), rng = network_and_truth(seed), np.random.default_rng(seed)
        cells = rng.integers(64, size=40), rng.integers(80, size=40)
        measured = rng.normal(truth[cells], 0.005)
        points = Points(*VIEW.unproject(cells[1], cells[0], measured).T, noise=0.005)
        surface = reconstruct(RelativeDepth(network, VIEW), points)
        of_line.append(1 / np.polyval(np.polyfit(network[cells], 1 / measured, 1), network) - truth)
        errors.append(surface.mean - truth)
        sigmas.append(surface.sigma)
    assert rms(errors) < 0.8 * rms(of_line)
    assert_honest(errors, sigmas, independent=8 * 10)  # a field's sigma is learned from 40 points


@pytest.mark.slow
def test_a_stereo_pair_makes_relative_depth_metric_and_that_fills_its_blank_part():
    wall, errors, sigmas = texture((64, 120), 1), [], []
    wall[16:48, 50:85] = 0.5
    for seed in range(8):
        network, truth = network_and_truth(seed)
        left = map_coordinates(wall, [ROW, COLUMN + 20 - 20 / truth])
        pair = Stereo(left, wall[:, 20:100], StereoCalibration(focal=100, baseline=0.2), disparities=(0, 20))
        alone, both = reconstruct(pair), reconstruct(pair, RelativeDepth(network, pair.grid.view))
        is_blank = np.abs(left - 0.5) < 1e-6
        errors.append([both.mean - truth, (both.mean - truth)[is_blank], (alone.mean - truth)[is_blank]])
        sigmas.append(both.sigma)
    everywhere, filled, unfilled = zip(*errors, strict=True)
    assert rms(np.concatenate(filled)) < 0.7 * rms(np.concatenate(unfilled))
    assert_honest(everywhere, sigmas, independent=8 * 4)  # a length of 30 pixels leaves the network four patches


def test_relative_depth_alone_gets_a_warning():
    with pytest.warns(SurfrecWarning, match="nothing shows its scale"):
        reconstruct(RelativeDepth(network_and_truth(0)[0], VIEW))
