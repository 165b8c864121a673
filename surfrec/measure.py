"""Numbers from a surface, each with a sigma that respects the correlation between cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats, robust_sigma
from surfrec.errors import InputError
from surfrec.surface import Estimate, Surface

__all__ = ["Comparison", "compare", "cut_and_fill", "profile", "roughness", "volume"]

_DRAWS = 60
NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


def profile(surface: Surface, path: ArrayLike) -> tuple[FloatArray, FloatArray, Estimate]:
    """Along a line through (n, 2) corners, once a cell: the ground distance, x and y, and the surface."""
    corners, grid = as_floats(path, "the path"), surface.grid
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 2 or np.isnan(corners).any():
        raise InputError("a profile needs two or more corners, each with x and y.")
    reached = np.append(0, np.cumsum(np.hypot(*(np.diff(corners, axis=0) * np.divide(grid.spacing, grid.cell)).T)))
    distance = np.linspace(0, reached[-1], int(min(reached[-1] / min(grid.spacing), 1e5)) + 2)
    places = np.column_stack([np.interp(distance, reached, axis) for axis in corners.T])
    return distance, places, surface.at(*places.T)


def volume(surface: Surface, base: float | Surface = 0.0, inside: ArrayLike | None = None) -> Estimate:
    """The net volume above a level or another surface, where what lies below counts as negative. It is exact.

    `inside` marks the cells to count. The two surfaces are taken to come from independent data.
    """
    weights = _areas(surface, base, inside)
    top = surface.weighted_sum(weights)
    bottom = base.weighted_sum(weights) if isinstance(base, Surface) else Estimate(base * weights.sum(), 0.0)
    return Estimate(float(top.mean - bottom.mean), float(np.hypot(top.sigma, bottom.sigma)))


def cut_and_fill(
    surface: Surface, base: float | Surface = 0.0, inside: ArrayLike | None = None
) -> tuple[Estimate, Estimate]:
    """The volumes above and below the base, each on its own, over posterior samples."""
    weights = _areas(surface, base, inside)

    def volumes(rng: np.random.Generator) -> list[float]:
        over = np.nan_to_num(
            surface.sample(seed=rng)[0] - (base.sample(seed=rng)[0] if isinstance(base, Surface) else base)
        )
        return [np.sum(weights * over.clip(0)), np.sum(weights * (-over).clip(0))]

    return _over_samples(volumes)


def roughness(surface: Surface, inside: ArrayLike | None = None) -> tuple[Estimate, Estimate]:
    """Sa and Sq about the least-squares plane, over posterior samples, so that gaps do not count as smooth."""
    counted = _areas(surface, 0.0, inside) > 0
    plane = np.linalg.qr(np.column_stack([*np.nonzero(counted), np.ones(np.count_nonzero(counted))]))[0]

    def both(rng: np.random.Generator) -> list[float]:
        heights = surface.sample(seed=rng)[0][counted]
        heights -= plane @ (heights @ plane)
        return [np.mean(np.abs(heights)), np.sqrt(np.mean(heights**2))]

    return _over_samples(both)


class Comparison(NamedTuple):
    """Errors are the surface less the reference. `calibration` pairs nominal intervals with what they held."""

    points: int
    bias: float
    rmse: float
    nmad: float
    le90: float
    crps: float
    coverage: float  # of the 95% interval
    calibration: list[tuple[float, float]]


def compare(mean: ArrayLike, sigma: ArrayLike, reference: ArrayLike, reference_sigma: ArrayLike = 0.0) -> Comparison:
    """How an estimate and its sigma fare against reference values, wherever both are known."""
    from scipy.special import ndtr, ndtri

    error = as_floats(mean, "the mean") - as_floats(reference, "the reference")
    spread = np.broadcast_to(np.hypot(as_floats(sigma, "sigma"), as_floats(reference_sigma, "sigma")), error.shape)
    known: BoolArray = np.isfinite(error + spread)
    if not known.any():
        raise InputError("the reference has no value on the surface. Check its coordinates and CRS.")
    error, spread = error[known], np.maximum(spread[known], 1e-150)
    z = error / spread
    crps = error * (2 * ndtr(z) - 1) + spread * (
        np.exp(-(np.minimum(np.abs(z), 50) ** 2) / 2) * (2 / np.pi) ** 0.5 - np.pi**-0.5
    )
    held = {level: float(np.mean(np.abs(z) <= ndtri((1 + level) / 2))) for level in NOMINAL}
    sizes = (
        error.mean(),
        np.sqrt(np.mean(error**2)),
        robust_sigma(error - np.median(error)),
        np.quantile(np.abs(error), 0.9),
    )
    bias, rmse, nmad, le90 = map(float, sizes)
    return Comparison(len(error), bias, rmse, nmad, le90, float(crps.mean()), held[0.95], list(held.items()))


def _over_samples(quantities: Callable[[np.random.Generator], Any]) -> tuple[Estimate, Estimate]:
    rng = np.random.default_rng(0)
    first, second = np.transpose([quantities(rng) for _ in range(_DRAWS)])
    return Estimate(float(first.mean()), float(first.std(ddof=1))), Estimate(
        float(second.mean()), float(second.std(ddof=1))
    )


def _areas(surface: Surface, base: float | Surface, inside: ArrayLike | None) -> FloatArray:
    grid = surface.grid
    if grid.view is not None:
        raise InputError("volume and roughness need heights, and this surface is depth in a camera's view.")
    if isinstance(base, Surface) and not (grid.matches(base.grid) and grid.same_frame(base.grid)):
        raise InputError("the two surfaces are on different grids. Make one with --like the other, or use `regrid`.")
    if inside is not None and np.shape(inside) != grid.shape:
        raise InputError(f"the region has the shape {np.shape(inside)}, but the grid has {grid.shape}.")
    counted = (
        grid.inside
        & (base.grid.inside if isinstance(base, Surface) else True)
        & np.asarray(True if inside is None else inside, bool)
    )
    if not counted.any():
        raise InputError("the region holds no cell of the surface. Check its coordinates and CRS.")
    return counted * grid.spacing[0] * grid.spacing[1]
