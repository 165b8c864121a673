"""The update along one line, by recursions that pass only between neighbouring cells (Wall, II.B, IV and VI)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec.errors import InputError
from surfrec.lines._autoregression import Autoregression, autoregression, two_filter
from surfrec.lines._toeplitz import measured


@dataclass(frozen=True, eq=False)
class RationalGain:
    """A symmetric gain, as the sum of a causal recursion and its mirror image (2.15 to 2.17).

    `numerator` and `denominator` are those of the causal half, in powers of the delay.
    """

    numerator: FloatArray
    denominator: FloatArray

    @classmethod
    def approximating(cls, spectrum: ArrayLike, noise: float, order: int) -> "RationalGain":
        """The gain of 5.2 for scalar cells, from a rational spectrum of this order.

        `spectrum` is the predicted error's, at the frequencies of `numpy.fft.fft`. `noise` is a sigma.
        """
        model = _factor(spectrum, order)
        whitening = np.append(1, -model.transition[0])
        both_ways = noise**2 * np.convolve(whitening, whitening[::-1])
        both_ways[order] += model.forcing[0, 0]
        roots = np.roots(both_ways)
        denominator = np.atleast_1d(np.poly(roots[np.abs(roots) < 1]).real)
        size = max(np.size(spectrum), 4096)
        gain = model.forcing[0, 0] / (model.forcing[0, 0] + noise**2 * np.abs(np.fft.fft(whitening, size)) ** 2)
        causal = np.fft.ifft(gain).real[: len(denominator)] * np.append(0.5, np.ones(len(denominator) - 1))
        return cls(np.convolve(causal, denominator)[: len(denominator)], denominator)

    def __call__(self, innovations: ArrayLike) -> FloatArray:
        from scipy.signal import lfilter

        line = as_floats(innovations, "innovations")
        return (
            lfilter(self.numerator, self.denominator, line)
            + lfilter(self.numerator, self.denominator, line[::-1])[::-1]
        )

    def symbol(self, cells: int) -> FloatArray:
        """(cells, 1, 1), for `ToeplitzSystem.cost`."""
        return 2 * (np.fft.fft(self.numerator, cells) / np.fft.fft(self.denominator, cells)).real[:, None, None]


def smooth_along(
    values: ArrayLike, spectrum: ArrayLike, noise: float, *, order: int = 4, memory: tuple[int, int] | None = None
) -> tuple[FloatArray, FloatArray]:
    """The mean and sigma along a line, from a forward and a backward Kalman filter (4.9 to 4.12).

    Parameters
    ----------
    values : of zero prior mean, with NaN for missing cells.
    spectrum : of what they measure, at the frequencies of `numpy.fft.fft`.
    noise : their sigma.
    memory : the N and M of section VI. Each filter then starts afresh every M cells, N cells early.
    """
    line, model = as_floats(values, "values"), _factor(spectrum, order)
    if line.ndim != 1 or not noise > 0 or (memory and (memory[0] < 0 or memory[1] < 1)):
        raise InputError("this needs one line of values, a positive noise, and N ≥ 0 and M ≥ 1.")
    forward, spread = _filtered(line, model, noise, memory)[1]
    # The backward state ends at the forward one's oldest cell, so it measures its own last place.
    backward, ahead = (part[::-1] for part in _filtered(line[::-1], model, noise, memory, place=order - 1)[0])
    smoothed, own, other = two_filter(spread, ahead, model.covariance)
    return np.sum(own[:, 0] * forward + other[:, 0] * backward, axis=1), np.sqrt(smoothed[:, 0, 0])


def _factor(spectrum: ArrayLike, order: int) -> Autoregression:
    power = np.real(spectrum).ravel()
    if not 0 < order < len(power) / 2 or not (power >= 0).all():
        raise InputError("the spectrum must be positive, and the order from 1 to under half its length.")
    return autoregression(np.fft.ifft(power).real[: order + 1])


def _filtered(
    line: FloatArray, model: Autoregression, noise: float, memory: tuple[int, int] | None, place: int = 0
) -> list[tuple[FloatArray, FloatArray]]:
    """The predicted, and then the filtered, means and covariances at each cell."""
    order, (early, every) = len(model.covariance), memory or (0, len(line))
    means, spreads = np.empty((2, len(line), order)), np.empty((2, len(line), order, order))
    output = np.eye(order)[[place]]
    for start in range(0, len(line), every):
        mean, spread = np.zeros(order), model.covariance
        for cell in range(max(start - early, 0), min(start + every, len(line))):
            before = mean, spread
            if np.isfinite(line[cell]):
                gain, spread = measured(spread, output, np.array([[noise**2]]))
                mean = mean + gain[:, 0] * (line[cell] - mean[place])
            if cell >= start:
                means[:, cell], spreads[:, cell] = zip(before, (mean, spread), strict=True)
            mean, spread = (model.transition @ mean, model.transition @ spread @ model.transition.T + model.forcing)
    return list(zip(means, spreads, strict=True))
