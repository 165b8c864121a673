"""Plane-sweep stereo (Collins 1996): match a reference view against several source views at once.

A surface is swept through inverse depth, and the source views are warped onto it, so that windows slant with it. Each
pixel's cost is the mean over its two best views, which allows for occlusion. The census cost (`costs.py`) and SGM
(`sgm.py`) are those of binocular stereo.
"""

from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import allocating_kernel, subroutine
from surfrec.cameras.mvs.costs import (
    CENSUS_LIMIT,
    CENSUS_WEIGHT,
    COST_SCALE,
    GRADIENT_GAIN,
    GRADIENT_LIMIT,
    MAX_COST,
    UNSEEN_COST,
    CostVolume,
)
from surfrec.cameras.mvs.sgm import Labels, SgmParameters, choose_labels
from surfrec.cameras.mvs.simd import LANES, bits_in, distance, full, load, store, times_fraction, where_above
from surfrec.cameras.mvs.warp import NO_DATA, STEPS_PER_LEVEL, Scratch, SourceViews, fixed_point, read_run, scratch_for

BLOCK = 32  # pixels a side, which share their source views and their range of depths
NO_LABELS = (0, -1)  # the lowest and the highest label of a pixel that is not swept
_PADDED = BLOCK + 4  # with the rim that the census window needs
_RUN = BLOCK * _PADDED  # a block is flattened with its rim, so that each step is one long loop
_CENTRE = 2 * _PADDED + 2  # the offset of a window's centre from its corner
_HIDDEN = 255  # the cost that marks a view without data

# Set by hand.
_GAIN = 2.0  # on gradients. It is less than a stereo rig's, since these views differ in exposure and angle
_MAX_SECOND_EXCESS = 40  # by which the second-best view's cost may exceed the best one's, as it may be occluded
_COST_PER_STEP = _GAIN * GRADIENT_GAIN / 8 / STEPS_PER_LEVEL  # for one fixed-point step of Sobel's sum
SWEEP_SGM = SgmParameters(reach=1.0, edge=22, step=14, jump=120, jump_edge=12)


