"""A raster of heights, such as a digital elevation model (DEM), from an array, a file or an xarray."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, IntArray, as_floats
from surfrec.camera import Camera
from surfrec.cameras.uncertainty.quantization import rounding_of_raster
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.error_model import Terms
from surfrec.evidence import Evidence
from surfrec.exceptions import LARGEST, InputError
from surfrec.geometry.units import unit_named
from surfrec.grid import Grid, frame_of, heights_on
from surfrec.windows import bands_of_height, spread_windows

_EASTWARD = ("x", "lon", "longitude", "easting")  # names of an xarray's horizontal dimension

BATCH = 1_000_000  # heights that are worked on at a time

# Set by hand.
_UNEVEN = 0.01  # cells by which an xarray's coordinate may be off, beyond its own rounding
_WINDOW, _WINDOWS = 200, 3  # cells a side, and their number along each axis, in which quantization is sought
_MIN_MEASURED = 1 / 3  # the fraction of a square of cells that an average needs, unless data are that sparse all over


def has_coordinates(values: object) -> bool:
    return hasattr(values, "dims") and bool(getattr(values, "indexes", None))


def on_own_grid(values: Any, noise: Any, name: str) -> tuple[Any, Any, Grid]:
    """Return the values and their noise with north up, and the grid whose cells' centres are their coordinates."""
    if hasattr(values, "data_vars"):
        raise InputError(f"{name}: this is a whole Dataset. Choose one of {', '.join(map(str, values.data_vars))}.")
    if np.ndim(noise) and not hasattr(noise, "dims") and np.shape(noise) == values.shape:
        noise = values.copy(data=noise)
    values = values.squeeze(drop=True)
    if values.ndim != 2 or not set(values.dims) <= set(values.indexes):
        raise InputError(f"{name}: heights need two dimensions with coordinates, not {values.dims}. Select one layer.")
    y, x = values.dims[:: -1 if str(values.dims[0]).lower() in _EASTWARD else 1]

    def north_up(raster: Any) -> Any:
        return raster.squeeze(drop=True).transpose(y, x).sortby(x).sortby(y, ascending=False)

    values, noise = north_up(values), north_up(noise) if getattr(noise, "dims", ()) else noise
    width, height = (_spacing(values[axis].values, f"{name}: its {axis}") for axis in (x, y))
    origin = float(values[x][0]) - width / 2, float(values[y][0]) + height / 2
    mappings = (each.attrs.get("crs_wkt") for each in values.coords.values())  # the CF conventions' grid mapping
    crs = values.attrs.get("crs") or next(filter(None, mappings), None)
    unit = unit_named([values.attrs.get("units")])
    return values, noise, Grid(values.shape, (width, height), origin=origin, crs=crs, unit=unit)


def _spacing(places: np.ndarray, what: str) -> float:
    if places.dtype.kind not in "fiu":
        raise InputError(f"{what} holds no numbers. Heights need map coordinates along both dimensions.")
    even, step = np.linspace(float(places[0]), float(places[-1]), len(places), retstep=True)
    if np.abs(places - even).max() > _UNEVEN * abs(step) + np.spacing(np.abs(places).max()):
        raise InputError(f"{what} is not evenly spaced. Give such heights to `Points`.")
    return float(abs(step))


@runtime_checkable
class Windowed(Protocol):
    """A raster that stays in its file, and is read a window at a time."""

    shape: tuple[int, int]

    def __getitem__(self, window: tuple[slice, slice]) -> FloatArray: ...

    def reads_windows(self) -> None: ...


class Batch(NamedTuple):
    """Some of a camera's heights: their flat indices, and (count, 3) their x, y and z."""

    indices: IntArray
    points: FloatArray


class _Masked:
    """A raster that is NaN except in the cells that are `kept`."""

    def __init__(self, values: FloatArray | Windowed, kept: BoolArray) -> None:
        self._values, self._kept, self.shape = values, kept, values.shape

    def __getitem__(self, window: tuple[slice, slice]) -> FloatArray:
        return np.where(self._kept[window], self._values[window], np.nan)

    def reads_windows(self) -> None: ...


