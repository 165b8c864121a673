"""The exact filter for complete frames: one small Kalman filter per spatial frequency (Wall III, Arbelaiz 8)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from surfrec._arrays import FloatArray, as_floats
from surfrec.dynamics._models import Dynamics
from surfrec.errors import InputError
from surfrec.lines._spectra import frequencies, variance_along
from surfrec.lines._toeplitz import applied, measured
from surfrec.priors import Exponential


class FourierFilter:
    """A line or a rectangle whose edges reflect. It starts at rest, knowing nothing of the heights.

    Parameters
    ----------
    shape : of a frame, in one or two dimensions.
    cell : the size of a cell, or its size along each axis.
    dynamics : with its `rate` and `length`.
    noise_length : ground distance over which the noise is correlated.
        Its spectrum is that of Arbelaiz, `1 / (1 + (length k)²)`.
    """

    def __init__(self, shape: tuple[int, ...], cell: Any, dynamics: Dynamics, *, noise_length: float = 0.0) -> None:
        if len(shape) not in (1, 2):
            raise InputError(f"frames have one or two dimensions, not the shape {shape}.")
        axes = (frequencies(size) / step for size, step in zip(shape, np.broadcast_to(cell, len(shape)), strict=True))
        self.dynamics, self._wavenumber = (
            dynamics,
            np.sqrt(sum(each**2 for each in np.meshgrid(*axes, indexing="ij"))),
        )
        self._noise_shape = self._unit_variance(1 / (1 + (noise_length * self._wavenumber) ** 2))
        size = dynamics.symbol(np.zeros(1)).shape[-1]
        self._state: FloatArray = np.zeros((*shape, size))
        self._spread: FloatArray | None = None

    @property
    def mean(self) -> FloatArray:
        return fft.idctn(self._state[..., 0], norm="ortho")

    @property
    def sigma(self) -> FloatArray:
        variance = np.full(self._wavenumber.shape, np.inf) if self._spread is None else self._spread[..., 0, 0]
        for axis in range(0 if self._spread is None else variance.ndim):
            variance = variance_along(variance, axis)
        return np.sqrt(variance)

    def predict(self, duration: float) -> None:
        rate, length = self.dynamics.rate, self.dynamics.length
        if rate is None or length is None or not duration > 0:
            raise InputError("a prediction needs a positive duration, and dynamics with a rate and a length.")
        transition, added = self.dynamics.step(self._wavenumber, duration)
        self._state = applied(transition, self._state)
        if self._spread is not None:
            forcing = rate**2 * self._forcing(length)[..., None, None]
            self._spread = transition @ self._spread @ transition.swapaxes(-1, -2) + forcing * added

    def update(self, frame: ArrayLike, noise: float) -> None:
        """Add a complete frame, whose noise has this sigma."""
        values = as_floats(frame, "the frame")
        if values.shape != self._wavenumber.shape or np.isnan(values).any() or not noise > 0:
            raise InputError(
                f"this needs a complete frame of the shape {self._wavenumber.shape}, and a positive noise. "
                "`Tracker` takes gaps."
            )
        seen, power = fft.dctn(values, norm="ortho"), noise**2 * self._noise_shape
        if self._spread is None:
            self._start(seen, power)
            return
        gain, self._spread = measured(self._spread, np.eye(self._state.shape[-1])[:1], power[..., None, None])
        self._state = self._state + gain[..., 0] * (seen - self._state[..., 0])[..., None]

    def _start(self, coefficients: FloatArray, power: FloatArray) -> None:
        self._state[..., 0], self._spread = (coefficients, np.zeros((*self._state.shape, self._state.shape[-1])))
        self._spread[..., 0, 0] = power

    def _forcing(self, length: float) -> FloatArray:
        spectrum = Exponential(1, length).spectrum(self._wavenumber)
        return self._unit_variance(spectrum if spectrum.ndim == 2 else spectrum ** (2 / 3))  # on a line it falls as k⁻²

    @staticmethod
    def _unit_variance(power: FloatArray) -> FloatArray:
        return power / power.mean()
