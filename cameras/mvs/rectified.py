"""Match a rectified pair by SGM (`sgm.py`) on census costs (`costs.py`), with a left-right consistency check.

A match at low resolution finds the range of disparities first.
"""

import math
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import at_once, in_parallel
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range, shrink
from surfrec.cameras.mvs.costs import (
    CostVolume,
    Features,
    add_guide_penalty,
    features_of,
    fill_row_costs,
    grey_of,
    standard_colours,
)
from surfrec.cameras.mvs.disparity_filters import fill_from_background, without_speckles
from surfrec.cameras.mvs.sgm import Labels, SgmParameters, choose_labels, colour_steps
from surfrec.cameras.mvs.simd import LANES
from surfrec.windows import bands_of_height

MIN_SIDE = 16  # pixels, of an image that can be matched
_BAND_COSTS = 7e7  # costs that one view holds in memory at once
_BAND_MARGIN = 24  # rows, beyond which a band's edge no longer affects the aggregation

# The search for the range of disparities, set by hand.
_COARSE_WIDTH = 200  # pixels, at most, of the match at low resolution
_MAX_DISPARITY = 0.7  # of the image's width
_MIN_GRADIENT = 0.5  # grey levels a pixel; the vignetting of a blank wall has less, and matches at a disparity of 0
_COARSE_MARGIN = 0.3  # the uniqueness that a coarse match needs
_COARSE_SPECKLE = 15  # pixels, of the smallest patch that is kept
_RANGE_PERCENTILES = (0.3, 99.7)  # of the coarse matches
_RANGE_PADDING, _RANGE_PADDING_PIXELS = 0.12, 1.5  # added at each end: a fraction of the range, and coarse pixels

# Chosen by a search on the scenes of docs/accuracy.md.
_SGM = SgmParameters(reach=0.47, edge=22, step=18, jump=169, jump_edge=8)
_GAIN = 7.6  # on gradients, so that the faintest texture counts nearly as much as the strongest
_GUIDE_PENALTY = 12.8  # the cost of a label far from the guide, which is the match at half the resolution
_GUIDE_EDGE = 0.67  # pixels of disparity; where the guide varies by so much, that penalty is halved
_GUIDE_EDGE_RADIUS = 3  # pixels, of the window in which the guide's variation is measured
_MAX_FULL_SEARCH = 48  # disparities; a wider range is searched only near the guide
_GUIDE_RADIUS = 32  # pixels, within which all the guide's disparities are searched
_LEEWAY = 6  # disparities that are searched beyond the guide's lowest and highest
_MIN_MARGIN = 0.08  # the uniqueness that a match needs
_LEFT_RIGHT_TOLERANCE = 0.67  # pixels of disparity
_SPECKLE = 18  # pixels, of the smallest patch that is kept

Shown = tuple[BoolArray, BoolArray] | None  # the pixels of each image that hold data, or None if all do


class Matches(NamedTuple):
    labels: Labels  # of the left view, in pixels of disparity
    in_view: BoolArray  # both images have data there
    valid: BoolArray
    behind: FloatArray  # the right view's disparity, or NaN where that fails its checks
    steps: FloatArray  # the left view's `colour_steps`


