"""`surfrec fuse`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from surfrec.cli.options import numbers, with_options
from surfrec.errors import InputError, warn

if TYPE_CHECKING:
    from surfrec.cli.run import Run
    from surfrec.grid import Grid


@with_options
def fuse(
    run: "Run",
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Rasters, X3P scans, .npy, CSV, XYZ, LAS or LAZ.")],
    offsets: Annotated[bool, Option("--offsets", help="Estimate each file's vertical offset from the first.")] = False,
    crs: Annotated[str | None, Option(metavar="CODE", help="The CRS of files that name none.")] = None,
    columns: Annotated[str | None, Option(metavar="X,Y,Z", help="Names or numbers of a table's columns.")] = None,
    classes: Annotated[str | None, Option(metavar="2,9", help="LAS classes. [default: ground, if marked]")] = None,
    grow: Annotated[bool, Option("--grow", help="Enlarge the grid to hold all the data.")] = False,
    interior: Annotated[bool, Option("--interior", help="Fill only the voids that data enclose.")] = False,
    max_sigma: Annotated[float | None, Option(metavar="SIGMA", help="Blank cells that are less certain.")] = None,
) -> None:
    """Fuse height rasters, scans and points, and fill their gaps.

    --noise is a number, a raster or a column. Give it once for all files, or once for each, with
    `auto` for any that is to be estimated.
    """
    from surfrec.io.maps.heights import Reading, read_source
    from surfrec.io.results.maps import blanked

    noises = run.options.noise or ["auto"]
    if len(noises) not in (1, len(files)):
        raise InputError(
            f"--noise was given {len(noises)} times for {len(files)} files. Give it once, or once for each."
        )
    noise_of = dict(zip(files, noises * len(files), strict=False))
    kinds = [int(kind) for kind in numbers("--classes", classes)] if classes else []
    reading = Reading(crs=crs, columns=columns.split(",") if columns else (), classes=kinds)
    cameras: list[Any] = []
    unit = run.earlier_grid.unit if run.earlier_grid else None
    for path in run.admit(files):
        noise, offset = (
            None if noise_of[path] == "auto" else noise_of[path],
            offsets and bool(cameras or run.earlier_grid),
        )
        camera, unit = read_source(path, replace(reading, noise=noise, offset=offset, unit=unit))
        cameras.append(camera)
    grid = _covering(run.grid(lambda: _suggested(cameras, run.options.cell)), cameras, grow)
    if grid is not run.earlier_grid:
        grid = replace(grid, unit=unit or grid.unit, crs=grid.crs or next(filter(None, (c.crs for c in cameras)), None))
    edit = (lambda maps: blanked(maps, interior, max_sigma)) if interior or max_sigma is not None else None
    run.reconstruct(cameras, grid, edit=edit)


def _suggested(cameras: list[Any], cell: float | None) -> "Grid":
    """The finest raster's own grid, or else one that holds all the points."""
    from surfrec.cameras import Heights

    rasters = [camera.grid for camera in cameras if isinstance(camera, Heights)]
    if rasters:
        return min(rasters, key=lambda grid: grid.spacing[0] * grid.spacing[1])
    grids = (camera.grid if cell is None else camera.grid_with(cell) for camera in cameras)
    return _covering(min(grids, key=lambda grid: grid.spacing[0]), cameras, grow=True)


def _covering(grid: "Grid", cameras: list[Any], grow: bool) -> "Grid":
    """Grow the grid, or warn of data that lie well beyond it."""
    from surfrec.io.files import about
    from surfrec.io.maps.heights import check_frames

    check_frames({camera.name: camera.crs for camera in cameras})
    for camera in cameras if grid.view is None and grid.frame is None else ():
        with about(camera.name):
            larger = grid.holding(*grid.from_crs(camera.crs, *camera.outline()))
        if grow:
            grid = larger
        elif larger.size > 1.1 * grid.size:
            warn(f"{camera.name}: it reaches beyond the grid, and that part is left out. --grow would keep it.")
    return grid
