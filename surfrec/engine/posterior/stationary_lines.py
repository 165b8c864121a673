"""The posterior of a complete raster with uniform noise under a stationary prior, by the line-by-line smoother."""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.stationary import StationaryPosterior
from surfrec.grid import Grid
from surfrec.lines._smoother import RasterSmoother
from surfrec.priors import Prior

_SMALLEST = 64  # cells a side; in smaller grids too many lie at the sides, where this path is approximate
_ORDER = 5  # of the autoregression from line to line
_EDGE = 3  # cells at the sides, whose residuals are not judged
_LEAST_SHARE = 1e-4  # of the level in a cell; the smoother resolves no less


class LinePosterior(StationaryPosterior):
    """The smoother takes the surface's overall level as known, so that is estimated beside it."""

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
        return self._smoother.sigma() ** 2 + self._level_share**2 * self._level_variance

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        share = self._level_share
        return self._smoother.covariance_times(weights) + share * self._level_variance * np.sum(share * weights)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        level_error = rng.normal(0, self._level_variance**0.5)
        return self._smoother.draw_error(rng) + self._level_share * level_error

    def residuals(self) -> FloatArray:
        """Return each cell's residual against all the others, in sigmas. Those at the sides are left out."""
        spread = np.sqrt(np.maximum(self.noise**2 - self.variance, 1e-9 * self.noise**2))
        return ((self.values - self.mean) / spread)[_EDGE:-_EDGE, _EDGE:-_EDGE]

    @cached_property
    def _level_share(self) -> FloatArray:
        """(lines, 1): the share of the level in each estimate, which is what smoothing takes off a constant."""
        return 1 - self._smoother.smooth(np.ones(self._grid.shape))[:, :1].copy()

    @property
    def _level_weights(self) -> FloatArray:
        """The weight of each line in the level, by generalized least squares."""
        return np.maximum(self._level_share[:, 0], _LEAST_SHARE)

    @property
    def _level_variance(self) -> float:
        return self.noise**2 / float(self._level_weights.sum() * self._grid.shape[1])
