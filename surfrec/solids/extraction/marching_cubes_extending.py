"""Continue the distance a little beyond the voxels that were measured.

A triangle needs all eight corners of its cube, and a facet needs neighbours, so each rim would lose a voxel or two.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_bands
from surfrec.solids.voxel_blocks import VOXELS, blocks_beside, next_voxel

_STEPS = 2
_NEAR = 2.5  # voxels from the surface; what is further cannot reach it
_STEEPEST = 1.2  # between neighbours. A true distance changes by 1 at most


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
    """Each voxel near the surface and the one before it predict the one after."""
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
