"""Take each survey's own alignment and correlated error out, as the ground that did not move shows them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.dynamics._track import Change, Track
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.adding import add_first_evidence
from surfrec.engine.update.aligning.grouping import with_error
from surfrec.engine.update.aligning.stable import aligned_on_stable_ground, find_stable_ground
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence, SourceError, less_surface
from surfrec.grid import Grid, cell_areas
from surfrec.priors import Auto
from surfrec.source import Piece


class Alignment(NamedTuple):
    """A survey as it was corrected, and the variance that its error leaves in each cell and in a volume."""

    survey: Evidence
    variance: FloatArray | float = 0.0
    volume_variance: float = 0.0


def align_first_survey(grid: Grid, survey: Evidence, reference: Evidence | None, stable: BoolArray | None) -> Alignment:
    """Later surveys are aligned to this one. So what is open in its error is no doubt in any change."""
    error = survey.error
    if reference is not None:
        known = _alone(grid, replace(reference, error=None))
        heights = _where_measured(known, Estimate(known.posterior.mean, np.sqrt(known.posterior.variance)))
        return Alignment(_aligned(grid, survey, heights, error or SourceError.unknown(), stable).survey)
    if error is None or error.is_open or stable is not None:
        return Alignment(replace(survey, error=None))
    return _doubted(grid, survey, error)


def align_next_survey(last: Track, survey: Evidence, stable: BoolArray | None) -> Alignment:
    grid, error = last.knowledge.grid, survey.error
    if stable is None and not (error and error.is_open):
        return Alignment(survey) if error is None else _doubted(grid, survey, error)
    earlier = _where_measured(last.belief, Estimate(last.mean, last.sigma))
    return _aligned(grid, survey, earlier, _of_difference(error or SourceError.unknown(), last.first_error), stable)


def with_doubt_of(alignment: Alignment, last: Track, change: Change) -> Change:
    """Add what is left of the errors at both ends of an interval to the sigmas of its change."""
    variance, of_volume = alignment.variance + last.alignment_variance, alignment.volume_variance + last.volume_variance
    if not np.any(variance):
        return change
    difference = Estimate(change.difference.mean, np.sqrt(change.difference.sigma**2 + variance))
    gained, lost, net = (
        Estimate(volume.mean, (volume.sigma**2 + of_volume) ** 0.5)
        for volume in (change.gained, change.lost, change.net)
    )
    significant = np.abs(difference.mean) > 1.96 * difference.sigma
    return change._replace(difference=difference, significant=significant, gained=gained, lost=lost, net=net)


def _aligned(grid: Grid, survey: Evidence, other: Estimate, error: SourceError, stable: BoolArray | None) -> Alignment:
    survey = replace(survey, error=None)
    alone = _alone(grid, survey)
    stable = find_stable_ground(alone, other, error) if stable is None else stable
    aligned = aligned_on_stable_ground(alone, other, stable, error)

    # The other heights show the error. They must not replace the survey's, as they do in `aligned`.
    correction = _measured_by(aligned) - alone.posterior.mean
    moving = (alone.knowledge.support > 0) & np.isfinite(other.mean) & ~stable
    return Alignment(less_surface(survey, -correction), *_added_variance(aligned, alone, moving))


def _doubted(grid: Grid, survey: Evidence, error: SourceError) -> Alignment:
    survey = replace(survey, error=None)
    alone = _alone(grid, survey)
    return Alignment(survey, *_added_variance(with_error(alone.knowledge, error), alone, alone.knowledge.support > 0))


def _added_variance(doubted: Belief, alone: Belief, counted: BoolArray) -> tuple[FloatArray, float]:
    """Return how much more variance the first has: in each cell, and in the volume over those that are counted."""
    areas = counted * cell_areas(alone.knowledge.grid)
    of_volume = doubted.posterior.variance_of_sum(areas) - alone.posterior.variance_of_sum(areas)
    return (doubted.posterior.variance - alone.posterior.variance).clip(0), max(of_volume, 0.0)


def _of_difference(own: SourceError, first: SourceError | None) -> SourceError:
    """A track stays in the frame of its first survey, so each later one differs from it by the errors of both."""
    if first is None:
        return own
    sizes = {name: (getattr(own, name), getattr(first, name)) for name in ("sigma", "offset", "tilt", "shift")}
    both = {name: None if None in pair else math.hypot(*pair) for name, pair in sizes.items()}
    return SourceError(length=own.length or first.length, **both)


def _alone(grid: Grid, survey: Evidence) -> Belief:
    return add_first_evidence(grid, Auto(), [Piece(survey)], allow_cubic=False)


def _where_measured(belief: Belief, heights: Estimate) -> Estimate:
    return Estimate(np.where(belief.knowledge.support > 0, heights.mean, np.nan), heights.sigma)


def _measured_by(aligned: Belief) -> FloatArray:
    """Return the surface that the survey's data give on their own, once their error is taken out."""
    assert aligned.joint is not None
    reference, own = aligned.joint.readings()
    return Belief(replace(aligned.knowledge, data=own.without_error(reference.seen), groups=())).posterior.mean
