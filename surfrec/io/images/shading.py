"""Map-projected, sun-lit images, and the elevation model that they sharpen."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.camera import Camera, CameraGroup
from surfrec.cameras import Heights, Shading
from surfrec.cameras._heights import average_in_squares
from surfrec.errors import warn
from surfrec.geometry.units import conversion, crs_unit
from surfrec.grid import Grid, in_cells_of
from surfrec.io.files import AnyPath, as_path, as_paths
from surfrec.io.maps.height_rasters import read_height_raster, read_upright
from surfrec.io.maps.rasters import Raster

if TYPE_CHECKING:
    from surfrec.surface import Surface

_FINEST_START = 4  # pixels; a start in finer cells is averaged, so that the images have something to add
_INTERPOLATED = 3.1  # bends grow 4 times with twice the lag where a model is interpolated, and 2 to 3 on real ground


def read_shading(
    images: AnyPath | Sequence[AnyPath],
    suns: ArrayLike,
    *,
    start: AnyPath | None = None,
    start_cell: float | None = None,
    start_noise: float | None = None,
    lunar: float = 0.0,
    blur: float = 0.0,
    noise: float | None = None,
    grid: Grid | None = None,
    cell: float | None = None,
    earlier: "Surface | None" = None,
) -> Camera:
    """Read sun-lit images and an elevation model to start from, as `surfrec shading` does.

    Parameters
    ----------
    images : path or sequence of paths
        Map-projected, and linear in brightness.
    suns : array_like
        The azimuth and the elevation in degrees, for each image.
    start : path, optional
        An elevation model of any resolution. Its heights take the unit of the ground.
    start_cell : float, optional
        The size that it really resolves. By default that is estimated, and is 4 pixels or more.
    start_noise : float, optional
        Its error. By default it is small.
    lunar, blur, noise
        As for `cameras.Shading`.
    grid, cell : optional
        The surface's grid, and a size for its cells. By default it is `earlier`'s, or the finest image's.
    earlier : Surface, optional
        The surface that the camera is to be added to, whose shape and albedo then count as known.

    Returns
    -------
    Camera
        The images and the elevation model as one.

    Examples
    --------
    >>> camera = read_shading("examples/morning.tif", (100, 30), start="examples/coarse.tif")
    >>> [type(part).__name__ for part in camera.parts()]
    ['Heights', 'Shading']
    """
    paths = as_paths(images)
    pictures, grids = zip(*(Raster(path, heights=False).upright() for path in paths), strict=True)
    grid = grid or (earlier.grid if earlier else min(grids, key=lambda each: each.spacing[0]))
    grid = in_cells_of(grid, cell)

    parts: list[Camera] = []
    known_scale = start_cell or (2 * _FINEST_START * grid.spacing[0] if earlier else None)
    if start is not None:
        parts.append(heights := _read_start(as_path(start), grid, start_cell, start_noise))
        known_scale = heights.grid.spacing[0]
    elif earlier is None:
        warn("without --start, broad slopes cannot be told from albedo and haze, and heights are relative.")
    layers = earlier.layers if earlier else {}
    shading = Shading(
        pictures,
        suns,
        grids,
        lunar=lunar,
        blur=blur,
        known_scale=known_scale,
        albedo=(layers["albedo"], layers["albedo_sigma"]) if "albedo_sigma" in layers else None,
        noise=noise,
        name=", ".join(path.name for path in paths),
    )
    return CameraGroup([*parts, shading], grid)


def _read_start(path: Path, grid: Grid, cell: float | None, noise: float | None) -> Heights:
    """Read an elevation model as averages over the cells that it really resolves."""
    values, own = read_upright(*read_height_raster(path))
    ground_unit = "m" if grid.spacing != grid.cell else crs_unit(grid.crs)
    values = values * conversion(own.unit, ground_unit)
    own = replace(own, unit=None)  # the heights now go with the slopes, whatever the grid calls their unit
    if (factor := round((cell or _FINEST_START * grid.spacing[0]) / own.spacing[0])) > 1:
        own, values, _ = average_in_squares(own, values, np.zeros(()), factor)
    while cell is None and min(own.shape) >= 32 and _bend(values, 2) > _INTERPOLATED * _bend(values, 1):
        own, values, _ = average_in_squares(own, values, np.zeros(()), 2)
    if noise is None:  # a model that is averaged by area is nearly exact, but shading must be able to move it
        noise = 0.1 * _bend(values, 1)
    return Heights(values, own, noise, name=path.name)


def _bend(heights: FloatArray, lag: int) -> float:
    """Return the typical second difference."""
    bends = np.abs(heights[2 * lag :] - 2 * heights[lag:-lag] + heights[: -2 * lag])
    return float(np.nanmedian(bends)) if np.isfinite(bends).any() else 0.0
