"""Correct the images' pointing so that their tie points meet, and find what doubt is left in the surface's place.

Each image gets a shift and a drift (Grodecki and Dial 2003). Tie points cannot tell a move that all images make
together, so that keeps the size which their stated errors give it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.satellite_stereo.rpc_image import Sensor
from surfrec.error_model import SourceError

_USUAL_BIAS, _LEAST_BIAS = 8.0, 3.0  # metres, and pixels, where a model states none
_DRIFT = 1e-4  # metres of error for each metre across the scene: a pixel in 10,000
_ROUNDS = 12
_LEAST_NOISE, _FIRST_NOISE = 0.03, 1.0  # pixels, of a tie point
_TAILS = 2.5  # sigmas, at which a tie point counts half


class Pointing(NamedTuple):
    """The result of an adjustment.

    Attributes
    ----------
    points : (ties, 3), of those that fit.
    residual : the typical pixels by which they still miss.
    error : of the whole surface, in metres.
    """

    sensors: list[Sensor]
    points: FloatArray
    residual: float
    error: SourceError


def adjust(sensors: Sequence[Sensor], pixels: FloatArray, guesses: FloatArray) -> Pointing:
    """`pixels` is (ties, images, 2), with NaN where one was not found, and `guesses` is (ties, 3)."""
    is_seen, points, count = np.isfinite(pixels[..., 0]), guesses.copy(), len(sensors)
    middle = np.median(points, axis=0)
    prior_sigma = np.array([_sigmas_of(sensor, middle) for sensor in sensors])
    to_pixels = np.array([sensor.slopes(middle)[:, :2] for sensor in sensors])

    errors = np.zeros((count, 3, 2))  # on the ground and in sigmas: a shift, and its drift to the east and the north
    noise, weights, corrected = _FIRST_NOISE, 1.0 * is_seen, list(sensors)
    freedom = 2 - 3 / is_seen.sum(axis=1, keepdims=True)  # of each sighting, once its point is placed
    for _ in range(_ROUNDS):
        design = _design(points - middle, prior_sigma, to_pixels)
        slopes = np.concatenate([sensor.slopes(points) for sensor in corrected], 1)
        misses = np.nan_to_num(pixels - np.stack([sensor.project(points) for sensor in corrected], 1))
        misses, precisions = misses.reshape(len(points), -1, 1), weights.repeat(2, axis=1)[..., None] / noise**2

        # One Gauss-Newton step. What no move of a tie point can explain is left for the pointing.
        to_move = np.linalg.pinv(np.sqrt(precisions) * slopes) * np.swapaxes(np.sqrt(precisions), 1, 2)
        unexplained = np.eye(2 * count) - slopes @ to_move
        weighted = (precisions * (unexplained @ design)).reshape(-1, errors.size).T
        precision = np.eye(errors.size) + weighted @ design.reshape(-1, errors.size)
        step = np.linalg.solve(precision, weighted @ misses.ravel() - errors.ravel())
        errors, misses = errors + step.reshape(errors.shape), misses - design @ step[:, None]
        points += (to_move @ misses)[..., 0]
        corrected = _corrected(sensors, errors * prior_sigma, to_pixels, middle)

        sizes = np.linalg.norm((unexplained @ misses).reshape(pixels.shape), axis=2) / np.sqrt(freedom)
        noise = max(1.3 * float(np.median(sizes[is_seen])), _LEAST_NOISE)  # the median is 0.67 to 0.83 sigma
        weights = is_seen / (1 + (sizes / (_TAILS * noise)) ** 2)

    fits = np.count_nonzero(weights > 0.5, axis=1) >= 2
    error = _doubt((to_move @ design)[fits], precision, errors, sensors, middle)
    return Pointing(corrected, points[fits], noise, error)


def _sigmas_of(sensor: Sensor, point: FloatArray) -> FloatArray:
    """Return (3, 2): those of its shift, and of the drift to the east and to the north, along each axis."""
    bias = sensor.rpc.bias or max(_USUAL_BIAS, _LEAST_BIAS * sensor.pixel_size(point))
    return np.repeat([[bias], [_DRIFT], [_DRIFT]], 2, axis=1)


def _design(places: FloatArray, prior_sigma: FloatArray, to_pixels: FloatArray) -> FloatArray:
    """Return (ties, images × 2, errors): the pixels by which one sigma of each error moves each sighting."""
    factors, count = np.column_stack([np.ones(len(places)), places[:, :2]]), len(to_pixels)
    design = np.einsum("vw,tk,vka,vpa->tvpwka", np.eye(count), factors, prior_sigma, to_pixels, optimize=True)
    return design.reshape(len(places), 2 * count, -1)


def _corrected(
    sensors: Sequence[Sensor], errors: FloatArray, to_pixels: FloatArray, middle: FloatArray
) -> list[Sensor]:
    corrections = errors @ np.swapaxes(to_pixels, 1, 2)
    corrections[:, 0] -= middle[:2] @ corrections[:, 1:]  # a sensor's drift counts from the site's own middle
    return [replace(sensor, correction=each) for sensor, each in zip(sensors, corrections, strict=True)]


def _doubt(
    moves: FloatArray,
    precision: FloatArray,
    errors: FloatArray,
    sensors: Sequence[Sensor],
    middle: FloatArray,
) -> SourceError:
    """`moves` is (ties, 3, errors): how each error would move each point."""
    together = moves.mean(axis=0)
    east, north, up = np.sqrt(np.diag(together @ np.linalg.solve(precision, together.T)))

    # Images that had to be moved further than they own up to may be as wrong in what tie points cannot tell.
    excess = max(float(np.sqrt(np.sum(errors[:, 0] ** 2) / (2 * len(sensors) - 1))), 1.0)
    leans = np.array([sensor.lean(middle) for sensor in sensors])
    tilt = _DRIFT / float(np.linalg.norm(leans - leans.mean(axis=0)))
    return SourceError(offset=excess * float(up), tilt=tilt, shift=excess * float(max(east, north)))
