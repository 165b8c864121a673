"""The sparse normal equations of a pyramid's nodes, and their exact solution by Cholesky factorization.

`System` chooses the nodes and rows that go to the solver: only the basis does. A node outside it carries at most its
own height and has no data below it, so it is eliminated ("folded") into its parents in closed form. `Covariance`
factors the precision, which depends on the data's weights and not on their values. `Solution` adds the mean.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._lazy import cached_property
from surfrec._threads import in_bands, one_blas_thread
from surfrec.engine.basis.ancestors import Csr, lift, parts, pass_down, pass_up, with_ancestors
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.solver import Factor
from surfrec.engine.solver.analysis import Analysis
from surfrec.observation_rows import differences, pick_cells, row_sums

# Leaving out nodes above level 0 lengthens the rows of the cells below them. It pays only when
# the data need less than this fraction of the nodes.
_SPARSE_FRACTION = 0.25


class Queries(NamedTuple):
    """Rows over the nodes whose variance is wanted. They add no nodes to the basis, but for those that are `kept`."""

    rows: sparse.csr_array
    kept: BoolArray


class System:
    """The structure of a problem, without its numbers. Rounds of reweighting and learning reuse it.

    Parameters
    ----------
    data : what is stored already.
    blocks : rows over the nodes, for data that are not stored yet, or for queries.
    wanted : the cells whose variance will be asked for.
    queries : further rows of which it will.

    Attributes
    ----------
    basis, nodes : the nodes that go to the solver, as a mask and by number.
    direct, folded : the measured or wanted nodes that are in the basis, and those that are not.
    reads_single_nodes : for each block, whether each of its rows is one node's own height.
    """

    def __init__(
        self,
        pyramid: Pyramid,
        data: DataFactor,
        blocks: Sequence[sparse.csr_array] = (),
        wanted: BoolArray | None = None,
        queries: Queries | None = None,
    ) -> None:
        self.pyramid, self.data, self.blocks, self._queries = pyramid, data, blocks, queries
        self.reads_single_nodes = [_reads_single_nodes(rows) for rows in blocks]
        linked, measured = data.linked(), data.row_sums != 0
        for rows, is_single in zip(blocks, self.reads_single_nodes, strict=True):
            (measured if is_single else linked)[rows.indices] = True
        asked = measured.copy()
        if wanted is not None:
            asked[: pyramid.cells] |= wanted.ravel()

        parents = pyramid.parents
        for_data = linked | with_ancestors(parents, linked | measured, strictly=True)
        for_everything = for_data | with_ancestors(parents, asked & ~measured, strictly=True)
        self._is_sparse = np.count_nonzero(for_data) < _SPARSE_FRACTION * np.count_nonzero(for_everything)
        self.basis = for_data if self._is_sparse else for_everything
        if queries:
            self.basis = self.basis | queries.kept
            asked = measured
        self.nodes = np.flatnonzero(self.basis)
        self.folded = np.flatnonzero(asked & ~self.basis)
        self.direct = np.flatnonzero(asked & self.basis)
        self._analysis: Analysis | None = None

    def analyse(self, variance: FloatArray, damping: FloatArray) -> "Analysed":
        """Return the solver's analysis, and the variance that its rows leave out.

        Its rows are, in order: the details of the basis, the folded nodes, the direct nodes, the stored
        links, the blocks that do not read single nodes, and the queries.
        """
        if self._analysis is not None and not self._is_sparse:
            return Analysed(self._analysis, 0.0, np.empty(0))
        parents, size = self.pyramid.parents, self.pyramid.size
        folded = _Chosen(parents, self.folded)
        inherited: FloatArray | float = 0.0
        if self._is_sparse:
            lifted, inherited = lift(parents[self.folded], parents, self.basis, variance * damping, damping)
            folded = _Chosen.all_of(lifted)
        others = [pick_cells(self.direct, size), differences(*self.data.pairs, size)]
        others += [rows for rows, is_single in zip(self.blocks, self.reads_single_nodes, strict=True) if not is_single]
        of_queries = np.empty(0)
        if self._queries:
            lifted, of_queries = lift(self._queries.rows, parents, self.basis, variance * damping, damping)
            others.append(lifted)
        pieces = [_Chosen(parents, self.nodes, minus_own_node=True), folded, *map(_Chosen.all_of, others)]
        analysis = Analysis(self._on_basis(pieces), self.pyramid.positions(self.nodes))
        self._analysis = None if self._queries else analysis  # lifted rows depend on the weights
        return Analysed(analysis, inherited, of_queries)

    def _on_basis(self, pieces: list["_Chosen"]) -> sparse.csr_array:
        """Stack some rows, with their nodes numbered within the basis."""
        place = np.empty(len(self.basis), np.int32)
        place[self.nodes] = np.arange(len(self.nodes), dtype=np.int32)
        lengths = [np.diff(source.indptr)[chosen] + np.int32(own) for source, chosen, own in pieces]
        indptr = np.cumsum(np.concatenate([[0], *lengths], dtype=np.int32), dtype=np.int32)
        indices, data, row = np.empty(indptr[-1], np.int32), np.empty(indptr[-1]), 0
        for source, chosen, own in pieces:
            in_bands(_copy_rows, len(chosen), parts(source), chosen, own, place, (indptr[row:], indices, data))
            row += len(chosen)
        return sparse.csr_array((data, indices, indptr), (row, len(self.nodes)))


class Analysed(NamedTuple):
    """The solver's analysis, with the variance that folded nodes and queries get from ancestors outside the basis."""

    analysis: Analysis
    inherited: FloatArray | float
    of_queries: FloatArray


