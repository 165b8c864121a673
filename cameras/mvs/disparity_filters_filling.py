"""What to believe where a match failed its checks."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import allocating_kernel, kernel


def without_specks(values: FloatArray, valid: BoolArray, smallest: int, step: float = 1.0) -> BoolArray:
    """`valid` less the patches of fewer than `smallest` pixels that steps part from the rest."""
    kept = valid.copy()
    _drop_specks(values.ravel(), kept.ravel(), values.shape[1], smallest, step, np.empty(values.size, np.int32))
    return kept


@allocating_kernel
def _drop_specks(
    values: FloatArray, kept: BoolArray, width: int, smallest: int, step: float, queue: np.ndarray
) -> None:
    waiting = kept.copy()
    for seed in range(len(values)):
        if not waiting[seed]:
            continue
        queue[0], waiting[seed], head, tail = seed, False, 0, 1
        while head < tail:
            here = np.int64(queue[head])
            head, column = head + 1, here % width
            for other in (here - width, here + width, here - (column > 0), here + (column < width - 1)):
                if 0 <= other < len(values) and waiting[other] and abs(values[other] - values[here]) <= step:
                    queue[tail], waiting[other], tail = other, False, tail + 1
        for k in range(tail if tail < smallest else 0):
            kept[queue[k]] = False


def fill_from_background(disparity: FloatArray, valid: BoolArray) -> FloatArray:
    """Each gap in a row takes its farther end, as an occlusion would."""
    filled = disparity.copy()
    _fill_rows(filled, valid)
    return filled


@kernel
def _fill_rows(values: FloatArray, valid: BoolArray) -> None:
    width = values.shape[1]
    for i in range(values.shape[0]):
        start = 0
        for stop in range(width + 1):
            if stop < width and not valid[i, stop]:
                continue
            if start < stop and stop - start < width:
                before = values[i, start - 1 if start else stop]
                after = values[i, stop if stop < width else start - 1]
                for j in range(start, stop):
                    values[i, j] = min(before, after)
            start = stop + 1
