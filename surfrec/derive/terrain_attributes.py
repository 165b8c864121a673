"""Slope, aspect, curvature and hillshade, a window at a time.

A derivative's error depends on how the errors of neighbouring cells go together, so it is taken from posterior samples.
"""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import steps
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.contract import Question
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of
from surfrec.windows import Band, Block, Window, part_of

ReadWindow = Callable[[Window], FloatArray]


class Derivatives(NamedTuple):
    """The rise to the east and to the north, by Horn's (1981) weights as in GDAL, and the Laplacian."""

    east: FloatArray
    north: FloatArray
    laplacian: FloatArray

    @classmethod
    def of(cls, heights: FloatArray, width: FloatArray, height: FloatArray) -> "Derivatives":
        """`width` and `height` are those of the cells of each row. The outermost cells repeat their neighbours'."""
        if min(heights.shape) < 3:
            return cls(*np.full((3, *heights.shape), np.nan))
        across, down = heights[:, 2:] - heights[:, :-2], heights[:-2] - heights[2:]
        width, height, twice = width[1:-1, None], height[1:-1, None], 2 * heights[1:-1, 1:-1]
        east = (across[:-2] + 2 * across[1:-1] + across[2:]) / (8 * width)
        north = (down[:, :-2] + 2 * down[:, 1:-1] + down[:, 2:]) / (8 * height)
        along_x = (heights[1:-1, 2:] + heights[1:-1, :-2] - twice) / width**2
        along_y = (heights[2:, 1:-1] + heights[:-2, 1:-1] - twice) / height**2
        return cls(*(np.pad(each, 1, "edge") for each in (east, north, along_x + along_y)))

    def slope(self) -> FloatArray:
        return np.degrees(np.arctan(np.sqrt(self.east**2 + self.north**2)))

    def aspect(self) -> FloatArray:
        downhill = 180 + np.degrees(np.arctan2(self.east, self.north))
        return np.where((self.east == 0) & (self.north == 0), np.nan, np.where(downhill == 360, 0, downhill))

    def curvature(self) -> FloatArray:
        return -self.laplacian

    def hillshade(self, azimuth: float, elevation: float) -> FloatArray:
        azimuth, elevation = np.radians([azimuth, elevation])
        rise_toward_sun = self.east * np.sin(azimuth) + self.north * np.cos(azimuth)
        lit = np.sin(elevation) - np.cos(elevation) * rise_toward_sun
        return (lit / np.sqrt(1 + self.east**2 + self.north**2)).clip(0, 1)


ATTRIBUTES = {"slope": Derivatives.slope, "aspect": Derivatives.aspect, "curvature": Derivatives.curvature}


def require_map(grid: Grid) -> None:
    if grid.view is not None:
        raise InputError("this needs heights, and the surface is depth in a camera's view.")
    if min(grid.shape) < 3:
        raise InputError(f"this needs three cells each way, and the surface has {grid.shape[1]} × {grid.shape[0]}.")


def derivatives_on(grid: Grid, heights: ReadWindow, window: Window) -> Derivatives:
    """Read two more cells on each side, so that windows leave no seam."""
    block = Block.crossing(*(Band.around(span, 2, size) for span, size in zip(window, grid.shape, strict=True)))
    found = Derivatives.of(heights(block.window).astype(float), *_cell_sizes(part_of(grid, block.window)))
    return Derivatives(*(each[block.inner] for each in found))


def attributes_in_windows(
    belief: Belief, heights: ReadWindow, names: Collection[str], samples: int
) -> Iterator[tuple[Window, dict[str, Estimate]]]:
    """Give some `ATTRIBUTES` of the mean, each with the root mean square of its difference to the samples'."""
    grid = belief.grid
    if samples < 2:
        raise InputError(f"a sigma takes two samples or more, not {samples}.")
    region = belief.region(Question(grid.inside, lambda window: np.zeros(grid.inside[window].shape), samples))
    for window in steps("sampling the derivatives", region.windows):
        of_mean, sizes = derivatives_on(grid, heights, window), _cell_sizes(part_of(grid, window))
        values = {name: ATTRIBUTES[name](of_mean) for name in names}
        squares = {name: np.zeros(of_mean.east.shape) for name in names}
        for error in region.errors(window):
            drawn = Derivatives(*map(np.add, of_mean, Derivatives.of(error, *sizes)))
            for name in names:
                difference = np.abs(ATTRIBUTES[name](drawn) - values[name])
                squares[name] += (np.minimum(difference, 360 - difference) if name == "aspect" else difference) ** 2
        yield window, {name: Estimate(values[name], np.sqrt(squares[name] / samples)) for name in names}


def _cell_sizes(grid: Grid) -> FloatArray:
    """Return (2, rows): the true width and height of each row's cells, in the unit of the heights."""
    frame, (x, y) = frame_of(grid), grid.coordinates(np.arange(grid.shape[0]), grid.shape[1] / 2)
    return frame.ground_steps(x, y)[:2] * np.reshape(grid.cell, (2, 1)) * conversion(frame.ground_unit, grid.unit)
