"""Checks that the stated lights belong to the images: their spread, their order, their axes, and corrupt frames."""

from collections.abc import Iterator, Sequence

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.reflectance.brdf import Material, Shots, fit_pixels
from surfrec.cameras.reflectance.lights import FLAT, flatness
from surfrec.cameras.reflectance.normal_fields import normal_derivatives, unit_normals
from surfrec.cameras.reflectance.uncalibrated import factor, guess_lights
from surfrec.cameras.robust import cauchy_weights, reweighted_fit
from surfrec.exceptions import InputError, option, warn
from surfrec.grid import Grid

# Set by hand, unless a measurement is given.
LIGHTS_TO_JUDGE = 6  # at least
CLEAR = 5.0  # the `Factored.clarity` from which the images tell their own lights. Generated matte objects have 10 to 60
_NEARLY_FLAT = 0.06  # the spread of the lights out of their plane, below which there is a warning
_WRONG, _RIGHT = np.radians([15, 5])  # between a stated light and the one that its image shows
_MAPPING_ROUNDS, _ORDER_ROUNDS = 12, 3  # iterations: of the fit to the stated lights, and of their reordering

# The lights' axes.
_ROTATED = np.radians(20)  # about the view, from which they are refused
_MIN_CURVED_PIXELS = 200  # with fewer, the lights' axes are not tested
_BETTER = 0.4  # at most this fraction of the squared curl may stay in other axes, for those to be preferred

# Corrupt frames.
# A frame's median residual must exceed this many typical ones, and this many albedos.
_CORRUPT, _MIN_CORRUPT = (5.0, 0.12)
_WELL_LIT, _MIN_ALBEDO = 0.25, 0.3  # of the pixels that count: the cosine of the incidence, and albedo over the median
_MIN_LIT_PIXELS = 10  # an image with fewer is not judged


def check_spread(lights: FloatArray, name: str) -> None:
    spread = flatness(lights)
    if spread < FLAT:
        raise InputError(
            f"{name}: the lights lie in one plane, so slopes across it are unseen. Add a light off that plane."
        )
    if spread < _NEARLY_FLAT:
        warn(
            f"{name}: the lights lie within about {np.degrees(spread):.0f}° of one plane, so slopes across it are "
            "poorly known, and sigma is large. Add a light off that plane."
        )


def check_order(brightness: FloatArray, grid: Grid, lights: FloatArray, names: Sequence[str], name: str) -> None:
    """Refuse lights that fit the images only in another order. `brightness` is (cells inside, lamps)."""
    if len(lights) < LIGHTS_TO_JUDGE or (factored := factor(brightness)).clarity < CLEAR:
        return
    stated = misfits_of(lights, factored.lights)
    if np.count_nonzero(stated > _WRONG) < 2:
        return

    def orders() -> Iterator[tuple[str, IntArray]]:
        own = np.arange(len(lights))
        alphabetical = np.argsort(names)
        yield "sorted by the letters of their names, with 10 before 2", np.argsort(alphabetical)
        yield "sorted by the numbers in their names, with 2 before 10", alphabetical
        yield "in reverse", own[::-1]
        guess = guess_lights(brightness, factored, grid)
        for seen in (_mapped(factored.lights, lights), guess.vectors, guess.inverted().vectors):
            order = _nearest_order(lights, seen)
            for _ in range(_ORDER_ROUNDS):
                order = _nearest_order(lights, _mapped(factored.lights, lights[order]))
            yield "in another order", order

    for words, order in orders():
        misfits = misfits_of(lights[order], factored.lights)
        if misfits.mean() < min(_RIGHT, stated.mean() / 2) and np.sum(misfits > _WRONG) < np.sum(stated > _WRONG) - 1:
            worst = int(np.argmin(np.sum(lights * lights[order], axis=1)))
            raise InputError(
                f"{name}: the lights fit the images only {words}. {names[worst]} seems lit by the light that is given "
                f"for {names[order[worst]]}. Name each image beside its light, as a .lp file does. "
                f"{option('check', False)} goes on."
            )


