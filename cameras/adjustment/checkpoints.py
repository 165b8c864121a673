"""Checkpoints: surveyed targets that are kept out of the adjustment, and so test it."""

from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.ground_control import ControlPoints
from surfrec.cameras.adjustment.image_block import triangulated
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.geometry.pinhole import Pinhole

_LEAST_MARK_NOISE = 0.5  # pixels


def checkpoint_records(cameras: list[Pinhole], checkpoints: ControlPoints, error: PoseError) -> list[dict[str, Any]]:
    """Intersect each one's marks, and return its residual with the sigma that was predicted for that.

    A residual is the intersection minus the surveyed position, to the east, to the north and, if surveyed, up.
    """
    records = []
    for number, point in enumerate(triangulated(cameras, checkpoints.observations, len(checkpoints.names))):
        marks = checkpoints.observations.taken(checkpoints.observations.points == number)
        of_poses = sum((size * error.move(name, point)) ** 2 for name, size in error.sigmas.items())
        of_marks = _variance_of_intersection([cameras[view] for view in marks.views], marks.pixels, point)
        variance = of_poses + of_marks + checkpoints.sigma**2 + np.array([0, 0, error.rest**2])
        surveyed, axes = checkpoints.positions[number], checkpoints.is_surveyed[number]
        records.append(
            {
                "name": checkpoints.names[number],
                **dict(zip("xyz", surveyed[axes].tolist(), strict=False)),
                "residual": (point - surveyed)[axes].tolist(),
                "sigma": np.sqrt(variance)[axes].tolist(),
                "survey_sigma": float(checkpoints.sigma[0]),
            }
        )
    return records


def _variance_of_intersection(cameras: list[Pinhole], pixels: FloatArray, point: FloatArray) -> FloatArray:
    misses = np.array([camera.project(point)[:2] for camera in cameras]) - pixels
    noise = max(np.sum(misses**2) / (misses.size - 3), _LEAST_MARK_NOISE**2)
    jacobian = np.vstack([camera.project_jacobian(point)[:2] for camera in cameras])
    return noise * np.diag(np.linalg.pinv(jacobian.T @ jacobian))
