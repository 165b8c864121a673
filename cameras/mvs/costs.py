"""The matching cost: the Hamming distance of 5 × 5 census transforms, plus the difference of the gradients.

The census transform is that of Zabih and Woodfill (1994). Both terms are truncated, and neither depends on exposure.
`fill_row_costs` fills the cost volume of a rectified pair, and `plane_sweep.py` that of several views.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.mvs.simd import LANES, counting, differing_bits, distance, empty_lanes, full, load, store

COST_SCALE = 16  # a volume holds costs times this, so that integer smoothing loses little
CONTRAST = 50.0  # the standard deviation, in grey levels, to which images are normalized. It defines a grey level

# The cost, set by hand.
CENSUS_WEIGHT = 6  # for each bit that differs
CENSUS_LIMIT = 66  # at which that term is truncated
GRADIENT_GAIN = 14.0  # for each grey level a pixel by which the gradients differ
GRADIENT_LIMIT = 54  # at which that term is truncated
MAX_COST = 120  # the sum of the two limits
UNSEEN_COST = 95  # beyond the other image's edge: worse than a match, better than a mismatch
_GUIDE_WIDTH = 2.5  # labels from a guide, at which its penalty is full


class CostVolume(NamedTuple):
    """A cost volume that holds only each pixel's own range of labels, so that its size does not grow with the scene's.

    A label is a disparity, or a step in inverse depth. Ranges are rounded out to whole SIMD vectors of `LANES`.

    Attributes
    ----------
    first, stop : (rows, columns); each pixel's lowest label, and one past its highest.
    origin : (rows, columns); the cost of a pixel's label is at `costs[origin + label]`.
    costs : int16, flat.
    """

    first: IntArray
    stop: IntArray
    origin: IntArray
    costs: IntArray

    @classmethod
    def spanning(cls, lowest: IntArray, highest: IntArray) -> "CostVolume":
        """Make room for at least these labels, which are not negative."""
        first, stop = (np.int16(LANES) * (end.astype(np.int16) // LANES) for end in (lowest, highest + LANES))
        ends = np.cumsum(stop - first, dtype=np.int32).reshape(first.shape)
        return cls(first, stop, ends - stop, empty_lanes(ends[-1, -1]))


class Features(NamedTuple):
    """Each pixel's census bits, and its scaled horizontal gradient."""

    census: IntArray
    gradient: IntArray

    def mirrored(self) -> "Features":
        return Features(*(np.ascontiguousarray(part[:, ::-1]) for part in self))


def standard_colours(image: FloatArray) -> FloatArray:
    """Return (rows, columns, 3) at the standard `CONTRAST`, so that bit depth and exposure do not matter."""
    image = np.atleast_3d(image)[..., :3]
    colours = (image if image.shape[2] == 3 else image[..., [0] * 3]).astype(np.result_type(image, np.float32), "C")
    if image.dtype.kind == "f" and not np.isfinite(colours.sum()):
        colours = np.nan_to_num(colours, nan=np.nanmean(colours) if np.isfinite(colours).any() else 0)
    return to_standard_contrast(colours).astype(np.float32, copy=False)


def to_standard_contrast(colours: FloatArray) -> FloatArray:
    """Scale finite colours to the standard `CONTRAST`, in place."""
    spread = float(colours[::3, ::3].copy().std())
    colours *= CONTRAST / spread if spread else 0
    return colours


def grey_of(colours: FloatArray) -> FloatArray:
    """Return the mean of the channels, in single precision unless they have more."""
    add = partial(np.add, dtype=np.result_type(colours, np.float32))
    return reduce(add, np.moveaxis(colours, -1, 0)) / np.float32(colours.shape[-1])


def features_of(grey: FloatArray, gain: float) -> Features:
    """Return an image's census transform and its Sobel gradient, which `gain` multiplies."""
    features = Features(np.zeros(grey.shape, np.uint32), np.empty(grey.shape, np.int16))
    _describe_rows(np.pad(grey, 2, "edge").ravel(), gain, *features)
    return features


@kernel
def _describe_rows(padded: FloatArray, gain: float, census: IntArray, gradient: IntArray) -> None:
    width = census.shape[1] + 4
    for i in range(len(census)):
        _describe_run(padded, width, i * width, gain, census[i], gradient[i])


