"""A solid's mesh, with what is known at each vertex."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.cameras.adjustment.image_block import moved_points, scale_of
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.solids.topology import area_vectors, dot
from surfrec.solids.voxel_sums import Setting


@dataclass(frozen=True, eq=False)
class SolidMesh:
    """Lengths are in the world's unit, and sigmas are along the normals, which point out of the solid.

    Attributes
    ----------
    local, broad, correlated : the sigmas of errors that are correlated between neighbours, over a view, and over all.
    guessed : the sigma of a filled hole, which moves as one `patch`. Both are 0 where the mesh was seen.
    support : how many views measured the vertex.
    colours : from 0 to 1, and NaN where there is none; or None if the views had none.
    pose_errors : the systematic errors of the poses, which move the whole mesh.
    photographs : those that give it a texture.
    is_hollow : it is a closed room, so the views were inside it.
    """

    setting: Setting
    points: FloatArray
    faces: IntArray
    normals: FloatArray
    local: FloatArray
    broad: FloatArray
    correlated: FloatArray
    guessed: FloatArray
    patch: IntArray
    support: IntArray
    colours: FloatArray | None
    pose_errors: Sequence[PoseError] = ()
    is_closed: bool = False
    is_hollow: bool = False
    photographs: Sequence[Photograph] = ()

    @property
    def inferred(self) -> BoolArray:
        return self.support == 0

    @cached_property
    def shape_sigma(self) -> FloatArray:
        """Sigma without the systematic error of the poses."""
        return np.sqrt(self.local**2 + self.broad**2 + self.correlated**2 + self.guessed**2)

    @cached_property
    def sigma(self) -> FloatArray:
        of_poses = sum(dot(move, self.normals) ** 2 for move in self.moves())
        return np.sqrt(self.shape_sigma**2 + of_poses).astype(np.float32)

    @cached_property
    def areas(self) -> FloatArray:
        """The area that belongs to each vertex."""
        return vertex_areas(self.points, self.faces)

    @property
    def inferred_fraction(self) -> float:
        return float(self.areas[self.inferred].sum() / self.areas.sum())

    def volume_gradient(self) -> FloatArray:
        """Return (vertices, 3): how the enclosed volume changes as each vertex moves."""
        return area_vectors(self.points - self.setting.origin, self.faces)

    def moves(self) -> Iterator[FloatArray]:
        """Give how one sigma of each of the poses' errors moves the vertices."""
        return (move for _, move in self.named_moves())

    def named_moves(self) -> Iterator[tuple[str, FloatArray]]:
        """Give the same with their names. Of several sets of poses, the worst counts."""
        if self.pose_errors:
            error = max(self.pose_errors, key=lambda each: np.linalg.norm([each.rest, *each.sigmas.values()]))
            yield from ((name, sigma * error.move(name, self.points)) for name, sigma in error.sigmas.items())
            yield "offset", error.rest * error.move("offset", self.points)

    def moved(self, similarity: FloatArray, unit: str | None, crs: str | None) -> "SolidMesh":
        """Return it in the frame to which a 4×4 similarity transform leads, and which has this unit and CRS."""
        scale = scale_of(similarity)
        return replace(
            self,
            setting=self.setting.moved(similarity, unit, crs),
            points=moved_points(self.points, similarity),
            normals=(self.normals @ similarity[:3, :3].T / scale).astype(np.float32),
            local=scale * self.local,
            broad=scale * self.broad,
            correlated=scale * self.correlated,
            guessed=scale * self.guessed,
            pose_errors=[each.moved(similarity) for each in self.pose_errors],
            photographs=[each.moved(similarity) for each in self.photographs],
        )

    def standing(self) -> FloatArray:
        """Return the 4×4 transform after which it stands on z = 0 around the origin, with its front toward −y."""
        transform = np.eye(4)
        transform[:3, :3] = axes = self.setting.upright_axes()
        low, high = (extreme(self.points @ axes.T, axis=0) for extreme in (np.min, np.max))
        transform[:3, 3] = -np.append((low + high)[:2] / 2, low[2])
        return transform

    def with_vertices(self, chosen: IntArray, faces: IntArray) -> "SolidMesh":
        """Return the mesh of some of these vertices."""
        arrays = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "faces"}
        taken = {name: values[chosen] for name, values in arrays.items() if isinstance(values, np.ndarray)}
        return replace(self, faces=faces, **taken)  # type: ignore[arg-type]


def vertex_areas(points: FloatArray, faces: IntArray) -> FloatArray:
    first, second, third = ((points - points[0]).astype(np.float32).take(corner, axis=0) for corner in faces.T)
    doubled = np.linalg.norm(np.cross(second - first, third - first), axis=1)
    return sum(np.bincount(corner, doubled, len(points)) for corner in faces.T) / 6  # type: ignore[return-value]
