"""A stereo pair, with its calibration in Middlebury's `calib.txt`."""

import re
from pathlib import Path

import numpy as np

from surfrec._arrays import size_text
from surfrec.cameras import Stereo, StereoCalibration
from surfrec.errors import InputError, warn
from surfrec.io.files import AnyPath, about, as_path, find_in, optional_path
from surfrec.io.images.pixels import images_in, read_image
from surfrec.io.text import numbers_in, read_lines


def read_stereo(
    left: AnyPath,
    right: AnyPath | None = None,
    *,
    calib: AnyPath | None = None,
    disparities: tuple[int, int] | None = None,
) -> Stereo:
    """Read a rectified pair, as `surfrec stereo` does.

    Parameters
    ----------
    left : path
        The left image, or a folder with both images and any `calib.txt`.
    right : path, optional
        The right image.
    calib : path, optional
        A calibration in Middlebury's format. Without one the surface is disparity.
    disparities : (int, int), optional
        The lowest and the highest to search. By default they are found.

    Returns
    -------
    cameras.Stereo

    Examples
    --------
    >>> read_stereo("examples/pair").grid.unit
    'mm'
    """
    left, right, calib = stereo_files(as_path(left), optional_path(right), optional_path(calib))
    left_image, right_image = read_image(left), read_image(right)
    if np.array_equal(left_image, right_image):
        raise InputError(f"{left} and {right} are the same picture. A pair needs two viewpoints.")
    if calib is None:
        warn("there is no calibration, so the result is disparity only. Pass --calib for depth.")
    calibration = read_stereo_calibration(calib, left_image.shape) if calib else None
    return Stereo(left_image, right_image, calibration, disparities=disparities, name=f"{left.name} and {right.name}")


def stereo_files(left: Path, right: Path | None, calib: Path | None) -> tuple[Path, Path, Path | None]:
    """Return the two images and any calibration. Without `right`, `left` is their folder."""
    if right is not None:
        return left, right, calib
    return *_find_pair(left), calib or find_in(left, r"calib\.txt")


def _find_pair(folder: Path) -> tuple[Path, Path]:
    if folder.is_file():
        raise InputError(f"{folder}: this is one image. Give the right one too, or their folder.")
    images = images_in(folder)
    for names in (("im0", "im1"), ("left", "right"), ("view1", "view5"), ("im2", "im6")):
        left, right = (next((path for path in images if path.stem.lower() == name), None) for name in names)
        if left and right:
            return left, right
        if alone := left or right:
            raise InputError(f"{folder}: it has {alone.name}, but no {names[bool(left)]}. Restore that image.")
    if len(images) != 2:
        raise InputError(f"{folder}: it is unclear which of its {len(images)} images are the pair. Name the two.")
    return images[0], images[1]


def read_stereo_calibration(path: Path, shape: tuple[int, ...]) -> StereoCalibration:
    """For images of this shape, which may have been resized since."""
    pairs = (re.split(r"\s*[=:]\s*", line, maxsplit=1) for line in read_lines(path))
    entries = {pair[0].lower(): numbers_in(pair[1]) for pair in pairs if len(pair) == 2}
    for name, count in (("cam0", 9), ("baseline", 1), ("cam1", 9), ("doffs", 1), ("width", 1), ("height", 1)):
        if len(entries.get(name) or []) != count and (name in entries or name in ("cam0", "baseline")):
            raise InputError(
                f"{path}: {name} is missing or is not {count} number(s). It needs the lines "
                "`cam0=[f 0 cx; 0 f cy; 0 0 1]` and `baseline=` in millimetres."
            )
    left, baseline = entries["cam0"] or [], (entries["baseline"] or [0])[0]
    offset = (entries.get("doffs") or [(entries.get("cam1") or left)[2] - left[2]])[0]
    height, width = ((entries.get(name) or [0])[0] for name in ("height", "width"))
    scale = shape[1] / width if width > 0 else 1.0
    if height > 0 and abs(height * scale - shape[0]) > 1 + scale:
        raise InputError(f"{path}: it is for {width:g} × {height:g} pixels, but the images are {size_text(shape)}.")
    if scale != 1:
        warn(f"{path}: it is for images {width:g} pixels wide, and was scaled to {shape[1]}.")
    centre = (left[2] + 0.5) * scale - 0.5, (left[5] + 0.5) * scale - 0.5
    with about(path):
        return StereoCalibration(left[0] * scale, baseline, centre, offset * scale, unit="mm")
