"""The photographs' likelihood along a surface: which views agree at each pixel, and how its depth should change.

The source views are warped onto the surface, so that windows slant with it (Furukawa and Ponce 2010). A view's weight
comes from its zero-mean normalized cross-correlation (ZNCC) with the reference, so occluded and shiny places say
little. The views' disagreement in one pixel, over its derivative by depth, is then one Gauss-Newton row (Vu et al.
2012). The unknown albedo is eliminated as the views' weighted mean (Wolf 1999, section 4).
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.warp import SourceViews

# Set by hand.
RADIUS = 2  # pixels, of a window
MIN_VARIANCE = np.float32(0.3)  # square grey levels, which rounding and compression leave even on a blank wall
_MAX_ZNCC = np.float32(0.999)  # which keeps a weight finite
_MIN_FORESHORTENING = np.float32(0.5)  # of a source view against the reference, in the derivative by depth

# A derivative of five taps. Central differences understate that of fine texture, and the step then overshoots.
_NEAR, _FAR = np.float32(3 / 4), np.float32(1 / 8)

# Weighted sums over the source views. `X` and `Y` are how far a view's image moves for a step in depth.
_SUMS = 10
_WEIGHT, _LARGEST_WEIGHT, _LEVEL, _X, _Y, _XX, _XY, _YY, _X_LEVEL, _Y_LEVEL = range(_SUMS)


class PhotoConsistency(NamedTuple):
    """Rasters of the reference view, with depths counted in steps of the sweep.

    Attributes
    ----------
    zncc_by_view : (source views, rows, columns); the ZNCC, or NaN where that view shows nothing.
    precision, information : each pixel's own normal equation, `precision · change of depth = information`.
    """

    zncc_by_view: FloatArray
    precision: FloatArray
    information: FloatArray


class _Reference(NamedTuple):
    """The reference view with its windows' mean and variance, and the surface in inverse depth with its slopes."""

    grey: FloatArray
    mean: FloatArray
    variance: FloatArray
    inverse: FloatArray
    step: np.float32


def photo_consistency(grey: FloatArray, sources: SourceViews, inverse: FloatArray, step: float) -> PhotoConsistency:
    """Compare the source views with the reference, along a surface of this inverse depth."""
    filled = np.nan_to_num(grey)
    mean = box_mean(filled, RADIUS)
    variance = (box_mean(filled * filled, RADIUS) - mean**2).clip(0) + MIN_VARIANCE
    reference = _Reference(grey, mean, variance, inverse, np.float32(step))
    rows, columns = grey.shape
    zncc_by_view, sums = np.empty((len(sources.matrices), rows, columns), "f4"), np.zeros((rows, _SUMS, columns), "f4")
    scratch = np.empty((2, 3, columns + 2 * RADIUS), np.float32)
    for view, matrix in enumerate(sources.matrices):
        epipole = np.linalg.solve(matrix[:, :3], matrix[:, 3])
        _add_view(reference, sources.warped(view, inverse), epipole, scratch, zncc_by_view[view], sums)
    albedo, (precision, information) = np.zeros((rows + 4, columns + 4), "f4"), np.empty((2, rows, columns), "f4")
    _eliminate_albedo(filled - mean, sums, albedo, precision, information)
    return PhotoConsistency(zncc_by_view, precision, information)


@kernel
def _add_view(
    reference: _Reference,
    source: FloatArray,
    epipole: FloatArray,
    scratch: FloatArray,
    correlation: FloatArray,
    sums: FloatArray,
) -> None:
    """Find a warped source view's ZNCC, and add it to the sums at the reference's local brightness and contrast."""
    (rows, columns), (grey, means, variances, inverse, step) = source.shape, reference
    zero, one = np.float32(0), np.float32(1)
    for i in range(rows):
        _average_windows(grey, source, i, scratch)
        windows, levels, weights, slopes = scratch[1], scratch[0, 0], scratch[0, 1], scratch[0, 2]
        for j in range(columns):
            mean = windows[0, j]
            gain = np.sqrt(variances[i, j] / (max(windows[1, j] - mean * mean, zero) + MIN_VARIANCE))
            zncc = (windows[2, j] - means[i, j] * mean) * gain / variances[i, j]
            is_whole = zncc == zncc
            correlation[i, j] = (zncc if is_whole else zero) + zero * (grey[i, j] + source[i, j])
            zncc = min(zncc, _MAX_ZNCC) if zncc > zero else zero
            levels[j] = gain * (source[i, j] - mean) if is_whole else zero
            weights[j] = zncc * zncc / (variances[i, j] * (one - zncc))

        row, above, below, own = inverse[i], inverse[max(i - 1, 0)], inverse[min(i + 1, rows - 1)], sums[i]
        slopes[0] = slopes[columns - 1] = zero
        for j in range(columns - 2):
            slopes[j + 1] = row[j + 2] - row[j]
        for j in range(columns):
            scale = one / (one + row[j] * epipole[2])
            x, y = (epipole[0] - np.float32(j) * epipole[2]) * scale, (epipole[1] - np.float32(i) * epipole[2]) * scale
            stretch = one + np.float32(0.5) * (x * slopes[j] + y * (below[j] - above[j]))
            scale = step / max(stretch, _MIN_FORESHORTENING) if weights[j] > zero else zero
            windows[0, j], windows[1, j] = x * scale, y * scale
        _add_products(weights, levels, windows[0], windows[1], own)


