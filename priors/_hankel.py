"""The Hankel transform, which takes a radial spectrum to its variogram and back (Wolf 1999, eq. 79)."""

from collections.abc import Callable
from functools import cache

import numpy as np

from surfrec._arrays import FloatArray

Radial = Callable[[FloatArray], FloatArray]
_STEP = 0.004  # in log wavenumber; it resolves the Bessel function's first hundred lobes
_STRIDE = 10  # steps between the entries of a table, which are then 4% apart
_ROUNDING = 1e-14  # of a sum's terms, by size, below which the sum is lost


def variogram_of(spectrum: Radial, distance: FloatArray) -> FloatArray:
    """Return `∫ S(k) (1 − J₀(k r)) k dk / 2π`, from a table of distances."""
    from scipy.interpolate import CubicSpline  # the kinks of straight pieces would swamp a smooth prior's detail

    apart = np.asarray(distance > 0)
    if not apart.any():
        return np.zeros_like(distance)
    logs = np.log(np.where(apart, distance, np.max(distance)))
    u, bessel = _faded_bessel(-21, 30)
    table, integrals = _integrals(spectrum, u, np.where(u < 1e-3, u**2 / 4, 1 - bessel), logs)
    return np.where(apart, np.exp(CubicSpline(table, np.log(integrals / (2 * np.pi)))(logs)), 0.0)


def spectrum_of(covariance: Radial, wavenumber: FloatArray) -> FloatArray:
    """Return `2π ∫ C(r) J₀(k r) r dr`, and zero where that is lost in rounding."""
    logs, (u, bessel) = np.log(np.clip(wavenumber, 1e-12, 1e12)), _faded_bessel(-60, 7)
    table, integrals = _integrals(covariance, u, bessel, logs)
    sizes = _integrals(lambda distance: np.abs(covariance(distance)), u, np.abs(bessel), logs)[1]
    power = np.where(integrals > _ROUNDING * sizes, 2 * np.pi * integrals, 1e-300)
    return np.exp(np.interp(logs, table, np.log(power)))


def variance_of(spectrum: Radial, least: float = 1e-12, most: float = 1e12) -> float:
    """Return `∫ S(k) k dk / 2π`, for a spectrum that is level below the `least` wavenumber and ends at the `most`."""
    logs = np.linspace(np.log(least), np.log(most), int(np.log(most / least) / _STEP) + 2)
    k = np.minimum(np.exp(logs), most)
    power = spectrum(k)
    return float(power[0] * least**2 / 2 + np.trapezoid(power * k**2, logs)) / (2 * np.pi)


@cache
def _faded_bessel(first: float, last: float) -> tuple[FloatArray, FloatArray]:
    """Return the nodes `u = k r` between two logarithms, and J₀ there, faded out before its lobes would alias."""
    from scipy.special import j0

    u = np.exp(np.arange(first, last, _STEP))
    return u, j0(u) * np.exp(-((u * _STEP) ** 4))


def _integrals(function: Radial, u: FloatArray, kernel: FloatArray, logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a table of log t that spans the `logs`, and `∫ f(s) kernel(s t) s ds` for each, where `u = s t`."""
    steps = _STRIDE * np.arange(int(np.ptp(logs) / (_STRIDE * _STEP)) + 2)
    table, weights = logs.min() + _STEP * steps, kernel * u**2 * _STEP

    # Each entry needs the arguments of the next, moved by whole steps. So one call serves them all.
    values = function(u[0] * np.exp(_STEP * np.arange(len(u) + steps[-1]) - table[-1]))
    return table, np.array([values[start : start + len(u)] @ weights for start in steps[::-1]]) / np.exp(2 * table)
