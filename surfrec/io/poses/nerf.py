"""The `transforms.json` of NeRF, Instant NGP and Nerfstudio."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.exceptions import InputError, warn
from surfrec.geometry.lenses import Lens
from surfrec.geometry.pose_conventions import Convention, WrittenPoses
from surfrec.io.files import files_in, match_name, require_file
from surfrec.io.images.pixels import IMAGE_SUFFIXES, stored_shape
from surfrec.io.poses.shots import Poses, Shot

DEPTH_KEYS = ("depth_file_path", "depth_path")
_TERMS = ("k1", "k2", "k3", "k4", "p1", "p2")  # in the order of Nerfstudio's `distortion_params`
_OF_A_LENS, _READ = (
    re.compile(r"(?i)distor|dist_?coef|fisheye|mask|^k[5-9]$|^s[xy]?[1-4]$"),
    {"distortion_params", "is_fisheye", "mask_path"},
)


def read_transforms(path: Path, data: dict[str, Any]) -> Poses:
    """What a frame does not say of its lens, the file says for all."""
    frames = [{**data, **frame} for frame in data["frames"]]
    matrices = np.array([frame["transform_matrix"] for frame in frames], float)
    written = WrittenPoses.of_matrices(matrices, path, Convention(axes="opengl"))
    if unread := sorted(
        {key for frame in frames for key in frame if _OF_A_LENS.search(key) and np.any(frame[key])} - _READ
    ):
        warn(f"{path.name}: {', '.join(unread)} is not understood, and is not used. A lens takes {', '.join(_TERMS)}.")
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
    listed = frame.get("distortion_params", [])
    if len(listed) not in (0, len(_TERMS)):
        raise InputError(f"its distortion_params must be the six numbers {', '.join(_TERMS)}.")
    terms = [frame.get(key, 0) for key in _TERMS] if any(key in frame for key in _TERMS) else listed or [0] * 6
    lens = Lens("equidistant" if model == "OPENCV_FISHEYE" else "perspective", radial=terms[:4], tangential=terms[4:])
    shot = Shot.through(frame["file_path"], np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), lens, (height, width))
    return shot._replace(
        mask=require_file(folder / mask.replace("\\", "/")) if (mask := frame.get("mask_path")) else None
    )


def _shape_of(image: Path) -> tuple[int, int]:
    """The first of these files leave the extension out."""
    found = match_name(image.name, files_in(image.parent, IMAGE_SUFFIXES))
    if found is None:
        raise InputError(f"it gives no image size, and {image} is missing. Restore that.")
    return stored_shape(found)
