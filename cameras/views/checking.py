"""Keep a photograph's depths where its neighbours' agree, and give each a sigma."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras._images import box_mean, mean_where
from surfrec.cameras.matching.filling import without_specks
from surfrec.cameras.views.dense import Depths
from surfrec.cameras.views.pictures import landing, transfer
from surfrec.cameras.views.silhouettes import crowns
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
    inverse, allowed = own.inverse, np.float32(_AGREEMENT) * own.grain
    row, column = np.meshgrid(*(np.arange(size, dtype=np.float32) for size in inverse.shape), indexing="ij")
    agreeing, contradicting, power, spread = np.zeros((4, *inverse.shape), np.float32)
    for theirs, matrix in neighbours:
        x, y, expected, rate = landing(matrix, column, row, inverse)
        nearer = (_read(theirs.inverse, x, y) / expected - 1) * inverse * rate  # pixels by which theirs is
        agrees = (np.abs(nearer) < allowed) & (inverse * rate > _LEAST_PARALLAX * own.grain)
        agreeing += agrees
        contradicting += nearer < -2 * allowed  # it saw through the point; a nearer surface only hides it
        power += np.where(agrees, rate**2, 0)
        spread += np.where(agrees, nearer**2, 0)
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


def _read(raster: FloatArray, x: FloatArray, y: FloatArray) -> FloatArray:
    """Interpolate, or take the nearest value beside a gap. Beyond the edge it is NaN."""
    inside = (x >= 0) & (y >= 0) & (x < raster.shape[1] - 1) & (y < raster.shape[0] - 1)
    x, y = np.where(inside, x, 0), np.where(inside, y, 0)
    across, down, flat = x % 1, y % 1, raster.ravel()
    at = y.astype(np.int32) * raster.shape[1] + x.astype(np.int32)
    upper, lower = (flat[k] + across * (flat[k + 1] - flat[k]) for k in (at, at + raster.shape[1]))
    between, nearest = upper + down * (lower - upper), flat[at + (across > 0.5) + (down > 0.5) * raster.shape[1]]
    return np.where(inside, np.where(np.isnan(between), nearest, between), np.nan)


def _bends(surface: FloatArray, sure: np.ndarray) -> FloatArray:
    """Return how far the surface lies from the mean of its window. Windows round off what is not flat."""
    is_whole = box_mean(sure.astype(np.float32), 1) > 0.99
    return np.sqrt(mean_where(is_whole, np.minimum((surface - box_mean(surface, 1)) ** 2, 4), 3).clip(0))
