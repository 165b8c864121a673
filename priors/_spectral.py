"""Priors that are defined by their spectrum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, as_floats, set_fields
from surfrec.errors import InputError
from surfrec.priors._base import Prior

_STEP = 0.004  # in log wavenumber; it resolves the Bessel function's first hundred lobes
_STRIDE = 10  # steps between the distances of a table, which are then 4% apart


@cache
def _quadrature() -> tuple[FloatArray, FloatArray]:
    """Nodes `u = k r` and weights for `∫ S(k) (1 − J₀(k r)) k dk / 2π`."""
    from scipy.special import j0

    u = np.exp(np.arange(-21, 30, _STEP))
    bessel = j0(u) * np.exp(-((u * _STEP) ** 4))  # faded out before its lobes would alias
    return u, np.where(u < 1e-3, u**2 / 4, 1 - bessel) * u**2 * _STEP / (2 * np.pi)


@dataclass(frozen=True, eq=False)
class _Spectral(Prior):
    def _radial_variogram(self, distance: FloatArray) -> FloatArray:
        """The Hankel transform (Wolf 1999, eq. 79) at a table of distances, interpolated."""
        from scipy.interpolate import CubicSpline  # the kinks of straight pieces would swamp a smooth prior's detail

        apart = np.asarray(distance > 0)
        if not apart.any():
            return np.zeros_like(distance)
        logs = np.log(np.where(apart, distance, np.max(distance)))
        steps = _STRIDE * np.arange(int(np.ptp(logs) / (_STRIDE * _STEP)) + 2)
        table = logs.min() + _STEP * steps

        # Each distance needs the wavenumbers of the next, moved by whole steps. So one spectrum serves them all.
        u, weights = _quadrature()
        power = self._radial_spectrum(u[0] * np.exp(_STEP * np.arange(len(u) + steps[-1]) - table[-1]))
        integrals = np.array([power[start : start + len(u)] @ weights for start in steps[::-1]])
        values = integrals / np.exp(2 * table)
        return np.where(apart, np.exp(CubicSpline(table, np.log(values))(logs)), 0.0)


@dataclass(frozen=True)
class SelfAffine(_Spectral):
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
class Spectrum(_Spectral):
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
        first, last = np.log(self.wavenumbers[[0, -1]])
        logs = np.linspace(first, last, int((last - first) / _STEP) + 2)
        k = np.minimum(np.exp(logs), self.wavenumbers[-1])
        below = self.power[0] * self.wavenumbers[0] ** 2 / 2
        return float(below + np.trapezoid(self._radial_spectrum(k) * k**2, logs)) / (2 * np.pi)

    def _radial_spectrum(self, wavenumber: FloatArray) -> FloatArray:
        logs = np.log(np.maximum(wavenumber, self.wavenumbers[0]))
        table = np.log(np.maximum(self.power, 1e-300))
        return np.exp(np.interp(logs, np.log(self.wavenumbers), table, right=-np.inf))
