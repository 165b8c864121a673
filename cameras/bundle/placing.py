"""Move, turn and scale a model as a whole onto its anchors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.bundle.anchors import Fixes
from surfrec.cameras.bundle.block import moved_points
from surfrec.cameras.posed.pose_error import RIGID, PoseError

_MOST_TILT = 0.3  # radians, of sigma; with more, the anchors lie too nearly on a line to say which way is up


class Placing(NamedTuple):
    """The 4×4 similarity onto the map, and the squared misfit in sigmas that is left, with its degrees of freedom."""

    similarity: FloatArray
    misfit: float
    freedom: int


def place(points: FloatArray, anchors: Fixes) -> Placing | None:
    """Fit by generalised least squares. `anchors.views` index the points. Return None if they cannot fix a model."""
    from scipy.spatial.transform import Rotation

    if len(anchors.views) < 3:
        return None
    own = points[anchors.views]
    similarity, whiten = _rough_similarity(own, anchors), _whitener(anchors)
    for _ in range(6):
        moved = moved_points(own, similarity)
        middle = moved.mean(axis=0)
        turns = [np.cross(axis, moved - middle) for axis in np.eye(3)]
        moves = np.stack([*turns, moved - middle, *(np.broadcast_to(axis, moved.shape) for axis in np.eye(3))], -1)
        design, off = (whiten @ each.transpose(1, 0, 2) for each in (moves, (anchors.positions - moved)[..., None]))
        design, off = design.reshape(-1, 7), off.ravel()
        step = np.linalg.lstsq(design, off)[0]
        change = np.eye(4)
        change[:3, :3] = np.exp(step[3].clip(-1, 1)) * Rotation.from_rotvec(step[:3]).as_matrix()
        change[:3, 3] = middle + step[4:] - change[:3, :3] @ middle
        similarity = change @ similarity
    doubt = np.diag(np.linalg.inv(design.T @ design + 1e-9 * np.eye(7)))
    is_fixed = doubt[:4].max() < _MOST_TILT**2
    return Placing(similarity, float(np.sum((off - design @ step) ** 2)), len(off) - 7) if is_fixed else None


def error_of_placing(points: FloatArray, anchors: Fixes, blank: PoseError) -> PoseError:
    """Return the doubt that is left in where a model lies. `points` are on the map."""
    moves = np.stack([blank.move(name, points[anchors.views]) for name in RIGID], -1)
    design = (_whitener(anchors) @ moves.transpose(1, 0, 2)).reshape(-1, len(RIGID))
    sigmas = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    return replace(blank, sigmas=dict(zip(RIGID, sigmas.tolist(), strict=True)))


def _whitener(anchors: Fixes) -> FloatArray:
    return np.linalg.inv(np.linalg.cholesky(anchors.covariance))


def _rough_similarity(own: FloatArray, anchors: Fixes) -> FloatArray:
    """Fit without regard to the covariance (Umeyama 1991)."""
    source, wanted = own - own.mean(axis=0), anchors.positions - anchors.positions.mean(axis=0)
    left, strengths, right = np.linalg.svd(wanted.T @ source)
    signs = np.array([1, 1, np.linalg.det(left @ right)])
    similarity = np.eye(4)
    similarity[:3, :3] = left * signs @ right * (strengths @ signs) / max(np.sum(source**2), 1e-300)
    similarity[:3, 3] = anchors.positions.mean(axis=0) - similarity[:3, :3] @ own.mean(axis=0)
    return similarity
