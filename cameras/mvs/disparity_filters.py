"""Post-processing of a disparity map: speckle removal, the filling of occlusions, and a weighted median filter.

The median is weighted by similarity of colour, since neighbours of one colour mostly lie on one surface.

The first two steps follow Hirschmüller (2008), and the median Ma et al. (2013).
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import allocating_kernel, kernel, subroutine
from surfrec._threads import at_once, in_bands
from surfrec.cameras.image_filters import local_range
from surfrec.cameras.mvs.simd import (
    LANES,
    counting,
    distance,
    full,
    least,
    load,
    store,
    sum_of,
    times_fraction,
    where_above,
)

# The fixed-point formats of the 16-bit kernels.
_DISPARITY_STEPS = 32000  # integers that span the range of disparities
_COLOUR_STEPS = 4  # integers to a grey level

# The weighted median, set by hand.
_RADIUS = 10  # pixels, an even number; every other row and column within it votes
_VOTES = (_RADIUS + 1) * LANES
_MAX_COLOUR_DISTANCE = 45  # grey levels, summed over the channels, at which a neighbour's weight reaches 0
_MATCH_VOTE, _FILLED_VOTE = 2500, 1000  # the weights of a valid match, and of a filled pixel
_EDGE_RADIUS = 3  # pixels; the filter runs where disparity varies within them by over `_EDGE_RANGE`
_EDGE_RANGE = 1.5  # pixels of disparity

# The filling of occlusions, set by hand.
_RAYS, _HITS = LANES, 3  # the directions in which valid matches are sought, and how many are taken from each
_RADII = np.geomspace(2, 300, 20)  # pixels, at which each ray is sampled
_DISTANCE_POWER = 0.3  # a match's weight falls as this power of its distance
_RAY_COLOUR_SCALE = 15.0  # grey levels of difference, over which it falls by e
_MIN_COLOUR_WEIGHT = 2e-4  # so that a gap is filled even if no colour is near its own
_BACKGROUND_QUANTILE = 0.25  # of the disparities found, since what is occluded is the background
_OCCLUSION_TOLERANCE = 1.5  # pixels of disparity


def without_speckles(values: FloatArray, valid: BoolArray, smallest: int, step: float = 1.0) -> BoolArray:
    """Return `valid` without speckles: connected patches of under `smallest` pixels, bounded by jumps over `step`."""
    kept = valid.copy()
    _drop_speckles(values.ravel(), kept.ravel(), values.shape[1], smallest, step, np.empty(values.size, np.int32))
    return kept


@allocating_kernel
def _drop_speckles(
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
    """Fill each gap in a row with the smaller disparity at its two ends, as suits an occlusion."""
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


class _Voters(NamedTuple):
    """The filter's inputs as int16 `planes`: the weight, `(disparity − lowest) · scale`, and the three colours."""

    planes: list[IntArray]
    lowest: float
    scale: float

    @classmethod
    def of(cls, values: FloatArray, votes: IntArray, palette: IntArray) -> "_Voters":
        lowest = float(values.min())
        scale = min(_DISPARITY_STEPS / (float(values.max()) - lowest + 1), 32.0)
        return cls([votes, ((values - lowest) * scale + 0.5).astype(np.int16), *palette], lowest, scale)


def palette_of(colours: FloatArray) -> IntArray:
    """Return (3, rows, columns): the colours in the fixed-point format that the filters compare."""
    whole = (colours * np.float32(_COLOUR_STEPS)).clip(-5000, 5000).astype(np.int16)
    return np.ascontiguousarray(np.broadcast_to(np.moveaxis(whole, -1, 0), (3, *colours.shape[:2])))


