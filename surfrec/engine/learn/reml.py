"""Restricted maximum likelihood (REML) for the spectrum and the noise, by average-information Newton steps.

Take each detail's posterior mean m and variance v, in units of its prior. If an octave's power is right, the power that
is *found* there, Σm², equals the power that is *expected*, Σ(1 − v). Half their difference is the gradient of the log
likelihood in that octave's log power, and the same holds for a noise and its residuals. The Hessian is replaced by the
average information matrix (Gilmour, Thompson and Cullis 1995), which costs half a solve for each octave.

The pyramid only approximates a stationary prior, and reads smooth surfaces as a little rougher than they are. `debias`
removes that by indirect inference: it reports the parameters whose exact samples, measured as the data were, lead the
pyramid to the same fit.
"""

from collections.abc import Callable, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts
from surfrec.engine.learn.spectrum_families import Family, Parametric
from surfrec.engine.posterior.sparse_system import Covariance, Solution
from surfrec.grid import Grid
from surfrec.priors._realizations import sample_fields

_LONGEST_STEP = 2.0  # in log variance
# The spread of log noise variance about level 0's log power, above it and below it. In one raster both are
# white and cannot be told apart. The noise then gets at least half, which errs toward a larger sigma.
_NOISE_SPREAD_ABOVE, _NOISE_SPREAD_BELOW = 3.0, 0.15
_HELD_RATIO = 0.05  # the log of noise variance over level 0's power, up to which the smaller spread holds
_CONVERGED_NOISE = 0.3  # a step in log variance, after which a Newton step leaves a few percent

_ROUNDS = 3
_MAX_SAMPLES, _ENOUGH_FOR_SCATTER = 30, 6
_SIMULATED_CELLS = 10**6  # in each round, over all its samples

Measure = Callable[[FloatArray, np.random.Generator], Sequence[FloatArray]]


class Misfit(NamedTuple):
    """The residuals of some measurements in a solution. Each field has one value for each measurement."""

    residual: FloatArray  # the value, minus what the solution's mean reads there
    variance: FloatArray  # the solution's, of what is read there
    given_variance: FloatArray  # what the measurement entered the solve with
    noise_fraction: FloatArray  # the part of that which is its own noise
    ordinary_variance: FloatArray  # what it would have entered with, were it not down-weighted

    @property
    def freedom(self) -> FloatArray:
        """The redundancy number of each measurement, which is one minus its leverage."""
        return np.maximum(1 - self.variance / self.given_variance, 1e-9)

    def left_out(self) -> tuple[FloatArray, FloatArray]:
        """Return the leave-one-out residuals, and their sigmas without robust down-weighting."""
        return self.residual / self.freedom, np.sqrt(np.abs(self.variance) / self.freedom + self.ordinary_variance)


class UnknownNoise(NamedTuple):
    """Measurements whose noise is known only up to a factor. `variance` is their mean noise variance so far."""

    rows: sparse.csr_array
    misfit: Misfit
    variance: float


class Step(NamedTuple):
    parameter_change: FloatArray
    noise_factors: FloatArray  # by which each unknown noise's sigma is to be multiplied
    gain: float  # the log likelihood that the step is expected to add
    errors: FloatArray  # the standard errors of the family's parameters
    # noise and level 0 are so confounded that a step may gain little, and still be far from the optimum
    is_noise_moving: bool


class _Direction(NamedTuple):
    """The derivatives of the log likelihood by one parameter."""

    slope: float
    curvature_factor: float
    octave_effect: FloatArray  # on each level's log power; zero for a noise
    noise_right_side: FloatArray | None = None  # the derivative of the normal equations' right side, on the nodes
    noise_information: float = 0.0  # were the surface known


