"""A known terrain, a poor model of it, and control points."""

import numpy as np
from scipy import ndimage

import surfrec
from support.helpers import (
    thinned,
)
from surfrec import Grid, SourceError
from surfrec.cameras import Heights, Points
from surfrec.priors import Matern

GRID = Grid((96, 96))
X, Y = GRID.centres()
WIDER = Matern(8, 30, 1.3).sample(Grid((126, 126)), seed=0) + 100
TRUTH = WIDER[15:-15, 15:-15]


def poor_model(seed, east=1.4, north=-0.7, field=0.5):
    """TRUTH, moved, raised by 3, tilted by 0.01 to the east, and smoothly wrong."""
    moved = ndimage.shift(WIDER, (-north, east))[15:-15, 15:-15]
    error = 3 + 0.01 * (X - 48) + field * Matern(1, 10, 1.5).sample(GRID, seed=seed)
    return thinned(moved + error, 1, 50 + seed, 0.05)


def surveyed(count, seed=0, truth=TRUTH):
    """The x, y and z of control points."""
    rng = np.random.default_rng(100 + seed)
    cells = tuple(rng.integers(11, 85, (2, count)))
    return X[cells], Y[cells], rng.normal(truth[cells], 0.02)


def control(count, seed=0, truth=TRUTH):
    return Points(*surveyed(count, seed, truth), 0.02)


def aligned(values, points, grid=GRID):
    return surfrec.reconstruct(Heights(values, grid, error=SourceError.unknown()), points, grid=GRID)