class Search(NamedTuple):
    """The surfaces `base + label · step` that are tried, in inverse depth.

    Attributes
    ----------
    base, step : (rows, columns).
    lowest, highest : (rows, columns); the labels of each pixel, which are not negative, or `NO_LABELS`.
    views : (blocks down, blocks across, source views); which ones each block is compared with.
    """

    base: FloatArray
    step: FloatArray
    lowest: IntArray
    highest: IntArray
    views: BoolArray

    @classmethod
    def everywhere(cls, base: FloatArray, step: FloatArray | float, count: int, sources: int) -> "Search":
        """Try this many labels in every pixel, against all source views."""
        steps, (down, across) = np.full(base.shape, step, np.float32), -(-np.array(base.shape) // BLOCK)
        lowest, highest = (np.full(base.shape, label, np.int16) for label in (0, count - 1))
        return cls(base.astype(np.float32), steps, lowest, highest, np.ones((down, across, sources), bool))


def sweep(
    grey: FloatArray, edges: FloatArray, sources: SourceViews, search: Search, sgm_parameters: SgmParameters = SWEEP_SGM
) -> Labels:
    """Return each pixel's best label, with a uniqueness of 0 at the ends of its range. `edges` are `colour_steps`."""
    volume = CostVolume.spanning(search.lowest, search.highest)
    rim = [(2, 2 + -size % BLOCK) for size in grey.shape]
    reference, base, step = (
        np.pad(each, rim, "edge") for each in (fixed_point(np.nan_to_num(grey)), search.base, search.step)
    )
    _fill_costs(reference, sources, search._replace(base=base, step=step), scratch_for(_PADDED**2), volume)
    labels = choose_labels(volume, edges, sgm_parameters)
    is_within = (labels.best > search.lowest + 0.5) & (labels.best < search.highest - 0.5) & np.isfinite(grey)
    return labels._replace(margin=labels.margin * is_within)


@allocating_kernel
def _fill_costs(
    reference: IntArray, sources: SourceViews, search: Search, scratch: Scratch, volume: CostVolume
) -> None:
    """Fill the cost volume, block by block and label by label."""
    base, step, inverse = (
        np.empty(_PADDED**2, np.float32),
        np.empty(_PADDED**2, np.float32),
        np.empty(_PADDED**2, np.float32),
    )
    pixels, described = np.zeros(_PADDED**2 + 2 * LANES, np.int16), np.empty((4, _RUN), np.int16)
    ranked, ends = np.empty((2, _RUN), np.int16), np.empty((2, BLOCK), np.int64)
    by_label = np.empty((volume.stop.max(), _RUN + LANES), np.int16)
    for top in range(0, len(search.lowest), BLOCK):
        for left in range(0, search.lowest.shape[1], BLOCK):
            lowest, highest = _find_ends(search, top, left, ends)
            if highest < lowest:
                continue
            for i in range(_PADDED):
                for j in range(_PADDED):
                    k, row, column = i * _PADDED + j, top + i, left + j
                    pixels[k], base[k], step[k] = (
                        reference[row, column],
                        search.base[row, column],
                        search.step[row, column],
                    )
                    scratch.pixels[0, k], scratch.pixels[1, k] = column - 2, row - 2
            _describe(pixels, described)
            for label in range(lowest, highest + 1):
                start, stop = _run_with(label, ends)
                wider = min(stop + 4 * _PADDED, _PADDED**2)
                for k in range(np.uint64(start), np.uint64(wider)):
                    inverse[k] = base[k] + np.float32(label) * step[k]
                ranked[:] = _HIDDEN
                for view in range(len(sources.matrices)):
                    if search.views[top // BLOCK, left // BLOCK, view]:
                        read_run(sources.quads[view], sources.matrices[view], inverse, start, wider, scratch, pixels)
                        _rank(
                            described,
                            pixels,
                            _matches_move_downward(sources.matrices[view], top, left),
                            start,
                            stop,
                            ranked,
                        )
                _combine(ranked, start, stop, by_label[label - lowest])
            _store(by_label, lowest, top, left, search, volume)


@subroutine
def _find_ends(search: Search, top: int, left: int, ends: IntArray) -> tuple[int, int]:
    """Note the lowest and the highest label in each row of a block, and return those of it all."""
    (rows, columns), lowest, highest = search.lowest.shape, 2**15, -1
    for i in range(BLOCK):
        low, high = 2**15, -1
        for j in range(left, min(left + BLOCK, columns) if top + i < rows else 0):
            if search.highest[top + i, j] >= 0:
                low, high = min(low, search.lowest[top + i, j]), max(high, search.highest[top + i, j])
        ends[0, i], ends[1, i], lowest, highest = low, high, min(lowest, low), max(highest, high)
    return lowest, highest


@subroutine
def _run_with(label: int, ends: IntArray) -> tuple[int, int]:
    """Return the part of a flat block from the first row that has a label to the last."""
    first, last = 0, BLOCK - 1
    while first <= last and not ends[0, first] <= label <= ends[1, first]:
        first += 1
    while first <= last and not ends[0, last] <= label <= ends[1, last]:
        last -= 1
    return first * _PADDED // LANES * LANES, (last + 1) * _PADDED


@subroutine
def _matches_move_downward(matrix: FloatArray, row: int, column: int) -> bool:
    """Tell whether the epipolar line is steep here. Only the gradient along that line says anything about depth."""
    x, y, w = matrix[0], matrix[1], matrix[2]
    across = _determinant(x, y, w, 3, 1, 2) - column * _determinant(x, y, w, 0, 1, 3)
    down = _determinant(x, y, w, 0, 3, 2) - row * _determinant(x, y, w, 0, 1, 3)
    return abs(down) > abs(across)


@subroutine
def _determinant(x: FloatArray, y: FloatArray, w: FloatArray, a: int, b: int, c: int) -> float:
    return x[a] * (y[b] * w[c] - y[c] * w[b]) + x[b] * (y[c] * w[a] - y[a] * w[c]) + x[c] * (y[a] * w[b] - y[b] * w[a])


@subroutine
def _census(pixels: IntArray, corner: int, side: int) -> Any:
    """Return half of some windows' census: the twelve pixels after the centre or, with a `side` of −1, before it."""
    centre, bits = load(pixels, corner + _CENTRE), full(0)
    for k in range(13, 25):
        other = load(pixels, corner + _CENTRE + side * (k // 5 * _PADDED + k % 5 - _CENTRE))
        bits = bits + bits + where_above(centre, other, full(1))
    return bits


@subroutine
def _gradient(pixels: IntArray, corner: int, along: int, beside: int) -> Any:
    """Return Sobel's sum. It may overflow 16 bits, which cancels in the difference of two."""
    after, before = corner + _CENTRE + along, corner + _CENTRE - along
    middle = load(pixels, after) - load(pixels, before)
    sides = load(pixels, after - beside) + load(pixels, after + beside)
    return middle + middle + sides - load(pixels, before - beside) - load(pixels, before + beside)


@subroutine
def _describe(pixels: IntArray, described: IntArray) -> None:
    """Fill in the two halves of a block's census, and its gradients across and down."""
    for at in range(0, _RUN, LANES):
        store(described, at, _census(pixels, at, -1))
        store(described, _RUN + at, _census(pixels, at, 1))
        store(described, 2 * _RUN + at, _gradient(pixels, at, 1, _PADDED))
        store(described, 3 * _RUN + at, _gradient(pixels, at, _PADDED, 1))


@subroutine
def _rank(described: IntArray, warped: IntArray, is_downward: bool, start: int, stop: int, ranked: IntArray) -> None:
    """Compute one more view's costs, and keep each pixel's two lowest."""
    along, beside, gradients = (_PADDED, 1, 3 * _RUN) if is_downward else (1, _PADDED, 2 * _RUN)
    largest = full(GRADIENT_LIMIT / _COST_PER_STEP + 1)
    for at in range(start, stop, LANES):
        hamming = bits_in(load(described, at) ^ _census(warped, at, -1))
        hamming = hamming + bits_in(load(described, _RUN + at) ^ _census(warped, at, 1))
        difference = load(described, gradients + at) - _gradient(warped, at, along, beside)
        size = distance(max(min(difference, largest), full(0) - largest), full(0))
        cost = min(hamming * full(CENSUS_WEIGHT), full(CENSUS_LIMIT)) + times_fraction(
            size, full(_COST_PER_STEP * 2**16)
        )
        cost = max(cost, where_above(full(NO_DATA + 1), load(warped, at + _CENTRE), full(_HIDDEN)))
        best = load(ranked, at)
        store(ranked, _RUN + at, min(load(ranked, _RUN + at), max(best, cost)))
        store(ranked, at, min(best, cost))


@subroutine
def _combine(ranked: IntArray, start: int, stop: int, costs: IntArray) -> None:
    """Average the two best views, where there are two."""
    for at in range(start, stop, LANES):
        best, second = load(ranked, at), load(ranked, _RUN + at)
        excess = where_above(full(_HIDDEN), second, min(second - best, full(_MAX_SECOND_EXCESS)))
        twice = best + best + excess - where_above(best, full(_HIDDEN - 1), full(2 * (_HIDDEN - UNSEEN_COST)))
        store(costs, at, twice * full(COST_SCALE // 2))


@subroutine
def _store(by_label: IntArray, lowest: int, top: int, left: int, search: Search, volume: CostVolume) -> None:
    rows, columns = search.lowest.shape
    for i in range(top, min(top + BLOCK, rows)):
        for j in range(left, min(left + BLOCK, columns)):
            k, origin = np.uint64((i - top) * _PADDED + j - left), volume.origin[i, j]
            for label in range(volume.first[i, j], volume.stop[i, j], LANES):
                store(volume.costs, origin + label, full(MAX_COST * COST_SCALE))
            for label in range(search.lowest[i, j], search.highest[i, j] + 1):
                volume.costs[np.uint64(origin + label)] = by_label[np.uint64(label - lowest), k]
