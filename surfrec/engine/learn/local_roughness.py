"""A non-stationary prior: estimate where the surface is rougher or smoother than its spectrum says.

It is the fixed-point step of `reml.py`, found over expected power, pooled in a window and shrunk toward the coarser
level.
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.learn.reml import found_and_expected_power
from surfrec.engine.posterior.sparse_system import Solution

_WINDOW = 2.0  # the sigma of the pooling window, in nodes
_PRIOR_FREEDOM = 3.0  # the degrees of freedom that the parents' roughness counts for
_FINER = 0.25  # the weight of the next finer level's sums
# An octave is unresolved if data remove under the first fraction of its variance. Coarse roughness is then only a hint,
# and fades toward the average by the second fraction in each such octave.
_UNRESOLVED, _FADING = 0.1, 0.3
_CLEAR_FACTOR, _CLEAR_MARGIN = 1.5, 20.0  # found power is clearly more than expected above this line
_MAX_RAISE = 30.0  # the factor on an octave's power, in one round


def learn_roughness(solution: Solution, power: FloatArray | None = None, levels: int | None = None) -> Model:
    """Take found over expected power in a window and the finer levels, shrunk toward the parents' roughness.

    A `power` in each level takes the place of the solution's own. With `levels`, only this many of the finest keep it.
    """
    solved, pyramid = solution.model, solution.model.pyramid
    model = solved if power is None else replace(solved, power=power)
    found = solution.detail_mean**2 * np.exp(solved.log_roughness) * pyramid.per_node(solved.power / model.power)
    expected = 1 - solution.detail_variance
    for sums in (found, expected):
        for level in range(1, pyramid.depth):
            pyramid.level(sums, level)[:] += _FINER * pyramid.to_parents(pyramid.level(sums, level - 1), level - 1)

    log_roughness = np.zeros(pyramid.size)
    for level in reversed(range(1, pyramid.depth - 1)):
        inherited = np.exp(pyramid.from_parents(pyramid.level(log_roughness, level + 1), level))
        if np.quantile(pyramid.level(expected, level), 0.999) < _UNRESOLVED:
            inherited += _FADING * (inherited.mean() - inherited)
        found_here = _sum_in_window(pyramid.level(found, level))
        expected_here = _sum_in_window(pyramid.level(expected, level))
        roughness = (found_here + _PRIOR_FREEDOM * inherited) / (expected_here + _PRIOR_FREEDOM)
        pyramid.level(log_roughness, level)[:] = np.log(roughness).clip(-9, 9)
    if levels is not None and levels < pyramid.depth:
        log_roughness[pyramid.starts[levels] :] = 0
    return model.with_roughness(log_roughness)


def raise_weak_octaves(solution: Solution) -> Model | None:
    """Return the model with more power in the octaves where data clearly find more, or None if there are none."""
    found, expected = found_and_expected_power(solution)
    is_weak = found > _CLEAR_FACTOR * expected + _CLEAR_MARGIN
    if not is_weak.any():
        return None
    power = solution.model.power.copy()
    power[: len(found)] *= np.where(is_weak, found / (expected + 1e-9), 1).clip(1, _MAX_RAISE)
    return replace(solution.model, power=power)


def _sum_in_window(values: FloatArray) -> FloatArray:
    from scipy import ndimage

    return 2 * np.pi * _WINDOW**2 * ndimage.gaussian_filter(values, _WINDOW, mode="constant")
