"""A depth map as surfels, here called facets: small planes fitted to it, each with a sigma along its normal."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, Single
from surfrec._jit import kernel, subroutine
from surfrec.cameras.image_filters import shrink
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.geometry.pinhole import Pinhole

# What a facet holds. Its plane is `normal · x + offset = 0`, with x counted from the camera.
NORMAL, OFFSET, DEPTH, SIGMA, CORRELATED, COSINE, CLEAR, INFERRED = 0, 3, 4, 5, 6, 7, 8, 9
_FIELDS = 10
_RADIUS = 2  # averaged pixels: each plane is fitted to 5 × 5 of them. `_find_slopes` is unrolled for this value
_MIN_IN_WINDOW = 5  # facets of that window that must lie on one surface
_STEEPEST = 6.0  # depth over width; a steeper step is a depth discontinuity
_ACROSS_RAYS = 0.3  # a depth's error across its ray, as a fraction of that along it


class Facets(NamedTuple):
    """Lengths are in the world's unit.

    Attributes
    ----------
    table : (rows, columns, fields). `DEPTH` is NaN where there is no facet, `COSINE` is that of the angle at which it
        is seen, and `CLEAR` is the depth up to which the rays around it met nothing. `INFERRED` is 1 if
        it was not measured, and else 0.
    colours : (rows, columns, 4) from 0 to 1, the last of which is 0 where there is none; or None.
    focal : the focal length in the map's own pixels.
    """

    table: FloatArray
    camera: Pinhole
    colours: FloatArray | None
    focal: float

    def farthest(self, pixel: float) -> float:
        """Return the depth at which the map's own pixels are so large."""
        return pixel * self.focal

    def sample(self, count: int) -> tuple[FloatArray, FloatArray]:
        """Return the places in the world, and the fields, of about this many facets."""
        known = np.flatnonzero(np.isfinite(self.table[..., DEPTH]))
        row, column = np.unravel_index(known[:: len(known) // count + 1], self.table.shape[:2])
        fields = self.table[row, column]
        return self.camera.unproject(column, row, fields[:, DEPTH]), fields


def typical_depth(view: DepthMap) -> float:
    """Return NaN if the map has no depth."""
    sparse = view.depth[::4, ::4] if np.isfinite(view.depth[::4, ::4]).any() else view.depth
    known = sparse[np.isfinite(sparse)]
    return float(np.median(known)) if known.size else np.nan


def facets_of(view: DepthMap, width: float) -> Facets:
    """Return a map's facets, after averaging pixels until one is nearly `width` wide at the typical depth."""
    view = _without_distortion(view)
    pixels = np.nan_to_num(width * view.camera.matrix[0, 0] / typical_depth(view))
    factor = int(np.clip(pixels, 1, max(min(view.depth.shape) // 16, 1)))
    camera, shape = view.camera.scaled(1 / factor), np.floor_divide(view.depth.shape, factor)
    depth, sigma, correlated = (
        np.ascontiguousarray(each, np.float32) for each in (view.depth, view.sigma, view.correlated)
    )
    steepest = _STEEPEST / camera.matrix[0, 0]

    averages = np.empty((3, *shape), np.float32)
    _average(depth, sigma, correlated, factor, steepest, averages)
    table = np.full((*shape, _FIELDS), np.nan, np.float32)
    to_pixels = camera.matrix @ np.linalg.inv(camera.pose[:3, :3])
    padded, slopes = np.pad(averages[0], _RADIUS, constant_values=np.nan), np.empty((3, shape[1]), np.float32)
    _fit_planes(
        padded, averages[1], averages[2], np.float32(steepest), to_pixels, np.linalg.inv(to_pixels), slopes, table
    )
    table[..., INFERRED] = 0 if view.is_inferred is None else shrink(view.is_inferred, factor) > 0.5
    return Facets(table, camera, _colours(view, factor), view.camera.matrix[0, 0])


def _colours(view: DepthMap, factor: int) -> FloatArray | None:
    if view.colours is None:
        return None
    rows, columns = (
        ((np.arange(size) + 0.5) * own / size).astype(int)
        for size, own in zip(view.depth.shape, view.colours.shape, strict=False)
    )
    return shrink(view.colours[rows].take(columns, axis=1), factor) / np.float32(255)


def _without_distortion(view: DepthMap) -> DepthMap:
    """Undistort a depth map by nearest neighbours, since interpolation would bridge discontinuities."""
    if not any(view.camera.distortion):
        return view
    undistorted, shape = replace(view.camera, distortion=()), view.depth.shape
    column, row, _ = np.moveaxis(view.camera.project(undistorted.unproject(*np.indices(shape)[::-1])), -1, 0)
    inside = (row > -0.5) & (column > -0.5) & (row < shape[0] - 0.5) & (column < shape[1] - 0.5)

    def taken(raster: np.ndarray) -> np.ndarray:
        down, across = np.divide(raster.shape[:2], shape)
        return raster[((row + 0.5) * down * inside).astype(int), ((column + 0.5) * across * inside).astype(int)]

    colours, is_inferred = (None if each is None else taken(each) for each in (view.colours, view.is_inferred))
    depth = np.where(inside, taken(view.depth), np.nan)
    return DepthMap(depth, taken(view.sigma), taken(view.correlated), undistorted, colours, is_inferred)


@kernel
def _average(
    depth: FloatArray, sigma: FloatArray, correlated: FloatArray, factor: int, steepest: float, out: FloatArray
) -> None:
    """Give each square its mean inverse depth and sigmas, unless it is half empty or holds a discontinuity."""
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            count, inverse, own, shared, nearest, farthest = 0, 0.0, 0.0, 0.0, np.inf, 0.0
            for row in range(i * factor, (i + 1) * factor):
                for column in range(j * factor, (j + 1) * factor):
                    z = depth[row, column]
                    if z > 0:
                        count, inverse = count + 1, inverse + 1 / z
                        own, shared = own + sigma[row, column], shared + correlated[row, column]
                        nearest, farthest = min(nearest, z), max(farthest, z)
            is_whole = 2 * count > factor**2 and farthest - nearest < 2 * steepest * nearest
            fraction = 1 / count if is_whole else np.nan
            out[0, i, j], out[1, i, j], out[2, i, j] = inverse * fraction, own * fraction, shared * fraction


@subroutine
def _find_slopes(padded: FloatArray, i: int, steepest: Single, slopes: FloatArray) -> None:
    """Fit a plane to the pixels of each window in a row that lie across no jump. Note their number, and its slopes."""
    zero = np.float32(0)
    for j in range(slopes.shape[1]):
        centre, sums = padded[i + _RADIUS, j + _RADIUS], (zero, zero, zero, zero, zero, zero, zero, zero, zero)
        sums = _with_row(sums, padded[i], j, -2, centre, steepest)  # written out, so that the loop vectorises
        sums = _with_row(sums, padded[i + 1], j, -1, centre, steepest)
        sums = _with_row(sums, padded[i + 2], j, 0, centre, steepest)
        sums = _with_row(sums, padded[i + 3], j, 1, centre, steepest)
        count, x, y, xx, xy, yy, rise, x_rise, y_rise = _with_row(sums, padded[i + 4], j, 2, centre, steepest)
        xx, xy, yy = count * xx - x * x, count * xy - x * y, count * yy - y * y
        x_rise, y_rise = count * x_rise - x * rise, count * y_rise - y * rise
        determinant = xx * yy - xy * xy
        slopes[0, j] = count if determinant > np.float32(0.5) else zero
        slopes[1, j], slopes[2, j] = (
            (yy * x_rise - xy * y_rise) / determinant,
            (xx * y_rise - xy * x_rise) / determinant,
        )


@subroutine
def _with_row(sums: Any, row: FloatArray, j: int, down: int, centre: Single, steepest: Single) -> Any:
    count, sum_x, sum_y, xx, xy, yy, total, x_rise, y_rise = sums
    for k in range(2 * _RADIUS + 1):
        x, y, rise = np.float32(k - _RADIUS), np.float32(down), row[j + k] - centre
        counts = abs(rise) <= steepest * centre * max(abs(x), abs(y))
        one, rise = np.float32(counts), rise if counts else np.float32(0)
        count, sum_x, sum_y = count + one, sum_x + one * x, sum_y + one * y
        xx, xy, yy = xx + one * (x * x), xy + one * (x * y), yy + one * (y * y)
        total, x_rise, y_rise = total + rise, x_rise + x * rise, y_rise + y * rise
    return count, sum_x, sum_y, xx, xy, yy, total, x_rise, y_rise


@kernel
def _fit_planes(
    padded: FloatArray,
    sigma: FloatArray,
    correlated: FloatArray,
    steepest: Single,
    to_pixels: FloatArray,
    to_rays: FloatArray,
    slopes: FloatArray,
    table: FloatArray,
) -> None:
    """A plane's inverse depth is `a · column + b · row + c`, so its normal is `to_pixelsᵀ (a, b, c)`."""
    for i in range(table.shape[0]):
        _find_slopes(padded, i, steepest, slopes)
        for j in range(table.shape[1]):
            inverse, count, a, b = (
                np.float64(padded[i + _RADIUS, j + _RADIUS]),
                slopes[0, j],
                slopes[1, j],
                slopes[2, j],
            )
            if not inverse > 0 or count < _MIN_IN_WINDOW:
                continue
            c, depth = inverse - a * j - b * i, 1 / inverse
            squared_size = squared_ray = 0.0
            for axis in range(3):
                table[i, j, NORMAL + axis] = part = (
                    a * to_pixels[0, axis] + b * to_pixels[1, axis] + c * to_pixels[2, axis]
                )
                squared_size += part**2
                squared_ray += (j * to_rays[axis, 0] + i * to_rays[axis, 1] + to_rays[axis, 2]) ** 2
            offset, ray = 1 / np.sqrt(squared_size), np.sqrt(squared_ray)
            for axis in range(3):
                table[i, j, NORMAL + axis] *= -offset
            cosine = offset / (depth * ray)
            along_normal = ray * np.sqrt(cosine**2 + _ACROSS_RAYS**2 * (1 - cosine**2))
            table[i, j, OFFSET], table[i, j, DEPTH], table[i, j, COSINE] = offset, depth, cosine
            table[i, j, SIGMA] = sigma[i, j] * along_normal * (2 * _RADIUS + 1) ** 2 / count  # edges are less certain
            table[i, j, CORRELATED] = correlated[i, j] * ray  # a wrong pose or lens moves it sideways too

            nearest = padded[i + _RADIUS, j + _RADIUS]
            for down in range(_RADIUS - 1, _RADIUS + 2):
                for across in range(_RADIUS - 1, _RADIUS + 2):
                    nearest = padded[i + down, j + across] if padded[i + down, j + across] > nearest else nearest
            table[i, j, CLEAR] = 1 / nearest
