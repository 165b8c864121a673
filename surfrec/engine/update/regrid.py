"""Carry a belief to another grid: a larger, smaller, finer or coarser one (Wolf 1999, section 6)."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.engine.basis.cuts import JUMP_GROWTH
from surfrec.engine.basis.octaves import LEVELS
from surfrec.engine.basis.pyramid import QUADRATIC, Pyramid
from surfrec.engine.basis.pyramid_prior import Model, pyramid_for
from surfrec.engine.knowledge.basis_change import carry
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.kalman_update import add_evidence
from surfrec.engine.update.regrid_resampling import as_evidence
from surfrec.evidence import Jumps
from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of, in_frame
from surfrec.observation_rows import places_at
from surfrec.source import Piece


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
    """Return the power in each level, for cells that are so many octaves larger."""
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
