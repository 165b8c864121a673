"""What heights show beside their neighbours, before there is a model: which are spikes, and the most noise they have.

A model that is learned first would take many spikes, or walls, for noise or roughness, and then find none.
"""

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec.engine.update.outliers import GROSS

_REACH = 2  # bins, within which neighbours are looked for
_NEAREST, _FEWEST, _SUPPORTING = 8, 4, 2  # neighbours: those used, those needed, and those that bear a height out
_PASSES = 2  # spikes that only bore out others show in the second
_SAMPLED, _FEWEST_SAMPLED = 4000, 100  # heights, from which the usual steps are taken
_APART_IN_NOISE = 0.63  # sigmas: the root mean square of the second least of eight steps in Gaussian noise


class Neighbourhoods:
    """Heights in bins whose `side`, in cells, is about their spacing. One height stands for each bin."""

    def __init__(self, heights: FloatArray, cells: IntArray, shape: tuple[int, int], side: int) -> None:
        row, column = np.divmod(cells, shape[1])
        margin = 2 * _REACH
        height, width = (size // side + 2 * margin + 1 for size in shape)
        self._heights, self._bins = heights, (row // side + margin) * width + column // side + margin
        self._binned = np.full(height * width, np.nan)
        self._binned[self._bins] = heights
        offsets = np.indices((2 * _REACH + 1,) * 2).reshape(2, -1) - _REACH
        self._around = ([width, 1] @ offsets)[np.argsort(np.hypot(*offsets), kind="stable")[1:]]

        self._sample = np.random.default_rng(0).integers(len(heights), size=min(len(heights), _SAMPLED))
        self._sampled_steps = steps = self._steps(heights[self._sample], self._bins[self._sample])
        self._quantum = steps[steps > 0].min() if (steps > 0).any() else np.nan
        self._usual_step = np.maximum(_median_of_known(np.sort(_median_of_known(steps))), self._quantum)

    def most_noise(self, spike_sizes: FloatArray) -> float:
        """Return the sigma of noise that alone would set heights so far from their support. Walls do not add to it."""
        steps = self._sampled_steps[spike_sizes[self._sample] == 0]
        apart = steps[np.isfinite(steps[:, _NEAREST - 1]), _SUPPORTING - 1]
        if len(apart) < _FEWEST_SAMPLED:
            return np.nan
        return float(np.maximum(np.sqrt(np.mean(apart**2)) / _APART_IN_NOISE, self._quantum))

    def spike_sizes(self, noise: FloatArray) -> FloatArray:
        """Return how far each height lies from all its neighbours or all but one, if that is gross, and else 0."""
        heights, bins, sizes = self._heights, self._bins, np.zeros(len(self._heights))
        limit = GROSS * np.maximum(noise, self._usual_step)
        for _ in range(0 if np.isnan(self._usual_step) else _PASSES):
            suspects = self._without_support(limit, sizes == 0)
            steps = self._steps(heights[suspects], bins[suspects])
            is_lone = (steps[:, _SUPPORTING - 1] > limit[suspects]) & np.isfinite(steps[:, _FEWEST - 1])
            suspects, apart = suspects[is_lone], steps[is_lone, _SUPPORTING - 1]
            # In a tree's crown the neighbours disagree among themselves just as much.
            neighbours = self._nearest(bins[suspects])
            usual_here = _median_of_known(np.sort(_median_of_known(self._steps(self._binned[neighbours], neighbours))))
            is_spike = apart > GROSS * usual_here
            if not is_spike.any():
                break
            sizes[suspects[is_spike]] = apart[is_spike]
            self._binned[bins[sizes > 0]] = np.nan
            self._binned[bins[sizes == 0]] = heights[sizes == 0]
        return sizes

    def _without_support(self, limit: FloatArray, is_open: np.ndarray) -> IntArray:
        """Most heights are borne out by the first bins that are tried, which spares sorting their steps."""
        suspects, support = np.flatnonzero(is_open), np.zeros(np.count_nonzero(is_open), np.int8)
        for offsets in np.split(self._around[:_NEAREST], _NEAREST // _SUPPORTING):
            bins, heights, limits = self._bins[suspects], self._heights[suspects], limit[suspects]
            for offset in offsets:
                support += np.abs(self._binned[bins + offset] - heights) <= limits
            suspects, support = suspects[support < _SUPPORTING], support[support < _SUPPORTING]
        return suspects

    def _nearest(self, bins: IntArray) -> IntArray:
        """Return the nearest bins that hold a height, and then empty ones if those are too few."""
        around = bins[..., None] + self._around
        return np.take_along_axis(around, np.argsort(np.isnan(self._binned[around]), kind="stable")[..., :_NEAREST], -1)

    def _steps(self, heights: FloatArray, bins: IntArray) -> FloatArray:
        """Return the rising differences to the nearest neighbours. Missing ones are NaN, and come last."""
        return np.sort(np.abs(self._binned[self._nearest(bins)] - heights[..., None]))


def _median_of_known(rising: FloatArray) -> FloatArray:
    """Return the lower median along the last axis, which is sorted with any NaN last."""
    middle = (np.isfinite(rising).sum(axis=-1, keepdims=True) - 1).clip(0) // 2
    return np.take_along_axis(rising, middle, -1)[..., 0]
