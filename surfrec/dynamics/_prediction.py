"""The Kalman filter's prediction step: from the last estimate to the prior for the next survey.

The exact step would make the information matrix Λ dense. So the last estimate's error is approximated by a pyramid of
its own, with the right variance in every cell, and the change is added to that; docs/accuracy.md has the cost. Where
the cosine transform is exact, the forecast carries that too. How much the ground changes, and over which distances, is
learned from the difference between the surveys.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.dynamics._fourier import CosineState
from surfrec.dynamics._models import Dynamics
from surfrec.dynamics._track import MIN_SHARED_CELLS, Change, Motion, Track, cell_averages, remaining_noise
from surfrec.engine.basis.ancestors import parts, pass_down, pass_up
from surfrec.engine.basis.octaves import level_gains
from surfrec.engine.basis.pyramid import QUADRATIC, Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.knowledge import CosineModel, Knowledge
from surfrec.engine.learn.spectrum_families import Parametric
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.fit import LOOSE, USUAL, Fit
from surfrec.engine.update.prior_estimation import first_guess, learn_prior
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.priors import Auto, Exponential
from surfrec.source import Piece

_SHORTEST = 4.0  # cells; change that is correlated over less cannot be told from noise

_BROAD_LEVEL = 3  # nodes 8 cells apart: they serve a small volume, and add little to any one cell


class ChangeModel(NamedTuple):
    """The change over one interval."""

    prior: Exponential  # its size and its length
    model: Model  # the same on the pyramid or, if the rate is learned, its own octaves and roughness
    overall: float  # its mean, which learning leaves free, as it would an offset between the surveys
    survey: Evidence  # with its noise estimated


def learn_change(
    track: Track, survey: Evidence, expected: FloatArray, duration: float, dynamics: Dynamics
) -> ChangeModel:
    """Learn what the dynamics leave open, and the survey's noise, from the cells that both surveys cover."""
    grid = track.knowledge.grid
    sigma = None if dynamics.rate is None else dynamics.rate * duration**0.5
    template = Exponential(sigma, dynamics.length)
    if not (template.unknown or survey.learn_noise):
        return ChangeModel(template, Model.of(template, grid, QUADRATIC), 0.0, survey)

    innovation, noise = cell_averages(survey, grid, about=expected)
    in_both = np.isfinite(innovation) & track.surveyed
    if np.count_nonzero(in_both) < MIN_SHARED_CELLS:
        raise InputError(
            f"{survey.name}: it hardly overlaps the survey before, so the change cannot be learned. "
            "Give the rate, length and noise."
        )
    scatter = 1.0 if survey.learn_noise else np.hypot(np.nan_to_num(noise), track.sigma)
    differences = Evidence.on_cells(
        grid, np.where(in_both, innovation, np.nan), scatter, learn_noise=survey.learn_noise
    )
    prior, fit = _fit_exponential(grid, template, differences)
    if dynamics.rate is None:  # the rate and the length are reported, but a spectrum learned by octaves predicts better
        fit.terms[0].learns_noise = False
        learn_prior(fit, Auto(), allow_cubic=False)

    if survey.learn_noise:
        own = remaining_noise(fit.terms[0].noise_factor, float(np.mean(track.sigma[in_both] ** 2)))
        survey = replace(survey, noise=survey.noise * own / np.median(noise[in_both]), learn_noise=False, tails=np.inf)
    overall = float(np.nanmean(innovation)) if dynamics.rate is None else 0.0
    return ChangeModel(prior, fit.model, overall, replace(survey, screen=False))  # a spike may be a real change


def _fit_exponential(grid: Grid, template: Exponential, differences: Evidence) -> tuple[Exponential, Fit]:
    if not template.unknown:
        fit = Fit(grid, Model.of(template, grid, QUADRATIC), [Piece(differences)])
        fit.estimate_noise_and_outliers()
        return template, fit
    fit = Fit(grid, first_guess(grid, 1.0, [differences]), [Piece(differences)])
    with stage("learning the change"):
        guess = Parametric.guessed(template, fit.model.pyramid, grid, fit.model.power)
        start = fit.start_on_windows(guess)
        prior = fit.converge(start, USUAL if start is guess else LOOSE)[0].prior()
    assert isinstance(prior, Exponential)
    if "length" in template.unknown and prior.length < (shortest := _SHORTEST * grid.spacing[0]):
        return _fit_exponential(grid, replace(template, length=shortest), differences)
    return prior, fit


