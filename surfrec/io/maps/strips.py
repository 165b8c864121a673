"""Long strips, read and written a block of lines at a time."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.errors import InputError, warn
from surfrec.grid import Grid
from surfrec.io.maps.fill import HUGE
from surfrec.io.maps.heights import read_heights
from surfrec.io.maps.rasters import Raster, writing
from surfrec.io.maps.x3p import X3p

_BLOCK_CELLS = 2**18
_TYPES = {"height": np.float32, "sigma": np.float32, "support": np.uint8}


class Strip(NamedTuple):
    """`grid` has one row where the length is not known. `northward` lines come from the south."""

    grid: Grid
    blocks: Iterator[FloatArray]
    northward: bool = False


def read_strip(path: Path) -> Strip:
    if path.suffix.lower() == ".x3p":
        scan = X3p(path)
        return Strip(scan.grid, scan.lines(_block_lines(scan.grid)), not scan.starts_north)
    values, grid = read_heights(path)
    if isinstance(values, Raster) and values.is_rotated:
        raise InputError(f"{path}: its grid is rotated, which `scan` cannot keep. Use `surfrec fuse`.")
    step = _block_lines(grid)
    return Strip(grid, (values[top : top + step, :] for top in range(0, grid.shape[0], step)))


def read_stream(stream: BinaryIO, line: Grid, dtype: str, nodata: float | None) -> Strip:
    try:
        kind = np.dtype(dtype)
        if kind.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"--dtype {dtype!r} is no type of number. Use one such as float32, int16 or '>f4'.") from None

    def blocks() -> Iterator[FloatArray]:
        size, count = line.shape[1] * kind.itemsize, 0
        while data := stream.read(size * _block_lines(line)):
            whole, extra = divmod(len(data), size)
            count += whole
            if extra:
                warn(f"the stream ended {extra} bytes into line {count + 1}. Its {count} complete lines are kept.")
            with np.errstate(invalid="ignore"):
                values = np.frombuffer(data, kind, whole * line.shape[1]).astype(float).reshape(whole, line.shape[1])
            yield np.where((np.abs(values) < HUGE) & (values != nodata), values, np.nan)

    return Strip(line, blocks())


def write_strip(folder: Path, strip: Strip, finished: Iterable[tuple[FloatArray, ...]]) -> Grid:
    """Write blocks of height, sigma and support. They are spooled, since a GeoTIFF must know its length."""
    width, count = strip.grid.shape[1], 0
    with ExitStack() as stack:
        spools = [stack.enter_context((folder / f"{name}.raw").open("wb")) for name in _TYPES]
        for block in finished:
            count += len(block[0])
            for spool, part, kind in zip(spools, block, _TYPES.values(), strict=True):
                spool.write(np.ascontiguousarray(part, kind).data)
    grid = replace(strip.grid, shape=(count, width))
    for name, kind in _TYPES.items():
        raw = folder / f"{name}.raw"
        with (
            raw.open("rb") as spool,  # type: ignore[assignment]
            writing(folder / f"{name}.tif", grid, kind, 1, grid.unit if name != "support" else None) as file,
        ):
            for top in range(0, count, step := _block_lines(grid)):
                lines = np.fromfile(spool, kind, step * width).reshape(-1, width)
                first = count - top - len(lines) if strip.northward else top
                file.write(lines[:: -1 if strip.northward else 1], 1, window=((first, first + len(lines)), (0, width)))
        raw.unlink()
    return grid


def _block_lines(grid: Grid) -> int:
    return max(_BLOCK_CELLS // grid.shape[1], 16)
