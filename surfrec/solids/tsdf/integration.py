"""TSDF integration: add one view's point-to-plane distances to the voxels, and find the blocks that it touches."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray, Single
from surfrec._jit import allocating_kernel, subroutine
from surfrec._threads import in_bands
from surfrec.solids.tsdf.facets import CLEAR, CORRELATED, COSINE, DEPTH, INFERRED, NORMAL, OFFSET, SIGMA, Facets
from surfrec.solids.voxel_blocks import SIDE, VOXELS, distinct, keys_of
from surfrec.solids.voxel_sums import (
    BLURRED,
    COLOUR_SUMS,
    COVERAGE,
    DISTANCE,
    NOISE,
    SEEN_THROUGH,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    VIEWS,
    WEIGHT,
    Setting,
    SolidKnowledge,
)
from surfrec.solids.voxel_sums import CORRELATED as CORRELATED_SUM

# A facet's weight falls off as a Gaussian with distance, so that it does not reach the far side of a thin part.
_WIDTH_PER_SIGMA = 3.0
_NARROWEST, _WIDEST = 0.8, 2.5  # voxels
_CLEAR_SIGMAS, _CLEAR_VOXELS = 2.5, 2.0  # by which a voxel must lie in front of a facet to count as free space
_TRUNCATION = 2.7  # widths: the truncation distance
_SIDEWAYS = 2.0  # widths, of the Gaussian along the facet's plane
_HIDDEN = 4 * _TRUNCATION * _WIDEST  # voxels along a ray; those further behind a facet are out of reach, and skipped
_MIN_POSE_ERROR = 0.03  # pixels on the subject; no calibration is better
WORST_SIGMA = 12.0  # voxels; a facet with a larger sigma is left out
_NO_COLOURS = np.empty((0, 0, COLOUR_SUMS), np.float32)

_RECENT = 4096  # cells that are remembered, so that few are listed twice
_LONGEST = 8  # cells, that one facet may span


class _View(NamedTuple):
    """One view as the kernel takes it. Lengths in `table` are the world's, and all others are in voxels."""

    table: FloatArray
    colours: FloatArray
    centre: FloatArray
    to_pixels: FloatArray
    per_length: float  # voxels
    noise_scale: float
    farthest: float
    pose_angle: float
    is_blurred: bool
    sign: float


def add_facets(
    known: SolidKnowledge, firsts: IntArray, facets: Facets, noise_scale: float, is_blurred: bool, number: int
) -> None:
    """Change `known` in place. `firsts` are the places of its blocks' first voxels, and `number` counts the views.

    The facets are in a world whose axes are those of the voxels.
    """
    setting, camera = known.setting, facets.camera
    view = _View(
        facets.table,
        _NO_COLOURS if facets.colours is None else facets.colours,
        (camera.centre - setting.origin) / setting.voxel,
        (camera.matrix @ np.linalg.inv(camera.pose[:3, :3])).astype(np.float32),
        1 / setting.voxel,
        noise_scale,
        facets.farthest(setting.coarsest) / setting.voxel,
        _MIN_POSE_ERROR / setting.focal,
        is_blurred,
        _sign_of(number),
    )
    colours = _NO_COLOURS if known.colours is None else known.colours
    in_bands(_add, len(firsts), view, firsts, known.sums, colours, known.directions)


def _sign_of(number: int) -> float:
    """Assign a view to one half.

    The first two differ, so that a pair shows its noise; the rest are random, to show drift.
    """
    return (-1.0) ** (number if number <= 2 else int(np.random.default_rng(number).integers(2)))