def match_at_low_resolution(left: FloatArray, right: FloatArray, shown: Shown = None) -> tuple[FloatArray, int]:
    """Return coarse disparities of either sign, in full-size pixels or NaN, and the downsampling factor."""
    factor = max(min(max(math.ceil(left.shape[1] / _COARSE_WIDTH), 2), left.shape[0] // MIN_SIDE), 1)
    small = in_parallel(lambda colours: shrink(colours, factor), (left, right))
    reach = int(_MAX_DISPARITY * small[0].shape[1])
    matches = match_pair(small[0], small[1], (-reach, reach), shown_at(shown, factor))
    valid = without_speckles(
        matches.labels.best, matches.valid & (matches.labels.margin > _COARSE_MARGIN), _COARSE_SPECKLE
    )
    valid &= box_mean(np.abs(np.gradient(grey_of(small[0]), axis=1)), 2) > _MIN_GRADIENT
    return np.where(valid, factor * matches.labels.best, np.nan), factor


def shown_at(shown: Shown, factor: int) -> Shown:
    """Return which pixels of the downsampled images hold data throughout."""
    all_but_half_a_pixel = 1 - 0.5 / factor**2  # a mean of ones need not be exactly 1
    return shown and (
        shrink(1.0 * shown[0], factor) > all_but_half_a_pixel,
        shrink(1.0 * shown[1], factor) > all_but_half_a_pixel,
    )


def fraction_matched(left: FloatArray, right: FloatArray) -> float:
    """Return the fraction of two images that matches along the rows, at low resolution."""
    if min(left.shape[:2]) < MIN_SIDE:
        return 0.0
    return float(np.isfinite(match_at_low_resolution(standard_colours(left), standard_colours(right))[0]).mean())


def range_of(coarse: FloatArray, factor: int) -> tuple[int, int]:
    """Return the range of disparities to search, padded for thin objects that the coarse match misses."""
    low, high = np.nanpercentile(coarse, _RANGE_PERCENTILES)
    margin = _RANGE_PADDING * (high - low) + _RANGE_PADDING_PIXELS * factor
    return math.floor(low - margin), math.ceil(high + margin)


def match_pair(
    left: FloatArray,
    right: FloatArray,
    disparities: tuple[int, int],
    shown: Shown = None,
    guide: FloatArray | None = None,
) -> Matches:
    """Match both views, which are `standard_colours`, and check them against each other.

    A `guide` is an estimate of the left view's disparity. It narrows the search, and breaks ties.
    """
    (reference, steps), (other, other_steps), back_guide = at_once(
        lambda: _described(left), lambda: _described(right), lambda: _seen_from_the_right(guide)
    )
    mirrored = other.mirrored()
    back, labels = at_once(
        lambda: _match_view(mirrored, reference, _mirrored_steps(other_steps), back_guide, disparities),
        lambda: _match_view(reference, mirrored, steps, guide, disparities),
    )
    (in_view, valid), behind = at_once(lambda: _checked(labels, back, shown), lambda: _where_consistent(back, labels))
    return Matches(labels, in_view, valid, behind, steps)


def _described(colours: FloatArray) -> tuple[Features, FloatArray]:
    return features_of(grey_of(colours), _GAIN), colour_steps(colours)


def _mirrored_steps(steps: FloatArray) -> FloatArray:
    mirrored = steps[..., ::-1].copy()
    mirrored[0] = np.roll(mirrored[0], 1, axis=1)  # each step is from the pixel to the left
    return mirrored


def _checked(labels: Labels, back: Labels, shown: Shown) -> tuple[BoolArray, BoolArray]:
    """Return where the left view's matches lie in both images, and where they pass all checks."""
    matched_column, mismatch = _across(labels.best, back.best[:, ::-1])
    in_view = matched_column >= 0
    if shown is not None:
        in_view &= shown[0] & np.take_along_axis(shown[1], matched_column, 1)
    valid = in_view & (mismatch <= _LEFT_RIGHT_TOLERANCE) & (labels.margin > _MIN_MARGIN)
    return in_view, without_speckles(labels.best, valid, min(_SPECKLE, valid.size // 1000))


def _where_consistent(back: Labels, labels: Labels) -> FloatArray:
    is_consistent = (_across(back.best, labels.best[:, ::-1])[1] <= 1) & (back.margin > _MIN_MARGIN)
    return np.where(is_consistent, back.best, np.nan)[:, ::-1].copy()


def _across(reference: FloatArray, other: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the column that each pixel matches, or −1 beyond the image, and how far the disparity there differs."""
    matched_column = np.rint(np.arange(reference.shape[1], dtype=np.float32) - reference).astype(np.int32)
    matched_column[(matched_column < 0) | (matched_column >= reference.shape[1])] = -1
    return matched_column, np.abs(reference - np.take_along_axis(other, matched_column, 1))


def _seen_from_the_right(disparity: FloatArray | None) -> FloatArray | None:
    """Warp the left view's disparity into the mirrored right view."""
    if disparity is None:
        return None
    seen = np.full(disparity.shape, -np.inf, np.float32)
    _keep_nearest(disparity, seen)
    return fill_from_background(np.maximum(seen, disparity.min()), np.isfinite(seen))[:, ::-1]


@kernel
def _keep_nearest(disparity: FloatArray, seen: FloatArray) -> None:
    for i in range(disparity.shape[0]):
        for j in range(disparity.shape[1]):
            matched_column = math.floor(j - disparity[i, j] + 0.5)
            if 0 <= matched_column < disparity.shape[1]:
                seen[i, matched_column] = max(seen[i, matched_column], disparity[i, j])


def _match_view(
    reference: Features, mirrored: Features, steps: FloatArray, guide: FloatArray | None, disparities: tuple[int, int]
) -> Labels:
    shape, count = reference.census.shape, disparities[1] - disparities[0]
    lowest, highest = np.zeros(shape, np.int16), np.full(shape, count, np.int16)
    if guide is not None:
        guide = guide - np.float32(disparities[0])
        strength = _GUIDE_PENALTY / (1 + (local_range(guide, _GUIDE_EDGE_RADIUS) / _GUIDE_EDGE) ** 2)
        if count > _MAX_FULL_SEARCH:
            whole = guide.astype(np.int16)
            lowest = (local_extreme(whole, _GUIDE_RADIUS, np.minimum) - _LEEWAY).clip(0, count)
            highest = (local_extreme(whole, _GUIDE_RADIUS, np.maximum) + _LEEWAY + 1).clip(0, count)
    height = max(int(_BAND_COSTS / (shape[1] * (np.mean(highest - lowest) + LANES))), _BAND_MARGIN)
    labels = np.empty((3, *shape), np.float32)
    for band in bands_of_height(shape[0], height, _BAND_MARGIN):
        rows = band.window
        volume = CostVolume.spanning(lowest[rows], highest[rows])
        fill_row_costs(reference, mirrored, rows.start, disparities[0], volume)
        if guide is not None:
            add_guide_penalty(volume, guide[rows], strength[rows])
        labels[:, band.core] = [part[band.inner] for part in choose_labels(volume, steps[:, rows], _SGM)]
    labels[0] += disparities[0]
    return Labels(*labels)
