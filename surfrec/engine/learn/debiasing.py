"""Take the pyramid's bias out of a prior's learned parameters, by indirect inference.

The pyramid only approximates a stationary prior, and reads smooth surfaces as a little rougher than
they are. So the parameters that are reported are those whose exact samples, measured as the data
were, lead the pyramid to the same fit.
"""

from collections.abc import Callable, Sequence

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.learn.families import Parametric
from surfrec.engine.learn.newton import newton_step
from surfrec.engine.posterior.sparse.covariance import Covariance
from surfrec.engine.posterior.sparse.solution import Solution
from surfrec.grid import Grid

_ROUNDS = 3
_SIMULATED_CELLS = 10**6  # in each round, over all its samples

Measure = Callable[[FloatArray, np.random.Generator], Sequence[FloatArray]]


def debias(fitted: Parametric, grid: Grid, covariance: Covariance, measure: Measure) -> tuple[Parametric, float]:
    """Return the corrected family, and the factor by which the simulation widens its errors.

    `measure` gives the values that the covariance's blocks would read of a surface, with their noise.
    """
    count = int(np.clip(_SIMULATED_CELLS // grid.size, 1, 6))
    corrected = fitted
    for _ in range(_ROUNDS):
        drifts = []
        for seed in range(count):
            rng = np.random.default_rng([seed, grid.size])
            truth = corrected.prior().sample(grid, seed=rng)
            drifts.append(newton_step(Solution(covariance, measure(truth, rng)), fitted).parameter_change)
        corrected = corrected.moved(-np.mean(drifts, axis=0).clip(-0.5, 0.5))
    return corrected, (1 + 1 / count) ** 0.5
