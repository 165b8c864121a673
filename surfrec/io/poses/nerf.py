"""The `transforms.json` of NeRF, Instant NGP and Nerfstudio."""

from pathlib import Path
from typing import Any

import numpy as np

from surfrec.errors import InputError
from surfrec.geometry.lenses import Lens
from surfrec.io.files import files_in, match_name
from surfrec.io.images.pixels import IMAGE_SUFFIXES, stored_shape
from surfrec.io.poses.conventions import Convention, WrittenPoses
from surfrec.io.poses.poses import Poses, Shot

DEPTH_KEYS = ("depth_file_path", "depth_path")


def read_transforms(path: Path, data: dict[str, Any]) -> Poses:
    """What a frame does not say of its lens, the file says for all."""
    frames = [{**data, **frame} for frame in data["frames"]]
    matrices = np.array([frame["transform_matrix"] for frame in frames], float)
    written = WrittenPoses.of_matrices(matrices, path, Convention(axes="opengl"))
    shots = [_shot(frame, path.parent) for frame in frames]
    return Poses.of(shots, written, "NeRF transforms")


def _shot(frame: dict[str, Any], folder: Path) -> Shot:
    model = frame.get("camera_model", "OPENCV_FISHEYE" if frame.get("is_fisheye") else "OPENCV")
    if model not in ("OPENCV", "OPENCV_FISHEYE", "PINHOLE", "SIMPLE_PINHOLE", "SIMPLE_RADIAL", "RADIAL"):
        raise InputError(f"the lens model {model} is not supported. Undistort the images first.")
    height, width = (int(frame["h"]), int(frame["w"])) if "w" in frame else _shape_of(folder / frame["file_path"])
    fx = frame.get("fl_x") or width / 2 / np.tan(frame["camera_angle_x"] / 2)
    fy = frame.get("fl_y") or (height / 2 / np.tan(frame["camera_angle_y"] / 2) if "camera_angle_y" in frame else fx)
    cx, cy = frame.get("cx", width / 2) - 0.5, frame.get("cy", height / 2) - 0.5  # its pixel centres are at halves
    radial, tangential = ([frame.get(key, 0) for key in keys] for keys in (("k1", "k2", "k3", "k4"), ("p1", "p2")))
    lens = Lens("equidistant" if model == "OPENCV_FISHEYE" else "perspective", radial=radial, tangential=tangential)
    return Shot.through(frame["file_path"], np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), lens, (height, width))


def _shape_of(image: Path) -> tuple[int, int]:
    """The first of these files leave the extension out."""
    found = match_name(image.name, files_in(image.parent, IMAGE_SUFFIXES))
    if found is None:
        raise InputError(f"it gives no image size, and {image} is missing. Restore that.")
    return stored_shape(found)
