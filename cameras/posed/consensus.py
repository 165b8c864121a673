"""Find which side of the subject several draped depth maps agree on."""

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel
from surfrec.cameras.posed.draping import Draped

_LAYERS = 3  # sides of the subject that a cell keeps track of
_AGREEMENT = 3.0  # sigmas


class Consensus:
    """Per cell, the few heights that maps have proposed. Its size does not depend on their number."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._layers = np.zeros((*shape, _LAYERS, 5))  # count, weight, mean, scatter, tolerance

    def add(self, draped: Draped) -> None:
        _vote(draped.state, draped.sigma, tolerance_of(draped), self._layers)

    def nearest_side(self) -> tuple[FloatArray, IntArray, FloatArray]:
        """Of the highest layer that is not a stray: its mean, its count, and its scatter beyond the maps' sigmas."""
        count, mean = self._layers[..., 0], self._layers[..., 2]
        most = count.max(axis=2, keepdims=True)
        solid = count >= np.maximum(np.minimum(most, 2), 0.3 * most).clip(1)
        best = np.where(solid, mean, -np.inf).argmax(axis=2)[..., None, None]
        count, weight, mean, scatter, _ = np.moveaxis(np.take_along_axis(self._layers, best, 2)[:, :, 0], -1, 0)
        excess = (scatter / np.maximum(count - 1, 1) - 1).clip(0) * count / (weight + 1e-300)
        return np.where(count > 0, mean, np.nan), count.astype(np.int32), excess


def tolerance_of(draped: Draped) -> FloatArray:
    return _AGREEMENT * np.hypot(draped.sigma, draped.common) + np.minimum(draped.slope, 6 * draped.sigma)


@kernel
def _vote(state: FloatArray, sigma: FloatArray, tolerance: FloatArray, layers: FloatArray) -> None:
    for i in range(state.shape[0]):
        for j in range(state.shape[1]):
            if not sigma[i, j] > 0:
                continue
            cell, value, weight, chosen = layers[i, j], state[i, j], sigma[i, j] ** -2, -1
            weakest = 0
            for k in range(_LAYERS):
                if cell[k, 0] and abs(value - cell[k, 2]) < max(tolerance[i, j], cell[k, 4]):
                    chosen = k if chosen < 0 or cell[k, 0] > cell[chosen, 0] else chosen
                weakest = k if cell[k, 0] < cell[weakest, 0] else weakest
            if chosen < 0:
                if cell[weakest, 0] > 1:
                    continue
                chosen, cell[weakest, :] = weakest, 0.0
                cell[chosen, 2], cell[chosen, 4] = value, tolerance[i, j]
            step, total = value - cell[chosen, 2], cell[chosen, 1] + weight
            cell[chosen, 3] += weight * cell[chosen, 1] / total * step**2
            cell[chosen, 0], cell[chosen, 1] = cell[chosen, 0] + 1, total
            cell[chosen, 2] += step * weight / total
            cell[chosen, 4] = min(cell[chosen, 4], tolerance[i, j])
