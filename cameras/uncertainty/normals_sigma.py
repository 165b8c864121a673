"""Learn the size and the reach of the normals' errors from how badly they integrate.

Half of an error bends the surface, and cannot be seen. The other half is curl, which no surface has. So errors of
several lengths are simulated, and mixed until they have the curl of the real normals at every scale.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.cameras.reflectance.normal_fields_steps import Steps
from surfrec.cameras.reflectance.normal_integration_edges import ExpectedSteps

_SHORTEST, _RATIO = 1.5, 2.0  # pixels, and from each length to the next
_LONGEST = 0.2  # of the subject's width. Broader errors leave too little curl to be measured
_FEWEST_TRIALS, _MOST_TRIALS, _WORK = 4, 24, 6e5  # pixels times trials of each length
_CLIPPED = 4.0  # robust sigmas. A larger misfit is a jump


class NormalErrors(NamedTuple):
    """In radians: the white noise of a step, which averages two normals, then smooth errors and their lengths.

    Each of those is white noise under a Gaussian whose sigma is its length in pixels.
    """

    white: float
    sigmas: FloatArray
    lengths: FloatArray

    @property
    def smooth(self) -> float:
        return float(np.linalg.norm(self.sigmas))

    @property
    def as_white(self) -> float:
        """The white noise that would move a broad patch as far as they all do."""
        return float(np.sqrt(self.white**2 + 4 * np.pi * np.sum((self.sigmas * self.lengths) ** 2)))


def learn_normal_errors(steps: Steps, expected: ExpectedSteps, rng: np.random.Generator) -> NormalErrors:
    from scipy.optimize import nnls

    longest = _LONGEST * steps.pixels**0.5
    lengths = _SHORTEST * _RATIO ** np.arange(8)
    lengths = lengths[lengths <= longest]

    def around_squares(values: FloatArray, sign: float = -1) -> FloatArray:
        """Sum over the four steps between each four pixels. NaN where one is missing."""
        across, down = steps.by_axis(values)
        return across[:-1, :-1] + down[:-1, 1:] + sign * (across[1:, :-1] + down[:-1, :-1])

    scale = around_squares(expected.per_radian, 1)
    curl, edge = around_squares(expected.values) / scale, around_squares(expected.edge + expected.jump, 1) / scale
    is_whole = np.isfinite(curl)
    if not is_whole.any():
        return NormalErrors(0.0, np.zeros(len(lengths)), lengths)
    typical = robust_sigma(curl[is_whole]) + 1e-9
    trust = 1 / (1 + (edge / (typical + 2 * np.median(edge[is_whole]))) ** 4)  # around an edge, curl is no error

    trials = range(int(np.clip(_WORK / steps.pixels, _FEWEST_TRIALS, _MOST_TRIALS)))

    def energies_of(draw: Callable[[], FloatArray]) -> FloatArray:
        return np.mean([_energies(trust * draw(), longest) for _ in trials], axis=0)

    def curl_of(length: float) -> FloatArray:
        error = smooth_noise(steps, [1], [length], rng) if length else rng.standard_normal(len(steps.values))
        return around_squares(expected.per_radian * error) / scale

    per_variance = [energies_of(partial(curl_of, length)) for length in (0, *lengths)]
    # Even exact normals leave curl at single squares, where pixels are too coarse. It must not pass for broad errors.
    per_variance.append(energies_of(lambda: rng.standard_normal(curl.shape)))
    observed = _energies(trust * curl.clip(-_CLIPPED * typical, _CLIPPED * typical), longest) + 1e-30
    sigmas = np.sqrt(nnls((per_variance / observed).T, np.ones(len(observed)))[0])
    return NormalErrors(float(sigmas[0]), sigmas[1:-1], lengths)


def smooth_noise(
    steps: Steps, sigmas: FloatArray | list[float], lengths: FloatArray | list[float], rng: np.random.Generator
) -> FloatArray:
    """Draw a sum of smooth fields at the steps: one for those that go across, and another for those that go down."""
    from scipy import fft

    row, column = (steps.positions[steps.first] - steps.positions.min(axis=0)).T
    shape = [fft.next_fast_len(int(each.max() + 3 * max(lengths, default=0)) + 1) for each in (row, column)]
    down, across = (2 * np.pi * fft.fftfreq(size) for size in shape)
    power = np.zeros(shape, np.float32)
    for sigma, length in zip(sigmas, lengths, strict=True):
        along_axes = [np.exp(-((length * each) ** 2)) for each in (down, across)]
        power += sigma**2 * np.outer(*(each / each.sum() for each in along_axes))
    field = fft.fft2(np.sqrt(power) * rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0])
    return np.where(steps.axis, field.real[row, column], field.imag[row, column])


def _energies(curl: FloatArray, longest: float) -> FloatArray:
    """Return the sum of squares at each level of a Gaussian pyramid."""
    from scipy.ndimage import gaussian_filter

    level, energies = np.nan_to_num(curl), []
    for _ in range(int(np.log2(max(longest, 1))) + 2):
        energies.append(np.sum(level**2))
        level = gaussian_filter(np.pad(level, 2), 1.0, mode="constant")[::2, ::2]
    return np.array(energies)
