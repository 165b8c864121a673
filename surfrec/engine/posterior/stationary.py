"""The surface between the centres of cells follows from the cells around and the prior (Wolf 1999, eq. 20)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.engine.posterior.contract import Posterior
from surfrec.grid import Grid
from surfrec.observation_rows import Places
from surfrec.priors import Prior

_SIDE = 4  # cells along each side of the window that a point is interpolated from
_POINTS_AT_ONCE = 100_000


class Interpolation(NamedTuple):
    """For each point: the cells around it, their weights, and the variance that they leave unexplained."""

    cells: IntArray
    weights: FloatArray
    unexplained: FloatArray

    def of(self, raster: FloatArray) -> FloatArray:
        return np.sum(self.weights * raster.ravel()[self.cells], axis=1)


class Interpolator:
    """Kriging from a small window of cells, with a linear trend, so that a plane is read exactly."""

    def __init__(self, grid: Grid, prior: Prior) -> None:
        self._grid, self._prior = grid, prior
        self._sides = np.minimum(grid.shape, _SIDE)
        self.window = np.indices(tuple(self._sides)).reshape(2, -1).T  # the row and column of each of its cells
        variogram = self._variogram(self.window[:, None] - self.window)
        self._unit = variogram.max() or 1.0  # keeps the system well scaled
        trend = self._trend(self.window)
        zeros = np.zeros((trend.shape[1],) * 2)
        self._inverse = np.linalg.pinv(np.block([[variogram / self._unit, trend], [trend.T, zeros]]), hermitian=True)

    def at(self, points: Places, shifts: FloatArray) -> Iterator[Interpolation]:
        """Interpolate at points, a batch at a time."""
        positions = np.column_stack(np.divmod(points.rows.indices, self._grid.shape[1])) + shifts
        for start in range(0, len(positions), _POINTS_AT_ONCE):
            yield self._at_positions(positions[start : start + _POINTS_AT_ONCE])

    def _at_positions(self, positions: FloatArray) -> Interpolation:
        corners = (np.floor(positions).astype(int) - (_SIDE // 2 - 1)).clip(0, self._grid.shape - self._sides)
        in_window = positions - corners
        to_window = self._variogram(in_window[:, None] - self.window) / self._unit
        right_side = np.hstack([to_window, self._trend(in_window)])
        solved = right_side @ self._inverse
        unexplained = self._unit * np.sum(solved * right_side, axis=1).clip(0)
        rows, columns = np.moveaxis(corners[:, None] + self.window, -1, 0)
        return Interpolation(rows * self._grid.shape[1] + columns, solved[:, : len(self.window)], unexplained)

    def _variogram(self, lags: FloatArray) -> FloatArray:
        width, height = self._grid.spacing
        return self._prior.variogram(lags[..., 1] * width, lags[..., 0] * height)

    def _trend(self, positions: FloatArray) -> FloatArray:
        return np.column_stack([np.ones(len(positions)), positions[:, self._sides > 1]])


def with_relief_within_cell(variance: FloatArray, relief: FloatArray | float, shifts: FloatArray) -> FloatArray:
    """Add the variance of the `relief` between a cell's centre and a point, as far as that centre is known.

    Where it is poorly known, a point between several centres gains as much from the others as it loses.
    """
    relief = relief + 1e-300
    return variance + relief * np.exp(-2 * variance * np.hypot(*shifts.T) / relief)


class StationaryPosterior(Posterior):
    """A posterior of the cells alone, whose errors are correlated alike everywhere but at the edges.

    A subclass supplies `covariance_times`, and inherits the reading between cells.
    """

    def __init__(self, grid: Grid, prior: Prior) -> None:
        self._grid, self._prior = grid, prior

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        sigma = np.sqrt(self.variance).ravel()
        means, variances = [], []
        for interpolation in self._interpolator.at(points, shifts):
            errors = interpolation.weights * sigma[interpolation.cells]
            from_cells = np.sum(errors @ self._window_correlation * errors, axis=1).clip(0)
            means.append(interpolation.of(self.mean))
            variances.append(from_cells + interpolation.unexplained)
        return np.concatenate(means), np.concatenate(variances)

    @cached_property
    def _interpolator(self) -> Interpolator:
        return Interpolator(self._grid, self._prior)

    @cached_property
    def _window_correlation(self) -> FloatArray:
        """The correlation between the errors of a window's cells, as it is in the middle of the grid."""
        row, column = (max(size - _SIDE, 0) // 2 for size in self._grid.shape)
        one_cell = np.zeros(self._grid.shape)
        one_cell[row, column] = 1
        correlation = self.covariance_times(one_cell) / np.sqrt(self.variance * self.variance[row, column])
        window = self._interpolator.window
        down, across = np.moveaxis(np.abs(window[:, None] - window), -1, 0)
        return correlation[row + down, column + across]
