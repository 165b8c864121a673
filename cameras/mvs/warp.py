"""Warping between views: where a reference view's pixel at some inverse depth appears in a source view.

The mapping is linear in homogeneous coordinates: the homography of the plane at infinity, plus the epipole times
inverse depth (plane plus parallax).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.image_filters import shrink
from surfrec.geometry.pinhole import Pinhole

STEPS_PER_LEVEL = 32  # the kernels hold grey levels as int16, in this many steps to a level
NO_DATA = -32768


class GreyView(NamedTuple):
    """An undistorted view: grey levels at the standard contrast, with NaN for no data, and its camera."""

    grey: FloatArray
    camera: Pinhole

    def shrunk(self, factor: int) -> "GreyView":
        return self if factor == 1 else GreyView(shrink(self.grey, factor), self.camera.scaled(1 / factor))


class SourceViews(NamedTuple):
    """The source views in the form that the kernels read, each with its `transfer` matrix.

    `quads` is (views, rows + 1, columns + 1). Each item packs the four pixels around a corner in fixed point, so that
    one read serves a bilinear interpolation. Where any of them has no data, all four are `NO_DATA`.
    """

    quads: IntArray
    matrices: FloatArray

    @classmethod
    def of(cls, greys: Sequence[FloatArray], transfers: Sequence[FloatArray], factor: int = 1) -> "SourceViews":
        """Pack some views. With a `factor`, they and the reference view are all downsampled by it."""
        rows, columns = np.max([grey.shape for grey in greys], axis=0) // factor
        quads = np.empty((len(greys), rows + 1, columns + 1), np.int64)
        for reference, grey in zip(quads, greys, strict=True):
            small, padded = shrink(grey, factor), np.full((rows + 2, columns + 2), NO_DATA, np.int16)
            padded[1 : 1 + small.shape[0], 1 : 1 + small.shape[1]] = fixed_point(small)
            _pack_quads(padded, reference)
        past_border, enlarging = np.array([[1, 0, 1], [0, 1, 1], [0, 0, 1]]), from_shrunk(factor)
        matrices = past_border @ np.linalg.inv(enlarging[:3, :3]) @ np.array(transfers) @ enlarging
        return cls(quads, matrices.astype(np.float32))

    def warped(self, view: int, inverse: FloatArray) -> FloatArray:
        """Return one source view as the reference camera would see it on a surface of this inverse depth."""
        warped = np.empty(inverse.shape, np.float32)
        _warp(self.quads[view], self.matrices[view], inverse, scratch_for(inverse.shape[1]), warped)
        return warped

    def sampled(self, view: int, columns: FloatArray, rows: FloatArray, inverse: FloatArray) -> FloatArray:
        """Return what one source view shows at any places in the reference view. The arguments have one shape."""
        room, levels = scratch_for(inverse.size), np.empty(inverse.size, np.float32)
        room.pixels[0], room.pixels[1] = columns.ravel(), rows.ravel()
        _sample(self.quads[view], self.matrices[view], inverse.astype(np.float32).ravel(), room, levels)
        return levels.reshape(inverse.shape)


class Scratch(NamedTuple):
    """Scratch arrays for `read_run`. The caller fills `pixels` with columns and rows of the reference view."""

    pixels: FloatArray
    fractions: FloatArray
    places: IntArray
    quads: IntArray


def scratch_for(count: int) -> Scratch:
    pixels, fractions = np.empty((2, 2, count), np.float32)
    return Scratch(pixels, fractions, np.empty(count, np.uint32), np.empty(count, np.int64))


def fixed_point(grey: FloatArray) -> IntArray:
    """Return grey levels as int16, with `NO_DATA` for NaN. They reach twenty times the standard contrast."""
    steps = np.rint(grey * np.float32(STEPS_PER_LEVEL)).clip(-32000, 32000)
    return np.fmax(steps, NO_DATA, out=steps).astype(np.int16)


def transfer(reference: Pinhole, source: Pinhole) -> FloatArray:
    """Return the 3×4 matrix from column, row, 1 and inverse depth to the other view's homogeneous pixel."""
    back = source.matrix @ source.pose[:3, :3].T
    return np.column_stack(
        [back @ reference.pose[:3, :3] @ np.linalg.inv(reference.matrix), back @ (reference.centre - source.centre)]
    )


def from_shrunk(factor: int) -> FloatArray:
    """Return the 4×4 matrix that takes a downsampled view's column, row, 1 and inverse depth to the full view's."""
    matrix = np.diag([factor, factor, 1.0, 1.0])
    matrix[:2, 2] = (factor - 1) / 2
    return matrix


