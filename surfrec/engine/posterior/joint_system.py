"""The surface's pyramid and those of the error fields as one set of nodes, which the solver takes like one pyramid."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.posterior.error_terms import ErrorField
from surfrec.observation_rows import pick_cells


class Stack:
    """The nodes for which the prior holds keep their numbers. Each field's follow, and the first root comes last.

    A field's root is an ordinary node, with the variance of the octaves that are broader than the grid.
    """

    def __init__(self, surface: Model, fields: Sequence[ErrorField]) -> None:
        self._surface, self.fields = surface, fields
        self._each = surface.pyramid.size
        self.size = self._each * (1 + len(fields))
        self.cells = surface.pyramid.cells
        self.has_field_in_prior = any(field.moves_prior for field in fields)

    @property
    def pyramid(self) -> "Stack":
        """A stack is its own layout."""
        return self

    @property
    def on_surface(self) -> FloatArray:
        """1 at the first pyramid's nodes, and 0 at the fields'."""
        return self.from_surface(np.ones(self._each))

    def from_surface(self, values: FloatArray) -> FloatArray:
        """Return the stack's nodes with these values in the first pyramid, and 0 in the fields."""
        return np.concatenate([values[:-1], np.zeros(self.size - self._each), values[-1:]])

    def by_pyramid(self, nodes: FloatArray) -> FloatArray:
        """Return (pyramids, nodes): the first one's values, and then each field's."""
        return np.vstack([np.append(nodes[: self._each - 1], nodes[-1]), self._of_fields(nodes)])

    def from_pyramids(self, values: FloatArray) -> FloatArray:
        """Undo `by_pyramid`."""
        return np.concatenate([values[0, :-1], *values[1:], values[0, -1:]])

    def surface_and_errors(self, nodes: FloatArray) -> FloatArray:
        """Return (pyramids, nodes): the true surface, and then what each field adds to its view."""
        errors = (field.amplitudes() * own for field, own in zip(self.fields, self._of_fields(nodes), strict=True))
        return np.vstack([self.surface_rows @ nodes, *errors])

    def fields_from_level(self, level: int) -> BoolArray:
        is_coarse = self._surface.pyramid.from_level(min(level, self._surface.pyramid.depth - 1))
        return self.from_pyramids(np.array([np.zeros_like(is_coarse)] + [is_coarse] * len(self.fields)))

    @cached_property
    def surface_rows(self) -> sparse.csr_array:
        """The rows that read the true surface at each of the pyramid's nodes."""
        rows = self._widened(pick_cells(np.arange(self._each), self._each))
        for index, field in enumerate(self.fields):
            if field.moves_prior:
                rows = rows - self._widened(sparse.diags_array(field.amplitudes(), format="csr"), index)
        return rows

    def rows_seen_by(self, view: int, without_detail: BoolArray | None = None) -> sparse.csr_array:
        """Add a view's own fields to those rows. Nodes `without_detail` see them through their parents."""
        rows = self.surface_rows
        for index, field in enumerate(self.fields):
            if field.view == view:
                own = sparse.diags_array(field.amplitudes(), format="csr")
                if without_detail is not None:
                    from_parents = sparse.diags_array(1.0 * without_detail) @ field.model.pyramid.parents
                    own = own @ (sparse.diags_array(1.0 * ~without_detail) + from_parents)
                rows = rows + self._widened(sparse.csr_array(own), index)
        return rows

    @cached_property
    def parents(self) -> sparse.csr_array:
        if not self.fields:
            return self._surface.pyramid.parents
        own = self._widened(self._surface.pyramid.parents)
        fields = [self._widened(field.model.pyramid.parents, index) for index, field in enumerate(self.fields)]
        return sparse.vstack([own[:-1], *fields, own[-1:]], format="csr")

    @cached_property
    def variance(self) -> FloatArray:
        fields = [np.append(field.model.variance[:-1], field.model.broadest_variance) for field in self.fields]
        return np.concatenate([self._surface.variance[:-1], *fields, self._surface.variance[-1:]])

    def positions(self, nodes: IntArray) -> IntArray:
        """Return the solver's positions of sorted nodes. Those of a field lie on the surface's."""
        ends = np.searchsorted(nodes, [self._start_of(field) for field in range(len(self.fields) + 1)])
        own, *fields, root = np.split(nodes, ends)
        in_pyramids = [own, *(part - self._start_of(index) for index, part in enumerate(fields))]
        in_pyramids.append(np.full(len(root), self._each - 1))
        return np.concatenate([self._surface.pyramid.positions(part) for part in in_pyramids])

    def _start_of(self, field: int) -> int:
        return self._each * (1 + field) - 1

    def _of_fields(self, nodes: FloatArray) -> FloatArray:
        return nodes[self._each - 1 : -1].reshape(-1, self._each)

    def _widened(self, rows: sparse.csr_array, field: int | None = None) -> sparse.csr_array:
        """Return rows over one pyramid as rows over the stack. They read the first pyramid, or else a field."""
        if field is None:
            indices = np.where(rows.indices == self._each - 1, self.size - 1, rows.indices)
        else:
            indices = rows.indices + self._start_of(field)
        return sparse.csr_array((rows.data, indices.astype(np.int32), rows.indptr), (rows.shape[0], self.size))
