"""Outlines as regions of a grid."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.exceptions import InputError, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import Grid, frame_of
from surfrec.io.files import AnyPath, about, as_path
from surfrec.io.maps.vector_files import Rings, read_vector_file
from surfrec.io.read_notes import tell

_SLIVER = 0.005  # of a region's area; so much may lie beyond the grid, or in a loop, by a slip of the hand
_PIECES = 8  # into which each side is cut before it is projected
_CROSSES = "its outline crosses itself. Draw it again, with its corners in order."
_NO_CELL = "holds no cell of the result. Check its CRS, and that longitude or x comes first."


def read_region(path: AnyPath, grid: Grid) -> BoolArray:
    """Read all the polygons of a file as one region of a grid, for `surfrec.measure`.

    Parameters
    ----------
    path : path
        GeoJSON, a Shapefile, a GeoPackage, KML or DXF. If it names no CRS, its positions are the grid's, unless they
        are small enough for longitudes and latitudes and it is no drawing.
    grid : Grid
        The surface's grid.

    Returns
    -------
    ndarray of bool
        True in the cells whose centres lie inside.

    Examples
    --------
    >>> from surfrec import io
    >>> int(io.read_region("examples/heap.geojson", io.read_grid("examples/2024-03-15.tif")).sum())
    1600
    """
    polygons = [polygon for each in Outlines(as_path(path)).on(grid).values() for polygon in each]
    if not (inside := _rasterized(polygons, grid)).any():
        raise InputError(f"{path}: its polygon {_NO_CELL}")
    if any(map(_crosses_itself, polygons)):
        warn(f"{path}: an outline crosses itself, and all of its loops count. Check the order of its corners.")
    _warn_if_beyond(str(path), polygons, grid)
    return inside


def read_regions(path: AnyPath, grid: Grid, *, name_field: str | None = None) -> Mapping[str, BoolArray]:
    """Read each feature of a file as a region of its own, for `measure.volumes`.

    Parameters
    ----------
    path, grid
        As for `read_region`.
    name_field : str, optional
        The attribute that names the features. By default it is `name` or the like, or a drawing's layer.

    Returns
    -------
    mapping of str to ndarray of bool
        By the features' names. A region is drawn when it is looked up, and one that crosses itself or misses the
        grid is refused then.

    Examples
    --------
    >>> from surfrec import io
    >>> regions = io.read_regions("examples/heap.geojson", io.read_grid("examples/2024-03-15.tif"))
    >>> [int(inside.sum()) for inside in regions.values()]
    [1600]
    """
    return Regions(Outlines(as_path(path), name_field), grid)


class Outlines:
    """The polygons of a file, by the names of their features."""

    def __init__(self, path: Path, name_field: str | None = None) -> None:
        self.path, self._file = path, read_vector_file(path)
        with about(path):
            self._names = self._file.names(name_field)

    def on(self, grid: Grid) -> dict[str, list[Rings]]:
        """Return them as columns and rows from a grid's corner."""
        file = self._file
        corners = np.concatenate([ring for feature in file.features for rings in feature.polygons for ring in rings])
        could_be_degrees = file.kind != "DXF" and (np.abs(corners) <= [360, 90]).all()
        crss = [crs or (frame_of(grid).geographic if could_be_degrees else None) for crs in file.crss]
        with about(self.path):
            polygons = {
                name: [[_in_cells(ring, crs, grid) for ring in rings] for rings in feature.polygons]
                for name, feature, crs in zip(self._names, file.features, crss, strict=True)
            }
        place = MapFrame.of(crss[0]).place if crss[0] else "the coordinates of the result"
        used = f"{sum(map(len, polygons.values()))} polygon(s) in {place}"
        tell(self.path, file.kind, used, left_out={"shapes that are no polygons": file.others})
        return polygons

    def area_in(self, crs: str | None) -> Any:
        """Return all of them as one shapely geometry on a map."""
        import shapely

        polygons = [rings for each in self.on(Grid((1, 1), origin=(0, 0), crs=crs)).values() for rings in each]
        if any(map(_crosses_itself, polygons)):
            raise InputError(f"{self.path}: {_CROSSES}")
        return shapely.union_all([_area_within([ring * [1, -1] for ring in rings]) for rings in polygons])


