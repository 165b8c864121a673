"""Poses in text: one to a file, or a list of matrices, of quaternions as TUM has them, or of omega, phi and kappa."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pose_conventions import WORDS, Convention, WrittenPoses
from surfrec.geometry.units import unit_named
from surfrec.io.maps.format_detection import crs_beside
from surfrec.io.points.point_tables import LATITUDE, LONGITUDE
from surfrec.io.tables import Table, read_table
from surfrec.io.text import numbers_in, read_lines, read_matrix

_NAME = ("filename", "file", "name", "image", "label", "photo", "photoid", "imagename")
_PLACE = (
    ("x", "tx", "easting", "east", "x0", *LONGITUDE),
    ("y", "ty", "northing", "north", "y0", *LATITUDE),
    ("z", "tz", "altitude", "alt", "height", "elevation", "z0"),
)
_ANGLES = (("omega", "o"), ("phi", "p"), ("kappa", "k"))
_LOST = re.compile(r"(?i)(?<![a-z])(inf|nan|ind)(inity)?(?![a-z])")  # as a tracker writes a pose that it lost


class PoseList(NamedTuple):
    """`names` and `stamps` are there if the rows have them. `rows` places each pose in a list of that `length`."""

    poses: WrittenPoses
    rows: list[int]
    length: int
    names: list[str] | None = None
    stamps: FloatArray | None = None  # times, or the frames' numbers


def read_pose(path: Path) -> FloatArray | None:
    """Return a 4×4 matrix as it is written, or None where the tracker was lost."""
    if any(_LOST.search(line) for line in read_lines(path)):
        return None
    return _square(read_matrix(path, (4, 4), (3, 4))[None])[0]


def read_pose_list(path: Path) -> PoseList:
    rows = [numbers_in(_LOST.sub("1e999", line)) for line in read_lines(path)]
    widths = [len(row) for row in rows if row]
    if widths and max(widths) == 4:
        return _of_blocks(np.array([row for row in rows if row and len(row) == 4]), path)
    table = read_table(path, 6)
    label = table.find(*_NAME)
    label = label if label is not None or all(table.numeric) else table.numeric.index(False)
    numeric = [k for k in np.flatnonzero(table.numeric).tolist() if k != label]
    columns, convention = _named_columns(table, numeric) or _unnamed_columns(table, numeric, label is not None)
    if label is None and len(columns) == 6 and numeric[0] < min(columns):  # photographs whose names are numbers
        label = numeric[0]
    values = table.numbers(columns)
    stamps = table.numbers(numeric[:1])[:, 0] if numeric[0] < min(columns) else None
    if stamps is not None and "ns" in table.unit_words(numeric[0]):
        stamps = stamps / 1e9
    whole = np.flatnonzero(np.isfinite(values).all(axis=1) & (values[:, 3:].any(axis=1) | (len(columns) == 6)))
    if not len(whole):
        raise InputError(f"{path}: no row holds a whole pose. Export it again.")
    if len(columns) > 7:
        poses = WrittenPoses.of_matrices(values[whole].reshape(len(whole), -1, 4), path)
    else:
        poses = WrittenPoses(values[whole, :3], values[whole, 3:], convention)
    if len(columns) == 7 and not _are_quaternions(poses.orientations):
        raise InputError(f"{path}: the four numbers after x, y and z are no unit quaternion. Name the columns above.")
    crs = crs_beside(path)
    if MapFrame.of(crs).is_in_degrees and not poses.are_in_degrees:
        poses = poses.read_as(positions="lonlat")
    names = None if label is None else np.array(table.texts(label))[whole].tolist()
    return PoseList(
        replace(poses, crs=crs), whole.tolist(), len(values), names, None if stamps is None else stamps[whole]
    )


def _are_quaternions(values: FloatArray) -> bool:
    return bool(np.mean(np.abs(np.linalg.norm(values, axis=1) - 1) < 0.02) >= 0.5)


def _square(matrices: FloatArray) -> FloatArray:
    last_rows = np.tile([[0, 0, 0, 1]], (len(matrices), 1, 1))
    return matrices if matrices.shape[1] == 4 else np.concatenate([matrices, last_rows], axis=1)


def _of_blocks(rows: FloatArray, path: Path) -> PoseList:
    """Read matrices that stand one below another. Lines that number them are gone by now."""
    corners = rows[3::4, 3]
    height = 4 if len(rows) % 4 == 0 and np.allclose(corners[np.isfinite(corners)], 1) else 3
    if len(rows) % height:
        raise InputError(f"{path}: its {len(rows)} rows of four numbers make no whole matrices. Export it again.")
    matrices = rows.reshape(-1, height, 4)
    whole = np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))
    return PoseList(WrittenPoses.of_matrices(matrices[whole], path), whole.tolist(), len(matrices))


def _named_columns(table: Table, numeric: list[int]) -> tuple[list[int], Convention] | None:
    def first(words: tuple[str, ...], among: list[int]) -> int | None:
        return next(iter(table.find_all(*words, among=among)), None)

    of_quaternion = [k for k in numeric if re.match(r"q|quat|rot|ori", table.words_of(k)[0])]
    quaternion = [first((f"q{axis}", axis), of_quaternion) for axis in "xyzw"]
    angles = [first(words, numeric) for words in _ANGLES]
    turn = [k for k in (quaternion if None not in quaternion else angles) if k is not None]
    place = [k for words in _PLACE if (k := first(words, [k for k in numeric if k not in turn])) is not None]
    if len(place) < 3 or len(turn) < 3:
        return None
    parts = {"axes": "opengl" if len(turn) == 3 else "opencv", "angles": "degrees"}
    if table.find_all(*LONGITUDE, among=place[:1]):
        parts["positions"] = "lonlat"
    elif (unit := unit_named(table.unit_words(place[0]))) in ("mm", "cm"):
        parts["unit"] = unit
    for word in table.unit_words(turn[0]):
        named = "gon" if word.lower().startswith("grad") else word.lower()[:3]
        parts["angles"] = next((each for each in WORDS["angles"] if named == each[:3]), parts["angles"])
    return place + turn, Convention(**parts)


def _unnamed_columns(table: Table, numeric: list[int], has_names: bool) -> tuple[list[int], Convention]:
    """Go by their count. One more than a pose needs is a time or a number, which comes first."""
    count = len(numeric)
    if count in (12, 13, 16, 17) and not (has_names and table.names):
        return numeric[count % 4 :], Convention()
    if count in (7, 8) and _are_quaternions(table.numbers(numeric[-4:])):
        return numeric[-7:], Convention()
    if not table.names and (count == 7 or (has_names and count >= 6)):
        return numeric[:6] if has_names else numeric[1:], Convention(axes="opengl")
    raise InputError(
        f"{table.path}: its columns are {table.names or f'{count} numbers'}. A pose is x, y and z with omega, phi and "
        "kappa or with qx, qy, qz and qw, or it is the 12 or 16 numbers of a matrix."
    )
