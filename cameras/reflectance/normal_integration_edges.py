"""What each step is expected to be, and how far off that may be, before any are integrated.

A surface can hide part of itself only where its normals turn from one pixel to the next, and mostly does where a
steep slope ends in a valley. The jump then goes on in that slope's direction. Elsewhere a step errs by its noise.

The constants and the powers were chosen on the first twenty objects of `benchmarks/lights.py` and on DiLiGenT.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.reflectance.normal_fields_steps import Steps

_GRAZING = 0.02  # added to cosines, which the pixels' width keeps from meaning less
_PER_BEND = 0.3  # pixels of doubt for a bend of one radian that faces the camera
_PER_BLURRED_VALLEY = 3.0  # the same for a valley, where blur and bounced light round off an edge
_BY_NOISE = 3.0  # times a step's noise: the root mean square of the turn that noise makes between two normals
_GRAIN = 0.05  # radians. A shallower valley is the surface's grain
_OCCLUDING = 5.0  # a valley over the squared cosine, from which a sharp edge hides a jump
# The mean and the spread of a jump that nothing measures: at most these shares of the subject's width, and of the
# length of its edge.
_JUMP, _JUMP_PER_LENGTH = 0.3, 3.0


class ExpectedSteps(NamedTuple):
    """For each step, in pixels.

    Attributes
    ----------
    values : its likeliest size.
    per_radian : its error for one radian of error in a typical normal.
    edge : the scale of what an edge may add.
    jump : the spread of a jump that the normals show to be there.
    onward : 1 if a jump would rise, and −1 if it would fall.
    """

    values: FloatArray
    per_radian: FloatArray
    edge: FloatArray
    jump: FloatArray
    onward: FloatArray


def expect_steps(
    steps: Steps, relative_noise: FloatArray, width: float, *, blurred: bool, white: float = 0.0
) -> ExpectedSteps:
    """`relative_noise` is each pixel's over the typical one, and `width` is the subject's in pixels.

    `white` is the noise of a step in radians. It turns the normals too, which must not pass for edges.
    """
    before, after = steps.angles()
    steeper = np.where(np.abs(before) > np.abs(after), before, after)
    facing = np.minimum(steps.facing[steps.first], steps.facing[steps.second])
    cosine = np.sqrt(facing * np.cos(steeper)) + _GRAZING
    valley, bend = (
        np.sqrt((each.clip(0) ** 2 - (_BY_NOISE * white) ** 2).clip(0)) for each in (after - before, steps.bends())
    )

    edge, jump = _PER_BEND * bend**1.5 / cosine**2, np.zeros(len(valley))
    if blurred:
        nearby = (valley + _largest_in_line(steps, valley)) / 2
        edge += _PER_BLURRED_VALLEY * nearby**2 / (nearby + _GRAIN) / cosine**3
    else:
        odds = (valley / cosine**2 / _OCCLUDING).astype(float) ** 8
        jump = odds / (1 + odds) * jump_sizes(steps, odds > 0.1, width)
    return ExpectedSteps(
        values=steps.values + np.sign(steeper) * jump,
        per_radian=np.maximum(relative_noise[steps.first], relative_noise[steps.second]) / cosine**1.5,
        edge=np.minimum(edge, _JUMP * width),
        jump=jump,
        onward=np.sign(steeper),
    )


def jump_sizes(steps: Steps, is_edge: BoolArray, width: float) -> FloatArray:
    """Return, for each step, the size of a jump at the connected edge that it touches."""
    from scipy.ndimage import label

    marked = np.zeros(steps.pixels, bool)
    marked[steps.first[is_edge]] = marked[steps.second[is_edge]] = True
    edges = label(steps.raster(marked) == 1, np.ones((3, 3)))[0][steps.inside][steps.first]
    return np.minimum(_JUMP * width, _JUMP_PER_LENGTH * np.bincount(edges, is_edge)[edges])


def _largest_in_line(steps: Steps, values: FloatArray) -> FloatArray:
    """Return the largest of each step's value, and those of the steps before and after it."""
    at_pixels = np.zeros((2, steps.pixels))
    at_pixels[steps.axis, steps.first] = values
    at_pixels[steps.axis, steps.second] = np.maximum(at_pixels[steps.axis, steps.second], values)
    return np.maximum(at_pixels[steps.axis, steps.first], at_pixels[steps.axis, steps.second])
