"""How the errors of a mesh's vertices go together: draws, the variance of a sum, and the budget."""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.posterior.error_budget import GAPS, NOISE, Budget, Cause, shared_out
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.topology import Net, dot

_LOCAL_STEPS = 2  # of blurring, over which the local error is alike
_NODES_PER_REACH = 2.0
_MARGIN = 8  # nodes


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
        local = self._net.blurred(rng.normal(size=len(mesh.points)), _LOCAL_STEPS)[:, 0] / self._local_size
        guessed = rng.normal(size=mesh.patch.max() + 1)[mesh.patch]
        return mesh.local * local + mesh.broad * broad + mesh.common * rng.normal() + mesh.guessed * guessed

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Draw the vertices of a plausible mesh."""
        mesh = self._mesh
        offsets = self.draw_offsets(rng)[:, None] * mesh.normals
        return mesh.points + offsets + sum(rng.normal() * move for move in mesh.moves())

    def variance_of(self, per_offset: FloatArray) -> float:
        """Return the variance of a quantity that changes by so much as each vertex moves along its normal."""
        mesh = self._mesh
        nodes = np.ravel_multi_index(np.rint(self._places).astype(int).T, self._shape)
        on_nodes = np.bincount(nodes, per_offset * mesh.broad, np.prod(self._shape)).reshape(self._shape)
        parts = [
            self._net.blurred(per_offset * mesh.local, _LOCAL_STEPS) / self._local_size,
            self._smoothed(on_nodes),
            per_offset @ mesh.common,
            np.bincount(mesh.patch, per_offset * mesh.guessed),
            *(per_offset @ dot(move, mesh.normals) for move in mesh.moves()),
        ]
        return float(sum(np.sum(np.square(part, dtype=float)) for part in parts))

    @cached_property
    def _net(self) -> Net:
        return Net(self._mesh.faces, len(self._mesh.points))

    @cached_property
    def _local_size(self) -> float:
        """The sigma that blurring leaves of white noise."""
        white = np.random.default_rng(0).normal(size=len(self._mesh.points))
        return float(self._net.blurred(white, _LOCAL_STEPS).std())

    @staticmethod
    def _smoothed(values: FloatArray) -> FloatArray:
        """Blur so that white noise keeps its variance."""
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(values, _NODES_PER_REACH, mode="constant") * (4 * np.pi * _NODES_PER_REACH**2) ** 0.75


def budget_of_mesh(mesh: SolidMesh) -> Budget:
    """Return the error budget, in which each vertex counts by its area."""
    sigmas = [(NOISE, mesh.local), (GAPS, mesh.guessed), (Cause("view"), mesh.broad), (Cause("bias"), mesh.common)]
    sigmas += [(Cause.of_mode(name), dot(move, mesh.normals).astype(np.float32)) for name, move in mesh.named_moves()]
    return shared_out([(cause, sigma**2) for cause, sigma in sigmas], mesh.areas)
