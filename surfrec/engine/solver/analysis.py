"""The symbolic half of the factorization: all that depends on the sparsity pattern alone."""

from threading import Thread
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, thread_count
from surfrec.engine.solver.dissection import dissect


class Tree(NamedTuple):
    """Fronts, children first. A front is its pivots followed by its border, both in rank order."""

    pivot_start: IntArray
    parent: IntArray
    children: IntArray  # two per front, or -1
    border_start: IntArray
    border: IntArray
    place_in_parent: IntArray  # of each border node
    panel_start: IntArray  # of the front's columns in the factor
    slot: IntArray  # of the front's square in the workspace


class Rows(NamedTuple):
    """The rows of `A`, listed by front, with each entry's place in that front."""

    front_start: IntArray
    by_front: IntArray
    indptr: IntArray
    place: IntArray
    data: FloatArray


class Spare:
    """Memory that an idle core maps during the analysis, since fresh pages slow the factorization."""

    _WORTHWHILE = 300_000  # nodes
    _SIZES = (140, 95)  # numbers per node in the factor and the workspace, for heights on such a grid

    def __init__(self, nodes: int) -> None:
        self._arrays: list[FloatArray] = []
        self._mapping = Thread(target=self._map, args=(nodes,), daemon=True)
        if nodes > self._WORTHWHILE and thread_count() > 1:
            self._mapping.start()

    def take(self, sizes: tuple[int, int]) -> list[FloatArray]:
        """Arrays of these sizes. They are the spare ones if those suffice, and only the first time."""
        if self._mapping.is_alive():
            self._mapping.join()
        spare, self._arrays = self._arrays, []
        spare = [array if len(array) >= size else np.empty(0) for array, size in zip(spare, sizes, strict=False)]
        return [spare[k][:size] if spare and len(spare[k]) else np.empty(size) for k, size in enumerate(sizes)]

    def _map(self, nodes: int) -> None:
        for size in self._SIZES:
            self._arrays.append(np.empty(size * nodes))
            self._arrays[-1][: int(0.8 * size * nodes) : 512] = 0


class Analysis:
    """Order and structure for the matrices `Aᵀ diag(w) A` of one `A` and any `w`.

    `positions` holds an integer row and column per node. They decide the cost, never the result. `spare`
    is for a caller that knew the size early.
    """

    def __init__(self, matrix: sparse.csr_array, positions: IntArray, spare: Spare | None = None) -> None:
        indptr, indices = (np.asarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
        self.spare = spare or Spare(len(positions))
        self.order, pivot_start, parent = dissect(indptr, indices, positions)
        count, pivots = len(parent), np.diff(pivot_start).astype(np.int64)
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(rank), dtype=np.int32)
        front_start, by_front = np.zeros(count + 2, np.int32), np.empty(len(indptr) - 1, np.int32)
        self.rows = Rows(front_start, by_front, indptr, rank[indices], matrix.data)
        _list_rows(self.rows, np.repeat(np.arange(count, dtype=np.int32), pivots), np.empty_like(by_front))

        children = np.full((count, 2), -1, np.int32)
        children[parent[:-1], (parent[:-1] == np.arange(1, count)).astype(int)] = np.arange(count - 1)
        border_start = np.zeros(count + 1, np.int64)
        border, place = _find_borders(self.rows, pivot_start, children, border_start, np.full_like(rank, -1))
        sizes = pivots + np.diff(border_start)
        panel_start = np.append(0, np.cumsum(pivots * sizes))
        work = (sizes**3 - (sizes - pivots) ** 3) / 3
        self.flops = float(work.sum())
        self.waves, slot = _schedule(parent, children, sizes**2, work + _FRONT_OVERHEAD)
        self.workspace = int((slot + sizes**2).max())
        self.tree = Tree(pivot_start, parent, children, border_start, border, place, panel_start, slot)


_FRONT_OVERHEAD = 1e5  # flops that BLAS would do in the time that calling it takes
_WORTH_THREADS = 2e8  # flops


def _schedule(
    parent: IntArray, children: IntArray, squares: IntArray, work: FloatArray
) -> tuple[list[list[tuple[int, int]]], IntArray]:
    """Waves of independent ranges of fronts, leaves first, and each front's slot in the workspace."""
    first, need = np.arange(len(parent)), squares.copy()
    _sum_subtrees(children, squares, first, need, work)
    threads = thread_count()
    share = max(1.05 * work[-1] / threads, _WORTH_THREADS) if threads > 1 else np.inf
    shared = (work > share) & (children[:, 0] >= 0)
    slot = np.zeros(len(parent), np.int64)
    _place_slots(children, squares, slot)

    roots = np.flatnonzero(~shared & ((parent < 0) | shared[parent]))
    waves = [[(int(first[root]), int(root) + 1) for root in roots[np.argsort(-work[roots])]]]
    free, height = 0, np.zeros(len(parent), int)
    for root in roots:  # subtrees that run side by side get workspace of their own
        slot[first[root] : root + 1] += free - slot[root]
        free += need[root]
    for front in np.flatnonzero(shared):
        slot[front], free = free, free + squares[front]
        height[front] = height[children[front]].max() + 1
        waves += [[] for _ in range(height[front] + 1 - len(waves))]
        waves[height[front]].append((int(front), int(front) + 1))
    return waves, slot


