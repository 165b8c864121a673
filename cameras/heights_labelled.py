"""Rasters that carry their own coordinates, as xarray's do. xarray itself is not imported."""

from typing import Any

import numpy as np

from surfrec.exceptions import InputError
from surfrec.geometry.units import unit_named
from surfrec.grid import Grid

_EASTWARD = ("x", "lon", "longitude", "easting")
_UNEVEN = 0.01  # cells by which a coordinate may be off, beyond its own rounding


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
