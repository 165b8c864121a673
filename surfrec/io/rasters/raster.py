"""One band of a file, read through GDAL a window at a time, with its georeferencing and any undeclared fill value."""

import re
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.exceptions import InputError, warn
from surfrec.geometry.crs import WGS84, local_crs
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import unit_named
from surfrec.grid import Grid
from surfrec.io.files import about, check_unpacked
from surfrec.io.rasters.gdal import ELLIPSOID_TAG, opened
from surfrec.io.rasters.subdatasets import Layer, datasets_in, find_layer

_SURVEY_SIDE = 1200  # cells a side of the overview in which fill values are sought
_MAX_PACKING = 20_000  # a raster that is nearly all nodata shrinks a thousandfold

_BENT = 0.5  # cells by which control points may miss the best flat transform
_NO_UNIT = ("", "unknown", "unspecified", "none", "1")

_USUAL = (999, 9999, 10000, 32767, 32768, 65535, 99999, 999999, 9999999, 2**31 - 1, 2**31)
HUGE = 1e19  # such as the largest single-precision number; never a height


class Raster:
    """One band, north up, with its scale and offset applied and NaN for no data.

    Attributes
    ----------
    is_rotated : whether `grid` only bounds it. `points` then gives its cells.
    is_down : whether the file says that its values are depths. They are read as they are stored.
    kind, layer : the name of its format, and which part of the file this is.
    """

    def __init__(self, path: Path, *, heights: bool = True, band: str | None = None) -> None:
        self.path = path
        self.factor = 1.0  # converts the unit
        self._fills: list[float] = []
        with about(path):
            self.layer = find_layer(path, band) if heights else _first_band(path)
            with opened(path, name=self.layer.name) as file:
                self._check_size(file)
                self.shape: tuple[int, int] = file.shape
                self.kind: str = file.driver
                self._transform, crs = placement(file, path)
                frame, self.is_down = frame_of_band(file, self.layer.band, crs)
            self.is_placed, self.is_rotated = self._transform is not None, self._is_rotated()
            self.grid = self._grid(frame.upward())
        if heights:
            self._fills = untagged_fill(self.overview(_SURVEY_SIDE, raw=True), path)

    def __mul__(self, factor: float) -> "Raster":
        scaled = copy(self)
        scaled.factor *= factor
        return scaled

    def reads_windows(self) -> None:
        """Marks this as `Windowed`."""

    def __getitem__(self, window: tuple[slice, slice]) -> FloatArray:
        spans = [part.indices(size)[:2] for part, size in zip(window, self.shape, strict=True)]
        spans = [
            (n - b, n - a) if step < 0 else (a, b)
            for (a, b), n, step in zip(spans, self.shape, self._steps, strict=True)
        ]
        return self._read(window=tuple(spans))

    def read(self) -> FloatArray:
        return self._read()

    def overview(self, side: int, *, raw: bool = False) -> FloatArray:
        """Evenly spread cells, at most `side` by `side` in number."""
        stride = max((self.shape[0] * self.shape[1]) ** 0.5 / side, 1)
        return self._read(raw=raw, out_shape=tuple(max(int(size / stride), 1) for size in self.shape))

    def upright(self) -> tuple[FloatArray, Grid]:
        """All of it on `grid`, interpolated if it is rotated."""
        if not self.is_rotated:
            return self.read(), self.grid
        from scipy.ndimage import map_coordinates

        (a, b, c, d, e, f), (x, y) = (~self._transform)[:6], self.grid.centres()
        places = d * x + e * y + f - 0.5, a * x + b * y + c - 0.5
        return map_coordinates(self.read(), places, order=1, cval=np.nan), self.grid

    def points(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        row, column = np.indices(self.shape) + 0.5
        a, b, c, d, e, f = self._transform[:6]
        return a * column + b * row + c, d * column + e * row + f, self.read()

    @property
    def _steps(self) -> tuple[int, int]:
        if self.is_rotated or not self.is_placed:
            return 1, 1
        return -int(np.sign(self._transform.e)), int(np.sign(self._transform.a))

    def _check_size(self, file: Any) -> None:
        if not file.count:
            raise InputError(f"{self.path}: it holds no band. Is it the right file?")
        if file.driver != "VRT" and self.path.is_file():
            size = sum(Path(name).stat().st_size for name in file.files if Path(name).is_file())
            packed = max(size, self.path.stat().st_size)
            check_unpacked(self.path, file.height * file.width // 8, packed, _MAX_PACKING // 32)

    def _is_rotated(self) -> bool:
        if self._transform is None:
            return False
        a, b, _, d, e, _ = self._transform[:6]
        return max(abs(b), abs(d)) * max(self.shape) > 0.01 * min(np.hypot(a, d), np.hypot(b, e))

    def _read(self, *, raw: bool = False, **part: Any) -> FloatArray:
        band = self.layer.band
        with opened(self.path, name=self.layer.name, OVERVIEW_LEVEL="NONE") as file:  # overviews may be stale
            if file.dtypes[band - 1].startswith("complex"):
                raise InputError(f"{self.path}: it holds complex numbers, not heights.")
            values = file.read(band, out_dtype=float, **part)
            values[without_data(file, band, values, part) | np.isin(values, self._fills)] = np.nan
            scale, offset = file.scales[band - 1], file.offsets[band - 1]
            if not raw and (scale, offset, self.factor) != (1, 0, 1):
                values = (values * scale + offset) * self.factor
        return values[:: self._steps[0], :: self._steps[1]]

    def _grid(self, frame: MapFrame) -> Grid:
        if self._transform is None:
            return Grid(self.shape, unit=frame.unit)
        a, b, c, d, e, f = self._transform[:6]
        column, row = np.array([0, 0, 1, 1]) * self.shape[1], np.array([0, 1, 0, 1]) * self.shape[0]
        x, y = a * column + b * row + c, d * column + e * row + f
        if self.is_rotated:
            return Grid.around(x, y, abs(a * e - b * d) ** 0.5, crs=frame.crs, unit=frame.unit)
        return Grid(self.shape, (abs(a), abs(e)), origin=(x.min(), y.max()), crs=frame.crs, unit=frame.unit)


def _first_band(path: Path) -> Layer:
    """Find that of an image, or of any raster whose grid is wanted."""
    name = next(iter(datasets_in(path).values()), str(path.absolute()))
    with opened(path, name=name) as file:
        return Layer(name if file.count or not file.subdatasets else file.subdatasets[0], 1, "band 1")


def without_data(file: Any, band: int, values: FloatArray, part: dict[str, Any]) -> BoolArray:
    """GDAL heeds only one of a mask, a nodata value and an alpha band, but a file may have them all."""
    flags, nodata = {flag.name for flag in file.mask_flag_enums[band - 1]}, file.nodatavals[band - 1]
    hidden = ~(np.abs(values) < HUGE)
    if "all_valid" not in flags and not (flags == {"nodata"} and np.isnan(nodata)):
        hidden |= file.read_masks(band, **part) == 0
    if nodata is not None and "nodata" not in flags:
        hidden |= np.isclose(values, nodata, rtol=1e-7, atol=0)
    for index, colour in zip(file.indexes, file.colorinterp, strict=True):
        if colour.name == "alpha":
            hidden |= file.read(index, **part) == 0
    return hidden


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


def untagged_fill(values: FloatArray, path: Path) -> list[float]:
    """Extreme values that are round or repeated, and stand far from all the others."""
    values, found = values[np.isfinite(values)], []
    while values.size and (fill := _outermost_fill(values)) is not None:
        warn(f"{path}: {fill:g} looks like a fill value, and was read as no data.")
        values = values[values != fill]
        found.append(fill)
    return found


def _outermost_fill(values: FloatArray) -> float | None:
    for end in (float(values.min()), float(values.max())):
        usual = abs(end) > HUGE or round(abs(end)) in _USUAL or int(abs(end)) in _USUAL
        if not (usual or end == 0):
            continue
        rest = values[values != end]
        if abs(end) > HUGE or (not rest.size and end <= -9999):
            return end
        if not rest.size:
            return None
        low, high = np.quantile(rest[:: max(rest.size // 10**5, 1)], [0.01, 0.99])
        gap, fraction = np.abs(rest - end).min(), 1 - rest.size / values.size
        if usual and gap > (0.05 if fraction > 0.01 else 1) * (high - low) and (high > low or end < 0):
            return end
        if fraction > 0.01 and gap > 3 * (high - low) > 0:
            return end
    return None
