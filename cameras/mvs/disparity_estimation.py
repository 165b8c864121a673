"""The disparity map of a rectified pair, from coarse to fine on an image pyramid.

On each level the pair is matched (`rectified.py`), filled and median-filtered (`disparity_filters.py`), smoothed by
local planes (`local_planes.py`), and refined by one Lucas-Kanade step. Each match is weighted by its signal-to-noise
ratio. A large pair is taken in strips, and only as finely as its images allow.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import kernel
from surfrec._threads import as_they_come, at_once, in_bands, in_parallel
from surfrec.cameras.image_filters import box_mean, by_rows, enlarged, local_range, mean_where, shrink
from surfrec.cameras.lucas_kanade import shift_along_line
from surfrec.cameras.mvs.costs import grey_of
from surfrec.cameras.mvs.disparity_filters import fill_from_background, fill_occlusions, palette_of, weighted_median
from surfrec.cameras.mvs.local_planes import SLANT_RADIUS, barriers_of, fit_planes
from surfrec.cameras.mvs.rectified import Matches, Shown, match_pair, shown_at
from surfrec.windows import Band, equal_bands

# Chosen by a search on the scenes of docs/accuracy.md.
_WEIGHT_POWER = 0.35  # a match's weight is this power of its signal-to-noise ratio; under 1, as errors correlate
_USUAL_MARGIN = 0.3  # the uniqueness at which that weight is left as it is
_MIN_WEIGHT = 0.1  # the mean weight around a match, below which it is taken for noise
_FILLED_WEIGHT = 3e-5  # of a pixel that was filled, not matched
_COLOUR_EDGE = 51.0  # grey levels of a step that weakens the link between neighbours by a factor of e
_FIRST_EDGE, _LATER_EDGE = 2.0, 0.22  # pixels of disparity that weaken a link e-fold: in raw matches, and once smoothed
_SLANTED_FRACTION = 0.7  # the weight of the Lucas-Kanade estimate against the median-filtered one
_FIRST_REACHES, _LATER_REACHES = (40.0, 4.0), (40.0, 8.0, 2.0)  # pixels, of the plane fits

# Set by hand. Gradients are in grey levels a pixel.
_WINDOW_RADIUS, _WIDE_RADIUS = 2, 3  # pixels: of the windows for signal and noise, and of those for local means
_MIN_NOISE = 0.05  # added to the variance of the left-right gradient difference, so that a match's SNR stays finite
_MIN_SIGNAL_TO_NOISE = 2.5e-4  # added to a match's SNR, so that a blank one keeps a small weight
_CHANCE_RADIUS = 20  # pixels, of the window in which two images must correlate for a match to be more than chance
_MIN_CORRELATION = 0.1  # of their gradients there: over three sigmas of the correlation between two noises
_RIDGE = 0.02  # on the squared gradient of the Lucas-Kanade step
_SMALL_HOLE_VALID = 0.3  # the fraction of a gap's window that must be valid for it to count as a small hole
_SMALL_HOLE_RANGE = 1.5  # pixels: the most that disparity may vary around a small hole
_BORDER = 5  # pixels, within which a gap counts as beyond the right image's edge

# The test for ground, chosen among a few values on the streets and the rooms of docs/accuracy.md.
_GROUND_LAG, _GROUND_RADIUS = 8, 30  # rows over which the slope is taken, and pixels over which it is averaged
_GROUND_SLOPES = (0.1, 0.6)  # disparity per row; a larger step is an edge
_LEVEL_ROW = 4.0  # pixels of disparity between the two ends of a gap

# The pyramid, set by hand.
_COARSEST_WIDTH = 250  # pixels, below which no level is added once there are three
_MIN_SIDE_TO_HALVE = 48  # pixels
_WHOLE_PIXELS = 2_000_000  # the most that are matched at once, at some 200 bytes each
_STRIP_MARGIN = 40  # rows, beyond which a strip's edge no longer affects the match
_TRIAL_ROWS, _TRIALS = 48, 4  # the height and the number of the strips on which a finer level is tried
_WORTH_ANOTHER_LEVEL = 0.8  # the fraction of its pixels that match, over that of the level before


class DisparityMap(NamedTuple):
    """The surface of the left view, in pixels of disparity.

    Attributes
    ----------
    valid : where a match passed every check.
    measured : where the best match lies on it, though it may have been too weak to pass by itself.
    matched : where the two views agreed, however faint the texture.
    best, margin : each pixel's own match, and its uniqueness.
    weights : how much each match counted.
    spread : how far the neighbours of similar colour lay from their weighted median.
    level_change : how far it lies from the result of the next coarser level.
    """

    disparity: FloatArray
    valid: BoolArray
    measured: BoolArray
    matched: BoolArray
    best: FloatArray
    margin: FloatArray
    weights: FloatArray
    spread: FloatArray
    level_change: FloatArray


def refine(
    left: FloatArray, right: FloatArray, disparities: tuple[int, int], shown: Shown, guide: FloatArray | None
) -> DisparityMap:
    """Estimate disparity on one level. The images are `standard_colours`, and `guide` is the coarser level's result."""
    matches = match_pair(left, right, disparities, shown, guide)
    best, _, margin = matches.labels
    left_gradient, right_gradient = in_parallel(lambda colours: np.gradient(grey_of(colours), axis=1), (left, right))

    at_match = _warped(right_gradient, best)
    usual_misfit = np.median((left_gradient[::4, ::4] - at_match[::4, ::4]) ** 2)
    weights, valid = by_rows(partial(_weighed, usual_misfit), 8, left_gradient, at_match, margin, matches.valid)
    median, spread = _filled(matches, valid, left)
    valid &= np.abs(median - best) < 1
    weights = np.where(valid, weights, np.float32(_FILLED_WEIGHT))

    by_colour = matches.steps / np.float32(_COLOUR_EDGE)
    barriers = by_rows(partial(barriers_of, edge=_FIRST_EDGE), 1, by_colour, median)
    surface = fit_planes(median, weights, barriers, _FIRST_REACHES)
    values, refined_weights = by_rows(_refined_along, 2, surface, median, valid, weights, left_gradient, right_gradient)
    barriers = by_rows(partial(barriers_of, edge=_LATER_EDGE, allows_slant=True), SLANT_RADIUS + 1, by_colour, surface)
    surface = fit_planes(values, refined_weights, barriers, _LATER_REACHES).clip(*disparities)
    measured = valid | (np.abs(best - surface) < 1) & matches.in_view
    valid &= by_rows(_correlate, _CHANCE_RADIUS, left_gradient, right_gradient, surface)
    level_change = np.abs(surface - (surface if guide is None else guide))
    return DisparityMap(surface, valid, measured, matches.valid, best, margin, weights, spread, level_change)


