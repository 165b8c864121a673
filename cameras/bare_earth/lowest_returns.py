"""Classify the lowest return of each small cell as ground, above it, or below it.

Each round weighs the features of `ground_features.py`, given the last round's answer, in a small neural network (the
auto-context of Tu 2008). `benchmarks/fit_ground.py` fits the weights to generated landscapes.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from surfrec._arrays import FloatArray, IntArray
from surfrec._progress import streamed
from surfrec.cameras.bare_earth.ground_features import GROUND, Returns, likely

Network = Sequence[FloatArray]  # a matrix for each layer, whose last row is the bias

WEIGHTS = Path(__file__).with_name("weights.npz")
CELL = 0.5  # metres; only the lowest return in a cell of this size can show the ground's shape
WIDEST_SPACING = 4.0  # metres, of the landscapes that were fitted; sparser returns are scaled down to it

_SURE = 0.95  # the probability from which a return is taken to be ground, when the others are judged against it
_BLOCK = 500  # spacings a side, of the blocks that are classified at once; one takes about 0.4 GB
_MARGIN = 130  # metres, which is more than the widest window
_AT_ONCE = 2  # blocks
_SPACING_NEIGHBOURS, _SPACING_SAMPLE = 12, 200_000


class Classified(NamedTuple):
    """For each lowest return: three probabilities, its row of `Returns.planes`, and its height above sure ground."""

    probabilities: FloatArray
    planes: FloatArray
    above_sure: FloatArray


def classify(points: FloatArray, spacing: float) -> Classified:
    probabilities, planes, above_sure = (np.empty((len(points), *width), np.float32) for width in ([3], [4], []))
    shrunk = min(WIDEST_SPACING / spacing, 1)

    def classify_block(block: tuple[IntArray, IntArray]) -> None:
        around, own = block
        returns = Returns(points[around] * shrunk, spacing * shrunk)
        found = first_guess(len(returns))
        for network in _networks():
            found = evaluate(network, returns.features(found))
        probabilities[around[own]] = found[own]
        planes[around[own]] = returns.planes(likely(found[:, GROUND]))[own] / [shrunk, 1, 1, shrunk]
        above_sure[around[own]] = returns.planes(likely(found[:, GROUND], _SURE))[own, 0] / shrunk

    blocks = list(_blocks(points, _BLOCK * spacing, _MARGIN / shrunk))
    list(streamed("finding the ground", classify_block, blocks, _AT_ONCE))
    return Classified(probabilities, planes, above_sure)


def first_guess(size: int) -> FloatArray:
    """At first every return counts as ground."""
    return np.tile(np.eye(3, dtype=np.float32)[GROUND], (size, 1))


def evaluate(network: Network, features: FloatArray) -> FloatArray:
    *hidden, last = network
    for layer in hidden:
        features = (features @ layer[:-1] + layer[-1]).clip(0)
    return softmax(features @ last[:-1] + last[-1], axis=1)


def spacing_of(points: FloatArray) -> float:
    """Return the usual distance between points where there are any. They must be sorted along x."""
    middle = slice(max((len(points) - _SPACING_SAMPLE) // 2, 0), (len(points) + _SPACING_SAMPLE) // 2)
    places, rank = points[middle, :2], min(_SPACING_NEIGHBOURS, len(points) - 1)
    reach = KDTree(places).query(places[:: len(places) // 2000 + 1], [rank + 1])[0]
    return max(float(np.median(reach)) * (np.pi / rank) ** 0.5, CELL)


def _blocks(points: FloatArray, side: float, margin: float) -> Iterator[tuple[IntArray, IntArray]]:
    """Give the points of each block with its margin, and which of those are its own. They are sorted along x."""
    x, y = points[:, 0], points[:, 1]
    edges = (np.linspace(each.min(), each.max() + CELL, int(np.ptp(each) // side) + 2) for each in (x, y))
    for (west, east), (south, north) in product(*map(pairwise, edges)):
        first, stop = np.searchsorted(x, [west - margin, east + margin])
        around = first + np.flatnonzero((y[first:stop] >= south - margin) & (y[first:stop] < north + margin))
        is_own = (x[around] >= west) & (x[around] < east) & (y[around] >= south) & (y[around] < north)
        if is_own.any():
            yield around.astype(np.int32), is_own


@cache
def _networks() -> list[Network]:
    with np.load(WEIGHTS) as file:
        stacks = [file[name].astype(np.float32) for name in sorted(file)]  # each holds one layer of every round
    return list(zip(*stacks, strict=True))
