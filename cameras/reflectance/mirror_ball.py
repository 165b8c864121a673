"""Light directions from the highlights on a mirror ball, as in reflectance transformation imaging (RTI).

A ball that is not marked is found by the circular Hough transform. Without any ball, the lights are estimated from the
subject's own shading (`uncalibrated.py`).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, size_text
from surfrec.cameras.image_filters import as_image
from surfrec.cameras.reflectance.light_checks import CLEAR, LIGHTS_TO_JUDGE, misfits_of
from surfrec.cameras.reflectance.lights import flatness
from surfrec.cameras.reflectance.radiometry import LitImages
from surfrec.cameras.reflectance.uncalibrated import GuessedLights, convexity, factor, guess_lights
from surfrec.exceptions import InputError, option, warn
from surfrec.grid import Grid

# The search for a ball, set by hand.
_SEARCHED_PIXELS = 250_000  # to which the view is downsampled
_MIN_RADIUS, _MAX_RADIUS = 7.0, 0.25  # of the ball: in downsampled pixels, and as a fraction of the shorter side
_RADII = 60  # how many radii the circle search tries
_CANNY = {"sigma": 1.5, "low_threshold": 0.1, "high_threshold": 0.2}
_CANDIDATES = 150  # circles; so many, since small arcs on a textured subject outvote a ball
_HOUGH_PEAKS = {"min_xdistance": 5, "min_ydistance": 5, "threshold": 0.25, "num_peaks": 3}
_RIM_REACH, _RIM_STEP, _RIM_BLUR, _RIM_SCATTER = 3, 0.1, 0.5, 0.3  # pixels, in fitting a circle to the edge

# The tests of a candidate, set by hand.
_INNER = 0.9  # of its radius, within which highlights are sought
_SPOT, _BRIGHT_PERCENTILE = 2.5, 80  # a highlight exceeds this many times this percentile of the ball
_MIN_FRAMES = 0.9  # the fraction of the frames that must show one
_MAX_ON_SUBJECT = 0.05  # the fraction of it that may lie within the subject's mask
_MIN_SPREAD, _MIN_LIGHT_Z = 0.05, -0.1  # of its lights: out of their plane, and toward the camera
_AGREEING = np.radians(10)  # between its lights and those that the subject's shading gives

# A highlight, set by hand.
_MIN_MARKED_RADIUS = 3  # pixels
_ROUND = 1.15  # the farthest pixel of a ball's mask, in radii
_HIGHLIGHT_LEVEL = 0.8  # of the ball's brightest value
_MAX_HIGHLIGHT = 0.2  # of the ball's area

_BULGING = 0.3  # the `convexity` of a whole object. Generated ones have 0.5 to 0.8, and reliefs under 0.2


class Ball(NamedTuple):
    """A disc in the image, in pixels, with the first pixel's centre at 0."""

    column: float
    row: float
    radius: float

    def covers(self, shape: tuple[int, ...], margin: float = 1.0) -> BoolArray:
        row, column = np.ogrid[: shape[0], : shape[1]]
        return (row - self.row) ** 2 + (column - self.column) ** 2 <= (margin * self.radius) ** 2

    def enlarged(self, factor: int) -> "Ball":
        return Ball(factor * (self.column + 0.5) - 0.5, factor * (self.row + 0.5) - 0.5, factor * self.radius)


