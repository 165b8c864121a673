"""The `Posterior` contract: the five questions that every posterior answers, so that callers need not know its kind.

`Region` is the part of it that measuring needs: only the counted cells, a window at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.observation_rows import Places
from surfrec.windows import Window, bounding_window


class Posterior(ABC):
    """A Gaussian over the filter's state on a grid: heights, or inverse depths in a view.

    All five answers describe the same distribution, which `tests/engine/posterior/test_posteriors.py` checks for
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
        """Return a random surface minus the mean."""

    @abstractmethod
    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance at points that are shifted from the centres of their cells."""


class Question(NamedTuple):
    """Which cells count, their weights on any window, and how many draws are wanted from which seed."""

    counted: BoolArray
    weights_on: Callable[[Window], FloatArray]
    draws: int = 0
    seed: int = 0


class Region(Protocol):
    """A posterior on some counted cells. `windows` hold each of those once; other cells in them are not valid."""

    windows: list[Window]

    def mean(self, window: Window) -> FloatArray:
        """Return the mean of the state."""

    def support(self, window: Window) -> IntArray:
        """Return how many measurements fell in each cell."""

    def errors(self, window: Window) -> Iterator[FloatArray]:
        """Give the draws of the error. They are the same ones each time, and on every window."""

    def variance_of_sum(self) -> float:
        """Return the variance of the weighted sum over all the windows."""


def draws_of(posterior: Posterior, question: Question) -> Iterator[FloatArray]:
    rng = np.random.default_rng(question.seed)
    return (posterior.draw_error(rng) for _ in range(question.draws))


class WholeRegion:
    """The `Region` of a posterior that is solved in one piece. `kept` holds its draws, if they were made before."""

    def __init__(self, posterior: Posterior, support: IntArray, question: Question, kept: FloatArray | None) -> None:
        self._posterior, self._support, self._question, self._kept = posterior, support, question, kept
        self.windows = list(filter(None, [bounding_window(question.counted)]))

    def mean(self, window: Window) -> FloatArray:
        return self._posterior.mean[window]

    def support(self, window: Window) -> IntArray:
        return self._support[window]

    def errors(self, window: Window) -> Iterator[FloatArray]:
        drawn = draws_of(self._posterior, self._question) if self._kept is None else self._kept
        return (np.asarray(error[window], float) for error in drawn)

    def variance_of_sum(self) -> float:
        weights = np.zeros(self._question.counted.shape)
        for window in self.windows:
            weights[window] = self._question.weights_on(window)
        return self._posterior.variance_of_sum(weights)