def reproject(matrix: FloatArray, column: FloatArray, row: FloatArray, inverse: FloatArray) -> tuple[FloatArray, ...]:
    """Return the column, row and inverse depth in the source view, and the pixels moved per unit of inverse depth."""
    x, y, w = (a * column + b * row + c + d * inverse for a, b, c, d in matrix.tolist())
    w = np.where(w > 1e-9, w, np.nan)
    x, y, (along_x, along_y, along_w) = x / w, y / w, matrix[:, 3].tolist()
    return x, y, inverse / w, np.hypot(along_x - x * along_w, along_y - y * along_w) / w


def parallax_rate(reference: FloatArray, source: FloatArray, matrix: FloatArray, inverse: float) -> float:
    """Return the typical number of pixels by which a match moves, per unit of inverse depth."""
    column, row = np.meshgrid(*(np.linspace(0, size - 1, 9) for size in reference.shape[::-1]))
    x, y, _, rates = reproject(matrix, column, row, np.full(row.shape, inverse))
    inside = (x > 0) & (y > 0) & (x < source.shape[1]) & (y < source.shape[0])
    rates = rates[inside if inside.any() else np.isfinite(rates)]
    return float(np.median(rates)) if rates.size else 0.0


@kernel
def _pack_quads(padded: IntArray, quads: IntArray) -> None:
    for i in range(quads.shape[0]):
        upper, lower = padded[i], padded[i + 1]
        for j in range(quads.shape[1]):
            a, b, c, d = np.int64(upper[j]), np.int64(upper[j + 1]), np.int64(lower[j]), np.int64(lower[j + 1])
            if min(a, b, c, d) == NO_DATA:
                a = b = c = d = np.int64(NO_DATA)
            quads[i, j] = a & 0xFFFF | (b & 0xFFFF) << 16 | (c & 0xFFFF) << 32 | d << 48


@kernel
def _warp(quads: IntArray, matrix: FloatArray, inverse: FloatArray, room: Scratch, warped: FloatArray) -> None:
    for i in range(len(inverse)):
        for j in range(inverse.shape[1]):
            room.pixels[0, j], room.pixels[1, j] = j, i
        _sample(quads, matrix, inverse[i], room, warped[i])


@kernel
def _sample(quads: IntArray, matrix: FloatArray, inverse: FloatArray, room: Scratch, levels: FloatArray) -> None:
    read_run(quads, matrix, inverse, 0, len(levels), room, levels)
    for k in range(len(levels)):
        levels[k] = levels[k] * np.float32(1 / STEPS_PER_LEVEL) if levels[k] > NO_DATA else np.float32(np.nan)


@subroutine
def read_run(
    quads: IntArray, m: FloatArray, inverse: FloatArray, start: int, stop: int, room: Scratch, read: Any
) -> None:
    """Sample a source view bilinearly, in fixed point, where some reference pixels project at these inverse depths.

    The work is split into three loops, so that only the one that gathers from memory is not vectorised.
    """
    (pixels, fractions, places, found), span = room, range(np.uint64(start), np.uint64(stop))
    right, bottom = np.float32(quads.shape[1] - 0.5), np.float32(quads.shape[0] - 0.5)
    xc, xr, x0, xn, yc, yr, y0, yn = m[0, 0], m[0, 1], m[0, 2], m[0, 3], m[1, 0], m[1, 1], m[1, 2], m[1, 3]
    wc, wr, w0, wn, zero, width = m[2, 0], m[2, 1], m[2, 2], m[2, 3], np.float32(0), np.int32(quads.shape[1])
    for k in span:
        column, row, near = pixels[0, k], pixels[1, k], inverse[k]
        w = w0 + wc * column + wr * row + wn * near
        scale = np.float32(1) / (w if w > np.float32(1e-12) else np.float32(1e-12))
        x, y = (x0 + xc * column + xr * row + xn * near) * scale, (y0 + yc * column + yr * row + yn * near) * scale
        x, y = x if x > zero else zero, y if y > zero else zero
        x, y = x if x < right else right, y if y < bottom else bottom
        fractions[0, k], fractions[1, k] = x - np.float32(np.int32(x)), y - np.float32(np.int32(y))
        places[k] = np.int32(y) * width + np.int32(x)
    for k in span:
        found[k] = quads.flat[places[k]]
    for k in span:
        above, below = np.int32(found[k]), np.int32(found[k] >> 32)
        a, b = np.float32(np.int16(above)), np.float32(np.int32(above >> 16))
        c, d = np.float32(np.int16(below)), np.float32(np.int32(below >> 16))
        upper, lower = a + fractions[0, k] * (b - a), c + fractions[0, k] * (d - c)
        read[k] = np.int32(np.rint(upper + fractions[1, k] * (lower - upper)))
