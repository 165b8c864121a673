"""The adaptive basis: keep only the nodes whose data taught them enough bits (Wolf 1999, section 9).

`coarsen` chooses by the exact posterior, and so costs a solve of the full basis. `on_adaptive_basis` is for large
results, and chooses before any solve, from a few multigrid cycles. Those are accurate enough, since the data say little
about a node that is dropped.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._progress import stage
from surfrec.engine.basis.ancestors import parts, pass_down, pass_up, with_ancestors
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change import pool_data
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.information import BYTES_PER_NODE, bytes_per_node, information_bits
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.joint import JointPosterior
from surfrec.exceptions import InputError
from surfrec.grid import Grid

LARGE_CELLS = 2_000_000  # above which results take this basis by default
# In bits a byte. A node goes only if its data would remove under a third of its variance, and move it by under a
# third of its sigma.
_PRICE = 0.005
_DROPPED_LEVELS = 3  # at most; the next has a 64th of the nodes
_CYCLES = 3
_SIGMA_BITS = 6  # that are kept of its mantissa, which holds a sigma to 0.8%
_MODE_STEP, _COLOUR_STEP = 1 / 32, 1 / 256  # of the typical sigma of a camera's field; and of white


def is_adaptive(grid: Grid, bit_price: float | None) -> bool:
    """Tell whether a result takes this basis. A price that is given, even 0, takes its place."""
    return bit_price is None and grid.size > LARGE_CELLS


def on_adaptive_basis(knowledge: Knowledge) -> Knowledge:
    """Return the knowledge with fewer nodes, and with its rasters rounded to the digits that matter.

    Co-registration compares sources cell by cell, so where there are groups, only cameras lose nodes.
    """
    model = knowledge.model
    if knowledge.base is not None:  # a forecast's data are about a raster of full size
        return knowledge
    if not knowledge.groups:
        return _rounded(replace(knowledge, data=_with_fewer_nodes(knowledge.data, model)))
    groups = (
        replace(group, data=_with_fewer_nodes(group.data, model)) if group.is_camera else group
        for group in knowledge.groups
    )
    return _rounded(replace(knowledge, groups=tuple(groups)))


def _with_fewer_nodes(data: DataFactor, model: Model) -> DataFactor:
    """Drop the nodes that earn too few bits. Those with off-diagonal entries, from slopes or points, all stay."""
    is_linked, no_links = data.linked(), sparse.csr_array(data.off_diagonal.shape)
    heights = DataFactor(data.row_sums * ~is_linked, no_links, data.information_vector * ~is_linked)
    if not heights.row_sums.any():
        return data
    damping = _damping(heights, model)
    mean = _approximate_mean(heights, model, damping)
    basis = _earning_nodes(model, mean, damping)

    # The pooled Λ is only approximate, so η is chosen to keep the data's gradient exact at the mean.
    parents = parts(model.pyramid.parents)
    mean *= basis
    pass_down(parents, 1.0 * ~basis, mean)
    gradient = heights.gradient_at(mean)
    pass_up(parents, damping * ~basis, gradient)
    sums = pool_data(heights, model, basis).row_sums
    pooled = DataFactor(sums, no_links, np.where(sums > 0, sums * mean + gradient, 0))
    return pooled + DataFactor(data.row_sums * is_linked, data.off_diagonal, data.information_vector * is_linked)


def _damping(heights: DataFactor, model: Model) -> FloatArray:
    """Return each detail's posterior variance over its prior's, were its parents known and its children pooled."""
    pyramid, weights = model.pyramid, heights.row_sums.copy()
    for level in range(pyramid.depth):
        span, fraction = slice(*pyramid.starts[level : level + 2]), np.zeros(pyramid.size)
        fraction[span] = 1 / (1 + weights[span] * model.variance[span])
        pass_up(parts(pyramid.parents), fraction, weights[span.start :])
    return 1 / (1 + weights * model.variance)


def _approximate_mean(heights: DataFactor, model: Model, damping: FloatArray) -> FloatArray:
    """Return the mean after a few multigrid cycles, which restrict the residual and prolong the correction.

    Pooling overstates the coarse weights, so a cycle never overshoots.
    """
    parents, variance = model.pyramid.parents, model.variance
    mean = np.full(len(variance), heights.information_vector.sum() / heights.row_sums.sum())
    for _ in range(_CYCLES):
        from_prior = (mean - parents @ mean) / variance
        from_prior[-1] = 0
        step = heights.gradient_at(mean) - from_prior + parents.T @ from_prior
        pass_up(parts(parents), damping, step)
        step *= variance * damping
        pass_down(parts(parents), damping, step)
        mean += step
    return mean


def _earning_nodes(model: Model, mean: FloatArray, damping: FloatArray) -> BoolArray:
    pyramid = model.pyramid
    details = (mean - pyramid.parents @ mean) / np.sqrt(model.variance)
    earns = information_bits(details, damping) >= _PRICE * BYTES_PER_NODE
    return with_ancestors(pyramid.parents, earns | pyramid.from_level(min(_DROPPED_LEVELS, pyramid.depth - 1)))


def _rounded(knowledge: Knowledge) -> Knowledge:
    """Round the rasters of errors and colours.

    They would outweigh the nodes, but compress well without noisy digits.
    """
    layers = dict(knowledge.layers)
    if "texture" in layers:
        layers["texture"] = _to_step(layers["texture"], _COLOUR_STEP)
    return replace(knowledge, layers=layers, groups=tuple(map(_with_rounded_errors, knowledge.groups)))


def _with_rounded_errors(group: Group) -> Group:
    if (sigma := group.field_sigma) is None or not sigma.any():
        return group
    step = 2 ** np.floor(np.log2(_MODE_STEP * np.median(sigma[sigma > 0])))
    patterns = {
        name: pattern if name in group.open_patterns else _to_step(pattern, step)
        for name, pattern in group.patterns.items()
    }
    return replace(group, field_sigma=_to_bits(sigma, _SIGMA_BITS), patterns=patterns)


def _to_step(raster: FloatArray, step: float) -> FloatArray:
    return (np.rint(raster / step) * step + 0.0).astype(np.float32)  # adding 0 turns −0 into 0


def _to_bits(raster: FloatArray, bits: int) -> FloatArray:
    mantissa, exponent = np.frexp(raster)
    return np.ldexp(_to_step(mantissa, 0.5 ** (bits + 1)), exponent)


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
        prior_gradient = np.where(basis, (mean - parents @ mean) / model.variance, 0.0)
        prior_gradient[-1] = 0
        level = 0.0 if knowledge.is_relative else float(mean[-1])  # taken out, so that large heights lose no digits
        information = prior_gradient - parents.T @ prior_gradient + data.times(mean - level) + level * data.row_sums
        # A limit on the variance held for the data that are now dropped.
        knowledge = replace(
            knowledge, model=model, data=replace(data, information_vector=information * basis), variance_limit=None
        )
        return Belief(knowledge.with_error_of(belief.knowledge.lone_group))


def _choose_basis(belief: Belief, max_nodes: int | None, bit_price: float | None) -> BoolArray:
    """Return the nodes that stay. A node is worth its own bits, or its best descendant's if that is more."""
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
    """Pool Λ on the basis. Off-diagonal entries stay as they are if all their nodes do."""
    if not basis[data.linked()].all():
        return pool_data(data, model, basis)
    dropped = DataFactor(data.row_sums * ~basis, sparse.csr_array(data.off_diagonal.shape), data.information_vector)
    return pool_data(dropped, model, basis) + replace(data, row_sums=data.row_sums * basis)


