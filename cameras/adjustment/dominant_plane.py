"""The subject's dominant plane, by RANSAC (Fischler and Bolles 1981). A grid lies on it where there is no map."""

from collections.abc import Iterable

import numpy as np

from surfrec._arrays import FloatArray

# Set by hand.
_SAMPLE, _TRIALS = 3000, 400  # points or normals that are tested, and planes that are tried
_THICKNESS = 0.03  # of the subject's radius: the distance from a plane within which a point is an inlier
_MAIN_FRACTION = 0.15  # of the subject, that its main plane or its parallel faces must hold
_PARALLEL = np.cos(np.radians(12))  # between the normals of faces that count as parallel
_MAX_ROTATION = np.cos(np.radians(25))  # further, the plane would show one wall of a room at the cost of the rest
_SAME = np.cos(np.radians(3))  # within which the plane that was fitted to the points is the better estimate
_MIN_MEAN_AXIS = 0.3  # the length of the views' mean optical axis; a shorter one means that they surround the subject


def fitted_plane(points: FloatArray, poses: Iterable[FloatArray], normals: FloatArray | None = None) -> FloatArray:
    """Return the frame of the subject's main plane, turned to its commonest `normals`. Its y is the views' up."""
    pose, centre = np.mean(list(poses), axis=0), np.median(points, axis=0)
    toward = -pose[:3, 2] if np.linalg.norm(pose[:3, 2]) > _MIN_MEAN_AXIS else pose[:3, 3] - centre
    toward = toward / np.linalg.norm(toward)
    centre, toward = _main_plane(points, centre, toward)
    if normals is not None:
        toward = _commonest(normals[normals @ toward > _MAX_ROTATION], toward)
    right = np.cross(-pose[:3, 1], toward)
    right = right if np.linalg.norm(right) > 0.1 else np.cross(np.eye(3)[np.abs(toward).argmin()], toward)
    right /= np.linalg.norm(right)
    return np.vstack([np.column_stack([right, np.cross(toward, right), toward, centre]), [0, 0, 0, 1]])


def _main_plane(points: FloatArray, centre: FloatArray, toward: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return a point and the normal of the plane that holds most points, among those that face the cameras, if any."""
    rng = np.random.default_rng(0)
    sample = rng.choice(points, _SAMPLE) - centre
    first, second, third = rng.choice(sample, (3, _TRIALS))
    normals = np.cross(second - first, third - first)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    thickness = _THICKNESS * np.median(np.linalg.norm(sample, axis=1))
    near = np.abs(sample @ normals.T - np.sum(first * normals, axis=1)) < thickness
    score = near.mean(axis=0) * np.abs(normals @ toward) ** 2
    if score.max() <= _MAIN_FRACTION:
        return centre, toward
    held = sample[near[:, score.argmax()]]
    normal = np.linalg.svd(held - held.mean(axis=0), full_matrices=False)[2][2]
    return centre + held.mean(axis=0), normal * np.sign(normal @ toward)


def _commonest(normals: FloatArray, otherwise: FloatArray) -> FloatArray:
    """Return the commonest normal. A portal has no one plane, but most of its faces are parallel."""
    normals = normals[:: len(normals) // _SAMPLE + 1]
    is_alike = normals @ normals.T > _PARALLEL
    if not len(normals) or is_alike.mean(axis=1).max() <= _MAIN_FRACTION:
        return otherwise
    mean = normals[is_alike[is_alike.sum(axis=1).argmax()]].mean(axis=0)
    mean /= np.linalg.norm(mean)
    return mean if mean @ otherwise < _SAME else otherwise
