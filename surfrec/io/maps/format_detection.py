"""Open any file of heights as a point cloud or as a raster, in a known frame and with z up.

The format is detected by the content. The extension counts only where that is ambiguous.
"""

import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, as_floats, size_text
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.crs import WGS84
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import Grid, frame_of, in_frame
from surfrec.io.files import about, find_in
from surfrec.io.points.cloud import Cloud, check_positions, on_a_map, without_placeholders
from surfrec.io.points.cloud_formats import is_obj, is_ptx, read_obj, read_pcd, read_ply, read_ptx
from surfrec.io.points.las import read_las
from surfrec.io.points.point_tables import read_point_table
from surfrec.io.rasters.matrices import holds_matrix, is_matrix, read_array, read_text_matrix
from surfrec.io.rasters.raster import Raster, untagged_fill
from surfrec.io.rasters.subdatasets import datasets_in
from surfrec.io.rasters.x3p import X3p
from surfrec.io.read_notes import tell
from surfrec.io.tables import read_table
from surfrec.io.text import PACKED_SUFFIXES, read_bytes, read_text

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


@dataclass(frozen=True)
class Choices:
    """What a user says where a file does not. The fields are those of `read_heights`; `sigma` names a column."""

    crs: str | None = None
    columns: Sequence[str] = ()
    sigma: str | None = None
    classes: Sequence[int] = ()
    band: str | None = None
    positive: str | None = None
    prefers_ground: bool = True

    @classmethod
    def of(cls, *, columns: Sequence[str | int] = (), band: str | int | None = None, **rest: Any) -> "Choices":
        return cls(columns=[str(each) for each in columns], band=None if band is None else str(band), **rest)

    def __post_init__(self) -> None:
        if self.positive not in (None, "up", "down"):
            raise InputError(f"{option('positive')} takes up or down, not {self.positive!r}.")


class HeightRaster(NamedTuple):
    """A raster that GDAL reads stays in its file. One that is not placed has cells of 1."""

    values: Raster | FloatArray
    grid: Grid

    @property
    def is_rotated(self) -> bool:
        return isinstance(self.values, Raster) and self.values.is_rotated

    def upright(self) -> tuple[FloatArray, Grid]:
        """Bring all of it into memory, north up."""
        return self.values.upright()[0] if isinstance(self.values, Raster) else self.values, self.grid


NO_CHOICES = Choices()


def open_heights(path: Path, choices: Choices = NO_CHOICES) -> Cloud | HeightRaster:
    with about(path):
        kind = kind_of(path)
        kind = Kind.TABLE if kind is Kind.MATRIX and choices.columns else kind
        if kind is Kind.X3P and (scan := X3p(path, choices.band)).needs_points:
            return _cloud_in_frame(scan.cloud(), path, choices)
        if kind.is_points:
            return _cloud_in_frame(_read_cloud(path, kind, choices), path, choices)
        return _open_raster(path, kind, choices)


def open_raster(path: Path, choices: Choices = NO_CHOICES) -> HeightRaster:
    opened = open_heights(path, choices)
    if isinstance(opened, Cloud):
        raise InputError(f"{path}: it holds points, and a raster is needed here. `surfrec fuse` makes one of them.")
    return opened


def crs_beside(path: Path) -> str | None:
    unpacked = Path(path.stem).stem if path.suffix.lower() in PACKED_SUFFIXES else path.stem
    prj = find_in(path.absolute().parent, *(re.escape(stem) + r"\.prj" for stem in (path.stem, unpacked)))
    return read_text(prj).strip() if prj else None


def _read_cloud(path: Path, kind: Kind, choices: Choices) -> Cloud:
    if kind is Kind.TABLE:
        return read_point_table(path, choices.columns, choices.sigma)
    if kind is Kind.POINT_ARRAY:
        x, y, z = np.array(read_array(path)[:, :3], float).T
        return Cloud(x, y, z, "NumPy array", "columns 1, 2, 3")
    if kind is Kind.LAS:
        return read_las(path, choices.classes, prefers_ground=choices.prefers_ground)
    return {Kind.PLY: read_ply, Kind.PCD: read_pcd, Kind.PTX: read_ptx, Kind.OBJ: read_obj}[kind](path)


