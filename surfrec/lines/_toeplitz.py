"""The Kalman filter in the transform domain: one small filter for each spatial frequency.

Matrices are stacks, with the frequency first. A `spread` is such a stack of error covariances, and so the
error's spectrum. Equation numbers are those of Wall, Willsky and Sandell.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError

Taps = Mapping[int, ArrayLike]


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each vector of a stack by its own matrix."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def carry_spread(matrices: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the covariance of `matrices @ error`."""
    return matrices @ spread @ adjoint(matrices)


def best_gain(spread: np.ndarray, output: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return Kalman's gain (3.8)."""
    cross = spread @ adjoint(output)
    total = output @ cross + noise
    return cross / total if total.shape[-1] == 1 else cross @ np.linalg.inv(total)


def spread_after(gain: np.ndarray, spread: np.ndarray, output: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the error's spread after a measurement with any gain (3.9, 5.5)."""
    return carry_spread(np.eye(spread.shape[-1]) - gain @ output, spread) + carry_spread(gain, noise)


@dataclass(frozen=True, eq=False)
class ToeplitzSystem:
    """The system `x ← dynamics · x + forcing` and `y = output · x + noise`, on a line of cells.

    Each cell holds a vector. Each field is a symbol, with the shape (frequencies, rows, columns). On a ring
    the frequencies are those of `numpy.fft.fft`.

    Parameters
    ----------
    dynamics, output : ndarray
        How the state moves from line to line, and what is measured of it.
    forcing, noise : ndarray
        The spectra of what drives the state, and of the measurements' error.

    Examples
    --------
    >>> one = np.ones((8, 1, 1))
    >>> ToeplitzSystem(0.5 * one, one, one, one).dynamics.shape
    (8, 1, 1)
    """

    dynamics: np.ndarray
    output: np.ndarray
    forcing: np.ndarray
    noise: np.ndarray

    @classmethod
    def from_taps(cls, cells: int, dynamics: Taps, output: Taps, forcing: Taps, noise: Taps) -> "ToeplitzSystem":
        """Build the system on a ring from how each cell depends on its neighbours.

        Parameters
        ----------
        cells : int
            The length of the ring.
        dynamics, output, forcing, noise : dict
            Each maps a lag along the line to a number or a matrix. The last two are covariances, and are
            given at plus and minus each lag.

        Returns
        -------
        ToeplitzSystem

        Examples
        --------
        >>> system = ToeplitzSystem.from_taps(4, {-1: 0.25, 0: 0.4, 1: 0.25}, {0: 1}, {0: 1}, {0: 1})
        >>> system.dynamics.real.ravel().round(2)
        array([ 0.9,  0.4, -0.1,  0.4])
        """
        phases = np.exp(-2j * np.pi * np.fft.fftfreq(cells))[:, None, None]

        def symbol(taps: Taps) -> np.ndarray:
            return np.sum([np.atleast_2d(tap) * phases**lag for lag, tap in taps.items()], axis=0)

        return cls(symbol(dynamics), symbol(output), symbol(forcing), symbol(noise))

    def predicted(self, spread: np.ndarray) -> np.ndarray:
        """Carry the error's spectrum one line on (3.10).

        Parameters
        ----------
        spread : ndarray, (frequencies, states, states)
            The spectrum now.

        Returns
        -------
        ndarray
            The spectrum before the next line is measured.

        Examples
        --------
        >>> system = ToeplitzSystem.from_taps(2, {0: 0.5}, {0: 1}, {0: 1}, {0: 1})
        >>> system.predicted(np.full((2, 1, 1), 4.0)).real.ravel()
        array([2., 2.])
        """
        return carry_spread(self.dynamics, spread) + self.forcing

    def steady_state(self) -> tuple[np.ndarray, np.ndarray]:
        """Find where the filter's steady state is (5.1), by doubling the number of lines.

        Returns
        -------
        spread : ndarray
            The spectrum of the predicted error.
        gain : ndarray
            The gain's symbol.

        Examples
        --------
        >>> spread, gain = ToeplitzSystem.from_taps(2, {0: 1}, {0: 1}, {0: 1}, {0: 1}).steady_state()
        >>> spread.real.ravel().round(3)
        array([1.618, 1.618])
        """
        step, spread = adjoint(self.dynamics), self.forcing
        information = adjoint(self.output) @ np.linalg.solve(self.noise, self.output)
        for _ in range(60):
            inverse = np.linalg.inv(np.eye(spread.shape[-1]) + information @ spread)
            more = adjoint(step) @ spread @ inverse @ step
            information = information + step @ inverse @ information @ adjoint(step)
            step = step @ inverse @ step
            spread = spread + more
            if np.abs(more).max() <= 1e-14 * np.abs(spread).max():
                return spread, best_gain(spread, self.output, self.noise)
            if np.abs(spread).max() > 1e100:
                break
        raise InputError("the filter has no steady state: some frequency does not decay and is not measured.")

    def cost(self, gain: np.ndarray) -> FloatArray:
        """Find how well any fixed gain does (5.4, 5.5).

        Parameters
        ----------
        gain : ndarray, (frequencies, states, outputs)
            The gain's symbol.

        Returns
        -------
        ndarray, (states, states)
            The covariance of a cell's filtered error. It is infinite if the filter is unstable.

        Examples
        --------
        >>> system = ToeplitzSystem.from_taps(2, {0: 1}, {0: 1}, {0: 1}, {0: 1})
        >>> system.cost(system.steady_state()[1]).round(3)
        array([[0.618]])
        """
        size = self.dynamics.shape[-1]
        loop = self.dynamics @ (np.eye(size) - gain @ self.output)
        if np.abs(np.linalg.eigvals(loop)).max() >= 1:
            return np.full((size, size), np.inf)
        spread = self.forcing + carry_spread(self.dynamics @ gain, self.noise)
        for _ in range(40):  # each round doubles the number of lines that are summed
            spread = spread + carry_spread(loop, spread)
            loop = loop @ loop
        return spread_after(gain, spread, self.output, self.noise).mean(axis=0).real

    def finite_gain(self, reach: int) -> np.ndarray:
        """Find the steady update's best gain among those that look only so far along the line (section VI).

        Parameters
        ----------
        reach : int
            Cells each way.

        Returns
        -------
        ndarray
            The gain's symbol.

        Examples
        --------
        >>> system = ToeplitzSystem.from_taps(32, {-1: 0.3, 0: 0.3, 1: 0.3}, {0: 1}, {0: 1}, {0: 1})
        >>> bool(system.cost(system.finite_gain(2)) < system.cost(system.finite_gain(0)))
        True
        """
        spread, lags = self.steady_state()[0], np.arange(-reach, reach + 1)
        state_with_innovation = np.fft.ifft(spread @ adjoint(self.output), axis=0)
        innovation = np.fft.ifft(carry_spread(self.output, spread) + self.noise, axis=0)
        between_lags = np.block([[innovation[second - first] for second in lags] for first in lags])
        taps = np.hstack(list(state_with_innovation[lags])) @ np.linalg.inv(between_lags)
        kernel = np.zeros(state_with_innovation.shape, complex)
        kernel[lags] = np.split(taps, len(lags), axis=1)
        return np.fft.fft(kernel, axis=0)


class GainStep(NamedTuple):
    """One line of a filter, as far as it does not depend on the data."""

    predicted: np.ndarray
    gain: np.ndarray
    filtered: np.ndarray


class ToeplitzFilter:
    """The time-varying filter (3.6 to 3.10). It starts from a mean of zero.

    Parameters
    ----------
    system : ToeplitzSystem
        What is filtered.
    spread : array_like
        The spectrum of the first line's state, or one covariance for all frequencies.

    Examples
    --------
    >>> system = ToeplitzSystem.from_taps(4, {0: 0.9}, {0: 1}, {0: 0.1}, {0: 1})
    >>> estimate, covariance = ToeplitzFilter(system, 1.0).step(np.ones(4))
    >>> covariance
    array([[0.5]])
    """

    def __init__(self, system: ToeplitzSystem, spread: ArrayLike) -> None:
        self._system = system
        self._mean = np.zeros(system.dynamics.shape[:2], complex)
        self._spread = np.broadcast_to(np.atleast_2d(spread), system.dynamics.shape)

    def step(self, line: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Take the next line of a ring.

        Parameters
        ----------
        line : array_like, (cells, outputs)
            The measurements.

        Returns
        -------
        estimate : ndarray, (cells, states)
        covariance : ndarray, (states, states)
            Of each cell's error.

        Examples
        --------
        >>> system = ToeplitzSystem.from_taps(2, {0: 0.9}, {0: 1}, {0: 0.1}, {0: 1})
        >>> ToeplitzFilter(system, 1.0).step([2.0, 4.0])[0].ravel()
        array([1., 2.])
        """
        system = self._system
        measured = np.fft.fft(np.reshape(line, system.output.shape[:2]), axis=0)
        step = self.next_gain()
        mean = self._mean + apply(step.gain, measured - apply(system.output, self._mean))
        self._mean = apply(system.dynamics, mean)
        return np.fft.ifft(mean, axis=0).real, step.filtered.mean(axis=0).real

    def next_gain(self, *, measured: bool = True) -> GainStep:
        """Move the error's spectrum on by one line, for a caller that applies the gains itself.

        Parameters
        ----------
        measured : bool
            False for a line that is missing. Its gain is zero.

        Returns
        -------
        predicted, gain, filtered : ndarray
            The spectrum before the line, the gain, and the spectrum after it.

        Examples
        --------
        >>> system = ToeplitzSystem.from_taps(2, {0: 0.9}, {0: 1}, {0: 0.1}, {0: 1})
        >>> ToeplitzFilter(system, 3.0).next_gain().gain.real.ravel()
        array([0.75, 0.75])
        """
        system, predicted = self._system, self._spread
        gain = best_gain(predicted, system.output, system.noise) * measured
        filtered = spread_after(gain, predicted, system.output, system.noise)
        self._spread = system.predicted(filtered)
        return GainStep(predicted, gain, filtered)
