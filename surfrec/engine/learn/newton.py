"""Learn the prior's parameters and the noise by restricted maximum likelihood.

With each detail's posterior mean m and variance v in units of its prior, the slope of the log
likelihood in an octave's log power is `(Σm² − Σ(1 − v)) / 2`. Its curvature is taken as the average
information matrix, which costs one solve per parameter. Newton steps follow.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._jit import in_parallel
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.octaves import LEVELS, fit_octaves
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.posterior.solution import Posterior
from surfrec.engine.update.data_terms import Misfit, Term
from surfrec.grid import Grid
from surfrec.priors import Prior

_LONGEST_STEP = 2.0  # in log variance
# Of log noise variance about level 0's power, above it and below it. In one raster both are white and
# cannot be told apart. The noise then gets at least half, which errs toward a larger sigma.
_NOISE_SPREADS = (3.0, 0.15)


class Family(Protocol):
    """Spectra with parameters, and a weak Gaussian belief about those."""

    parameters: FloatArray

    def power(self) -> FloatArray: ...

    def jacobian(self) -> FloatArray:
        """(LEVELS, parameters): of log power."""

    def belief(self) -> tuple[FloatArray, FloatArray]:
        """The slope and curvature of the log density of the parameters."""


class FreeOctaves:
    """Any spectrum. Octaves that the data do not reach continue the trend of those they do."""

    # Second differences of log power. Exponential and Matérn priors give −1 to −1.6 at level 0,
    # which is white and not a spline, and about 0 above.
    _BEND, _BEND_SPREAD = -1.3, 0.6
    _GROWTH, _GROWTH_SPREAD = np.log(2.5), 1.5

    def __init__(self, power: FloatArray) -> None:
        self.parameters = np.log(power)

    def power(self) -> FloatArray:
        return np.exp(self.parameters)

    def jacobian(self) -> FloatArray:
        return np.eye(LEVELS)

    def belief(self) -> tuple[FloatArray, FloatArray]:
        growth, bend = np.diff(np.eye(LEVELS), axis=0), np.diff(np.eye(LEVELS), 2, axis=0)
        rows = np.vstack([growth / self._GROWTH_SPREAD, bend / self._BEND_SPREAD])
        expected = np.zeros(len(rows))
        expected[: LEVELS - 1], expected[LEVELS - 1] = (
            self._GROWTH / self._GROWTH_SPREAD,
            self._BEND / self._BEND_SPREAD,
        )
        return rows.T @ (expected - rows @ self.parameters), rows.T @ rows


class Parametric:
    """A prior with some parameters left out. They are learned as logarithms."""

    _SPREAD = 4.0  # about the starting values; it matters only where the data say nothing
    _LIMITS = {"smoothness": (0.1, 5.0), "hurst": (0.05, 2.0)}  # noqa: RUF012

    def __init__(self, prior: Prior, pyramid: Pyramid, grid: Grid, start: FloatArray) -> None:
        """`start` is a first guess of the power per octave."""
        self._template, self.pyramid, self._spacing = prior, pyramid, grid.spacing
        extent = max(grid.shape[0] * grid.spacing[1], grid.shape[1] * grid.spacing[0])
        guess = {"sigma": 1.0, "length": extent / 4, "smoothness": 0.7, "hurst": 0.7}
        self.parameters = np.log([guess.get(name, 1.0) for name in prior.unknown])
        if "sigma" in prior.unknown:
            self.parameters[prior.unknown.index("sigma")] = np.log(start[:5].sum() / self.power()[:5].sum()) / 2
        self._start = self.parameters.copy()

    def prior(self, change: FloatArray | float = 0.0) -> Prior:
        values = zip(self._template.unknown, np.exp(self.parameters + change), strict=True)
        limited = {name: float(np.clip(value, *self._LIMITS.get(name, (0, np.inf)))) for name, value in values}
        return replace(self._template, **limited)

    def power(self, change: FloatArray | float = 0.0) -> FloatArray:
        return fit_octaves(self.prior(change), self.pyramid, self._spacing)

    def jacobian(self) -> FloatArray:
        steps, power = 0.02 * np.eye(len(self.parameters)), self.power()
        return np.column_stack([(self.power(step) - self.power(-step)) / (0.04 * power) for step in steps])

    def belief(self) -> tuple[FloatArray, FloatArray]:
        return (self._start - self.parameters) / self._SPREAD**2, np.eye(len(self._start)) / self._SPREAD**2


class Step(NamedTuple):
    gain: float  # the log likelihood that the step was expected to add
    errors: FloatArray  # the standard errors of the family's parameters


def newton_step(posterior: Posterior, family: Family | None, terms: Sequence[Term], misfits: Sequence[Misfit]) -> Step:
    """Move the family's parameters, and the noise of the terms that ask for it, in place."""
    noisy = [(term, fit) for term, fit in zip(terms, misfits, strict=True) if term.evidence.learn_noise]
    count = len(family.parameters) if family else 0
    directions = _octave_directions(posterior, family.jacobian()) if family else []
    directions += [_noise_direction(*pair) for pair in noisy]
    slope, stiffness = np.array([[each.slope, each.stiffness] for each in directions]).T
    curvature = _average_information(posterior, directions) * np.sqrt(np.outer(stiffness, stiffness))
    if family:
        pull, firmness = family.belief()
        # An octave that the data push toward zero is held by the belief, where the average information misses.
        firmness = firmness + np.diag(np.minimum(-slope[:count], pull).clip(0))
        slope[:count] += pull
        curvature[:count, :count] += firmness
    for index, (term, _) in enumerate(noisy, count):
        level = np.log(term.scale**2 * np.mean(term.evidence.noise**2) / posterior.model.power[0])
        effect = np.eye(len(slope))[index]
        effect[:count] = -family.jacobian()[0] if family else 0
        firm = 1 / _NOISE_SPREADS[bool(level < 0.05 and family)] ** 2
        slope -= firm * level * effect
        curvature += firm * np.outer(effect, effect)

    curvature += 1e-6 * np.eye(len(slope))  # constant data fix no scale
    step = _bounded_solve(curvature, slope)
    if family:
        family.parameters = family.parameters + step[:count]
    for (term, _), change in zip(noisy, step[count:], strict=True):
        term.scale *= float(np.exp(change / 2))
    return Step(float(step @ slope) / 2, np.sqrt(np.diag(np.linalg.inv(curvature)))[:count])


