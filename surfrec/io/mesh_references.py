"""A solid beside a reference mesh or point cloud."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.io.files import require_file
from surfrec.io.maps.format_detection import Choices, open_heights
from surfrec.io.points.cloud import Cloud
from surfrec.io.points.cloud_formats import read_ply
from surfrec.io.results.solid_result import has_solid, load_mesh
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import nearest_on
from surfrec.solids.topology import area_vectors, dot, points_spread_over

_MESH_SUFFIXES = (".ply", ".obj", ".stl", ".off", ".vtp")
_MAX_PLACES = 100_000
_NEAR = 2.0  # voxels within which the reference counts as found, or two sigmas if that is more
_ELSEWHERE = 10.0  # voxels, or sigmas, beyond which a point is on some part that the solid lacks


class Reference(NamedTuple):
    """In the solid's frame. A cloud has no faces."""

    points: FloatArray
    faces: IntArray | None
    sigma: FloatArray | float = 0.0


class Distances(NamedTuple):
    """How far the solid lies outside the reference at some places, with both sigmas; and its completeness."""

    error: FloatArray
    sigma: FloatArray
    reference_sigma: FloatArray | float
    completeness: float

    def paired(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray | float]:
        """Return the arguments of `measure.compare`. Distances count from the reference, so that is 0."""
        return self.error, self.sigma, np.zeros(len(self.error)), self.reference_sigma


def distances_between(mesh: SolidMesh, path: Path, choices: Choices, *, is_required: bool) -> Distances | None:
    """Return None for a raster, unless a comparison `is_required`."""
    reference = _open(path, mesh, choices)
    if reference is None and is_required:
        raise InputError(f"{path}: a solid is compared with a mesh or with points, and this is neither.")
    return None if reference is None else _distances_to(reference, mesh)


def _open(path: Path, mesh: SolidMesh, choices: Choices) -> Reference | None:
    if path.is_dir():
        if not has_solid(path):
            return None
        other = load_mesh(path)
        factor = conversion(other.setting.unit, mesh.setting.unit)
        return Reference(factor * other.points, other.faces, factor * other.sigma)
    if _may_have_faces(require_file(path)) and (found := _read_mesh(path)):
        return found
    if not isinstance(cloud := open_heights(path, choices), Cloud):
        return None
    own, target = MapFrame.of(cloud.crs, cloud.unit), MapFrame.of(mesh.setting.crs, mesh.setting.unit)
    factor = conversion(cloud.unit, mesh.setting.unit)
    x, y = (
        own.positions_in(target, cloud.x, cloud.y) if own.crs and target.crs else (factor * cloud.x, factor * cloud.y)
    )
    z = own.heights_in(target, cloud.x, cloud.y, cloud.z, path.name)
    return Reference(np.column_stack([x, y, z]), None, 0.0 if cloud.sigma is None else factor * cloud.sigma)


def _distances_to(reference: Reference, mesh: SolidMesh) -> Distances:
    """The solid's vertices are held against a mesh, so that strays count. A cloud's points are held against it."""
    rng, voxel = np.random.default_rng(0), mesh.setting.voxel
    own_sigma = np.broadcast_to(reference.sigma, len(reference.points))
    if reference.faces is None:
        some = rng.permutation(len(reference.points))[:_MAX_PLACES]
        near = nearest_on(mesh.points, mesh.faces, reference.points[some])
    else:
        spread = points_spread_over(reference.points, reference.faces, _MAX_PLACES // 4, rng)
        near = nearest_on(mesh.points, mesh.faces, spread)
    size, sigma = np.abs(near.distance), mesh.sigma[near.vertex]
    completeness = float(np.mean(size < _NEAR * np.maximum(voxel, sigma * ~mesh.inferred[near.vertex])))
    is_compared = ~near.is_beyond & (size < _ELSEWHERE * np.maximum(voxel, sigma))
    if not is_compared.any():
        raise InputError("none of it lies near the solid. Check that it is in the same frame and unit.")
    if reference.faces is None:
        return Distances(-near.distance[is_compared], sigma[is_compared], own_sigma[some[is_compared]], completeness)

    some = rng.permutation(len(mesh.points))[:_MAX_PLACES]
    near = nearest_on(reference.points, reference.faces, mesh.points[some])
    within = ~near.is_beyond
    facing = dot(area_vectors(reference.points - mesh.setting.origin, reference.faces)[near.vertex], mesh.normals[some])
    outward = 1 if np.mean(facing < 0) < 0.5 else -1  # a file's triangles may be wound either way
    return Distances(
        outward * near.distance[within], mesh.sigma[some[within]], own_sigma[near.vertex[within]], completeness
    )


def _may_have_faces(path: Path) -> bool:
    if path.suffix.lower() != ".ply":
        return path.suffix.lower() in _MESH_SUFFIXES
    with path.open("rb") as file:
        return re.search(rb"element\s+face\s+0*[1-9]", file.read(2**16).partition(b"end_header")[0]) is not None


def _read_mesh(path: Path) -> Reference | None:
    """Return None if it has only points."""
    try:
        points, faces, sigma = _read_vtp(path) if path.suffix.lower() == ".vtp" else _read_by_trimesh(path)
        if (not len(points) and path.suffix.lower() != ".obj") or not np.isfinite(points[faces]).all():
            raise ValueError("it has no triangles")
    except InputError:
        raise
    except Exception as error:  # the readers have no error of their own
        raise InputError(
            f"{path}: it cannot be read as a mesh ({error}). It may be cut off: export it again."
        ) from None
    if not len(faces):
        return Reference(points, None) if path.suffix.lower() == ".vtp" else None
    distinct, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)  # seams are no rims
    return Reference(distinct, same.ravel()[faces].astype(np.int32), 0.0 if sigma is None else sigma[first])


def _read_vtp(path: Path) -> tuple[FloatArray, IntArray, FloatArray | None]:
    import pyvista

    data = pyvista.read(path)
    faces = data.triangulate(pass_verts=False, pass_lines=False).regular_faces
    return np.array(data.points, float), np.array(faces, int).reshape(-1, 3), data.point_data.get("sigma")


def _read_by_trimesh(path: Path) -> tuple[FloatArray, IntArray, FloatArray | None]:
    """VTK's readers of these formats lose digits, and crash on a file that is cut off."""
    import trimesh

    mesh: Any = trimesh.load(path, force="mesh", process=False, skip_materials=True, fix_texture=False)
    sigma = read_ply(path).sigma if path.suffix.lower() == ".ply" else None
    return np.array(mesh.vertices, float), np.array(mesh.faces, int).reshape(-1, 3), sigma
