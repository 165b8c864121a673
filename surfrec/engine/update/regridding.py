"""Carry a belief to another grid: a larger, smaller, finer or coarser one (Wolf 1999, section 6)."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.engine.basis.cuts import JUMP_GROWTH
from surfrec.engine.basis.model import Model, pyramid_for
from surfrec.engine.basis.octaves import LEVELS
from surfrec.engine.basis.pyramid import QUADRATIC, Pyramid
from surfrec.engine.knowledge.carrying import carry
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.pooling import pool_data
from surfrec.engine.knowledge.shared_field import NO_WEIGHT, SharedField
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.adding import add_evidence
from surfrec.errors import InputError
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence, Jumps
from surfrec.geometry.units import conversion
from surfrec.grid import Grid
from surfrec.rows import differences, pick_cells, places_at
from surfrec.source import Piece

_MEAN_DISTANCE = 0.52  # between two points of a square, in sides


def regrid(belief: Belief, grid: Grid) -> Belief:
    """Return the same belief on another grid in its frame."""
    knowledge, old = belief.knowledge, belief.knowledge.grid
    if not (old.same_frame(grid) and old.same_crs(grid.crs)):
        raise InputError("the new grid is in another frame or CRS than the surface. Use the surface's own.")
    if conversion(old.unit, grid.unit) != 1:
        raise InputError(f"the new grid's unit is {grid.unit}, but the surface's is {old.unit}. Leave its unit out.")
    require_untracked(knowledge)
    grid = replace(grid, crs=grid.crs or old.crs, unit=grid.unit or old.unit)
    offset = old.offset_in(grid)
    if offset is not None and min(offset) >= 0 and (np.add(offset, old.shape) <= grid.shape).all():
        return Belief(_enlarge(knowledge, grid, offset))
    return Belief(_resample(belief, grid))


def require_untracked(knowledge: Knowledge) -> None:
    """Refuse knowledge that rests on a forecast, which holds on its own grid alone."""
    if knowledge.base is not None or knowledge.cosines is not None:
        raise InputError(
            "a tracked surface keeps its grid, and takes no tiles. "
            "Fuse its height.tif instead, with sigma.tif as the noise."
        )


def _enlarge(knowledge: Knowledge, grid: Grid, offset: tuple[int, int]) -> Knowledge:
    """Add cells at the sides. The lattice stays where it is, so nothing is lost."""
    old = knowledge.model.pyramid
    pyramid = Pyramid(grid.shape, old.degree, old.skew, (old.corner[0] - offset[0], old.corner[1] - offset[1]))
    blank = Knowledge.blank(grid, knowledge.prior, Model(pyramid, knowledge.model.power), learned=knowledge.learned)
    return carry(knowledge, replace(blank, sources=knowledge.sources, prior_errors=knowledge.prior_errors))


def _resample(belief: Belief, grid: Grid) -> Knowledge:
    """Turn the knowledge back into evidence, and add that on the new grid."""
    knowledge, old = belief.knowledge, belief.knowledge.grid
    blank = Knowledge.blank(grid, knowledge.prior, _model_on(grid, belief))
    pieces = [Piece(evidence) for evidence in _as_evidence(belief, blank) if evidence.rows.nnz]
    if not pieces:
        raise InputError("the new grid holds none of the surface's data. Check its origin and size.")
    shared = knowledge.shared and SharedField(
        grid.nearest(old, knowledge.shared.sigma, 0),
        grid.nearest(old, knowledge.shared.log_weight, NO_WEIGHT),
        knowledge.shared.length * old.cell[0] / grid.cell[0],
    )
    return replace(
        knowledge,
        grid=grid,
        model=blank.model,
        data=add_evidence(blank, pieces).knowledge.data,
        support=_support_on(grid, knowledge),
        shared=shared,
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
    """Return the power in each level, for cells that are so many octaves larger."""
    logs, wanted = np.log(power), np.arange(LEVELS) + octaves
    growth = max(logs[2] - logs[1], np.log(1.5))
    shifted = np.interp(wanted, np.arange(1, LEVELS), logs[1:]) + growth * np.minimum(wanted - 1, 0)
    # Level 0 is white and not a spline, so it keeps its place relative to level 1.
    first_step = logs[0] - logs[1]
    shifted[0] = shifted[1] + (first_step if octaves >= 0 else min(first_step, -growth))
    return np.exp(shifted)


def _as_evidence(belief: Belief, target: Knowledge) -> list[Evidence]:
    """Return averages and steps that would have taught what is known."""
    model = belief.knowledge.model
    pooled = pool_data(belief.knowledge.data, model, np.ones(model.pyramid.size, bool))
    pull = belief.knowledge.data.pull_at(belief.solution.mean)
    evidence = [
        _level_as_averages(belief, level, weights, model.pyramid.level(pull, level), target)
        for level in range(model.pyramid.depth)
        if (weights := model.pyramid.level(pooled.sums, level)).any()
    ]
    if pooled.links.nnz:
        evidence.append(_links_as_steps(belief, pooled, target.grid))
    return evidence


def _level_as_averages(
    belief: Belief, level: int, weights: FloatArray, pull: FloatArray, target: Knowledge
) -> Evidence:
    """An old node is the average of the new cells under it. In coarser new cells, old nodes are pooled."""
    old, model = belief.knowledge.grid, belief.knowledge.model
    pyramid, measured = model.pyramid, np.nonzero(weights)
    x, y = old.coordinates(pyramid.centres(level, 0)[measured[0]], pyramid.centres(level, 1)[measured[1]])
    weights = weights[measured]
    # Where Λ is diagonal this gives the measured value. Elsewhere a bound keeps it near the mean.
    bound = 3 / np.sqrt(weights) if belief.knowledge.data.links.nnz else np.inf
    values = pyramid.level(belief.solution.mean, level)[measured] + (pull[measured] / weights).clip(-bound, bound)

    variance = 1 / weights + (model.power[level] if level else 0)
    down, across = pyramid.axes[level]
    footprint = old.cell[0] * 2**across.halvings, old.cell[1] * 2**down.halvings
    if max(np.divide(footprint, target.grid.cell)) < 0.9:
        return _pooled_in_cells(target, x, y, Estimate(values, np.sqrt(variance)), footprint[0] * footprint[1])
    return Evidence.at(target.grid, x, y, values, np.sqrt(variance), footprint=footprint)


def _pooled_in_cells(target: Knowledge, x: FloatArray, y: FloatArray, parts: Estimate, part_area: float) -> Evidence:
    """Average small parts in each larger cell. Their relief within it cancels as far as they fill it."""
    grid = target.grid
    places, on_grid = places_at(grid, x, y)
    cells, cell_of_part = np.unique(places.rows.indices, return_inverse=True)
    count = np.bincount(cell_of_part)
    unfilled = (1 - count * part_area / np.prod(grid.cell)).clip(0)
    relief = unfilled * target.prior.variogram(_MEAN_DISTANCE * grid.spacing[0])

    weights = 1 / (parts.sigma[on_grid] ** 2 + relief[cell_of_part])
    total = np.bincount(cell_of_part, weights)

    def average(values: FloatArray) -> FloatArray:
        return np.bincount(cell_of_part, weights * values) / total

    # Parts that are as large as the cell in all, but do not line up with it, miss it by their mean shift.
    down, across = (0.0, 0.0) if places.shifts is None else map(average, places.shifts.T)
    misalignment = (1 - unfilled) * target.prior.variogram(across * grid.spacing[0], down * grid.spacing[1])
    return Evidence(
        pick_cells(cells, grid.size), average(parts.mean[on_grid]), np.sqrt(1 / total + misalignment / count)
    )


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


def _support_on(grid: Grid, knowledge: Knowledge) -> IntArray:
    old = knowledge.grid
    if grid.cell[0] * grid.cell[1] <= old.cell[0] * old.cell[1] * 1.01:
        return grid.nearest(old, knowledge.support, 0)
    places, seen = places_at(grid, *old.centres())
    return (places.rows.T @ knowledge.support[seen]).reshape(grid.shape).astype(np.uint32)
