"""One view's depth map, by plane sweep (`plane_sweep.py`) from coarse to fine on an image pyramid.

The coarsest level tries every depth. Each level then tells the next which depths to search, with which slant, and which
source views to use. Where a level fails, as on leaves, the coarser one's depth stays. Depths are counted in steps of
the sweep, each of which moves a match by about a pixel.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import box_mean, enlarged, local_extreme, local_range, shrink
from surfrec.cameras.mvs.disparity_filters import palette_of, weighted_median
from surfrec.cameras.mvs.local_planes import barriers_of, fit_planes
from surfrec.cameras.mvs.plane_sweep import BLOCK, SWEEP_SGM, Search, sweep
from surfrec.cameras.mvs.sgm import SgmParameters, edges_of
from surfrec.cameras.mvs.warp import SourceViews, from_shrunk, parallax_rate
from surfrec.cameras.mvs.zncc import epipolar_errors, photo_consistency

# The pyramid and the range of the search, set by hand.
_COARSEST_SIDE = 100  # pixels, at least, along the longer side of the level where every depth is tried
_MIN_SIDE_TO_HALVE = 32  # pixels, of the shorter side
_MAX_LABELS = 2000  # depth planes that one sweep tries
_GUIDE_RADIUS = 3  # coarse pixels, within which any coarse depth is tried again
_LEEWAY, _WIDE_LEEWAY = 3, 12  # planes tried around the coarse depths: where they matched, and elsewhere
_MAX_UNMATCHED_LEEWAY = 24  # steps. On water and leaves coarse depths are random, and would have every depth tried
_JUMP = 1.5  # steps between neighbours, beyond their usual slant, that make a discontinuity
_SLANT_RIDGE = 0.1  # the fraction of matched pixels at which a local slant counts as much as the overall one

# The choice of source views for each block, set by hand.
_MAX_VIEWS = 4
_MIN_GAIN = 0.22  # what one more view must add, as a fraction of what the first gave
_MIN_VIEW_ZNCC = 0.2  # at which any view that has data is counted

# The tests of a match, set by hand.
_MIN_MARGIN = 0.05  # the uniqueness that it needs
_ZNCC_RADIUS = 3  # pixels, over which the ZNCC is averaged for `Tuning.min_zncc`
_MIN_LOCAL_ZNCC = 0.1  # the least mean ZNCC of a match's 3 × 3 pixels
_FIRM_ZNCC = 0.55  # the least ZNCC at which a coarse match may stand in for a finer level's
_MAX_PYRAMID_SCALE = 8  # of such a match
_FAINT_TEXTURE, _CLEAR_TEXTURE = 1.0, 2.0  # grey levels within three pixels: more than sky has, and enough to match
_FEW_MATCHED = 0.4  # the fraction of a pixel's neighbours, below which texture counts as unexplained

# The search for thin objects, set by hand.
_DIP, _DIP_RADIUS = 0.25, 8  # a fall in ZNCC below its mean within this many pixels
# The next two filters halve the sweep's time on a facade, and lose no generated mast of two to five pixels.
_CLEAR_ZNCC = 0.7  # if any view's ZNCC reaches this, a dip is an occlusion and not a thin object
_MIN_DIPS = 3.5 / 25  # the fraction of the pixels in a window of 5 × 5
_THIN_ROOM, _MAX_AHEAD = 0.3, 80  # how far before the surface one may stand: a fraction of inverse depth, and steps

# The smoothing by local planes, set by hand.
_BUSY = 10.0  # grey levels between neighbours on average, above which steps are texture and not edges
_COLOUR_EDGE = 80.0  # grey levels of a step that weakens the link between neighbours by a factor of e
# Depth planes of a step that weakens a link e-fold: in raw matches, and once smoothed.
_FIRST_EDGE, _LATER_EDGE = 2.0, 0.4
_FIRST_REACHES, _LATER_REACHES = (1.5,), (5.0, 1.3)  # pixels, of the plane fits
_WEIGHT = 100.0  # of a match whose information is 1. One that a coarser level made has a weight of 1
_UNMATCHED_WEIGHT = 1e-3  # in the plane fits, of a pixel without a match
_MIN_INFORMATION = 1e-2  # which limits a match's noise to ten steps


class Tuning(NamedTuple):
    """The parameters that differ between kinds of images. The defaults suit photographs of one day.

    Attributes
    ----------
    min_zncc : the mean ZNCC around a match, below which it is dropped.
    slant_radius : the pixels of a coarser level over which its slants are averaged, for the next to follow.
    """

    sgm_parameters: SgmParameters = SWEEP_SGM
    min_zncc: float = 0.35
    slant_radius: int = 3


class DepthProblem(NamedTuple):
    """All that one view's depth map needs, so that any machine can compute it.

    Inverse depth may be anything positive that grows toward the camera, such as height under a satellite.

    Attributes
    ----------
    grey, sources : the reference and the source views at the standard contrast, with NaN for no data.
    transfers : for each source view, the 3×4 matrix from column, row, 1 and inverse depth to its pixel.
    view_weights : of each, from 0 to 1, by the triangulation angle.
    plane : an inverse depth that is linear in column, row and 1. The subject lies between `low` and `high` about it.
    typical : the median inverse depth.
    """

    grey: FloatArray
    colours: np.ndarray
    sources: Sequence[FloatArray]
    transfers: Sequence[FloatArray]
    view_weights: Sequence[float]
    plane: FloatArray
    low: float
    high: float
    typical: float
    tuning: Tuning = Tuning()


class Depths(NamedTuple):
    """What matching one photograph gives.

    Attributes
    ----------
    inverse : inverse depth, or NaN where nothing matched.
    noise, step : its noise in steps, and the size of one.
    pyramid_scale : the pixel size of the level on which each matched, or 0. Leaves match only on coarse ones.
    is_unexplained : where there is texture and another view of it, but no fine match.
    pose_error : the pixels by which the source views are off across the epipolar lines, or NaN.
    """

    inverse: FloatArray
    noise: FloatArray
    step: float
    pyramid_scale: np.ndarray
    is_unexplained: BoolArray
    pose_error: float


class _Level(NamedTuple):
    surface: FloatArray  # in steps
    noise: FloatArray
    pyramid_scale: np.ndarray  # 0 where nothing matched
    is_unexplained: BoolArray  # there is texture and another view of it, but no match on this level
    zncc_by_view: FloatArray

    def enlarged(self, shape: tuple[int, ...]) -> "_Level":
        """Return this level in the pixels and steps of the next, dropping matches that are too weak or too coarse."""
        is_firm = (self.pyramid_scale > 1) | (
            box_mean(np.nan_to_num(np.fmax.reduce(self.zncc_by_view)), 1) > _FIRM_ZNCC
        )
        pyramid_scale = enlarged(
            2 * self.pyramid_scale * (is_firm & (self.pyramid_scale < _MAX_PYRAMID_SCALE)), 2, shape
        )
        surface = box_mean(enlarged(2 * self.surface, 2, shape), 1)
        return self._replace(surface=surface, noise=enlarged(2 * self.noise, 2, shape), pyramid_scale=pyramid_scale)


def estimate_depths(matching: DepthProblem) -> Depths:
    """Estimate the reference view's depth map."""
    grey, *sources = (each.astype(np.float32) for each in (matching.grey, *matching.sources))
    rates = [parallax_rate(grey, *other, matching.typical) for other in zip(sources, matching.transfers, strict=True)]
    step, factor = 1 / float(np.mean(sorted(rates)[-3:])), 1
    while max(grey.shape) >= 2 * _COARSEST_SIDE * factor and min(grey.shape) >= _MIN_SIDE_TO_HALVE * factor:
        factor *= 2

    small = shrink(grey, factor)
    search, coarse = _search_all(small.shape, matching, factor, step), None
    while True:
        seen_by = SourceViews.of(sources, matching.transfers, factor)
        colours = shrink(matching.colours, factor)
        level = _match(small, colours, seen_by, search, coarse, matching.tuning)
        if factor == 1:
            break
        factor //= 2
        small = shrink(grey, factor)
        search, coarse = _search_near(level, small.shape, matching, factor * step), level.enlarged(small.shape)

    inverse = level.surface * np.float32(step)
    errors = epipolar_errors(grey, seen_by, inverse, level.pyramid_scale == 1)
    pose_error = float(np.nanmedian(errors)) if np.isfinite(errors).any() else math.nan
    inverse[(level.pyramid_scale == 0) | (inverse <= 0)] = np.nan
    return Depths(
        inverse,
        level.noise.astype(np.float16),
        step,
        level.pyramid_scale,
        level.is_unexplained & (level.pyramid_scale != 2),
        pose_error,
    )


