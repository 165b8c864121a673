"""Fewer triangles, quickly, for a page. Every vertex that stays is one of the mesh's own, with its own values."""

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.solids.topology import area_vectors, faces_among

_SLACK = 1.04  # on the size of the boxes, so that few tries are needed


def simplified(points: FloatArray, faces: IntArray, most_vertices: int) -> tuple[IntArray, IntArray]:
    """Return the faces, numbered anew, and the old numbers of their vertices.

    The vertices in one small box become one, unless they face different ways, as the two sides of a wall do.
    """
    faces, kept = faces_among(faces, np.ones(len(points), bool))
    if len(kept) <= most_vertices:
        return faces, kept
    points = points[kept]
    normals = area_vectors(points, faces)
    axis = np.abs(normals).argmax(axis=1)
    facing = 2 * axis + (np.take_along_axis(normals, axis[:, None], 1)[:, 0] > 0)

    some = faces[:: len(faces) // 10_000 + 1]
    box = np.median(np.linalg.norm(points[some[:, 0]] - points[some[:, 1]], axis=1))
    firsts = merged = np.arange(len(points))
    while len(firsts) > most_vertices:
        box *= _SLACK * (len(firsts) / most_vertices) ** 0.5
        places = ((points - points.min(axis=0)) / box).astype(np.int64)
        keys = 6 * np.ravel_multi_index(places.T, places.max(axis=0) + 1) + facing
        _, firsts, merged = np.unique(keys, return_index=True, return_inverse=True)

    faces = merged[faces].astype(np.int32)
    faces, used = faces_among(faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)], np.ones(len(firsts), bool))
    return faces, kept[firsts[used]]
