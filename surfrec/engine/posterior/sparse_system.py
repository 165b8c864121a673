"""Which nodes go to the solver, and with which rows.

Only the basis does. A node outside it carries at most its own height and has no data below it, so it
folds into its parents in closed form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_bands
from surfrec.engine.basis.ancestors import Csr, lift, parts, with_ancestors
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.solver.analysis import Analysis
from surfrec.observation_rows import differences, pick_cells

# Leaving out nodes above level 0 lengthens the rows of the cells below them. It pays only when
# the data need less than this share of the nodes.
_SPARSE_SHARE = 0.25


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
        linked, measured = data.linked(), data.sums != 0
        for rows, is_single in zip(blocks, self.reads_single_nodes, strict=True):
            (measured if is_single else linked)[rows.indices] = True
        asked = measured.copy()
        if wanted is not None:
            asked[: pyramid.cells] |= wanted.ravel()

        parents = pyramid.parents
        for_data = linked | with_ancestors(parents, linked | measured, strictly=True)
        for_everything = for_data | with_ancestors(parents, asked & ~measured, strictly=True)
        self._is_sparse = np.count_nonzero(for_data) < _SPARSE_SHARE * np.count_nonzero(for_everything)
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
        pieces = [_Chosen(parents, self.nodes, less_own_node=True), folded, *map(_Chosen.all_of, others)]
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
    """With the variance that folded nodes, and queries, get from the nodes outside the basis that lie above them."""

    analysis: Analysis
    inherited: FloatArray | float
    of_queries: FloatArray


class _Chosen(NamedTuple):
    """Some rows of a matrix. A node's row of parents, `less_own_node`, reads its detail."""

    source: sparse.csr_array
    rows: IntArray
    less_own_node: bool = False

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
