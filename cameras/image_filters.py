"""Image filters and resampling that several cameras use: box means, local extremes, and changes of resolution."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats
from surfrec._jit import kernel, subroutine
from surfrec._threads import in_parallel
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.windows import Band, equal_bands

# Chosen for speed. They change no result beyond rounding.
_SHORT_RADIUS = 8  # pixels, up to which a box is summed directly, and beyond which by a running sum
_BAND_PIXELS = 200_000  # so that the work on one band stays in the processor's cache

# Set by hand.
WHITE_PERCENTILE = 99.8  # of an image's values; the few above it are highlights
_WHITE_SAMPLE_ROWS, _WHITE_SAMPLE_COLUMNS = 150, 300  # about this many are read to find it
_EMPTY_BOX = 1e-3  # the fraction of a box's pixels that is only rounding error


def as_image(image: ArrayLike, name: str, *, compact: bool = False) -> FloatArray:
    """Return a copy as (rows, columns, 1 or 3) in single precision, without alpha. `compact` keeps 8 or 16 bits."""
    if compact and type(image) is np.ndarray and image.dtype in (np.uint8, np.uint16):
        array = image.copy()
    else:
        array = as_floats(image, name, np.float32)
    if array.ndim not in (2, 3) or not array.size or np.atleast_3d(array).shape[2] > 4:
        raise InputError(f"{name} must have the shape (rows, columns) or (rows, columns, 3), not {array.shape}.")
    array = np.atleast_3d(array)
    return array[..., : 3 if array.shape[2] >= 3 else 1]


def white_of(image: FloatArray) -> float:
    """Return the level that counts as white, whatever the bit depth."""
    sample = image[
        :: max(len(image) // _WHITE_SAMPLE_ROWS, 1), :: max(image.shape[1] // _WHITE_SAMPLE_COLUMNS, 1)
    ].astype(np.float32)
    sample = sample[np.isfinite(sample)]
    white = float(np.percentile(sample, WHITE_PERCENTILE)) if sample.size else 0.0
    return white if white > 0 else 1.0


def as_texture(image: FloatArray, white: float | None = None) -> FloatArray:
    """Return colours from 0 to 1, keeping NaN. For a window of an image, pass the whole image's `white_of`."""
    scaled = np.divide(np.atleast_3d(image), np.float32(white or white_of(image)), dtype=np.float32)
    return np.broadcast_to(np.clip(scaled, 0, 1, out=scaled), (*scaled.shape[:2], 3))


def as_bytes(image: FloatArray, white: float | None = None) -> np.ndarray:
    """Return `as_texture` in 8 bits, with a fourth channel that is 0 where the image is NaN."""
    texture, packed = as_texture(image, white), np.empty((*image.shape[:2], 4), np.uint8)
    for band in range(3):
        packed[..., band] = np.rint(255 * np.fmax(texture[..., band], 0))
    packed[..., 3] = np.isfinite(texture[..., 0]) * np.uint8(255)
    return packed


def shrink(image: FloatArray, factor: int) -> FloatArray:
    """Downsample by averaging squares of `factor` pixels. Rows and columns that fill no square are dropped."""
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    if factor == 1:
        return image.astype(np.result_type(image, np.float32), "C")
    channels, kind = math.prod(image.shape[2:]), np.result_type(image, np.float32)
    lines = np.ascontiguousarray(image, image.dtype if image.dtype == np.uint8 else kind).reshape(len(image), -1)
    squares = np.empty((rows, columns * channels), kind)
    _average_squares(lines, factor, channels, np.empty(columns * factor * channels, kind), squares)
    return squares.reshape(rows, columns, *image.shape[2:])


