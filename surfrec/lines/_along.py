"""The update along one line, by recursions that pass only between neighbouring cells (Wall, II.B, IV and VI)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats
from surfrec.exceptions import InputError
from surfrec.lines._autoregression import autoregression
from surfrec.lines._toeplitz import GainStep
from surfrec.lines._two_filters import TwoFilters


@dataclass(frozen=True, eq=False)
class RationalGain:
    """A symmetric gain, as the sum of a causal recursion and its mirror image (2.15 to 2.17).

    Call it with a line of innovations to apply it.

    Parameters
    ----------
    numerator, denominator : ndarray
        Those of the causal half, in powers of the delay.

    Examples
    --------
    >>> RationalGain(np.array([0.25]), np.array([1.0, -0.5]))([0, 1, 0])
    array([0.125, 0.5  , 0.125])
    """

    numerator: FloatArray
    denominator: FloatArray

    @classmethod
    def approximating(cls, spectrum: ArrayLike, noise: float, order: int) -> "RationalGain":
        """Find the gain of 5.2 for scalar cells, from a rational approximation of the spectrum.

        Parameters
        ----------
        spectrum : array_like
            That of the predicted error, at the frequencies of `numpy.fft.fft`.
        noise : float
            The measurements' sigma.
        order : int
            How many neighbours each recursion looks back to.

        Returns
        -------
        RationalGain

        Examples
        --------
        >>> spectrum = 1 / np.abs(np.fft.fft([1, -0.8], 256)) ** 2
        >>> len(RationalGain.approximating(spectrum, noise=1, order=1).denominator)
        2
        """
        model = autoregression(_autocovariance(spectrum, order))
        whitening = np.append(1, -model.weights)
        # The gain's poles are the roots of the measurements' spectrum, and the causal half takes the stable ones.
        measured_spectrum = noise**2 * np.convolve(whitening, whitening[::-1])
        measured_spectrum[order] += model.new_variance
        roots = np.roots(measured_spectrum)
        denominator = np.atleast_1d(np.poly(roots[np.abs(roots) < 1]).real)

        whitened_noise = noise**2 * np.abs(np.fft.fft(whitening, max(np.size(spectrum), 4096))) ** 2
        causal_taps = np.fft.ifft(model.new_variance / (model.new_variance + whitened_noise)).real[: len(denominator)]
        causal_taps[0] /= 2  # the two halves share it
        return cls(np.convolve(causal_taps, denominator)[: len(denominator)], denominator)

    def __call__(self, innovations: ArrayLike) -> FloatArray:
        from scipy.signal import lfilter

        line = as_floats(innovations, "innovations")
        forward = lfilter(self.numerator, self.denominator, line)
        return forward + lfilter(self.numerator, self.denominator, line[::-1])[::-1]

    def symbol(self, cells: int) -> FloatArray:
        """Give the gain at each frequency of a ring, as `ToeplitzSystem.cost` takes it.

        Parameters
        ----------
        cells : int
            The length of the ring.

        Returns
        -------
        ndarray, (cells, 1, 1)

        Examples
        --------
        >>> RationalGain(np.array([0.25]), np.array([1.0])).symbol(2).ravel()
        array([0.5, 0.5])
        """
        return 2 * (np.fft.fft(self.numerator, cells) / np.fft.fft(self.denominator, cells)).real[:, None, None]


def smooth_along(
    values: ArrayLike, spectrum: ArrayLike, noise: float, *, order: int = 4, memory: tuple[int, int] | None = None
) -> tuple[FloatArray, FloatArray]:
    """Smooth one line with a forward and a backward Kalman filter (4.9 to 4.12).

    Parameters
    ----------
    values : array_like
        Measurements of a series whose prior mean is zero, with NaN for missing cells.
    spectrum : array_like
        That of the series, at the frequencies of `numpy.fft.fft`.
    noise : float
        The measurements' sigma.
    order : int
        Of the autoregression that stands for the spectrum.
    memory : (int, int), optional
        The N and M of section VI. Each filter then starts afresh every M cells, N cells early.

    Returns
    -------
    mean, sigma : ndarray
        In each cell, the missing ones too.

    Examples
    --------
    >>> spectrum = 1 / np.abs(np.fft.fft([1, -0.9], 512)) ** 2
    >>> mean, sigma = smooth_along([1.0, np.nan, 3.0], spectrum, noise=0.01, order=1)
    >>> mean.round(1)
    array([1., 2., 3.])
    """
    line, lags = as_floats(values, "values"), _autocovariance(spectrum, order)
    if line.ndim != 1 or not noise > 0 or (memory and (memory[0] < 0 or memory[1] < 1)):
        raise InputError("this needs one line of values, a positive noise, and N ≥ 0 and M ≥ 1.")
    if order % 2 == 0:  # the state needs a middle, so it gets the one more lag that this order implies
        lags = np.append(lags, autoregression(lags).weights @ lags[:0:-1])
    size = len(lags) - 1
    filters = TwoFilters(autoregression(lags[None]), np.eye(size)[[size // 2]], np.array([noise**2]))

    early, every = memory or (0, len(line))
    estimate = np.empty((2, len(line)))
    for start in range(0, len(line), every):
        first = max(start - early, 0)
        on_window = _smooth_window(filters, line[first : start + every + early])
        estimate[:, start : start + every] = on_window[:, start - first :][:, :every]
    return estimate[0], estimate[1]


def _smooth_window(filters: TwoFilters, line: FloatArray) -> FloatArray:
    """Return the mean and the sigma of each cell, given all of them."""
    measured = np.isfinite(line)
    forward, backward = _gain_steps(filters, measured), _gain_steps(filters, measured[::-1])
    pairs = zip(forward, reversed(backward), strict=True)
    blends = [filters.blend(behind.filtered, ahead.predicted) for behind, ahead in pairs]
    passes = filters.new_pass(forward), filters.new_pass(backward)
    mean = filters.smooth(np.nan_to_num(line)[:, None], *passes, blends, np.arange(len(line)))
    return np.array([mean[:, 0], [blend.variance[0] ** 0.5 for blend in blends]])


def _gain_steps(filters: TwoFilters, measured: BoolArray) -> list[GainStep]:
    line_filter = filters.new_filter()
    return [line_filter.next_gain(measured=bool(is_measured)) for is_measured in measured]


def _autocovariance(spectrum: ArrayLike, order: int) -> FloatArray:
    power = np.real(spectrum).ravel()
    if not 0 < order < len(power) / 2 or not (power >= 0).all():
        raise InputError("the spectrum must be positive, and the order from 1 to under half its length.")
    return np.fft.ifft(power).real[: order + 1]
