"""Convert between a prior's spectrum and the power in each octave, by non-negative least squares on the variogram."""

from functools import cache

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.pyramid import CUBIC, QUADRATIC, Pyramid, delays
from surfrec.priors import Prior, Spectrum

LEVELS = 24  # the fit does not depend on the grid's size, so a grid can grow under the same prior
_MASKS = {QUADRATIC: np.array([1, 3, 3, 1]) / 4, CUBIC: np.array([1, 4, 6, 4, 1]) / 8}
_LIMIT = 8  # halvings after which a basis function has the shape of its spline
_SMOOTHING = 0.01  # keeps neighbouring octaves alike where the variogram cannot tell them apart
_FLOOR = 1e-5  # of an octave's natural power; it bounds the condition number
# Between these two values of Matérn's ν, the least power of an octave rises from nothing to this many times the
# variance in its band. Of 0.5, 1, 2 and 4 times, 2 came nearest to dense kriging for ν from 2.5 to 10.
_VERY_SMOOTH, _BAND_MARGIN = (1.5, 3.0), 2.0


@cache
def _autocorrelation(degree: int, halvings: int) -> FloatArray:
    """The mean covariance, at lags from 0, of unit detail that has been subdivided this many times."""
    step, result = np.convolve(_MASKS[degree], _MASKS[degree]) / 2, np.ones(1)
    for _ in range(halvings):
        spread = np.zeros(2 * len(result) - 1)
        spread[::2] = result
        result = np.convolve(spread, step)
    return result[len(result) // 2 :]


def _covariance(degree: int, halvings: int, lags: FloatArray) -> FloatArray:
    table = _autocorrelation(degree, min(halvings, _LIMIT))
    scaled = lags / 2.0 ** max(halvings - _LIMIT, 0)
    values = np.interp(scaled, np.arange(len(table) + 1), np.append(table, 0))
    return np.where(scaled < 1, table[0] - (table[0] - values) * scaled, values)  # a parabola at the peak


def octave_variograms(degree: int, skew: int, rows: FloatArray, columns: FloatArray) -> FloatArray:
    """(lags, LEVELS): the variogram of unit power in each octave, at lags in whole cells."""
    lags, variograms = (np.append(0, rows), np.append(0, columns)), []
    for level in range(LEVELS):
        down, across = (
            _covariance(degree, max(level - delay, 0), lag) for delay, lag in zip(delays(skew), lags, strict=True)
        )
        variograms.append(down[0] * across[0] - down[1:] * across[1:])
    return np.column_stack(variograms)


def stationary_variogram(pyramid: Pyramid, power: FloatArray, rows: FloatArray, columns: FloatArray) -> FloatArray:
    """(rows, columns): the variogram averaged over the lattice's positions, at lags in whole cells from 0 on."""
    down, across = (
        np.array([_covariance(pyramid.degree, max(level - delay, 0), lags) for level in range(len(power))])
        for delay, lags in zip(delays(pyramid.skew), (rows, columns), strict=True)
    )
    covariance = down.T * power @ across
    return covariance[0, 0] - covariance


def level_gains(pyramid: Pyramid) -> FloatArray:
    """The variance that unit power in each level gives a cell, on average."""
    return np.array(
        [np.prod([_autocorrelation(pyramid.degree, min(a.halvings, _LIMIT))[0] for a in axes]) for axes in pyramid.axes]
    )


def fit_octaves(prior: Prior, pyramid: Pyramid, spacing: tuple[float, float]) -> FloatArray:
    """Return the power in each level that best gives the prior's variogram, in relative terms."""
    steps = np.unique(np.round(2.0 ** np.arange(0, LEVELS - 4, 0.5)))
    rows = np.concatenate([steps, 0 * steps, steps])
    columns = np.concatenate([0 * steps, steps, steps])
    target = prior.variogram(columns * spacing[0], rows * spacing[1])

    # The unknowns are fractions of each octave's natural power, so that all are near 1.
    shortest = min(spacing[0], spacing[1] / prior.aspect)
    natural = prior.variogram(shortest * 2.0 ** np.arange(LEVELS))
    design = octave_variograms(pyramid.degree, pyramid.skew, rows, columns) * natural / target[:, None]
    steadiness = _SMOOTHING * np.diff(np.eye(LEVELS), axis=0)[1:]
    normal = design.T @ design + steadiness.T @ steadiness
    least = _least_power(prior, shortest) / natural
    fractions = least + _non_negative(normal, design.sum(axis=0) - normal @ least)
    return natural * np.maximum(fractions, _FLOOR)


def _least_power(prior: Prior, shortest: float) -> FloatArray:
    """Return the power that the fine octaves of a very smooth prior need, though its variogram does not show it.

    Coarse splines alone can give such a variogram. But they cannot bend between their nodes as the surface
    does, so precise data would be fitted wrongly and sigma would be far too small.
    """
    samples = 8
    octaves = np.arange(LEVELS)[:, None] + (np.arange(samples) + 0.5) / samples
    wavenumber = np.pi / shortest / 2.0**octaves
    density = prior.spectrum(wavenumber) / prior.aspect * wavenumber**2 / (2 * np.pi)
    band_variance = density.mean(axis=1) * np.log(2)

    finest, next_finest = np.log2(np.maximum(band_variance[:2], 1e-300))
    smoothness = (next_finest - finest) / 2 if band_variance[0] > 0 else np.inf  # Matérn's ν
    margin = np.interp(smoothness, _VERY_SMOOTH, (0, _BAND_MARGIN))
    return np.where(np.arange(LEVELS) < band_variance.argmax(), margin * band_variance, 0)


def _non_negative(normal: FloatArray, right: FloatArray) -> FloatArray:
    """Minimise `x·normal·x / 2 − right·x` over x ≥ 0, by Murty's least-index pivoting.

    Importing SciPy's optimizers for this would add a tenth to the time of a small job.
    """
    free = np.ones(len(right), bool)
    for _ in range(100 * len(right)):
        x = np.zeros(len(right))
        x[free] = np.linalg.solve(normal[np.ix_(free, free)], right[free])
        wrong = np.flatnonzero(np.where(free, x, normal @ x - right) < -1e-12)
        if not len(wrong):
            break
        free[wrong[0]] ^= True
    return x


def spectrum_of(power: FloatArray, pyramid: Pyramid, spacing: tuple[float, float], aspect: float) -> Spectrum:
    """A radial spectrum that describes learned octaves, continued as a power law below the cell."""
    width, height = spacing[0], spacing[1] / aspect
    k = np.geomspace(0.1 / max(pyramid.shape), 300, 160) / np.sqrt(width * height)
    slope = 2 + np.clip(np.log2(power[2] / power[1]), 0.6, 2.6)
    total = np.zeros_like(k)
    for level, (down, across) in enumerate(pyramid.axes):
        area = width * height * 2.0 ** (down.halvings + across.halvings)
        phase = k * np.sqrt(area)
        smooth = np.exp(-(pyramid.degree + 1) * (1 - 4.0**-level) * phase**2 / 12)  # a spline is near a Gaussian
        total += power[level] * area * smooth / (1 + (phase / 4) ** slope)
    return Spectrum(k, total, aspect=aspect)
