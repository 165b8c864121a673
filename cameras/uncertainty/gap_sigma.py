"""The sigma of a matched surface where nothing matched, and at its edges.

A gap is no random sample. Matching fails on trees, in shadows and behind walls, which are unlike the ground nearby. So
a gap's sigma grows with its radius.
"""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range

# Set by hand.
TALLEST_TREE = 15.0  # metres: the largest sigma of what a gap may hide
_HEIGHT_PER_RADIUS = 1.5  # sigma over the gap's radius; a tree half again as high as it is wide is then within two
_PINHOLE = 1.5  # cells of radius, within which nothing hides
_FRACTION_OF_STEP = 0.5  # sigma over a step's height, where a cell may belong to either side of it
_STEP_RADIUS = 3  # cells, within which a gap may belong to a step


def nearest_filled(state: FloatArray) -> FloatArray:
    """Fill each NaN with the nearest value."""
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(np.isnan(state), return_distances=False, return_indices=True)
    return state[tuple(nearest)]


def sigma_in_gaps(filled: FloatArray, is_gap: BoolArray, cell: float, tallest: float) -> FloatArray:
    """Return a sigma for what each gap may hide, and 0 elsewhere. `cell` is a width, in the state's unit."""
    hidden = np.minimum(_HEIGHT_PER_RADIUS * cell * (_radii(is_gap, tallest / cell) - _PINHOLE).clip(0), tallest)
    step = local_range(filled, _STEP_RADIUS)
    return np.where(is_gap, np.hypot(hidden, _FRACTION_OF_STEP * step), 0)


def sigma_at_edges(filled: FloatArray) -> FloatArray:
    """Return a sigma for cells on an edge or in foliage, where a small error in their place changes their height."""
    return _FRACTION_OF_STEP * np.sqrt(box_mean((filled - box_mean(filled, 1)) ** 2, 1).clip(0))


def _radii(is_gap: BoolArray, largest: float) -> FloatArray:
    """Return the radius of the largest disc in the gap that is near each cell. A tree is high up to its rim."""
    from scipy import ndimage

    distance = ndimage.distance_transform_edt(is_gap).astype(np.float32)
    radii, radius = distance, 2
    while radius <= min(distance.max(), largest):
        centres = np.where(distance >= radius, np.minimum(distance, 2 * radius), 0)
        radii, radius = np.maximum(radii, local_extreme(centres, radius * 3 // 2, np.maximum)), 2 * radius
    return radii
