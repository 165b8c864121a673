"""A prior and a sensor as power at the frequencies of the cosine transform."""

from dataclasses import dataclass

import numpy as np
import scipy  # scipy.fft loads on first use

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError
from surfrec.priors import Prior

_ALIASES = 3  # on each side, beyond which the spectrum is summed as a smooth tail


@dataclass(frozen=True)
class Sensor:
    """A line sensor's errors. `noise` is a sigma, and `line_offsets` the sigma of an offset of each whole line.

    `noise_length` correlates the noise along the line, and `blur` is a Gaussian's sigma. Both are in cells.
    """

    noise: float
    noise_length: float = 0.0
    blur: float = 0.0
    line_offsets: float = 0.0

    def __post_init__(self) -> None:
        if (
            not all(0 <= each < np.inf for each in (self.noise, self.noise_length, self.line_offsets))
            or not 0 <= self.blur <= 3
        ):
            raise InputError("the noise and its length must be zero or more, and the blur from 0 to 3 cells.")

    def noise_power(self, width: int) -> FloatArray:
        alike = np.exp(-1 / self.noise_length) if self.noise_length else 0.0
        power = self.noise**2 * (1 - alike**2) / (1 - 2 * alike * np.cos(frequencies(width)) + alike**2)
        power[0] += width * self.line_offsets**2
        return power

    def taps(self) -> FloatArray:
        reach = int(2.5 * self.blur + 0.5)
        bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(self.blur, 0.1)) ** 2)
        return bell / bell.sum()

    def response(self, angles: FloatArray) -> FloatArray:
        taps = self.taps()
        return np.cos(np.multiply.outer(angles, np.arange(len(taps)) - len(taps) // 2)) @ taps


def frequencies(size: int) -> FloatArray:
    """In radians per cell."""
    return np.pi * np.arange(size) / size


def lagged_power(prior: Prior, width: int, spacing: tuple[float, float], lines: int) -> FloatArray:
    """(width, lines): the covariance of each frequency's coefficient with itself, this many lines later."""
    periods = max(4, -(-8192 // width))
    distance = np.arange(periods * width + 1)
    u = distance / distance[-1]
    taper = (1 - u) * np.cos(np.pi * u) + np.sin(np.pi * u) / np.pi  # Bohman's, which keeps the spectrum positive
    covariance = prior.covariance(distance * spacing[0], np.arange(lines)[:, None] * spacing[1]) * taper
    power = scipy.fft.dct(covariance, type=1)[:, :-1:periods].T
    power[:, 0] = np.maximum(power[:, 0], 1e-13 * power[0, 0])
    return power


def cell_power(prior: Prior, down: FloatArray, across: FloatArray, spacing: tuple[float, float]) -> FloatArray:
    """The spectrum of the heights at cell centres, in which finer detail is aliased. Frequencies are per cell."""
    turns = 2 * np.pi * np.arange(-_ALIASES, _ALIASES + 1)
    total = sum(prior.spectrum((across + b) / spacing[0], (down + a) / spacing[1]) for a in turns for b in turns)
    radius = (2 * _ALIASES + 1) * np.pi**0.5 * 2 * np.exp(np.arange(0.05, 8, 0.1))
    tail = sum(
        prior.spectrum(radius * np.cos(turn) / spacing[0], radius * np.sin(turn) / spacing[1])
        for turn in (0.26, 0.79, 1.31)
    )
    return (total + 0.1 * (tail / 3) @ radius**2 / (2 * np.pi)) / (spacing[0] * spacing[1])


def cosine_power(prior: Prior, shape: tuple[int, int], spacing: tuple[float, float]) -> FloatArray:
    """Return the prior's variance for each cosine of a grid, interpolated from a small table."""
    knots = np.append(0, np.geomspace(1e-4, np.pi, 80))
    logs = np.log(np.maximum(cell_power(prior, knots[:, None], knots, spacing), 1e-300))
    for size in reversed(shape):
        logs = np.array([np.interp(frequencies(size), knots, row) for row in logs]).T
    return np.exp(logs)


def cell_variance(cosine_variance: FloatArray) -> FloatArray:
    """Return the variance in each cell of a grid, from that of each of its cosines."""
    variance = cosine_variance
    for axis in range(variance.ndim):
        variance = variance_along(variance, axis)
    return variance


def variance_along(power: FloatArray, axis: int = -1) -> FloatArray:
    """The variance in each cell, from that of each cosine's coefficient."""
    power = np.moveaxis(power, axis, -1)
    width = power.shape[-1]
    ripple = scipy.fft.fft(power * np.exp(-1j * frequencies(width))).real - power[..., :1]
    return np.moveaxis((power.sum(axis=-1, keepdims=True) + ripple) / width, -1, axis)
