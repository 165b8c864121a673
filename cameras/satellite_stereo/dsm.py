"""Measure a grid's heights from satellite images, one block of it at a time.

A polynomial that stands in for an RPC model and a map's projection, which would take longer than matching does.

The heights that some images see of a block of ground.

Over a block the models are linear, so the matcher of photographs serves, with height in place of inverse depth.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._progress import in_steps
from surfrec._threads import in_parallel
from surfrec.cameras.heights import average_in_squares
from surfrec.cameras.image_filters import split_evenly
from surfrec.cameras.mvs.consistency import confirm
from surfrec.cameras.mvs.depth_estimation import Depths, Matching, Tuning, find_depths
from surfrec.cameras.mvs.depth_fusion import lay_on
from surfrec.cameras.mvs.sgm import Smoothing
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.cameras.satellite_stereo.search_volume import Span
from surfrec.cameras.satellite_stereo.tie_points import LEAST_PARALLAX, parallax_of
from surfrec.grid import Grid, ground_size

_MARGIN = 12  # pixels as matched, around what a block needs
_SMALLEST = 24  # pixels a side, of a window that is worth matching
_GOOD_PARALLAX, _WIDE_PARALLAX = 0.15, 0.7  # less gives poor heights, and more makes the views unlike
_MOST_OTHERS = 8

# Images of several dates are less alike than one flight's, and a town's walls are no slants. From benchmarks/towns.py.
_TUNING = Tuning(Smoothing(reach=3, edge=18, step=26, jump=240, jump_edge=5), least_likeness=0.15, slant_radius=12)

_BLOCK = 1200  # pixels a side, at most, as they are matched
_FINEST_CELL = 4.0  # pixels; images are shrunk for cells that are at least twice as wide
_MOST_VIEWS = 4  # that get a height map of their own
_FIRST_LOOK = 6  # the factor by which images are shrunk, to find a block's lowest and highest
_PIT, _TOWER = 15.0, 60.0  # pixels of height that such a look may miss
_AGREEMENT = 6.0  # times the common error, which makes about a pixel
_STEEPEST, _MOST_STRETCH = 8.0, 1.5  # pixels between neighbours, in height and across the ground, of a jump


class Polynomial(NamedTuple):
    """It takes two positions and a height to two positions. `factors` is (terms, 2)."""

    middle: FloatArray
    factors: FloatArray

    @classmethod
    def through(cls, sources: FloatArray, targets: FloatArray) -> "Polynomial":
        """Fit it to (points, 3) and (points, 2)."""
        middle = sources.mean(axis=0)
        terms = np.column_stack(np.broadcast_arrays(*_terms(*(sources - middle).T)))
        return cls(middle, np.linalg.lstsq(terms, targets)[0])

    def of_raster(self, heights: FloatArray) -> FloatArray:
        """Return (2, rows, columns), for sources that are each cell's row, column and height."""
        row, column = np.ogrid[: heights.shape[0], : heights.shape[1]]
        terms = _terms(row - self.middle[0], column - self.middle[1], heights - self.middle[2])
        return np.array(
            [sum(factor * term for factor, term in zip(each, terms, strict=True)) for each in self.factors.T]
        )

    @property
    def per_height(self) -> FloatArray:
        return self.factors[-1]


def lattice_over(shape: tuple[int, ...], low: float, high: float) -> FloatArray:
    """Return (points, 3): rows, columns and heights that span a raster, to fit one to."""
    axes = np.linspace(-1, shape[0], 4), np.linspace(-1, shape[1], 4), np.linspace(low - 1, high + 1, 3)
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)


def _terms(u: FloatArray, v: FloatArray, height: FloatArray) -> list[FloatArray]:
    return [np.ones(()), u, u * u, v, v * v, u * v, u * height, v * height, height]


