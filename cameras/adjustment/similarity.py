"""Absolute orientation: the seven-parameter similarity (Helmert) transform that puts a model onto known positions.

Umeyama's (1991) closed form gives the start, and generalized least squares the result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.gnss import ACROSS_AND_UP, KnownPositions
from surfrec.cameras.adjustment.image_block import moved_points
from surfrec.cameras.adjustment.pose_error import RIGID, PoseError

# Set by hand.
_MAX_TILT = 0.3  # radians, of sigma; with more, the positions lie too nearly on a line to say which way is up
_ROUNDS = 6  # of Gauss-Newton
_VARIANCE_ROUNDS = 20  # iterations of the estimate of the variance


class SimilarityFit(NamedTuple):
    """The 4×4 similarity onto the map, and the chi-square that is left, with its degrees of freedom."""

    similarity: FloatArray
    misfit: float
    freedom: int


def fit_similarity(points: FloatArray, anchors: KnownPositions) -> SimilarityFit | None:
    """Fit the similarity. `anchors.views` index the points. Return None if the anchors leave it undetermined."""
    from scipy.spatial.transform import Rotation

    if len(anchors.views) < 3:
        return None
    own = points[anchors.views]
    similarity, whiten = _rough_similarity(own, anchors), _whitener(anchors)
    for _ in range(_ROUNDS):
        moved = moved_points(own, similarity)
        middle = moved.mean(axis=0)
        design, off = (
            (whiten @ _jacobian(moved)).reshape(-1, 7),
            (whiten @ (anchors.positions - moved).T[..., None]).ravel(),
        )
        step = np.linalg.lstsq(design, off)[0]
        change = np.eye(4)
        change[:3, :3] = np.exp(step[3].clip(-1, 1)) * Rotation.from_rotvec(step[:3]).as_matrix()
        change[:3, 3] = middle + step[4:] - change[:3, :3] @ middle
        similarity = change @ similarity
    variances_of_parameters = np.diag(np.linalg.inv(design.T @ design + 1e-9 * np.eye(7)))
    is_fixed = variances_of_parameters[:4].max() < _MAX_TILT**2
    return SimilarityFit(similarity, float(np.sum((off - design @ step) ** 2)), len(off) - 7) if is_fixed else None


def with_error_as_found(points: FloatArray, anchors: KnownPositions) -> KnownPositions:
    """Widen the anchors' covariance until it explains their residuals, horizontally and vertically apart.

    This is Helmert's variance component estimation: each of their `error_patterns` gets the variance of greatest
    restricted likelihood. If an altitude that drifts during the flight were taken for scatter, it would tilt the map.
    """
    if (
        fitted_similarity := fit_similarity(points, anchors)
    ) is None or fitted_similarity.misfit <= fitted_similarity.freedom:
        return anchors
    patterns, own, widened = anchors.error_patterns(), points[anchors.views], anchors
    off = anchors.positions - moved_points(own, fitted_similarity.similarity)
    variances = np.tile((ACROSS_AND_UP @ off.var(axis=0))[:, None], len(patterns)) / len(patterns)  # (axes, patterns)
    for _ in range(_VARIANCE_ROUNDS):
        tried = anchors._replace(covariance=anchors.covariance + np.tensordot(variances, patterns, 1))
        if (fitted_similarity := fit_similarity(points, tried)) is None:
            variances /= 2
            continue
        widened, moved = tried, moved_points(own, fitted_similarity.similarity)
        precision, moves = np.linalg.inv(widened.covariance), _jacobian(moved)
        weighted_off, weighted_moves = precision @ (anchors.positions - moved).T[..., None], precision @ moves
        normal = np.einsum("aik,ail->kl", moves, weighted_moves)
        of_residuals = precision - weighted_moves @ np.linalg.solve(normal, weighted_moves.transpose(0, 2, 1))
        found, expected = (
            ACROSS_AND_UP @ np.tensordot(each, patterns, ((1, 2), (1, 2)))
            for each in (weighted_off * weighted_off.transpose(0, 2, 1), of_residuals)
        )
        is_seen = expected * variances > 1e-6  # a pattern that a similarity absorbs leaves no trace in the misfit
        variances = variances * is_seen * found / np.where(is_seen, expected, 1)
    return widened


def similarity_error(points: FloatArray, anchors: KnownPositions, blank: PoseError) -> PoseError:
    """Return the uncertainty of the similarity, as a pose error. `points` are on the map."""
    moves = np.stack([blank.move(name, points[anchors.views]) for name in RIGID], -1)
    design = (_whitener(anchors) @ moves.transpose(1, 0, 2)).reshape(-1, len(RIGID))
    sigmas = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    return replace(blank, sigmas=dict(zip(RIGID, sigmas.tolist(), strict=True)))


def _jacobian(points: FloatArray) -> FloatArray:
    """Return the Jacobian (3, points, 7): how each coordinate follows three rotations, a scale and three shifts."""
    arms = points - points.mean(axis=0)
    rotations, shifts = (
        [np.cross(axis, arms) for axis in np.eye(3)],
        [np.broadcast_to(axis, arms.shape) for axis in np.eye(3)],
    )
    return np.stack([*rotations, arms, *shifts], -1).transpose(1, 0, 2)


def _whitener(anchors: KnownPositions) -> FloatArray:
    return np.linalg.inv(np.linalg.cholesky(anchors.covariance))


def _rough_similarity(own: FloatArray, anchors: KnownPositions) -> FloatArray:
    """Fit without regard to the covariance (Umeyama 1991)."""
    source, wanted = own - own.mean(axis=0), anchors.positions - anchors.positions.mean(axis=0)
    left, strengths, right = np.linalg.svd(wanted.T @ source)
    signs = np.array([1, 1, np.linalg.det(left @ right)])
    similarity = np.eye(4)
    similarity[:3, :3] = left * signs @ right * (strengths @ signs) / max(np.sum(source**2), 1e-300)
    similarity[:3, 3] = anchors.positions.mean(axis=0) - similarity[:3, :3] @ own.mean(axis=0)
    return similarity
