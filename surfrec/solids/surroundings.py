"""Tell an object from its surroundings: by where the cameras look, and by the table or floor that it stands on.

Cameras that walk round an object all aim at it. The subject is what lies in the middle of their pictures, with all that
is joined to it other than through the table, as far as a good part of the views still show it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray, robust_sigma
from surfrec.solids.half_spaces import HalfSpace, sides_of
from surfrec.solids.topology import components
from surfrec.solids.tsdf.facets import COSINE, DEPTH, NORMAL
from surfrec.solids.tsdf.landmarks import Probe
from surfrec.solids.voxel_blocks import find, keys_of, step_of
from surfrec.solids.voxel_sums import Setting

# Set by hand. The range is the typical distance from the cameras to what they saw.
_SAMPLES = 8000  # of each view
_MIN_VIEWS = 4
_MIN_SPREAD = np.sin(np.radians(12)) ** 2  # the variance of the optical axes' directions, for them to meet anywhere
_GAZE = 0.15  # of a picture's size: the sigma of the weight that a point has by its nearness to the middle
_AIMED, _MIN_AIMED = 0.3, 0.7  # how far from the middle a view may show the point of aim; and how many views must
_MIN_FRAMED = 0.3  # the fraction of the views whose pictures a part of the subject lies in
_GAP = 0.025  # of the range; things that are further apart are not joined
_MIN_GAZE = 0.15  # of the main part's weight, which another part needs to belong to the subject too
_ALWAYS_FRAMED, _SPECK = 0.95, 0.01  # or the views that it must lie in; and its points, of the largest part's
_TRAILING, _MOSTLY_FRAMED = 0.005, 0.75  # the points that each side of its box may cut, unless so many views frame them
_MARGIN = 0.08  # of the subject's size, around it
_MIN_LEFT_OUT = 0.1  # of the area seen. Less is no surroundings but the rim of the subject, as a facade's doorstep is

# A table, set by hand.
_TRIALS, _TESTED = 300, 20_000  # planes, and the points that they are tested on
_LEVEL, _PARALLEL = np.cos(np.radians(40)), np.cos(np.radians(30))  # to the way up; and a point's normal to the plane's
_THICKNESS = 0.008  # of the range
_MIN_ON, _MIN_ABOVE = 0.04, 0.03  # the fractions of the points that must lie on it, and above it
_JUST_BELOW = 0.2  # of the range. What lies so near beneath a plane shows that it is the top of a plinth
_CLEARANCE = 4.0  # sigmas of the table's scatter


class Subject(NamedTuple):
    """The half-spaces that hold it, and the fraction of the area seen that they leave out."""

    crop: list[HalfSpace]
    left_out: float


class _Seen(NamedTuple):
    """Points that were seen, with their normals, areas and weights by the gaze, and the fraction that frame each."""

    points: FloatArray
    normals: FloatArray
    areas: FloatArray
    gaze: FloatArray
    framed: FloatArray


def find_subject(probes: Sequence[Probe], setting: Setting) -> Subject | None:
    """Return None if the views aim at no one thing, or show little else."""
    if len(probes) < _MIN_VIEWS or not _share_an_aim(probes):
        return None
    seen = _seen_by(probes)
    is_candidate = seen.framed >= _MIN_FRAMED
    if table := find_table(seen.points, seen.normals, setting, max_beneath=0.02):
        is_candidate &= table.height_of(seen.points) > max(table.clearance, _THICKNESS * setting.distance)
    if not is_candidate.any():
        return None
    points, gaze = seen.points[is_candidate], seen.gaze[is_candidate]
    parts = _clusters((points - setting.origin) / (_GAP * setting.distance))
    weights, axes = np.bincount(parts, gaze), setting.upright_axes()
    sizes = np.bincount(parts)
    is_always_shown = np.bincount(parts, seen.framed[is_candidate]) > _ALWAYS_FRAMED * sizes
    is_subject = (weights >= _MIN_GAZE * weights.max()) | (is_always_shown & (sizes > _SPECK * sizes.max()))
    is_own = is_subject[parts]
    sides = sides_of(_box_around(points[is_own] @ axes.T, seen.framed[is_candidate][is_own]), axes)
    is_beyond = np.array([side.height_of(seen.points) < 0 for side in sides])
    if (left_out := float(np.average(is_beyond.any(axis=0), weights=seen.areas))) < _MIN_LEFT_OUT:
        return None
    return Subject([side for side, beyond in zip(sides, is_beyond, strict=True) if beyond.any()], left_out)


def _box_around(points: FloatArray, framed: FloatArray) -> FloatArray:
    """Return two corners. A thin part that most views frame is held, but not one that trails off, as a root does."""
    held = np.vstack([np.quantile(points, [_TRAILING, 1 - _TRAILING], axis=0), points[framed >= _MOSTLY_FRAMED]])
    margin = _MARGIN * np.ptp(held, axis=0).max()
    return np.array([held.min(axis=0) - margin, held.max(axis=0) + margin])


def _share_an_aim(probes: Sequence[Probe]) -> bool:
    """Tell whether the optical axes meet, at a place that is not merely the empty middle of a room."""
    cameras = [each.facets.camera for each in probes]
    centres, axes = np.array([each.centre for each in cameras]), np.array([each.pose[:3, 2] for each in cameras])
    across = np.eye(3) - axes[:, :, None] * axes[:, None]
    if np.linalg.eigvalsh(across.mean(axis=0))[0] < _MIN_SPREAD:
        return False
    aim = centres[0] + np.linalg.solve(across.sum(axis=0), np.einsum("vij,vj->i", across, centres - centres[0]))

    def aims_there(probe: Probe) -> bool:
        (off_centre,), depth = _off_centre(probe, aim[None]), probe.facets.camera.project(aim)[2]
        own = probe.landmarks.points
        central = probe.facets.camera.project(own[_off_centre(probe, own) < _AIMED])[:, 2]
        return bool(off_centre < _AIMED and len(central) and np.percentile(central, 10) < 1.1 * depth)

    return bool(np.mean([aims_there(each) for each in probes]) >= _MIN_AIMED)


def _off_centre(probe: Probe, points: FloatArray) -> FloatArray:
    """Return how far points lie from the middle of a view. It is 0.5 at its edges, and infinite behind it."""
    with np.errstate(all="ignore"):
        seen = probe.facets.camera.project(points)
    off = np.abs((seen[:, :2] + 0.5) / probe.facets.table.shape[1::-1] - 0.5).max(axis=1)
    return np.where(seen[:, 2] > 0, off, np.inf)


def _seen_by(probes: Sequence[Probe]) -> _Seen:
    samples = [each.facets.sample(_SAMPLES) for each in probes]
    points, fields = map(np.concatenate, zip(*samples, strict=True))
    off = np.concatenate([_off_centre(probe, own) for probe, (own, _) in zip(probes, samples, strict=True)])
    framed = np.mean([_off_centre(each, points) < 0.5 for each in probes], axis=0)
    areas = fields[:, DEPTH] ** 2 / fields[:, COSINE].clip(0.2)
    return _Seen(points, fields[:, NORMAL : NORMAL + 3], areas, np.exp(-((off / _GAZE) ** 2) / 2), framed)


def _clusters(places: FloatArray) -> IntArray:
    """Number the groups of points whose unit cubes touch."""
    cubes, cube_of = np.unique(keys_of(np.floor(places).astype(np.int64)), return_inverse=True)
    beside = find(cubes, cubes[:, None] + step_of(np.indices((3, 3, 3)).reshape(3, -1).T - 1))
    return components(np.nonzero(beside >= 0)[0], beside[beside >= 0], len(cubes))[cube_of]


def find_table(points: FloatArray, normals: FloatArray, setting: Setting, max_beneath: float) -> HalfSpace | None:
    """Find the largest level plane that something stands on, by RANSAC (Fischler and Bolles 1981).

    `max_beneath` is how much may lie just below it, as a fraction of what stands above.
    """
    rng, thickness = np.random.default_rng(0), _THICKNESS * setting.distance
    some = rng.permutation(len(points))[:_TESTED]
    points, normals = points[some] - setting.origin, normals[some]
    if len(level := np.flatnonzero(normals @ setting.up > _LEVEL)) < 3:
        return None
    best, most = None, _MIN_ON * len(points)
    for first, second, third in points[rng.choice(level, (_TRIALS, 3))]:
        normal = np.cross(second - first, third - first)
        normal *= np.sign(normal @ setting.up) / (np.linalg.norm(normal) or 1)
        heights = (points - first) @ normal
        is_on = (np.abs(heights) < thickness) & (normals @ normal > _PARALLEL)
        if normal @ setting.up > _LEVEL and is_on.sum() > most and _bears(heights / setting.distance, max_beneath):
            best, most = is_on, is_on.sum()
    return None if best is None else _fitted(points[best], setting)


def _bears(heights: FloatArray, max_beneath: float) -> bool:
    """Tell whether something stands on a plane, above which points have these heights, in ranges."""
    above, beneath = np.mean(heights > 3 * _THICKNESS), np.mean((heights < -3 * _THICKNESS) & (heights > -_JUST_BELOW))
    return bool(above > _MIN_ABOVE and beneath < max_beneath * above)


def _fitted(points: FloatArray, setting: Setting) -> HalfSpace:
    """Fit a plane, and again without the points that lie off it, such as those at the foot of the object."""
    is_on: BoolArray = np.ones(len(points), bool)
    for _ in range(3):
        middle = points[is_on].mean(axis=0)
        normal = np.linalg.svd(points[is_on] - middle, full_matrices=False)[2][2]
        heights = (points - middle) @ normal
        scatter = robust_sigma(heights)
        is_on = np.abs(heights) <= 3 * scatter
    clearance = max(_CLEARANCE * scatter, setting.voxel)
    return HalfSpace(setting.origin + middle, normal * np.sign(normal @ setting.up), clearance)