class Heights(Camera):
    """Heights on a grid, with NaN or masked values as gaps. A cell is the average over its area.

    Parameters
    ----------
    values : array_like, (rows, columns)
        On a grid with a `view` they are depths. An `xarray.DataArray` brings its own grid: its coordinates are the
        cells' centres, and its attributes may hold a `crs` and `units`.
    grid : Grid, optional
        Theirs, which need not be the surface's, or have its CRS or its unit. By default cells have size 1.
    noise : float or array_like, optional
        One sigma, or one for each cell. The noise is then Gaussian, and only gross spikes are set aside;
        0 keeps the heights as they are. By default the noise and its tails are estimated, or, if the heights lie
        on a few levels, follow from the step between those.
    estimate_offset, offset : bool
        Estimate a vertical offset against the other data. These are two names for one option.
    name : str
        What to call these data in reports.
    error : SourceError, Field, Mode, or a sequence of those
        Their systematic errors, such as a tilt or a shift. Rasters are on `grid`.

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> feet = Heights(np.full((8, 8), 10.0), Grid((8, 8), unit="ft"), noise=0.1)
    >>> round(float(reconstruct(feet, grid=Grid((8, 8), unit="m")).mean[4, 4]), 3)
    3.048
    """

    grid: Grid

    def __init__(
        self,
        values: ArrayLike | Windowed,
        grid: Grid | None = None,
        noise: ArrayLike | Windowed | None = None,
        *,
        estimate_offset: bool = False,
        offset: bool = False,
        name: str = "heights",
        error: Terms = None,
    ) -> None:
        if grid is None and has_coordinates(values):
            values, noise, grid = on_own_grid(values, noise, name)
        self._values = values if isinstance(values, Windowed) else as_floats(values, name)
        self._noise = noise if isinstance(noise, Windowed) else checked_noise(noise, name)
        self.grid = grid or Grid(self._values.shape)
        if self._values.shape != self.grid.shape:
            raise InputError(f"{name}: the heights have the shape {self._values.shape}, the grid {self.grid.shape}.")
        if self._noise.shape not in ((), self.grid.shape):
            raise InputError(f"{name}: the noise has the shape {self._noise.shape}, the grid {self.grid.shape}.")
        self.name, self.crs, self.unit = name, self.grid.crs, self.grid.unit
        self.error = error
        self._options = noise_options(noise) | {
            "learn_offset": estimate_offset or offset,
            "name": name,
            "unit": self.unit,
        }
        self._rounding = rounding_of_raster(self._windows(), self.grid.cell[0], name) if noise is None else None
        if self._rounding:
            self._noise = np.asarray(self._rounding.noise)

    def outline(self) -> tuple[FloatArray, FloatArray]:
        """Find points around the data.

        Returns
        -------
        x, y : ndarray
        """
        return self.grid.outline()

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure the grid's cells, or its averages over the raster's cells where the two differ."""
        if not grid.same_frame(self.grid):
            raise InputError(f"{self.name}: its grid is in another frame than the surface's.")
        part, values, noise = self._near(grid)
        values = heights_on(part, values, frame_of(grid), self.name, keep_unit=True)
        if grid.view is not None:
            values = 1 / np.where(values > 0, values, np.nan)
            noise = noise * values**2
        footprint = _footprint(part, grid)
        options = self._options | {"errors": stated_errors(self, grid, lambda: grid.nearest(part, values))}
        if self._rounding:
            options = self._rounding.options(options, grid, footprint[0] / part.cell[0])
        if grid.same_crs(part.crs) and part.matches(grid):
            return Evidence.on_cells(grid, values, noise, **options)
        factor = int(min(np.divide(grid.cell, footprint)) + 1e-6)
        if factor > 1:
            part, values, noise = average_in_squares(part, values, noise, factor)
        x, y = grid.from_crs(part.crs, *part.centres())
        size = (footprint[0] * max(factor, 1), footprint[1] * max(factor, 1))
        return Evidence.at(grid, x, y, values, noise, footprint=size, **options)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.grid.shape

    def _batches(self) -> Iterator[Batch]:
        rows, columns = self.grid.shape
        for band, _ in bands_of_height(rows, max(BATCH // columns, 1)):
            values = np.where(self.grid.inside[band], self._values[band, 0:columns], np.nan)
            row, column = np.nonzero(np.isfinite(values))
            points = np.column_stack([*self.grid.coordinates(row + band.start, column), values[row, column]])
            yield Batch((row + band.start) * columns + column, points)

    def _only(self, kept: BoolArray) -> "Heights":
        part = copy(self)
        part._values = _Masked(self._values, kept)  # noqa: SLF001
        return part

    def _windows(self) -> list[FloatArray]:
        """Return up to nine windows, spread over the raster."""
        return [self._values[window] for window in spread_windows(self.grid.shape, _WINDOW, _WINDOWS)]

    def _near(self, grid: Grid) -> tuple[Grid, FloatArray, FloatArray]:
        """Return the window that covers another grid, with its heights and their noise."""
        x, y = self.grid.from_crs(grid.crs, *grid.outline())
        spans = []
        for places, size in zip(self.grid.indices(x, y), self.grid.shape, strict=True):
            first = int(np.clip(np.floor(np.nanmin(places) + 0.501), 0, size - 1))
            spans.append(slice(first, int(np.clip(np.ceil(np.nanmax(places) + 0.499), first + 1, size))))
        window = (spans[0], spans[1])
        values, noise = (self._values[window], self._noise[window] if self._noise.shape else np.asarray(self._noise))
        if noise.shape:
            values = np.where(noise >= 0, values, np.nan)
        if self.grid.mask is not None:
            values = np.where(self.grid.mask[window], values, np.nan)
        return self.grid.window(spans[0].start, spans[1].start, *values.shape), values, noise


def checked_noise(noise: Any, name: str) -> FloatArray:
    sigma = as_floats(1.0 if noise is None else noise, f"the noise of {name}")
    if (sigma < 0).any() or not (sigma < LARGEST).any():
        raise InputError(f"{name}: the noise must be a standard deviation of zero or more, below {LARGEST:g}.")
    return sigma


def noise_options(noise: object) -> dict[str, Any]:
    return {"screen": True, "learn_noise": noise is None, "tails": None if noise is None else np.inf}


def _footprint(source: Grid, target: Grid) -> tuple[float, float]:
    """Return the width and height of a source cell, in the target's unit."""
    if target.same_crs(source.crs):
        return source.cell
    middle = np.divide(source.shape, 2)
    x, y = target.from_crs(source.crs, *source.coordinates(middle[0] + [0, 0, 1], middle[1] + [0, 1, 0]))
    return float(np.hypot(x[1] - x[0], x[2] - x[0])), float(np.hypot(y[1] - y[0], y[2] - y[0]))


def average_in_squares(
    grid: Grid, values: FloatArray, noise: FloatArray, factor: int
) -> tuple[Grid, FloatArray, FloatArray]:
    """Return the coarser grid, the averages over squares of cells, and their noise. Sparse squares are NaN."""

    def total(array: np.ndarray) -> FloatArray:
        rows = np.add.reduceat(array, np.arange(0, array.shape[0], factor), 0, dtype=float)
        return np.add.reduceat(rows, np.arange(0, array.shape[1], factor), 1)

    seen = ~np.isnan(values)
    count = total(seen)
    usual_count = np.median(count[count > 0]) if count.any() else 2
    count[count < min(_MIN_MEASURED * factor**2, usual_count / 2)] = np.nan
    coarse = replace(grid, shape=count.shape, cell=(grid.cell[0] * factor, grid.cell[1] * factor))
    mean = total(np.where(seen, values, 0)) / count
    sigma = np.sqrt(total(np.where(seen, noise**2, 0))) / count
    return coarse, mean, sigma
