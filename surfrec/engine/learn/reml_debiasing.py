"""Take the pyramid's bias out of a prior's learned parameters, by indirect inference.

The pyramid only approximates a stationary prior, and reads smooth surfaces as a little rougher than
they are. So the parameters that are reported are those whose exact samples, measured as the data
were, lead the pyramid to the same fit.
"""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.learn.reml import newton_step
from surfrec.engine.learn.spectrum_families import Parametric
from surfrec.engine.posterior.sparse_system_covariance import Covariance
from surfrec.engine.posterior.sparse_system_solution import Solution
from surfrec.grid import Grid
from surfrec.priors._realizations import sample_fields

_ROUNDS = 3
_MOST_SAMPLES, _ENOUGH_FOR_SCATTER = 30, 6
_SIMULATED_CELLS = 10**6  # in each round, over all its samples

Measure = Callable[[FloatArray, np.random.Generator], Sequence[FloatArray]]


def debias(
    fitted: Parametric, errors: FloatArray, grid: Grid, covariance: Covariance, measure: Measure
) -> tuple[Parametric, FloatArray]:
    """Return the corrected family, and the standard errors of its parameters.

    `errors` are the fit's own, which hold if the pyramid is the truth. The fits to the samples scatter more
    where it is not. `measure` gives what the covariance's blocks would read of a surface, with their noise.
    """
    count = int(np.clip(_SIMULATED_CELLS // grid.size, 1, _MOST_SAMPLES))
    corrected = fitted
    for _ in range(_ROUNDS):
        rng = np.random.default_rng(grid.size)  # the same in each round, so that the rounds settle
        truths = islice(sample_fields(corrected.prior().covariance, grid.shape, grid.spacing, rng), count)
        drifts = [newton_step(Solution(covariance, measure(truth, rng)), fitted).parameter_change for truth in truths]
        corrected = corrected.moved(-np.mean(drifts, axis=0).clip(-0.5, 0.5))
    if count >= _ENOUGH_FOR_SCATTER:
        errors = np.maximum(errors, np.std(drifts, axis=0, ddof=1))
    return corrected, errors * (1 + 1 / count) ** 0.5  # the correction has an error of its own
