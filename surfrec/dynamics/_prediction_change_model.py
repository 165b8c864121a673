"""Learn how much the ground changes between two surveys, and over which distances, from their difference."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.dynamics._models import Dynamics
from surfrec.dynamics._track import FEWEST_SHARED_CELLS, Track, remaining_noise
from surfrec.dynamics._track_survey import cell_averages
from surfrec.engine.basis.pyramid import QUADRATIC
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.learn.spectrum_families import Parametric
from surfrec.engine.update.fit import LOOSE, USUAL, Fit
from surfrec.engine.update.prior_estimation import first_guess, learn_prior
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.priors import Auto, Exponential
from surfrec.source import Piece

_SHORTEST = 4.0  # cells; change that is correlated over less cannot be told from noise


class ChangeModel(NamedTuple):
    """The change over one interval."""

    prior: Exponential  # its size and its length
    model: Model  # the same on the pyramid or, if the rate is learned, its own octaves and roughness
    overall: float  # its mean, which learning leaves free, as it would an offset between the surveys
    survey: Evidence  # with its noise settled


def learn_change(
    track: Track, survey: Evidence, expected: FloatArray, duration: float, dynamics: Dynamics
) -> ChangeModel:
    """Learn what the dynamics leave open, and the survey's noise, from the cells that both surveys cover."""
    grid = track.knowledge.grid
    sigma = None if dynamics.rate is None else dynamics.rate * duration**0.5
    template = Exponential(sigma, dynamics.length)
    if not (template.unknown or survey.learn_noise):
        return ChangeModel(template, Model.of(template, grid, QUADRATIC), 0.0, survey)

    surprise, noise = cell_averages(survey, grid, about=expected)
    in_both = np.isfinite(surprise) & track.surveyed
    if np.count_nonzero(in_both) < FEWEST_SHARED_CELLS:
        raise InputError(
            f"{survey.name}: it hardly overlaps the survey before, so the change cannot be learned. "
            "Give the rate, length and noise."
        )
    scatter = 1.0 if survey.learn_noise else np.hypot(np.nan_to_num(noise), track.sigma)
    differences = Evidence.on_cells(grid, np.where(in_both, surprise, np.nan), scatter, learn_noise=survey.learn_noise)
    prior, fit = _fit_exponential(grid, template, differences)
    if dynamics.rate is None:  # the rate and the length describe the change, but its own octaves predict it better
        fit.terms[0].learns_noise = False
        learn_prior(fit, Auto(), allow_cubic=False)

    if survey.learn_noise:
        own = remaining_noise(fit.terms[0].noise_factor, float(np.mean(track.sigma[in_both] ** 2)))
        survey = replace(survey, noise=survey.noise * own / np.median(noise[in_both]), learn_noise=False, tails=np.inf)
    overall = float(np.nanmean(surprise)) if dynamics.rate is None else 0.0
    return ChangeModel(prior, fit.model, overall, replace(survey, screen=False))  # a spike may be a real change


def _fit_exponential(grid: Grid, template: Exponential, differences: Evidence) -> tuple[Exponential, Fit]:
    if not template.unknown:
        fit = Fit(grid, Model.of(template, grid, QUADRATIC), [Piece(differences)])
        fit.settle()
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
