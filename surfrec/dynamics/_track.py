"""What a tracker carries from one survey to the next, and how the first survey starts it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec._lazy import cached_property
from surfrec.dynamics._fourier import Cosines, CosineState
from surfrec.dynamics._models import Dynamics, state_size
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import CosineModel, Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.kalman_update import add_first_evidence
from surfrec.error_model import SourceError
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence, minus_surface
from surfrec.grid import Grid
from surfrec.lines._spectra import cosine_power
from surfrec.priors import Auto, Prior
from surfrec.source import Piece

MIN_SHARED_CELLS = 30  # the fewest cells from which anything is learned of the difference between two surveys


class Change(NamedTuple):
    """From one epoch to the next.

    Where the new survey has data, `difference` is that survey minus the last estimate, with no smoothing,
    so that ground that did not change is `significant` in 5% of cells. Volumes count the cells that both cover.
    """

    difference: Estimate
    significant: BoolArray
    gained: Estimate
    lost: Estimate
    net: Estimate
    rate: float  # the sigma of the change over unit time
    length: float


@dataclass(frozen=True, eq=False)
class Motion:
    """How a tracked surface moves, and the ground distance over which a complete survey's noise is correlated."""

    dynamics: Dynamics
    noise_length: float
    stable: BoolArray | None = None  # the cells that do not move

    def cosines_of(self, grid: Grid) -> Cosines:
        return Cosines(grid.shape, grid.spacing[::-1], self.noise_length)

    @property
    def is_alike_everywhere(self) -> bool:
        """Whether the cosines describe the change. One that is learned is free to differ from place to place."""
        return self.dynamics.rate is not None or self.noise_length > 0


@dataclass(frozen=True, eq=False)
class Track:
    """The last estimate.

    Attributes
    ----------
    times : of all surveys so far.
    belief : about the last surface, as the surveys see it.
    mean, sigma : that belief's.
    state : the same surface by cosines, with the parts of its state that no survey sees, such as a velocity.
    power : the surface's own power in each octave.
    is_exact : whether the state's covariance is the true one, as it is while every cell is measured alike.
    change : since the survey before.
    alignment_variance, volume_variance : what aligning the last survey left, in each cell and in a volume.
    error : the last survey's systematic error or, if that was aligned, the one of the frame that it was aligned to.
    first_error : that of the first survey, in whose frame the track stays.
    """

    times: tuple[float, ...]
    belief: Belief
    mean: FloatArray
    sigma: FloatArray
    state: CosineState
    power: FloatArray
    is_exact: bool
    change: Change | None = None
    alignment_variance: FloatArray | float = 0.0
    volume_variance: float = 0.0
    first_error: SourceError | None = None
    error: Group | None = None

    @cached_property
    def with_error(self) -> Belief:
        return self.belief.with_error_of(self.error)

    @property
    def sigma_with_error(self) -> FloatArray:
        added = self.with_error.added_error
        return self.sigma if added is None else np.sqrt(self.sigma**2 + added.variance)

    @property
    def knowledge(self) -> Knowledge:
        return self.belief.knowledge

    @property
    def surveyed(self) -> BoolArray:
        """The cells that the last survey measured."""
        return self.knowledge.support > 0


def start_track(grid: Grid, prior: Prior | Auto, survey: Evidence, time: float, motion: Motion) -> Track:
    """Reconstruct the first surface, at rest."""
    belief = add_first_evidence(grid, prior, [Piece(survey)], allow_cubic=False)
    knowledge, cosines = belief.knowledge, motion.cosines_of(grid)
    prior_variance = cosine_power(knowledge.prior, grid.shape, grid.spacing)
    prior_variance[0, 0] = np.inf  # the level is unknown
    is_uniform = knowledge.uniform_measurement() is not None
    if is_uniform and motion.noise_length > 0:
        belief = Belief(replace(knowledge, cosines=CosineModel(prior_variance, cosines.noise_shape)), belief.sparse)

    noise = max(knowledge.sources[0].noise, 1e-4 * knowledge.model.power[1] ** 0.5)
    error_spectrum = 1 / (1 / prior_variance + 1 / (noise**2 * cosines.noise_shape))
    mean, variance = belief.posterior.mean, belief.posterior.variance
    state = CosineState.at_rest(
        mean, error_spectrum * variance.mean() / error_spectrum.mean(), state_size(motion.dynamics)
    )
    return Track((time,), belief, mean, np.sqrt(variance), state, knowledge.model.power, is_uniform)


def revise_first_noise(track: Track, second: Evidence, motion: Motion) -> Track:
    """Start again if the second survey shows that the first one's noise was overestimated.

    One raster cannot tell its noise from fine relief. Relief cancels in the difference of two.
    """
    knowledge = track.knowledge
    source = knowledge.sources[0]
    if len(track.times) > 1 or not source.noise_learned or (first := knowledge.measured_cells()) is None:
        return track
    later = cell_averages(second, knowledge.grid)
    difference = later.mean - first.mean
    difference = difference[np.isfinite(difference)]
    both_noises = robust_sigma(np.diff(difference)) / 2**0.5  # or more, if the ground changed from cell to cell
    if len(difference) < MIN_SHARED_CELLS or not 0 < both_noises < source.noise:
        return track

    later_noise = both_noises / 2**0.5 if second.learn_noise else float(np.nanmedian(later.sigma))
    noise = remaining_noise(both_noises, later_noise**2) * first.sigma / np.nanmedian(first.sigma)
    again = Evidence.on_cells(knowledge.grid, first.mean, noise, name=source.name)
    prior = Auto(knowledge.prior.aspect) if knowledge.learned else _reopened(knowledge)
    return start_track(knowledge.grid, prior, again, track.times[0], motion)


def remaining_noise(scatter: float, known_variance: float) -> float:
    """Return the part of a scatter that a known variance leaves. It is at least half, as both are estimates."""
    return float(max(scatter**2 - known_variance, scatter**2 / 4) ** 0.5)


def _reopened(knowledge: Knowledge) -> Prior:
    """Return the prior without the parameters that were learned."""
    left_open: dict[str, Any] = dict.fromkeys(knowledge.prior_errors)
    return replace(knowledge.prior, **left_open)


def cell_averages(survey: Evidence, grid: Grid, about: FloatArray | None = None) -> Estimate:
    """Return the weighted mean of the measurements in each cell and its noise, with NaN in gaps.

    With `about`, they are measurements minus that raster. Points then lose the slope within their cells too.
    """
    values = survey.values if about is None else minus_surface(survey, about).values
    variance = np.maximum(survey.noise**2, 1e-60)
    weights = variance.min() / variance
    into_cells = survey.rows.T

    total_weight = into_cells @ weights
    total_weight[total_weight == 0] = np.nan
    mean = into_cells @ (weights * values) / total_weight
    # A measurement that is wider than a cell gives it only a fraction of its weight, but its noise is no larger for
    # that.
    typical_weight = into_cells @ weights**2 / total_weight
    noise_variance = into_cells @ (weights**2 * variance) / total_weight / np.maximum(total_weight, typical_weight)
    return Estimate(mean.reshape(grid.shape), np.sqrt(noise_variance).reshape(grid.shape))