@allocating_kernel
def _add(
    start: int, stop: int, view: _View, firsts: IntArray, sums: FloatArray, colours: FloatArray, directions: IntArray
) -> None:
    """Project each voxel into the view, and add its signed distance from the plane of the facet there."""
    rows, columns = view.table.shape[:2]
    m, middle = view.to_pixels, np.float32(SIDE - 1) / 2
    pixel_row, pixel_column = np.empty(VOXELS, np.float32), np.empty(VOXELS, np.float32)
    depths = np.empty(VOXELS, np.float32)
    for block in range(start, stop):
        x0 = np.float32(firsts[block, 0] - view.centre[0])
        y0 = np.float32(firsts[block, 1] - view.centre[1])
        z0 = np.float32(firsts[block, 2] - view.centre[2])
        if not _is_in_view(m, x0 + middle, y0 + middle, z0 + middle, rows, columns):
            continue
        for voxel in range(VOXELS):
            x, y, z = _place(x0, y0, z0, voxel)
            depths[voxel] = depth = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z
            pixel_column[voxel] = (m[0, 0] * x + m[0, 1] * y + m[0, 2] * z) / depth + np.float32(0.5)
            pixel_row[voxel] = (m[1, 0] * x + m[1, 1] * y + m[1, 2] * z) / depth + np.float32(0.5)

        is_measured = False
        for voxel in range(VOXELS):
            if not (depths[voxel] > 0 and 0 <= pixel_row[voxel] < rows and 0 <= pixel_column[voxel] < columns):
                continue
            i, j = np.uint32(pixel_row[voxel]), np.uint32(pixel_column[voxel])
            clear = view.table[i, j, CLEAR] * view.per_length - depths[voxel]
            if not clear > -_HIDDEN:  # or the view knows nothing here
                continue

            depth, cosine = view.table[i, j, DEPTH] * view.per_length, view.table[i, j, COSINE]
            sigma = view.table[i, j, SIGMA] * view.per_length * view.noise_scale
            least = view.pose_angle * depth
            width = max(_WIDTH_PER_SIGMA * sigma, _NARROWEST)
            x, y, z = _place(x0, y0, z0, voxel)
            distance = view.table[i, j, OFFSET] * view.per_length
            distance += (
                view.table[i, j, NORMAL] * x + view.table[i, j, NORMAL + 1] * y + view.table[i, j, NORMAL + 2] * z
            )
            if min(distance, clear) > max(_CLEAR_SIGMAS * sigma, _CLEAR_VOXELS):
                sums[block, voxel, SEEN_THROUGH] += 1 - view.table[i, j, INFERRED]

            width = min(width, _WIDEST)
            sideways = distance**2 * (1 / cosine**2 - 1)  # squared, from the voxel's foot to where its ray meets
            away = (distance**2 + sideways / _SIDEWAYS**2) / width**2
            if away > _TRUNCATION**2 or sigma > WORST_SIGMA or depth > view.farthest:
                continue
            coverage = _gaussian(away)
            correlated = max(view.table[i, j, CORRELATED] * view.per_length, least)
            _sum_up(sums, block, voxel, distance, sigma**2 + least**2, correlated, coverage, view.sign, view.is_blurred)
            sums[block, voxel, VIEWS] += 1 - view.table[i, j, INFERRED]
            is_measured = True
            if len(view.colours) and view.colours[i, j, 3] > 0.99:
                for band in range(COLOUR_SUMS):
                    colours[block, voxel, band] += coverage * cosine**4 * view.colours[i, j, band]
        if is_measured:
            directions[block] |= 1 << _direction(x0, y0, z0)


@subroutine
def _sum_up(
    sums: FloatArray,
    block: int,
    voxel: int,
    distance: float,
    variance: float,
    correlated: float,
    coverage: float,
    sign: float,
    is_blurred: bool,
) -> None:
    weight = coverage / variance
    sums[block, voxel, WEIGHT] += weight
    sums[block, voxel, DISTANCE] += weight * distance
    sums[block, voxel, SQUARES] += weight * distance**2
    sums[block, voxel, COVERAGE] += coverage
    sums[block, voxel, NOISE] += weight * coverage
    sums[block, voxel, SIGNED_WEIGHT] += sign * weight
    sums[block, voxel, SIGNED_DISTANCE] += sign * weight * distance
    sums[block, voxel, CORRELATED_SUM] += weight * correlated
    sums[block, voxel, BLURRED] += weight * is_blurred


