"""Mesh decimation: by quadric edge collapse (Garland and Heckbert 1997) for files, and by clustering for views."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._progress import stage
from surfrec.exceptions import warn
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import nearest_on
from surfrec.solids.topology import Adjacency, area_vectors, components, faces_among

_PARTING = 0.02  # the fraction of the way to its neighbours by which each copy of a non-manifold vertex moves
_SLACK = 1.04  # on the size of the boxes of a clustering, so that few tries are needed
_TRIES = 20  # at pairing the half-edges


def decimated(mesh: SolidMesh, max_vertices: float) -> SolidMesh:
    """Return the mesh with fewer vertices. Sigma grows by the detail lost; all else is the nearest old vertex's."""
    if len(mesh.points) <= max_vertices:
        return mesh
    with stage("decimating the mesh"):
        old = mesh.setting.in_voxels(mesh.points)
        points, faces, nearest = collapsed(old, mesh.faces, max_vertices, is_closed=mesh.is_closed)
        if len(points) > 1.5 * max_vertices and mesh.is_closed:
            warn(f"the mesh keeps {len(points):,} vertices, as with fewer it would not be watertight.")
        smaller = replace(mesh.with_vertices(nearest, faces), points=mesh.setting.in_world(points))
        lost = nearest_on(smaller.points, smaller.faces, mesh.points[:: len(old) // 2000 + 1]).distance
    return replace(smaller, local=np.hypot(smaller.local, np.sqrt(np.mean(lost**2)), dtype=np.float32))


def collapsed(
    points: FloatArray, faces: IntArray, max_vertices: float, *, is_closed: bool = False
) -> tuple[FloatArray, IntArray, IntArray]:
    """Return about so many points, their faces, and the old vertex that is nearest to each."""
    from fast_simplification import simplify
    from scipy.spatial import KDTree

    # The library's thresholds suit edges of about unit length.
    middle, edge = points.mean(axis=0), np.median(np.linalg.norm(points[faces[::7, 0]] - points[faces[::7, 1]], axis=1))
    old, count = (points - middle) / edge, max(max_vertices, 4)
    while True:
        found = simplify(old, faces, target_count=round(len(faces) * count / len(old)))
        if found := _watertight(*found) if is_closed else found:
            break
        if (count := 1.5 * count) >= len(old):
            found = old, faces
            break
    return middle + edge * found[0], found[1].astype(np.int32), KDTree(old, balanced_tree=False).query(found[0])[1]


def _watertight(points: FloatArray, faces: IntArray) -> tuple[FloatArray, IntArray] | None:
    """Split the non-manifold edges that collapses made, which no printer takes. Return None if that fails.

    Each half-edge is paired with one that runs the other way. The corners that these pairs join around a vertex make
    one copy of it. An edge that is still doubled is then paired again at random.
    """
    starts, ends = faces.ravel().astype(np.int64), np.roll(faces, -1, axis=1).ravel().astype(np.int64)
    following = np.roll(np.arange(faces.size).reshape(-1, 3), -1, axis=1).ravel()
    rng, order = np.random.default_rng(0), np.zeros(faces.size)
    for _ in range(_TRIES):
        forward, backward = np.lexsort((order, ends, starts)), np.lexsort((order, starts, ends))
        if not np.array_equal(starts[forward], ends[backward]):
            return None
        copies = components(forward, following[backward], faces.size)
        count = copies.max() + 1
        _, edge, uses = np.unique(copies * np.int64(count) + copies[following], return_inverse=True, return_counts=True)
        if not (is_doubled := uses[edge] > 1).any():
            return _moved_apart(points, starts, copies)
        order[is_doubled] = rng.normal(size=is_doubled.sum())
    return None


def _moved_apart(points: FloatArray, vertices: IntArray, copies: IntArray) -> tuple[FloatArray, IntArray] | None:
    """Separate the copies of each split vertex, and drop pairs of faces that lie back to back."""
    original = np.zeros(copies.max() + 1, int)
    original[copies] = vertices
    faces, kept = faces_among(copies.reshape(-1, 3), np.bincount(copies) > 2)
    if not len(faces):
        return None
    points, is_copy = points[original[kept]], (np.bincount(original[kept]) > 1)[original[kept]]
    return points + _PARTING * is_copy[:, None] * (Adjacency(faces, len(kept)).blurred(points, 1) - points), faces


def clustered(points: FloatArray, faces: IntArray, max_vertices: int) -> tuple[IntArray, IntArray]:
    """Return fewer faces, numbered anew, and the old numbers of their vertices (Rossignac and Borrel 1993).

    It is rough but quick, and every vertex that stays keeps its own values, which suits a view.
    The vertices in one small box become one, unless they face different ways, as the two sides of a wall do.
    """
    faces, kept = faces_among(faces, np.ones(len(points), bool))
    if len(kept) <= max_vertices:
        return faces, kept
    points = points[kept]
    normals = area_vectors(points, faces)
    axis = np.abs(normals).argmax(axis=1)
    facing = 2 * axis + (np.take_along_axis(normals, axis[:, None], 1)[:, 0] > 0)

    some = faces[:: len(faces) // 10_000 + 1]
    box = np.median(np.linalg.norm(points[some[:, 0]] - points[some[:, 1]], axis=1))
    firsts = merged = np.arange(len(points))
    while len(firsts) > max_vertices:
        box *= _SLACK * (len(firsts) / max_vertices) ** 0.5
        places = ((points - points.min(axis=0)) / box).astype(np.int64)
        keys = 6 * np.ravel_multi_index(places.T, places.max(axis=0) + 1) + facing
        _, firsts, merged = np.unique(keys, return_index=True, return_inverse=True)

    faces = merged[faces].astype(np.int32)
    faces, used = faces_among(faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)], np.ones(len(firsts), bool))
    return faces, kept[firsts[used]]
