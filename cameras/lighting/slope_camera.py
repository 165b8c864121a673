"""What normal maps and photometric stereo share: a field of normals becomes steps between cells."""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats, robust_sigma, size_text
from surfrec._progress import stage
from surfrec.camera import Camera
from surfrec.cameras.lighting.integration import Integration, integrate
from surfrec.cameras.lighting.normal_fields import NormalField
from surfrec.cameras.lighting.steps import Steps
from surfrec.errors import InputError
from surfrec.evidence import Evidence, Jumps, SharedError
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.priors import Exponential

_PRIOR_STEP = 15.0  # pixels between neighbours
_EDGE = 7.0  # pixels; the prior is cut at larger steps
_JUMP_DOUBT = 0.25  # of the subject's width, per step; a contour of a hundred steps leaves a tenth of it
# Tuned on DiLiGenT. Blurred normals understate an edge, so they are judged more sharply, and a
# likely edge gets a jump of this many pixels.
_SHARPNESS, _BLURRED_SHARPNESS, _HIDDEN_JUMP = 2.0, 8.0, 12.0
_SEARCH_WORK = 2.2e6  # pixels times rounds in the search for jumps
_FEWEST_ROUNDS, _MOST_ROUNDS = 6, 45
_OVERVIEW = 150_000  # cells in which a large map's rough depth is found
_LEAST_NOISE = 1e-3  # radians


class _State(NamedTuple):
    """At each pixel inside: the filter's state, and how far that moves for a step of 1."""

    values: FloatArray
    per_step: FloatArray


class SlopeCamera(Camera):
    """A subclass supplies `_field`."""

    grid: Grid
    bytes_per_cell = 5000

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
        """Measure the step between each two neighbouring cells, and give up those that cross a jump."""
        if not grid.same_frame(self.grid):
            raise InputError(f"{self._name}: it is not seen from the surface's view. Give the same intrinsics.")
        field = self._field(grid)
        steps = Steps(field.normals, grid)
        if not len(steps.values):
            return Evidence(steps.rows(), steps.values, 1.0, name=self._name)

        hidden_jumps = _HIDDEN_JUMP * steps.hidden_jumps()
        values = steps.values + hidden_jumps if field.blurred else steps.values
        found = _integrate_field(field, steps, values)
        misfit = steps.rises(found.surface) - values
        noise = _noise_of_normals(field, steps, misfit * np.sqrt(found.solver.weights))

        width = self._subject_width(grid)
        is_jump = (2 * found.jumping - 1).clip(0)
        variance = noise**2 / found.solver.weights + is_jump * (_JUMP_DOUBT * width) ** 2
        state = self._as_state(steps, found.surface, grid, mean)
        per_step = (state.per_step[steps.first] + state.per_step[steps.second]) / 2
        shared_sigma = _systematic_error(field, steps, found, hidden_jumps) * state.per_step
        return Evidence(
            steps.rows(),
            (values + found.jumping * misfit) * per_step,
            np.sqrt(variance) * per_step,
            scale_free=grid.view is not None,
            shared=SharedError(steps.raster(shared_sigma), width / 4),
            jumps=Jumps(steps.raster(state.values), _EDGE * float(np.median(state.per_step))),
            support=steps.inside.ravel(),
            layers={"normals": field.normals, **field.layers},
            notes={**field.notes, "normal_noise_degrees": float(np.degrees(noise))},
            name=self._name,
        )

    def _subject_width(self, grid: Grid) -> float:
        """Return the side, in a grid's cells, of a square as large as the subject."""
        return float(np.count_nonzero(self.grid.inside) ** 0.5 * self.grid.cell[0] / grid.cell[0])

    def _as_state(self, steps: Steps, surface: FloatArray, grid: Grid, mean: FloatArray | None) -> _State:
        """Turn an integrated surface into heights, or into inverse depths at the scale of `mean`."""
        if grid.view is None:
            return _State(surface * grid.spacing[0], np.full(len(surface), grid.spacing[0]))
        inverse_depth = np.exp((surface / steps.focal).clip(-5, 5))
        is_tile = grid.size < 0.99 * self.grid.with_cell(grid.cell).size
        if mean is None and is_tile:
            mean = grid.nearest(*self._overview)
        scale = np.nan if mean is None else np.nanmedian(mean[steps.inside] / inverse_depth)
        inverse_depth *= scale if scale > 0 else 1 / inverse_depth.mean()
        return _State(inverse_depth, inverse_depth / steps.focal)

    @cached_property
    def _overview(self) -> tuple[Grid, FloatArray]:
        """The rough inverse depth of the whole view, from which all tiles take one scale."""
        grid = self.grid.with_cell(max((self.grid.size / _OVERVIEW) ** 0.5, 1))
        steps = Steps(self._field(grid).normals, grid)
        found = integrate(steps, steps.values, np.ones(steps.pixels), _FEWEST_ROUNDS, _SHARPNESS)
        return grid, steps.raster(self._as_state(steps, found.surface, grid, None).values)


