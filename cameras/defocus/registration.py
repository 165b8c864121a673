"""Register a focus stack: the frames' drift, and their change of magnification (focus breathing).

Neighbouring frames are registered by Lucas-Kanade on patches, from coarse to fine. Uneven defocus looks like motion,
and a chain of such errors would invent a drift. So each step gets a sigma from its patches' scatter, and only
significant motion is kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.image_filters import box_mean, shrink
from surfrec.cameras.lucas_kanade import patch_shifts
from surfrec.cameras.robust import cauchy_weights, reweighted_fit

# Set by hand.
_PATCH = 16  # pixels a side
_COARSEST = 48  # pixels along the shorter side, at least
_ROUNDS, _REWEIGHTINGS = 2, 4  # Lucas-Kanade steps on each level, and rounds of each robust fit
_BACKGROUND_RADIUS = 5  # pixels, of the local mean that is subtracted first
_RIDGE = 1e-4  # of a patch's mean sum of squares, for patches that are blank
_MIN_ZNCC = 0.5  # between two frames on a level, below which the coarser level's motion stays
_BIAS = 0.4  # pixels that a change of blur may feign, at a ZNCC of 0.5
_TAILS = 2.0  # times the typical residual, at which a patch counts half
_CORRELATION_FACTOR = 2.0  # on a sigma from the patches' scatter, since neighbouring patches' errors correlate
_SIGNIFICANT, _SIGNIFICANT_JOLT = 3.5, 5.0  # sigmas: for a steady drift, and for one step among this many
_NEGLIGIBLE = 0.5  # pixels, over the whole stack


class Motion(NamedTuple):
    """A frame's motion in pixels: down, across, and outward at half the longer side from the middle.

    `bias` is how much a change of blur may have added to each. It is correlated from one frame to the next.
    """

    value: FloatArray
    sigma: FloatArray
    bias: float


def places_after(motion: FloatArray, shape: tuple[int, ...], axis: int, places: FloatArray) -> FloatArray:
    """Return where some rows, or columns, of an image of this shape have moved."""
    return places + motion[axis] + motion[2] * (places - (shape[axis] - 1) / 2) / (max(shape[:2]) / 2)


def taken_at(image: FloatArray, rows: FloatArray, columns: FloatArray) -> FloatArray:
    """Interpolate on a lattice. Beyond the image, its edge goes on."""
    for axis, places in enumerate((rows, columns)):
        places = places.clip(0, image.shape[axis] - 1)
        whole = places.astype(int)
        fraction = np.expand_dims(places - whole, [k for k in range(image.ndim) if k != axis]).astype(np.float32)
        before = image.take(whole, axis)
        image = before + fraction * (image.take(whole + 1, axis, mode="clip") - before) if fraction.any() else before
    return image


def motion_between(first: FloatArray, second: FloatArray) -> Motion:
    """Register two grey images from coarse to fine, as far as they still correlate."""
    coarse = None
    if min(first.shape) >= 2 * _COARSEST:
        value, sigma, bias = motion_between(shrink(first, 2), shrink(second, 2))
        coarse = Motion(2 * value, 2 * sigma, 2 * bias)
    bands = [box_mean(each, 1) - box_mean(each, _BACKGROUND_RADIUS) for each in (first, second)]
    motion = coarse.value if coarse else np.zeros(3)
    for _ in range(_ROUNDS):
        step, sigma = _correction(*_met_halfway(bands, motion))
        motion = motion + step
    zncc = _correlation(*_met_halfway(bands, motion))
    if coarse and zncc < _MIN_ZNCC:
        return coarse
    return Motion(motion, sigma, _BIAS * (1 - zncc) / max(zncc, 0.01))


def significant_motions(steps: Sequence[Motion]) -> FloatArray:
    """Return (frames, 3): each frame's motion from the middle of the stack, keeping only what is significant."""
    values, sigmas, biases = map(np.array, zip(*steps, strict=True))
    sigmas = np.hypot(sigmas, biases[:, None] / 2)
    rate, weights = reweighted_fit(
        lambda weights: np.sum(weights * values, axis=0) / weights.sum(axis=0),
        lambda rate: cauchy_weights(values - rate, sigmas) / sigmas**2,
        sigmas**-2,
        _REWEIGHTINGS,
    )
    threshold = np.hypot(_SIGNIFICANT * weights.sum(axis=0) ** -0.5, biases @ weights / weights.sum(axis=0))
    rate = np.where(np.abs(rate) > np.maximum(threshold, _NEGLIGIBLE / len(values)), rate, 0)

    jolts = values - rate
    is_shaky = np.median(np.abs(jolts) / sigmas, axis=0) > _SIGNIFICANT / 2  # then small jolts are real too
    is_real = np.abs(jolts) > np.where(is_shaky, sigmas, np.maximum(_SIGNIFICANT_JOLT * sigmas, _NEGLIGIBLE))
    motions = np.cumsum(np.vstack([np.zeros(3), rate + is_real * jolts]), axis=0)
    return motions - np.median(motions, axis=0)


