"""Rational models of a spectrum: each value is a weighted sum of the last few, plus something new."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray


class Autoregression(NamedTuple):
    """A stack of models whose state is the last `order` values, newest first (Wall, 4.6 and 4.7)."""

    transition: FloatArray
    forcing: FloatArray
    covariance: FloatArray  # of the state, before any data

    @property
    def weights(self) -> FloatArray:
        """The weight of each of the last values in the next."""
        return self.transition[..., 0, :]

    @property
    def new_variance(self) -> FloatArray:
        """The variance of what the last values do not predict."""
        return self.forcing[..., 0, 0]


def autoregression(autocovariance: FloatArray) -> Autoregression:
    """Return the spectral factor that keeps the lags (..., order + 1), by Levinson's recursion."""
    lags = np.array(autocovariance, float)
    order = lags.shape[-1] - 1
    lags[..., 0] *= 1 + 1e-11
    weights, variance = np.zeros((*lags.shape[:-1], order)), lags[..., 0].copy()
    for k in range(order):
        predicted = np.sum(weights[..., :k] * lags[..., k:0:-1], axis=-1)
        reflection = np.clip((lags[..., k + 1] - predicted) / variance, -1 + 1e-11, 1 - 1e-11)
        lags[..., k + 1] = predicted + reflection * variance  # it changes only where rounding broke the spectrum
        weights[..., :k] = weights[..., :k] - reflection[..., None] * weights[..., :k][..., ::-1]
        weights[..., k] = reflection
        variance = variance * (1 - reflection**2)

    transition, forcing = np.zeros((2, *weights.shape, order))
    transition[..., 0, :] = weights
    transition[..., 1:, :-1] = np.eye(order - 1)
    forcing[..., 0, 0] = variance
    distance = np.abs(np.subtract.outer(np.arange(order), np.arange(order)))
    return Autoregression(transition, forcing, lags[..., distance])
