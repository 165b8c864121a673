"""A solid's voxel sums together with the mesh that follows from them."""

from surfrec._lazy import cached_property
from surfrec.solids.extraction.open_mesh import Seen, mesh_of_seen
from surfrec.solids.extraction.watertight import close
from surfrec.solids.mesh import SolidMesh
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
        closed = FusedSolid(self.knowledge, is_closed=True)
        closed._seen = self._seen
        return closed

    @cached_property
    def _seen(self) -> Seen:
        return mesh_of_seen(self.knowledge)
