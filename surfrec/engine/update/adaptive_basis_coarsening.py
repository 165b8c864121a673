"""Choose the basis, place by place, by the information that its nodes hold (Wolf 1999, section 9)."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._progress import stage
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change_pooling import pool_data
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.information import bytes_per_node, information_bits
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.joint import JointPosterior
from surfrec.exceptions import InputError


def coarsen(belief: Belief, max_nodes: int | None, bit_price: float | None) -> Belief:
    """Return the belief on a smaller basis. The mean at the nodes that stay does not change."""
    with stage("choosing the basis"):
        knowledge = belief.knowledge.as_seen
        basis = _choose_basis(belief, max_nodes, bit_price)
        if np.array_equal(basis, knowledge.basis):
            return belief
        model, mean = knowledge.model, belief.solution.mean
        if model.roughness_steps is not None:
            model = replace(model, roughness_steps=model.roughness_steps * basis)
        if belief.joint:
            return Belief(replace(_groups_on(basis, knowledge, belief.joint), model=model))
        data = _data_on(basis, knowledge.data, knowledge.model)

        # The old mean stays the mean if η = (the prior's precision + Λ) mean.
        parents = model.pyramid.parents
        detail_pull = np.where(basis, (mean - parents @ mean) / model.variance, 0.0)
        detail_pull[-1] = 0
        level = 0.0 if knowledge.is_relative else float(mean[-1])  # taken out, so that large heights lose no digits
        shift = detail_pull - parents.T @ detail_pull + data.times(mean - level) + level * data.sums
        # A limit on the variance held for the data that are now dropped.
        knowledge = replace(knowledge, model=model, data=replace(data, shift=shift * basis), variance_limit=None)
        return Belief(knowledge.with_error_of(belief.knowledge.lone_group))


def _choose_basis(belief: Belief, max_nodes: int | None, bit_price: float | None) -> BoolArray:
    """A node is worth its own share of the bits, or its best descendant's."""
    knowledge, solution = belief.knowledge.as_seen, belief.solution
    pyramid, basis = knowledge.model.pyramid, knowledge.basis.copy()
    worth = np.where(basis, information_bits(solution.detail_mean, solution.detail_variance), -1.0)
    worth[basis & pyramid.from_level(max(pyramid.depth - 2, 0))] = np.inf
    _inherit_best(parts(pyramid.parents), worth)
    if bit_price is not None:
        if not bit_price >= 0:
            raise InputError(f"the bit price must be zero or more, not {bit_price}.")
        basis &= worth >= bit_price * bytes_per_node(knowledge)
    if max_nodes is not None and np.count_nonzero(basis) > max_nodes:
        if max_nodes < (least := np.count_nonzero(np.isinf(worth))):
            raise InputError(f"this grid needs at least {least} nodes, so {max_nodes} are too few.")
        basis[np.argsort(worth, kind="stable")[: pyramid.size - max_nodes]] = False  # children first among equals
    return basis


def _data_on(basis: BoolArray, data: DataFactor, model: Model) -> DataFactor:
    """Pool Λ on the basis. Links stay as they are if all their nodes do."""
    if not basis[data.linked()].all():
        return pool_data(data, model, basis)
    dropped = DataFactor(data.sums * ~basis, sparse.csr_array(data.links.shape), data.shift)
    return pool_data(dropped, model, basis) + replace(data, sums=data.sums * basis)


def _groups_on(basis: BoolArray, knowledge: Knowledge, joint: JointPosterior) -> Knowledge:
    """Pool the reference and each group apart. The joint mean stays if each still pulls on the basis as it did."""
    pooled = []
    for stored, (data, seen, pull) in zip(knowledge.all_data, joint.readings(), strict=True):
        # A cell that stays keeps its white error apart from its noise.
        white = np.divide(1, data.sums, out=np.zeros(len(pull)), where=stored.sums != data.sums)
        white -= np.divide(1, stored.sums, out=np.zeros(len(pull)), where=stored.sums != data.sums)
        seen = seen + white * pull
        data = _data_on(basis, replace(data, sums=np.where(basis, stored.sums, data.sums)), knowledge.model)
        pass_up(parts(knowledge.model.pyramid.parents), 1.0 * ~basis, pull)
        pooled.append(replace(data, shift=(pull + data.times(seen)) * basis))
    groups = (replace(group, data=data) for group, data in zip(knowledge.groups, pooled[1:], strict=True))
    return replace(knowledge, data=pooled[0], groups=tuple(groups))


@kernel
def _inherit_best(parents: tuple[IntArray, IntArray, FloatArray], worth: FloatArray) -> None:
    indptr, indices, _ = parents
    for node in range(len(worth)):
        for entry in range(indptr[node], indptr[node + 1]):
            worth[indices[entry]] = max(worth[indices[entry]], worth[node])
