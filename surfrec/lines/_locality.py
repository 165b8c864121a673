"""How far a measurement matters. Equation numbers are those of Arbelaiz, Bamieh, Hosoi and Jadbabaie."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError


@dataclass(frozen=True)
class Locality:
    """The steady Kalman gain of a field that evolves in continuous time and is measured everywhere.

    Parameters
    ----------
    growth : tuple of float
        The real part of the dynamics' Fourier symbol, as coefficients of 1, k², k⁴ and so on.
        Diffusion is `(0, -kappa)`.
    forcing, noise : float
        The amplitudes of the process noise, which is white, and of the measurement noise.
    noise_length : float
        The measurement noise has the spectrum `noise² / (1 + noise_length² k²)`.

    Examples
    --------
    >>> round(Locality((0, -1), forcing=2, noise=1).decay_rate, 6)
    1.0
    """

    growth: tuple[float, ...]
    forcing: float
    noise: float
    noise_length: float = 0.0

    def __post_init__(self) -> None:
        if not (len(self.growth) > 1 and self.growth[-1] < 0 < min(self.forcing, self.noise)):
            raise InputError("growth must end in a negative coefficient of k² or above, and both noises be positive.")

    def gain(self, wavenumber: ArrayLike) -> FloatArray:
        """Find the gain's Fourier symbol (8b).

        Parameters
        ----------
        wavenumber : array_like
            In radians per unit of distance.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> diffusion = Locality((0, -1), forcing=2, noise=1)
        >>> float(diffusion.gain(0))
        2.0
        """
        squared = np.square(wavenumber, dtype=float)
        growth, ratio = Polynomial(self.growth)(squared), self._ratio(squared)
        root = np.sqrt(growth**2 + ratio)
        return np.where(growth < 0, ratio / (root + np.abs(growth)), growth + root)

    def kernel(self, step: float, count: int) -> FloatArray:
        """Find the gain against distance, without any Dirac part.

        Parameters
        ----------
        step : float
            Between distances. The gain is smoothed over a few steps, which keeps its tail clear of ringing.
        count : int
            How many distances, from 0.

        Returns
        -------
        ndarray, (count,)

        Examples
        --------
        >>> diffusion = Locality((0, -1), forcing=2, noise=1)
        >>> int(diffusion.kernel(0.1, 50).argmax())
        0
        """
        size = 8 * count
        k = 2 * np.pi * np.fft.rfftfreq(size, step)
        dirac = self._ratio.coef[-1] / (-2 * self.growth[1]) if self.noise_length and len(self.growth) == 2 else 0
        return np.fft.irfft((self.gain(k) - dirac) * np.exp(-0.5 * (2.6 * step * k) ** 2), size)[:count] / step

    @property
    def error_variance(self) -> float:
        """Of the estimate at a point (8a, 23)."""
        from scipy.integrate import quad

        length = self.information_length
        return (
            self.noise**2
            / (np.pi * length)
            * quad(lambda u: self.gain(u / length) / (1 + (self.noise_length * u / length) ** 2), 0, np.inf)[0]
        )

    @property
    def information_length(self) -> float:
        """The distance over which measurements are of use (15)."""
        return float((-2 * self.growth[-1] * self.noise / self.forcing) ** (0.5 / (len(self.growth) - 1)))

    @property
    def branch_points(self) -> np.ndarray:
        """Of the gain's extension to z = ik (14, 28, 37)."""
        roots = np.sqrt(-(Polynomial(self.growth) ** 2 + self._ratio).roots().astype(complex))
        return np.concatenate([roots, -roots])

    @property
    def decay_rate(self) -> float:
        """The kernel falls as `exp(−decay_rate · distance)` (12, 29, 37). It is infinite when matched."""
        return math.inf if self.is_matched else float(np.abs(self.branch_points.real).min())

    @property
    def is_matched(self) -> bool:
        """Whether each place needs only its own measurement (10)."""
        own = float(self.gain(0))
        miss = self._ratio - own * (own - 2 * Polynomial(self.growth))
        return bool(
            (np.abs(miss.coef) < 1e-9 * own**2 * self.information_length ** (2 * np.arange(len(miss.coef)))).all()
        )

    @property
    def _ratio(self) -> Polynomial:
        return Polynomial([1, self.noise_length**2]) * (self.forcing / self.noise) ** 2


def tail_reach(kernel: FloatArray, tolerance: float) -> int:
    """The distance beyond which a kernel, given from 0 outward, holds `tolerance` of its root sum of squares."""
    beyond = np.sqrt(np.cumsum(kernel[::-1] ** 2)[::-1])
    return int(np.count_nonzero(beyond > tolerance * beyond[0]))
