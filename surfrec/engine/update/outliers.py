"""Judge standardized leave-one-out residuals: how heavy their tails are, and which are spikes."""

import math

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray, robust_sigma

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
    from scipy import ndimage

    row, column = np.divmod(cells, shape[1])
    spacing = _spacing(row, column)
    side = math.ceil(spacing * _BLOCK**0.5)
    gross = np.abs(z) > GROSS * _local_scale(z, row // side * shape[1] + column // side)

    step, sign = max(round(spacing), 1), (z > 0).astype(int)
    peaks = np.zeros((2, shape[0] // step + 1, shape[1] // step + 1))
    np.maximum.at(peaks, (sign, row // step, column // step), np.where(before, 0, np.abs(z)))
    opposite = ndimage.maximum_filter(peaks, (1, 3, 3))[1 - sign, row // step, column // step]
    contested = np.isin(cells, np.intersect1d(cells[gross & (z > 0)], cells[gross & (z < 0)]))
    return gross & (before | contested | (np.abs(z) > _ISOLATED * opposite))


def _spacing(row: IntArray, column: IntArray) -> float:
    """The typical distance between data, in cells, over the area that they occupy."""
    side = max(4 * ((np.ptp(row) + 1.0) * (np.ptp(column) + 1.0) / len(row)) ** 0.5, 1)
    occupied = len(np.unique(row // side * (column.max() + 1) + column // side))
    return float(side * (occupied / len(row)) ** 0.5)


def _local_scale(z: FloatArray, block: IntArray) -> FloatArray:
    """The robust sigma within each datum's block, and never less than 1."""
    order = np.lexsort((np.abs(z), block))
    _, first, inverse, count = np.unique(block[order], return_index=True, return_inverse=True, return_counts=True)
    medians = np.where(count >= 10, 1.4826 * np.abs(z[order][first + count // 2]), robust_sigma(z))
    scale = np.empty_like(z)
    scale[order] = np.maximum(medians[inverse], 1)
    return scale
