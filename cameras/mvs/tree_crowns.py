"""The depth of a lone tree, from its silhouettes in several views.

Leaves sway and occlude each other, so no window of them matches. But each view has a patch where matching fails, and
those patches coincide at the depth of the crown. A dome is placed there, with a wide sigma.
It is inferred, and gives no support.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import enlarged, mean_where, shrink
from surfrec.cameras.mvs.depth_problem import Depths
from surfrec.cameras.mvs.warp import reproject, transfer
from surfrec.geometry.pinhole import Pinhole

# All set by hand.
_SQUARE = 4  # pixels a side, in which silhouettes are traced
_MIN_RADIUS = 3  # squares, of a patch
_RING = 3  # squares: the width of the ground around a patch, which must coincide too
_CLEAR_RING = 0.55  # the fraction of that ground which must have matched finely. In a wood, patches coincide by chance
_FINER_SCALE, _MOSTLY_MATCHED = 4, 0.7  # a patch with this fraction matched at that scale is blurred, and needs no dome
_MIN_FIT = 0.3  # the fraction of a patch that projects onto another view's patch, minus that of its ring
_MIN_RISE = 0.07  # of that fit, from any lower height. A pond or a shadow fits best on the ground, and worse above
_MAX_ANGULAR_RADIUS = 0.2  # radians, of a patch; a wood is no dome
_MAX_HEIGHT, _HEIGHT_STEP = 5.0, 0.1  # of the heights that are tried for a crown's centre, in its radii
_SIGMA = 0.55  # of the radius; a silhouette tells where a crown is, and hardly how tall
_SAMPLE = 400  # squares of a patch or a ring, at most, that are projected
_MIN_IN_VIEW = 0.6  # the fraction of a patch that a view must hold to count
_FEW_VIEWS_PENALTY = 0.2  # added to the number of views, so that a fit from few counts less


class _Silhouettes(NamedTuple):
    """In each square, whether something unmatched is there, and the inverse depth of what did match."""

    is_patch: BoolArray
    ground: FloatArray
    kind: FloatArray  # 1 on a patch, 0 on ground, and NaN on anything else
    matched: FloatArray  # the fraction of its pixels that matched on one of the finer levels
    camera: Pinhole

    @classmethod
    def of(cls, depths: Depths, camera: Pinhole) -> "_Silhouettes":
        from scipy import ndimage

        is_patch = ndimage.binary_closing(
            np.pad(shrink(1.0 * depths.is_unexplained, _SQUARE) > 0.5, 2, "edge"), iterations=2
        )
        is_patch = ndimage.binary_opening(ndimage.binary_fill_holes(is_patch), iterations=2)[2:-2, 2:-2]
        ground = shrink(np.where(depths.pyramid_scale <= 2, depths.inverse, np.nan), _SQUARE)
        kind = np.where(is_patch, 1, np.where(np.isfinite(ground), 0, np.nan))
        matched = shrink((depths.pyramid_scale > 0) & (depths.pyramid_scale <= _FINER_SCALE), _SQUARE)
        return cls(is_patch, ground, kind, matched, camera.scaled(1 / _SQUARE))


def crowns(own: Depths, camera: Pinhole, neighbours: Sequence[tuple[Depths, Pinhole]]) -> FloatArray | None:
    """Return (2, rows, columns): the depth and sigma of a dome on each silhouette that other views confirm, if any."""
    from scipy import ndimage

    silhouettes, others = _Silhouettes.of(own, camera), cache(lambda: [_Silhouettes.of(*each) for each in neighbours])
    labels, found = (
        ndimage.label(silhouettes.is_patch)[0],
        np.full((2, *silhouettes.is_patch.shape), np.nan, np.float32),
    )
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        window = tuple(slice(max(span.start - _RING - 1, 0), span.stop + _RING + 1) for span in box)
        is_patch = labels[window] == number
        inward, outward = (ndimage.distance_transform_edt(each) for each in (is_patch, ~is_patch))
        is_ring, ground = ~is_patch & (outward <= _RING), silhouettes.ground[window]
        if inward.max() < _MIN_RADIUS or np.isfinite(ground[is_ring]).sum() < _CLEAR_RING * is_ring.sum() + 1:
            continue
        if silhouettes.matched[window][is_patch].mean() > _MOSTLY_MATCHED:
            continue
        corner, below = [span.start for span in window], 1 / float(np.nanmedian(ground[is_ring]))
        spread = float(inward.max()) / silhouettes.camera.matrix[0, 0]  # the radius over the depth
        heights = np.arange(0, _MAX_HEIGHT, _HEIGHT_STEP)
        depths = below / (1 + spread * heights)
        fits = _fits(
            silhouettes.camera, others(), np.argwhere(is_patch) + corner, np.argwhere(is_ring) + corner, depths
        )
        best = int(np.argmax(fits * (fits - np.minimum.accumulate(fits) > _MIN_RISE)))
        if 0 < best < len(heights) - 1 and spread < _MAX_ANGULAR_RADIUS and fits[best] > _MIN_FIT:
            depth = depths[best]
            dome = np.sqrt(1 - (1 - inward[is_patch] / inward.max()) ** 2)
            found[0][window][is_patch], found[1][window][is_patch] = (
                depth * (1 - spread * dome),
                _SIGMA * spread * depth,
            )
    if np.isnan(found).all():
        return None
    large = (enlarged(each, _SQUARE, own.inverse.shape) for each in found)
    return np.array([np.where(np.isnan(each), np.nan, mean_where(np.isfinite(each), each, _SQUARE)) for each in large])


def _fits(
    camera: Pinhole, others: Sequence[_Silhouettes], patch: np.ndarray, ring: np.ndarray, depths: FloatArray
) -> FloatArray:
    """Return how well a patch lines up at each depth, on average over the views that hold most of it."""
    total, count = np.zeros((2, len(depths)))
    for other in others:
        on_patch, on_ring = (
            _projected_kinds(camera, other, each[:: len(each) // _SAMPLE + 1], depths) for each in (patch, ring)
        )
        holds = np.isfinite(on_patch).mean(axis=1) > _MIN_IN_VIEW
        hit, spilt = (np.nansum(each, axis=1) / np.isfinite(each).sum(axis=1).clip(1) for each in (on_patch, on_ring))
        total, count = total + holds * (hit - spilt), count + holds
    return total / (count + _FEW_VIEWS_PENALTY)


def _projected_kinds(camera: Pinhole, other: _Silhouettes, squares: np.ndarray, depths: FloatArray) -> FloatArray:
    """Return (depths, squares): the `kind` onto which they project in the other view."""
    from scipy.ndimage import map_coordinates

    x, y, *_ = reproject(transfer(camera, other.camera), squares[:, 1], squares[:, 0], 1 / depths[:, None])
    return map_coordinates(other.kind, np.nan_to_num([y, x], nan=-9), order=0, cval=np.nan)