@dataclass(frozen=True, eq=False)
class Forecast:
    """What is known just before a survey.

    Attributes
    ----------
    knowledge : the prior to add the survey to, whose `base` is the predicted surface.
    state : the same by cosines.
    change : what was learned of this interval.
    rate : the forcing that gives that change.
    node_fraction, cosine_fraction : of each detail's variance and each cosine's, the part that is new change.
        The rest is the last estimate's error.
    """

    time: float
    last: Track
    knowledge: Knowledge
    state: CosineState
    change: ChangeModel
    rate: float
    node_fraction: FloatArray
    cosine_fraction: FloatArray

    def track_after(self, updated: Belief, change: Change, motion: Motion) -> Track:
        """Return the track once the survey has been added."""
        grid, mean = self.knowledge.grid, updated.posterior.mean
        typical_noise = float(np.nanmedian(cell_averages(self.change.survey, grid).sigma))
        noise_variance = max(typical_noise**2, 1e-12 * float(self.state.height_variance.mean()))
        return Track(
            times=(*self.last.times, self.time),
            belief=updated,
            mean=mean,
            sigma=np.sqrt(updated.posterior.variance),
            state=self.state.following(mean, noise_variance * motion.cosines_of(grid).noise_shape),
            power=self.last.power + self.change.model.power,
            is_exact=updated.path == "fourier",
            change=change,
        )

    def draw_change(self, updated: Belief, rng: np.random.Generator) -> FloatArray:
        """Draw how the ground moved since the last survey, given the new one.

        The update tells only the sum of the change and the last error. Each takes its fraction of that sum,
        and how they split beyond that stays as unknown as it was.
        """
        expected_move = self.knowledge.base - self.last.mean
        if updated.path == "fourier":
            total = fft.dctn(updated.solved.mean + updated.solved.draw_error(rng), norm="ortho")
            change = _split(total, self.state.height_variance, self.cosine_fraction, rng)
            return expected_move + fft.idctn(change, norm="ortho")
        pyramid, solution = updated.knowledge.model.pyramid, updated.solution
        nodes = solution.mean + solution.covariance.draw(rng)
        change = _split(nodes - pyramid.parents @ nodes, solution.model.variance, self.node_fraction, rng)
        pass_down(parts(pyramid.parents), np.ones(pyramid.size), change)
        return expected_move + change[: pyramid.cells].reshape(pyramid.shape)

    def sum_of_change(self, updated: Belief, weights: FloatArray) -> Estimate:
        """Return the sum over cells of weight times change: the exact mean and sigma of what `draw_change` gives."""
        expected_move = np.sum(weights * (self.knowledge.base - self.last.mean))
        if updated.path == "fourier":
            effect, fraction = fft.dctn(weights, norm="ortho"), self.cosine_fraction
            on_cells = fft.idctn(fraction * effect, norm="ortho")
            mean, of_total = np.sum(on_cells * updated.solved.mean), updated.solved.variance_of_sum(on_cells)
            prior_variance = self.state.height_variance
        else:
            pyramid, solution, fraction = updated.knowledge.model.pyramid, updated.solution, self.node_fraction
            effect = _effect_of_details(pyramid, weights)
            on_nodes = fraction * effect - pyramid.parents.T @ (fraction * effect)
            mean, of_total = on_nodes @ solution.mean, on_nodes @ solution.covariance.times(on_nodes)
            prior_variance = solution.model.variance
        of_split = np.sum(effect**2 * _variance_of_split(prior_variance, fraction))
        return Estimate(float(expected_move + mean), float(np.sqrt(max(of_total, 0) + of_split)))


def predict(last: Track, survey: Evidence, time: float, motion: Motion) -> Forecast:
    """Carry the track to the time of a survey, from which the size of the change is learned if it is open."""
    grid, duration = last.knowledge.grid, time - last.times[-1]
    cosines = motion.cosines_of(grid)
    transition, added = motion.dynamics.step(cosines.wavenumber, duration)
    moved = last.state.moved(transition)
    expected = moved.heights
    change = learn_change(last, survey, expected, duration, motion.dynamics)

    # By cosines. The dynamics act on the forcing too, so a unit rate gives the heights this much variance.
    unit_forcing = cosines.forcing_shape(change.prior.length)[..., None, None] * added
    unit_variance = float(unit_forcing[..., 0, 0].mean())
    rate = motion.dynamics.rate or change.prior.sigma / unit_variance**0.5
    forcing = rate**2 * unit_forcing
    forcing[0, 0, 0, 0] += grid.size * change.overall**2
    state = moved.forced(forcing)

    # On the pyramid.
    pyramid = change.model.pyramid
    new_details = change.model.variance * (rate**2 * unit_variance / change.prior.sigma**2)
    pyramid.level(new_details, pyramid.depth - 1)[:] += change.overall**2
    error_kept = moved.height_variance.mean() / last.state.height_variance.mean()
    error_details = _error_details(pyramid, error_kept * last.sigma**2, last.power)
    details = new_details + _with_error_of_sums(pyramid, error_details, last)

    knowledge = _about(expected, last.knowledge, change.model, details)
    if last.is_exact and motion.is_alike_everywhere:
        knowledge = replace(knowledge, cosines=CosineModel(state.height_variance, cosines.noise_shape))
    cosine_fraction = forcing[..., 0, 0] / state.height_variance
    return Forecast(time, last, knowledge, state, change, rate, new_details / details, cosine_fraction)


