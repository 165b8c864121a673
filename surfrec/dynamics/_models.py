"""Dynamics as Fourier symbols, driven by noise that is white in time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError
from surfrec.lines._toeplitz import carry_spread

_SMALL_STEP = 1e-3  # the largest change of the state in the step that a Taylor series is taken over


@dataclass(frozen=True)
class Dynamics(ABC):
    """How a surface moves: a linear equation that is the same everywhere, and a random forcing.

    Parameters
    ----------
    rate : float, optional
        The forcing adds a variance of `rate²` in a unit of time. `Tracker` learns it if it is None.
    length : float, optional
        The ground distance over which the forcing is correlated, exponentially. It is learned likewise.

    Examples
    --------
    >>> class Settling(Dynamics):
    ...     def symbol(self, wavenumber):
    ...         return np.full((*wavenumber.shape, 1, 1), -0.1)
    >>> Settling(rate=0.2, length=5).rate
    0.2
    """

    rate: float | None = field(default=None, kw_only=True)
    length: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for item in fields(self):
            if isinstance(value := getattr(self, item.name), int | float) and not 0 < value < np.inf:
                raise InputError(f"the dynamics' {item.name} must be a positive number, not {value}.")

    @abstractmethod
    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        """Give the rate of change of each cosine's state, per unit of that state.

        Parameters
        ----------
        wavenumber : ndarray
            In radians per ground unit.

        Returns
        -------
        ndarray, (..., n, n)
            The first part of the state is the height, and the last is forced.

        Examples
        --------
        >>> Diffusion(0.5).symbol(np.array([2.0]))
        array([[[-2.]]])
        """

    def step(self, wavenumber: FloatArray, duration: float) -> tuple[FloatArray, FloatArray]:
        """Solve the equation exactly over a duration, by scaling and doubling.

        Parameters
        ----------
        wavenumber : ndarray
            In radians per ground unit.
        duration : float
            In the unit of time.

        Returns
        -------
        transition : ndarray, (..., n, n)
            What multiplies the state.
        added : ndarray, (..., n, n)
            The covariance that a forcing of unit power adds.

        Examples
        --------
        >>> transition, added = RandomWalk().step(np.array([1.0]), duration=3)
        >>> transition.item(), added.item()
        (1.0, 3.0)
        """
        symbol = self.symbol(wavenumber)
        halvings = int(np.log2(max(np.abs(symbol).max() * duration / _SMALL_STEP, 1))) + 1
        small_step = duration / 2**halvings
        transition = _small_exponential(symbol * small_step)
        forced_at_midpoint = _small_exponential(symbol * small_step / 2)[..., -1:]
        added = forced_at_midpoint @ forced_at_midpoint.swapaxes(-1, -2) * small_step
        for _ in range(halvings):
            added = added + carry_spread(transition, added)
            transition = transition @ transition
        return transition, added


def state_size(dynamics: Dynamics) -> int:
    return dynamics.symbol(np.zeros(1)).shape[-1]


def _small_exponential(x: FloatArray) -> FloatArray:
    return np.eye(x.shape[-1]) + x + x @ x / 2 + x @ x @ x / 6


@dataclass(frozen=True)
class RandomWalk(Dynamics):
    """The surface stays as it is, but for the forcing.

    Parameters
    ----------
    rate, length : float, optional
        Of the forcing, as for `Dynamics`.

    Examples
    --------
    >>> RandomWalk(rate=0.02, length=30)
    RandomWalk(rate=0.02, length=30)
    """

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        return np.zeros((*wavenumber.shape, 1, 1))


@dataclass(frozen=True)
class Diffusion(Dynamics):
    """Relief fades as `∂h/∂t = diffusivity ∇²h`.

    Parameters
    ----------
    diffusivity : float
        In ground units squared per unit of time.
    rate, length : float, optional
        Of the forcing, as for `Dynamics`.

    Examples
    --------
    >>> round(Diffusion(1.0).step(np.array([1.0]), duration=1)[0].item(), 3)
    0.368
    """

    diffusivity: float

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        return -self.diffusivity * wavenumber[..., None, None] ** 2


@dataclass(frozen=True)
class DampedWave(Dynamics):
    """Waves run as `∂²h/∂t² = speed² ∇²h − damping ∂h/∂t`.

    Parameters
    ----------
    speed : float
        In ground units per unit of time.
    damping : float
        Per unit of time.
    rate, length : float, optional
        Of the forcing, as for `Dynamics`. It acts on the velocity.

    Examples
    --------
    >>> DampedWave(speed=2, damping=0.5).symbol(np.array([1.0]))[0]
    array([[ 0. ,  1. ],
           [-4. , -0.5]])
    """

    speed: float
    damping: float

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        symbol = np.zeros((*wavenumber.shape, 2, 2)) + np.array([[0, 1], [0, -self.damping]])
        symbol[..., 1, 0] = -((self.speed * wavenumber) ** 2)
        return symbol


@dataclass(frozen=True)
class SwiftHohenberg(Dynamics):
    """Relief fades as `∂h/∂t = −strength (∇² + 1/scale²)² h`, so that ripples of one size last longest.

    Parameters
    ----------
    scale : float
        Their wavelength over 2π, in ground units.
    strength : float
        How fast all else fades.
    rate, length : float, optional
        Of the forcing, as for `Dynamics`.

    Examples
    --------
    >>> SwiftHohenberg(scale=2).step(np.array([0.5]), duration=10)[0].item()
    1.0
    """

    scale: float
    strength: float = 1.0

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        return -self.strength * (wavenumber[..., None, None] ** 2 - self.scale**-2) ** 2


@dataclass(frozen=True)
class Symbol(Dynamics):
    """Your own dynamics, from a function.

    Parameters
    ----------
    function : callable
        Takes an array of wavenumbers, and returns a real growth rate or a matrix for each.
    rate, length : float, optional
        Of the forcing, as for `Dynamics`.

    Examples
    --------
    >>> Symbol(lambda k: -k**4).symbol(np.array([2.0]))
    array([[[-16.]]])
    """

    function: Callable[[FloatArray], Any]

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        symbol = np.asarray(self.function(wavenumber))
        if symbol.dtype.kind == "c" or not np.isfinite(symbol).all():
            raise InputError("a symbol must be real and finite. Write an oscillation as a 2×2 matrix.")
        return symbol[..., None, None] if symbol.shape == wavenumber.shape else symbol


NAMED_DYNAMICS = {
    "random-walk": RandomWalk,
    "diffusion": Diffusion,
    "wave": DampedWave,
    "swift-hohenberg": SwiftHohenberg,
}
