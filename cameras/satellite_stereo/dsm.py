"""A digital surface model (DSM) from satellite images, one block of the grid at a time.

Over a block the RPC models are nearly affine, so the plane sweep of `mvs/` serves, with height in place of inverse
depth. A few images each get a height map. Those are checked against each other, rasterized, and fused.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._progress import in_steps
from surfrec._threads import in_parallel
from surfrec.cameras.heights import average_in_squares
from surfrec.cameras.mvs.consistency import confirm
from surfrec.cameras.mvs.depth_estimation import estimate_depths
from surfrec.cameras.mvs.depth_fusion import MedianFusion, fuse_about_median, rasterize_points
from surfrec.cameras.mvs.depth_problem import DepthProblem, Depths, Tuning
from surfrec.cameras.mvs.sgm import SgmParameters
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.cameras.satellite_stereo.search_volume import HeightRange
from surfrec.cameras.satellite_stereo.tie_points import MIN_PARALLAX, parallax_of
from surfrec.grid import Grid, ground_size
from surfrec.windows import equal_blocks

# The blocks, set by hand. Pixels are those that are matched.
_BLOCK = 1200  # pixels a side, at most
_FINEST_CELL = 4.0  # pixels; images are downsampled for cells that are at least twice as wide
_FUSION_CELL = 1.5  # pixels, at least, of the lattice on which the maps are fused
_MARGIN = 12  # pixels, around what a block needs of an image
_MIN_SIDE = 24  # pixels, of a crop that is worth matching
_ROUND_UP = 0.3  # an image's downsampling factor is rounded up when it is this near the next whole number
_COARSE_FACTOR = 6  # by which images are downsampled to find a block's range of heights
_COARSE_STRAYS = 0.1  # percent of the coarse heights at each end of their range, which may be wrong
_PIT, _TOWER = 15.0, 60.0  # pixels of height that the coarse match may miss

# The choice of views, set by hand.
_MAX_VIEWS = 4  # that get a height map of their own
_MAX_SOURCE_VIEWS = 8  # that one of those is matched against
_GOOD_PARALLAX, _WIDE_PARALLAX = 0.15, 0.7  # base over height; less gives poor heights, and more makes views unlike
_HALF_WORTH_LEAN = 0.5  # the tangent of the off-nadir angle at which a view is worth half as much

# Set by hand: a discontinuity is a step of over this many pixels, in height or across the ground.
_MAX_SLOPE, _MAX_STRETCH = 8.0, 1.5

# Chosen on benchmarks/towns.py. Images of several dates correlate less than one flight's, and walls are not slants.
_TUNING = Tuning(
    SgmParameters(reach=3, edge=18, step=26, jump=240, jump_edge=5), min_zncc=0.15, slant_radius=12, noise_left=1
)


class Polynomial(NamedTuple):
    """A quick stand-in for an RPC model and a map projection, which would take longer than the matching does.

    It takes two coordinates and a height to two coordinates. `factors` is (terms, 2).
    """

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
    """A window of an image, downsampled by a factor."""

    def __init__(self, image: SceneImage, window: tuple[slice, slice], factor: int, span: HeightRange) -> None:
        self.image, self.factor, self.span, self._window = image, factor, span, window
        self._corner = np.array([window[1].start, window[0].start]) + (factor - 1) / 2

    @classmethod
    def showing(cls, image: SceneImage, points: FloatArray, pixel: float, span: HeightRange) -> "Crop | None":
        """Return the part that shows some points, in pixels of about this size or of its own."""
        factor = max(int(pixel / image.pixel + _ROUND_UP), 1)
        window = image.window_on(points, _MARGIN * factor)
        if window is None or min(each.stop - each.start for each in window) < _MIN_SIDE * factor:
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


def pair_weight(first: SceneImage, second: SceneImage) -> float:
    """Return a pair's weight from 0 to 1, by its base-to-height ratio."""
    parallax = parallax_of(first, second)
    return min(parallax / _GOOD_PARALLAX, 1, _WIDE_PARALLAX / parallax) ** 2 if parallax >= MIN_PARALLAX else 0.0


def find_heights(reference: Crop, crops: Sequence[Crop]) -> Depths:
    """Match one crop with the best of the others. Its `inverse` is the height above the floor."""
    view_weights = {other: weight for other in crops if (weight := pair_weight(reference.image, other.image))}
    others = sorted(view_weights, key=lambda other: -view_weights[other])[:_MAX_SOURCE_VIEWS]
    low, high = np.subtract(reference.span, reference.span.floor)
    return estimate_depths(
        DepthProblem(
            grey=reference.grey,
            colours=np.repeat(np.nan_to_num(reference.grey)[..., None], 3, axis=2),
            sources=[other.grey for other in others],
            transfers=[reference.transfer_to(other) for other in others],
            view_weights=[view_weights[other] for other in others],
            plane=np.zeros(3),
            low=low,
            high=high,
            typical=(low + high) / 2,
            tuning=_TUNING,
        )
    )


class _HeightMap(NamedTuple):
    crop: Crop
    heights: FloatArray
    sigma: FloatArray
    correlated: FloatArray


