"""The data in information form: the factor by which they multiply the prior (Wolf 1999, eq. 43)."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._threads import in_parallel
from surfrec.observation_rows import pick_cells, row_sums

_NODES_IN_BAND = 100_000


@dataclass(frozen=True, eq=False)
class DataFactor:
    """The likelihood `exp(ηᵀx − xᵀΛx / 2)` over a pyramid's nodes. For independent data, Λ and η add.

    The information matrix Λ is held as its `row_sums` and the upper triangle of its `off_diagonal` entries. Slopes,
    which say nothing of the mean, then have row sums of exactly zero, and every entry is one short row for the solver.
    Two nodes with an off-diagonal entry are called linked. η is the `information_vector`.
    """

    row_sums: FloatArray
    off_diagonal: sparse.csr_array
    information_vector: FloatArray

    @classmethod
    def empty(cls, size: int) -> "DataFactor":
        return cls(np.zeros(size), sparse.csr_array((size, size)), np.zeros(size))

    @classmethod
    def of(cls, rows: sparse.csr_array, values: FloatArray, weights: FloatArray) -> "DataFactor":
        """Return Λ = Hᵀ W H and η = Hᵀ W y, for measurements whose weights are the inverse variances of their noise."""
        size = rows.shape[1]
        if rows.nnz == np.count_nonzero(rows.indptr[1:] != rows.indptr[:-1]):  # each row reads a single node
            links = sparse.csr_array((size, size))
        else:
            links = _products_above_diagonal(rows, weights)
        return cls(rows.T @ (weights * row_sums(rows)), links, rows.T @ (weights * values))

    def __add__(self, other: "DataFactor") -> "DataFactor":
        both = [links for links in (self.off_diagonal, other.off_diagonal) if links.nnz] or [self.off_diagonal]
        return DataFactor(
            self.row_sums + other.row_sums, reduce(add, both), self.information_vector + other.information_vector
        )

    def only(self, owned: BoolArray) -> "DataFactor":
        """Keep the entries in the rows of these nodes."""
        links = sparse.csr_array(sparse.diags_array(1.0 * owned) @ self.off_diagonal)
        links.eliminate_zeros()
        return DataFactor(self.row_sums * owned, links, self.information_vector * owned)

    def share_of(self, owned: BoolArray, cells: int) -> "DataFactor":
        """Return a tile's part, which adds up with the other tiles' parts to the whole.

        A point links its cell to that cell's parents, and goes whole to the cell's owner. Tiles weigh it differently,
        so the halves from two of them would not fit together, and Λ could become indefinite.
        """
        first, second = self.pairs
        among_cells = np.concatenate([first[second < cells], second[second < cells]])
        crossing = np.setdiff1d(first[(first < cells) & (owned[first] != owned[second])], among_cells)
        if not len(crossing):
            return self.only(owned)
        weights = self.diagonal()[crossing]
        own_cells = pick_cells(crossing, len(owned))
        rows = sparse.csr_array(own_cells + sparse.diags_array(1 / weights) @ self.off_diagonal[crossing])
        values = self.information_vector[crossing] / weights
        of_all, of_own = (DataFactor.of(rows, values, weights * each) for each in (-1, owned[crossing]))
        return (self + of_all).only(owned) + of_own

    def weighted(self, factor: FloatArray | float) -> "DataFactor":
        """Multiply the data's weights. Only a diagonal Λ may have a factor for each node."""
        return DataFactor(
            self.row_sums * factor,
            self.off_diagonal * factor if self.off_diagonal.nnz else self.off_diagonal,
            self.information_vector * factor,
        )

    def rescaled(self, gain: float, offset: float) -> "DataFactor":
        """Return the factor of the same data, had they seen `gain · surface + offset`."""
        return DataFactor(
            self.row_sums / gain**2,
            self.off_diagonal / gain**2,
            (gain * self.information_vector + offset * self.row_sums) / gain**2,
        )

    def without_datum_at(self, node: int) -> "DataFactor":
        """Marginalize a node out. That removes a datum which alone reads it, with all that it said of other nodes."""
        unit = np.arange(len(self.row_sums)) == node
        row = self.times(1.0 * unit)
        datum = DataFactor.of(
            sparse.csr_array(row[None] / row[node]), self.information_vector[unit] / row[node], row[unit]
        )
        sums, information = (
            np.where(np.isclose(mine, its), 0, mine - its)
            for mine, its in ((self.row_sums, datum.row_sums), (self.information_vector, datum.information_vector))
        )
        links = self.off_diagonal - datum.off_diagonal
        links.data[np.abs(links.data) < 1e-9 * row[node]] = 0
        links.eliminate_zeros()
        return DataFactor(sums, links, information)

    def from_node(self, first: int) -> "DataFactor":
        """Drop the nodes before `first`, of which nothing may be known."""
        return DataFactor(self.row_sums[first:], self.off_diagonal[first:, first:], self.information_vector[first:])

    def is_on_cells(self, cells: int) -> bool:
        """Tell whether only the cells and the root are informed. Such a factor suits any pyramid over them."""
        return not self.informed()[cells:-1].any()

    def for_other_pyramid(self, cells: int, size: int) -> "DataFactor":
        """Return a factor that `is_on_cells`, for a pyramid of another size."""
        moved = DataFactor(np.zeros(size), self.off_diagonal.copy(), np.zeros(size))
        moved.off_diagonal.resize(size, size)
        for kept in (slice(cells), -1):
            moved.row_sums[kept] = self.row_sums[kept]
            moved.information_vector[kept] = self.information_vector[kept]
        return moved

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The row and the column of each off-diagonal entry."""
        nodes = np.arange(len(self.row_sums), dtype=np.int32)
        return np.repeat(nodes, np.diff(self.off_diagonal.indptr)), self.off_diagonal.indices

    def linked(self) -> BoolArray:
        """Mark the nodes that have an off-diagonal entry."""
        linked = np.diff(self.off_diagonal.indptr) > 0
        linked[self.off_diagonal.indices] = True
        return linked

    def informed(self) -> BoolArray:
        """Mark the nodes of which anything is stored."""
        return self.linked() | (self.row_sums != 0) | (self.information_vector != 0)

    def diagonal(self) -> FloatArray:
        return (
            self.row_sums - self.off_diagonal.sum(axis=0) - self.off_diagonal.sum(axis=1)
            if self.off_diagonal.nnz
            else self.row_sums.copy()
        )

    def times(self, values: FloatArray) -> FloatArray:
        """Multiply by Λ."""
        if not self.off_diagonal.nnz:
            return self.row_sums * values
        first, second = self.pairs
        flow = self.off_diagonal.data * (values[second] - values[first])
        return self.row_sums * values + np.bincount(first, flow, len(values)) - np.bincount(second, flow, len(values))

    def gradient_at(self, mean: FloatArray) -> FloatArray:
        """Return the gradient of the log likelihood, η − Λx, at these values of the nodes."""
        return self.information_vector - self.times(mean)


def _products_above_diagonal(rows: sparse.csr_array, weights: FloatArray) -> sparse.csr_array:
    """Return that part of `rowsᵀ diag(weights) rows`. It is made in bands, so that the whole is never held."""
    by_node = rows.T.tocsr()
    by_node.data *= weights[by_node.indices]
    bands = range(0, rows.shape[1], _NODES_IN_BAND)
    parts = in_parallel(lambda top: sparse.triu(by_node[top : top + _NODES_IN_BAND] @ rows, top + 1, "csr"), bands)
    return sparse.vstack(parts, format="csr")
