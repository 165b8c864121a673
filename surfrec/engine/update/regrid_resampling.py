"""Turn knowledge back into evidence about other cells: the averages and steps that would have taught it."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.knowledge.basis_change_pooling import pool_data
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.evidence import Evidence
from surfrec.grid import Grid
from surfrec.observation_rows import area_averages, differences, pick_cells, places_at

_MEAN_DISTANCE = 0.52  # between two points of a square, in sides
_DRAWS = 12  # from which one variance is taken for all cells


class _Nodes(NamedTuple):
    """The measured nodes of one level, each as an average over its `footprint` around x and y."""

    x: FloatArray
    y: FloatArray
    mean: FloatArray  # the posterior's
    residual: FloatArray  # what the data say, less that mean
    variance: FloatArray  # of what the data say
    footprint: tuple[float, float]


def as_evidence(belief: Belief, target: Knowledge) -> list[Evidence]:
    """An old node is the average of the new cells under it. Nodes that are smaller than a new cell are pooled."""
    model, grid = belief.knowledge.model, target.grid
    pooled = pool_data(belief.knowledge.data, model, np.ones(model.pyramid.size, bool))
    pull = belief.knowledge.data.pull_at(belief.solution.mean)
    evidence, smaller = [], []
    for level in range(model.pyramid.depth):
        nodes = _measured_nodes(belief, level, pooled.sums, pull)
        if max(np.divide(nodes.footprint, grid.cell)) < 0.9:
            smaller.append(nodes)
        elif len(nodes.x):
            values, noise = nodes.mean + nodes.residual, np.sqrt(nodes.variance)
            evidence.append(Evidence.at(grid, nodes.x, nodes.y, values, noise, footprint=nodes.footprint))
    if smaller and (averages := _pooled_in_cells(belief, smaller, target)):
        evidence.append(averages)
    if pooled.links.nnz:
        evidence.append(_links_as_steps(belief, pooled, grid))
    return evidence


def _measured_nodes(belief: Belief, level: int, weights: FloatArray, pull: FloatArray) -> _Nodes:
    old, model = belief.knowledge.grid, belief.knowledge.model
    pyramid = model.pyramid
    measured = np.nonzero(pyramid.level(weights, level))
    weights, pull, mean = (pyramid.level(each, level)[measured] for each in (weights, pull, belief.solution.mean))
    x, y = old.coordinates(pyramid.centres(level, 0)[measured[0]], pyramid.centres(level, 1)[measured[1]])
    # Where Λ is diagonal this gives the measured value. Elsewhere a bound keeps it near the mean.
    bound = 3 / np.sqrt(weights) if belief.knowledge.data.links.nnz else np.inf
    residual = (pull / weights).clip(-bound, bound)
    variance = 1 / weights + (model.power[level] if level else 0)
    down, across = pyramid.axes[level]
    return _Nodes(x, y, mean, residual, variance, (old.cell[0] * 2**across.halvings, old.cell[1] * 2**down.halvings))


def _pooled_in_cells(belief: Belief, levels: list[_Nodes], target: Knowledge) -> Evidence | None:
    """Measure each new cell that holds nodes: the old mean's average there, plus the nodes' average residual."""
    old, grid = belief.knowledge.grid, target.grid
    columns = [
        (each.x, each.y, each.residual, each.variance, np.full(len(each.x), np.prod(each.footprint))) for each in levels
    ]
    x, y, *others = np.hstack(columns)
    places, on_grid = places_at(grid, x, y)
    if not on_grid.any():
        return None
    residual, variance, area = (each[on_grid] for each in others)
    cells, cell_of_node = np.unique(places.rows.indices, return_inverse=True)
    centres = old.indices(*grid.coordinates(*np.divmod(cells, grid.shape[1])))
    averaging = area_averages(old, np.column_stack(centres), grid.cell[1] / old.cell[1], grid.cell[0] / old.cell[0])

    # Beside the noise there is the relief within a cell, which cancels as far as the nodes fill it.
    unfilled = (1 - np.bincount(cell_of_node, area) / np.prod(grid.cell)).clip(0.01)
    relief = unfilled * target.prior.variogram(_MEAN_DISTANCE * grid.spacing[0])
    weights = 1 / (variance + relief[cell_of_node])
    total = np.bincount(cell_of_node, weights)
    from_noise = 1 / np.bincount(cell_of_node, 1 / variance)
    from_relief = 1 / total - from_noise

    # The old mean has interpolated much of that relief. Draws tell how much is left.
    rng = np.random.default_rng(0)
    errors = [averaging @ belief.solution.covariance.draw(rng)[: old.size] for _ in range(_DRAWS)]
    left = np.clip(np.mean(np.square(errors) - from_noise) / (np.mean(from_relief) + 1e-300), 0, None)

    values = averaging @ belief.solution.mean[: old.size] + np.bincount(cell_of_node, weights * residual) / total
    return Evidence(pick_cells(cells, grid.size), values, np.sqrt(from_noise + left * from_relief.clip(0)))


def _links_as_steps(belief: Belief, pooled: DataFactor, grid: Grid) -> Evidence:
    """Return slopes as steps between neighbouring new cells, with the conductance of the old ones."""
    from scipy import ndimage

    old, (first, second) = belief.knowledge.grid, pooled.pairs
    old_heights = belief.solution.mean[: old.size].reshape(old.shape)
    heights = ndimage.map_coordinates(old_heights, old.indices(*grid.centres()), order=3, mode="nearest").ravel()
    cells = np.arange(grid.size).reshape(grid.shape)
    starts, stops, weights = [], [], []
    for stride, start, stop in ((1, cells[:, :-1], cells[:, 1:]), (old.shape[1], cells[:-1], cells[1:])):
        along_axis = (second - first == stride) & (second < old.size)
        conductance = np.bincount(first[along_axis], -pooled.links.data[along_axis], old.size).reshape(old.shape)
        conductance = (grid.nearest(old, conductance, 0) * grid.inside).ravel()
        weight = np.minimum(conductance[start], conductance[stop])
        starts.append(start[weight > 0])
        stops.append(stop[weight > 0])
        weights.append(weight[weight > 0])
    rows = differences(np.concatenate(starts), np.concatenate(stops), grid.size)
    return Evidence(rows, rows @ heights, np.concatenate(weights) ** -0.5)
