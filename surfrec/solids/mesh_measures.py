"""A mesh's volume, area and distances, and the correlated error model that gives their sigmas and its samples."""

from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.cameras.adjustment.pose_error import COREGISTERED
from surfrec.engine.posterior.error_budget import GAPS, NOISE, Budget, Cause, sigma_by_cause
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError
from surfrec.solids.mesh import SolidMesh, vertex_areas
from surfrec.solids.topology import Adjacency, area_vectors, dot, unit

GUESSWORK = 0.4  # of a closed mesh's area; if more is inferred, sigma may be too small. A half-seen ball has a third

LOCAL_STEPS = 2  # of Laplacian smoothing, over which the local error is correlated
_NODES_PER_REACH = 2.0  # of the broad error's grid, in its correlation length
_MARGIN = 8  # nodes

_PATCH_AREA = 0.3  # the sigma of a patch's area, as a fraction of it
_PICKING = 0.5  # voxels: the sigma along the surface of a point that was picked on it
_OFF_THE_SURFACE = 10.0  # voxels, or sigmas


class MeshErrors:
    """The error along the normals is a sum of independent parts, each of which `SolidMesh` gives a sigma.

    The broad part is a smooth field in space. It reaches as far as one view sees, since a pose's error does.
    """

    def __init__(self, mesh: SolidMesh) -> None:
        self._mesh, setting = mesh, mesh.setting
        radius = float(np.linalg.norm(mesh.points.std(axis=0)))
        reach = max(min(setting.distance * np.tan(setting.half_angle), radius) / 2, radius / 20)
        self._places = (mesh.points - mesh.points.min(axis=0)) / reach * _NODES_PER_REACH + _MARGIN
        self._shape = tuple(self._places.max(axis=0).astype(int) + _MARGIN + 1)

    def draw_offsets(self, rng: np.random.Generator) -> FloatArray:
        """Draw the error of the shape, along the normals."""
        from scipy.ndimage import map_coordinates

        mesh = self._mesh
        broad = map_coordinates(self._smoothed(rng.normal(size=self._shape)), self._places.T, order=1)
        local = self._net.blurred(rng.normal(size=len(mesh.points)), LOCAL_STEPS)[:, 0] / self._local_size
        guessed = rng.normal(size=mesh.patch.max() + 1)[mesh.patch]
        return mesh.local * local + mesh.broad * broad + mesh.correlated * rng.normal() + mesh.guessed * guessed

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Draw the vertices of a plausible mesh."""
        mesh = self._mesh
        offsets = self.draw_offsets(rng)[:, None] * mesh.normals
        return mesh.points + offsets + sum(rng.normal() * move for move in mesh.moves())

    def variance_of(self, per_offset: FloatArray, per_move: FloatArray | None = None) -> float:
        """Return the variance of a quantity that changes by so much as each vertex moves along its normal.

        Give `per_move`, its gradient at each vertex, if it also changes as the poses slide the surface along itself.
        """
        mesh = self._mesh
        nodes = np.ravel_multi_index(np.rint(self._places).astype(int).T, self._shape)
        on_nodes = np.bincount(nodes, per_offset * mesh.broad, np.prod(self._shape)).reshape(self._shape)
        per_move = per_offset[:, None] * mesh.normals if per_move is None else per_move
        parts: list[Any] = [
            self._net.blurred(per_offset * mesh.local, LOCAL_STEPS) / self._local_size,
            self._smoothed(on_nodes),
            per_offset @ mesh.correlated,
            np.bincount(mesh.patch, per_offset * mesh.guessed),
            *(np.vdot(per_move, move) for move in mesh.moves()),
        ]
        return float(sum(np.sum(np.square(part, dtype=float)) for part in parts))

    @cached_property
    def _net(self) -> Adjacency:
        return Adjacency(self._mesh.faces, len(self._mesh.points))

    @cached_property
    def _local_size(self) -> float:
        """The sigma that blurring leaves of white noise."""
        white = np.random.default_rng(0).normal(size=len(self._mesh.points))
        return float(self._net.blurred(white, LOCAL_STEPS).std())

    @staticmethod
    def _smoothed(values: FloatArray) -> FloatArray:
        """Blur so that white noise keeps its variance."""
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(values, _NODES_PER_REACH, mode="constant") * (4 * np.pi * _NODES_PER_REACH**2) ** 0.75


def budget_of_mesh(mesh: SolidMesh) -> Budget:
    """Return the error budget, in which each vertex counts by its area."""
    sigmas = [(NOISE, mesh.local), (GAPS, mesh.guessed), (Cause("view"), mesh.broad), (Cause("bias"), mesh.correlated)]
    sigmas += [(Cause.of_mode(name), dot(move, mesh.normals).astype(np.float32)) for name, move in mesh.named_moves()]
    return sigma_by_cause([(cause, sigma**2) for cause, sigma in sigmas], mesh.areas)


class Nearest(NamedTuple):
    """For some points, the signed `distance` from a mesh, the nearest `vertex`, and whether they lie past its rim."""

    distance: FloatArray
    vertex: IntArray
    is_beyond: BoolArray


def volume_of(mesh: SolidMesh) -> Estimate:
    """Return a closed mesh's volume, which by the divergence theorem is a third of its gradient times the points."""
    gradient = mesh.volume_gradient()
    volume = np.vdot(gradient, mesh.points - mesh.setting.origin) / 3
    return Estimate(float(volume), MeshErrors(mesh).variance_of(dot(gradient, mesh.normals)) ** 0.5)


