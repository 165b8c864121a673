"""Small operations on images that several cameras share."""

import math
from functools import reduce
from itertools import pairwise, product

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats
from surfrec._jit import kernel
from surfrec.errors import InputError
from surfrec.grid import Grid


def as_image(image: ArrayLike, name: str) -> FloatArray:
    """(rows, columns, 1 or 3) in single precision, without alpha."""
    array = as_floats(image, name, np.float32)
    if array.ndim not in (2, 3) or not array.size or np.atleast_3d(array).shape[2] > 4:
        raise InputError(f"{name} must have the shape (rows, columns) or (rows, columns, 3), not {array.shape}.")
    array = np.atleast_3d(array)
    return array[..., : 3 if array.shape[2] >= 3 else 1]


def as_texture(image: FloatArray) -> FloatArray:
    """Colours from 0 to 1, whatever the bit depth. NaN stays."""
    sample = image[:: max(len(image) // 150, 1), :: max(image.shape[1] // 300, 1)]
    white = float(np.nanpercentile(sample, 99.8)) if np.isfinite(sample).any() else 0.0
    scaled = np.clip(np.atleast_3d(image) / (white if white > 0 else 1), 0, 1).astype(np.float32)
    return np.broadcast_to(scaled, (*scaled.shape[:2], 3))


def as_bytes(image: FloatArray) -> np.ndarray:
    """Return `as_texture` in 8 bits, with a fourth channel that is 0 where the image is NaN."""
    texture = as_texture(image)
    return np.rint(255 * np.dstack([np.nan_to_num(texture), np.isfinite(texture[..., 0])])).astype(np.uint8)


def shrink(image: FloatArray, factor: int) -> FloatArray:
    """Averages over squares. Rows and columns that fill no square are dropped."""
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    bands = reduce(np.add, (image[k : rows * factor : factor] for k in range(factor)))
    squares = reduce(np.add, (bands[:, k : columns * factor : factor] for k in range(factor)))
    return np.ascontiguousarray(squares / factor**2)


def enlarged(values: FloatArray, factor: int, shape: tuple[int, ...], rows: slice = slice(None)) -> FloatArray:
    """Undo `shrink` to this shape, or to some of its rows. The last squares reach to the edge."""
    down = np.minimum(np.arange(shape[0])[rows] // factor, len(values) - 1)
    widths = np.full(values.shape[1], factor)
    widths[-1] += shape[1] - widths.sum()
    return values[down].repeat(widths, axis=1)


def local_extreme(values: FloatArray, radius: int, choose: np.ufunc) -> FloatArray:
    """`np.maximum` or `np.minimum` over the square around each pixel, in steps that double."""
    found, covered = np.pad(values, radius, "edge"), 1
    while covered <= 2 * radius:
        step = min(covered, 2 * radius + 1 - covered)
        found = choose(found[step:], found[:-step])
        found, covered = choose(found[:, step:], found[:, :-step]), covered + step
    return found


def local_range(values: FloatArray, radius: int) -> FloatArray:
    return local_extreme(values, radius, np.maximum) - local_extreme(values, radius, np.minimum)


def box_mean(values: FloatArray, radius: int) -> FloatArray:
    """The mean over the square around each pixel, with the edge continued."""
    mean = np.empty(values.shape, values.dtype)
    _slide_box(np.ascontiguousarray(values), radius, np.zeros(values.shape[1]), mean)
    return mean


def mean_where(counts: np.ndarray, values: FloatArray, radius: int) -> FloatArray:
    """The `box_mean` of only the pixels that count, and 0 where there are none."""
    share = box_mean(counts.astype(values.dtype), radius)
    return box_mean(np.where(counts, values, 0), radius) * (share > 1e-3) / share.clip(1e-3)


@kernel
def _slide_box(values: FloatArray, radius: int, sums: FloatArray, mean: FloatArray) -> None:
    rows, columns = values.shape
    for i in range(-2 * radius, rows):
        entering, leaving = values[min(max(i + radius, 0), rows - 1)], values[max(i - radius - 1, 0)]
        for j in range(columns):
            sums[j] += np.float64(entering[j]) - (leaving[j] if i > 0 else 0.0)
        if i >= 0:
            total = 0.0
            for j in range(-radius - 1, radius):
                total += sums[min(max(j, 0), columns - 1)]
            for j in range(columns):
                total += sums[np.uint64(min(j + radius, columns - 1))] - sums[np.uint64(max(j - radius - 1, 0))]
                mean[i, j] = total / (2 * radius + 1) ** 2


def as_raster(values: FloatArray, inside: BoolArray, dtype: type = float) -> FloatArray:
    """Put one value, or one vector, at each cell inside, and NaN elsewhere."""
    raster = np.full((*inside.shape, *values.shape[1:]), np.nan, dtype)
    raster[inside] = values
    return raster


def split_evenly(shape: tuple[int, ...], longest: float) -> list[tuple[slice, slice]]:
    """Return windows of about one size that cover a raster, and have no side longer than this."""
    down, across = (np.linspace(0, size, math.ceil(size / longest) + 1, dtype=int).tolist() for size in shape)
    return [(slice(*rows), slice(*columns)) for rows, columns in product(pairwise(down), pairwise(across))]


def is_tile_of(grid: Grid, whole: Grid) -> bool:
    """Tell whether a grid, in cells of any size, covers less than a camera's own."""
    return grid.size < 0.99 * whole.with_cell(grid.cell).size


def resampled(values: FloatArray, source: Grid, target: Grid) -> FloatArray:
    """An image on another grid: averaged where that is coarser, and NaN beyond its edge."""
    if source.same_crs(target.crs) and target.offset_in(source) is not None:
        return target.nearest(source, values, np.nan)
    from scipy import ndimage

    places = np.array(source.indices(*source.from_crs(target.crs, *target.centres())))
    ratio = np.sqrt(np.ptp(places[0]) * np.ptp(places[1]) / target.size)
    blur, bands = (max(ratio**2 - 1, 0) / 12) ** 0.5, []  # a box of that width has this spread
    for band in np.moveaxis(np.atleast_3d(values), -1, 0):
        parts = (
            ndimage.gaussian_filter(part, blur) for part in (np.nan_to_num(band), np.isfinite(band).astype(band.dtype))
        )
        total, weight = (ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in parts)
        bands.append(total / np.where(weight > 0.5, weight, np.nan))
    taken = np.stack(bands, -1)
    taken[((places < -0.5) | (places > np.reshape(source.shape, (2, 1, 1)) - 0.5)).any(axis=0)] = np.nan
    return taken.reshape(target.shape + values.shape[2:])