@kernel
def _sum_subtrees(children: IntArray, squares: IntArray, first: IntArray, need: IntArray, work: FloatArray) -> None:
    for front in range(len(children)):
        left, right = children[front, 0], children[front, 1]
        if left >= 0:
            first[front] = first[left]
            need[front] += max(need[left], squares[left] + need[right])
            work[front] += work[left] + work[right]


@kernel
def _place_slots(children: IntArray, squares: IntArray, slot: IntArray) -> None:
    for front in range(len(children) - 1, -1, -1):
        left, right = children[front, 0], children[front, 1]
        if left >= 0:
            slot[left] = slot[front] + squares[front]
            slot[right] = slot[left] + squares[left]


@kernel
def _list_rows(rows: Rows, front_of_rank: IntArray, front_of_row: IntArray) -> None:
    """A row belongs to the front that eliminates the first of its nodes."""
    for row in range(len(front_of_row)):
        lowest = len(front_of_rank) - 1
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            lowest = min(lowest, rows.place[entry])
        front_of_row[row] = front_of_rank[lowest]
        rows.front_start[front_of_rank[lowest] + 2] += 1
    for front in range(2, len(rows.front_start)):
        rows.front_start[front] += rows.front_start[front - 1]
    for row in range(len(front_of_row)):
        rows.by_front[rows.front_start[front_of_row[row] + 1]] = row
        rows.front_start[front_of_row[row] + 1] += 1


@kernel
def _doubled(array: IntArray) -> IntArray:
    larger = np.empty(2 * len(array), np.int32)
    for k in range(len(array)):
        larger[k] = array[k]
    return larger


@kernel
def _find_borders(
    rows: Rows, pivot_start: IntArray, children: IntArray, border_start: IntArray, seen: IntArray
) -> tuple[IntArray, IntArray]:
    """Find every border, and turn the ranks in `rows.place` into places within the front."""
    border, in_parent = np.empty(8 * len(seen), np.int32), np.empty(8 * len(seen), np.int32)
    place = np.empty(len(seen), np.int32)
    for front in range(len(children)):
        begin, stop = border_start[front], pivot_start[front + 1]
        if begin + len(seen) > len(border):
            border, in_parent = _doubled(border), _doubled(in_parent)
        left, right = children[front, 0], children[front, 1]
        end = _merge_borders(border, border_start, left, right, stop, begin) if left >= 0 else begin
        for k in range(begin, end):
            seen[border[k]] = front
        for k in range(rows.front_start[front], rows.front_start[front + 1]):
            row = rows.by_front[k]
            for entry in range(rows.indptr[row], rows.indptr[row + 1]):
                node = rows.place[entry]
                if node >= stop and seen[node] != front:
                    seen[node], hole = front, end
                    while hole > begin and border[hole - 1] > node:
                        border[hole] = border[hole - 1]
                        hole -= 1
                    border[hole] = node
                    end += 1
        border_start[front + 1] = end

        for node in range(pivot_start[front], stop):
            place[node] = node - pivot_start[front]
        for k in range(begin, end):
            place[border[k]] = stop - pivot_start[front] + k - begin
        for child in (left, right):
            if child >= 0:
                for k in range(border_start[child], border_start[child + 1]):
                    in_parent[k] = place[border[k]]
        for k in range(rows.front_start[front], rows.front_start[front + 1]):
            row = rows.by_front[k]
            for entry in range(rows.indptr[row], rows.indptr[row + 1]):
                rows.place[entry] = place[rows.place[entry]]
    return border, in_parent


@kernel
def _merge_borders(border: IntArray, start: IntArray, left: int, right: int, lowest: int, end: int) -> int:
    """Write the union of two children's borders, from rank `lowest` on, at `end`."""
    i, j = start[left], start[right]
    while i < start[left + 1] or j < start[right + 1]:
        a = border[i] if i < start[left + 1] else 2**31 - 1
        b = border[j] if j < start[right + 1] else 2**31 - 1
        i += a <= b
        j += b <= a
        if min(a, b) >= lowest:
            border[end] = min(a, b)
            end += 1
    return end
