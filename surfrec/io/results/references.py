"""A result and a reference at the same places."""

from pathlib import Path
from typing import Any

import numpy as np

from surfrec.cameras._images import resampled
from surfrec.geometry.units import conversion
from surfrec.io.maps.heights import holds_points, read_heights
from surfrec.io.maps.points import read_points
from surfrec.io.maps.rasters import Raster
from surfrec.io.results.maps import Maps
from surfrec.io.results.result import STORE, load


def beside_reference(result: Path, reference: Path) -> tuple[Any, Any, Any, Any]:
    """The result's mean and sigma, and the reference's values and sigma."""
    maps = Maps.read(result)
    grid = maps.grid
    if not holds_points(reference):
        values, own = read_heights(reference / f"{maps.quantity}.tif" if reference.is_dir() else reference)
        is_placed = isinstance(values, Raster) and values.is_placed
        values, own = values.upright() if isinstance(values, Raster) else (values, own)
        values = values * conversion(own.unit, grid.unit)
        if not is_placed and own.shape == grid.shape:
            return maps.values, maps.sigma, values, 0.0
        if own.spacing[0] > 1.5 * grid.spacing[0]:  # a coarse reference is an average of the result
            return resampled(maps.values, grid, own), resampled(maps.sigma, grid, own), values, 0.0
        return maps.values, maps.sigma, resampled(values, own, grid), 0.0
    cloud = read_points(reference)
    factor = conversion(cloud.unit, grid.unit)
    x, y, z = grid.from_world(np.column_stack([*grid.from_crs(cloud.crs, cloud.x, cloud.y), cloud.z * factor]))
    if (result / STORE).exists():
        mean, sigma = load(result).at(x, y)
    else:
        from scipy.ndimage import map_coordinates

        mean, sigma = (
            map_coordinates(each, grid.indices(x, y), order=1, cval=np.nan) for each in (maps.values, maps.sigma)
        )
    return mean, sigma, z, 0.0 if cloud.sigma is None else cloud.sigma * factor
