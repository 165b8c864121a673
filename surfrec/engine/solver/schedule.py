"""Which fronts run side by side, and where in memory each works."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import thread_count
from surfrec.engine.solver.dissection import Dissection

Span = tuple[int, int]  # a range of fronts: a whole subtree, or one front above those


def waves_of(fronts: Dissection, work: FloatArray, worth_a_thread: float) -> list[list[Span]]:
    """Return waves of spans that do not depend on each other: first the subtrees, and then the fronts above them."""
    before = np.append(0, np.cumsum(work))
    in_subtree = before[1:] - before[fronts.first]
    fraction = max(1.05 * in_subtree[-1] / thread_count(), worth_a_thread)
    waves: list[list[Span]] = [[]]

    _add_front(len(work) - 1, fronts, in_subtree <= fraction, waves)
    waves[0].sort(key=lambda span: -in_subtree[span[1] - 1])
    return waves


def _add_front(front: int, fronts: Dissection, is_small: BoolArray, waves: list[list[Span]]) -> int:
    """Add a front and all below it, and return its wave. A small one's subtree makes one span."""
    left, right = fronts.children[front].tolist()
    if is_small[front] or left < 0:
        waves[0].append((int(fronts.first[front]), front + 1))
        return 0
    wave = max(_add_front(child, fronts, is_small, waves) for child in (left, right)) + 1
    waves.extend([] for _ in range(wave + 1 - len(waves)))
    waves[wave].append((front, front + 1))
    return wave


def slots_of(children: IntArray, waves: list[list[Span]], kept: IntArray, passing: IntArray) -> tuple[IntArray, int]:
    """Return where each front's workspace starts, and the size of it all.

    A front has `kept` numbers that wait for its parent, followed by `passing` ones that only its own turn needs.
    Generations take turns on two stacks, so that a front never lies on top of the children that it replaces.
    """
    slot, other, stack = np.zeros((3, len(children)), np.int64)
    free = 0
    for begin, end in (span for wave in waves for span in wave):
        heights = np.zeros(2, np.int64)
        _stack_up(begin, end, children, kept, passing, slot, other, stack, heights)
        slot[begin:end] += free + stack[begin:end] * heights[0]
        free += int(heights.sum())
    return slot, free


@kernel
def _stack_up(
    begin: int,
    end: int,
    children: IntArray,
    kept: IntArray,
    passing: IntArray,
    slot: IntArray,
    other: IntArray,
    stack: IntArray,
    heights: IntArray,
) -> None:
    """`other` is how full the stack that a front does not use is, when its subtree begins."""
    for front in range(end - 1, begin - 1, -1):
        heights[stack[front]] = max(heights[stack[front]], slot[front] + kept[front] + passing[front])
        left, right = children[front, 0], children[front, 1]
        if left >= begin:
            slot[left], slot[right] = other[front], other[front] + kept[left]
            other[left] = other[right] = slot[front]
            stack[left] = stack[right] = 1 - stack[front]
