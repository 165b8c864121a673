"""An image's geometry, in metres about the scene and with its pointing corrected."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.rpc import Rpc
from surfrec.grid import Grid, frame_of

_NEWTON_STEPS = 5  # a model is so nearly linear that each step gains three digits


class Site(NamedTuple):
    """Longitude and latitude, scaled to be metres east and north of a place. Heights stay above the ellipsoid.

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
    """`correction` is (3, 2): the pixels that are added to the model's, and so many more per metre east and north."""

    rpc: Rpc
    site: Site
    correction: FloatArray = field(default_factory=lambda: np.zeros((3, 2)))

    def project(self, points: FloatArray) -> FloatArray:
        """Return (..., 2): the column and the row of (..., 3) points."""
        modelled = self.rpc.project(self.site.in_degrees(points))
        return modelled + self.correction[0] + points[..., :2] @ self.correction[1:]

    def slopes(self, points: FloatArray) -> FloatArray:
        """Return (..., 2, 3): the pixels by which a point moves for each metre east, north and up."""
        around = points[..., None, :]
        return np.swapaxes(self.project(around + np.eye(3) / 2) - self.project(around - np.eye(3) / 2), -1, -2)

    def locate(self, pixels: ArrayLike, height: ArrayLike) -> FloatArray:
        """Return (..., 3): the points that (..., 2) pixels show, if they have this height."""
        pixels, height = np.asarray(pixels, float), np.asarray(height, float)
        points = np.empty((*np.broadcast_shapes(pixels.shape[:-1], height.shape), 3))
        points[...] = self.site.from_degrees(self.rpc.ground_offset)
        points[..., 2] = height
        for _ in range(_NEWTON_STEPS):
            miss = pixels - self.project(points)
            points[..., :2] += np.linalg.solve(self.slopes(points)[..., :2], miss[..., None])[..., 0]
        return points

    def lean(self, point: FloatArray) -> FloatArray:
        """Return the metres east and north by which the line of sight through a point moves, for each metre up."""
        slopes = self.slopes(point)
        return -np.linalg.solve(slopes[:, :2], slopes[:, 2])

    def pixel_size(self, point: FloatArray) -> float:
        """Return the side of a pixel on level ground, in metres."""
        return float(abs(np.linalg.det(self.slopes(point)[:, :2])) ** -0.5)
