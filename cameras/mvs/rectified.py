"""Match a rectified pair: a coarse look finds the range, and both views are matched and checked against each other."""

import math
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import at_once, in_parallel
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range, shrink
from surfrec.cameras.mvs.costs import (
    Features,
    Volume,
    features_of,
    fill_row_costs,
    grey_of,
    lean_toward,
    standard_colours,
)
from surfrec.cameras.mvs.disparity_filters import fill_from_background, without_specks
from surfrec.cameras.mvs.sgm import Labels, Smoothing, choose_labels, colour_steps
from surfrec.cameras.mvs.simd import LANES

_COARSE_WIDTH = 200  # pixels, at most, of the match at low resolution
_WIDEST = 0.7  # of the width, that a disparity may span
_FAINTEST = 0.5  # grey levels a pixel; the vignetting of a blank wall has less, and matches at a disparity of 0
_BLOCK_COSTS = 7e7  # costs held at once by one view
_BLOCK_MARGIN = 24  # pixels, over which aggregation forgets a band's edge

# Chosen by a search on the scenes of docs/accuracy.md. benchmarks/fit_stereo_sigma.py judges a change.
_SMOOTHING = Smoothing(reach=0.47, edge=22, step=18, jump=169, jump_edge=8)
_GAIN = 7.6  # on gradients, so that the faintest texture counts nearly as much as the strongest
_LEAN = 12.8  # toward the match at half the size
_LEAN_EDGE = 0.67  # pixels of disparity; where the guide steps by so much, it counts half
_FEW = 48  # disparities, of which all are tried
_GUIDE_RADIUS, _LEEWAY = 32, 6  # pixels: of more, those are tried that the guide has so near, and so many beyond
_LEAST_MARGIN = 0.08
_MOST_MISMATCH = 0.67  # pixels, between the two views
_SPECK = 18  # pixels

Shown = tuple[BoolArray, BoolArray] | None  # the pixels of each image that hold a picture, if not all do


class Matches(NamedTuple):
    labels: Labels  # of the left view, in pixels of disparity
    in_view: BoolArray  # both images have a picture there
    valid: BoolArray
    behind: FloatArray  # the right view's disparity, or NaN where that is unsure
    steps: FloatArray  # the left view's `colour_steps`


