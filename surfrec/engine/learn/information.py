"""Information learned (Wolf 1999, eq. 60), against the size of the basis (section 9)."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.knowledge.pooling import pool_knowledge
from surfrec.engine.posterior.solution import Posterior, System
from surfrec.engine.posterior.state import State

BYTES_PER_NODE = 16  # a node's entries in Λ and η
BYTES_PER_LINK = 12
_LARGE = 100_000  # nodes; a solve for the curve alone is not worth more


class Level(NamedTuple):
    """The basis that reaches down to cells of one size, and what the data taught it."""

    cell: float
    nodes: int
    bytes: int
    bits: float


def information_bits(mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Bits learned about details whose prior is a standard normal."""
    return (variance + mean**2 - 1 - np.log(variance)) / (2 * np.log(2))


def information_curve(state: State) -> list[Level]:
    """From the coarsest level to the finest."""
    pyramid = state.model.pyramid
    bits = state.linewise.bits(pyramid.depth) if state.linewise else _bits_by_level(state)
    nodes = np.cumsum(np.add.reduceat(state.basis, pyramid.starts[:-1], dtype=np.int64)[::-1])[::-1]
    per_node = stored_bytes(state.knowledge, state.basis) / nodes[0]
    return [
        Level(
            state.grid.spacing[0] * 2.0 ** pyramid.axes[k][1].halvings,
            int(nodes[k]),
            int(nodes[k] * per_node),
            float(bits[k]),
        )
        for k in reversed(range(pyramid.depth))
    ]


def _bits_by_level(state: State) -> FloatArray:
    """The finest level is exact. Coarser ones take their details' means and variances from the exact
    posterior, and the dependence between those details from a solve with the data pooled."""
    posterior, knowledge, model = state.posterior, state.knowledge, state.model
    shares = np.add.reduceat(information_bits(*posterior.details), model.pyramid.starts[:-1])
    dependence = [_dependence(posterior, folded=True)]
    for level in range(1, len(shares)):
        if level > 1:
            pooled = pool_knowledge(knowledge, model, model.pyramid.from_level(1))
            knowledge, model = pooled.from_node(model.pyramid.cells), model.above(1)
            if model.pyramid.cells > _LARGE and not np.isnan(dependence[-1]):
                dependence.append(dependence[-1] / 4)  # it is in proportion to the nodes
                continue
            posterior = System(model.pyramid, knowledge, [], None).solve(model)
        if np.isnan(dependence[-1]):
            dependence[-1] = _dependence(posterior, folded=True)
        # Linked nodes do not fold away, so their level waits for the next solve.
        linked = posterior.system.basis[: model.pyramid.cells].any()
        dependence.append(np.nan if linked else _dependence(posterior, folded=False))
    return np.cumsum(shares[::-1])[::-1] + np.minimum.accumulate(np.fmax(dependence, 0))


def stored_bytes(knowledge: Knowledge, basis: BoolArray) -> int:
    return BYTES_PER_NODE * int(np.count_nonzero(basis)) + BYTES_PER_LINK * knowledge.links.nnz


def _dependence(posterior: Posterior, *, folded: bool) -> float:
    """The bits that lie in the details' correlations, and in no single detail's share."""
    chosen = slice(None) if folded else posterior.system.basis
    total = posterior.log_determinant(folded=folded) - np.log(posterior.root_precision(folded=folded))
    return float(total + np.log(posterior.details[1][chosen]).sum()) / (2 * np.log(2))


def finest_levels(state: State) -> np.ndarray:
    """In each cell, the lowest level at which the basis has a node there."""
    pyramid = state.model.pyramid
    levels = np.full([axis.size for axis in pyramid.axes[-1]], pyramid.depth - 1, np.uint8)
    for level in reversed(range(pyramid.depth - 1)):
        levels = levels[pyramid.stencil(level, 0).nearest][:, pyramid.stencil(level, 1).nearest]
        levels[pyramid.level(state.basis, level)] = level
    return levels
