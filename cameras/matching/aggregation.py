"""From a volume of costs to one label a pixel: edge-aware smoothing, then semi-global matching.

Every inner loop runs over the labels in 16-bit integers, which the compiler vectorises.
"""

from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel

# Tuned on five Middlebury 2014 scenes. Costs are in the unit of `costs.WORST`, times _SCALE.
_SCALE = 16
_REACH = 1.3  # pixels over which costs are averaged where the colour is constant
_EDGE = 22.0  # grey levels of colour step that shorten the reach by e
_STEP_PENALTY, _JUMP_PENALTY = 8 * _SCALE, 85 * _SCALE
_JUMP_EDGE = 8.0  # grey levels of colour step that halve the penalty of a jump
_HIGH = 16000


class Labels(NamedTuple):
    best: FloatArray  # between whole labels
    cost: FloatArray  # of the best
    margin: FloatArray  # the share by which the best rival that is not a neighbour costs more


def choose_labels(costs: IntArray, colours: FloatArray) -> Labels:
    """`costs` is int16 (rows, columns, labels), and is overwritten."""
    across, down = np.zeros((2, *costs.shape[:2]), np.float32)
    _colour_steps(np.ascontiguousarray(colours), across, down)
    keep = [(32767 * np.exp(-1 / _REACH - step / _EDGE)).astype(np.int16) for step in (across, down)]
    _smooth(costs, *keep)
    jump_across, jump_down = (
        np.maximum(_JUMP_PENALTY / (1 + step / _JUMP_EDGE), _STEP_PENALTY).astype(np.int16) for step in (across, down)
    )
    labels = Labels(*np.empty((3, *costs.shape[:2]), np.float32))
    paths = np.full((4, costs.shape[1], costs.shape[2] + 2), _HIGH, np.int16)
    _semi_global(costs, jump_across, jump_down, np.empty_like(costs), paths, np.zeros(costs.shape[1], np.int16), labels)
    return labels


@kernel
def _colour_steps(colours: FloatArray, across: FloatArray, down: FloatArray) -> None:
    """The largest step in any channel from the pixel before."""
    for i in range(colours.shape[0]):
        for j in range(colours.shape[1]):
            for c in range(3):
                across[i, j] = max(across[i, j], abs(colours[i, j, c] - colours[i, max(j - 1, 0), c]))
                down[i, j] = max(down[i, j], abs(colours[i, j, c] - colours[max(i - 1, 0), j, c]))


@kernel
def _blend(own: IntArray, before: IntArray, keep: int) -> None:
    for d in range(len(own)):
        own[d] += np.int16(np.int32(np.int16(2 * (before[d] - own[d]))) * np.int32(keep) >> 16)


@kernel
def _smooth(costs: IntArray, across: IntArray, down: IntArray) -> None:
    """A recursive filter in four directions that stops at edges (Gastal and Oliveira 2011)."""
    rows, columns, _ = costs.shape
    for i in range(rows):
        flat = costs[i].reshape(-1)
        for k in range(len(flat)):
            flat[k] *= _SCALE
        for j in range(1, columns):
            _blend(costs[i, j], costs[i, j - 1], across[i, j])
        for j in range(columns - 2, -1, -1):
            _blend(costs[i, j], costs[i, j + 1], across[i, j + 1])
        for j in range(columns if i else 0):
            _blend(costs[i, j], costs[i - 1, j], down[i, j])
    for i in range(rows - 2, -1, -1):
        for j in range(columns):
            _blend(costs[i, j], costs[i + 1, j], down[i + 1, j])


@kernel
def _advance(cost: IntArray, before: IntArray, least: Any, jump: Any, after: IntArray, total: IntArray) -> Any:
    """One step along a path (Hirschmüller 2008). `before` and `after` have a guard at each end."""
    ceiling, lowest = np.int16(least + jump), np.int16(_HIGH)
    for d in range(len(cost)):
        stepped = np.int16(min(before[d], before[d + 2]) + _STEP_PENALTY)
        value = np.int16(cost[d] + min(min(before[d + 1], stepped), ceiling) - least)
        after[d + 1] = value
        total[d] += value
        lowest = min(lowest, value)
    return lowest


@kernel
def _semi_global(
    costs: IntArray, across: IntArray, down: IntArray, total: IntArray, paths: IntArray, least: IntArray, labels: Labels
) -> None:
    rows, columns, count = costs.shape
    for backward in range(2):
        for step in range(rows):
            i = rows - 1 - step if backward else step
            above, here, lowest = paths[step % 2], paths[1 - step % 2], np.int16(0)
            for place in range(columns):
                j = columns - 1 - place if backward else place
                cost, out = costs[i, j], total[i, j]
                for d in range(0 if backward else count):
                    out[d] = 0
                jump = down[i + backward, j] if step else np.int16(0)  # no penalty starts a path afresh
                least[j] = _advance(cost, above[j], least[j] if step else np.int16(0), jump, here[j], out)
                jump = across[i, j + backward] if place else np.int16(0)
                lowest = _advance(cost, paths[2 + place % 2, 0], lowest, jump, paths[3 - place % 2, 0], out)
                if backward:
                    _decide(cost, out, labels, i, j)


@kernel
def _lowest(values: IntArray) -> Any:
    """The least value in the upper half of an integer, and its place in the lower."""
    packed = np.int32(2**31 - 1)
    for d in range(len(values)):
        packed = min(packed, np.int32(np.int32(values[d]) << 16 | np.int32(d)))
    return packed


@kernel
def _decide(cost: IntArray, total: IntArray, labels: Labels, i: int, j: int) -> None:
    best, shift = _lowest(total) & 0xFFFF, 0.0
    least = total[best]
    if 0 < best < len(cost) - 1:
        before, after = cost[best - 1] - cost[best], cost[best + 1] - cost[best]
        if min(before, after) < 0:  # the pixel's own costs have no dip here, so ask its neighbours
            before, after = total[best - 1] - least, total[best + 1] - least
        shift = (before - after) / max(2 * max(before, after), 1)  # these costs rise as a V
    for d in range(max(best - 1, 0), min(best + 2, len(cost))):
        total[d] = 32767
    labels.best[i, j] = best + shift
    labels.cost[i, j] = cost[best] / _SCALE
    labels.margin[i, j] = 1 - (least + 1) / ((_lowest(total) >> 16) + 1)
