"""GeoJSON polygons as cells of a grid."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray
from surfrec.errors import InputError
from surfrec.grid import Grid
from surfrec.io.files import AnyPath, about
from surfrec.io.text import read_text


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

    path = Path(path)
    try:
        data = json.loads(read_text(path))
        polygons = [[np.array(ring, float)[:, :2] for ring in rings] for rings in _polygons(data)]
        crs = (data.get("crs") or {}).get("properties", {}).get("name")
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: it cannot be read as GeoJSON ({error}). Export it again.") from None
    rings = [ring for polygon in polygons for ring in polygon]
    if not rings or not all(polygons) or not all(len(ring) > 2 and np.isfinite(ring).all() for ring in rings):
        raise InputError(f"{path}: it holds no whole polygon. Draw the region as one.")
    if crs is None and (np.abs(np.concatenate(rings)) <= [360, 90]).all() and grid.spacing == grid.cell:
        crs = "EPSG:4326"
    with about(path):
        placed = [
            [np.column_stack(grid.indices(*grid.from_crs(crs, *ring.T))[::-1]) + 0.5 for ring in each]
            for each in polygons
        ]
    shapes = [
        {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()] for ring in each]} for each in placed
    ]
    inside = rasterize(shapes, grid.shape, dtype="uint8").astype(bool)
    if not inside.any():
        raise InputError(f"{path}: its polygon holds no cell of the result. Check its coordinates and CRS.")
    return inside


def _polygons(data: dict[str, Any]) -> Iterator[Any]:
    if data["type"] in ("Polygon", "MultiPolygon"):
        yield from [data["coordinates"]] if data["type"] == "Polygon" else data["coordinates"]
    for part in filter(None, [*data.get("features", []), *data.get("geometries", []), data.get("geometry")]):
        yield from _polygons(part)