class _Chosen(NamedTuple):
    """Some rows of a matrix. A node's row of parents, `minus_own_node`, reads its detail."""

    source: sparse.csr_array
    rows: IntArray
    minus_own_node: bool = False

    @classmethod
    def all_of(cls, source: sparse.csr_array) -> "_Chosen":
        return cls(source, np.arange(source.shape[0]))


@kernel
def _copy_rows(start: int, stop: int, source: Csr, chosen: IntArray, own: bool, place: IntArray, target: Csr) -> None:
    indptr, indices, data = target
    for k in range(start, stop):
        row, end = chosen[k], indptr[k]
        if own:
            indices[end], data[end], end = place[row], -1.0, end + 1
        for entry in range(np.uint64(source[0][row]), np.uint64(source[0][row + 1])):
            indices[np.uint64(end)], data[np.uint64(end)] = place[np.uint64(source[1][entry])], source[2][entry]
            end += 1


def _reads_single_nodes(rows: sparse.csr_array) -> bool:
    return rows.nnz == rows.shape[0] and bool((rows.data == 1).all() and (np.diff(rows.indptr) == 1).all())


class _RowVariances(NamedTuple):
    """The variance of what each row of `System.analyse` reads."""

    details: FloatArray
    folded: FloatArray
    direct: FloatArray
    blocks: list[FloatArray]