class Crop:
    """A window of an image, shrunk by a factor."""

    def __init__(self, image: SceneImage, window: tuple[slice, slice], factor: int, span: Span) -> None:
        self.image, self.factor, self.span, self._window = image, factor, span, window
        self._corner = np.array([window[1].start, window[0].start]) + (factor - 1) / 2

    @classmethod
    def showing(cls, image: SceneImage, points: FloatArray, pixel: float, span: Span) -> "Crop | None":
        """Return the part that shows some points, in pixels of about this size or of its own."""
        factor = max(int(pixel / image.pixel + 0.3), 1)
        window = image.window_on(points, _MARGIN * factor)
        if window is None or min(each.stop - each.start for each in window) < _SMALLEST * factor:
            return None
        return crop if np.isfinite((crop := cls(image, window, factor, span)).grey).any() else None

    @cached_property
    def grey(self) -> FloatArray:
        return self.image.grey(self._window, self.factor)

    @property
    def pixel(self) -> float:
        return self.factor * self.image.pixel

    def onto(self, grid: Grid) -> Polynomial:
        """Return what takes its row, column and height to a grid's row and column."""
        places, points = self._lattice
        return Polynomial.through(places, self.image.sensor.site.on_grid(grid, points))

    def pixels_of(self, points: FloatArray) -> FloatArray:
        return (self.image.sensor.project(points) - self._corner) / self.factor

    def transfer_to(self, other: "Crop") -> FloatArray:
        """Return the 3×4 matrix from column, row, 1 and height above the floor to another's pixel."""
        places, points = self._lattice
        row, column, height = places.T
        terms = np.column_stack([column, row, np.ones(len(row)), height - self.span.floor])
        return np.vstack([np.linalg.lstsq(terms, other.pixels_of(points))[0].T, [0, 0, 1, 0]])

    @cached_property
    def _lattice(self) -> tuple[FloatArray, FloatArray]:
        """Some rows, columns and heights that span it, and the points that they are."""
        places = lattice_over(self.grey.shape, *self.span)
        return places, self.image.sensor.locate(self._corner + self.factor * places[:, 1::-1], places[:, 2])


def merit_of(first: SceneImage, second: SceneImage) -> float:
    """Return from 0 to 1 how well two images go together, by the angle between them."""
    parallax = parallax_of(first, second)
    return min(parallax / _GOOD_PARALLAX, 1, _WIDE_PARALLAX / parallax) ** 2 if parallax >= LEAST_PARALLAX else 0.0


def find_heights(own: Crop, crops: Sequence[Crop]) -> Depths:
    """Match one crop with the best of the others. Its `inverse` is the height above the floor."""
    merits = {other: merit for other in crops if (merit := merit_of(own.image, other.image))}
    others = sorted(merits, key=lambda other: -merits[other])[:_MOST_OTHERS]
    low, high = np.subtract(own.span, own.span.floor)
    return find_depths(
        Matching(
            grey=own.grey,
            colours=np.repeat(np.nan_to_num(own.grey)[..., None], 3, axis=2),
            others=[other.grey for other in others],
            transfers=[own.transfer_to(other) for other in others],
            merits=[merits[other] for other in others],
            plane=np.zeros(3),
            low=low,
            high=high,
            typical=(low + high) / 2,
            tuning=_TUNING,
        )
    )


class Measured(NamedTuple):
    """Rasters in metres, with NaN where nothing matched.

    Attributes
    ----------
    views : how many images' height maps agree.
    sigma : of their average, by each one's own account.
    common : the error that the pointing gives them all.
    spread : how far all the maps lie from it, with those that disagree.
    """

    heights: FloatArray
    views: FloatArray
    sigma: FloatArray
    common: FloatArray
    spread: FloatArray


class _HeightMap(NamedTuple):
    crop: Crop
    heights: FloatArray
    sigma: FloatArray
    common: FloatArray


def measure(images: Sequence[SceneImage], grid: Grid, span_of: Callable[[Grid], Span], pixel: float) -> Measured:
    """`span_of` gives the heights that a block may have, and `pixel` is the size of the images' own."""
    size = pixel * max(int(ground_size(grid) / pixel / _FINEST_CELL), 1)  # of a pixel as it is matched
    windows = split_evenly(grid.shape, _BLOCK * size / ground_size(grid))
    rasters, inside = np.full((len(Measured._fields), *grid.shape), np.nan), grid.inside

    def fill(window: tuple[slice, slice]) -> None:
        block = grid.window(window[0].start, window[1].start, *inside[window].shape)
        span = _narrowed(images, block, span_of(block), size)
        if maps := _height_maps(images, block, span, size, _MOST_VIEWS):
            rasters[:, *window] = _on_cells(maps, block, size)

    in_steps("matching", fill, [window for window in windows if inside[window].any()])
    return Measured(*rasters)


def _narrowed(images: Sequence[SceneImage], block: Grid, span: Span, pixel: float) -> Span:
    """Return the heights that a first look at the block leaves to be searched."""
    maps = _height_maps(images, block, span, _FIRST_LOOK * pixel, 2)
    heights = np.concatenate([[], *(each.heights[np.isfinite(each.heights)] for each in maps)])
    if not len(heights):
        return span
    low, high = Span.around(heights, 0.1, _PIT * pixel, _TOWER * pixel)
    return Span(low, high) if high - low < span.high - span.low else span


