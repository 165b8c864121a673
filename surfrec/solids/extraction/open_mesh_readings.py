"""What the views' sums say at each vertex of the contour."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_bands
from surfrec.solids.extraction.marching_cubes import Contour
from surfrec.solids.extraction.marching_cubes_extending import Extended
from surfrec.solids.voxel_blocks import VOXELS
from surfrec.solids.voxel_sums import (
    BLURRED,
    COLOUR_SUMS,
    COMMON,
    DISTANCE,
    NOISE,
    SEEN_THROUGH,
    SHARES,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    SUMS,
    VIEWS,
    WEIGHT,
    SolidKnowledge,
)


class Readings(NamedTuple):
    """One number for each vertex. Lengths are in voxels.

    Attributes
    ----------
    variance : of the views' mean, if their sigmas are right and their errors independent.
    scatter, freedom : the views' weighted sum of squares about that mean, and what it should be.
    error : half the difference between the means of two halves of the views, which is a sample of the mean's error.
    common : the sigma that all views share.
    blurred : the share of the weight that comes from matching windows.
    views, shares, seen_through : as the sums of those names.
    directions : from how many, about 30° apart, the views came.
    continued : the steps by which it lies beyond what was measured.
    """

    variance: FloatArray
    scatter: FloatArray
    freedom: FloatArray
    error: FloatArray
    common: FloatArray
    blurred: FloatArray
    views: FloatArray
    shares: FloatArray
    seen_through: FloatArray
    directions: FloatArray
    continued: FloatArray

    def taken(self, vertices: IntArray) -> "Readings":
        return Readings(*(each.take(vertices) for each in self))


def read_sums(known: SolidKnowledge, field: Extended, contour: Contour) -> Readings:
    table = np.zeros((len(Readings._fields), len(contour.share)), np.float32)
    sums, directions = known.sums.reshape(-1, SUMS), np.bitwise_count(known.directions)
    in_bands(_read, len(contour.share), sums, directions, field, contour, table)
    return Readings(*table)


def read_colours(known: SolidKnowledge, field: Extended, contour: Contour) -> FloatArray | None:
    if known.colours is None:
        return None
    first, second = known.colours.reshape(-1, COLOUR_SUMS).take(field.source[contour.ends.T], axis=0)
    sums = first + contour.share[:, None] * (second - first)
    colours = (sums[:, :3] / np.where(sums[:, 3:] > 0, sums[:, 3:], np.nan)).clip(0, 1)
    return np.rint(255 * colours) / 255  # as the views had them, which packs well


@kernel
def _read(
    start: int, stop: int, sums: FloatArray, directions: IntArray, field: Extended, contour: Contour, table: FloatArray
) -> None:
    for vertex in range(start, stop):
        for side in range(2):
            end, part = contour.ends[vertex, side], contour.share[vertex] if side else 1 - contour.share[vertex]
            voxel = field.source[end]
            weight = sums[voxel, WEIGHT]
            mean, noise = sums[voxel, DISTANCE] / weight, sums[voxel, NOISE] / weight
            readings = (
                noise / weight,
                sums[voxel, SQUARES] - weight * mean * mean,
                sums[voxel, SHARES] - noise,
                (sums[voxel, SIGNED_DISTANCE] - sums[voxel, SIGNED_WEIGHT] * mean) / weight,
                sums[voxel, COMMON] / weight,
                sums[voxel, BLURRED] / weight,
                sums[voxel, VIEWS],
                sums[voxel, SHARES],
                sums[end, SEEN_THROUGH],
                np.float32(directions[voxel // VOXELS]),
                np.float32(field.steps[end]),
            )
            for row in range(len(readings)):
                table[row, vertex] += part * readings[row]
