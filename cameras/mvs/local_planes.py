"""Edge-aware smoothing of a disparity map by weighted local plane fits (moving least squares).

A plane in the world is a plane in disparity. The fits' sums are spread by recursive filters that stop at edges, as in
Gastal and Oliveira (2011). Each pixel takes the smallest neighbourhood that holds enough weight, so sharp texture keeps
its detail, and blank areas are extrapolated from afar.
"""

import numpy as np

from surfrec._arrays import FloatArray, Single
from surfrec._jit import kernel, subroutine
from surfrec._threads import in_parallel
from surfrec.cameras.image_filters import box_mean
from surfrec.windows import Band, bands_of_height

# Set by hand.
_MAX_SLANT = 0.8  # disparity per pixel; a larger step is an edge
SLANT_RADIUS = 12  # pixels, over which the slant is averaged
_ENOUGH_WEIGHT = 72.0  # the sum of weights at which a neighbourhood counts as much as the next larger one
_RIDGE = 3e-4  # of the squared reach; more would flatten the planes that are extrapolated
_MIN_RIDGE = 0.5  # square pixels
_MARGIN = 3  # reaches, at which a pixel's weight has fallen to 5%

# Chosen for speed.
_BAND_PIXELS = 500_000
_MAX_BARRIER = 30  # beyond this nothing passes anyway, and subnormal numbers slow some processors

# The weighted sums that a plane needs. x and y count from the pixel at hand, so that single precision suffices.
_ONE, _X, _XX, _D, _XD, _Y, _XY, _YY, _YD = range(9)
_IN_ROW, _MOMENTS = 5, 9  # how many of the moments above are summed along a row, and how many there are


def barriers_of(by_colour: FloatArray, disparity: FloatArray, edge: float, *, allows_slant: bool = False) -> FloatArray:
    """Return the edge strengths between neighbours: the steps in colour, plus the squared steps in disparity.

    A step of `edge` weakens their link by a factor of e. With `allows_slant`, the local slant is subtracted first.
    """
    barriers = by_colour.copy()
    for axis, later in ((1, np.s_[0, :, 1:]), (0, np.s_[1, 1:])):
        steps = np.diff(disparity, axis=axis)
        if allows_slant:
            steps -= box_mean(steps * (np.abs(steps) < _MAX_SLANT), SLANT_RADIUS)
        barriers[later] += np.square(steps / np.float32(edge))
    return barriers


