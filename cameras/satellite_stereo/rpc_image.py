"""One satellite image, which is read a window at a time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec._lazy import cached_property
from surfrec.cameras.heights import Windowed
from surfrec.cameras.image_filters import local_extreme, shrink
from surfrec.cameras.mvs.costs import CONTRAST
from surfrec.cameras.mvs.depth_fusion import Window, window_around
from surfrec.cameras.satellite_stereo.rpc_image_sensor import Sensor
from surfrec.exceptions import InputError

_THUMBNAIL, _PIXELS_AT_ONCE = 512, 8_000_000  # pixels a side, and those that are held while it is made
_FILL_RADIUS = 2  # pixels; black over so wide a square is the fill around a scene, and no ground
_UNTAGGED_FILL = -9999  # and anything below
_ROWS_AT_ONCE = 64  # of a shrunk image
_DARK = 0.1  # of the median brightness, which is added so that the darkest noise is not magnified without end

Pixels = np.ndarray | Windowed  # a window of them has one or more bands, and NaN for no data


class Tone(NamedTuple):
    """How values become grey levels at the matcher's contrast. It holds for a whole image, so that tiles agree.

    They are the square root of brightness, which has about the same noise in sun and in shadow.
    """

    black: float
    middle: float
    gain: float
    white: float

    @classmethod
    def of(cls, values: FloatArray, name: str) -> "Tone":
        values = values[np.isfinite(values)]
        if not len(values) or values.min() == values.max():
            raise InputError(f"{name}: the image is blank. Check its export and its nodata value.")
        darkest, usual, white = np.percentile(values, [0.2, 50, 99.8])
        black = min(darkest, 0) - _DARK * abs(usual)
        roots = np.sqrt((values - black).clip(0))
        middle = np.median(roots)
        spread = max(robust_sigma(roots - middle), roots.std() / 2)  # water may fill over half of it
        return cls(float(black), float(middle), float(CONTRAST / spread), float(white))

    def levels(self, values: FloatArray) -> FloatArray:
        return (np.sqrt((values - self.black).clip(0)) - self.middle) * self.gain


@dataclass(frozen=True, eq=False)
class SceneImage:
    name: str
    pixels: Pixels
    tone: Tone
    sensor: Sensor
    stride: int
    has_data: np.ndarray  # at every `stride`-th pixel

    @classmethod
    def of(cls, name: str, pixels: Pixels, sensor: Sensor) -> "SceneImage":
        """Read all of it once, for its tone and its outline."""
        (rows, columns), stride = pixels.shape[:2], math.ceil(max(pixels.shape[:2]) / _THUMBNAIL)
        height = stride * max(_PIXELS_AT_ONCE // (columns * stride), 1)
        strips = (np.atleast_3d(pixels[top : top + height, :columns]) for top in range(0, rows, height))
        thumbnail = _without_fill(np.concatenate([strip[::stride, ::stride].copy() for strip in strips])).mean(axis=2)
        return cls(name, pixels, Tone.of(thumbnail, name), sensor, stride, np.isfinite(thumbnail))

    @property
    def size(self) -> FloatArray:
        """Columns and rows."""
        return np.array(self.pixels.shape[1::-1])

    @cached_property
    def middle(self) -> FloatArray:
        """The point in the middle of the frame, at the middle height of its model."""
        return self.sensor.locate(self.size / 2, np.mean(self.sensor.rpc.heights))

    @cached_property
    def lean(self) -> FloatArray:
        return self.sensor.lean(self.middle)

    @cached_property
    def pixel(self) -> float:
        """Its size on the ground, in metres."""
        return self.sensor.pixel_size(self.middle)

    def shows(self, points: FloatArray) -> np.ndarray:
        """Tell which points lie within the frame, where it has data."""
        pixels = self.sensor.project(points)
        column, row = np.moveaxis(
            (pixels / self.stride + 0.5).clip(0, np.array(self.has_data.shape[::-1]) - 1).astype(int), -1, 0
        )
        return ((pixels >= -0.5) & (pixels <= self.size - 0.5)).all(axis=-1) & self.has_data[row, column]

    def window_on(self, points: FloatArray, margin: int) -> Window | None:
        """Return the pixels that show some points, if any do."""
        return window_around(self.sensor.project(points)[..., ::-1], self.pixels.shape, margin)

    def bands(self, window: Window, factor: int = 1) -> FloatArray:
        """Return (rows, columns, bands), averaged over squares. Few of the whole pixels are held at once."""
        if factor == 1:
            return _without_fill(self.pixels[window])
        rows, columns = window
        tops = range(rows.start, rows.stop - factor + 1, _ROWS_AT_ONCE * factor)
        strips = (_without_fill(self.pixels[top : min(top + tops.step, rows.stop), columns]) for top in tops)
        return np.concatenate([shrink(strip, factor) for strip in strips])

    def grey(self, window: Window, factor: int = 1) -> FloatArray:
        return self.tone.levels(self.bands(window, factor).mean(axis=2))


def _without_fill(pixels: np.ndarray) -> FloatArray:
    bands = np.array(np.atleast_3d(pixels), np.float32)
    bands[bands <= _UNTAGGED_FILL] = np.nan
    if (is_black := np.asarray(~bands.any(axis=2))).any():
        is_fill = local_extreme(local_extreme(is_black, _FILL_RADIUS, np.minimum), _FILL_RADIUS, np.maximum)
        bands[is_fill] = np.nan
    return bands
