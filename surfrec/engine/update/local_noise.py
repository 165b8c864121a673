"""Non-uniform (heteroscedastic) noise: local variance component estimation, from found over expected residual power.

The estimator is Förstner's (1979), applied in local windows.
"""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec.engine.learn.reml import Misfit

# A block's side in data spacings, which gives its median residual to 12%; and its fewest data.
_BLOCK, _MIN_COUNT = (10, 50)
_UNLIKE = 1.7  # the factor by which a block's residuals are clearly too large or too small: 4.5 times their error
_MAX_TESTED, _MAX_IN_TEST = 9, 150  # blocks, and data in each
_WHITE = 0.15  # a correlation of neighbours. White noise gives -0.1 about a cubic, and the roughest ground 0.3
_WINDOW = 3.0  # the sigma of the pooling window, in spacings. It gives a sigma to 7%
_FIRST_FRACTION = 0.25  # of the residuals' variance, which is first taken for noise. The rest may be relief
_QUIET = 2.5  # times the variance's lowest decile: five times the scatter of a window's estimate
_PRIOR_FREEDOM = 2.0  # the degrees of freedom that the last round's estimate counts for


def is_uneven(heights: FloatArray, places: FloatArray, z: FloatArray, *, is_level_known: bool) -> bool:
    """Tell whether the noise is non-uniform: the standardized residuals `z` have the wrong size in some blocks.

    The heights must also be uncorrelated where `z` is largest, since otherwise it is the ground that is rough. `places`
    is (2, data): rows and columns, counted in the data's spacing. Blocks are judged by medians, which outliers do not
    move.
    """
    down, across = (places // _BLOCK).astype(int)
    block = down * (across.max() + 1) + across
    counts, sizes = np.bincount(block), np.abs(z) / (0.6745 * (1.0 if is_level_known else robust_sigma(z) + 1e-300))
    too_large, too_small, log_size = (
        np.bincount(block, each) / np.maximum(counts, 1)
        for each in (sizes > _UNLIKE, sizes < 1 / _UNLIKE, np.log(sizes + 0.01))
    )
    judged = np.flatnonzero(counts >= _MIN_COUNT)
    wrong = np.count_nonzero(np.maximum(too_large, too_small)[judged] > 0.5)
    if wrong <= 1 + 0.002 * len(judged):
        return False
    noisiest = judged[np.argsort(-log_size[judged])[: min(wrong // 2, _MAX_TESTED)]]
    members = (np.flatnonzero(block == each) for each in noisiest)
    return bool(np.median([_correlation_of_neighbours(heights[own], places[:, own]) for own in members]) < _WHITE)


def _correlation_of_neighbours(heights: FloatArray, places: FloatArray) -> float:
    """Return the correlation of each height with its nearest neighbour, about a cubic surface."""
    places = places - places.mean(axis=1, keepdims=True)
    central = np.argsort(np.hypot(*places))[:_MAX_IN_TEST]
    (row, column), heights = places[:, central], heights[central] - heights.mean()
    terms = np.column_stack([row**a * column**b for a in range(4) for b in range(4 - a)])
    residuals = heights - terms @ np.linalg.lstsq(terms, heights)[0]
    distances = np.hypot(row - row[:, None], column - column[:, None]) + np.diag(np.full(len(row), np.inf))
    return float(residuals @ residuals[distances.argmin(axis=1)] / (residuals @ residuals + 1e-300))


def first_variance(misfit: Misfit, places: FloatArray, is_kept: BoolArray) -> FloatArray:
    """Return a first estimate of each datum's noise variance, from the residuals against all other data."""
    squares = is_kept * misfit.left_out()[0] ** 2
    least = 1e-6 * squares.mean()  # where the ground is exactly level, as a lake is
    return _FIRST_FRACTION * _sum_in_window(squares, places) / np.maximum(_sum_in_window(is_kept, places), 1) + least


def is_quiet(variance: FloatArray) -> BoolArray:
    """Mark the data with the lowest noise, without those whose window reaches into noisier ones."""
    return variance <= _QUIET * np.percentile(variance, 10)


def local_variance(variance: FloatArray, misfit: Misfit, places: FloatArray) -> FloatArray:
    """Return the next estimate of each datum's noise `variance`, which may be in any unit."""
    found = _sum_in_window(variance * misfit.noise_fraction * misfit.residual**2 / misfit.given_variance, places)
    expected = _sum_in_window(misfit.noise_fraction * misfit.freedom, places)
    return (found + _PRIOR_FREEDOM * variance) / (expected + _PRIOR_FREEDOM)


def _sum_in_window(values: FloatArray | BoolArray, places: FloatArray) -> FloatArray:
    from scipy.ndimage import gaussian_filter

    down, across = places.astype(int)
    shape = (down.max() + 1, across.max() + 1)
    bins = down * shape[1] + across
    binned = np.bincount(bins, values, np.prod(shape)).reshape(shape)
    return 2 * np.pi * _WINDOW**2 * gaussian_filter(binned, _WINDOW, mode="constant").ravel()[bins]
