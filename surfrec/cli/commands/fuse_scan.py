"""`surfrec scan`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from surfrec.cli.command_wrappers import with_options
from surfrec.cli.options import Band
from surfrec.exceptions import InputError

if TYPE_CHECKING:
    from surfrec.cli.run import Run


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
    tolerance: Annotated[float, Option(metavar="SHARE", help="Of the gain that may lie beyond the lag.")] = 1e-4,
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
