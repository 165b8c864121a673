"""Radiometric linearization: the photographs' stored values as linear brightness, read a window at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._threads import in_parallel
from surfrec.cameras.disk_cache import ImageOnDisk
from surfrec.cameras.image_filters import shrink
from surfrec.windows import bands_of_height

_ROWS_AT_ONCE = 16  # of a downsampled image, to save memory
_SATURATED = 0.998  # of white. Set by hand


@dataclass(frozen=True, eq=False)
class LitImages:
    """Images of one size, each with an axis for its channels.

    Attributes
    ----------
    intensities : (images, 3), of each lamp in each channel.
    gamma, power : the stated curve, and a further power that makes brightness linear.
    white : the value at which integers saturate.
    """

    images: Sequence[np.ndarray | ImageOnDisk]
    intensities: FloatArray
    gamma: float | Literal["srgb"]
    white: float
    power: float = 1.0

    def only(self, frames: np.ndarray) -> "LitImages":
        images = [image for image, kept in zip(self.images, frames, strict=True) if kept]
        return LitImages(images, self.intensities[frames], self.gamma, self.white, self.power)

    def colours(self, rows: slice, columns: slice, factor: int, inside: np.ndarray) -> FloatArray:
        """Return (squares, images, 3): linear, per unit of light, and NaN where saturated.

        The window is averaged over squares of `factor` pixels, of which those `inside` are kept.
        """
        colours = np.empty((np.count_nonzero(inside), len(self.images), 3), np.float32)

        def fill(index: int) -> None:
            size = min(rows.stop, self.images[0].shape[0]) - rows.start
            cores = (band.core for band in bands_of_height(size, _ROWS_AT_ONCE * factor if factor > 1 else size))
            bands = [
                self._averaged(index, slice(rows.start + core.start, rows.start + core.stop), columns, factor)
                for core in cores
            ]
            colours[:, index] = np.concatenate(bands)[inside] / self.intensities[index]

        in_parallel(fill, range(len(self.images)))
        return colours

    def _averaged(self, index: int, rows: slice, columns: slice, factor: int) -> FloatArray:
        stored = self.images[index][rows, columns]
        stored = stored[..., : 3 if stored.shape[2] >= 3 else 1]
        if stored.dtype.kind == "u" and self.white < stored.size:  # a table is quicker
            values = self._linear(np.arange(int(self.white) + 1))[stored]
        else:
            values = self._linear(stored)
        if factor == 1:
            return values
        filling = [(0, -size % factor) for size in values.shape[:2]]
        return shrink(np.pad(values, [*filling, (0, 0)], "edge"), factor)

    def _linear(self, stored: np.ndarray) -> FloatArray:
        values = np.maximum(stored.astype(np.float32) / np.float32(self.white), 0)
        if stored.dtype.kind in "ui":
            values[values >= _SATURATED] = np.nan
        if self.gamma == "srgb":
            values = np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)
        power = self.power * (1.0 if self.gamma == "srgb" else self.gamma)
        return values if power == 1 else values ** np.float32(power)


def white_of(images: Sequence[np.ndarray | ImageOnDisk]) -> float:
    """Return the value at which integers saturate.

    It is a power of two, which for 12-bit data is below their type's.
    """
    if images[0].dtype.kind not in "ui":
        return 1.0
    return float(2 ** max(max(int(image.max()) for image in images).bit_length(), 8) - 1)
