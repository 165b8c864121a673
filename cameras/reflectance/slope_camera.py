"""The base of the normal-map and photometric cameras: a field of normals becomes evidence on the steps between cells.

The whole subject is integrated once, which finds its discontinuities and its errors. Finer grids and tiles are then
integrated under weak constraints to that result.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surfrec._arrays import FloatArray, as_floats, robust_sigma, size_text
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec.camera import Camera
from surfrec.cameras.image_filters import resampled
from surfrec.cameras.reflectance.normal_fields import NormalField, Steps
from surfrec.cameras.reflectance.normal_integration import ExpectedSteps, HeightConstraints, Integrator, expect_steps
from surfrec.cameras.uncertainty.normals_sigma import (
    NormalErrors,
    SurfaceUncertainty,
    learn_normal_errors,
    surface_uncertainty,
)
from surfrec.cameras.uncertainty.sigma_model import SigmaModel, model_of
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.error_model import Field, Mode
from surfrec.evidence import Evidence, Jumps
from surfrec.exceptions import InputError
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid, same_cells
from surfrec.observation_rows import differences, pick_cells
from surfrec.priors import Exponential

# The integration, set by hand.
_WORK = 5e5  # pixels times IRLS rounds: the budget that sets the number of rounds
_MIN_ROUNDS, _MAX_ROUNDS = 4, 25  # of IRLS, whatever the budget
_MIN_RELATIVE_NOISE = 0.3  # of a normal, over the median
_FOLLOWING = 20.0  # cells of the whole subject's fit, beyond which a part follows that fit
_FOLLOWING_TOLERANCE = 2  # such cells of height, at which that constraint counts half

# Cast shadows, set by hand.
_SHADOW_SIGMA, _SHADOW_TOLERANCE = 1.0, 2.0  # pixels
_POOR_NORMALS = 0.25  # radians of noise, beyond which shadows count less, since it takes normals to recognise them
_SHADOW_EXCESS = 0.5  # pixels by which a shadow overstates a rise, as its caster is found past the grazing point

# The evidence and the prior, set by hand.
_PRIOR_STEP = 15.0  # pixels: the prior's sigma between neighbours
_JUMP = 7.0  # pixels; the prior is cut at larger steps
_MIN_NOISE = 1e-3  # radians
_RESIDUAL_FRACTION = 0.3  # of a step's residual, which is added to its sigma
_MAX_LOG_DEPTH = 5  # about the subject's mean, so that a wrong jump cannot overflow


class _EdgeNoise(NamedTuple):
    """The white noise against which edges are weighed.

    Smooth errors must count in it. Otherwise reweighting would concentrate their residual into false cracks.
    """

    min_noise: float  # radians
    fraction: float  # of the errors' `as_white`, which that noise is at least


_SHARP, _BLURRED = _EdgeNoise(0.003, 0.1), _EdgeNoise(0.03, 0.2)  # for normal maps and for photographs. Set by hand


class WholeFit(NamedTuple):
    """The integration of the whole subject. `stiffness` is the noise in radians against which edges were weighed."""

    grid: Grid
    fitted: Integrator
    stiffness: float
    errors: NormalErrors
    uncertainty: SurfaceUncertainty


def fit_whole(field: NormalField, steps: Steps, grid: Grid, model: SigmaModel) -> WholeFit:
    rng, width = np.random.default_rng(0), steps.pixels**0.5
    errors = learn_normal_errors(steps, _expected(field, steps, width), rng)
    if not field.blurred:
        errors = errors._replace(white=max(errors.white, _stated_noise(field) / 2**0.5))
    edge_noise = _BLURRED if field.blurred else _SHARP
    stiffness = max(edge_noise.min_noise, errors.white, edge_noise.fraction * errors.as_white)
    constraints = _shadow_constraints(field, steps, _SHADOW_SIGMA * max(stiffness / _POOR_NORMALS, 1))
    fitted = Integrator(steps, _expected(field, steps, width, errors.white), constraints)
    fitted.fit(stiffness, _rounds(steps))
    return WholeFit(grid, fitted, stiffness, errors, surface_uncertainty(fitted, field, errors, model, rng))


def fit_part(field: NormalField, steps: Steps, rough: FloatArray, whole: WholeFit, ratio: float) -> Integrator:
    """Integrate a part of the subject, or a finer grid.

    `rough` is the whole subject's surface at the pixels inside, and `ratio` is how many make one of its cells.
    """
    known = np.flatnonzero(np.isfinite(rough))
    constraints = HeightConstraints(
        pick_cells(known, steps.pixels),
        rough[known],
        _FOLLOWING * ratio * whole.stiffness,
        _FOLLOWING_TOLERANCE * ratio,
    )
    fitted = Integrator(
        steps, _expected(field, steps, ratio * whole.fitted.steps.pixels**0.5, whole.errors.white), constraints
    )
    fitted.fit(whole.stiffness, _MIN_ROUNDS)
    return fitted


def rough_heights(field: NormalField, grid: Grid) -> FloatArray:
    """Return the surface in cells, averaging 0, and NaN where there is no normal."""
    steps = Steps(field.normals, grid)
    if not len(steps.values):
        return steps.raster(np.zeros(steps.pixels))
    fitted = Integrator(
        steps, _expected(field, steps, steps.pixels**0.5), _shadow_constraints(field, steps, _SHADOW_SIGMA)
    )
    fitted.fit(_BLURRED.min_noise, _MIN_ROUNDS)
    return steps.raster(fitted.surface - fitted.surface.mean())


def _expected(field: NormalField, steps: Steps, width: float, white: float = 0.0) -> ExpectedSteps:
    noise = np.broadcast_to(1.0 if field.noise is None else field.noise, steps.inside.shape)[steps.inside] + 1e-9
    return expect_steps(
        steps, (noise / np.median(noise)).clip(_MIN_RELATIVE_NOISE), width, blurred=field.blurred, white=white
    )


def _stated_noise(field: NormalField) -> float:
    return 0.0 if field.noise is None else float(np.nanmedian(field.noise))


def _rounds(steps: Steps) -> int:
    return int(np.clip(_WORK / steps.pixels, _MIN_ROUNDS, _MAX_ROUNDS))


def _shadow_constraints(field: NormalField, steps: Steps, sigma: float) -> HeightConstraints | None:
    if field.shadows is None or not len(field.shadows.tips):
        return None
    number = np.cumsum(steps.inside) - 1
    rows = differences(number[field.shadows.tips], number[field.shadows.casters], steps.pixels)
    return HeightConstraints(rows, field.shadows.rises - _SHADOW_EXCESS, sigma, _SHADOW_TOLERANCE)


class _State(NamedTuple):
    """At each pixel inside: the filter's state, and how far that moves for a step of 1."""

    values: FloatArray
    per_step: FloatArray


