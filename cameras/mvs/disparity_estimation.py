"""From matches to a surface, at one size. How much each match is smoothed follows from the pair's own noise.

Match a pair from coarse to fine. A large one is taken in strips, and only as finely as its pictures allow.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import kernel
from surfrec._threads import as_they_come, at_once, in_bands, in_parallel
from surfrec.cameras.image_filters import box_mean, by_rows, enlarged, local_range, shrink
from surfrec.cameras.mvs.costs import grey_of
from surfrec.cameras.mvs.disparity_filters import fill_from_background, fill_from_like_colours, palette_of, vote
from surfrec.cameras.mvs.local_planes import SLANT_RADIUS, barriers_of, fit_planes
from surfrec.cameras.mvs.rectified import Matches, Shown, match_pair, shown_at

# Chosen by a search on the scenes of docs/accuracy.md. benchmarks/fit_stereo_sigma.py judges a change.
_TRUST = 0.35  # the power of a match's signal over its noise that is its weight; errors are shared, so it is under 1
_USUAL_MARGIN = 0.3
_LEAST_WEIGHT = 0.1  # around a match, below which it is taken for noise
_GUESS_WEIGHT = 3e-5
_COLOUR_EDGE = 51.0  # grey levels of a step that parts neighbours by a factor of e
_FIRST_EDGE, _LATER_EDGE = 2.0, 0.22  # pixels of disparity that do so: between raw matches, and between planes
_SLANTED_SHARE = 0.7  # of the match along the surface, in a pixel's final one
_FIRST_REACHES, _LATER_REACHES = (40.0, 4.0), (40.0, 8.0, 2.0)  # pixels, of the planes

_COARSEST = 250  # pixels of width, below which no coarser match is made once there are two
_WHOLE_PIXELS = 2_000_000  # the most that are matched at once, at some 200 bytes each
_STRIP_MARGIN = 40  # rows, over which the match forgets the edge of a strip
_TRIAL_ROWS, _TRIALS = 48, 4
_WORTH_ANOTHER_LEVEL = 0.8  # the share of its pixels that match, over that of the level before


class Refined(NamedTuple):
    """The surface of the left view, in pixels of disparity.

    Attributes
    ----------
    valid : where a match passed every check.
    measured : where the best match lies on it, though it may have been too weak to pass by itself.
    matched : where the two views agreed, however faint the texture.
    best, margin : each pixel's own match, and how clearly that beat its rivals.
    weights : how much each match counted.
    spread : how far the neighbours of like colour lay from their median.
    doubt : how far it lies from the surface at half the size.
    """

    disparity: FloatArray
    valid: BoolArray
    measured: BoolArray
    matched: BoolArray
    best: FloatArray
    margin: FloatArray
    weights: FloatArray
    spread: FloatArray
    doubt: FloatArray


def refine(
    left: FloatArray, right: FloatArray, disparities: tuple[int, int], shown: Shown, guide: FloatArray | None
) -> Refined:
    """Both are `standard_colours`. The `guide` is the surface at half the size, enlarged."""
    matches = match_pair(left, right, disparities, shown, guide)
    best, _, margin = matches.labels
    own, other = in_parallel(lambda colours: np.gradient(grey_of(colours), axis=1), (left, right))

    at_match = _warped(other, best)
    usual_misfit = np.median((own[::4, ::4] - at_match[::4, ::4]) ** 2)
    weights, valid = by_rows(partial(_weighed, usual_misfit), 8, own, at_match, margin, matches.valid)
    voted, spread = _filled(matches, valid, left)
    valid &= np.abs(voted - best) < 1
    weights = np.where(valid, weights, np.float32(_GUESS_WEIGHT))

    by_colour = matches.steps / np.float32(_COLOUR_EDGE)
    barriers = by_rows(partial(barriers_of, edge=_FIRST_EDGE), 1, by_colour, voted)
    surface = fit_planes(voted, weights, barriers, _FIRST_REACHES)
    values, trust = by_rows(_matched_along, 2, surface, voted, valid, weights, own, other)
    barriers = by_rows(partial(barriers_of, edge=_LATER_EDGE, allows_slant=True), SLANT_RADIUS + 1, by_colour, surface)
    surface = fit_planes(values, trust, barriers, _LATER_REACHES).clip(*disparities)
    measured = valid | (np.abs(best - surface) < 1) & matches.in_view
    doubt = np.abs(surface - (surface if guide is None else guide))
    return Refined(surface, valid, measured, matches.valid, best, margin, weights, spread, doubt)


def _weighed(
    usual_misfit: float, own: FloatArray, other: FloatArray, margin: FloatArray, matched: BoolArray
) -> tuple[FloatArray, BoolArray]:
    """Return each match's weight, and which ones stand out of the noise.

    Texture is what the two images' gradients share at the match, and noise is what they do not.
    """
    noise = box_mean((own - other) ** 2, 2) + usual_misfit + np.float32(0.05)
    texture = box_mean((own - box_mean(own, 3)) * (other - box_mean(other, 3)), 2)  # an even gradient fits anywhere
    clarity = np.exp(np.float32(_TRUST) * np.log(texture.clip(0) / noise + np.float32(2.5e-4)))
    weights = clarity * np.sqrt(margin.clip(0) / np.float32(_USUAL_MARGIN))
    return weights, matched & (box_mean(weights * matched, 3) > _LEAST_WEIGHT)


def _filled(matches: Matches, valid: BoolArray, colours: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a disparity for every pixel, and the spread of the vote on it."""
    (along_rows, gaps, is_hidden), palette = at_once(
        lambda: _gaps(matches.labels.best, valid), lambda: palette_of(colours)
    )
    filled = fill_from_like_colours(along_rows, valid, is_hidden, palette, matches.behind)
    return vote(filled, valid, palette, gaps)


