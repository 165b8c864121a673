"""Rasters as triangles."""

from typing import TYPE_CHECKING

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.io.results.maps import Maps

if TYPE_CHECKING:
    import pyvista


def triangles(maps: Maps, shown: BoolArray | None = None) -> IntArray:
    """(count, 3) cells, facing up or toward the camera. None spans a jump, so there are no skirts."""
    state = (1 / maps.values if maps.grid.view else maps.values).astype(float)
    if shown is not None:
        state[~shown] = np.nan
    cells = np.arange(state.size, dtype=np.int32).reshape(state.shape)
    limit = maps.jump * maps.stride**0.6 or np.inf  # thinning lengthens the steps of slopes, but not of jumps
    first, below, beside, last = np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[:-1, 1:], np.s_[1:, 1:]
    faces = []
    for corners in ((first, below, beside), (beside, below, last)):
        a, b, c = (state[corner] for corner in corners)
        whole = np.maximum(np.maximum(a, b), c) - np.minimum(np.minimum(a, b), c) <= limit
        faces.append(np.column_stack([cells[corner][whole] for corner in corners]))
    return np.concatenate(faces)


def world_vertices(maps: Maps) -> tuple[FloatArray, IntArray, BoolArray]:
    """The points of the cells inside the mask, triangles over them, and which cells those are."""
    inside = np.isfinite(maps.values)
    x, y = maps.grid.coordinates(*np.nonzero(inside))
    points = maps.grid.world_points(x, y, maps.values[inside].astype(float))
    return points, (np.cumsum(inside, dtype=np.int32) - 1)[triangles(maps)], inside


def world_mesh(maps: Maps) -> "pyvista.PolyData":
    import pyvista

    points, faces, inside = world_vertices(maps)
    mesh = pyvista.PolyData.from_regular_faces(points, faces) if len(faces) else pyvista.PolyData(points)
    for name in ("sigma", maps.quantity, "support", "texture"):
        if name in maps.rasters:
            values = maps.stored(name)[inside]
            mesh.point_data[name] = np.ascontiguousarray(values[:, :3]) if name == "texture" else values
    return mesh
