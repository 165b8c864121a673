"""What holds a model to the map: the positions of its cameras, and surveyed points that are marked in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.cameras.bundle.block import Sightings

# Sigmas in metres, to the east, to the north and upward, of a receiver without corrections. They are assumed.
_BIAS = np.array([2.0, 2.0, 4.0])  # which a whole flight shares, so that no adjustment can see it
_DRIFT, _DRIFT_SECONDS = np.array([0.4, 0.4, 0.6]), 120.0
_SCATTER = np.array([0.4, 0.4, 0.4])
_STATED_SCATTER = 2.0  # times the accuracy in an RTK tag, which leaves out the shutter's timing and the antenna's arm
_OTHER_DATUM = np.array([5.0, 5.0, 100.0])  # beside control, whose heights may count from the geoid
BETWEEN_FLIGHTS = 1200.0  # seconds
RTK = 0.3  # metres; a stated accuracy that is better is that of a corrected receiver


class Fixes(NamedTuple):
    """Where some cameras were, with (3, count, count) the covariance of that along each axis."""

    views: IntArray
    positions: FloatArray
    covariance: FloatArray

    @classmethod
    def of_gps(cls, views: Sequence[int], positions: FloatArray, seconds: FloatArray, stated: FloatArray) -> "Fixes":
        """`stated` is (count, 3), the accuracy in each one's tags, or NaN."""
        is_corrected = stated[:, :1].T < RTK
        flights = flights_of(seconds)
        drift = np.exp(-np.abs(seconds[:, None] - seconds) / _DRIFT_SECONDS)
        biases = np.where(is_corrected, stated.T, np.fmax(stated.T, _BIAS[:, None]))
        drifts = np.where(is_corrected, stated.T, _DRIFT[:, None])
        scatters = np.where(is_corrected, _STATED_SCATTER * stated.T, _SCATTER[:, None])
        is_alike = (is_corrected == is_corrected.T) * np.where(flights[:, None] == flights, 1, 0.5)
        covariance = [
            np.outer(bias, bias) * is_alike + np.outer(wander, wander) * drift + np.diag(scatter**2)
            for bias, wander, scatter in zip(biases, drifts, scatters, strict=True)
        ]
        return cls(np.array(views, int), positions, np.array(covariance))

    @classmethod
    def loosely_at(cls, centres: FloatArray, sigma: float) -> "Fixes":
        return cls(np.arange(len(centres)), centres, np.tile(sigma**2 * np.eye(len(centres)), (3, 1, 1)))

    def beside_control(self) -> "Fixes":
        return self._replace(covariance=self.covariance + _OTHER_DATUM[:, None, None] ** 2)

    def taken(self, kept: np.ndarray) -> "Fixes":
        return Fixes(self.views[kept], self.positions[kept], self.covariance[:, kept][:, :, kept])

    def strays(self, centres: FloatArray) -> FloatArray:
        """Return by how many sigmas each position differs from what the others make of these centres."""
        precision = np.linalg.inv(self.covariance)
        pull = np.einsum("aij,ja->ai", precision, centres[self.views] - self.positions)
        return np.sqrt(np.sum(pull**2 / np.diagonal(precision, axis1=1, axis2=2), axis=0))


class Marks(NamedTuple):
    """Surveyed points with their sigma, and where they are in the photographs."""

    names: list[str]
    positions: FloatArray
    sigma: float
    sightings: Sightings

    def taken(self, kept: np.ndarray) -> "Marks":
        names = [name for name, is_kept in zip(self.names, kept, strict=True) if is_kept]
        return Marks(names, self.positions[kept], self.sigma, self.sightings.of_points(kept))


NO_FIXES = Fixes(np.empty(0, int), np.empty((0, 3)), np.empty((3, 0, 0)))
NO_MARKS = Marks([], np.empty((0, 3)), 1.0, Sightings(np.empty(0, int), np.empty(0, int), np.empty((0, 2))))


def flights_of(seconds: FloatArray) -> IntArray:
    """Number the flights that long pauses set apart, and return each photograph's."""
    in_order = np.sort(seconds)
    return np.searchsorted(in_order[1:][np.diff(in_order) > BETWEEN_FLIGHTS], seconds, side="right")
