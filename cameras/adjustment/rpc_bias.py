"""Bias compensation of RPC models: a block adjustment of the images' pointing, so that their tie points intersect.

Each image gets a shift and a drift (Grodecki and Dial 2003). Tie points cannot show a displacement that all images have
in common. That keeps the variance which their stated errors give it, and becomes the surface's systematic error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.robust import cauchy_weights
from surfrec.cameras.satellite_stereo.rpc_image import Sensor
from surfrec.error_model import SourceError

# Assumed errors, set by hand.
_USUAL_BIAS, _MIN_BIAS = 8.0, 3.0  # metres, and pixels: the larger is taken where a model states no bias
_DRIFT = 1e-4  # metres of error for each metre across the scene: a pixel in 10,000

# The robust fit, set by hand.
_ROUNDS = 12
_MIN_NOISE, _FIRST_NOISE = 0.03, 1.0  # pixels, of a tie point
_TAILS = 2.5  # sigmas, at which a tie point counts half
_SIGMA_PER_MEDIAN = 1.3  # a residual's median size is 0.67 to 0.83 sigma, by its degrees of freedom


class Pointing(NamedTuple):
    """The result of an adjustment.

    Attributes
    ----------
    points : (ties, 3), of those that fit.
    residual : their typical reprojection error, in pixels.
    error : of the whole surface, in metres.
    """

    sensors: list[Sensor]
    points: FloatArray
    residual: float
    error: SourceError


def adjust(sensors: Sequence[Sensor], pixels: FloatArray, guesses: FloatArray) -> Pointing:
    """Adjust the sensors to tie points, by robust Gauss-Newton.

    `pixels` is (ties, images, 2), with NaN where one was not found, and `guesses` is (ties, 3).
    """
    is_seen, points, count = np.isfinite(pixels[..., 0]), guesses.copy(), len(sensors)
    middle = np.median(points, axis=0)
    prior_sigma = np.array([_sigmas_of(sensor, middle) for sensor in sensors])
    to_pixels = np.array([sensor.jacobian(middle)[:, :2] for sensor in sensors])

    errors = np.zeros((count, 3, 2))  # on the ground and in sigmas: a shift, and its drift to the east and the north
    noise, weights, corrected = _FIRST_NOISE, 1.0 * is_seen, list(sensors)
    # degrees of freedom of each observation, after its point's three
    freedom = 2 - 3 / is_seen.sum(axis=1, keepdims=True)
    for _ in range(_ROUNDS):
        design = _design(points - middle, prior_sigma, to_pixels)
        jacobian = np.concatenate([sensor.jacobian(points) for sensor in corrected], 1)
        residuals = np.nan_to_num(pixels - np.stack([sensor.project(points) for sensor in corrected], 1))
        residuals, precisions = residuals.reshape(len(points), -1, 1), weights.repeat(2, axis=1)[..., None] / noise**2

        # One Gauss-Newton step with the points eliminated: only what they cannot absorb corrects the pointing.
        to_move = np.linalg.pinv(np.sqrt(precisions) * jacobian) * np.swapaxes(np.sqrt(precisions), 1, 2)
        unexplained = np.eye(2 * count) - jacobian @ to_move
        weighted = (precisions * (unexplained @ design)).reshape(-1, errors.size).T
        precision = np.eye(errors.size) + weighted @ design.reshape(-1, errors.size)
        step = np.linalg.solve(precision, weighted @ residuals.ravel() - errors.ravel())
        errors, residuals = errors + step.reshape(errors.shape), residuals - design @ step[:, None]
        points += (to_move @ residuals)[..., 0]
        corrected = _corrected(sensors, errors * prior_sigma, to_pixels, middle)

        sizes = np.linalg.norm((unexplained @ residuals).reshape(pixels.shape), axis=2) / np.sqrt(freedom)
        noise = max(_SIGMA_PER_MEDIAN * float(np.median(sizes[is_seen])), _MIN_NOISE)
        weights = is_seen * cauchy_weights(sizes, _TAILS * noise)

    fits = np.count_nonzero(weights > 0.5, axis=1) >= 2
    error = _surface_error((to_move @ design)[fits], precision, errors, sensors, middle)
    return Pointing(corrected, points[fits], noise, error)


def _sigmas_of(sensor: Sensor, point: FloatArray) -> FloatArray:
    """Return (3, 2): the prior sigmas of a sensor's shift, and of its drift to the east and north, along each axis."""
    bias = sensor.rpc.bias or max(_USUAL_BIAS, _MIN_BIAS * sensor.pixel_size(point))
    return np.repeat([[bias], [_DRIFT], [_DRIFT]], 2, axis=1)


def _design(places: FloatArray, prior_sigma: FloatArray, to_pixels: FloatArray) -> FloatArray:
    """Return (ties, images × 2, errors): the pixels by which one sigma of each error moves each observation."""
    factors, count = np.column_stack([np.ones(len(places)), places[:, :2]]), len(to_pixels)
    design = np.einsum("vw,tk,vka,vpa->tvpwka", np.eye(count), factors, prior_sigma, to_pixels, optimize=True)
    return design.reshape(len(places), 2 * count, -1)


def _corrected(
    sensors: Sequence[Sensor], errors: FloatArray, to_pixels: FloatArray, middle: FloatArray
) -> list[Sensor]:
    corrections = errors @ np.swapaxes(to_pixels, 1, 2)
    # The drift was fitted about the tie points' median, but `Sensor` applies it about the site's origin.
    corrections[:, 0] -= middle[:2] @ corrections[:, 1:]
    return [replace(sensor, correction=each) for sensor, each in zip(sensors, corrections, strict=True)]


def _surface_error(
    moves: FloatArray,
    precision: FloatArray,
    errors: FloatArray,
    sensors: Sequence[Sensor],
    middle: FloatArray,
) -> SourceError:
    """Return the error left in the surface's position.

    `moves` is (ties, 3, errors): how each error moves each point.
    """
    together = moves.mean(axis=0)
    east, north, up = np.sqrt(np.diag(together @ np.linalg.solve(precision, together.T)))

    # If the corrections exceed the stated errors, the common error is probably larger than stated too.
    excess = max(float(np.sqrt(np.sum(errors[:, 0] ** 2) / (2 * len(sensors) - 1))), 1.0)
    leans = np.array([sensor.lean(middle) for sensor in sensors])
    tilt = _DRIFT / float(np.linalg.norm(leans - leans.mean(axis=0)))
    return SourceError(offset=excess * float(up), tilt=tilt, shift=excess * float(max(east, north)))
