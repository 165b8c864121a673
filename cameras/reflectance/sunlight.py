"""Sun-lit terrain from straight above: the lunar-Lambert law (McEwen 1991), slopes under blur, and cast shadows."""

import math

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import allocating_kernel
from surfrec.exceptions import InputError
from surfrec.grid import Grid

# Set by hand.
_NEGLIGIBLE_BLUR = 0.35  # cells
_BLUR_SIGMAS, _BLUR_TRIM = 2, 0.3  # a blur reaches this many sigmas, minus this many cells, to keep the rows short


def sun_vector(azimuth: float, elevation: float) -> FloatArray:
    """Return the unit vector east, north and up, from degrees clockwise from grid north and above the horizon."""
    if not (0 < elevation <= 90 and math.isfinite(azimuth)):
        raise InputError(f"a sun at elevation {elevation:g} lights nothing. Give azimuth, then elevation, in degrees.")
    a, e = math.radians(azimuth), math.radians(elevation)
    return np.array([math.sin(a) * math.cos(e), math.cos(a) * math.cos(e), math.sin(e)])


def reflectance(east: FloatArray, north: FloatArray, sun: FloatArray, lunar: float) -> FloatArray:
    """Return (3, ...): the lunar-Lambert brightness at these slopes, and its derivatives by each.

    It goes on below zero on slopes that face away, so that its tangent can lead them back to the light.
    """
    emission = 1 / np.sqrt(1 + east**2 + north**2)
    facing = sun[2] - east * sun[0] - north * sun[1]  # cos i / cos e
    lit = np.maximum(facing, 0)
    by_facing = 2 * lunar / (1 + lit) ** 2 + (1 - lunar) * emission
    by_tilt = (1 - lunar) * facing * emission**3
    value = 2 * lunar * facing / (1 + lit) + (1 - lunar) * facing * emission
    return np.array([value, -by_facing * sun[0] - by_tilt * east, -by_facing * sun[1] - by_tilt * north])


def slope_operators(grid: Grid, blur: float = 0.0, stride: int = 1) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return rows for the slopes to the east and north at every `stride`-th cell, under a Gaussian of `blur` cells."""
    smooth, slope = [], []
    for size, spacing in zip(grid.shape, grid.spacing[::-1], strict=True):
        cells, reach = np.arange(size), math.ceil(_BLUR_SIGMAS * blur - _BLUR_TRIM) if blur > _NEGLIGIBLE_BLUR else 0
        lags = np.arange(-reach, reach + 1)
        bell = np.exp(-0.5 * (lags / max(blur, 0.1)) ** 2)
        taps = (np.repeat(cells, len(lags)), (cells[:, None] + lags).clip(0, size - 1).ravel())
        smooth.append(sparse.csr_array((np.tile(bell / bell.sum(), size), taps))[::stride])
        before, after = (cells - 1).clip(0), (cells + 1).clip(0, size - 1)
        step = 1 / (spacing * np.maximum(after - before, 1))
        slope.append(
            smooth[-1] @ sparse.csr_array((np.append(step, -step), (np.tile(cells, 2), np.append(after, before))))
        )
    return sparse.kron(smooth[0], slope[1], "csr"), sparse.kron(-slope[0], smooth[1], "csr")


def cast_shadows(heights: FloatArray, grid: Grid, sun: FloatArray) -> BoolArray:
    """Mark the cells that other ground hides from the sun."""
    toward = np.array([-sun[1] / grid.spacing[1], sun[0] / grid.spacing[0]])  # rows and columns per ground unit
    shadow = np.zeros(heights.shape, bool)
    if np.abs(toward).max() * grid.spacing[0] < 1e-9:
        return shadow
    main = int(np.abs(toward).argmax())
    turned = [(each.T if main else each)[:: -1 if toward[main] > 0 else 1] for each in (heights, shadow)]
    hidden = np.zeros(turned[0].shape, bool)
    _sweep(
        np.ascontiguousarray(turned[0], float), toward[1 - main] / abs(toward[main]), sun[2] / abs(toward[main]), hidden
    )
    turned[1][:] = hidden
    return shadow


@allocating_kernel
def _sweep(heights: FloatArray, drift: float, drop: float, hidden: BoolArray) -> None:
    """Carry the top of the shadow from row to row, away from the sun."""
    top, width = heights[0].copy(), heights.shape[1]
    for i in range(1, len(heights)):
        before = top.copy()
        for j in range(width):
            place, ray = j + drift, -np.inf
            if 0 <= place <= width - 1:
                k = int(place)
                ray = before[k] + (place - k) * (before[min(k + 1, width - 1)] - before[k]) - drop
            hidden[i, j] = ray > heights[i, j]
            top[j] = ray if hidden[i, j] else heights[i, j]
