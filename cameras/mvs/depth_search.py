"""Which depths, slants and source views each pixel of a pyramid level tries, given the coarser level's result."""

import math
from collections.abc import Sequence

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import box_mean, enlarged, local_extreme, local_range
from surfrec.cameras.mvs.depth_problem import DepthProblem, Level
from surfrec.cameras.mvs.disparity_filters import without_speckles
from surfrec.cameras.mvs.plane_sweep import BLOCK, NO_LABELS, Search

# The range of the search, set by hand.
FIRM_ZNCC = 0.55  # the least ZNCC at which a coarse match is relied on
_MAX_LABELS = 2000  # depth planes that one sweep tries
_GUIDE_RADIUS = 3  # coarse pixels, within which any coarse depth is tried again
_LEEWAY, _WIDE_LEEWAY = 3, 12  # planes tried around the coarse depths: where they matched, and elsewhere
_MAX_UNMATCHED_LEEWAY = 24  # steps. On water and leaves coarse depths are random, and would have every depth tried
_JUMP = 1.5  # steps between neighbours, beyond their usual slant, that make a discontinuity
_SLANT_RIDGE = 0.1  # the fraction of matched pixels at which a local slant counts as much as the overall one

# What is swept of a large level, chosen on benchmarks/photographs.py. Pixels and steps are the coarser level's.
_SMOOTH = 1.5  # steps within 3 × 3 pixels, beyond the slant
_HOPELESS_RADIUS, _HOPELESS = 6, 0.5  # pixels, and the fraction within them that failed twice
_SWEPT_MARGIN = 2  # pixels

# The choice of source views for each block, set by hand.
_MAX_VIEWS = 4
_MIN_GAIN = 0.22  # what one more view must add, as a fraction of what the first gave
_MIN_VIEW_ZNCC = 0.2  # at which any view that has data is counted

# The search for thin objects, set by hand.
_DIP, _DIP_RADIUS = 0.25, 8  # a fall in ZNCC below its mean within this many pixels
# The next two filters halve the sweep's time on a facade, and lose no generated mast of two to five pixels.
_CLEAR_ZNCC = 0.7  # if any view's ZNCC reaches this, a dip is an occlusion and not a thin object
_MIN_DIPS = 8  # pixels that adjoin, as what is thin is long too
_THIN_ROOM, _MAX_AHEAD = 0.3, 80  # how far before the surface one may stand: a fraction of inverse depth, and steps


def search_all(matching: DepthProblem, step: float) -> Search:
    """Return a coarse level's search: every depth, on planes parallel to the scene's main one."""
    (row, column), (across, down, level) = np.indices(matching.grey.shape), matching.plane
    count = min(math.ceil((matching.high - matching.low) / step) + 3, _MAX_LABELS)
    base = across * column + down * row + level + matching.low - step
    return Search.everywhere(base, step, count, len(matching.sources))


