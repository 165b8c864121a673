"""Find how a stack's frames drift, and how their magnification changes with focus.

Defocus looks like motion wherever the blur is uneven, and a chain of such errors invents a drift. So each step between
two frames comes with a sigma, from how its patches disagree, and only what stands clear of that is believed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.image_filters import box_mean, shrink

_PATCH = 16  # pixels a side
_COARSEST = 48  # pixels along the shorter side, at least
_ROUNDS = 2  # on each level
_LEAST_LIKENESS = 0.5  # a correlation
_BIAS = 0.4  # pixels, between frames that have it
_TAILS = 2.0  # times the typical miss, at which a patch counts half
_SHARED = 2.0  # by which a sigma from the patches' scatter is too small, since neighbouring ones err alike
_CLEAR, _CLEAR_JOLT = 3.5, 5.0  # sigmas, beyond which a drift is believed, and a single step among so many
_NEGLIGIBLE = 0.5  # pixels, over the whole stack


class Motion(NamedTuple):
    """In pixels: down, across, and outward at half the longer side from the middle.

    `bias` is how much a change of blur may have added to each. It is alike from one frame to the next.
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
        share = np.expand_dims(places - whole, [k for k in range(image.ndim) if k != axis]).astype(np.float32)
        before = image.take(whole, axis)
        image = before + share * (image.take(whole + 1, axis, mode="clip") - before) if share.any() else before
    return image


def motion_between(first: FloatArray, second: FloatArray) -> Motion:
    """Take two grey images from coarse to fine, as far as they are still alike."""
    coarse = None
    if min(first.shape) >= 2 * _COARSEST:
        value, sigma, bias = motion_between(shrink(first, 2), shrink(second, 2))
        coarse = Motion(2 * value, 2 * sigma, 2 * bias)
    bands = [box_mean(each, 1) - box_mean(each, 5) for each in (first, second)]
    motion = coarse.value if coarse else np.zeros(3)
    for _ in range(_ROUNDS):
        step, sigma = _correction(*_met_halfway(bands, motion))
        motion = motion + step
    likeness = _correlation(*_met_halfway(bands, motion))
    if coarse and likeness < _LEAST_LIKENESS:
        return coarse
    return Motion(motion, sigma, _BIAS * (1 - likeness) / max(likeness, 0.01))


def believed(steps: Sequence[Motion]) -> FloatArray:
    """Return (frames, 3): each frame's motion from the middle of the stack, given the steps between them."""
    values, sigmas, biases = map(np.array, zip(*steps, strict=True))
    sigmas = np.hypot(sigmas, biases[:, None] / 2)
    weights = sigmas**-2
    for _ in range(4):
        rate = np.sum(weights * values, axis=0) / weights.sum(axis=0)
        weights = 1 / (sigmas**2 + (values - rate) ** 2)
    doubt = np.hypot(_CLEAR * weights.sum(axis=0) ** -0.5, biases @ weights / weights.sum(axis=0))
    rate = np.where(np.abs(rate) > np.maximum(doubt, _NEGLIGIBLE / len(values)), rate, 0)

    jolts = values - rate
    is_shaky = np.median(np.abs(jolts) / sigmas, axis=0) > _CLEAR / 2  # then small jolts are real too
    is_real = np.abs(jolts) > np.where(is_shaky, sigmas, np.maximum(_CLEAR_JOLT * sigmas, _NEGLIGIBLE))
    motions = np.cumsum(np.vstack([np.zeros(3), rate + is_real * jolts]), axis=0)
    return motions - np.median(motions, axis=0)


def _met_halfway(pair: Sequence[FloatArray], motion: FloatArray) -> list[FloatArray]:
    """Move both, so that interpolation blurs them alike."""
    return [
        taken_at(image, *(places_after(half, image.shape, axis, np.arange(image.shape[axis])) for axis in range(2)))
        for image, half in zip(pair, (-motion / 2, motion / 2), strict=True)
    ]


def _correlation(first: FloatArray, second: FloatArray) -> float:
    return min(float(np.mean(first * second)) / (float(first.std()) * float(second.std()) + 1e-30), 1)


def _correction(first: FloatArray, second: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Take one step of Lucas and Kanade. Each patch may also change its contrast and its blur."""
    mean, change = (first + second) / 2, first - second
    down, across = np.gradient(mean)
    causes = np.array([down, across, mean, box_mean(mean, 1) - mean, change])
    counts = np.maximum(np.array(mean.shape) // _PATCH, 1)
    sides = mean.shape // counts
    causes = causes[:, : counts[0] * sides[0], : counts[1] * sides[1]].reshape(5, counts[0], sides[0], counts[1], -1)
    causes = causes.transpose(1, 3, 0, 2, 4).reshape(counts.prod(), 5, -1)
    sums = (causes @ np.swapaxes(causes, 1, 2)).astype(float)
    sums += 1e-4 * (np.mean(np.trace(sums, axis1=1, axis2=2)) + 1e-30) / 5 * np.eye(5)  # for patches that are blank
    kept, nuisance = [0, 1, 4], [2, 3]
    with_nuisance = sums[:, kept][:, :, nuisance]
    sums = sums[:, kept][:, :, kept] - with_nuisance @ np.linalg.solve(
        sums[:, 2:4, 2:4], np.swapaxes(with_nuisance, 1, 2)
    )

    centres = ((np.indices(counts).reshape(2, -1).T + 0.5) * sides - np.divide(mean.shape, 2)) / (max(mean.shape) / 2)
    design = np.concatenate([np.broadcast_to(np.eye(2), (len(centres), 2, 2)), centres[..., None]], axis=2)
    shifts = np.linalg.solve(sums[:, :2, :2], sums[:, :2, 2:])
    unexplained = sums[:, 2:, 2:] - sums[:, 2:, :2] @ shifts
    return _robust_fit(design, shifts, sums[:, :2, :2] / unexplained)


def _robust_fit(design: FloatArray, shifts: FloatArray, precisions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit a motion to the patches' shifts, and take its sigma from their scatter."""
    weights = np.ones((len(design), 1, 1))
    for _ in range(4):
        pulls = np.swapaxes(design, 1, 2) @ (weights * precisions)
        inverse = np.linalg.inv(np.sum(pulls @ design, axis=0) + 1e-9 * np.eye(3))
        value = inverse @ np.sum(pulls @ shifts, axis=0)
        misses = shifts - design @ value
        squares = np.swapaxes(misses, 1, 2) @ precisions @ misses
        weights = 1 / (1 + squares / (_TAILS**2 * np.median(squares) + 1e-12))
    scatter = np.sum((inverse @ pulls @ misses) ** 2, axis=0) + np.diag(inverse)[:, None] / _PATCH**2
    return value[:, 0], _SHARED * np.sqrt(scatter[:, 0])
