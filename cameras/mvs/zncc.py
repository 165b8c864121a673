"""Photo-consistency along a surface, by zero-mean normalized cross-correlation (ZNCC) in slanted windows.

It tells which views see each pixel, corrects the depth by one Lucas-Kanade step, and gives that step's precision. The
offsets across the epipolar lines, which no depth can explain, measure the error of the poses.

The windows are slanted as in Furukawa and Ponce (2010).
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.lucas_kanade import shift_along_line, shifts_between
from surfrec.cameras.mvs.warp import SourceViews

# Set by hand.
_RADIUS = 2  # pixels, of a window
_MIN_VARIANCE = np.float32(0.3)  # square grey levels, which rounding and compression leave even on a blank wall
_DEPTH_RIDGE = 1e-3  # on the information of the depth correction

# The measurement of the pose error, set by hand.
_PATCHES, _PATCH_RADIUS = 3000, 4  # their number at most, and pixels
_MIN_PATCH_ZNCC = 0.7  # a patch with a lower ZNCC is not used
_PATCH_RIDGE = 0.05  # on a patch's squared gradients, at a contrast of 1
_REGIONS = 4  # along each side of the image; each gives the median offset of its patches
_MIN_PATCHES_IN_REGION = 30  # a region with fewer gives none

# The terms that are averaged over a window, and the two factors of each product among them.
_TERMS = 9
_UNSEEN, _OWN, _OTHER, _CHANGE, _OTHER_OTHER, _OWN_OTHER, _CHANGE_OWN, _CHANGE_OTHER, _CHANGE_CHANGE = range(_TERMS)
_PRODUCTS = (
    (_OTHER_OTHER, _OTHER, _OTHER),
    (_OWN_OTHER, _OWN, _OTHER),
    (_CHANGE_OWN, _CHANGE, _OWN),
    (_CHANGE_OTHER, _CHANGE, _OTHER),
    (_CHANGE_CHANGE, _CHANGE, _CHANGE),
)


class PhotoConsistency(NamedTuple):
    """Rasters of the reference view, with depths counted in steps of the sweep.

    Attributes
    ----------
    zncc_by_view : (source views, rows, columns); the ZNCC, or NaN where that view shows nothing.
    shift : the Lucas-Kanade correction of the depth, from the views that correlate.
    information : the precision of that correction: the squared gradient over the images' noise variance.
    """

    zncc_by_view: FloatArray
    shift: FloatArray
    information: FloatArray


def photo_consistency(grey: FloatArray, sources: SourceViews, inverse: FloatArray, step: float) -> PhotoConsistency:
    """Return each source view's ZNCC, and a Lucas-Kanade depth correction, in windows that slant with the surface."""
    reference = np.nan_to_num(grey)
    reference_mean = box_mean(reference, _RADIUS)
    reference_variance = (box_mean(reference * reference, _RADIUS) - reference_mean**2).clip(0) + _MIN_VARIANCE
    zncc_by_view, (gradient, information) = (
        np.empty((len(sources.matrices), *reference.shape), "f4"),
        np.zeros((2, *reference.shape), "f4"),
    )
    nearer, farther = (inverse + np.float32(move * step) for move in (0.5, -0.5))
    terms = np.empty((2 * _RADIUS + 1, _TERMS, reference.shape[1] + 2 * _RADIUS), np.float32)
    for view, correlation in enumerate(zncc_by_view):
        source, change = sources.warped(view, inverse), sources.warped(view, nearer)
        change -= sources.warped(view, farther)
        _add_view(
            (grey, source, change),
            reference_variance,
            terms,
            np.empty_like(terms[:2]),
            correlation,
            gradient,
            information,
        )
    return PhotoConsistency(zncc_by_view, shift_along_line(gradient, information, _DEPTH_RIDGE), information)


