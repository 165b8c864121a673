"""Information learned (Wolf 1999, eq. 60), against the size of the basis (section 9)."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.knowledge import Knowledge
from surfrec.engine.pooling import pool_knowledge
from surfrec.engine.posterior import Posterior, System
from surfrec.engine.state import State

BYTES_PER_NODE = 16  # a node's entries in Λ and η
BYTES_PER_LINK = 12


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
    """From the coarsest level to the finest.

    The finest is exact. Coarser ones take their details' means and variances from the exact
    posterior, and the dependence between those details from a solve with the data pooled.
    """
    pyramid, posterior = state.model.pyramid, state.posterior
    mean, variance = posterior.details
    shares = np.add.reduceat(information_bits(mean, variance), pyramid.starts[:-1])
    nodes = np.add.reduceat(state.basis, pyramid.starts[:-1], dtype=np.int64)
    per_node = stored_bytes(state.knowledge, state.basis) / nodes.sum()
    dependence = [_dependence(posterior, folded=True)]
    knowledge, model = state.knowledge, state.model
    for level in range(1, pyramid.depth):
        if level > 1:
            pooled = pool_knowledge(knowledge, model, model.pyramid.from_level(1))
            knowledge, model = pooled.from_node(model.pyramid.cells), model.above(1)
            posterior = System(model.pyramid, knowledge, [], None).solve(model)
        if posterior.system.basis[: model.pyramid.cells].any():  # linked nodes do not fold away
            dependence.append(np.nan)
        else:
            dependence.append(_dependence(posterior, folded=False))
        if np.isnan(dependence[level - 1]):
            dependence[level - 1] = _dependence(posterior, folded=True)
    bits = np.cumsum(shares[::-1]) + np.minimum.accumulate(np.fmax(dependence, 0))[::-1]
    cells = [state.grid.spacing[0] * 2.0**across.halvings for _, across in reversed(pyramid.axes)]
    counts = np.cumsum(nodes[::-1])
    return [
        Level(*row)
        for row in zip(
            cells, counts.tolist(), (counts * per_node).astype(int).tolist(), bits.tolist(), strict=True
        )
    ]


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
