"""Write `orthophoto.tif`: photographs laid on the surface of a result, a block at a time."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import product
from operator import getitem
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec._threads import thread_count
from surfrec.cameras.multiview import MultiView, drape_for, kept_photographs, orthomosaic_of, orthophoto_grid
from surfrec.cameras.mvs.drape import Drape
from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.exceptions import InputError, option
from surfrec.grid import Grid
from surfrec.io.files import AnyPath, as_path
from surfrec.io.rasters.gdal import BLOCK, cloud_optimise, opened, writing
from surfrec.io.results.folder import read_field_summary, replacing_file
from surfrec.io.results.result_maps import grid_of_result
from surfrec.io.results.surface_result import read_grid
from surfrec.windows import Window, equal_blocks, overlap_of, relative_to, window_over

if TYPE_CHECKING:
    from surfrec.surface import Surface

_READ = 2 * BLOCK  # cells a side, of the squares of heights that are kept once they are read
_SQUARES_KEPT = 64
_MAX_PIXELS = 10**11


def write_orthophoto(
    path: AnyPath, camera: MultiView, surface: "Surface | AnyPath", *, cell: float | None = None, memory: float = 3.0
) -> None:
    """Write a true orthophoto as a cloud-optimised GeoTIFF, which is transparent where nothing was photographed.

    Parameters
    ----------
    path : path
        The file.
    camera : cameras.MultiView
        The photographs.
    surface : Surface or path
        The heights that were reconstructed from them, or the result folder that holds those.
    cell : float, optional
        The size of a pixel. By default it is that of the photographs on the ground, or twice that for a draft.
    memory : float
        The gigabytes that limit how many photographs are open at once.

    Examples
    --------
    >>> import tempfile, surfrec
    >>> camera = surfrec.io.read_multiview(
    ...     "examples/flight", pose_file="examples/flight/poses.csv", intrinsics="examples/flight/K.txt"
    ... )
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_orthophoto(path := Path(folder, "site.tif"), camera, surfrec.reconstruct(camera))
    ...     print(surfrec.io.read_grid(path).cell[0] < camera.grid.cell[0])
    True
    """
    with replacing_file(as_path(path)) as draft:
        write_mosaic(draft, camera, surface, cell, memory)


def write_mosaic(
    path: Path,
    camera: MultiView,
    surface: "Surface | AnyPath",
    cell: float | None,
    memory: float,
    earlier: Path | None = None,
) -> None:
    """An `earlier` orthophoto shows where these photographs do not reach."""
    own, drape, errors = _drape_of(surface)
    if own.view is not None:
        raise InputError(f"{path.name}: an orthophoto needs heights, and this surface is depth in a camera's view.")
    earlier = earlier if earlier and earlier.exists() else None
    grid = orthophoto_grid(camera, own, cell, read_grid(earlier) if earlier else None)
    if grid.size > _MAX_PIXELS:
        larger = option("cell", flag="--orthophoto-cell")
        raise InputError(f"{path.name}: it would have {grid.size:.1e} pixels, which is too many. Raise {larger}.")
    mosaic = orthomosaic_of(camera, grid, drape_for(camera, grid, drape, errors))
    plain = path.with_name(f"plain-{path.name}")
    layout: dict[str, Any] = {
        "tiled": True,
        "compress": "none",
        "sparse_ok": True,
        "photometric": "rgb",
        "alpha": "yes",
    }
    with writing(plain, grid, np.uint8, 4, mode="w+", **layout) as file:
        for window, block in mosaic.parts(memory):
            spans = tuple((span.start, span.stop) for span in window)
            before = file.read(window=spans)
            file.write(before + np.minimum(block, 255 - before), window=spans)
        if earlier:
            _fill_from(earlier, file)
    with stage("compressing"):
        cloud_optimise(plain, path, num_threads=thread_count())


def photographs_on(surface: "Surface | AnyPath", camera: MultiView) -> list[Photograph]:
    """Return a camera's photographs as a result keeps them, moved as control or other data moved its surface."""
    grid, drape, errors = _drape_of(surface)
    if grid.view is not None:
        return kept_photographs(camera)
    motion = drape.motion_from(drape_for(camera, grid, drape, errors), grid)
    return [each.moved(motion) for each in kept_photographs(camera)]