def _cloud_in_frame(cloud: Cloud, path: Path, choices: Choices) -> Cloud:
    cloud = without_placeholders(cloud, path)
    own = MapFrame.of(cloud.crs)
    if not (own.is_on_map or own.is_geocentric) or cloud.crs == WGS84:  # which a header's names only imply
        cloud = _with_given_crs(cloud, crs_beside(path) or choices.crs)
    if MapFrame.of(cloud.crs).is_geocentric:
        cloud = on_a_map(cloud)
    frame = MapFrame.of_file(cloud.crs, cloud.unit)
    check_positions(cloud, frame, path)
    is_down = frame.is_down or (cloud.is_down and _are_depths(cloud.z, path, choices))
    sign, turned = _sign(is_down, choices)
    frame = frame.upward()
    tell(path, cloud.kind, f"{len(cloud.z):,} points, {cloud.used}{turned}", frame, cloud.left_out)
    return replace(cloud, z=sign * cloud.z, crs=frame.crs, unit=frame.unit, is_down=False)


def _with_given_crs(cloud: Cloud, crs: str | None) -> Cloud:
    own, given = MapFrame.of(cloud.crs), MapFrame.of(crs)
    if crs is None or (own.is_in_degrees and not given.is_in_degrees and np.abs(cloud.y).max() <= 90):
        return cloud  # longitudes and latitudes stay so, though the CRS that is given for other files is a map's
    if own.is_in_degrees or given.is_in_degrees or given.is_geocentric:
        return replace(cloud, crs=crs)
    x, y = own.positions_in(given, cloud.x, cloud.y)
    return replace(cloud, x=x, y=y, crs=crs)


def _are_depths(values: FloatArray, path: Path, choices: Choices) -> bool:
    """Under the name of depth, negative numbers are heights already."""
    are_positive = bool(np.median(values) > 0)
    if choices.positive is None and are_positive:
        warn(
            f"{path}: its depths are taken to grow downward, and were negated. {option('positive', 'up')} keeps "
            "their sign."
        )
    return are_positive


def _sign(is_down: bool, choices: Choices) -> tuple[int, str]:
    """Return the factor that makes heights of the values, and the account's words for that."""
    is_down = is_down if choices.positive is None else choices.positive == "down"
    return (-1, ", depths negated") if is_down else (1, "")


def _open_raster(path: Path, kind: Kind, choices: Choices) -> HeightRaster:
    values: Raster | FloatArray
    used, is_down = "", False
    if kind is Kind.RASTER:
        values = Raster(path, band=choices.band)
        grid, name, used, is_down = values.grid, values.kind, f", {values.layer.label}", values.is_down
    elif kind is Kind.X3P:
        scan = X3p(path, choices.band)
        values, grid, name = scan.read(), scan.grid, "X3P"
    else:
        values, grid = read_text_matrix(path) if kind is Kind.MATRIX else _read_array(path)
        values[np.isin(values, untagged_fill(values, path))] = np.nan
        name = "text matrix" if kind is Kind.MATRIX else "NumPy array"
    bands = (values[top : top + 256, :] for top in range(0, values.shape[0], 256))
    if not any(np.isfinite(band).any() for band in bands):
        raise InputError(f"{path}: every cell is empty. Check its nodata value.")

    frame = frame_of(grid)
    if frame.is_geocentric:
        raise InputError(f"{path}: its CRS is geocentric, so its values are not heights. Warp it to a map first.")
    if choices.crs and not frame.is_on_map:
        frame = MapFrame.of_file(choices.crs, grid.unit)
        is_down, frame = is_down or frame.is_down, frame.upward()
    sign, turned = _sign(is_down, choices)
    tell(path, name, f"{size_text(grid.shape)} cells of {grid.cell[0]:.6g}{used}{turned}", frame)
    return HeightRaster(values if sign > 0 else values * sign, in_frame(grid, frame))


def _read_array(path: Path) -> tuple[FloatArray, Grid]:
    array = read_array(path)
    if np.squeeze(array).ndim > 2:
        raise InputError(f"{path}: its shape is {array.shape}. Save the heights alone, as rows and columns.")
    values = as_floats(array if array.ndim == 2 else np.atleast_2d(np.squeeze(array)), path.name)
    return values, Grid(values.shape)
