"""The data of the reference and of all groups on a coarse level, where they are no longer independent.

Two sources over one cell share the fine relief that the coarse level leaves out. So their difference stays precise,
though neither is. Each node therefore has a matrix of weights, with a row and a column for each source.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change_pooling import pool_links
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.posterior.error_terms import ErrorField
from surfrec.engine.posterior.joint_system import Stack
from surfrec.engine.posterior.joint_system_system import SurfaceCovariance, View, factor_views


class CoupledData(NamedTuple):
    """`weights` is (sources, sources, nodes). `links` holds each source's slopes. The reference comes first."""

    weights: FloatArray
    links: Sequence[sparse.csr_array]

    @classmethod
    def pooled(
        cls, sources: Sequence[DataFactor], model: Model, fields: Sequence[ErrorField], level: int
    ) -> "CoupledData":
        """Drop the levels below one."""
        pyramid = model.pyramid
        weights = _own_weights(sources, model, 0)
        for dropped in range(level):
            _hide_detail(weights, np.ones(len(sources)), pyramid.level(model.variance, dropped))
            for field in fields:
                variance = field.model.power[dropped] * pyramid.level(field.amplitudes(), dropped) ** 2
                _hide_detail(weights, field.signs(len(sources)), variance)
            passed = np.array([[pyramid.to_parents(each, dropped) for each in row] for row in weights])
            weights = passed + _own_weights(sources, model, dropped + 1)
        levels = [weights, *(_own_weights(sources, model, above) for above in range(level + 1, pyramid.depth))]
        on_nodes = [each.reshape(len(sources), len(sources), -1) for each in (*levels, 0 * weights[..., :1, :1])]
        first, basis = pyramid.starts[level], pyramid.from_level(level)
        return cls(np.dstack(on_nodes), [pool_links(data, pyramid, basis)[first:, first:] for data in sources])

    def only(self, owned: BoolArray) -> "CoupledData":
        return CoupledData(self.weights * owned, [self._factor(k).only(owned).links for k in range(len(self.links))])

    def times(self, seen: FloatArray) -> FloatArray:
        """Multiply what each source sees, (sources, nodes), by Λ."""
        slopes = [DataFactor(0 * own, links, own).times(own) for links, own in zip(self.links, seen, strict=True)]
        return np.einsum("kln,ln->kn", self.weights, seen) + slopes

    def together(self) -> DataFactor:
        """Return Λ as it would be if no source had an error."""
        factors = [self._factor(source) for source in range(len(self.links))]
        total = sum(factors[1:], factors[0])
        return DataFactor(total.sums.clip(0), total.links, total.shift)

    def covariance(self, stack: Stack, sees: Sequence[sparse.csr_array], shape: tuple[int, int]) -> SurfaceCovariance:
        """Factor the problem. Any such matrix is a weight on each source, and one on the difference of each two."""
        views = [View(self._factor(source), rows) for source, rows in enumerate(sees)]
        for one, other in combinations(range(len(sees)), 2):
            if (difference := sees[one] - sees[other]).nnz:
                weights = -self.weights[one, other]
                views.append(View(DataFactor(weights, sparse.csr_array(self.links[0].shape), 0 * weights), difference))
        wanted = np.ones(shape, bool)
        return SurfaceCovariance(stack, factor_views(stack, views, wanted), wanted)

    def _factor(self, source: int) -> DataFactor:
        sums = self.weights[source].sum(axis=0)
        return DataFactor(sums, self.links[source], 0 * sums)


def _own_weights(sources: Sequence[DataFactor], model: Model, level: int) -> FloatArray:
    """Return (sources, sources, rows, columns): the weights of the data that lie on a level."""
    weights = np.zeros((len(sources), len(sources), *model.pyramid.level(model.variance, level).shape))
    for index, data in enumerate(sources):
        sums = model.pyramid.level(data.sums, level)
        if (positive := sums.clip(0)).any():  # the slopes under points give sums of both signs, which cancel
            weights[index, index] = positive * max(sums.sum() / positive.sum(), 0)
    return weights


def _hide_detail(weights: FloatArray, seen_by: FloatArray, variance: FloatArray) -> None:
    """Integrate out a detail that these sources share at each node (Sherman and Morrison's formula)."""
    along = np.tensordot(seen_by, weights, 1)
    weights -= along[:, None] * along * (variance / (1 + variance * np.tensordot(seen_by, along, 1)))
