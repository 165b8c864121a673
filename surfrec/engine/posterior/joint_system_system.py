"""The surface and the error fields as one sparse problem, with every mode held at zero."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.error_terms import fields_of
from surfrec.engine.posterior.joint_system import Stack
from surfrec.engine.posterior.sparse_system import Queries, System
from surfrec.engine.posterior.sparse_system_covariance import Covariance

_KEPT_LEVEL = 3  # from which a field's nodes go to the solver even without data, so that the cells' rows stay short


class View(NamedTuple):
    """Some data, and the rows that give what they see at each of the pyramid's nodes from the stack's."""

    data: DataFactor
    sees: sparse.csr_array


def factor_views(
    stack: Stack, views: Sequence[View], wanted: BoolArray, points: sparse.csr_array | None = None
) -> Covariance:
    """Factor the views' data. The variance will be asked of the `wanted` cells, or else of these rows over nodes."""
    blocks, weights = [], []
    for data, sees in views:
        measured, (first, second) = np.flatnonzero(data.sums), data.pairs
        blocks += [sees[measured], sees[second] - sees[first]]
        weights += [data.sums[measured], -data.links.data]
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
        force = rows.T @ np.pad(weights.ravel(), (0, rows.shape[0] - weights.size))
        return self._cells(rows @ self.of_nodes.times(force))

    def variance_of_sum(self, weights: FloatArray) -> float:
        return float(np.sum(weights * self.covariance_times(weights)))

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return self._cells(self._stack.surface_rows @ self.of_nodes.draw(rng))

    def _cells(self, nodes: FloatArray) -> FloatArray:
        return nodes[: self._wanted.size].reshape(self._wanted.shape)


class JointSystem:
    """`views` holds the reference data first, and then each group's."""

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge = knowledge
        self.stack = Stack(knowledge.model, fields_of(knowledge))
        self.views = [self._view(number, data) for number, data in enumerate(knowledge.all_data)]

    def covariance(self, points: sparse.csr_array | None = None) -> Covariance:
        knowledge = self._knowledge
        if self.stack.fields or points is not None:
            return factor_views(self.stack, self.views, knowledge.grid.inside, points)
        system = System(knowledge.model.pyramid, reduce(add, knowledge.all_data), wanted=knowledge.grid.inside)
        return Covariance(system, knowledge.model)

    def _view(self, number: int, data: DataFactor) -> View:
        """Where a cell is measured on its own, the finest detail of a field that no other view sees is just noise."""
        own = [field for field in self.stack.fields if field.view == number and not field.moves_prior]
        if not own:
            return View(data, self.stack.rows_seen_by(number))
        is_lone_cell = ~data.linked() & (np.arange(len(data.sums)) < self.stack.cells)
        white = sum(field.amplitudes() ** 2 * field.model.variance for field in own)
        kept = np.where(is_lone_cell, 1 / (1 + data.sums * white), 1.0)
        return View(
            DataFactor(data.sums * kept, data.links, data.shift * kept), self.stack.rows_seen_by(number, is_lone_cell)
        )
