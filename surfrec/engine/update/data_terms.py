"""One piece of evidence within an update: its noise, its tails and its spikes."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.attaching import attach
from surfrec.engine.basis.model import Model
from surfrec.engine.update.outliers import GROSS, find_spikes, likeliest_tails
from surfrec.evidence import Evidence

_EXACT = 1e-8  # the variance of "exact" data, as a share of level 1's power
_SETTLED = 0.03  # the mean change in the weights of heavy-tailed data at which reweighting stops


class Misfit(NamedTuple):
    """How a term's rows sit in a posterior."""

    residual: FloatArray
    variance: FloatArray  # the posterior's, of what each row reads
    total: FloatArray  # the variance that each row was given
    share: FloatArray  # of that, the part that is the measurement's own noise
    ordinary: FloatArray  # the variance that each row would have, were it not down-weighted

    @property
    def freedom(self) -> FloatArray:
        """One less the leverage."""
        return np.maximum(1 - self.variance / self.total, 1e-9)

    def left_out(self) -> tuple[FloatArray, FloatArray]:
        """Each datum's residual against all other data, and its sigma were it an ordinary datum."""
        return self.residual / self.freedom, np.sqrt(np.abs(self.variance) / self.freedom + self.ordinary)


class Term:
    def __init__(self, evidence: Evidence, model: Model) -> None:
        self.evidence, self.offset, self.offset_variance = evidence, 0.0, 0.0
        self.scale = 1.0  # of the evidence's noise
        if evidence.learn_noise:
            self.scale = float(np.sqrt(model.power[0] / np.mean(evidence.noise**2)))
        self.tails = np.inf if evidence.tails is None else evidence.tails
        self._trust: FloatArray | float = 1.0
        self._inflation: FloatArray | float = 0.0
        self.attach(model)

    def hold_noise(self) -> None:
        """Keep the noise as it has been learned so far."""
        self.evidence = replace(self.evidence, learn_noise=False)

    def attach(self, model: Model) -> None:
        self._attached = attach(self.evidence.rows, self.evidence.shifts, model)

    @property
    def rows(self) -> sparse.csr_array:
        return self._attached.rows

    @property
    def values(self) -> FloatArray:
        return self.evidence.values - self.offset

    @cached_property
    def is_robust(self) -> bool:
        evidence = self.evidence
        return bool(evidence.noise.any()) and (evidence.screen or evidence.tails != np.inf)

    @property
    def set_aside(self) -> BoolArray:
        return np.broadcast_to((self._inflation > 0) | (self._trust < 0.1), self.values.shape)

    def noise_variance(self) -> FloatArray:
        return (self.scale * self.evidence.noise) ** 2 / self._trust

    def variances(self, model: Model) -> tuple[FloatArray, FloatArray]:
        """What each row is given, and what it would be given were it not down-weighted."""
        unexpressed = self._attached.omitted(model) + _EXACT * model.power[1]
        total = self.noise_variance() + (unexpressed + self._inflation)
        return total, (self.scale * self.evidence.noise) ** 2 + unexpressed

    def reweight(self, misfit: Misfit, shape: tuple[int, int], *, tails: bool = True) -> bool:
        """One round of robust weighting. True if the weights changed enough to solve again."""
        if not self.is_robust:
            return False
        residual, sigma = misfit.left_out()
        changed = self.evidence.screen and self._screen(residual, residual / sigma, shape)
        if self.evidence.tails is None and tails:
            before, self.tails = self.tails, likeliest_tails(residual / sigma)
            if self.evidence.learn_noise:  # the noise keeps its variance
                self.scale *= ((1 - 2 / self.tails) / (1 - 2 / before)) ** 0.5
        trust: FloatArray | float = 1.0
        if self.tails < np.inf:  # the variational update of Student's t
            own = misfit.share**2 * (misfit.residual**2 + misfit.variance)
            own += misfit.share * (1 - misfit.share) * misfit.total
            nominal = np.maximum((self.scale * self.evidence.noise) ** 2, 1e-300)
            trust = np.where(self.evidence.noise > 0, (self.tails + 1) / (self.tails + own / nominal), 1.0)
        changed |= bool(np.mean(np.abs(np.log(trust / self._trust))) > _SETTLED)
        self._trust = trust
        return changed

    def _screen(self, residual: FloatArray, z: FloatArray, shape: tuple[int, int]) -> bool:
        before = np.broadcast_to(self._inflation > 0, z.shape)
        if np.abs(z).max() < GROSS and not before.any():
            return False
        rows = self.evidence.rows
        cells = rows.indices[(rows.indptr[:-1] + rows.indptr[1:]) // 2]
        spikes = find_spikes(z, cells, shape, before) & (self.evidence.noise > 0)
        self._inflation = np.where(spikes, 100 * residual**2, 0.0)
        return bool(np.count_nonzero(spikes != before) > 0.05 * np.count_nonzero(spikes))
