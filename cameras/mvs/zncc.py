"""Compare the photographs along a surface: who sees each pixel, how far the surface is off, and how sure that is."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.warp import Others

_RADIUS = 2  # pixels, of a window
_FAINTEST = np.float32(0.3)  # the variance in grey levels that rounding and compression leave, even of a blank wall
_PATCHES, _PATCH_RADIUS, _REGIONS = 3000, 4, 4  # in which the poses' error is measured; the last along each side

# What is averaged over a window, and of which two each product is.
_TERMS = 9
_UNSEEN, _OWN, _OTHER, _CHANGE, _OTHER_OTHER, _OWN_OTHER, _CHANGE_OWN, _CHANGE_OTHER, _CHANGE_CHANGE = range(_TERMS)
_PRODUCTS = (
    (_OTHER_OTHER, _OTHER, _OTHER),
    (_OWN_OTHER, _OWN, _OTHER),
    (_CHANGE_OWN, _CHANGE, _OWN),
    (_CHANGE_OTHER, _CHANGE, _OTHER),
    (_CHANGE_CHANGE, _CHANGE, _CHANGE),
)


class Likeness(NamedTuple):
    """In each pixel, with depths counted in steps of the sweep.

    Attributes
    ----------
    by_view : (others, rows, columns); the correlation of the windows, or NaN where that view shows nothing.
    shift : what would make the views that agree fit best, by one step of Lucas and Kanade.
    information : the texture that they share over what they do not share, which is their noise.
    """

    by_view: FloatArray
    shift: FloatArray
    information: FloatArray


def compare(grey: FloatArray, others: Others, inverse: FloatArray, step: float) -> Likeness:
    """The others are warped onto the surface, so windows slant with it. Each window has its own exposure."""
    own = np.nan_to_num(grey)
    own_mean = box_mean(own, _RADIUS)
    own_variance = (box_mean(own * own, _RADIUS) - own_mean**2).clip(0) + _FAINTEST
    by_view, (pull, information) = np.empty((len(others.matrices), *own.shape), "f4"), np.zeros((2, *own.shape), "f4")
    nearer, farther = (inverse + np.float32(move * step) for move in (0.5, -0.5))
    terms = np.empty((2 * _RADIUS + 1, _TERMS, own.shape[1] + 2 * _RADIUS), np.float32)
    for view, correlation in enumerate(by_view):
        other, change = others.warped(view, inverse), others.warped(view, nearer)
        change -= others.warped(view, farther)
        _add_view((grey, other, change), own_variance, terms, np.empty_like(terms[:2]), correlation, pull, information)
    return Likeness(by_view, (pull / (information + np.float32(1e-3))).clip(-1, 1), information)


@kernel
def _add_view(
    pictures: tuple[FloatArray, FloatArray, FloatArray],
    own_variances: FloatArray,
    terms: FloatArray,
    sums: FloatArray,
    correlation: FloatArray,
    pull: FloatArray,
    information: FloatArray,
) -> None:
    """`pictures` are the own one, the other, and its change with one step nearer. `terms` holds a window's rows."""
    (rows, columns), (grey, other, change) = correlation.shape, pictures
    zero, one = np.float32(0), np.float32(1)
    for i in range(-2 * _RADIUS, rows):
        entering = min(max(i + _RADIUS, 0), rows - 1)
        _list_terms(grey[entering], other[entering], change[entering], terms[i % len(terms)])
        if i < 0:
            continue
        _average_windows(terms, sums)
        m, gains = sums[1], sums[0, 0]
        for j in range(columns):
            variance = max(m[_OTHER_OTHER, j] - m[_OTHER, j] * m[_OTHER, j], zero) + _FAINTEST
            gains[j] = np.sqrt(own_variances[i, j] / variance)
            covariance = m[_OWN_OTHER, j] - m[_OWN, j] * m[_OTHER, j]
            correlation[i, j] = covariance * gains[j] / own_variances[i, j] if m[_UNSEEN, j] == 0 else zero
        for j in range(columns):
            alike, gain = min(max(correlation[i, j], zero), np.float32(0.999)), gains[j]
            with_own = m[_CHANGE_OWN, j] - m[_CHANGE, j] * m[_OWN, j]
            with_other = m[_CHANGE_OTHER, j] - m[_CHANGE, j] * m[_OTHER, j]
            weight = (alike * alike) * (alike * alike) * gain / (np.float32(2) * own_variances[i, j] * (one - alike))
            pull[i, j] += weight * (with_own - gain * with_other)
            information[i, j] += weight * gain * max(m[_CHANGE_CHANGE, j] - m[_CHANGE, j] * m[_CHANGE, j], zero)
        for j in range(columns):
            correlation[i, j] = np.nan if np.isnan(grey[i, j] + other[i, j] + change[i, j]) else correlation[i, j]


