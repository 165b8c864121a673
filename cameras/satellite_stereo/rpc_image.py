"""One satellite image: its bias-corrected RPC model in local metres, and its pixels, read a window at a time."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, robust_sigma
from surfrec._lazy import cached_property
from surfrec.cameras.heights import Windowed
from surfrec.cameras.image_filters import WHITE_PERCENTILE, local_extreme, shrink
from surfrec.cameras.mvs.costs import CONTRAST
from surfrec.cameras.mvs.depth_fusion import window_around
from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.rpc import Rpc
from surfrec.grid import Grid, frame_of
from surfrec.windows import Window, bands_of_height

_NEWTON_STEPS = 5  # to invert a model, which is so nearly linear that each step gains three digits

# Chosen for memory.
_THUMBNAIL = 512  # pixels a side
_PIXELS_AT_ONCE = 8_000_000  # that are held while the thumbnail is made
_ROWS_AT_ONCE = 64  # of a downsampled image

# Set by hand.
_FILL_RADIUS = 2  # pixels; black over so wide a square is the fill around a scene, and no ground
_UNTAGGED_FILL = -9999  # this value and any below are no data
_DARK = 0.1  # of the median brightness, which is added so that noise in the darkest pixels is not magnified

Pixels = np.ndarray | Windowed  # a window of them has one or more bands, and NaN for no data


class Site(NamedTuple):
    """A local frame: longitude and latitude, scaled to metres east and north of a place. Heights are ellipsoidal.

    `geographic` is the CRS of those angles, which names the planet.
    """

    middle: FloatArray
    metres_per_degree: FloatArray
    geographic: str

    @classmethod
    def at(cls, longitude: float, latitude: float, geographic: str) -> "Site":
        east, north, _ = MapFrame.of(geographic).ground_steps(longitude, latitude)
        return cls(np.array([longitude, latitude, 0]), np.array([east, north, 1]), geographic)

    def in_degrees(self, points: FloatArray) -> FloatArray:
        return self.middle + points / self.metres_per_degree

    def from_degrees(self, ground: FloatArray) -> FloatArray:
        away = ground - self.middle
        away[..., 0] = (away[..., 0] + 180) % 360 - 180
        return away * self.metres_per_degree

    def from_grid(self, grid: Grid, row: ArrayLike, column: ArrayLike, height: ArrayLike) -> FloatArray:
        """Return (..., 3) points over cells."""
        row, column, height = np.broadcast_arrays(row, column, height)
        degrees = frame_of(grid).positions_in(MapFrame.of(self.geographic), *grid.coordinates(row, column))
        return self.from_degrees(np.stack([*degrees, height], -1))

    def on_grid(self, grid: Grid, points: FloatArray) -> FloatArray:
        """Return (..., 2): the rows and columns under points."""
        longitude, latitude, _ = np.moveaxis(self.in_degrees(points), -1, 0)
        return np.stack(grid.indices(*grid.from_crs(self.geographic, longitude, latitude)), -1)


@dataclass(frozen=True, eq=False)
class Sensor:
    """An image's RPC model in a `Site`'s frame, with an affine correction of its pointing.

    `correction` is (3, 2): the pixels that are added to the model's, and this many more per metre east and north.
    """

    rpc: Rpc
    site: Site
    correction: FloatArray = field(default_factory=lambda: np.zeros((3, 2)))

    def project(self, points: FloatArray) -> FloatArray:
        """Return (..., 2): the column and the row of (..., 3) points."""
        modelled = self.rpc.project(self.site.in_degrees(points))
        return modelled + self.correction[0] + points[..., :2] @ self.correction[1:]

    def jacobian(self, points: FloatArray) -> FloatArray:
        """Return (..., 2, 3), the Jacobian: the pixels by which a point moves for each metre east, north and up."""
        around = points[..., None, :]
        return np.swapaxes(self.project(around + np.eye(3) / 2) - self.project(around - np.eye(3) / 2), -1, -2)

    def locate(self, pixels: ArrayLike, height: ArrayLike) -> FloatArray:
        """Return (..., 3): the points that (..., 2) pixels show, if they have this height."""
        pixels, height = np.asarray(pixels, float), np.asarray(height, float)
        points = np.empty((*np.broadcast_shapes(pixels.shape[:-1], height.shape), 3))
        points[...] = self.site.from_degrees(self.rpc.ground_offset)
        points[..., 2] = height
        for _ in range(_NEWTON_STEPS):
            residual = pixels - self.project(points)
            points[..., :2] += np.linalg.solve(self.jacobian(points)[..., :2], residual[..., None])[..., 0]
        return points

    def lean(self, point: FloatArray) -> FloatArray:
        """Return the metres east and north by which the line of sight through a point moves, for each metre up."""
        jacobian = self.jacobian(point)
        return -np.linalg.solve(jacobian[:, :2], jacobian[:, 2])

    def pixel_size(self, point: FloatArray) -> float:
        """Return the side of a pixel on level ground, in metres."""
        return float(abs(np.linalg.det(self.jacobian(point)[:, :2])) ** -0.5)


class Tone(NamedTuple):
    """The mapping from an image's values to the matcher's grey levels. It holds for the whole image, so tiles agree.

    Grey levels follow the square root of brightness, which has about the same photon noise in sun and in shadow.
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
        darkest, usual, white = np.percentile(values, [100 - WHITE_PERCENTILE, 50, WHITE_PERCENTILE])
        black = min(darkest, 0) - _DARK * abs(usual)
        roots = np.sqrt((values - black).clip(0))
        middle = np.median(roots)
        spread = max(robust_sigma(roots - middle), roots.std() / 2)  # water may fill over half of it
        return cls(float(black), float(middle), float(CONTRAST / spread), float(white))

    def levels(self, values: FloatArray) -> FloatArray:
        return (np.sqrt((values - self.black).clip(0)) - self.middle) * self.gain


@dataclass(frozen=True, eq=False)
class SceneImage:
    """One image with its sensor model, its tone curve, and a coarse mask of where it has data."""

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
        """Return (rows, columns, bands), downsampled by a factor. It reads in strips, to save memory."""
        if factor == 1:
            return _without_fill(self.pixels[window])
        (rows, columns), height = window, _ROWS_AT_ONCE * factor
        whole_rows = (rows.stop - rows.start) // factor * factor
        cores = (band.core for band in bands_of_height(whole_rows, height))
        strips = (
            _without_fill(self.pixels[rows.start + core.start : rows.start + core.stop, columns]) for core in cores
        )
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