def _weighed(
    usual_misfit: float, left_gradient: FloatArray, right_gradient: FloatArray, margin: FloatArray, matched: BoolArray
) -> tuple[FloatArray, BoolArray]:
    """Return each match's weight, and which matches stand out of the noise.

    The signal is the covariance of the two images' gradients at the match, and the noise is their squared difference.
    """
    noise = box_mean((left_gradient - right_gradient) ** 2, _WINDOW_RADIUS) + usual_misfit + np.float32(_MIN_NOISE)
    # The mean gradient is subtracted, since a constant one would match at any disparity.
    left_gradient, right_gradient = (each - box_mean(each, _WIDE_RADIUS) for each in (left_gradient, right_gradient))
    texture = box_mean(left_gradient * right_gradient, _WINDOW_RADIUS)
    strength = np.exp(np.float32(_WEIGHT_POWER) * np.log(texture.clip(0) / noise + np.float32(_MIN_SIGNAL_TO_NOISE)))
    weights = strength * np.sqrt(margin.clip(0) / np.float32(_USUAL_MARGIN))
    return weights, matched & (box_mean(weights * matched, _WIDE_RADIUS) > _MIN_WEIGHT)


def _correlate(left_gradient: FloatArray, right_gradient: FloatArray, surface: FloatArray) -> BoolArray:
    """Tell where the images correlate along the surface. Noise on a blank wall passes every check of a small window."""
    right_gradient = _warped(right_gradient, surface)
    mean_power = (left_gradient**2 + right_gradient**2) / 2
    return box_mean(left_gradient * right_gradient - np.float32(_MIN_CORRELATION) * mean_power, _CHANCE_RADIUS) > 0


