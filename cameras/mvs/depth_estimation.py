"""One view's depth map, from coarse to fine on an image pyramid.

On each level a plane sweep (`plane_sweep.py`) finds the surface to about a pixel, within the range that the coarser
level leaves (`depth_search.py`). A Gauss-Newton step on the photographs' likelihood (`zncc.py`) then corrects it, and
on the last level adds the fine relief (`refinement.py`). Where a level fails, as on leaves, the coarser one's depth
stays. Depths are counted in steps of the sweep, each of which moves a match by about a pixel.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import box_mean, enlarged, enlarged_between_edges, local_range
from surfrec.cameras.lucas_kanade import shift_along_line
from surfrec.cameras.mvs.depth_problem import DepthProblem, Depths, Level, Tuning
from surfrec.cameras.mvs.depth_search import FIRM_ZNCC, search_all, search_near
from surfrec.cameras.mvs.disparity_filters import palette_of, weighted_median
from surfrec.cameras.mvs.local_planes import barriers_of, fit_planes
from surfrec.cameras.mvs.patch_tracks import epipolar_error
from surfrec.cameras.mvs.plane_sweep import Search, sweep
from surfrec.cameras.mvs.refinement import fine_detail
from surfrec.cameras.mvs.sgm import edges_of
from surfrec.cameras.mvs.warp import SourceViews, parallax_rate
from surfrec.cameras.mvs.zncc import RADIUS, PhotoConsistency, photo_consistency

# The pyramid, set by hand.
_SEARCHED_SIDE = 200  # pixels; every depth is tried on the two levels that are shorter. A wood may match only on those
_MIN_SIDE_TO_HALVE = 32  # pixels, of the shorter side
_COARSE_JUMP = 6.0  # steps between the pixels of a coarser level, which are not interpolated across
_MAX_PYRAMID_SCALE = 32  # of a match that stands in for the finer levels'

# The tests of a match, set by hand.
_MIN_MARGIN = 0.05  # the uniqueness that it needs
_CARRIED_MARGIN = 0.5  # the uniqueness that a coarser level's match counts as having
_ZNCC_RADIUS = 3  # pixels, over which the ZNCC is averaged for `Tuning.min_zncc`
_MIN_LOCAL_ZNCC = 0.1  # the least mean ZNCC of a match's 3 × 3 pixels
_FAINT_TEXTURE, _CLEAR_TEXTURE = 1.0, 2.0  # grey levels within three pixels: more than sky has, and enough to match
_FEW_MATCHED = 0.4  # the fraction of a pixel's neighbours, below which texture counts as unexplained

# More of them, chosen on benchmarks/photographs.py.
_MAX_NOISE = 5.0  # steps, of one pixel's depth. Smooth shading correlates at any depth, and has more
_SAME_DEPTH, _CHANCE_ZNCC = 2.0, 0.25  # steps and a ZNCC, with which a level confirms a coarse match that noise hides
_RICH_TEXTURE = 8.0  # grey levels within three pixels, which would have matched at the right depth
_BORROW_RADIUS, _BORROWED = 6, 0.4  # pixels, and the matched fraction within them that decides a coarse window

# The smoothing by local planes, set by hand.
_BUSY = 10.0  # grey levels between neighbours on average, above which steps are texture and not edges
_COLOUR_EDGE = 80.0  # grey levels of a step that weakens the link between neighbours by a factor of e
# Depth planes of a step that weakens a link e-fold: in raw matches, and once smoothed.
_FIRST_EDGE, _LATER_EDGE = 2.0, 0.4
_FIRST_REACHES, _LATER_REACHES = (1.5,), (5.0, 1.3)  # pixels, of the plane fits
_WEIGHT = 100.0  # of a match whose precision is 1. One that a coarser level made has a weight of 1
_UNMATCHED_WEIGHT = 1e-3  # in the plane fits, of a pixel without a match
_MIN_PRECISION = 1e-2  # which limits a match's noise to ten steps
_DEPTH_RIDGE = 0.1  # on the precision of a window, which keeps a blank one still
_RELAXATION = 0.8  # of the Gauss-Newton step, since the swept surface holds information of its own


class _Images(NamedTuple):
    """The photographs on one level. `step` is the inverse depth that moves a match by about a pixel there."""

    grey: FloatArray
    colours: FloatArray
    edges: FloatArray
    sources: SourceViews
    step: float
    is_finest: bool


def estimate_depths(matching: DepthProblem) -> Depths:
    """Estimate the reference view's depth map."""
    grey, *sources = (each.astype(np.float32) for each in (matching.grey, *matching.sources))
    rates = [parallax_rate(grey, *other, matching.typical) for other in zip(sources, matching.transfers, strict=True)]
    step, pyramid = 1 / float(np.mean(sorted(rates)[-3:])), [matching._replace(grey=grey, sources=sources)]
    while max(shape := pyramid[-1].grey.shape) >= _SEARCHED_SIDE / 2 and min(shape) >= _MIN_SIDE_TO_HALVE:
        pyramid.append(pyramid[-1].shrunk(2))
    del sources

    level = None
    while pyramid:
        problem = pyramid.pop()
        small, colours = problem.grey, problem.colours.astype(np.float32)
        seen_by = SourceViews.of(problem.sources, problem.transfers)
        images = _Images(
            small, colours, edges_of(colours, _BUSY), seen_by, 2 ** len(pyramid) * step, is_finest=not pyramid
        )
        if level is None or max(small.shape) < _SEARCHED_SIDE:
            search = search_all(problem, images.step)
        else:
            search = search_near(level, problem, images.step)
        del problem
        coarse = level and _enlarged(level, small.shape)
        surface, valid = _swept(images, search, coarse, matching.tuning)
        level = _refined(images, surface, valid, coarse, matching.tuning)

    assert level is not None
    inverse = level.surface * np.float32(step)
    pose_error = epipolar_error(grey, seen_by, inverse, level.pyramid_scale == 1)
    inverse[(level.pyramid_scale == 0) | (inverse <= 0)] = np.nan
    is_unexplained = level.is_unexplained & (level.pyramid_scale != 2)
    return Depths(inverse, level.noise.astype(np.float16), step, level.pyramid_scale, is_unexplained, pose_error)


