"""View selection: each view's source views and its range of depths, from plane sweeps of thumbnails.

No sparse point cloud is needed, though one narrows the search.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.mvs.disparity_filters import without_speckles
from surfrec.cameras.mvs.plane_sweep import Search, sweep
from surfrec.cameras.mvs.sgm import colour_steps
from surfrec.cameras.mvs.warp import GreyView, SourceViews, parallax_rate, transfer
from surfrec.cameras.robust import reweighted_fit

# All set by hand.
THUMBNAIL_PIXELS = 16_000
_MAX_SOURCE_VIEWS = 6  # that one reference view is matched against
# Of the candidates by distance; far ones serve video's short baselines.
_RANKS = (0, 1, 2, 3, 4, 5, 6, 7, 9, 14, 22, 35)
_GOOD_ANGLE = np.radians(8)  # of triangulation; smaller angles count for less
_MIN_ANGLE = np.radians(0.5)
_MAX_BASELINE_RATIO = 1.5  # baseline over depth; the views of anything nearer differ too much to match
_MIN_FACING = -0.1  # the cosine between two optical axes; wide lenses that lean apart still share some ground
_MIN_OVERLAP = 0.05  # the fraction of a view that must fall within a candidate at some depth
_MIN_MATCHED = 0.02  # the fraction of it that must then match

# The sweep of a pair of thumbnails.
_OBLIQUE = (0.2, 0.94)  # cosines from straight down, between which horizontal planes are swept too
_MIN_SLANT = 0.7  # the inverse depth of such a plane's far side, over its mean, down to which the range covers it
_MIN_LABELS, _MAX_LABELS = 16, 256  # depth planes in the sweep of a thumbnail
_MIN_MARGIN, _MAX_COST = 0.3, 75  # the uniqueness and the cost of a match that is kept
_SPECKLE = 60  # pixels, of the smallest patch that is kept

# The range of depths.
_MIN_SPARSE_POINTS = 20  # in a view, for them to narrow its search
_SPARSE_PERCENTILES, _SPARSE_PADDING = (1, 99), 1.5  # of their inverse depths, and the factor that widens that range
_RANGE_PERCENTILES = (0.3, 99.7)  # of the thumbnails' matches
_PADDING = (0.06, 0.7)  # of the inverse depth: for pits behind those matches, and for trees before them
_MAX_PADDING = 0.5  # of the image's side, in pixels of parallax
_PLANE_ROUNDS = 12  # of IRLS, for a plane through the matches


class Neighbourhood(NamedTuple):
    """A view's source views and its range of depths.

    The subject lies between `low` and `high` in inverse depth about a `plane`, which is linear in x/z, y/z and 1.
    """

    views: list[int]
    view_weights: list[float]  # from 0 to 1, by the triangulation angle
    plane: FloatArray
    low: float
    high: float
    typical: float  # inverse depth


class _Pair(NamedTuple):
    view: int
    fraction: float
    weight: float
    rate: float
    seen: FloatArray  # (points, 4): x/z, y/z, 1 and inverse depth


def find_neighbours(
    index: int, thumbnails: Sequence[GreyView], points: FloatArray | None, up: FloatArray | None
) -> Neighbourhood | None:
    """Return one view's source views and depths, or None if it has none.

    `points` is a sparse cloud of the subject, and `up` the direction that most of it faces, if those are known.
    """
    reference, pairs = thumbnails[index], []
    for other, span in _candidates(index, thumbnails, _span_of_points(reference, points)):
        seen = max(
            (_confident_depths(reference, thumbnails[other], span, each) for each in _slants(reference, up)), key=len
        )
        if (fraction := len(seen) / reference.grey.size) > _MIN_MATCHED:
            rate = _rate(reference, thumbnails[other], middle := float(np.median(seen[:, 3])))
            if (angle := rate * middle / reference.camera.matrix[0, 0]) > _MIN_ANGLE:
                pairs.append(_Pair(other, fraction, min(angle / _GOOD_ANGLE, 1) ** 2, rate, seen))
    if not pairs:
        return None
    pairs = _covering(reference, pairs)
    seen, rate = np.vstack([pair.seen for pair in pairs]), max(pair.rate for pair in pairs)
    plane, typical = _main_plane(seen), float(np.median(seen[:, 3]))
    ends = np.array([np.percentile(pair.seen[:, 3] - pair.seen[:, :3] @ plane, _RANGE_PERCENTILES) for pair in pairs])
    behind, before = (
        np.minimum(np.multiply(_PADDING, typical), _MAX_PADDING * max(reference.grey.shape) / rate) + 2 / rate
    )
    low, high = float(ends.min() - behind), float(ends.max() + before)
    return Neighbourhood([pair.view for pair in pairs], [pair.weight for pair in pairs], plane, low, high, typical)


def _rate(reference: GreyView, other: GreyView, inverse: float) -> float:
    return parallax_rate(reference.grey, other.grey, transfer(reference.camera, other.camera), inverse)


def _directions(picture: GreyView) -> FloatArray:
    """Return (rows, columns, 3): x/z, y/z and 1."""
    return picture.camera.rays(*np.indices(picture.grey.shape)[::-1])


def _candidates(
    index: int, thumbnails: Sequence[GreyView], allowed: tuple[float, float]
) -> list[tuple[int, tuple[float, float]]]:
    """Return some of the views that may overlap this one, each with the inverse depths at which it would."""
    reference = thumbnails[index]
    overlapping: list[tuple[int, tuple[float, float]]] = []
    distances = np.linalg.norm([other.camera.centre for other in thumbnails] - reference.camera.centre, axis=1)
    for other in np.argsort(distances, kind="stable")[: 8 * _RANKS[-1]].tolist():
        if len(overlapping) <= _RANKS[-1] and (span := _shared_span(reference, thumbnails[other], allowed)):
            overlapping.append((other, span))
    return [overlapping[rank] for rank in _RANKS if rank < len(overlapping)]


def _span_of_points(reference: GreyView, points: FloatArray | None) -> tuple[float, float]:
    if points is not None:
        x, y, depth = reference.camera.project(points).T
        seen = (depth > 0) & (x > 0) & (y > 0) & (x < reference.grey.shape[1]) & (y < reference.grey.shape[0])
        if seen.sum() >= _MIN_SPARSE_POINTS:
            far, near = np.percentile(1 / depth[seen], _SPARSE_PERCENTILES)
            return far / _SPARSE_PADDING, near * _SPARSE_PADDING
    return 0, np.inf


def _shared_span(reference: GreyView, other: GreyView, allowed: tuple[float, float]) -> tuple[float, float] | None:
    """Return the inverse depths at which some of this view falls within the other."""
    baseline = float(np.linalg.norm(reference.camera.centre - other.camera.centre))
    if baseline == 0 or reference.camera.pose[:3, 2] @ other.camera.pose[:3, 2] < _MIN_FACING:
        return None
    column, row = np.meshgrid(*(np.linspace(0.05, 0.95, 7) * size for size in reference.grey.shape[::-1]))
    height, width = other.grey.shape
    sides = np.array([[1, 0, 0], [-1, 0, width], [0, 1, 0], [0, -1, height]]) @ transfer(reference.camera, other.camera)
    start, slope = sides[:, :3] @ [column.ravel(), row.ravel(), np.ones(row.size)], sides[:, 3:]
    crossing = -start / np.where(slope == 0, 1e-30 * baseline, slope)
    nearest = min(allowed[1], _MAX_BASELINE_RATIO / baseline)
    low = np.where(slope >= 0, crossing, 0).max(axis=0).clip(allowed[0])
    high = np.where(slope < 0, crossing, np.inf).min(axis=0).clip(max=nearest)
    inside = low < high
    return (float(low[inside].min()), float(high[inside].max())) if inside.mean() > _MIN_OVERLAP else None


def _slants(reference: GreyView, up: FloatArray | None) -> list[FloatArray]:
    """Return the inverse depths, up to a factor, of a fronto-parallel plane and of a horizontal one."""
    facing = np.ones(reference.grey.shape)
    if up is None or not _OBLIQUE[0] < -up @ reference.camera.pose[:3, 2] < _OBLIQUE[1]:
        return [facing]
    level = _directions(reference) @ (-up @ reference.camera.pose[:3, :3])
    return [facing, (level / level.mean()).clip(1e-3)]


def _confident_depths(reference: GreyView, other: GreyView, span: tuple[float, float], slant: FloatArray) -> FloatArray:
    low, high = span[0] / slant.max(), span[1] / max(slant.min(), _MIN_SLANT)
    count = int(np.clip((high - low) * _rate(reference, other, (low + high) / 2) + 3, _MIN_LABELS, _MAX_LABELS))
    step = (high - low) / (count - 3)
    search = Search.everywhere((low - step) * slant, step * slant, count, 1)
    edges = colour_steps(np.nan_to_num(reference.grey)[..., None])
    labels = sweep(
        reference.grey, edges, SourceViews.of([other.grey], [transfer(reference.camera, other.camera)]), search
    )
    confident = without_speckles(labels.best, (labels.margin > _MIN_MARGIN) & (labels.cost < _MAX_COST), _SPECKLE)
    return np.column_stack([_directions(reference)[confident], (search.base + labels.best * search.step)[confident]])


def _covering(reference: GreyView, pairs: list[_Pair]) -> list[_Pair]:
    """Choose source views greedily: next comes the one that sees most of what the chosen ones see least."""
    need = np.ones(reference.grey.shape)
    chosen: list[_Pair] = []
    pixels = {
        pair.view: tuple(np.rint(pair.seen[:, :3] @ reference.camera.matrix[1::-1].T).astype(int).T) for pair in pairs
    }
    while pairs and len(chosen) < _MAX_SOURCE_VIEWS:
        chosen.append(best := max(pairs, key=lambda pair: pair.weight * need[pixels[pair.view]].sum()))
        need[pixels[best.view]] *= 1 - best.weight / 2
        pairs = [pair for pair in pairs if pair is not best]
    return chosen


def _main_plane(seen: FloatArray) -> FloatArray:
    """Fit a plane to the inverse depths, by least absolute deviations."""
    rays, inverse = seen[:, :3].T.copy(), seen[:, 3].copy()

    def solve(weights: FloatArray) -> FloatArray:
        return np.linalg.lstsq((rays * weights) @ rays.T, rays @ (weights * inverse))[0]

    def reweigh(plane: FloatArray) -> FloatArray:
        return 1 / (np.abs(inverse - plane @ rays) + 1e-4 * np.abs(inverse).mean())

    return reweighted_fit(solve, reweigh, np.ones(len(seen)), _PLANE_ROUNDS)[0]