def _filled(matches: Matches, valid: BoolArray, colours: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a disparity for every pixel after filling and the weighted median, and the spread about that median."""
    (along_rows, gaps, is_occluded), palette = at_once(
        lambda: _gaps(matches.labels.best, valid), lambda: palette_of(colours)
    )
    filled = fill_occlusions(along_rows, valid, is_occluded, palette, matches.behind)
    return weighted_median(filled, valid, palette, gaps)


def _gaps(best: FloatArray, valid: BoolArray) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Return the matches filled along their rows, the gaps beyond small holes, and those that may be occlusions."""
    along_rows = fill_from_background(best, valid)
    is_smooth = local_range(along_rows, _WINDOW_RADIUS) < _SMALL_HOLE_RANGE
    is_small_hole = is_smooth & (box_mean(valid.astype(np.float32), _WINDOW_RADIUS) > _SMALL_HOLE_VALID)
    gaps = ~valid & ~is_small_hole
    # a gap beyond the right image's edge is no occlusion, and keeps its row's value
    is_beyond = np.arange(valid.shape[1], dtype=np.float32) < along_rows + _BORDER
    return along_rows, gaps, gaps & ~is_beyond & ~_is_on_ground(best, valid, along_rows)


def _is_on_ground(best: FloatArray, valid: BoolArray, along_rows: FloatArray) -> BoolArray:
    """Mark gaps in a road or a floor, where disparity changes from row to row and hardly along one.

    Filled as occlusions, they would take the far end of that ground for the background.
    """
    lag = min(_GROUND_LAG, len(best) - 1)
    slope = (best[lag:] - best[:-lag]) / np.float32(lag)
    counts, rim = valid[lag:] & valid[:-lag] & (np.abs(slope) < _GROUND_SLOPES[1]), ((lag // 2, lag - lag // 2), (0, 0))
    is_slanted = np.pad(np.abs(mean_where(counts, slope, _GROUND_RADIUS)) > _GROUND_SLOPES[0], rim, "edge")
    nearer_end = -fill_from_background(-best, valid)
    return is_slanted & (nearer_end - along_rows < _LEVEL_ROW)


def _refined_along(
    surface: FloatArray,
    median: FloatArray,
    valid: BoolArray,
    weights: FloatArray,
    left_gradient: FloatArray,
    right_gradient: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return better matches and their weights, by one Lucas-Kanade step whose windows slant with the surface."""
    right_gradient = _warped(right_gradient, surface)
    slope = np.gradient(left_gradient + right_gradient, axis=1) / 2
    shift = shift_along_line(
        box_mean(slope * (right_gradient - left_gradient), _WINDOW_RADIUS),
        box_mean(slope * slope, _WINDOW_RADIUS),
        _RIDGE,
    )
    values = median + (valid & (np.abs(median - surface) < 1)) * np.float32(_SLANTED_FRACTION) * (
        surface + shift - median
    )
    return values, weights / (1 + (values - surface) ** 2)


def _warped(image: FloatArray, disparity: FloatArray) -> FloatArray:
    warped = np.empty_like(image)
    in_bands(_warp_rows, len(image), image, disparity, warped)
    return warped


@kernel
def _warp_rows(start: int, stop: int, image: FloatArray, disparity: FloatArray, warped: FloatArray) -> None:
    for i in range(start, stop):
        for j in range(image.shape[1]):
            place = min(max(j - disparity[i, j], 0), image.shape[1] - 1.001)
            whole = int(place)
            warped[i, j] = image[i, whole] + (place - whole) * (image[i, whole + 1] - image[i, whole])


class Finest(NamedTuple):
    """The result on the finest level that was worth matching, which is smaller than the pair by a `factor`."""

    refined: DisparityMap
    colours: FloatArray  # of the left image, at that size
    factor: int


class _Level(NamedTuple):
    left: FloatArray
    right: FloatArray
    disparities: tuple[int, int]
    shown: Shown

    def halved(self) -> "_Level":
        left, right = in_parallel(lambda image: shrink(image, 2), (self.left, self.right))
        return _Level(left, right, (self.disparities[0] // 2, self.disparities[1] // 2 + 1), shown_at(self.shown, 2))

    def refined(self, coarse: DisparityMap | None, rows: slice = slice(None)) -> DisparityMap:
        guide = None if coarse is None else 2 * enlarged(coarse.disparity, 2, self.left.shape, rows)
        shown = self.shown and (self.shown[0][rows], self.shown[1][rows])
        return refine(self.left[rows], self.right[rows], self.disparities, shown, guide)


def match_levels(left: FloatArray, right: FloatArray, disparities: tuple[int, int], shown: Shown = None) -> Finest:
    """Match two `standard_colours` from coarse to fine. Coarse levels have less noise, and fewer repeated patterns."""
    levels = [_Level(left, right, disparities, shown)]
    while min(shape := levels[-1].left.shape[:2]) >= _MIN_SIDE_TO_HALVE and (
        len(levels) < 3 or shape[1] > _COARSEST_WIDTH
    ):
        levels.append(levels[-1].halved())
    level = levels.pop()
    refined = level.refined(None)
    while levels and (math.prod(levels[-1].left.shape[:2]) <= _WHOLE_PIXELS or _is_worth_it(levels[-1], refined)):
        level = levels.pop()
        refined = _in_strips(level, refined)
    return Finest(refined, level.left, 2 ** len(levels))


def _is_worth_it(level: _Level, coarse: DisparityMap) -> bool:
    """Try a finer level on some rows. Where blur or noise hides the detail of single pixels, it only adds errors."""
    tops = (np.arange(_TRIALS) + 0.5) / _TRIALS * (len(level.left) - _TRIAL_ROWS)
    trials = [slice(top, top + _TRIAL_ROWS) for top in tops.astype(int)]
    matched = np.mean(in_parallel(lambda rows: level.refined(coarse, rows).valid.mean(), trials))
    before = np.mean([enlarged(coarse.valid, 2, level.left.shape, rows).mean() for rows in trials])
    return bool(matched >= _WORTH_ANOTHER_LEVEL * before)


def _in_strips(level: _Level, coarse: DisparityMap) -> DisparityMap:
    rows, columns = level.left.shape[:2]
    if rows * columns <= _WHOLE_PIXELS:
        return level.refined(coarse)
    count = 2 * math.ceil(rows / max(_WHOLE_PIXELS // columns - 2 * _STRIP_MARGIN, 4 * _STRIP_MARGIN) / 2)
    strips = equal_bands(rows, count, _STRIP_MARGIN)

    def refined(strip: Band) -> list[np.ndarray]:
        return [raster[strip.inner] for raster in level.refined(coarse, strip.window)]

    whole = DisparityMap(*(np.empty((rows, columns), raster.dtype) for raster in coarse))
    for strip, parts in zip(strips, as_they_come(refined, strips), strict=True):
        for raster, part in zip(whole, parts, strict=True):
            raster[strip.core] = part
    return whole
