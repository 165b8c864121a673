"""Small operations on images that several cameras share."""

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec.errors import InputError


def as_image(image: ArrayLike, name: str) -> FloatArray:
    """(rows, columns, 1 or 3) in single precision, without alpha."""
    array = as_floats(image, name, np.float32)
    if array.ndim not in (2, 3) or not array.size or np.atleast_3d(array).shape[2] > 4:
        raise InputError(
            f"{name} must have the shape (rows, columns) or (rows, columns, 3), not {array.shape}."
        )
    array = np.atleast_3d(array)
    return array[..., : 3 if array.shape[2] >= 3 else 1]


def as_texture(image: FloatArray) -> FloatArray:
    """Colours from 0 to 1, whatever the bit depth. NaN stays."""
    sample = image[:: max(len(image) // 300, 1)]
    white = float(np.nanpercentile(sample, 99.8)) if np.isfinite(sample).any() else 0.0
    scaled = np.clip(np.atleast_3d(image) / (white if white > 0 else 1), 0, 1).astype(np.float32)
    return np.broadcast_to(scaled, (*scaled.shape[:2], 3))


def shrink(image: FloatArray, factor: int) -> FloatArray:
    """Averages over squares. Rows and columns that fill no square are dropped."""
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    bands = sum(image[k : rows * factor : factor] for k in range(factor))
    return np.ascontiguousarray(
        sum(bands[:, k : columns * factor : factor] for k in range(factor)) / factor**2
    )


def local_range(values: FloatArray, radius: int) -> FloatArray:
    """The highest less the lowest value in the square around each pixel."""
    extremes = []
    for choose in (np.maximum, np.minimum):
        found = np.pad(values, radius, "edge")
        for _ in range(2 * radius):
            found = choose(found[1:], found[:-1])
            found = choose(found[:, 1:], found[:, :-1])
        extremes.append(found)
    return extremes[0] - extremes[1]


def box_mean(values: FloatArray, radius: int) -> FloatArray:
    """The mean over the square around each pixel."""
    padded, side = np.pad(values, radius, "edge"), 2 * radius + 1
    down = sum(padded[k : k + values.shape[0]] for k in range(side))
    return sum(down[:, k : k + values.shape[1]] for k in range(side)) / side**2  # type: ignore
