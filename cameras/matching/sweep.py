"""Match one view against several neighbours at once, by sweeping surfaces through inverse depth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec.cameras._images import box_mean, enlarged, shrink
from surfrec.cameras.matching.aggregation import Labels, choose_labels, colour_steps
from surfrec.cameras.matching.costs import SCALE, UNSEEN, Features, describe, features_of, grey_of, pixel_cost
from surfrec.cameras.matching.volume import Volume
from surfrec.cameras.matching.voting import vote
from surfrec.geometry.pinhole import Pinhole

_FULL_SWEEP = 3e7  # costs, at most, on the level where every depth is tried
_NEAR = 16  # labels about the coarser answer on finer levels
_HIDDEN = 255


class Picture(NamedTuple):
    """`standard_colours` under a camera without distortion."""

    colours: FloatArray
    camera: Pinhole

    def shrunk(self, factor: int) -> "Picture":
        return self if factor == 1 else Picture(shrink(self.colours, factor), self.camera.scaled(1 / factor))


def transfer(own: Pinhole, other: Pinhole) -> FloatArray:
    """The 3×4 matrix from column, row, 1 and inverse depth to the other view's homogeneous pixel."""
    back = other.matrix @ other.pose[:3, :3].T
    return np.column_stack([back @ own.pose[:3, :3] @ np.linalg.inv(own.matrix), back @ (own.centre - other.centre)])


def landing(matrix: FloatArray, column: FloatArray, row: FloatArray, inverse: FloatArray) -> tuple[FloatArray, ...]:
    """In the other view: column, row, inverse depth, and the pixels moved per unit of our inverse depth."""
    x, y, w = (a * column + b * row + c + d * inverse for a, b, c, d in matrix)
    w = np.where(w > 1e-9, w, np.nan)
    x, y = x / w, y / w
    return x, y, inverse / w, np.hypot(matrix[0, 3] - x * matrix[2, 3], matrix[1, 3] - y * matrix[2, 3]) / w


def pixel_rate(own: Picture, other: Picture, inverse: float) -> float:
    column, row = np.meshgrid(*(np.linspace(0, size - 1, 5) for size in own.colours.shape[1::-1]))
    rates = landing(transfer(own.camera, other.camera), column, row, np.full(row.shape, inverse))[3]
    return float(np.nanmedian(rates)) if np.isfinite(rates).any() else 0.0


def sweep(own: Picture, others: Sequence[Picture], base: FloatArray | float, step: float, count: int) -> Labels:
    """The best of the surfaces `base + k · step`, as inverse depth."""
    shape = own.colours.shape[:2]
    base, features = (np.ascontiguousarray(np.broadcast_to(base, shape), float), features_of(grey_of(own.colours)))
    views = [(grey_of(other.colours), transfer(own.camera, other.camera)) for other in others]
    layers, each = np.empty((count, *shape), np.uint8), np.empty((len(views), *shape), np.uint8)
    warped, scratch = (np.zeros((shape[0] + 4, shape[1] + 4), np.float32), Features(*map(np.zeros_like, features)))
    for label in range(count):
        for (grey, matrix), costs in zip(views, each, strict=True):
            _warped_costs(features, grey, matrix, base, label * step, warped, scratch, costs)
        _better_half(each.reshape(len(views), -1), layers[label].reshape(-1))
    labels = choose_labels(Volume.of(np.int16(SCALE) * np.moveaxis(layers, 0, -1)), colour_steps(own.colours))
    at_end = (labels.best < 0.5) | (labels.best > count - 1.5)
    return Labels(base + step * labels.best, labels.cost, labels.margin * ~at_end)