@kernel
def _average_squares(lines: FloatArray, factor: int, channels: int, band: FloatArray, squares: FloatArray) -> None:
    for i in range(len(squares)):
        row, band[:] = squares[i], 0
        for line in lines[i * factor : (i + 1) * factor]:
            for j in range(len(band)):
                band[j] += line[j]
        for j in range(len(row) // channels):
            for channel in range(channels):
                first = np.uint64(j * factor * channels + channel)
                total = band[first]
                for k in range(1, factor):
                    total += band[first + np.uint64(k * channels)]
                row[np.uint64(j * channels + channel)] = total / factor**2


def by_rows(work: Callable[..., Any], reach: int, *rasters: np.ndarray) -> Any:
    """Return `work(*rasters)`, computed in bands of rows on all cores.

    `work` may read up to `reach` rows away. It returns a raster or a tuple of them, whose last two axes are rows and
    columns.
    """
    rows, columns = rasters[0].shape[-2:]
    count = min(math.ceil(rows * columns / _BAND_PIXELS), rows // (8 * reach + 8))
    if count < 2:
        return work(*rasters)

    def on_band(band: Band) -> Any:
        found = work(*(raster[..., band.window, :] for raster in rasters))
        inner = np.s_[..., band.inner, :]
        return tuple(each[inner] for each in found) if isinstance(found, tuple) else found[inner]

    bands = in_parallel(on_band, equal_bands(rows, count, reach))
    if isinstance(bands[0], tuple):
        return tuple(np.concatenate(parts, axis=-2) for parts in zip(*bands, strict=True))
    return np.concatenate(bands, axis=-2)


def enlarged(values: FloatArray, factor: int, shape: tuple[int, ...], rows: slice = slice(None)) -> FloatArray:
    """Upsample by repeating pixels, to this shape or to some of its rows. The last squares reach to the edge."""
    down = np.minimum(np.arange(shape[0])[rows] // factor, len(values) - 1)
    widths = np.full(values.shape[1], factor)
    widths[-1] += shape[1] - widths.sum()
    return values[down].repeat(widths, axis=1)


def enlarged_between_edges(values: FloatArray, factor: int, shape: tuple[int, ...], jump: float) -> FloatArray:
    """Upsample linearly within smooth areas, but keep steps of over `jump` sharp."""
    large = enlarged(values, factor, shape)
    within = (np.arange(factor, dtype=np.float32) + 0.5) / factor - 0.5
    squares = large[: len(values) * factor, : values.shape[1] * factor].reshape(len(values), factor, -1, factor)
    for axis, offsets in enumerate((within[:, None, None], within)):
        steps = np.diff(values, axis=axis, prepend=np.float32(np.inf), append=np.float32(np.inf))
        is_slant = np.abs(steps) < jump
        total, count = (
            np.delete(each, 0, axis) + np.delete(each, -1, axis)
            for each in (np.where(is_slant, steps, 0), 1 * is_slant)
        )
        squares += (total / count.clip(1)).astype(np.float32)[:, None, :, None] * offsets
    return large


def local_extreme(values: FloatArray, radius: int, choose: np.ufunc) -> FloatArray:
    """Return the maximum or the minimum filter over a square. `choose` is `np.maximum` or `np.minimum`."""
    found, covered = np.pad(values, radius, "edge"), 1
    while covered <= 2 * radius:
        step = min(covered, 2 * radius + 1 - covered)
        found = choose(found[step:], found[:-step])
        found, covered = choose(found[:, step:], found[:, :-step]), covered + step
    return found


def local_range(values: FloatArray, radius: int) -> FloatArray:
    return local_extreme(values, radius, np.maximum) - local_extreme(values, radius, np.minimum)


def box_mean(values: FloatArray, radius: int) -> FloatArray:
    """Return the mean over the square around each pixel. Edge pixels are repeated beyond the image."""
    mean, padded = np.empty(values.shape, values.dtype), values.shape[1] + 2 * radius
    _slide_box(np.ascontiguousarray(values), radius, np.zeros(values.shape[1]), np.empty(padded, values.dtype), mean)
    return mean


def mean_where(counts: np.ndarray, values: FloatArray, radius: int) -> FloatArray:
    """Return the `box_mean` of only the pixels marked in `counts`, and 0 where a box has none."""
    fraction = box_mean(counts.astype(values.dtype), radius)
    return box_mean(np.where(counts, values, 0), radius) * (fraction > _EMPTY_BOX) / fraction.clip(_EMPTY_BOX)


@kernel
def _slide_box(values: FloatArray, radius: int, sums: FloatArray, padded: FloatArray, mean: FloatArray) -> None:
    """Apply a box filter with running column `sums`. Across, a short box is summed directly, which vectorises."""
    (rows, columns), side = values.shape, 2 * radius + 1
    for i in range(-2 * radius, rows):
        entering, leaving = values[min(max(i + radius, 0), rows - 1)], values[max(i - radius - 1, 0)]
        for j in range(columns):
            sums[j] += np.float64(entering[j]) - (leaving[j] if i > 0 else 0.0)
        if i < 0:
            continue
        row, middle = mean[i], padded[radius:]
        for j in range(columns):
            middle[j] = sums[j] / side**2
        for j in range(radius):
            padded[j], middle[columns + j] = middle[0], middle[columns - 1]
        if radius > _SHORT_RADIUS:
            total = 0.0
            for j in range(side - 1):
                total += padded[j]
            for j in range(columns):
                row[j] = total + padded[np.uint64(j + side - 1)]
                total += np.float64(padded[np.uint64(j + side - 1)]) - padded[j]
            continue
        for j in range(columns):
            row[j] = padded[j]
        for k in range(1, side, 2):
            one, other = padded[k:], padded[k + 1 :]
            for j in range(columns):
                row[j] += one[j] + other[j]


def smoothly_filled(values: FloatArray, weights: np.ndarray) -> FloatArray:
    """Fill the pixels of no weight with averages over ever wider squares (push-pull). Some must have a weight."""
    if weights.all():
        return values
    to_even = [(0, size % 2) for size in values.shape]
    total, weight = (shrink(np.pad(each, to_even), 2) for each in (np.where(weights, values * weights, 0), weights))
    coarse = smoothly_filled(total / weight.clip(1e-30), weight)
    return np.where(weights, values, box_mean(enlarged(coarse, 2, values.shape), 1))


def as_raster(values: FloatArray, inside: BoolArray, dtype: type = float) -> FloatArray:
    """Put one value, or one vector, at each cell inside, and NaN elsewhere."""
    raster = np.full((*inside.shape, *values.shape[1:]), np.nan, dtype)
    raster[inside] = values
    return raster


def resampled(values: FloatArray, source: Grid, target: Grid) -> FloatArray:
    """Return an image on another grid: averaged where that is coarser, and NaN beyond the image's edge."""
    if source.same_crs(target.crs) and target.offset_in(source) is not None:
        return target.nearest(source, values, np.nan)
    from scipy import ndimage

    places = np.array(source.indices(*source.from_crs(target.crs, *target.centres())))
    ratio = np.sqrt(np.ptp(places[0]) * np.ptp(places[1]) / target.size)
    # the sigma of a Gaussian that blurs as a box of that width does
    blur, bands = (max(ratio**2 - 1, 0) / 12) ** 0.5, []
    for band in np.moveaxis(np.atleast_3d(values), -1, 0):
        parts = (
            ndimage.gaussian_filter(part, blur) for part in (np.nan_to_num(band), np.isfinite(band).astype(band.dtype))
        )
        total, weight = (ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in parts)
        bands.append(total / np.where(weight > 0.5, weight, np.nan))
    taken = np.stack(bands, -1)
    taken[((places < -0.5) | (places > np.reshape(source.shape, (2, 1, 1)) - 0.5)).any(axis=0)] = np.nan
    return taken.reshape(target.shape + values.shape[2:])


@subroutine
def bilinear(table: FloatArray, y: float, x: float, band: int) -> float:
    """Interpolate one band of (rows, columns, bands), within a kernel. Beyond its edges it stays as it is there."""
    y, x = min(max(y, 0.0), table.shape[0] - 1.0), min(max(x, 0.0), table.shape[1] - 1.0)
    top, left = int(y), int(x)
    bottom, right = min(top + 1, table.shape[0] - 1), min(left + 1, table.shape[1] - 1)
    upper = table[top, left, band] + (x - left) * (table[top, right, band] - table[top, left, band])
    lower = table[bottom, left, band] + (x - left) * (table[bottom, right, band] - table[bottom, left, band])
    return upper + (y - top) * (lower - upper)


@subroutine
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Return those of Keys (1981) on four pixels. Linear ones would blur the finest detail."""
    return ((1 - t / 2) * t - 0.5) * t, (1.5 * t - 2.5) * t * t + 1, ((2 - 1.5 * t) * t + 0.5) * t, (t - 1) * t * t / 2


@subroutine
def bicubic_colour(image: np.ndarray, y: float, x: float) -> tuple[float, float, float]:
    """Interpolate the red, green and blue of (rows, columns, 1 or 3), within a kernel."""
    rows, columns, bands = image.shape
    x, y = min(max(x, 0.0), columns - 1.0), min(max(y, 0.0), rows - 1.0)
    down, across = _cubic_weights(y - int(y)), _cubic_weights(x - int(x))
    red = green = blue = 0.0
    for a in range(4):
        row = image[min(max(int(y) + a - 1, 0), rows - 1)]
        for b in range(4):
            column, weight = min(max(int(x) + b - 1, 0), columns - 1), down[a] * across[b]
            red += weight * row[column, 0]
            green += weight * row[column, bands // 2]
            blue += weight * row[column, bands - 1]
    return red, green, blue
