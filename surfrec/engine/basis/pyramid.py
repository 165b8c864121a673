"""The multigrid basis: each level is the B-spline subdivision of the one above, plus detail.

Nodes are numbered level by level from the output grid upward, so parents follow their children.
The last node is the root, the surface's mean.

Data that are smooth over four cells say nothing of level 1. A cell may then link straight to level 2 ("hang far"), and
the nodes of level 1 that no cell needs stay out of the basis. That spares the solver seven eighths of its work.

The basis is the multigrid one that Wolf (1999, section 9) proposes, with the subdivision of Lane and Riesenfeld (1980).
"""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import matmul
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec._lazy import cached_property

QUADRATIC, CUBIC = 2, 3

# In a node's `cuts`, bit 3a + b cuts the link to the parent that is a rows and b columns into its stencil.
ORPHAN = 1 << 9  # it lies apart from all its parents, so it keeps the nearest and has a large variance instead
FAR_SHIFT = 10  # from this bit on, a cell's links to level 2 are cut likewise
HANGS_FAR = 1 << 15  # the cell has those links, in place of its parents

# Weights of the parents from ⌊i/2⌋ + start onward, for even and odd i, and their slopes per child.
_START = {QUADRATIC: 0, CUBIC: -1}
_WEIGHTS = {QUADRATIC: [[0.75, 0.25], [0.25, 0.75]], CUBIC: [[0.125, 0.75, 0.125], [0, 0.5, 0.5]]}
_SLOPES = {QUADRATIC: [[-0.5, 0.5], [-0.5, 0.5]], CUBIC: [[-0.25, 0, 0.25], [0, -0.5, 0.5]]}


class Axis(NamedTuple):
    """The nodes of a level along one axis. Indices are global, so that a grid can grow."""

    first: int
    size: int
    halvings: int

    @property
    def indices(self) -> IntArray:
        return np.arange(self.first, self.first + self.size)


class Stencil(NamedTuple):
    """For each node along an axis: its parents, their weights, and their weights in its slope."""

    parents: IntArray
    weights: FloatArray
    slopes: FloatArray

    @property
    def nearest(self) -> IntArray:
        return np.take_along_axis(self.parents, self.weights.argmax(axis=1)[:, None], 1)[:, 0]


class Links(NamedTuple):
    """The stencils of a level, and the number of the first node and the width of the level that they point into."""

    down: Stencil
    across: Stencil
    first: int
    width: int


