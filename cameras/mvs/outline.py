"""The outline of a map: the cells that have a depth, and the gaps between them that the photographs looked at."""

from collections.abc import Collection
from functools import reduce
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import enlarged
from surfrec.cameras.mvs.view_summary import ViewSummary
from surfrec.grid import Grid

# Set by hand.
_MIN_ISLAND = 0.01  # of the largest connected area
_STRIDE = 2  # cells between those that are projected


def without_islands(mask: BoolArray) -> BoolArray:
    from scipy import ndimage

    labels = ndimage.label(mask)[0]
    sizes = np.bincount(labels[mask], minlength=1)
    return mask & (sizes >= _MIN_ISLAND * sizes.max())[labels]


def photographed_gaps(grid: Grid, heights: FloatArray, views: Collection[ViewSummary], reach: float) -> BoolArray:
    """Mark the gaps that lie within the convex hull of the heights, within `reach` of one, and in some view."""
    from scipy.ndimage import distance_transform_edt
    from skimage.morphology import convex_hull_image

    sample = np.s_[::_STRIDE, ::_STRIDE]
    is_known = np.isfinite(heights[sample])
    if min(np.count_nonzero(is_known.any(axis=axis)) for axis in range(2)) < 2:
        return np.zeros(grid.shape, bool)
    distance, nearest = distance_transform_edt(~is_known, return_indices=True)
    is_gap = ~is_known & convex_hull_image(is_known) & (distance * _STRIDE * grid.cell[0] < reach)
    x, y = (np.broadcast_to(each, grid.shape)[sample][is_gap] for each in grid.centres())
    points = grid.world_points(x, y, heights[sample][tuple(nearest)][is_gap])
    is_gap[is_gap] = reduce(np.logical_or, (view.shows(points) for view in views))
    return enlarged(is_gap, _STRIDE, grid.shape)


def cells_within(boundary: Any, grid: Grid) -> BoolArray:
    """Mark the cells whose centres lie in a shapely polygon, or within some corners."""
    import shapely
    from rasterio.features import geometry_mask
    from rasterio.transform import from_origin

    area = boundary if isinstance(boundary, shapely.Geometry) else shapely.Polygon(boundary)
    return geometry_mask([area], grid.shape, from_origin(*grid.origin, *grid.cell), invert=True)
