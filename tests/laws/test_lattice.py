"""Under a stated prior the answer is that of the prior itself, and the pyramid's lattice does not show."""

import numpy as np
import pytest

from support.helpers import krige, rms, thinned
from surfrec import Grid, reconstruct
from surfrec.cameras import Heights
from surfrec.priors import Exponential, Matern

PRIORS = pytest.mark.parametrize("prior", [Exponential(3, 20), Matern(3, 20, 1.5)], ids=["rough", "smooth"])


@PRIORS
def test_the_mean_is_that_of_kriging(prior):
    grid = Grid((32, 32))
    values = thinned(prior.sample(grid, seed=0), 0.3, noise=0.3)
    values[8:20, 10:22] = np.nan
    seen, (x, y) = np.isfinite(values).ravel(), (each.ravel() - each.ravel()[:, None] for each in grid.centres())
    mean, covariance = krige(prior.covariance(x, y), np.eye(grid.size)[seen], values.ravel()[seen], 0.3)
    surface = reconstruct(Heights(values, noise=0.3), prior=prior)
    assert rms((surface.mean.ravel() - mean) / np.diag(covariance) ** 0.5) < 0.05  # which adds 0.1% to the error


@PRIORS
def test_one_missing_cell_changes_nothing_far_away(prior):
    values = thinned(prior.sample(Grid((64, 64)), seed=1), 1, noise=0.3)
    whole = reconstruct(Heights(values, noise=0.3), prior=prior)
    values[0, 0] = np.nan
    holed = reconstruct(Heights(values, noise=0.3), prior=prior)
    assert rms(((holed.mean - whole.mean) / whole.sigma)[16:-16, 16:-16]) < 0.05


@PRIORS
def test_equal_gaps_have_equal_sigma(prior):
    grid = Grid((127, 127))
    values = prior.sample(grid, seed=0)
    values[np.all(np.indices(grid.shape) % 18 > 0, axis=0)] = np.nan
    middles = reconstruct(Heights(values, noise=0.02), prior=prior).sigma[27:-20:18, 27:-20:18]
    assert middles.max() / middles.min() < 1.15
