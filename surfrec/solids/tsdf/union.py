"""Join two solids that lie in one frame: the second's voxel sums are resampled onto the first's voxels, and added."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._progress import stage
from surfrec.solids.extraction.marching_cubes import extend
from surfrec.solids.half_spaces import depth_within
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.tsdf.fusion import blend
from surfrec.solids.voxel_blocks import (
    CORNERS,
    SIDE,
    VOXELS,
    blocks_around,
    distinct,
    find,
    keys_of,
    voxel_places,
)
from surfrec.solids.voxel_sums import (
    BLURRED,
    COLOUR_SUMS,
    CORRELATED,
    DISTANCE,
    NOISE,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    SUMS,
    WEIGHT,
    Setting,
    SolidKnowledge,
)

_BLOCKS_AT_ONCE = 2048
# The power of a length that each of these sums has. The others have none.
_DIMENSIONS = {WEIGHT: -2, DISTANCE: -1, NOISE: -2, SIGNED_WEIGHT: -2, SIGNED_DISTANCE: -1, CORRELATED: -1, BLURRED: -2}


def blocks_near(mesh: SolidMesh, setting: Setting) -> IntArray:
    """Return the blocks of a lattice that a mesh needs. Its triangles may be larger than those blocks."""
    corners = setting.in_voxels(mesh.points)
    steps = int(mesh.setting.voxel / setting.voxel / 2) + 1
    cells = [distinct(keys_of(np.floor(corners / (SIDE // 2)).astype(np.int64)))]
    for first, second in zip(*np.nonzero(np.add.outer(range(steps), range(steps)) < steps), strict=True):
        if first or second:
            weights = np.array([first, second, steps - first - second]) / steps
            cells.append(distinct(keys_of(np.floor(weights @ corners[mesh.faces] / (SIDE // 2)).astype(np.int64))))
    return blocks_around(distinct(np.concatenate(cells)))


def join(first: tuple[SolidKnowledge, SolidMesh], second: tuple[SolidKnowledge, SolidMesh]) -> SolidKnowledge:
    """Each comes with the mesh of what it saw, and gives only that. So the table that it was cut from stays away."""
    own, other = _as_seen(*first), _as_seen(*second)
    with stage("joining the solids"):
        joined = own.enlarged(blocks_near(second[1], own.setting), with_colours=other.colours is not None)
        sums, distances = np.zeros_like(joined.sums), extend(other.blocks, other.distances()).distances
        for start in range(0, len(joined.blocks), _BLOCKS_AT_ONCE):
            _resample(other, distances, joined, slice(start, start + _BLOCKS_AT_ONCE), sums)
        blend(joined.sums, sums, correlation=0.0)
    return replace(
        joined,
        sums=sums,
        sources=[*own.sources, *other.sources],
        pose_errors=[*own.pose_errors, *other.pose_errors],
        photographs=[*own.photographs, *other.photographs],
        setting=replace(own.setting, stations=np.vstack([own.setting.stations, other.setting.stations])),
    )


def _as_seen(known: SolidKnowledge, mesh: SolidMesh) -> SolidKnowledge:
    """Return a copy with only the voxels that the mesh comes from, and no crop."""
    kept = known.with_blocks(find(blocks_near(mesh, known.setting), known.blocks) >= 0)
    for start in range(0, len(kept.blocks) * bool(known.crop), _BLOCKS_AT_ONCE):
        batch = slice(start, start + _BLOCKS_AT_ONCE)
        points = known.setting.in_world(voxel_places(kept.blocks[batch]).reshape(-1, 3))
        # A table's distances reach a few voxels above it.
        crop = [each._replace(clearance=each.clearance + 2 * known.setting.voxel) for each in known.crop]
        kept.sums[batch][depth_within(crop, points).reshape(-1, VOXELS) < 0] = 0
    return replace(kept, crop=(), is_one_part=False)


def _resample(
    source: SolidKnowledge, distances: FloatArray, target: SolidKnowledge, batch: slice, sums: FloatArray
) -> None:
    """Fill some blocks of the target's `sums` from the source, and add to its colours and directions.

    The sums are interpolated about each voxel's own mean, since the slope of the distance would count as scatter.
    """
    places = source.setting.in_voxels(target.setting.in_world(voxel_places(target.blocks[batch]).reshape(-1, 3)))
    below = np.floor(places).astype(np.int64)
    total, colours = np.zeros((len(places), SUMS)), np.zeros((len(places), COLOUR_SUMS))
    distance, directions = np.zeros(len(places)), np.zeros(len(places), np.int64)
    for corner in CORNERS:
        fraction = np.prod(1 - np.abs(below + corner - places), axis=1)
        block, within = np.divmod(below + corner, SIDE)
        block, voxel = find(source.blocks, keys_of(block)), within @ [SIDE**2, SIDE, 1]
        own = source.sums[block, voxel].astype(float) * (block >= 0)[:, None]
        mean = own[:, DISTANCE] / own[:, WEIGHT].clip(1e-30)
        total += fraction[:, None] * _shifted(own, -mean)
        distance += fraction * np.where(block >= 0, distances[block * VOXELS + voxel], np.nan)
        directions |= source.directions[block] * (block >= 0)
        if source.colours is not None:
            colours += (fraction * (block >= 0))[:, None] * source.colours[block, voxel]

    total = _shifted(total * np.isfinite(distance)[:, None], np.nan_to_num(distance))
    for column, power in _DIMENSIONS.items():
        total[:, column] *= (source.setting.voxel / target.setting.voxel) ** power
    sums[batch] = total.reshape(-1, VOXELS, SUMS)
    target.directions[batch] |= np.bitwise_or.reduce(directions.reshape(-1, VOXELS), axis=1)
    if target.colours is not None:
        target.colours[batch] += colours.reshape(-1, VOXELS, COLOUR_SUMS)


def _shifted(sums: FloatArray, step: FloatArray) -> FloatArray:
    """Change (count, SUMS) in place, as if every view had measured a distance that is larger by a step."""
    sums[:, SQUARES] += step * (2 * sums[:, DISTANCE] + step * sums[:, WEIGHT])
    sums[:, DISTANCE] += step * sums[:, WEIGHT]
    sums[:, SIGNED_DISTANCE] += step * sums[:, SIGNED_WEIGHT]
    return sums
