"""A prior for what a matcher has measured. One that was learned would take the errors that cells share for relief."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.evidence import state_conversion
from surfrec.grid import Grid
from surfrec.priors import Matern


def prior_from_steps(states: Sequence[FloatArray], grid: Grid, unit: str | None, room: float = 1.5) -> Matern:
    """Scale it from the steps over 4 and 32 cells, in some windows of a grid whose state is in this unit.

    `room` multiplies the typical step, as some ground is rougher than that.
    """
    near, far = (_typical_step(states, lag) for lag in (4, 32))
    near = near or far / 8 or 1e-3 * (float(np.nanmax(np.abs(states[0]))) if grid.view else grid.cell[0])
    smoothness = float(np.clip(np.log2(max(far / near, 1)) / 3, 0.5, 1))  # the lags are three octaves apart
    shape = Matern(1, max(grid.shape) * grid.spacing[0] / 3, smoothness)
    sigma = room * near / float(2 * shape.variogram(4 * grid.spacing[0])) ** 0.5
    return replace(shape, sigma=sigma * state_conversion(unit, grid))


def _typical_step(states: Sequence[FloatArray], lag: int) -> float:
    steps = np.concatenate([(each[lag:] - each[:-lag]).ravel() for state in states for each in (state, state.T)])
    return robust_sigma(steps[np.isfinite(steps)])
