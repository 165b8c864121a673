"""The sigma of a surface from normals: their errors are estimated from their curl, and propagated by Monte Carlo.

Half of an error in the normals deforms the surface, and cannot be seen. The other half is curl, which no surface has.
So errors of several correlation lengths are simulated, and mixed until they have the curl of the real normals at every
scale. Draws of those errors, and of every other known cause, are then integrated, and `sigma_model.py` gives each cause
its factor. The principal components become a few modes, and the rest a field.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec.cameras.reflectance.normal_fields import NormalField, Steps
from surfrec.cameras.reflectance.normal_integration import ExpectedSteps, Integrator, jump_sizes
from surfrec.cameras.uncertainty.sigma_model import Features, SigmaModel

# The estimate from the curl, set by hand.
_SHORTEST, _RATIO, _LENGTHS = 1.5, 2.0, 8  # the correlation lengths: the first in pixels, their ratio, and their number
_LONGEST = 0.2  # of the subject's width. Broader errors leave too little curl to be measured
_WORK = 6e5  # pixels times simulations: the budget that sets the number of simulations
_MIN_TRIALS, _MAX_TRIALS = 4, 24  # simulations of each correlation length, whatever the budget
_CLIPPED = 4.0  # robust sigmas. A larger curl is a discontinuity

# The patterns of the causes, set by hand. Changing one needs a new fit.
_EDGE_POWER = 4  # how sharply a loop's weight falls as it nears a depth edge
_MODES = 6  # principal components of the simulated errors that are kept as modes
_DRAWS, _EDGE_DRAWS = 20, 10  # Monte Carlo draws: of smooth errors in the normals, and of errors at edges
_CONTOUR = 0.15  # of the subject's width: the correlation length of the errors along an edge
_OPEN_JUMP = 0.8  # of the usual jump, at an edge that may be an occluding one
_WAVENUMBER = 1.5  # radians over the subject's width, of the error at edges that may be occluding ones
_JUMP, _REACH = 1.0, 3  # pixels: an edge may be occluding if a jump of this size lies this near
_BENT = 0.3  # radians by which the normals must differ across an occluding edge
_SOFT = 0.9  # the softness of an edge: noise gives a step as much only from three sigmas
_MAX_MISFIT = 0.5  # pixels, at which an edge's residual is clipped
_MIN_TILT = 0.001  # radians. A tilt leaves no curl, and no camera's axis is known better
_MAX_CHANGE = 5.0  # pixels, of one step; a grazing normal would give any
_EVEN_FRACTION = 0.25  # of the median variance, added everywhere: no pixel is exact just because all draws cross there


class NormalErrors(NamedTuple):
    """The normals' errors in radians: the white noise of a step, then smooth errors and their lengths.

    Each smooth error is white noise under a Gaussian whose sigma is its length in pixels.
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
    lengths = _SHORTEST * _RATIO ** np.arange(_LENGTHS)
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
    # At an edge, curl is no error.
    weights = 1 / (1 + (edge / (typical + 2 * np.median(edge[is_whole]))) ** _EDGE_POWER)

    trials = range(int(np.clip(_WORK / steps.pixels, _MIN_TRIALS, _MAX_TRIALS)))

    def energies_of(draw: Callable[[], FloatArray]) -> FloatArray:
        return np.mean([_energies(weights * draw(), longest) for _ in trials], axis=0)

    def curl_of(length: float) -> FloatArray:
        error = smooth_noise(steps, [1], [length], rng) if length else rng.standard_normal(len(steps.values))
        return around_squares(expected.per_radian * error) / scale

    per_variance = [energies_of(partial(curl_of, length)) for length in (0, *lengths)]
    # Undersampled relief leaves white curl in loops of 2 × 2 pixels, even with exact normals. It is fitted as a last,
    # nuisance term and then dropped, so that it does not inflate the smooth errors.
    per_variance.append(energies_of(lambda: rng.standard_normal(curl.shape)))
    observed = _energies(weights * curl.clip(-_CLIPPED * typical, _CLIPPED * typical), longest) + 1e-30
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


class SurfaceUncertainty(NamedTuple):
    """The surface's error at each pixel inside, in pixels and about its mean. `sigma` includes the `modes`."""

    sigma: FloatArray
    modes: FloatArray


