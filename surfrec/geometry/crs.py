"""Coordinate reference systems. They are kept as GDAL writes them, and understood by pyproj. Both load on first use."""

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.units import metres_in

if TYPE_CHECKING:
    import pyproj

WGS84 = "EPSG:4326"


def as_wkt(crs: Any) -> str | None:
    """Return the text of a CRS in any form that rasterio reads, or None for none."""
    if not crs:
        return None
    return _wkt_of(crs) if isinstance(crs, str | int) else _wkt_of.__wrapped__(crs)


def local_crs(unit: str | None) -> str | None:
    """Return the CRS of a plane that lies nowhere on a map, but whose x and y have a known unit."""
    size = metres_in(unit)
    axes = 'AXIS["Easting",EAST],AXIS["Northing",NORTH]'
    return f'LOCAL_CS["local",UNIT["{(unit or "").replace("µ", "u")}",{size!r}],{axes}]' if size else None


def utm_zone(longitude: ArrayLike, latitude: ArrayLike) -> str:
    """Return that of a place, or of the median of several, which may lie on both sides of the antimeridian."""
    middle = np.median(np.unwrap(np.ravel(longitude), period=360))
    return f"EPSG:{(32601 if np.median(np.ravel(latitude)) >= 0 else 32701) + int((middle + 180) % 360 // 6)}"


@cache
def parts_of(wkt: str) -> "tuple[pyproj.CRS, pyproj.CRS | None]":
    """Return the horizontal part, and the part whose last axis is the vertical one, if there is any."""
    import pyproj

    whole = pyproj.CRS.from_wkt(wkt)
    if whole.is_compound:
        return whole.sub_crs_list[0].to_2d(), whole.sub_crs_list[1]
    return (whole.to_2d(), whole) if len(whole.axis_info) > 2 and not whole.is_geocentric else (whole, None)


def transformed(source: Any, target: Any, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Take positions from one CRS on a map to another. Those that the target cannot show become NaN."""
    from pyproj.exceptions import ProjError

    source, target = (parts_of(as_wkt(each) or "")[0] for each in (source, target))
    try:
        transformer = transformer_between(source, target)
        moved = np.array(transformer.transform(np.ravel(x), np.ravel(y)), float)
    except ProjError:
        moved = np.full((2, 1), np.inf)
    if moved.size and not np.isfinite(moved).any():
        raise InputError(f"positions cannot be taken from {source.name} to {target.name}. Check both CRSs.")
    with suppress(ProjError):
        if _leaves_out_datum_shift(transformer.get_last_used_operation(), source, target):
            warn(
                f"no shift from {source.name} to {target.name} is known here, so positions may be off by metres or "
                f"more. {option('coregister', True, flag='--align')} finds a shift of up to ten cells."
            )
    moved[~np.isfinite(moved)] = np.nan
    return moved[0].reshape(np.shape(x)), moved[1].reshape(np.shape(y))


@cache
def transformer_between(source: "pyproj.CRS", target: "pyproj.CRS", *, exact: bool = False) -> "pyproj.Transformer":
    """With `exact`, PROJ fails where it lacks a model, and does not take one datum for the other."""
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True, allow_ballpark=False if exact else None)


def _leaves_out_datum_shift(operation: "pyproj.Transformer", *ends: "pyproj.CRS") -> bool:
    datums = [end.datum.name.casefold() if end.datum else "unknown" for end in ends]
    are_named = not any(word in datum for datum in datums for word in ("unknown", "not specified", "not_specified"))
    return are_named and "ballpark" in operation.description.casefold()


@cache
def _wkt_of(crs: Any) -> str:
    import rasterio

    try:
        with rasterio.Env():  # which keeps GDAL from printing the error too
            return rasterio.crs.CRS.from_user_input(crs).to_wkt()
    except (rasterio.errors.CRSError, ValueError):
        raise InputError(f"{str(crs)[:60]!r} is not a known CRS. Give a code such as EPSG:32633, or WKT.") from None
