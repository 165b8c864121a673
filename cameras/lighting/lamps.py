"""Where the light comes from at each pixel, and how strong it is there."""

from dataclasses import dataclass, replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.grid import Grid


@dataclass(frozen=True, eq=False)
class Lamps:
    """Lamps around the middle of a view. Lengths are in pixels on the subject.

    Attributes
    ----------
    directions : (lamps, 3) unit vectors, from that middle.
    powers : of each there, over its stated one.
    distances : of each from there, or None if they are so far that all pixels see them alike.
    grid : the view.
    heights : the subject's at every so-manieth pixel, and that stride. Without them it is taken for flat.
    """

    directions: FloatArray
    powers: FloatArray
    distances: FloatArray | None
    grid: Grid
    heights: tuple[FloatArray, int] | None = None

    def only(self, chosen: BoolArray) -> "Lamps":
        distances = None if self.distances is None else self.distances[chosen]
        return replace(self, directions=self.directions[chosen], powers=self.powers[chosen], distances=distances)

    def at(self, cells: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the directions (cells, lamps, 3), and the strengths (cells, lamps) over the stated ones.

        Distant lamps give one row for all cells.
        """
        if self.distances is None:
            return self.directions[None], self.powers[None]
        toward = self.directions * self.distances[:, None] - self._points(cells)[:, None]
        squares = np.einsum("pli,pli->pl", toward, toward)
        return toward / np.sqrt(squares)[..., None], self.powers * self.distances**2 / squares

    def _points(self, cells: IntArray) -> FloatArray:
        from scipy.ndimage import map_coordinates

        (rows, columns), (row, column) = self.grid.shape, np.divmod(cells, self.grid.shape[1])
        z = np.zeros(len(cells))
        if self.heights is not None:
            heights, stride = self.heights
            z = map_coordinates(heights, [row / stride, column / stride], order=1, mode="nearest")
        return np.column_stack([column - (columns - 1) / 2, (rows - 1) / 2 - row, z])
