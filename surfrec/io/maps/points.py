"""Points from text tables and LAS files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.errors import InputError, warn
from surfrec.geometry.units import crs_unit, unit_named
from surfrec.io.files import check_unpacked, require_file
from surfrec.io.maps.fill import untagged_fill
from surfrec.io.text import Table, read_table, read_text

_LONGITUDE, _LATITUDE = ("longitude", "lon", "long", "lng"), ("latitude", "lat")
_X = ("x", "easting", "east", "eastings", "e", "rechtswert", "ost", "est", "este", *_LONGITUDE)
_Y = ("y", "northing", "north", "northings", "n", "hochwert", "nord", "norte", *_LATITUDE)
_Z = ("z", "elevation", "height", "elev", "altitude", "alt", "h", "höhe", "hoehe", "cota", "level", "rl", "bathymetry")
_SIGMA = ("sigma", "sigmaz", "noise", "std", "stdev", "stddev", "sd", "sz", "uncertainty")
_LABEL = ("id", "index", "point", "no", "nr", "number", "fid", "name")
GROUND = 2  # the LAS class
_POINT_SUFFIXES = {".csv", ".tsv", ".txt", ".xyz", ".pts", ".dat", ".las", ".laz", ".gz", ".xz", ".bz2", ".zip"}


class Cloud(NamedTuple):
    x: FloatArray
    y: FloatArray
    z: FloatArray
    sigma: FloatArray | None = None
    crs: Any = None
    unit: str | None = None


def read_points(
    path: Path, *, columns: Sequence[str] = (), sigma: str | None = None, classes: Sequence[int] = ()
) -> Cloud:
    """`columns` names x, y and z, and `sigma` a column of noise: by header, or by number from 1."""
    if path.suffix.lower() in (".las", ".laz"):
        return _read_las(path, classes)
    table = read_table(path, 3)
    picked = [_column(table, name) for name in columns] or _coordinate_columns(table)
    if len(picked) != 3:
        raise InputError(f"{path}: --columns takes three names or numbers, for x, y and z.")
    noise = _column(table, sigma) if sigma else table.find(*_SIGMA)
    values = table.numbers(picked + ([] if noise is None or noise in picked else [noise]))
    for fill in untagged_fill(values[:, 2], path):
        values[values[:, 2] == fill, 2] = np.nan
    whole = np.isfinite(values).all(axis=1)
    if not whole.all():
        warn(f"{path}: {np.count_nonzero(~whole)} of {len(values)} rows lack a value, and were left out.")
    x, y, z, *sigmas = values[whole].T
    degrees = picked[:2] == [table.find(*_LONGITUDE), table.find(*_LATITUDE)] and np.abs(y).max(initial=0) <= 90
    unit = unit_named(re.findall(r"\w+", table.names[picked[2]].replace("_", " ") + " -")[-1:]) if table.names else None
    return Cloud(x, y, z, sigmas[0] if sigmas else None, crs_beside(path) or ("EPSG:4326" if degrees else None), unit)


def crs_beside(path: Path) -> str | None:
    prj = path.with_suffix(".prj")
    return read_text(prj).strip() if prj.is_file() else None


def _column(table: Table, name: str) -> int:
    names = [each.casefold() for each in table.names or []]
    if name.casefold() in names:
        return names.index(name.casefold())
    if name.isdecimal() and 0 < int(name) <= len(table.numeric):
        return int(name) - 1
    if (found := table.find(name.casefold())) is None:
        raise InputError(f"{table.path}: it has no column {name!r}. Its columns are {table.names or 'unnamed'}.")
    return found


def _coordinate_columns(table: Table) -> list[int]:
    x, y, z = table.find(*_X), table.find(*_Y), table.find(*_Z)
    numeric = [column for column in np.flatnonzero(table.numeric).tolist() if column != table.find(*_LABEL)]
    if x is not None and y is not None and x != y:
        rest = [z] if z not in (None, x, y) else [k for k in numeric if k not in (x, y, table.find(*_SIGMA))]
        if len(rest) == 1 and rest[0] is not None:
            return [x, y, rest[0]]
    elif x is None and y is None and (len(numeric) == 3 or (len(numeric) > 3 and not _counts_rows(table, numeric[0]))):
        return numeric[:3]
    raise InputError(
        f"{table.path}: it is unclear which of the columns {table.names or list(range(1, len(table.numeric) + 1))} "
        "are x, y and z. Name them, as in --columns 3,2,4."
    )


def _counts_rows(table: Table, column: int) -> bool:
    """Point numbers come before northing and easting as often as before easting and northing."""
    values = table.numbers([column])[:, 0]
    return bool((values % 1 == 0).all() and len(np.unique(values)) == len(values))


def _read_las(path: Path, classes: Sequence[int]) -> Cloud:
    try:
        import laspy
    except ImportError:
        raise InputError(f"{path}: reading LAS needs laspy. Install it with `pip install 'laspy[lazrs]'`.") from None
    try:
        with laspy.open(require_file(path)) as file:
            count = file.header.point_count
            check_unpacked(path, count * file.header.point_format.size, path.stat().st_size)
            cloud = file.read()
    except InputError:
        raise
    except (laspy.LaspyException, ValueError, RuntimeError, OSError) as error:
        raise InputError(f"{path}: it cannot be read as LAS ({error}). It may be cut off: copy it again.") from None
    if len(cloud.points) < count:
        raise InputError(f"{path}: it holds {len(cloud.points)} of its {count} points. Copy it again.")
    kinds = np.asarray(cloud.classification)
    if not classes and (kinds == GROUND).any() and (kinds != GROUND).any():
        warn(f"{path}: only the {np.count_nonzero(kinds == GROUND)} ground points are used. --classes picks others.")
        classes = [GROUND]
    kept = np.isin(kinds, classes) if classes else ~np.isin(kinds, (7, 18))  # the classes of noise
    if not kept.any():
        raise InputError(f"{path}: no point is of class {list(classes)}. It has {np.unique(kinds).tolist()}.")
    crs = _las_crs(cloud.header) or crs_beside(path)
    x, y, z = (np.asarray(axis)[kept] for axis in (cloud.x, cloud.y, cloud.z))
    return Cloud(x, y, z, None, crs, crs_unit(crs))


def _las_crs(header: Any) -> str | None:
    """From the WKT record, or else from the EPSG codes among the GeoTIFF keys."""
    records = [*header.vlrs, *(header.evlrs or [])]
    if wkt := next((record.string for record in records if record.record_id == 2112), None):
        return str(wkt).strip("\0")
    keys = {key.id: key.value_offset for record in records for key in getattr(record, "geo_keys", [])}
    projected, geographic, vertical = (
        code if 1024 <= (code := keys.get(k, 0)) < 32767 else 0 for k in (3072, 2048, 4096)
    )
    horizontal = projected or (geographic if 3072 not in keys else 0)
    return f"EPSG:{horizontal}" + (f"+{vertical}" if vertical > 5700 else "") if horizontal else None


def holds_points(path: Path) -> bool:
    return path.suffix.lower() in _POINT_SUFFIXES
