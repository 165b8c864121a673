"""Measure what a calibration left wrong, from how far matches stray from their rows.

That error is taken out. Its causes, such as a camera that has rolled, move pixels along the rows too, where that
passes for depth. Several causes look alike across the rows, so this part is only stated as a doubt. Taking it out as
well made real pairs worse.
"""

import math
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray, robust_sigma
from surfrec._jit import allocating_kernel, kernel, subroutine
from surfrec._threads import in_bands, in_parallel
from surfrec.cameras.mvs.costs import grey_of

_PATCHES, _HALF = 2000, 4  # how many are measured, and their radius in pixels
_NEGLIGIBLE = 0.15  # pixels, typically; resampling an image does more harm than a smaller error
_PATCH_ERROR = 0.8  # over the size that a cause is expected to have; large, since neighbouring patches err alike
_ALONG_ROWS = 0.6  # the error along the rows over that across them; three misaligned rigs had 0.1 to 0.9
_MESH = 33  # points a side at which the error is worked out; it is smooth between them


class RowError(NamedTuple):
    """The error across the rows, as a weight for each of the `_causes`, and its largest and typical size in pixels."""

    weights: FloatArray
    largest: float
    typical: float

    def modes_along_rows(self, x: FloatArray, y: FloatArray) -> dict[str, FloatArray]:
        """Return one sigma of each error of disparity that it suggests. `x` and `y` go from −1 to 1 over the image."""
        if self.typical < _NEGLIGIBLE:
            return {}
        size = _ALONG_ROWS * self.typical
        return {"rig_offset": np.full(x.shape, size / 3**0.5), "rig_tilt_across": size * x, "rig_tilt_down": size * y}

    def taken_out_of(self, right: FloatArray) -> FloatArray:
        if self.typical < _NEGLIGIBLE:
            return right
        shape = right.shape[:2]
        across = np.tensordot(self.weights, _causes(shape, *_mesh(shape))[:, 1], 1)
        return _shift_rows(right, _spread_over(shape, across.clip(-1.5 * self.largest, 1.5 * self.largest)))


