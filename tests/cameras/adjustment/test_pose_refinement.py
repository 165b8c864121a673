from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from surfrec.cameras import render
from surfrec.cameras.adjustment.image_block import Observations
from surfrec.cameras.adjustment.pose_refinement import contradict, refined_poses

CAMERAS = render.around([[500, 0, 319.5], [0, 500, 239.5], [0, 0, 1]], 12, 3.0)


def ties():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (300, 3))
    pixels = np.vstack([camera.project(points)[:, :2] for camera in CAMERAS])
    return Observations(*np.divmod(np.arange(len(pixels)), len(points)), rng.normal(pixels, 0.05))


def test_right_poses_stay():
    assert not contradict(CAMERAS, ties())
    assert refined_poses(CAMERAS, ties(), None) is None


def test_a_wrong_focal_length_is_corrected_with_the_rotations_and_the_positions_stay():
    turns = np.tile(np.eye(4), (len(CAMERAS), 1, 1))
    turns[:, :3, :3] = Rotation.from_rotvec(np.random.default_rng(1).normal(0, 1 / 500, (len(CAMERAS), 3))).as_matrix()
    given = [
        replace(camera, matrix=camera.matrix * [1.03, 1.03, 1], pose=camera.pose @ turn)
        for camera, turn in zip(CAMERAS, turns, strict=True)
    ]
    assert contradict(given, ties())
    refined = refined_poses(given, ties(), None)
    assert refined.zoom == pytest.approx(1 / 1.03, abs=1e-3)
    assert np.abs(refined.poses[:, :3, 3] - [camera.centre for camera in CAMERAS]).max() < 3 / 500  # a pixel
