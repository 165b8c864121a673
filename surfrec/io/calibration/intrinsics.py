"""Files of a camera's intrinsics, and of its subject's mask."""

import re
from pathlib import Path

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, size_text
from surfrec.cameras.adjustment.pose_checks import mistake_in_size
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import AnyPath, about, as_path
from surfrec.io.images.pixels import read_mask
from surfrec.io.text import read_json, read_matrix, read_text

_SAME_PROPORTIONS, _RESIZED = 0.03, 1.25  # within this fraction of one aspect ratio; and the least factor of a resize


def read_intrinsics(path: AnyPath) -> Pinhole:
    """Read a matrix by rows or by columns, the four numbers fx, fy, cx and cy, or the JSON of Open3D."""
    path = as_path(path)
    with about(path):
        is_json = read_text(path).lstrip().startswith("{")
        matrix = _from_json(path) if is_json else read_matrix(path, (3, 3), (4, 4), (3, 4), (1, 4))
        if len(matrix) == 1:
            fx, fy, cx, cy = matrix[0]
            matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
        matrix = matrix[:3, :3]
        return Pinhole(matrix.T if matrix[2, :2].any() and not matrix[:2, 2].any() else matrix)


def read_intrinsics_for(path: AnyPath, shape: tuple[int, ...]) -> Pinhole:
    """Read intrinsics, and rescale them if their principal point shows that the images were resized, not cropped."""
    lens = read_intrinsics(path)
    for mistake in mistake_in_size(lens, shape):
        across, down = mistake.value
        if abs(across / down - 1) < _SAME_PROPORTIONS and max(across, 1 / across) > _RESIZED:
            warn(f"{path}: {mistake.cause}, and were scaled to {size_text(shape)}. A crop needs its own.")
            return lens.scaled((across * down) ** 0.5)
    return lens


def size_of(size: str | tuple[int, int] | None) -> tuple[int, int] | None:
    """Parse the width and the height of `calibrated_for`."""
    if size is None:
        return None
    numbers = [int(each) for each in re.findall(r"\d+", str(size))]
    if len(numbers) != 2 or not all(numbers):
        raise InputError(f"{option('calibrated_for')} takes a width and a height, as in 640x480, not {size!r}.")
    return numbers[0], numbers[1]


def _from_json(path: Path) -> FloatArray:
    data = read_json(path, "intrinsics")
    try:
        if "fx" in data:
            centre = ("cx", "cy") if "cx" in data else ("ppx", "ppy")  # as RealSense calls it
            return np.array([[data[key] for key in ("fx", "fy", *centre)]], float)
        return np.array(next(data[key] for key in ("intrinsic_matrix", "K", "cam_K") if key in data), float).reshape(
            3, 3
        )
    except (StopIteration, LookupError, ValueError, TypeError):
        raise InputError(f"{path}: it has no intrinsic_matrix, and no fx, fy, cx and cy. Add either.") from None


def read_mask_for(path: AnyPath, shape: tuple[int, ...]) -> BoolArray:
    """Read a mask, which must have the size of the images."""
    mask = read_mask(as_path(path))
    if mask.shape != shape[:2]:
        raise InputError(
            f"{path}: the mask is {size_text(mask.shape)}, but the images are {size_text(shape)}. Resize it."
        )
    return mask
