"""Volumes and roughness over a region, summed a window at a time, so that memory does not grow with the region."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray
from surfrec._lazy import cached_property
from surfrec._progress import steps
from surfrec.cut_and_fill import allowing_for, unresolved_sizes, volumes_either_side
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.contract import Question
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, cell_areas, frame_of, heights_on, in_frame
from surfrec.stockpile_base import Toe, Toes, subtract_ground_weights
from surfrec.windows import Window, bounding_window, part_of, window_over

Base = float | Belief | list[Toe]

DRAWS = 60  # posterior samples, which estimate a sigma to 9% where there is no control variate


def require_heights(grid: Grid) -> None:
    if grid.view is not None:
        raise InputError("volume and roughness need heights, and this surface is depth in a camera's view.")


class Gauge:
    """Measures a surface in the cells `inside`, above a level, another surface, or the toes of the heaps there.

    All but the net volume need `draws`.
    """

    def __init__(self, top: Belief, base: Base, inside: ArrayLike | None, *, draws: int = 0) -> None:
        self._grid, self._draws = top.grid, draws
        self._counted = read = counted_cells(top.grid, base, inside)
        self._toes = base if isinstance(base, list) else []
        if self._toes:
            read = read.copy()
            for toe in self._toes:
                read[toe.ground_cells] = True
        self._top = top.region(Question(read, self._weights, draws))
        self._base: _OtherSurface | Toes | _Level
        if isinstance(base, Belief):
            self._base = _OtherSurface(base, top.grid, self._counted, draws)
        else:
            self._base = Toes(base, self._top, draws) if isinstance(base, list) else _Level(float(base))

    @property
    def area(self) -> float:
        return float(sum(self._areas(window).sum() for window in self._top.windows))

    def net_volume(self) -> Estimate:
        variance = self._top.variance_of_sum() + self._base.variance_of_volume()
        return Estimate(float(self._volumes[0]), variance**0.5)

    def cut_and_fill(self) -> tuple[Estimate, Estimate]:
        _, sides, unresolved = self._volumes
        return volumes_either_side(sides, self.net_volume(), unresolved)

    def roughness(self) -> tuple[Estimate, Estimate]:
        """Return Sa and Sq. A first pass finds each draw's own plane."""
        normal, products = np.zeros((3, 3)), np.zeros((self._draws, 3))
        for terms, drawn in self._drawn_heights("fitting the plane"):
            normal += terms @ terms.T
            products += [terms @ heights for heights in drawn]
        planes, sums = np.linalg.lstsq(normal, products.T)[0].T, np.zeros((self._draws, 2))
        unresolved = np.zeros(2)
        for terms, drawn in self._drawn_heights("measuring"):
            mean, mean_square = np.zeros((2, terms.shape[1]))
            for draw, (plane, heights) in enumerate(zip(planes, drawn, strict=True)):
                relief = heights - plane @ terms
                sums[draw] += np.abs(relief).sum(), relief @ relief
                mean, mean_square = mean + relief / self._draws, mean_square + relief**2 / self._draws
            sigma = np.sqrt((mean_square - mean**2).clip(0))
            unresolved += [unresolved_sizes(mean, sigma, power).sum() for power in (1, 2)]

        count = np.count_nonzero(self._counted)
        means, resolved = sums / count, (sums - unresolved.clip(0)).clip(0) / count
        return _over_draws(means[:, 0], resolved[:, 0]), _over_draws(np.sqrt(means[:, 1]), np.sqrt(resolved[:, 1]))

    @cached_property
    def _volumes(self) -> tuple[float, FloatArray, float]:
        """The net volume of the mean, (2, draws) the volumes above and below, and the unresolved part of their sum."""
        net, sides, unresolved, base = 0.0, np.zeros((2, self._draws)), 0.0, self._base
        for window in steps("measuring", self._top.windows):
            counted = self._counted[window]
            areas = self._areas(window)[counted]
            heights = (self._top.mean(window) - base.mean(window))[counted]
            net += float(areas @ heights)
            if not self._draws:
                continue
            of_base, variance = base.errors(window), np.zeros(len(areas))
            for draw, (own, others) in enumerate(zip(self._top.errors(window), of_base, strict=False)):
                error = (own - others)[counted]
                sides[:, draw] += areas @ (heights + error).clip(0), areas @ (-heights - error).clip(0)
                variance += error**2 / self._draws
            unresolved += float(areas @ unresolved_sizes(heights, np.sqrt(variance)))
        return net, sides, unresolved

    def _drawn_heights(self, doing: str) -> Iterator[tuple[FloatArray, Iterator[FloatArray]]]:
        """Give, for the counted cells of each window, the terms of a plane and every draw of the heights."""
        origin = [span.start for span in self._top.windows[0]]
        for window in steps(doing, self._top.windows):
            places = np.argwhere(self._counted[window]) + [span.start for span in window] - origin
            yield np.vstack([places.T, np.ones(len(places))]), self._heights_in(window)

    def _heights_in(self, window: Window) -> Iterator[FloatArray]:
        counted, mean = self._counted[window], self._top.mean(window)
        return ((mean + error)[counted] for error in self._top.errors(window))

    def _areas(self, window: Window) -> FloatArray:
        return self._counted[window] * cell_areas(part_of(self._grid, window))

    def _weights(self, window: Window) -> FloatArray:
        return subtract_ground_weights(self._toes, window, self._areas(window))


