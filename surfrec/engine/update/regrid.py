"""Carry a belief to another grid: a larger, smaller, finer or coarser one (Wolf 1999, section 6).

Adding cells at the sides is exact. For other cells, the knowledge is turned back into the averages and steps that would
have given it, and those are added on the new grid.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.engine.basis.cuts import JUMP_GROWTH
from surfrec.engine.basis.octaves import LEVELS
from surfrec.engine.basis.pyramid import QUADRATIC, Pyramid
from surfrec.engine.basis.pyramid_prior import Model, pyramid_for
from surfrec.engine.knowledge.basis_change import carry, pool_data
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.kalman_update import add_evidence
from surfrec.evidence import Evidence, Jumps
from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of, in_frame
from surfrec.observation_rows import area_averages, differences, pick_cells, places_at
from surfrec.source import Piece

_MEAN_DISTANCE = 0.52  # between two points of a square, in sides
_MAX_RESIDUAL = 3  # sigmas, of a measurement that is recovered from Λ and η
_DRAWS = 12  # posterior samples, from which one variance is taken for all cells


def regrid(belief: Belief, grid: Grid) -> Belief:
    """Return the same belief on another grid in its frame."""
    knowledge = belief.knowledge
    grid = checked_grid(knowledge.grid, grid)
    require_untracked(knowledge)
    if pyramid := enlarged_pyramid(knowledge.model.pyramid, knowledge.grid, grid):
        blank = Knowledge.blank(grid, knowledge.prior, Model(pyramid, knowledge.model.power), learned=knowledge.learned)
        return Belief(carry(knowledge, replace(blank, sources=knowledge.sources, prior_errors=knowledge.prior_errors)))
    return Belief(_resample(belief, grid))


def require_untracked(knowledge: Knowledge) -> None:
    """Refuse knowledge that rests on a forecast, which holds on its own grid alone."""
    if knowledge.base is not None or knowledge.cosines is not None:
        raise InputError(
            "a tracked surface keeps its grid, and takes no tiles. "
            "Fuse its height.tif instead, with sigma.tif as the noise."
        )


def checked_grid(old: Grid, grid: Grid) -> Grid:
    """Refuse a grid that a surface cannot move to. Its heights stay on their datum, whatever the new grid names."""
    if not (old.same_frame(grid) and old.same_crs(grid.crs)):
        raise InputError("the new grid is in another frame or CRS than the surface. Use the surface's own.")
    if conversion(old.unit, grid.unit) != 1:
        raise InputError(f"the new grid's unit is {grid.unit}, but the surface's is {old.unit}. Leave its unit out.")
    frames = frame_of(old), frame_of(grid)
    return in_frame(grid, MapFrame.joint(frames, frames, grid.unit or old.unit))


def enlarged_pyramid(pyramid: Pyramid, old: Grid, grid: Grid) -> Pyramid | None:
    """Return the same lattice over a grid that only adds cells at the sides, on which nothing is lost; or None."""
    offset = old.offset_in(grid)
    if offset is None or min(offset) < 0 or (np.add(offset, old.shape) > grid.shape).any():
        return None
    corner = (pyramid.corner[0] - offset[0], pyramid.corner[1] - offset[1])
    return Pyramid(grid.shape, pyramid.degree, pyramid.skew, corner)


def _resample(belief: Belief, grid: Grid) -> Knowledge:
    """Turn the knowledge back into evidence, and add that on the new grid."""
    knowledge, old = belief.knowledge, belief.knowledge.grid
    blank = Knowledge.blank(grid, knowledge.prior, _model_on(grid, belief))

    def moved(data: DataFactor) -> DataFactor:
        alone = Belief(replace(knowledge, data=data, groups=())) if knowledge.groups else belief
        pieces = [Piece(each) for each in (as_evidence(alone, blank) if data.informed().any() else []) if each.rows.nnz]
        return add_evidence(blank, pieces).knowledge.data if pieces else blank.data

    data, groups = moved(knowledge.data), []
    for group in knowledge.groups:
        if (own := moved(group.data)).informed().any():
            groups.append(replace(group.with_rasters(lambda _, raster: grid.nearest(old, raster, 0)), data=own))
    if not (groups or data.informed().any()):
        raise InputError("the new grid holds none of the surface's data. Check its origin and size.")
    return replace(
        knowledge,
        grid=grid,
        model=blank.model,
        data=data,
        groups=tuple(groups),
        support=_support_on(grid, knowledge),
        layers={name: grid.nearest(old, layer, np.nan) for name, layer in knowledge.layers.items()},
    )


def _model_on(grid: Grid, belief: Belief) -> Model:
    """Return the same prior for other cells, with its roughness and its jumps."""
    knowledge, old = belief.knowledge, belief.knowledge.model
    has_jumps = old.pyramid.cuts is not None
    octaves = np.log2(min(grid.spacing) / min(knowledge.grid.spacing))
    if knowledge.learned:
        pyramid = pyramid_for(grid, knowledge.prior.aspect, old.pyramid.degree)
        model = Model(pyramid, _shift_octaves(old.power, octaves))
        model = model.with_roughness_of(old, octaves, lambda *cell: knowledge.grid.indices(*grid.coordinates(*cell)))
    else:
        model = Model.of(knowledge.prior, grid, QUADRATIC if has_jumps else None)
    if not has_jumps:
        return model
    guide = grid.nearest(knowledge.grid, belief.posterior.mean, np.nan)
    return model.with_jumps(Jumps(guide, old.jump * JUMP_GROWTH ** max(octaves, 0)))


def _shift_octaves(power: FloatArray, octaves: float) -> FloatArray:
    """Return the power in each level, for cells that are this many octaves larger."""
    logs, wanted = np.log(power), np.arange(LEVELS) + octaves
    growth = max(logs[2] - logs[1], np.log(1.5))
    shifted = np.interp(wanted, np.arange(1, LEVELS), logs[1:]) + growth * np.minimum(wanted - 1, 0)
    # Level 0 is white and not a spline, so it keeps its place relative to level 1.
    first_step = logs[0] - logs[1]
    shifted[0] = shifted[1] + (first_step if octaves >= 0 else min(first_step, -growth))
    return np.exp(shifted)


def _support_on(grid: Grid, knowledge: Knowledge) -> IntArray:
    old = knowledge.grid
    if grid.cell[0] * grid.cell[1] <= old.cell[0] * old.cell[1] * 1.01:
        return grid.nearest(old, knowledge.support, 0)
    places, seen = places_at(grid, *old.centres())
    return (places.rows.T @ knowledge.support[seen]).reshape(grid.shape).astype(np.uint32)


class _Nodes(NamedTuple):
    """The measured nodes of one level, each as an average over its `footprint` around x and y."""

    x: FloatArray
    y: FloatArray
    mean: FloatArray  # the posterior's
    residual: FloatArray  # what the data say, minus that mean
    variance: FloatArray  # of what the data say
    footprint: tuple[float, float]


def as_evidence(belief: Belief, target: Knowledge) -> list[Evidence]:
    """An old node is the average of the new cells under it. Nodes that are smaller than a new cell are pooled."""
    model, grid = belief.knowledge.model, target.grid
    pooled = pool_data(belief.knowledge.data, model, np.ones(model.pyramid.size, bool))
    gradient = belief.knowledge.data.gradient_at(belief.solution.mean)
    evidence, smaller = [], []
    for level in range(model.pyramid.depth):
        nodes = _measured_nodes(belief, level, pooled.row_sums, gradient)
        if max(np.divide(nodes.footprint, grid.cell)) < 0.9:
            smaller.append(nodes)
        elif len(nodes.x):
            values, noise = nodes.mean + nodes.residual, np.sqrt(nodes.variance)
            evidence.append(Evidence.at(grid, nodes.x, nodes.y, values, noise, footprint=nodes.footprint))
    if smaller and (averages := _pooled_in_cells(belief, smaller, target)):
        evidence.append(averages)
    if pooled.off_diagonal.nnz:
        evidence.append(_links_as_steps(belief, pooled, grid))
    return evidence


def _measured_nodes(belief: Belief, level: int, weights: FloatArray, gradient: FloatArray) -> _Nodes:
    old, model = belief.knowledge.grid, belief.knowledge.model
    pyramid = model.pyramid
    measured = np.nonzero(pyramid.level(weights, level))
    weights, gradient, mean = (
        pyramid.level(each, level)[measured] for each in (weights, gradient, belief.solution.mean)
    )
    x, y = old.coordinates(pyramid.centres(level, 0)[measured[0]], pyramid.centres(level, 1)[measured[1]])
    # The measured value is mean + gradient / weight if Λ is diagonal. Else that is approximate, so it is clipped.
    bound = _MAX_RESIDUAL / np.sqrt(weights) if belief.knowledge.data.off_diagonal.nnz else np.inf
    residual = (gradient / weights).clip(-bound, bound)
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
    """Return the old slopes as steps between neighbouring new cells, with the same weight per unit of area."""
    from scipy import ndimage

    old, (first, second) = belief.knowledge.grid, pooled.pairs
    old_heights = belief.solution.mean[: old.size].reshape(old.shape)
    heights = ndimage.map_coordinates(old_heights, old.indices(*grid.centres()), order=3, mode="nearest").ravel()
    cells = np.arange(grid.size).reshape(grid.shape)
    starts, stops, weights = [], [], []
    for stride, start, stop in ((1, cells[:, :-1], cells[:, 1:]), (old.shape[1], cells[:-1], cells[1:])):
        along_axis = (second - first == stride) & (second < old.size)
        slope_weight = np.bincount(first[along_axis], -pooled.off_diagonal.data[along_axis], old.size).reshape(
            old.shape
        )
        slope_weight = (grid.nearest(old, slope_weight, 0) * grid.inside).ravel()
        weight = np.minimum(slope_weight[start], slope_weight[stop])
        starts.append(start[weight > 0])
        stops.append(stop[weight > 0])
        weights.append(weight[weight > 0])
    rows = differences(np.concatenate(starts), np.concatenate(stops), grid.size)
    return Evidence(rows, rows @ heights, np.concatenate(weights) ** -0.5)
