"""Take the pyramid's bias out of a prior's learned parameters, by indirect inference.

The pyramid only approximates a stationary prior, and reads smooth surfaces as a little rougher than
they are. So the parameters that are reported are those whose exact samples, measured as the data
were, lead the pyramid to the same fit.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.learn.newton import Parametric, newton_step
from surfrec.engine.posterior.solution import Posterior
from surfrec.engine.update.data_terms import Misfit, Term
from surfrec.grid import Grid

_ROUNDS = 3
_SIMULATED_CELLS = 10**6  # in each round, over all its samples


def debias(
    family: Parametric, grid: Grid, posterior: Posterior, terms: Sequence[Term], misfits: Sequence[Misfit]
) -> tuple[FloatArray, float]:
    """What to add to the family's parameters, and the factor by which that widens their errors."""
    count = int(np.clip(_SIMULATED_CELLS // grid.size, 1, 6))
    change = np.zeros(len(family.parameters))
    for _ in range(_ROUNDS):
        drifts = []
        for seed in range(count):
            rng = np.random.default_rng([seed, grid.size])
            truth, refit = family.prior(change).sample(grid, seed=rng), copy(family)
            values = [_measured(term, fit, truth, rng) for term, fit in zip(terms, misfits, strict=True)]
            newton_step(posterior.with_values(values), refit, [], [])
            drifts.append(refit.parameters - family.parameters)
        change -= np.mean(drifts, axis=0).clip(-0.5, 0.5)
    return change, (1 + 1 / count) ** 0.5


def _measured(term: Term, misfit: Misfit, truth: FloatArray, rng: np.random.Generator) -> FloatArray:
    rows, shifts = term.evidence.rows, term.evidence.shifts
    values = rows @ truth.ravel()
    if shifts is None:
        return values + np.sqrt(misfit.share * misfit.total) * rng.standard_normal(len(values))
    for axis in np.flatnonzero(np.array(truth.shape) > 1):
        values += shifts[:, axis] * (rows @ np.gradient(truth, axis=int(axis)).ravel())
    return values + np.sqrt(misfit.total) * rng.standard_normal(len(values))
