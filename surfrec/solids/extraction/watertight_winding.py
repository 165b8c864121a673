"""Tell inside from outside everywhere, on a coarse grid, though the mesh has holes.

The winding number is 1 inside a closed mesh and 0 outside. Across a hole it passes smoothly from one to the other.
It solves Poisson's equation with the divergence of the normals as its source, as in Poisson reconstruction.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.solids.voxel_blocks import CORNERS, SIDE, distinct, keys_of, places_of, step_of

_MOST_NODES = 3e6
_MARGIN = 0.25  # of the mesh's size, on each side
_LEAST_LEVEL = 0.25  # so that a single sheet, whose level is 0, gets a back of its own size
_ROOM = -0.55  # at the cameras, below which they were inside of what they saw. A plane gives −0.5 at most


class Winding(NamedTuple):
    """`values` are positive in the air, and change by 1 across the surface.

    They lie on nodes that are `cell` voxels apart, of which the `first` is counted in cells too.
    """

    values: FloatArray
    first: IntArray
    cell: int

    def at(self, places: FloatArray) -> FloatArray:
        """Interpolate at (count, 3) places, in voxels."""
        from scipy.ndimage import map_coordinates

        return map_coordinates(self.values, (places / self.cell - self.first).T, order=1, mode="nearest")

    def crossed_blocks(self) -> IntArray:
        """Return the blocks in which the values pass through zero."""
        from scipy.ndimage import maximum_filter, minimum_filter

        is_crossed = (minimum_filter(self.values, 2, origin=-1) < 0) & (maximum_filter(self.values, 2, origin=-1) >= 0)
        keys, side = keys_of(np.argwhere(is_crossed) + self.first), self.cell
        while side > SIDE:
            keys, side = (keys_of(2 * places_of(keys))[:, None] + step_of(CORNERS)).ravel(), side // 2
            corners = self.at(side * (places_of(keys)[:, None] + CORNERS).reshape(-1, 3)).reshape(-1, 8)
            keys = keys[(corners.min(axis=1) < 0) & (corners.max(axis=1) >= 0)]
        return distinct(keys)


def winding_of(points: FloatArray, area_vectors: FloatArray, stations: FloatArray) -> Winding:
    """All are in voxels. The `stations` of cameras stay in the air."""
    from scipy import fft

    margin, cell = _MARGIN * np.ptp(points, axis=0).max() + 4 * SIDE, SIDE
    while np.prod((np.ptp(points, axis=0) + 2 * margin) / cell) > _MOST_NODES:
        cell *= 2
    first = np.floor((points.min(axis=0) - margin) / cell).astype(int)
    sizes = np.ceil((points.max(axis=0) + margin) / cell).astype(int) - first
    shape = tuple(fft.next_fast_len(size + 1) - 1 for size in sizes.tolist())

    source, places = np.zeros(shape, np.float32), points / cell - first
    for axis, half in enumerate(np.eye(3) / 2):
        between_nodes = _spread(places - half, area_vectors[:, axis] / cell**2, shape)
        source -= np.diff(between_nodes, axis=axis, prepend=0).astype(np.float32)
    x, y, z = np.ix_(*(2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1)) - 2 for size in shape))
    number = Winding(np.pad(fft.idstn(fft.dstn(source, 1) / (x + y + z).astype(np.float32), 1), 1), first - 1, cell)

    level = float(np.average(number.at(points), weights=np.linalg.norm(area_vectors, axis=1)))
    at_stations = number.at(stations)
    if np.median(at_stations) < _ROOM:
        level = min(max(level, 0.8 * float(at_stations.max())), -_LEAST_LEVEL)
    else:
        level = max(level, _LEAST_LEVEL)
    return number._replace(values=level - number.values)


def _spread(places: FloatArray, values: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """Share each value among the eight nodes around its place."""
    below, total = np.floor(places).astype(int), np.zeros(np.prod(shape))
    for corner in CORNERS:
        share = np.prod(1 - np.abs(below + corner - places), axis=1)
        total += np.bincount(np.ravel_multi_index((below + corner).T, shape), share * values, total.size)
    return total.reshape(shape)
