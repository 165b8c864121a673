"""GeoJSON polygons as cells of a grid."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.exceptions import InputError, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import Grid, frame_of
from surfrec.io.files import AnyPath, about, as_path
from surfrec.io.read_notes import tell
from surfrec.io.text import read_json

_SLIVER = 0.005  # of a region's area; so much may lie beyond the grid when it was drawn along the edge
_PIECES = 8  # into which each side is cut before it is projected


def read_region(path: AnyPath, grid: Grid) -> BoolArray:
    """Read GeoJSON polygons as a region of a grid, for `surfrec.measure`.

    Parameters
    ----------
    path : path
        Its positions are longitude and latitude, as the standard has it, unless the file names a CRS, they
        are too large for that, or the grid has none.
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
    from rasterio.features import rasterize

    path = as_path(path)
    polygons, crs, others = _read_polygons(path)
    if crs is None and (np.abs(np.concatenate([ring for each in polygons for ring in each])) <= [360, 90]).all():
        crs = frame_of(grid).geographic
    with about(path):
        placed = [[_in_cells(ring, crs, grid) for ring in each] for each in polygons]
    inside, corners = np.zeros(grid.shape, bool), np.concatenate([ring for each in placed for ring in each])
    # Only the box around the polygons is drawn, as the rest of a large grid then takes no memory.
    (left, top), (right, bottom) = np.clip([corners.min(axis=0), corners.max(axis=0) + 1], 0, grid.shape[::-1]).astype(
        int
    )
    if left < right and top < bottom:
        rings = ([(ring - [left, top]).tolist() for ring in each] for each in placed)
        shapes = [{"type": "Polygon", "coordinates": each} for each in rings]
        inside[top:bottom, left:right] = rasterize(shapes, (bottom - top, right - left), dtype="uint8")
    if not inside.any():
        raise InputError(
            f"{path}: its polygon holds no cell of the result. Check its CRS, and that longitude or x comes first."
        )
    used = f"{len(polygons)} polygon(s) in {MapFrame.of(crs).place if crs else 'the coordinates of the result'}"
    tell(
        path,
        "GeoJSON",
        f"{used}, over {np.count_nonzero(inside):,} cells",
        left_out={"shapes that are no polygons": others},
    )
    if (fraction := _fraction_beyond(placed, grid)) > _SLIVER:
        warn(f"{path}: {fraction:.0%} of its area lies beyond the result, so only the other part counts.")
    return inside


def _read_polygons(path: Path) -> tuple[list[list[FloatArray]], str | None, int]:
    """Return the rings of each polygon, any CRS that the file names, and how many other shapes it has."""
    data = read_json(path, "GeoJSON")
    try:
        data = _in_lower_case(data)
        shapes = list(_shapes(data))
        listed = [each["coordinates"] for each in shapes if each["type"].lower() == "polygon"]
        listed += [part for each in shapes if each["type"].lower() == "multipolygon" for part in each["coordinates"]]
        polygons = [[np.array([corner[:2] for corner in ring], float) for ring in rings] for rings in listed]
        named = (data.get("crs") or {}).get("properties", {}) if isinstance(data, dict) else {}
        crs = named.get("name") or (f"EPSG:{named['code']}" if "code" in named else None)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: it cannot be read as GeoJSON ({error!r}). Export it again.") from None
    rings = [ring for polygon in polygons for ring in polygon]
    is_whole = all(len(ring) > 2 and ring.shape[1] == 2 and np.isfinite(ring).all() for ring in rings)
    if not (rings and all(polygons) and is_whole):
        raise InputError(f"{path}: it holds no whole polygon. Draw the region as one.")
    return polygons, crs, sum("polygon" not in each["type"].lower() for each in shapes)


def _in_lower_case(data: Any) -> Any:
    if isinstance(data, dict):
        return {key.strip().lower(): _in_lower_case(value) for key, value in data.items()}
    return (
        [_in_lower_case(each) for each in data]
        if isinstance(data, list) and data and isinstance(data[0], dict)
        else data
    )


def _shapes(data: Any) -> Iterator[dict[str, Any]]:
    if isinstance(data, list):
        parts = data
    elif "coordinates" in data:
        yield data
        return
    else:
        parts = [*data.get("features", []), *data.get("geometries", []), data.get("geometry")]
    for part in filter(None, parts):
        yield from _shapes(part)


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


def _fraction_beyond(polygons: list[list[FloatArray]], grid: Grid) -> float:
    """A ring that is pressed into the grid's rectangle keeps just the area that it had within it."""

    def area(rings: list[FloatArray]) -> float:
        outer, *holes = (abs(ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1]) / 2 for ring in rings)
        return outer - sum(holes)

    def pressed(ring: FloatArray) -> FloatArray:
        along = np.linspace(0, len(ring) - 1, max(10_000 // len(ring), 1) * (len(ring) - 1) + 1)
        fine = np.column_stack([np.interp(along, np.arange(len(ring)), axis) for axis in ring.T])
        return fine.clip(0, grid.shape[::-1])

    whole = sum(map(area, polygons))
    return 1 - sum(area([pressed(ring) for ring in each]) for each in polygons) / whole if whole > 0 else 0.0