def newton_step(solution: Solution, family: Family | None, noises: Sequence[UnknownNoise] = ()) -> Step:
    """Return the step for the family's parameters, if there is a family, and for the noises."""
    if not (family or noises):
        return Step(np.zeros(0), np.zeros(0), 0.0, np.zeros(0), is_noise_moving=False)
    jacobian = family.jacobian() if family else np.zeros((len(solution.model.power), 0))
    count = jacobian.shape[1]
    directions = _octave_directions(solution, jacobian) + [_noise_direction(solution, noise) for noise in noises]
    slope = np.array([direction.slope for direction in directions])
    factors = np.array([direction.curvature_factor for direction in directions])
    curvature = _average_information(solution, directions) * np.sqrt(np.outer(factors, factors))

    if family:
        prior_gradient, prior_precision = family.hyperprior()
        # An octave that the data push toward zero is held only by the hyperprior. The average information misses that
        # curvature, so it is added.
        held = np.minimum(-slope[:count], prior_gradient).clip(0)
        slope[:count] += prior_gradient
        curvature[:count, :count] += prior_precision + np.diag(held)

    held_noises = []
    for index, noise in enumerate(noises, count):
        log_ratio = np.log(noise.variance / solution.model.power[0])
        ratio_effect = np.zeros(len(slope))
        ratio_effect[:count], ratio_effect[index] = -jacobian[0], 1
        spread = _NOISE_SPREAD_ABOVE
        if family and log_ratio < _HELD_RATIO:
            spread = _NOISE_SPREAD_BELOW
            held_noises.append((log_ratio, ratio_effect))
        slope -= log_ratio * ratio_effect / spread**2
        curvature += np.outer(ratio_effect, ratio_effect) / spread**2

    curvature += 1e-6 * np.eye(len(slope))  # a ridge, since constant data determine no scale
    step = _solve_with_bounded_steps(curvature, slope)
    errors = np.sqrt(np.diag(np.linalg.inv(curvature)))
    breaks_free = any(log_ratio + effect @ step >= _HELD_RATIO for log_ratio, effect in held_noises)
    # For scattered points, relief within a cell can dwarf the noise, whose estimate then drifts without changing the
    # fit. So the test of convergence scales each step by the noise's fraction of the variance.
    fractions = np.array([noise.misfit.noise_fraction.mean() for noise in noises])
    is_noise_moving = breaks_free or bool((fractions * np.abs(step[count:]) > _CONVERGED_NOISE).any())
    return Step(step[:count], np.exp(step[count:] / 2), float(step @ slope) / 2, errors[:count], is_noise_moving)


def found_and_expected_power(solution: Solution) -> tuple[FloatArray, FloatArray]:
    """Return Σm² and Σ(1 − v) in each level."""
    starts = solution.model.pyramid.starts[:-1]
    return np.add.reduceat(solution.detail_mean**2, starts), np.add.reduceat(1 - solution.detail_variance, starts)


def _octave_directions(solution: Solution, jacobian: FloatArray) -> list[_Direction]:
    if not jacobian.size:
        return []
    found, expected = found_and_expected_power(solution)
    directions = []
    for effect in jacobian[: len(found)].T:
        slope = effect @ (found - expected) / 2
        directions.append(_Direction(slope, _curvature_factor(effect**2 @ found, effect**2 @ expected), effect))
    return directions


def _noise_direction(solution: Solution, noise: UnknownNoise) -> _Direction:
    misfit = noise.misfit
    own_residual = misfit.noise_fraction * misfit.residual
    weighted = own_residual / misfit.given_variance
    found = float(weighted @ misfit.residual)
    expected = float(misfit.noise_fraction @ misfit.freedom)
    return _Direction(
        slope=(found - expected) / 2,
        curvature_factor=_curvature_factor(found, expected),
        octave_effect=np.zeros(solution.model.pyramid.depth),
        noise_right_side=-(noise.rows.T @ weighted),
        noise_information=float(weighted @ own_residual),
    )


