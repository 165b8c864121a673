"""What to believe where a match failed its checks."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import in_bands, kernel
from surfrec.cameras._images import local_range

_RADIUS, _STRIDE = 10, 2  # of the weighted median, in pixels
_LIKENESS = 10.0  # grey levels, summed over channels, over which a neighbour's vote falls by e
_GUESSED = 0.4  # the vote of a filled pixel
_BINS = 4096


def without_specks(values: FloatArray, valid: BoolArray, smallest: int, step: float = 1.0) -> BoolArray:
    """`valid` less the patches of fewer than `smallest` pixels that steps part from the rest."""
    kept = valid.copy()
    _drop_specks(values.ravel(), kept.ravel(), values.shape[1], smallest, step, np.empty(values.size, np.int32))
    return kept


@kernel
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


def vote(values: FloatArray, valid: BoolArray, colours: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The median of neighbours of like colour, and their mean distance from it.

    It moves the edges of objects, which matching fattens, back to the edges in the image.
    """
    median, spread = values.copy(), np.zeros_like(values)
    span = local_range(values, 3)
    likeness = np.exp(-np.arange(256) / _LIKENESS).astype(np.float32)
    votes = np.where(valid, np.float32(1), np.float32(_GUESSED))
    in_bands(
        _vote_rows, len(values), values - values.min(), votes, (span > 1.5) | ~valid, colours, likeness, median, spread
    )
    return np.where(spread > 0, median + values.min(), values), spread


@kernel
def _vote_rows(
    start: int,
    stop: int,
    values: FloatArray,
    votes: FloatArray,
    doubtful: BoolArray,
    colours: FloatArray,
    likeness: FloatArray,
    median: FloatArray,
    spread: FloatArray,
) -> None:
    rows, columns = values.shape
    weights, sums = np.zeros(_BINS, np.float32), np.zeros(_BINS, np.float32)
    for i in range(start, stop):
        for j in range(columns):
            if not doubtful[i, j]:
                continue
            low, high, total = _BINS, 0, 0.0
            red, green, blue = colours[i, j, 0], colours[i, j, 1], colours[i, j, 2]
            for a in range(np.uint64(max(i - _RADIUS, 0)), np.uint64(min(i + _RADIUS + 1, rows)), _STRIDE):
                for b in range(np.uint64(max(j - _RADIUS, 0)), np.uint64(min(j + _RADIUS + 1, columns)), _STRIDE):
                    unlike = abs(colours[a, b, 0] - red) + abs(colours[a, b, 1] - green) + abs(colours[a, b, 2] - blue)
                    weight = votes[a, b] * likeness[min(int(unlike), 255)]
                    place = min(int(values[a, b]), _BINS - 1)
                    weights[place] += weight
                    sums[place] += weight * values[a, b]
                    low, high, total = min(low, place), max(high, place), total + weight
            middle, below = low, weights[low]
            while below < total / 2 and middle < high:
                middle += 1
                below += weights[middle]
            centre, distance = sums[middle] / weights[middle], 1e-6 * total
            for place in range(low, high + 1):
                distance += abs(sums[place] - centre * weights[place])
                weights[place] = sums[place] = 0
            agrees = votes[i, j] == 1 and abs(centre - values[i, j]) <= 1
            median[i, j], spread[i, j] = values[i, j] if agrees else centre, distance / total
