"""Which blocks a view's surface passes through."""

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import allocating_kernel
from surfrec.solids.tsdf.facets import COSINE, DEPTH, SIGMA, Facets
from surfrec.solids.voxel_blocks import SIDE, distinct, keys_of
from surfrec.solids.voxel_sums import Setting

_RECENT = 4096  # cells that are remembered, so that few are listed twice
_LONGEST = 8  # cells, that one facet may span


def cells_seen(facets: Facets, setting: Setting, coarsest: float, worst_sigma: float) -> IntArray:
    """Return the set of half-sized blocks that hold a facet. Its pixels must be finer, and it surer, than these."""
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
