"""The ground beneath a stockpile, inferred from the ground around its toe.

A band of cells around the outline is the evidence for a small surface of its own, whose prior is learned there. The
base is then a weighted sum of those cells. So the volume is a weighted sum of the surface, in which an offset or a tilt
of the whole survey cancels, and its variance is that sum's plus what the hidden ground adds.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.bare_earth.ground_filter import GroundFilter, TooLittleError, metres_per_unit
from surfrec.cameras.heights import Heights
from surfrec.engine.assimilation import assimilate
from surfrec.engine.knowledge.error_groups import cell_weights
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.contract import Question, Region
from surfrec.exceptions import InputError
from surfrec.grid import Grid, cell_areas
from surfrec.priors import Auto
from surfrec.windows import Band, Window, bounding_window, decimated_grid, overlap_of, part_of, relative_to

# Set by hand.
_LATTICE = 64  # cells along the longer side of the base's own grid, at most
_LEAST_BAND = 8  # cells of the surface, in the band's width
_GAP = 3  # cells beside the outline that are not used, since the surface rounds the toe off and rings there
_NOISE_DRAWS = 4  # which tell the surface's uncertainty in the band
_LEAST_GROUND = 20  # cells of the lattice
_LOWEST_OBJECT = 0.4  # metres; to leave out the ground's own bumps too would lower the base
_LEAST_OF_TOE = 0.3  # the fraction of the outline that must have ground beside it


class Toe:
    """The base of the heap in the cells `inside`. All that is `outlined` is no ground.

    Its grid is a lattice of every n-th cell of the surface's, over a `window` around the heap.
    """

    def __init__(self, top: Belief, inside: BoolArray, outlined: BoolArray, draws: int, seed: int) -> None:
        from scipy import ndimage

        grid, box = top.grid, bounding_window(inside)
        assert box is not None
        width = max(math.ceil(ndimage.distance_transform_edt(np.pad(inside[box], 1)).max()), _LEAST_BAND)
        down, across = (Band.around(span, width, size).window for span, size in zip(box, grid.shape, strict=True))
        self.window, self.inside = (down, across), inside[down, across].copy()
        self._stride = stride = math.ceil(max(self.inside.shape) / _LATTICE)
        lattice = decimated_grid(part_of(grid, self.window), stride)

        self._areas = np.zeros(lattice.shape)
        nearest = (np.argwhere(self.inside) / stride + 0.5).astype(int).clip(max=np.subtract(lattice.shape, 1))
        np.add.at(self._areas, tuple(nearest.T), cell_areas(part_of(grid, self.window))[self.inside])
        gap = max(_GAP, stride)
        is_clear = (ndimage.distance_transform_edt(~outlined[self.window]) > gap)[::stride, ::stride]
        is_near = ndimage.distance_transform_edt(self._areas == 0) <= width / stride
        heights, errors = self._read_lattice(top)
        self._is_ground = is_near & is_clear & _on_ground(heights, lattice)
        self._require_ground((width + gap) / 2 / stride)

        # The prior has no slope of its own, so a plane is taken out first.
        self._terms = np.dstack([*np.indices(lattice.shape), np.ones(lattice.shape)])
        self._to_plane = np.linalg.pinv(self._terms[self._is_ground])
        plane = self._plane_through(heights[self._is_ground])
        # The mean is smoother than the ground. Taken as exact, its wiggles would be carried far under the heap.
        uneven = np.array([each - self._plane_through(each[self._is_ground]) for each in errors])
        noise = np.sqrt(np.mean(uneven[:, self._is_ground] ** 2))
        evidence = Heights(np.where(self._is_ground, heights - plane, np.nan), lattice, noise, name="the toe")
        base, rng = assimilate(lattice, Auto(local=False), [evidence]), np.random.default_rng([2, seed])
        self.mean, self.variance_of_volume = plane + base.posterior.mean, base.posterior.variance_of_sum(self._areas)
        self._own_errors = [base.posterior.draw_error(rng).astype(np.float32) for _ in range(draws)]
        self.ground_cells = tuple(np.argwhere(self._is_ground).T * stride + [[down.start], [across.start]])
        self.ground_weights = self._weights_on_ground(base)

    def _plane_through(self, values: FloatArray) -> FloatArray:
        """Return on the lattice the plane that fits some values at the `ground_cells`."""
        return self._terms @ (self._to_plane @ values)

    def errors(self, of_surface: FloatArray) -> list[FloatArray]:
        """Draw the base's error, for each row of the surface's errors at the `ground_cells`, which it moves with."""
        return [self._plane_through(row) + own for row, own in zip(of_surface, self._own_errors, strict=True)]

    def paint(self, values: FloatArray, window: Window, raster: FloatArray) -> None:
        """Interpolate values on the lattice into the heap's cells of a raster on a window."""
        from scipy.ndimage import map_coordinates

        if both := overlap_of(window, self.window):
            own = relative_to(both, self.window)
            places = (np.argwhere(self.inside[own]) + [span.start for span in own]).T / self._stride
            raster[relative_to(both, window)][self.inside[own]] = map_coordinates(
                values, places, order=1, mode="nearest"
            )

    def _read_lattice(self, top: Belief) -> tuple[FloatArray, list[FloatArray]]:
        """Return the surface's measured heights there, and some draws of their error."""
        wanted = np.zeros(top.grid.shape, bool)
        wanted[self.window] = top.grid.inside[self.window]
        region = top.region(Question(wanted, lambda window: 0.0 * wanted[window], _NOISE_DRAWS))
        heights = np.where(region.support(self.window) > 0, region.mean(self.window), np.nan)
        lattice = np.s_[:: self._stride, :: self._stride]
        return heights[lattice], [error[lattice].copy() for error in region.errors(self.window)]

    def _require_ground(self, reach: float) -> None:
        from scipy import ndimage

        is_heap = self._areas > 0
        toe = is_heap & ~ndimage.binary_erosion(is_heap)
        has_enough = np.count_nonzero(self._is_ground) >= _LEAST_GROUND
        fraction = np.mean(ndimage.distance_transform_edt(~self._is_ground)[toe] <= reach) if has_enough else 0
        if fraction < _LEAST_OF_TOE:
            raise InputError(
                f"only {fraction:.0%} of its outline has measured ground beside it, so its base cannot be inferred. "
                "Survey more around it, or measure it above a level or an earlier survey."
            )

    def _weights_on_ground(self, base: Belief) -> FloatArray:
        """Return the kriging weights: what each ground cell's height adds to the volume below the base."""
        precision = cell_weights(base.knowledge.data, base.knowledge.model.pyramid)
        weights = (precision * base.sparse.covariance_times(self._areas))[self._is_ground]
        left_to_plane = np.tensordot(self._areas, self._terms) - weights @ self._terms[self._is_ground]
        return weights + left_to_plane @ self._to_plane


