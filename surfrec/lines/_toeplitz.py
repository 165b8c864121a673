"""The Kalman filter in the transform domain: one small filter for each spatial frequency.

Matrices are stacks, with the frequency first. Equation numbers are those of Wall, Willsky and Sandell.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.errors import InputError

Taps = Mapping[int, ArrayLike]


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def measured(spread: np.ndarray, output: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain, and the error spectrum after the measurement (3.8, 3.9)."""
    cross = spread @ adjoint(output)
    total = output @ cross + noise
    gain = cross / total if total.shape[-1] == 1 else cross @ np.linalg.inv(total)
    return gain, with_gain(spread, gain, output, noise)


def with_gain(spread: np.ndarray, gain: np.ndarray, output: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The error spectrum after a measurement with any gain (5.5)."""
    kept = np.eye(spread.shape[-1]) - gain @ output
    return kept @ spread @ adjoint(kept) + gain @ noise @ adjoint(gain)


@dataclass(frozen=True, eq=False)
class ToeplitzSystem:
    """`x ← dynamics · x + forcing` and `y = output · x + noise`, on a ring of cells that each hold a vector.

    Each field is a symbol: (cells, rows, columns), at the frequencies of `numpy.fft.fft`.
    `forcing` and `noise` are spectra.
    """

    dynamics: np.ndarray
    output: np.ndarray
    forcing: np.ndarray
    noise: np.ndarray

    @classmethod
    def from_taps(cls, cells: int, dynamics: Taps, output: Taps, forcing: Taps, noise: Taps) -> "ToeplitzSystem":
        """Each maps a lag along the line to a number or a matrix. The last two are covariances, at ± each lag."""
        phases = np.exp(-2j * np.pi * np.fft.fftfreq(cells))[:, None, None]
        return cls(
            *(
                np.sum([np.atleast_2d(tap) * phases**lag for lag, tap in taps.items()], 0)
                for taps in (dynamics, output, forcing, noise)
            )
        )

    def predicted(self, spread: np.ndarray) -> np.ndarray:
        """The error spectrum one line later (3.10)."""
        return self.dynamics @ spread @ adjoint(self.dynamics) + self.forcing

    def steady_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The spectrum of the predicted error (5.1), and the gain. It is found by doubling."""
        step, spread = adjoint(self.dynamics), self.forcing
        seen = adjoint(self.output) @ np.linalg.solve(self.noise, self.output)
        for _ in range(60):
            inverse = np.linalg.inv(np.eye(spread.shape[-1]) + seen @ spread)
            more = adjoint(step) @ spread @ inverse @ step
            step, seen, spread = (step @ inverse @ step, seen + step @ inverse @ seen @ adjoint(step), spread + more)
            if np.abs(more).max() <= 1e-14 * np.abs(spread).max():
                return spread, measured(spread, self.output, self.noise)[0]
            if np.abs(spread).max() > 1e100:
                break
        raise InputError("the filter has no steady state: some frequency does not decay and is not measured.")

    def cost(self, gain: np.ndarray) -> FloatArray:
        """A cell's filtered error covariance under any fixed gain (5.4, 5.5). It is infinite if that is unstable."""
        size = self.dynamics.shape[-1]
        loop, passed = self.dynamics @ (np.eye(size) - gain @ self.output), self.dynamics @ gain
        if np.abs(np.linalg.eigvals(loop)).max() >= 1:
            return np.full((size, size), np.inf)
        spread = self.forcing + passed @ self.noise @ adjoint(passed)
        for _ in range(40):
            spread, loop = spread + loop @ spread @ adjoint(loop), loop @ loop
        return with_gain(spread, gain, self.output, self.noise).mean(axis=0).real

    def finite_gain(self, reach: int) -> np.ndarray:
        """The steady update's best gain among those that look `reach` cells each way (section VI)."""
        spread, cells, lags = self.steady_state()[0], len(self.output), np.arange(-reach, reach + 1)
        cross = np.fft.ifft(spread @ adjoint(self.output), axis=0)
        own = np.fft.ifft(self.output @ spread @ adjoint(self.output) + self.noise, axis=0)
        taps = np.hstack(list(cross[lags])) @ np.linalg.inv(np.block([[own[b - a] for b in lags] for a in lags]))
        kernel = np.zeros((cells, *cross.shape[1:]), complex)
        kernel[lags] = np.split(taps, len(lags), axis=1)
        return np.fft.fft(kernel, axis=0)


class ToeplitzFilter:
    """The time-varying filter (3.6 to 3.10). It starts from a mean of zero and a first error spectrum."""

    def __init__(self, system: ToeplitzSystem, spread: ArrayLike) -> None:
        self._system, self._mean = system, np.zeros(system.dynamics.shape[:2], complex)
        self._spread = np.broadcast_to(np.atleast_2d(spread), system.dynamics.shape)

    def step(self, line: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Take a line of (cells, outputs). Return the estimate (cells, states), and each cell's error covariance."""
        system = self._system
        gain, spread = measured(self._spread, system.output, system.noise)
        seen = np.fft.fft(np.reshape(line, system.output.shape[:2]), axis=0)
        mean = self._mean + applied(gain, seen - applied(system.output, self._mean))
        self._mean, self._spread = applied(system.dynamics, mean), system.predicted(spread)
        return np.fft.ifft(mean, axis=0).real, spread.mean(axis=0).real
