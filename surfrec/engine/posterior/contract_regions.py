"""A posterior as measuring needs it: on the counted cells only, a window at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.posterior.contract import Posterior
from surfrec.windows import Window, bounding_window


class Question(NamedTuple):
    """Which cells count, their weights on any window, and how many draws are wanted from which seed."""

    counted: BoolArray
    weights_on: Callable[[Window], FloatArray]
    draws: int = 0
    seed: int = 0


class Region(Protocol):
    """`windows` hold each counted cell once. Others may be asked for too, but only counted cells are valid."""

    windows: list[Window]

    def mean(self, window: Window) -> FloatArray:
        """Return the mean of the state."""

    def errors(self, window: Window) -> Iterator[FloatArray]:
        """Give the draws of the error. They are the same ones each time, and on every window."""

    def variance_of_sum(self) -> float:
        """Return that of the weighted sum over all the windows."""


class WholeRegion:
    """The `Region` of a posterior that is solved in one piece."""

    def __init__(self, posterior: Posterior, question: Question) -> None:
        self._posterior, self._question = posterior, question
        self.windows = list(filter(None, [bounding_window(question.counted)]))

    def mean(self, window: Window) -> FloatArray:
        return self._posterior.mean[window]

    def errors(self, window: Window) -> Iterator[FloatArray]:
        rng = np.random.default_rng(self._question.seed)
        return (self._posterior.draw_error(rng)[window] for _ in range(self._question.draws))

    def variance_of_sum(self) -> float:
        weights = np.zeros(self._question.counted.shape)
        for window in self.windows:
            weights[window] = self._question.weights_on(window)
        return self._posterior.variance_of_sum(weights)
