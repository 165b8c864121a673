"""Semi-global matching (SGM; Hirschmüller 2008) along four paths, which turns a cost volume into one label a pixel.

The costs are first aggregated by a recursive edge-aware filter (the domain transform of Gastal and Oliveira 2011).
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.costs import COST_SCALE, CostVolume
from surfrec.cameras.mvs.simd import (
    LANES,
    counting,
    distance,
    empty_lanes,
    full,
    least,
    load,
    one_after,
    one_before,
    store,
    times_fraction,
    where_above,
)

_HIGH = 16000  # a path cost that never wins, and leaves room for a penalty in 16 bits
_TEXTURE_RADIUS = 4  # pixels, over which colour steps are averaged to tell texture from edges. Set by hand
_at = np.uint64  # numba needs no test for negative indices on an unsigned one


class SgmParameters(NamedTuple):
    """The parameters of the cost aggregation and of SGM.

    Attributes
    ----------
    reach : pixels over which costs are averaged where the colour is constant.
    edge : grey levels of colour step that shorten the reach by e.
    step, jump : SGM's penalties P1 for a change of one label, and P2 for more.
    jump_edge : grey levels of colour step that halve the penalty of a jump.
    """

    reach: float
    edge: float
    step: float
    jump: float
    jump_edge: float


class Labels(NamedTuple):
    """The winner-takes-all result in each pixel."""

    best: FloatArray  # with subpixel interpolation
    cost: FloatArray  # of the best
    # uniqueness: the fraction by which the best label undercuts the best one that is not its neighbour
    margin: FloatArray


class _Paths(NamedTuple):
    """The running SGM paths: one down or up each column, and two along the current row.

    Each has `width` costs, of which `lowest` is the minimum.
    """

    costs: IntArray
    width: int
    lowest: IntArray
    step: int  # the penalty for a change of one label


def choose_labels(volume: CostVolume, steps: FloatArray, sgm_parameters: SgmParameters) -> Labels:
    """Return each pixel's best label. `steps` are the image's `colour_steps`. The costs are overwritten."""
    keep = steps * np.float32(-1 / sgm_parameters.edge)
    keep += np.float32(np.log(32767) - 1 / sgm_parameters.reach)
    jumps = np.float32(COST_SCALE * sgm_parameters.jump * sgm_parameters.jump_edge) / (
        steps + np.float32(sgm_parameters.jump_edge)
    )
    keep, jumps = (
        np.exp(keep, out=keep).astype(np.int16),
        np.maximum(jumps.astype(np.int16), int(COST_SCALE * sgm_parameters.step)),
    )
    count, width = volume.first.shape[1] + 2, max(int(volume.stop.max()), LANES)
    paths = _Paths(empty_lanes(count * width), width, np.zeros(count, np.int16), int(COST_SCALE * sgm_parameters.step))
    paths.costs[:] = _HIGH
    labels = Labels(*np.empty((3, *volume.first.shape), np.float32))
    _aggregate(volume, keep, jumps, paths, empty_lanes(len(volume.costs)), labels)
    return labels


def colour_steps(colours: FloatArray) -> FloatArray:
    """Return (2, rows, columns): the largest step in any channel from the pixel to the left, and from the one above."""
    steps = np.empty((2, *colours.shape[:2]), np.float32)
    flat = np.ascontiguousarray(colours, np.float32).reshape(len(colours), -1)
    _colour_steps(flat, colours.shape[2], np.zeros((2, flat.shape[1]), np.float32), steps)
    return steps


def edges_of(colours: FloatArray, busy: float) -> FloatArray:
    """Return the `colour_steps`, scaled down where they average over `busy`, since texture is not an edge."""
    steps = colour_steps(colours)
    return steps / np.maximum(box_mean(steps.mean(axis=0), _TEXTURE_RADIUS) / np.float32(busy), 1)


@kernel
def _colour_steps(colours: FloatArray, channels: int, by_channel: FloatArray, steps: FloatArray) -> None:
    """Fill in the steps. Each row of `colours` is flattened, with one channel or three."""
    for i in range(len(colours)):
        row, above = colours[i], colours[max(i - 1, 0)]
        for k in range(_at(channels), _at(len(row))):
            by_channel[0, k] = abs(row[k] - row[k - _at(channels)])
        for k in range(len(row)):
            by_channel[1, k] = abs(row[k] - above[k])
        for axis in range(2):
            each, largest = by_channel[axis], steps[axis, i]
            for j in range(len(largest)):
                step = max(each[3 * j], each[3 * j + 1], each[3 * j + 2]) if channels == 3 else each[j]
                largest[j] = step if step > 0 else 0


@kernel
def _aggregate(
    volume: CostVolume, keep: IntArray, jumps: IntArray, paths: _Paths, total: IntArray, labels: Labels
) -> None:
    """Filter the costs, sum the SGM path costs from four directions, and choose each pixel's label.

    The filter's last pass and SGM's first share one sweep through memory.
    """
    rows, columns = volume.first.shape
    for i in range(rows):
        for j in range(1, columns):
            _blend(volume, i, j, i, j - 1, keep[0, _at(i), _at(j)])
        for j in range(columns - 1, 0, -1):
            _blend(volume, i, j - 1, i, j, keep[0, _at(i), _at(j)])
        for j in range(columns if i else 0):
            _blend(volume, i, j, i - 1, j, keep[1, _at(i), _at(j)])

    for i in range(rows - 1, -1, -1):
        below = min(i + 1, rows - 1)
        for j in range(columns):
            _blend(volume, i, j, below, j, keep[1, _at(below), _at(j)])
            _extend(volume, i, j, below, j, jumps[1, _at(below), _at(j)], paths, j, total, True)
        # each step of a path depends on the last, so two paths are interleaved to hide that latency
        for j in range(columns):
            back, before_back = columns - 1 - j, min(columns - j, columns - 1)
            _extend(volume, i, j, i, max(j - 1, 0), jumps[0, _at(i), _at(j)], paths, columns, total, False)
            _extend(
                volume, i, back, i, before_back, jumps[0, _at(i), _at(before_back)], paths, columns + 1, total, False
            )

    for i in range(rows):
        for j in range(columns):
            _extend(volume, i, j, max(i - 1, 0), j, jumps[1, _at(i), _at(j)], paths, j, total, False)
        _decide_row(volume, total, labels, i)


@subroutine
def _labels_of(volume: CostVolume, i: int, j: int) -> tuple[int, int, int]:
    """Return a pixel's first label, the one past its last, and where its label 0 would be."""
    row, column = _at(i), _at(j)
    return int(volume.first[row, column]), int(volume.stop[row, column]), int(volume.origin[row, column])


