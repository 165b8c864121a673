"""Learn where the surface is rougher or smoother than its spectrum says."""

import numpy as np
from scipy import ndimage

from surfrec._arrays import FloatArray
from surfrec.engine.basis.model import Model
from surfrec.engine.posterior.solution import Posterior

_WINDOW = 2.0  # the sigma of the pooling window, in nodes
_LOYALTY = 3.0  # degrees of freedom that a node's parents count for
_FINER = 0.25  # the weight of the next finer level's sums


def learn_roughness(posterior: Posterior) -> Model:
    """One round: `Σm² / Σ(1 − v)` over a window and the finer levels, shrunk toward the parents."""
    model, pyramid = posterior.model, posterior.system.pyramid
    mean, variance = posterior.details
    found, expected = mean**2 * np.exp(model.log_roughness), 1 - variance
    for sums in (found, expected):
        for level in range(1, pyramid.depth):
            pyramid.level(sums, level)[:] += _FINER * pyramid.to_parents(pyramid.level(sums, level - 1), level - 1)

    logs = np.zeros(pyramid.size)
    for level in reversed(range(1, pyramid.depth - 1)):
        inherited = np.exp(pyramid.from_parents(pyramid.level(logs, level + 1), level))
        here, weight = (_pooled(pyramid.level(sums, level)) for sums in (found, expected))
        pyramid.level(logs, level)[:] = np.log((here + _LOYALTY * inherited) / (weight + _LOYALTY)).clip(-9, 9)
    return model.with_roughness(logs)


def _pooled(sums: FloatArray) -> FloatArray:
    return 2 * np.pi * _WINDOW**2 * ndimage.gaussian_filter(sums, _WINDOW, mode="constant")
