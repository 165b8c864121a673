"""The exact filter for complete frames: one small Kalman filter for each frequency (Wall III, Arbelaiz 8).

A moving surface is held in the cosine transform of its grid, where each frequency is a small system of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from surfrec._arrays import FloatArray, as_floats
from surfrec.dynamics._models import Dynamics, state_size
from surfrec.exceptions import InputError
from surfrec.lines._spectra import cell_variance, frequencies
from surfrec.lines._toeplitz import apply, best_gain, carry_spread, spread_after
from surfrec.priors import Exponential


class Cosines:
    """The cosines of a line or a rectangle, with the spectra of the noise and the forcing on them.

    Attributes
    ----------
    wavenumber : of each cosine, in radians per ground unit.
    noise_shape : the spectrum of noise of unit variance, which is that of Arbelaiz et al.
    """

    def __init__(self, shape: tuple[int, ...], cell: Any, noise_length: float) -> None:
        steps = np.broadcast_to(cell, len(shape))
        along_axes = np.meshgrid(*(frequencies(n) / step for n, step in zip(shape, steps, strict=True)), indexing="ij")
        self.wavenumber = np.sqrt(np.sum(np.square(along_axes), axis=0))
        self.noise_length = noise_length
        self.noise_shape = _with_unit_variance(1 / (1 + (noise_length * self.wavenumber) ** 2))

    def forcing_shape(self, length: float) -> FloatArray:
        """Return the spectrum of a forcing of unit variance, with an exponential correlation."""
        spectrum = Exponential(1, length).spectrum(self.wavenumber)
        return _with_unit_variance(spectrum if spectrum.ndim == 2 else spectrum ** (2 / 3))  # on a line it falls as k⁻²


@dataclass(frozen=True, eq=False)
class CosineState:
    """For each cosine, the `mean` (..., n) and the covariance `spread` (..., n, n) of a state. Height is first."""

    mean: FloatArray
    spread: FloatArray

    @classmethod
    def at_rest(cls, heights: FloatArray, variance: FloatArray, size: int) -> "CosineState":
        """Start from heights, with a variance for each cosine. The rest of the state is known to be zero."""
        mean, spread = np.zeros((*heights.shape, size)), np.zeros((*heights.shape, size, size))
        mean[..., 0] = fft.dctn(heights, norm="ortho")
        spread[..., 0, 0] = variance
        return cls(mean, spread)

    @property
    def heights(self) -> FloatArray:
        return fft.idctn(self.mean[..., 0], norm="ortho")

    @property
    def height_variance(self) -> FloatArray:
        """That of each cosine's height."""
        return self.spread[..., 0, 0]

    def moved(self, transition: FloatArray) -> "CosineState":
        return CosineState(apply(transition, self.mean), carry_spread(transition, self.spread))

    def forced(self, added: FloatArray) -> "CosineState":
        return CosineState(self.mean, self.spread + added)

    def measured(self, heights: FloatArray, noise_variance: FloatArray) -> "CosineState":
        """Return the state after a complete frame, whose noise has a variance for each cosine."""
        output, noise = np.eye(self.mean.shape[-1])[:1], noise_variance[..., None, None]
        gain = best_gain(self.spread, output, noise)
        innovation = fft.dctn(heights, norm="ortho") - self.mean[..., 0]
        return CosineState(
            self.mean + gain[..., 0] * innovation[..., None], spread_after(gain, self.spread, output, noise)
        )

    def following(self, heights: FloatArray, noise_variance: FloatArray) -> "CosineState":
        """Return the state whose heights are those that an update found. Its other parts follow by regression."""
        step = fft.dctn(heights, norm="ortho") - self.mean[..., 0]
        regression = self.spread[..., 0] / self.spread[..., :1, 0]
        return CosineState(self.mean + regression * step[..., None], self.measured(heights, noise_variance).spread)


def _with_unit_variance(power: FloatArray) -> FloatArray:
    return power / power.mean()


class FourierFilter:
    """Follow a line or a rectangle whose edges reflect. It starts at rest, knowing nothing of the heights.

    Parameters
    ----------
    shape : tuple of int
        Of a frame, in one or two dimensions.
    cell : float or tuple of float
        The size of a cell, or its size along each axis.
    dynamics : Dynamics
        With its `rate` and `length`.
    noise_length : float
        The ground distance over which the noise is correlated. Its spectrum is `1 / (1 + (length k)²)`.

    Examples
    --------
    >>> from surfrec.dynamics import RandomWalk
    >>> follower = FourierFilter((16,), 1.0, RandomWalk(rate=0.1, length=4))
    >>> follower.update(np.ones(16), noise=0.5)
    >>> round(float(follower.sigma[8]), 3)
    0.5
    """

    def __init__(self, shape: tuple[int, ...], cell: Any, dynamics: Dynamics, *, noise_length: float = 0.0) -> None:
        if len(shape) not in (1, 2):
            raise InputError(f"frames have one or two dimensions, not the shape {shape}.")
        self.dynamics = dynamics
        self._shape = tuple(shape)
        self._cosines = Cosines(shape, cell, noise_length)
        self._state: CosineState | None = None

    @property
    def mean(self) -> FloatArray:
        """The estimate in each cell."""
        return np.zeros(self._shape) if self._state is None else self._state.heights

    @property
    def sigma(self) -> FloatArray:
        """Its standard deviation, which is infinite before the first frame."""
        if self._state is None:
            return np.full(self._shape, np.inf)
        return np.sqrt(cell_variance(self._state.height_variance))

    def predict(self, duration: float) -> None:
        """Let time pass.

        Parameters
        ----------
        duration : float
            In the dynamics' unit of time.

        Examples
        --------
        >>> from surfrec.dynamics import RandomWalk
        >>> follower = FourierFilter((16,), 1.0, RandomWalk(rate=0.1, length=4))
        >>> follower.update(np.ones(16), noise=0.5)
        >>> follower.predict(100)
        >>> bool(follower.sigma.min() > 1)
        True
        """
        rate, length = self.dynamics.rate, self.dynamics.length
        if rate is None or length is None or not duration > 0:
            raise InputError("a prediction needs a positive duration, and dynamics with a rate and a length.")
        transition, added = self.dynamics.step(self._cosines.wavenumber, duration)
        forcing = rate**2 * self._cosines.forcing_shape(length)
        if self._state is not None:
            self._state = self._state.moved(transition).forced(forcing[..., None, None] * added)

    def update(self, frame: ArrayLike, noise: float) -> None:
        """Add a complete frame.

        Parameters
        ----------
        frame : array_like
            A height in every cell.
        noise : float
            Their sigma.

        Examples
        --------
        >>> from surfrec.dynamics import RandomWalk
        >>> follower = FourierFilter((2,), 1.0, RandomWalk(rate=0.1, length=4))
        >>> follower.update([1, 1], noise=0.5)
        >>> follower.update([3, 3], noise=0.5)
        >>> follower.mean.round(6)
        array([2., 2.])
        """
        values = as_floats(frame, "the frame")
        if values.shape != self._shape or np.isnan(values).any() or not noise > 0:
            raise InputError(
                f"this needs a complete frame of the shape {self._shape}, and a positive noise. `Tracker` takes gaps."
            )
        noise_variance = noise**2 * self._cosines.noise_shape
        if self._state is None:
            self._state = CosineState.at_rest(values, noise_variance, state_size(self.dynamics))
        else:
            self._state = self._state.measured(values, noise_variance)
