"""Calibrate a camera's noise, and check its poses, on a few of its depth maps before they are fused.

Points sampled from each of these probe maps become landmarks, which are compared with the other maps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray, robust_sigma
from surfrec._threads import in_parallel
from surfrec.cameras.mvs.depth_maps import DepthMaps
from surfrec.exceptions import InputError
from surfrec.solids.tsdf.facets import DEPTH, NORMAL, OFFSET, SIGMA, Facets, facets_of, typical_depth

EARLIER = -1  # in place of a view's index, for the landmarks of the solid so far
_PROBES, _POINTS = 12, 1000  # maps, and landmarks of each
_MAX_FACETS = 80_000  # of each probe map
_SAME_SIDE = 0.7  # the least cosine between the normals of matching points
_SAME_PLACE = 0.03  # of the range; poses that pass the readers' check are better than that
_MIN_LANDMARKS = 200  # landmarks that meet another map
# the least factor on sigma; a laser scanner's frames need it when they are taken for a consumer sensor's
_MIN_SCALE = 0.005
_CONTRADICTED = 0.25  # views contradict the solid if a smaller fraction of its landmarks agrees with them


class Landmarks(NamedTuple):
    """Points on the surface, each with its normal, its sigma, and the view that saw it."""

    points: FloatArray
    normals: FloatArray
    sigma: FloatArray
    view: IntArray

    @classmethod
    def joined(cls, parts: Sequence["Landmarks"]) -> "Landmarks":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Probe(NamedTuple):
    """One map. `pixel` is the size of one at its typical `depth`."""

    number: int
    facets: Facets
    landmarks: Landmarks
    depth: float
    pixel: float


def probe(maps: DepthMaps) -> list[Probe]:
    """Look at maps that are spread over the whole set, or at any that have depths if those have none."""

    def look_at(index: int) -> Probe | None:
        view = maps.make(index)
        if view is None or np.isnan(depth := typical_depth(view)):
            return None
        pixel = depth / view.camera.matrix[0, 0]
        facets = facets_of(view, pixel * (0.5 + (np.isfinite(view.depth).sum() / _MAX_FACETS) ** 0.5))
        points, fields = facets.sample(_POINTS)
        normals, views = fields[:, NORMAL : NORMAL + 3], np.full(len(points), index)
        landmarks = Landmarks(points, normals, fields[:, SIGMA], views)
        return Probe(index, facets, landmarks, depth, pixel) if len(points) else None

    stride = -(-maps.size // _PROBES)
    for first in range(stride):
        if probes := list(filter(None, in_parallel(look_at, range(first, maps.size, stride)))):
            return probes
    raise InputError(f"{maps.name}: no depth was found in any view. Check the poses and the intrinsics.")


def noise_scale(probes: Sequence[Probe], landmarks: Landmarks) -> float:
    """Return the factor on the maps' sigmas that explains their disagreement. It includes their poses' error."""
    gap, own, other, view = map(np.concatenate, zip(*(_gaps(each, landmarks) for each in probes), strict=True))
    if len(gap) < _MIN_LANDMARKS:
        return 1.0
    scale = 1.0
    for _ in range(4):  # the sigmas of the solid so far stay as they are
        sigma = np.hypot(scale * own, np.where(view == EARLIER, 1, scale) * other)
        scale = max(scale * robust_sigma(gap / sigma), _MIN_SCALE)
    return scale


def refuse_contradiction(probes: Sequence[Probe], earlier: Landmarks, name: str) -> None:
    """Refuse views that see through the solid so far.

    Landmarks behind their surface may be occluded, and do not count.
    """
    before = []
    for own in probes:
        seen, depth, fields = _in_view(own, earlier)
        faces_it = np.sum(earlier.normals[seen] * (own.facets.camera.centre - earlier.points[seen]), axis=1) > 0
        before.append((1 - depth / fields[:, DEPTH])[faces_it])
    gaps = np.concatenate(before)
    judged = gaps[gaps > -_SAME_PLACE]
    if len(judged) > _MIN_LANDMARKS and (fraction := np.mean(judged < _SAME_PLACE)) < _CONTRADICTED:
        raise InputError(
            f"{name}: these views contradict the solid so far, as only {fraction:.0%} of it lies where they see it. "
            "Give poses in its frame, or start a new result."
        )


def _in_view(own: Probe, landmarks: Landmarks) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return which of the other views' landmarks fall within a map, their depths, and the facets there."""
    table = own.facets.table
    with np.errstate(all="ignore"):
        column, row, depth = own.facets.camera.project(landmarks.points).T
    is_inside = (depth > 0) & (row > 0) & (column > 0) & (row < table.shape[0] - 1) & (column < table.shape[1] - 1)
    seen = np.flatnonzero(is_inside & (landmarks.view != own.number))
    return seen, depth[seen], table[np.rint(row[seen]).astype(int), np.rint(column[seen]).astype(int)]


def _gaps(own: Probe, landmarks: Landmarks) -> tuple[FloatArray, FloatArray, FloatArray, IntArray]:
    """For the other views' landmarks that one view sees, return its distance from them, both sigmas, and their view."""
    seen, depth, fields = _in_view(own, landmarks)
    meets = np.abs(depth / fields[:, DEPTH] - 1) < _SAME_PLACE
    meets &= np.sum(fields[:, NORMAL : NORMAL + 3] * landmarks.normals[seen], axis=1) > _SAME_SIDE
    fields, met = fields[meets], Landmarks(*(each[seen[meets]] for each in landmarks))
    gap = np.sum(fields[:, NORMAL : NORMAL + 3] * (met.points - own.facets.camera.centre), axis=1) + fields[:, OFFSET]
    return gap, fields[:, SIGMA], met.sigma, met.view
