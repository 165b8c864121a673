"""Smooth complete lines as they come, in constant memory (Wall, sections III to VI).

The cosine transform along the line leaves one series per frequency. Each is modelled as an
autoregression, filtered forward, and filtered backward from a few lines ahead.
"""

import numpy as np
from scipy import fft

from surfrec._arrays import FloatArray
from surfrec._jit import in_parallel, kernel, thread_count
from surfrec.lines._autoregression import autoregression, two_filter
from surfrec.lines._spectra import Sensor, frequencies, lagged_power, variance_along
from surfrec.lines._toeplitz import measured
from surfrec.priors import Prior

_LONGEST_LAG = 600  # lines
_EXACT = 1e-8  # the least noise variance, as a share of what is new in a line


class LineSmoother:
    """`lag` is the paper's N: the lines after which the gain has fallen to `tolerance`."""

    def __init__(
        self,
        width: int,
        spacing: tuple[float, float],
        prior: Prior,
        sensor: Sensor,
        order: int = 3,
        tolerance: float = 1e-4,
    ) -> None:
        taps = sensor.taps()
        self._size = size = max(order, len(taps)) | 1  # the state is a window of lines, centred on the measured one
        self._model = model = autoregression(lagged_power(prior, width, spacing, size + 1))
        output = sensor.response(frequencies(width))[:, None, None] * np.pad(taps, (size - len(taps)) // 2)
        noise = (sensor.noise_power(width) + _EXACT * model.forcing[:, 0, 0])[:, None, None]
        gains: list[FloatArray] = []
        self._predicted, self._filtered = [model.covariance], []
        memory = np.broadcast_to(np.eye(size), model.transition.shape)
        while len(gains) < size or (np.abs(memory).max() > tolerance and len(gains) < _LONGEST_LAG):
            gain, spread = measured(self._predicted[-1], output, noise)
            memory = model.transition @ (memory - gain @ (output @ memory))
            gains.append(gain[..., 0].T)
            self._filtered.append(spread)
            self._predicted.append(model.transition @ spread @ model.transition.swapaxes(1, 2) + model.forcing)
        self.lag = len(gains)
        self._arrays = tuple(np.ascontiguousarray(each) for each in (model.transition[:, 0].T, output[:, 0].T, gains))
        self._state, self._waiting, self._done = np.zeros((size, width)), np.empty((0, width)), 0
        self._steady = self._combination(self.lag, self.lag)

    def push(self, lines: FloatArray, *, last: bool = False) -> tuple[FloatArray, FloatArray]:
        """The mean and sigma of the lines that are now `lag` behind, or of all if these are the last."""
        pending = np.concatenate([self._waiting, fft.dct(lines, norm="ortho", workers=thread_count())])
        count = len(pending) if last else max(len(pending) - self.lag, 0)
        behind, ahead = self._done + np.arange(count), len(pending) - 1 - np.arange(count)
        early = np.flatnonzero((behind < self.lag) | (ahead < self.lag))
        rules = [self._steady] + [self._combination(behind[line], ahead[line]) for line in early]
        rule = np.zeros(count, np.int64)
        rule[early] = 1 + np.arange(len(early))
        forward, backward, sigmas = (np.array(part) for part in zip(*rules, strict=True))
        runs = (
            (pending[:count], self._done, self._state, forward, rule, True),
            (
                pending[::-1],
                0,
                np.zeros_like(self._state),
                backward,
                np.append(np.full(len(pending) - count, -1), rule[::-1]),
                False,
            ),
        )
        first, second = in_parallel(lambda run: _filter(*self._arrays, *run, np.zeros(run[0].shape)), runs)  # type: ignore[arg-type, call-arg]
        first += second[::-1][:count]
        self._waiting, self._done = pending[count:].copy(), self._done + count
        return fft.idct(first, norm="ortho", overwrite_x=True, workers=thread_count()), sigmas[rule]

    def _combination(self, behind: int, ahead: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The weights of both filters' states in a line with so many others on each side, and its sigma."""
        spreads = self._filtered[min(behind, self.lag - 1)], self._predicted[min(ahead, self.lag)]
        smoothed, forward, backward = (
            part[:, self._size // 2] for part in two_filter(*spreads, self._model.covariance)
        )
        return forward.T, backward.T, np.sqrt(variance_along(np.abs(smoothed[:, self._size // 2])))


@kernel
def _filter(
    weights: FloatArray,
    output: FloatArray,
    gains: FloatArray,
    lines: FloatArray,
    seen: int,
    state: FloatArray,
    shares: FloatArray,
    rule: np.ndarray,
    after: bool,
    result: FloatArray,
) -> FloatArray:
    """Each line's share of the smoothed estimate, from the state before or `after` its measurement."""
    size, width = state.shape
    surprise, newest = np.empty(width), np.empty(width)
    for i in range(len(lines)):
        gain, share, out = gains[min(seen + i, len(gains) - 1)], shares[max(rule[i], 0)], result[i]
        for k in range(width):
            surprise[k] = lines[i, k]
        newest[:] = 0.0
        for a in range(size):
            for k in range(width):
                surprise[k] -= output[a, k] * state[a, k]
        for a in range(size - 1, -1, -1):
            later = state[a + 1] if a + 1 < size else state[a]
            for k in range(width):
                value = state[a, k] + gain[a, k] * surprise[k]
                out[k] += share[a, k] * (value if after else state[a, k])
                newest[k] += weights[a, k] * value
                later[k] = value
        for k in range(width):
            state[0, k] = newest[k]
    return result
