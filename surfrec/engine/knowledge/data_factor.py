"""Wolf's knowledge representation: what the data added to the prior (Wolf 1999, eq. 43)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The factor `exp(ηᵀx − xᵀΛx / 2)` over a pyramid's nodes.

    Λ is held as its row sums and its upper triangle. Then slopes, which say nothing of the mean,
    have sums of exactly zero, and every entry is one short row for the solver.
    """

    sums: FloatArray
    links: sparse.csr_array
    shift: FloatArray  # η

    @classmethod
    def none(cls, size: int) -> "Knowledge":
        return cls(np.zeros(size), sparse.csr_array((size, size)), np.zeros(size))

    @classmethod
    def of(cls, rows: sparse.csr_array, values: FloatArray, weights: FloatArray) -> "Knowledge":
        size = rows.shape[1]
        if rows.nnz == np.count_nonzero(np.diff(rows.indptr)):
            links = sparse.csr_array((size, size))
        else:
            links = sparse.triu(rows.T.tocsr() @ (sparse.diags_array(weights) @ rows), 1, format="csr")
        return cls(rows.T @ (weights * row_sums(rows)), links, rows.T @ (weights * values))

    def __add__(self, other: "Knowledge") -> "Knowledge":
        return Knowledge(self.sums + other.sums, self.links + other.links, self.shift + other.shift)

    def only(self, owned: BoolArray) -> "Knowledge":
        """The entries of these nodes, and the links that start at them."""
        links = sparse.csr_array(sparse.diags_array(1.0 * owned) @ self.links)
        links.eliminate_zeros()
        return Knowledge(self.sums * owned, links, self.shift * owned)

    def from_node(self, first: int) -> "Knowledge":
        """Without the nodes before `first`, of which nothing may be known."""
        return Knowledge(self.sums[first:], self.links[first:, first:], self.shift[first:])

    @property
    def pairs(self) -> tuple[IntArray, IntArray]:
        """The two nodes of each link."""
        return np.repeat(np.arange(len(self.sums), dtype=np.int32), np.diff(self.links.indptr)), self.links.indices

    def linked(self) -> BoolArray:
        linked = np.diff(self.links.indptr) > 0
        linked[self.links.indices] = True
        return linked

    def informed(self) -> BoolArray:
        """The nodes of which anything is stored."""
        return self.linked() | (self.sums != 0) | (self.shift != 0)

    def times(self, values: FloatArray) -> FloatArray:
        """Λ values."""
        first, second = self.pairs
        flow = self.links.data * (values[second] - values[first])
        return self.sums * values + np.bincount(first, flow, len(values)) - np.bincount(second, flow, len(values))


def row_sums(rows: sparse.csr_array) -> FloatArray:
    """What each row reads of a constant surface. Rounding is cleared from differences."""
    sums = rows @ np.ones(rows.shape[1])
    if rows.nnz and rows.data.min() < 0:
        sums[np.abs(sums) <= 1e-10 * (abs(rows) @ np.ones(rows.shape[1]))] = 0
    return sums
