"""One photograph's depths, from coarse to fine. Each level says where the next searches, and with which neighbours."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import box_mean, enlarged, local_extreme, local_range, shrink
from surfrec.cameras.mvs.disparity_filters import palette_of, vote
from surfrec.cameras.mvs.local_planes import barriers_of, fit_planes
from surfrec.cameras.mvs.plane_sweep import BLOCK, SMOOTHING, Search, sweep
from surfrec.cameras.mvs.sgm import Smoothing, edges_of
from surfrec.cameras.mvs.warp import Others, from_shrunk, pixel_rate
from surfrec.cameras.mvs.zncc import compare, misfit_of_poses

# Depths are counted in steps of the sweep, each of which moves a match by about a pixel.
_COARSEST_SIDE = 100  # pixels, at least, of the level where every depth is tried
_MOST_LABELS = 2000
_GUIDE_RADIUS = 3  # coarse pixels, within which any depth is tried again
_LEEWAY, _WIDE_LEEWAY = 3, 12  # steps beyond those: where the coarse level matched, and where texture did not
_FOR_GUESSES = 24  # steps. On water and leaves coarse depths are random, and would have every depth tried again
_JUMP = 1.5  # steps between neighbours, beyond their common slant
_MOST_VIEWS, _LEAST_GAIN = 4, 0.22  # for a block, and what one more must add, as a share of the first
_LEAST_MARGIN = 0.05
_FAINT_TEXTURE, _CLEAR_TEXTURE = 1.0, 2.0  # grey levels within three pixels: more than sky has, and enough to match
_COARSEST_GRAIN, _COARSE_WEIGHT = 8, 1.0
_FIRM_LIKENESS = 0.55
_DIP = 0.25  # in the mean correlation
# Generated masts of two to five pixels are found as often with these two, and a facade is swept in half the time.
_CLEAR_LIKENESS, _LEAST_DIPS = 0.7, 3.5 / 25  # a correlation, and the share of the pixels around
_THIN_ROOM, _MOST_AHEAD = 0.3, 80  # where it may stand: a share of the inverse depth, and steps at most
_BUSY = 10.0  # grey levels between neighbours, on average
_COLOUR_EDGE, _FIRST_EDGE, _LATER_EDGE = 80.0, 2.0, 0.4  # grey levels and steps that part neighbours, as in stereo
_FIRST_REACHES, _LATER_REACHES = (1.5,), (5.0, 1.3)  # pixels, of the planes
_WEIGHT = 100.0  # of a match whose information is 1


class Tuning(NamedTuple):
    """What differs between kinds of pictures. The defaults suit photographs of one day.

    Attributes
    ----------
    least_likeness : the correlation around a match, below which it is dropped.
    slant_radius : the pixels of a coarser level over which its slants are averaged, for the next to follow.
    """

    smoothing: Smoothing = SMOOTHING
    least_likeness: float = 0.35
    slant_radius: int = 3


class Matching(NamedTuple):
    """All that finding one picture's depths takes, so that any machine can do it.

    Inverse depth may be anything positive that grows toward the camera, such as height under a satellite.

    Attributes
    ----------
    grey, others : pictures at the standard contrast, with NaN where nothing was seen.
    transfers : for each of the others, the 3×4 matrix from column, row, 1 and inverse depth to its pixel.
    merits : of each, from 0 to 1, by the angle between the rays.
    plane : an inverse depth that is linear in column, row and 1. The subject lies between `low` and `high` about it.
    typical : inverse depth.
    """

    grey: FloatArray
    colours: np.ndarray
    others: Sequence[FloatArray]
    transfers: Sequence[FloatArray]
    merits: Sequence[float]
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
    grain : the size in pixels of the level on which each matched. Leaves and faint texture match only on coarse ones.
    is_unexplained : where there is texture and another view of it, but no fine match.
    pose_error : the pixels by which the neighbours are off across the line of sight, or NaN.
    """

    inverse: FloatArray
    noise: FloatArray
    step: float
    grain: np.ndarray
    is_unexplained: BoolArray
    pose_error: float


class _Level(NamedTuple):
    surface: FloatArray  # in steps
    noise: FloatArray
    grain: np.ndarray  # 0 where nothing matched
    is_unexplained: BoolArray  # there is texture and another view of it, but no match on this level
    by_view: FloatArray

    def enlarged(self, shape: tuple[int, ...]) -> "_Level":
        """Return it in the pixels and steps of the next level, without what is too coarse for that."""
        is_firm = (self.grain > 1) | (box_mean(np.nan_to_num(np.fmax.reduce(self.by_view)), 1) > _FIRM_LIKENESS)
        grain = enlarged(2 * self.grain * (is_firm & (self.grain < _COARSEST_GRAIN)), 2, shape)
        surface = box_mean(enlarged(2 * self.surface, 2, shape), 1)
        return self._replace(surface=surface, noise=enlarged(2 * self.noise, 2, shape), grain=grain)


