"""Posteriors that have a mean and a variance of their own, and take the correlation of their errors from another."""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.stationary import Interpolator, with_relief_within_cell
from surfrec.observation_rows import Places


class Adjusted(Posterior):
    """A subclass supplies `mean` and `variance`. Each cell's error is the inner one's, scaled to that variance."""

    def __init__(self, inner: Posterior) -> None:
        self._inner = inner

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        return self._scale * self._inner.covariance_times(weights * self._scale)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return self._scale * self._inner.draw_error(rng)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, variance = self._read_inner(points)
        return mean + points.read(self.mean - self._inner.mean), variance

    def _read_inner(self, points: Places) -> tuple[FloatArray, FloatArray]:
        mean, variance = self._inner.read(points)
        return mean, variance * (points.rows @ self._scale.ravel()) ** 2

    @cached_property
    def _scale(self) -> FloatArray:
        inner = self._inner.variance
        return np.sqrt(np.divide(self.variance, inner, out=np.ones_like(inner), where=inner > 0))


class AboutBase(Adjusted):
    """The knowledge's `base` plus the posterior of the rest, with no variance above the knowledge's limit.

    With `base_hides_detail`, the inner posterior knows nothing of the relief within the base's cells.
    """

    def __init__(self, inner: Posterior, knowledge: Knowledge, base: FloatArray, *, base_hides_detail: bool) -> None:
        super().__init__(inner)
        self._knowledge, self._base = knowledge, base
        self._base_hides_detail = base_hides_detail

    @cached_property
    def mean(self) -> FloatArray:
        return self._base + self._inner.mean

    @cached_property
    def variance(self) -> FloatArray:
        limit = self._knowledge.variance_limit
        return self._inner.variance if limit is None else np.minimum(self._inner.variance, limit)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, variance = self._read_inner(points)
        batches = Interpolator(self._knowledge.grid, self._knowledge.prior).at(points, shifts)
        base, detail = np.hstack([(batch.of(self._base), batch.unexplained) for batch in batches])
        return mean + base, with_relief_within_cell(variance, detail, shifts) if self._base_hides_detail else variance
