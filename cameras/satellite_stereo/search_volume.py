"""Where the ground is sought: the footprint that two or more images show, and the range of its heights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.cameras.heights import Heights
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.exceptions import InputError
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of

# Set by hand.
_SIDE = 400  # cells, of the grid on which the overlap is found
_NEAREST_TIES = 7  # tie points, whose median is taken for the ground's height at a place
_TIE_PERCENTILES = (5, 95)  # of their heights, between which the footprint is found
_UNDER_CLOUDS = 300.0  # metres of clear air, above which heights are taken for cloud
_MIN_GROUND = 0.2  # the fraction of the heights that must lie below that
_PADDING = 0.25  # of the relief, for peaks and pits that were missed
_PIT, _TOWER = 60.0, 300.0  # metres, that tie points and elevation models may miss
_GEOID = 110.0  # metres, by which a model's sea level may differ from the ellipsoid
_SAMPLES = 32  # along each side of an area, at which an elevation model is read


def area_of(images: Sequence[SceneImage], heights: Sequence[float], crs: str | None) -> Grid:
    """Return a coarse grid that holds all that the images may show, between two heights."""
    plain, corners_of_frame = Grid((1, 1), crs=crs), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    corners = np.array([image.sensor.locate(corners_of_frame * image.size, heights) for image in images])
    x, y = plain.coordinates(*np.moveaxis(images[0].sensor.site.on_grid(plain, corners), -1, 0))
    return Grid.around(x, y, max(np.ptp(x), np.ptp(y)) / _SIDE, crs=crs)


def overlap_grid(images: Sequence[SceneImage], ties: FloatArray, frame: MapFrame, cell: float) -> Grid:
    """Return the smallest grid that holds the overlap, with a mask of it."""
    from scipy import ndimage

    coarse = area_of(images, np.percentile(ties[:, 2], _TIE_PERCENTILES).tolist(), frame.crs)
    in_overlap = ndimage.binary_fill_holes(_views_of(coarse, images, ties) >= 2)
    x, y = (each[in_overlap] for each in coarse.centres())
    grid = Grid.around(x, y, cell, crs=frame.crs, unit=frame.unit)
    if min(grid.shape) < 3:
        raise InputError(f"cells of {cell:g} are too large for the overlap. Give their size in the unit of the CRS.")
    return replace(grid, mask=grid.nearest(coarse, in_overlap, False))


def _views_of(grid: Grid, images: Sequence[SceneImage], ties: FloatArray) -> IntArray:
    """Count the images that show each cell, at about the height of the tie points near it."""
    from scipy.spatial import KDTree

    row, column = np.indices(grid.shape)
    points = images[0].sensor.site.from_grid(grid, row, column, 0.0)
    nearest = KDTree(ties[:, :2]).query(points[..., :2], range(1, min(_NEAREST_TIES, len(ties)) + 1))[1]
    points[..., 2] = np.median(ties[nearest, 2], axis=-1)
    return np.sum([image.shows(points) for image in images], axis=0)


class HeightRange(NamedTuple):
    """A range of heights, in metres above the ellipsoid. The matcher counts from the `floor`, to keep them positive."""

    low: float
    high: float

    @property
    def floor(self) -> float:
        return 2 * self.low - self.high

    @classmethod
    def around(cls, heights: FloatArray, strays: float, below: float = _PIT, above: float = _TOWER) -> "HeightRange":
        """Return a padded range for the ground among these heights, of which `strays` percent at each end may be wrong.

        Ground has no wide empty band of heights, so what floats above one is cloud.
        """
        ordered = np.sort(heights)
        is_under_cloud = (np.diff(ordered) > _UNDER_CLOUDS) & (np.arange(1, len(ordered)) > _MIN_GROUND * len(ordered))
        ground = ordered[: is_under_cloud.argmax() + 1] if is_under_cloud.any() else ordered
        low, high = np.percentile(ground, [strays, 100 - strays]).tolist()
        return cls(low - below - _PADDING * (high - low), high + above + _PADDING * (high - low))

    @classmethod
    def of_model(cls, model: Heights, area: Grid) -> "HeightRange | None":
        """Span an elevation model's heights on an area, if it has any there."""
        if not frame_of(model.grid).is_on_map:
            raise InputError(f"{model.name}: it has no CRS, so it cannot be found under the images. Give it one.")
        x, y = model.grid.from_crs(area.crs, *area.outline())
        under = Grid.around(x, y, max(np.ptp(x) / _SAMPLES, np.ptp(y) / _SAMPLES, *model.grid.cell), crs=model.crs)
        heights = model.evidence(under).values * conversion(model.unit, "m")
        return cls.around(heights, 0, _PIT + _GEOID, _TOWER + _GEOID) if len(heights) else None