def _curvature_factor(found: float, expected: float) -> float:
    """Return the factor on the curvature with which a step, far from the optimum, is `log(found / expected)`."""
    ratio = np.clip(expected / max(found, 1e-300), 1e-12, 1e12)
    return 1.0 if abs(ratio - 1) < 1e-6 else float((ratio - 1) / np.log(ratio))


def _average_information(solution: Solution, directions: list[_Direction]) -> FloatArray:
    """Return the information on the parameters if the surface were known, minus what its uncertainty takes away."""
    pyramid = solution.model.pyramid
    effects = np.array([direction.octave_effect for direction in directions])
    found = np.add.reduceat(solution.detail_mean**2, pyramid.starts[:-1])
    information = effects * found @ effects.T + np.diag([direction.noise_information for direction in directions])

    # Each direction's right side is a sum of a few: one for each level, and one for each noise.
    noise_right_sides = {
        k: each.noise_right_side for k, each in enumerate(directions) if each.noise_right_side is not None
    }
    levels = np.flatnonzero(effects.any(axis=0)).tolist()
    fractions = np.hstack([effects[:, levels], np.eye(len(directions))[:, list(noise_right_sides)]])
    right_sides = chain((_right_side_of_level(solution, level) for level in levels), noise_right_sides.values())
    information -= fractions @ solution.covariance.between(right_sides, fractions.shape[1]) @ fractions.T

    symmetric = (information + information.T) / 2
    values, vectors = np.linalg.eigh(symmetric / 2)
    return vectors * values.clip(0) @ vectors.T


def _right_side_of_level(solution: Solution, level: int) -> FloatArray:
    """Return the gradient of the prior's energy in one level's details, on the nodes from that level on."""
    pyramid = solution.model.pyramid
    (first, stop), (indptr, indices, weights) = pyramid.starts[level : level + 2], parts(pyramid.parents)
    prior_gradient = solution.detail_mean[first:stop] / np.sqrt(solution.model.variance[first:stop])
    entries = slice(indptr[first], indptr[stop])
    to_parents = sparse.csc_array(
        (weights[entries], indices[entries], indptr[first : stop + 1] - indptr[first]),
        (pyramid.size, len(prior_gradient)),
    )
    return np.append(prior_gradient, -(to_parents @ prior_gradient)[stop:])


def _solve_with_bounded_steps(curvature: FloatArray, slope: FloatArray) -> FloatArray:
    """Apply Levenberg's damping to each parameter whose step is too long, until none is."""
    damping = np.zeros(len(slope))
    for _ in range(200):
        step = np.linalg.solve(curvature + np.diag(damping), slope)
        too_long = np.abs(step) > _LONGEST_STEP
        if not too_long.any():
            break
        damping[too_long] = 1.5 * damping[too_long] + 1e-4 * np.diag(curvature)[too_long]
    return step


def debias(
    fitted: Parametric, errors: FloatArray, grid: Grid, covariance: Covariance, measure: Measure
) -> tuple[Parametric, FloatArray]:
    """Return the corrected family, and the standard errors of its parameters.

    `errors` are the fit's own, which hold if the pyramid is the truth. The fits to the samples scatter more
    where it is not. `measure` gives what the covariance's blocks would read of a surface, with their noise.
    """
    count = int(np.clip(_SIMULATED_CELLS // grid.size, 1, _MAX_SAMPLES))
    corrected = fitted
    for _ in range(_ROUNDS):
        rng = np.random.default_rng(grid.size)  # the same in each round, so that the rounds converge
        truths = islice(sample_fields(corrected.prior().covariance, grid.shape, grid.spacing, rng), count)
        drifts = [newton_step(Solution(covariance, measure(truth, rng)), fitted).parameter_change for truth in truths]
        corrected = corrected.moved(-np.mean(drifts, axis=0).clip(-0.5, 0.5))
    if count >= _ENOUGH_FOR_SCATTER:
        errors = np.maximum(errors, np.std(drifts, axis=0, ddof=1))
    return corrected, errors * (1 + 1 / count) ** 0.5  # the correction has an error of its own