def _enlarged(level: Level, shape: tuple[int, ...]) -> Level:
    """Return a level in the pixels and steps of the next, dropping matches that are too weak or too coarse."""
    is_firm = (level.pyramid_scale > 1) | (box_mean(np.nan_to_num(np.fmax.reduce(level.zncc_by_view)), 1) > FIRM_ZNCC)
    scale = 2 * level.pyramid_scale * (is_firm & (level.pyramid_scale < _MAX_PYRAMID_SCALE))
    noise, scale, is_unexplained = (enlarged(each, 2, shape) for each in (2 * level.noise, scale, level.is_unexplained))
    surface = enlarged_between_edges(2 * level.surface, 2, shape, _COARSE_JUMP)
    return level._replace(surface=surface, noise=noise, pyramid_scale=scale, is_unexplained=is_unexplained)


def _swept(images: _Images, search: Search, coarse: Level | None, tuning: Tuning) -> tuple[FloatArray, BoolArray]:
    """Return the surface that a sweep finds, after filtering, and where its matches are unique.

    Pixels that the search leaves out take the `coarse` surface, after a Gauss-Newton step.
    """
    labels = sweep(images.grey, images.edges, images.sources, search, tuning.sgm_parameters)
    base, valid, is_swept = search.base / np.float32(images.step), labels.margin > _MIN_MARGIN, search.highest >= 0
    if coarse is not None:
        np.copyto(labels.best, coarse.surface - base, where=~is_swept)
        np.copyto(labels.margin, _CARRIED_MARGIN, where=~is_swept)
        valid |= ~is_swept & (coarse.pyramid_scale > 0)
    median = weighted_median(labels.best, valid, palette_of(images.colours), within=is_swept)[0]
    valid &= np.abs(median - labels.best) < 1
    weights = np.where(valid, np.sqrt(labels.margin.clip(0)), np.float32(_UNMATCHED_WEIGHT))
    barriers = barriers_of(images.edges / np.float32(_COLOUR_EDGE), median, _FIRST_EDGE)
    surface = fit_planes(base + median, weights, barriers, _FIRST_REACHES)
    if not is_swept.all():
        surface += ~is_swept * _window_step(_rows_along(surface, images))[0]
    return surface, valid


