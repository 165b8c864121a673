"""Where the lights come from if no file gives them: a ball in the photographs, or else the subject's own shading.

Find a shiny ball that lies beside the subject, as in reflectance transformation imaging.

Lights from photographs of a mirror ball.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, size_text
from surfrec.cameras.image_filters import as_image
from surfrec.cameras.reflectance.light_checks import CLEAR, LIGHTS_TO_JUDGE, misfits_of
from surfrec.cameras.reflectance.lights import flatness
from surfrec.cameras.reflectance.radiometry import Photographs
from surfrec.cameras.reflectance.uncalibrated import GuessedLights, factor, guess_lights, outward_share
from surfrec.exceptions import InputError, warn
from surfrec.grid import Grid

_SMALLEST, _LARGEST = 7.0, 0.25  # radii: in cells, and as a share of the view's shorter side
_CANDIDATES = 150  # small arcs on a textured subject outvote a ball
_SPOT = 2.5  # a highlight over the ball's bright values

_SEARCHED_PIXELS = 250_000
_AGREEING = np.radians(10)  # between the lights of a ball and those of the subject
_BULGING = 0.3  # the `outward_share` of a whole object. Generated ones have 0.5 to 0.8, and reliefs under 0.2


class Ball(NamedTuple):
    """In pixels, with the first one's centre at 0."""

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
    largest = _LARGEST * min(usual.shape)
    if largest < _SMALLEST:
        return
    radii = np.unique(np.geomspace(_SMALLEST, largest, 60).round().astype(int))
    edges = canny(usual, 1.5, 0.1, 0.2)
    peaks = hough_circle_peaks(hough_circle(edges, radii), radii, 5, 5, 0.25, 3, _CANDIDATES)
    for column, row, radius in zip(*peaks[1:], strict=True):
        ball = _on_edges(Ball(column, row, radius), usual)
        is_within = (
            min(ball.row, ball.column, usual.shape[0] - ball.row, usual.shape[1] - ball.column) > ball.radius + 1
        )
        if is_within and ball.radius > _SMALLEST - 1:
            on_ball = frames[ball.covers(usual.shape, 0.9)]
            if np.mean(on_ball.max(axis=0) > _SPOT * np.percentile(on_ball, 80, axis=0)) > 0.9:
                yield ball


def _on_edges(ball: Ball, image: FloatArray) -> Ball:
    """Move a circle to where the image changes most along each of its radii, to a fraction of a cell."""
    from scipy.ndimage import gaussian_filter1d, map_coordinates
    from scipy.optimize import least_squares

    turns = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    ways, radii = np.array([np.cos(turns), np.sin(turns)]), ball.radius + np.arange(-3, 3, 0.1)
    columns, rows = ways[..., None] * radii + np.reshape(ball[:2], (2, 1, 1))
    profiles = map_coordinates(image**2, [rows, columns], order=1, mode="nearest")
    found = radii[np.abs(gaussian_filter1d(profiles, 5, order=1, mode="nearest")).argmax(axis=1)]
    right, down, radius = least_squares(
        lambda c: c[:2] @ ways + c[2] - found, [0, 0, ball.radius], loss="cauchy", f_scale=0.3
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
    if radius < 3 or np.hypot(row - row.mean(), column - column.mean()).max() > 1.15 * radius + 1:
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
    excess = (np.nan_to_num(grey) - 0.8 * np.nanmax(grey[ball])).clip(0) * ball
    if not 0 < np.count_nonzero(excess) < 0.2 * ball.sum():
        raise InputError(f"{name}: the ball shows no highlight. Leave this light out, with --skip.")
    spots = ndimage.label(excess)[0]
    return ndimage.center_of_mass(excess * (spots == np.bincount(spots.ravel(), excess.ravel()).argmax()))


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
