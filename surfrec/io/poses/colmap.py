"""COLMAP's sparse models, as text or binary."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.errors import InputError
from surfrec.geometry.pinhole import Pinhole
from surfrec.io.files import about
from surfrec.io.text import read_lines, read_text

# In the order of their numbers, with their counts of parameters.
_MODELS = {
    "SIMPLE_PINHOLE": 3,
    "PINHOLE": 4,
    "SIMPLE_RADIAL": 4,
    "RADIAL": 5,
    "OPENCV": 8,
    "OPENCV_FISHEYE": 8,
    "FULL_OPENCV": 12,
    "FOV": 5,
    "SIMPLE_RADIAL_FISHEYE": 4,
    "RADIAL_FISHEYE": 5,
    "THIN_PRISM_FISHEYE": 12,
}
Lens = tuple[str, int, int, list[float]]  # model, width, height and parameters
Placed = tuple[str, list[float], int]  # name, quaternion and translation, and the lens's number


class Shot(NamedTuple):
    """A photograph's camera, and the rows and columns for which that holds, if they are known."""

    name: str
    camera: Pinhole
    shape: tuple[int, int] | None


def is_model(folder: Path) -> bool:
    return any((folder / f"cameras.{kind}").is_file() for kind in ("bin", "txt"))


def read_model(folder: Path) -> tuple[list[Shot], FloatArray | None]:
    """The shots, and the sparse points if there are any."""
    try:
        with about(folder):
            lenses, placed, points = _read_binary(folder) if (folder / "cameras.bin").exists() else _read_text(folder)
            shots = [_shot(name, pose, lenses[lens]) for name, pose, lens in placed]
    except InputError:
        raise
    except (ValueError, LookupError, struct.error, OverflowError, FileNotFoundError) as error:
        raise InputError(f"{folder}: the COLMAP model is damaged or cut off ({error!r}). Export it again.") from None
    return shots, np.array(points) if points else None


def pose_from_quaternion(w: float, x: float, y: float, z: float) -> FloatArray:
    """The 4×4 matrix of the rotation."""
    from scipy.spatial.transform import Rotation

    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_quat([x, y, z, w]).as_matrix()
    return pose


def _shot(name: str, numbers: list[float], lens: Lens) -> Shot:
    model, width, height, values = lens
    if model not in ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV") or any(
        values[9:]
    ):
        raise InputError(
            f"the lens model {model} is not supported. Run `colmap image_undistorter`, and use its output."
        )
    fx, fy, cx, cy, *distortion = [values[0], *values] if model.startswith(("SIMPLE", "RADIAL")) else values
    pose = pose_from_quaternion(*numbers[:4]).T
    pose[:3, 3] = -pose[:3, :3] @ numbers[4:]
    matrix = np.array([[fx, 0, cx - 0.5], [0, fy, cy - 0.5], [0, 0, 1]])  # COLMAP's pixel centres are at halves
    return Shot(name, Pinhole(matrix, pose, tuple(distortion[:5])), (height, width))


def _read_text(folder: Path) -> tuple[dict[int, Lens], list[Placed], list[list[float]]]:
    rows = (line.split() for line in read_lines(folder / "cameras.txt"))
    lenses = {int(row[0]): (row[1], int(row[2]), int(row[3]), [float(each) for each in row[4:]]) for row in rows}
    placed, lines = [], iter(read_text(folder / "images.txt").split("\n"))
    for line in lines:
        # A line of observations follows each pose. It may be empty or lost, and it holds only numbers.
        row = line.strip().split(None, 9)
        if row and not row[0].startswith("#") and any(letter.isalpha() and letter not in "eE" for letter in row[-1]):
            placed.append((row[9], [float(each) for each in row[1:8]], int(row[8])))
    cloud = folder / "points3D.txt"
    listed = read_lines(cloud) if cloud.is_file() and cloud.stat().st_size else []
    return lenses, placed, [[float(each) for each in line.split(None, 4)[1:4]] for line in listed]


def _read_binary(folder: Path) -> tuple[dict[int, Lens], list[Placed], list[list[float]]]:
    lenses, placed, points = {}, [], []
    for file in _records(folder / "cameras.bin"):
        number, kind, width, height = _take(file, "IiQQ")
        if not 0 <= kind < len(_MODELS):
            raise InputError(f"the lens model number {kind} is not supported. Run `colmap image_undistorter`.")
        model = list(_MODELS)[kind]
        lenses[number] = (model, width, height, list(_take(file, f"{_MODELS[model]}d")))
    for file in _records(folder / "images.bin"):
        _, *pose, lens = _take(file, "I7dI")
        name = _take_name(file)
        file.seek(24 * _take(file, "Q")[0], 1)
        placed.append((name.decode(errors="replace"), pose, lens))
    for file in _records(folder / "points3D.bin") if (folder / "points3D.bin").is_file() else ():
        _, *point, track = _take(file, "Q3d11xQ")
        file.seek(8 * track, 1)
        points.append(point)
    return lenses, placed, points


def _records(path: Path) -> Iterator[BinaryIO]:
    with path.open("rb") as file:
        for _ in range(_take(file, "Q")[0]):
            yield file


def _take_name(file: BinaryIO) -> bytes:
    return b"".join(iter(lambda: _take(file, "c")[0], b"\0"))


def _take(file: BinaryIO, layout: str) -> tuple:
    return struct.unpack("<" + layout, file.read(struct.calcsize("<" + layout)))
