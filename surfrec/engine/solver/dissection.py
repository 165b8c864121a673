"""Nested-dissection order from the nodes' positions.

A cut at `s` along an axis has a node on its right if `first > s`, on its left if `last < s`, and
in its separator otherwise. `first` is the node's position. `last` is stretched until no row has
nodes on both sides of any cut, so the order is valid for every sparsity pattern. On the quadratic
pyramid a separator then holds one column of nodes per level.
"""

import numpy as np

from surfrec._arrays import IntArray
from surfrec._jit import kernel

LEAF_SIZE = 12  # nodes; smaller leaves save less arithmetic than their calls to BLAS cost


def dissect(indptr: IntArray, indices: IntArray, positions: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """The order of elimination, and each front's first pivot and parent, with children first."""
    count = len(positions)
    boxes = np.column_stack([positions, positions - 1, np.arange(count)]).astype(np.int32)
    _stretch(indptr, indices, boxes)
    start, parent = np.empty((2, 2 * count + 1), np.int32)
    fronts = _bisect(boxes, np.empty_like(boxes), start, parent, np.empty((256, 3), np.int64))
    start, parent = start[:fronts][::-1], parent[:fronts][::-1]
    parent = np.where(parent < 0, -1, fronts - 1 - parent).astype(np.int32)
    return boxes[:, 4].copy(), np.append(start, count).astype(np.int32), parent


@kernel
def _stretch(indptr: IntArray, indices: IntArray, boxes: IntArray) -> None:
    for row in range(len(indptr) - 1):
        south = east = -(2**30)
        for entry in range(indptr[row], indptr[row + 1]):
            south = max(south, boxes[indices[entry], 0])
            east = max(east, boxes[indices[entry], 1])
        for entry in range(indptr[row], indptr[row + 1]):
            node = indices[entry]
            boxes[node, 2] = max(boxes[node, 2], south - 1)
            boxes[node, 3] = max(boxes[node, 3], east - 1)


@kernel
def _best_cut(boxes: IntArray, begin: int, end: int) -> tuple[int, int, int, int]:
    """Axis, place and the sizes of both sides of the thinner of the two middle cuts."""
    best = (0, 0, 0, 0)
    for axis in range(2):
        low, high = 2**30, -(2**30)
        for k in range(begin, end):
            low, high = min(low, boxes[k, axis + 2]), max(high, boxes[k, axis])
        cut = (low + high + 2) // 4 * 2  # even, so that it parts no two cells with the same parents
        left = right = 0
        for k in range(begin, end):
            left += boxes[k, axis + 2] < cut
            right += boxes[k, axis] > cut
        if left and right and left + right > best[2] + best[3]:
            best = (axis, cut, left, right)
    return best


@kernel
def _bisect(boxes: IntArray, spare: IntArray, start: IntArray, parent: IntArray, stack: IntArray) -> int:
    """Sort `boxes` into left, right and separator, recursively. Fronts come out root first."""
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, len(boxes), -1
    waiting, fronts = 1, 0
    while waiting:
        waiting -= 1
        begin, end, parent[fronts] = stack[waiting, 0], stack[waiting, 1], stack[waiting, 2]
        axis, cut, left, right = _best_cut(boxes, begin, end) if end - begin > LEAF_SIZE else (0, 0, 0, 0)
        middle, separator = begin + left, begin + left + right
        start[fronts] = separator
        if left:
            _partition(boxes, spare, axis, cut, begin, middle, separator, end)
            stack[waiting, 0], stack[waiting, 1], stack[waiting, 2] = begin, middle, fronts
            stack[waiting + 1, 0], stack[waiting + 1, 1], stack[waiting + 1, 2] = middle, separator, fronts
            waiting += 2
        fronts += 1
    return fronts


@kernel
def _partition(
    boxes: IntArray, spare: IntArray, axis: int, cut: int, begin: int, right: int, separator: int, end: int
) -> None:
    left = begin
    for k in range(begin, end):
        if boxes[k, axis + 2] < cut:
            place, left = left, left + 1
        elif boxes[k, axis] > cut:
            place, right = right, right + 1
        else:
            place, separator = separator, separator + 1
        for item in range(5):
            spare[place, item] = boxes[k, item]
    for k in range(begin, end):
        for item in range(5):
            boxes[k, item] = spare[k, item]
