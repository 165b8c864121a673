"""Rasters through GDAL, read and written a window at a time."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.errors import InputError
from surfrec.geometry.units import crs_unit, unit_named
from surfrec.grid import Grid
from surfrec.io.files import about, check_unpacked, require_file
from surfrec.io.maps.fill import HUGE, untagged_fill

_SURVEY_SIDE = 1200  # cells a side of the overview in which fill values are sought
_CACHE_MEGABYTES = 64  # GDAL's default is 5% of the machine's memory
_MOST_PACKING = 20_000  # a raster that is nearly all nodata shrinks a thousandfold


@contextmanager
def opened(path: Path, mode: str = "r", *, name: str | None = None, **profile: Any) -> Iterator[Any]:
    """A rasterio dataset. What GDAL cannot read becomes a plain refusal."""
    import rasterio

    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_CACHE_MEGABYTES):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.open(name or (require_file(path) if mode == "r" else path), mode, **profile) as file:
                yield file
        except rasterio.errors.RasterioError as error:
            cause = str(error.__cause__ or error).rpartition(": ")[2].rstrip(".")
            if mode != "r":
                raise OSError(f"{path.name} could not be written ({cause})") from None
            raise InputError(
                f"{path}: it cannot be read as a raster ({cause}). It may be cut off: copy or export it again."
            ) from None


class Raster:
    """One band of a file, north up, with its scale and offset applied and NaN for no data.

    A rotated file has `is_rotated` set. `grid` then only bounds it, and `points` gives its cells.
    """

    def __init__(self, path: Path, *, heights: bool = True) -> None:
        self.path = path
        self.factor = 1.0  # converts the unit
        self._fills: list[float] = []
        with about(path), opened(path) as file:
            if not file.count or (heights and file.count >= 3 and file.dtypes[0] == "uint8"):
                raise InputError(f"{path}: it is a picture or a container, not one band of heights.")
            if file.driver != "VRT":
                check_unpacked(path, file.height * file.width // 8, path.stat().st_size, _MOST_PACKING // 32)
            self.shape: tuple[int, int] = file.shape
            self._transform, self.is_placed = file.transform, not file.transform.is_identity
            self.is_rotated = max(abs(file.transform.b), abs(file.transform.d)) * max(file.shape) > 0.01 * min(file.res)
            self.grid = self._grid(file)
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
        thinning = max((self.shape[0] * self.shape[1]) ** 0.5 / side, 1)
        return self._read(raw=raw, out_shape=tuple(max(int(size / thinning), 1) for size in self.shape))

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

    def _read(self, *, raw: bool = False, **part: Any) -> FloatArray:
        with opened(self.path) as file:
            if file.dtypes[0].startswith("complex"):
                raise InputError(f"{self.path}: it holds complex numbers, not heights.")
            values = file.read(1, out_dtype=float, **part)
            void = ~(np.abs(values) < HUGE)
            if file.nodata is None or not np.isnan(file.nodata):
                void |= file.read_masks(1, **part) == 0
            for fill in self._fills:
                void |= values == fill
            values[void] = np.nan
            if not raw and (file.scales[0] * self.factor, file.offsets[0]) != (1, 0):
                values = (values * file.scales[0] + file.offsets[0]) * self.factor
        return values[:: self._steps[0], :: self._steps[1]]

    def _grid(self, file: Any) -> Grid:
        unit = unit_named(file.units[:1]) or file.units[0] or crs_unit(file.crs)
        if not self.is_placed:
            return Grid(file.shape, unit=unit)
        a, b, c, d, e, f = file.transform[:6]
        column, row = np.array([0, 0, 1, 1]) * file.width, np.array([0, 1, 0, 1]) * file.height
        x, y = a * column + b * row + c, d * column + e * row + f
        if self.is_rotated:
            return Grid.around(x, y, abs(a * e - b * d) ** 0.5, crs=file.crs, unit=unit)
        return Grid(file.shape, (abs(a), abs(e)), origin=(x.min(), y.max()), crs=file.crs, unit=unit)


@contextmanager
def writing(
    path: Path, grid: Grid, dtype: Any, bands: int = 1, unit: str | None = None, **options: Any
) -> Iterator[Any]:
    """A new GeoTIFF on a grid. Floats have NaN as no data."""
    from rasterio.transform import Affine

    profile = {"driver": "GTiff", "height": grid.shape[0], "width": grid.shape[1], "count": bands, "dtype": dtype}
    if grid.view is None:
        profile |= {
            "crs": grid.crs,
            "transform": Affine(grid.cell[0], 0, grid.origin[0], 0, -grid.cell[1], grid.origin[1]),
        }
    if np.dtype(dtype).kind == "f":
        profile["nodata"] = np.nan
    else:
        profile |= {"compress": "deflate", "zlevel": 1}
    with opened(path, "w", **(profile | {"bigtiff": "if_safer"} | options)) as file:
        if unit:
            file.units = [unit] * bands
        yield file
    # GDAL reports no failure of its last flush, as on a full disk.
    try:
        with opened(path) as file:
            file.read(window=((file.height - 1, file.height), (0, file.width)))
    except InputError:
        raise OSError(f"{path.name} could not be written whole") from None


def write_raster(path: Path, values: np.ndarray, grid: Grid, unit: str | None = None, **options: Any) -> None:
    bands = np.moveaxis(np.atleast_3d(values), -1, 0)
    with writing(path, grid, values.dtype, len(bands), unit, **options) as file:
        file.write(bands)