def search_near(coarse: Level, matching: DepthProblem, step: float) -> Search:
    """Return a finer level's search, near the coarse depths.

    The swept surface has the coarse one's slants but none of its discontinuities, so that both sides of an edge match.
    """
    shape = matching.grey.shape
    slanted = 2 * _without_jumps(coarse.surface, coarse.pyramid_scale > 0, matching.tuning.slant_radius)
    rest = 2 * coarse.surface - slanted
    leeway = np.where(coarse.is_unexplained, _WIDE_LEEWAY, _LEEWAY)
    before_thin = min(_THIN_ROOM * matching.typical / step, _MAX_AHEAD)
    may_be_thin = _may_hide_something_thin(coarse)
    ahead = np.maximum(leeway, before_thin * may_be_thin)
    is_guide, own = (coarse.pyramid_scale == 1) | (ahead > leeway), _without_unmatched(rest, coarse)

    def farthest(sign: int, room: FloatArray) -> FloatArray:
        """Return one end of each pixel's range.

        It spans the coarse depths nearby, but unmatched ones only up to a limit.
        """
        nearby = local_extreme(sign * rest + room, _GUIDE_RADIUS, np.maximum)
        matched = local_extreme(np.where(is_guide, sign * rest + room, -np.inf), _GUIDE_RADIUS, np.maximum)
        limit = np.maximum(matched, sign * own + leeway) + _MAX_UNMATCHED_LEEWAY
        return sign * np.ceil(np.clip(nearby, None, limit))

    lowest, highest = farthest(-1, leeway), farthest(1, ahead)
    is_empty = lowest >= highest  # every unmatched depth nearby lies beyond that limit, on one side
    lowest, highest = (
        np.where(is_empty, np.floor(own - leeway), lowest),
        np.where(is_empty, np.ceil(own + leeway), highest),
    )
    first = max(lowest.min(), np.median(lowest) - _MAX_LABELS // 2)
    is_swept = math.prod(shape) <= matching.tuning.swept_pixels or _needs_sweep(coarse, rest, may_be_thin)
    lowest, highest = (
        enlarged(np.where(is_swept, (end - first).clip(0, _MAX_LABELS), none).astype(np.int16), 2, shape)
        for end, none in zip((lowest, highest), NO_LABELS, strict=True)
    )
    base = np.pad(_doubled(_doubled(slanted.T).T), [(0, size % 2) for size in shape], "edge") + first
    steps = np.full(shape, step, np.float32)
    return Search(
        (base * steps).astype(np.float32, "C"),
        steps,
        lowest,
        highest,
        _views_by_block(coarse, shape, matching.view_weights),
    )


def _needs_sweep(coarse: Level, rest: FloatArray, may_be_thin: BoolArray) -> BoolArray:
    """Mark where a sweep may find more than a Gauss-Newton step from the coarse surface does.

    That is not so where the surface is smooth and matched well, or where leaves or waves have failed twice.
    """
    is_unmatched = box_mean((coarse.pyramid_scale == 1).astype(np.float32), 2) < 0.5
    is_doubtful = may_be_thin | is_unmatched | (local_range(rest, 1) > _SMOOTH)
    is_hopeless = box_mean(coarse.is_lost.astype(np.float32), _HOPELESS_RADIUS) > _HOPELESS
    return local_extreme(is_doubtful & ~is_hopeless, _SWEPT_MARGIN, np.maximum)


def _without_unmatched(surface: FloatArray, coarse: Level) -> FloatArray:
    """Replace the random depths where texture matched on no level, as on water and leaves, by the nearest match's."""
    from scipy.ndimage import distance_transform_edt

    is_kept = (coarse.pyramid_scale > 0) | ~coarse.is_unexplained
    is_kept &= box_mean(is_kept.astype(np.float32), 2) > 0.5
    if not is_kept.any():
        return surface
    return surface[tuple(distance_transform_edt(~is_kept, return_distances=False, return_indices=True))]


def _doubled(values: FloatArray) -> FloatArray:
    """Interpolate at twice as many rows."""
    padded, doubled = (
        np.pad(values, ((1, 1), (0, 0)), "edge"),
        np.empty((2 * len(values), values.shape[1]), values.dtype),
    )
    doubled[0::2], doubled[1::2] = (values + (beside - values) / 4 for beside in (padded[:-2], padded[2:]))
    return doubled


def _may_hide_something_thin(coarse: Level) -> BoolArray:
    """Mark where the ZNCC is much lower than nearby. A mast that is too thin to match on this level still lowers it.

    If one view still correlates well, the cause is an occlusion in the others instead.
    """
    seen = np.isfinite(coarse.zncc_by_view)
    agreement = np.where(seen, coarse.zncc_by_view, 0).sum(axis=0) / seen.sum(axis=0, dtype=np.float32).clip(1)
    usual = box_mean(agreement, _DIP_RADIUS)
    dips = (agreement < usual - _DIP) & (usual > FIRM_ZNCC) & (np.fmax.reduce(coarse.zncc_by_view) < _CLEAR_ZNCC)
    return without_speckles(np.zeros_like(usual), dips, _MIN_DIPS)


def _without_jumps(surface: FloatArray, valid: BoolArray, radius: int) -> FloatArray:
    """Return the surface without its discontinuities: a Poisson integration of its smoothed slopes."""
    from scipy import fft

    divergence = np.zeros(surface.shape, np.float32)
    for axis in range(2):
        slope = np.diff(surface, axis=axis)
        usual = np.median(slope[::4, ::4])
        counts = ((np.abs(slope - usual) < _JUMP) & np.delete(valid, 0, axis)).astype(np.float32)
        slope = usual + box_mean((slope - usual) * counts, radius) / (
            box_mean(counts, radius) + np.float32(_SLANT_RIDGE)
        )
        divergence += np.diff(slope, axis=axis, prepend=0, append=0)
    down, across = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in surface.shape)
    laplacian = down[:, None] + across
    laplacian[0, 0] = np.inf
    return fft.idctn(fft.dctn(divergence) / laplacian.astype(np.float32)).astype(np.float32)


def _views_by_block(coarse: Level, shape: tuple[int, ...], view_weights: Sequence[float]) -> BoolArray:
    """Choose source views for each block greedily: next comes the one that best sees what the chosen ones do not.

    So at an occluding edge each side gets views of its own.
    """
    blocks, side = -(-np.array(shape) // BLOCK), BLOCK // 2
    rim = [(0, 0), *((0, count * side - size) for count, size in zip(blocks, coarse.pyramid_scale.shape, strict=True))]
    sees = np.pad(np.nan_to_num(coarse.zncc_by_view.clip(_MIN_VIEW_ZNCC) ** 2), rim)
    sees = sees.reshape(-1, blocks[0], side, blocks[1], side).transpose(1, 3, 0, 2, 4).reshape(*blocks, len(sees), -1)
    sees *= np.array(view_weights, np.float32)[:, None] ** 0.5
    need, chosen = np.ones((*blocks, side**2), np.float32), np.zeros(sees.shape[:3], bool)
    least = np.full(blocks, 1e-6)
    for turn in range(_MAX_VIEWS):
        gains = np.einsum("abvp,abp->abv", sees, need) * ~chosen
        best = gains.argmax(axis=2)[..., None]
        chosen |= (np.arange(sees.shape[2]) == best) & (gains > least[..., None])
        need *= 1 - np.take_along_axis(sees, best[..., None], 2)[:, :, 0] / 2
        if turn == 0:
            least += _MIN_GAIN * gains.max(axis=2)
    return chosen
