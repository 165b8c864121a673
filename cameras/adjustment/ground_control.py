"""Ground control points (GCPs): tests of their marks in the photographs, and of their stated accuracy.

A wrong mark is found by intersecting pairs of rays, as in RANSAC. The survey's real noise is found by variance
component estimation (Förstner 1979).
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.adjustment.gnss import ACROSS_AND_UP
from surfrec.cameras.adjustment.image_block import Observations, rays_of, triangulated
from surfrec.geometry.pinhole import Pinhole

# Set by hand.
STRAY_MARK = 0.01  # radians by which a mark's ray may miss its point
MUCH_WORSE = 3.0  # times the stated noise, from which the estimated noise takes its place
_MAX_PAIRS = 200  # of one point's marks, that are tried
_NOISE_ROUNDS = 30  # iterations of the estimate of the points' noise
_FIRST_NOISE = 100  # times the stated noise, from which the estimation starts
_MIN_REDUNDANCY = 0.5  # degrees of freedom
_UNKNOWN_HEIGHT = 1e4  # the sigma of a height that was not surveyed


class ControlPoints(NamedTuple):
    """Ground control points: their surveyed positions, the sigma along x, y and z, and their marks in the photographs.

    A point that is not `is_surveyed` in height has a placeholder there, which carries no weight.
    """

    names: list[str]
    positions: FloatArray
    sigma: FloatArray
    observations: Observations
    is_surveyed: BoolArray

    @classmethod
    def of(cls, names: list[str], positions: FloatArray, sigma: float, observations: Observations) -> "ControlPoints":
        """Make control points with one sigma for all axes. A height may be NaN."""
        is_surveyed = np.isfinite(positions)
        usual = np.median(positions[is_surveyed[:, 2], 2]) if is_surveyed[:, 2].any() else 0
        return cls(names, np.where(is_surveyed, positions, usual), np.full(3, sigma), observations, is_surveyed)

    @property
    def surveyed(self) -> FloatArray:
        """The positions, with NaN in place of any placeholder."""
        return np.where(self.is_surveyed, self.positions, np.nan)

    @property
    def sigmas(self) -> FloatArray:
        """Of each point's x, y and z."""
        return np.where(self.is_surveyed, self.sigma, _UNKNOWN_HEIGHT)

    def taken(self, kept: np.ndarray) -> "ControlPoints":
        names = [name for name, is_kept in zip(self.names, kept, strict=True) if is_kept]
        return ControlPoints(
            names, self.positions[kept], self.sigma, self.observations.of_points(kept), self.is_surveyed[kept]
        )


NO_CONTROL = ControlPoints.of(
    [], np.empty((0, 3)), 1.0, Observations(np.empty(0, int), np.empty(0, int), np.empty((0, 2)))
)