def match_at_low_resolution(left: FloatArray, right: FloatArray, shown: Shown = None) -> tuple[FloatArray, int]:
    """Coarse disparities of either sign, in full-size pixels and NaN where unsure, and their spacing."""
    factor = max(min(max(math.ceil(left.shape[1] / _COARSE_WIDTH), 2), left.shape[0] // 16), 1)
    small = in_parallel(lambda colours: shrink(colours, factor), (left, right))
    reach = int(_WIDEST * small[0].shape[1])
    matches = match_pair(small[0], small[1], (-reach, reach), shown_at(shown, factor))
    sure = without_specks(matches.labels.best, matches.valid & (matches.labels.margin > 0.3), 15)
    sure &= box_mean(np.abs(np.gradient(grey_of(small[0]), axis=1)), 2) > _FAINTEST
    return np.where(sure, factor * matches.labels.best, np.nan), factor


def shown_at(shown: Shown, factor: int) -> Shown:
    """Return which pixels of the shrunk images hold a whole picture."""
    return shown and (shrink(1.0 * shown[0], factor) == 1, shrink(1.0 * shown[1], factor) == 1)


def share_matched(left: FloatArray, right: FloatArray) -> float:
    """Return the share of two images that matches along the rows, at low resolution."""
    if min(left.shape[:2]) < 16:
        return 0.0
    return float(np.isfinite(match_at_low_resolution(standard_colours(left), standard_colours(right))[0]).mean())


def range_of(coarse: FloatArray, factor: int) -> tuple[int, int]:
    """With a margin for thin things that the coarse look misses."""
    low, high = np.nanpercentile(coarse, [0.3, 99.7])
    margin = 0.12 * (high - low) + 1.5 * factor
    return math.floor(low - margin), math.ceil(high + margin)


def match_pair(
    left: FloatArray,
    right: FloatArray,
    disparities: tuple[int, int],
    shown: Shown = None,
    guide: FloatArray | None = None,
) -> Matches:
    """Both are `standard_colours`. Where they leave a doubt, the match leans toward a `guide` for the left view."""
    (own, steps), (other, other_steps), back_guide = at_once(
        lambda: _described(left), lambda: _described(right), lambda: _seen_from_the_right(guide)
    )
    mirrored = other.mirrored()
    back, labels = at_once(
        lambda: _match_view(mirrored, own, _mirrored_steps(other_steps), back_guide, disparities),
        lambda: _match_view(own, mirrored, steps, guide, disparities),
    )
    (in_view, valid), behind = at_once(lambda: _checked(labels, back, shown), lambda: _where_sure(back, labels))
    return Matches(labels, in_view, valid, behind, steps)


def _described(colours: FloatArray) -> tuple[Features, FloatArray]:
    return features_of(grey_of(colours), _GAIN), colour_steps(colours)


def _mirrored_steps(steps: FloatArray) -> FloatArray:
    mirrored = steps[..., ::-1].copy()
    mirrored[0] = np.roll(mirrored[0], 1, axis=1)  # each step is from the pixel to the left
    return mirrored


def _checked(labels: Labels, back: Labels, shown: Shown) -> tuple[BoolArray, BoolArray]:
    """Return where the left view's matches lie in both pictures, and where they pass all checks."""
    landing, mismatch = _across(labels.best, back.best[:, ::-1])
    in_view = landing >= 0
    if shown is not None:
        in_view &= shown[0] & np.take_along_axis(shown[1], landing, 1)
    valid = in_view & (mismatch <= _MOST_MISMATCH) & (labels.margin > _LEAST_MARGIN)
    return in_view, without_specks(labels.best, valid, min(_SPECK, valid.size // 1000))


def _where_sure(back: Labels, labels: Labels) -> FloatArray:
    is_sure = (_across(back.best, labels.best[:, ::-1])[1] <= 1) & (back.margin > _LEAST_MARGIN)
    return np.where(is_sure, back.best, np.nan)[:, ::-1].copy()


def _across(own: FloatArray, other: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the column where each pixel lands, or −1 beyond the image, and how far the disparity there differs."""
    landing = np.rint(np.arange(own.shape[1], dtype=np.float32) - own).astype(np.int32)
    landing[(landing < 0) | (landing >= own.shape[1])] = -1
    return landing, np.abs(own - np.take_along_axis(other, landing, 1))


def _seen_from_the_right(disparity: FloatArray | None) -> FloatArray | None:
    """Return it for the mirrored right view."""
    if disparity is None:
        return None
    seen = np.full(disparity.shape, -np.inf, np.float32)
    _keep_nearest(disparity, seen)
    return fill_from_background(np.maximum(seen, disparity.min()), np.isfinite(seen))[:, ::-1]


@kernel
def _keep_nearest(disparity: FloatArray, seen: FloatArray) -> None:
    for i in range(disparity.shape[0]):
        for j in range(disparity.shape[1]):
            landing = math.floor(j - disparity[i, j] + 0.5)
            if 0 <= landing < disparity.shape[1]:
                seen[i, landing] = max(seen[i, landing], disparity[i, j])


def _match_view(
    own: Features, mirrored: Features, steps: FloatArray, guide: FloatArray | None, disparities: tuple[int, int]
) -> Labels:
    shape, count = own.census.shape, disparities[1] - disparities[0]
    lowest, highest = np.zeros(shape, np.int16), np.full(shape, count, np.int16)
    if guide is not None:
        guide = guide - np.float32(disparities[0])
        strength = _LEAN / (1 + (local_range(guide, 3) / _LEAN_EDGE) ** 2)
        if count > _FEW:
            whole = guide.astype(np.int16)
            lowest = (local_extreme(whole, _GUIDE_RADIUS, np.minimum) - _LEEWAY).clip(0, count)
            highest = (local_extreme(whole, _GUIDE_RADIUS, np.maximum) + _LEEWAY + 1).clip(0, count)
    height = max(int(_BLOCK_COSTS / (shape[1] * (np.mean(highest - lowest) + LANES))), _BLOCK_MARGIN)
    labels = np.empty((3, *shape), np.float32)
    for top in range(0, shape[0], height):
        rows = slice(max(top - _BLOCK_MARGIN, 0), top + height + _BLOCK_MARGIN)
        volume = Volume.spanning(lowest[rows], highest[rows])
        fill_row_costs(own, mirrored, rows.start, disparities[0], volume)
        if guide is not None:
            lean_toward(volume, guide[rows], strength[rows])
        for whole, part in zip(labels, choose_labels(volume, steps[:, rows], _SMOOTHING), strict=True):
            whole[top : top + height] = part[top - rows.start :][:height]
    labels[0] += disparities[0]
    return Labels(*labels)
