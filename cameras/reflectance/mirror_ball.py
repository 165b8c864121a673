"""Where the lights come from if no file gives them: a ball in the photographs, or else the subject's own shading."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.reflectance.light_checks import CLEAR, LIGHTS_TO_JUDGE, misfits_of
from surfrec.cameras.reflectance.lights import flatness
from surfrec.cameras.reflectance.mirror_ball_ball import Ball, balls_in
from surfrec.cameras.reflectance.mirror_ball_chrome import lights_from_ball
from surfrec.cameras.reflectance.radiometry import Photographs
from surfrec.cameras.reflectance.uncalibrated import GuessedLights, factor, guess_lights, outward_share
from surfrec.exceptions import InputError, warn
from surfrec.grid import Grid

_SEARCHED_PIXELS = 250_000
_AGREEING = np.radians(10)  # between the lights of a ball and those of the subject
_BULGING = 0.3  # the `outward_share` of a whole object. Generated ones have 0.5 to 0.8, and reliefs under 0.2


class LitBall(NamedTuple):
    ball: Ball
    lights: FloatArray


def lights_on(ball: Ball, photographs: Photographs, names: Sequence[str]) -> FloatArray:
    rows, columns = photographs.images[0].shape[:2]
    if not (3 <= ball.radius < min(ball.row + 1, ball.column + 1, rows - ball.row, columns - ball.column)):
        raise InputError(
            f"a ball at x = {ball.column:g}, y = {ball.row:g} with a radius of {ball.radius:g} is not whole in images "
            f"of {columns} × {rows}. Give its centre and its radius in pixels, from the top left."
        )
    top, left = (max(int(middle - ball.radius), 0) for middle in (ball.row, ball.column))
    window = np.s_[top : int(ball.row + ball.radius) + 2, left : int(ball.column + ball.radius) + 2]
    crops = [image[window] for image in photographs.images]
    return lights_from_ball(crops, Ball(ball.column - left, ball.row - top, ball.radius).covers(crops[0].shape), names)


def find_ball(photographs: Photographs, names: Sequence[str], subject: BoolArray | None) -> LitBall | None:
    """Return a ball whose highlights move, and whose lights the rest of the view does not contradict.

    One on the `subject` is a part of it, such as an eye.
    """
    rows, columns = photographs.images[0].shape[:2]
    reduction = int(np.ceil((rows * columns / _SEARCHED_PIXELS) ** 0.5))
    everywhere = np.ones((-(-rows // reduction), -(-columns // reduction)), bool)
    grey = photographs.colours(slice(0, rows), slice(0, columns), reduction, everywhere).mean(axis=2)
    for small in balls_in(grey.reshape(*everywhere.shape, -1)):
        ball = small.enlarged(reduction)
        if subject is not None and subject[ball.covers(subject.shape)].mean() > 0.05:
            continue
        try:
            lights = lights_on(ball, photographs, names)
        except InputError:
            continue
        rest = factor(grey[~small.covers(everywhere.shape).ravel()])
        can_judge = rest.clarity >= CLEAR and len(lights) >= LIGHTS_TO_JUDGE
        is_a_rig = flatness(lights) > 0.05 and lights[:, 2].min() > -0.1
        if is_a_rig and not (can_judge and np.median(misfits_of(lights, rest.lights)) > _AGREEING):
            return LitBall(ball, lights)
    return None


def lights_from_shading(brightness: FloatArray, grid: Grid, name: str, *, invert: bool) -> GuessedLights:
    """`brightness` is (cells inside the grid, lamps). The subject is taken to bulge, unless it is to be inverted."""
    remedy = "Give --lights, --chrome or --ball."
    if brightness.shape[1] < LIGHTS_TO_JUDGE:
        raise InputError(
            f"{name}: no lights are given, and it takes {LIGHTS_TO_JUDGE} images to estimate them. {remedy}"
        )
    factored = factor(brightness)
    if not factored.clarity >= CLEAR:
        raise InputError(
            f"{name}: no lights are given, and the images do not tell them: the subject is too shiny or too flat, or "
            f"the lamps lie in one plane. {remedy}"
        )
    guess = guess_lights(brightness, factored, grid)
    bulging = outward_share(brightness, guess.vectors, grid)
    depth, tilt = (np.linalg.norm(guess.distortions[:, 0, axis]) for axis in (0, 2))
    reason = "as its outline suggests" if abs(bulging) > _BULGING else "which is a guess"
    warn(
        f"{name}: no lights are given, so they were estimated. That leaves the relief's depth open by {depth:.0%} and "
        f"its tilt by {np.degrees(tilt):.0f}°, which sigma holds. It does not hold that the relief may be inside out: "
        + ("it was inverted, as asked." if invert else f"it was taken to bulge, {reason}. --invert gives the other.")
    )
    return guess if (bulging > 0) != invert else guess.inverted()