def match_on_grid(
    images: Sequence[SceneImage], grid: Grid, span_of: Callable[[Grid], HeightRange], pixel: float
) -> MedianFusion:
    """Match the images on a grid. `span_of` gives a block's range of heights, and `pixel` is the images' own size."""
    size = pixel * max(int(ground_size(grid) / pixel / _FINEST_CELL), 1)  # of a pixel as it is matched
    windows = [block.core for block in equal_blocks(grid.shape, _BLOCK * size / ground_size(grid))]
    rasters, inside = np.full((len(MedianFusion._fields), *grid.shape), np.nan), grid.inside

    def fill(window: tuple[slice, slice]) -> None:
        block = grid.window(window[0].start, window[1].start, *inside[window].shape)
        span = _narrowed(images, block, span_of(block), size)
        if maps := _height_maps(images, block, span, size, _MAX_VIEWS):
            rasters[:, *window] = _on_cells(maps, block, size)

    in_steps("matching", fill, [window for window in windows if inside[window].any()])
    return MedianFusion(*rasters)


def _narrowed(images: Sequence[SceneImage], block: Grid, span: HeightRange, pixel: float) -> HeightRange:
    """Return the range of heights that a coarse match of the block leaves to be searched."""
    maps = _height_maps(images, block, span, _COARSE_FACTOR * pixel, 2)
    heights = np.concatenate([[], *(each.heights[np.isfinite(each.heights)] for each in maps)])
    if not len(heights):
        return span
    low, high = HeightRange.around(heights, _COARSE_STRAYS, _PIT * pixel, _TOWER * pixel)
    return HeightRange(low, high) if high - low < span.high - span.low else span


def _height_maps(
    images: Sequence[SceneImage], block: Grid, span: HeightRange, pixel: float, most: int
) -> list[_HeightMap]:
    """Match the block in some of the images, and keep what another of them confirms."""
    corners = np.meshgrid(*([-0.5, size - 0.5] for size in block.shape), span)
    outline = images[0].sensor.site.from_grid(block, *corners).reshape(-1, 3)
    crops = [crop for image in images if (crop := Crop.showing(image, outline, pixel, span))]
    chosen = _most_useful(crops, most)
    found = dict(zip(chosen, in_parallel(lambda crop: find_heights(crop, crops), chosen), strict=True))

    def confirmed(crop: Crop) -> _HeightMap:
        others = [
            (depths, crop.transfer_to(other)) for other, depths in found.items() if pair_weight(crop.image, other.image)
        ]
        sigma, correlated = confirm(found[crop], others)
        heights = found[crop].inverse + np.float64(span.floor)
        return _HeightMap(crop, np.where(np.isfinite(sigma), heights, np.nan), sigma, correlated)

    return in_parallel(confirmed, chosen)


def _most_useful(crops: Sequence[Crop], most: int) -> list[Crop]:
    """Choose reference views greedily: next comes the one that shows most, is nearest to nadir, and pairs best."""
    worth = {
        crop: np.isfinite(crop.grey).sum() * crop.pixel**2 / (_HALF_WORTH_LEAN + np.hypot(*crop.image.lean))
        for crop in crops
    }
    chosen = [max(crops, key=lambda crop: worth[crop])] if crops else []
    while len(chosen) < most:
        gains = {
            crop: worth[crop] * np.mean([pair_weight(crop.image, each.image) for each in chosen])
            for crop in crops
            if crop not in chosen
        }
        if not any(gains.values()):
            break
        chosen.append(max(gains, key=lambda crop: gains[crop]))
    return chosen if len(chosen) > 1 else []


def _on_cells(maps: Sequence[_HeightMap], block: Grid, pixel: float) -> MedianFusion:
    """Fuse the maps. Where cells are wide, they are fused on a finer lattice and then averaged."""
    split = max(int(ground_size(block) / pixel / _FUSION_CELL), 1)
    lattice = block.with_cell((block.cell[0] / split, block.cell[1] / split))
    merged = fuse_about_median(*np.swapaxes(in_parallel(lambda each: _rasterized(each, lattice), maps), 0, 1))
    if split == 1:
        return merged
    return MedianFusion(*(average_in_squares(lattice, raster, np.zeros(()), split)[1] for raster in merged))


def _rasterized(seen: _HeightMap, grid: Grid) -> FloatArray:
    """Rasterize one height map. Return (3, rows, columns): heights, their sigma and their correlated error."""
    crop, heights = seen.crop, seen.heights
    onto = crop.onto(grid)
    jump = crop.pixel * min(_MAX_SLOPE, _MAX_STRETCH / max(np.hypot(*crop.image.lean), 1e-3))
    places, errors = (
        np.dstack([*onto.of_raster(heights), heights]),
        seen.sigma[..., None] * np.append(onto.per_height, 1),
    )
    rasters = np.full((3, *grid.shape), np.nan)
    if rasterized := rasterize_points(grid.shape, places, errors, seen.correlated / seen.sigma, heights, jump):
        rasters[:, *rasterized.window] = rasterized.state, rasterized.sigma, rasterized.correlated
    return rasters
