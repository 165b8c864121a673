"""Choose one photograph for each place of an orthophoto, so that nothing is seen twice or blurred by a blend.

A place takes the view that sees it most nearly from above. Between two views the seamline moves to where all views
agree, by a watershed (Soille 2006), so it runs round trees, roofs and whatever moved.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from surfrec._arrays import FloatArray, IntArray
from surfrec.windows import Window

NO_VIEW = -1

# Set by hand. Lengths are in cells of the seamlines' grid.
_SMOOTHING = 5  # the side over which a view's weight is averaged, so that a speckle in its depths changes no choice
_LEEWAY = 10  # by which a seamline may move
_USABLE = 0.1  # of the best view's weight, which another needs to take its place


class Seamlines(NamedTuple):
    """The index of the view that each cell takes, and the colours of all views blended, which set the exposure."""

    views: IntArray
    colours: FloatArray

    @classmethod
    def of(cls, shape: tuple[int, int], contributions: Iterable[tuple[int, Window, FloatArray]]) -> "Seamlines":
        """Each contribution is a view's index, a window, and there its weighted colours and its weight."""
        from skimage.segmentation import watershed

        sums, squares = np.zeros((*shape, 4), np.float32), np.zeros(shape, np.float32)
        weights, ranked = np.zeros((3, *shape), np.float32), np.full((3, *shape), NO_VIEW, np.int32)
        for index, window, own in contributions:
            sums[window] += own
            squares[window] += np.sum(own[..., :3] ** 2, axis=-1) / own[..., 3].clip(1e-30)
            _rank(index, _steady(own[..., 3]), weights[:, *window], ranked[:, *window])
        total = np.where(sums[..., 3] > 0, sums[..., 3], np.nan)
        colours = sums[..., :3] / total[..., None]
        disagreement = ndimage.gaussian_filter(np.nan_to_num(squares / total - np.sum(colours**2, axis=-1)), 1)

        best = ranked[0]
        is_border = ndimage.morphological_gradient(best, 3) > 0
        is_core = ~ndimage.maximum_filter(is_border, 2 * _LEEWAY + 1)
        is_flooded = ndimage.maximum_filter(~is_core, 3) & (best != NO_VIEW)
        flooded = watershed(-disagreement, is_core * (best + 1), mask=is_flooded) - 1
        is_usable = ((ranked == flooded) & (weights > _USABLE * weights[0])).any(axis=0)
        return cls(np.where(is_usable, flooded, best), colours)


def _steady(weight: FloatArray) -> FloatArray:
    """Average a view's weight. It stays 0 next to the photograph's edge, and low where a wide area is occluded."""
    is_inside = ndimage.minimum_filter(weight > 0, 3, mode="nearest")
    return is_inside * np.maximum(ndimage.uniform_filter(weight, _SMOOTHING), 1e-30)


def _rank(index: int, weight: FloatArray, weights: FloatArray, ranked: IntArray) -> None:
    """Insert a view into the lists of the best few views of each cell."""
    view = np.full(weight.shape, index, ranked.dtype)
    for kept_weight, kept_view in zip(weights, ranked, strict=True):
        is_better = weight > kept_weight
        weight, kept_weight[...] = np.minimum(weight, kept_weight), np.maximum(weight, kept_weight)
        view, kept_view[...] = np.where(is_better, kept_view, view), np.where(is_better, view, kept_view)
