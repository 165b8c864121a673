"""Learn the size and the reach of the normals' errors from how badly they integrate.

Half of an error bends the surface, and cannot be seen. The other half is curl, which no surface has. So errors of
several lengths are simulated, and mixed until they have the curl of the real normals at every scale.

How far the integrated surface moves under each cause of error, as a few modes and a field.

The shares below were chosen on the first twenty objects of `benchmarks/lights.py` and on DiLiGenT.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec.cameras.reflectance.normal_fields import NormalField, Steps
from surfrec.cameras.reflectance.normal_integration import ExpectedSteps, Integrator, jump_sizes

_SHORTEST, _RATIO = 1.5, 2.0  # pixels, and from each length to the next
_LONGEST = 0.2  # of the subject's width. Broader errors leave too little curl to be measured
_FEWEST_TRIALS, _MOST_TRIALS, _WORK = 4, 24, 6e5  # pixels times trials of each length
_CLIPPED = 4.0  # robust sigmas. A larger misfit is a jump

_MODES = 6
_DRAWS, _EDGE_DRAWS = 20, 10
_CONTOUR = 0.15  # of the subject's width: the length along which the steps of an edge err alike
_OPEN_JUMP = 0.8  # of the usual jump, at an edge that may be open
_WAVENUMBER = 1.5  # radians over the subject's width
_JUMP, _REACH, _BENT = 1.0, 3, 0.3  # pixels of a jump, pixels from it, and radians, that make an edge doubtful
_MISFIT, _LARGEST_MISFIT = 3.0, 0.5  # the error over the misfit that shows, which is counted up to these pixels
_SHADOW_BIAS = 1.0  # pixels by which all shadows may misjudge their rise
_LEAST_TILT = 0.001  # radians. A tilt leaves no curl, and no camera's axis is known better
_LARGEST_CHANGE = 5.0  # pixels; a grazing normal would give any step
_SPREAD = 0.25  # of the typical variance, which every place gets: none is exact just because all moves cross there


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


class Doubt(NamedTuple):
    """At each pixel inside, in pixels and about the surface's mean. `sigma` includes the modes."""

    sigma: FloatArray
    modes: FloatArray


def doubt_in(fitted: Integrator, field: NormalField, errors: NormalErrors, rng: np.random.Generator) -> Doubt:
    moves = np.array([(move - move.mean()).astype(np.float32) for move in _moves(fitted, field, errors, rng)])
    variance = np.einsum("mp,mp->p", moves, moves, dtype=float)
    strongest = np.linalg.eigh((moves @ moves.T).astype(float))[1][:, : -_MODES - 1 : -1]
    return Doubt(np.sqrt(variance + _SPREAD * np.median(variance)), strongest.T @ moves)


def _moves(
    fitted: Integrator, field: NormalField, errors: NormalErrors, rng: np.random.Generator
) -> Iterator[FloatArray]:
    """Give changes of the surface whose squares add up to its variance."""
    steps, expected, width = fitted.steps, fitted.expected, fitted.steps.pixels**0.5
    for other in (steps.by_trapezoids(), *(steps.on_arcs(normals[steps.inside]) for normals in field.variants)):
        yield fitted.surface_of(np.nan_to_num(other - steps.values).clip(-_LARGEST_CHANGE, _LARGEST_CHANGE))
    yield fitted.surface_of(0 * steps.values, _SHADOW_BIAS)
    yield from _LEAST_TILT * steps.positions.T

    for _ in range(_DRAWS if errors.smooth else 0):
        error = smooth_noise(steps, errors.sigmas, errors.lengths, rng)
        yield fitted.surface_of(expected.per_radian * error) / _DRAWS**0.5

    hidden = expected.onward * fitted.edge_sigma
    # The misfit of smooth ground is the curl that was counted above.
    at_edges = _MISFIT * fitted.misfit.clip(-_LARGEST_MISFIT, _LARGEST_MISFIT) * (fitted.softness > 0.5)
    for _ in range(_EDGE_DRAWS):
        along_edges = smooth_noise(steps, [1], [_CONTOUR * width], rng) / _EDGE_DRAWS**0.5
        yield from (fitted.surface_of(scale * along_edges) for scale in (hidden, at_edges))

    is_open = _may_be_open(fitted)
    if is_open.any():
        opening = is_open * jump_sizes(steps, is_open, width)
        loose, places = fitted.loosened(opening**2), steps.positions[steps.first] / width
        for _ in range(_EDGE_DRAWS):  # one wave each, so broad that a part moves as a whole
            wave = 2**0.5 * np.cos(places @ rng.normal(0, _WAVENUMBER, 2) + rng.uniform(0, 2 * np.pi))
            yield loose.surface_of(_OPEN_JUMP * expected.onward * opening * wave) / _EDGE_DRAWS**0.5


def _may_be_open(fitted: Integrator) -> BoolArray:
    """Tell which steps lie on an edge that jumps close by.

    A fit closes an edge wherever it can, be it at one step. Only a longer stretch shows that two parts touch.
    """
    from scipy.ndimage import maximum_filter

    steps, expected = fitted.steps, fitted.expected
    is_jump = np.abs(fitted.misfit + expected.onward * expected.jump) > _JUMP
    beside_jump = maximum_filter((steps.by_axis(is_jump) == 1).any(axis=0), 2 * _REACH + 1)
    row, column = (steps.positions[steps.first] - steps.positions.min(axis=0)).T
    return is_jump | (beside_jump[row, column] & (steps.bends() > _BENT))
