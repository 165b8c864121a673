"""Cut the pyramid's links where the surface jumps, so that the prior does not blur its edges."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec.engine.basis.pyramid import ORPHAN, Pyramid, Stencil
from surfrec.evidence import Jumps

_LEVELS = 8  # with fewer, a wide gap beside a jump is filled from both of its sides
JUMP_GROWTH = 1.3  # of the smallest jump per level, so that slanted planes stay whole


def cut_at_jumps(pyramid: Pyramid, jumps: Jumps) -> Pyramid:
    """The pyramid with these cuts added to those it has."""
    cuts = np.zeros(pyramid.size, np.uint16) if pyramid.cuts is None else pyramid.cuts.copy()
    guide = np.ascontiguousarray(jumps.guide, float)
    for level in range(min(_LEVELS, pyramid.depth - 1)):
        down, across = pyramid.stencil(level, 0), pyramid.stencil(level, 1)
        size = jumps.size * JUMP_GROWTH**level
        coarse = _coarse_guide(guide, pyramid, level, size)
        _cut_level(down, across, guide, coarse, size, pyramid.level(cuts, level))
        guide = coarse
    return replace(pyramid, cuts=cuts)


def _coarse_guide(guide: FloatArray, pyramid: Pyramid, level: int, size: float) -> FloatArray:
    """A parent stands on one side of a jump, with a child of its own, and never halfway."""
    children = [
        np.searchsorted(pyramid.centres(level, axis), pyramid.centres(level + 1, axis)).clip(0, count - 1)
        for axis, count in enumerate(guide.shape)
    ]
    known = np.isfinite(guide)
    with np.errstate(invalid="ignore"):
        mean = pyramid.to_parents(np.where(known, guide, 0), level) / pyramid.to_parents(1.0 * known, level)
    child = guide[children[0]][:, children[1]]
    return np.ascontiguousarray(np.where(np.abs(mean - child) > size / 2, child, mean))


@kernel
def _cut_level(
    down: Stencil, across: Stencil, guide: FloatArray, coarse: FloatArray, size: float, cuts: IntArray
) -> None:
    for i in range(guide.shape[0]):
        for j in range(guide.shape[1]):
            linked, nearest, least = False, 0, np.inf
            for a in range(down.parents.shape[1]):
                for b in range(across.parents.shape[1]):
                    if down.weights[i, a] * across.weights[j, b] > 0:
                        step = abs(coarse[down.parents[i, a], across.parents[j, b]] - guide[i, j])
                        if step > size:
                            cuts[i, j] |= 1 << (3 * a + b)
                        if step < least:
                            nearest, least = 1 << (3 * a + b), step
                        linked |= not cuts[i, j] >> (3 * a + b) & 1
            if not linked:
                cuts[i, j] = (cuts[i, j] | ORPHAN) & ~nearest
