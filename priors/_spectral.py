"""Priors that are defined by their spectrum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, as_floats, set_fields
from surfrec.exceptions import InputError
from surfrec.priors._base import Prior
from surfrec.priors._hankel import variance_of


@dataclass(frozen=True)
class SelfAffine(Prior):
    """Power that falls as `k^(−2 − 2 hurst)`, and is level at long wavelengths.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of the heights, Sq in surface metrology. Parameters left out are learned.
    length : float, optional
        The wavelength above which the power is level.
    hurst : float, optional
        The Hurst exponent.
    aspect : float
        As for `Prior`.

    Examples
    --------
    >>> float(SelfAffine(sigma=2, length=100, hurst=0.8).covariance(0))
    4.0
    """

    sigma: Any = None
    length: Any = None
    hurst: Any = None
    _parameters = ("sigma", "length", "hurst")

    def _variance(self) -> float:
        return float(self.sigma**2)

    def _radial_spectrum(self, wavenumber: FloatArray) -> FloatArray:
        knee = 2 * np.pi / self.length
        level = 4 * np.pi * self.sigma**2 / (knee**2 * (1 + 1 / self.hurst))
        return level * np.maximum(wavenumber / knee, 1) ** (-2 - 2 * self.hurst)


@dataclass(frozen=True, eq=False)
class Spectrum(Prior):
    """Any radial spectrum, as a table whose integral over the plane of wavenumbers is `4π² sigma²`.

    Parameters
    ----------
    wavenumbers : array_like
        Rising, in radians per ground unit.
    power : array_like
        At each. It is interpolated on logarithmic axes, and is level below the table and zero above it.
    aspect : float
        As for `Prior`.

    Examples
    --------
    >>> round(float(Spectrum([0.1, 10], [100, 1]).spectrum(1.0)), 6)
    10.0
    """

    wavenumbers: Any
    power: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        k, power = as_floats(self.wavenumbers, "wavenumbers"), as_floats(self.power, "power")
        if k.ndim != 1 or k.shape != power.shape or len(k) < 2 or not (np.diff(k, prepend=0) > 0).all():
            raise InputError("a spectrum needs two or more rising, positive wavenumbers, and a power for each.")
        if not ((power >= 0).all() and power.any()):
            raise InputError("a spectrum's power must be finite, never negative and not all zero.")
        set_fields(self, wavenumbers=k, power=power)

    @classmethod
    def from_function(cls, power: Callable[[FloatArray], FloatArray], *, aspect: float = 1.0) -> "Spectrum":
        """Tabulate a function, so that results can be stored without code.

        Parameters
        ----------
        power : callable
            Takes an array of wavenumbers.
        aspect : float
            As for `Prior`.

        Returns
        -------
        Spectrum

        Examples
        --------
        >>> round(float(Spectrum.from_function(lambda k: (1 + k**2) ** -2).spectrum(1.0)), 3)
        0.25
        """
        wavenumbers = np.logspace(-12, 12, 1441)
        return cls(wavenumbers, power(wavenumbers), aspect=aspect)

    def __repr__(self) -> str:
        return f"Spectrum({len(self.power)} wavenumbers, sigma={self._variance() ** 0.5:.4g})"

    def _variance(self) -> float:
        return variance_of(self._radial_spectrum, *self.wavenumbers[[0, -1]])

    def _radial_spectrum(self, wavenumber: FloatArray) -> FloatArray:
        logs = np.log(np.maximum(wavenumber, self.wavenumbers[0]))
        table = np.log(np.maximum(self.power, 1e-300))
        return np.exp(np.interp(logs, np.log(self.wavenumbers), table, right=-np.inf))
