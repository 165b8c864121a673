"""The families of spectra that can be learned: any power in each octave, or a named prior's parameters."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.basis.octaves import LEVELS, fit_octaves
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.grid import Grid
from surfrec.priors import Prior

# What is expected of log power from one octave to the next, and within which spread.
_GROWTH, _GROWTH_SPREAD = np.log(2.5), 1.5
# The same for its second difference at level 0, which is white and not a spline. Exponential and Matérn
# priors give −1 to −1.6 there, and about 0 above.
_FIRST_BEND, _BEND_SPREAD = -1.3, 0.6

_PARAMETER_SPREAD = 4.0  # of a log parameter about its first guess; it matters only where the data say nothing
_LIMITS = {"smoothness": (0.1, 5.0), "hurst": (0.05, 2.0)}
_DERIVATIVE_STEP = 0.02  # in a log parameter


class Family(Protocol):
    """Spectra that depend on some parameters, with a weak Gaussian hyperprior on those."""

    @property
    def parameters(self) -> FloatArray: ...

    def moved(self, step: FloatArray) -> Self:
        """Return the member whose parameters are greater by a step."""

    def power(self) -> FloatArray:
        """Return the power in each level of the pyramid."""

    def jacobian(self) -> FloatArray:
        """Return the derivative (levels, parameters) of log power."""

    def hyperprior(self) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and the precision of the hyperprior, at the present parameters."""


@dataclass(frozen=True, eq=False)
class FreeOctaves:
    """Any spectrum. The parameters are log powers, and those that no data reach continue the others' trend."""

    parameters: FloatArray

    def moved(self, step: FloatArray) -> "FreeOctaves":
        return FreeOctaves(self.parameters + step)

    def power(self) -> FloatArray:
        return np.exp(self.parameters)

    def jacobian(self) -> FloatArray:
        return np.eye(LEVELS)

    def hyperprior(self) -> tuple[FloatArray, FloatArray]:
        growth, bend = np.diff(np.eye(LEVELS), axis=0), np.diff(np.eye(LEVELS), 2, axis=0)
        expected_growth = np.full(len(growth), _GROWTH)
        expected_bend = np.zeros(len(bend))
        expected_bend[0] = _FIRST_BEND
        rows = np.vstack([growth / _GROWTH_SPREAD, bend / _BEND_SPREAD])
        expected = np.append(expected_growth / _GROWTH_SPREAD, expected_bend / _BEND_SPREAD)
        return rows.T @ (expected - rows @ self.parameters), rows.T @ rows


@dataclass(frozen=True, eq=False)
class Parametric:
    """A prior with some values left out. The parameters are their logarithms."""

    template: Prior
    pyramid: Pyramid
    spacing: tuple[float, float]
    first_guess: FloatArray
    parameters: FloatArray

    @classmethod
    def guessed(cls, template: Prior, pyramid: Pyramid, grid: Grid, power: FloatArray) -> "Parametric":
        """Start from usual values, with the sigma that gives about this power in the finest octaves."""
        extent = max(grid.shape[0] * grid.spacing[1], grid.shape[1] * grid.spacing[0])
        usual = {"sigma": 1.0, "length": extent / 4, "smoothness": 0.7, "hurst": 0.7}
        guess = np.log([usual.get(name, 1.0) for name in template.unknown])
        if "sigma" in template.unknown:
            unit_power = cls(template, pyramid, grid.spacing, guess, guess).power()
            guess[template.unknown.index("sigma")] = np.log(power[:5].sum() / unit_power[:5].sum()) / 2
        return cls(template, pyramid, grid.spacing, guess, guess)

    def moved(self, step: FloatArray) -> "Parametric":
        return replace(self, parameters=self.parameters + step)

    def prior(self) -> Prior:
        values = zip(self.template.unknown, np.exp(self.parameters), strict=True)
        limited = {name: float(np.clip(value, *_LIMITS.get(name, (0, np.inf)))) for name, value in values}
        return replace(self.template, **limited)

    def power(self) -> FloatArray:
        return fit_octaves(self.prior(), self.pyramid, self.spacing)

    def jacobian(self) -> FloatArray:
        return self._jacobian

    @cached_property
    def _jacobian(self) -> FloatArray:
        steps = _DERIVATIVE_STEP * np.eye(len(self.parameters))
        changes = [self.moved(step).power() - self.moved(-step).power() for step in steps]
        return np.column_stack(changes) / (2 * _DERIVATIVE_STEP * self.power()[:, None])

    def hyperprior(self) -> tuple[FloatArray, FloatArray]:
        precision = _PARAMETER_SPREAD**-2
        return precision * (self.first_guess - self.parameters), precision * np.eye(len(self.parameters))
