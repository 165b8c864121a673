"""Stereo calibration in Middlebury's `calib.txt`, and intrinsics."""

import re
from pathlib import Path

from surfrec._arrays import size_text
from surfrec.cameras import StereoCalibration
from surfrec.errors import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import about, find_in
from surfrec.io.images.pixels import images_in
from surfrec.io.text import numbers_in, read_lines, read_matrix


def read_intrinsics(path: Path) -> Pinhole:
    with about(path):
        return Pinhole(read_matrix(path, (3, 3), (4, 4), (3, 4))[:3, :3])


def find_pair(folder: Path) -> tuple[Path, Path, Path | None]:
    """The left image, the right image and any calibration in a folder."""
    if folder.is_file():
        raise InputError(f"{folder}: this is one image. Give the right one too, or their folder.")
    images = images_in(folder)
    for names in (("im0", "im1"), ("left", "right"), ("view1", "view5"), ("im2", "im6")):
        left, right = (next((path for path in images if path.stem.lower() == name), None) for name in names)
        if left and right:
            return left, right, find_in(folder, r"calib\.txt")
        if left or right:
            raise InputError(
                f"{folder}: it has {(left or right).name}, but no {names[bool(left)]}. Restore that image."  # type: ignore[union-attr]
            )
    if len(images) != 2:
        raise InputError(f"{folder}: it is unclear which of its {len(images)} images are the pair. Name the two.")
    return images[0], images[1], find_in(folder, r"calib\.txt")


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