def misfits_of(lights: FloatArray, factored: FloatArray) -> FloatArray:
    """Return the angle between each light and the one that its image shows, under the matrix that suits most."""
    return np.arccos(np.nan_to_num(np.sum(_mapped(factored, lights) * lights, axis=1)).clip(-1, 1))


def with_y_up(normals: FloatArray, lights: FloatArray, name: str) -> FloatArray:
    """Return the lights in the image's axes, given the normals that they lead to. Only a reversed y is fixed."""
    derivatives = normal_derivatives(normals)
    if len(derivatives) < _MIN_CURVED_PIXELS:
        return lights
    stated = np.sum((derivatives[:, 0] + derivatives[:, 4]) ** 2)
    misfit, angle, sign = min((*_best_rotation(derivatives, sign), sign) for sign in (1, -1))
    if misfit >= _BETTER * stated:
        return lights
    if angle > _ROTATED:
        raise InputError(
            f"{name}: the lights fit a surface only once they are {'mirrored and ' * (sign < 0)}turned by about "
            f"{np.degrees(angle):.0f}° around the view. Give them with x to the images' right and y up, and check "
            f"their order. {option('check', False)} goes on."
        )
    if sign < 0:
        warn(
            f"{name}: the lights look mirrored: they fit a surface only with y pointing down, so they were read so. "
            f"If the relief comes out inverted, x was reversed instead. {option('check', False)} keeps them as "
            "they are."
        )
    return lights * [1, sign, 1]


def sound_frames(shots: Shots, material: Material, names: Sequence[str]) -> BoolArray:
    """Mark the frames to keep. Those that the others cannot explain are left out, with a warning."""
    if len(names) < LIGHTS_TO_JUDGE:
        return np.ones(len(names), bool)
    fit = fit_pixels(shots, material)
    expected = (shots.lights @ fit.normals[..., None])[..., 0]
    lit = (expected > _WELL_LIT) & (fit.albedo > _MIN_ALBEDO * np.median(fit.albedo))[:, None]
    residuals = np.where(np.isnan(fit.residuals), expected, np.abs(fit.residuals))  # dark or burnt out, where it is lit
    misfit = np.array(
        [
            np.median(each[seen]) if seen.sum() > _MIN_LIT_PIXELS else 0
            for each, seen in zip(residuals.T, lit.T, strict=True)
        ]
    )
    sound = misfit <= max(_CORRUPT * np.median(misfit), _MIN_CORRUPT)
    if not sound.all():
        aside = ", ".join(name for name, kept in zip(names, sound, strict=True) if not kept)
        warn(f"set aside, as the other frames contradict them: {aside}. Check those images and their lights.")
    return sound


def _best_rotation(derivatives: FloatArray, sign: int) -> tuple[float, float]:
    """Return the least squared curl under rotated axes whose y has this sign, and the angle of that rotation."""
    by_cosine, by_sine = derivatives[:, 0] + sign * derivatives[:, 4], derivatives[:, 1] - sign * derivatives[:, 3]
    misfits, axes = np.linalg.eigh(np.array([by_cosine, by_sine]) @ np.array([by_cosine, by_sine]).T)
    return float(misfits[0]), float(np.arccos(min(abs(axes[0, 0]), 1)))


def _mapped(factored: FloatArray, lights: FloatArray) -> FloatArray:
    """Return the factored lights as unit vectors, after the matrix that brings most of them near the stated ones."""
    strengths = np.ones((len(lights), 1))

    def solve(weights: FloatArray) -> FloatArray:
        nonlocal strengths
        mapped = factored @ np.linalg.lstsq(np.sqrt(weights) * factored / strengths, np.sqrt(weights) * lights)[0]
        strengths = np.linalg.norm(mapped, axis=1, keepdims=True) + 1e-9
        return mapped / strengths

    def reweigh(mapped: FloatArray) -> FloatArray:
        return cauchy_weights(np.linalg.norm(mapped - lights, axis=1, keepdims=True), _RIGHT)

    return reweighted_fit(solve, reweigh, np.ones((len(lights), 1)), _MAPPING_ROUNDS)[0]


def _nearest_order(lights: FloatArray, seen: FloatArray) -> IntArray:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(unit_normals(seen) @ lights.T, maximize=True)[1]
