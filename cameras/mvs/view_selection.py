"""Which views overlap, and at what depths, from sweeps of thumbnails. No sparse points are needed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.mvs.disparity_filters import without_specks
from surfrec.cameras.mvs.plane_sweep import Search, sweep
from surfrec.cameras.mvs.sgm import colour_steps
from surfrec.cameras.mvs.warp import Others, Picture, pixel_rate, transfer

THUMBNAIL_PIXELS = 16_000
_RANKS = (0, 1, 2, 3, 4, 5, 6, 7, 9, 14, 22, 35)  # by distance; the far ones serve video, with its short baselines
_MOST = 6
_GOOD_ANGLE = np.radians(8)  # between two rays; smaller ones count for less
_LEAST_ANGLE = np.radians(0.5)
_LEAST_SHARE = 0.02  # of a view that a neighbour must match
_LEAST_FACING = -0.1  # the cosine between two axes; wide lenses that lean apart still share the ground between them
_OBLIQUE = 0.94  # the cosine below which the subject may face another way than the camera does
_ROOM = (0.06, 0.7)  # of the inverse depth, for pits behind what was seen, and for trees before it
_MOST_ROOM = 0.2  # of the image's side, in pixels of parallax
_MOST_LABELS = 256


class Neighbourhood(NamedTuple):
    """The subject lies between `low` and `high` in inverse depth about a plane, which is linear in x/z, y/z and 1."""

    views: list[int]
    merits: list[float]  # from 0 to 1, by the angle between the rays
    plane: FloatArray
    low: float
    high: float
    typical: float  # inverse depth


class _Pair(NamedTuple):
    view: int
    share: float
    merit: float
    rate: float
    seen: FloatArray  # (points, 4): x/z, y/z, 1 and inverse depth


def find_neighbours(
    index: int, thumbnails: Sequence[Picture], points: FloatArray | None, up: FloatArray | None
) -> Neighbourhood | None:
    """`points` are any sparse ones on the subject, and `up` is the way that most of it faces, if that is known."""
    own, pairs = thumbnails[index], []
    for other, span in _candidates(index, thumbnails, _span_of_points(own, points)):
        seen = max((_sure_depths(own, thumbnails[other], span, each) for each in _slants(own, up)), key=len)
        if (share := len(seen) / own.grey.size) > _LEAST_SHARE:
            rate = _rate(own, thumbnails[other], middle := float(np.median(seen[:, 3])))
            if (angle := rate * middle / own.camera.matrix[0, 0]) > _LEAST_ANGLE:
                pairs.append(_Pair(other, share, min(angle / _GOOD_ANGLE, 1) ** 2, rate, seen))
    if not pairs:
        return None
    pairs = _covering(own, pairs)
    seen, rate = np.vstack([pair.seen for pair in pairs]), max(pair.rate for pair in pairs)
    plane, typical = _main_plane(seen), float(np.median(seen[:, 3]))
    ends = np.array([np.percentile(pair.seen[:, 3] - pair.seen[:, :3] @ plane, [0.3, 99.7]) for pair in pairs])
    behind, before = np.minimum(np.multiply(_ROOM, typical), _MOST_ROOM * max(own.grey.shape) / rate) + 2 / rate
    low, high = float(ends.min() - behind), float(ends.max() + before)
    return Neighbourhood([pair.view for pair in pairs], [pair.merit for pair in pairs], plane, low, high, typical)


def _rate(own: Picture, other: Picture, inverse: float) -> float:
    return pixel_rate(own.grey, other.grey, transfer(own.camera, other.camera), inverse)


def _directions(picture: Picture) -> FloatArray:
    """Return (rows, columns, 3): x/z, y/z and 1."""
    return picture.camera.rays(*np.indices(picture.grey.shape)[::-1])


def _candidates(
    index: int, thumbnails: Sequence[Picture], allowed: tuple[float, float]
) -> list[tuple[int, tuple[float, float]]]:
    """Return some of the views that may overlap this one, each with the inverse depths at which it would."""
    own = thumbnails[index]
    overlapping: list[tuple[int, tuple[float, float]]] = []
    distances = np.linalg.norm([other.camera.centre for other in thumbnails] - own.camera.centre, axis=1)
    for other in np.argsort(distances, kind="stable")[: 8 * _RANKS[-1]].tolist():
        if len(overlapping) <= _RANKS[-1] and (span := _shared_span(own, thumbnails[other], allowed)):
            overlapping.append((other, span))
    return [overlapping[rank] for rank in _RANKS if rank < len(overlapping)]


def _span_of_points(own: Picture, points: FloatArray | None) -> tuple[float, float]:
    if points is not None:
        x, y, depth = own.camera.project(points).T
        seen = (depth > 0) & (x > 0) & (y > 0) & (x < own.grey.shape[1]) & (y < own.grey.shape[0])
        if seen.sum() >= 20:
            far, near = np.percentile(1 / depth[seen], [1, 99])
            return far / 1.5, near * 1.5
    return 0, np.inf


def _shared_span(own: Picture, other: Picture, allowed: tuple[float, float]) -> tuple[float, float] | None:
    """Return the inverse depths at which some of this view falls within the other."""
    baseline = float(np.linalg.norm(own.camera.centre - other.camera.centre))
    if baseline == 0 or own.camera.pose[:3, 2] @ other.camera.pose[:3, 2] < _LEAST_FACING:
        return None
    column, row = np.meshgrid(*(np.linspace(0.05, 0.95, 7) * size for size in own.grey.shape[::-1]))
    height, width = other.grey.shape
    sides = np.array([[1, 0, 0], [-1, 0, width], [0, 1, 0], [0, -1, height]]) @ transfer(own.camera, other.camera)
    start, slope = sides[:, :3] @ [column.ravel(), row.ravel(), np.ones(row.size)], sides[:, 3:]
    crossing = -start / np.where(slope == 0, 1e-30 * baseline, slope)
    nearest = min(allowed[1], 1.5 / baseline)  # rays to anything nearer are too far apart to match
    low = np.where(slope >= 0, crossing, 0).max(axis=0).clip(allowed[0])
    high = np.where(slope < 0, crossing, np.inf).min(axis=0).clip(max=nearest)
    inside = low < high
    return (float(low[inside].min()), float(high[inside].max())) if inside.mean() > 0.05 else None


def _slants(own: Picture, up: FloatArray | None) -> list[FloatArray]:
    """Return the inverse depths, up to a factor, of a plane that faces the camera and of a level one."""
    facing = np.ones(own.grey.shape)
    if up is None or not 0.2 < -up @ own.camera.pose[:3, 2] < _OBLIQUE:
        return [facing]
    level = _directions(own) @ (-up @ own.camera.pose[:3, :3])
    return [facing, (level / level.mean()).clip(1e-3)]


def _sure_depths(own: Picture, other: Picture, span: tuple[float, float], slant: FloatArray) -> FloatArray:
    low, high = span[0] / slant.max(), span[1] / max(slant.min(), 0.7)
    count = int(np.clip((high - low) * _rate(own, other, (low + high) / 2) + 3, 16, _MOST_LABELS))
    step = (high - low) / (count - 3)
    search = Search.everywhere((low - step) * slant, step * slant, count, 1)
    edges = colour_steps(np.nan_to_num(own.grey)[..., None])
    labels = sweep(own.grey, edges, Others.of([other.grey], [transfer(own.camera, other.camera)]), search)
    sure = without_specks(labels.best, (labels.margin > 0.3) & (labels.cost < 75), 60)
    return np.column_stack([_directions(own)[sure], (search.base + labels.best * search.step)[sure]])


def _covering(own: Picture, pairs: list[_Pair]) -> list[_Pair]:
    """Choose in turn the view that sees most of what the chosen ones see least."""
    need = np.ones(own.grey.shape)
    chosen: list[_Pair] = []
    pixels = {pair.view: tuple(np.rint(pair.seen[:, :3] @ own.camera.matrix[1::-1].T).astype(int).T) for pair in pairs}
    while pairs and len(chosen) < _MOST:
        chosen.append(best := max(pairs, key=lambda pair: pair.merit * need[pixels[pair.view]].sum()))
        need[pixels[best.view]] *= 1 - best.merit / 2
        pairs = [pair for pair in pairs if pair is not best]
    return chosen


def _main_plane(seen: FloatArray) -> FloatArray:
    """Fit inverse depth by least absolute deviations."""
    rays, inverse, weights = seen[:, :3].T.copy(), seen[:, 3].copy(), np.ones(len(seen))
    for _ in range(12):
        plane = np.linalg.lstsq((rays * weights) @ rays.T, rays @ (weights * inverse))[0]
        weights = 1 / (np.abs(inverse - plane @ rays) + 1e-4 * np.abs(inverse).mean())
    return plane
