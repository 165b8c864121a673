"""What a file of heights is, by its content. Its extension counts only where that leaves a doubt."""

import re
import zipfile
from contextlib import suppress
from enum import Enum
from pathlib import Path

from surfrec.exceptions import InputError
from surfrec.io.files import about
from surfrec.io.points.cloud_formats_scans import is_obj, is_ptx
from surfrec.io.rasters.matrices import holds_matrix, is_matrix, read_array
from surfrec.io.rasters.subdatasets import datasets_in
from surfrec.io.tables import read_table
from surfrec.io.text import read_text
from surfrec.io.text_packing import read_bytes

_POINT_SUFFIXES = {".csv", ".tsv", ".txt", ".xyz", ".pts", ".dat", ".las", ".laz", ".ply", ".pcd"}
_LONG_LIST = 5  # times as many rows as columns, from which an array may be a list of points


class Kind(Enum):
    RASTER, X3P, ARRAY, MATRIX, TABLE, POINT_ARRAY, LAS, PLY, PCD, PTX, OBJ = range(11)

    @property
    def is_points(self) -> bool:
        return self not in (Kind.RASTER, Kind.X3P, Kind.ARRAY, Kind.MATRIX)


def kind_of(path: Path) -> Kind:
    with about(path):
        if path.is_dir():
            return Kind.RASTER
        return _by_signature(path) or (Kind.RASTER if datasets_in(path) else _of_text(path))


def holds_points(path: Path) -> bool:
    """A file that is gone, or is of no known kind, goes by its extension."""
    try:
        return kind_of(path).is_points
    except InputError:
        return path.suffix.lower() in _POINT_SUFFIXES


def _by_signature(path: Path) -> Kind | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(1024)
    if start.startswith(b"\x93NUMPY"):
        array = read_array(path)
        is_list = array.ndim == 2 and len(array) > _LONG_LIST * array.shape[1] and array.shape[1] <= 9
        return Kind.POINT_ARRAY if is_list and not is_matrix(array) else Kind.ARRAY
    if start.startswith(b"PK") and (path.suffix.lower() == ".x3p" or _holds_scan(path)):
        return Kind.X3P
    if start.startswith(b"ASTM-E57"):
        raise InputError(f"{path}: E57 is not read. Export the points as LAS or PLY.")
    with suppress(InputError):  # an archive of several files
        start = read_bytes(path, only_start=True)
    patterns = {Kind.LAS: rb"LASF", Kind.PLY: rb"ply\s", Kind.PCD: rb"(#.*\n|VERSION .*\n)*FIELDS .*\nSIZE "}
    return next((kind for kind, pattern in patterns.items() if re.match(pattern, start)), None)


def _holds_scan(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(Path(name).name.lower() == "main.xml" for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


def _of_text(path: Path) -> Kind:
    try:
        start = read_text(path, only_start=True)
    except InputError:
        if path.suffix.lower() in (*_POINT_SUFFIXES, ".zip", ".gz", ".xz", ".bz2", ".xlsx", ".ods"):
            raise
        return Kind.X3P if path.suffix.lower() == ".x3p" else Kind.RASTER  # whose reader says what is wrong
    if re.match(r"\s*(ncols|nrows|DSAA|<)", start, re.I):  # a raster that is damaged
        return Kind.RASTER
    if is_ptx(start) or is_obj(start):
        return Kind.PTX if is_ptx(start) else Kind.OBJ
    return Kind.MATRIX if holds_matrix(read_table(path, 3, only_start=True)) else Kind.TABLE
