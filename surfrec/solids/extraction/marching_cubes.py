"""The zero level set of a sparse signed distance field, by marching cubes (Lorensen and Cline 1987, in scikit-image).

A triangle needs all eight corners of its cube, and a facet needs neighbours, so each boundary of the mesh would lose a
voxel or two. `extend` therefore extrapolates the distance a little beyond the measured voxels.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import as_they_come, in_bands
from surfrec.solids.voxel_blocks import SIDE, VOXELS, WITHIN, blocks_beside, next_voxel, padded_blocks, places_of

_BATCH = 4096  # blocks; more would leave too few digits in the vertices, which come in single precision
_MIN_VALUE = 0.05  # voxels of distance, so that no vertex rounds onto a voxel and loses its edge
_MIN_FRACTION = 0.02  # of an edge, on either side of its vertex, so that no triangle is without area

_STEPS = 2  # voxels of extrapolation
_NEAR = 2.5  # voxels from the surface; what is further cannot reach it
_STEEPEST = 1.2  # voxels of distance between neighbours; a true distance changes by 1 at most


class Contour(NamedTuple):
    """Each vertex lies between two voxels, which are its `ends`, a `fraction` of the way. Faces look outward."""

    points: FloatArray
    faces: IntArray
    ends: IntArray
    fraction: FloatArray

    def with_vertices(self, chosen: IntArray, faces: IntArray) -> "Contour":
        return Contour(self.points[chosen], faces, self.ends[chosen], self.fraction[chosen])


def contour(blocks: IntArray, distances: FloatArray) -> Contour:
    """Return the level set, in voxels. Only cubes whose eight corners are known get triangles."""
    flat = np.append(distances, np.full(VOXELS, np.nan, np.float32))  # which the numbers of missing blocks index
    names, faces, count = [np.empty(0, np.int64)], [np.empty((0, 3), np.int32)], 0
    batches = [slice(start, start + _BATCH) for start in range(0, len(blocks), _BATCH)]
    for found in as_they_come(lambda batch: _march(flat, padded_blocks(blocks, batch, 0, SIDE + 1)), batches):
        if found:
            names.append(found[0])
            faces.append(found[1] + count)
            count += len(found[0])
    edges, vertex_of = np.unique(np.concatenate(names), return_inverse=True)  # neighbouring blocks share vertices

    ends = np.column_stack(np.divmod(edges, 2**31)).astype(np.int32)
    first, second = flat[ends.T]
    with np.errstate(all="ignore"):
        fraction = np.where((first < 0) != (second < 0), first / (first - second), np.float32(0.5))
    fraction = fraction.clip(_MIN_FRACTION, 1 - _MIN_FRACTION)
    firsts = (SIDE * places_of(blocks)).astype(np.float32)
    start, stop = (
        firsts.take(each // VOXELS, axis=0) + WITHIN.astype(np.float32).take(each % VOXELS, axis=0) for each in ends.T
    )
    return Contour(
        start + fraction[:, None] * (stop - start), vertex_of.astype(np.int32)[np.concatenate(faces)], ends, fraction
    )


def _march(distances: FloatArray, numbers: IntArray) -> tuple[IntArray, IntArray] | None:
    """Run marching cubes on some padded blocks, laid end to end. Each vertex is identified by its two voxels."""
    from skimage.measure import marching_cubes

    values = distances[numbers]
    is_crossed = _in_any_corner(values < 0) & _in_any_corner(values >= 0) & ~_in_any_corner(np.isnan(values))
    if not (has_any := is_crossed.any(axis=(1, 2, 3))).any():
        return None
    values, numbers = values[has_any], numbers[has_any]
    mask = np.zeros(values.shape, bool)
    mask[:, 1:, 1:, 1:] = is_crossed[has_any]  # a cube is known by its last corner
    sizes = np.fmin(np.abs(values), np.float32(1)).clip(_MIN_VALUE)
    shape = (-1, SIDE + 1, SIDE + 1)
    volume = np.where(values < 0, -sizes, sizes).reshape(shape)
    points, faces, *_ = marching_cubes(volume, 0, mask=mask.reshape(shape))
    strides = np.array([(SIDE + 1) ** 2, SIDE + 1, 1], np.float32)
    first, second = (numbers.ravel()[(rounded(points) @ strides).astype(np.int32)] for rounded in (np.floor, np.ceil))
    return first.astype(np.int64) * 2**31 + second, faces


def _in_any_corner(marked: np.ndarray) -> np.ndarray:
    marked = marked[:, 1:] | marked[:, :-1]
    marked = marked[:, :, 1:] | marked[:, :, :-1]
    return marked[..., 1:] | marked[..., :-1]


class Extended(NamedTuple):
    """For every voxel: its distance or NaN, the measured voxel that this comes from, and by how many steps."""

    distances: FloatArray
    source: IntArray
    steps: IntArray


def extend(blocks: IntArray, distances: FloatArray) -> Extended:
    beside, values = blocks_beside(blocks), distances.ravel()
    source, steps = np.arange(values.size, dtype=np.int32), np.zeros(values.size, np.uint8)
    for _ in range(_STEPS):
        grown = Extended(values.copy(), source, steps)
        in_bands(_extend, len(blocks), beside, values, grown)
        values = grown.distances
    return Extended(values, source, steps)


@kernel
def _extend(start: int, stop: int, beside: IntArray, values: FloatArray, grown: Extended) -> None:
    """Extrapolate linearly into each unknown voxel, from every pair of known voxels in line with it."""
    for number in range(start * VOXELS, stop * VOXELS):
        if not np.isnan(values[number]):
            continue
        total, count = 0.0, 0
        for way in range(6):
            first = next_voxel(beside, number, way)
            if first >= 0 and abs(values[first]) < _NEAR:
                second = next_voxel(beside, first, way)
                if second >= 0 and abs(values[first] - values[second]) < _STEEPEST:
                    total, count = total + 2 * values[first] - values[second], count + 1
                    grown.source[number], grown.steps[number] = grown.source[first], grown.steps[first] + 1
        if count:
            grown.distances[number] = total / count