def _gaps(best: FloatArray, valid: BoolArray) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Return the matches filled along their rows, the gaps that are no mere pinholes, and those that may be hidden."""
    along_rows = fill_from_background(best, valid)
    is_pinhole = (box_mean(valid.astype(np.float32), 2) > 0.3) & (local_range(along_rows, 2) < 1.5)
    gaps = ~valid & ~is_pinhole
    is_beyond = np.arange(valid.shape[1], dtype=np.float32) < along_rows + 5  # and so not hidden: its row just goes on
    return along_rows, gaps, gaps & ~is_beyond


def _matched_along(
    surface: FloatArray, voted: FloatArray, valid: BoolArray, weights: FloatArray, own: FloatArray, other: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return better matches and their weights, by one Lucas-Kanade step whose windows slant with the surface."""
    other = _warped(other, surface)
    slope = np.gradient(own + other, axis=1) / 2
    shift = (box_mean(slope * (other - own), 2) / (box_mean(slope * slope, 2) + np.float32(0.02))).clip(-1, 1)
    values = voted + (valid & (np.abs(voted - surface) < 1)) * np.float32(_SLANTED_SHARE) * (surface + shift - voted)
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
    """The match at the finest size that was worth it, which is smaller than the pair by a `factor`."""

    refined: Refined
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

    def refined(self, coarse: Refined | None, rows: slice = slice(None)) -> Refined:
        guide = None if coarse is None else 2 * enlarged(coarse.disparity, 2, self.left.shape, rows)
        shown = self.shown and (self.shown[0][rows], self.shown[1][rows])
        return refine(self.left[rows], self.right[rows], self.disparities, shown, guide)


def match_levels(left: FloatArray, right: FloatArray, disparities: tuple[int, int], shown: Shown = None) -> Finest:
    """Both are `standard_colours`. Halving the size halves the noise, and leaves fewer stripes to confuse."""
    levels = [_Level(left, right, disparities, shown)]
    while min(shape := levels[-1].left.shape[:2]) >= 48 and (len(levels) < 3 or shape[1] > _COARSEST):
        levels.append(levels[-1].halved())
    level = levels.pop()
    refined = level.refined(None)
    while levels and (math.prod(levels[-1].left.shape[:2]) <= _WHOLE_PIXELS or _is_worth_it(levels[-1], refined)):
        level = levels.pop()
        refined = _in_strips(level, refined)
    return Finest(refined, level.left, 2 ** len(levels))


def _is_worth_it(level: _Level, coarse: Refined) -> bool:
    """Try some rows. Where a lens or noise hides the detail of single pixels, matching them only adds errors."""
    tops = (np.arange(_TRIALS) + 0.5) / _TRIALS * (len(level.left) - _TRIAL_ROWS)
    trials = [slice(top, top + _TRIAL_ROWS) for top in tops.astype(int)]
    matched = np.mean(in_parallel(lambda rows: level.refined(coarse, rows).valid.mean(), trials))
    before = np.mean([enlarged(coarse.valid, 2, level.left.shape, rows).mean() for rows in trials])
    return bool(matched >= _WORTH_ANOTHER_LEVEL * before)


def _in_strips(level: _Level, coarse: Refined) -> Refined:
    rows, columns = level.left.shape[:2]
    if rows * columns <= _WHOLE_PIXELS:
        return level.refined(coarse)
    count = 2 * math.ceil(rows / max(_WHOLE_PIXELS // columns - 2 * _STRIP_MARGIN, 4 * _STRIP_MARGIN) / 2)
    strips = [slice(rows * k // count, rows * (k + 1) // count) for k in range(count)]

    def refined(strip: slice) -> list[np.ndarray]:
        top = max(strip.start - _STRIP_MARGIN, 0)
        wider = level.refined(coarse, slice(top, strip.stop + _STRIP_MARGIN))
        return [raster[strip.start - top : strip.stop - top] for raster in wider]

    whole = Refined(*(np.empty((rows, columns), raster.dtype) for raster in coarse))
    for strip, parts in zip(strips, as_they_come(refined, strips), strict=True):
        for raster, part in zip(whole, parts, strict=True):
            raster[strip] = part
    return whole
