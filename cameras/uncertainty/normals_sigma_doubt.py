"""How far the integrated surface moves under each cause of error, as a few modes and a field.

The shares below were chosen on the first twenty objects of `benchmarks/lights.py` and on DiLiGenT.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.reflectance.normal_fields import NormalField
from surfrec.cameras.reflectance.normal_integration import Integrator
from surfrec.cameras.reflectance.normal_integration_edges import jump_sizes
from surfrec.cameras.uncertainty.normals_sigma import NormalErrors, smooth_noise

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
