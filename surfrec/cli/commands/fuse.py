"""`surfrec fuse`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from surfrec.cli.declaring import with_options
from surfrec.cli.options import numbers

if TYPE_CHECKING:
    from surfrec.cli.run import Run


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
    from surfrec.io import read_heights
    from surfrec.io.results.maps import Blanking

    earlier = run.earlier_grid
    camera = read_heights(
        files,
        noise=run.options.noise,
        offsets="all" if offsets and earlier else offsets,
        crs=crs,
        unit=earlier.unit if earlier else None,
        columns=columns.split(",") if columns else (),
        classes=[int(kind) for kind in numbers("--classes", classes)] if classes else (),
        grid=run.given_grid,
        cell=run.options.cell,
        grow=grow,
        select=run.inputs.admit,
    )
    run.reconstruct(camera, camera.grid, blanking=Blanking(interior, max_sigma))