def find_depths(matching: Matching) -> Depths:
    grey, *others = (each.astype(np.float32) for each in (matching.grey, *matching.others))
    rates = [pixel_rate(grey, *other, matching.typical) for other in zip(others, matching.transfers, strict=True)]
    step, factor = 1 / float(np.mean(sorted(rates)[-3:])), 1
    while max(grey.shape) >= 2 * _COARSEST_SIDE * factor and min(grey.shape) >= 32 * factor:
        factor *= 2

    small = shrink(grey, factor)
    search, coarse = _search_all(small.shape, matching, factor, step), None
    while True:
        seen_by = Others.of(others, matching.transfers, factor)
        colours = shrink(matching.colours, factor)
        level = _match(small, colours, seen_by, search, coarse, matching.tuning)
        if factor == 1:
            break
        factor //= 2
        small = shrink(grey, factor)
        search, coarse = _search_near(level, small.shape, matching, factor * step), level.enlarged(small.shape)

    inverse = level.surface * np.float32(step)
    misfits = misfit_of_poses(grey, seen_by, inverse, level.grain == 1)
    pose_error = float(np.nanmedian(misfits)) if np.isfinite(misfits).any() else math.nan
    inverse[(level.grain == 0) | (inverse <= 0)] = np.nan
    return Depths(
        inverse,
        level.noise.astype(np.float16),
        step,
        level.grain,
        level.is_unexplained & (level.grain != 2),
        pose_error,
    )


def _search_all(shape: tuple[int, ...], matching: Matching, factor: int, fine_step: float) -> Search:
    step, (row, column) = factor * fine_step, np.indices(shape)
    across, down, level = matching.plane @ from_shrunk(factor)[:3, :3]
    count = min(math.ceil((matching.high - matching.low) / step) + 3, _MOST_LABELS)
    base = across * column + down * row + level + matching.low - step
    return Search.everywhere(base, step, count, len(matching.others))


def _search_near(coarse: _Level, shape: tuple[int, ...], matching: Matching, step: float) -> Search:
    """Sweep a surface that has the coarse one's slants and none of its jumps, so that both sides of an edge match."""
    slanted = 2 * _without_jumps(coarse.surface, coarse.grain > 0, matching.tuning.slant_radius)
    rest = 2 * coarse.surface - slanted
    leeway = np.where(coarse.is_unexplained, _WIDE_LEEWAY, _LEEWAY)
    before_thin = min(_THIN_ROOM * matching.typical / step, _MOST_AHEAD)
    ahead = np.maximum(leeway, before_thin * _may_hide_something_thin(coarse))
    is_guide, own = (coarse.grain == 1) | (ahead > leeway), _without_guesses(rest, coarse)

    def farthest(sign: int, room: FloatArray) -> FloatArray:
        """Every coarse depth nearby is tried again. But a guess may widen the search only so far beyond the matches."""
        nearby = local_extreme(sign * rest + room, _GUIDE_RADIUS, np.maximum)
        matched = local_extreme(np.where(is_guide, sign * rest + room, -np.inf), _GUIDE_RADIUS, np.maximum)
        limit = np.maximum(matched, sign * own + leeway) + _FOR_GUESSES
        return sign * np.ceil(np.clip(nearby, None, limit))

    lowest, highest = farthest(-1, leeway), farthest(1, ahead)
    is_lost = lowest >= highest  # all guesses nearby lie beyond that limit, on one side
    lowest, highest = (
        np.where(is_lost, np.floor(own - leeway), lowest),
        np.where(is_lost, np.ceil(own + leeway), highest),
    )
    first = max(lowest.min(), np.median(lowest) - _MOST_LABELS // 2)
    lowest, highest = (
        enlarged((end - first).clip(0, _MOST_LABELS), 2, shape).astype(np.int16) for end in (lowest, highest)
    )
    base = np.pad(_doubled(_doubled(slanted.T).T), [(0, size % 2) for size in shape], "edge") + first
    steps = np.full(shape, step, np.float32)
    return Search(
        (base * steps).astype(np.float32, "C"), steps, lowest, highest, _views_by_block(coarse, shape, matching.merits)
    )


def _without_guesses(surface: FloatArray, coarse: _Level) -> FloatArray:
    """Where texture matched on no level, as on water and leaves, the surface is random. Take the nearest match's."""
    from scipy.ndimage import distance_transform_edt

    is_kept = (coarse.grain > 0) | ~coarse.is_unexplained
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
    """Mark where the views agree much less than they do nearby. A mast is too thin to match there, but not to show.

    Where one view still agrees, the ground is only hidden from the others.
    """
    seen = np.isfinite(coarse.by_view)
    agreement = np.where(seen, coarse.by_view, 0).sum(axis=0) / seen.sum(axis=0, dtype=np.float32).clip(1)
    usual = box_mean(agreement, 8)
    dips = (agreement < usual - _DIP) & (usual > _FIRM_LIKENESS) & (np.fmax.reduce(coarse.by_view) < _CLEAR_LIKENESS)
    return dips & (box_mean(dips.astype(np.float32), 2) > _LEAST_DIPS)


def _without_jumps(surface: FloatArray, valid: BoolArray, radius: int) -> FloatArray:
    """Integrate the slopes, each averaged over the matches nearby that lie across no edge."""
    from scipy import fft

    divergence = np.zeros(surface.shape, np.float32)
    for axis in range(2):
        slope = np.diff(surface, axis=axis)
        usual = np.median(slope[::4, ::4])
        counts = ((np.abs(slope - usual) < _JUMP) & np.delete(valid, 0, axis)).astype(np.float32)
        slope = usual + box_mean((slope - usual) * counts, radius) / (box_mean(counts, radius) + np.float32(0.1))
        divergence += np.diff(slope, axis=axis, prepend=0, append=0)
    down, across = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in surface.shape)
    laplacian = down[:, None] + across
    laplacian[0, 0] = np.inf
    return fft.idctn(fft.dctn(divergence) / laplacian.astype(np.float32)).astype(np.float32)


