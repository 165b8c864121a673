"""Rational models of a spectrum, and the two-filter rule that every smoother here ends with."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray


class Autoregression(NamedTuple):
    """A stack of models whose state is the last `order` values, newest first (Wall, 4.6 and 4.7)."""

    transition: FloatArray
    forcing: FloatArray
    covariance: FloatArray  # of the state, before any data


def autoregression(autocovariance: FloatArray) -> Autoregression:
    """The spectral factor that keeps the lags (..., order + 1), by Levinson's recursion."""
    lags, order = np.array(autocovariance, float), autocovariance.shape[-1] - 1
    lags[..., 0] *= 1 + 1e-11
    weights, variance = np.zeros((*lags.shape[:-1], order)), lags[..., 0].copy()
    for k in range(order):
        predicted = np.sum(weights[..., :k] * lags[..., k:0:-1], axis=-1)
        reflection = np.clip((lags[..., k + 1] - predicted) / variance, -1 + 1e-11, 1 - 1e-11)
        lags[..., k + 1] = predicted + reflection * variance  # it changes only where rounding broke the spectrum
        weights[..., :k] = weights[..., :k] - reflection[..., None] * weights[..., :k][..., ::-1]
        weights[..., k], variance = reflection, variance * (1 - reflection**2)
    transition, forcing = np.zeros((2, *weights.shape, order))
    transition[..., 0, :], transition[..., 1:, :-1], forcing[..., 0, 0] = weights, np.eye(order - 1), variance
    return Autoregression(transition, forcing, lags[..., np.abs(np.subtract.outer(np.arange(order), np.arange(order)))])


def two_filter(
    forward: FloatArray, backward: FloatArray, prior: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """From the covariances of a filtered and a backward-predicted state: the smoothed one, and each
    estimate's weight in the smoothed state (Wall, 4.9 and 4.10).

    A stationary series reads the same backward, so the backward filter is the forward one on the
    reversed data. Its state is in reverse order, which is allowed for here.
    """
    ahead = np.linalg.inv(backward[..., ::-1, ::-1])
    # Spares inverting `forward`.
    own = np.linalg.inv(np.eye(prior.shape[-1]) + forward @ (ahead - np.linalg.inv(prior)))
    return own @ forward, own, (own @ forward @ ahead)[..., ::-1]
