"""Scattered heights: a point cloud, soundings or check points."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats, nearest_round
from surfrec._lazy import cached_property
from surfrec.camera import Camera
from surfrec.cameras.heights import BATCH, Batch, checked_noise, noise_options
from surfrec.cameras.uncertainty.quantization import rounding_of_points
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.error_model import Terms
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError, option
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import Grid, frame_of
from surfrec.observation_rows import places_at

# Set by hand.
_CELLS_PER_POINT = 8  # at most, in a suggested grid; points along tracks leave most of theirs empty
_CELL_PER_SPACING = 0.7  # the suggested cell over the points' spacing where they are
_OCCUPANCY_SQUARE = 3  # mean spacings a side, of the squares that tell where that is
_STRAY = 50  # times the extent of the central points, beyond which one is refused
_CENTRAL, _MIN_POINTS_FOR_STRAYS = (0.1, 0.9), 10  # the quantiles of that extent, and the points that it needs
_ROWS_IN_BAND = 16  # points are sorted within such bands, so that neighbours are close in memory


class Points(Camera):
    """Scattered heights. Positions may repeat, and may lie anywhere within a cell.

    Parameters
    ----------
    x, y, z : array_like
        The positions and the heights. Points with a NaN are left out.
    noise, estimate_offset, offset, name, error
        As for `Heights`.
    crs : optional
        That of x and y.
    unit : str, optional
        That of z.
    grid : Grid, optional
        The grid to suggest. By default it has round cells of about the points' spacing.

    Examples
    --------
    >>> from surfrec import priors, reconstruct
    >>> points = Points([0, 4, 9], [0, 7, 2], [5.0, 5.0, 5.0], noise=0.1)
    >>> round(float(reconstruct(points, prior=priors.Exponential(1, 10)).at(4, 3).mean), 3)
    5.0
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        crs: Any = None,
        unit: str | None = None,
        estimate_offset: bool = False,
        offset: bool = False,
        name: str = "points",
        grid: Grid | None = None,
        error: Terms = None,
    ) -> None:
        columns = [as_floats(each, name).ravel() for each in (x, y, z)]
        sigma = checked_noise(noise, name).ravel()
        if len({len(each) for each in columns} | ({len(sigma)} - {1})) > 1:
            raise InputError(f"{name}: x, y, z and the noise differ in length. Give one of each per point.")
        whole = ~np.isnan(sum(columns) + sigma)
        if not whole.any():
            raise InputError(f"{name}: no point has a finite x, y and z.")
        self._x, self._y, self._z, self._noise = (
            np.broadcast_to(each, whole.shape)[whole] for each in (*columns, sigma)
        )
        self._frame = MapFrame.of(crs, unit)
        if self._frame.is_geocentric:
            raise InputError(f"{name}: its CRS is geocentric, so z is not up. Take the points to a map first.")
        if self._frame.is_in_degrees:
            self._x = _without_wrap(self._x)
        self._rounding = rounding_of_points(self._x, self._y, self._z, name) if noise is None else None
        if self._rounding:
            self._noise = np.full(len(self._z), self._rounding.noise)
        self.crs, self.unit, self.name = crs, unit, name
        self._given_grid = grid
        self.error = error
        self._options: dict[str, Any] = noise_options(noise) | {
            "learn_offset": estimate_offset or offset,
            "name": name,
            "unit": unit,
        }

    @cached_property
    def grid(self) -> Grid:
        """The grid that suits the points."""
        return self._given_grid or self.grid_with()

    def grid_with(self, cell: float | None = None) -> Grid:
        """Make the least grid that holds the points, with its corners at multiples of the cell.

        Parameters
        ----------
        cell : float, optional
            By default about the points' spacing.

        Returns
        -------
        Grid

        Examples
        --------
        >>> Points([0, 4, 9], [0, 7, 2], [5, 5, 5]).grid_with(2).shape
        (4, 5)
        """
        self._refuse_strays()
        cell = suitable_cell(self._x, self._y) if cell is None else cell
        return Grid.around(self._x, self._y, cell, crs=self.crs, unit=self.unit)

    @property
    def positions(self) -> tuple[FloatArray, FloatArray]:
        """The x and the y of every point that is used."""
        return self._x, self._y

    def outline(self) -> tuple[FloatArray, FloatArray]:
        """Find the outermost points.

        Returns
        -------
        x, y : ndarray
        """
        x, y = self._x, self._y
        ends = [pick(along) for along in (x, y, x + y, x - y) for pick in (np.argmin, np.argmax)]
        return x[ends], y[ends]

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure the surface at each point that falls on the grid."""
        x, y = grid.from_crs(self.crs, self._x, self._y)
        z = self._frame.heights_in(frame_of(grid), self._x, self._y, self._z, self.name, keep_unit=True)
        noise = self._noise
        if grid.view is not None or grid.frame is not None:
            x, y, z = grid.from_world(np.column_stack([x, y, z]))
        if grid.view is not None:
            z = 1 / np.where(z > 0, z, np.nan)
            noise = noise * z**2
        row, column = grid.indices(x, y)
        order = np.argsort(np.nan_to_num(row // _ROWS_IN_BAND * grid.shape[1] + column))
        options: dict[str, Any] = self._options | {
            "errors": stated_errors(self, grid, lambda: _on_nearest_cells(grid, x, y, z))
        }
        if self._rounding:
            stretch = np.nanstd(x) / (np.std(self._x) or 1) if np.isfinite(x).any() else 1.0
            options = self._rounding.options(options, grid, float(stretch))
        return Evidence.at(grid, x[order], y[order], z[order], noise[order], **options)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._z.shape

    def _batches(self) -> Iterator[Batch]:
        for first in range(0, len(self._z), BATCH):
            points = np.column_stack([each[first : first + BATCH] for each in (self._x, self._y, self._z)])
            yield Batch(first + np.arange(len(points)), points)

    def _only(self, kept: BoolArray) -> "Points":
        part = copy(self)
        vars(part).update({name: getattr(self, name)[kept] for name in ("_x", "_y", "_z", "_noise")})
        return part

    def _refuse_strays(self) -> None:
        places = np.column_stack([self._x, self._y])
        low, high = np.quantile(places[:: max(len(places) // 10**5, 1)], _CENTRAL, axis=0, method="nearest")
        beyond = np.maximum(low - places, places - high).max(axis=1)
        if len(places) >= _MIN_POINTS_FOR_STRAYS and beyond.max() > _STRAY * (high - low).max() > 0:
            x, y = places[beyond.argmax()]
            raise InputError(
                f"{self.name}: the point at {x:.10g}, {y:.10g} lies far from the others, so the grid would be "
                f"nearly empty. Remove it, or give the grid with {option('grid', flag='--like')}."
            )


def _on_nearest_cells(grid: Grid, x: FloatArray, y: FloatArray, z: FloatArray) -> FloatArray:
    """Return a raster with each point's value in its cell, and NaN elsewhere."""
    places, seen = places_at(grid, x, y, wanted=np.isfinite(z))
    raster = np.full(grid.shape, np.nan)
    raster.flat[places.rows.indices] = z[seen]
    return raster


def _without_wrap(longitudes: FloatArray) -> FloatArray:
    """Count on past the place where longitudes wrap, if the points lie on both sides of it."""
    if np.ptp(longitudes) <= 180:
        return longitudes
    ordered = np.sort(longitudes)
    gaps = np.diff(ordered)
    is_split = gaps.max() > max(360 - np.ptp(ordered), 90)
    return np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360, longitudes) if is_split else longitudes


def suitable_cell(x: FloatArray, y: FloatArray) -> float:
    """Return a cell near the points' spacing: 1, 2 or 5 times a power of ten."""
    width, height, count = float(np.ptp(x)), float(np.ptp(y)), len(x)
    even = max((width * height / count) ** 0.5, max(width, height) / count)
    if even == 0:
        return 1.0
    column, row = ((each - each.min()) // (_OCCUPANCY_SQUARE * even) for each in (x, y))
    occupied = len(np.unique(row * (column.max() + 1) + column))
    wanted = max(_CELL_PER_SPACING * _OCCUPANCY_SQUARE * even * (occupied / count) ** 0.5, even / _CELLS_PER_POINT**0.5)
    return nearest_round(wanted)
