"""Nested-dissection order from the nodes' positions.

A cut at `s` along an axis has a node on its right if `first > s`, on its left if `last < s`, and
in its separator otherwise. `first` is the node's position. `last` is stretched until no row has
nodes on both sides of any cut, so the order is valid for every sparsity pattern. On the quadratic
pyramid a separator then holds one column of nodes per level.

The method is George's (1973).
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import IntArray
from surfrec._jit import kernel, subroutine
from surfrec._threads import in_bands, in_parallel, thread_count

LEAF_SIZE = 12  # nodes; smaller leaves save less arithmetic than their calls to BLAS cost
_FIRST, _LAST, _NODE = 0, 2, 4  # the rows of `boxes`; the first two kinds have one for each axis
_DEEPEST = 256  # cuts within cuts; each halves one extent, which has 32 bits


class Dissection(NamedTuple):
    """The nodes in the order of elimination, and the fronts that eliminate them, children first."""

    order: IntArray
    pivot_start: IntArray
    children: IntArray  # two per front, or −1
    first: IntArray  # the first front of each one's subtree


def dissect(indptr: IntArray, indices: IntArray, positions: IntArray) -> Dissection:
    count, first = len(positions), np.ascontiguousarray(positions.T, np.int32)

    def last_for_rows(start: int, stop: int) -> IntArray:
        last = first - 1
        _stretch(start, stop, indptr, indices, first, last)
        return last

    last = np.max(in_bands(last_for_rows, len(indptr) - 1), axis=0)
    boxes = np.vstack([first, last, np.arange(count, dtype=np.int32)])
    begin, start, end = _fronts_of(boxes).T

    first_front = np.searchsorted(end, begin, "right")
    right = np.arange(len(end)) - 1
    children = np.where(start > begin, [first_front[right] - 1, right], -1)
    return Dissection(boxes[_NODE].copy(), np.append(start, count), np.ascontiguousarray(children.T), first_front)


def _fronts_of(boxes: IntArray) -> IntArray:
    """Sort the boxes. Return for each front where its subtree begins, and where its pivots start and end."""
    count, spare = boxes.shape[1], np.empty_like(boxes[:2])

    def cut(begin: int, end: int, leaf_size: int) -> IntArray:
        fronts = np.empty((2 * (end - begin) + 1, 3), np.int64)
        return fronts[: _bisect(boxes, spare, begin, end, leaf_size, fronts, np.empty((_DEEPEST, 2), np.int64))]

    top = cut(0, count, max(int(1.2 * count / thread_count()), LEAF_SIZE))
    is_leaf = top[:, 0] == top[:, 1]
    fronts = np.vstack([top[~is_leaf], *in_parallel(lambda leaf: cut(leaf[0], leaf[2], LEAF_SIZE), top[is_leaf])])
    return fronts[np.lexsort((-fronts[:, 0], fronts[:, 2]))]


@kernel
def _stretch(start: int, stop: int, indptr: IntArray, indices: IntArray, first: IntArray, last: IntArray) -> None:
    for row in range(start, stop):
        begin, end = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        south = east = -(2**30)
        for entry in range(begin, end):
            node = np.uint64(indices[entry])
            south, east = max(south, first[0, node]), max(east, first[1, node])
        for entry in range(begin, end):
            node = np.uint64(indices[entry])
            last[0, node], last[1, node] = max(last[0, node], south - 1), max(last[1, node], east - 1)


@kernel
def _bisect(
    boxes: IntArray, spare: IntArray, begin: int, end: int, leaf_size: int, fronts: IntArray, stack: IntArray
) -> int:
    """Sort a range of boxes into left, right and separator, recursively. Return the number of fronts."""
    stack[0, 0], stack[0, 1] = begin, end
    waiting, count = 1, 0
    while waiting:
        waiting -= 1
        begin, end = stack[waiting, 0], stack[waiting, 1]
        axis, cut, left, right = _best_cut(boxes, begin, end) if end - begin > leaf_size else (0, 0, 0, 0)
        middle, separator = begin + left, begin + left + right
        fronts[count, 0], fronts[count, 1], fronts[count, 2] = begin, separator, end
        count += 1
        if left:
            _partition(boxes, spare, axis, cut, begin, middle, separator, end)
            stack[waiting, 1], stack[waiting + 1, 0], stack[waiting + 1, 1] = middle, middle, separator
            waiting += 2
    return count


@subroutine
def _best_cut(boxes: IntArray, begin: int, end: int) -> tuple[int, int, int, int]:
    """Return the axis, the place and the sizes of both sides of the thinner of the two middle cuts."""
    best = (0, 0, 0, 0)
    for axis in range(2):
        low, high = 2**30, -(2**30)
        for k in range(np.uint64(begin), np.uint64(end)):
            low, high = min(low, boxes[_LAST + axis, k]), max(high, boxes[_FIRST + axis, k])
        cut = (low + high + 2) // 4 * 2  # even, so that it parts no two cells with the same parents
        left = right = 0
        for k in range(np.uint64(begin), np.uint64(end)):
            left += boxes[_LAST + axis, k] < cut
            right += boxes[_FIRST + axis, k] > cut
        if left and right and left + right > best[2] + best[3]:
            best = (axis, cut, left, right)
    return best


@subroutine
def _partition(
    boxes: IntArray, spare: IntArray, axis: int, cut: int, begin: int, right: int, separator: int, end: int
) -> None:
    left = begin
    for k in range(np.uint64(begin), np.uint64(end)):
        if boxes[_LAST + axis, k] < cut:
            spare[0, k], left = left, left + 1
        elif boxes[_FIRST + axis, k] > cut:
            spare[0, k], right = right, right + 1
        else:
            spare[0, k], separator = separator, separator + 1
    for item in range(len(boxes)):
        for k in range(np.uint64(begin), np.uint64(end)):
            spare[1, np.uint64(spare[0, k])] = boxes[item, k]
        for k in range(np.uint64(begin), np.uint64(end)):
            boxes[item, k] = spare[1, k]