def roughened(posterior: Posterior) -> Model | None:
    """The model with more power in the octaves where the data clearly find more; None if there are none."""
    model, (found, expected) = posterior.model, _octave_sums(posterior)
    ratio = np.where(found > 1.5 * expected + 20, found / (expected + 1e-9), 1).clip(1, 30)
    return (
        replace(model, power=model.power * np.append(ratio, np.ones(LEVELS - len(ratio)))) if ratio.max() > 1 else None
    )


def _octave_sums(posterior: Posterior) -> tuple[FloatArray, FloatArray]:
    """Σm² and Σ(1 − v) in each level. They are equal where its power is right."""
    starts, (mean, variance) = posterior.system.pyramid.starts[:-1], posterior.details
    return np.add.reduceat(mean**2, starts), np.add.reduceat(1 - variance, starts)


class _Direction(NamedTuple):
    """How the likelihood answers to one parameter."""

    slope: float
    stiffness: float
    octaves: FloatArray | None  # the parameter's effect on each level's log power
    force: FloatArray | None = None  # of a noise parameter, on the nodes
    own: float = 0.0


def _stiffness(found: float, expected: float) -> float:
    """Scales the curvature so that, far from the optimum, a step is `log(found / expected)`."""
    ratio = np.clip(expected / max(found, 1e-300), 1e-12, 1e12)
    return 1.0 if abs(ratio - 1) < 1e-6 else float((ratio - 1) / np.log(ratio))


def _octave_directions(posterior: Posterior, jacobian: FloatArray) -> list[_Direction]:
    found, expected = _octave_sums(posterior)
    return [
        _Direction(effect @ (found - expected) / 2, _stiffness(effect**2 @ found, effect**2 @ expected), effect)
        for effect in jacobian[: len(found)].T
    ]


def _noise_direction(term: Term, misfit: Misfit) -> _Direction:
    part = misfit.share * misfit.residual
    found, expected = float(part @ (misfit.residual / misfit.total)), float(misfit.share @ misfit.freedom)
    force, own = -(term.rows.T @ (part / misfit.total)), float(part @ (part / misfit.total))
    return _Direction((found - expected) / 2, _stiffness(found, expected), None, force, own)


def _average_information(posterior: Posterior, directions: list[_Direction]) -> FloatArray:
    pyramid, mean = posterior.system.pyramid, posterior.details[0]
    active = [k for k, each in enumerate(directions) if each.octaves is None or each.octaves.any()]
    effects = np.array([np.zeros(pyramid.depth) if each.octaves is None else each.octaves for each in directions])
    own = effects * np.add.reduceat(mean**2, pyramid.starts[:-1]) @ effects.T
    own += np.diag([each.own for each in directions])
    pull = mean / np.sqrt(posterior.model.variance)

    def force(k: int) -> FloatArray:
        if (given := directions[k].force) is not None:
            return given
        on_details = pull * pyramid.per_node(effects[k])
        return on_details - pyramid.parents.T @ on_details

    forces = np.array(in_parallel(force, active))
    own[np.ix_(active, active)] -= in_parallel(lambda each: np.einsum("ij,j", forces, posterior.respond(each)), forces)
    values, vectors = np.linalg.eigh((own + own.T) / 4)
    return vectors * values.clip(0) @ vectors.T


def _bounded_solve(curvature: FloatArray, slope: FloatArray) -> FloatArray:
    """Levenberg's damping, on each parameter whose step is too long."""
    damping = np.zeros(len(slope))
    for _ in range(200):
        step = np.linalg.solve(curvature + np.diag(damping), slope)
        if not (long := np.abs(step) > _LONGEST_STEP).any():
            break
        damping[long] = 1.5 * damping[long] + 1e-4 * np.diag(curvature)[long]
    return step
