"""Dynamics as Fourier symbols, driven by noise that is white in time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.errors import InputError


@dataclass(frozen=True)
class Dynamics(ABC):
    """The forcing adds a variance of `rate²` per unit of time, with an exponential correlation over
    `length` ground units. `Tracker` learns either if it is None."""

    rate: float | None = field(default=None, kw_only=True)
    length: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for item in fields(self):
            if isinstance(value := getattr(self, item.name), int | float) and not 0 < value < np.inf:
                raise InputError(f"the dynamics' {item.name} must be a positive number, not {value}.")

    @abstractmethod
    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        """(..., n, n): the rate of change of the state per state. Height is first, and the last is forced."""

    def step(self, wavenumber: FloatArray, duration: float) -> tuple[FloatArray, FloatArray]:
        """The exact transition over a duration, and the covariance that unit forcing adds, by scaling and doubling."""
        symbol = self.symbol(wavenumber)
        halvings = int(np.log2(max(np.abs(symbol).max() * duration, 1e-3) / 1e-3)) + 1
        small, unit = symbol * duration / 2**halvings, np.eye(symbol.shape[-1])
        transition, forced = (unit + x + x @ x / 2 + x @ x @ x / 6 for x in (small, small / 2))
        added = forced[..., -1:] @ forced[..., -1:].swapaxes(-1, -2) * duration / 2**halvings
        for _ in range(halvings):
            added, transition = (added + transition @ added @ transition.swapaxes(-1, -2), transition @ transition)
        return transition, added


@dataclass(frozen=True)
class RandomWalk(Dynamics):
    """The surface stays as it is, but for the forcing."""

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        return np.zeros((*wavenumber.shape, 1, 1))


@dataclass(frozen=True)
class Diffusion(Dynamics):
    """`∂h/∂t = diffusivity ∇²h`."""

    diffusivity: float

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        return -self.diffusivity * wavenumber[..., None, None] ** 2


@dataclass(frozen=True)
class DampedWave(Dynamics):
    """`∂²h/∂t² = speed² ∇²h − damping ∂h/∂t`."""

    speed: float
    damping: float

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        symbol = np.zeros((*wavenumber.shape, 2, 2)) + np.array([[0, 1], [0, -self.damping]])
        symbol[..., 1, 0] = -((self.speed * wavenumber) ** 2)
        return symbol


@dataclass(frozen=True)
class SwiftHohenberg(Dynamics):
    """`∂h/∂t = −strength (∇² + 1/scale²)² h`. Ripples of wavelength 2π·scale last longest."""

    scale: float
    strength: float = 1.0

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        return -self.strength * (wavenumber[..., None, None] ** 2 - self.scale**-2) ** 2


@dataclass(frozen=True)
class Symbol(Dynamics):
    """Your own real symbol, as a function of the wavenumber's size. It returns a growth rate or a matrix for each."""

    function: Callable[[FloatArray], Any]

    def symbol(self, wavenumber: FloatArray) -> FloatArray:
        symbol = np.asarray(self.function(wavenumber))
        if symbol.dtype.kind == "c" or not np.isfinite(symbol).all():
            raise InputError("a symbol must be real and finite. Write an oscillation as a 2×2 matrix.")
        return symbol[..., None, None] if symbol.shape == wavenumber.shape else symbol
