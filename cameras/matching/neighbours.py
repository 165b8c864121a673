"""Which views overlap, and at what depths, from sweeps of thumbnails. No sparse points are needed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.matching.filling import without_specks
from surfrec.cameras.matching.sweep import Picture, pixel_rate, sweep, transfer

THUMBNAIL_PIXELS = 16_000
_RANKS = (0, 1, 2, 3, 4, 6, 9, 14, 22, 35)  # by distance; the far ones serve video, whose near frames have no baseline
_MOST = 4
_GOOD_ANGLE = np.radians(6)  # between two rays; smaller ones count for less
_LEAST_ANGLE = np.radians(0.5)
_LEAST_SHARE = 0.03  # of a view that a neighbour must match


class Neighbourhood(NamedTuple):
    views: list[int]
    low: float  # inverse depth
    high: float


def find_neighbours(index: int, thumbnails: Sequence[Picture], points: FloatArray | None) -> Neighbourhood | None:
    own = thumbnails[index]
    spans = {k: span for k, other in enumerate(thumbnails) if k != index and (span := _shared_span(own, other, points))}
    nearest = sorted(spans, key=lambda k: float(np.linalg.norm(thumbnails[k].camera.centre - own.camera.centre)))
    found = []
    for other in (nearest[rank] for rank in _RANKS if rank < len(nearest)):
        inverse = _sure_depths(own, thumbnails[other], *spans[other])
        if (share := len(inverse) / own.colours[..., 0].size) > _LEAST_SHARE:
            rate = pixel_rate(own, thumbnails[other], middle := float(np.median(inverse)))
            if (angle := rate * middle / own.camera.matrix[0, 0]) > _LEAST_ANGLE:
                found.append((share * min(angle / _GOOD_ANGLE, 1) ** 2, other, inverse, rate))
    found = sorted(found, key=lambda each: -each[0])[:_MOST]
    if not found:
        return None
    ends = np.array([np.percentile(inverse, [0.3, 99.7]) for _, _, inverse, _ in found])
    low, high = ends[:, 0].min(), ends[:, 1].max()
    margin = 0.35 * (high - low) + 3 / max(each[3] for each in found)
    return Neighbourhood([each[1] for each in found], max(low - margin, 0), high + margin)


def _shared_span(own: Picture, other: Picture, points: FloatArray | None) -> tuple[float, float] | None:
    """The inverse depths at which some of this view falls within the other."""
    baseline = float(np.linalg.norm(own.camera.centre - other.camera.centre))
    if baseline == 0 or own.camera.pose[:3, 2] @ other.camera.pose[:3, 2] < 0.5:
        return None
    column, row = np.meshgrid(*(np.linspace(0.05, 0.95, 7) * size for size in own.colours.shape[1::-1]))
    height, width = other.colours.shape[:2]
    sides = np.array([[1, 0, 0], [-1, 0, width], [0, 1, 0], [0, -1, height]]) @ transfer(own.camera, other.camera)
    start, slope = sides[:, :3] @ [column.ravel(), row.ravel(), np.ones(row.size)], sides[:, 3:]
    crossing = -start / np.where(slope == 0, 1e-30 * baseline, slope)
    low = np.where(slope >= 0, crossing, 0).max(axis=0).clip(0)
    high = (
        np.where(slope < 0, crossing, np.inf).min(axis=0).clip(max=1 / baseline)
    )  # nothing is nearer than the baseline
    if np.mean(inside := low < high) < 0.1:
        return None
    span = float(low[inside].min()), float(high[inside].max())
    if points is not None:
        x, y, depth = own.camera.project(points).T
        seen = (depth > 0) & (x > 0) & (y > 0) & (x < own.colours.shape[1]) & (y < own.colours.shape[0])
        if seen.sum() >= 20:
            far, near = np.percentile(1 / depth[seen], [1, 99])
            span = max(span[0], far / 1.5), min(span[1], near * 1.5)
    return span if span[0] < span[1] else None


def _sure_depths(own: Picture, other: Picture, low: float, high: float) -> FloatArray:
    count = int(np.clip((high - low) * pixel_rate(own, other, (low + high) / 2) // 16 + 1, 1, 16)) * 16
    step = (high - low) / (count - 1)
    labels = sweep(own, [other], low - step, step, count)
    sure = without_specks((labels.best / step).astype(np.float32), (labels.margin > 0.3) & (labels.cost < 80), 60)
    return labels.best[sure]
