"""Estimate the unknown parts of a prior from the first data, by restricted maximum likelihood (`learn/reml.py`)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.engine.basis.octaves import LEVELS, spectrum_of
from surfrec.engine.basis.pyramid import CUBIC
from surfrec.engine.basis.pyramid_prior import Model, pyramid_for, suitable_degree
from surfrec.engine.learn.local_roughness import learn_roughness
from surfrec.engine.learn.reml import debias
from surfrec.engine.learn.spectrum_families import FreeOctaves, Parametric
from surfrec.engine.update.fit import LOOSE, STRICT, USUAL, Fit
from surfrec.evidence import Evidence
from surfrec.grid import Grid
from surfrec.observation_rows import row_sums
from surfrec.priors import Auto, Prior

_ROUGHNESS_ROUNDS, _TAIL_ROUNDS = 2, 2
_STEEPEST = 6.0  # the growth of power per octave below what data resolve; terrain has 4 to 10
_CUBIC_POWER = np.array([1.1] + [1.6] * (LEVELS - 1))  # over quadratic power, for the same variogram


def first_guess(grid: Grid, aspect: float, evidence: Sequence[Evidence]) -> Model:
    """Return an exponential prior of unbounded length, at the scale of the data."""
    scales, largest_height = [], 0.0
    for each in evidence:
        sums = row_sums(each.rows)
        if sums.any():
            heights = each.values[sums != 0] / sums[sums != 0]
            scale = np.var(heights) / max(grid.shape)
            largest_height = max(largest_height, np.abs(heights).max())
        else:
            scale = np.sum(each.values**2) / np.sum(each.rows.data**2)
        scales.append(scale if each.learn_noise else max(scale, 1e-4 * np.min(each.noise) ** 2))
    scale = max(*scales, (1e-7 * largest_height) ** 2) or 1e-14  # constant data still need some relief
    power = scale * 2.0 ** np.arange(LEVELS)
    power[0] *= 0.4
    return Model(pyramid_for(grid, aspect), power)


def learn_prior(fit: Fit, prior: Prior | Auto, *, allow_cubic: bool = True) -> tuple[Prior, dict[str, float]]:
    """Move the fit to the likeliest model. Return the complete prior, and the errors of its learned parameters.

    The fit's model must come from `first_guess`.
    """
    with stage("learning the prior"):
        if isinstance(prior, Auto):
            return _learn_octaves(fit, prior, allow_cubic), {}
        return _learn_parameters(fit, prior, allow_cubic)


def learn_local_roughness(fit: Fit, levels: int) -> None:
    """Learn the roughness of this many levels, and the weights of outliers with it, where the octaves are known."""
    for term in fit.terms:
        term.start_at_full_variance()
    fit.last_round = fit.solve_with_local_noise(in_gaps=False)
    _learn_roughness_and_tails(fit, levels)


def _learn_parameters(fit: Fit, template: Prior, allow_cubic: bool) -> tuple[Prior, dict[str, float]]:
    family = Parametric.guessed(template, fit.model.pyramid, fit.grid, fit.model.power)
    family, _ = fit.converge(fit.start_on_windows(family), STRICT)
    if allow_cubic and _switch_to_cubic(fit):
        family = replace(family, pyramid=fit.model.pyramid)
    family, log_errors = fit.converge(family, STRICT)
    fit.solution = fit.solve()

    def measure(surface: FloatArray, rng: np.random.Generator) -> list[FloatArray]:
        return [term.simulate(surface, misfit, rng) for term, misfit in zip(fit.terms, fit.misfits, strict=True)]

    family, log_errors = debias(family, log_errors, fit.grid, fit.solution.covariance, measure)
    prior = family.prior()
    errors = zip(template.unknown, log_errors, strict=True)
    return prior, {name: getattr(prior, name) * float(error) for name, error in errors}


def _learn_octaves(fit: Fit, prior: Auto, allow_cubic: bool) -> Prior:
    fit.learns_tails = not prior.local  # until local roughness is known, rough ground would pass for outliers
    guess = FreeOctaves(np.log(fit.model.power))
    if fit.start_on_windows(guess) is guess:
        fit.converge(guess)
    if (allow_cubic and _switch_to_cubic(fit)) or fit.last_round is None:
        fit.converge(FreeOctaves(np.log(fit.model.power)), LOOSE if prior.local else USUAL)
    _extend_below_data(fit)
    if prior.local:
        _learn_roughness_and_tails(fit)
    return spectrum_of(fit.model.power, fit.model.pyramid, fit.grid.spacing, prior.aspect)


def _learn_roughness_and_tails(fit: Fit, levels: int | None = None) -> None:
    """Estimate the local roughness and the robust weights in turn, starting from the last solve of the octaves."""
    assert fit.last_round is not None
    fit.model = learn_roughness(fit.last_round, fit.model.power, levels)
    has_outliers_to_find = any(term.is_robust for term in fit.terms)
    for done in range(1, _ROUGHNESS_ROUNDS + _TAIL_ROUNDS * has_outliers_to_find):
        fit.learns_tails = done >= _ROUGHNESS_ROUNDS
        solution = fit.solve(in_gaps=fit.learns_tails)
        fit.learn_local_noise()
        if not fit.refine(solution) and fit.learns_tails:
            fit.solution = solution
            return
        fit.model = learn_roughness(solution, levels=levels)
        del solution  # so that the next factor can take its memory


def _extend_below_data(fit: Fit) -> None:
    """Extrapolate the power into octaves finer than the data's footprint.

    Too little there would make sigma too small.
    """
    footprint = min(term.evidence.rows.nnz / len(term.evidence.values) for term in fit.terms) ** 0.5
    unseen_levels = int(np.log2(footprint) + 0.2) if footprint > 2.5 else 0
    power = fit.model.power.copy()
    for level in reversed(range(unseen_levels)):
        growth = _STEEPEST if level else 2 * _STEEPEST
        power[level] = max(power[level], power[level + 1] / growth)
    fit.model = replace(fit.model, power=power)


def _switch_to_cubic(fit: Fit) -> bool:
    """Move to the cubic spline if the surface has turned out smooth and has gaps to fill, and tell whether it has."""
    power, pyramid = fit.model.power, fit.model.pyramid
    has_gaps = fit.fraction_measured() < 0.98
    growth_per_octave = (power[4] / power[1]) ** (1 / 3)
    if not has_gaps or pyramid.cuts is not None or suitable_degree(growth_per_octave, fit.grid) != CUBIC:
        return False
    fit.restart_on(Model(replace(pyramid, degree=CUBIC), power * _CUBIC_POWER))
    return True