def _search_all(shape: tuple[int, ...], matching: DepthProblem, factor: int, fine_step: float) -> Search:
    """Return the coarsest level's search: every depth, on planes parallel to the scene's main one."""
    step, (row, column) = factor * fine_step, np.indices(shape)
    across, down, level = matching.plane @ from_shrunk(factor)[:3, :3]
    count = min(math.ceil((matching.high - matching.low) / step) + 3, _MAX_LABELS)
    base = across * column + down * row + level + matching.low - step
    return Search.everywhere(base, step, count, len(matching.sources))


def _search_near(coarse: _Level, shape: tuple[int, ...], matching: DepthProblem, step: float) -> Search:
    """Return a finer level's search, near the coarse depths.

    The swept surface has the coarse one's slants but none of its discontinuities, so that both sides of an edge match.
    """
    slanted = 2 * _without_jumps(coarse.surface, coarse.pyramid_scale > 0, matching.tuning.slant_radius)
    rest = 2 * coarse.surface - slanted
    leeway = np.where(coarse.is_unexplained, _WIDE_LEEWAY, _LEEWAY)
    before_thin = min(_THIN_ROOM * matching.typical / step, _MAX_AHEAD)
    ahead = np.maximum(leeway, before_thin * _may_hide_something_thin(coarse))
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
    is_lost = lowest >= highest  # every unmatched depth nearby lies beyond that limit, on one side
    lowest, highest = (
        np.where(is_lost, np.floor(own - leeway), lowest),
        np.where(is_lost, np.ceil(own + leeway), highest),
    )
    first = max(lowest.min(), np.median(lowest) - _MAX_LABELS // 2)
    lowest, highest = (
        enlarged((end - first).clip(0, _MAX_LABELS), 2, shape).astype(np.int16) for end in (lowest, highest)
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


def _without_unmatched(surface: FloatArray, coarse: _Level) -> FloatArray:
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


def _may_hide_something_thin(coarse: _Level) -> BoolArray:
    """Mark where the ZNCC is much lower than nearby. A mast that is too thin to match on this level still lowers it.

    If one view still correlates well, the cause is an occlusion in the others instead.
    """
    seen = np.isfinite(coarse.zncc_by_view)
    agreement = np.where(seen, coarse.zncc_by_view, 0).sum(axis=0) / seen.sum(axis=0, dtype=np.float32).clip(1)
    usual = box_mean(agreement, _DIP_RADIUS)
    dips = (agreement < usual - _DIP) & (usual > _FIRM_ZNCC) & (np.fmax.reduce(coarse.zncc_by_view) < _CLEAR_ZNCC)
    return dips & (box_mean(dips.astype(np.float32), 2) > _MIN_DIPS)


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


def _views_by_block(coarse: _Level, shape: tuple[int, ...], view_weights: Sequence[float]) -> BoolArray:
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


def _match(
    grey: FloatArray, colours: FloatArray, sources: SourceViews, search: Search, coarse: _Level | None, tuning: Tuning
) -> _Level:
    """Estimate one level: sweep, filter, and refine along that surface.

    Where it fails, the `coarse` level's depth stays.
    """
    edges, step = edges_of(colours, _BUSY), float(search.step[0, 0])
    labels = sweep(grey, edges, sources, search, tuning.sgm_parameters)
    valid = labels.margin > _MIN_MARGIN
    median = weighted_median(labels.best, valid, palette_of(colours))[0]
    valid &= np.abs(median - labels.best) < 1

    base, by_colour = search.base / np.float32(step), edges / np.float32(_COLOUR_EDGE)
    weights = np.where(valid, np.sqrt(labels.margin.clip(0)), np.float32(_UNMATCHED_WEIGHT))
    surface = fit_planes(base + median, weights, barriers_of(by_colour, median, _FIRST_EDGE), _FIRST_REACHES)
    consistency = photo_consistency(grey, sources, surface * np.float32(step), step)
    best = np.fmax.reduce(consistency.zncc_by_view)
    is_seen, best = np.isfinite(best), np.nan_to_num(best)
    correlates = (box_mean(best * valid, _ZNCC_RADIUS) > tuning.min_zncc) & (box_mean(best, 1) > _MIN_LOCAL_ZNCC)
    pyramid_scale = (correlates & is_seen).astype(np.uint8)
    texture = box_mean(local_range(np.nan_to_num(grey), 1), 1) * is_seen
    is_unexplained = (box_mean(pyramid_scale.astype(np.float32), 1) < _FEW_MATCHED) & (texture > _CLEAR_TEXTURE)

    values, noise = (
        surface + consistency.shift * pyramid_scale,
        1 / np.sqrt(box_mean(consistency.information, 2).clip(_MIN_INFORMATION)),
    )
    weights = np.float32(_WEIGHT) * np.sqrt(consistency.information) * pyramid_scale + np.float32(_UNMATCHED_WEIGHT)
    if coarse is not None:
        keeps_coarse = (pyramid_scale == 0) & (coarse.pyramid_scale > 0) & (texture > _FAINT_TEXTURE)
        values[keeps_coarse], noise[keeps_coarse], pyramid_scale[keeps_coarse] = (
            coarse.surface[keeps_coarse],
            coarse.noise[keeps_coarse],
            coarse.pyramid_scale[keeps_coarse],
        )
        weights[keeps_coarse] = 1
    barriers = barriers_of(by_colour, np.where(pyramid_scale > 1, values, surface), _LATER_EDGE, allows_slant=True)
    return _Level(
        fit_planes(values, weights, barriers, _LATER_REACHES),
        noise,
        pyramid_scale,
        is_unexplained,
        consistency.zncc_by_view,
    )