@kernel
def _add_view(
    images: tuple[FloatArray, FloatArray, FloatArray],
    reference_variances: FloatArray,
    terms: FloatArray,
    sums: FloatArray,
    correlation: FloatArray,
    gradient: FloatArray,
    information: FloatArray,
) -> None:
    """Find one source view's ZNCC, and add its terms to the normal equation of the depth correction.

    `images` are the reference, the warped source, and the latter's derivative by depth. `terms` is a ring buffer of a
    window's rows.
    """
    (rows, columns), (grey, source, change) = correlation.shape, images
    zero, one = np.float32(0), np.float32(1)
    for i in range(-2 * _RADIUS, rows):
        entering = min(max(i + _RADIUS, 0), rows - 1)
        _list_terms(grey[entering], source[entering], change[entering], terms[i % len(terms)])
        if i < 0:
            continue
        _average_windows(terms, sums)
        m, gains = sums[1], sums[0, 0]
        for j in range(columns):
            variance = max(m[_OTHER_OTHER, j] - m[_OTHER, j] * m[_OTHER, j], zero) + _MIN_VARIANCE
            gains[j] = np.sqrt(reference_variances[i, j] / variance)
            covariance = m[_OWN_OTHER, j] - m[_OWN, j] * m[_OTHER, j]
            correlation[i, j] = covariance * gains[j] / reference_variances[i, j] if m[_UNSEEN, j] == 0 else zero
        for j in range(columns):
            zncc, gain = min(max(correlation[i, j], zero), np.float32(0.999)), gains[j]
            with_reference = m[_CHANGE_OWN, j] - m[_CHANGE, j] * m[_OWN, j]
            with_source = m[_CHANGE_OTHER, j] - m[_CHANGE, j] * m[_OTHER, j]
            weight = (zncc * zncc) * (zncc * zncc) * gain / (np.float32(2) * reference_variances[i, j] * (one - zncc))
            gradient[i, j] += weight * (with_reference - gain * with_source)
            information[i, j] += weight * gain * max(m[_CHANGE_CHANGE, j] - m[_CHANGE, j] * m[_CHANGE, j], zero)
        for j in range(columns):
            correlation[i, j] = np.nan if np.isnan(grey[i, j] + source[i, j] + change[i, j]) else correlation[i, j]


@subroutine
def _list_terms(grey: FloatArray, source: FloatArray, change: FloatArray, terms: FloatArray) -> None:
    """Fill in the terms of one row, repeating its end pixels."""
    columns, zero = len(grey), np.float32(0)
    for j in range(columns):
        is_unseen = np.isnan(grey[j] + source[j] + change[j])
        terms[_UNSEEN, _RADIUS + j], terms[_OWN, _RADIUS + j] = is_unseen, zero if is_unseen else grey[j]
        terms[_OTHER, _RADIUS + j] = zero if is_unseen else source[j]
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


def epipolar_errors(grey: FloatArray, sources: SourceViews, inverse: FloatArray, valid: BoolArray) -> FloatArray:
    """Return each source view's RMS offset across the epipolar lines, in pixels, or NaN.

    No depth can explain that offset, so it is the error of the poses and the lens. Their error along the epipolar
    lines, which passes for depth, is taken to be of the same order.
    """
    rows, columns = np.nonzero(valid[_PATCH_RADIUS:-_PATCH_RADIUS, _PATCH_RADIUS:-_PATCH_RADIUS])
    rows, columns = (each[:: len(each) // _PATCHES + 1] for each in (rows, columns))
    region = rows * _REGIONS // len(valid) * _REGIONS + columns * _REGIONS // valid.shape[1]
    side = 2 * _PATCH_RADIUS + 1
    down, across = np.indices((side, side)).reshape(2, -1, 1)
    patches = (rows + down) * grey.shape[1] + columns + across  # one in each column
    reference, misfits = _standardised(grey.take(patches)), np.full(len(sources.matrices), np.nan)
    for view, matrix in enumerate(sources.matrices):
        source = _standardised(sources.warped(view, inverse).take(patches))
        is_matched = np.mean(reference * source, axis=0) > _MIN_PATCH_ZNCC
        first, second = (each.T[is_matched].reshape(-1, side, side) for each in (reference, source))
        x, y = shifts_between(first, second, _PATCH_RIDGE).shifts.T

        epipole = np.linalg.solve(matrix[:, :3], matrix[:, 3])
        toward_x, toward_y = (epipole[k] - epipole[2] * at[is_matched] for k, at in enumerate((columns, rows)))
        off = (y * toward_x - x * toward_y) / np.hypot(toward_x, toward_y)
        in_regions = [off[region[is_matched] == each] for each in range(_REGIONS**2)]
        if medians := [np.median(each) for each in in_regions if len(each) >= _MIN_PATCHES_IN_REGION]:
            misfits[view] = np.sqrt(np.mean(np.square(medians)))
    return misfits


def _standardised(patches: FloatArray) -> FloatArray:
    centred = patches - patches.mean(axis=0)
    return centred / np.sqrt(np.mean(centred**2, axis=0) + _MIN_VARIANCE)