def without_stray_marks(cameras: list[Pinhole], gcps: ControlPoints) -> tuple[ControlPoints, list[tuple[int, int]]]:
    """Keep the largest set of each point's marks whose rays intersect. Return the point and the view of the others.

    A fit to all of them would be drawn toward a wrong mark, and blame the right ones. So each pair is tried.
    """
    observations, is_kept = gcps.observations, np.ones(len(gcps.observations.views), bool)
    for point in np.unique(observations.points[_misses(cameras, observations) >= STRAY_MARK]):
        own = np.flatnonzero(observations.points == point)
        starts, directions = rays_of(cameras, observations.taken(own))
        pairs = np.array(list(combinations(own, 2)))
        pairs = pairs[:: len(pairs) // _MAX_PAIRS + 1]
        in_pairs = observations.taken(pairs.ravel())._replace(points=np.arange(pairs.size) // 2)
        angles = _angles(triangulated(cameras, in_pairs, len(pairs))[:, None] - starts, directions)
        is_kept[own] = angles[np.sum(angles.clip(max=STRAY_MARK) ** 2, axis=1).argmin()] < STRAY_MARK
    strays = list(zip(observations.points[~is_kept].tolist(), observations.views[~is_kept].tolist(), strict=True))
    return gcps._replace(observations=observations.taken(is_kept)), strays


def typical_miss(cameras: list[Pinhole], observations: Observations) -> tuple[float, float]:
    """Return the median angle by which rays miss their points, and that as a fraction of the rays' spread.

    Only the second can compare two interpretations of the pixels, since parallel rays never miss.
    """
    observations = observations.taken(np.bincount(observations.points)[observations.points] > 1)
    if not len(observations.views):
        return 0.0, 0.0
    used, views = np.unique(observations.views, return_inverse=True)
    cameras, observations = [cameras[view] for view in used], observations._replace(views=views)
    directions, misses = rays_of(cameras, observations)[1], _misses(cameras, observations)
    spreads = _angles((observations.points[:, None] == observations.points) @ directions, directions)
    return float(np.median(misses)), float(np.nan_to_num(np.median(misses / (spreads + 1e-12)), nan=np.inf))


def _misses(cameras: list[Pinhole], observations: Observations) -> FloatArray:
    """Return the angle between each ray and the point that is nearest to all of its point's rays; 0 for a lone one."""
    counts, (starts, directions) = np.bincount(observations.points), rays_of(cameras, observations)
    angles = _angles(triangulated(cameras, observations, len(counts))[observations.points] - starts, directions)
    return np.where(counts[observations.points] > 1, angles, 0)


def _angles(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), np.sum(first * second, axis=-1))


class ControlFit(NamedTuple):
    """The adjustment, linearized and reduced to the control points, so that other sigmas can be tried without it.

    `precision` and `information` are over the points' 3 · count offsets from their surveyed positions.
    """

    precision: FloatArray
    information: FloatArray
    gcps: ControlPoints

    @classmethod
    def of(cls, offsets: FloatArray, covariance: FloatArray, held_by: FloatArray, gcps: ControlPoints) -> "ControlFit":
        """Remove the points' own prior from an adjustment's result, in which they had the sigmas `held_by`."""
        precision = np.linalg.inv(covariance)
        return cls(precision - np.diag(held_by.ravel() ** -2), precision @ offsets.ravel(), gcps)

    def sigma(self) -> FloatArray:
        """Return the stated sigma, unless the points are much worse than that and a few blunders are not the cause."""
        count = len(self.gcps.names)
        kept, found = np.ones(count, bool), self._noise(np.ones(count, bool))
        worse = found
        for _ in range(min(max(count // 4, 1), count - 3)):
            if (worse < MUCH_WORSE * self.gcps.sigma).all():
                break
            without = [kept & (np.arange(count) != point) for point in np.flatnonzero(kept)]
            kept, worse = min(((each, self._noise(each)) for each in without), key=lambda pair: pair[1].prod())
        if (worse < MUCH_WORSE * self.gcps.sigma).all():
            return self.gcps.sigma
        return np.where(found < MUCH_WORSE * self.gcps.sigma, self.gcps.sigma, found)

    def _noise(self, kept: BoolArray) -> FloatArray:
        """Return the variance components of some points, as sigmas along x, y and z (Förstner's iteration)."""
        is_measured = kept[:, None] & self.gcps.is_surveyed
        sigma = _FIRST_NOISE * self.gcps.sigma
        for _ in range(_NOISE_ROUNDS):
            weights = np.where(is_measured, 1, 1e-9) / sigma**2
            covariance = np.linalg.inv(self.precision + np.diag(weights.ravel()))
            offsets, variances = (each.reshape(-1, 3) for each in (covariance @ self.information, np.diag(covariance)))
            squares, freedom = (
                ACROSS_AND_UP @ each.sum(axis=0, where=is_measured) for each in (offsets**2, 1 - variances * weights)
            )
            sigma = np.maximum(np.sqrt(squares / freedom.clip(_MIN_REDUNDANCY)), self.gcps.sigma)
        return sigma
