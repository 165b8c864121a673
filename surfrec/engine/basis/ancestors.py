"""Passes up and down the pyramid, through the nodes that a basis leaves out."""

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_parallel

Csr = tuple[IntArray, IntArray, FloatArray]
_ROWS_PER_TASK = 1 << 17


def parts(matrix: sparse.csr_array) -> Csr:
    return np.asarray(matrix.indptr, np.int32), np.asarray(matrix.indices, np.int32), matrix.data


def with_ancestors(parents: sparse.csr_array, chosen: BoolArray, *, strictly: bool = False) -> BoolArray:
    """Return the smallest basis that holds the chosen nodes or, `strictly`, their parents."""
    basis = np.zeros_like(chosen) if strictly else chosen.copy()
    _mark_ancestors(parts(parents), chosen, basis)
    basis[-1] = True
    return basis


def lift(
    rows: sparse.csr_array,
    parents: sparse.csr_array,
    basis: BoolArray,
    variance: FloatArray,
    damping: FloatArray | None = None,
) -> tuple[sparse.csr_array, FloatArray]:
    """Return rows rewritten on a basis, and the variance of the detail that each then leaves out.

    A node outside the basis is `damping · (its parents' subdivision)` plus detail of `variance`.
    """
    count, size = rows.shape[0], len(basis)
    model = (parts(rows), parts(parents), basis, variance, np.ones(size) if damping is None else damping)
    lengths, omitted = np.empty(count, np.int32), np.empty(count)
    longest = min(512 * int(np.diff(rows.indptr).max(initial=0)), size)  # a node has fewer ancestors

    def lift_span(row: int) -> list[tuple[IntArray, FloatArray]]:
        stop, pieces = min(row + _ROWS_PER_TASK, count), []
        queue, sums = np.empty(longest, np.int32), np.zeros(size)
        while row < stop:
            room = 9 * (stop - row) + 4 * longest
            indices, data = np.empty(room, np.int32), np.empty(room)
            row, used = _lift_rows(row, stop, *model, queue, sums, (lengths, indices, data), omitted)
            pieces.append((indices[:used], data[:used]))
        return pieces

    pieces = [piece for span in in_parallel(lift_span, range(0, count, _ROWS_PER_TASK)) for piece in span]
    indices, data = map(np.concatenate, zip((np.empty(0, np.int32), np.empty(0)), *pieces, strict=True))
    indptr = np.append(np.int32(0), np.cumsum(lengths, dtype=np.int32))
    return sparse.csr_array((data, indices, indptr), (count, size)), omitted


@kernel
def _lift_rows(
    start: int,
    stop: int,
    rows: Csr,
    parents: Csr,
    basis: BoolArray,
    variance: FloatArray,
    damping: FloatArray,
    queue: IntArray,
    sums: FloatArray,
    lifted: Csr,
    omitted: FloatArray,
) -> tuple[int, int]:
    """Lift rows until they end or the output is full. `queue` holds a row's nodes in rising order."""
    lengths, indices, data = lifted
    used = 0
    for row in range(start, stop):
        if used + len(queue) > len(indices):
            return row, used
        head, tail, begin, omitted[row] = 0, 0, used, 0.0
        source, which, factor = rows, row, 1.0
        while True:
            for entry in range(source[0][which], source[0][which + 1]):
                node, place = source[1][entry], tail
                sums[node] += factor * source[2][entry]
                while place > head and queue[place - 1] > node:
                    place -= 1
                if place == head or queue[place - 1] != node:
                    for k in range(tail, place, -1):
                        queue[k] = queue[k - 1]
                    queue[place], tail = node, tail + 1
            while head < tail and basis[queue[head]]:
                indices[used], data[used] = queue[head], sums[queue[head]]
                sums[queue[head]] = 0.0
                head, used = head + 1, used + 1
            if head == tail:
                break
            source, which = parents, int(queue[head])
            factor = sums[which] * damping[which]
            omitted[row] += sums[which] ** 2 * variance[which]
            sums[which], head = 0.0, head + 1
        lengths[row] = used - begin
    return stop, used


@kernel
def _mark_ancestors(parents: Csr, chosen: BoolArray, basis: BoolArray) -> None:
    indptr, indices, _ = parents
    for node in range(len(basis)):
        if chosen[node] or basis[node]:
            for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                basis[np.uint64(indices[entry])] = True


@kernel
def pass_up(parents: Csr, fraction: FloatArray, values: FloatArray) -> None:
    """Restrict: each node, from the finest, adds a `fraction` of its value to its parents.

    `values` may be those of the last nodes only.
    """
    (indptr, indices, weights), first = parents, len(fraction) - len(values)
    for node in range(first, len(fraction)):
        passed = fraction[node] * values[node - first]
        if passed != 0:
            for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                values[np.uint64(indices[entry] - first)] += weights[entry] * passed


@kernel
def pass_down(parents: Csr, fraction: FloatArray, values: FloatArray) -> None:
    """Prolong: each node, from the coarsest, adds a `fraction` of its parents' subdivision to its value."""
    indptr, indices, weights = parents
    for node in range(len(values) - 1, -1, -1):
        if fraction[node] != 0:
            total = 0.0
            for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                total += weights[entry] * values[np.uint64(indices[entry])]
            values[node] += fraction[node] * total