def weighted_median(
    values: FloatArray,
    valid: BoolArray,
    palette: IntArray,
    gaps: BoolArray | None = None,
    within: BoolArray | bool = True,
) -> tuple[FloatArray, FloatArray]:
    """Return the colour-weighted median of the disparities, and their weighted mean distance from it.

    This undoes foreground fattening: it moves the edges in disparity back to those in the image. Away from edges, only
    the `gaps` are filtered, which by default are all invalid pixels. No pixel is that lies not `within` a mask.
    """
    median, spread = values.copy(), np.zeros_like(values)
    voters = _Voters.of(values, _FILLED_VOTE + valid * np.int16(_MATCH_VOTE - _FILLED_VOTE), palette)
    is_edge, alternate = at_once(
        lambda: local_range(values, _EDGE_RADIUS) > _EDGE_RANGE, lambda: _alternate_columns(voters.planes)
    )
    is_filtered = within & (is_edge | (~valid if gaps is None else gaps))
    in_bands(_vote_rows, len(values), alternate, voters.lowest, voters.scale, is_filtered, median, spread, each=8)
    return median, spread


def _alternate_columns(planes: list[IntArray]) -> IntArray:
    """Return (2, planes, rows, columns): the even columns and the odd ones, within a rim of zeros."""
    rows, columns = planes[0].shape
    alternate = np.zeros((2, len(planes), rows + 2 * _RADIUS, (columns + _RADIUS + 1) // 2 + LANES), np.int16)
    for odd, (k, plane) in product(range(2), enumerate(planes)):
        half = plane[:, odd::2]
        alternate[odd, k, _RADIUS:-_RADIUS, _RADIUS // 2 : _RADIUS // 2 + half.shape[1]] = half
    return alternate


@allocating_kernel
def _vote_rows(
    start: int,
    stop: int,
    alternate: IntArray,
    lowest: float,
    scale: float,
    is_filtered: BoolArray,
    median: FloatArray,
    spread: FloatArray,
) -> None:
    rows, columns = alternate.shape[2:]
    plane, within = rows * columns, where_above(full(_RADIUS + 1), counting(), full(1))
    values, weights = np.empty(_VOTES, np.int16), np.empty(_VOTES, np.int16)
    for i in range(start, stop):
        for j in range(is_filtered.shape[1]):
            if not is_filtered[i, j]:
                continue
            own = alternate[j & 1, :, i + _RADIUS, (j + _RADIUS) >> 1]
            red, green, blue = full(own[2]), full(own[3]), full(own[4])
            for k in range(_RADIUS + 1):
                at = (j & 1) * 5 * plane + (i + 2 * k) * columns + (j >> 1)
                colour_distance = distance(load(alternate, at + 2 * plane), red) + distance(
                    load(alternate, at + 3 * plane), green
                )
                colour_distance = colour_distance + distance(load(alternate, at + 4 * plane), blue)
                similarity = max(full(_MAX_COLOUR_DISTANCE * _COLOUR_STEPS) - colour_distance, full(0)) * full(
                    32767 // (_MAX_COLOUR_DISTANCE * _COLOUR_STEPS)
                )
                similarity = times_fraction(similarity, similarity) * full(2)
                # The fourth power, which is near an exponential.
                similarity = times_fraction(similarity, similarity) * full(2)
                store(weights, k * LANES, times_fraction(load(alternate, at) * within, similarity))
                store(values, k * LANES, load(alternate, at + plane))
            centre = int(own[1])
            if own[0] != _MATCH_VOTE or not _is_near_median(values, weights, centre, scale):
                centre = _quantile(values, weights, _VOTES, 0.5, scale / 4)
                median[i, j] = lowest + centre / scale
            spread[i, j] = _mean_distance(values, weights, centre) / scale


@subroutine
def _is_near_median(values: IntArray, weights: IntArray, value: int, tolerance: float) -> bool:
    above, below, total = full(0), full(0), full(0)
    for at in range(0, _VOTES, LANES):
        others, weight = load(values, at), load(weights, at)
        above = above + where_above(others, full(value + tolerance), weight)
        below = below + where_above(full(value - tolerance), others, weight)
        total = total + weight
    return 2 * max(sum_of(above), sum_of(below)) <= sum_of(total)


@subroutine
def _quantile(values: IntArray, weights: IntArray, count: int, fraction: float, tolerance: float) -> int:
    """Return a weighted quantile, by bisection. No lane's weights may add up to over 32,767."""
    lowest, highest, total = full(32767), full(32767), full(0)
    for at in range(0, count, LANES):
        weight, value = load(weights, at), load(values, at)
        unless_voting = where_above(full(1), weight, full(32767))
        lowest, highest = min(lowest, max(value, unless_voting)), min(highest, max(full(32767) - value, unless_voting))
        total = total + weight
    low, high, most_above = int(least(lowest)), 32767 - least(highest), (1 - fraction) * sum_of(total)
    while high - low > tolerance:
        middle, above = (low + high) // 2, full(0)
        for at in range(0, count, LANES):
            above = above + where_above(load(values, at), full(middle), load(weights, at))
        is_higher = sum_of(above) > most_above
        low, high = middle + 1 if is_higher else low, high if is_higher else middle
    return (low + high) // 2


@subroutine
def _mean_distance(values: IntArray, weights: IntArray, centre: int) -> float:
    moment, total = np.float32(0), np.float32(0)
    for k in range(_VOTES):
        moment += np.float32(weights[k]) * abs(np.float32(values[k]) - np.float32(centre))
        total += np.float32(weights[k])
    return float(moment / total)


def fill_occlusions(
    values: FloatArray, valid: BoolArray, gaps: BoolArray, palette: IntArray, behind: FloatArray
) -> FloatArray:
    """Fill each gap from valid matches of similar colour around it, preferring the background.

    `behind` is the right view's disparity, with NaN where that is unknown. A value is ruled out if it would have
    occluded what the right view saw. Gaps that find no match keep their value.
    """
    filled, voters = values.copy(), _Voters.of(values, valid, palette)
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    steps = np.rint(_RADII[:, None] * np.stack([np.sin(angles), np.cos(angles)], 1)[:, None]).astype(np.int32)
    by_colour = np.exp(-np.arange(256) / _RAY_COLOUR_SCALE) + _MIN_COLOUR_WEIGHT
    weights = np.ceil(32767 // _HITS * (_RADII[:, None] / _RADII[0]) ** -_DISTANCE_POWER * by_colour * 0.99).astype(
        np.int16
    )
    by_pixel = np.stack([np.where(valid, voters.planes[1], np.int16(-1)), *voters.planes[2:]], axis=-1)
    in_bands(
        _fill_by_rays, (len(values) + 1) // 2, (by_pixel, *voters[1:]), gaps, behind, steps, weights, filled, each=8
    )
    return filled


@allocating_kernel
def _fill_by_rays(
    start: int,
    stop: int,
    voters: tuple[IntArray, float, float],
    gaps: BoolArray,
    behind: FloatArray,
    steps: IntArray,
    weight_of: IntArray,
    filled: FloatArray,
) -> None:
    (rows, columns), (pixels, lowest, scale) = gaps.shape, voters
    values, weights = np.zeros(_HITS * _RAYS, np.int16), np.zeros(_HITS * _RAYS, np.int16)
    for i in range(2 * start, min(2 * stop, rows)):
        for j in range(columns):
            if not gaps[i, j]:
                continue
            if j % 2 and gaps[i, j - 1]:  # one pixel in four is enough, since the median filter follows
                filled[i, j] = filled[i, j - 1]
                continue
            if i % 2 and gaps[i - 1, j]:
                filled[i, j] = filled[i - 1, j]
                continue
            weights[:], count = 0, 0
            for ray in range(_RAYS):
                last = count + _HITS
                for k in range(steps.shape[1]):
                    a, b = np.uint64(i + steps[ray, k, 0]), np.uint64(j + steps[ray, k, 1])
                    if count == last or a >= np.uint64(rows) or b >= np.uint64(columns):
                        break
                    if pixels[a, b, 0] < 0:
                        continue
                    value = lowest + pixels[a, b, 0] / scale
                    landing = int(j - value + 0.5)
                    if 0 <= landing < columns and behind[i, landing] < value - _OCCLUSION_TOLERANCE:
                        continue
                    colour_distance = 0
                    for channel in range(1, 4):
                        colour_distance += abs(pixels[a, b, channel] - pixels[i, j, channel])
                    values[count], weights[count] = (
                        pixels[a, b, 0],
                        weight_of[k, min(colour_distance // _COLOUR_STEPS, 255)],
                    )
                    count += 1
            if count:
                filled[i, j] = (
                    lowest + _quantile(values, weights, _HITS * _RAYS, _BACKGROUND_QUANTILE, scale / 4) / scale
                )
