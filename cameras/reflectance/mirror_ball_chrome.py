"""Lights from photographs of a mirror ball."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, size_text
from surfrec.cameras.image_filters import as_image
from surfrec.exceptions import InputError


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