class Covariance:
    """A factored precision. `weights` are the inverse noise variances of the system's blocks.

    Attributes
    ----------
    sums : the row sums of Λ, with the blocks included.
    is_relative : no height was measured, so the mean is unknown and the root is pinned.
    """

    def __init__(self, system: System, model: Model, weights: Sequence[FloatArray] = ()) -> None:
        self.system, self.model, self.weights = system, model, weights
        blocks = list(zip(system.blocks, weights, system.reads_single_nodes, strict=True))
        own_weight = sum((rows.T @ weight for rows, weight, is_single in blocks if is_single), system.data.row_sums)
        linking = [(rows, weight) for rows, weight, is_single in blocks if not is_single]
        self.sums = sum((rows.T @ (weight * row_sums(rows)) for rows, weight in linking), own_weight)
        self.is_relative = not self.sums.any()

        # A node outside the basis follows its parents by this fraction, and its own measurement by the rest.
        self._damping = 1 / (1 + own_weight * model.variance)
        self._damping[system.nodes] = 0
        analysis, self._inherited, self._of_queries = system.analyse(model.variance, self._damping)
        detail_weight = 1 / model.variance[system.nodes]
        detail_weight[-1] = self._pin_weight() if self.is_relative else 0.0
        pieces = [detail_weight, (own_weight * self._damping)[system.folded], own_weight[system.direct]]
        pieces += [-system.data.off_diagonal.data, *(weight for _, weight in linking), np.zeros(len(self._of_queries))]
        self._piece_ends, row_weights = np.cumsum([len(piece) for piece in pieces])[:-1], np.concatenate(pieces)
        del pieces, own_weight  # the factor needs their memory
        self._factor = Factor(analysis, row_weights)

    def times(self, right_side: FloatArray, *, refine: bool = True) -> FloatArray:
        """Multiply a vector over all nodes by the covariance. `refine` is as for `Factor.solve`."""
        parents, nodes = parts(self.system.pyramid.parents), self.system.nodes
        response = right_side.copy()
        pass_up(parents, self._damping, response)
        on_basis = self._factor.solve(response[nodes], refine=refine)
        response *= self.model.variance
        response *= self._damping
        response[nodes] = on_basis
        pass_down(parents, self._damping, response)
        return response

    def between(self, right_sides: Iterable[FloatArray], count: int) -> FloatArray:
        """Return `F Σ Fᵀ` for this many vectors, which are overwritten.

        Each may leave out first nodes, where it is 0.
        """
        system, spread = self.system, np.sqrt(self.model.variance * self._damping)
        on_basis, beside_basis = np.zeros((count, len(system.nodes))), []
        for right_side, row in zip(right_sides, on_basis, strict=True):
            first = system.pyramid.size - len(right_side)
            pass_up(parts(system.pyramid.parents), self._damping, right_side)
            skipped = np.searchsorted(system.nodes, first)
            row[skipped:] = right_side[system.nodes[skipped:] - first]
            beside_basis.append(np.multiply(right_side, spread[first:], out=right_side))
        with one_blas_thread():
            white = in_bands(lambda start, stop: self._factor.whiten(on_basis[start:stop].T), count)
            beside = [[one[-len(other) :] @ other[-len(one) :] for one in beside_basis] for other in beside_basis]
            return np.block([[one.T @ other for other in white] for one in white]) + beside

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Return random values of all nodes, with this covariance and a mean of zero."""
        nodes = self.system.nodes
        white = rng.standard_normal(self.system.pyramid.size)
        drawn = white * np.sqrt(self.model.variance * self._damping)
        drawn[nodes] = self._factor.correlate(white[nodes])
        pass_down(parts(self.system.pyramid.parents), self._damping, drawn)
        return drawn

    @cached_property
    def variance(self) -> FloatArray:
        """The variance of the nodes that are measured or wanted; NaN at the rest."""
        system, rows = self.system, self._row_variances
        damping = self._damping[system.folded]
        from_parents = damping * (rows.folded + self._inherited)
        variance = np.full(system.pyramid.size, np.nan)
        variance[system.folded] = damping * (from_parents + self.model.variance[system.folded])
        variance[system.direct] = rows.direct
        return variance

    @cached_property
    def detail_variance(self) -> FloatArray:
        """The variance of every node's detail, as a fraction of its prior's. The root has 1."""
        system, prior, rows = self.system, self.model.variance, self._row_variances
        damping = self._damping[system.folded]
        variance = np.ones(system.pyramid.size)
        variance[system.nodes] = rows.details / prior[system.nodes]
        variance[system.folded] = damping + (1 - damping) ** 2 * rows.folded / prior[system.folded]
        variance[-1] = 1.0
        return variance.clip(1e-300, 1)

    def block_variance(self, index: int) -> FloatArray:
        """Return the variance of what each row of one of the system's blocks reads."""
        is_single = self.system.reads_single_nodes
        if is_single[index]:
            return self.variance[self.system.blocks[index].indices]
        return self._row_variances.blocks[is_single[:index].count(False)]

    @property
    def query_variance(self) -> FloatArray:
        """The variance of what each of the system's queries reads."""
        return self._row_variances.blocks[-1] + self._of_queries

    def log_determinant(self, *, folded: bool = True) -> float:
        """Return that of the posterior precision over the prior's, with or without the folded nodes."""
        system = self.system
        total = self._factor.log_determinant() + np.log(self.model.variance[system.nodes[:-1]]).sum()
        return float(total - (np.log(self._damping[system.folded]).sum() if folded else 0))

    def root_precision(self, *, folded: bool = True) -> float:
        """Return the precision of the root given all details, or given those of the basis alone."""
        if self.is_relative:
            return self._pin_weight()
        if folded:
            return float(self.sums.sum())
        follows_root = np.where(self.system.basis, 1.0, 0.0)
        pass_down(parts(self.system.pyramid.parents), self._damping, follows_root)
        return float(self.sums @ follows_root)

    @cached_property
    def _row_variances(self) -> _RowVariances:
        details, folded, direct, _links, *blocks = np.split(self._factor.row_variances(), self._piece_ends)
        return _RowVariances(details, folded, direct, blocks)

    def _pin_weight(self) -> float:
        return float(1 / self.model.variance[: self.system.pyramid.cells].min())


class Solution:
    """The posterior of the nodes. `values` are those of the system's blocks, and `information` replaces its stored η.

    Other values for the same covariance cost only one solve.
    """

    def __init__(
        self, covariance: Covariance, values: Sequence[FloatArray] = (), information: FloatArray | None = None
    ) -> None:
        self.covariance = covariance
        self.model = covariance.model
        self._values, self._information = (
            values,
            covariance.system.data.information_vector if information is None else information,
        )

    @classmethod
    def of(cls, model: Model, data: DataFactor, wanted: BoolArray | None = None) -> "Solution":
        """Solve for stored data alone. `wanted` marks the cells whose variance will be asked for."""
        return cls(Covariance(System(model.pyramid, data, wanted=wanted), model))

    @cached_property
    def mean(self) -> FloatArray:
        """The mean of every node. It is solved about the data's level, so that large heights lose no digits."""
        covariance, system = self.covariance, self.covariance.system
        information = self._information.copy()
        for rows, values, weights in zip(system.blocks, self._values, covariance.weights, strict=True):
            information += rows.T @ (weights * values)
        level = 0.0 if covariance.is_relative else information.sum() / covariance.sums.sum()
        return level + covariance.times(information - level * covariance.sums)

    @cached_property
    def detail_mean(self) -> FloatArray:
        """The mean of every node's detail, in units of its prior's sigma. The root has 0."""
        mean = (self.mean - self.model.pyramid.parents @ self.mean) / np.sqrt(self.model.variance)
        mean[-1] = 0.0
        return mean

    @property
    def detail_variance(self) -> FloatArray:
        """The variance that goes with `detail_mean`."""
        return self.covariance.detail_variance

    def block_mean(self, index: int) -> FloatArray:
        """Return the mean of what each row of one of the system's blocks reads."""
        return self.covariance.system.blocks[index] @ self.mean
