"""Test control points' marks against the photographs' geometry, and their stated noise against their misfit."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.adjustment.gnss import ACROSS_AND_UP, Marks
from surfrec.cameras.adjustment.image_block import Sightings, rays_of, triangulated
from surfrec.geometry.pinhole import Pinhole

STRAY_MARK = 0.01  # radians by which a mark's ray misses its point
MUCH_WORSE = 3.0  # times the stated noise, from which the noise that control shows takes its place
_MOST_PAIRS = 200  # of one point's marks, that are tried
_NOISE_ROUNDS = 30


def without_stray_marks(cameras: list[Pinhole], marks: Marks) -> tuple[Marks, list[tuple[int, int]]]:
    """Keep of each point the most marks that meet. Return the point and the view of each of the others.

    A fit to all of them would be pulled toward the wrong one, and blame the right ones. So each pair has its say.
    """
    sightings, is_kept = marks.sightings, np.ones(len(marks.sightings.views), bool)
    for point in np.unique(sightings.points[_misses(cameras, sightings) >= STRAY_MARK]):
        own = np.flatnonzero(sightings.points == point)
        starts, directions = rays_of(cameras, sightings.taken(own))
        pairs = np.array(list(combinations(own, 2)))
        pairs = pairs[:: len(pairs) // _MOST_PAIRS + 1]
        in_pairs = sightings.taken(pairs.ravel())._replace(points=np.arange(pairs.size) // 2)
        angles = _angles(triangulated(cameras, in_pairs, len(pairs))[:, None] - starts, directions)
        is_kept[own] = angles[np.sum(angles.clip(max=STRAY_MARK) ** 2, axis=1).argmin()] < STRAY_MARK
    strays = list(zip(sightings.points[~is_kept].tolist(), sightings.views[~is_kept].tolist(), strict=True))
    return marks._replace(sightings=sightings.taken(is_kept)), strays


def typical_miss(cameras: list[Pinhole], sightings: Sightings) -> tuple[float, float]:
    """Return the median angle by which marks miss their points, and that as a fraction of their rays' spread.

    Only the second compares two readings of the pixels, since rays that are parallel never miss.
    """
    sightings = sightings.taken(np.bincount(sightings.points)[sightings.points] > 1)
    if not len(sightings.views):
        return 0.0, 0.0
    used, views = np.unique(sightings.views, return_inverse=True)
    cameras, sightings = [cameras[view] for view in used], sightings._replace(views=views)
    directions, misses = rays_of(cameras, sightings)[1], _misses(cameras, sightings)
    spreads = _angles((sightings.points[:, None] == sightings.points) @ directions, directions)
    return float(np.median(misses)), float(np.nan_to_num(np.median(misses / (spreads + 1e-12)), nan=np.inf))


def _misses(cameras: list[Pinhole], sightings: Sightings) -> FloatArray:
    """Return the angle between each ray and the point that is nearest to all of its point's rays; 0 for a lone one."""
    counts, (starts, directions) = np.bincount(sightings.points), rays_of(cameras, sightings)
    angles = _angles(triangulated(cameras, sightings, len(counts))[sightings.points] - starts, directions)
    return np.where(counts[sightings.points] > 1, angles, 0)


def _angles(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), np.sum(first * second, axis=-1))


class ControlFit(NamedTuple):
    """What all else says of the control points, to first order, so that their noise can be tried without adjusting.

    `precision` and `information` are over their 3 · points offsets from where they were surveyed.
    """

    precision: FloatArray
    information: FloatArray
    marks: Marks

    @classmethod
    def of(cls, offsets: FloatArray, covariance: FloatArray, held_by: FloatArray, marks: Marks) -> "ControlFit":
        """Take an adjustment's result, in which the points had the sigmas `held_by`."""
        precision = np.linalg.inv(covariance)
        return cls(precision - np.diag(held_by.ravel() ** -2), precision @ offsets.ravel(), marks)

    def sigma(self) -> FloatArray:
        """Return the stated sigma, unless the points are much worse, and a few blunders are not the cause."""
        count = len(self.marks.names)
        kept, found = np.ones(count, bool), self._noise(np.ones(count, bool))
        worse = found
        for _ in range(min(max(count // 4, 1), count - 3)):
            if (worse < MUCH_WORSE * self.marks.sigma).all():
                break
            without = [kept & (np.arange(count) != point) for point in np.flatnonzero(kept)]
            kept, worse = min(((each, self._noise(each)) for each in without), key=lambda pair: pair[1].prod())
        if (worse < MUCH_WORSE * self.marks.sigma).all():
            return self.marks.sigma
        return np.where(found < MUCH_WORSE * self.marks.sigma, self.marks.sigma, found)

    def _noise(self, kept: BoolArray) -> FloatArray:
        """Return the variance components of some points, as sigmas along x, y and z (Förstner's iteration)."""
        is_measured = kept[:, None] & self.marks.is_surveyed
        sigma = 100 * self.marks.sigma
        for _ in range(_NOISE_ROUNDS):
            weights = np.where(is_measured, 1, 1e-9) / sigma**2
            covariance = np.linalg.inv(self.precision + np.diag(weights.ravel()))
            offsets, variances = (each.reshape(-1, 3) for each in (covariance @ self.information, np.diag(covariance)))
            squares, freedom = (
                ACROSS_AND_UP @ each.sum(axis=0, where=is_measured) for each in (offsets**2, 1 - variances * weights)
            )
            sigma = np.maximum(np.sqrt(squares / freedom.clip(0.5)), self.marks.sigma)
        return sigma