def area_of(mesh: SolidMesh) -> Estimate:
    """An area depends on the scale at which it is taken, so what one more blurring would remove is uncertain too."""
    net, step = Adjacency(mesh.faces, len(mesh.points)), 0.1 * mesh.setting.voxel
    points = mesh.points - mesh.setting.origin
    outer, inner = (vertex_areas(points + side * step * mesh.normals, mesh.faces) for side in (1, -1))
    per_offset = net.blurred((outer - inner) / (2 * step), 2)[:, 0]
    blurred = np.where(net.is_boundary[:, None], points, net.blurred(points, 1))
    of_roughness = mesh.areas.sum() - vertex_areas(blurred, mesh.faces).sum()
    of_patches = _PATCH_AREA * np.bincount(mesh.patch, mesh.areas)[1:]
    variance = (
        MeshErrors(mesh).variance_of(per_offset, _area_gradient(points, mesh.faces))
        + of_roughness**2
        + np.sum(of_patches**2)
    )
    return Estimate(float(mesh.areas.sum()), float(variance) ** 0.5)


def _area_gradient(points: FloatArray, faces: IntArray) -> FloatArray:
    """Return how the area changes as each vertex moves. So no shift changes it, even of a mesh that has a rim."""
    a, b, c = (points[corner].astype(np.float32) for corner in faces.T)
    normals, gradient = unit(np.cross(b - a, c - a)), np.zeros(points.shape)
    for corner, opposite in zip(faces.T, (c - b, a - c, b - a), strict=True):
        gradient += np.column_stack([np.bincount(corner, each, len(points)) for each in np.cross(normals, opposite).T])
    return gradient / 2


def length_between(mesh: SolidMesh, ends: FloatArray) -> Estimate:
    """Return the distance between (2, 3) points on the surface, such as two that were picked in the viewer."""
    vertices = [int(np.argmin(dot(mesh.points - end, mesh.points - end))) for end in ends]
    for end, vertex in zip(ends, vertices, strict=True):
        gap = np.linalg.norm(mesh.points[vertex] - end)
        if gap > _OFF_THE_SURFACE * max(mesh.setting.voxel, mesh.shape_sigma[vertex]):
            place = ",".join(f"{each:g}" for each in end)
            raise InputError(f"the point {place} lies {gap:.3g} from the solid. Pick it on this one, in its frame.")
    along, gradient = unit(ends[1:] - ends[:1])[0], np.zeros(mesh.points.shape)
    np.add.at(gradient, vertices, [-along, along])
    per_offset = dot(gradient, mesh.normals)
    of_picks = (_PICKING * mesh.setting.voxel) ** 2 * np.sum(1 - (mesh.normals[vertices] @ along) ** 2)
    variance = MeshErrors(mesh).variance_of(per_offset, gradient) + of_picks
    return Estimate(float(np.linalg.norm(ends[1] - ends[0])), float(variance) ** 0.5)


class Difference(NamedTuple):
    """How one solid differs from another, at each of its vertices.

    Parameters
    ----------
    mean : ndarray
        How far the vertex lies outside the other solid. It is NaN where either of them was not seen.
    sigma : ndarray
        Its standard deviation, from the errors of both.
    significant : ndarray of bool
        Whether it is beyond 1.96 sigma. Where nothing differs, that is still so at up to one vertex in twenty.
    """

    mean: FloatArray
    sigma: FloatArray
    significant: BoolArray


def difference_of(mesh: SolidMesh, other: SolidMesh) -> Difference:
    """A mesh that was co-registered has only that fit's error as its pose error, and the other's no longer counts."""
    near = nearest_on(other.points, other.faces, mesh.points)
    is_relative = any(error.basis == COREGISTERED for each in (mesh, other) for error in each.pose_errors)
    own, its = (
        each.sigma
        if not is_relative or COREGISTERED in (error.basis for error in each.pose_errors)
        else each.shape_sigma
        for each in (mesh, other)
    )
    is_opposite = dot(mesh.normals, other.normals[near.vertex]) < 0  # it is the far side of a thin part
    is_unseen = near.is_beyond | is_opposite | mesh.inferred | other.inferred[near.vertex]
    mean, sigma = (np.where(is_unseen, np.nan, each) for each in (near.distance, np.hypot(own, its[near.vertex])))
    return Difference(mean, sigma, np.abs(mean) > 1.96 * sigma)


def distances_from(mesh: SolidMesh, points: FloatArray) -> Estimate:
    """Return signed distances.

    The surface may continue past a boundary, so there sigma includes the distance itself.
    """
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
    return Nearest(
        np.where(side < 0, -size, size), vertex, is_on_edge & Adjacency(faces, len(vertices)).is_boundary[vertex]
    )
