"""`read_heights`: any files of heights as a camera, each with its noise and its systematic error."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.camera import Camera, CameraGroup
from surfrec.cameras import Heights, Points
from surfrec.error_model import SourceError
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion, metres_in, unit_named
from surfrec.grid import Grid, frame_of, ground_size, in_cells_of, in_frame
from surfrec.io.files import AnyPath, Select, about, as_path, as_paths, selected
from surfrec.io.maps.format_detection import NO_CHOICES, Choices, HeightRaster, holds_points, open_heights, open_raster
from surfrec.io.points.cloud import Cloud
from surfrec.io.rasters.raster import Raster
from surfrec.io.read_notes import with_accounts
from surfrec.io.results.as_camera import ResultHeights, is_result
from surfrec.io.text import to_number

Noise = float | AnyPath | None

ErrorSpec = SourceError | str | None


@with_accounts
def read_heights(
    paths: AnyPath | Sequence[AnyPath],
    *,
    noise: Noise | Sequence[Noise] = None,
    estimate_offset: bool | str = False,
    offsets: bool | str = False,
    crs: str | None = None,
    unit: str | None = None,
    columns: Sequence[str | int] = (),
    classes: Sequence[int] = (),
    grid: Grid | None = None,
    cell: float | None = None,
    grow: bool = False,
    select: Select | None = None,
    coregister: bool | str = False,
    align: bool | str = False,
    reference: AnyPath | None = None,
    error: ErrorSpec | Sequence[ErrorSpec] = None,
    band: str | int | None = None,
    positive: str | None = None,
) -> Camera:
    """Read rasters, scans and points, as `surfrec fuse` does.

    Parameters
    ----------
    paths : path or sequence of paths
        Rasters, scans and points in any of the formats of docs/formats.md, or result folders. A result counts where
        it was measured, with its own noise and systematic errors.
    noise : float, path or str, or a sequence of those
        A sigma, a raster of them, or the name of a column: one for all files, or one for each. None or
        "auto" has it estimated, unless a table has a column for it.
    estimate_offset, offsets : bool or "all"
        Two names for one option: estimate each file's vertical offset from the first. "all" estimates the first
        one's too, for files that are added to an earlier surface.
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
    coregister, align : bool or "all"
        Two names for one option: estimate the shift, tilt and smooth error of every file but the reference. With
        "all" none of them is the reference, for files that are added to an earlier surface.
    reference : path, optional
        One of the files. By default it is the points, if there are any, and else the first.
    error : SourceError or str, or a sequence of those
        A known error, as in "sigma=0.5,length=30,offset=2": one for all files, or one for each, with None or
        "none" for a file that has none. With `coregister`, what a text leaves out is estimated.
    band : str or int, optional
        The name, or the number from 1, of the band, variable, layer or member that holds the heights.
    positive : "up" or "down", optional
        Whether the values are heights or depths. By default the files tell.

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
    paths, estimate_offset = as_paths(paths), estimate_offset or offsets
    noise_of = dict(zip(paths, _one_for_each(noise, len(paths)), strict=True))
    error_of = errors_of(paths, error, coregister or align, reference)
    choices = Choices.of(crs=crs, columns=columns, classes=classes, band=band, positive=positive)
    given_unit = unit = unit_named([unit]) or unit
    cameras: list[Heights | Points] = []
    for path in selected(paths, select):
        offset = estimate_offset == "all" or bool(estimate_offset and cameras)
        cameras.append(read_height_file(path, Reading(noise_of[path], offset, unit, error_of[path], choices)))
        unit = cameras[-1].unit
    _warn_of_missing_crs(cameras)
    if len(cameras) == 1 and grid is None and cell is None:
        return cameras[0]
    return CameraGroup(cameras, grid_for(cameras, grid, cell, given_unit, grow=grow))


