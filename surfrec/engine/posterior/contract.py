"""The five questions that any posterior answers. Whoever asks does not know which one it is."""

from abc import ABC, abstractmethod

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.observation_rows import Places


class Posterior(ABC):
    """A Gaussian over the filter's state on a grid: heights, or inverse depths in a view.

    All five answers describe the same distribution, which `tests/engine/test_posteriors.py` checks for
    every implementation. Rasters have the grid's shape, and are NaN outside its mask.
    """

    @property
    @abstractmethod
    def mean(self) -> FloatArray:
        """The mean of each cell."""

    @property
    @abstractmethod
    def variance(self) -> FloatArray:
        """The variance of each cell."""

    def read(self, points: Places) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance at points. At a cell's centre they are the cell's own."""
        if points.shifts is None:
            cells = points.rows.indices
            return self.mean.ravel()[cells], self.variance.ravel()[cells]
        return self._read_between_centres(points, points.shifts)

    def variance_of_sum(self, weights: FloatArray) -> float:
        """Return the variance of the sum over cells of weight times state. Weights are 0 outside the mask."""
        return max(float(np.sum(weights * self.covariance_times(weights))), 0.0)

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        """Multiply a raster by the covariance of the cells. A posterior supplies this, or else `variance_of_sum`."""
        raise NotImplementedError

    @abstractmethod
    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        """Return a random surface less the mean."""

    @abstractmethod
    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance at points that are shifted from the centres of their cells."""
