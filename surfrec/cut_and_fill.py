"""Cut, fill and roughness, corrected for the bias that noise gives to sums of absolute values.

A Gaussian prior gives every posterior sample some relief, whose absolute value adds up however many cells there are. On
a slope through the base that is right. A flat floor at the base has no such relief, but the data cannot tell it from
relief below their noise. Such a floor shows as an excess of cells near the base in the histogram of heights. What those
cells add is *unresolved*: the truth may hold all of it, or none.
"""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.estimate import Estimate

_BAND = 3.0  # sigmas: the width of the band of cells that may lie at the base, and of the two bands beyond it


def unresolved_sizes(mean: FloatArray, sigma: FloatArray, power: int = 1) -> FloatArray:
    """Return terms whose sum is the unresolved part of Σ|height|, or with a `power` of 2 of Σheight².

    Cells in the two outer bands count against those in the first, so that the sum vanishes wherever the histogram of
    heights is a parabola across all three.
    """
    z = np.linspace(0, _BAND, 100)
    in_first = [np.trapezoid(z**order * _expected_size(z, power), z) for order in (0, 2)]
    in_outer = [np.diff((_BAND * np.arange(1, 4)) ** (order + 1)) / (order + 1) for order in (0, 2)]
    weights = -np.linalg.solve(in_outer, in_first)

    z = np.abs(mean) / np.maximum(sigma, 1e-300)
    bands = [z < _BAND * count for count in (1, 2, 3)]
    return sigma**power * np.select(bands, [_expected_size(np.minimum(z, _BAND), power), *weights])


def allowing_for(estimate: Estimate, unresolved: float) -> Estimate:
    """Return the mean and sigma where the truth is as likely to hold the `unresolved` part as to lack it."""
    return Estimate(estimate.mean - unresolved / 2, float(np.hypot(estimate.sigma, unresolved / 2)))


def volumes_either_side(draws: FloatArray, net: Estimate, unresolved: float) -> tuple[Estimate, Estimate]:
    """Return the volumes above and below a base, from (2, draws) of them and the unresolved part of their sum."""
    above, below = (_with_control_variate(side, draws[0] - draws[1], net) for side in draws)
    of_each = float(np.clip(unresolved / 2, 0, min(draws.min(axis=0).mean(), above.mean, below.mean)))
    return allowing_for(above, of_each), allowing_for(below, of_each)


def _expected_size(z: FloatArray, power: int) -> FloatArray:
    """Return the mean of |z + e| or of its square, for a standard normal e."""
    from scipy.special import erf

    return z**2 + 1 if power == 2 else np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) + z * erf(z / np.sqrt(2))


def _with_control_variate(draws: FloatArray, net_draws: FloatArray, net: Estimate) -> Estimate:
    """Return a volume's mean and sigma from samples, with the exactly known net volume as a control variate.

    That removes most of the sampling error of so few samples, and makes gained minus lost equal to net.
    """
    if not net_draws.var():
        return Estimate(float(draws.mean()), float(draws.std(ddof=1)))
    slope = np.cov(draws, net_draws)[0, 1] / net_draws.var(ddof=1)
    rest = draws - slope * net_draws
    mean = max(rest.mean() + slope * net.mean, 0)
    return Estimate(float(mean), float(np.hypot(rest.std(ddof=2), slope * net.sigma)))