class Toes:
    """The bases of some heaps, as `region_sums.Gauge` reads a base. `top` covers the heaps and their ground."""

    def __init__(self, toes: Sequence[Toe], top: Region, draws: int) -> None:
        self._toes = toes
        at_ground = [np.zeros((draws, len(toe.ground_weights))) for toe in toes]
        for window in top.windows if draws else ():
            places = [_within(toe, window) for toe in toes]
            for draw, error in enumerate(top.errors(window)):
                for found, (is_here, cells) in zip(at_ground, places, strict=True):
                    found[draw, is_here] = error[cells]
        self._errors = [toe.errors(each) for toe, each in zip(toes, at_ground, strict=True)]

    def mean(self, window: Window) -> FloatArray:
        return self._painted([toe.mean for toe in self._toes], window)

    def errors(self, window: Window) -> Iterator[FloatArray]:
        return (self._painted(draw, window) for draw in zip(*self._errors, strict=True))

    def variance_of_volume(self) -> float:
        return sum(toe.variance_of_volume for toe in self._toes)

    def _painted(self, lattices: Sequence[FloatArray], window: Window) -> FloatArray:
        raster = np.full([span.stop - span.start for span in window], np.nan)
        for toe, values in zip(self._toes, lattices, strict=True):
            toe.paint(values, window, raster)
        return raster


def subtract_ground_weights(toes: Sequence[Toe], window: Window, weights: FloatArray) -> FloatArray:
    for toe in toes:
        is_here, cells = _within(toe, window)
        weights[cells] -= toe.ground_weights[is_here]
    return weights


def _within(toe: Toe, window: Window) -> tuple[BoolArray, tuple[np.ndarray, ...]]:
    """Mark the ground cells that lie in a window, and give their places there."""
    places = np.transpose(toe.ground_cells) - [span.start for span in window]
    is_here = ((places >= 0) & (places < [span.stop - span.start for span in window])).all(axis=1)
    return is_here, tuple(places[is_here].T)


def _on_ground(heights: FloatArray, grid: Grid) -> BoolArray:
    """Leave out walls, vehicles and plants. Those are known by their sizes, so this takes a grid with a unit."""
    from scipy.spatial import KDTree

    is_kept = np.isfinite(heights)
    if grid.unit is None or not is_kept.any():
        return is_kept
    points = np.column_stack([each[is_kept] for each in (*grid.centres(), heights)]) * metres_per_unit(grid)
    with suppress(TooLittleError):  # the whole window is no larger than a car
        ground = points[GroundFilter(lambda: [points]).probabilities(points)[0] > 0.5]
        if len(ground):
            nearest = ground[KDTree(ground[:, :2]).query(points[:, :2])[1]]
            is_kept[is_kept] = np.abs(points[:, 2] - nearest[:, 2]) < _LOWEST_OBJECT
    return is_kept
