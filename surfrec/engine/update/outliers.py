"""Outliers: the tails of the noise as Student's t, and gross spikes.

Both are judged by standardized leave-one-out residuals. `Neighbourhoods` finds spikes from the heights alone, before
there is a model, since a model learned first would take many spikes for noise or roughness, and then find none.

The weights under Student's t are those of Lange, Little and Taylor (1989).
"""

import math

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray, robust_sigma
from surfrec.engine.update.sample_windows import usual_spacing

GROSS = 7.0  # sigmas; Gaussian noise passes this less than once in 10¹¹ data
_ISOLATED = 1.5  # a spike exceeds its neighbours of the other sign by this factor; a cliff does not
_TAILS = (3.0, 4.0, 6.0, 10.0, 20.0, 50.0)
_BLOCK = 100  # data that share one local scale

_REACH = 2  # bins, within which neighbours are looked for
# neighbours: those that are used, those needed, and those that must agree with a height
_NEAREST, _MIN_COUNT, _SUPPORTING = 8, 4, 2
_PASSES = 2  # two spikes that agreed only with a third show in the second pass
_SAMPLED, _MIN_SAMPLED = 4000, 100  # heights, from which the usual steps are taken
_APART_IN_NOISE = 0.63  # sigmas: the root mean square of the second least of eight steps in Gaussian noise


def likeliest_tails(z: FloatArray) -> float:
    """Return the degrees of freedom of Student's t that fit best. The largest tried counts as Gaussian."""
    squares = z[:: max(len(z) // 20_000, 1)] ** 2
    if len(squares) < 30 or not np.median(squares) > 0:
        return np.inf

    def likelihood(nu: float) -> float:
        variance = np.median(squares)
        for _ in range(12):
            variance = np.mean(squares * (nu + 1) / (nu + squares / variance))
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - np.log(nu * variance) / 2
        return float(constant - (nu + 1) / 2 * np.mean(np.log1p(squares / (nu * variance))))

    best = max(_TAILS, key=likelihood)
    return np.inf if best == _TAILS[-1] else best


def find_spikes(z: FloatArray, cells: IntArray, shape: tuple[int, int], before: BoolArray) -> BoolArray:
    """Mark the gross residuals that stand alone, or that contradict another datum in the same cell."""
    row, column = np.divmod(cells, shape[1])
    spacing = usual_spacing(row, column)
    side = math.ceil(spacing * _BLOCK**0.5)
    gross = _is_gross(z, row // side * (shape[1] // side + 1) + column // side)

    step, sign = max(round(spacing), 1), (z > 0).astype(np.int8)
    place = np.array([row // step + 1, column // step + 1])
    peaks = np.zeros((2, shape[0] // step + 3, shape[1] // step + 3))
    rivals = np.flatnonzero(~before & (np.abs(z) > GROSS / _ISOLATED))
    np.maximum.at(peaks, (sign[rivals], *place[:, rivals]), np.abs(z[rivals]))
    down, across = place[:, gross]
    opposite = np.max([peaks[1 - sign[gross], down + a, across + b] for a in (-1, 0, 1) for b in (-1, 0, 1)], axis=0)

    contested = np.isin(cells[gross], np.intersect1d(cells[gross & (z > 0)], cells[gross & (z < 0)]))
    spikes = gross.copy()
    spikes[gross] = before[gross] | contested | (np.abs(z[gross]) > _ISOLATED * opposite)
    return spikes


def _is_gross(z: FloatArray, block: IntArray) -> BoolArray:
    """Judge each residual by the robust sigma within its block, which is never taken as less than 1."""
    size = np.abs(z)
    is_suspect = np.zeros(block.max() + 1, bool)
    is_suspect[block[size > GROSS]] = True
    near = np.flatnonzero(is_suspect[block])
    order = near[np.lexsort((size[near], block[near]))]
    _, first, inverse, count = np.unique(block[order], return_index=True, return_inverse=True, return_counts=True)
    medians = np.where(count >= 10, 1.4826 * size[order][first + count // 2], robust_sigma(z))
    gross = np.zeros(len(z), bool)
    gross[order] = size[order] > GROSS * np.maximum(medians[inverse], 1)
    return gross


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

    def max_noise(self, spike_sizes: FloatArray) -> float:
        """Bound the noise's sigma from above, by each height's step to its second-closest neighbour.

        A wall does not raise that step, since some neighbours lie on the same side of it.
        """
        steps = self._sampled_steps[spike_sizes[self._sample] == 0]
        apart = steps[np.isfinite(steps[:, _NEAREST - 1]), _SUPPORTING - 1]
        if len(apart) < _MIN_SAMPLED:
            return np.nan
        return float(np.maximum(np.sqrt(np.mean(apart**2)) / _APART_IN_NOISE, self._quantum))

    def spike_sizes(self, noise: FloatArray) -> FloatArray:
        """Return how far each height lies from all its neighbours or all but one, if that is gross, and else 0."""
        heights, bins, sizes = self._heights, self._bins, np.zeros(len(self._heights))
        limit = GROSS * np.maximum(noise, self._usual_step)
        for _ in range(0 if np.isnan(self._usual_step) else _PASSES):
            suspects = self._without_support(limit, sizes == 0)
            steps = self._steps(heights[suspects], bins[suspects])
            is_lone = (steps[:, _SUPPORTING - 1] > limit[suspects]) & np.isfinite(steps[:, _MIN_COUNT - 1])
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
        """Return the heights that too few neighbours agree with.

        Most pass at once, which spares sorting their steps.
        """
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