def _height_maps(images: Sequence[SceneImage], block: Grid, span: Span, pixel: float, most: int) -> list[_HeightMap]:
    """Match the block in some of the images, and keep what another of them confirms."""
    corners = np.meshgrid(*([-0.5, size - 0.5] for size in block.shape), span)
    outline = images[0].sensor.site.from_grid(block, *corners).reshape(-1, 3)
    crops = [crop for image in images if (crop := Crop.showing(image, outline, pixel, span))]
    chosen = _most_useful(crops, most)
    found = dict(zip(chosen, in_parallel(lambda crop: find_heights(crop, crops), chosen), strict=True))

    def confirmed(crop: Crop) -> _HeightMap:
        others = [
            (depths, crop.transfer_to(other)) for other, depths in found.items() if merit_of(crop.image, other.image)
        ]
        sigma, common = confirm(found[crop], others)
        heights = found[crop].inverse + np.float64(span.floor)
        return _HeightMap(crop, np.where(np.isfinite(sigma), heights, np.nan), sigma, common)

    return in_parallel(confirmed, chosen)


def _most_useful(crops: Sequence[Crop], most: int) -> list[Crop]:
    """Choose in turn the crop that shows most, looks most nearly down, and goes best with those chosen so far."""
    worth = {crop: np.isfinite(crop.grey).sum() * crop.pixel**2 / (0.5 + np.hypot(*crop.image.lean)) for crop in crops}
    chosen = [max(crops, key=lambda crop: worth[crop])] if crops else []
    while len(chosen) < most:
        gains = {
            crop: worth[crop] * np.mean([merit_of(crop.image, each.image) for each in chosen])
            for crop in crops
            if crop not in chosen
        }
        if not any(gains.values()):
            break
        chosen.append(max(gains, key=lambda crop: gains[crop]))
    return chosen if len(chosen) > 1 else []


def _on_cells(maps: Sequence[_HeightMap], block: Grid, pixel: float) -> Measured:
    """Merge the maps. Where cells are wide they do so on a finer lattice, whose averages are then taken."""
    split = max(int(ground_size(block) / pixel / 1.5), 1)
    lattice = block.with_cell((block.cell[0] / split, block.cell[1] / split))
    merged = _merged(*np.swapaxes(in_parallel(lambda each: _laid_on(each, lattice), maps), 0, 1))
    if split == 1:
        return merged
    return Measured(*(average_in_squares(lattice, raster, np.zeros(()), split)[1] for raster in merged))


def _laid_on(seen: _HeightMap, grid: Grid) -> FloatArray:
    """Return (3, rows, columns): heights, their sigma and their common error."""
    crop, heights = seen.crop, seen.heights
    onto = crop.onto(grid)
    jump = crop.pixel * min(_STEEPEST, _MOST_STRETCH / max(np.hypot(*crop.image.lean), 1e-3))
    places, errors = (
        np.dstack([*onto.of_raster(heights), heights]),
        seen.sigma[..., None] * np.append(onto.per_height, 1),
    )
    rasters = np.full((3, *grid.shape), np.nan)
    if draped := lay_on(grid.shape, places, errors, seen.common / seen.sigma, heights, jump):
        rasters[:, *draped.window] = draped.state, draped.sigma, draped.common
    return rasters


def _merged(heights: FloatArray, sigma: FloatArray, common: FloatArray) -> Measured:
    """Average the maps that agree with the median. Of two middle ones that is the lower, as matching fattens roofs."""
    count = np.isfinite(heights).sum(axis=0)
    median = np.take_along_axis(np.sort(heights, axis=0), ((count - 1) // 2).clip(0)[None], axis=0)[0]
    away = heights - median
    agrees = np.abs(away) < _AGREEMENT * common
    weights = np.where(agrees, sigma**-2, 0)
    total = np.where(count > 0, weights.sum(axis=0), np.nan)
    shift = np.nansum(weights * away, axis=0) / total
    spread = np.sqrt(np.nansum((away - shift) ** 2, axis=0) / np.where(count > 0, count, np.nan))
    views = np.where(count > 0, agrees.sum(axis=0), np.nan)
    return Measured(median + shift, views, total**-0.5, np.nansum(weights * common, axis=0) / total, spread)