def coarse_to_fine(own: Picture, others: Sequence[Picture], low: float, high: float) -> Labels:
    """Every depth is tried in small images. Larger ones search near that, with windows that follow the surface."""
    rate = float(np.mean(sorted(pixel_rate(own, other, (low + high) / 2) for other in others)[-2:]))
    factor, shape = 1, own.colours.shape[:2]
    while shape[0] * shape[1] * (high - low) * rate / factor**3 > _FULL_SWEEP and min(shape) >= 64 * factor:
        factor *= 2
    count = min(-(-math.ceil((high - low) * rate / factor + 2) // 16) * 16, 1024)
    small = own.shrunk(factor)
    labels = sweep(small, [other.shrunk(factor) for other in others], low, (high - low) / (count - 1), count)
    for finer, spacing, radius in [
        (factor, 1.0, 5),
        *((factor >> k, 0.6, 3) for k in range(1, factor.bit_length())),
        (1, 0.4, 3),
    ]:
        pixel = factor / rate
        base = vote(((labels.best - low) / pixel).astype(np.float32), labels.margin > 0.1, small.colours)[0]
        small = own.shrunk(finer)
        base = low + pixel * box_mean(enlarged(base, factor // finer, small.colours.shape), radius)
        step = spacing * finer / rate
        labels = sweep(small, [other.shrunk(finer) for other in others], base - step * (_NEAR - 1) / 2, step, _NEAR)
        factor = finer
    return labels


@kernel
def _warped_costs(
    own: Features,
    grey: FloatArray,
    matrix: FloatArray,
    base: FloatArray,
    shift: float,
    warped: FloatArray,
    scratch: Features,
    costs: IntArray,
) -> None:
    rows, columns = base.shape
    right, bottom = np.float32(grey.shape[1] - 1.001), np.float32(grey.shape[0] - 1.001)
    xs, ys = np.empty(columns, np.float32), np.empty(columns, np.float32)
    a, b, c, d = matrix[0, 0], matrix[0, 3], matrix[1, 0], matrix[1, 3]
    e, f = matrix[2, 0], matrix[2, 3]
    for i in range(rows):
        x0, y0, w0 = (matrix[0, 1] * i + matrix[0, 2], matrix[1, 1] * i + matrix[1, 2], matrix[2, 1] * i + matrix[2, 2])
        for j in range(columns):
            inverse = base[i, j] + shift
            scale = 1 / max(w0 + e * j + f * inverse, 1e-12)
            xs[j], ys[j] = (x0 + a * j + b * inverse) * scale, (y0 + c * j + d * inverse) * scale
        for j in range(columns):
            x, y = min(max(xs[j], np.float32(0)), right), min(max(ys[j], np.float32(0)), bottom)
            costs[i, j] = 0 if x == xs[j] and y == ys[j] else _HIDDEN
            p, q = np.uint32(y), np.uint32(x)
            across, down = x - np.float32(q), y - np.float32(p)
            upper = grey[p, q] + across * (grey[p, q + np.uint32(1)] - grey[p, q])
            p += np.uint32(1)
            lower = grey[p, q] + across * (grey[p, q + np.uint32(1)] - grey[p, q])
            warped[i + 2, j + 2] = upper + down * (lower - upper)
    describe(warped, scratch.census, scratch.gradient)
    for i in range(rows):
        for j in range(columns):
            costs[i, j] |= pixel_cost(
                own.census[i, j], own.gradient[i, j], scratch.census[i, j], scratch.gradient[i, j]
            )


@kernel
def _better_half(each: IntArray, combined: IntArray) -> None:
    """The mean of the two lowest costs: a point is often hidden from some neighbours."""
    second = np.full(len(combined), _HIDDEN, np.uint8)
    combined[:] = _HIDDEN
    for costs in each:
        for k in range(len(combined)):
            second[k] = min(second[k], max(combined[k], costs[k]))
            combined[k] = min(combined[k], costs[k])
    for k in range(len(combined)):
        mean = (combined[k] + min(second[k], combined[k] + 40)) >> 1 if second[k] < _HIDDEN else combined[k]
        combined[k] = UNSEEN if combined[k] == _HIDDEN else mean