def surface_uncertainty(
    fitted: Integrator, field: NormalField, errors: NormalErrors, model: SigmaModel, rng: np.random.Generator
) -> SurfaceUncertainty:
    by_cause: dict[str, list[FloatArray]] = defaultdict(list)
    for cause, perturbation in _perturbations(fitted, field, errors, rng):
        by_cause[cause].append((perturbation - perturbation.mean()).astype(np.float32))
    factors = dict(zip(model.causes, np.exp(model.intercepts), strict=True))
    weighted = np.array([factors[cause] * each for cause, found in by_cause.items() for each in found])
    strongest = np.linalg.eigh((weighted @ weighted.T).astype(float))[1][:, : -_MODES - 1 : -1]
    return SurfaceUncertainty(model.sigma(integration_features(by_cause, model.causes)), strongest.T @ weighted)


def integration_features(perturbations: Mapping[str, list[FloatArray]], names: tuple[str, ...]) -> Features:
    """Return the size of each cause at each pixel. Those `names` that did not occur have none."""
    causes: dict[str, FloatArray | float] = dict.fromkeys(names, 0.0)
    for name, found in perturbations.items():
        variance = sum(each**2 for each in found)
        causes[name] = np.sqrt(variance + _EVEN_FRACTION * np.median(variance))
    return Features(causes, {})


def _perturbations(
    fitted: Integrator, field: NormalField, errors: NormalErrors, rng: np.random.Generator
) -> Iterator[tuple[str, FloatArray]]:
    """Give perturbations of the surface, each with its cause. Their squares add up to that cause's variance."""
    steps, expected, width = fitted.steps, fitted.expected, fitted.steps.pixels**0.5

    def with_steps(other: FloatArray) -> FloatArray:
        return fitted.surface_of(np.nan_to_num(other - steps.values).clip(-_MAX_CHANGE, _MAX_CHANGE))

    yield "sampling", with_steps(steps.by_trapezoids())
    for cause, normals in field.variants:
        yield cause, with_steps(steps.on_arcs(normals[steps.inside]))
    yield "shadows", fitted.surface_of(0 * steps.values, 1.0)  # if all of them misjudge their rise by a pixel
    for position in steps.positions.T:
        yield "camera_axis", _MIN_TILT * position

    for _ in range(_DRAWS if errors.smooth else 0):
        error = smooth_noise(steps, errors.sigmas, errors.lengths, rng)
        yield "curl", fitted.surface_of(expected.per_radian * error) / _DRAWS**0.5

    hidden = expected.onward * fitted.edge_sigma
    # Away from edges the residual is curl, which was counted above.
    at_edges = fitted.misfit.clip(-_MAX_MISFIT, _MAX_MISFIT) * (fitted.softness > _SOFT)
    for _ in range(_EDGE_DRAWS):
        along_edges = smooth_noise(steps, [1], [_CONTOUR * width], rng) / _EDGE_DRAWS**0.5
        yield "sharp_edges", fitted.surface_of(hidden * along_edges)
        yield "residual_at_edges", fitted.surface_of(at_edges * along_edges)

    is_jump = np.abs(fitted.misfit + expected.onward * expected.jump) > _JUMP
    for cause, is_open in ("jumps", is_jump), ("edges_near_jumps", _may_be_open(steps, is_jump)):
        if is_open.any():
            yield from ((cause, each) for each in _if_opened(fitted, is_open, rng))


def _if_opened(fitted: Integrator, is_open: BoolArray, rng: np.random.Generator) -> Iterator[FloatArray]:
    """Give perturbations by jumps of unknown size at these steps. A part that other steps hold does not move."""
    steps, width = fitted.steps, fitted.steps.pixels**0.5
    opening = is_open * jump_sizes(steps, is_open, width)
    loose, places = fitted.loosened(opening**2), steps.positions[steps.first] / width
    for _ in range(_EDGE_DRAWS):  # one wave each, so broad that a part moves as a whole
        wave = 2**0.5 * np.cos(places @ rng.normal(0, _WAVENUMBER, 2) + rng.uniform(0, 2 * np.pi))
        yield loose.surface_of(_OPEN_JUMP * fitted.expected.onward * opening * wave) / _EDGE_DRAWS**0.5


def _may_be_open(steps: Steps, is_jump: BoolArray) -> BoolArray:
    """Tell which steps may lie on an occluding edge, as there is a jump close by.

    A fit closes an edge wherever it can, even at a single step. Only a longer stretch shows that two parts touch.
    """
    from scipy.ndimage import maximum_filter

    beside_jump = maximum_filter((steps.by_axis(is_jump) == 1).any(axis=0), 2 * _REACH + 1)
    row, column = (steps.positions[steps.first] - steps.positions.min(axis=0)).T
    return is_jump | (beside_jump[row, column] & (steps.bends() > _BENT))
