"""Find the depth of a lone tree from its outline.

Leaves sway and hide each other, so no window of them matches. But each view has a patch where the ground fails to
match, and those patches line up at the depth of the crown.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import enlarged, mean_where, shrink
from surfrec.cameras.mvs.depth_estimation import Depths
from surfrec.cameras.mvs.warp import landing, transfer
from surfrec.geometry.pinhole import Pinhole

_SQUARE = 4  # pixels a side, in which outlines are traced
_LEAST_RADIUS, _RING = 3, 3  # squares: of a patch, and the width of the ground around it that must line up too
_CLEAR_RING = 0.55  # the share of that ground which must have matched finely. In a wood, outlines line up by chance
_LEAST_FIT = 0.3  # the share of a patch that lands on another's, less that of its ring
_LEAST_RISE = 0.07  # in that, from any lower height. A pond or a shadow fits best on the ground, and ever worse above
_WIDEST = 0.2  # radians, of a patch's radius; a wood is no dome
_MOST_HEIGHT = 5.0  # of a crown's middle, in its radii
_SIGMA = 0.55  # of the radius; an outline tells where a crown is, and hardly how tall


class _Outlines(NamedTuple):
    """In each square, whether something unmatched is there, and the inverse depth of what did match."""

    is_patch: BoolArray
    ground: FloatArray
    kind: FloatArray  # 1 on a patch, 0 on ground, and NaN on anything else
    camera: Pinhole

    @classmethod
    def of(cls, depths: Depths, camera: Pinhole) -> "_Outlines":
        from scipy import ndimage

        is_patch = ndimage.binary_closing(
            np.pad(shrink(1.0 * depths.is_unexplained, _SQUARE) > 0.5, 2, "edge"), iterations=2
        )
        is_patch = ndimage.binary_opening(ndimage.binary_fill_holes(is_patch), iterations=2)[2:-2, 2:-2]
        ground = shrink(np.where(depths.grain <= 2, depths.inverse, np.nan), _SQUARE)
        kind = np.where(is_patch, 1, np.where(np.isfinite(ground), 0, np.nan))
        return cls(is_patch, ground, kind, camera.scaled(1 / _SQUARE))


def crowns(own: Depths, camera: Pinhole, neighbours: Sequence[tuple[Depths, Pinhole]]) -> FloatArray:
    """Return (2, rows, columns): the depth of a dome on each outline that lines up, and its sigma; or NaN."""
    from scipy import ndimage

    outlines, others = _Outlines.of(own, camera), cache(lambda: [_Outlines.of(*each) for each in neighbours])
    labels, found = ndimage.label(outlines.is_patch)[0], np.full((2, *outlines.is_patch.shape), np.nan, np.float32)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        window = tuple(slice(max(span.start - _RING - 1, 0), span.stop + _RING + 1) for span in box)
        is_patch = labels[window] == number
        inward, outward = (ndimage.distance_transform_edt(each) for each in (is_patch, ~is_patch))
        is_ring, ground = ~is_patch & (outward <= _RING), outlines.ground[window]
        if inward.max() < _LEAST_RADIUS or np.isfinite(ground[is_ring]).sum() < _CLEAR_RING * is_ring.sum() + 1:
            continue
        corner, below = [span.start for span in window], 1 / float(np.nanmedian(ground[is_ring]))
        spread = float(inward.max()) / outlines.camera.matrix[0, 0]  # the radius over the depth
        heights = np.arange(0, _MOST_HEIGHT, 0.1)
        depths = below / (1 + spread * heights)
        fits = _fits(outlines.camera, others(), np.argwhere(is_patch) + corner, np.argwhere(is_ring) + corner, depths)
        best = int(np.argmax(fits * (fits - np.minimum.accumulate(fits) > _LEAST_RISE)))
        if 0 < best < len(heights) - 1 and spread < _WIDEST and fits[best] > _LEAST_FIT:
            depth = depths[best]
            dome = np.sqrt(1 - (1 - inward[is_patch] / inward.max()) ** 2)
            found[0][window][is_patch], found[1][window][is_patch] = (
                depth * (1 - spread * dome),
                _SIGMA * spread * depth,
            )
    if np.isnan(found).all():
        return np.broadcast_to(np.float32(np.nan), (2, *own.inverse.shape))
    large = (enlarged(each, _SQUARE, own.inverse.shape) for each in found)
    return np.array([np.where(np.isnan(each), np.nan, mean_where(np.isfinite(each), each, _SQUARE)) for each in large])


def _fits(
    camera: Pinhole, others: Sequence[_Outlines], patch: np.ndarray, ring: np.ndarray, depths: FloatArray
) -> FloatArray:
    """Return how well a patch lines up at each depth, on average over the views that hold most of it."""
    total, count = np.zeros((2, len(depths)))
    for other in others:
        on_patch, on_ring = (_landed(camera, other, each[:: len(each) // 400 + 1], depths) for each in (patch, ring))
        holds = np.isfinite(on_patch).mean(axis=1) > 0.6
        hit, spilt = (np.nansum(each, axis=1) / np.isfinite(each).sum(axis=1).clip(1) for each in (on_patch, on_ring))
        total, count = total + holds * (hit - spilt), count + holds
    return total / (count + 0.2)


def _landed(camera: Pinhole, other: _Outlines, squares: np.ndarray, depths: FloatArray) -> FloatArray:
    """Return (depths, squares): the `kind` on which they land in the other view."""
    from scipy.ndimage import map_coordinates

    x, y, *_ = landing(transfer(camera, other.camera), squares[:, 1], squares[:, 0], 1 / depths[:, None])
    return map_coordinates(other.kind, np.nan_to_num([y, x], nan=-9), order=0, cval=np.nan)
