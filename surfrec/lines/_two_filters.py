"""The smoother of stationary series: a forward filter and a backward one, combined (Wall, 4.9 to 4.12).

It runs many series side by side. Those are the frequencies of a strip, or the one series along a line.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import allocating_kernel
from surfrec._threads import in_parallel
from surfrec.lines._autoregression import Autoregression
from surfrec.lines._toeplitz import GainStep, ToeplitzFilter, ToeplitzSystem


class Blend(NamedTuple):
    """The weights (state, series) of the two filters' states in one smoothed value, and that value's variance."""

    forward: FloatArray
    backward: FloatArray
    variance: FloatArray


class Pass(NamedTuple):
    """One filter's run. It has `seen` steps behind it, and its last gain serves for all later steps."""

    gains: FloatArray  # (steps, state, series)
    state: FloatArray  # (state, series); it is moved on in place
    seen: int = 0


class TwoFilters:
    """The state is a window of an odd number of values, and `output` (series, state) is symmetric within it.

    A stationary series reads the same backward, so the backward filter is the forward one on reversed data.
    """

    def __init__(self, model: Autoregression, output: FloatArray, noise_variance: FloatArray) -> None:
        self.model = model
        self.system = ToeplitzSystem(model.transition, output[:, None], model.forcing, noise_variance[:, None, None])
        self.middle = output.shape[1] // 2  # the place in the state of the value that is measured
        self._weights = np.ascontiguousarray(model.weights.T)
        self._output = np.ascontiguousarray(output.T)

    def new_filter(self) -> ToeplitzFilter:
        return ToeplitzFilter(self.system, self.model.covariance)

    def new_pass(self, steps: Sequence[GainStep]) -> Pass:
        return Pass(np.ascontiguousarray([step.gain[..., 0].T for step in steps]), np.zeros(self._output.shape))

    def blend(self, filtered: FloatArray, from_ahead: FloatArray) -> Blend:
        """Combine the forward filter's covariance after a value with the backward one's before it (4.9, 4.10)."""
        # The backward state is in reverse order.
        ahead_precision = np.linalg.inv(from_ahead[..., ::-1, ::-1])
        learned_ahead = ahead_precision - np.linalg.inv(self.model.covariance)
        forward = np.linalg.inv(np.eye(filtered.shape[-1]) + filtered @ learned_ahead)  # spares inverting `filtered`
        smoothed = forward @ filtered
        backward = (smoothed @ ahead_precision)[..., ::-1]
        middle = self.middle
        return Blend(forward[:, middle].T, backward[:, middle].T, np.abs(smoothed[:, middle, middle]))

    def smooth(
        self, values: FloatArray, forward: Pass, backward: Pass, blends: Sequence[Blend], blend_of: IntArray
    ) -> FloatArray:
        """Smooth the first values (steps, series), one for each index in `blend_of`. The rest are looked ahead to."""
        count = len(blend_of)
        backward_blend_of = np.append(np.zeros(len(values) - count, np.int64), blend_of[::-1])

        def run(is_forward: bool) -> FloatArray:
            taken, filter_pass = (values[:count], forward) if is_forward else (values[::-1], backward)
            fractions = np.array([blend.forward if is_forward else blend.backward for blend in blends])
            share_of = blend_of if is_forward else backward_blend_of
            result = np.zeros(taken.shape)
            _run_filter(self._weights, self._output, filter_pass, taken, fractions, share_of, is_forward, result)
            return result

        smoothed, from_ahead = in_parallel(run, (True, False))
        smoothed += from_ahead[::-1][:count]
        return smoothed


@allocating_kernel
def _run_filter(
    weights: FloatArray,
    output: FloatArray,
    run: Pass,
    values: FloatArray,
    fractions: FloatArray,
    share_of: IntArray,
    after_update: bool,
    result: FloatArray,
) -> None:
    """Add to `result` each step's part of the filter's state, taken before or after that step's measurement."""
    state = run.state
    size, series = state.shape
    surprise, newest = np.empty(series), np.empty(series)
    for step in range(len(values)):
        gain = run.gains[min(run.seen + step, len(run.gains) - 1)]
        fraction, out = fractions[share_of[step]], result[step]
        for k in range(series):
            surprise[k] = values[step, k]
        newest[:] = 0.0
        for place in range(size):
            for k in range(series):
                surprise[k] -= output[place, k] * state[place, k]
        # From the oldest place, so that each updated value can move one place on.
        for place in range(size - 1, -1, -1):
            older = state[place + 1] if place + 1 < size else state[place]
            for k in range(series):
                updated = state[place, k] + gain[place, k] * surprise[k]
                out[k] += fraction[place, k] * (updated if after_update else state[place, k])
                newest[k] += weights[place, k] * updated
                older[k] = updated
        for k in range(series):
            state[0, k] = newest[k]