def grid_for(
    cameras: Sequence[Heights | Points], grid: Grid | None, cell: float | None, unit: str | None, *, grow: bool
) -> Grid:
    """Return the grid of some cameras that were read. The other arguments are those of `read_heights`."""
    frames = [MapFrame.of(camera.crs, camera.unit) for camera in cameras]
    datum_of_grid = [frame_of(grid)] if grid and unit else []  # that is an earlier surface's, whose heights count
    grid = _covering(in_cells_of(grid or _suggested_grid(cameras, cell), cell), cameras, grow=grow)
    positions = [each for each in (frame_of(grid), *frames) if grid.same_crs(each.crs)]
    heights = [*datum_of_grid, *frames, frame_of(grid)]
    return in_frame(grid, MapFrame.joint(positions, heights, cameras[-1].unit or grid.unit))


@dataclass(frozen=True)
class Reading:
    """How to make a camera of one file. The fields are those of `read_heights`."""

    noise: Noise = None
    offset: bool = False
    unit: str | None = None
    error: SourceError | None = None
    choices: Choices = NO_CHOICES


@with_accounts
def read_height_file(path: Path, reading: Reading) -> Heights | Points:
    return read_with_rows(path, reading)[0]


def read_with_rows(path: Path, reading: Reading) -> tuple[Heights | Points, BoolArray | None]:
    """Return the camera and, for a LAS file, which of its points are used."""
    sigma, noise_name = _number_or_name(reading.noise)
    if is_result(path) and not (noise_name or reading.choices.band):
        return ResultHeights(path, reading.unit, sigma, reading.offset, reading.error), None
    with about(path):
        opened = open_heights(path, replace(reading.choices, sigma=noise_name))
        own = MapFrame.of(opened.crs, opened.unit) if isinstance(opened, Cloud) else frame_of(opened.grid)
        if metres_in(own.unit) and reading.unit and not metres_in(reading.unit):
            raise InputError(f"its heights are in {own.unit}, which cannot be converted to {reading.unit!r}.")
        if own.unit and not metres_in(own.unit) and metres_in(reading.unit):
            warn(f"{path}: its unit, {own.unit!r}, is no known length, and is taken for {reading.unit}.")
        frame, factor = own.with_unit(reading.unit or own.unit), conversion(own.unit, reading.unit)
        options: dict[str, Any] = {"estimate_offset": reading.offset, "error": reading.error, "name": path.name}
        if isinstance(opened, Cloud):
            noise = sigma if sigma is not None or opened.sigma is None else opened.sigma * factor
            points = Points(opened.x, opened.y, opened.z * factor, noise, crs=frame.crs, unit=frame.unit, **options)
            return points, opened.las_rows
        noises = sigma if noise_name is None else _noise_raster(noise_name, own, frame)
        raster = HeightRaster(opened.values * factor, in_frame(opened.grid, frame))
        return _raster_camera(raster, noises, options), None


def _one_for_each(noise: Noise | Sequence[Noise], count: int) -> list[Noise]:
    if isinstance(noise, np.ndarray) and noise.ndim > 1:
        raise InputError("a reader takes a raster of noise as a path. Arrays go to `cameras.Heights`.")
    noises = list(noise) if isinstance(noise, Sequence | np.ndarray) and not isinstance(noise, str) else [noise]
    if len(noises) not in (1, count):
        raise InputError(
            f"{option('noise')} was given {len(noises)} times for {count} files. Give it once, or once for each."
        )
    return noises * count if len(noises) == 1 else noises


def _number_or_name(noise: Noise) -> tuple[float | None, str | None]:
    """Return a noise as a sigma, or else as the name of a column or a file. It is neither if it is to be found."""
    if not isinstance(noise, str | PathLike):
        return noise, None
    number = to_number(str(noise))
    return number, str(noise) if number is None and noise != "auto" else None


def _noise_raster(name: str, own: MapFrame, frame: MapFrame) -> Raster | FloatArray:
    """It is in the unit of its heights' file, unless it names another."""
    if not Path(name).exists():
        raise InputError(f"the noise {name!r} is neither a number nor a raster's file.")
    sigmas, grid = open_raster(Path(name), Choices(positive="up"))
    is_named = grid.unit != MapFrame.of_file(grid.crs).unit
    return sigmas * conversion(grid.unit if is_named else own.unit, frame.unit)