def rough_heights(normals: FloatArray) -> FloatArray:
    """Integrate normals that are seen from far away. Heights are in their cells, average 0, and are 0 in gaps."""
    steps = Steps(normals, Grid(normals.shape[:2]))
    if not len(steps.values):
        return np.zeros(normals.shape[:2])
    surface = integrate(steps, steps.values, np.ones(steps.pixels), _FEWEST_ROUNDS, _SHARPNESS).surface
    return np.nan_to_num(steps.raster(surface - surface.mean()))


def _stated_noise(field: NormalField, steps: Steps) -> tuple[FloatArray, float]:
    """Return the noise of each pixel inside, and the typical one. Both are 1 if it is not known."""
    noise = np.broadcast_to(1.0 if field.noise is None else field.noise, steps.inside.shape)[steps.inside]
    return noise, float(np.median(noise)) or 1e-6


def _integrate_field(field: NormalField, steps: Steps, values: FloatArray) -> Integration:
    noise, typical = _stated_noise(field, steps)
    trust = 2 / (1 + (noise / typical) ** 2)
    rounds = int(np.clip(_SEARCH_WORK / steps.pixels, _FEWEST_ROUNDS, _MOST_ROUNDS))
    sharpness = _BLURRED_SHARPNESS if field.blurred else _SHARPNESS
    with stage("finding depth jumps"):
        return integrate(steps, values, trust, rounds, sharpness, creases=not field.blurred)


def _noise_of_normals(field: NormalField, steps: Steps, weighted_misfit: FloatArray) -> float:
    """Integration absorbs half of the variance of the steps' errors, and the misfit is the other half."""
    from_misfit = 2**0.5 * robust_sigma(weighted_misfit)
    as_stated = 0.0 if field.noise is None else _stated_noise(field, steps)[1] / 2
    return max(from_misfit, as_stated, _LEAST_NOISE)


def _systematic_error(field: NormalField, steps: Steps, found: Integration, hidden_jumps: FloatArray) -> FloatArray:
    """Return how far the surface moves under other readings of the same data."""

    def move_under(other_steps: FloatArray) -> FloatArray:
        return found.solver.surface_of((other_steps - steps.values).clip(-5, 5))

    doubt_in_hidden_jumps, doubt_in_found_jumps = (2.0, 0.5) if field.blurred else (0.1, 0.1)
    moves = [
        0.3 * move_under(steps.on_arcs()),
        doubt_in_hidden_jumps * found.solver.surface_of(hidden_jumps),
        doubt_in_found_jumps * (found.surface - found.seamless),
        field.relief_doubt * found.surface,
    ]
    moves += [move_under(steps.of(steps.normals + steps.normals @ each.T)) for each in field.distortions]
    for variant in field.variants:
        normals = np.where(np.isnan(variant), field.normals, variant)[steps.inside]
        moves.append(move_under(steps.of(normals)) / len(field.variants) ** 0.5)
    variance = np.sum([(move - np.median(move)) ** 2 for move in moves], axis=0)
    return np.sqrt((variance + variance.mean()) / 2)  # no place is exact just because the readings cross there
