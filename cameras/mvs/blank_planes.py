"""Planes that carry across blank walls, floors and roofs, where nothing can be matched.

An edge is matched at the depth of its nearer side. So the matches around a blank region lie on it or before it, and
never behind it. RANSAC (Fischler and Bolles 1981) finds the planes for which that holds. Such a depth is inferred, not
measured: it gives no support, and its sigma grows with the distance from the matches.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import local_extreme, local_range, shrink
from surfrec.cameras.mvs.costs import grey_of
from surfrec.cameras.mvs.depth_problem import Depths
from surfrec.cameras.robust import cauchy_weights, reweighted_fit

# Chosen on benchmarks/photographs.py. A square is a pixel of the small image on which regions are found.
_SIDE = 250  # squares along the image, about
_BLANK = 8.0  # levels out of 255 within 3 × 3 squares
_PRECISE = 1.2  # the noise in steps, below which a match can hold a plane
_MIN_UNMATCHED, _MOSTLY_UNMATCHED = 25, 0.5  # squares of a region, and their fraction; else its faint matches serve
_USUAL_ERROR = 0.1  # steps, of a match that counts half in the fit of a plane
_TOLERANCE = 0.6  # steps between a plane and a match that lies on it
_BEHIND_PENALTY = 3  # matches on a plane that one behind it cancels
_MIN_ON_PLANE = 15  # matches, after that penalty
_MIN_ENCLOSING = 0.35  # the fraction of the matches around an enclosed region that must lie on its planes
_MAX_LEVERAGE = 8.0  # how far a plane reaches, in standard deviations of its matches' places
_MIN_SLOPE_SIGMA, _PER_SHADING = 0.02, 2.0  # radians by which it may bend: at least, and for relative contrast

# Set by hand.
_MAX_PLANES = 3  # of one region, as in the corner of a room
_FIT_ROUNDS = 6  # of IRLS
_TRIALS, _MAX_MATCHES = 300, 600  # of RANSAC
_FLAT_MARK, _MIN_MARK = 0.8, 4  # the fraction of a mark's matches that lie on a plane, and their least number
_BACKDROP = 0.6  # the fraction of a view's matches that stand before a region, from which that is only a backdrop


class BlankPlanes(NamedTuple):
    """Rasters in squares of `factor` pixels.

    Attributes
    ----------
    inverse : the inverse depth of the planes, and elsewhere of the precise matches, or NaN.
    relative_sigma : of a plane's depth, times the focal length in pixels. It is NaN where there is no plane.
    """

    inverse: FloatArray
    relative_sigma: FloatArray
    factor: int


def is_precise(depths: Depths) -> BoolArray:
    return (depths.pyramid_scale == 1) & (depths.noise < _PRECISE)


def find_planes(depths: Depths, colours: np.ndarray) -> BlankPlanes:
    """Fit planes to the blank regions of one view. `colours` are 8-bit, with a fourth channel that is 0 for no data."""
    from scipy import ndimage

    factor = max(round(max(depths.inverse.shape) / _SIDE), 1)
    small = shrink(colours, factor)
    centres = tuple(slice(factor // 2, factor * size, factor) for size in small.shape[:2])
    matches = np.where(is_precise(depths)[centres], depths.inverse[centres] / np.float32(depths.step), np.nan)
    is_shown = small[..., 3] == 255
    is_blank = is_shown & np.all([local_range(small[..., band], 1) < _BLANK for band in range(3)], axis=0)
    is_at_rim = local_extreme(np.pad(~is_shown, 1, constant_values=True), 1, np.maximum)[1:-1, 1:-1]

    labels, grey = ndimage.label(is_blank)[0], grey_of(small[..., :3])
    unmatched = np.bincount(labels.ravel(), (depths.pyramid_scale[centres] != 1).ravel())
    is_wanted = unmatched >= np.maximum(_MIN_UNMATCHED, _MOSTLY_UNMATCHED * np.bincount(labels.ravel()))
    total = int(np.isfinite(matches).sum())
    surface, sigma = matches.copy(), np.full(matches.shape, np.nan, np.float32)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if not is_wanted[number]:
            continue
        window = tuple(slice(max(span.start - 2, 0), span.stop + 2) for span in box)
        region = labels[window] == number
        carried, distance = _across_region(region, matches[window], (region & is_at_rim[window]).any(), total)
        # A matte surface that bends changes its brightness by about as many parts as it does radians.
        bend = _MIN_SLOPE_SIGMA + _PER_SHADING * grey[window][region].std() / (grey[window][region].mean() + _BLANK)
        has_plane = carried > 0
        surface[window][has_plane], sigma[window][has_plane] = carried[has_plane], bend * factor * distance[has_plane]
    return BlankPlanes(surface * np.float32(depths.step), sigma, factor)


def _across_region(region: BoolArray, matches: FloatArray, is_open: bool, total: int) -> tuple[FloatArray, FloatArray]:
    """Return a region's inverse depth in steps or 0, and the distance in squares from the matches that hold it.

    A region that `is_open` reaches the image's edge, and may be the sky. It needs a flat mark within it, such as a
    poster, and must not be the backdrop of the view's `total` matches.
    """
    from scipy import ndimage

    with_rim, nothing = local_extreme(region, 1, np.maximum), (np.zeros(region.shape), np.zeros(region.shape))
    places = np.stack([*np.indices(region.shape), np.ones(region.shape)], -1)
    marks = ndimage.label(ndimage.binary_fill_holes(region) & ~region)[0] * np.isfinite(matches)
    is_around = (with_rim | (marks > 0)) & np.isfinite(matches)
    surface, is_held, is_reached = np.zeros(region.shape), np.zeros(region.shape, bool), np.zeros(region.shape, bool)
    for _ in range(_MAX_PLANES):
        if (plane := _best_plane(places[is_around], matches[is_around], ~is_held[is_around])) is None:
            break
        on_plane = places @ plane
        is_on = np.abs(matches - on_plane) < _TOLERANCE
        is_nearest = on_plane > surface  # the planes of a room's corner hide each other
        holding = is_on & is_around
        is_trusted = not is_open or _has_flat_mark(marks, is_on)
        is_reached[is_nearest] = is_trusted & (_leverage(places, holding) < _MAX_LEVERAGE)[is_nearest]
        surface, is_held = np.maximum(surface, on_plane), is_held | holding
    if not is_reached.any():
        return nothing
    if is_open and np.count_nonzero(matches > surface + 2 * _TOLERANCE) > _BACKDROP * total:
        return nothing
    if not is_open and is_held[is_around].mean() < _MIN_ENCLOSING:
        return nothing
    return surface * (with_rim & is_reached), 1 + ndimage.distance_transform_edt(~is_held)


def _best_plane(places: FloatArray, values: FloatArray, is_new: BoolArray) -> FloatArray | None:
    """Return the plane that holds most of the new matches and hides fewest of all, as factors on the `places`."""
    if np.count_nonzero(is_new) < _MIN_ON_PLANE:
        return None
    rng, stride = np.random.default_rng(0), len(values) // _MAX_MATCHES + 1
    triples = rng.choice(np.flatnonzero(is_new), (_TRIALS, 3))
    triples = triples[np.abs(np.linalg.det(places[triples])) > 0.5]
    planes = np.linalg.solve(places[triples], values[triples][..., None])[..., 0]
    before = values[::stride] - planes @ places[::stride].T
    held, hidden = np.sum((np.abs(before) < _TOLERANCE) & is_new[::stride], 1), np.sum(before < -2 * _TOLERANCE, 1)
    scores = stride * (held - _BEHIND_PENALTY * hidden)
    if scores.max(initial=0) < _MIN_ON_PLANE:
        return None

    def reweigh(plane: FloatArray) -> FloatArray:
        off = values - places @ plane
        return (np.abs(off) < _TOLERANCE) * cauchy_weights(off, _USUAL_ERROR)

    def solve(weights: FloatArray) -> FloatArray:
        return np.linalg.lstsq(places * weights[:, None] ** 0.5, values * weights**0.5)[0]

    return reweighted_fit(solve, reweigh, reweigh(planes[scores.argmax()]), _FIT_ROUNDS)[0]


def _has_flat_mark(marks: np.ndarray, is_on: BoolArray) -> bool:
    sizes, on_plane = np.bincount(marks.ravel())[1:], np.bincount(marks.ravel(), is_on.ravel())[1:]
    return bool(np.any((sizes >= _MIN_MARK) & (on_plane >= _FLAT_MARK * sizes)))


def _leverage(places: FloatArray, is_held: BoolArray) -> FloatArray:
    """Return each square's Mahalanobis distance from the matches. Those on one line hold no plane beside it."""
    held = places[is_held, :2]
    if len(held) < _MIN_ON_PLANE:
        return np.full(is_held.shape, np.inf)
    offsets = places[..., :2] - held.mean(axis=0)
    return np.sqrt(np.sum(offsets @ np.linalg.inv(np.cov(held.T) + 1e-3 * np.eye(2)) * offsets, axis=-1))
