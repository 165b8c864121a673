"""The exact posterior over a pyramid's nodes.

Only the basis goes to the solver. A node outside it carries at most its own height and has no
data below it, so it folds into its parents in closed form.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.ancestors import lift, parts, pass_down, pass_up, with_ancestors
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import Knowledge, row_sums
from surfrec.engine.solver import Analysis, Factor
from surfrec.evidence import differences, pick_cells

# Leaving out nodes above level 0 lengthens the rows of the cells below them. It pays only when
# the data need less than this share of the nodes.
_SPARSE_SHARE = 0.25


class System:
    """The structure of a problem, which reweighting and learning reuse.

    Parameters
    ----------
    blocks : rows over the nodes, for data that are not yet part of `knowledge`, or for queries.
    wanted : the cells whose variance will be asked for.
    """

    def __init__(
        self, pyramid: Pyramid, knowledge: Knowledge, blocks: Sequence[sparse.csr_array], wanted: BoolArray | None
    ) -> None:
        self.pyramid, self.knowledge, self.blocks = pyramid, knowledge, blocks
        parents = pyramid.parents
        self.on_nodes = [rows.nnz == rows.shape[0] and _reads_single_nodes(rows) for rows in blocks]
        linked, measured = knowledge.linked(), knowledge.sums != 0
        for rows, single in zip(blocks, self.on_nodes, strict=True):
            (measured if single else linked)[rows.indices] = True
        asked = measured.copy()
        if wanted is not None:
            asked[: pyramid.cells] |= wanted.ravel()
        needed = with_ancestors(parents, linked) | with_ancestors(parents, measured, strictly=True)
        whole = needed | with_ancestors(parents, asked, strictly=True)
        self.is_sparse = np.count_nonzero(needed) < _SPARSE_SHARE * np.count_nonzero(whole)
        self.basis = needed if self.is_sparse else whole
        self.nodes = np.flatnonzero(self.basis)
        self.folded, self.direct = np.flatnonzero(asked & ~self.basis), np.flatnonzero(asked & self.basis)
        self.asked = asked
        self._analysis: Analysis | None = None

    def solve(self, model: Model, values: Sequence[FloatArray] = (), weights: Sequence[FloatArray] = ()) -> "Posterior":
        """`values` and `weights`, the inverse noise variances, go with the blocks."""
        return Posterior(self, model, values, weights)

    def analysis(self, variance: FloatArray, damping: FloatArray) -> tuple[Analysis, FloatArray | float]:
        """The solver's analysis, and the variance that folded nodes have from their folded parents.

        Its rows are the basis's details, folded nodes, direct nodes, links, and then the blocks.
        """
        if self._analysis is not None and not self.is_sparse:
            return self._analysis, 0.0
        parents, size = self.pyramid.parents, self.pyramid.size
        folded, inherited = parents[self.folded], 0.0
        if self.is_sparse:
            folded, inherited = lift(folded, parents, self.basis, variance * damping, damping)  # type: ignore[assignment]
        pieces = [
            pick_cells(self.nodes, size) - parents[self.nodes],
            folded,
            pick_cells(self.direct, size),
            differences(*self.knowledge.pairs, size),
            *(rows for rows, single in zip(self.blocks, self.on_nodes, strict=True) if not single),
        ]
        rows = sparse.vstack(pieces, format="csr")
        number = np.cumsum(self.basis, dtype=np.int32) - np.int32(1)
        rows = sparse.csr_array((rows.data, number[rows.indices], rows.indptr), (rows.shape[0], len(self.nodes)))
        self._analysis = Analysis(rows, self.pyramid.positions(self.nodes))
        return self._analysis, inherited


class Posterior:
    def __init__(
        self, system: System, model: Model, values: Sequence[FloatArray], weights: Sequence[FloatArray]
    ) -> None:
        self.system, self.model, self._values, self._weights = system, model, values, weights
        knowledge, variance = system.knowledge, model.variance
        own, others, self._sums = knowledge.sums.copy(), [], knowledge.sums.copy()
        for rows, single, weight in zip(system.blocks, system.on_nodes, weights, strict=True):
            sums = rows.T @ (weight if single else weight * row_sums(rows))
            self._sums += sums
            if single:
                own += sums
            else:
                others.append(weight)
        # Without heights the mean is unknown. The root is then pinned, and users see relative values.
        self.is_relative = not self._sums.any()
        self._damping = np.where(system.basis, 0.0, 1 / (1 + own * variance))
        analysis, self._inherited = system.analysis(variance, self._damping)
        detail = 1 / variance[system.nodes]
        detail[-1] = 1 / variance[: system.pyramid.cells].min() if self.is_relative else 0.0
        folded = own[system.folded] * self._damping[system.folded]
        pieces = [detail, folded, own[system.direct], -knowledge.links.data, *others]
        self._ends = np.cumsum([len(piece) for piece in pieces])[:-1]
        self._factor = Factor(analysis, np.concatenate(pieces))

    @cached_property
    def mean(self) -> FloatArray:
        """Of every node. It is solved about the data's level, so that large heights lose no digits."""
        shift = self.system.knowledge.shift.copy()
        for rows, values, weights in zip(self.system.blocks, self._values, self._weights, strict=True):
            shift += rows.T @ (weights * values)
        level = 0.0 if self.is_relative else shift.sum() / self._sums.sum()
        return level + self.respond(shift - level * self._sums)

    def with_values(self, values: Sequence[FloatArray]) -> "Posterior":
        """For other values in the same blocks, at the cost of one solve."""
        other = copy(self)
        other.__dict__.update(_values=values, _row_variances=self._row_variances)
        for name in ("mean", "details"):
            other.__dict__.pop(name, None)
        return other

    def respond(self, force: FloatArray) -> FloatArray:
        """The posterior covariance of all nodes times a vector."""
        parents, nodes, force = parts(self.system.pyramid.parents), self.system.nodes, force.copy()
        pass_up(parents, self._damping, force)
        response = force * self.model.variance * self._damping
        response[nodes] = self._factor.solve(force[nodes])
        pass_down(parents, self._damping, response)
        return response

    def deviation(self, rng: np.random.Generator) -> FloatArray:
        """A draw of all nodes, less their mean."""
        nodes, white = self.system.nodes, rng.standard_normal(self.system.pyramid.size)
        draw = white * np.sqrt(self.model.variance * self._damping)
        draw[nodes] = self._factor.correlate(white[nodes])
        pass_down(parts(self.system.pyramid.parents), self._damping, draw)
        return draw

    @cached_property
    def _row_variances(self) -> list[FloatArray]:
        return np.split(self._factor.row_variances(), self._ends)

    @cached_property
    def variance(self) -> FloatArray:
        """Of the nodes that are measured or wanted; NaN at the rest."""
        system, (_, folded, direct, *_) = self.system, self._row_variances
        variance, damping = np.full(system.pyramid.size, np.nan), self._damping[system.folded]
        variance[system.folded] = damping * (damping * (folded + self._inherited) + self.model.variance[system.folded])
        variance[system.direct] = direct
        return variance

    def block(self, index: int) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of what each row of a block reads."""
        rows, on_nodes = self.system.blocks[index], self.system.on_nodes
        if on_nodes[index]:
            return self.mean[rows.indices], self.variance[rows.indices]
        return rows @ self.mean, self._row_variances[4 + on_nodes[:index].count(False)]

    @cached_property
    def details(self) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of every node's detail, in units of its prior. The root has 0 and 1."""
        system, prior = self.system, self.model.variance
        mean = (self.mean - system.pyramid.parents @ self.mean) / np.sqrt(prior)
        variance, damping = np.ones_like(mean), self._damping[system.folded]
        variance[system.nodes] = self._row_variances[0] / prior[system.nodes]
        variance[system.folded] = damping + (1 - damping) ** 2 * self._row_variances[1] / prior[system.folded]
        mean[-1], variance[-1] = 0.0, 1.0
        return mean, variance.clip(1e-300, 1)

    def log_determinant(self, *, folded: bool = True) -> float:
        """Of the posterior precision over the prior's, with or without the folded nodes."""
        system = self.system
        total = self._factor.log_determinant() + np.log(self.model.variance[system.nodes[:-1]]).sum()
        return float(total - (np.log(self._damping[system.folded]).sum() if folded else 0))

    def root_precision(self, *, folded: bool = True) -> float:
        """Of the root given all details, or given those of the basis alone."""
        if self.is_relative:
            return float(1 / self.model.variance[: self.system.pyramid.cells].min())
        if folded:
            return float(self._sums.sum())
        level = np.where(self.system.basis, 1.0, 0.0)
        pass_down(parts(self.system.pyramid.parents), self._damping, level)
        return float(self._sums @ level)


def _reads_single_nodes(rows: sparse.csr_array) -> bool:
    return bool((rows.data == 1).all() and (np.diff(rows.indptr) == 1).all())