def _raster_camera(raster: HeightRaster, noise: Any, options: dict[str, Any]) -> Heights | Points:
    values, grid = raster
    if not (isinstance(values, Raster) and values.is_rotated):
        return Heights(values, grid, noise, **options)
    noise = noise.read() if isinstance(noise, Raster) else noise
    return Points(*values.points(), noise, crs=grid.crs, unit=grid.unit, grid=grid, **options)


def _suggested_grid(cameras: Sequence[Heights | Points], cell: float | None) -> Grid:
    """Return the finest raster's own grid, or else one that holds all the points."""
    if rasters := [camera.grid for camera in cameras if isinstance(camera, Heights)]:
        return min(rasters, key=ground_size)
    clouds = [camera for camera in cameras if isinstance(camera, Points)]
    grids = (cloud.grid if cell is None else cloud.grid_with(cell) for cloud in clouds)
    return _covering(min(grids, key=ground_size), cameras, grow=True)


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
            warn(
                f"{camera.name}: it reaches beyond the grid, and that part is left out. {option('grow', True)} would "
                "keep it."
            )
    return grid


def _warn_of_missing_crs(cameras: Sequence[Heights | Points]) -> None:
    bare = [camera.name for camera in cameras if not MapFrame.of(camera.crs).is_on_map]
    if bare and len(bare) < len(cameras):
        warn(f"{', '.join(bare)}: no CRS is named, so that of the other data is assumed. {option('crs')} gives one.")


def errors_of(
    paths: list[Path], error: ErrorSpec | Sequence[ErrorSpec], coregister: bool | str, reference: AnyPath | None
) -> dict[Path, SourceError | None]:
    """Return each file's error. The arguments are those of `read_heights`."""
    specs = [error] if isinstance(error, SourceError | str | None) else list(error)
    if len(specs) not in (1, len(paths)):
        raise InputError(
            f"{option('error')} was given {len(specs)} times for {len(paths)} files. Give it once, or once for each."
        )
    if reference is not None and not coregister:
        raise InputError(
            f"{option('reference')} says what to co-register to. Add {option('coregister', True, flag='--align')}, or "
            "leave it out."
        )
    trusted = references_among(paths, reference) if coregister and coregister != "all" else []
    errors = {}
    for index, path in enumerate(paths):
        spec = specs[index] if len(specs) == len(paths) else None if path in trusted else specs[0]
        errors[path] = _parsed(spec, SourceError.unknown() if coregister and path not in trusted else None)
    return errors


def references_among(paths: list[Path], reference: AnyPath | None) -> list[Path]:
    """Return the file that is named, or else those of points, or else the first."""
    if reference is None:
        return [path for path in paths if holds_points(path)] or paths[:1]
    named = [path for path in paths if path.resolve() == as_path(reference).resolve()]
    if not named:
        raise InputError(f"{reference}: the reference is not among the files. Give it as one of them too.")
    return named


def _parsed(spec: ErrorSpec, unstated: SourceError | None) -> SourceError | None:
    """Read `name=size,name=size`. What it leaves out is as in `unstated`."""
    if isinstance(spec, SourceError):
        return spec
    if spec is None or spec.strip().lower() == "none":
        return unstated
    names, sizes = [field.name for field in fields(SourceError)], {}
    for setting in spec.lower().split(","):
        name, _, text = (part.strip() for part in setting.partition("="))
        if name not in names or (to_number(text) is None and text != "auto"):
            raise InputError(
                f"{option('error', spec)}: {setting.strip()!r} is not understood. "
                f"Give any of {', '.join(names)} a number or auto, as in sigma=0.5,length=30,offset=2."
            )
        sizes[name] = to_number(text)
    if "length" in sizes and "sigma" not in sizes:
        sizes["sigma"] = None
    return replace(unstated or SourceError(), **sizes)
