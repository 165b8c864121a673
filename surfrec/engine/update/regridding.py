"""Carry a state to another grid: a larger, smaller, finer or coarser one (Wolf 1999, section 6)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.engine.basis.model import Model, pyramid_for
from surfrec.engine.basis.octaves import LEVELS
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.knowledge.pooling import pool_knowledge
from surfrec.engine.knowledge.shared_field import Shared
from surfrec.engine.posterior.state import State
from surfrec.engine.update.adding import add
from surfrec.errors import InputError
from surfrec.evidence import Evidence, differences, rows_at
from surfrec.grid import Grid
from surfrec.priors import Spectrum


def regrid(state: State, grid: Grid) -> State:
    old = state.grid
    if not (old.same_frame(grid) and old.same_crs(grid.crs)):
        raise InputError("the new grid is in another frame or CRS than the surface. Use the surface's own.")
    if state.base is not None:
        raise InputError(
            "a tracked surface keeps its grid. Fuse its height.tif, with sigma.tif as the noise, onto the new one."
        )
    grid = replace(grid, crs=grid.crs or old.crs, unit=grid.unit or old.unit)
    offset = old.offset_in(grid)
    if offset is not None and min(offset) >= 0 and (np.add(offset, old.shape) <= grid.shape).all():
        lattice = state.model.pyramid
        pyramid = Pyramid(
            grid.shape, lattice.degree, lattice.skew, (lattice.corner[0] - offset[0], lattice.corner[1] - offset[1])
        )
        blank = State.blank(grid, state.prior, Model(pyramid, state.model.power))
        return carried(
            state, replace(blank, sources=state.sources, prior_errors=state.prior_errors, learned=state.learned)
        )
    blank = State.blank(grid, state.prior, _rescaled(state, grid))
    model, knowledge = blank.model, add(blank, _as_evidence(state, blank)).knowledge
    shared = state.shared and Shared(
        grid.nearest(old, state.shared.sigma, 0),
        grid.nearest(old, state.shared.log_weight, -600),
        state.shared.length * old.cell[0] / grid.cell[0],
    )
    layers = {name: grid.nearest(old, layer, np.nan) for name, layer in state.layers.items()}
    support = _moved_support(state, grid)
    return replace(state, grid=grid, model=model, knowledge=knowledge, support=support, shared=shared, layers=layers)


def shared_nodes(source: Pyramid, target: Pyramid) -> tuple[IntArray, IntArray]:
    """The numbers, in each, of the nodes that two pyramids over the same global indices both have."""
    numbers: tuple[list[IntArray], list[IntArray]] = ([], [])
    for level in range(min(source.depth, target.depth)):
        pairs = zip(source.axes[level], target.axes[level], strict=True)
        down, across = (np.arange(max(a.first, b.first), min(a.first + a.size, b.first + b.size)) for a, b in pairs)
        for pyramid, found in zip((source, target), numbers, strict=True):
            rows, columns = pyramid.axes[level]
            found.append(
                (pyramid.starts[level] + (down[:, None] - rows.first) * columns.size + across - columns.first).ravel()
            )
    return np.concatenate(numbers[0]), np.concatenate(numbers[1])


def carried(source: State, target: State, owned: BoolArray | None = None) -> State:
    """The target with the source's knowledge added, on the nodes of their common lattice that both have.

    Nothing is lost if the target has them all. `owned` limits it to some of the source's nodes.
    """
    old, new, knowledge = source.model.pyramid, target.model.pyramid, source.knowledge
    theirs, mine = shared_nodes(old, new)
    place = np.full(old.size, -1)
    place[theirs] = mine
    first, second = knowledge.pairs
    linked = (place[first] >= 0) & (place[second] >= 0) & (True if owned is None else owned[first])
    if owned is not None:
        theirs, mine = theirs[owned[theirs]], mine[owned[theirs]]

    def onto(values: Any, base: Any) -> Any:
        if values is None:
            return base
        merged = np.zeros(new.size, values.dtype) if base is None else base.copy()
        merged[mine] = values[theirs]
        return merged

    def laid(raster: np.ndarray, base: np.ndarray | None, empty: float) -> np.ndarray:
        merged = np.full((*new.shape, *raster.shape[2:]), empty, raster.dtype) if base is None else base.copy()
        cells = theirs < old.cells
        merged.reshape(new.cells, -1)[mine[cells]] = raster.reshape(old.cells, -1)[theirs[cells]]
        return merged

    links = sparse.csr_array(
        (knowledge.links.data[linked], (place[first[linked]], place[second[linked]])), (new.size,) * 2
    )
    steps, shared = onto(source.model.roughness_steps, target.model.roughness_steps), target.shared
    if source.shared:
        sigma = laid(source.shared.sigma, shared.sigma if shared else None, 0)
        shared = Shared(
            sigma, laid(source.shared.log_weight, shared.log_weight if shared else None, -600), source.shared.length
        )
    return replace(
        target,
        model=Model(
            replace(new, cuts=onto(old.cuts, new.cuts)),
            target.model.power,
            steps,
            max(source.model.jump, target.model.jump),
        ),
        knowledge=target.knowledge + Knowledge(onto(knowledge.sums, None), links, onto(knowledge.shift, None)),
        support=laid(source.support, target.support, 0),
        shared=shared,
        layers={
            **target.layers,
            **{name: laid(layer, target.layers.get(name), np.nan) for name, layer in source.layers.items()},
        },
    )


def _rescaled(state: State, grid: Grid) -> Model:
    """The same prior for other cells."""
    old = state.model
    if not (isinstance(state.prior, Spectrum) and state.learned):
        return Model.of(state.prior, grid)
    pyramid = pyramid_for(grid, state.prior.aspect, old.pyramid.degree)
    octaves = np.log2(min(grid.spacing) / min(state.grid.spacing))
    # Level 0 is white and not a spline, so it keeps its place relative to level 1.
    logs, wanted = np.log(old.power), np.arange(LEVELS) + octaves
    growth = max(logs[2] - logs[1], np.log(1.5))
    power = np.interp(wanted, np.arange(1, LEVELS), logs[1:]) + growth * np.minimum(wanted - 1, 0)
    power[0] = power[1] + (logs[0] - logs[1] if octaves >= 0 else min(logs[0] - logs[1], -growth))
    model = Model(pyramid, np.exp(power))
    return model.with_roughness_of(old, octaves, lambda *place: state.grid.indices(*grid.coordinates(*place)))


def _as_evidence(state: State, blank: State) -> list[Evidence]:
    """Averages and steps that would have taught what the state knows, to enter on another grid.

    An old cell is the average of the new cells in it. Coarser new cells take the old as points.
    """
    model, old, mean = state.model, state.grid, state.posterior.mean
    pyramid, grid = model.pyramid, blank.grid
    pooled = pool_knowledge(state.knowledge, model, np.ones(pyramid.size, bool))
    pull = state.knowledge.shift - state.knowledge.times(mean)
    pieces = []
    for level, (down, across) in enumerate(pyramid.axes):
        weights = pyramid.level(pooled.sums, level)
        if not weights.any():
            continue
        i, j = np.nonzero(weights)
        x, y = old.coordinates(pyramid.centres(level, 0)[i], pyramid.centres(level, 1)[j])
        # Where Λ is diagonal this is the measured value. Elsewhere the bound keeps it near the mean.
        bound = np.inf if not state.knowledge.links.nnz else 3 / np.sqrt(weights[i, j])
        values = pyramid.level(mean, level)[i, j] + (pyramid.level(pull, level)[i, j] / weights[i, j]).clip(
            -bound, bound
        )
        variance = 1 / weights[i, j] + (model.power[level] if level else 0)
        footprint = old.cell[0] * 2**across.halvings, old.cell[1] * 2**down.halvings
        if max(np.divide(footprint, grid.cell)) < 0.9:  # none is the larger cell's average, however central
            variance += blank.model.power[0]
        pieces.append(Evidence.at(grid, x, y, values, np.sqrt(variance), footprint=footprint))
    if pooled.links.nnz:
        pieces.append(_steps(state, grid, pooled, mean))
    pieces = [piece for piece in pieces if piece.rows.nnz]
    if not pieces:
        raise InputError("the new grid holds none of the surface's data. Check its origin and size.")
    return pieces


def _steps(state: State, grid: Grid, pooled: Knowledge, mean: FloatArray) -> Evidence:
    """Slopes, as steps between neighbouring new cells with the conductance of the old ones."""
    from scipy import ndimage

    old, (first, second) = state.grid, pooled.pairs
    places = old.indices(*grid.centres())
    heights = ndimage.map_coordinates(mean[: old.size].reshape(old.shape), places, order=3, mode="nearest").ravel()
    cells, ends, weights = np.arange(grid.size).reshape(grid.shape), [], []
    for stride, start, stop in ((1, cells[:, :-1], cells[:, 1:]), (old.shape[1], cells[:-1], cells[1:])):
        along = (second - first == stride) & (second < old.size)
        conductance = np.bincount(first[along], -pooled.links.data[along], old.size).reshape(old.shape)
        conductance = (grid.nearest(old, conductance, 0) * grid.inside).ravel()
        used = (conductance[start] > 0) & (conductance[stop] > 0)
        ends.append(np.stack([start[used], stop[used]]))
        weights.append(np.minimum(conductance[start], conductance[stop])[used])
    rows = differences(*np.concatenate(ends, axis=1), grid.size)  # type: ignore[call-arg]
    return Evidence(rows, rows @ heights, np.concatenate(weights) ** -0.5)


def _moved_support(state: State, grid: Grid) -> IntArray:
    if grid.cell[0] * grid.cell[1] <= state.grid.cell[0] * state.grid.cell[1] * 1.01:
        return grid.nearest(state.grid, state.support, 0)
    rows, _, seen = rows_at(grid, *state.grid.centres(), (0, 0))
    return (rows.T @ state.support[seen]).reshape(grid.shape).astype(np.uint32)