@subroutine
def _describe_run(image: FloatArray, width: int, start: int, gain: float, census: IntArray, gradient: IntArray) -> None:
    """Describe a run of pixels of a flat image. The first one's window of 5 × 5 has its corner at `start`."""
    middle = start + 2 * width + 2
    centre = image[middle:]
    for a in range(5):
        for b in range(5):
            other = image[start + a * width + b :]
            for j in range(len(census)):
                census[j] = np.uint32(census[j] << 1 & 0x1FFFFFF) | np.uint32(other[j] < centre[j])
    after, before = image[middle + 1 :], image[middle - 1 :]
    after_one, before_one = image[middle + 1 - width :], image[middle - 1 - width :]
    after_other, before_other = image[middle + 1 + width :], image[middle - 1 + width :]
    scale, limit = np.float32(gain * GRADIENT_GAIN / 8), np.float32(16000)
    for j in range(len(census)):
        step = np.float32(2) * (after[j] - before[j]) + after_one[j] - before_one[j] + after_other[j] - before_other[j]
        gradient[j] = max(min(step * scale, limit), -limit) if step == step else limit


@intrinsic
def _count_bits(_typing: Any, value: Any) -> Any:
    return value(value), lambda _context, builder, _signature, values: builder.ctpop(values[0])


@kernel
def pixel_cost(census: int, gradient: int, other_census: int, other_gradient: int) -> Any:
    """Return the matching cost of two pixels. `fill_row_costs` and `plane_sweep._rank` compute the same by SIMD."""
    hamming = np.int32(_count_bits(np.uint32(census ^ other_census)) * CENSUS_WEIGHT)
    step = np.int32(abs(np.int32(gradient - other_gradient)))
    return min(hamming, np.int32(CENSUS_LIMIT)) + min(step, np.int32(GRADIENT_LIMIT))


@kernel
def fill_row_costs(reference: Features, mirrored: Features, top: int, lowest: int, volume: CostVolume) -> None:
    """Fill the cost volume of a rectified pair, for the rows from `top` on. Label 0 is the disparity `lowest`.

    The other image is mirrored, so that rising disparities are neighbours in memory.
    """
    first, stop, origin, costs = volume
    width = first.shape[1]
    for i in range(len(first)):
        row = top + i
        for j in range(width):
            census, gradient = reference.census[row, j], reference.gradient[row, j]
            for label in range(first[i, j], stop[i, j], LANES):
                column = width - 1 - j + lowest + label
                if 0 <= column <= width - LANES:
                    hamming = differing_bits(census, mirrored.census, row * width + column) * full(CENSUS_WEIGHT)
                    step = distance(load(mirrored.gradient, row * width + column), full(gradient))
                    cost = min(hamming, full(CENSUS_LIMIT)) + min(step, full(GRADIENT_LIMIT))
                    store(costs, origin[i, j] + label, cost * full(COST_SCALE))
                    continue
                store(costs, origin[i, j] + label, full(UNSEEN_COST * COST_SCALE))
                for k in range(max(column, 0), min(column + LANES, width)):
                    seen = pixel_cost(census, gradient, mirrored.census[row, k], mirrored.gradient[row, k])
                    costs[origin[i, j] + label + k - column] = seen * COST_SCALE


@kernel
def add_guide_penalty(volume: CostVolume, guide: FloatArray, strength: FloatArray) -> None:
    """Add a truncated linear penalty, of up to `strength`, on each label's distance from the `guide`."""
    first, stop, origin, costs = volume
    for i in range(first.shape[0]):
        for j in range(first.shape[1]):
            per_label = np.float32(COST_SCALE / _GUIDE_WIDTH) * strength[i, j]
            for label in range(first[i, j], stop[i, j], LANES):
                offset = min(max(label - guide[i, j], np.float32(-2 * LANES)), np.float32(LANES))
                away = distance(counting() * full(per_label), full(-np.int16(per_label) * offset))
                extra = min(away, full(COST_SCALE * strength[i, j]))
                store(costs, origin[i, j] + label, load(costs, origin[i, j] + label) + extra)