def _views_by_block(coarse: _Level, shape: tuple[int, ...], merits: Sequence[float]) -> BoolArray:
    """Choose in turn the view that best sees what the chosen ones do not. At an edge, each side gets its own."""
    blocks, side = -(-np.array(shape) // BLOCK), BLOCK // 2
    rim = [(0, 0), *((0, count * side - size) for count, size in zip(blocks, coarse.grain.shape, strict=True))]
    sees = np.pad(np.nan_to_num(coarse.by_view.clip(0.2) ** 2), rim)
    sees = sees.reshape(-1, blocks[0], side, blocks[1], side).transpose(1, 3, 0, 2, 4).reshape(*blocks, len(sees), -1)
    sees *= np.array(merits, np.float32)[:, None] ** 0.5
    need, chosen = np.ones((*blocks, side**2), np.float32), np.zeros(sees.shape[:3], bool)
    least = np.full(blocks, 1e-6)
    for turn in range(_MOST_VIEWS):
        gains = np.einsum("abvp,abp->abv", sees, need) * ~chosen
        best = gains.argmax(axis=2)[..., None]
        chosen |= (np.arange(sees.shape[2]) == best) & (gains > least[..., None])
        need *= 1 - np.take_along_axis(sees, best[..., None], 2)[:, :, 0] / 2
        if turn == 0:
            least += _LEAST_GAIN * gains.max(axis=2)
    return chosen


def _match(
    grey: FloatArray, colours: FloatArray, others: Others, search: Search, coarse: _Level | None, tuning: Tuning
) -> _Level:
    """Sweep, smooth, and match once more along that surface. Where this level fails, the `coarse` one stands."""
    edges, step = edges_of(colours, _BUSY), float(search.step[0, 0])
    labels = sweep(grey, edges, others, search, tuning.smoothing)
    valid = labels.margin > _LEAST_MARGIN
    voted = vote(labels.best, valid, palette_of(colours))[0]
    valid &= np.abs(voted - labels.best) < 1

    base, by_colour = search.base / np.float32(step), edges / np.float32(_COLOUR_EDGE)
    weights = np.where(valid, np.sqrt(labels.margin.clip(0)), np.float32(1e-3))
    surface = fit_planes(base + voted, weights, barriers_of(by_colour, voted, _FIRST_EDGE), _FIRST_REACHES)
    likeness = compare(grey, others, surface * np.float32(step), step)
    best = np.fmax.reduce(likeness.by_view)
    is_seen, best = np.isfinite(best), np.nan_to_num(best)
    grain = ((box_mean(best * valid, 3) > tuning.least_likeness) & (box_mean(best, 1) > 0.1) & is_seen).astype(np.uint8)
    texture = box_mean(local_range(np.nan_to_num(grey), 1), 1) * is_seen
    is_unexplained = (box_mean(grain.astype(np.float32), 1) < 0.4) & (texture > _CLEAR_TEXTURE)

    values, noise = surface + likeness.shift * grain, 1 / np.sqrt(box_mean(likeness.information, 2).clip(1e-2))
    weights = np.float32(_WEIGHT) * np.sqrt(likeness.information) * grain + np.float32(1e-3)
    if coarse is not None:
        stands = (grain == 0) & (coarse.grain > 0) & (texture > _FAINT_TEXTURE)
        values[stands], noise[stands], grain[stands] = (
            coarse.surface[stands],
            coarse.noise[stands],
            coarse.grain[stands],
        )
        weights[stands] = _COARSE_WEIGHT
    barriers = barriers_of(by_colour, np.where(grain > 1, values, surface), _LATER_EDGE, allows_slant=True)
    return _Level(fit_planes(values, weights, barriers, _LATER_REACHES), noise, grain, is_unexplained, likeness.by_view)
