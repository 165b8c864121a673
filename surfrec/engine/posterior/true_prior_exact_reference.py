"""Keep the accuracy that a stated prior gave the reference, when sources with errors join it.

The joint solve needs the pyramid, which only approximates the prior. Alone it would answer a little worse than
before, and new data would make sigma grow. So just what those sources add is taken from it.
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.adjusted import Adjusted
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.sparse import SparsePosterior
from surfrec.engine.posterior.stationary_lines import LinePosterior
from surfrec.engine.posterior.true_prior import OnTruePrior
from surfrec.observation_rows import Places

Moments = tuple[FloatArray, FloatArray]  # means and variances


def on_exact_reference(joint: Posterior, knowledge: Knowledge) -> Posterior:
    """Return the joint posterior itself, unless the reference alone has an answer under the true prior."""
    reference = replace(knowledge, groups=())
    alone = SparsePosterior(reference)
    if by_lines := LinePosterior.of(reference):
        return _OnExactReference(joint, by_lines, alone)
    if reference.follows_true_prior and reference.data.sums.any():
        return _OnExactReference(joint, OnTruePrior(alone, reference), alone)
    return joint


class _OnExactReference(Adjusted):
    """In each cell, the precision that the joint solve has beyond the reference's is added to the exact one."""

    def __init__(self, joint: Posterior, exact: Posterior, alone: Posterior) -> None:
        super().__init__(joint)
        self._exact, self._alone = exact, alone

    @property
    def mean(self) -> FloatArray:
        return self._cells[0]

    @property
    def variance(self) -> FloatArray:
        return self._cells[1]

    def read(self, places: Places) -> Moments:
        return _combined(self._exact.read(places), self._inner.read(places), self._alone.read(places))

    def variance_of_sum(self, weights: FloatArray) -> float:
        exact, joint, alone = (each.variance_of_sum(weights) for each in (self._exact, self._inner, self._alone))
        return 1 / (1 / exact + 1 / joint - 1 / alone) if exact and joint and alone else 0.0

    @cached_property
    def _cells(self) -> Moments:
        return _combined(_moments(self._exact), _moments(self._inner), _moments(self._alone))


def _moments(posterior: Posterior) -> Moments:
    return posterior.mean, posterior.variance


def _combined(exact: Moments, joint: Moments, alone: Moments) -> Moments:
    """Multiply the first two Gaussians, and divide by the third."""
    (exact_mean, exact_variance), (joint_mean, joint_variance), (alone_mean, alone_variance) = exact, joint, alone
    variance = 1 / (1 / exact_variance + np.maximum(1 / joint_variance - 1 / alone_variance, 0))
    pull = (exact_mean - joint_mean) / exact_variance - (alone_mean - joint_mean) / alone_variance
    return joint_mean + variance * pull, variance
