"""LAS and LAZ (ASPRS LAS 1.0 to 1.4), through laspy."""

import re
import struct
from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.crs import as_wkt
from surfrec.geometry.units import unit_sized
from surfrec.io.files import check_unpacked
from surfrec.io.points.cloud import Cloud
from surfrec.io.text import read_bytes

GROUND_CLASS, LOW_NOISE_CLASS, _NOISE = 2, 7, (7, 18)
_WKT, _KEYS, _DOUBLES, _TEXTS = 2112, 34735, 34736, 34737  # records
_MODEL, _GEOGRAPHIC, _PROJECTED, _LINEAR_UNIT, _VERTICAL, _VERTICAL_UNIT = 1024, 2048, 3072, 3076, 4096, 4099  # keys


def read_las(path: Path, classes: Sequence[int], *, prefers_ground: bool) -> Cloud:
    """With `prefers_ground`, only the ground is used of a file that marks it, unless `classes` are given."""
    data = open_las(path)
    crs, unit = _frame(path, data.header)
    x, y, z = (np.asarray(axis) for axis in (data.x, data.y, data.z))
    kinds, is_withheld = np.asarray(data.classification), np.asarray(data.withheld, bool)
    kinds = kinds[~is_withheld]
    if (
        prefers_ground
        and not classes
        and (kinds == GROUND_CLASS).any()
        and not np.isin(kinds, (GROUND_CLASS, *_NOISE)).all()
    ):
        warn(
            f"{path}: only the {np.count_nonzero(kinds == GROUND_CLASS)} ground points are used. {option('classes')} "
            "picks others."
        )
        classes = [GROUND_CLASS]
    unwanted = ~np.isin(kinds, classes) if classes else np.isin(kinds, _NOISE)
    if unwanted.all():
        raise InputError(f"{path}: no point is of class {list(classes)}. It has {np.unique(kinds).tolist()}.")
    used = f"class {', '.join(map(str, classes))}" if classes else "all classes"
    cloud = Cloud(x, y, z, f"LAS {data.header.version}", used, crs=crs, unit=unit, las_rows=np.ones(len(z), bool))
    return cloud.without(is_withheld, "withheld").without(
        unwanted, "of other classes" if classes else "classed as noise"
    )


def open_las(path: Path) -> Any:
    import laspy

    try:
        with laspy.open(BytesIO(read_bytes(path))) as file:
            count = file.header.point_count
            check_unpacked(path, count * file.header.point_format.size, path.stat().st_size)
            data = file.read()
    except InputError:
        raise
    except (laspy.LaspyException, ValueError, RuntimeError, OSError) as error:
        raise InputError(f"{path}: it cannot be read as LAS ({error}). It may be cut off: copy it again.") from None
    if len(data.points) < count:
        raise InputError(f"{path}: it holds {len(data.points)} of its {count} points. Copy it again.")
    return data


def _frame(path: Path, header: Any) -> tuple[str | None, str | None]:
    """Return the CRS, and the unit of heights if that is stated apart from it."""
    records = {
        record.record_id: bytes(record.record_data_bytes())
        for record in (*header.vlrs, *(header.evlrs or []))
        if record.user_id.casefold() in ("lasf_projection", "liblas")
    }
    entries = np.frombuffer(records.get(_KEYS, b"")[: len(records.get(_KEYS, b"")) // 8 * 8], "<u2").reshape(-1, 4)[1:]
    keys = {key: value for key, place, _, value in entries.tolist() if place == 0}
    wkt = records.get(_WKT, b"").decode(errors="replace").strip("\0 '\"\n")
    try:
        crs = as_wkt(_as_compound(wkt)) if wkt else _from_keys(records, entries)
    except InputError:
        crs = None
    if crs is None and (wkt or keys.keys() & {_GEOGRAPHIC, _PROJECTED}):
        warn(f"{path}: its CRS cannot be understood, and is not used. Give it with {option('crs')}.")
    return crs, _unit_with_code(keys.get(_VERTICAL_UNIT) or (None if crs else keys.get(_LINEAR_UNIT)))


def _as_compound(wkt: str) -> str:
    """Some writers put the vertical CRS inside the horizontal one, or after it, where PROJ passes over it."""
    start = re.search(r",\s*(?=VERT_?CS\[)", wkt)
    if start is None or not wkt.startswith(("PROJCS", "GEOGCS")):
        return wkt
    rest = wkt[start.end() :]
    depths = np.cumsum([(letter == "[") - (letter == "]") for letter in rest])
    end = rest.index("[") + int(np.argmax(depths[rest.index("[") :] == 0)) + 1
    horizontal = wkt[: start.start()] + rest[end:]
    return (
        f"{horizontal},{rest[:end]}" if rest.startswith("VERTCS") else f'COMPD_CS["unnamed",{horizontal},{rest[:end]}]'
    )


def _from_keys(records: Mapping[int, bytes], entries: np.ndarray) -> str | None:
    """Have GDAL read the keys, as those of a GeoTIFF of one pixel. It knows user-defined projections too."""
    import rasterio

    entries = entries[entries[:, 0] > 0]
    if not np.isin(entries[:, 0], (_GEOGRAPHIC, _PROJECTED, _LINEAR_UNIT)).any():
        return None
    if _MODEL not in entries[:, 0]:
        entries = np.vstack([entries, [_MODEL, 0, 1, 1 if (entries[:, 0] >= _PROJECTED).any() else 2]])
    keys = np.vstack([[1, 1, 0, len(entries)], entries[np.argsort(entries[:, 0])]]).astype("<u2")
    memory = rasterio.MemoryFile(_geotiff(records, keys))
    with rasterio.Env(GTIFF_REPORT_COMPD_CS=True), memory, memory.open() as file:
        return as_wkt(file.crs)


def _geotiff(records: Mapping[int, bytes], keys: np.ndarray) -> bytes:
    short, double, text = (3, 2), (12, 8), (2, 1)  # TIFF's types, with their sizes
    image = {256: 1, 257: 1, 258: 8, 259: 1, 262: 1, 273: 0, 279: 1}
    tags = {tag: (short, struct.pack("<H", value)) for tag, value in image.items()}
    tags |= {33550: (double, struct.pack("<3d", 2, 2, 0)), 33922: (double, bytes(48)), _KEYS: (short, keys.tobytes())}
    tags |= {_DOUBLES: (double, records.get(_DOUBLES, bytes(8))), _TEXTS: (text, records.get(_TEXTS, b"") + b"\0")}
    directory, values, start = b"", b"", 8 + 2 + 12 * len(tags) + 4
    for tag, ((kind, size), data) in tags.items():
        inline = data.ljust(4, b"\0") if len(data) <= 4 else struct.pack("<I", start + len(values))
        directory += struct.pack("<HHI", tag, kind, len(data) // size) + inline
        values += data if len(data) > 4 else b""
    return b"II*\0" + struct.pack("<IH", 8, len(tags)) + directory + bytes(4) + values


def _unit_with_code(code: int | None) -> str | None:
    from pyproj.database import get_units_map

    units = get_units_map("EPSG", "linear").values() if code else ()
    return next((unit_sized(unit.conv_factor) for unit in units if unit.code == str(code)), None)
