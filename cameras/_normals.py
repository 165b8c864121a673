"""A normal map."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats, robust_sigma, size_text
from surfrec._progress import stage
from surfrec.cameras._images import resampled
from surfrec.cameras.lighting.steps import Steps, mirror_evidence
from surfrec.errors import InputError, warn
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
_SEARCH_WORK = 2.2e6  # cells times rounds in the search for jumps, within these numbers of rounds:
_SEARCH_ROUNDS = (6, 45)
_OVERVIEW = 150_000  # cells in which a large map's rough depth is found


class NormalField(NamedTuple):
    """Unit normals on a grid, NaN where unknown, with their errors."""

    normals: FloatArray
    noise: FloatArray | float | None  # radians; None is estimated from how well the normals integrate
    variants: Sequence[FloatArray] = ()  # other estimates, whose spread shows the systematic error
    relief_doubt: float = 0.0  # the share by which all slopes may be too steep or too flat
    blurred: bool = False  # by optics and by light that bounces, which flatten the steep side of an edge


class SlopeCamera:
    """What normal maps and photometric stereo share: a field of normals becomes steps between cells."""

    bytes_per_cell = 5000

    def __init__(self, shape: tuple[int, ...], mask: Any, intrinsics: ArrayLike | Pinhole | None, name: str) -> None:
        if mask is not None and np.shape(mask) != shape[:2]:
            raise InputError(f"{name}: the mask is {size_text(np.shape(mask))}, but the images are {size_text(shape)}.")
        view = intrinsics if isinstance(intrinsics, Pinhole | None) else Pinhole(as_floats(intrinsics, "intrinsics"))
        self.grid, self._name = Grid(shape[:2], mask=mask, view=view, unit=None if view else "px"), name

    def prior_on(self, grid: Grid) -> Exponential:
        """Wide, since slopes in every cell leave it little to say, and it must not close the jumps."""
        length = float(max(self.grid.shape))
        step = _PRIOR_STEP * (
            self.grid.cell[0] / self.grid.view.matrix[0, 0] if self.grid.view else self.grid.spacing[0]
        )
        return Exponential(step * (length / 2) ** 0.5, length * self.grid.spacing[0])

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        if not grid.same_frame(self.grid):
            raise InputError(f"{self._name}: it is not seen from the surface's view. Give the same intrinsics.")
        field, layers, notes = self._field(grid)
        steps = Steps(np.where(grid.inside[..., None], field.normals, np.nan), grid)
        if not len(steps.values):
            return Evidence(steps.rows(), steps.values, 1.0, name=self._name)
        spread = np.broadcast_to(1.0 if field.noise is None else field.noise, grid.shape)[steps.inside]
        typical = float(np.median(spread)) or 1e-6
        with stage("finding depth jumps"):
            rounds = int(np.clip(_SEARCH_WORK / len(steps.cells), *_SEARCH_ROUNDS))
            hidden = _HIDDEN_JUMP * steps.hidden_jumps(field.normals[steps.inside])
            steps.values += field.blurred * hidden
            sharpness = _BLURRED_SHARPNESS if field.blurred else _SHARPNESS
            surface, jumping = steps.integrate(
                2 / (1 + (spread / typical) ** 2), rounds, sharpness, creases=not field.blurred
            )
        misfit = surface[steps.second] - surface[steps.first] - steps.values
        # Integration absorbs half of the steps' errors, and the rest is what does not integrate.
        noise = 2**0.5 * robust_sigma(misfit * np.sqrt(steps.weights))
        noise = max(noise if field.noise is None else max(noise, typical / 2), 1e-3)
        variance = noise**2 / steps.weights + (2 * jumping - 1).clip(0) * (_JUMP_DOUBT * self._width(grid)) ** 2
        state, unit = self._state(steps, surface, grid, mean)
        per_step = (unit[steps.first] + unit[steps.second]) / 2
        shared = _systematic(steps, field, surface, hidden)
        return Evidence(
            steps.rows(),
            (steps.values + jumping * misfit) * per_step,
            np.sqrt(variance) * per_step,
            scale_free=grid.view is not None,
            shared=SharedError(steps.raster(shared * unit), self._width(grid) / 4),
            jumps=Jumps(steps.raster(state), _EDGE * float(np.median(unit))),
            support=steps.inside.ravel(),
            layers={"normals": field.normals} | layers,
            notes=notes | {"normal_noise_degrees": float(np.degrees(noise))},
            name=self._name,
        )

    def _field(self, grid: Grid) -> tuple[NormalField, dict[str, np.ndarray], dict[str, Any]]:
        """The normals on a grid, with layers and notes to keep."""
        raise NotImplementedError

    def _width(self, grid: Grid) -> float:
        """Of the subject, in a grid's cells."""
        return float(np.count_nonzero(self.grid.inside) ** 0.5 * self.grid.cell[0] / grid.cell[0])

    def _state(
        self, steps: Steps, surface: FloatArray, grid: Grid, mean: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """The integrated surface as the filter's state, and the state's change per unit of step."""
        if grid.view is None:
            return surface * grid.spacing[0], np.full(len(surface), grid.spacing[0])
        state = np.exp((surface / steps.focal).clip(-5, 5))
        if mean is None and grid.size < 0.99 * self.grid.with_cell(grid.cell).size:  # a tile takes the whole's scale
            mean = grid.nearest(*self._overview)
        scale = 1 / state.mean() if mean is None else np.nanmedian(mean[steps.inside] / state)
        state *= scale if scale > 0 else 1 / state.mean()
        return state, state / steps.focal

    @cached_property
    def _overview(self) -> tuple[Grid, FloatArray]:
        grid = self.grid.with_cell(max((self.grid.size / _OVERVIEW) ** 0.5, 1))
        steps = Steps(np.where(grid.inside[..., None], self._field(grid)[0].normals, np.nan), grid)
        surface = steps.integrate(np.ones(len(steps.cells)), _SEARCH_ROUNDS[0], _SHARPNESS)[0]
        return grid, steps.raster(self._state(steps, surface, grid, None)[0])


def _systematic(steps: Steps, field: NormalField, surface: FloatArray, hidden: FloatArray) -> FloatArray:
    """How far the surface moves under other readings of the same data."""
    normals = field.normals[steps.inside]
    own = steps.of(normals)
    moves = [
        0.3 * steps.solve((steps.on_arcs(normals) - own).clip(-5, 5)),
        (2.0 if field.blurred else 0.1) * steps.solve(hidden),
        (0.5 if field.blurred else 0.1) * (surface - steps.seamless),
        field.relief_doubt * surface,
    ]
    for variant in field.variants:
        other = np.where(np.isnan(variant), field.normals, variant)[steps.inside]
        moves.append(steps.solve((steps.of(other) - own).clip(-5, 5)) / len(field.variants) ** 0.5)
    variance = sum((move - np.median(move)) ** 2 for move in moves)
    return np.sqrt((variance + np.mean(variance)) / 2)  # no place is exact just because the readings cross there


class Normals(SlopeCamera):
    """Normals with x right, y up and z toward the camera. Jumps in depth are found and kept.

    Parameters
    ----------
    normals : (rows, columns, 3), of any length. NaN and zero vectors are gaps.
    mask : True on the subject. It may have holes and separate pieces.
    intrinsics : a 3×3 matrix. The surface is then depth up to a scale; without, height in pixels.
    y : whether the second component points up (OpenGL) or down (DirectX). By default the one that integrates.
    noise : the normals' error in radians. By default it is estimated.
    """

    def __init__(
        self,
        normals: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        intrinsics: ArrayLike | Pinhole | None = None,
        y: Literal["auto", "up", "down"] = "auto",
        noise: float | None = None,
        name: str = "normals",
    ) -> None:
        vectors = as_floats(normals, name, np.float32)
        if vectors.ndim != 3 or vectors.shape[2] != 3 or min(vectors.shape) < 3:
            raise InputError(f"{name}: normals need the shape (rows, columns, 3), from 3 × 3 up, not {vectors.shape}.")
        if y not in ("auto", "up", "down"):
            raise InputError(f"y must be auto, up or down, not {y!r}.")
        super().__init__(vectors.shape, mask, intrinsics, name)
        vectors = unit_normals(vectors)
        if np.nanmean(vectors[self.grid.inside][:, 2] < -0.1) > 0.3:
            raise InputError(f"{name}: many normals point away from the camera. Make z point toward it.")
        vectors[~(self.grid.inside & (vectors[..., 2] > -0.3))] = np.nan
        known = np.isfinite(vectors[..., 2])
        if not known.any():
            raise InputError(f"{name}: it holds no normal inside the mask.")
        if mask is None and not known.all():
            super().__init__(vectors.shape, known, intrinsics, name)
        if y == "auto" and is_mirrored(vectors):
            warn(f"{name}: the normals integrate only with y pointing down, so they were read so. --y overrides.")
            y = "down"
        vectors[..., 1] *= -1 if y == "down" else 1
        self._normals, self._noise, self._notes = vectors, noise, {"y": "down" if y == "down" else "up"}

    def _field(self, grid: Grid) -> tuple[NormalField, dict[str, np.ndarray], dict[str, Any]]:
        return (NormalField(unit_normals(resampled(self._normals, self.grid, grid)), self._noise), {}, self._notes)


def unit_normals(vectors: FloatArray) -> FloatArray:
    length = np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]
    return vectors / np.where(length > 0, length, np.nan)


def is_mirrored(normals: FloatArray) -> bool:
    stride = max(round((normals.size / 3e5) ** 0.5), 1)
    return mirror_evidence(normals[::stride, ::stride]) > 0.15
