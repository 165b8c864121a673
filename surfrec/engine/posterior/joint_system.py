"""The surface and the error fields as one sparse problem, with every mode held at zero.

Each field has a pyramid like the surface's. A `Stack` numbers all their nodes together, so that the solver takes them
like one pyramid.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.error_terms import ErrorField, fields_of
from surfrec.engine.posterior.sparse_system import Covariance, Queries, System
from surfrec.observation_rows import pick_cells

_KEPT_LEVEL = 3  # from which a field's nodes go to the solver even without data, so that the cells' rows stay short


class Stack:
    """The nodes of the surface's pyramid, then those of each field, and the surface's root last.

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
        """The stack itself, since it stands in for both a `Model` and its pyramid."""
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
        """Return (pyramids, nodes): the true surface, and then what each field adds to its data set."""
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

    def rows_seen_by(self, dataset: int, without_detail: BoolArray | None = None) -> sparse.csr_array:
        """Return the rows that a data set sees: the surface plus its own fields.

        Nodes `without_detail` see those fields through their parents.
        """
        rows = self.surface_rows
        for index, field in enumerate(self.fields):
            if field.dataset == dataset:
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


class DataSet(NamedTuple):
    """Some data, and the rows that give what they see at each of the pyramid's nodes from the stack's."""

    data: DataFactor
    sees: sparse.csr_array


def factor_datasets(
    stack: Stack, datasets: Sequence[DataSet], wanted: BoolArray, points: sparse.csr_array | None = None
) -> Covariance:
    """Factor the data sets' joint precision.

    The variance will be asked of the `wanted` cells, or else of the `points`.
    """
    blocks, weights = [], []
    for data, sees in datasets:
        measured, (first, second) = np.flatnonzero(data.row_sums), data.pairs
        blocks += [sees[measured], sees[second] - sees[first]]
        weights += [data.row_sums[measured], -data.off_diagonal.data]
    queries = None
    if points is not None or stack.has_field_in_prior:
        rows = stack.surface_rows[np.flatnonzero(wanted)] if points is None else points @ stack.surface_rows
        queries = Queries(sparse.csr_array(rows), stack.fields_from_level(_KEPT_LEVEL))
    layout: Any = stack  # which has all that these two ask of a pyramid and of a model
    return Covariance(System(layout, DataFactor.empty(stack.size), blocks, wanted, queries), layout, weights)


class SurfaceCovariance:
    """The covariance of a stack's nodes, as that of the surface's `wanted` cells."""

    def __init__(self, stack: Stack, of_nodes: Covariance, wanted: BoolArray) -> None:
        self._stack, self.of_nodes, self._wanted = stack, of_nodes, wanted

    @cached_property
    def variance(self) -> FloatArray:
        if not self._stack.has_field_in_prior:
            return np.where(self._wanted, self._cells(self.of_nodes.variance), np.nan)
        variance = np.full(self._wanted.shape, np.nan)
        variance[self._wanted] = self.of_nodes.query_variance
        return variance

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        rows = self._stack.surface_rows
        right_side = rows.T @ np.pad(weights.ravel(), (0, rows.shape[0] - weights.size))
        return self._cells(rows @ self.of_nodes.times(right_side))

    def variance_of_sum(self, weights: FloatArray) -> float:
        return float(np.sum(weights * self.covariance_times(weights)))

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return self._cells(self._stack.surface_rows @ self.of_nodes.draw(rng))

    def _cells(self, nodes: FloatArray) -> FloatArray:
        return nodes[: self._wanted.size].reshape(self._wanted.shape)


class JointSystem:
    """`datasets` holds the reference data first, and then each group's."""

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge = knowledge
        self.stack = Stack(knowledge.model, fields_of(knowledge))
        self.datasets = [self._dataset(number, data) for number, data in enumerate(knowledge.all_data)]

    def covariance(self, points: sparse.csr_array | None = None) -> Covariance:
        knowledge = self._knowledge
        if self.stack.fields or points is not None:
            return factor_datasets(self.stack, self.datasets, knowledge.grid.inside, points)
        system = System(knowledge.model.pyramid, reduce(add, knowledge.all_data), wanted=knowledge.grid.inside)
        return Covariance(system, knowledge.model)

    def _dataset(self, number: int, data: DataFactor) -> DataSet:
        """Return one data set.

        In a cell that is measured on its own, a private field's finest detail is counted as noise.
        """
        own = [field for field in self.stack.fields if field.dataset == number and not field.moves_prior]
        if not own:
            return DataSet(data, self.stack.rows_seen_by(number))
        is_lone_cell = ~data.linked() & (np.arange(len(data.row_sums)) < self.stack.cells)
        white = sum(field.amplitudes() ** 2 * field.model.variance for field in own)
        kept = np.where(is_lone_cell, 1 / (1 + data.row_sums * white), 1.0)
        return DataSet(
            DataFactor(data.row_sums * kept, data.off_diagonal, data.information_vector * kept),
            self.stack.rows_seen_by(number, is_lone_cell),
        )
