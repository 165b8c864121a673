"""`surfrec fuse`, `ground` and `scan`: the commands for data that are heights already."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from surfrec.cli.command_wrappers import with_options
from surfrec.cli.options import Align, Band, Columns, Crs, Errors, Positive, Reference, names, numbers
from surfrec.cli.terminal import say
from surfrec.exceptions import InputError

if TYPE_CHECKING:
    from surfrec.cli.run import Run

Grow = Annotated[bool, Option("--grow", help="Enlarge the grid to hold all the data.")]
Interior = Annotated[bool, Option("--interior", help="Fill only the voids that data enclose.")]
MaxSigma = Annotated[float | None, Option(metavar="SIGMA", help="Blank cells that are less certain.")]
Unit = Annotated[
    str | None, Option(metavar="NAME", help="Of the result, and of files that name none. [default: the first named]")
]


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
    grow: Grow = False,
    interior: Interior = False,
    max_sigma: MaxSigma = None,
    align: Align = False,
    reference: Reference = None,
    error: Errors = None,
    band: Band = None,
    positive: Positive = None,
    unit: Unit = None,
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
    unit = _unit_of(run, unit)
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
        unit=unit,
        columns=names(columns),
        classes=_classes(classes),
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


@with_options
def ground(
    run: "Run",
    file: Annotated[Path, Argument(metavar="FILE|RESULT", help="Lidar or other points, a raster, or a result.")],
    crs: Crs = None,
    columns: Columns = None,
    classes: Annotated[str | None, Option(metavar="1,2", help="LAS classes. [default: all but noise]")] = None,
    grow: Grow = False,
    interior: Interior = False,
    max_sigma: MaxSigma = None,
    error: Errors = None,
    band: Band = None,
    positive: Positive = None,
    unit: Unit = None,
) -> None:
    """Bare earth: a terrain model (DTM) without buildings and plants.

    It also writes above_ground.tif and, from points, points.laz with the ground as class 2.
    """
    import numpy as np

    from surfrec.io.maps.ground_files import ABOVE_GROUND, CLASSIFIED, read_ground, write_above_terrain
    from surfrec.io.results.result_maps import Blanking, Maps, grid_of_result

    if file.resolve() == run.folder.resolve():
        raise InputError(f"{file}: the terrain would replace the surface that it is made from. Name another -o.")
    if len(run.options.noise or ()) > 1 or len(error or ()) > 1:
        raise InputError(f"{file}: one file takes one --noise and one --error. Leave the others out.")
    camera = read_ground(
        run.inputs.admit([file])[0],
        noise=run.options.noise[0] if run.options.noise else None,
        crs=crs,
        unit=_unit_of(run, unit),
        columns=names(columns),
        classes=_classes(classes),
        grid=run.given_grid,
        cell=run.options.cell,
        grow=grow,
        error=error[0] if error else None,
        band=band,
        positive=positive,
    )

    def add_heights_above(draft: Path) -> None:
        rows, columns = grid_of_result(draft).shape
        terrain = Maps.read_window(draft, np.s_[0:rows, 0:columns], names=["height"])
        write_above_terrain(draft, camera, terrain.grid, terrain.values)

    run.reconstruct(camera, camera.grid, blanking=Blanking(interior, max_sigma), add_files=add_heights_above)
    kind, files = (
        ("points", f"{ABOVE_GROUND} and {CLASSIFIED}") if camera.probability.ndim == 1 else ("cells", ABOVE_GROUND)
    )
    count = np.count_nonzero(camera.probability > 0.5)
    say(f"Of the input, {count:,} {kind} are ground. What stands on it is in {files}.")


def _unit_of(run: "Run", unit: str | None) -> str | None:
    if unit and run.earlier_grid:
        raise InputError("--unit does not apply to an update, which keeps its own. Leave it out.")
    return run.earlier_grid.unit if run.earlier_grid else unit


def _classes(text: str | None) -> list[int]:
    return [int(kind) for kind in numbers("--classes", text)] if text else []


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
