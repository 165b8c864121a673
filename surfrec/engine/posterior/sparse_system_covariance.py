"""The exact posterior covariance of a pyramid's nodes. It depends on the data's weights, not on their values."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._threads import in_bands, one_blas_thread
from surfrec.engine.basis.ancestors import parts, pass_down, pass_up
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.posterior.sparse_system import System
from surfrec.engine.solver import Factor
from surfrec.observation_rows import row_sums


class _RowVariances(NamedTuple):
    """The variance of what each row of `System.analyse` reads."""

    details: FloatArray
    folded: FloatArray
    direct: FloatArray
    blocks: list[FloatArray]


class Covariance:
    """A factored precision. `weights` are the inverse noise variances of the system's blocks.

    Attributes
    ----------
    sums : the row sums of Λ, with the blocks included.
    is_relative : no height was measured, so the mean is unknown and the root is pinned.
    """

    def __init__(self, system: System, model: Model, weights: Sequence[FloatArray] = ()) -> None:
        self.system, self.model, self.weights = system, model, weights
        blocks = list(zip(system.blocks, weights, system.reads_single_nodes, strict=True))
        own_weight = sum((rows.T @ weight for rows, weight, is_single in blocks if is_single), system.data.sums)
        linking = [(rows, weight) for rows, weight, is_single in blocks if not is_single]
        self.sums = sum((rows.T @ (weight * row_sums(rows)) for rows, weight in linking), own_weight)
        self.is_relative = not self.sums.any()

        # A node outside the basis follows its parents by this share, and its own measurement by the rest.
        self._damping = 1 / (1 + own_weight * model.variance)
        self._damping[system.nodes] = 0
        analysis, self._inherited, self._of_queries = system.analyse(model.variance, self._damping)
        detail_weight = 1 / model.variance[system.nodes]
        detail_weight[-1] = self._pin_weight() if self.is_relative else 0.0
        pieces = [detail_weight, (own_weight * self._damping)[system.folded], own_weight[system.direct]]
        pieces += [-system.data.links.data, *(weight for _, weight in linking), np.zeros(len(self._of_queries))]
        self._piece_ends, row_weights = np.cumsum([len(piece) for piece in pieces])[:-1], np.concatenate(pieces)
        del pieces, own_weight  # the factor needs their memory
        self._factor = Factor(analysis, row_weights)

    def times(self, force: FloatArray, *, refine: bool = True) -> FloatArray:
        """Multiply a vector over all nodes by the covariance. `refine` is as for `Factor.solve`."""
        parents, nodes = parts(self.system.pyramid.parents), self.system.nodes
        response = force.copy()
        pass_up(parents, self._damping, response)
        on_basis = self._factor.solve(response[nodes], refine=refine)
        response *= self.model.variance
        response *= self._damping
        response[nodes] = on_basis
        pass_down(parents, self._damping, response)
        return response

    def between(self, forces: Iterable[FloatArray], count: int) -> FloatArray:
        """Return `F Σ Fᵀ` for so many forces, which are overwritten. Each may leave out first nodes, where it is 0."""
        system, spread = self.system, np.sqrt(self.model.variance * self._damping)
        on_basis, beside_basis = np.zeros((count, len(system.nodes))), []
        for force, row in zip(forces, on_basis, strict=True):
            first = system.pyramid.size - len(force)
            pass_up(parts(system.pyramid.parents), self._damping, force)
            skipped = np.searchsorted(system.nodes, first)
            row[skipped:] = force[system.nodes[skipped:] - first]
            beside_basis.append(np.multiply(force, spread[first:], out=force))
        with one_blas_thread():
            white = in_bands(lambda start, stop: self._factor.whiten(on_basis[start:stop].T), count)
            beside = [[one[-len(other) :] @ other[-len(one) :] for one in beside_basis] for other in beside_basis]
            return np.block([[one.T @ other for other in white] for one in white]) + beside

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Return random values of all nodes, with this covariance and a mean of zero."""
        nodes = self.system.nodes
        white = rng.standard_normal(self.system.pyramid.size)
        drawn = white * np.sqrt(self.model.variance * self._damping)
        drawn[nodes] = self._factor.correlate(white[nodes])
        pass_down(parts(self.system.pyramid.parents), self._damping, drawn)
        return drawn

    @cached_property
    def variance(self) -> FloatArray:
        """The variance of the nodes that are measured or wanted; NaN at the rest."""
        system, rows = self.system, self._row_variances
        damping = self._damping[system.folded]
        from_parents = damping * (rows.folded + self._inherited)
        variance = np.full(system.pyramid.size, np.nan)
        variance[system.folded] = damping * (from_parents + self.model.variance[system.folded])
        variance[system.direct] = rows.direct
        return variance

    @cached_property
    def detail_variance(self) -> FloatArray:
        """The variance of every node's detail, as a share of its prior's. The root has 1."""
        system, prior, rows = self.system, self.model.variance, self._row_variances
        damping = self._damping[system.folded]
        variance = np.ones(system.pyramid.size)
        variance[system.nodes] = rows.details / prior[system.nodes]
        variance[system.folded] = damping + (1 - damping) ** 2 * rows.folded / prior[system.folded]
        variance[-1] = 1.0
        return variance.clip(1e-300, 1)

    def block_variance(self, index: int) -> FloatArray:
        """Return the variance of what each row of one of the system's blocks reads."""
        is_single = self.system.reads_single_nodes
        if is_single[index]:
            return self.variance[self.system.blocks[index].indices]
        return self._row_variances.blocks[is_single[:index].count(False)]

    @property
    def query_variance(self) -> FloatArray:
        """The variance of what each of the system's queries reads."""
        return self._row_variances.blocks[-1] + self._of_queries

    def log_determinant(self, *, folded: bool = True) -> float:
        """Return that of the posterior precision over the prior's, with or without the folded nodes."""
        system = self.system
        total = self._factor.log_determinant() + np.log(self.model.variance[system.nodes[:-1]]).sum()
        return float(total - (np.log(self._damping[system.folded]).sum() if folded else 0))

    def root_precision(self, *, folded: bool = True) -> float:
        """Return the precision of the root given all details, or given those of the basis alone."""
        if self.is_relative:
            return self._pin_weight()
        if folded:
            return float(self.sums.sum())
        follows_root = np.where(self.system.basis, 1.0, 0.0)
        pass_down(parts(self.system.pyramid.parents), self._damping, follows_root)
        return float(self.sums @ follows_root)

    @cached_property
    def _row_variances(self) -> _RowVariances:
        details, folded, direct, _links, *blocks = np.split(self._factor.row_variances(), self._piece_ends)
        return _RowVariances(details, folded, direct, blocks)

    def _pin_weight(self) -> float:
        return float(1 / self.model.variance[: self.system.pyramid.cells].min())