def balls_in(frames: FloatArray) -> Iterator[Ball]:
    """Give the discs that show a small highlight in nearly every frame. `frames` is (rows, columns, lamps)."""
    from skimage.feature import canny
    from skimage.transform import hough_circle, hough_circle_peaks

    frames = np.nan_to_num(frames, nan=np.nanmax(frames))
    usual = np.median(frames, axis=2)  # without highlights and shadows
    usual = np.sqrt(usual / (np.percentile(usual, 99) + 1e-30))
    largest = _MAX_RADIUS * min(usual.shape)
    if largest < _MIN_RADIUS:
        return
    radii = np.unique(np.geomspace(_MIN_RADIUS, largest, _RADII).round().astype(int))
    edges = canny(usual, **_CANNY)
    peaks = hough_circle_peaks(hough_circle(edges, radii), radii, total_num_peaks=_CANDIDATES, **_HOUGH_PEAKS)
    for column, row, radius in zip(*peaks[1:], strict=True):
        ball = _on_edges(Ball(column, row, radius), usual)
        is_within = (
            min(ball.row, ball.column, usual.shape[0] - ball.row, usual.shape[1] - ball.column) > ball.radius + 1
        )
        if is_within and ball.radius > _MIN_RADIUS - 1:
            on_ball = frames[ball.covers(usual.shape, _INNER)]
            if np.mean(on_ball.max(axis=0) > _SPOT * np.percentile(on_ball, _BRIGHT_PERCENTILE, axis=0)) > _MIN_FRAMES:
                yield ball


def _on_edges(ball: Ball, image: FloatArray) -> Ball:
    """Move a circle to where the image changes most along each of its radii, to a fraction of a cell."""
    from scipy.ndimage import gaussian_filter1d, map_coordinates
    from scipy.optimize import least_squares

    angles = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    directions, radii = (
        np.array([np.cos(angles), np.sin(angles)]),
        ball.radius + np.arange(-_RIM_REACH, _RIM_REACH, _RIM_STEP),
    )
    columns, rows = directions[..., None] * radii + np.reshape(ball[:2], (2, 1, 1))
    profiles = map_coordinates(image**2, [rows, columns], order=1, mode="nearest")
    found = radii[np.abs(gaussian_filter1d(profiles, _RIM_BLUR / _RIM_STEP, order=1, mode="nearest")).argmax(axis=1)]
    right, down, radius = least_squares(
        lambda c: c[:2] @ directions + c[2] - found, [0, 0, ball.radius], loss="cauchy", f_scale=_RIM_SCATTER
    ).x
    return Ball(ball.column + right, ball.row + down, radius)


def lights_from_ball(images: Sequence[ArrayLike], mask: ArrayLike, names: Sequence[str] | None = None) -> FloatArray:
    """Find lights from their highlights on a mirror ball.

    Parameters
    ----------
    images : sequence of array_like
        One for each light.
    mask : array_like
        True on the ball.
    names : sequence of str, optional
        What to call each image in errors.

    Returns
    -------
    ndarray, (count, 3)
        The line of sight, reflected where each highlight lies.

    Examples
    --------
    >>> radius = np.hypot(*np.mgrid[-20:21, -20:21])
    >>> lights_from_ball([1.0 * (radius < 2)], radius < 18)[:, 2].round(6)
    array([1.])
    """
    ball = np.asarray(mask, bool)
    row, column = np.nonzero(ball)
    radius = (len(row) / np.pi) ** 0.5
    if radius < _MIN_MARKED_RADIUS or np.hypot(row - row.mean(), column - column.mean()).max() > _ROUND * radius + 1:
        raise InputError("the mask of the ball is not one whole disc. Mark the ball alone, in white.")
    lights = []
    for index, image in enumerate(images):
        name = names[index] if names else f"image {index}"
        down, across = _highlight(as_image(image, name).mean(axis=2), ball, name)
        x, y = (across - column.mean()) / radius, (row.mean() - down) / radius
        z = max(1 - x * x - y * y, 0) ** 0.5
        lights.append([2 * z * x, 2 * z * y, 2 * z * z - 1])
    return np.array(lights)


def _highlight(grey: FloatArray, ball: BoolArray, name: str) -> tuple[float, float]:
    from scipy import ndimage

    if grey.shape != ball.shape:
        raise InputError(f"{name} is {size_text(grey.shape)}, but the mask of the ball is {size_text(ball.shape)}.")
    excess = (np.nan_to_num(grey) - _HIGHLIGHT_LEVEL * np.nanmax(grey[ball])).clip(0) * ball
    if not 0 < np.count_nonzero(excess) < _MAX_HIGHLIGHT * ball.sum():
        raise InputError(f"{name}: the ball shows no highlight. Leave this light out, with {option('skip')}.")
    spots = ndimage.label(excess)[0]
    return ndimage.center_of_mass(excess * (spots == np.bincount(spots.ravel(), excess.ravel()).argmax()))