def _about(expected: FloatArray, last: Knowledge, model: Model, details: FloatArray) -> Knowledge:
    """Return knowledge with no data of its own, whose details have these variances about an expected surface."""
    pyramid = model.pyramid
    log_roughness = np.log(np.maximum(details / pyramid.per_node(model.power), 1e-9))
    blank = Knowledge.blank(last.grid, last.prior, model.with_roughness(log_roughness, finest=True))
    level_weight = np.zeros(pyramid.size)
    level_weight[-1] = 1 / details[: pyramid.cells].min()  # the overall level is known too
    return replace(blank, data=replace(blank.data, row_sums=level_weight), base=expected)


def _error_details(pyramid: Pyramid, variance: FloatArray, power: FloatArray) -> FloatArray:
    """Return the variance of each node's detail, for an error that has this variance in each cell.

    Data constrain broad shapes first. So the error fills the surface's own octaves, `power`, from the
    finest up, and a coarse node is uncertain only where all its cells are.
    """
    least = [variance]
    for level in range(pyramid.depth - 1):
        least.append(_least_of_children(pyramid, level, least[-1]))
    gains = level_gains(pyramid)
    room_below = np.append(0, np.cumsum(gains * power[: pyramid.depth]))  # what the finer octaves can hold

    details, from_above = np.zeros(pyramid.size), np.zeros(least[-1].shape)
    for level in reversed(range(1, pyramid.depth)):
        own = np.maximum(least[level] - room_below[level] - from_above, 0)
        pyramid.level(details, level)[:] = own / gains[level]
        from_above = pyramid.from_parents(from_above + own, level - 1)
    always_own = 0.05 * np.minimum(variance, room_below[1])  # no cell is tied exactly to its neighbours
    pyramid.level(details, 0)[:] = np.maximum(variance - from_above, always_own) / gains[0]
    return details


def _with_error_of_sums(pyramid: Pyramid, details: FloatArray, last: Track) -> FloatArray:
    """Return the details with so much broad error added that the sum over the surveyed cells has its true variance.

    Smoothing lowers each cell's error but not that of a volume, which details that fit the cells would miss.
    """
    effect_on_sum = _effect_of_details(pyramid, last.surveyed)
    missing = last.belief.posterior.variance_of_sum(1.0 * last.surveyed) - effect_on_sum**2 @ details
    level, widened = min(_BROAD_LEVEL, pyramid.depth - 1), details.copy()
    pyramid.level(widened, level)[:] += max(missing, 0) / np.sum(pyramid.level(effect_on_sum, level) ** 2)
    return widened


def _effect_of_details(pyramid: Pyramid, weights: FloatArray) -> FloatArray:
    """Return how much a unit of each node's detail adds to the sum over cells of weight times height."""
    effect = np.zeros(pyramid.size)
    effect[: pyramid.cells] = weights.ravel()
    pass_up(parts(pyramid.parents), np.ones(pyramid.size), effect)
    return effect


def _least_of_children(pyramid: Pyramid, level: int, values: FloatArray) -> FloatArray:
    """Return, for each node of the next level, the least value among the nodes that it is nearest to."""
    for axis in range(2):
        least = np.full((pyramid.axes[level + 1][axis].size, values.shape[1]), np.inf)
        np.minimum.at(least, pyramid.stencil(level, axis).nearest, values)
        beside_margin = values[np.linspace(0, len(values) - 1, len(least)).astype(int)]
        values = np.where(np.isinf(least), beside_margin, least).T
    return values


def _split(total: FloatArray, variance: FloatArray, fraction: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draw one of two independent parts given their total. It has this fraction of the total's prior variance."""
    return fraction * total + np.sqrt(_variance_of_split(variance, fraction)) * rng.standard_normal(total.shape)


def _variance_of_split(variance: FloatArray, fraction: FloatArray) -> FloatArray:
    return variance * fraction * (1 - fraction).clip(0)
