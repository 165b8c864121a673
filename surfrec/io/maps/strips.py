"""Long strips, read a block of lines at a time."""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, size_text
from surfrec.exceptions import InputError, warn
from surfrec.grid import Grid, frame_of
from surfrec.io.files import AnyPath, as_path
from surfrec.io.maps.format_detection import Choices, Kind, kind_of, open_raster
from surfrec.io.rasters.raster import HUGE
from surfrec.io.rasters.x3p import X3p
from surfrec.io.read_notes import tell

_BLOCK_CELLS = 2**18


class Strip(NamedTuple):
    """`grid` has one row where the length is not known. `northward` lines come from the south."""

    grid: Grid
    blocks: Iterator[FloatArray]
    name: str
    northward: bool = False


def read_strip(path: AnyPath, *, band: str | int | None = None) -> Strip:
    """Open a raster or an X3P scan for `surfrec.Scanner`, as `surfrec scan` does.

    Parameters
    ----------
    path : path
        A raster that GDAL reads, a matrix or an X3P scan.
    band : str or int, optional
        As for `read_heights`.

    Returns
    -------
    Strip
        Its `grid`, and an iterator of `blocks` of lines, which are read as they are asked for. They come
        from the north, unless `northward` is set.

    Examples
    --------
    >>> strip = read_strip("examples/2024-03-15.tif")
    >>> sum(len(block) for block in strip.blocks)
    96
    """
    path, choices = as_path(path), Choices.of(band=band)
    if kind_of(path) is Kind.X3P and not (scan := X3p(path, choices.band)).needs_points:
        tell(path, "X3P", f"{size_text(scan.grid.shape)} cells of {scan.grid.cell[0]:.6g}", frame_of(scan.grid))
        return Strip(scan.grid, scan.lines(block_lines(scan.grid)), path.name, not scan.starts_north)
    values, grid = raster = open_raster(path, choices)
    if raster.is_rotated:
        raise InputError(f"{path}: its grid is rotated, which `scan` cannot keep. Use `surfrec fuse`.")
    step = block_lines(grid)
    return Strip(grid, (values[top : top + step, :] for top in range(0, grid.shape[0], step)), path.name)


def read_stream(stream: BinaryIO, line: Grid, dtype: str, nodata: float | None) -> Strip:
    try:
        kind = np.dtype(dtype)
        if kind.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"--dtype {dtype!r} is no type of number. Use one such as float32, int16 or '>f4'.") from None

    def blocks() -> Iterator[FloatArray]:
        size, count = line.shape[1] * kind.itemsize, 0
        while data := stream.read(size * block_lines(line)):
            whole, extra = divmod(len(data), size)
            count += whole
            if extra:
                warn(f"the stream ended {extra} bytes into line {count + 1}. Its {count} complete lines are kept.")
            with np.errstate(invalid="ignore"):
                values = np.frombuffer(data, kind, whole * line.shape[1]).astype(float).reshape(whole, line.shape[1])
            yield np.where((np.abs(values) < HUGE) & (values != nodata), values, np.nan)

    return Strip(line, blocks(), "standard input")


def block_lines(grid: Grid) -> int:
    return max(_BLOCK_CELLS // grid.shape[1], 16)
