"""Move the jumps in height back to the edges in the picture. A sharp edge lends its height to both of its sides."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import allocating_kernel
from surfrec.cameras.image_filters import box_mean, local_range

# Heights are counted in samples of the sharpness curve.
_RADIUS, _REACH = 6, 3.5  # grains: of the neighbours that vote, and over which their votes fade by e
_LIKENESS = 8.0  # grey levels of difference that quarter a vote
_JUMP, _STEP = 1.5, 0.7  # between neighbours, that calls for a vote; and that halves a voter's weight
_EDGE_WEIGHT = 3.0  # by which a voter counts less if it is sharper than its surroundings


def usual_step(heights: FloatArray) -> float:
    """Return the median range of heights within three pixels."""
    return float(np.median(local_range(heights, 1)[::3, ::3]))


def with_edges_in_place(
    heights: FloatArray, peaks: FloatArray, colours: FloatArray, grain: int
) -> tuple[FloatArray, FloatArray]:
    """Return the median of the neighbours of like colour, near jumps, and their mean distance from it."""
    rough = usual_step(heights)  # a surface that steps everywhere is rough, and has no jumps to move
    on_jump = (local_range(heights, 1) / np.float32(_STEP + rough)) ** 2
    on_edge = _EDGE_WEIGHT * (peaks / box_mean(peaks, 5 * grain).clip(1e-3)) ** 2
    offsets = np.argwhere(np.hypot(*np.ogrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]) <= _RADIUS) - _RADIUS
    fading = np.exp(-np.hypot(*offsets.T) / _REACH).astype(np.float32)
    is_near_jump = local_range(heights, 2 * grain) > _JUMP + 4 * grain * rough
    lowest, weights = np.floor(heights.min()), 1 / ((1 + on_jump) * (1 + on_edge))
    voted, spread = heights - lowest, np.zeros_like(heights)
    _vote(heights - lowest, weights, colours, grain * offsets, fading, is_near_jump, voted, spread)
    return voted + lowest, spread


@allocating_kernel
def _vote(
    heights: FloatArray,
    weights: FloatArray,
    colours: FloatArray,
    offsets: np.ndarray,
    fading: FloatArray,
    wanted: BoolArray,
    voted: FloatArray,
    spread: FloatArray,
) -> None:
    """Sort the votes into whole samples, and take the mean of those in the median's."""
    (rows, columns), count = heights.shape, int(heights.max()) + 1
    votes, sums = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for i in range(rows):
        for j in range(columns):
            if not wanted[i, j]:
                continue
            votes[:], sums[:] = 0, 0
            for k in range(len(offsets)):
                a, b = min(max(i + offsets[k, 0], 0), rows - 1), min(max(j + offsets[k, 1], 0), columns - 1)
                unlike = np.float32(0)
                for channel in range(3):
                    unlike += abs(colours[a, b, channel] - colours[i, j, channel])
                vote = weights[a, b] * fading[k] / (np.float32(1) + (unlike * np.float32(1 / 3 / _LIKENESS)) ** 2) ** 2
                votes[int(heights[a, b])] += vote
                sums[int(heights[a, b])] += vote * heights[a, b]
            total, below, middle = votes.sum(), votes[0], 0
            while below < total / 2:
                middle += 1
                below += votes[middle]
            median = sums[middle] / votes[middle]
            for k in range(count):
                spread[i, j] += abs(sums[k] - median * votes[k]) / total
            if abs(median - heights[i, j]) > _STEP:  # a slope keeps its own finer value
                voted[i, j] = median