@subroutine
def _place(x0: Single, y0: Single, z0: Single, voxel: int) -> tuple[Single, Single, Single]:
    return x0 + np.float32(voxel // SIDE**2), y0 + np.float32(voxel // SIDE % SIDE), z0 + np.float32(voxel % SIDE)


@subroutine
def _gaussian(squared: float) -> float:
    """Return nearly `exp(−squared / 2)`, in a fraction of its time."""
    return (1 - squared / 16) ** 8


@subroutine
def _is_in_view(m: FloatArray, x: Single, y: Single, z: Single, rows: int, columns: int) -> bool:
    """Tell whether any of a block with this middle may be seen."""
    depth = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z
    across, down = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z, m[1, 0] * x + m[1, 1] * y + m[1, 2] * z
    margin = SIDE * (abs(m[0, 0]) + abs(m[0, 1]) + abs(m[0, 2]) + columns)
    return depth > 0 and -margin < across < columns * depth + margin and -margin < down < rows * depth + margin


@subroutine
def _direction(x: Single, y: Single, z: Single) -> int:
    """Number 54 directions, about 30° apart: nine on each face of a cube."""
    face = 0
    if abs(y) > max(abs(x), abs(z)):
        face, x, y = 1, y, x
    elif abs(z) > abs(x):
        face, x, z = 2, z, x
    edge = 0.27 * abs(x)  # the tangent of 15°
    row, column = int(y > -edge) + int(y > edge), int(z > -edge) + int(z > edge)
    return 18 * face + 9 * int(x > 0) + 3 * row + column


def cells_seen(facets: Facets, setting: Setting, coarsest: float, worst_sigma: float) -> IntArray:
    """Return the half-sized blocks that hold a facet with a pixel below `coarsest` and a sigma below the worst."""
    camera, cell = facets.camera, setting.voxel * SIDE / 2
    to_rays = camera.pose[:3, :3] @ np.linalg.inv(camera.matrix) / cell
    places = np.empty((2 * facets.table[..., DEPTH].size + _LONGEST**2, 3), np.int32)
    centre, width = (camera.centre - setting.origin) / cell, 1 / camera.matrix[0, 0] / cell
    count = _list_cells(facets.table, to_rays, centre, width, cell, facets.farthest(coarsest), worst_sigma, places)
    return distinct(keys_of(places[:count].astype(np.int64)))


@allocating_kernel
def _list_cells(
    table: FloatArray,
    to_rays: FloatArray,
    centre: FloatArray,
    width: float,
    cell: float,
    farthest: float,
    worst_sigma: float,
    places: IntArray,
) -> int:
    """A facet that is seen at a slant is long, so points are taken all along its ray."""
    recent, count, place = np.full(_RECENT, -1, np.int64), 0, np.empty(3, np.int64)
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            if not (table[i, j, DEPTH] < farthest and table[i, j, SIGMA] < worst_sigma):
                continue
            length = min(width * table[i, j, DEPTH] / table[i, j, COSINE], _LONGEST)
            steps = int(length / 2) + 1
            for step in range(steps):
                depth = table[i, j, DEPTH] + ((step + 0.5) / steps - 0.5) * length * cell
                for axis in range(3):
                    ray = j * to_rays[axis, 0] + i * to_rays[axis, 1] + to_rays[axis, 2]
                    place[axis] = np.floor(centre[axis] + depth * ray)
                mixed = (place[0] * 73856093 + place[1] * 19349663 + place[2] * 83492791) & (2**62 - 1)
                if recent[mixed % _RECENT] != mixed and count < len(places):
                    recent[mixed % _RECENT] = mixed
                    places[count, 0], places[count, 1], places[count, 2] = place[0], place[1], place[2]
                    count += 1
    return count
