"""The light sources: distant ones, or near point sources whose direction and strength vary across the subject."""

from dataclasses import dataclass, replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.reflectance.brdf import Shots
from surfrec.cameras.reflectance.normal_fields import lines_of_sight, unit_normals
from surfrec.grid import Grid

FLAT = 0.02  # the `flatness` below which lights are coplanar, and leave a slope unseen. Set by hand


@dataclass(frozen=True, eq=False)
class Lamps:
    """Lamps around the middle of a view. Lengths are in the photographs' pixels on the subject.

    Attributes
    ----------
    directions : (lamps, 3) unit vectors, from that middle.
    powers : of each there, over its stated one.
    distances : of each from there, or None if they are so far that all pixels see them alike.
    grid : the view, in those pixels.
    heights : a coarser grid, and the subject's heights on it. Without them it is taken for flat.
    """

    directions: FloatArray
    powers: FloatArray
    distances: FloatArray | None
    grid: Grid
    heights: tuple[Grid, FloatArray] | None = None

    def only(self, chosen: BoolArray) -> "Lamps":
        distances = None if self.distances is None else self.distances[chosen]
        return replace(self, directions=self.directions[chosen], powers=self.powers[chosen], distances=distances)

    def mapped(self, matrix: FloatArray) -> "Lamps":
        """Return the lamps after a matrix acts on each direction times its power."""
        vectors = self.directions @ matrix.T
        lengths = np.linalg.norm(vectors, axis=1)
        return replace(self, directions=vectors / lengths[:, None], powers=self.powers * lengths)

    def shine_on(self, brightness: FloatArray, grid: Grid, cells: IntArray) -> Shots:
        """Return a brightness, (cells, lamps), as if each lamp were equally strong everywhere, with its directions."""
        lights, strengths = self.at(grid, cells)
        sights = unit_normals(lines_of_sight(grid, *np.divmod(cells, grid.shape[1])))
        return Shots(brightness / strengths.astype(np.float32), lights, sights)

    def at(self, grid: Grid, cells: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the directions (cells, lamps, 3), and the strengths (cells, lamps) over the stated ones.

        Distant lamps give one row for all cells.
        """
        if self.distances is None:
            return self.directions[None], self.powers[None]
        toward = self.directions * self.distances[:, None] - self._points(grid, cells)[:, None]
        squares = np.einsum("pli,pli->pl", toward, toward)
        return toward / np.sqrt(squares)[..., None], self.powers * self.distances**2 / squares

    def _points(self, grid: Grid, cells: IntArray) -> FloatArray:
        from scipy.ndimage import map_coordinates

        place = grid.coordinates(*np.divmod(cells, grid.shape[1]))
        (rows, columns), (row, column), z = self.grid.shape, self.grid.indices(*place), np.zeros(len(cells))
        if self.heights is not None:
            coarse, heights = self.heights
            z = map_coordinates(heights, coarse.indices(*place), order=1, mode="nearest")
        return np.column_stack([column - (columns - 1) / 2, (rows - 1) / 2 - row, z])


def flatness(lights: FloatArray) -> float:
    """Return the spread of unit vectors out of the plane that fits them best."""
    return float(np.linalg.svd(lights, compute_uv=False)[-1] / len(lights) ** 0.5) if len(lights) >= 3 else 0.0
