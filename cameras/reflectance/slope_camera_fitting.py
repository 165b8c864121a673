"""Fit a surface to a field of normals: the whole subject with its doubt, or a part that follows that."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.reflectance.normal_fields import NormalField
from surfrec.cameras.reflectance.normal_fields_steps import Steps
from surfrec.cameras.reflectance.normal_integration import Integrator, Ties
from surfrec.cameras.reflectance.normal_integration_edges import ExpectedSteps, expect_steps
from surfrec.cameras.uncertainty.normals_sigma import NormalErrors, learn_normal_errors
from surfrec.cameras.uncertainty.normals_sigma_doubt import Doubt, doubt_in
from surfrec.grid import Grid
from surfrec.observation_rows import differences, pick_cells

_WORK = 5e5  # pixels times rounds
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 25
_SHADOW_SIGMA, _SHADOW_TOLERANCE = 1.0, 2.0  # pixels
_POOR_NORMALS = 0.25  # radians of stiffness. Normals tell shadows from dark ground, so beyond this those are poorer too
_SHADOW_EXCESS = 0.5  # pixels by which a shadow overstates a rise, as its caster is found past the grazing point
_FOLLOWING = 20.0  # cells of the whole subject's fit, beyond which a part follows that


class _Holding(NamedTuple):
    """Edges are weighed against a white noise. Smooth errors must count in it, or their misfit gathers into cracks."""

    least_noise: float  # radians
    share: float  # of the errors' `as_white`


_SHARP, _BLURRED = _Holding(0.003, 0.1), _Holding(0.03, 0.2)


class WholeFit(NamedTuple):
    """`stiffness` is the noise in radians against which edges were weighed."""

    grid: Grid
    fitted: Integrator
    stiffness: float
    errors: NormalErrors
    doubt: Doubt


def fit_whole(field: NormalField, steps: Steps, grid: Grid) -> WholeFit:
    rng, width = np.random.default_rng(0), steps.pixels**0.5
    errors = learn_normal_errors(steps, _expected(field, steps, width), rng)
    if not field.blurred:
        errors = errors._replace(white=max(errors.white, _stated_noise(field) / 2**0.5))
    holding = _BLURRED if field.blurred else _SHARP
    stiffness = max(holding.least_noise, errors.white, holding.share * errors.as_white)
    ties = _shadow_ties(field, steps, _SHADOW_SIGMA * max(stiffness / _POOR_NORMALS, 1))
    fitted = Integrator(steps, _expected(field, steps, width, errors.white), ties)
    fitted.fit(stiffness, _rounds(steps))
    return WholeFit(grid, fitted, stiffness, errors, doubt_in(fitted, field, errors, rng))


def fit_part(field: NormalField, steps: Steps, rough: FloatArray, whole: WholeFit, ratio: float) -> Integrator:
    """`rough` is the whole subject's surface at the pixels inside, and `ratio` is how many make one of its cells."""
    known = np.flatnonzero(np.isfinite(rough))
    ties = Ties(pick_cells(known, steps.pixels), rough[known], _FOLLOWING * ratio * whole.stiffness, 2 * ratio)
    fitted = Integrator(
        steps, _expected(field, steps, ratio * whole.fitted.steps.pixels**0.5, whole.errors.white), ties
    )
    fitted.fit(whole.stiffness, _FEWEST_ROUNDS)
    return fitted


def rough_heights(field: NormalField, grid: Grid) -> FloatArray:
    """Return the surface in cells, averaging 0, and NaN where there is no normal."""
    steps = Steps(field.normals, grid)
    if not len(steps.values):
        return steps.raster(np.zeros(steps.pixels))
    fitted = Integrator(steps, _expected(field, steps, steps.pixels**0.5), _shadow_ties(field, steps, _SHADOW_SIGMA))
    fitted.fit(_BLURRED.least_noise, _FEWEST_ROUNDS)
    return steps.raster(fitted.surface - fitted.surface.mean())


def _expected(field: NormalField, steps: Steps, width: float, white: float = 0.0) -> ExpectedSteps:
    noise = np.broadcast_to(1.0 if field.noise is None else field.noise, steps.inside.shape)[steps.inside] + 1e-9
    return expect_steps(steps, (noise / np.median(noise)).clip(0.3), width, blurred=field.blurred, white=white)


def _stated_noise(field: NormalField) -> float:
    return 0.0 if field.noise is None else float(np.nanmedian(field.noise))


def _rounds(steps: Steps) -> int:
    return int(np.clip(_WORK / steps.pixels, _FEWEST_ROUNDS, _MOST_ROUNDS))


def _shadow_ties(field: NormalField, steps: Steps, sigma: float) -> Ties | None:
    if field.shadows is None or not len(field.shadows.tips):
        return None
    number = np.cumsum(steps.inside) - 1
    rows = differences(number[field.shadows.tips], number[field.shadows.casters], steps.pixels)
    return Ties(rows, field.shadows.rises - _SHADOW_EXCESS, sigma, _SHADOW_TOLERANCE)
