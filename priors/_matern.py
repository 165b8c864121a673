"""The exponential prior, and the Matérn family to which it belongs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError
from surfrec.priors._base import Prior

MAX_SMOOTHNESS = 20.0  # beyond this the Bessel function overflows, and nothing changes


@dataclass(frozen=True)
class Exponential(Prior):
    """The covariance `sigma² exp(−r / length)` (Wolf 1999, section 12.1).

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of the heights. This and the others are learned if they are left out.
    length : float, optional
        Of the correlation, in ground units.
    aspect : float
        As for `Prior`.

    Examples
    --------
    >>> float(Exponential(sigma=2, length=10).covariance(0))
    4.0
    """

    sigma: Any = None
    length: Any = None
    _parameters = ("sigma", "length")

    def _variance(self) -> float:
        return float(self.sigma**2)

    def _radial_variogram(self, distance: FloatArray) -> FloatArray:
        return -(self.sigma**2) * np.expm1(-distance / self.length)

    def _radial_spectrum(self, wavenumber: FloatArray) -> FloatArray:
        """Wolf 1999, eq. 80."""
        k = 1 / self.length
        return self.sigma**2 * 2 * np.pi * k / (wavenumber**2 + k**2) ** 1.5


@dataclass(frozen=True)
class Matern(Prior):
    """The covariance `sigma² 2^(1−ν) / Γ(ν) · s^ν K_ν(s)`, with `s = √(2ν) r / length`.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of the heights. This and the others are learned if they are left out.
    length : float, optional
        Of the correlation, in ground units.
    smoothness : float, optional
        ν. The exponential prior has 0.5, and terrain is often near 1.2.
    aspect : float
        As for `Prior`.

    Examples
    --------
    >>> Matern(smoothness=1.2).unknown
    ('sigma', 'length')
    """

    sigma: Any = None
    length: Any = None
    smoothness: Any = None
    _parameters = ("sigma", "length", "smoothness")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.smoothness or 0) > MAX_SMOOTHNESS:
            raise InputError(f"the prior's smoothness must be at most {MAX_SMOOTHNESS:g}.")

    def _variance(self) -> float:
        return float(self.sigma**2)

    def _radial_variogram(self, distance: FloatArray) -> FloatArray:
        from scipy.special import kv

        nu = self.smoothness
        s = np.maximum(np.sqrt(2 * nu) * distance / self.length, 1e-12)
        correlation = 2 ** (1 - nu) / math.gamma(nu) * s**nu * kv(nu, s)
        return np.where(distance > 0, self.sigma**2 * np.maximum(1 - correlation, 1e-15), 0.0)

    def _radial_spectrum(self, wavenumber: FloatArray) -> FloatArray:
        nu, k2 = self.smoothness, 2 * self.smoothness / self.length**2
        return self.sigma**2 * 4 * np.pi * nu / k2 * (1 + wavenumber**2 / k2) ** -(nu + 1)
