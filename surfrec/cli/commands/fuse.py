"""`surfrec fuse` and `surfrec scan`: the commands for data that are heights already."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from surfrec.cli.command_wrappers import with_options
from surfrec.cli.options import Align, Band, Columns, Crs, Errors, Positive, Reference, names, numbers
from surfrec.exceptions import InputError

if TYPE_CHECKING:
    from surfrec.cli.run import Run


@with_options
def fuse(
    run: "Run",
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="Rasters, X3P scans, matrices, results, or points as text, LAS, PLY or PCD."),
    ],
    offsets: Annotated[
        bool, Option("--estimate-offset", "--offsets", help="Estimate each file's vertical offset from the first.")
    ] = False,
    crs: Crs = None,
    columns: Columns = None,
    classes: Annotated[str | None, Option(metavar="2,9", help="LAS classes. [default: ground, if marked]")] = None,
    grow: Annotated[bool, Option("--grow", help="Enlarge the grid to hold all the data.")] = False,
    interior: Annotated[bool, Option("--interior", help="Fill only the voids that data enclose.")] = False,
    max_sigma: Annotated[float | None, Option(metavar="SIGMA", help="Blank cells that are less certain.")] = None,
    align: Align = False,
    reference: Reference = None,
    error: Errors = None,
    band: Band = None,
    positive: Positive = None,
    unit: Annotated[
        str | None,
        Option(metavar="NAME", help="Of the result, and of files that name none. [default: the first named]"),
    ] = None,
) -> None:
    """Fuse height rasters, scans and points, and fill their gaps.

    --noise is a number, a raster or a column. Give it once for all files, or once for each, with
    `auto` for any that is to be estimated. So is --error, whose parts are sigma, length, offset,
    tilt, shift and scale.
    """
    from surfrec.error_model import SourceError
    from surfrec.io import read_heights
    from surfrec.io.results.result_maps import Blanking

    earlier = run.earlier_grid
    if unit and earlier:
        raise InputError("--unit does not apply to an update, which keeps its own. Leave it out.")
    if align and offsets:
        raise InputError("--align finds the offsets too. Leave --offsets out.")
    if align and not earlier and len(files) < 2:
        raise InputError(f"{files[0]}: --align needs a second source to compare it with. Add one, or use --update.")
    aligns_to_earlier = bool(align and earlier) and _earlier_is_reference(run, files, reference)
    if align and earlier and not aligns_to_earlier and (reference or not _earlier_has_reference(run)):
        run.give_error_to_earlier(SourceError.unknown())
    camera = read_heights(
        files,
        noise=run.options.noise,
        estimate_offset="all" if offsets and earlier else offsets,
        crs=crs,
        unit=earlier.unit if earlier else unit,
        columns=names(columns),
        classes=[int(kind) for kind in numbers("--classes", classes)] if classes else (),
        grid=run.given_grid,
        cell=run.options.cell,
        grow=grow,
        select=run.inputs.admit,
        coregister="all" if aligns_to_earlier else align,
        reference=None if aligns_to_earlier else reference,
        error=error,
        band=band,
        positive=positive,
    )
    run.reconstruct(camera, camera.grid, blanking=Blanking(interior, max_sigma))


def _earlier_is_reference(run: "Run", files: list[Path], reference: Path | None) -> bool:
    """Tell whether the result of --update holds the reference, by the rule that chooses among files."""
    from surfrec.io.maps.format_detection import holds_points

    stored = [Path(record["path"]) for record in run.inputs.records]
    if reference is not None:
        return reference.resolve() in {path.resolve() for path in stored} - {path.resolve() for path in files}
    return not any(map(holds_points, files))


def _earlier_has_reference(run: "Run") -> bool:
    """Tell whether that result was aligned already, or is made of points alone. New points then join those."""
    from surfrec.io.maps.format_detection import holds_points

    stored = [Path(record["path"]) for record in run.inputs.records]
    errors, sources = (run.earlier_summary.get(key, []) for key in ("errors", "sources"))
    has_gps = any("placed_by" in source for source in sources)  # which gives a shift without any reference
    was_aligned = any(error.get("control") or ("shift_east" in error["modes"] and not has_gps) for error in errors)
    return was_aligned or (bool(stored) and all(map(holds_points, stored)))


@with_options
def scan(
    run: "Run",
    file: Annotated[
        Path, Argument(metavar="FILE", help="A raster, an X3P scan, or - for raw lines on standard input.")
    ],
    width: Annotated[int | None, Option(metavar="CELLS", min=1, max=10**6, help="Of a raw line.")] = None,
    dtype: Annotated[str, Option(metavar="TYPE", help="Of raw values, as NumPy names it.")] = "float32",
    nodata: Annotated[float | None, Option(metavar="VALUE", help="The raw value of a dropout, besides NaN.")] = None,
    line_offsets: Annotated[bool, Option("--line-offsets", help="Remove an offset from each line.")] = False,
    blur: Annotated[float, Option(metavar="CELLS", min=0, max=3, help="The sigma of a Gaussian blur to undo.")] = 0.0,
    noise_length: Annotated[
        float, Option(metavar="CELLS", min=0, help="Of the noise's correlation along a line.")
    ] = 0.0,
    tolerance: Annotated[float, Option(metavar="FRACTION", help="Of the gain that may lie beyond the lag.")] = 1e-4,
    band: Band = None,
) -> None:
    """Smooth a long strip line by line, in constant memory. --cell is that of raw lines."""
    from surfrec.grid import Grid
    from surfrec.io.maps.strips import read_stream, read_strip
    from surfrec.io.results.scan_result import fill_with_scan
    from surfrec.scanner import Scanner

    run.options.refuse("scan", "update", "like", "max_nodes", "bit_price", "tile", "scheduler")
    if str(file) != "-":
        run.options.refuse("scan FILE", "cell")
        strip = read_strip(run.inputs.admit([file])[0], band=band)
    elif width is None:
        raise InputError("raw lines on standard input need --width, the number of values in a line.")
    else:
        strip = read_stream(sys.stdin.buffer, Grid((1, width), run.options.cell or 1, origin=(0, 0)), dtype, nodata)
    scanner = Scanner(
        strip.grid.shape[1],
        strip.grid.spacing,
        prior=run.prior,
        noise=run.options.sigma,
        blur=blur,
        noise_length=noise_length,
        line_offsets=line_offsets,
        tolerance=tolerance,
    )
    with run.writing() as (draft, summary):
        summary |= fill_with_scan(draft, strip, scanner)
