"""From normals to the steps in the surface between neighbouring pixels."""

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.image_filters import as_raster
from surfrec.grid import Grid
from surfrec.observation_rows import differences

_GRAZING = 0.01  # the least cosine between a normal and the line of sight
_ACROSS, _DOWN = 0, 1


def lines_of_sight(grid: Grid, rows: IntArray, columns: IntArray) -> FloatArray:
    """Return vectors from these cells toward the camera, with a z of 1. An orthographic view has one for all."""
    if grid.view is None:
        return np.array([[0.0, 0, 1]])
    return grid.view.rays(*grid.coordinates(rows, columns)) * [-1, 1, 1]


class Steps:
    """The steps of a normal map: in height, or in log inverse depth times the focal length, in cells.

    Attributes
    ----------
    inside : the pixels that have a normal. They are numbered in row order.
    positions, normals, facing : for each of those, its row and column, its normal, and the cosine between that
        and the line of sight.
    first, second, axis : for each step, the pixels at its two ends, and whether it goes across or down.
    values : for each step, how far the surface rises from `first` to `second`.
    """

    def __init__(self, normals: FloatArray, grid: Grid) -> None:
        self._grid = grid
        self.inside: BoolArray = np.asarray(np.isfinite(normals).all(axis=-1)) & grid.inside
        self.positions = np.argwhere(self.inside).astype(np.int32)
        self.normals = normals[self.inside]

        number = np.cumsum(self.inside, dtype=np.int32).reshape(grid.shape) - 1
        across = self.inside[:, :-1] & self.inside[:, 1:]
        down = self.inside[:-1] & self.inside[1:]
        self.first = np.concatenate([number[:, :-1][across], number[:-1][down]])
        self.second = np.concatenate([number[:, 1:][across], number[1:][down]])
        self.axis = np.repeat(np.array([_ACROSS, _DOWN], np.int8), [across.sum(), down.sum()])

        self.focal = 1.0 if grid.view is None else float(grid.view.matrix[0, 0] / grid.cell[0])
        self._sight = lines_of_sight(grid, *self.positions.T)
        self.facing = np.maximum(np.sum(self.normals * self._sight, axis=1), _GRAZING)
        self.values = self.on_arcs(self.normals)

    @property
    def pixels(self) -> int:
        return len(self.positions)

    def on_arcs(self, normals: FloatArray) -> FloatArray:
        """Return the steps that these normals, one for each pixel inside, imply if each step is a circular arc."""
        return self._along_planes((normals[self.first] + normals[self.second]) / 2)

    def by_trapezoids(self) -> FloatArray:
        """Return the steps by the trapezoid rule. Where the two rules differ, pixels are too coarse to tell."""
        return (self._along_planes(self.normals[self.first]) + self._along_planes(self.normals[self.second])) / 2

    def bends(self) -> FloatArray:
        """Return the angle, roughly, between the normals at the two ends of each step."""
        return np.linalg.norm(self.normals[self.first] - self.normals[self.second], axis=1)

    def angles(self) -> tuple[FloatArray, FloatArray]:
        """Return the slope along each step, in radians, at its first end and at its second."""
        before, after = (np.arctan(self._along_planes(self.normals[end])) for end in (self.first, self.second))
        return before, after

    def rises(self, surface: FloatArray) -> FloatArray:
        """Return the steps that a surface, with one value for each pixel inside, really takes."""
        return surface[self.second] - surface[self.first]

    def between_pixels(self) -> sparse.csr_array:
        """Return the same differences as rows over the pixels inside."""
        return differences(self.first, self.second, self.pixels)

    def rows(self) -> sparse.csr_array:
        """Return them as rows over the grid's cells."""
        cells = np.flatnonzero(self.inside)
        return differences(cells[self.first], cells[self.second], self._grid.size)

    def raster(self, values: FloatArray) -> FloatArray:
        return as_raster(values, self.inside)

    def by_axis(self, values: FloatArray) -> FloatArray:
        """Return (2, rows, columns) around the subject: the steps' values across and down, at their first pixels."""
        places = self.positions - self.positions.min(axis=0)
        rasters = np.full((2, *places.max(axis=0) + 1), np.nan, np.float32)
        rasters[(self.axis, *places[self.first].T)] = values
        return rasters

    def _along_planes(self, normals: FloatArray) -> FloatArray:
        """Return the steps along planes with these normals, one for each step."""
        if self._grid.view is None:
            width, height = self._grid.spacing
            tilt = np.where(self.axis == _ACROSS, -normals[:, 0], normals[:, 1] * height / width)
            return tilt / np.maximum(normals[:, 2], _GRAZING)
        # On a plane, inverse depth is in proportion to the normal times the line of sight.
        before = np.einsum("ij,ij->i", normals, self._sight[self.first])
        after = np.einsum("ij,ij->i", normals, self._sight[self.second])
        return 2 * self.focal * (after - before) / np.maximum(after + before, 2 * _GRAZING)
