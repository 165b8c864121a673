"""A result and a reference at the same places."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import steps
from surfrec.cameras.image_filters import resampled
from surfrec.engine.posterior.belief import Belief
from surfrec.estimate import Estimate
from surfrec.exceptions import warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of, ground_size, heights_on
from surfrec.io.files import AnyPath, about, as_path
from surfrec.io.maps.format_detection import Choices, HeightRaster, open_heights
from surfrec.io.mesh_references import distances_between
from surfrec.io.points.cloud import Cloud
from surfrec.io.rasters.raster import Raster
from surfrec.io.results.folder import SUMMARY, read_field_summary
from surfrec.io.results.result_maps import Maps, grid_of_result
from surfrec.io.results.surface_npz import STORE
from surfrec.io.results.surface_result import belief_from, read_stored
from surfrec.reconstruction import HasReconstruction, reconstruction_of
from surfrec.solids.mesh import SolidMesh
from surfrec.windows import Window, part_of, window_over

_BYTES_PER_CELL = 200  # to pair it, and for the statistics
_BAND_CELLS = 2_000_000


class Paired(NamedTuple):
    """The arguments of `measure.compare`."""

    mean: FloatArray
    sigma: FloatArray
    reference: FloatArray
    reference_sigma: FloatArray | float = 0.0


def read_reference(
    path: AnyPath,
    result: HasReconstruction | AnyPath,
    *,
    crs: str | None = None,
    columns: Sequence[str | int] = (),
    band: str | int | None = None,
    positive: str | None = None,
    memory: float = 3.0,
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
    memory : float
        The gigabytes to stay within. Of a raster that would take more, evenly spread bands are compared.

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
    if isinstance(result, HasReconstruction):
        return reconstruction_of(result).paired_with(path, choices, memory)
    return paired_with_field(as_path(result), path, choices, memory)


def paired_with_mesh(mesh: SolidMesh, path: Path, choices: Choices) -> Paired:
    """Pair a solid's mesh with a reference mesh or point cloud."""
    with about(path):
        distances = distances_between(mesh, path, choices, is_required=True)
    assert distances is not None
    return Paired(*distances.paired())


def paired_with_field(result: Belief | Path, path: Path, choices: Choices, memory: float) -> Paired:
    """Pair a height field, in memory or in its folder, with a reference raster, result or point cloud."""
    grid = result.grid if isinstance(result, Belief) else grid_of_result(result)
    with about(path):
        opened = open_heights(path / f"{_quantity_of(path)}.tif" if (path / SUMMARY).exists() else path, choices)
        if isinstance(opened, Cloud):
            return _at_points(opened, path.name, result, grid, memory)
        if isinstance(result, Belief):
            return _on_raster(opened, path.name, Maps.of(result))
        if max(grid.size, opened.grid.size) * _BYTES_PER_CELL <= memory * 1e9 or not _reads_windows(opened):
            return _on_raster(opened, path.name, Maps.read(result))
        return _in_bands(opened, path.name, result, memory)


def _quantity_of(folder: Path) -> str:
    return read_field_summary(folder)["quantity"]


def _reads_windows(raster: HeightRaster) -> bool:
    return _is_placed(raster) and not raster.is_rotated


def _is_placed(raster: HeightRaster) -> bool:
    return raster.values.is_placed if isinstance(raster.values, Raster) else raster.grid.crs is not None


def _on_raster(raster: HeightRaster, name: str, maps: Maps) -> Paired:
    values, own = raster.upright()
    if not _is_placed(raster) and own.shape == maps.grid.shape:
        return Paired(maps.values, maps.sigma, heights_on(own, values, frame_of(maps.grid), name))
    return _paired(values, own, name, maps)


def _paired(values: FloatArray, own: Grid, name: str, maps: Maps) -> Paired:
    values, grid = heights_on(own, values, frame_of(maps.grid), name), maps.grid
    if _is_coarser(own, grid):  # such a reference is an average of the result
        return Paired(resampled(maps.values, grid, own), resampled(maps.sigma, grid, own), values)
    return Paired(maps.values, maps.sigma, resampled(values, own, grid))


def _is_coarser(reference: Grid, result: Grid) -> bool:
    return ground_size(reference) > 1.5 * ground_size(result)


def _in_bands(raster: HeightRaster, name: str, folder: Path, memory: float) -> Paired:
    """Pair the rasters a band at a time, and only where they overlap. The pairs are flat, and have no NaN."""
    own, grid, names = raster.grid, grid_of_result(folder), [_quantity_of(folder), "sigma"]
    is_coarser = _is_coarser(own, grid)
    paired_on, other = (own, grid) if is_coarser else (grid, own)
    found = [np.empty((3, 0))]
    if (overlap := _window_under(paired_on, other, 0)) is None:
        return Paired(*found[0])
    (rows, columns), fineness = overlap, max(ground_size(paired_on) / ground_size(other), 1)
    width = columns.stop - columns.start
    height = max(int(_BAND_CELLS / width / fineness**2), 1)
    skip = math.ceil((rows.stop - rows.start) * width * _BYTES_PER_CELL / (memory * 1e9))
    if skip > 1:
        warn(f"{name}: all its cells would not fit in {memory:g} GB, so one band of rows in {skip} is compared.")
    for top in steps("comparing", range(rows.start, rows.stop, skip * height)):
        band = slice(top, min(top + height, rows.stop)), columns
        if around := _window_under(other, part_of(paired_on, band), math.ceil(2 * fineness)):
            of_reference, of_result = (band, around) if is_coarser else (around, band)
            maps = Maps.read_window(folder, of_result, names=names)
            pairs = np.array(_paired(raster.values[of_reference], part_of(own, of_reference), name, maps)[:3])
            found.append(pairs[:, np.isfinite(pairs).all(axis=0)])
    return Paired(*np.hstack(found))


def _window_under(grid: Grid, other: Grid, margin: int) -> Window | None:
    return window_over(grid, *grid.from_crs(other.crs, *other.outline()), margin)


def _at_points(cloud: Cloud, name: str, result: Belief | Path, grid: Grid, memory: float) -> Paired:
    z = MapFrame.of(cloud.crs, cloud.unit).heights_in(frame_of(grid), cloud.x, cloud.y, cloud.z, name)
    x, y, z = grid.from_world(np.column_stack([*grid.from_crs(cloud.crs, cloud.x, cloud.y), z]))
    mean, sigma = _read_result_at(result, x, y, memory)
    return Paired(mean, sigma, z, 0.0 if cloud.sigma is None else cloud.sigma * conversion(cloud.unit, grid.unit))


def _read_result_at(result: Belief | Path, x: FloatArray, y: FloatArray, memory: float) -> Estimate:
    if isinstance(result, Belief):
        return result.at(x, y)
    if (result / STORE).exists():
        return belief_from(read_stored(result), memory).at(x, y)
    from scipy.ndimage import map_coordinates

    if (window := window_over(grid_of_result(result), x, y, 1)) is None:
        return Estimate(*np.full((2, *np.shape(x)), np.nan))
    maps = Maps.read_window(result, window, names=[_quantity_of(result), "sigma"])
    places = maps.grid.indices(x, y)
    return Estimate(*(map_coordinates(raster, places, order=1, cval=np.nan) for raster in (maps.values, maps.sigma)))
