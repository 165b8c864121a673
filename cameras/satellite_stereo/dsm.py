"""Measure a grid's heights from satellite images, one block of it at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import in_steps
from surfrec._threads import in_parallel
from surfrec.cameras.heights import average_in_squares
from surfrec.cameras.image_filters import split_evenly
from surfrec.cameras.mvs.consistency import confirm
from surfrec.cameras.mvs.depth_fusion import lay_on
from surfrec.cameras.satellite_stereo.dsm_height_maps import Crop, find_heights, merit_of
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.cameras.satellite_stereo.search_volume import Span
from surfrec.grid import Grid, ground_size

_BLOCK = 1200  # pixels a side, at most, as they are matched
_FINEST_CELL = 4.0  # pixels; images are shrunk for cells that are at least twice as wide
_MOST_VIEWS = 4  # that get a height map of their own
_FIRST_LOOK = 6  # the factor by which images are shrunk, to find a block's lowest and highest
_PIT, _TOWER = 15.0, 60.0  # pixels of height that such a look may miss
_AGREEMENT = 6.0  # times the common error, which makes about a pixel
_STEEPEST, _MOST_STRETCH = 8.0, 1.5  # pixels between neighbours, in height and across the ground, of a jump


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