@subroutine
def _blend(volume: CostVolume, i: int, j: int, from_i: int, from_j: int, keep: int) -> None:
    """Take one step of the recursive filter: move a pixel's costs toward those of a neighbour."""
    (low, high, own), (other_low, other_high, other) = _labels_of(volume, i, j), _labels_of(volume, from_i, from_j)
    label, stop, fraction = np.int64(max(low, other_low)), min(high, other_high), full(keep)
    while label < stop:
        costs = load(volume.costs, own + label)
        change = load(volume.costs, other + label) - costs
        store(volume.costs, own + label, costs + times_fraction(change + change, fraction))
        label += LANES


@subroutine
def _extend(
    volume: CostVolume,
    i: int,
    j: int,
    from_i: int,
    from_j: int,
    jump: int,
    paths: _Paths,
    path: int,
    total: IntArray,
    starts_total: bool,
) -> None:
    """Extend an SGM path from a neighbour to a pixel. If the neighbour is the pixel itself, the path starts there."""
    (low, high, own), (low_before, high_before, _) = _labels_of(volume, i, j), _labels_of(volume, from_i, from_j)
    if low == high and low_before == high_before and (i != from_i or j != from_j):  # neither is swept
        return
    floor, ceiling = full(paths.lowest[_at(path)]), full(paths.lowest[_at(path)] + jump)
    if i == from_i and j == from_j:
        low_before, high_before, floor, ceiling = 0, paths.width, full(0), full(0)

    blank, start, label = full(_HIGH), path * paths.width, np.int64(low)
    earlier, here, smallest = blank, load(paths.costs, start + low), blank
    while label < high:
        later = load(paths.costs, start + label + LANES) if label + LANES < high else blank
        stepped = min(one_before(earlier, here), one_after(here, later)) + full(paths.step)
        value = load(volume.costs, own + label) + min(min(here, stepped), ceiling) - floor
        store(paths.costs, start + label, value)
        store(total, own + label, value if starts_total else load(total, own + label) + value)
        earlier, here, smallest, label = here, later, min(smallest, value), label + LANES
    paths.lowest[_at(path)] = least(smallest)

    if low_before < low or high < high_before:  # block the neighbour's labels that lie outside this pixel's range
        for lacking in range(low_before, high_before, LANES):
            if not low <= lacking < high:
                store(paths.costs, start + lacking, blank)


@subroutine
def _decide_row(volume: CostVolume, total: IntArray, labels: Labels, i: int) -> None:
    """Choose the labels of one row, with their subpixel offsets and their uniqueness."""
    costs = volume.costs
    for j in range(volume.first.shape[1]):
        first, stop, origin = _labels_of(volume, i, j)
        if first == stop:
            labels.best[i, j] = labels.cost[i, j] = labels.margin[i, j] = 0
            continue
        low, high = origin + first, origin + stop
        lowest = full(32767)
        for at in range(low, high, LANES):
            lowest = min(lowest, load(total, at))
        smallest, places = least(lowest), full(32767)
        for at in range(low, high, LANES):
            unless_best = where_above(load(total, at), full(smallest), full(_HIGH))
            places = min(places, counting() + full(at - low) + unless_best)
        best, rivals = low + least(places), full(32767)
        for at in range(low, high, LANES):
            unless_apart = where_above(full(2), distance(counting(), full(best - at)), full(32767))
            rivals = min(rivals, max(load(total, at), unless_apart))

        shift = np.float32(0)
        if low < best < high - 1:
            before, after = costs[best - 1] - costs[best], costs[best + 1] - costs[best]
            if min(before, after) < 0:  # the pixel's own costs have no minimum here, so use the path costs
                before, after = total[best - 1] - smallest, total[best + 1] - smallest
            # equiangular fit, as the costs form a V
            shift = np.float32(before - after) / np.float32(max(2 * max(before, after), 1))
        labels.best[i, j] = np.float32(best - origin) + shift
        labels.cost[i, j] = costs[best] * np.float32(1 / COST_SCALE)
        labels.margin[i, j] = 1 - np.float32(smallest + 1) / np.float32(least(rivals) + 1)
