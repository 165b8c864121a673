"""Move Λ onto a smaller basis while it stays sparse. Exact elimination would make it dense."""

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.basis.attaching import owners
from surfrec.engine.basis.model import Model
from surfrec.engine.knowledge.data_factor import Knowledge


def pool_knowledge(knowledge: Knowledge, model: Model, basis: BoolArray) -> Knowledge:
    """Λ on the basis, as a weight per node and a conductance between neighbours. η is left at zero.

    A dropped node's weight passes to its parents, less what its own detail hides from them. Its
    neighbours share their parents' detail, so that is counted once, as each parent is dropped.
    """
    pyramid = model.pyramid
    sums = np.maximum(knowledge.sums, 0)
    parents = parts(pyramid.parents)
    for level in range(pyramid.depth):
        span = slice(*pyramid.starts[level : level + 2])
        dropped = ~basis[span] & (sums[span] > 0)
        if dropped.any():
            share = np.zeros(pyramid.size)
            share[span] = dropped / (1 + sums[span] * model.variance[span])
            pass_up(parents, share, sums)
    return Knowledge(sums * basis, _pooled_links(knowledge, model, basis), np.zeros(pyramid.size))


def _pooled_links(knowledge: Knowledge, model: Model, basis: BoolArray) -> sparse.csr_array:
    """Only slopes have a conductance to pass on. Averages and points are told by their weights."""
    pyramid, (first, second), values = model.pyramid, knowledge.pairs, knowledge.links.data
    starts = np.array(pyramid.starts)
    slope = (values < 0) & (np.searchsorted(starts, first, "right") == np.searchsorted(starts, second, "right"))
    slope &= _is_sloped(knowledge)[first]
    if not slope.any():
        return sparse.csr_array((pyramid.size,) * 2)
    owner = owners(pyramid, basis)
    first, second, conductance = first[slope], second[slope], -values[slope]
    level = np.searchsorted(starts, np.arange(pyramid.size), "right")
    # A step between two owners is spread over all the links from the centre of one to the other's.
    length = (2.0 ** (level[owner[first]] - level[first]) + 2.0 ** (level[owner[second]] - level[second])) / 2
    first, second = owner[first], owner[second]
    apart = first != second
    pairs = np.minimum(first, second)[apart], np.maximum(first, second)[apart]
    return sparse.csr_array((-(conductance / length)[apart], pairs), (pyramid.size,) * 2)


def _is_sloped(knowledge: Knowledge) -> BoolArray:
    """Nodes whose negative links outweigh their positive ones, as those of differences do."""
    total: FloatArray = knowledge.links.sum(axis=0) + knowledge.links.sum(axis=1)
    return total < 0
