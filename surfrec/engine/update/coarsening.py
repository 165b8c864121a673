"""Choose the basis, place by place, by the information that its nodes hold (Wolf 1999, section 9)."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._progress import stage
from surfrec.engine.basis.ancestors import parts
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.knowledge.pooling import pool_knowledge
from surfrec.engine.learn.information import information_bits, stored_bytes
from surfrec.engine.posterior.state import State
from surfrec.errors import InputError


def coarsen(state: State, max_nodes: int | None, bit_price: float | None) -> State:
    """The state on a smaller basis. The mean at the nodes that stay does not change."""
    with stage("choosing the basis"):
        basis = _choose(state, max_nodes, bit_price)
        if np.array_equal(basis, state.basis):
            return state
        model, mean = state.model, state.posterior.mean
        if model.roughness_steps is not None:
            model = replace(model, roughness_steps=model.roughness_steps * basis)
        pooled = _kept_or_pooled(state, basis)
        level = 0.0 if state.is_relative else float(mean[-1])
        pull = np.where(basis, (mean - model.pyramid.parents @ mean) / model.variance, 0.0)
        pull[-1] = 0
        # This η makes the old mean the new one: η = (the prior's precision + Λ) mean.
        shift = pull - model.pyramid.parents.T @ pull + pooled.times(mean - level) + level * pooled.sums
        return replace(state, model=model, knowledge=replace(pooled, shift=shift * basis))


def _choose(state: State, max_nodes: int | None, bit_price: float | None) -> BoolArray:
    """A node is worth its own share of the bits, or its best descendant's."""
    pyramid = state.model.pyramid
    worth = np.where(state.basis, information_bits(*state.posterior.details), -1.0)
    worth[state.basis & pyramid.from_level(max(pyramid.depth - 2, 0))] = np.inf
    _inherit_best(parts(pyramid.parents), worth)
    basis = state.basis.copy()
    if bit_price is not None:
        if not bit_price >= 0:
            raise InputError(f"the bit price must be zero or more, not {bit_price}.")
        basis &= worth >= bit_price * stored_bytes(state.knowledge, state.basis) / np.count_nonzero(state.basis)
    if max_nodes is not None and np.count_nonzero(basis) > max_nodes:
        if max_nodes < (least := np.count_nonzero(np.isinf(worth))):
            raise InputError(f"this grid needs at least {least} nodes, so {max_nodes} are too few.")
        basis[np.argsort(worth, kind="stable")[: pyramid.size - max_nodes]] = False  # children first among equals
    return basis


def _kept_or_pooled(state: State, basis: BoolArray) -> Knowledge:
    """Links stay as they are if all their nodes do."""
    knowledge, (first, second) = state.knowledge, state.knowledge.pairs
    if basis[first].all() and basis[second].all():
        loose = Knowledge(knowledge.sums * ~basis, sparse.csr_array(knowledge.links.shape), knowledge.shift)
        return pool_knowledge(loose, state.model, basis) + replace(knowledge, sums=knowledge.sums * basis)
    return pool_knowledge(knowledge, state.model, basis)


@kernel
def _inherit_best(parents: tuple[IntArray, IntArray, FloatArray], worth: FloatArray) -> None:
    indptr, indices, _ = parents
    for node in range(len(worth)):
        for entry in range(indptr[node], indptr[node + 1]):
            worth[indices[entry]] = max(worth[indices[entry]], worth[node])
