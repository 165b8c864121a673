"""Keep a photograph's depths where its neighbours' agree, and give each a sigma."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.image_filters import box_mean, mean_where
from surfrec.cameras.mvs.depth_estimation import Depths
from surfrec.cameras.mvs.disparity_filters import without_specks
from surfrec.cameras.mvs.tree_crowns import crowns
from surfrec.cameras.mvs.warp import transfer
from surfrec.geometry.pinhole import Pinhole

# In pixels of the images as matched.
_AGREEMENT = 1.2  # between a view's depth and a neighbour's
_LEAST_PARALLAX = 3.0  # less is sky, or as good as infinitely far

# Chosen on the scenes of benchmarks/flights.py and the posed ones of docs/accuracy.md.
_LEAST_ERROR, _PER_GRAIN = 0.04, 0.2  # pixels, and what each pixel of a coarser level adds
_PER_NOISE, _PER_SPREAD, _PER_BEND = 0.07, 1.4, 3.0
_LEAST_POSE_ERROR, _USUAL_POSE_ERROR = 0.09, 0.25  # pixels; the latter where it cannot be measured
_ALONG_RAYS = 1.6  # the poses' error along the line of sight over that across it, which an adjustment sees and shrinks


class Confirmed(NamedTuple):
    """Sigmas in inverse depth, with NaN where the neighbours do not agree.

    `own` allows for an average over all that do. `common` is what the poses give all views alike.
    """

    own: FloatArray
    common: FloatArray


def checked(own: Depths, camera: Pinhole, neighbours: Sequence[tuple[Depths, Pinhole]]) -> FloatArray:
    """Return (3, rows, columns): depth, its own sigma, and the sigma that the poses give all views alike."""
    sigma, common = confirm(own, [(theirs, transfer(camera, other)) for theirs, other in neighbours])
    depth = 1 / np.where(np.isfinite(sigma), own.inverse, np.nan)
    rasters = np.array([depth, sigma * depth**2, common * depth**2], np.float32)
    crown, of_crown = crowns(own, camera, neighbours)
    return np.where(np.isfinite(crown) & ~(depth < crown + of_crown), [crown, of_crown / 6, of_crown], rasters)


def confirm(own: Depths, neighbours: Sequence[tuple[Depths, FloatArray]]) -> Confirmed:
    """Each neighbour comes with the `transfer` to its pixels."""
    inverse, tallies = own.inverse, np.zeros((4, *own.inverse.shape), np.float32)
    for theirs, matrix in neighbours:
        _tally(
            np.ascontiguousarray(inverse),
            np.ascontiguousarray(own.grain),
            np.ascontiguousarray(theirs.inverse),
            matrix,
            tallies,
        )
    agreeing, contradicting, power, spread = tallies
    in_steps = np.nan_to_num(inverse / np.float32(own.step))
    sure = (agreeing > 0) & (agreeing >= contradicting)
    sure = without_specks(in_steps, sure, max(inverse.size // 10_000, 20), 2.0)

    count = np.maximum(agreeing, 1)
    pixel = 1 / np.sqrt(np.where(sure, power / count, np.nan))  # in inverse depth
    of_noise = _PER_NOISE * own.noise.astype(np.float32) * np.float32(own.step)
    of_bends = _PER_BEND * _bends(in_steps, sure) * np.float32(own.step)
    of_grain = (np.float32(_LEAST_ERROR - _PER_GRAIN) + np.float32(_PER_GRAIN) * own.grain) * pixel
    # So many depth maps will be averaged. Being made from the same photographs, they share their noise and their bends.
    alike = (count + 1) * (of_noise**2 + of_bends**2 + of_grain**2)
    sigma = np.sqrt(alike + _PER_SPREAD**2 * mean_where(sure, spread / count, 3).clip(0) * pixel**2)
    return Confirmed(sigma, _pose_sigma(own) * pixel)


def _pose_sigma(depths: Depths) -> float:
    """Return the error in pixels that the poses give the matches."""
    measured = np.hypot(_ALONG_RAYS * depths.pose_error, _LEAST_POSE_ERROR)
    return float(np.nan_to_num(measured, nan=_USUAL_POSE_ERROR))


@kernel
def _tally(inverse: FloatArray, grain: IntArray, theirs: FloatArray, m: FloatArray, tallies: FloatArray) -> None:
    """Count where a neighbour agrees and where it contradicts. Of the first, sum the squared rate and misfit too."""
    for i in range(inverse.shape[0]):
        for j in range(inverse.shape[1]):
            own = inverse[i, j]
            w = m[2, 0] * j + m[2, 1] * i + m[2, 2] + m[2, 3] * own
            if not w > 1e-9:
                continue
            x = (m[0, 0] * j + m[0, 1] * i + m[0, 2] + m[0, 3] * own) / w
            y = (m[1, 0] * j + m[1, 1] * i + m[1, 2] + m[1, 3] * own) / w
            rate = np.sqrt((m[0, 3] - x * m[2, 3]) ** 2 + (m[1, 3] - y * m[2, 3]) ** 2) / w  # as `landing` gives it
            nearer = (_read(theirs, x, y) * w - own) * rate  # the pixels by which theirs is
            allowed = _AGREEMENT * grain[i, j]
            if abs(nearer) < allowed and own * rate > _LEAST_PARALLAX * grain[i, j]:
                tallies[0, i, j] += 1
                tallies[2, i, j] += rate**2
                tallies[3, i, j] += nearer**2
            elif nearer < -2 * allowed:  # it saw through the point; a nearer surface only hides it
                tallies[1, i, j] += 1


@subroutine
def _read(raster: FloatArray, x: float, y: float) -> float:
    """Interpolate, or take the nearest value beside a gap. Beyond the edge it is NaN."""
    if not (0 <= x < raster.shape[1] - 1 and 0 <= y < raster.shape[0] - 1):
        return np.nan
    upper, lower, j, across, down = raster[int(y)], raster[int(y) + 1], int(x), x - int(x), y - int(y)
    above, below = upper[j] + across * (upper[j + 1] - upper[j]), lower[j] + across * (lower[j + 1] - lower[j])
    between = above + down * (below - above)
    return float((lower if down > 0.5 else upper)[j + (across > 0.5)] if np.isnan(between) else between)


def _bends(surface: FloatArray, sure: np.ndarray) -> FloatArray:
    """Return how far the surface lies from the mean of its window. Windows round off what is not flat."""
    is_whole = box_mean(sure.astype(np.float32), 1) > 0.99
    return np.sqrt(mean_where(is_whole, np.minimum((surface - box_mean(surface, 1)) ** 2, 4), 3).clip(0))
