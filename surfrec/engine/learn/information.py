"""Information learned (Wolf 1999, eq. 60), against the size of the basis (section 9)."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.knowledge.basis_change import pool_data
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.sparse_system import Solution
from surfrec.engine.posterior.stationary import LinePosterior
from surfrec.lines._spectra import cosine_power

BYTES_PER_NODE = 16  # a node's entries in Λ and η
BYTES_PER_LINK = 12
_LARGE = 20_000  # nodes; a solve for the curve alone is not worth more


class Level(NamedTuple):
    """The basis that reaches down to cells of one size, and what the data taught it."""

    cell: float
    nodes: int
    bytes: int
    bits: float


def information_bits(mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Return the bits learned about details whose prior is a standard normal."""
    return (variance + mean**2 - 1 - np.log(variance)) / (2 * np.log(2))


def bytes_per_node(knowledge: Knowledge) -> float:
    """Return what a node of the basis costs to store, with its part of the off-diagonal entries."""
    return BYTES_PER_NODE + BYTES_PER_LINK * knowledge.data.off_diagonal.nnz / int(np.count_nonzero(knowledge.basis))


def information_curve(belief: Belief) -> list[Level]:
    """Return the levels from the coarsest to the finest."""
    knowledge, pyramid = belief.without_errors, belief.knowledge.model.pyramid
    if isinstance(belief.solved, LinePosterior):
        bits = _bits_of_cosines(knowledge, belief.solved)
    else:
        bits = _bits_of_nodes(knowledge, belief.solution)
    nodes = sum_from_top(np.add.reduceat(knowledge.basis, pyramid.starts[:-1], dtype=np.int64))
    cells, cost = pyramid.cell_sizes(knowledge.grid.spacing[0]), bytes_per_node(knowledge)
    return [Level(cells[k], int(nodes[k]), int(nodes[k] * cost), float(bits[k])) for k in range(pyramid.depth)][::-1]


def sum_from_top(per_level: np.ndarray) -> np.ndarray:
    """Return, for each level, the sum over it and all coarser ones."""
    return np.cumsum(per_level[::-1])[::-1]


def _bits_of_nodes(knowledge: Knowledge, solution: Solution) -> FloatArray:
    """Return the bits learned on each level: each detail's marginal bits, plus those in the correlations of details.

    The finest level is exact. Coarser ones take the marginal bits from the exact solution, and the correlations from a
    solve with the data pooled.
    """
    data, model = knowledge.data, knowledge.model
    marginal = information_bits(solution.detail_mean, solution.detail_variance)
    marginal_bits = np.add.reduceat(marginal, model.pyramid.starts[:-1])
    correlated = [_bits_in_correlations(solution, folded=True)]
    for level in range(1, len(marginal_bits)):
        if level > 1:
            data = pool_data(data, model, model.pyramid.from_level(1)).from_node(model.pyramid.cells)
            model = model.above(1)
            if model.pyramid.cells > _LARGE:
                correlated[-1] = correlated[-2] / 4 if np.isnan(correlated[-1]) else correlated[-1]
                correlated.append(correlated[-1] / 4)  # they are in proportion to the nodes
                continue
            solution = Solution.of(model, data)
        if np.isnan(correlated[-1]):
            correlated[-1] = _bits_in_correlations(solution, folded=True)
        # Nodes with off-diagonal entries are not eliminated in closed form, so their level is counted in the next
        # solve.
        has_linked_cells = solution.covariance.system.basis[: model.pyramid.cells].any()
        correlated.append(np.nan if has_linked_cells else _bits_in_correlations(solution, folded=False))
    return sum_from_top(marginal_bits) + np.minimum.accumulate(np.fmax(correlated, 0))


def _bits_in_correlations(solution: Solution, *, folded: bool) -> float:
    covariance = solution.covariance
    counted = slice(None) if folded else covariance.system.basis
    jointly = covariance.log_determinant(folded=folded) - np.log(covariance.root_precision(folded=folded))
    singly = -np.log(solution.detail_variance[counted]).sum()
    return float(jointly - singly) / (2 * np.log(2))


def _bits_of_cosines(knowledge: Knowledge, lines: LinePosterior) -> FloatArray:
    """Cosines are independent, so a level has the sum over those that it can hold."""
    from scipy import fft

    grid = knowledge.grid
    power = cosine_power(knowledge.prior, grid.shape, grid.spacing)
    variance = lines.noise**2 / (power + lines.noise**2)
    mean = fft.dctn(lines.values - lines.values.mean(), norm="ortho") * (1 - variance) / np.sqrt(power)
    bits = information_bits(mean, variance)
    bits[0, 0] = 0  # the level has no prior to be compared with
    held = (np.ceil(np.divide(grid.shape, 2**level)).astype(int) for level in range(knowledge.model.pyramid.depth))
    return np.array([bits[:rows, :columns].sum() for rows, columns in held])


def finest_levels(knowledge: Knowledge) -> np.ndarray:
    """Return, for each cell, the lowest level at which the basis has a node there."""
    pyramid = knowledge.model.pyramid
    levels = np.full([axis.size for axis in pyramid.axes[-1]], pyramid.depth - 1, np.uint8)
    for level in reversed(range(pyramid.depth - 1)):
        levels = levels[pyramid.stencil(level, 0).nearest][:, pyramid.stencil(level, 1).nearest]
        levels[pyramid.level(knowledge.basis, level)] = level
    return levels