class LitBall(NamedTuple):
    ball: Ball
    lights: FloatArray


def lights_on(ball: Ball, photographs: LitImages, names: Sequence[str]) -> FloatArray:
    rows, columns = photographs.images[0].shape[:2]
    if not (
        _MIN_MARKED_RADIUS <= ball.radius < min(ball.row + 1, ball.column + 1, rows - ball.row, columns - ball.column)
    ):
        raise InputError(
            f"a ball at x = {ball.column:g}, y = {ball.row:g} with a radius of {ball.radius:g} is not whole in images "
            f"of {columns} × {rows}. Give its centre and its radius in pixels, from the top left."
        )
    top, left = (max(int(middle - ball.radius), 0) for middle in (ball.row, ball.column))
    window = np.s_[top : int(ball.row + ball.radius) + 2, left : int(ball.column + ball.radius) + 2]
    crops = [image[window] for image in photographs.images]
    return lights_from_ball(crops, Ball(ball.column - left, ball.row - top, ball.radius).covers(crops[0].shape), names)


def find_ball(photographs: LitImages, names: Sequence[str], subject: BoolArray | None) -> LitBall | None:
    """Return a ball whose highlights move, and whose lights the rest of the view does not contradict.

    One on the `subject` is a part of it, such as an eye.
    """
    rows, columns = photographs.images[0].shape[:2]
    reduction = int(np.ceil((rows * columns / _SEARCHED_PIXELS) ** 0.5))
    everywhere = np.ones((-(-rows // reduction), -(-columns // reduction)), bool)
    grey = photographs.colours(slice(0, rows), slice(0, columns), reduction, everywhere).mean(axis=2)
    for small in balls_in(grey.reshape(*everywhere.shape, -1)):
        ball = small.enlarged(reduction)
        if subject is not None and subject[ball.covers(subject.shape)].mean() > _MAX_ON_SUBJECT:
            continue
        try:
            lights = lights_on(ball, photographs, names)
        except InputError:
            continue
        rest = factor(grey[~small.covers(everywhere.shape).ravel()])
        can_judge = rest.clarity >= CLEAR and len(lights) >= LIGHTS_TO_JUDGE
        is_a_rig = flatness(lights) > _MIN_SPREAD and lights[:, 2].min() > _MIN_LIGHT_Z
        if is_a_rig and not (can_judge and np.median(misfits_of(lights, rest.lights)) > _AGREEING):
            return LitBall(ball, lights)
    return None


def lights_from_shading(brightness: FloatArray, grid: Grid, name: str, *, invert: bool) -> GuessedLights:
    """Estimate the lights from the subject, which is taken to be convex unless it is to be inverted.

    `brightness` is (cells inside the grid, lamps).
    """
    remedy = f"Give {option('lights')}, {option('chrome')} or {option('ball')}."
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
    bulging = convexity(brightness, guess.vectors, grid)
    depth, tilt = (np.linalg.norm(guess.distortions[:, 0, axis]) for axis in (0, 2))
    reason = "as its outline suggests" if abs(bulging) > _BULGING else "which is a guess"
    warn(
        f"{name}: no lights are given, so they were estimated. That leaves the relief's depth open by {depth:.0%} and "
        f"its tilt by {np.degrees(tilt):.0f}°, which sigma holds. It does not hold that the relief may be inside out: "
        + (
            "it was inverted, as asked."
            if invert
            else f"it was taken to bulge, {reason}. {option('invert', True)} gives the other."
        )
    )
    return guess if (bulging > 0) != invert else guess.inverted()
