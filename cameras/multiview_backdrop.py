"""Find a plain backdrop in a photograph: sky, or a studio's cloth.

Beside the subject's outline, a window of it matches at the outline's depth. That would give a solid a fringe.
"""

from functools import reduce

import numpy as np

from surfrec._arrays import BoolArray
from surfrec.cameras.image_filters import box_mean, enlarged, local_extreme, local_range, shrink
from surfrec.cameras.mvs.costs import grey_of

_SQUARE = 4  # pixels a side, in which the backdrop's colour is followed
_PLAIN = 6.0  # levels of 255 within five pixels, once noise is averaged
_ALIKE = 20.0  # levels from the backdrop's colour
_LEAST_SHARE = 0.02  # of the photograph, for a plain region that reaches its edge
_FRINGE = 4  # pixels between what is plain and the outline


def plain_backdrop(colours: np.ndarray, has_depth: BoolArray) -> BoolArray:
    """Mark what is plain, and has the colour of a large unmatched region at the edge. So are holes in the subject."""
    from scipy import ndimage

    is_shown, colours = colours[..., 3] > 0, colours[..., :3]
    is_plain = is_shown & (local_range(box_mean(grey_of(colours), 1), 2) < _PLAIN)
    labels = ndimage.label(shrink((is_plain & ~has_depth).astype(np.float32), _SQUARE) > 0.9)[0]
    at_edge = np.unique(np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()]))
    is_large = np.bincount(labels.ravel()) > _LEAST_SHARE * labels.size
    is_sure = np.isin(labels, at_edge[(at_edge > 0) & is_large[at_edge]])
    if not is_sure.any():
        return np.zeros(has_depth.shape, bool)

    colours = colours.astype(np.float32)
    nearest = ndimage.distance_transform_edt(~is_sure, return_distances=False, return_indices=True)
    expected = enlarged(shrink(colours, _SQUARE)[*nearest], _SQUARE, has_depth.shape)
    is_alike = reduce(np.maximum, np.moveaxis(np.abs(colours - expected), -1, 0)) < _ALIKE
    return is_alike & local_extreme(is_alike & is_plain, _FRINGE, np.maximum)
