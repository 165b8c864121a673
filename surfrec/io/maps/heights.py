"""Any files of heights as a camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.camera import Camera, CameraGroup
from surfrec.cameras import Heights, Points
from surfrec.errors import InputError, warn
from surfrec.evidence import SourceError
from surfrec.geometry.units import conversion, crs_unit, vertical_datum
from surfrec.grid import Grid, in_cells_of
from surfrec.io.files import AnyPath, Select, about, as_paths, require_file, selected
from surfrec.io.maps.height_rasters import read_height_raster
from surfrec.io.maps.points import holds_points, read_points
from surfrec.io.maps.rasters import Raster
from surfrec.io.maps.source_errors import ErrorSpec, errors_of
from surfrec.io.text import to_number

Noise = float | AnyPath | None


def read_heights(
    paths: AnyPath | Sequence[AnyPath],
    *,
    noise: Noise | Sequence[Noise] = None,
    offsets: bool | str = False,
    crs: str | None = None,
    unit: str | None = None,
    columns: Sequence[str | int] = (),
    classes: Sequence[int] = (),
    grid: Grid | None = None,
    cell: float | None = None,
    grow: bool = False,
    select: Select | None = None,
    align: bool | str = False,
    reference: AnyPath | None = None,
    error: ErrorSpec | Sequence[ErrorSpec] = None,
) -> Camera:
    """Read rasters, scans and points, as `surfrec fuse` does.

    Parameters
    ----------
    paths : path or sequence of paths
        Rasters that GDAL reads, X3P, `.npy`, text tables, LAS or LAZ.
    noise : float, path or str, or a sequence of those
        A sigma, a raster of them, or the name of a column: one for all files, or one for each. None or
        "auto" has it estimated, unless a table has a column for it.
    offsets : bool or "all"
        Estimate each file's vertical offset from the first. "all" estimates the first one's too, for
        files that are added to an earlier surface.
    crs : str, optional
        The CRS of files that name none.
    unit : str, optional
        The unit that the heights are converted to, and that a sigma is given in. By default it is the first
        that a file names.
    columns : sequence of str or int
        The names or numbers, from 1, of a table's x, y and z. By default they are found.
    classes : sequence of int
        The LAS classes to use. By default it is the ground, if that is marked.
    grid, cell : optional
        The surface's grid, and a size for its cells. By default it is the finest raster's, or else one that
        holds all the points.
    grow : bool
        Enlarge the grid to hold all the data.
    select : callable, optional
        Takes the list of paths, and returns those to use.
    align : bool or "all"
        Every file but the reference may be shifted, tilted and smoothly wrong. With "all" none of them is the
        reference, for files that are added to an earlier surface.
    reference : path, optional
        One of the files. By default it is the points, if there are any, and else the first.
    error : SourceError or str, or a sequence of those
        A known error, as in "sigma=0.5,length=30,offset=2": one for all files, or one for each, with None or
        "none" for a file that has none. With `align`, what a text leaves out is estimated.

    Returns
    -------
    Camera
        `cameras.Heights` or `cameras.Points` for one file on its own grid, and else a camera whose `parts` are those.

    Examples
    --------
    >>> import surfrec
    >>> camera = read_heights(["examples/2024-03-15.tif", "examples/points.csv"], noise=[0.05, 0.01])
    >>> [source["name"] for source in surfrec.reconstruct(camera).sources]
    ['2024-03-15.tif', 'points.csv']
    """
    paths = as_paths(paths)
    noise_of = dict(zip(paths, _one_for_each(noise, len(paths)), strict=True))
    error_of = errors_of(paths, error, align, reference)
    cameras: list[Heights | Points] = []
    for path in selected(paths, select):
        offset = offsets == "all" or bool(offsets and cameras)
        reading = Reading(
            noise_of[path], offset, crs, unit, [str(column) for column in columns], classes, error_of[path]
        )
        cameras.append(read_height_file(path, reading))
        unit = cameras[-1].unit
    _warn_of_mixed_frames(cameras)

    if len(cameras) == 1 and grid is None and cell is None:
        return cameras[0]
    grid = _covering(in_cells_of(grid or _suggested_grid(cameras, cell), cell), cameras, grow=grow)
    any_crs = next((camera.crs for camera in cameras if camera.crs), None)
    return CameraGroup(cameras, replace(grid, unit=unit or grid.unit, crs=grid.crs or any_crs))


@dataclass(frozen=True)
class Reading:
    """How to read one file. The fields are those of `read_heights`."""

    noise: Noise = None
    offset: bool = False
    crs: str | None = None
    unit: str | None = None
    columns: Sequence[str] = ()
    classes: Sequence[int] = ()
    error: SourceError | None = None


def read_height_file(path: Path, reading: Reading) -> Heights | Points:
    with about(path):
        require_file(path)
        return _read_cloud(path, reading) if holds_points(path) else _read_raster(path, reading)


def _one_for_each(noise: Noise | Sequence[Noise], count: int) -> list[Noise]:
    if isinstance(noise, np.ndarray) and noise.ndim > 1:
        raise InputError("a reader takes a raster of noise as a path. Arrays go to `cameras.Heights`.")
    noises = list(noise) if isinstance(noise, Sequence | np.ndarray) and not isinstance(noise, str) else [noise]
    if len(noises) not in (1, count):
        raise InputError(f"--noise was given {len(noises)} times for {count} files. Give it once, or once for each.")
    return noises * count if len(noises) == 1 else noises


def _number_or_name(noise: Noise) -> tuple[float | None, str | None]:
    """Return a noise as a sigma, or else as the name of a column or a file. It is neither if it is to be found."""
    if not isinstance(noise, str | PathLike):
        return noise, None
    number = to_number(str(noise))
    return number, str(noise) if number is None and noise != "auto" else None


def _read_cloud(path: Path, reading: Reading) -> Points:
    number, column = _number_or_name(reading.noise)
    cloud = read_points(path, columns=reading.columns, sigma=column, classes=reading.classes)
    crs = reading.crs if reading.crs and cloud.crs in (None, "EPSG:4326") else cloud.crs
    Grid((1, 1), crs=crs)  # refuses an unknown CRS
    own_unit = cloud.unit or crs_unit(crs)
    factor = conversion(own_unit, reading.unit)
    noise = number if number is not None or cloud.sigma is None else cloud.sigma * factor
    unit = reading.unit or own_unit
    return Points(
        cloud.x,
        cloud.y,
        cloud.z * factor,
        noise,
        crs=crs,
        unit=unit,
        offset=reading.offset,
        error=reading.error,
        name=path.name,
    )


def _read_raster(path: Path, reading: Reading) -> Heights | Points:
    values, grid = read_height_raster(path)
    factor = conversion(grid.unit, reading.unit)
    grid = replace(grid, crs=grid.crs or reading.crs, unit=reading.unit or grid.unit or crs_unit(reading.crs))
    noise: Raster | FloatArray | float | None
    noise, noise_file = _number_or_name(reading.noise)
    if noise_file is not None:
        if not Path(noise_file).is_file():
            raise InputError(f"the noise {noise_file!r} is neither a number nor a raster's file.")
        noise = read_height_raster(Path(noise_file))[0] * factor
    values = values * factor
    if not (isinstance(values, Raster) and values.is_rotated):
        return Heights(values, grid, noise, offset=reading.offset, error=reading.error, name=path.name)
    noise = noise.read() if isinstance(noise, Raster) else noise
    x, y, z = values.points()
    return Points(
        x,
        y,
        z,
        noise,
        crs=grid.crs,
        unit=grid.unit,
        offset=reading.offset,
        error=reading.error,
        grid=grid,
        name=path.name,
    )


def _suggested_grid(cameras: Sequence[Heights | Points], cell: float | None) -> Grid:
    """Return the finest raster's own grid, or else one that holds all the points."""
    if rasters := [camera.grid for camera in cameras if isinstance(camera, Heights)]:
        return min(rasters, key=lambda grid: grid.spacing[0] * grid.spacing[1])
    clouds = [camera for camera in cameras if isinstance(camera, Points)]
    grids = (cloud.grid if cell is None else cloud.grid_with(cell) for cloud in clouds)
    return _covering(min(grids, key=lambda grid: grid.spacing[0]), cameras, grow=True)


def _covering(grid: Grid, cameras: Sequence[Heights | Points], *, grow: bool) -> Grid:
    """Grow the grid, or warn of data that lie well beyond it."""
    if grid.view is not None or grid.frame is not None:
        return grid
    for camera in cameras:
        with about(camera.name):
            larger = grid.holding(*grid.from_crs(camera.crs, *camera.outline()))
        if grow:
            grid = larger
        elif larger.size > 1.1 * grid.size:
            warn(f"{camera.name}: it reaches beyond the grid, and that part is left out. --grow would keep it.")
    return grid


def _warn_of_mixed_frames(cameras: Sequence[Heights | Points]) -> None:
    """Warn of sources whose heights may not mean the same."""
    datums = {datum: camera.name for camera in cameras if (datum := vertical_datum(Grid((1, 1), crs=camera.crs).crs))}
    if len(datums) > 1:
        listed = " and ".join(f"{name} is on {datum}" for datum, name in datums.items())
        warn(f"{listed}. Vertical datums are not converted: pass --offsets or --align to estimate the difference.")
    if (bare := [camera.name for camera in cameras if not camera.crs]) and len(bare) < len(cameras):
        warn(f"{', '.join(bare)}: no CRS is named, so that of the other data is assumed. --crs gives one.")
