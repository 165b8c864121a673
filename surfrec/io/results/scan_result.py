"""A scanned strip as a result folder, written a block of lines at a time."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._progress import stage
from surfrec.engine.posterior.error_budget import Budget, describe_budget, sigma_by_cause, with_noise_and_gaps
from surfrec.grid import Grid
from surfrec.io.files import AnyPath, about, as_path
from surfrec.io.maps.strips import Strip, block_lines
from surfrec.io.rasters.gdal import writing
from surfrec.io.results.folder import replacing, write_summary
from surfrec.io.results.result_maps import precision_for
from surfrec.io.results.surface_result import summary_head
from surfrec.priors._spec import prior_to_data
from surfrec.scanner import Scanner

_TYPES = {"height": np.float64, "sigma": np.float32, "support": np.uint8}  # in the spools
_BUDGET_STEP = 37  # cells; a prime, so that it does not fall in step with lines or with regular gaps


def write_scan(folder: AnyPath, strip: Strip, scanner: Scanner) -> None:
    """Smooth a strip into a result folder in constant memory, as `surfrec scan` does.

    Parameters
    ----------
    folder : path
        It gets the rasters and a summary, but no `surface.npz`.
    strip : Strip
        From `read_strip`. Its blocks are used up.
    scanner : Scanner
        A new one, of the strip's width and spacing.

    Examples
    --------
    >>> from surfrec import io
    >>> strip = io.read_strip("examples/2024-03-15.tif")
    >>> write_scan("smoothed", strip, Scanner(strip.grid.shape[1], strip.grid.spacing, noise=0.05))
    >>> io.read_grid("smoothed").shape
    (96, 96)
    """
    with replacing(as_path(folder)) as draft:
        write_summary(draft, fill_with_scan(draft, strip, scanner))


def fill_with_scan(draft: Path, strip: Strip, scanner: Scanner) -> dict[str, Any]:
    """Fill a draft folder, and return its summary. Lines are spooled, since a GeoTIFF must know its length."""
    noise_learned, lines, measurements = scanner.noise is None, 0, 0
    budget: Budget = []
    stored_as = _TYPES | {"height": np.float32}
    with about(strip.name), stage("smoothing"):
        with ExitStack() as stack:
            spools = [stack.enter_context((draft / f"{name}.raw").open("wb")) for name in _TYPES]
            for block in _finished_blocks(strip, scanner):
                budget += _budget_of(*block[1:])
                stored_as["height"] = np.promote_types(stored_as["height"], precision_for(*block[:2])).type
                lines += len(block[0])
                measurements += int(block[2].sum())
                for spool, part, kind in zip(spools, block, _TYPES.values(), strict=True):
                    spool.write(np.ascontiguousarray(part, kind).data)
        grid = replace(strip.grid, shape=(lines, strip.grid.shape[1]))
        for name in _TYPES:
            _spool_to_raster(draft, name, grid, stored_as[name], northward=strip.northward)
    source = {"name": strip.name, "measurements": measurements, "noise": scanner.noise}
    return summary_head(grid, "height", _TYPES) | {
        "path": "lines",
        "lag": scanner.lag,
        "error_budget": describe_budget(budget),
        "prior": prior_to_data(scanner.prior),
        "noise": [scanner.noise],
        "sources": [source | {"noise_learned": noise_learned, "set_aside": 0}],
    }


def _finished_blocks(strip: Strip, scanner: Scanner) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the mean, the sigma and the measured cells of the lines, as the scanner finishes them."""
    waiting = np.empty((0, strip.grid.shape[1]), bool)
    for block in strip.blocks:
        mean, sigma = scanner.push(block)
        measured, waiting = np.split(np.concatenate([waiting, np.isfinite(block)]), [len(mean)])
        yield mean, sigma, measured
    yield *scanner.finish(), waiting


def _budget_of(sigma: np.ndarray, is_measured: np.ndarray) -> Budget:
    some = slice(None, None, _BUDGET_STEP)
    return sigma_by_cause(with_noise_and_gaps(sigma.flat[some] ** 2, [], is_measured.flat[some]))


def _spool_to_raster(draft: Path, name: str, grid: Grid, dtype: type, *, northward: bool) -> None:
    (rows, width), step = grid.shape, block_lines(grid)
    spool, unit = draft / f"{name}.raw", None if name == "support" else grid.unit
    with spool.open("rb") as source, writing(draft / f"{name}.tif", grid, dtype, 1, unit) as file:
        for done in range(0, rows, step):
            lines: np.ndarray = np.fromfile(source, _TYPES[name], step * width).reshape(-1, width).astype(dtype)
            top = rows - done - len(lines) if northward else done
            file.write(lines[::-1] if northward else lines, 1, window=((top, top + len(lines)), (0, width)))
    spool.unlink()
