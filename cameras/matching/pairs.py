"""Match a rectified pair: a coarse look finds the range and the rows' offset, then both views are matched."""

import math
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec._jit import in_bands, in_parallel, kernel
from surfrec.cameras._images import local_range, shrink
from surfrec.cameras.matching.aggregation import Labels, choose_labels
from surfrec.cameras.matching.costs import Features, features_of, fill_row_costs, grey_of
from surfrec.cameras.matching.filling import without_specks

_COARSE_WIDTH = 200  # pixels, at most, of the match at low resolution
_BLOCK_COSTS = 1.5e8  # costs held at once by one view
_BLOCK_MARGIN = 24  # pixels, over which aggregation forgets a block's edge
_SPECK = 18  # pixels


class Matches(NamedTuple):
    labels: Labels  # of the left view, in pixels of disparity
    mismatch: FloatArray  # against the right view's disparity, in pixels
    valid: BoolArray


def match_at_low_resolution(left: FloatArray, right: FloatArray) -> tuple[FloatArray, int]:
    """Coarse disparities of either sign, in full-size pixels and NaN where unsure, and their spacing."""
    factor = max(min(max(math.ceil(left.shape[1] / _COARSE_WIDTH), 2), left.shape[0] // 16), 1)
    small = shrink(left, factor), shrink(right, factor)
    reach = int(0.4 * small[0].shape[1])
    matches = match_pair(*small, (-reach, reach))
    sure = without_specks(matches.labels.best, matches.valid & (matches.labels.margin > 0.3), 15)
    sure &= local_range(grey_of(small[0]), 2) > 0
    return np.where(sure, factor * matches.labels.best, np.nan), factor


def range_of(coarse: FloatArray, factor: int) -> tuple[int, int]:
    """With a margin for thin things that the coarse look misses."""
    low, high = np.nanpercentile(coarse, [0.3, 99.7])
    margin = 0.12 * (high - low) + 1.5 * factor
    return math.floor(low - margin), math.ceil(high + margin)


def match_pair(left: FloatArray, right: FloatArray, disparities: tuple[int, int]) -> Matches:
    """Both are `standard_colours`."""
    own, other = in_parallel(lambda colours: features_of(grey_of(colours)), (left, right))
    views = [(own, other.mirrored(), left), (other.mirrored(), own, right[:, ::-1])]
    labels, back = in_parallel(lambda view: _match_view(*view, disparities), views)
    landing = np.rint(np.arange(left.shape[1], dtype=np.float32) - labels.best).astype(np.int32)
    inside = (landing >= 0) & (landing < left.shape[1])
    mismatch = np.abs(labels.best - np.take_along_axis(back.best[:, ::-1], landing * inside, 1))
    valid = inside & (mismatch <= 1) & (labels.margin > 0.02)
    return Matches(labels, mismatch, without_specks(labels.best, valid, min(_SPECK, valid.size // 1000)))


def _match_view(own: Features, mirrored: Features, colours: FloatArray, disparities: tuple[int, int]) -> Labels:
    (rows, columns), (lowest, highest) = own.census.shape, disparities
    count = -(-(highest - lowest + 1) // 16) * 16  # whole vectors
    side = max(rows, columns) if rows * columns * count <= _BLOCK_COSTS else int((_BLOCK_COSTS / count) ** 0.5)
    labels = np.empty((3, rows, columns), np.float32)
    for top in range(0, rows, side):
        for left in range(0, columns, side):
            i, j = max(top - _BLOCK_MARGIN, 0), max(left - _BLOCK_MARGIN, 0)
            block = colours[i : top + side + _BLOCK_MARGIN, j : left + side + _BLOCK_MARGIN]
            costs = np.empty((*block.shape[:2], count), np.int16)
            fill_row_costs(own, mirrored, i, j, lowest, costs)
            for whole, part in zip(labels, choose_labels(costs, block), strict=True):
                whole[top : top + side, left : left + side] = part[top - i :, left - j :][:side, :side]
    labels[0] += lowest
    return Labels(*labels)


def align_rows(left: FloatArray, right: FloatArray, coarse: FloatArray, factor: int) -> tuple[FloatArray, float]:
    """The right image with a smooth vertical error of rectification taken out, and that error's largest size."""
    row, column = np.nonzero(np.isfinite(coarse))
    if len(row) < 20:
        return right, 0.0
    pick = slice(None, None, max(len(row) // 1500, 1))
    disparity, row, column = (
        coarse[row, column][pick],
        *(factor * place[pick] + factor // 2 for place in (row, column)),
    )
    own, other, size = grey_of(left), grey_of(right), max(left.shape[:2])
    terms = _quadratic_terms(row / size, (column - disparity) / size)
    weights = np.zeros(len(terms))
    for _ in range(4):
        (across, down), certainty = _patch_shifts(own, other, row, column, column - disparity, weights @ terms)
        disparity, offset = disparity - across.clip(-1, 1), weights @ terms + down.clip(-1, 1)
        for _ in range(3):
            miss = offset - weights @ terms
            trust = certainty / (1 + (miss / max(robust_sigma(miss), 0.05)) ** 2)
            weights = np.linalg.solve(terms * trust @ terms.T + np.eye(len(terms)) * 0.05, terms @ (trust * offset))
    largest = float(np.abs(weights @ terms).max())
    if largest < 0.15:
        return right, largest
    down, across = (np.arange(count, dtype=np.float32) / size for count in left.shape[:2])
    a, b, c, d, e, f = weights.astype(np.float32)
    offsets = (a + down * (b + d * down))[:, None] + across * (c + f * across + e * down[:, None])
    return _shift_rows(right, offsets.clip(-largest, largest)), largest


def _quadratic_terms(y: FloatArray, x: FloatArray) -> FloatArray:
    return np.array([np.ones_like(x), y, x, y * y, x * y, x * x])


def _patch_shifts(
    own: FloatArray, other: FloatArray, row: np.ndarray, column: np.ndarray, landing: FloatArray, offset: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """One Lucas-Kanade step on 7 × 7 patches, and how well each fixes its vertical shift, from 0 to 1."""
    from scipy import ndimage

    down, across = np.mgrid[-4:5, -4:5][:, None]
    first, second = (
        ndimage.map_coordinates(image, (y[:, None, None] + down, x[:, None, None] + across), order=1, mode="nearest")
        for image, y, x in ((own, row, column), (other, row + offset, landing))
    )
    first, second = (
        (patch - patch.mean(axis=(1, 2), keepdims=True)) / (patch.std(axis=(1, 2), keepdims=True) + 1)
        for patch in (first, second)
    )
    both, change = (first + second) / 4, (first - second)[:, 1:-1, 1:-1].reshape(-1, 49, 1)
    slopes = np.stack([both[:, 1:-1, 2:] - both[:, 1:-1, :-2], both[:, 2:, 1:-1] - both[:, :-2, 1:-1]], 1)
    slopes = slopes.reshape(-1, 2, 49)
    inverse = np.linalg.inv(slopes @ slopes.transpose(0, 2, 1) + 0.01 * np.eye(2))
    variance = inverse[:, 1, 1] * (np.mean(change**2, axis=(1, 2)) + 0.01)
    return (inverse @ (slopes @ change))[..., 0].T, 1 / (1 + variance / 0.01)


def _shift_rows(image: FloatArray, offsets: FloatArray) -> FloatArray:
    shifted = np.empty_like(image)
    in_bands(_resample_rows, len(image), image, offsets, shifted)
    return shifted


@kernel
def _resample_rows(start: int, stop: int, image: FloatArray, offsets: FloatArray, shifted: FloatArray) -> None:
    """Catmull-Rom, since linear interpolation would blur one image of the pair."""
    last = image.shape[0] - 1
    for i in range(start, stop):
        for j in range(image.shape[1]):
            whole = math.floor(offsets[i, j])
            t, k = offsets[i, j] - whole, i + whole
            for c in range(3):
                p, q = image[min(max(k - 1, 0), last), j, c], image[min(max(k, 0), last), j, c]
                r, s = image[min(max(k + 1, 0), last), j, c], image[min(max(k + 2, 0), last), j, c]
                shifted[i, j, c] = q + t / 2 * (r - p + t * (2 * p - 5 * q + 4 * r - s + t * (3 * (q - r) + s - p)))
