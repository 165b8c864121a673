"""Shape from shadows (Daum and Dudek 1998): cast shadows as measurements of height.

The ray that grazes the caster ends at the shadow's tip. So the caster is higher than the tip by the shadow's length
times the tangent of the light's elevation, whatever lies between them. On terrain, shadows also show the haze, which
alone lights them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.reflectance.sunlight import cast_shadows
from surfrec.grid import Grid
from surfrec.observation_rows import differences

# The tracing, set by hand. A pixel's lit fraction is its brightness over what it would be in the light.
_RUN = 2  # pixels on each side of a tip, which must be in shadow and in the light
_DARK, _BRIGHT = 0.25, 0.75  # lit fractions that they must reach
_CASTER_LIT = (0.6, 1.4)  # the range of a caster's lit fraction
_FACING, _CASTER_FACING = 0.2, 0.15  # the cosine of the incidence that a tip, and a caster, must exceed
_GRAZED = 0.25  # the cosine that a round caster must fall to
_SMOOTH, _CORNER = 0.4, 0.3  # radians between normals: at most around a tip, and at least at a sharp caster
_GRAZING_FADE, _CORNER_FADE = 0.1, 0.8  # per pixel along a ray: the least cosine rises, and the sharpest angle decays

# Shadows on terrain, set by hand.
_LOWERED = 0.6  # of the sun's height. Under so low a sun, a rough model casts every shadow that the ground may have
_MIN_DEEP_CELLS = 20  # in shadow, for the haze
_TIP = 0.7  # cells: the sigma of a shadow's length
_SLOPE = 0.1  # the sigma of the ground's slope within the two cells at its ends
_RISE_TOLERANCE = 0.3  # the fraction of a shadow's rise by which the surface may differ before it counts half


class Shadows(NamedTuple):
    """For each line through a shadow: the cells of its tip and its caster, and how much higher that is."""

    tips: IntArray
    casters: IntArray
    rises: FloatArray

    @classmethod
    def joined(cls, parts: Sequence["Shadows"]) -> "Shadows":
        nothing = cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def find_shadows(
    lit: FloatArray, toward: FloatArray, normals: FloatArray | None = None, cosine: FloatArray | None = None
) -> Shadows:
    """Trace each shadow of one image from its tip toward the light.

    `lit` is each pixel's brightness over what it would be in the light, and NaN where that is unknown. `toward` points
    to the light, in cells to the right and up, and in height. A subject that may hide parts of itself needs its
    `normals` and the `cosine` of the incidence too, which tell the shadows that are seen whole.
    """
    if normals is None or cosine is None:  # then every pixel passes as a tip, and as a caster
        normals, cosine = np.zeros((*lit.shape, 3)), 0 * lit + (_FACING + _GRAZED) / 2
    reach = float(np.hypot(toward[0], toward[1]))
    casters = np.full(lit.shape, -1)
    if reach > 0:
        lit, cosine, normals = (np.ascontiguousarray(each, np.float32) for each in (lit, cosine, normals))
        _trace(lit, cosine, normals, toward[0] / reach, toward[1] / reach, casters)
    tips = np.flatnonzero(casters >= 0)
    casters = casters.ravel()[tips]
    down, right = np.subtract(np.divmod(casters, lit.shape[1]), np.divmod(tips, lit.shape[1]))
    lengths = (right * toward[0] - down * toward[1]) / max(reach, 1e-9) - 0.5  # the tip's own pixel is lit
    return Shadows(tips, casters, lengths * toward[2] / max(reach, 1e-9))


@subroutine
def _angle(normals: FloatArray, i: int, j: int, k: int, m: int) -> float:
    square = 0.0
    for axis in range(3):
        square += (normals[i, j, axis] - normals[k, m, axis]) ** 2
    return np.sqrt(square)


@subroutine
def _is_tip(lit: FloatArray, cosine: FloatArray, normals: FloatArray, i: int, j: int, right: float, up: float) -> bool:
    """Tell whether smooth ground that faces the light turns from lit to dark here.

    At an edge, a shadow may go on unseen.
    """
    darkest, brightest = 1.0, 0.0
    for step in range(1 - _RUN, _RUN + 1):
        k, m = int(np.floor(i - up * step + 0.5)), int(np.floor(j + right * step + 0.5))
        if not cosine[k, m] > _FACING or (lit[k, m] >= 0.5) != (step <= 0) or _angle(normals, i, j, k, m) > _SMOOTH:
            return False
        darkest, brightest = min(darkest, lit[k, m]), max(brightest, lit[k, m])
    return darkest <= _DARK and brightest >= _BRIGHT


@kernel
def _trace(
    lit: FloatArray, cosine: FloatArray, normals: FloatArray, right: float, up: float, casters: IntArray
) -> None:
    """Follow each tip toward the light, and note its caster.

    A shadow counts if it begins where the light grazes, or at a corner. Otherwise something unseen or overhead casts
    it.
    """
    rows, columns = lit.shape
    for i in range(_RUN, rows - _RUN):
        for j in range(_RUN, columns - _RUN):
            if not (lit[i, j] >= 0.5 and _is_tip(lit, cosine, normals, i, j, right, up)):
                continue
            # The lowest cosine of incidence and the sharpest bend along the ray so far. Both fade with each step.
            min_facing, sharpest, last_row, last_column = 1.0, 0.0, i, j
            for step in range(_RUN + 1, rows + columns):
                k, m = int(np.floor(i - up * step + 0.5)), int(np.floor(j + right * step + 0.5))
                if not (0 <= k < rows and 0 <= m < columns) or np.isnan(cosine[k, m]):
                    break
                min_facing = min(cosine[k, m], min_facing + _GRAZING_FADE)
                sharpest = max(_angle(normals, k, m, last_row, last_column), _CORNER_FADE * sharpest)
                last_row, last_column = k, m
                if _CASTER_LIT[0] < lit[k, m] < _CASTER_LIT[1] and cosine[k, m] > _CASTER_FACING:
                    if min_facing < _GRAZED or sharpest > _CORNER:
                        casters[i, j] = k * columns + m
                    break


def true_shadows(is_dark: BoolArray, heights: FloatArray, grid: Grid, sun: FloatArray) -> BoolArray:
    """Return the dark patches that the relief could cast, which leaves out lakes and the shadows of clouds."""
    from scipy.ndimage import label

    patches = label(is_dark)[0]
    possible = cast_shadows(heights, grid, sun * [1, 1, _LOWERED])
    fraction = np.bincount(patches.ravel(), possible.ravel()) / np.maximum(np.bincount(patches.ravel()), 1)
    return is_dark & (fraction > 0.5)[patches]


def haze_in(image: FloatArray, shadow: BoolArray) -> float:
    """Return the brightness deep in shadow, or NaN if there is too little of that."""
    from scipy.ndimage import binary_erosion

    deep = binary_erosion(shadow, np.ones((3, 3)))
    return float(np.median(image[deep])) if deep.sum() >= _MIN_DEEP_CELLS else np.nan


def shadow_rows(
    shadow: BoolArray, is_known: BoolArray, heights: FloatArray, grid: Grid, sun: FloatArray
) -> tuple[sparse.csr_array, FloatArray]:
    """Return rows and values of unit noise: each caster's height above the tip of its shadow."""
    toward = np.append(sun[:2] / grid.spacing, sun[2])
    tips, casters, rises = find_shadows(np.where(is_known, 1.0 - shadow, np.nan), toward)
    per_cell = sun[2] / (np.hypot(*toward[:2]) + 1e-30)
    rises -= per_cell / 2  # the caster's own cell is lit too
    rows = differences(tips, casters, grid.size)
    sigma = np.hypot(_TIP * per_cell, _SLOPE * grid.spacing[0])
    misfit = (rows @ heights.ravel() - rises) / np.maximum(3 * sigma, _RISE_TOLERANCE * rises)
    weights = 1 / (sigma * np.hypot(1, misfit))
    return sparse.csr_array(sparse.diags_array(weights) @ rows), weights * rises
