"""Lay a group beside the reference. Both are known only by their Λ and η, so their order does not matter."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from surfrec._arrays import FloatArray, IntArray, enclosed
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import Group, cells_per_ground_unit, ground_positions, main_level
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.differences import Differences
from surfrec.engine.posterior.sparse.solution import Solution
from surfrec.errors import InputError

_MOST_PLACES = 600
_CLUSTER = 5  # neighbours that are kept together when a dense reference is thinned, to show the short lags
_UNSURE = 25.0  # times the usual variance of a difference; such places lie in the source's voids


class Comparison:
    """The surface that a group alone gives, at the nodes that the reference measured.

    Attributes
    ----------
    mean : of that surface's nodes.
    differences : that surface less the reference.
    """

    def __init__(self, knowledge: Knowledge, group: Group) -> None:
        self._grid, self._pyramid = grid, pyramid = knowledge.grid, knowledge.model.pyramid
        alone = Solution.of(knowledge.model, group.data, grid.inside)
        self.mean, reference = alone.mean, knowledge.data

        nodes, positions = _measured_nodes(knowledge, reference)
        cells = tuple(np.rint(positions).astype(int).clip(0, np.subtract(grid.shape, 1)[:, None]))
        variance = 1 / reference.sums[nodes] + pyramid.level(alone.covariance.variance, 0)[cells]
        covered = _footprint(knowledge, group.data)
        is_shared = covered[cells] & np.isfinite(variance)
        if not is_shared.any():
            raise InputError(
                f"{', '.join(group.names)}: it does not overlap the reference, so its error cannot be found. "
                "Check the coordinates, or state the error with --error."
            )
        kept = _thinned(np.flatnonzero(is_shared & (variance <= _UNSURE * np.median(variance[is_shared]))))
        nodes, self._positions = nodes[kept], positions[:, kept]

        shapes = group.mode_shapes(grid, pyramid)
        rows, columns = np.nonzero(covered)
        self.differences = Differences(
            places=ground_positions(grid, pyramid, group.pivot)[:, nodes].T,
            values=-reference.pull_at(self.mean)[nodes] / reference.sums[nodes],
            noise_variance=float(variance[kept].mean()),
            named_modes=np.array([shapes[name][nodes] for name in group.modes]).reshape(-1, len(nodes)).T,
            cell=pyramid.cell_sizes(grid.spacing[0])[main_level(group.data, pyramid)],
            extent=max((np.ptp(columns) + 1) * grid.spacing[0], (np.ptp(rows) + 1) * grid.spacing[1]),
        )

    def values_if_moved(self, moves: FloatArray) -> FloatArray:
        """Return (moves, places): the differences, had the source been found to lie so far east and north."""
        in_cells = moves @ cells_per_ground_unit(self._grid).T
        moved = self._read(self._positions[:, None] + in_cells.T[:, :, None])
        return self.differences.values + moved - self._read(self._positions)

    def differences_if_moved(self, move: FloatArray) -> Differences:
        return replace(self.differences, values=self.values_if_moved(move[None])[0])

    def read_if_moved(self, nodes: FloatArray, move: FloatArray) -> FloatArray:
        """Return values of the nodes at the places, had the source been moved so."""
        from scipy import ndimage

        positions = self._positions + (cells_per_ground_unit(self._grid) @ move)[:, None]
        return ndimage.map_coordinates(self._pyramid.level(nodes, 0), positions, mode="nearest")

    @cached_property
    def _read(self) -> Callable[[FloatArray], FloatArray]:
        from scipy import ndimage

        spline = ndimage.spline_filter(self._pyramid.level(self.mean, 0), mode="mirror")
        last = np.subtract(spline.shape, 1)
        return lambda at: ndimage.map_coordinates(spline, at.T.clip(0, last).T, mode="mirror", prefilter=False)


def _measured_nodes(knowledge: Knowledge, data: DataFactor) -> tuple[IntArray, FloatArray]:
    """Return the nodes at which data measured heights, and (2, nodes) their rows and columns in the grid."""
    pyramid = knowledge.model.pyramid
    level = main_level(data, pyramid)
    weights = pyramid.level(data.sums, level)
    rows, columns = np.nonzero(weights > 0)
    positions = np.array([pyramid.centres(level, 0)[rows], pyramid.centres(level, 1)[columns]])
    return pyramid.starts[level] + rows * weights.shape[1] + columns, positions


def _footprint(knowledge: Knowledge, data: DataFactor) -> np.ndarray:
    """Mark the cells that lie among some data."""
    pyramid = knowledge.model.pyramid
    top = main_level(data, pyramid)
    covered = enclosed(pyramid.level(data.sums, top) > 0)
    for level in reversed(range(top)):
        covered = covered[pyramid.stencil(level, 0).nearest][:, pyramid.stencil(level, 1).nearest]
    return covered


def _thinned(indices: IntArray) -> IntArray:
    if len(indices) <= _MOST_PLACES:
        return indices
    rng = np.random.default_rng(0)
    if len(indices) <= 10 * _MOST_PLACES:
        return np.sort(rng.choice(indices, _MOST_PLACES, replace=False))
    firsts = rng.choice(len(indices) - 2**_CLUSTER, _MOST_PLACES // _CLUSTER, replace=False)
    return indices[np.unique(firsts[:, None] + 2 ** np.arange(_CLUSTER) - 1)]
