"""Coordinate reference systems, by rasterio, which is imported on first use."""

import math
import re
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.errors import InputError

if TYPE_CHECKING:
    from rasterio.crs import CRS

_NOT_HORIZONTAL = ("vunits", "vto_meter", "geoidgrids", "geoid_crs", "no_defs")


def parse_crs(crs: Any) -> "CRS":
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    try:
        return CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"{crs!r} is not a known CRS. Give a code such as EPSG:32633, or WKT.") from None


@cache
def horizontal_part(crs: str | int) -> Any:
    """Return what a CRS says of x and y, in a form that can be compared."""
    parsed = parse_crs(crs)
    return {key: value for key, value in parsed.to_dict().items() if key not in _NOT_HORIZONTAL} or parsed


def transformed(source: Any, target: Any, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Take positions from one CRS to another."""
    from rasterio._err import CPLE_BaseError
    from rasterio.warp import transform

    try:
        moved = transform(parse_crs(source), parse_crs(target), np.ravel(x), np.ravel(y))
    except CPLE_BaseError as error:
        raise InputError(f"its positions cannot be taken to the grid's CRS ({error}). Check both CRSs.") from None
    return np.reshape(moved[0], np.shape(x)), np.reshape(moved[1], np.shape(y))


def metres_per_angle(crs: "CRS", y: float) -> tuple[float, float]:
    """Return the ground distance of one unit of longitude and one of latitude, at the latitude `y`."""
    radians_per_unit = crs.units_factor[1]
    latitude = y * radians_per_unit
    radius, flattening = _ellipsoid(crs.to_wkt())
    eccentricity_squared = flattening * (2 - flattening)
    scale = 1 - eccentricity_squared * math.sin(latitude) ** 2
    along_parallel = radius * math.cos(latitude) / scale**0.5
    along_meridian = radius * (1 - eccentricity_squared) / scale**1.5
    return radians_per_unit * along_parallel, radians_per_unit * along_meridian


def _ellipsoid(wkt: str) -> tuple[float, float]:
    """Return the equatorial radius and the flattening, so that degrees on other planets get their own size."""
    found = re.search(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",\s*([\d.eE+]+),\s*([\d.eE+]+)', wkt)
    if found is None:
        raise InputError("the CRS is in degrees but names no ellipsoid. Give a complete CRS.")
    radius, inverse_flattening = map(float, found.groups())
    return radius, 1 / inverse_flattening if inverse_flattening else 0.0