def _fill_from(earlier: Path, file: Any) -> None:
    from rasterio.vrt import WarpedVRT

    place = {"transform": file.transform, "width": file.width, "height": file.height}
    with opened(earlier) as source:
        crs = source.crs or "EPSG:3857"  # both are in one frame, but GDAL needs a name for it
        with WarpedVRT(source, src_crs=crs, crs=crs, **place) as moved:
            for block in equal_blocks(file.shape, 4 * BLOCK):
                spans = tuple((span.start, span.stop) for span in block.core)
                new = file.read(window=spans)
                file.write(np.where(new[3] > 0, new, moved.read(window=spans)), window=spans)


def _drape_of(surface: "Surface | AnyPath") -> tuple[Grid, Drape, Sequence[Mapping[str, Any]]]:
    """Return a surface's grid, its rasters, and the reports on its errors."""
    if isinstance(surface, str | PathLike):
        folder = as_path(surface)
        grid, errors = grid_of_result(folder), read_field_summary(folder).get("errors", [])
        readers = [partial(_read_window, folder / f"{name}.tif") for name in ("height", "support")]
    else:
        grid, errors = surface.grid, surface.errors
        readers = [partial(getitem, raster) for raster in (surface.mean, surface.support)]
    heights, support = (_Interpolated(grid, read) for read in readers)
    return grid, Drape(heights.on, support.on), errors


def _read_window(path: Path, window: Window) -> FloatArray:
    with opened(path) as file:
        return file.read(1, window=tuple((span.start, span.stop) for span in window))


class _Interpolated:
    """A raster that is read a square at a time, and interpolated on any grid in its frame."""

    def __init__(self, grid: Grid, read: Callable[[Window], FloatArray]) -> None:
        self.grid, self._read = grid, read
        self._square = lru_cache(_SQUARES_KEPT)(self._read_square)

    def on(self, grid: Grid) -> FloatArray:
        heights = np.full(grid.shape, np.nan)
        for block in equal_blocks(grid.shape, max(_READ * self.grid.cell[0] / grid.cell[0], 1)):
            rows, columns = (np.arange(span.start, span.stop) for span in block.core)
            x, y = grid.coordinates(rows, columns)
            if window := window_over(self.grid, x[[0, -1]], y[[0, -1]], 1):
                down, across = self.grid.indices(x, y)
                values = _along_rows(self._window(window), down - window[0].start)
                heights[block.core] = _along_rows(values.T, across - window[1].start).T
        return heights

    def _window(self, window: Window) -> FloatArray:
        values = np.empty([span.stop - span.start for span in window])
        for top, left in product(*(range(span.start // _READ * _READ, span.stop, _READ) for span in window)):
            square = np.s_[top : min(top + _READ, self.grid.shape[0]), left : min(left + _READ, self.grid.shape[1])]
            both = overlap_of(square, window)
            assert both is not None
            values[relative_to(both, window)] = self._square(top, left)[relative_to(both, square)]
        return values

    def _read_square(self, top: int, left: int) -> FloatArray:
        return self._read(
            np.s_[top : min(top + _READ, self.grid.shape[0]), left : min(left + _READ, self.grid.shape[1])]
        )


def _along_rows(values: FloatArray, places: FloatArray) -> FloatArray:
    """Interpolate linearly between rows. Beside a blank one the nearest counts, and beyond the outermost is NaN."""
    within = places.clip(0, len(values) - 1)
    first = within.astype(int)
    before, after, fraction = values[first], values[(first + 1).clip(max=len(values) - 1)], (within - first)[:, None]
    between = before + fraction * (after - before)
    between = np.where(np.isnan(between), np.where(fraction < 0.5, before, after), between)
    between[np.abs(places - within) > 0.5] = np.nan
    return between
