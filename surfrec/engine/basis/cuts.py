"""Cut the pyramid's links where the surface jumps, so that the prior does not blur its edges."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_bands
from surfrec.engine.basis.pyramid import FAR_SHIFT, HANGS_FAR, ORPHAN, Links, Pyramid, Stencil
from surfrec.evidence import Jumps

_LEVELS = 8  # with fewer, a wide gap beside a jump is filled from both of its sides
_NEAR_BITS = (1 << FAR_SHIFT) - 1
JUMP_GROWTH = 1.3  # of the smallest jump per level, so that slanted planes stay whole


def cut_at_jumps(pyramid: Pyramid, jumps: Jumps) -> Pyramid:
    """Return the pyramid with these cuts added to those it has."""
    cuts = np.zeros(pyramid.size, np.uint16) if pyramid.cuts is None else pyramid.cuts.copy()
    guides = [np.ascontiguousarray(jumps.guide, float)]
    sizes = jumps.size * JUMP_GROWTH ** np.arange(min(_LEVELS, pyramid.depth - 1))
    for level, size in enumerate(sizes):
        guides.append(_coarse_guide(guides[level], pyramid, level, size))
        _cut(pyramid.links(level), guides[level], guides[level + 1], size, pyramid.level(cuts, level))

    cells = pyramid.level(cuts, 0)
    if (cells & HANGS_FAR).any():
        far_cuts = (cells & (HANGS_FAR - 1)) >> FAR_SHIFT
        _cut(pyramid.links(0, far=True), guides[0], guides[2], sizes[1], far_cuts)
        # A cell with no level-2 node on its side of the jump belongs to something thin, and so keeps its links to level
        # 1.
        cells[:] = np.where((cells | far_cuts) & ORPHAN, cells & _NEAR_BITS, cells | far_cuts << FAR_SHIFT)
    return replace(pyramid, cuts=cuts)


def hung_from_level_two(pyramid: Pyramid) -> Pyramid:
    """Link all cells of an uncut pyramid straight to level 2, if its kind allows that. See `pyramid.py`."""
    if not pyramid.may_hang_far:
        return pyramid
    cuts = np.zeros(pyramid.size, np.uint16)
    cuts[: pyramid.cells] = HANGS_FAR
    return replace(pyramid, cuts=cuts)


def hung_from_level_one(pyramid: Pyramid) -> Pyramid:
    """Undo `hung_from_level_two`, and keep the cuts."""
    if pyramid.cuts is None or not (pyramid.cuts & HANGS_FAR).any():
        return pyramid
    return replace(pyramid, cuts=pyramid.cuts & _NEAR_BITS)


def _coarse_guide(guide: FloatArray, pyramid: Pyramid, level: int, size: float) -> FloatArray:
    """Return the guide on the next level. At a jump a parent takes one child's value, not both sides' mean."""
    children = [
        np.searchsorted(pyramid.centres(level, axis), pyramid.centres(level + 1, axis)).clip(0, count - 1)
        for axis, count in enumerate(guide.shape)
    ]
    known = np.isfinite(guide)
    if known.all():
        total, weight = (
            pyramid.to_parents(guide, level),
            np.outer(*(each.sum(0) for each in pyramid.subdivision(level))),
        )
    else:
        total, weight = (pyramid.to_parents(each, level) for each in (np.where(known, guide, 0), 1.0 * known))
    with np.errstate(invalid="ignore"):
        mean = total / weight
    child = guide[children[0]].take(children[1], axis=1)
    return np.ascontiguousarray(np.where(np.abs(mean - child) > size / 2, child, mean))


def _cut(links: Links, guide: FloatArray, coarse: FloatArray, size: float, cuts: IntArray) -> None:
    in_bands(_cut_rows, len(guide), links.down, links.across, guide, coarse, size, cuts)


@kernel
def _cut_rows(
    start: int,
    stop: int,
    down: Stencil,
    across: Stencil,
    guide: FloatArray,
    coarse: FloatArray,
    size: float,
    cuts: IntArray,
) -> None:
    for i in range(start, stop):
        for j in range(guide.shape[1]):
            cut, links, nearest, least = np.int64(cuts[i, j]), 0, 0, np.inf
            for a in range(down.parents.shape[1]):
                for b in range(across.parents.shape[1]):
                    if down.weights[i, a] * across.weights[j, b] > 0:
                        step = abs(coarse[np.uint64(down.parents[i, a]), np.uint64(across.parents[j, b])] - guide[i, j])
                        link = 1 << (3 * a + b)
                        links, cut = links | link, cut | link * (step > size)
                        nearest, least = (link, step) if step < least else (nearest, least)
            cuts[i, j] = cut if links & ~cut else (cut | ORPHAN) & ~nearest
