"""Hole filling, as in Poisson surface reconstruction (Kazhdan et al. 2006). What was seen stays as it is.

A winding number on a coarse grid tells inside from outside everywhere. It is 1 inside a closed mesh and 0 outside, and
passes smoothly from one to the other across a hole. It solves Poisson's equation with the divergence of the normals as
its source. Jacobi sweeps on the voxels then join it to the measured distances. Where a plane crops the solid, its
mirror image continues it, and the plane then cuts a flat cap.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._progress import advance, stage
from surfrec._threads import core_count, in_bands
from surfrec.solids.extraction.marching_cubes import Contour, contour
from surfrec.solids.extraction.open_mesh import Seen
from surfrec.solids.half_spaces import HalfSpace, depth_within
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.topology import Adjacency, area_vectors, dot, faces_among, unit
from surfrec.solids.voxel_blocks import (
    CORNERS,
    SIDE,
    VOXELS,
    WITHIN,
    blocks_around,
    blocks_beside,
    distinct,
    find,
    keys_of,
    next_voxel,
    places_of,
    step_of,
    voxel_places,
)
from surfrec.solids.voxel_sums import COVERAGE, SEEN_THROUGH, SolidKnowledge

_SWEEPS = 30  # Jacobi sweeps, which need only reach from a hole's boundary into the coarse solution
_IN_THE_AIR = 0.02  # the least value of a voxel that was seen through
_MIN_SEEN = 0.05  # the fraction of a component's vertices that must have been seen; else it is a bubble
_CROP_SLOPE = 0.05  # of the field for each voxel from a cropping plane; so gentle that the plane alone places its cap
_ON_PLANE = 1.0  # voxels, within which a new vertex belongs to a cap
_FAIRING = 6  # rounds of smoothing for the new vertices
# A patch's sigma is a dome over it, whose height over its radius grows with the kink at its boundary. Tuned to hold a
# sphere's missing cap, up to a hemisphere, and holes cut into real scans, within two sigmas.
_FLAT_DOME, _PER_KINK = 0.06, 0.55

_MAX_NODES = 3e6  # of the coarse grid
_MARGIN = 0.25  # of the mesh's size, on each side
_MIN_LEVEL = 0.25  # so that a single sheet, whose level is 0, gets a back of its own size
_ROOM = -0.55  # the winding number at the cameras below which they were inside a room. A plane gives −0.5 at most


def close(known: SolidKnowledge, seen: Seen) -> SolidMesh:
    with stage("closing the mesh", _SWEEPS + 2):
        blocks, distances, ends = _distances_everywhere(known, seen)
        whole = contour(blocks, distances)
        advance()
        names = ends[:, 0].astype(np.int64) * 2**31 + ends[:, 1]
        order = np.argsort(names)
        place = find(names[order], whole.ends[:, 0].astype(np.int64) * 2**31 + whole.ends[:, 1])
        twin = np.where(place < 0, -1, order[place])

        pieces = Adjacency(whole.faces, len(twin)).pieces()
        fraction_seen = np.bincount(pieces, twin >= 0) / np.bincount(pieces)
        is_kept = (fraction_seen >= min(_MIN_SEEN, fraction_seen.max()))[pieces]
        if known.is_one_part:
            is_kept = pieces == np.bincount(pieces, twin >= 0).argmax()
        faces, kept = faces_among(whole.faces, is_kept)
        return _turned_outward(_with_patches(seen.mesh, whole.with_vertices(kept, faces), twin[kept], known.crop))


def _distances_everywhere(known: SolidKnowledge, seen: Seen) -> tuple[IntArray, FloatArray, IntArray]:
    """Return blocks that hold the whole closed surface, its field in them, and the seen vertices' ends in them."""
    points, stations = (known.setting.in_voxels(each) for each in (seen.mesh.points, known.setting.stations))
    crop = [known.setting.space_in_voxels(each) for each in known.crop]
    winding = winding_of(points, area_vectors(points, seen.mesh.faces), stations, crop)
    ends = SIDE * places_of(known.blocks)[seen.ends // VOXELS] + WITHIN[seen.ends % VOXELS]
    near_seen = blocks_around(distinct(keys_of(ends // (SIDE // 2))))
    near_crossing = winding.crossed_blocks()[:, None] + step_of(CORNERS)
    blocks = distinct(np.append(near_seen, near_crossing))
    batches = np.array_split(blocks, len(blocks) // 8192 + 1)
    values = np.concatenate([winding.at(voxel_places(each).reshape(-1, 3)) for each in batches])
    advance()

    earlier = find(known.blocks, blocks)
    is_air = (known.sums[..., SEEN_THROUGH] > known.sums[..., COVERAGE])[earlier] & (earlier >= 0)[:, None]
    is_free = ~_is_outermost(blocks).ravel()  # those keep the coarse sign, so no surface runs off the blocks
    numbers = find(blocks, known.blocks).astype(np.int32)[seen.ends // VOXELS] * VOXELS + seen.ends % VOXELS
    values[numbers], is_free[numbers] = np.where(seen.distances < 0, -0.5, 0.5), False
    beside, spare = blocks_beside(blocks), values.copy()
    for _ in range(_SWEEPS):
        in_bands(_relax, len(blocks), beside, is_free, is_air.ravel(), values, spare)
        values, spare = spare, values
        advance()
    values[numbers] = seen.distances
    for batch, own in zip(batches, np.split(values, np.cumsum([VOXELS * len(each) for each in batches])), strict=False):
        own[:] = winding.cropped(own, voxel_places(batch).reshape(-1, 3))
    return blocks, values, numbers


def _is_outermost(blocks: IntArray) -> BoolArray:
    """Mark the voxels, (blocks, VOXELS), that touch a missing block, even at a corner."""
    marked = np.zeros((len(blocks), VOXELS), bool)
    for way in np.indices((3, 3, 3)).reshape(3, -1).T - 1:
        touches = ((WITHIN + way) // SIDE == way).all(axis=1)
        marked[np.ix_(find(blocks, blocks + step_of(way)) < 0, touches)] = True
    return marked


@kernel
def _relax(
    start: int, stop: int, beside: IntArray, is_free: BoolArray, is_air: BoolArray, values: FloatArray, out: FloatArray
) -> None:
    """Do one Jacobi sweep of Laplace's equation. Voxels that were seen through stay outside."""
    for number in range(start * VOXELS, stop * VOXELS):
        if is_free[number]:
            total = values[number]
            for way in range(6):
                total += values[next_voxel(beside, number, way)]
            out[number] = max(total / 7, _IN_THE_AIR) if is_air[number] else total / 7


def _with_patches(seen: SolidMesh, closed: Contour, twin: IntArray, crop: Sequence[HalfSpace]) -> SolidMesh:
    """Return the closed mesh.

    `twin` is each vertex's index in the seen one, or −1 if it is new and copies the nearest.
    """
    from scipy.spatial import KDTree

    setting, net, is_new = seen.setting, Adjacency(closed.faces, len(twin)), twin < 0
    points = np.where(is_new[:, None], closed.points, setting.in_voxels(seen.points[twin])).astype(np.float32)
    planes = [setting.space_in_voxels(each) for each in crop]
    caps = [is_new & (each.height_of(points) < _ON_PLANE) for each in planes]
    for _ in range(_FAIRING):
        points[is_new] = net.blurred(points, 1)[is_new]
        for plane, cap in zip(planes, caps, strict=True):
            points[cap] -= np.outer(plane.height_of(points[cap]), plane.normal)
    of_patches = setting.turned_to_world(unit(area_vectors(net.blurred(points, 1), closed.faces)))
    normals = np.where(is_new[:, None], of_patches, seen.normals[twin])
    source, (guessed, patch) = twin.copy(), (np.zeros(len(twin), np.float32), np.zeros(len(twin), np.int32))

    if is_new.any():
        border = np.setdiff1d(closed.faces[is_new[closed.faces].any(axis=1)], np.flatnonzero(is_new))
        border = border if len(border) else np.flatnonzero(~is_new)
        # Boxes that are shrunk to their points make a search from far away many times as slow.
        tree = KDTree(points[border], balanced_tree=False, compact_nodes=False)
        gap, nearest = tree.query(points[is_new], eps=0.1, workers=core_count())
        source[is_new] = twin[border[nearest]]
        patch[is_new] = 1 + net.pieces(is_new)[is_new]
        kink = 1 - dot(normals[is_new], normals[border[nearest]]).clip(0, 1) ** 2
        for cap in caps:  # it is known to be flat, or is taken to be where it stood on a table
            kink[cap[is_new]] = 0
        guessed[is_new] = setting.voxel * _domes(gap, kink, patch[is_new])
        for plane, cap in zip(planes, caps, strict=True):
            guessed[cap] *= plane.clearance > 0

    mesh = seen.with_vertices(source, closed.faces)
    return replace(
        mesh,
        points=np.where(is_new[:, None], setting.in_world(points), mesh.points),
        normals=normals,
        guessed=guessed,
        patch=patch,
        support=mesh.support * ~is_new,
        is_closed=True,
    )


def _domes(gap: FloatArray, kink: FloatArray, patch: IntArray) -> FloatArray:
    """Return the sigma of new vertices, from their distances to the rim and the squared sine of their angles to it."""
    radius = np.zeros(patch.max() + 1)
    np.maximum.at(radius, patch, gap)
    typical_kink = np.bincount(patch, kink) / np.bincount(patch).clip(1)
    return (_FLAT_DOME + _PER_KINK * typical_kink[patch]) * np.sqrt(gap * (2 * radius[patch] - gap))


def _turned_outward(mesh: SolidMesh) -> SolidMesh:
    """A room's faces look inward, and enclose its air. Printers and volumes need them the other way round."""
    if np.vdot(mesh.volume_gradient(), mesh.points - mesh.setting.origin) > 0:
        return mesh
    return replace(mesh, faces=np.ascontiguousarray(mesh.faces[:, ::-1]), normals=-mesh.normals, is_hollow=True)


class Winding(NamedTuple):
    """`values` are positive in the air, and change by 1 across the surface.

    They lie on nodes that are `cell` voxels apart, of which the `first` is counted in cells too. What the
    mesh encloses is cut to the `crop`, and in a room that is the air.
    """

    values: FloatArray
    first: IntArray
    cell: int
    crop: Sequence[HalfSpace] = ()
    is_room: bool = False

    def cropped(self, values: FloatArray, places: FloatArray) -> FloatArray:
        """Return the values at some places, changed so that what lies beyond the crop is not enclosed."""
        within = _CROP_SLOPE * depth_within(self.crop, places, with_clearance=False)
        return np.minimum(values, within) if self.is_room else np.maximum(values, -within)

    def at(self, places: FloatArray) -> FloatArray:
        """Interpolate at (count, 3) places, in voxels."""
        from scipy.ndimage import map_coordinates

        return map_coordinates(self.values, (places / self.cell - self.first).T, order=1, mode="nearest")

    def crossed_blocks(self) -> IntArray:
        """Return the blocks in which the values pass through zero."""
        from scipy.ndimage import maximum_filter, minimum_filter

        nodes = self.cell * (np.indices(self.values.shape, np.float32).reshape(3, -1).T + self.first)
        values = self.cropped(self.values.ravel(), nodes).reshape(self.values.shape)
        is_crossed = (minimum_filter(values, 2, origin=-1) < 0) & (maximum_filter(values, 2, origin=-1) >= 0)
        keys, side = keys_of(np.argwhere(is_crossed) + self.first), self.cell
        while side > SIDE:
            keys, side = (keys_of(2 * places_of(keys))[:, None] + step_of(CORNERS)).ravel(), side // 2
            places = side * (places_of(keys)[:, None] + CORNERS).reshape(-1, 3)
            corners = self.cropped(self.at(places), places).reshape(-1, 8)
            keys = keys[(corners.min(axis=1) < 0) & (corners.max(axis=1) >= 0)]
        return distinct(keys)


def winding_of(
    points: FloatArray, area_vectors: FloatArray, stations: FloatArray, crop: Sequence[HalfSpace]
) -> Winding:
    """Solve for the winding number by sine transforms. All is in voxels, and the cameras' `stations` stay outside."""
    from scipy import fft

    seen, areas = points, np.linalg.norm(area_vectors, axis=1)
    points, area_vectors = _with_mirror_images(points, area_vectors, crop)
    margin, cell = _MARGIN * np.ptp(points, axis=0).max() + 4 * SIDE, SIDE
    while np.prod((np.ptp(points, axis=0) + 2 * margin) / cell) > _MAX_NODES:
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

    level = float(np.average(number.at(seen), weights=areas))
    at_stations = number.at(stations)
    if is_room := bool(np.median(at_stations) < _ROOM):
        level = min(max(level, 0.8 * float(at_stations.max())), -_MIN_LEVEL)
    else:
        level = max(level, _MIN_LEVEL)
    return number._replace(values=level - number.values, crop=crop, is_room=is_room)


def _with_mirror_images(
    points: FloatArray, area_vectors: FloatArray, crop: Sequence[HalfSpace]
) -> tuple[FloatArray, FloatArray]:
    """Continue a surface some way beyond each plane that cuts it, so that it is closed there by the plane alone."""
    all_points, all_vectors, reach = [points], [area_vectors], _MARGIN * np.ptp(points, axis=0).max()
    for plane in crop:
        heights = plane.height_of(points)
        if heights.min() < plane.clearance + SIDE:
            near = heights < reach
            all_points.append(points[near] - 2 * np.outer(heights[near], plane.normal))
            all_vectors.append(area_vectors[near] - 2 * np.outer(area_vectors[near] @ plane.normal, plane.normal))
    return np.concatenate(all_points), np.concatenate(all_vectors)


def _spread(places: FloatArray, values: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """Splat each value trilinearly onto the eight nodes around its place."""
    below, total = np.floor(places).astype(int), np.zeros(np.prod(shape))
    for corner in CORNERS:
        fraction = np.prod(1 - np.abs(below + corner - places), axis=1)
        total += np.bincount(np.ravel_multi_index((below + corner).T, shape), fraction * values, total.size)
    return total.reshape(shape)