@subroutine
def _list_terms(grey: FloatArray, other: FloatArray, change: FloatArray, terms: FloatArray) -> None:
    """Write down all that is averaged of one row, with its ends continued."""
    columns, zero = len(grey), np.float32(0)
    for j in range(columns):
        is_unseen = np.isnan(grey[j] + other[j] + change[j])
        terms[_UNSEEN, _RADIUS + j], terms[_OWN, _RADIUS + j] = is_unseen, zero if is_unseen else grey[j]
        terms[_OTHER, _RADIUS + j] = zero if is_unseen else other[j]
        terms[_CHANGE, _RADIUS + j] = zero if is_unseen else change[j]
    for term, first, second in _PRODUCTS:
        product, one, two = terms[term], terms[first], terms[second]
        for j in range(len(product)):
            product[j] = one[j] * two[j]
    for term in range(_TERMS):
        for j in range(_RADIUS):
            terms[term, j], terms[term, _RADIUS + columns + j] = (
                terms[term, _RADIUS],
                terms[term, _RADIUS + columns - 1],
            )


@subroutine
def _average_windows(terms: FloatArray, sums: FloatArray) -> None:
    """Fill in the sums down the window, and then its means."""
    for term in range(_TERMS):
        down, means = sums[0, term], sums[1, term]
        for j in range(len(down)):
            total = np.float32(0)
            for k in range(2 * _RADIUS + 1):
                total += terms[k, term, j]
            down[j] = total
        for j in range(len(down) - 2 * _RADIUS):
            total = np.float32(0)
            for k in range(2 * _RADIUS + 1):
                total += down[j + k]
            means[j] = total * np.float32(1 / (2 * _RADIUS + 1) ** 2)


def misfit_of_poses(grey: FloatArray, others: Others, inverse: FloatArray, sure: BoolArray) -> FloatArray:
    """Return for each of the others by how many pixels it is typically off across the line of sight, or NaN.

    No depth can explain that, so it is the error of the poses and the lens. They err alike along that line.
    """
    rows, columns = np.nonzero(sure[_PATCH_RADIUS:-_PATCH_RADIUS, _PATCH_RADIUS:-_PATCH_RADIUS])
    rows, columns = (each[:: len(each) // _PATCHES + 1] for each in (rows, columns))
    region = rows * _REGIONS // len(sure) * _REGIONS + columns * _REGIONS // sure.shape[1]
    side = 2 * _PATCH_RADIUS + 1
    down, across = np.indices((side, side)).reshape(2, -1, 1)
    patches = (rows + down) * grey.shape[1] + columns + across  # one in each column
    own, misfits = _standardised(grey.take(patches)), np.full(len(others.matrices), np.nan)
    for view, matrix in enumerate(others.matrices):
        other = _standardised(others.warped(view, inverse).take(patches))
        is_alike = np.mean(own * other, axis=0) > 0.7
        both, difference = (each.reshape(side, side, -1) for each in (own + other, own - other))
        slopes = np.array([both[1:-1, 2:] - both[1:-1, :-2], both[2:, 1:-1] - both[:-2, 1:-1]]) / 4
        normal = np.einsum("aijp,bijp->abp", slopes, slopes).T[is_alike] + 0.05 * np.eye(2)
        pull = np.einsum("aijp,ijp->ap", slopes, difference[1:-1, 1:-1]).T[is_alike]
        x, y = np.linalg.solve(normal, pull[..., None])[..., 0].T

        epipole = np.linalg.solve(matrix[:, :3], matrix[:, 3])
        toward_x, toward_y = (epipole[k] - epipole[2] * at[is_alike] for k, at in enumerate((columns, rows)))
        off = (y * toward_x - x * toward_y) / np.hypot(toward_x, toward_y)
        in_regions = [off[region[is_alike] == each] for each in range(_REGIONS**2)]
        if medians := [np.median(each) for each in in_regions if len(each) >= 30]:
            misfits[view] = np.sqrt(np.mean(np.square(medians)))
    return misfits


def _standardised(patches: FloatArray) -> FloatArray:
    centred = patches - patches.mean(axis=0)
    return centred / np.sqrt(np.mean(centred**2, axis=0) + _FAINTEST)