class Regions(Mapping[str, BoolArray]):
    def __init__(self, outlines: Outlines, grid: Grid) -> None:
        self._path, self._grid, self._polygons = outlines.path, grid, outlines.on(grid)

    def __len__(self) -> int:
        return len(self._polygons)

    def __iter__(self) -> Iterator[str]:
        return iter(self._polygons)

    def __contains__(self, name: object) -> bool:
        return name in self._polygons

    def __getitem__(self, name: str) -> BoolArray:
        polygons, subject = self._polygons[name], f"{self._path}, {name}"
        if any(map(_crosses_itself, polygons)):
            raise InputError(f"{subject}: {_CROSSES}")
        if not (inside := _rasterized(polygons, self._grid)).any():
            raise InputError(f"{subject}: its polygon {_NO_CELL}")
        _warn_if_beyond(subject, polygons, self._grid)
        return inside


def _in_cells(ring: FloatArray, crs: str | None, grid: Grid) -> FloatArray:
    """Return a closed ring as columns and rows from the grid's corner."""
    ring = np.vstack([ring, ring[:1]])
    if not grid.same_crs(crs):  # a side that is straight in one CRS is bent in the other
        along = np.linspace(0, len(ring) - 1, _PIECES * (len(ring) - 1) + 1)
        x = np.unwrap(ring[:, 0], period=360) if MapFrame.of(crs).is_in_degrees else ring[:, 0]
        ring = np.column_stack([np.interp(along, np.arange(len(ring)), axis) for axis in (x, ring[:, 1])])
    cells = np.column_stack(grid.indices(*grid.from_crs(crs, *ring.T))[::-1]) + 0.5
    if not np.isfinite(cells).all():
        raise InputError("its corners cannot be taken to the result's CRS. Check their order and their CRS.")
    return cells


def _rasterized(polygons: list[Rings], grid: Grid) -> BoolArray:
    """Only the box around the polygons is drawn, as the rest of a large grid then takes no memory."""
    from rasterio.features import rasterize

    inside, corners = np.zeros(grid.shape, bool), np.concatenate([ring for each in polygons for ring in each])
    box = np.clip([corners.min(axis=0), corners.max(axis=0) + 1], 0, grid.shape[::-1]).astype(int)
    (left, top), (right, bottom) = box
    if left < right and top < bottom:
        shapes = [{"type": "Polygon", "coordinates": [(ring - box[0]).tolist() for ring in each]} for each in polygons]
        inside[top:bottom, left:right] = rasterize(shapes, (bottom - top, right - left), dtype="uint8")
    return inside


def _area_within(rings: Rings) -> Any:
    import shapely

    return shapely.make_valid(shapely.Polygon(rings[0], rings[1:]))


def _crosses_itself(rings: Rings) -> bool:
    """Beyond a crossing a ring runs the other way round, so its signed area is not what it encloses.

    One that only touches itself, as those traced from rasters do, passes.
    """
    import shapely

    enclosed = _area_within(rings[:1]).area
    return bool(abs(enclosed - shapely.Polygon(rings[0]).area) > 2 * _SLIVER * enclosed)


def _warn_if_beyond(subject: str, polygons: list[Rings], grid: Grid) -> None:
    import shapely

    areas = [_area_within(each) for each in polygons]
    within = shapely.area(shapely.intersection(areas, shapely.box(0, 0, *grid.shape[::-1]))).sum()
    if (fraction := 1 - within / shapely.area(areas).sum()) > _SLIVER:
        warn(f"{subject}: {fraction:.0%} of its area lies beyond the result, so only the other part counts.")
