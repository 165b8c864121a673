"""Choose a photograph for each triangle: one that sees it closely and squarely, with few seams between them.

This is the Markov random field of Lempitsky and Ivanov (2007), with a Potts penalty on the length of the seams. It is
solved by min-sum belief propagation among each triangle's best few views.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import allocating_kernel, kernel
from surfrec._progress import streamed
from surfrec.cameras.image_filters import local_extreme
from surfrec.cameras.mvs.kept_photographs import Photograph, at_places
from surfrec.solids.rasterizer import z_buffer
from surfrec.solids.texture.colour_levelling import Levelling
from surfrec.solids.topology import Adjacency, area_vectors, dot, unit

UNSEEN = -1  # in place of a photograph's index

# Set by hand. A cost of 1 is that of a view whose pixels cover e times the area.
_CANDIDATES, _SWEEPS = 4, 6
_BUFFER_SIDE = 1000  # pixels, of the z-buffer
_NORMAL_PIXELS, _MAX_SMOOTHING = 40, 10  # over which normals are averaged; and the most steps that this may take
_MIN_COSINE = 0.05
_TOUCHING, _HIDDEN = 0.004, 0.03  # of the depth, behind the nearest surface: where a cost starts, and a view ends
_SILHOUETTE = 3  # pixels of the z-buffer, within which a misplaced edge may lend its colour
_MARGIN = 0.05  # of a photograph, within which its edge costs, and beyond which no triangle may reach out of it
_OCCLUDED_COST, _SILHOUETTE_COST, _EDGE_COST, _MISMATCH_COST, _UNSEEN_COST = 4.0, 2.0, 2.0, 5.0, 20.0
_SEAM_PIXELS = 15.0  # a seam costs as much as a strip of this width does at a cost of 1
_MAX_EXTRA_COST = 3.0  # over the chosen view's, for another that is blended in at a seam


class Choice(NamedTuple):
    """Each triangle's photograph, and (triangles, few) those that see it nearly as well. Either may be `UNSEEN`."""

    views: IntArray
    runners_up: IntArray


def choose_views(
    points: FloatArray,
    faces: IntArray,
    opposite: IntArray,
    photographs: Sequence[Photograph],
    levellings: Sequence[Levelling],
) -> Choice:
    """`opposite` are the mesh's `opposite_half_edges`."""
    pixel = float(np.median([each.pixel for each in photographs]))
    in_pixels = ((points - points.mean(axis=0)) / pixel).astype(np.float32)
    sides = in_pixels[np.roll(faces, -1, axis=1)] - in_pixels[faces]
    lengths, areas = np.linalg.norm(sides, axis=2), np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    del sides
    steps = int(np.clip(_NORMAL_PIXELS / np.median(lengths), 1, _MAX_SMOOTHING))
    normals = unit(Adjacency(faces, len(points)).blurred(area_vectors(in_pixels, faces), steps))

    def costs_of(index: int) -> FloatArray:
        return _vertex_costs(points, faces, normals, photographs[index], levellings[index], pixel)

    views = np.full((len(faces), _CANDIDATES), UNSEEN, np.int32)
    costs = np.full(views.shape, _UNSEEN_COST, np.float32)
    for index, of_vertices in enumerate(streamed("choosing photographs", costs_of, range(len(photographs)))):
        _rank(faces, of_vertices, index, views, costs)
    beliefs = costs * areas[:, None]
    _propagate(opposite, _SEAM_PIXELS * lengths, views, beliefs)
    best = beliefs.argmin(axis=1)[:, None]
    is_close = costs < np.take_along_axis(costs, best, 1) + _MAX_EXTRA_COST
    return Choice(np.take_along_axis(views, best, 1)[:, 0], np.where(is_close, views, UNSEEN))