def _rows_along(surface: FloatArray, images: _Images) -> PhotoConsistency:
    return photo_consistency(images.grey, images.sources, surface * np.float32(images.step), images.step)


def _window_step(rows: PhotoConsistency) -> tuple[FloatArray, FloatArray]:
    """Return the Gauss-Newton step of each pixel's window, and its mean precision."""
    precision = box_mean(rows.precision, RADIUS).clip(0)
    return shift_along_line(box_mean(rows.information, RADIUS), precision, _DEPTH_RIDGE), precision


def _refined(images: _Images, surface: FloatArray, valid: BoolArray, coarse: Level | None, tuning: Tuning) -> Level:
    """Test a surface against the photographs, and correct it. Where that fails, the `coarse` level's depth stays."""
    rows = _rows_along(surface, images)
    shift, precision = _window_step(rows)
    noise = 1 / np.sqrt(box_mean(precision, RADIUS).clip(_MIN_PRECISION))
    best = np.fmax.reduce(rows.zncc_by_view)
    is_seen, best = np.isfinite(best), np.nan_to_num(best)
    correlates = (box_mean(best * valid, _ZNCC_RADIUS) > tuning.min_zncc) & (box_mean(best, 1) > _MIN_LOCAL_ZNCC)
    is_matched = correlates & is_seen & (noise < _MAX_NOISE)
    matched, pyramid_scale = is_matched.astype(np.float32), is_matched.astype(np.uint8)
    texture = box_mean(local_range(np.nan_to_num(images.grey), 1), 1) * is_seen
    is_unexplained = (box_mean(matched, 1) < _FEW_MATCHED) & (texture > _CLEAR_TEXTURE)

    values = surface + np.float32(_RELAXATION) * shift * matched
    weights = np.float32(_WEIGHT) * np.sqrt(precision) * matched + np.float32(_UNMATCHED_WEIGHT)
    if coarse is not None:
        keeps_coarse = ~is_matched & _may_stand_in(coarse, surface, matched, best, texture)
        for own, of_coarse in ((values, coarse.surface), (noise, coarse.noise), (pyramid_scale, coarse.pyramid_scale)):
            np.copyto(own, of_coarse, where=keeps_coarse)
        weights[keeps_coarse] = 1
    by_colour, rough = images.edges / np.float32(_COLOUR_EDGE), np.where(pyramid_scale > 1, values, surface)
    smooth = fit_planes(values, weights, barriers_of(by_colour, rough, _LATER_EDGE, allows_slant=True), _LATER_REACHES)
    if images.is_finest:
        about_smooth = rows.information - rows.precision * (smooth - surface).clip(-1, 1)
        smooth += matched * fine_detail(matched * rows.precision, matched * about_smooth, tuning.noise_left)
    is_lost = is_unexplained & (coarse is not None and coarse.is_unexplained)
    return Level(smooth, noise, pyramid_scale, is_unexplained, is_lost, rows.zncc_by_view)


def _may_stand_in(
    coarse: Level, surface: FloatArray, matched: FloatArray, zncc: FloatArray, texture: FloatArray
) -> BoolArray:
    """Mark where the coarse level's depth may stand in for this one's.

    A coarse window that lies mostly on what this level matched only repeats that depth, as over an occlusion or a
    bush. It stays if this level faintly confirms it, away from any edge.
    """
    is_borrowed = (box_mean(matched, _BORROW_RADIUS) > _BORROWED) & (texture > _RICH_TEXTURE)
    is_confirmed = (np.abs(surface - coarse.surface) < _SAME_DEPTH) & (box_mean(zncc, _ZNCC_RADIUS) > _CHANCE_ZNCC)
    is_confirmed &= local_range(coarse.surface, RADIUS) < _COARSE_JUMP
    return (coarse.pyramid_scale > 0) & (texture > _FAINT_TEXTURE) & (is_confirmed | ~is_borrowed)