@dataclass(frozen=True, eq=False)
class Pyramid:
    """The layout of the nodes over a grid, and the links from each to its parents.

    Parameters
    ----------
    shape : of level 0.
    degree : of the B-spline.
    skew : the first `skew` levels halve only the columns; if negative, only the rows. This makes
        nodes square with respect to the prior when cells are oblong or the prior is anisotropic.
    corner : the global index of the first cell.
    cuts : per node, one bit for each parent whose link is cut, and the flags above.
    levels : how many there are. By default the top one's spacing is twice the grid's extent.
    """

    shape: tuple[int, int]
    degree: int = QUADRATIC
    skew: int = 0
    corner: tuple[int, int] = (0, 0)
    cuts: IntArray | None = None
    levels: int | None = None

    @cached_property
    def axes(self) -> list[tuple[Axis, Axis]]:
        """Rows and columns of each level."""
        extent = max(size * 2**delay for size, delay in zip(self.shape, delays(self.skew), strict=True))
        levels = [(Axis(self.corner[0], self.shape[0], 0), Axis(self.corner[1], self.shape[1], 0))]
        for level in range(self.levels - 1 if self.levels else math.ceil(math.log2(extent)) + 1):
            down, across = (
                self._halved(axis) if level >= delay else axis
                for axis, delay in zip(levels[-1], delays(self.skew), strict=True)
            )
            levels.append((down, across))
        return levels

    @cached_property
    def starts(self) -> list[int]:
        """The first node of each level, and then the root."""
        return [0, *np.cumsum([down.size * across.size for down, across in self.axes]).tolist()]

    @property
    def depth(self) -> int:
        return len(self.axes)

    @property
    def size(self) -> int:
        return self.starts[-1] + 1

    @property
    def cells(self) -> int:
        return self.starts[1]

    def level(self, values: np.ndarray, level: int) -> np.ndarray:
        """One level of an array over all nodes, as a two-dimensional view."""
        return values[self.starts[level] : self.starts[level + 1]].reshape([a.size for a in self.axes[level]])

    def per_node(self, per_level: np.ndarray) -> np.ndarray:
        """Each level's value at each of its nodes. The root has the top level's."""
        return np.repeat(per_level[[*range(self.depth), self.depth - 1]], np.diff([*self.starts, self.size]))

    def cell_sizes(self, width: float) -> list[float]:
        """Return the width of each level's cells, from that of level 0."""
        return [width * 2.0**across.halvings for _, across in self.axes]

    def from_level(self, level: int) -> BoolArray:
        """The basis that reaches down to a level."""
        return np.arange(self.size) >= self.starts[level]

    def above(self, level: int) -> "Pyramid":
        """The pyramid whose level 0 is this one's `level`."""
        down, across = self.axes[level]
        skew = int(np.sign(self.skew)) * max(abs(self.skew) - level, 0)
        cuts = None if self.cuts is None else self.cuts[self.starts[level] :]
        return Pyramid(
            (down.size, across.size), self.degree, skew, (down.first, across.first), cuts, self.depth - level
        )

    def stencil(self, level: int, axis: int) -> Stencil:
        return _stencil(self.axes[level][axis], self.axes[level + 1][axis], self.degree)

    @property
    def may_hang_far(self) -> bool:
        return self.degree == QUADRATIC and self.skew == 0 and self.depth > 3

    def far_stencil(self, axis: int) -> Stencil:
        """Return the stencil of cells that hang from level 2. They lie on the line between two of its nodes."""
        before, place = np.divmod(self.axes[0][axis].indices + 1, 4)
        fraction = (place[:, None] + 0.5) / 4
        parents = before[:, None] + [0, 1] - self.axes[2][axis].first
        return Stencil(parents, np.hstack([1 - fraction, fraction]), np.tile([-0.25, 0.25], (len(fraction), 1)))

    def links(self, level: int, *, far: bool = False) -> Links:
        """Return how a level's nodes hang from the next or, if `far`, how the cells hang from level 2."""
        down, across = (self.far_stencil(axis) if far else self.stencil(level, axis) for axis in range(2))
        return Links(down, across, self.starts[level + 1 + far], self.axes[level + 1 + far][1].size)

    def centres(self, level: int, axis: int) -> FloatArray:
        """Where a level's nodes lie along an axis, as rows or columns of the grid."""
        nodes = self.axes[level][axis]
        lag = (2**nodes.halvings - 1) / 2 if self.degree == QUADRATIC else 0
        return nodes.indices * 2.0**nodes.halvings - lag - self.corner[axis]

    @cached_property
    def parents(self) -> sparse.csr_array:
        """The subdivision of all levels as one matrix, with cut links left out."""
        indptr = np.zeros(self.size + 1, np.int32)
        indices, data = np.empty(self.size * self.degree**2, np.int32), np.empty(self.size * self.degree**2)
        cuts = np.zeros(self.size, np.uint16) if self.cuts is None else self.cuts
        for level in range(self.depth - 1):
            near, start = self.links(level), self.starts[level]
            far = self.links(0, far=True) if level == 0 and self.may_hang_far else near
            _link_level(near, far, cuts[start:], indptr[start:], indices, data)
        top, used = self.starts[-2], indptr[self.starts[-2]]
        count = self.size - 1 - top
        indices[used : used + count], data[used : used + count] = self.size - 1, 1.0
        indptr[top + 1 :] = used + np.minimum(np.arange(1, count + 2), count)
        return sparse.csr_array((data[: used + count], indices[: used + count], indptr), (self.size,) * 2)

    def positions(self, nodes: IntArray) -> IntArray:
        """Return the positions of sorted nodes for the solver's nested dissection.

        Each is the first row and column at which a separator would not have the node wholly on its far side.
        """
        positions = np.full((len(nodes), 2), -(2**30), np.int32)
        ends = np.searchsorted(nodes, self.starts)
        for level, (down, across) in enumerate(self.axes):
            span = slice(ends[level], ends[level + 1])
            places = np.divmod(nodes[span] - self.starts[level], across.size)
            for column, (axis, place) in enumerate(zip((down, across), places, strict=True)):
                positions[span, column] = ((place + axis.first - bool(axis.halvings)) << axis.halvings) + 1
        # margin nodes must not attract a separator
        return np.minimum(positions, np.add(self.corner, self.shape) - 1, dtype=np.int32)

    def to_parents(self, values: FloatArray, level: int) -> FloatArray:
        """Restrict a level's values to the next coarser one, by the transpose of the subdivision. Cuts are ignored."""
        down, across = self.subdivision(level)
        return (across.T @ (down.T @ values).T).T

    def from_parents(self, values: FloatArray, level: int) -> FloatArray:
        """Interpolate the next coarser level's values at this one. Cuts are ignored."""
        down, across = self.subdivision(level)
        return down @ (across @ values.T).T

    def subdivision(self, level: int) -> list[sparse.csr_array]:
        """Return, for the rows and for the columns, the matrix that interpolates the next level at this one."""
        return [_subdivision(self.axes[level][axis], self.axes[level + 1][axis], self.degree) for axis in range(2)]

    def subdivision_from(self, level: int) -> list[sparse.csr_array]:
        """Return the same for a level and the cells."""
        return [reduce(matmul, steps) for steps in zip(*map(self.subdivision, range(level)), strict=True)]

    def _halved(self, axis: Axis) -> Axis:
        first = (axis.first + (self.degree == CUBIC)) // 2 + _START[self.degree]
        return Axis(first, (axis.first + axis.size - 1) // 2 + 2 - first, axis.halvings + 1)


def delays(skew: int) -> tuple[int, int]:
    """How many levels pass before the rows, and the columns, start to halve."""
    return max(skew, 0), max(-skew, 0)


@lru_cache(256)
def _stencil(child: Axis, parent: Axis, degree: int) -> Stencil:
    if child.halvings == parent.halvings:
        parents = (np.arange(child.size)[:, None] + [-1, 0, 1]).clip(0, child.size - 1)
        return Stencil(parents, *(np.tile(row, (child.size, 1)) for row in ([0, 1.0, 0], [-0.5, 0, 0.5])))
    half, odd = np.divmod(child.indices, 2)
    parents = half[:, None] + _START[degree] + np.arange(degree) - parent.first
    return Stencil(parents.clip(0), np.array(_WEIGHTS[degree])[odd], np.array(_SLOPES[degree])[odd])


@lru_cache(256)
def _subdivision(child: Axis, parent: Axis, degree: int) -> sparse.csr_array:
    parents, weights, _ = _stencil(child, parent, degree)
    parts = (weights.flatten(), parents.flatten(), np.arange(0, parents.size + 1, parents.shape[1]))
    return sparse.csr_array(parts, (child.size, parent.size))


@kernel
def _link_level(near: Links, far: Links, cuts: IntArray, indptr: IntArray, indices: IntArray, data: FloatArray) -> None:
    node, end = 0, indptr[0]
    for i in range(len(near.down.parents)):
        for j in range(len(near.across.parents)):
            if cuts[node] & HANGS_FAR:
                end = _link_node(far, i, j, (cuts[node] ^ HANGS_FAR) >> FAR_SHIFT, end, indices, data)
            else:
                end = _link_node(near, i, j, cuts[node] & (ORPHAN - 1), end, indices, data)
            node += 1
            indptr[node] = end


@subroutine
def _link_node(links: Links, i: int, j: int, cut: int, start: int, indices: IntArray, data: FloatArray) -> int:
    """Write a node's links from `start` on, and return where they end. With every link cut, all are kept."""
    down, across, end, total = links.down, links.across, start, 0.0
    while True:
        for a in range(down.parents.shape[1]):
            for b in range(across.parents.shape[1]):
                weight = down.weights[i, a] * across.weights[j, b]
                if weight > 0 and not cut >> (3 * a + b) & 1:
                    indices[np.uint64(end)] = links.first + down.parents[i, a] * links.width + across.parents[j, b]
                    data[np.uint64(end)] = weight
                    end, total = end + 1, total + weight
        if total:
            break
        cut = 0
    for entry in range(start, end if cut else start):
        data[entry] /= total
    return end
