"""Move Λ onto a smaller basis while it stays sparse. Exact elimination would make it dense."""

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.basis.node_rows import owners
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor


def pool_data(data: DataFactor, model: Model, basis: BoolArray) -> DataFactor:
    """Return Λ on the basis, as a weight for each node and a conductance between neighbours. η is left at zero.

    A dropped node's weight passes to its parents, less what its own detail hides from them. Its
    neighbours share their parents' detail, so that is counted once, as each parent is dropped.
    """
    pyramid = model.pyramid
    sums = np.maximum(data.sums, 0)
    parents = parts(pyramid.parents)
    for level in range(pyramid.depth):
        span = slice(*pyramid.starts[level : level + 2])
        dropped = ~basis[span] & (sums[span] > 0)
        if dropped.any():
            share = np.zeros(pyramid.size)
            share[span] = dropped / (1 + sums[span] * model.variance[span])
            pass_up(parents, share, sums)
    return DataFactor(sums * basis, pool_links(data, pyramid, basis), np.zeros(pyramid.size))


def pool_links(data: DataFactor, pyramid: Pyramid, basis: BoolArray) -> sparse.csr_array:
    """Pass on the conductance of slopes. Averages and points have none, and are told by their weights."""
    shape = (pyramid.size, pyramid.size)
    if not data.links.nnz:
        return sparse.csr_array(shape)
    first, second = data.pairs
    level = pyramid.per_node(np.arange(pyramid.depth, dtype=np.int8))
    level[-1] += 1  # the root
    # The links of differences are negative, and outweigh a node's positive ones.
    is_sloped = data.links.sum(axis=0) + data.links.sum(axis=1) < 0
    is_slope = (data.links.data < 0) & (level[first] == level[second]) & is_sloped[first]
    if not is_slope.any():
        return sparse.csr_array(shape)
    first, second, conductance = first[is_slope], second[is_slope], -data.links.data[is_slope]

    # A step between two owners is spread over all the links from the centre of one to the other's.
    owner = owners(pyramid, basis)
    length = (2.0 ** (level[owner[first]] - level[first]) + 2.0 ** (level[owner[second]] - level[second])) / 2
    first, second = owner[first], owner[second]
    apart = first != second
    pairs = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
    return sparse.csr_array((-(conductance / length)[apart], pairs), shape)