@subroutine
def _average_windows(grey: FloatArray, source: FloatArray, i: int, scratch: FloatArray) -> None:
    """Fill `scratch[1]` with one row's window means of the source, its square, and its product with the reference."""
    (rows, columns), down = source.shape, scratch[0]
    down[:] = 0
    plain, squares, products = down[0, RADIUS:], down[1, RADIUS:], down[2, RADIUS:]
    for k in range(i - RADIUS, i + RADIUS + 1):
        own, other = grey[min(max(k, 0), rows - 1)], source[min(max(k, 0), rows - 1)]
        for j in range(columns):
            plain[j] += other[j]
            squares[j] += other[j] * other[j]
            products[j] += other[j] * own[j]
    for term in range(3):
        padded, means = down[term], scratch[1, term]
        for j in range(RADIUS):
            padded[j], padded[RADIUS + columns + j] = padded[RADIUS], padded[RADIUS + columns - 1]
        for j in range(columns):
            total = np.float32(0)
            for k in range(2 * RADIUS + 1):
                total += padded[j + k]
            means[j] = total * np.float32(1 / (2 * RADIUS + 1) ** 2)


@subroutine
def _add_products(weights: FloatArray, levels: FloatArray, x: FloatArray, y: FloatArray, sums: FloatArray) -> None:
    """One short loop for each few sums, so that all vectorise."""
    columns = sums.shape[1]
    for j in range(columns):
        sums[_WEIGHT, j] += weights[j]
        sums[_LARGEST_WEIGHT, j] = max(sums[_LARGEST_WEIGHT, j], weights[j])
    for total, factor in ((_LEVEL, levels), (_X, x), (_Y, y)):
        for j in range(columns):
            sums[total, j] += weights[j] * factor[j]
    for total, first, second in ((_XX, x, x), (_XY, x, y), (_YY, y, y), (_X_LEVEL, x, levels), (_Y_LEVEL, y, levels)):
        for j in range(columns):
            sums[total, j] += weights[j] * first[j] * second[j]


@kernel
def _eliminate_albedo(
    levels: FloatArray, sums: FloatArray, albedo: FloatArray, precision: FloatArray, information: FloatArray
) -> None:
    """Fill in each pixel's normal equation. The reference's `levels` do not move, and count as its best source does.

    The gradient is that of the views' mean, which has less noise than any one of them. `albedo` has a rim of 2.
    """
    (rows, columns), tiny = levels.shape, np.float32(1e-12)
    for i in range(rows):
        s, row = sums[i], albedo[i + 2, 2:]
        for j in range(columns):
            own = s[_LARGEST_WEIGHT, j] + tiny
            row[j] = (s[_LEVEL, j] + own * levels[i, j]) / (s[_WEIGHT, j] + own)
    for i in range(rows):
        s, row, column = sums[i], albedo[i + 2], albedo[i : i + 5, 2:]
        for j in range(columns):
            across = _NEAR * (row[j + 3] - row[j + 1]) - _FAR * (row[j + 4] - row[j])
            down = _NEAR * (column[3, j] - column[1, j]) - _FAR * (column[4, j] - column[0, j])
            change = across * s[_X, j] + down * s[_Y, j]
            squares = across * (across * s[_XX, j] + (down + down) * s[_XY, j]) + down * down * s[_YY, j]
            total = s[_WEIGHT, j] + s[_LARGEST_WEIGHT, j] + tiny
            precision[i, j] = max(squares - change * change / total, np.float32(0))
            information[i, j] = change * row[j + 2] - across * s[_X_LEVEL, j] - down * s[_Y_LEVEL, j]