class _Level(NamedTuple):
    height: float

    def mean(self, window: Window) -> float:
        return self.height

    def errors(self, window: Window) -> Iterator[float]:
        return repeat(0.0)

    def variance_of_volume(self) -> float:
        return 0.0


class _OtherSurface:
    """Another surface, on the cells and in the frame of the one that is measured. Other cells are interpolated."""

    def __init__(self, base: Belief, grid: Grid, counted: BoolArray, draws: int) -> None:
        self._own, self._grid, self._counted = base.grid, grid, counted
        self._is_alike, self._factor = base.grid.matches(grid), conversion(base.grid.unit, grid.unit)
        self._region = base.region(Question(self._cells_read(), self._areas, draws, seed=1))

    def mean(self, window: Window) -> FloatArray:
        heights, part = self._on(window, self._region.mean(self._under(window))), part_of(self._grid, window)
        return heights_on(in_frame(part, frame_of(self._own)), heights, frame_of(self._grid), "the base")

    def errors(self, window: Window) -> Iterator[FloatArray]:
        return (self._factor * self._on(window, error) for error in self._region.errors(self._under(window)))

    def variance_of_volume(self) -> float:
        return self._region.variance_of_sum()

    def _cells_read(self) -> BoolArray:
        if self._is_alike:
            return self._counted
        from scipy import ndimage

        read, box = np.zeros(self._own.shape, bool), bounding_window(self._counted)
        assert box is not None
        # Interpolation reads base cells up to two of the wider cells away from a counted cell.
        reach = 2 * int(np.ceil(max(np.divide(self._own.cell, self._grid.cell)))) + 1
        grown = ndimage.maximum_filter(np.pad(self._counted[box], reach), 2 * reach + 1)
        around = self._grid.window(box[0].start - reach, box[1].start - reach, *grown.shape)
        under = self._under(box)
        read[under] = part_of(self._own, under).nearest(around, grown, False)
        if self._own.mask is not None:
            read[under] &= self._own.mask[under]
        return read

    def _areas(self, window: Window) -> FloatArray:
        """Return the weights on the base's own cells, whose heights are in its own unit."""
        own = part_of(self._own, window)
        areas = cell_areas(in_frame(own, frame_of(self._grid))) * self._factor
        if self._is_alike:
            return self._counted[window] * areas
        if (above := window_over(self._grid, *own.outline())) is None:
            return 0 * areas
        # Each counted cell gives its area to the base cell that it lies in, or the other way round if the base is
        # finer.
        part, counted = part_of(self._grid, above), self._counted[above]
        if own.cell[0] * own.cell[1] <= part.cell[0] * part.cell[1]:
            fractions = 1.0 * own.nearest(part, counted, False)
        else:
            places = own.indices(*part.coordinates(*np.nonzero(counted)))
            ends = [(-0.5, size - 0.5) for size in own.shape]
            fractions = np.histogram2d(*places, own.shape, ends)[0] * np.prod(np.divide(part.cell, own.cell))
        return fractions * areas * (True if self._own.mask is None else self._own.mask[window])

    def _under(self, window: Window) -> Window:
        under = window if self._is_alike else window_over(self._own, *part_of(self._grid, window).outline(), 1)
        assert under is not None  # counted cells lie on the base
        return under

    def _on(self, window: Window, values: FloatArray) -> FloatArray:
        """Interpolate values from the base's cells `_under` a window to that window's cells, ignoring NaN."""
        if self._is_alike:
            return values
        from scipy.ndimage import map_coordinates

        places = part_of(self._own, self._under(window)).indices(*part_of(self._grid, window).centres())
        total, weight = (
            map_coordinates(each, places, order=1, mode="nearest")
            for each in (np.nan_to_num(values), 1.0 * np.isfinite(values))
        )
        return total / np.where(weight > 0, weight, np.nan)


def _over_draws(whole: FloatArray, resolved: FloatArray) -> Estimate:
    return allowing_for(Estimate(float(whole.mean()), float(whole.std(ddof=1))), float(np.mean(whole - resolved)))


def counted_cells(grid: Grid, base: Base, inside: ArrayLike | None) -> BoolArray:
    require_heights(grid)
    if inside is not None and np.shape(inside) != grid.shape:
        raise InputError(f"the region has the shape {np.shape(inside)}, but the grid has {grid.shape}.")
    chosen, counted = grid.inside if inside is None else np.asarray(inside, bool), np.zeros(grid.shape, bool)
    if box := bounding_window(chosen):  # zeros take no memory until they are written to
        counted[box] = chosen[box] & (True if grid.mask is None else grid.mask[box])
        if isinstance(base, Belief):
            on_base = np.broadcast_to(True if base.grid.mask is None else base.grid.mask, base.grid.shape)
            counted[box] &= part_of(grid, box).nearest(base.grid, on_base, False)
    if not counted.any():
        raise InputError("the region holds no cell of the surface. Check its coordinates and CRS.")
    return counted
