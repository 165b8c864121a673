"""The adaptive basis of large results: drop, before the solve, the fine nodes that do not earn their bits.

`coarsening` chooses by the exact posterior, and so costs a solve of the full basis. Here a few multigrid cycles
stand in for that solve. They are close enough where it matters, since a dropped node's data say little of it.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down, pass_up, with_ancestors
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change_pooling import pool_data
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.information import BYTES_PER_NODE, information_bits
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

    Sources that are aligned to each other are compared cell by cell, so beside groups only cameras lose nodes.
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
    """Nodes that slopes or points link to others stay as they are."""
    is_linked, no_links = data.linked(), sparse.csr_array(data.links.shape)
    heights = DataFactor(data.sums * ~is_linked, no_links, data.shift * ~is_linked)
    if not heights.sums.any():
        return data
    damping = _damping(heights, model)
    mean = _approximate_mean(heights, model, damping)
    basis = _earning_nodes(model, mean, damping)

    # The pooled Λ is only approximate, so η is chosen to keep the data's gradient exact at the mean.
    parents = parts(model.pyramid.parents)
    mean *= basis
    pass_down(parents, 1.0 * ~basis, mean)
    gradient = heights.pull_at(mean)
    pass_up(parents, damping * ~basis, gradient)
    sums = pool_data(heights, model, basis).sums
    pooled = DataFactor(sums, no_links, np.where(sums > 0, sums * mean + gradient, 0))
    return pooled + DataFactor(data.sums * is_linked, data.links, data.shift * is_linked)


def _damping(heights: DataFactor, model: Model) -> FloatArray:
    """Return each detail's posterior variance over its prior's, were its parents known and its children pooled."""
    pyramid, weights = model.pyramid, heights.sums.copy()
    for level in range(pyramid.depth):
        span, share = slice(*pyramid.starts[level : level + 2]), np.zeros(pyramid.size)
        share[span] = 1 / (1 + weights[span] * model.variance[span])
        pass_up(parts(pyramid.parents), share, weights[span.start :])
    return 1 / (1 + weights * model.variance)


def _approximate_mean(heights: DataFactor, model: Model, damping: FloatArray) -> FloatArray:
    """Each cycle passes the residual up the pyramid, and the correction down. Pooling makes it fall short, not over."""
    parents, variance = model.pyramid.parents, model.variance
    mean = np.full(len(variance), heights.shift.sum() / heights.sums.sum())
    for _ in range(_CYCLES):
        from_prior = (mean - parents @ mean) / variance
        from_prior[-1] = 0
        step = heights.pull_at(mean) - from_prior + parents.T @ from_prior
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
    """Rasters of errors and colours would outweigh the nodes. With their noisy digits gone, they pack well."""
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
