"""A solid's voxel sums together with the mesh that follows from them."""

from collections.abc import Sequence
from dataclasses import replace

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.solids.extraction.open_mesh import Seen, mesh_of_seen
from surfrec.solids.extraction.watertight import close
from surfrec.solids.half_spaces import HalfSpace, empty_box
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.voxel_blocks import SIDE, places_of
from surfrec.solids.voxel_sums import SolidKnowledge


class FusedSolid:
    """The mesh is extracted when it is first asked for, unless a stored `mesh` is given."""

    def __init__(self, knowledge: SolidKnowledge, *, is_closed: bool = False, mesh: SolidMesh | None = None) -> None:
        self.knowledge, self.is_closed = knowledge, is_closed
        if mesh is not None:
            self.mesh = mesh

    @cached_property
    def mesh(self) -> SolidMesh:
        return close(self.knowledge, self._seen) if self.is_closed else self._seen.mesh

    @property
    def open_mesh(self) -> SolidMesh:
        """The part that views saw."""
        return self._seen.mesh if self.is_closed else self.mesh

    def closed(self) -> "FusedSolid":
        if self.is_closed:
            return self
        closed = FusedSolid(self.knowledge, is_closed=True)
        closed._seen = self._seen
        return closed

    def cropped(self, crop: Sequence[HalfSpace]) -> "FusedSolid":
        """The voxels beyond the crop are dropped for good."""
        known = self.knowledge
        if not (is_kept := known.setting.reaches(known.blocks, SIDE, crop)).any():
            raise empty_box(known.sources[-1]["name"], known.setting.in_world(SIDE * places_of(known.blocks)))
        return FusedSolid(replace(known.with_blocks(is_kept), crop=[*known.crop, *crop]), is_closed=self.is_closed)

    def largest_part(self) -> "FusedSolid":
        return FusedSolid(replace(self.knowledge, is_one_part=True), is_closed=self.is_closed)

    def moved(self, similarity: FloatArray, unit: str | None, crs: str | None) -> "FusedSolid":
        """Return it in the frame to which a 4×4 similarity transform leads. Nothing is resampled."""
        known, mesh = self.knowledge.moved(similarity, unit, crs), self.mesh.moved(similarity, unit, crs)
        return FusedSolid(known, is_closed=self.is_closed, mesh=mesh)

    def with_pose_errors(self, errors: Sequence[PoseError]) -> "FusedSolid":
        known, mesh = replace(self.knowledge, pose_errors=errors), replace(self.mesh, pose_errors=errors)
        return FusedSolid(known, is_closed=self.is_closed, mesh=mesh)

    @cached_property
    def _seen(self) -> Seen:
        return mesh_of_seen(self.knowledge)
