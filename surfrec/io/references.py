"""A result and a reference at the same places."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras._images import resampled
from surfrec.estimate import Estimate
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.grid import frame_of, ground_size, heights_on
from surfrec.io.files import AnyPath, about, as_path
from surfrec.io.maps.opening import Choices, HeightRaster, open_heights
from surfrec.io.points.cloud import Cloud
from surfrec.io.rasters.raster import Raster
from surfrec.io.results.folder import SUMMARY
from surfrec.io.results.loading import load
from surfrec.io.results.maps import Maps
from surfrec.io.results.stored_knowledge import STORE
from surfrec.io.solids.references import distances_between
from surfrec.solid import Solid, mesh_of
from surfrec.surface import Surface, belief_of


class Paired(NamedTuple):
    """The arguments of `measure.compare`."""

    mean: FloatArray
    sigma: FloatArray
    reference: FloatArray
    reference_sigma: FloatArray | float = 0.0


def read_reference(
    path: AnyPath,
    result: Surface | Solid | AnyPath,
    *,
    crs: str | None = None,
    columns: Sequence[str | int] = (),
    band: str | int | None = None,
    positive: str | None = None,
) -> Paired:
    """Read a reference, and a result at the same places, as `surfrec compare` does.

    Parameters
    ----------
    path : path
        A raster, another result folder, or check points. For a solid it is points, or a mesh as PLY, OBJ, STL or VTP.
    result : Surface, Solid or path
        One of those, or a result folder, of which the height field is taken.
    crs, columns, band, positive : optional
        As for `read_heights`.

    Returns
    -------
    mean, sigma, reference, reference_sigma
        In the result's unit, and in the order that `measure.compare` takes them. For a solid they are distances along
        the normal, outward from the reference.

    Examples
    --------
    >>> import surfrec
    >>> surface = surfrec.reconstruct(surfrec.io.read_heights("examples/2024-03-15.tif", noise=0.05))
    >>> surfrec.measure.compare(*read_reference("examples/points.csv", surface)).rmse < 0.5
    True
    """
    path, choices = as_path(path), Choices.of(crs=crs, columns=columns, band=band, positive=positive)
    if isinstance(result, Solid):
        with about(path):
            distances = distances_between(mesh_of(result), path, choices, is_required=True)
        assert distances is not None
        return Paired(*distances.paired())
    result = result if isinstance(result, Surface) else as_path(result)
    maps = Maps.of(belief_of(result)) if isinstance(result, Surface) else Maps.read(result)
    with about(path):
        opened = open_heights(path / f"{maps.quantity}.tif" if (path / SUMMARY).exists() else path, choices)
        return (
            _at_points(opened, path.name, result, maps)
            if isinstance(opened, Cloud)
            else _on_raster(opened, path.name, maps)
        )


def _on_raster(raster: HeightRaster, name: str, maps: Maps) -> Paired:
    (values, own), grid = raster.upright(), maps.grid
    values = heights_on(own, values, frame_of(grid), name)
    is_placed = raster.values.is_placed if isinstance(raster.values, Raster) else own.crs is not None
    if not is_placed and own.shape == grid.shape:
        return Paired(maps.values, maps.sigma, values)
    if ground_size(own) > 1.5 * ground_size(grid):  # a coarse reference is an average of the result
        return Paired(resampled(maps.values, grid, own), resampled(maps.sigma, grid, own), values)
    return Paired(maps.values, maps.sigma, resampled(values, own, grid))


def _at_points(cloud: Cloud, name: str, result: Surface | Path, maps: Maps) -> Paired:
    grid = maps.grid
    z = MapFrame.of(cloud.crs, cloud.unit).heights_in(frame_of(grid), cloud.x, cloud.y, cloud.z, name)
    x, y, z = grid.from_world(np.column_stack([*grid.from_crs(cloud.crs, cloud.x, cloud.y), z]))
    mean, sigma = _read_result_at(result, maps, x, y)
    return Paired(mean, sigma, z, 0.0 if cloud.sigma is None else cloud.sigma * conversion(cloud.unit, grid.unit))


def _read_result_at(result: Surface | Path, maps: Maps, x: FloatArray, y: FloatArray) -> Estimate:
    if isinstance(result, Surface):
        return result.at(x, y)
    if (result / STORE).exists():
        return load(result).at(x, y)
    from scipy.ndimage import map_coordinates

    places = maps.grid.indices(x, y)
    return Estimate(*(map_coordinates(raster, places, order=1, cval=np.nan) for raster in (maps.values, maps.sigma)))
