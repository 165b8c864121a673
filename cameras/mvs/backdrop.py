"""Find the plain backdrop behind an object, such as a studio's paper or the sky, so that no solid is made of it."""

from functools import reduce

import numpy as np

from surfrec._arrays import BoolArray
from surfrec.cameras.image_filters import box_mean, enlarged, local_extreme, local_range, shrink
from surfrec.cameras.mvs.costs import grey_of

# The search for a plain backdrop, set by hand. Levels are out of 255.
_SQUARE = 4  # pixels a side, in which the backdrop's colour is followed
_PLAIN = 6.0  # levels within five pixels, once noise is averaged
_MOSTLY_PLAIN = 0.9  # of a square's pixels
_COLOUR_TOLERANCE = 20.0  # levels from the backdrop's colour
_MIN_BACKDROP = 0.02  # of the photograph, for a plain region that reaches its edge
_FRINGE = 4  # pixels between what is plain and the subject's silhouette


def plain_backdrop(colours: np.ndarray, has_depth: BoolArray, is_inferred: BoolArray | None = None) -> BoolArray:
    """Mark a plain backdrop, such as sky or a studio's cloth. It would give a solid a fringe at the subject's depth.

    The backdrop is whatever is plain and has the colour of a large unmatched region at the image's edge. That includes
    what shows through holes in the subject. A region across which a plane was inferred is a wall instead.
    """
    from scipy import ndimage

    is_shown, colours = colours[..., 3] > 0, colours[..., :3]
    is_plain = is_shown & (local_range(box_mean(grey_of(colours), 1), 2) < _PLAIN)
    labels = ndimage.label(shrink((is_plain & ~has_depth).astype(np.float32), _SQUARE) > _MOSTLY_PLAIN)[0]
    at_edge = np.unique(np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()]))
    is_large = np.bincount(labels.ravel()) > _MIN_BACKDROP * labels.size
    is_backdrop = np.isin(labels, at_edge[(at_edge > 0) & is_large[at_edge]])
    if is_inferred is not None and is_backdrop.any():
        regions = ndimage.label(shrink(is_plain.astype(np.float32), _SQUARE) > _MOSTLY_PLAIN)[0]
        is_backdrop &= ~np.isin(regions, regions[shrink(is_inferred, _SQUARE) == 1])
    if not is_backdrop.any():
        return np.zeros(has_depth.shape, bool)

    colours = colours.astype(np.float32)
    nearest = ndimage.distance_transform_edt(~is_backdrop, return_distances=False, return_indices=True)
    expected = enlarged(shrink(colours, _SQUARE)[*nearest], _SQUARE, has_depth.shape)
    is_alike = reduce(np.maximum, np.moveaxis(np.abs(colours - expected), -1, 0)) < _COLOUR_TOLERANCE
    return is_alike & local_extreme(is_alike & is_plain, _FRINGE, np.maximum)
