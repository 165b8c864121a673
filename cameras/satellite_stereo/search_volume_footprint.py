"""The ground that two or more images show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import Grid

_SIDE = 400  # cells, of the grid on which the overlap is found
_NEAREST_TIES = 7  # whose median is the ground's height at a place


def area_of(images: Sequence[SceneImage], heights: Sequence[float], crs: str | None) -> Grid:
    """Return a coarse grid that holds all that the images may show, between two heights."""
    plain, shares = Grid((1, 1), crs=crs), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    corners = np.array([image.sensor.locate(shares * image.size, heights) for image in images])
    x, y = plain.coordinates(*np.moveaxis(images[0].sensor.site.on_grid(plain, corners), -1, 0))
    return Grid.around(x, y, max(np.ptp(x), np.ptp(y)) / _SIDE, crs=crs)


def overlap_grid(images: Sequence[SceneImage], ties: FloatArray, frame: MapFrame, cell: float) -> Grid:
    """Return the least grid that holds the overlap, with a mask of it."""
    from scipy import ndimage

    coarse = area_of(images, np.percentile(ties[:, 2], [5, 95]).tolist(), frame.crs)
    is_shared = ndimage.binary_fill_holes(_views_of(coarse, images, ties) >= 2)
    x, y = (each[is_shared] for each in coarse.centres())
    grid = Grid.around(x, y, cell, crs=frame.crs, unit=frame.unit)
    if min(grid.shape) < 3:
        raise InputError(f"cells of {cell:g} are too large for the overlap. Give their size in the unit of the CRS.")
    return replace(grid, mask=grid.nearest(coarse, is_shared, False))


def _views_of(grid: Grid, images: Sequence[SceneImage], ties: FloatArray) -> IntArray:
    """Count the images that show each cell, at about the height of the tie points near it."""
    from scipy.spatial import KDTree

    row, column = np.indices(grid.shape)
    points = images[0].sensor.site.from_grid(grid, row, column, 0.0)
    nearest = KDTree(ties[:, :2]).query(points[..., :2], range(1, min(_NEAREST_TIES, len(ties)) + 1))[1]
    points[..., 2] = np.median(ties[nearest, 2], axis=-1)
    return np.sum([image.shows(points) for image in images], axis=0)
