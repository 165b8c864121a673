"""Small patches of a reference view, followed into its source views in both directions of the image.

A depth map moves a match only along its epipolar line. The offset across that line, which no depth can explain, is the
error of the poses and the lens. So the patches measure that error, and serve as tie points to correct it.
"""

from collections.abc import Sequence

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import box_mean, shrink
from surfrec.cameras.lucas_kanade import shifts_between
from surfrec.cameras.mvs.warp import SourceViews, reproject
from surfrec.cameras.mvs.zncc import MIN_VARIANCE

# Set by hand.
_RADIUS = 4  # pixels, of a patch
_RIDGE = 0.05  # on a patch's squared gradients, at a contrast of 1

# The measurement of the pose error, set by hand.
_PATCHES = 2000  # at most
_MIN_ZNCC = 0.7  # a patch with a lower one is not used
_REGIONS = 4  # along each side of the image; each gives the median offset of its patches
_MIN_PATCHES_IN_REGION = 30  # a region with fewer gives none

# Tie points, set by hand.
_TIES = 400  # squares of a view, each of which gives its best corner
_STEPS = 3  # of Lucas-Kanade, on each level of the pyramid
_MIN_TIE_ZNCC = 0.85
_MAX_LAST_STEP = 0.2  # pixels; a patch that still moves further has not converged

_DOWN, _ACROSS = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].astype(np.float32)


def epipolar_error(grey: FloatArray, sources: SourceViews, inverse: FloatArray, valid: BoolArray) -> float:
    """Return the typical source view's RMS offset across the epipolar lines, in pixels, or NaN.

    The error along those lines, which passes for depth, is taken to be of the same order.
    """
    inner = np.s_[_RADIUS:-_RADIUS:2, _RADIUS:-_RADIUS:2]
    rows, columns = (_RADIUS + 2 * each[:: len(each) // _PATCHES + 1] for each in np.nonzero(valid[inner]))
    region = rows * _REGIONS // len(valid) * _REGIONS + columns * _REGIONS // valid.shape[1]
    down, across = rows[:, None, None] + _DOWN.astype(int), columns[:, None, None] + _ACROSS.astype(int)
    reference, on_surface, errors = _standardised(grey[down, across]), inverse[down, across], []
    for view, matrix in enumerate(sources.matrices):
        source = _standardised(sources.sampled(view, across, down, on_surface))
        is_matched = np.mean(reference * source, axis=(1, 2)) > _MIN_ZNCC
        x, y = shifts_between(reference[is_matched], source[is_matched], _RIDGE).shifts.T

        epipole = np.linalg.solve(matrix[:, :3], matrix[:, 3])
        toward_x, toward_y = (epipole[k] - epipole[2] * at[is_matched] for k, at in enumerate((columns, rows)))
        off = (y * toward_x - x * toward_y) / np.hypot(toward_x, toward_y)
        in_regions = [off[region[is_matched] == each] for each in range(_REGIONS**2)]
        if medians := [np.median(each) for each in in_regions if len(each) >= _MIN_PATCHES_IN_REGION]:
            errors.append(np.sqrt(np.mean(np.square(medians))))
    return float(np.median(errors)) if errors else np.nan


def track_corners(
    grey: FloatArray, sources: Sequence[FloatArray], transfers: Sequence[FloatArray], coarse: FloatArray, factor: int
) -> FloatArray:
    """Follow corners from coarse to fine. `coarse` is the inverse depth, in pixels that are `factor` times as wide.

    Return (1 + source views, corners, 2): columns and rows, first in the reference view, and NaN where one was lost.
    """
    slopes = np.gradient(coarse)
    rows, columns = _corners(shrink(grey, factor), np.isfinite(slopes[0] + slopes[1] + coarse))
    inverse, slope_down, slope_across = (each[rows, columns, None, None] for each in (coarse, *slopes))
    centres = factor * np.column_stack([columns, rows]) + (factor - 1) / 2
    shifts, is_tracked = np.zeros((len(sources), *centres.shape)), np.zeros((len(sources), len(centres)), bool)
    for scale in (2 * factor >> level for level in range(factor.bit_length() + 1)):
        views = SourceViews.of([grey, *sources], [np.eye(3, 4), *transfers], scale)
        planes = inverse + (slope_down * _DOWN + slope_across * _ACROSS) * (scale / factor)

        reference = _patches_at(centres, scale, planes, views, 0)
        for view, shift in enumerate(shifts):
            for _ in range(_STEPS):
                source = _patches_at(centres + shift, scale, planes, views, view + 1)
                step = np.nan_to_num(shifts_between(reference, source, _RIDGE).shifts).clip(-1, 1)
                shift += scale * step
            zncc = np.mean(reference * source, axis=(1, 2))
            shift[~(zncc > _MIN_ZNCC) & (scale > factor)] = 0  # so wide a patch may span two surfaces
            is_tracked[view] = (zncc > _MIN_TIE_ZNCC) & (np.abs(step).max(axis=1) < _MAX_LAST_STEP)

    inverse = inverse.ravel()
    columns, rows = np.moveaxis(centres + shifts, -1, 0)
    found = [reproject(*each, inverse)[:2] for each in zip(transfers, columns, rows, strict=True)]
    return np.array([centres, *np.where(is_tracked[..., None], np.swapaxes(found, 1, 2), np.nan)])


def _patches_at(centres: FloatArray, scale: int, planes: FloatArray, views: SourceViews, view: int) -> FloatArray:
    """Return the patches that one of some downsampled views shows, around places in the full-size reference view."""
    column, row = ((centres.T - (scale - 1) / 2) / scale)[..., None, None]
    return _standardised(views.sampled(view, column + _ACROSS, row + _DOWN, planes))


def _corners(grey: FloatArray, usable: BoolArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and column of the best corner in each square, by the measure of Shi and Tomasi (1994)."""
    down, across = np.gradient(np.nan_to_num(grey))
    xx, xy, yy = (box_mean(each, 2) for each in (across * across, across * down, down * down))
    strength = ((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)) * usable
    side = max(round((grey.size / _TIES) ** 0.5), 1)
    high, wide = np.floor_divide(grey.shape, side)
    squares = (
        strength[: high * side, : wide * side].reshape(high, side, wide, side).swapaxes(1, 2).reshape(high, wide, -1)
    )
    top, left = np.nonzero(squares.max(axis=2) > MIN_VARIANCE)
    row, column = np.divmod(squares.argmax(axis=2)[top, left], side)
    return top * side + row, left * side + column


def _standardised(patches: FloatArray) -> FloatArray:
    centred = patches - patches.mean(axis=(1, 2), keepdims=True)
    return centred / np.sqrt(np.mean(centred**2, axis=(1, 2), keepdims=True) + MIN_VARIANCE)