def _groups_on(basis: BoolArray, knowledge: Knowledge, joint: JointPosterior) -> Knowledge:
    """Pool the reference and each group apart. Each keeps its gradient on the basis, so the joint mean is unchanged."""
    pooled = []
    for stored, (data, seen, gradient) in zip(knowledge.all_data, joint.readings(), strict=True):
        # The joint solve counted the uncorrelated error as noise. Undo that, since a cell that stays stores it apart.
        white = np.divide(1, data.row_sums, out=np.zeros(len(gradient)), where=stored.row_sums != data.row_sums)
        white -= np.divide(1, stored.row_sums, out=np.zeros(len(gradient)), where=stored.row_sums != data.row_sums)
        seen = seen + white * gradient
        data = _data_on(basis, replace(data, row_sums=np.where(basis, stored.row_sums, data.row_sums)), knowledge.model)
        pass_up(parts(knowledge.model.pyramid.parents), 1.0 * ~basis, gradient)
        pooled.append(replace(data, information_vector=(gradient + data.times(seen)) * basis))
    groups = (replace(group, data=data) for group, data in zip(knowledge.groups, pooled[1:], strict=True))
    return replace(knowledge, data=pooled[0], groups=tuple(groups))


@kernel
def _inherit_best(parents: tuple[IntArray, IntArray, FloatArray], worth: FloatArray) -> None:
    indptr, indices, _ = parents
    for node in range(len(worth)):
        for entry in range(indptr[node], indptr[node + 1]):
            worth[indices[entry]] = max(worth[indices[entry]], worth[node])
