"""Choose the plane on which a subject lives, if that is not the map."""

from collections.abc import Iterable

import numpy as np

from surfrec._arrays import FloatArray

_ALIKE = np.cos(np.radians(12))  # between the normals of faces that count as parallel
_MOST_TURN = np.cos(np.radians(25))  # further, the plane would show one wall of a room at the cost of the rest
_SAME = np.cos(np.radians(3))  # within which a plane that was fitted to the points is the better estimate
_MAIN_SHARE = 0.15  # of the subject, that its main plane or its parallel faces must hold


def fitted_plane(points: FloatArray, poses: Iterable[FloatArray], normals: FloatArray | None = None) -> FloatArray:
    """Return the frame of the subject's main plane, turned to its commonest `normals`. Its y is the views' up."""
    pose, centre = np.mean(list(poses), axis=0), np.median(points, axis=0)
    toward = -pose[:3, 2] if np.linalg.norm(pose[:3, 2]) > 0.3 else pose[:3, 3] - centre
    toward = toward / np.linalg.norm(toward)
    centre, toward = _main_plane(points, centre, toward)
    if normals is not None:
        toward = _commonest(normals[normals @ toward > _MOST_TURN], toward)
    right = np.cross(-pose[:3, 1], toward)
    right = right if np.linalg.norm(right) > 0.1 else np.cross(np.eye(3)[np.abs(toward).argmin()], toward)
    right /= np.linalg.norm(right)
    return np.vstack([np.column_stack([right, np.cross(toward, right), toward, centre]), [0, 0, 0, 1]])


def _main_plane(points: FloatArray, centre: FloatArray, toward: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a point and the normal of the plane that holds most points, among those that face the cameras, if any."""
    rng = np.random.default_rng(0)
    sample = rng.choice(points, 3000) - centre
    first, second, third = rng.choice(sample, (3, 400))
    normals = np.cross(second - first, third - first)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    thickness = 0.03 * np.median(np.linalg.norm(sample, axis=1))
    near = np.abs(sample @ normals.T - np.sum(first * normals, axis=1)) < thickness
    merit = near.mean(axis=0) * np.abs(normals @ toward) ** 2
    if merit.max() <= _MAIN_SHARE:
        return centre, toward
    held = sample[near[:, merit.argmax()]]
    normal = np.linalg.svd(held - held.mean(axis=0), full_matrices=False)[2][2]
    return centre + held.mean(axis=0), normal * np.sign(normal @ toward)


def _commonest(normals: FloatArray, otherwise: FloatArray) -> FloatArray:
    """A portal has no one plane, but most of its faces are parallel. Its steps and soffits then stand as walls."""
    normals = normals[:: len(normals) // 3000 + 1]
    is_alike = normals @ normals.T > _ALIKE
    if not len(normals) or is_alike.mean(axis=1).max() <= _MAIN_SHARE:
        return otherwise
    mean = normals[is_alike[is_alike.sum(axis=1).argmax()]].mean(axis=0)
    mean /= np.linalg.norm(mean)
    return mean if mean @ otherwise < _SAME else otherwise
