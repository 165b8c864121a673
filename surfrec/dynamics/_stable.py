"""Take each survey's own alignment and correlated error out, as the ground that did not move shows them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.dynamics._track import Change, Track
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.adding import add_first_evidence
from surfrec.engine.update.aligning.stable import aligned_on_stable_ground
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence, less_surface
from surfrec.priors import Auto
from surfrec.source import Piece


class Alignment(NamedTuple):
    """A survey as it was corrected, and the variance that the correction leaves in each cell and in a volume."""

    survey: Evidence
    variance: FloatArray
    volume_variance: float


def align_survey(last: Track, survey: Evidence, stable: BoolArray) -> Alignment:
    grid = last.knowledge.grid
    alone = add_first_evidence(grid, Auto(), [Piece(survey)], allow_cubic=False)
    earlier = Estimate(np.where(last.surveyed, last.mean, np.nan), last.sigma)
    aligned = aligned_on_stable_ground(alone, earlier, stable)

    # The earlier heights show the error. They must not replace the survey's, as they do in `aligned`.
    correction = _measured_by(aligned) - alone.posterior.mean
    areas = ((alone.knowledge.support > 0) & last.surveyed & ~stable) * grid.spacing[0] * grid.spacing[1]
    return Alignment(
        survey=less_surface(survey, -correction),
        variance=(aligned.posterior.variance - alone.posterior.variance).clip(0),
        volume_variance=max(aligned.posterior.variance_of_sum(areas) - alone.posterior.variance_of_sum(areas), 0.0),
    )


def with_doubt_of(alignment: Alignment, last: Track, change: Change) -> Change:
    """Add what is left of the alignments at both ends of an interval to the sigmas of its change."""
    variance, of_volume = alignment.variance + last.alignment_variance, alignment.volume_variance + last.volume_variance
    difference = Estimate(change.difference.mean, np.sqrt(change.difference.sigma**2 + variance))
    gained, lost, net = (
        Estimate(volume.mean, (volume.sigma**2 + of_volume) ** 0.5)
        for volume in (change.gained, change.lost, change.net)
    )
    significant = np.abs(difference.mean) > 1.96 * difference.sigma
    return change._replace(difference=difference, significant=significant, gained=gained, lost=lost, net=net)


def _measured_by(aligned: Belief) -> FloatArray:
    """Return the surface that the survey's data give on their own, once their error is taken out."""
    assert aligned.joint is not None
    reference, own = aligned.joint.readings()
    return Belief(replace(aligned.knowledge, data=own.without_error(reference.seen), groups=())).posterior.mean
