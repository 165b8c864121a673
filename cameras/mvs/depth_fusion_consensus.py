"""Average draped depth maps, on the side of the subject that they agree on."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_bands
from surfrec.cameras.image_filters import mean_where
from surfrec.cameras.mvs.depth_fusion import Draped, Window

_LAYERS = 3  # sides of the subject that a cell keeps track of
_AGREEMENT = 3.0  # sigmas
_COUNT, _WEIGHT, _MEAN, _SCATTER, _TOLERANCE, _COMMON = range(6)  # what a layer holds


class Agreed(NamedTuple):
    """The average in each cell, or NaN.

    Attributes
    ----------
    views : how many maps went into it.
    sigma : of that average, with whatever spread between the maps their own sigmas do not explain.
    common : the error that they all share.
    hidden : the share of all depths that faced away, or lay behind this side.
    """

    state: FloatArray
    views: IntArray
    sigma: FloatArray
    common: FloatArray
    hidden: float

    def within(self, window: Window) -> "Agreed":
        return Agreed(self.state[window], self.views[window], self.sigma[window], self.common[window], self.hidden)


class Consensus:
    """Per cell, the few heights that maps have proposed. Its size does not depend on their number."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._layers = np.zeros((*shape, _LAYERS, 6))
        self._offered = 0.0

    def add(self, draped: Draped) -> None:
        apart = np.hypot(draped.sigma, np.minimum(draped.common, 3 * draped.sigma))  # most of `common` moves all alike
        tolerance = _AGREEMENT * apart + np.minimum(draped.slope, 6 * draped.sigma)
        top, left = (span.start for span in draped.window)
        _vote(draped.state, draped.sigma, draped.common, tolerance, top, left, self._layers)
        self._offered += np.count_nonzero(draped.sigma > 0) / max(1 - draped.lost, 0.01)

    def nearest_side(self) -> Agreed:
        """Take the highest layer that is not a stray."""
        chosen = np.empty((self._layers.shape[3], *self._layers.shape[:2]))
        in_bands(_choose_layers, len(self._layers), self._layers, chosen)
        count, weight, mean, scatter, _, common = chosen
        weight = np.where(count > 0, weight, np.nan)
        excess = (scatter / np.maximum(count - 1, 1) - 1) * count / weight  # the variance of one map, beyond its own
        sigma = np.sqrt(1 / weight + mean_where(count > 1, excess, 3).clip(0) / np.maximum(count, 1))
        hidden = 1 - count.sum() / self._offered if self._offered else 0.0
        return Agreed(np.where(count > 0, mean, np.nan), count.astype(np.int32), sigma, common / weight, float(hidden))


@kernel
def _vote(
    state: FloatArray,
    sigma: FloatArray,
    common: FloatArray,
    tolerance: FloatArray,
    top: int,
    left: int,
    layers: FloatArray,
) -> None:
    for i in range(state.shape[0]):
        for j in range(state.shape[1]):
            if not sigma[i, j] > 0:
                continue
            cell, value, weight = layers[top + i, left + j], state[i, j], sigma[i, j] ** -2
            chosen, weakest = -1, 0
            for k in range(_LAYERS):
                if cell[k, _COUNT] and abs(value - cell[k, _MEAN]) < max(tolerance[i, j], cell[k, _TOLERANCE]):
                    chosen = k if chosen < 0 or cell[k, _COUNT] > cell[chosen, _COUNT] else chosen
                weakest = k if cell[k, _COUNT] < cell[weakest, _COUNT] else weakest
            if chosen < 0:
                if cell[weakest, _COUNT] > 1:
                    continue
                chosen, cell[weakest, :] = weakest, 0.0
                cell[chosen, _MEAN], cell[chosen, _TOLERANCE] = value, tolerance[i, j]
            layer = cell[chosen]
            step, total = value - layer[_MEAN], layer[_WEIGHT] + weight
            layer[_SCATTER] += weight * layer[_WEIGHT] / total * step**2
            layer[_COUNT], layer[_WEIGHT] = layer[_COUNT] + 1, total
            layer[_MEAN] += step * weight / total
            layer[_TOLERANCE] = min(layer[_TOLERANCE], tolerance[i, j])
            layer[_COMMON] += weight * common[i, j]


@kernel
def _choose_layers(start: int, stop: int, layers: FloatArray, chosen: FloatArray) -> None:
    for i in range(start, stop):
        for j in range(layers.shape[1]):
            cell, most, best, highest = layers[i, j], 0.0, 0, -np.inf
            for k in range(_LAYERS):
                most = max(most, cell[k, _COUNT])
            for k in range(_LAYERS):
                if cell[k, _COUNT] >= max(min(most, 2), 0.3 * most, 1) and cell[k, _MEAN] > highest:
                    best, highest = k, cell[k, _MEAN]
            for field in range(len(chosen)):
                chosen[field, i, j] = cell[best, field]
