"""Judge standardized leave-one-out residuals: how heavy their tails are, and which are spikes."""

import math

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray, robust_sigma
from surfrec.engine.update.sample_windows import usual_spacing

GROSS = 7.0  # sigmas; Gaussian noise passes this less than once in 10¹¹ data
_ISOLATED = 1.5  # a spike exceeds its neighbours of the other sign by this factor; a cliff does not
_TAILS = (3.0, 4.0, 6.0, 10.0, 20.0, 50.0)
_BLOCK = 100  # data that share one local scale


def likeliest_tails(z: FloatArray) -> float:
    """The degrees of freedom of Student's t that fit best. The lightest counts as Gaussian."""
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
    """Gross residuals that stand alone, or that contradict another datum in the same cell."""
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
