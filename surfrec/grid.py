"""Where a surface lives: a regular grid on a map, on a plane or in a camera's view."""

import math
import re
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, size_text
from surfrec.errors import InputError
from surfrec.geometry.pinhole import Pinhole

if TYPE_CHECKING:
    from rasterio.crs import CRS

MAX_CELLS = 4 * 10**9


@dataclass(frozen=True, eq=False, init=False)
class Grid:
    """Rows run from north to south and columns from west to east.

    Parameters
    ----------
    shape : rows and columns.
    cell : the size of a cell, or its width and height, in the unit of x and y.
    origin : x and y of the top left corner. By default the bottom left corner is at (0, 0).
    crs : the coordinate reference system, in any form that rasterio reads.
    unit : the unit of heights or depths.
    mask : True in the cells that the surface covers.
    view : makes this a camera's image, which holds depth along the optical axis. x and y are then
        column and row, and the filter works on inverse depth, in which planes are flat.
    frame : a 4×4 transform from x, y and height to the world, for a plane that is not the map.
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
        self.__dict__.update(
            shape=(rows, columns),
            cell=(width, height),
            origin=(float(origin[0]), float(origin[1])),
            crs=_parse_crs(crs).to_wkt() if crs else None,
            unit=unit,
            mask=mask,
            view=view,
            frame=None if frame is None else np.array(frame, float),
        )

    @classmethod
    def around(cls, x: ArrayLike, y: ArrayLike, cell: float, **options: Any) -> "Grid":
        """The least grid that holds these points, with its corners at multiples of the cell."""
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
        """Width and height of a cell on the ground: in metres where x and y are degrees."""
        if self.crs is None or not (crs := _parse_crs(self.crs)).is_geographic:
            return self.cell
        latitude = (self.origin[1] - self.shape[0] * self.cell[1] / 2) * crs.units_factor[1]
        radius, flattening = _ellipsoid(crs.to_wkt())
        squash = flattening * (2 - flattening)
        scale = 1 - squash * math.sin(latitude) ** 2
        east, north = radius * math.cos(latitude) / scale**0.5, radius * (1 - squash) / scale**1.5
        return self.cell[0] * crs.units_factor[1] * east, self.cell[1] * crs.units_factor[1] * north

    def coordinates(self, row: ArrayLike, column: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """x and y at a row and column, whose whole values are the centres of cells."""
        x = self.origin[0] + (np.asarray(column) + 0.5) * self.cell[0]
        return x, self.origin[1] + (np.asarray(row) + 0.5) * self._row_step

    def indices(self, x: ArrayLike, y: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """The inverse of `coordinates`."""
        column = (np.asarray(x, float) - self.origin[0]) / self.cell[0] - 0.5
        return (np.asarray(y, float) - self.origin[1]) / self._row_step - 0.5, column

    def centres(self) -> tuple[FloatArray, FloatArray]:
        """x and y of every cell."""
        return self.coordinates(*np.indices(self.shape))

    def outline(self) -> tuple[FloatArray, FloatArray]:
        """x and y of points around the outer edge."""
        along, zeros = np.linspace(0, 1, 17), np.zeros(17)
        row, column = np.concatenate([[along, zeros], [along, zeros + 1], [zeros, along], [zeros + 1, along]], 1)
        return self.coordinates(row * self.shape[0] - 0.5, column * self.shape[1] - 0.5)

    def holding(self, x: ArrayLike, y: ArrayLike) -> "Grid":
        """This grid, with cells added at its sides until it holds these points."""
        places = self.indices(x, y)
        top, left = (min(math.floor(np.min(place) + 0.501), 0) for place in places)
        bottom, right = (max(math.ceil(np.max(p) + 0.499), size) for p, size in zip(places, self.shape, strict=True))
        return (
            self if (bottom - top, right - left) == self.shape else self.window(top, left, bottom - top, right - left)
        )

    def window(self, top: int, left: int, rows: int, columns: int) -> "Grid":
        """A rectangle of the same cells, which may reach beyond this grid. It has no mask."""
        x, y = self.coordinates(top - 0.5, left - 0.5)
        return replace(self, shape=(rows, columns), origin=(float(x), float(y)), mask=None)

    def with_cell(self, cell: float | tuple[float, float]) -> "Grid":
        """The same area in cells of another size."""
        size = np.broadcast_to(cell, 2)
        resized = replace(self, cell=(size[0], size[1]), mask=None)  # checks the size
        counts = np.ceil(np.multiply(self.shape, self.cell[::-1]) / size[::-1] - 1e-6)
        resized = replace(resized, shape=(max(int(counts[0]), 1), max(int(counts[1]), 1)))
        return resized if self.mask is None else replace(resized, mask=resized.nearest(self, self.mask, False))

    def nearest(self, source: "Grid", values: np.ndarray, outside: Any = None) -> np.ndarray:
        """Values on `source`, taken at this grid's centres. Beyond it they are `outside`, or the edge's."""
        places = source.indices(*self.coordinates(np.arange(self.shape[0]), np.arange(self.shape[1])))
        row, column = (np.floor(place + 0.5 - 1e-9).astype(int) for place in places)
        taken = values[row.clip(0, source.shape[0] - 1)][:, column.clip(0, source.shape[1] - 1)]
        if outside is not None:
            taken[(row < 0) | (row >= source.shape[0])] = outside
            taken[:, (column < 0) | (column >= source.shape[1])] = outside
        return taken

    def offset_in(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column of this grid's first cell in `other`, if their cells coincide."""
        place = np.array(other.indices(*self.coordinates(0, 0)))
        drift = np.abs(np.divide(self.cell, other.cell) - 1).max() * max(self.shape)
        if max(drift, np.abs(place - place.round()).max()) > 1e-3:
            return None
        return round(place[0]), round(place[1])

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and self.offset_in(other) == (0, 0)

    def same_frame(self, other: "Grid") -> bool:
        """Whether x, y and the state mean the same on both, but for the CRS."""
        if self.view and other.view:
            return np.allclose(self.view.matrix, other.view.matrix) and np.allclose(self.view.pose, other.view.pose)
        frames = [np.eye(4) if grid.frame is None else grid.frame for grid in (self, other)]
        return self.view is other.view and np.allclose(*frames)  # type: ignore[arg-type]

    def same_crs(self, crs: Any) -> bool:
        """In x and y. A missing CRS agrees with any."""
        return not crs or not self.crs or crs == self.crs or _horizontal(self.crs) == _horizontal(str(crs))

    def from_crs(self, crs: Any, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Positions in another CRS as this grid's x and y. Longitudes are brought near the grid's."""
        if not self.same_crs(crs):
            x, y = transformed(crs, self.crs, x, y)
        if self.crs and _parse_crs(self.crs).is_geographic:
            x = x - 360 * np.round((x - self.origin[0] - self.shape[1] * self.cell[0] / 2) / 360)
        return x, y

    def world_points(self, x: FloatArray, y: FloatArray, values: FloatArray) -> FloatArray:
        """World coordinates (..., 3) of heights, or of depths in a view."""
        if self.view is not None:
            return self.view.unproject(x, y, values)
        points = np.stack([x, y, values], axis=-1)
        return points if self.frame is None else points @ self.frame[:3, :3].T + self.frame[:3, 3]

    def from_world(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The inverse of `world_points`."""
        if self.view is not None:
            points = self.view.project(points)
        elif self.frame is not None:
            points = (points - self.frame[:3, 3]) @ np.linalg.inv(self.frame[:3, :3]).T
        return points[..., 0], points[..., 1], points[..., 2]

    @property
    def _row_step(self) -> float:
        return self.cell[1] if self.view else -self.cell[1]


def transformed(source: Any, target: Any, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    from rasterio._err import CPLE_BaseError
    from rasterio.warp import transform

    try:
        moved = transform(_parse_crs(source), _parse_crs(target), np.ravel(x), np.ravel(y))
    except CPLE_BaseError as error:
        raise InputError(f"its positions cannot be taken to the grid's CRS ({error}). Check both CRSs.") from None
    return np.reshape(moved[0], np.shape(x)), np.reshape(moved[1], np.shape(y))


@cache
def _horizontal(crs: str) -> Any:
    parsed = _parse_crs(crs)
    vertical = ("vunits", "vto_meter", "geoidgrids", "geoid_crs", "no_defs")
    return {key: value for key, value in parsed.to_dict().items() if key not in vertical} or parsed


def _parse_crs(crs: Any) -> "CRS":
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    try:
        return CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"{crs!r} is not a known CRS. Give a code such as EPSG:32633, or WKT.") from None


def _ellipsoid(wkt: str) -> tuple[float, float]:
    """Equatorial radius and flattening, so that degrees on other planets get their own size."""
    found = re.search(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",\s*([\d.eE+]+),\s*([\d.eE+]+)', wkt)
    if found is None:
        raise InputError("the CRS is in degrees but names no ellipsoid. Give a complete CRS.")
    radius, inverse = map(float, found.groups())
    return radius, 1 / inverse if inverse else 0.0
