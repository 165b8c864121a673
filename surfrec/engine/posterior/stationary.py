"""Exact posteriors for a complete raster with uniform noise under a stationary prior, which need no pyramid.

`LinePosterior` runs the line-by-line smoother of `lines/`. `FourierPosterior` updates each cosine on its own. Both read
between cell centres by kriging from the cells around (Wolf 1999, eq. 20).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from surfrec._arrays import FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.engine.knowledge.knowledge import CosineModel, Knowledge
from surfrec.engine.posterior.contract import Posterior
from surfrec.estimate import Estimate
from surfrec.grid import Grid
from surfrec.lines._smoother import RasterSmoother
from surfrec.lines._spectra import cell_variance
from surfrec.observation_rows import Places
from surfrec.priors import Prior

_SIDE = 4  # cells along each side of the window that a point is interpolated from
_POINTS_AT_ONCE = 100_000

_SMALLEST = 64  # cells a side; in smaller grids too many lie at the sides, where this path is approximate
_ORDER = 5  # of the autoregression from line to line
_EDGE = 3  # cells at the sides, whose residuals are not judged
_MIN_LEVEL_WEIGHT = 1e-4  # the least weight of the mean height in a cell, since the smoother resolves no less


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
    """Add the variance of the `relief` between a cell's centre and a point, where that centre is well known.

    Where it is poorly known, interpolating between several centres removes about as much variance as that would add.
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


class LinePosterior(StationaryPosterior):
    """The posterior by the line-by-line smoother. That takes the mean height as known, so it is estimated here."""

    def __init__(self, grid: Grid, prior: Prior, values: FloatArray, noise: float) -> None:
        super().__init__(grid, prior)
        self.values, self.noise = values, noise
        self._smoother = RasterSmoother(grid.shape, grid.spacing, prior, noise, _ORDER)

    @classmethod
    def of(cls, knowledge: Knowledge) -> "LinePosterior | None":
        """Return None unless this path suits the knowledge."""
        grid = knowledge.grid
        if not knowledge.is_stationary or min(grid.shape) < _SMALLEST or grid.mask is not None:
            return None
        measured = knowledge.uniform_measurement()
        return None if measured is None else cls(grid, knowledge.prior, *measured)

    @cached_property
    def mean(self) -> FloatArray:
        level = np.average(self.values.mean(axis=1), weights=self._level_weights)
        return level + self._smoother.smooth(self.values - level)

    @cached_property
    def variance(self) -> FloatArray:
        return self._smoother.sigma() ** 2 + self._level_weight**2 * self._level_variance

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        fraction = self._level_weight
        return self._smoother.covariance_times(weights) + fraction * self._level_variance * np.sum(fraction * weights)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        level_error = rng.normal(0, self._level_variance**0.5)
        return self._smoother.draw_error(rng) + self._level_weight * level_error

    def residuals(self) -> FloatArray:
        """Return each cell's residual against all the others, in sigmas. Those at the sides are left out."""
        spread = np.sqrt(np.maximum(self.noise**2 - self.variance, 1e-9 * self.noise**2))
        return ((self.values - self.mean) / spread)[_EDGE:-_EDGE, _EDGE:-_EDGE]

    @cached_property
    def _level_weight(self) -> FloatArray:
        """(lines, 1): the weight of the prior's mean in each estimate: what smoothing takes off a constant."""
        return 1 - self._smoother.smooth(np.ones(self._grid.shape))[:, :1].copy()

    @property
    def _level_weights(self) -> FloatArray:
        """The weight of each line in the level, by generalized least squares."""
        return np.maximum(self._level_weight[:, 0], _MIN_LEVEL_WEIGHT)

    @property
    def _level_variance(self) -> float:
        return self.noise**2 / float(self._level_weights.sum() * self._grid.shape[1])


class FourierPosterior(StationaryPosterior):
    """One scalar Kalman update for each cosine of the grid (Wall et al., section III)."""

    def __init__(self, knowledge: Knowledge, model: CosineModel, measured: Estimate) -> None:
        super().__init__(knowledge.grid, knowledge.prior)
        self._values = measured.mean
        self._noise_variance = measured.sigma**2 * model.noise_shape
        self._cosine_variance = 1 / (1 / model.variance + 1 / self._noise_variance)

    @classmethod
    def of(cls, knowledge: Knowledge) -> "FourierPosterior | None":
        """Return None unless this path suits the knowledge."""
        if knowledge.cosines is None or knowledge.model.pyramid.cuts is not None:
            return None
        measured = knowledge.uniform_measurement()
        return None if measured is None else cls(knowledge, knowledge.cosines, measured)

    @cached_property
    def mean(self) -> FloatArray:
        return _filter(self._values, self._cosine_variance / self._noise_variance)

    @cached_property
    def variance(self) -> FloatArray:
        return cell_variance(self._cosine_variance)

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        return _filter(weights, self._cosine_variance)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return scipy.fft.idctn(rng.normal(0, np.sqrt(self._cosine_variance)), norm="ortho")


def _filter(raster: FloatArray, gain: FloatArray) -> FloatArray:
    return scipy.fft.idctn(gain * scipy.fft.dctn(raster, norm="ortho"), norm="ortho")
