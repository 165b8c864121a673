"""Change detection after an update: differences, volumes, the survey's gaps, and two-filter smoothing in time."""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._threads import as_they_come
from surfrec.cut_and_fill import unresolved_sizes, volumes_either_side
from surfrec.dynamics._prediction import Forecast
from surfrec.dynamics._track import Change, cell_averages
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.kalman_update import add_first_evidence
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence
from surfrec.grid import Grid, cell_areas
from surfrec.priors import Auto
from surfrec.source import Piece

_DRAWS = 30  # posterior samples behind the volumes gained and lost


def interpolation_of(survey: Evidence, grid: Grid) -> Estimate | None:
    """Return what a survey alone says of its own gaps, with an infinite sigma elsewhere. None if it has no gaps."""
    gaps = np.isnan(cell_averages(survey, grid).mean)
    if not gaps.any():
        return None
    alone = add_first_evidence(grid, Auto(), [Piece(survey)], allow_cubic=False).posterior
    return Estimate(alone.mean, np.where(gaps, np.sqrt(alone.variance), np.inf))


def blend_gaps_with_survey(updated: Belief, alone: Estimate) -> Belief:
    """Blend the gaps toward the survey's own interpolation, the more so the more certain that is.

    Waves and plants do not persist as the dynamics, which were learned from the rest of the surface, would predict.
    """
    mean, sigma = updated.posterior.mean, np.sqrt(updated.posterior.variance)
    fraction = sigma / (sigma + alone.sigma)
    return updated.adjusted(mean + fraction * (alone.mean - mean), alone.sigma**2)


def measure_change(forecast: Forecast, updated: Belief, volumes: list[Estimate]) -> Change:
    grid, last, posterior = updated.knowledge.grid, forecast.last, updated.posterior
    residual, noise = cell_averages(forecast.change.survey, grid, about=posterior.mean)
    surveyed = np.isfinite(residual)
    unsmoothed = posterior.mean + np.nan_to_num(residual)
    unsmoothed_sigma = np.where(surveyed, noise, np.sqrt(posterior.variance))
    difference = Estimate(unsmoothed - last.mean, np.hypot(unsmoothed_sigma, last.sigma))
    significant = np.abs(difference.mean) > 1.96 * difference.sigma
    gained, lost, net = volumes
    return Change(difference, significant, gained, lost, net, forecast.rate, forecast.change.prior.length)


def measure_volumes(forecast: Forecast, updated: Belief) -> list[Estimate]:
    """Return the volume gained, lost and net, in the cells that both surveys cover.

    The net volume is exact. The other two are not linear in the change, so they come from draws.
    """
    grid = updated.knowledge.grid
    counted = np.isfinite(cell_averages(forecast.change.survey, grid).mean) & forecast.last.surveyed
    areas = np.where(counted, cell_areas(grid), 0.0)
    net = forecast.sum_of_change(updated, areas)

    def drawn(rng: np.random.Generator) -> FloatArray:
        return (areas * forecast.draw_change(updated, rng))[counted]

    sides, (mean, mean_square) = [], np.zeros((2, np.count_nonzero(counted)))
    for volumes in as_they_come(drawn, np.random.default_rng(0).spawn(_DRAWS)):
        sides.append((volumes.clip(0).sum(), (-volumes).clip(0).sum()))
        mean, mean_square = mean + volumes / _DRAWS, mean_square + volumes**2 / _DRAWS
    unresolved = unresolved_sizes(mean, np.sqrt((mean_square - mean**2).clip(0))).sum()
    return [*volumes_either_side(np.transpose(sides), net, float(unresolved)), net]


def combine_both_ways(forward: Estimate, backward: Estimate, alone: Estimate) -> Estimate:
    """Join the estimates from earlier and from later surveys, cell by cell (Wall, 4.9 and 4.10).

    Both hold the epoch's own survey, so what that says `alone` is taken out once.
    """
    forward_weight, backward_weight = forward.sigma**-2, backward.sigma**-2
    own_weight = np.minimum(alone.sigma**-2, np.minimum(forward_weight, backward_weight))
    total = forward_weight + backward_weight - own_weight
    gradient = backward_weight * (backward.mean - forward.mean) - own_weight * (alone.mean - forward.mean)
    return Estimate(forward.mean + gradient / total, total**-0.5)
