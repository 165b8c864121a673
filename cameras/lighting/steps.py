"""From normals to the steps in the surface between neighbouring pixels."""

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.grid import Grid
from surfrec.rows import differences

_VALLEY, _STEEP = 0.06, 0.5  # radians of bend and of slope from which an edge may hide a jump
_GRAZING = 0.01  # the least cosine between a normal and the line of sight
_ACROSS, _DOWN = 0, 1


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

        if grid.view is None:
            self.focal, self._sight = 1.0, np.array([[0.0, 0, 1]])
        else:
            self.focal = float(grid.view.matrix[0, 0] / grid.cell[0])
            self._sight = grid.view.rays(*grid.coordinates(*self.positions.T)) * [-1, 1, 1]
        self.facing = np.maximum(np.sum(self.normals * self._sight, axis=1), _GRAZING)
        self.values = self.of(self.normals)

    @property
    def pixels(self) -> int:
        return len(self.positions)

    def of(self, normals: FloatArray) -> FloatArray:
        """Return the steps that these normals, one for each pixel inside, imply by the trapezoid rule."""
        return (self._along_planes(normals[self.first]) + self._along_planes(normals[self.second])) / 2

    def on_arcs(self) -> FloatArray:
        """Return the steps if each were a circular arc. Where the two rules differ, pixels are too coarse to tell."""
        return self._along_planes((self.normals[self.first] + self.normals[self.second]) / 2)

    def bends(self) -> FloatArray:
        """Return the angle, roughly, between the normals at the two ends of each step."""
        return np.linalg.norm(self.normals[self.first] - self.normals[self.second], axis=1)

    def hidden_jumps(self) -> FloatArray:
        """Rate each step, from −1 to 1, by how much it looks like an occluding edge that pixels have blurred.

        There a steep slope ends in a sharp valley, and a jump could only go on in that slope's direction.
        """
        before = np.arctan(self._along_planes(self.normals[self.first]))
        after = np.arctan(self._along_planes(self.normals[self.second]))
        steeper = np.where(np.abs(before) > np.abs(after), before, after)
        valley = (after - before - _VALLEY).clip(0, 1)
        steepness = (2 * (np.abs(steeper) - _STEEP)).clip(0, 1)
        return np.sign(steeper) * valley * steepness

    def rises(self, surface: FloatArray) -> FloatArray:
        """Return the steps that a surface, with one value for each pixel inside, really takes."""
        return surface[self.second] - surface[self.first]

    def rows(self) -> sparse.csr_array:
        """Return the same differences as rows over the grid's cells."""
        cells = np.flatnonzero(self.inside)
        return differences(cells[self.first], cells[self.second], self._grid.size)

    def raster(self, values: FloatArray) -> FloatArray:
        full = np.full(self._grid.shape, np.nan)
        full[self.inside] = values
        return full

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
