"""Match a pair from coarse to fine. A large one is taken in strips, and only as finely as its pictures allow."""

import math
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._threads import as_they_come, in_parallel
from surfrec.cameras.image_filters import enlarged, shrink
from surfrec.cameras.mvs.disparity_estimation import Refined, refine
from surfrec.cameras.mvs.rectified import Shown, shown_at

_COARSEST = 250  # pixels of width, below which no coarser match is made once there are two
_WHOLE_PIXELS = 2_000_000  # the most that are matched at once, at some 200 bytes each
_STRIP_MARGIN = 40  # rows, over which the match forgets the edge of a strip
_TRIAL_ROWS, _TRIALS = 48, 4
_WORTH_ANOTHER_LEVEL = 0.8  # the share of its pixels that match, over that of the level before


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
