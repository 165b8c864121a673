"""A Matérn prior for a matched surface, scaled from its variogram at two lags.

A prior that was learned by likelihood would take the matcher's correlated errors for relief.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.evidence import state_conversion
from surfrec.grid import Grid
from surfrec.priors import Matern

# Set by hand.
_NEAR_LAG, _FAR_LAG = 4, 32  # cells, which are three octaves apart
_SMOOTHNESS_RANGE = (0.5, 1)  # of the Matérn ν
_LENGTHS_ACROSS = 3  # correlation lengths along the grid's longer side
_USUAL_HEADROOM = 1.5  # the prior's step over the typical one, since some ground is rougher


def prior_from_steps(
    states: Sequence[FloatArray], grid: Grid, unit: str | None, headroom: float = _USUAL_HEADROOM
) -> Matern:
    """Return a prior from some windows of a grid, whose state is in this unit.

    `headroom` multiplies the typical step.
    """
    near, far = (_typical_step(states, lag) for lag in (_NEAR_LAG, _FAR_LAG))
    near = (
        near
        or far * _NEAR_LAG / _FAR_LAG
        or 1e-3 * (float(np.nanmax(np.abs(states[0]))) if grid.view else grid.cell[0])
    )
    smoothness = float(np.clip(np.log2(max(far / near, 1)) / np.log2(_FAR_LAG / _NEAR_LAG), *_SMOOTHNESS_RANGE))
    shape = Matern(1, max(grid.shape) * grid.spacing[0] / _LENGTHS_ACROSS, smoothness)
    sigma = headroom * near / float(2 * shape.variogram(_NEAR_LAG * grid.spacing[0])) ** 0.5
    return replace(shape, sigma=sigma * state_conversion(unit, grid))


def _typical_step(states: Sequence[FloatArray], lag: int) -> float:
    steps = np.concatenate([(each[lag:] - each[:-lag]).ravel() for state in states for each in (state, state.T)])
    return robust_sigma(steps[np.isfinite(steps)])
