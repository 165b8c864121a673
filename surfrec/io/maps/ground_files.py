"""`read_ground` and `write_ground`: a file's returns as bare earth, and their classes and heights above it."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._progress import stage
from surfrec.cameras.ground import Ground, batches_of, own_grid_of
from surfrec.cameras.heights import Heights
from surfrec.cameras.image_filters import local_extreme
from surfrec.cameras.points import Points
from surfrec.geometry.units import conversion, unit_named
from surfrec.grid import Grid, frame_of
from surfrec.io.exports.las_output import add_fields, new_header, single_returns, state_crs
from surfrec.io.files import AnyPath, as_path
from surfrec.io.maps.format_detection import Choices
from surfrec.io.maps.height_files import ErrorSpec, Noise, Reading, errors_of, grid_for, read_with_rows
from surfrec.io.points.las import GROUND_CLASS, LOW_NOISE_CLASS, open_las
from surfrec.io.rasters.gdal import write_raster
from surfrec.io.rasters.raster import Raster
from surfrec.io.read_notes import with_accounts
from surfrec.io.results.as_camera import is_result
from surfrec.io.results.folder import replacing_file

if TYPE_CHECKING:
    from surfrec.surface import Surface

ABOVE_GROUND, CLASSIFIED = "above_ground.tif", "points.laz"

_UNCLASSIFIED = 1
_FIELDS = {
    "HeightAboveGround": (np.float32, "height above the terrain"),  # PDAL's name for it
    "ground_probability": (np.float32, "that it lies on the ground"),
}
_CHUNK = 1_000_000  # points


class _GroundInLas(Ground):
    """It remembers its file, whose other attributes are written out again, and which of its rows were `used`."""

    def __init__(self, returns: Points | Heights, grid: Grid, path: Path, used: BoolArray) -> None:
        super().__init__(returns, grid=grid)
        self.path, self.used = path.absolute(), used


class _GroundInResult(Ground):
    """Only its measured cells can be ground, but all of its `surface` stands above that, and gives the outline."""

    def __init__(self, returns: Points | Heights, grid: Grid, folder: Path, *, is_own_grid: bool) -> None:
        raster = Raster(folder / "height.tif")
        self.surface = Heights(raster * conversion(raster.grid.unit, returns.unit), returns.grid, noise=0)
        if is_own_grid:
            is_shown = np.zeros(returns.grid.shape, bool)
            for batch in batches_of(self.surface):
                is_shown.flat[batch.indices] = True
            grid = grid if is_shown.all() else replace(grid, mask=grid.nearest(returns.grid, is_shown))
        super().__init__(returns, grid=grid)


@with_accounts
def read_ground(
    path: AnyPath,
    *,
    noise: Noise = None,
    crs: str | None = None,
    unit: str | None = None,
    columns: Sequence[str | int] = (),
    classes: Sequence[int] = (),
    grid: Grid | None = None,
    cell: float | None = None,
    grow: bool = False,
    error: ErrorSpec = None,
    band: str | int | None = None,
    positive: str | None = None,
) -> Ground:
    """Read a point cloud, a raster or a result, and find the ground in it, as `surfrec ground` does.

    Parameters
    ----------
    path : path
        Anything that `read_heights` takes.
    classes : sequence of int
        The LAS classes to use. By default it is all but noise, and any ground is found anew.
    noise, crs, unit, columns, grid, cell, grow, error, band, positive
        As for `read_heights`.

    Returns
    -------
    cameras.Ground

    Examples
    --------
    >>> round(float(np.mean(read_ground("examples/2024-03-15.tif").probability > 0.5)), 1)
    1.0
    """
    path = as_path(path)
    choices = Choices.of(crs=crs, columns=columns, classes=classes, band=band, positive=positive, prefers_ground=False)
    reading = Reading(noise, False, unit_named([unit]) or unit, errors_of([path], error, False, None)[path], choices)
    returns, las_rows = read_with_rows(path, reading)
    is_own_grid, grid = grid is None, grid_for([returns], grid, cell, reading.unit, grow=grow)
    if is_result(path) and not band:
        return _GroundInResult(returns, grid, path, is_own_grid=is_own_grid)
    return Ground(returns, grid=grid) if las_rows is None else _GroundInLas(returns, grid, path, las_rows)


def write_ground(folder: AnyPath, ground: Ground, terrain: "Surface") -> None:
    """Write `above_ground.tif` and, for points, `points.laz`, as `surfrec ground` does beside the terrain.

    Parameters
    ----------
    folder : path
        One that exists, such as that of `Surface.save`.
    ground : cameras.Ground
        The classified returns.
    terrain : Surface
        What was reconstructed from them.

    Examples
    --------
    >>> import tempfile, surfrec
    >>> ground = read_ground("examples/2024-03-15.tif")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_ground(folder, ground, surfrec.reconstruct(ground))
    ...     print([path.name for path in Path(folder).iterdir()])
    ['above_ground.tif']
    """
    write_above_terrain(as_path(folder), ground, terrain.grid, terrain.mean)


def write_above_terrain(folder: Path, ground: Ground, grid: Grid, terrain: FloatArray) -> None:
    are_points = ground.probability.ndim == 1
    highest, of_points = np.full(grid.size, np.nan, np.float32), np.full(len(ground.probability), np.nan, np.float32)
    with stage("writing the heights above the ground"):
        for indices, cells, heights in _heights_above(ground, grid, terrain):
            np.fmax.at(highest, cells, np.where(ground.is_low_noise.flat[indices], np.nan, heights.clip(0)))
            if are_points:
                of_points[indices] = heights
        raster = highest.reshape(grid.shape)
        if are_points:  # which leave cells empty between them
            raster = np.where(np.isnan(raster) & np.isfinite(terrain), local_extreme(raster, 1, np.fmax), raster)
        with replacing_file(folder / ABOVE_GROUND) as draft:
            write_raster(draft, raster, grid, grid.unit)
        if are_points:
            with replacing_file(folder / CLASSIFIED) as draft:
                _write_classified(draft, ground, of_points)


def _heights_above(ground: Ground, grid: Grid, terrain: FloatArray) -> Iterator[tuple[np.ndarray, ...]]:
    """Give, in batches, the returns that lie on the grid, their cells, and their heights above the terrain."""
    from scipy.ndimage import map_coordinates

    own = own_grid_of(ground)
    for indices, points in batches_of(ground.surface if isinstance(ground, _GroundInResult) else ground):
        x, y, z = points.T
        places = np.array(grid.indices(*grid.from_crs(own.crs, x, y)))
        is_on_grid = (np.abs(places.T - np.subtract(grid.shape, 1) / 2) <= np.divide(grid.shape, 2)).all(axis=1)
        z, places = frame_of(own).heights_in(frame_of(grid), x, y, z, ground.name)[is_on_grid], places[:, is_on_grid]
        cells = np.ravel_multi_index(tuple(np.rint(places).astype(int)), grid.shape, mode="clip")
        between = map_coordinates(terrain, places, float, order=1, mode="nearest")
        yield indices[is_on_grid], cells, (z - np.where(np.isnan(between), terrain.flat[cells], between)).astype("f4")


def _write_classified(path: Path, ground: Ground, heights: FloatArray) -> None:
    """Write every point, in order. Those of a LAS file keep their other attributes, and any class but ground."""
    import laspy

    header, chunks = _as_in_file(ground) if isinstance(ground, _GroundInLas) else _as_new_points(ground)
    first = 0
    with laspy.open(path, "w", header=header) as file:
        for cloud, is_used in chunks:
            own = slice(first, first := first + int(is_used.sum()))
            classes, values = np.array(cloud.classification, int), np.full((2, len(is_used)), np.nan, np.float32)
            others = np.where(np.isin(classes[is_used], (0, GROUND_CLASS)), _UNCLASSIFIED, classes[is_used])
            found = [ground.probability[own] > 0.5, ground.is_low_noise[own]]
            classes[is_used] = np.select(found, [GROUND_CLASS, LOW_NOISE_CLASS], others)
            values[:, is_used] = heights[own], ground.probability[own]
            cloud.classification, (cloud.HeightAboveGround, cloud.ground_probability) = classes.astype(np.uint8), values
            file.write_points(cloud)
        if header.evlrs:
            file.write_evlrs(header.evlrs)


def _as_in_file(ground: _GroundInLas) -> tuple[Any, Iterator[tuple[Any, BoolArray]]]:
    import laspy

    source = open_las(ground.path)
    header = deepcopy(source.header)
    for records in filter(None, (header.vlrs, header.evlrs)):  # a cloud-optimised file's index would no longer hold
        records[:] = [each for each in records if each.user_id != "copc"]
    add_fields(header, _FIELDS)
    if not any(each.user_id == "LASF_Projection" for each in (*header.vlrs, *(header.evlrs or []))):
        state_crs(header, frame_of(own_grid_of(ground)).with_unit(None))

    def chunks() -> Iterator[tuple[Any, BoolArray]]:
        for first in range(0, len(ground.used), _CHUNK):
            given = source.points[first : first + _CHUNK]
            cloud = laspy.ScaleAwarePointRecord.zeros(len(given), header=header)
            cloud.copy_fields_from(given)
            yield cloud, ground.used[first : first + _CHUNK]

    return header, chunks()


def _as_new_points(ground: Ground) -> tuple[Any, Iterator[tuple[Any, BoolArray]]]:
    corners = np.array([(each.points.min(axis=0), each.points.max(axis=0)) for each in batches_of(ground)])
    header = new_header(corners[:, 0].min(axis=0), corners[:, 1].max(axis=0), frame_of(own_grid_of(ground)))
    add_fields(header, _FIELDS)
    batches = (each.points for each in batches_of(ground))
    return header, ((single_returns(points, header), np.ones(len(points), bool)) for points in batches)
