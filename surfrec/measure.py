"""Numbers from a surface, each with a sigma that respects the correlation between cells."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats, robust_sigma
from surfrec.engine.coregistration.stable_ground import aligned_on_stable_ground
from surfrec.engine.posterior.belief import Belief
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError
from surfrec.geometry.units import conversion
from surfrec.grid import frame_of, heights_on
from surfrec.region_sums import DRAWS, Gauge, require_heights
from surfrec.surface import Surface, belief_of, surface_of
from surfrec.volume_table import Volumes, VolumeTable, volume_table

__all__ = [
    "Comparison",
    "VolumeTable",
    "Volumes",
    "align",
    "compare",
    "coregister",
    "cut_and_fill",
    "profile",
    "roughness",
    "volume",
    "volumes",
]

NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def profile(surface: Surface, path: ArrayLike) -> tuple[FloatArray, FloatArray, Estimate]:
    """Read a surface along a line, once a cell.

    Parameters
    ----------
    surface : Surface
        Heights or depths.
    path : array_like, (corners, 2)
        x and y of the line's corners.

    Returns
    -------
    distance : ndarray
        On the ground, from the first corner.
    places : ndarray, (count, 2)
        x and y.
    along : Estimate
        The surface there.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> slab = reconstruct(cameras.Heights(np.full((8, 8), 3.0), noise=0.1))
    >>> distance, places, along = profile(slab, [(1, 1), (4, 5)])
    >>> float(distance[-1]), round(float(along.mean[-1]), 3)
    (5.0, 3.0)
    """
    corners, grid = as_floats(path, "the path"), surface.grid
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 2 or np.isnan(corners).any():
        raise InputError("a profile needs two or more corners, each with x and y.")
    reached = np.append(0, np.cumsum(np.hypot(*(np.diff(corners, axis=0) * np.divide(grid.spacing, grid.cell)).T)))
    distance = np.linspace(0, reached[-1], int(min(reached[-1] / min(grid.spacing), 1e5)) + 2)
    places = np.column_stack([np.interp(distance, reached, axis) for axis in corners.T])
    return distance, places, surface.at(*places.T)


def volume(surface: Surface, base: float | Surface = 0.0, inside: ArrayLike | None = None) -> Estimate:
    """Find the net volume above a base, where what lies below counts as negative.

    Parameters
    ----------
    surface : Surface
        Heights on a map or a plane.
    base : float or Surface
        A level, or a surface from independent data on the same cells. Its unit and its datum are converted.
    inside : array_like, optional
        True in the cells to count.

    Returns
    -------
    Estimate
        In the cube of the surface's unit or, if the grid has no CRS, in that unit times area. Its sigma is exact.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> slab = reconstruct(cameras.Heights(np.full((8, 8), 3.0), noise=0.1))
    >>> net = volume(slab, base=1)
    >>> round(net.mean, 1), round(net.sigma, 1)
    (128.0, 0.8)
    """
    return Gauge(belief_of(surface), _base_of(surface, base), inside).net_volume()


def volumes(surface: Surface, regions: Mapping[str, ArrayLike], base: float | Surface | str = 0.0) -> VolumeTable:
    """Measure many regions at once, such as the stockpiles of a yard or the glaciers of a range.

    Parameters
    ----------
    surface : Surface
        Heights on a map or a plane.
    regions : mapping of str to array_like
        By name, True in the cells of each. `io.read_regions` gives these.
    base : float, Surface or "toe"
        As for `volume`. "toe" infers the ground beneath each region from that around it. Sigma allows for that.

    Returns
    -------
    VolumeTable
        A region that cannot be measured gets a warning and a `problem`, and the others still get their answer.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> heap, noise = np.pad(np.ones((6, 6)), 7), np.random.default_rng(0).normal(0, 0.01, (20, 20))
    >>> yard = reconstruct(cameras.Heights(50 + 2 * heap + noise, noise=0.01))
    >>> round(volumes(yard, {"sand": heap > 0}, base="toe").regions["sand"].net.mean)
    72
    """
    return volume_table(belief_of(surface), base if isinstance(base, str) else _base_of(surface, base), regions)


def coregister(surface: Surface, base: Surface, stable: ArrayLike) -> Surface:
    """Co-register a surface to another on stable ground, so that a volume between them has a true interval.

    Parameters
    ----------
    surface, base : Surface
        Two surveys on the same cells.
    stable : array_like
        True in the cells that did not move. They should surround those that did.

    Returns
    -------
    Surface
        The first, minus its shift, tilt and smooth error against the base. What is left of those is in its sigma.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> heap = np.pad(np.ones((4, 4)), 6)
    >>> before, after = (reconstruct(cameras.Heights(heights, noise=0.01)) for heights in (0 * heap, heap + 0.5))
    >>> round(volume(after, before).mean), round(volume(coregister(after, before, heap == 0), before).mean)
    (144, 16)
    """
    require_heights(surface.grid)
    _base_of(surface, base)  # refuses other grids
    heights = heights_on(base.grid, base.mean, frame_of(surface.grid), "the base")
    factor = conversion(base.grid.unit, surface.grid.unit)
    measured = Estimate(np.where(base.support > 0, heights, np.nan), base.sigma * factor)
    return surface_of(aligned_on_stable_ground(belief_of(surface), measured, np.asarray(stable, bool)))


align = coregister  # its other name


def cut_and_fill(
    surface: Surface, base: float | Surface = 0.0, inside: ArrayLike | None = None
) -> tuple[Estimate, Estimate]:
    """Find the volumes above and below a base, each on its own, over posterior samples. They differ by the `volume`.

    Parameters
    ----------
    surface, base, inside
        As for `volume`.

    Returns
    -------
    above, below : Estimate

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> slab = reconstruct(cameras.Heights(np.full((8, 8), 3.0), noise=0.1))
    >>> [round(part.mean) for part in cut_and_fill(slab, base=4)]
    [0, 64]
    """
    return Gauge(belief_of(surface), _base_of(surface, base), inside, draws=DRAWS).cut_and_fill()


def roughness(surface: Surface, inside: ArrayLike | None = None) -> tuple[Estimate, Estimate]:
    """Find the roughness about the least-squares plane, over posterior samples, so that gaps do not count as smooth.

    Parameters
    ----------
    surface : Surface
        Heights on a map or a plane.
    inside : array_like, optional
        True in the cells to count.

    Returns
    -------
    Sa, Sq : Estimate
        The mean size and the root mean square of the heights.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> chequers = reconstruct(cameras.Heights(np.indices((8, 8)).sum(axis=0) % 2, noise=0.001))
    >>> round(roughness(chequers)[1].mean, 2)
    0.5
    """
    return Gauge(belief_of(surface), 0.0, inside, draws=DRAWS).roughness()


class Comparison(NamedTuple):
    """How an estimate fares against a reference. Errors are the estimate minus the reference.

    Parameters
    ----------
    points : int
        How many were compared.
    bias, rmse, nmad, le90 : float
        The errors' mean, root mean square, robust sigma, and the size that nine in ten stay within.
    crps : float
        The continuous ranked probability score, which judges the mean and sigma together.
    coverage : float
        The fraction of the reference that the 95% intervals hold.
    calibration : list of (float, float)
        Nominal intervals, each with the fraction that it held.

    Examples
    --------
    >>> compare([1, 2], [0.1, 0.1], [1, 3]).coverage
    0.5
    """

    points: int
    bias: float
    rmse: float
    nmad: float
    le90: float
    crps: float
    coverage: float  # of the 95% interval
    calibration: list[tuple[float, float]]


def compare(mean: ArrayLike, sigma: ArrayLike, reference: ArrayLike, reference_sigma: ArrayLike = 0.0) -> Comparison:
    """Judge an estimate and its sigma by reference values, wherever both are known.

    Parameters
    ----------
    mean, sigma : array_like
        The estimate.
    reference : array_like
        Better values at the same places.
    reference_sigma : array_like
        Their own error.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> compare([1.5, 2.5], 1.0, [1, 2]).bias
    0.5
    """
    from scipy.special import ndtr, ndtri

    error = as_floats(mean, "the mean") - as_floats(reference, "the reference")
    spread = np.broadcast_to(np.hypot(as_floats(sigma, "sigma"), as_floats(reference_sigma, "sigma")), error.shape)
    known: BoolArray = np.isfinite(error + spread)
    if not known.any():
        raise InputError("the reference has no value on the surface. Check its coordinates and CRS.")
    error, spread = error[known], np.maximum(spread[known], 1e-150)
    z = error / spread
    density = np.exp(-(np.minimum(np.abs(z), 50) ** 2) / 2) / (2 * np.pi) ** 0.5
    crps = error * (2 * ndtr(z) - 1) + spread * (2 * density - np.pi**-0.5)
    held = {level: float(np.mean(np.abs(z) <= ndtri((1 + level) / 2))) for level in NOMINAL}
    return Comparison(
        points=len(error),
        bias=float(error.mean()),
        rmse=float(np.sqrt(np.mean(error**2))),
        nmad=robust_sigma(error - np.median(error)),
        le90=float(np.quantile(np.abs(error), 0.9)),
        crps=float(crps.mean()),
        coverage=held[0.95],
        calibration=list(held.items()),
    )


def _base_of(surface: Surface, base: float | Surface) -> float | Belief:
    if not isinstance(base, Surface):
        return base
    grid = surface.grid
    if not (grid.matches(base.grid) and grid.same_frame(base.grid) and grid.same_crs(base.grid.crs)):
        raise InputError("the two surfaces are on different grids. Put one on the other's with `regrid`.")
    return belief_of(base)
