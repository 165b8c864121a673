"""A value with its sigma, and how the filter's state becomes the values that users see."""

from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.grid import Grid

_FARTHEST = 1e-3  # of the typical inverse depth; anything farther, or behind the camera, is clamped to this


class Estimate(NamedTuple):
    """The truth lies within `mean ± 1.96 sigma` with a probability of 95%.

    It unpacks as a pair. A number can be added to it or multiply it, as for a change of datum or of unit.

    Parameters
    ----------
    mean : float or ndarray
        The best estimate.
    sigma : float or ndarray
        Its standard deviation, in the same unit and shape.

    Examples
    --------
    >>> height = Estimate(mean=10.0, sigma=0.5)
    >>> height.mean + 1.96 * height.sigma
    10.98
    >>> 100 * (height - 4)
    Estimate(mean=600.0, sigma=50.0)
    """

    mean: Any
    sigma: Any

    def __add__(self, other: Any) -> "Estimate":  # type: ignore[override]
        """Add a number. The correlation of two estimates is not known here, so their sum is refused."""
        if isinstance(other, tuple):
            raise TypeError(
                "the errors of two estimates may be correlated, so they cannot be added. "
                "Ask for their sum at once, with `Surface.weighted_sum`, or use samples."
            )
        return Estimate(self.mean + other, self.sigma)

    def __sub__(self, other: Any) -> "Estimate":
        return self + (other if isinstance(other, tuple) else -other)

    def __rsub__(self, other: Any) -> "Estimate":
        return -self + other

    def __neg__(self) -> "Estimate":
        return Estimate(-self.mean, self.sigma)

    def __mul__(self, factor: Any) -> "Estimate":  # type: ignore[override]
        if isinstance(factor, tuple):
            raise TypeError("two estimates cannot be multiplied. Find the product in each of some samples instead.")
        return Estimate(self.mean * factor, self.sigma * abs(factor))

    def __truediv__(self, divisor: Any) -> "Estimate":
        return self * (divisor if isinstance(divisor, tuple) else 1 / divisor)

    def __radd__(self, other: Any) -> "Estimate":
        return self + other

    def __rmul__(self, factor: Any) -> "Estimate":  # type: ignore[override]
        return self * factor

    @property
    def __array_priority__(self) -> float:
        """Have a NumPy number leave `number * estimate` to these methods."""
        return 100.0


def values_of(state: FloatArray, grid: Grid, mean_state: FloatArray) -> FloatArray:
    """Return heights as they are, and inverse depths as depths. `mean_state` tells what counts as far."""
    if grid.view is None:
        return state
    return 1 / np.maximum(state, _FARTHEST * float(np.nanmean(np.abs(mean_state))))


def value_per_state(values: FloatArray, grid: Grid) -> FloatArray | float:
    """Return how far a value moves for a unit change in the state, which is what scales its sigma."""
    return 1.0 if grid.view is None else values**2