class SlopeCamera(Camera):
    """A camera that measures normals. A subclass supplies `_field`.

    Discontinuities and errors are found once for the whole subject, on at most `_overview_cells`.
    """

    grid: Grid
    bytes_per_cell = 5000
    _overview_cells = 400_000
    _sigma_model: str  # the name of its coefficients, whose length is a fraction of the subject's width

    def __init__(
        self,
        shape: tuple[int, ...],
        mask: ArrayLike | None,
        intrinsics: ArrayLike | Pinhole | None,
        name: str,
        pixel: float | None = None,
    ) -> None:
        if mask is not None and np.shape(mask) != shape[:2]:
            raise InputError(f"{name}: the mask is {size_text(np.shape(mask))}, but the images are {size_text(shape)}.")
        view = intrinsics if isinstance(intrinsics, Pinhole | None) else Pinhole(as_floats(intrinsics, "intrinsics"))
        if view or pixel is None:
            self.grid = Grid(shape[:2], mask=mask, view=view, unit=None if view else "px")
        else:
            self.grid = Grid(shape[:2], pixel, mask=mask)
        self.knows_scale = view is None
        self._name = name

    @abstractmethod
    def _field(self, grid: Grid) -> NormalField:
        """Return the normals on a grid."""

    def prior_on(self, grid: Grid) -> Exponential:
        """Suggest a wide prior. Slopes in every cell leave it little to say, and it must not close the jumps."""
        own, pixels = self.grid, float(max(self.grid.shape))
        pixel_size = own.cell[0] / own.view.matrix[0, 0] if own.view else own.spacing[0]
        return Exponential(sigma=_PRIOR_STEP * pixel_size * (pixels / 2) ** 0.5, length=pixels * own.spacing[0])

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure the step between each two neighbouring cells. Those that may cross a jump count for little."""
        if not grid.same_frame(self.grid):
            raise InputError(f"{self._name}: it is not seen from the surface's view. Give the same intrinsics.")
        field, whole = self._field(grid), self._whole
        steps = Steps(field.normals, grid)
        if whole is None or not len(steps.values):
            return Evidence(sparse.csr_array((0, grid.size)), np.zeros(0), 1.0, name=self._name)
        ratio = whole.grid.cell[0] / grid.cell[0]

        def from_whole(values: FloatArray) -> FloatArray:
            return ratio * resampled(whole.fitted.steps.raster(values), whole.grid, grid)[steps.inside]

        if same_cells(grid, whole.grid) and np.array_equal(steps.inside, whole.fitted.steps.inside):
            fitted, noise = whole.fitted, whole.errors.white
        else:
            fitted = fit_part(field, steps, from_whole(whole.fitted.surface), whole, ratio)
            # Integration absorbs half of the variance of white noise, and the misfit is the other half.
            noise = 2**0.5 * robust_sigma(fitted.misfit / fitted.expected.per_radian)
        values, sigma = _as_measurements(fitted, max(noise, _MIN_NOISE))
        state = _as_state(fitted, grid, mean, whole)
        per_step = (state.per_step[steps.first] + state.per_step[steps.second]) / 2
        uncertainty = np.nan_to_num(from_whole(whole.uncertainty.sigma), nan=ratio * whole.uncertainty.sigma.max())
        modes = [np.nan_to_num(steps.raster(from_whole(each) * state.per_step)) for each in whole.uncertainty.modes]
        beside_modes = steps.raster(uncertainty * state.per_step) ** 2 - sum(mode**2 for mode in modes)
        model, width = model_of(self._sigma_model), ratio * whole.fitted.steps.pixels**0.5 * grid.spacing[0]
        return Evidence(
            steps.rows(),
            values * per_step,
            sigma * per_step,
            scale_free=grid.view is not None,
            errors=[
                Field(np.sqrt(beside_modes.clip(0)), model.length * width),
                *(Mode(f"mode_{number}", mode) for number, mode in enumerate(modes, 1)),
                *stated_errors(self, grid, lambda: steps.raster(state.values)),
            ],
            jumps=Jumps(steps.raster(state.values), _JUMP * float(np.median(state.per_step))),
            support=steps.inside.ravel(),
            layers={"normals": field.normals, **field.layers},
            notes={
                **field.notes,
                **model.notes,
                "normal_noise_degrees": math.degrees(noise),
                "smooth_error_degrees": math.degrees(whole.errors.smooth),
            },
            name=self._name,
        )

    def __getstate__(self) -> dict[str, object]:
        """Leave out the Cholesky factor, which cannot be pickled. Another process computes it again."""
        return {name: value for name, value in vars(self).items() if name != "_whole"}

    @cached_property
    def _overview(self) -> Grid:
        """The whole subject, in cells of a whole number of pixels."""
        factor = math.ceil((np.count_nonzero(self.grid.inside) / self._overview_cells) ** 0.5)
        return self.grid if factor <= 1 else self.grid.with_cell(np.multiply(self.grid.cell, factor).tolist())

    @cached_property
    def _whole(self) -> WholeFit | None:
        """None if no two neighbours have a normal."""
        field = self._field(self._overview)
        steps = Steps(field.normals, self._overview)
        with stage("integrating normals"):
            return fit_whole(field, steps, self._overview, model_of(self._sigma_model)) if len(steps.values) else None


def _as_measurements(fitted: Integrator, noise: float) -> tuple[FloatArray, FloatArray]:
    """Return steps and their sigmas, in pixels, from which plain least squares gives the fitted surface.

    They keep as much of their residual as is white noise, so that the filter's own checks can see it.
    """
    expected, white = fitted.expected, noise * fitted.expected.per_radian
    variance = white**2 + fitted.edge_sigma**2 + expected.jump**2 + (_RESIDUAL_FRACTION * fitted.misfit) ** 2
    kept = fitted.curl_of(fitted.misfit.clip(-3 * white, 3 * white), variance)
    return fitted.steps.rises(fitted.surface) - kept, np.sqrt(variance)


def _as_state(fitted: Integrator, grid: Grid, mean: FloatArray | None, whole: WholeFit) -> _State:
    """Turn a surface into heights, or into inverse depths at the scale of `mean`, or else of the whole subject."""
    steps, surface = fitted.steps, fitted.surface
    if grid.view is None:
        return _State(surface * grid.spacing[0], np.full(len(surface), grid.spacing[0]))
    inverse_depth, of_whole = (
        np.exp((each.surface / each.steps.focal).clip(-_MAX_LOG_DEPTH, _MAX_LOG_DEPTH))
        for each in (fitted, whole.fitted)
    )
    scale = np.nan if mean is None else np.nanmedian(mean[steps.inside] / inverse_depth)
    inverse_depth *= scale if scale > 0 else 1 / of_whole.mean()
    return _State(inverse_depth, inverse_depth / steps.focal)
