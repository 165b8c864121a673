"""The probability that any return lies on the ground.

The lowest return of each small cell is classified by its surroundings. The others have one-sided noise about it: they
lie on the ground with Gaussian noise, or else above it with a long tail (Kraus and Pfeifer 1998).
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.bare_earth.ground_features import BELOW, GROUND, likely
from surfrec.cameras.bare_earth.lowest_returns import CELL, classify, spacing_of
from surfrec.cameras.image_filters import box_mean, smoothly_filled
from surfrec.exceptions import InputError
from surfrec.geometry.units import metres_in
from surfrec.grid import Grid, frame_of

_FEWEST_CELLS = 30  # with a return, from which the ground can be told
_SAMPLE = 100_000  # returns of each batch, from which the noise is estimated
_KEYS_IN_ROW = 2**31

# Metres, set by hand.
_NOISE_LIMITS = (0.03, 0.15)  # grass and gravel give the least; what scatters by more than the most is vegetation
_TAIL_SCALE = 1.0  # half of the returns above the ground lie within this of it
_EM_ROUNDS = 30

# Chosen on generated landscapes.
TRUSTED = 0.7  # the probability from which a return is evidence; one false return in a wide gap would raise a hill
_POSSIBLE = 0.05  # the probability of being ground, from which a return counts toward the uncertainty of the classes
_UNCERTAINTY_CELL = 2  # spacings


class TooLittleError(InputError):
    """The returns cover too small an area."""


def metres_per_unit(grid: Grid) -> FloatArray:
    """Return the metres in one unit of x, of y and of height. A unit that is not known is the other one, or metres."""
    across, up = metres_in(frame_of(grid).ground_unit), metres_in(grid.unit)
    return np.append(np.divide(grid.spacing, grid.cell) * (across or up or 1), up or across or 1)


class OneSidedNoise(NamedTuple):
    """A `fraction` of the returns are Gaussian about a `bias`, since the lowest of several lies below the ground."""

    bias: float = 0.0
    sigma: float = _NOISE_LIMITS[0]
    fraction: float = 0.5

    @classmethod
    def fitted(cls, heights: FloatArray, roughness: FloatArray) -> "OneSidedNoise":
        """Estimate it by expectation maximization, from heights above a surface that has its own `roughness`."""
        noise = cls()
        for _ in range(_EM_ROUNDS if len(heights) else 0):
            on_ground = noise.probability(heights, roughness)
            weights = on_ground / (noise.sigma**2 + roughness**2) ** 2 + 1e-12
            bias = np.average(heights, weights=weights)
            variance = np.average((heights - bias) ** 2 - roughness**2, weights=weights)
            sigma = float(np.sqrt(np.clip(variance, *np.square(_NOISE_LIMITS))))
            noise = cls(float(np.clip(bias, 0, 3 * sigma)), sigma, (on_ground.sum() + 1) / (len(heights) + 2))
        return noise

    def probability(self, heights: FloatArray, roughness: FloatArray) -> FloatArray:
        """Return the probability that a return at such a height lies on the ground."""
        above, sigma = (heights - self.bias).clip(0), np.hypot(self.sigma, roughness)
        on_ground = self.fraction * np.exp(-((above / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)
        on_objects = (1 - self.fraction) * _TAIL_SCALE / (above + _TAIL_SCALE) ** 2 * (above > 0)
        return on_ground / (on_ground + on_objects)


class GroundFilter:
    """It reads the returns twice, in `batches` of (count, 3) metres, and keeps only the lowest of each cell."""

    def __init__(self, batches: Callable[[], Iterable[FloatArray]]) -> None:
        self._lowest = lowest_in_cells(np.vstack([lowest_in_cells(each) for each in batches()]))
        if len(self._lowest) < _FEWEST_CELLS:
            raise TooLittleError(
                f"its heights cover only {len(self._lowest)} cells of {CELL:g} m, which is too little to tell the "
                "ground from what stands on it. Check the unit and the CRS."
            )
        self._keys, self.spacing = _keys_of(self._lowest), spacing_of(self._lowest)
        self._classes, self._planes, self._above_sure = classify(self._lowest, self.spacing)
        self.ground_fraction = float(np.mean(self._classes[:, GROUND] > TRUSTED))
        samples = []
        for points in batches():
            cells, heights, is_lowest = self._compared(points[:: len(points) // _SAMPLE + 1])
            is_used = ~is_lowest & (self._classes[cells, GROUND] > 0.5)
            samples.append((heights[is_used], self._roughness(cells[is_used])))
        self._noise = OneSidedNoise.fitted(*np.hstack(samples))

    def probabilities(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the probability that each of some of the returns lies on the ground, and that it lies below."""
        cells, heights, is_lowest = self._compared(points)
        ground, below, roughness = self._classes[cells, GROUND], self._classes[cells, BELOW], self._roughness(cells)
        is_sunken = (below > ground) & (heights < -3 * np.hypot(self._noise.sigma, roughness))
        of_others = (ground + below) * self._noise.probability(heights, roughness) * ~is_sunken
        return np.where(is_lowest, ground, of_others), below * (is_lowest | is_sunken)

    def class_uncertainty(self) -> tuple[Grid, FloatArray]:
        """Return a grid in metres, and on it the terrain's sigma from returns that may be in the wrong class.

        Such a return moves the terrain by its height above the sure ground, or else does not: a Bernoulli variance.
        """
        probability, (x, y, _) = self._classes[:, GROUND], self._lowest.T
        grid, counts = Grid.around(x, y, _UNCERTAINTY_CELL * self.spacing), likely(probability, _POSSIBLE)
        places = np.rint(grid.indices(x[counts], y[counts])).astype(int)
        cells = np.ravel_multi_index(tuple(places), grid.shape, mode="clip")
        variances = (probability * (1 - probability) * self._above_sure**2)[counts]
        total, count = (np.bincount(cells, each, grid.size).reshape(grid.shape) for each in (variances, None))
        variance = smoothly_filled(total / count.clip(1), count)
        return grid, np.sqrt(box_mean(variance, 1).clip(0)).astype(np.float32)

    def _compared(self, points: FloatArray) -> tuple[IntArray, FloatArray, BoolArray]:
        """Return each one's cell, its height above the ground there, and whether it is the cell's lowest."""
        cells = np.searchsorted(self._keys, _keys_of(points))
        east, north, up = (points - self._lowest[cells]).T
        above_plane, east_slope, north_slope, _ = self._planes[cells].T
        is_false = self._classes[cells, BELOW] > self._classes[cells, GROUND]
        heights = up + above_plane * is_false - east_slope * east - north_slope * north
        return cells, heights, (up == 0) & (east == 0) & (north == 0)

    def _roughness(self, cells: IntArray) -> FloatArray:
        """The plane's misfit is over a few spacings, of which a cell is only a part."""
        return self._planes[cells, 3] * (CELL / self.spacing) ** 0.5


def lowest_in_cells(points: FloatArray) -> FloatArray:
    return points[indices_of_lowest(points)]


def indices_of_lowest(points: FloatArray) -> IntArray:
    """Find the lowest point of each cell, in the order of the cells."""
    keys, cells = np.unique(_keys_of(points), return_inverse=True)
    lowest, indices = np.full(len(keys), np.inf), np.empty(len(keys), np.int64)
    np.minimum.at(lowest, cells, points[:, 2])
    found = np.flatnonzero(points[:, 2] == lowest[cells])
    indices[cells[found]] = found
    return indices


def _keys_of(points: FloatArray) -> IntArray:
    across, along = (np.floor(points[:, axis] / CELL).astype(np.int64) for axis in (0, 1))
    return across * _KEYS_IN_ROW + along
