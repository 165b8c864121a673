"""Maps that follow from a surface, each with its uncertainty, and the interval of any function of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec.derive.contour_lines import Contour, levels_between, trace_contours
from surfrec.derive.terrain_attributes import attributes_in_windows, derivatives_on, require_map
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError, option
from surfrec.region_sums import DRAWS
from surfrec.surface import Surface, belief_of

__all__ = [
    "Contour",
    "Interval",
    "aspect",
    "contours",
    "curvature",
    "hillshade",
    "interval",
    "probability_above",
    "slope",
]


def slope(surface: Surface, *, samples: int = DRAWS) -> Estimate:
    """Find the slope from cell to cell, in degrees.

    Parameters
    ----------
    surface : Surface
        Heights on a map or a plane.
    samples : int
        The posterior samples that give sigma. Sixty give it to 9%.

    Returns
    -------
    Estimate
        Rasters of the mean's slope, and of the root mean square by which the true slope differs from it.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> ramp = reconstruct(cameras.Heights(np.indices((8, 8))[1], noise=0.001))
    >>> round(float(slope(ramp).mean[4, 4]))
    45
    """
    return _attribute(surface, "slope", samples)


def aspect(surface: Surface, *, samples: int = DRAWS) -> Estimate:
    """Find the direction that the ground faces, in degrees clockwise from the grid's north.

    Parameters
    ----------
    surface, samples
        As for `slope`.

    Returns
    -------
    Estimate
        Rasters. A sigma near 104 means that any direction is as likely.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> rising_to_the_east = reconstruct(cameras.Heights(np.indices((8, 8))[1], noise=0.001))
    >>> round(float(aspect(rising_to_the_east).mean[4, 4]))
    270
    """
    return _attribute(surface, "aspect", samples)


def curvature(surface: Surface, *, samples: int = DRAWS) -> Estimate:
    """Find the curvature, as minus the Laplacian. It is positive on ridges and negative in hollows.

    Parameters
    ----------
    surface, samples
        As for `slope`.

    Returns
    -------
    Estimate
        Rasters, in one over the unit of the heights.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> ridge = reconstruct(cameras.Heights(-((np.indices((9, 9))[1] - 4) ** 2), noise=0.001))
    >>> round(float(curvature(ridge).mean[4, 4]), 1)
    2.0
    """
    return _attribute(surface, "curvature", samples)


def hillshade(surface: Surface, *, azimuth: float = 315.0, elevation: float = 45.0) -> FloatArray:
    """Shade the mean as a distant sun would, without cast shadows.

    Parameters
    ----------
    surface : Surface
        Heights on a map or a plane.
    azimuth, elevation : float
        The sun's degrees clockwise from north, and above the horizon.

    Returns
    -------
    ndarray
        From 0 to 1.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> round(float(hillshade(reconstruct(cameras.Heights(np.zeros((8, 8)), noise=0.1)), elevation=30)[4, 4]), 3)
    0.5
    """
    require_map(grid := surface.grid)
    whole = np.s_[0 : grid.shape[0], 0 : grid.shape[1]]
    return derivatives_on(grid, surface.mean.__getitem__, whole).hillshade(azimuth, elevation)


def probability_above(surface: Surface, level: float, *, relative: bool = False) -> FloatArray:
    """Find the probability that each cell lies above a level, such as that of a flood.

    Parameters
    ----------
    surface : Surface
        Heights on a map or a plane.
    level : float
        In the surface's unit, and from its datum.
    relative : bool
        Use `shape_sigma`. That suits a level that was read off this surface, and so shares its offset.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> field = reconstruct(cameras.Heights(np.full((8, 8), 3.0), noise=0.1))
    >>> round(float(probability_above(field, 3.0)[4, 4]), 2)
    0.5
    """
    require_map(surface.grid)
    return chance_above(surface.mean, _sigma_of(surface, relative), level)


def contours(surface: Surface, interval: float | None = None, *, relative: bool = False) -> list[Contour]:
    """Trace contours, each with the band in which the true line lies. `io.write_contours` writes them.

    Parameters
    ----------
    surface : Surface
        Heights on a map or a plane.
    interval : float, optional
        The height between them. By default it is a round one that gives about twenty.
    relative : bool
        Take the bands from `shape_sigma`, which leaves out the error of the whole surface's height and tilt.

    Returns
    -------
    list of Contour
        From the lowest up.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> ramp = reconstruct(cameras.Heights(np.indices((8, 8))[1] + 0.5, noise=0.01))
    >>> [(each.level, round(each.lines.length)) for each in contours(ramp, 3)]
    [(3.0, 7), (6.0, 7)]
    """
    require_map(surface.grid)
    levels = levels_between(float(np.nanmin(surface.mean)), float(np.nanmax(surface.mean)), interval)
    return trace_contours(surface.grid, surface.mean.__getitem__, _sigma_of(surface, relative).__getitem__, levels)


class Interval(NamedTuple):
    """What `interval` finds. Each is a number or an array, as the function returned.

    Parameters
    ----------
    mean, sigma : float or ndarray
        The mean and the standard deviation over the samples.
    low, high : float or ndarray
        The quantiles that enclose the wanted probability. They need not lie evenly about the mean.

    Examples
    --------
    >>> Interval(mean=5.0, sigma=1.0, low=3.5, high=7.4).high
    7.4
    """

    mean: Any
    sigma: Any
    low: Any
    high: Any


def interval(
    surface: Surface,
    function: Callable[[FloatArray], ArrayLike],
    *,
    samples: int = 200,
    probability: float = 0.95,
    seed: int | np.random.Generator | None = 0,
) -> Interval:
    """Find the interval of any function of a surface, from posterior samples.

    Parameters
    ----------
    surface : Surface
        Heights or depths.
    function : callable
        Takes a raster like `surface.mean`, and returns a number or an array. Only its answers are kept.
    samples : int
        How many surfaces to draw.
    probability : float
        That the truth lies between `low` and `high`.
    seed : int or numpy.random.Generator, optional
        For the samples.

    Returns
    -------
    Interval

    Examples
    --------
    The area of a lake whose water stands at 3.5:

    >>> from surfrec import cameras, reconstruct
    >>> shore = reconstruct(cameras.Heights(np.indices((8, 8))[1], noise=0.01))
    >>> lake = interval(shore, lambda heights: np.sum(heights < 3.5))
    >>> float(lake.low), float(lake.high)
    (32.0, 32.0)
    """
    if samples < 2 or not 0 < probability < 1:
        raise InputError(f"{option('samples')} must be 2 or more, and {option('probability')} between 0 and 1.")
    rng = np.random.default_rng(seed)
    answers = np.array([function(surface.sample(seed=rng)[0]) for _ in range(samples)], float)
    # With these plotting positions, one more sample falls between the two with just that probability.
    low, high = np.quantile(answers, [(1 - probability) / 2, (1 + probability) / 2], axis=0, method="weibull")
    return Interval(answers.mean(axis=0), answers.std(axis=0, ddof=1), low, high)


def chance_above(mean: FloatArray, sigma: FloatArray, level: float) -> FloatArray:
    from scipy.special import ndtr

    return ndtr((mean.astype(float) - level) / np.maximum(sigma, 1e-150, dtype=float))


def _sigma_of(surface: Surface, relative: bool) -> FloatArray:
    return surface.shape_sigma if relative and surface.shape_sigma is not None else surface.sigma


def _attribute(surface: Surface, name: str, samples: int) -> Estimate:
    require_map(surface.grid)
    rasters = np.full((2, *surface.grid.shape), np.nan)
    for window, found in attributes_in_windows(belief_of(surface), surface.mean.__getitem__, [name], samples):
        rasters[:, *window] = found[name]
    return Estimate(*rasters)