def fit_planes(values: FloatArray, weights: FloatArray, barriers: FloatArray, reaches: tuple[float, ...]) -> FloatArray:
    """Return the values on their planes. `reaches` are the neighbourhoods' sizes in pixels, from the largest.

    `barriers` is (2, rows, columns): the edge strength toward the pixel to the left, and toward the one above.
    """
    level = np.float32(np.mean(values[::4, ::4]))
    values, weights = np.asarray(values - level, np.float32), np.ascontiguousarray(weights, np.float32)
    fitted, (rows, columns) = values.copy(), values.shape
    height = max(min(max(_BAND_PIXELS // columns, 12 * int(reaches[0])), -(-rows // 2)), 1)

    def fit_band(widest: Band) -> None:
        passing = np.exp(-np.minimum(barriers[:, widest.window], _MAX_BARRIER), dtype="f4")
        room, sums = np.empty((passing.shape[1], _MOMENTS, columns), "f4"), np.empty((_MOMENTS, columns), "f4")
        for reach in reaches:
            band = Band.around(widest.core, int(_MARGIN * reach), rows)
            across, down = passing[:, Band(band.window, widest.window).inner]
            moments, fading = room[: len(down)], np.float32(np.exp(-1 / reach))
            _spread_down(values[band.window], weights[band.window], across, down, fading, sums, moments)
            ridge = np.float32(_RIDGE * reach**2 + _MIN_RIDGE)
            enough = np.float32(_ENOUGH_WEIGHT * (1e-6 if reach == reaches[0] else 1))  # the largest always counts
            _spread_up(moments, down, fading, band.inner.start, ridge, enough, sums, fitted[band.core])

    # The margins of the bands change the result slightly, so the bands must not depend on the number of threads.
    in_parallel(fit_band, bands_of_height(rows, height, int(_MARGIN * reaches[0])))
    return fitted + level


@kernel
def _spread_down(
    values: FloatArray,
    weights: FloatArray,
    across: FloatArray,
    down: FloatArray,
    fading: Single,
    sums: FloatArray,
    moments: FloatArray,
) -> None:
    """Sum each pixel's neighbours along its row and from the rows above.

    At every step the sums fade, and only a fraction passes the edge: `across` from the left, and `down` from above.
    """
    for y in range(len(moments)):
        own = moments[y]
        _sum_along_row(values[y], weights[y], across[y], fading, own)
        for k in range(_IN_ROW, _MOMENTS):
            for x in range(own.shape[1]):
                own[k, x] = 0
        if y:
            _move_by_a_row(moments[y - 1], np.float32(-1), sums)
            for k in range(_MOMENTS):
                for x in range(own.shape[1]):
                    own[k, x] += fading * down[y, x] * sums[k, x]


@subroutine
def _sum_along_row(
    values: FloatArray, weights: FloatArray, passing: FloatArray, fading: Single, sums: FloatArray
) -> None:
    one = x = xx = d = xd = np.float32(0)
    for j in range(len(values)):
        fraction = fading * passing[j]
        xx, x, xd = fraction * (xx - x - x + one), fraction * (x - one), fraction * (xd - d)
        one, d = fraction * one + weights[j], fraction * d + weights[j] * values[j]
        sums[_ONE, j], sums[_X, j], sums[_XX, j], sums[_D, j], sums[_XD, j] = one, x, xx, d, xd
    fraction = np.float32(0)
    for step in range(len(values)):
        # the rest of this pixel's sums is already in those from the right
        k, own = np.uint64(len(values) - 1 - step), np.float32(1) - fraction * fraction
        xx, x = own * sums[_XX, k] + fraction * (xx + x + x + one), own * sums[_X, k] + fraction * (x + one)
        xd = own * sums[_XD, k] + fraction * (xd + d)
        one, d = own * sums[_ONE, k] + fraction * one, own * sums[_D, k] + fraction * d
        sums[_ONE, k], sums[_X, k], sums[_XX, k], sums[_D, k], sums[_XD, k] = one, x, xx, d, xd
        fraction = fading * passing[k]


@subroutine
def _move_by_a_row(sums: FloatArray, step: Single, moved: FloatArray) -> None:
    """Shift the origin of a row's sums to the next row, for which every y is greater by the `step` of 1 or −1."""
    columns = sums.shape[1]
    for k in range(_IN_ROW):
        for x in range(columns):
            moved[k, x] = sums[k, x]
    for x in range(columns):
        moved[_YY, x] = sums[_YY, x] + (step + step) * sums[_Y, x] + sums[_ONE, x]
    for with_y, without in ((_Y, _ONE), (_XY, _X), (_YD, _D)):
        for x in range(columns):
            moved[with_y, x] = sums[with_y, x] + step * sums[without, x]


@kernel
def _spread_up(
    moments: FloatArray,
    down: FloatArray,
    fading: Single,
    margin: int,
    ridge: Single,
    enough: Single,
    sums: FloatArray,
    fitted: FloatArray,
) -> None:
    """Add the rows below, and move each value toward its neighbourhood's plane."""
    for y in range(len(moments) - 1, margin - 1, -1):
        own = moments[y]
        if y < len(moments) - 1:
            _move_by_a_row(moments[y + 1], np.float32(1), sums)
            passing = down[y + 1]
            for k in range(_MOMENTS):
                for x in range(own.shape[1]):
                    fraction = fading * passing[x]
                    own[k, x] = (np.float32(1) - fraction * fraction) * own[k, x] + fraction * sums[k, x]
        if y < margin + len(fitted):
            _move_toward_planes(own, ridge, enough, fitted[y - margin])


@subroutine
def _move_toward_planes(m: FloatArray, ridge: Single, enough: Single, fitted: FloatArray) -> None:
    """Blend each value with its fitted plane, by that plane's weight.

    `ridge` levels a plane through collinear points.
    """
    for j in range(len(fitted)):
        scale = np.float32(1) / max(m[_ONE, j], np.float32(1e-30))
        x, y, d = m[_X, j] * scale, m[_Y, j] * scale, m[_D, j] * scale
        xx, yy, xy = m[_XX, j] * scale - x * x + ridge, m[_YY, j] * scale - y * y + ridge, m[_XY, j] * scale - x * y
        xd, yd = m[_XD, j] * scale - x * d, m[_YD, j] * scale - y * d
        inverse = np.float32(1) / max(xx * yy - xy * xy, ridge * ridge)
        plane = d - inverse * ((yy * xd - xy * yd) * x + (xx * yd - xy * xd) * y)
        leverage = np.float32(1) + inverse * abs(yy * x * x - (xy + xy) * x * y + xx * y * y)
        fitted[j] += (plane - fitted[j]) * m[_ONE, j] / (m[_ONE, j] + enough * leverage)
