"""Local planes through weighted matches. Planes in the world are planes in disparity.

Each pixel takes the smallest neighbourhood that holds enough information, so sharp texture keeps its detail, and
blank ground is continued from afar. Neighbourhoods end at edges.
"""

import numpy as np

from surfrec._arrays import FloatArray, Single
from surfrec._jit import kernel, subroutine
from surfrec._threads import in_parallel
from surfrec.cameras.image_filters import box_mean

_STEEPEST, SLANT_RADIUS = 0.8, 12  # pixels: the largest step of a slant, and over which slants are averaged
_ENOUGH = 72.0  # the sum of weights with which a neighbourhood counts as much as the next larger one
_RIDGE = 3e-4  # of the squared reach; more would flatten the planes that are continued
_BAND_PIXELS = 500_000
_MOST_BARRIER = 30  # beyond this nothing passes anyway, and tiny numbers slow some processors

# The weighted sums that a plane needs. x and y count from the pixel at hand, so that single precision suffices.
_ONE, _X, _XX, _D, _XD, _Y, _XY, _YY, _YD = range(9)
_IN_ROW, _MOMENTS = 5, 9


def barriers_of(by_colour: FloatArray, disparity: FloatArray, edge: float, *, allows_slant: bool = False) -> FloatArray:
    """Add the steps in disparity to those in colour. A step of `edge` parts neighbours by a factor of e."""
    barriers = by_colour.copy()
    for axis, later in ((1, np.s_[0, :, 1:]), (0, np.s_[1, 1:])):
        steps = np.diff(disparity, axis=axis)
        if allows_slant:
            steps -= box_mean(steps * (np.abs(steps) < _STEEPEST), SLANT_RADIUS)
        barriers[later] += np.square(steps / np.float32(edge))
    return barriers


def fit_planes(values: FloatArray, weights: FloatArray, barriers: FloatArray, reaches: tuple[float, ...]) -> FloatArray:
    """Return the values on their planes. `reaches` are the neighbourhoods' sizes in pixels, from the largest.

    `barriers` is (2, rows, columns): how much parts each pixel from the one to its left, and from the one above.
    """
    level = np.float32(np.mean(values[::4, ::4]))
    values, weights = np.asarray(values - level, np.float32), np.ascontiguousarray(weights, np.float32)
    fitted, (rows, columns) = values.copy(), values.shape
    height = max(min(max(_BAND_PIXELS // columns, 12 * int(reaches[0])), -(-rows // 2)), 1)

    def fit_band(top: int) -> None:
        first = max(top - int(3 * reaches[0]), 0)
        passing = np.exp(
            -np.minimum(barriers[:, first : top + height + int(3 * reaches[0])], _MOST_BARRIER), dtype="f4"
        )
        room, sums = np.empty((passing.shape[1], _MOMENTS, columns), "f4"), np.empty((_MOMENTS, columns), "f4")
        for reach in reaches:
            span = slice(max(top - int(3 * reach), 0), top + height + int(3 * reach))
            across, down = passing[:, span.start - first : span.stop - first]
            moments, fading = room[: len(down)], np.float32(np.exp(-1 / reach))
            _spread_down(values[span], weights[span], across, down, fading, sums, moments)
            ridge, enough = (
                np.float32(_RIDGE * reach**2 + 0.5),
                np.float32(_ENOUGH * (1e-6 if reach == reaches[0] else 1)),
            )
            _spread_up(moments, down, fading, top - span.start, ridge, enough, sums, fitted[top : top + height])

    # Bands do not depend on the number of threads, since their margins leave a trace.
    in_parallel(fit_band, range(0, rows, height))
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

    At every step they fade, and only a share passes: `across` from the left, and `down` from above.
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
        share = fading * passing[j]
        xx, x, xd = share * (xx - x - x + one), share * (x - one), share * (xd - d)
        one, d = share * one + weights[j], share * d + weights[j] * values[j]
        sums[_ONE, j], sums[_X, j], sums[_XX, j], sums[_D, j], sums[_XD, j] = one, x, xx, d, xd
    share = np.float32(0)
    for step in range(len(values)):
        k, own = np.uint64(len(values) - 1 - step), np.float32(1) - share * share  # the rest came back from the right
        xx, x = own * sums[_XX, k] + share * (xx + x + x + one), own * sums[_X, k] + share * (x + one)
        xd = own * sums[_XD, k] + share * (xd + d)
        one, d = own * sums[_ONE, k] + share * one, own * sums[_D, k] + share * d
        sums[_ONE, k], sums[_X, k], sums[_XX, k], sums[_D, k], sums[_XD, k] = one, x, xx, d, xd
        share = fading * passing[k]


@subroutine
def _move_by_a_row(sums: FloatArray, step: Single, moved: FloatArray) -> None:
    """Copy the sums of a row as the next one sees them, for which every y is greater by the `step` of 1 or −1."""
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
                    share = fading * passing[x]
                    own[k, x] = (np.float32(1) - share * share) * own[k, x] + share * sums[k, x]
        if y < margin + len(fitted):
            _move_toward_planes(own, ridge, enough, fitted[y - margin])


@subroutine
def _move_toward_planes(m: FloatArray, ridge: Single, enough: Single, fitted: FloatArray) -> None:
    """`ridge` levels a plane whose points lie on a line."""
    for j in range(len(fitted)):
        scale = np.float32(1) / max(m[_ONE, j], np.float32(1e-30))
        x, y, d = m[_X, j] * scale, m[_Y, j] * scale, m[_D, j] * scale
        xx, yy, xy = m[_XX, j] * scale - x * x + ridge, m[_YY, j] * scale - y * y + ridge, m[_XY, j] * scale - x * y
        xd, yd = m[_XD, j] * scale - x * d, m[_YD, j] * scale - y * d
        inverse = np.float32(1) / max(xx * yy - xy * xy, ridge * ridge)
        plane = d - inverse * ((yy * xd - xy * yd) * x + (xx * yd - xy * xd) * y)
        leverage = np.float32(1) + inverse * abs(yy * x * x - (xy + xy) * x * y + xx * y * y)
        fitted[j] += (plane - fitted[j]) * m[_ONE, j] / (m[_ONE, j] + enough * leverage)
