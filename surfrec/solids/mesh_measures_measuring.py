"""Volume, area and distances of a mesh, each with its sigma."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.estimate import Estimate
from surfrec.solids.mesh import SolidMesh, vertex_areas
from surfrec.solids.mesh_measures import MeshErrors
from surfrec.solids.topology import Net, area_vectors, dot

_PATCH_AREA = 0.3  # the sigma of a patch's area, as a share of it


class Nearest(NamedTuple):
    """For some points, the signed `distance` from a mesh, the nearest `vertex`, and whether they lie past its rim."""

    distance: FloatArray
    vertex: IntArray
    is_beyond: BoolArray


def volume_of(mesh: SolidMesh) -> Estimate:
    """The mesh must be closed. By the divergence theorem, the volume is a third of its gradient times the points."""
    gradient = mesh.volume_gradient()
    volume = np.vdot(gradient, mesh.points - mesh.setting.origin) / 3
    return Estimate(float(volume), MeshErrors(mesh).variance_of(dot(gradient, mesh.normals)) ** 0.5)


def area_of(mesh: SolidMesh) -> Estimate:
    """An area depends on the scale at which it is taken, so what one more blurring would remove is in doubt too."""
    net, step = Net(mesh.faces, len(mesh.points)), 0.1 * mesh.setting.voxel
    points = mesh.points - mesh.setting.origin
    outer, inner = (vertex_areas(points + side * step * mesh.normals, mesh.faces) for side in (1, -1))
    per_offset = net.blurred((outer - inner) / (2 * step), 2)[:, 0]
    blurred = np.where(net.is_rim[:, None], points, net.blurred(points, 1))
    of_roughness = mesh.areas.sum() - vertex_areas(blurred, mesh.faces).sum()
    of_patches = _PATCH_AREA * np.bincount(mesh.patch, mesh.areas)[1:]
    variance = MeshErrors(mesh).variance_of(per_offset) + of_roughness**2 + np.sum(of_patches**2)
    return Estimate(float(mesh.areas.sum()), float(variance) ** 0.5)


def distances_from(mesh: SolidMesh, points: FloatArray) -> Estimate:
    """Past a rim the surface may go on, and so be anywhere up to that distance away."""
    near = nearest_on(mesh.points, mesh.faces, points)
    return Estimate(near.distance, np.hypot(mesh.sigma[near.vertex], near.distance * near.is_beyond))


def nearest_on(vertices: FloatArray, faces: IntArray, points: FloatArray) -> Nearest:
    """Distances are to the nearest triangle, and positive on the side that it faces."""
    import pyvista

    middle = vertices.mean(axis=0)
    vertices, points = vertices - middle, points - middle  # VTK keeps normals and cells in single precision
    mesh = pyvista.PolyData.from_regular_faces(vertices, faces)
    cell, closest = mesh.find_closest_cell(points, return_closest_point=True)
    corners, away = vertices[faces[np.reshape(cell, -1)]], points - np.reshape(closest, (-1, 3))
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    size, height = np.linalg.norm(away, axis=1), dot(away, normals)
    nearest = np.linalg.norm(corners - np.reshape(closest, (-1, 1, 3)), axis=2).argmin(axis=1)
    vertex = faces[np.reshape(cell, -1), nearest]

    is_on_edge = np.abs(height) < 0.999 * size  # where one triangle's normal may mislead
    smooth = area_vectors(vertices, faces)[vertex]
    side = np.where(is_on_edge, dot(away, smooth), height)
    return Nearest(np.where(side < 0, -size, size), vertex, is_on_edge & Net(faces, len(vertices)).is_rim[vertex])