def measure_row_error(left: FloatArray, right: FloatArray, coarse: FloatArray, factor: int) -> RowError:
    """Fit the causes to patches. `coarse` is the match at a resolution that is lower by the `factor`."""
    row, column = np.nonzero(np.isfinite(coarse))
    pick = slice(None, None, max(len(row) // _PATCHES, 1))
    disparity = coarse[row, column][pick]
    row, column = (factor * place[pick] + factor // 2 for place in (row, column))
    landing = column - disparity.astype(float)
    terms = _causes(left.shape[:2], row, landing)[:, 1]
    weights, found = np.zeros(len(terms)), np.empty((3, len(row)))
    if len(row) < 20:
        return RowError(weights, 0.0, 0.0)
    own, other = in_parallel(grey_of, (left, right))
    for _ in range(4):
        in_bands(_patch_shifts, len(row), own, other, row, column, landing, weights @ terms, found)
        along, across, certainty = found
        landing, offset = landing + along.clip(-1, 1), weights @ terms + across.clip(-1, 1)
        for _ in range(3):
            miss = offset - weights @ terms
            trust = certainty / (1 + (miss / max(robust_sigma(miss), 0.05)) ** 2) / _PATCH_ERROR**2
            weights = np.linalg.solve(terms * trust @ terms.T + np.eye(len(terms)), terms @ (trust * offset))
    fitted = weights @ terms
    return RowError(weights, float(np.abs(fitted).max()), float(np.sqrt(np.mean(fitted**2))))


def _causes(shape: tuple[int, ...], row: np.ndarray, column: np.ndarray) -> FloatArray:
    """Return (causes, 2, ...): how each moves these pixels along and across the rows (Brown 1966)."""
    radius = math.hypot(*shape) / 2
    x, y = (column - shape[1] / 2) / radius, (row - shape[0] / 2) / radius
    square = x * x + y * y
    causes = [(0 * x, 0 * x + 1), (-y, x), (x * y, y * y), (x * x, x * y)]  # a shift, a roll, a pitch and a turn
    causes += [(x * square**power, y * square**power) for power in range(4)]  # the focal length, and radial distortion
    for power in (1, 2):  # that distortion about another centre
        rest = square ** (power - 1)
        causes.append((rest * (square + 2 * power * x * x), rest * 2 * power * x * y))
        causes.append((rest * 2 * power * x * y, rest * (square + 2 * power * y * y)))
    return np.array(causes)


def _mesh(shape: tuple[int, ...]) -> list[FloatArray]:
    return list(np.meshgrid(*(np.linspace(0, size - 1, _MESH) for size in shape), indexing="ij"))


def _spread_over(shape: tuple[int, ...], values: FloatArray) -> FloatArray:
    """Interpolate from the `_mesh` to every pixel."""
    down, across = (
        (
            1 - np.abs(np.linspace(0, _MESH - 1, size, dtype=np.float32)[:, None] - np.arange(_MESH, dtype=np.float32))
        ).clip(0)
        for size in shape
    )
    return down @ values.astype(np.float32) @ across.T


@allocating_kernel
def _patch_shifts(
    start: int,
    stop: int,
    own: FloatArray,
    other: FloatArray,
    row: IntArray,
    column: IntArray,
    landing: FloatArray,
    offset: FloatArray,
    found: FloatArray,
) -> None:
    """Take one Lucas-Kanade step for each patch. `found` gets its shift along and across, and a certainty up to 1."""
    side = 2 * _HALF + 1
    first, second = np.empty((side, side)), np.empty((side, side))
    for k in range(start, stop):
        _cut_patch(own, float(row[k]), float(column[k]), first)
        _cut_patch(other, row[k] + offset[k], landing[k], second)
        xx, xy, yy, xd, yd, dd = 0.01, 0.0, 0.01, 0.0, 0.0, 0.0
        for a in range(1, side - 1):
            for b in range(1, side - 1):
                x = (first[a, b + 1] - first[a, b - 1] + second[a, b + 1] - second[a, b - 1]) / 4
                y = (first[a + 1, b] - first[a - 1, b] + second[a + 1, b] - second[a - 1, b]) / 4
                d = first[a, b] - second[a, b]
                xx, xy, yy, xd, yd, dd = xx + x * x, xy + x * y, yy + y * y, xd + x * d, yd + y * d, dd + d * d
        determinant = xx * yy - xy * xy
        variance = xx / determinant * (dd / (side - 2) ** 2 + 0.01)
        found[0, k], found[1, k] = (yy * xd - xy * yd) / determinant, (xx * yd - xy * xd) / determinant
        found[2, k] = 1 / (1 + variance / 0.01)


@subroutine
def _cut_patch(image: FloatArray, row: float, column: float, patch: FloatArray) -> None:
    """Read the pixels around a place, and bring them to a standard brightness and contrast."""
    total, squares = 0.0, 0.0
    for a in range(len(patch)):
        for b in range(len(patch)):
            y = min(max(row + a - _HALF, 0.0), image.shape[0] - 1.001)
            x = min(max(column + b - _HALF, 0.0), image.shape[1] - 1.001)
            i, j = int(y), int(x)
            upper = image[i, j] + (x - j) * (image[i, j + 1] - image[i, j])
            lower = image[i + 1, j] + (x - j) * (image[i + 1, j + 1] - image[i + 1, j])
            patch[a, b] = upper + (y - i) * (lower - upper)
            total, squares = total + patch[a, b], squares + patch[a, b] ** 2
    mean = total / patch.size
    spread = math.sqrt(max(squares / patch.size - mean**2, 0.0)) + 1
    for a in range(len(patch)):
        for b in range(len(patch)):
            patch[a, b] = (patch[a, b] - mean) / spread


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
