"""COLMAP's sparse models, as text or binary."""

import struct
from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.exceptions import InputError
from surfrec.geometry.lenses import Lens, Projection
from surfrec.geometry.pose_conventions import Convention, WrittenPoses
from surfrec.io.files import about, find_in
from surfrec.io.poses.shots import Poses, Shot
from surfrec.io.text import numbers_in, read_json, read_lines, read_text

# In the order of their numbers, with their projections and their parameters after the focal lengths and the centre.
_MODELS: dict[str, tuple[Projection, str]] = {
    "SIMPLE_PINHOLE": ("perspective", ""),
    "PINHOLE": ("perspective", ""),
    "SIMPLE_RADIAL": ("perspective", "k1"),
    "RADIAL": ("perspective", "k1 k2"),
    "OPENCV": ("perspective", "k1 k2 p1 p2"),
    "OPENCV_FISHEYE": ("equidistant", "k1 k2 k3 k4"),
    "FULL_OPENCV": ("perspective", "k1 k2 p1 p2 k3 d1 d2 d3"),
    "FOV": ("fov", "a1"),
    "SIMPLE_RADIAL_FISHEYE": ("equidistant", "k1"),
    "RADIAL_FISHEYE": ("equidistant", "k1 k2"),
    "THIN_PRISM_FISHEYE": ("equidistant", "k1 k2 p1 p2 k3 k4 s1 s3"),
    "RAD_TAN_THIN_PRISM_FISHEYE": ("equidistant", "k1 k2 k3 k4 k5 k6 p2 p1 s1 s2 s3 s4"),
    "SIMPLE_DIVISION": ("division", "a1"),
    "DIVISION": ("division", "a1"),
    "SIMPLE_FISHEYE": ("equidistant", ""),
    "FISHEYE": ("equidistant", ""),
    "EUCM": ("unified", "a1 a2"),
}
ERROR_FILE = "pose_error.json"  # which surfrec leaves beside a model that it adjusted
_CONVENTION = Convention(direction="world-to-camera", quaternion="wxyz")
Calibration = tuple[str, int, int, list[float]]  # model, width, height and parameters
Placed = tuple[str, list[float], int]  # name, quaternion and translation, and the lens's number


def is_model(folder: Path) -> bool:
    return any((folder / f"cameras.{kind}").is_file() for kind in ("bin", "txt"))


def read_model(folder: Path) -> Poses:
    """An image's pose is whole in the model, so the files of rigs and frames add nothing."""
    try:
        with about(folder):
            lenses, placed, points = _read_binary(folder) if (folder / "cameras.bin").exists() else _read_text(folder)
            shots = [_shot(name, lenses[lens]) for name, _, lens in placed]
            numbers = np.array([pose for _, pose, _ in placed]).reshape(-1, 7)
            written = WrittenPoses(numbers[:, 4:], numbers[:, :4], _CONVENTION, _crs_in(folder))
            poses = Poses.of(shots, written, "COLMAP model")
            if (stated := folder / ERROR_FILE).is_file():
                poses = poses._replace(error=PoseError.from_record(read_json(stated, "the error of poses")))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, struct.error, OverflowError, FileNotFoundError) as error:
        raise InputError(f"{folder}: the COLMAP model is damaged or cut off ({error!r}). Export it again.") from None
    return poses._replace(points=np.array(points) if points else None)


def _crs_in(folder: Path) -> str | None:
    return read_text(prj).strip() if (prj := find_in(folder, r".*\.prj")) else None


def _shot(name: str, calibration: Calibration) -> Shot:
    model, width, height, values = calibration
    if model not in _MODELS:
        raise InputError(
            f"the lens model {model} is not supported. Run `colmap image_undistorter`, and use its output."
        )
    if len(values) != _parameter_count(model):
        raise ValueError(f"{model} has {_parameter_count(model)} parameters, not {len(values)}")
    fx, fy, cx, cy, *rest = [values[0], *values] if _has_one_focal(model) else values
    matrix = np.array([[fx, 0, cx - 0.5], [0, fy, cy - 0.5], [0, 0, 1]])  # COLMAP's pixel centres are at halves
    named = dict(zip(_MODELS[model][1].split(), rest, strict=True))

    def series(letter: str, count: int) -> list[float]:
        return [named.get(f"{letter}{number + 1}", 0.0) for number in range(count)]

    shape, is_in_turn = [value for key, value in named.items() if key[0] == "a"], model.startswith("RAD_TAN")
    lens = Lens(_MODELS[model][0], shape, series("k", 6), series("d", 3), series("p", 2), series("s", 4), is_in_turn)
    return Shot.through(name, matrix, lens, (height, width))


def _has_one_focal(model: str) -> bool:
    return model.startswith(("SIMPLE", "RADIAL"))


def _parameter_count(model: str) -> int:
    return 4 - _has_one_focal(model) + len(_MODELS[model][1].split())


def _read_text(folder: Path) -> tuple[dict[int, Calibration], list[Placed], list[list[float]]]:
    lenses = {
        int(row[0]): (row[1].upper(), int(row[2]), int(row[3]), _numbers(row[4:]))
        for row in _rows(folder / "cameras.txt")
    }
    placed = []
    for row in _rows(folder / "images.txt", 9):
        # A line of observations follows each pose. It may be empty or lost, and it starts and ends with numbers.
        if numbers_in(f"{row[-1].split(None, 1)[0]} {row[-1].rsplit(None, 1)[-1]}") is None:
            placed.append((row[9].strip('"'), _numbers(row[1:8]), int(row[8])))
    cloud = folder / "points3D.txt"
    listed = _rows(cloud, 4) if cloud.is_file() and cloud.stat().st_size else []
    return lenses, placed, [_numbers(row[1:4]) for row in listed]


def _rows(path: Path, splits: int = -1) -> list[list[str]]:
    """Return the fields of the lines below any title."""
    rows = (line.split(None, splits) for line in read_lines(path))
    return list(dropwhile(lambda row: not row[0].isdecimal() or len(row) < 4, rows))


def _numbers(fields: list[str]) -> list[float]:
    return [float(field.replace(",", ".")) for field in fields]


def _read_binary(folder: Path) -> tuple[dict[int, Calibration], list[Placed], list[list[float]]]:
    lenses, placed, points = {}, [], []
    for file in _records(folder / "cameras.bin"):
        number, kind, width, height = _take(file, "IiQQ")
        if not 0 <= kind < len(_MODELS):
            raise InputError(f"the lens model number {kind} is not supported. Run `colmap image_undistorter`.")
        model = list(_MODELS)[kind]
        lenses[number] = (model, width, height, list(_take(file, f"{_parameter_count(model)}d")))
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
