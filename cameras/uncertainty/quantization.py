"""Quantized heights, which take only a few levels: rounded ones, and points along contour lines.

Neighbours then agree exactly, so the noise would be estimated as none, and the terraces taken for the ground.
"""

from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.error_model import Field
from surfrec.exceptions import option, warn
from surfrec.grid import Grid

_UNIFORM = 12**-0.5  # the sigma of rounding, in steps; map standards allow a contour line as much

# The detection, set by hand.
_MIN_VALUES = 100
_MAX_POINTS = 50_000  # whose nearest neighbours are sought
_MIN_REPEATED = 0.9  # the fraction of the values that must occur more than once
_ON_LEVEL = 0.02  # steps; single precision and a change of unit move a level by less
_MIN_EVEN = 0.8  # the fraction of the gaps between levels that must be one step
_TERRACED = 0.3  # the fraction of equal neighbours from which the steps matter
_NOISY = 2.5  # times the variance of rounding; with more, real noise has broken up the terraces, and can be estimated
_MAX_SECOND_DIFFERENCE = 3  # steps; more is an edge

# The error within terraces, set by hand.
_CORRELATED = 0.7  # of the sigma of rounding; the filter smooths the rest away
_LENGTHS_ACROSS, _MIN_LENGTH = 4, 0.5  # correlation lengths across a terrace, and cells at least


class Rounding(NamedTuple):
    """The `step` between levels, the fraction of equal neighbours, and a terrace's width in the unit of x and y."""

    step: float
    terraced: float
    width: float

    @property
    def noise(self) -> float:
        return _UNIFORM * self.step

    def options(self, options: dict[str, Any], grid: Grid, stretch: float) -> dict[str, Any]:
        """Change a camera's options for `Evidence`. `stretch` takes its own distances to the grid's.

        Within a terrace the error is correlated, and does not average away. A stated or estimated error covers that.
        """
        options = options | {"learn_noise": False, "tails": np.inf}
        if self.terraced < _TERRACED or options["errors"] or options["learn_offset"] or grid.view:
            return options
        sigma = np.full(grid.shape, _CORRELATED * self.noise * self.terraced**2, np.float32)
        cells = max(self.width * stretch / grid.cell[0] / _LENGTHS_ACROSS, _MIN_LENGTH)
        return options | {"errors": [Field(sigma, cells * grid.spacing[0])]}


def rounding_of_raster(windows: list[FloatArray], cell: float, name: str) -> Rounding | None:
    """Judge a raster by some windows of it."""
    values = np.concatenate([window.ravel() for window in windows])
    if (step := _step_of(values)) is None:
        return None
    is_decimal = abs(np.log10(step) - round(np.log10(step))) < 1e-3
    if np.nanmax(values) - np.nanmin(values) < 1.5 * step and not is_decimal:  # a block on a floor
        return None
    rises, bends = (
        np.concatenate([np.diff(window, order, axis).ravel() for window in windows for axis in (0, 1)]) / step
        for order in (1, 2)
    )
    rises, bends = (
        np.abs(rises[np.isfinite(rises)]),
        np.minimum(bends[np.isfinite(bends)] ** 2, _MAX_SECOND_DIFFERENCE**2),
    )
    if not (len(bends) and _ON_LEVEL**2 < bends.mean() / 6 < _NOISY * _UNIFORM**2):
        return None
    return _told(Rounding(step, float(np.mean(rises < 0.5)), cell / float(rises.mean())), name)


def rounding_of_points(x: FloatArray, y: FloatArray, z: FloatArray, name: str) -> Rounding | None:
    if (step := _step_of(z)) is None:
        return None
    from scipy.spatial import KDTree

    places, sample = np.column_stack([x, y]), np.s_[:: max(len(z) // _MAX_POINTS, 1)]
    nearest = KDTree(places, balanced_tree=False, compact_nodes=False).query(places[sample], k=[2])[1][:, 0]
    terraced = float(np.mean(np.abs(z[nearest] - z[sample]) < step / 2))
    if terraced < 2 * _TERRACED:
        return None
    is_odd = np.rint((z - z.min()) / step) % 2 == 1
    to_next_level = KDTree(places[is_odd]).query(places[~is_odd][sample])[0]
    return _told(Rounding(step, terraced, 2 * float(np.median(to_next_level))), name)


def _step_of(values: FloatArray) -> float | None:
    """Return the step between the levels on which nearly all values lie. A few spot heights may lie between."""
    values = values[np.isfinite(values)]
    values = values[:: max(len(values) // 10**6, 1)]
    levels, counts = np.unique(values, return_counts=True)
    levels = levels[counts > 1]
    if len(values) < _MIN_VALUES or len(levels) < 2 or counts[counts > 1].sum() < _MIN_REPEATED * len(values):
        return None
    gaps = np.diff(levels)
    steps = np.rint(gaps / np.median(gaps))
    step = float(gaps.sum() / steps.sum())
    return step if np.mean((steps == 1) & (np.abs(gaps / step - 1) < _ON_LEVEL)) >= _MIN_EVEN else None


def _told(rounding: Rounding, name: str) -> Rounding:
    if rounding.terraced > _TERRACED:
        warn(
            f"{name}: its heights lie on levels {rounding.step:.3g} apart, as rounded heights and contour lines do. "
            f"Sigma allows for that, unless {option('noise')} is given."
        )
    return rounding