def _met_halfway(pair: Sequence[FloatArray], motion: FloatArray) -> list[FloatArray]:
    """Warp both images by half the motion, so that interpolation blurs them equally."""
    return [
        taken_at(image, *(places_after(half, image.shape, axis, np.arange(image.shape[axis])) for axis in range(2)))
        for image, half in zip(pair, (-motion / 2, motion / 2), strict=True)
    ]


def _correlation(first: FloatArray, second: FloatArray) -> float:
    return min(float(np.mean(first * second)) / (float(first.std()) * float(second.std()) + 1e-30), 1)


def _correction(first: FloatArray, second: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return one Lucas-Kanade step and its sigma. Each patch may also change its contrast and its blur."""
    mean, change = (first + second) / 2, first - second
    down, across = np.gradient(mean)
    causes = np.array([down, across, mean, box_mean(mean, 1) - mean, change])
    counts = np.maximum(np.array(mean.shape) // _PATCH, 1)
    sides = mean.shape // counts
    causes = causes[:, : counts[0] * sides[0], : counts[1] * sides[1]].reshape(5, counts[0], sides[0], counts[1], -1)
    causes = causes.transpose(1, 3, 0, 2, 4).reshape(counts.prod(), 5, -1)
    ridge = _RIDGE * (float(np.mean(np.sum(causes**2, axis=2, dtype=float))) + 1e-30)
    step = patch_shifts(causes[:, :2], causes[:, 4], ridge, nuisances=causes[:, 2:4])

    centres = ((np.indices(counts).reshape(2, -1).T + 0.5) * sides - np.divide(mean.shape, 2)) / (max(mean.shape) / 2)
    design = np.concatenate([np.broadcast_to(np.eye(2), (len(centres), 2, 2)), centres[..., None]], axis=2)
    return _robust_fit(design, step.shifts[..., None], step.structure / step.residual[:, None, None])


def _robust_fit(design: FloatArray, shifts: FloatArray, precisions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit a motion to the patches' shifts. Its sigma is the sandwich estimate from their scatter."""

    def solve(weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the fit's covariance, and each patch's gain from its shift to the motion."""
        weighted = np.swapaxes(design, 1, 2) @ (weights * precisions)
        covariance = np.linalg.inv(np.sum(weighted @ design, axis=0) + 1e-9 * np.eye(3))
        return covariance, covariance @ weighted

    def reweigh(fit: tuple[FloatArray, FloatArray]) -> FloatArray:
        residuals = shifts - design @ np.sum(fit[1] @ shifts, axis=0)
        squares = np.swapaxes(residuals, 1, 2) @ precisions @ residuals
        return cauchy_weights(np.sqrt(squares), np.sqrt(_TAILS**2 * np.median(squares) + 1e-12))

    (covariance, gains), _ = reweighted_fit(solve, reweigh, np.ones((len(design), 1, 1)), _REWEIGHTINGS)
    motion = np.sum(gains @ shifts, axis=0)
    scatter = np.sum((gains @ (shifts - design @ motion)) ** 2, axis=0) + np.diag(covariance)[:, None] / _PATCH**2
    return motion[:, 0], _CORRELATION_FACTOR * np.sqrt(scatter[:, 0])
