"""Rasters as triangles."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.exceptions import warn
from surfrec.geometry.units import conversion
from surfrec.grid import frame_of
from surfrec.io.results.result_maps import Maps

if TYPE_CHECKING:
    import pyvista

_DISTORTED = 0.1  # Web Mercator is beyond this in most of the world, and polar and national maps are within it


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


class Mesh(NamedTuple):
    """The points of the cells that are `inside` the mask, with their sigmas, and triangles over them."""

    points: FloatArray
    sigma: FloatArray
    faces: IntArray
    inside: BoolArray


def world_points(maps: Maps) -> tuple[FloatArray, BoolArray]:
    """Return the points in the result's own coordinates, and which cells those are."""
    inside = np.isfinite(maps.values)
    x, y = maps.grid.coordinates(*np.nonzero(inside))
    return maps.grid.world_points(x, y, maps.values[inside].astype(float)), inside


def true_mesh(maps: Maps, *, unit: str | None = None, keeps_map: bool = True) -> Mesh:
    """Return a mesh of the true shape: all three axes have one unit, by default that of the ground.

    It keeps the map's x and y, unless those are degrees or far from true to scale. Without `keeps_map`, any
    distortion counts.
    """
    grid, frame, (points, inside) = maps.grid, frame_of(maps.grid), world_points(maps)
    ground_unit = frame.ground_unit or grid.unit
    distortion = np.abs(np.divide(grid.spacing, grid.cell) - 1).max()
    if frame.is_in_degrees or distortion > _DISTORTED * keeps_map:
        x, y = np.mean(np.reshape(grid.bounds, (2, 2)), axis=0)
        points[:, 0], points[:, 1] = frame.positions_in(frame.around(x, y), points[:, 0], points[:, 1])
        ground_unit = "m"
        warn(f"a mesh in {frame.place} would be out of shape, so this is in metres east and north of {x:.9g}, {y:.9g}.")
    elif unit is None and conversion(grid.unit, ground_unit) != 1:
        warn(f"the mesh has its heights and their sigma in {ground_unit}, as its x and y are, and not in {grid.unit}.")
    across, up = (conversion(each, unit or ground_unit) for each in (ground_unit, grid.unit))
    faces = (np.cumsum(inside, dtype=np.int32) - 1)[triangles(maps)]
    return Mesh(points * [across, across, up], maps.sigma[inside] * up, faces, inside)


def world_mesh(maps: Maps) -> "pyvista.PolyData":
    import pyvista

    points, sigma, faces, inside = true_mesh(maps)
    mesh = pyvista.PolyData.from_regular_faces(points, faces) if len(faces) else pyvista.PolyData(points)
    mesh.point_data["sigma"] = sigma.astype(np.float32)
    for name in (maps.quantity, "support", "texture"):
        if name in maps.rasters:
            values = maps.stored(name)[inside]
            mesh.point_data[name] = np.ascontiguousarray(values[:, :3]) if name == "texture" else values
    return mesh
