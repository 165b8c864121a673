"""Each survey's systematic error: co-registered away where stable ground shows it, and else added to sigma.

The filter follows the surface as the surveys see it. Their remaining errors are added to its answers afterwards.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.dynamics._track import Change, Track
from surfrec.engine.coregistration.horizontal_shift import with_shift_as_patterns
from surfrec.engine.coregistration.stable_ground import aligned_on_stable_ground, find_stable_ground
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_terms import free_names
from surfrec.engine.update.kalman_update import add_first_evidence
from surfrec.error_model import ErrorModel, SourceError, combined, has_unknown_size
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence, minus_surface
from surfrec.grid import Grid, cell_areas
from surfrec.priors import Auto
from surfrec.source import Piece


class Alignment(NamedTuple):
    """A survey as it was corrected.

    Attributes
    ----------
    errors : those that it still has, if it was not aligned.
    variance, volume_variance : what aligning it left, in each cell and in a volume.
    """

    survey: Evidence
    errors: ErrorModel | None = None
    variance: FloatArray | float = 0.0
    volume_variance: float = 0.0
    is_aligned: bool = False


def needs_aligning(errors: ErrorModel | None) -> bool:
    """Tell whether errors ask for co-registration.

    A user's stated shift does; a camera's own pose uncertainty does not.
    """
    if errors is None:
        return False
    return (
        has_unknown_size(errors.stated)
        or bool(errors.open_patterns)
        or (errors.stated.is_open and errors.field_sigma is None)
    )


def error_to_find(errors: ErrorModel | None) -> SourceError:
    """Return the error that co-registration estimates. A camera's own patterns and field become one learned field."""
    if errors is None:
        return SourceError.unknown()
    return (
        combined(errors.stated, SourceError.unknown())
        if errors.field_sigma is not None or errors.patterns
        else errors.stated
    )


def align_first_survey(grid: Grid, survey: Piece, reference: Evidence | None, stable: BoolArray | None) -> Alignment:
    """Co-register the first survey to any reference.

    If later ones are co-registered to it, its error cancels in changes.
    """
    if reference is None:
        return Alignment(survey.evidence, survey.errors, is_aligned=stable is not None or needs_aligning(survey.errors))
    known = _alone(grid, reference)
    heights = _where_measured(known, Estimate(known.posterior.mean, np.sqrt(known.posterior.variance)))
    return Alignment(
        _aligned(grid, survey.evidence, heights, error_to_find(survey.errors), stable).survey, is_aligned=True
    )


def align_next_survey(last: Track, survey: Piece, stable: BoolArray | None) -> Alignment:
    """Co-register a survey to the track.

    That is in the first survey's frame, so the two differ by the errors of both.
    """
    if stable is None and not needs_aligning(survey.errors):
        return Alignment(survey.evidence, survey.errors)
    earlier = _where_measured(last.belief, Estimate(last.mean, last.sigma))
    error = combined(error_to_find(survey.errors), last.first_error or SourceError())
    return _aligned(last.knowledge.grid, survey.evidence, earlier, error, stable)


def with_survey_error(track: Track, alignment: Alignment, last: Track | None) -> Track:
    """Give a new epoch the error of its survey, and add the errors at both ends of the interval to its change."""
    error = last.error if last and alignment.is_aligned else _as_group(track, alignment)
    track = replace(
        track, error=error, alignment_variance=alignment.variance, volume_variance=alignment.volume_variance
    )
    if last is None or track.change is None:
        return track
    variance = alignment.variance + last.alignment_variance
    of_volume = alignment.volume_variance + last.volume_variance
    if not alignment.is_aligned:
        areas = track.surveyed * last.surveyed * cell_areas(track.knowledge.grid)
        of_errors, of_their_volume = _variance_of_difference(track, last, areas)
        variance, of_volume = variance + of_errors, of_volume + of_their_volume
    return replace(track, change=_widened(track.change, variance, of_volume))


def _as_group(track: Track, alignment: Alignment) -> Group | None:
    if alignment.errors is None:
        return None
    knowledge = track.knowledge
    errors = with_shift_as_patterns(alignment.errors, knowledge.grid, track.mean)
    # A remaining shift or scale is dropped: estimating it would need a surface without a forecast in it.
    errors = replace(errors, stated=replace(errors.stated, shift=0.0, scale=0.0))
    return Group.of(knowledge.data, errors, knowledge.sources[-1:], knowledge.grid, knowledge.model.pyramid)


def _variance_of_difference(new: Track, old: Track, areas: FloatArray) -> tuple[FloatArray | float, float]:
    """Return that of two epochs' errors, in each cell and in a volume. What one sensor gives both cancels."""
    variance: FloatArray | float = 0.0
    of_volume = 0.0
    effects: dict[tuple[str | int, str], FloatArray] = {}
    for sign, track in ((1, new), (-1, old)):
        if track.error and (added := track.with_error.added_error):
            variance = variance + added.field_variance
            of_volume += sum(field.variance_of_sum(areas) for field in added.fields)
            for (_, name), effect in zip(free_names([track.error]), added.effects, strict=True):
                key = track.error.owners.get(name, sign), name
                effects[key] = effects.get(key, 0) + sign * effect
    variance = variance + sum(effect**2 for effect in effects.values())
    return variance, of_volume + sum(float(np.sum(areas * effect)) ** 2 for effect in effects.values())


def _widened(change: Change, variance: FloatArray | float, of_volume: float) -> Change:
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
    alone = _alone(grid, survey)
    stable = find_stable_ground(alone, other, error) if stable is None else stable
    aligned = aligned_on_stable_ground(alone, other, stable, error)

    # `aligned` also fuses the other heights. Here they only estimate the error, so keep just the survey's own data.
    correction = _measured_by(aligned) - alone.posterior.mean
    areas = ((alone.knowledge.support > 0) & np.isfinite(other.mean) & ~stable) * cell_areas(grid)
    of_volume = aligned.posterior.variance_of_sum(areas) - alone.posterior.variance_of_sum(areas)
    variance = (aligned.posterior.variance - alone.posterior.variance).clip(0)
    return Alignment(minus_surface(survey, -correction), None, variance, max(of_volume, 0.0), is_aligned=True)


def _alone(grid: Grid, survey: Evidence) -> Belief:
    return add_first_evidence(grid, Auto(), [Piece(survey)], allow_cubic=False)


def _where_measured(belief: Belief, heights: Estimate) -> Estimate:
    return Estimate(np.where(belief.knowledge.support > 0, heights.mean, np.nan), heights.sigma)


def _measured_by(aligned: Belief) -> FloatArray:
    """Return the surface that the survey's data give on their own, once their error is taken out."""
    assert aligned.joint is not None
    reference, own = aligned.joint.readings()
    return Belief(replace(aligned.knowledge, data=own.without_error(reference.seen), groups=())).posterior.mean
