"""The factor by which data multiply the prior (Wolf 1999, eq. 43)."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._threads import in_parallel
from surfrec.observation_rows import row_sums

_NODES_IN_BAND = 100_000


@dataclass(frozen=True, eq=False)
class DataFactor:
    """The factor `exp(ηᵀx − xᵀΛx / 2)` over a pyramid's nodes. The factors of independent data add.

    Λ is held as its row `sums` and its `links` above the diagonal. Then slopes, which say nothing of the
    mean, have sums of exactly zero, and every entry is one short row for the solver. `shift` is η.
    """

    sums: FloatArray
    links: sparse.csr_array
    shift: FloatArray

    @classmethod
    def empty(cls, size: int) -> "DataFactor":
        return cls(np.zeros(size), sparse.csr_array((size, size)), np.zeros(size))

    @classmethod
    def of(cls, rows: sparse.csr_array, values: FloatArray, weights: FloatArray) -> "DataFactor":
        """Return the factor of measurements, whose weights are the inverse variances of their noise."""
        size = rows.shape[1]
        if rows.nnz == np.count_nonzero(rows.indptr[1:] != rows.indptr[:-1]):  # each row reads a single node
            links = sparse.csr_array((size, size))
        else:
            links = _products_above_diagonal(rows, weights)
        return cls(rows.T @ (weights * row_sums(rows)), links, rows.T @ (weights * values))

    def __add__(self, other: "DataFactor") -> "DataFactor":
        both = [links for links in (self.links, other.links) if links.nnz] or [self.links]
        return DataFactor(self.sums + other.sums, reduce(add, both), self.shift + other.shift)

    def only(self, owned: BoolArray) -> "DataFactor":
        """Keep the entries of these nodes, and the links that start at them."""
        links = sparse.csr_array(sparse.diags_array(1.0 * owned) @ self.links)
        links.eliminate_zeros()
        return DataFactor(self.sums * owned, links, self.shift * owned)

    def weighted(self, factor: FloatArray | float) -> "DataFactor":
        """Multiply the data's weights. Only data without links may have a factor for each node."""
        return DataFactor(
            self.sums * factor, self.links * factor if self.links.nnz else self.links, self.shift * factor
        )

    def rescaled(self, gain: float, offset: float) -> "DataFactor":
        """Return the factor of the same data, had they seen `gain · surface + offset`."""
        return DataFactor(self.sums / gain**2, self.links / gain**2, (gain * self.shift + offset * self.sums) / gain**2)

    def without_datum_at(self, node: int) -> "DataFactor":
        """Integrate a node out. That undoes a datum which alone reads it, with all that it said of other nodes."""
        unit = np.arange(len(self.sums)) == node
        row = self.times(1.0 * unit)
        datum = DataFactor.of(sparse.csr_array(row[None] / row[node]), self.shift[unit] / row[node], row[unit])
        sums, shift = (
            np.where(np.isclose(mine, its), 0, mine - its)
            for mine, its in ((self.sums, datum.sums), (self.shift, datum.shift))
        )
        links = self.links - datum.links
        links.data[np.abs(links.data) < 1e-9 * row[node]] = 0
        links.eliminate_zeros()
        return DataFactor(sums, links, shift)

    def from_node(self, first: int) -> "DataFactor":
        """Drop the nodes before `first`, of which nothing may be known."""
        return DataFactor(self.sums[first:], self.links[first:, first:], self.shift[first:])

    def is_on_cells(self, cells: int) -> bool:
        """Tell whether only the cells and the root are informed. Such a factor suits any pyramid over them."""
        return not self.informed()[cells:-1].any()

    def for_other_pyramid(self, cells: int, size: int) -> "DataFactor":
        """Return a factor that `is_on_cells`, for a pyramid of another size."""
        moved = DataFactor(np.zeros(size), self.links.copy(), np.zeros(size))
        moved.links.resize(size, size)
        for kept in (slice(cells), -1):
            moved.sums[kept] = self.sums[kept]
            moved.shift[kept] = self.shift[kept]
        return moved

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The two nodes of each link."""
        nodes = np.arange(len(self.sums), dtype=np.int32)
        return np.repeat(nodes, np.diff(self.links.indptr)), self.links.indices

    def linked(self) -> BoolArray:
        """Mark the nodes at either end of a link."""
        linked = np.diff(self.links.indptr) > 0
        linked[self.links.indices] = True
        return linked

    def informed(self) -> BoolArray:
        """Mark the nodes of which anything is stored."""
        return self.linked() | (self.sums != 0) | (self.shift != 0)

    def diagonal(self) -> FloatArray:
        return self.sums - self.links.sum(axis=0) - self.links.sum(axis=1) if self.links.nnz else self.sums.copy()

    def times(self, values: FloatArray) -> FloatArray:
        """Multiply by Λ."""
        if not self.links.nnz:
            return self.sums * values
        first, second = self.pairs
        flow = self.links.data * (values[second] - values[first])
        return self.sums * values + np.bincount(first, flow, len(values)) - np.bincount(second, flow, len(values))

    def pull_at(self, mean: FloatArray) -> FloatArray:
        """Return the slope of the factor's logarithm at these values of the nodes."""
        return self.shift - self.times(mean)


def _products_above_diagonal(rows: sparse.csr_array, weights: FloatArray) -> sparse.csr_array:
    """Return that part of `rowsᵀ diag(weights) rows`. It is made in bands, so that the whole is never held."""
    by_node = rows.T.tocsr()
    by_node.data *= weights[by_node.indices]
    bands = range(0, rows.shape[1], _NODES_IN_BAND)
    parts = in_parallel(lambda top: sparse.triu(by_node[top : top + _NODES_IN_BAND] @ rows, top + 1, "csr"), bands)
    return sparse.vstack(parts, format="csr")
