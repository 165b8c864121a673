"""Find the photograph that each pose means, and fit its camera to the file's size and orientation."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from surfrec._arrays import size_text
from surfrec.exceptions import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import match_name, plain_text
from surfrec.io.images.pixels import orientation, stored_shape
from surfrec.io.poses.shots import Shot


def files_of(names: Sequence[str], paths: Sequence[Path], source: Path) -> dict[Path, int]:
    """Return the index of each file's name. Folders in a name tell files of the same name apart."""
    by_stem = defaultdict(list)
    for path in paths:
        by_stem[plain_text(path.name.partition(".")[0])].append(path)
    claims = defaultdict(list)
    for index, whole in enumerate(names):
        *folders, name = re.split(r"[\\/]+", plain_text(whole.strip()))
        alike = [path for path in by_stem[name.partition(".")[0]] if match_name(name, [path])]
        ranks = {path: (_common_folders(folders, path), -len(path.parts)) for path in alike}
        if meant := match_name(whole, [path for path in alike if ranks[path] == max(ranks.values())]):
            claims[meant].append((ranks[meant], index))
    for path, ((rank, index), *others) in ((path, sorted(each, reverse=True)) for path, each in claims.items()):
        if others and others[0][0] == rank:
            raise InputError(f"{source}: {names[others[0][1]]} and {names[index]} both mean {path}. Rename one.")
    return {path: max(each)[1] for path, each in claims.items()}


def fitted(path: Path, shot: Shot) -> tuple[Pinhole, bool]:
    """Return the camera, and whether to turn the image by its EXIF, which is done only if its shape demands that.

    Most tools pose an image as it is stored.
    """
    stored, matrix = stored_shape(path), shot.camera.matrix
    wanted = np.array(shot.shape or 2 * matrix[1::-1, 2] + 1)
    for shape, upright in [(stored, False)] + [(stored[::-1], True)] * (orientation(path) > 4):
        down, across = shape / wanted
        if shot.shape is None and max(abs(down - 1), abs(across - 1)) < 0.2:
            return shot.camera, upright
        if shot.shape and abs(down - across) * max(wanted) <= 2 * max(across, 1):
            if shape != shot.shape:
                warn(
                    f"the images are {size_text(shape)}, not the {size_text(shot.shape)} of their calibration, "
                    "which was scaled."
                )
            return shot.camera.scaled(across, down), upright
    rows, columns = wanted.round().astype(int)
    remedy = (
        "Use the original, or calibrate again" if shot.shape else f"If resized, give --calibrated-for {columns}x{rows}"
    )
    raise InputError(
        f"{path}: its size is {size_text(stored)}, but its calibration suits {size_text((rows, columns))}. "
        f"It was cropped, turned or resized since. {remedy}."
    )


def _common_folders(folders: list[str], path: Path) -> int:
    pairs = zip(reversed(folders), map(plain_text, reversed(path.parent.parts)), strict=False)
    return next((count for count, (one, other) in enumerate([*pairs, ("", None)]) if one != other), 0)
