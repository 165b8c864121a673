"""Known positions with their covariance, and the error model of the GNSS positions in photographs' tags.

A receiver's error has three parts: a bias for each flight, a slow drift, and scatter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray

# Assumed sigmas in metres, to the east, to the north and upward, of a receiver without corrections.
_BIAS = np.array([2.0, 2.0, 4.0])  # which a whole flight has in common, so that no adjustment can see it
_DRIFT, _DRIFT_SECONDS = np.array([0.4, 0.4, 0.6]), 120.0  # and its correlation time
_SCATTER = np.array([0.4, 0.4, 0.4])
_OTHER_DATUM = np.array([5.0, 5.0, 100.0])  # against control points, whose heights may count from the geoid

# Set by hand.
_BIAS_CORRELATION = 0.5  # between two flights
RTK = 0.3  # metres; a stated accuracy that is better is that of a corrected receiver
_STATED_SCATTER = 2.0  # times the accuracy in an RTK tag, which leaves out the shutter's timing and the lever arm
BETWEEN_FLIGHTS = 1200.0  # seconds
_PAUSE = 60.0  # seconds; time enough to land and change a battery, which resets a barometer

ACROSS_AND_UP = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])  # sums over the axes that have one variance


class KnownPositions(NamedTuple):
    """The measured positions of some cameras, or of other points of a model, and their times if known.

    `covariance` is (3, count, count), along each axis.
    """

    views: IntArray
    positions: FloatArray
    covariance: FloatArray
    seconds: FloatArray | None = None

    @classmethod
    def of_gps(
        cls, views: Sequence[int], positions: FloatArray, seconds: FloatArray, stated: FloatArray
    ) -> "KnownPositions":
        """Give GNSS positions their covariance. `stated` is (count, 3): the accuracy in each one's tags, or NaN."""
        is_corrected = stated[:, :1].T < RTK
        flights, drift = flights_of(seconds), _drift(seconds)
        biases = np.where(is_corrected, stated.T, np.fmax(stated.T, _BIAS[:, None]))
        drifts = np.where(is_corrected, stated.T, _DRIFT[:, None])
        scatters = np.where(is_corrected, _STATED_SCATTER * stated.T, _SCATTER[:, None])
        is_alike = (is_corrected == is_corrected.T) * np.where(flights[:, None] == flights, 1, _BIAS_CORRELATION)
        covariance = [
            np.outer(bias, bias) * is_alike + np.outer(wander, wander) * drift + np.diag(scatter**2)
            for bias, wander, scatter in zip(biases, drifts, scatters, strict=True)
        ]
        return cls(np.array(views, int), positions, np.array(covariance), seconds)

    @classmethod
    def loosely_at(cls, centres: FloatArray, sigma: float) -> "KnownPositions":
        return cls(np.arange(len(centres)), centres, np.tile(sigma**2 * np.eye(len(centres)), (3, 1, 1)))

    def beside_control(self, *, has_heights: bool = True) -> "KnownPositions":
        """Add the error of a datum that may differ from the control points'."""
        return self._replace(covariance=self.covariance + (_OTHER_DATUM * [1, 1, has_heights])[:, None, None] ** 2)

    def taken(self, kept: np.ndarray) -> "KnownPositions":
        seconds = None if self.seconds is None else self.seconds[kept]
        return KnownPositions(self.views[kept], self.positions[kept], self.covariance[:, kept][:, :, kept], seconds)

    def error_patterns(self) -> FloatArray:
        """Return (patterns, count, count): covariances of about 1, for the ways in which a receiver may be worse.

        They are scatter, drift, a steady trend, and a step at each pause. A trend offsets the whole flight too.
        """
        scatter = np.eye(len(self.views))
        if self.seconds is None or not np.ptp(self.seconds):
            return scatter[None]
        legs = flights_of(self.seconds, _PAUSE)
        is_one_leg = legs[:, None] == legs
        time = self.seconds - is_one_leg @ self.seconds / is_one_leg.sum(axis=1)  # so that no trend passes for a step
        return np.array([scatter, _drift(self.seconds), 1 + np.outer(time, time) / (time.var() or 1), is_one_leg])

    def strays(self, centres: FloatArray) -> FloatArray:
        """Return each position's standardized leave-one-out residual, against these projection centres."""
        precision = np.linalg.inv(self.covariance)
        gradient = np.einsum("aij,ja->ai", precision, centres[self.views] - self.positions)
        return np.sqrt(np.sum(gradient**2 / np.diagonal(precision, axis1=1, axis2=2), axis=0))


NO_GNSS = KnownPositions(np.empty(0, int), np.empty((0, 3)), np.empty((3, 0, 0)))


def _drift(seconds: FloatArray) -> FloatArray:
    return np.exp(-np.abs(seconds[:, None] - seconds) / _DRIFT_SECONDS)


def flights_of(seconds: FloatArray, pause: float = BETWEEN_FLIGHTS) -> IntArray:
    """Number the flights that long pauses set apart, and return each photograph's."""
    in_order = np.sort(seconds)
    return np.searchsorted(in_order[1:][np.diff(in_order) > pause], seconds, side="right")
