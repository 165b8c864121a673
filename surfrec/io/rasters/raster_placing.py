"""Where a raster lies and what its values mean, from all that its file says."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.exceptions import InputError, warn
from surfrec.geometry.crs import WGS84, local_crs
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import unit_named
from surfrec.io.rasters.gdal import ELLIPSOID_TAG

_BENT = 0.5  # cells by which control points may miss the best flat transform
_NO_UNIT = ("", "unknown", "unspecified", "none", "1")


def placement(file: Any, path: Path) -> tuple[Any, Any]:
    """Return the affine transform from columns and rows, or None if there is none, and the CRS."""
    if not file.transform.is_identity:
        _check_sidecar(file, path)
        return _by_axes(file) if file.driver == "netCDF" else (file.transform, file.crs)
    if len(file.gcps[0]) >= 3:
        return _by_control_points(file.gcps[0], path), file.gcps[1]
    if file.gcps[0] or file.rpcs or file.tags(ns="GEOLOCATION"):
        warn(f"{path}: it is not on a regular map grid, so it is read in cells of 1. gdalwarp would place it.")
    return None, None


def frame_of_band(file: Any, band: int, crs: Any) -> tuple[MapFrame, bool]:
    """Return the frame, and whether the file says that its values grow downward."""
    tags = {key.casefold(): value for key, value in file.tags(band).items()}
    named = (file.units[band - 1] or tags.get("units") or tags.get("unit") or "").strip()
    if ELLIPSOID_TAG.items() <= file.tags().items() and MapFrame.of(crs).is_on_map:
        crs = MapFrame.of(crs).above_ellipsoid(unit_named([named]) or "m").crs
    frame = MapFrame.of_file(crs, unit_named([named]) or (None if named.casefold() in _NO_UNIT else named))
    is_depth = re.fullmatch(r"sea_floor_depth\w*|depth", tags.get("standard_name", "")) is not None
    return frame, frame.is_down or tags.get("positive", "down" if is_depth else "up").casefold() == "down"


def _by_axes(file: Any) -> tuple[Any, Any]:
    """In netCDF, the units of the axes tell a CRS that is not named (CF conventions, section 4)."""
    from rasterio.transform import Affine

    units = {key.removesuffix("#units"): value for key, value in file.tags().items() if key.endswith("#units")}
    longitudes = [name for name, unit in units.items() if re.match(r"degrees?_?e", unit, re.I)]
    crs = WGS84 if longitudes else local_crs(units["x"]) if "x" in units and units["x"] == units.get("y") else None
    a, b, c, d, e, f = file.transform[:6]
    is_transposed = _runs_down(file, "x" if "x" in units else next(iter(longitudes), "x"))
    return Affine(d, e, f, a, b, c) if is_transposed else file.transform, file.crs or crs


def _runs_down(file: Any, axis: str) -> bool:
    """GDAL takes a variable's last dimension for x, whichever it is."""
    import rasterio

    try:
        with rasterio.open(f'netcdf:"{file.files[0]}":{axis}') as variable:
            values = variable.read(1).ravel()
    except (rasterio.errors.RasterioError, IndexError):
        return False
    across, down = (abs(values.mean() - (file.bounds[k] + file.bounds[k + 2]) / 2) for k in (0, 1))
    return len(values) == file.height and (len(values) != file.width or down < across)


def _by_control_points(points: list[Any], path: Path) -> Any:
    from rasterio.transform import Affine

    pixels, places = np.array([(p.col, p.row, 1) for p in points]), np.array([(p.x, p.y) for p in points])
    fitted, _, rank, _ = np.linalg.lstsq(pixels, places - places[0])
    cell = abs(np.linalg.det(fitted[:2])) ** 0.5
    if rank < 3 or np.abs(pixels @ fitted + places[0] - places).max() >= _BENT * cell:
        raise InputError(f"{path}: its control points fit no flat grid. Warp it by them first, as with gdalwarp -tps.")
    fitted[2] += places[0]
    return Affine(*fitted.T.ravel())


def _check_sidecar(file: Any, path: Path) -> None:
    """A sidecar that was left by an earlier file of the same name would move this one."""
    import rasterio

    sidecar = next((name for name in file.files if name.endswith(".aux.xml")), None)
    if sidecar is None or file.driver != "GTiff":
        return
    with rasterio.open(file.name, GEOREF_SOURCES="INTERNAL") as own:
        is_moved = not own.transform.is_identity and not own.transform.almost_equals(file.transform, 1e-3 * own.res[0])
        if is_moved or not MapFrame.of(own.crs).has_positions_of(MapFrame.of(file.crs)):
            warn(f"{path}: {Path(sidecar).name} places it elsewhere than it says itself. Remove that if it is stale.")