def _vertex_costs(
    points: FloatArray,
    faces: IntArray,
    normals: FloatArray,
    photograph: Photograph,
    levelling: Levelling,
    pixel: float,
) -> FloatArray:
    """Return what it costs to take each vertex's colour from a photograph. It is infinite where that cannot be."""
    all_places, costs = photograph.places_of(points), np.full(len(points), np.inf, np.float32)
    from_edge = 0.5 - np.maximum(np.abs(all_places[:, 0] - 0.5), np.abs(all_places[:, 1] - 0.5))
    if not len(inside := np.flatnonzero(from_edge > -_MARGIN)):
        return costs
    places, depth = all_places[inside], all_places[inside, 2]

    nearest = _nearness(all_places, faces, photograph.shape)
    behind = depth * at_places(local_extreme(nearest, 1, np.minimum), places) - 1
    is_by_silhouette = depth * at_places(local_extreme(nearest, _SILHOUETTE, np.maximum), places) > 1 + _HIDDEN
    measured = np.nan_to_num(photograph.depths.astype(np.float32), nan=np.inf)
    in_the_way = local_extreme(local_extreme(measured, 1, np.maximum), 3, np.minimum)  # widened, but without specks
    was_hidden = photograph.typical_depth * at_places(in_the_way, places) < (1 - _HIDDEN) * depth
    cosine = dot(normals[inside], unit(photograph.camera.centre - points[inside]))

    own = 2 * np.log(depth / photograph.camera.matrix[0, 0] / pixel / cosine.clip(_MIN_COSINE))
    own += _OCCLUDED_COST * ((behind / _TOUCHING - 1).clip(0, 1) + was_hidden)
    own += _SILHOUETTE_COST * is_by_silhouette + _EDGE_COST * (1 - from_edge[inside] / _MARGIN).clip(0) ** 2
    own += _MISMATCH_COST * at_places(levelling.mismatch, places)
    costs[inside] = np.where((behind < _HIDDEN) & (cosine > -_MIN_COSINE), own, np.inf)
    return costs


def _nearness(places: FloatArray, faces: IntArray, shape: tuple[int, int]) -> FloatArray:
    """Return a coarse raster of the mesh's inverse depth in a photograph."""
    rows, columns = (max(round(size * min(_BUFFER_SIDE / max(shape), 1)), 1) for size in shape)
    across, down, depth = places.T
    in_buffer = np.column_stack([across * columns - 0.5, down * rows - 0.5, 1 / depth])
    return z_buffer(np.nan_to_num(in_buffer, copy=False), faces, (rows, columns))


@kernel
def _rank(faces: IntArray, of_vertices: FloatArray, view: int, views: IntArray, costs: FloatArray) -> None:
    """Insert a view into each triangle's sorted list of its cheapest."""
    for face in range(len(faces)):
        cost = (of_vertices[faces[face, 0]] + of_vertices[faces[face, 1]] + of_vertices[faces[face, 2]]) / 3
        slot = _CANDIDATES
        while slot and cost < costs[face, slot - 1]:
            slot -= 1
            if slot + 1 < _CANDIDATES:
                costs[face, slot + 1], views[face, slot + 1] = costs[face, slot], views[face, slot]
        if slot < _CANDIDATES:
            costs[face, slot], views[face, slot] = cost, view


@allocating_kernel
def _propagate(opposite: IntArray, penalties: FloatArray, views: IntArray, beliefs: FloatArray) -> None:
    """Add to each triangle's costs the messages of its three neighbours, sweeping to and fro."""
    received, without = np.zeros((len(views), 3, _CANDIDATES), np.float32), np.empty(_CANDIDATES, np.float32)
    for sweep in range(2 * _SWEEPS):
        for step in range(len(views)):
            face = len(views) - 1 - step if sweep % 2 else step
            for side in range(3):
                if opposite[face, side] < 0:
                    continue
                other, its_side, least = opposite[face, side] // 3, opposite[face, side] % 3, np.inf
                for own in range(_CANDIDATES):
                    without[own] = beliefs[face, own] - received[face, side, own]
                    least = min(least, without[own])
                for its in range(_CANDIDATES):
                    message = penalties[face, side]
                    for own in range(_CANDIDATES):
                        if views[face, own] == views[other, its]:
                            message = min(message, without[own] - least)
                    beliefs[other, its] += message - received[other, its_side, its]
                    received[other, its_side, its] = message
