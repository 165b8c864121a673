"""A raster of heights."""

from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec.errors import InputError
from surfrec.evidence import Evidence
from surfrec.grid import Grid, transformed


@runtime_checkable
class Windowed(Protocol):
    """A raster that stays in its file, and is read a window at a time."""

    shape: tuple[int, int]

    def __getitem__(self, window: tuple[slice, slice]) -> FloatArray: ...

    def reads_windows(self) -> None: ...


class Heights:
    """Heights on a grid, with NaN or masked values as gaps. A cell is the average over its area.

    Parameters
    ----------
    values : (rows, columns). On a grid with a `view` they are depths.
    grid : theirs, which need not be the surface's, or in its CRS. By default cells have size 1.
    noise : one sigma, or one per cell. The noise is then Gaussian, and only gross spikes are set
        aside; 0 keeps the heights as they are. If None, the noise and its tails are estimated.
    offset : estimate a vertical offset against the other data.
    name : what to call these data in reports.
    """

    def __init__(
        self,
        values: ArrayLike | Windowed,
        grid: Grid | None = None,
        noise: ArrayLike | Windowed | None = None,
        *,
        offset: bool = False,
        name: str = "heights",
    ) -> None:
        self._values = values if isinstance(values, Windowed) else as_floats(values, name)
        self._noise = noise if isinstance(noise, Windowed) else checked_noise(noise, name)
        self.grid = grid or Grid(self._values.shape)
        for what, given in (("heights", self._values), ("noise", self._noise)):
            if given.shape != self.grid.shape and (what == "heights" or given.shape):
                raise InputError(f"{name}: the {what} have the shape {given.shape}, but the grid {self.grid.shape}.")
        self.name, self.crs = name, self.grid.crs
        self._options = noise_options(noise) | {"learn_offset": offset, "name": name}

    def outline(self) -> tuple[FloatArray, FloatArray]:
        """x and y around the data."""
        return self.grid.outline()

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        if not grid.same_frame(self.grid):
            raise InputError(f"{self.name}: its grid is in another frame than the surface's.")
        part, values, noise = self._near(grid)
        if grid.view is not None:
            values = 1 / np.where(values > 0, values, np.nan)
            noise = noise * values**2
        if grid.same_crs(part.crs) and part.matches(grid):
            return Evidence.on_cells(grid, values, noise, **self._options)
        footprint = _footprint(part, grid)
        factor = int(min(np.divide(grid.cell, footprint)) + 1e-6)
        if factor > 1:
            part, values, noise = averaged(part, values, noise, factor)
        x, y = grid.from_crs(part.crs, *part.centres())
        size = (footprint[0] * max(factor, 1), footprint[1] * max(factor, 1))
        return Evidence.at(grid, x, y, values, noise, footprint=size, **self._options)

    def _near(self, grid: Grid) -> tuple[Grid, FloatArray, FloatArray]:
        """The window that covers another grid, with its heights and their noise."""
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
    if (sigma < 0).any() or np.isnan(sigma).all():
        raise InputError(f"{name}: the noise must be a standard deviation of zero or more.")
    return sigma


def noise_options(noise: object) -> dict[str, Any]:
    return {"screen": True, "learn_noise": noise is None, "tails": None if noise is None else np.inf}


def _footprint(source: Grid, target: Grid) -> tuple[float, float]:
    """The width and height of a source cell, in the target's unit."""
    if target.same_crs(source.crs):
        return source.cell
    middle = np.divide(source.shape, 2)
    x, y = transformed(source.crs, target.crs, *source.coordinates(middle[0] + [0, 0, 1], middle[1] + [0, 1, 0]))
    return float(np.hypot(x[1] - x[0], x[2] - x[0])), float(np.hypot(y[1] - y[0], y[2] - y[0]))


def averaged(grid: Grid, values: FloatArray, noise: FloatArray, factor: int) -> tuple[Grid, FloatArray, FloatArray]:
    """Averages over squares of cells, where at least a third of them were measured."""

    def total(array: np.ndarray) -> FloatArray:
        rows = np.add.reduceat(array, np.arange(0, array.shape[0], factor), 0, dtype=float)
        return np.add.reduceat(rows, np.arange(0, array.shape[1], factor), 1)

    seen = ~np.isnan(values)
    count = total(seen)
    count[count < min(factor**2 / 3, np.median(count[count > 0]) / 2 if count.any() else 1)] = np.nan
    coarse = replace(grid, shape=count.shape, cell=(grid.cell[0] * factor, grid.cell[1] * factor))
    return (coarse, total(np.where(seen, values, 0)) / count, np.sqrt(total(np.where(seen, noise**2, 0))) / count)
