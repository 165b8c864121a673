"""Where a surface lives: a regular grid on a map, on a plane or in a camera's view."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, set_fields, size_text
from surfrec._lazy import cached_property
from surfrec.exceptions import InputError
from surfrec.geometry.crs import as_wkt
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.pinhole import Pinhole
from surfrec.geometry.units import conversion

MAX_CELLS = 4 * 10**9
_AREA_SPACING = 1000  # metres, within which the scale of a map changes evenly
_AREA_PLACES = 200  # along each side; the areas of the cells between them are interpolated


@dataclass(frozen=True, eq=False, init=False)
class Grid:
    """A regular grid. Rows run from north to south, and columns from west to east.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns.
    cell : float or (float, float)
        The size of a cell, or its width and height, in the unit of x and y.
    origin : (float, float), optional
        x and y of the top left corner. By default the bottom left corner is at (0, 0).
    crs : optional
        The coordinate reference system, in any form that rasterio reads.
    unit : str, optional
        The unit of heights or depths.
    mask : array_like, optional
        True in the cells that the surface covers.
    view : Pinhole, optional
        Makes this a camera's image, which holds depth along the optical axis. x and y are then
        column and row, and the filter works on inverse depth, in which planes are flat.
    frame : array_like, optional
        A 4×4 transform from x, y and height to the world, for a plane that is not the map.

    Examples
    --------
    >>> Grid((100, 200), 0.5, origin=(500_000, 4_100_000), crs="EPSG:32633", unit="m").bounds
    (500000.0, 4099950.0, 500100.0, 4100000.0)
    """

    shape: tuple[int, int]
    cell: tuple[float, float]
    _: KW_ONLY
    origin: tuple[float, float]
    crs: str | None
    unit: str | None
    mask: BoolArray | None
    view: Pinhole | None
    frame: FloatArray | None

    def __init__(
        self,
        shape: tuple[int, ...],
        cell: float | tuple[float, float] = 1.0,
        *,
        origin: tuple[float, float] | None = None,
        crs: Any = None,
        unit: str | None = None,
        mask: ArrayLike | None = None,
        view: Pinhole | None = None,
        frame: ArrayLike | None = None,
    ) -> None:
        if len(shape) != 2 or min(shape) < 1:
            raise InputError(f"a grid needs at least one row and one column, not the shape {tuple(shape)}.")
        rows, columns = map(int, shape)
        if rows * columns > MAX_CELLS:
            raise InputError(
                f"a grid of {size_text(shape)} cells is above the limit of {MAX_CELLS:.0e}. "
                "Choose larger cells, or remove stray points."
            )
        width, height = map(float, np.broadcast_to(cell, 2))
        if not (0 < width < math.inf and 0 < height < math.inf):
            raise InputError(f"the size of a cell must be a positive number, not {cell}.")
        if mask is not None:
            mask = np.array(mask, bool)
            if mask.shape != (rows, columns):
                raise InputError(f"the mask has the shape {mask.shape}, but the grid has {(rows, columns)}.")
            if not mask.any():
                raise InputError("the mask is empty. Mark the subject in white.")
        if origin is None:
            origin = (-0.5, -0.5) if view else (0.0, rows * height)
        set_fields(
            self,
            shape=(rows, columns),
            cell=(width, height),
            origin=(float(origin[0]), float(origin[1])),
            crs=as_wkt(crs),
            unit=unit,
            mask=mask,
            view=view,
            frame=None if frame is None else np.array(frame, float),
        )

    @classmethod
    def around(cls, x: ArrayLike, y: ArrayLike, cell: float, **options: Any) -> "Grid":
        """Make the least grid that holds some points, with its corners at multiples of the cell.

        Parameters
        ----------
        x, y : array_like
            The points.
        cell : float
            The size of a cell.
        **options
            As for `Grid`.

        Returns
        -------
        Grid

        Examples
        --------
        >>> Grid.around([1, 19], [3, 8], cell=10).bounds
        (0.0, 0.0, 20.0, 10.0)
        """
        cell = cls((1, 1), cell).cell[0]
        west, south = (math.floor(np.min(each) / cell) for each in (x, y))
        east, north = (math.ceil(np.max(each) / cell) for each in (x, y))
        shape = (max(north - south, 1), max(east - west, 1))
        return cls(shape, cell, origin=(west * cell, (south + shape[0]) * cell), **options)

    def __repr__(self) -> str:
        return f"Grid({self.shape}, {self.cell}, origin={self.origin}, unit={self.unit!r})"

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def inside(self) -> BoolArray:
        """The mask, which is all True where none was given."""
        return np.ones(self.shape, bool) if self.mask is None else self.mask

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The least x and y, then the greatest."""
        x, y = self.coordinates([-0.5, self.shape[0] - 0.5], [-0.5, self.shape[1] - 0.5])
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """Width and height of the middle cell on the ground, in the unit of x and y, or in metres for degrees."""
        if self.crs is None:
            return self.cell
        middle = self.coordinates((self.shape[0] - 1) / 2, (self.shape[1] - 1) / 2)
        frame = frame_of(self)
        if frame.is_in_degrees and abs(middle[1]) > 100:  # grads reach that far
            raise InputError(f"{middle[1]:.9g} is no latitude, but the CRS is in degrees. Check the CRS.")
        east, north, _ = frame.ground_steps(*middle)
        return self.cell[0] * float(east), self.cell[1] * float(north)

    def coordinates(self, row: ArrayLike, column: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Find x and y at rows and columns.

        Parameters
        ----------
        row, column : array_like
            Whole values are the centres of cells.

        Returns
        -------
        x, y : ndarray

        Examples
        --------
        >>> [float(each) for each in Grid((4, 4), 10).coordinates(0, 1)]
        [15.0, 35.0]
        """
        x = self.origin[0] + (np.asarray(column) + 0.5) * self.cell[0]
        return x, self.origin[1] + (np.asarray(row) + 0.5) * self._row_step

    def indices(self, x: ArrayLike, y: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Find the rows and columns at x and y.

        Parameters
        ----------
        x, y : array_like
            In the grid's coordinates.

        Returns
        -------
        row, column : ndarray
            Whole values are the centres of cells.

        Examples
        --------
        >>> [float(each) for each in Grid((4, 4), 10).indices(15, 35)]
        [0.0, 1.0]
        """
        column = (np.asarray(x, float) - self.origin[0]) / self.cell[0] - 0.5
        return (np.asarray(y, float) - self.origin[1]) / self._row_step - 0.5, column

    def centres(self) -> tuple[FloatArray, FloatArray]:
        """Find the centre of every cell.

        Returns
        -------
        x, y : ndarray, (rows, columns)

        Examples
        --------
        >>> Grid((1, 3)).centres()[0]
        array([[0.5, 1.5, 2.5]])
        """
        return self.coordinates(*np.indices(self.shape))

    def outline(self) -> tuple[FloatArray, FloatArray]:
        """Find points around the outer edge.

        Returns
        -------
        x, y : ndarray

        Examples
        --------
        >>> float(Grid((2, 3)).outline()[0].max())
        3.0
        """
        along, zeros = np.linspace(0, 1, 17), np.zeros(17)
        row, column = np.concatenate([[along, zeros], [along, zeros + 1], [zeros, along], [zeros + 1, along]], 1)
        return self.coordinates(row * self.shape[0] - 0.5, column * self.shape[1] - 0.5)

    def holding(self, x: ArrayLike, y: ArrayLike) -> "Grid":
        """Add cells at the sides until the grid holds some points.

        Parameters
        ----------
        x, y : array_like
            The points.

        Returns
        -------
        Grid
            This very one, if it holds them already.

        Examples
        --------
        >>> Grid((4, 4)).holding([6.5], [2]).shape
        (4, 7)
        """
        places = self.indices(x, y)
        top, left = (min(math.floor(np.min(place) + 0.501), 0) for place in places)
        bottom, right = (max(math.ceil(np.max(p) + 0.499), size) for p, size in zip(places, self.shape, strict=True))
        shape = (bottom - top, right - left)
        return self if shape == self.shape else self.window(top, left, *shape)

    def window(self, top: int, left: int, rows: int, columns: int) -> "Grid":
        """Take a rectangle of the same cells, which may reach beyond this grid.

        Parameters
        ----------
        top, left : int
            The row and column of its first cell.
        rows, columns : int
            Its shape.

        Returns
        -------
        Grid
            Without a mask.

        Examples
        --------
        >>> Grid((4, 4)).window(0, 2, 2, 2).bounds
        (2.0, 2.0, 4.0, 4.0)
        """
        x, y = self.coordinates(top - 0.5, left - 0.5)
        return replace(self, shape=(rows, columns), origin=(float(x), float(y)), mask=None)

    def with_cell(self, cell: float | tuple[float, float]) -> "Grid":
        """Cover the same area with cells of another size.

        Parameters
        ----------
        cell : float or (float, float)
            Their size, or their width and height.

        Returns
        -------
        Grid

        Examples
        --------
        >>> Grid((4, 6)).with_cell(2).shape
        (2, 3)
        """
        size = np.broadcast_to(cell, 2)
        resized = replace(self, cell=(size[0], size[1]), mask=None)  # checks the size
        counts = np.ceil(np.multiply(self.shape, self.cell[::-1]) / size[::-1] - 1e-6)
        resized = replace(resized, shape=(max(int(counts[0]), 1), max(int(counts[1]), 1)))
        return resized if self.mask is None else replace(resized, mask=resized.nearest(self, self.mask, False))

    def nearest(self, source: "Grid", values: np.ndarray, outside: Any = None) -> np.ndarray:
        """Take values on another grid at this one's centres.

        Parameters
        ----------
        source : Grid
            In the same coordinates.
        values : ndarray
            One for each of its cells.
        outside : optional
            The value beyond it. By default that of its edge.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> Grid((1, 4)).nearest(Grid((1, 2), 2), np.array([[7, 8]]))
        array([[7, 7, 8, 8]])
        """
        places = source.indices(*self.coordinates(np.arange(self.shape[0]), np.arange(self.shape[1])))
        row, column = (np.floor(place + 0.5 - 1e-9).astype(int) for place in places)
        down, across = row.clip(0, source.shape[0] - 1), column.clip(0, source.shape[1] - 1)
        if (np.diff(across) == 1).all():  # a window is copied several times as fast
            taken = values[down, across[0] : across[-1] + 1]
        else:
            taken = values[down].take(across, axis=1)
        if outside is not None:
            taken[(row < 0) | (row >= source.shape[0])] = outside
            taken[:, (column < 0) | (column >= source.shape[1])] = outside
        return taken

    def offset_in(self, other: "Grid") -> tuple[int, int] | None:
        """Find where this grid lies in another with the same cells.

        Parameters
        ----------
        other : Grid
            In the same coordinates.

        Returns
        -------
        (int, int) or None
            The row and column there of this grid's first cell, or None if their cells do not coincide.

        Examples
        --------
        >>> Grid((4, 4)).window(1, 2, 2, 2).offset_in(Grid((4, 4)))
        (1, 2)
        """
        place = np.array(other.indices(*self.coordinates(0, 0)))
        drift = np.abs(np.divide(self.cell, other.cell) - 1).max() * max(self.shape)
        if max(drift, np.abs(place - place.round()).max()) > 1e-3:
            return None
        return round(place[0]), round(place[1])

    def matches(self, other: "Grid") -> bool:
        """Tell whether another grid has the same cells.

        Parameters
        ----------
        other : Grid
            Its mask and its unit do not matter.

        Returns
        -------
        bool

        Examples
        --------
        >>> Grid((4, 4)).matches(Grid((4, 4), unit="m"))
        True
        """
        return self.shape == other.shape and self.offset_in(other) == (0, 0)

    def same_frame(self, other: "Grid") -> bool:
        """Tell whether another grid has the same view, or lies on the same plane.

        Parameters
        ----------
        other : Grid
            Its CRS does not matter.

        Returns
        -------
        bool

        Examples
        --------
        >>> Grid((4, 4)).same_frame(Grid((4, 4), view=Pinhole(np.eye(3))))
        False
        """
        if self.view and other.view:
            return np.allclose(self.view.matrix, other.view.matrix) and np.allclose(self.view.pose, other.view.pose)
        own, others = (np.eye(4) if grid.frame is None else grid.frame for grid in (self, other))
        return self.view is other.view and np.allclose(own, others)

    def same_crs(self, crs: Any) -> bool:
        """Tell whether x and y mean the same in another CRS.

        Parameters
        ----------
        crs : str or None
            A missing CRS agrees with any.

        Returns
        -------
        bool

        Examples
        --------
        >>> Grid((4, 4), crs="EPSG:32633").same_crs("EPSG:4326")
        False
        """
        return not (crs and self.crs) or frame_of(self).has_positions_of(MapFrame.of(crs))

    def from_crs(self, crs: Any, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Take positions to this grid's CRS. Longitudes are brought near the grid's.

        Parameters
        ----------
        crs : str or None
            That of the positions.
        x, y : ndarray
            The positions.

        Returns
        -------
        x, y : ndarray

        Examples
        --------
        >>> Grid((4, 4), crs="EPSG:32633").from_crs("EPSG:4326", np.array([15.0]), np.array([40.0]))[0].round()
        array([500000.])
        """
        x, y = MapFrame.of(crs).positions_in(frame_of(self), x, y)
        if frame_of(self).is_in_degrees:
            x = x - 360 * np.round((x - self.origin[0] - self.shape[1] * self.cell[0] / 2) / 360)
        return x, y

    def world_points(self, x: FloatArray, y: FloatArray, values: FloatArray) -> FloatArray:
        """Place values on this grid in the world.

        Parameters
        ----------
        x, y, values : ndarray
            The grid's coordinates, with heights or, in a view, depths.

        Returns
        -------
        ndarray, (..., 3)

        Examples
        --------
        >>> Grid((4, 4), view=Pinhole(np.eye(3))).world_points(1, 2, 10)
        array([10., 20., 10.])
        """
        if self.view is not None:
            return self.view.unproject(x, y, values)
        points = np.stack([x, y, values], axis=-1)
        return points if self.frame is None else points @ self.frame[:3, :3].T + self.frame[:3, 3]

    def from_world(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Undo `world_points`.

        Parameters
        ----------
        points : ndarray, (..., 3)
            In the world.

        Returns
        -------
        x, y, values : ndarray

        Examples
        --------
        >>> Grid((4, 4), view=Pinhole(np.eye(3))).from_world(np.array([[10, 20, 10]]))
        (array([1.]), array([2.]), array([10.]))
        """
        if self.view is not None:
            points = self.view.project(points)
        elif self.frame is not None:
            points = (points - self.frame[:3, 3]) @ np.linalg.inv(self.frame[:3, :3]).T
        return points[..., 0], points[..., 1], points[..., 2]

    @property
    def _row_step(self) -> float:
        return self.cell[1] if self.view else -self.cell[1]


def frame_of(grid: Grid) -> MapFrame:
    return MapFrame.of(grid.crs, grid.unit)


def in_frame(grid: Grid, frame: MapFrame) -> Grid:
    """Return the same cells under another name for their frame."""
    return grid if (grid.crs, grid.unit) == (frame.crs, frame.unit) else replace(grid, crs=frame.crs, unit=frame.unit)


def ground_size(grid: Grid) -> float:
    """Return the side of a cell in metres, if the unit is known, so that grids in any CRS can be compared."""
    return math.sqrt(grid.spacing[0] * grid.spacing[1]) * conversion(frame_of(grid).ground_unit, "m")


def cell_areas(grid: Grid) -> FloatArray:
    """Return each cell's true area, in the square of the heights' unit if both units are known."""
    frame = frame_of(grid)
    area = grid.cell[0] * grid.cell[1] * conversion(frame.ground_unit, grid.unit) ** 2
    if not frame.is_on_map:
        return np.full(grid.shape, area)
    from scipy.ndimage import zoom

    places = min(2 + int(max(grid.shape) * ground_size(grid) / _AREA_SPACING), _AREA_PLACES)
    lattice = np.meshgrid(*(np.linspace(0, size - 1, min(size, places)) for size in grid.shape), indexing="ij")
    areas = area * frame.ground_steps(*grid.coordinates(*lattice))[2]
    return zoom(areas, np.divide(grid.shape, areas.shape), order=1, mode="nearest")


def heights_on(grid: Grid, values: FloatArray, target: MapFrame, name: str, *, keep_unit: bool = False) -> FloatArray:
    """Do as `MapFrame.heights_in` does, for the heights of a grid's cells."""
    frame = frame_of(grid)
    x, y = grid.centres() if frame.differs_in_datum(target) else (0.0, 0.0)
    return frame.heights_in(target, x, y, values, name, keep_unit=keep_unit)


def in_cells_of(grid: Grid, cell: float | None) -> Grid:
    """Return the grid in square cells of a size, or the very same grid if none is given or it has them."""
    return grid if cell is None or grid.cell == (cell, cell) else grid.with_cell(cell)


def require_grid(grid: object) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"a Grid is needed here, not {type(grid).__name__}. Use `Grid(shape)`, or a surface's `grid`.")


def same_cells(first: Grid, second: Grid) -> bool:
    """Tell whether a surface on one grid is a surface on the other as it is."""
    is_aligned = first.matches(second) and first.same_frame(second) and first.same_crs(second.crs)
    return is_aligned and np.array_equal(first.inside, second.inside)
