"""A result and a reference at the same places."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras._images import resampled
from surfrec.estimate import Estimate
from surfrec.geometry.units import conversion
from surfrec.io.files import AnyPath, about, as_path
from surfrec.io.maps.height_rasters import read_height_raster, read_upright
from surfrec.io.maps.points import holds_points, read_points
from surfrec.io.maps.rasters import Raster
from surfrec.io.results.loading import load
from surfrec.io.results.maps import Maps
from surfrec.io.results.stored_knowledge import STORE
from surfrec.surface import Surface, belief_of


class Paired(NamedTuple):
    """The arguments of `measure.compare`."""

    mean: FloatArray
    sigma: FloatArray
    reference: FloatArray
    reference_sigma: FloatArray | float = 0.0


def read_reference(path: AnyPath, result: Surface | AnyPath) -> Paired:
    """Read a reference, and a result at the same places, as `surfrec compare` does.

    Parameters
    ----------
    path : path
        A raster, another result folder, or check points as a table or LAS.
    result : Surface or path
        A surface, or its result folder.

    Returns
    -------
    mean, sigma, reference, reference_sigma
        In the result's unit, and in the order that `measure.compare` takes them.

    Examples
    --------
    >>> import surfrec
    >>> surface = surfrec.reconstruct(surfrec.io.read_heights("examples/2024-03-15.tif", noise=0.05))
    >>> surfrec.measure.compare(*read_reference("examples/points.csv", surface)).rmse < 0.5
    True
    """
    path, result = as_path(path), result if isinstance(result, Surface) else as_path(result)
    maps = Maps.of(belief_of(result)) if isinstance(result, Surface) else Maps.read(result)
    with about(path):
        return _at_points(path, result, maps) if holds_points(path) else _on_raster(path, maps)


def _on_raster(path: Path, maps: Maps) -> Paired:
    grid = maps.grid
    stored, own = read_height_raster(path / f"{maps.quantity}.tif" if path.is_dir() else path)
    values, own = read_upright(stored, own)
    values = values * conversion(own.unit, grid.unit)
    is_placed = isinstance(stored, Raster) and stored.is_placed
    if not is_placed and own.shape == grid.shape:
        return Paired(maps.values, maps.sigma, values)
    if own.spacing[0] > 1.5 * grid.spacing[0]:  # a coarse reference is an average of the result
        return Paired(resampled(maps.values, grid, own), resampled(maps.sigma, grid, own), values)
    return Paired(maps.values, maps.sigma, resampled(values, own, grid))


def _at_points(path: Path, result: Surface | Path, maps: Maps) -> Paired:
    cloud, grid = read_points(path), maps.grid
    factor = conversion(cloud.unit, grid.unit)
    x, y, z = grid.from_world(np.column_stack([*grid.from_crs(cloud.crs, cloud.x, cloud.y), cloud.z * factor]))
    mean, sigma = _read_result_at(result, maps, x, y)
    return Paired(mean, sigma, z, 0.0 if cloud.sigma is None else cloud.sigma * factor)


def _read_result_at(result: Surface | Path, maps: Maps, x: FloatArray, y: FloatArray) -> Estimate:
    if isinstance(result, Surface):
        return result.at(x, y)
    if (result / STORE).exists():
        return load(result).at(x, y)
    from scipy.ndimage import map_coordinates

    places = maps.grid.indices(x, y)
    return Estimate(*(map_coordinates(raster, places, order=1, cval=np.nan) for raster in (maps.values, maps.sigma)))
