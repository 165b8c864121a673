"""A true orthophoto at the photographs' own resolution, made a photograph and a block at a time.

Each place shows the one photograph that `seamlines.py` chose, projected onto the surface. Only its brightness over
wide areas follows the blend of all views, so that no step in exposure shows at a seamline.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._progress import streamed
from surfrec._threads import in_parallel
from surfrec.cameras.image_filters import as_image, bicubic_colour, bilinear, shrink, white_of
from surfrec.cameras.mvs.drape import Drape, moved
from surfrec.cameras.mvs.seamlines import NO_VIEW, Seamlines
from surfrec.cameras.mvs.texture import TextureBlend
from surfrec.cameras.uncertainty.fusion_sigma import nearest_filled
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.windows import Band, Window, bands_of_height, bounding_window, decimated_grid, part_of, window_of

Contributions = Callable[[TextureBlend, Grid], Iterable[tuple[int, Window, FloatArray]]]

# Chosen for speed and memory.
_SEAM_CELL, _MAX_SEAM_CELLS = 8, 4_000_000  # pixels a side, unless that would make more cells than the second
_BLOCK = 256  # pixels a side
_NODE_STEP = 2  # pixels between the places that are projected, which is a cell of the usual surface
_BYTES_PER_PIXEL = 40  # of a photograph that is open, at most; those may take half of the memory

# The exposure, set by hand.
_PATCH = 8  # seam cells a side, over which a photograph's brightness is compared with the blend's
_DARKEST = 0.02  # of white; it is added to both, so that the noise of shadows does not count
_MAX_GAIN = 2.0  # by which a patch may differ from its photograph's usual gain
_TREND_LENGTH = 0.15  # of the map, over which the cameras must spread for a trend in their gains to count
_WHITE_SAMPLES = 4  # photographs


class PosedPhotographs(NamedTuple):
    """The cameras and the exposure gains of the views that are used, by index, and what each adds to any blend."""

    images: Sequence[ArrayLike]
    cameras: Mapping[int, Pinhole]
    gains: Mapping[int, FloatArray]
    contributions: Contributions


class Orthomosaic:
    """Photographs draped on a surface, on the pixels of a `grid`."""

    def __init__(self, grid: Grid, drape: Drape, photographs: PosedPhotographs) -> None:
        self.grid, self._photographs = grid, photographs
        self._pixels = moved(grid, np.array(drape.shift))
        self._factor = factor = max(_SEAM_CELL, math.ceil((grid.size / _MAX_SEAM_CELLS) ** 0.5))
        shape = math.ceil(grid.shape[0] / factor), math.ceil(grid.shape[1] / factor)
        self._coarse = replace(self._pixels, shape=shape, cell=(factor * grid.cell[0], factor * grid.cell[1]))
        self._drape = drape.without_specks(self._coarse).without_ramps(self._coarse)
        heights = self._drape.heights_on(self._coarse)
        self._heights = nearest_filled(heights)[0]
        self._views, self._colours = self._seamlines_in(ndimage.maximum_filter(np.isfinite(heights), 2 * _PATCH + 1))
        self._close_holes(np.isfinite(heights))
        self._set_exposure()
        self._windows = ndimage.find_objects(self._views + 1)

    def parts(self, gigabytes: float) -> Iterator[tuple[Window, np.ndarray]]:
        """Give blocks of red, green, blue and opacity, as (4, rows, columns) bytes. Those that overlap add up."""
        pixels = max(np.prod(2 * camera.matrix[:2, 2]) for camera in self._photographs.cameras.values())
        max_at_once = max(gigabytes * 1e9 / 2 // (_BYTES_PER_PIXEL * pixels + 1), 1)
        used = [index for index, window in enumerate(self._windows) if window]
        for blocks in streamed("making the orthophoto", self._blocks_of, used, max_at_once):
            yield from blocks

    def _seamlines_in(self, cells: BoolArray) -> Seamlines:
        found = Seamlines(np.full(cells.shape, NO_VIEW), np.full((*cells.shape, 3), np.nan, np.float32))
        if (window := bounding_window(cells)) and (part := window_of(replace(self._coarse, mask=cells), window)):
            blend = TextureBlend(part, self._heights[window], unknown_weight=1.0)
            own = Seamlines.of(part.shape, self._photographs.contributions(blend, part))
            found.views[window], found.colours[window] = own
        return found

    def _close_holes(self, has_height: BoolArray) -> None:
        is_shown = self._views != NO_VIEW
        holes = ndimage.maximum_filter(ndimage.binary_fill_holes(is_shown) & ~is_shown & has_height, 5)
        if holes.any():
            self._drape = self._drape.lowered_in(self._coarse, holes)
            self._heights = nearest_filled(self._drape.heights_on(self._coarse))[0]
            again = self._seamlines_in(ndimage.maximum_filter(holes, 2 * _PATCH + 1))
            self._views[holes], self._colours[holes] = again.views[holes], again.colours[holes]

    def _set_exposure(self) -> None:
        """Scale the blend to bytes, as bright as the photographs are unless that would clip it.

        Ground looks brighter with the sun behind the camera, so gains that are chained from view to view drift across a
        flight. That trend is taken out.
        """
        images, cameras, gains, _ = self._photographs
        x, y, _ = self._coarse.from_world(np.array([camera.centre for camera in cameras.values()]))
        places = np.transpose(self._coarse.indices(x, y))
        middle, stiffness = places.mean(axis=0), (_TREND_LENGTH * max(self._coarse.shape)) ** 2 * np.eye(2)
        places -= middle
        log_gains = np.log([gains[index].mean() for index in cameras])
        trend = np.linalg.solve(places.T @ places + stiffness, places.T @ log_gains)
        self._colours *= np.exp((middle - np.moveaxis(np.indices(self._coarse.shape), 0, -1)) @ trend)[..., None]

        # The blend is of photographs that were each scaled to their own white, and then by a gain.
        sampled = list(zip(cameras, np.exp(log_gains - places @ trend), strict=True))
        sampled = sampled[:: -(-len(sampled) // _WHITE_SAMPLES)]
        usual = np.median(in_parallel(lambda each: _white_in_bytes(np.asarray(images[each[0]]), each[1]), sampled))
        self._white = float(min(usual, 255 / white_of(self._colours)))

    def _blocks_of(self, index: int) -> list[tuple[Window, np.ndarray]]:
        image, factor = as_image(self._photographs.images[index], "a photograph", compact=True), self._factor
        spans = zip(self._windows[index], self._coarse.shape, strict=True)
        down, across = (Band.around(span, 3 * _PATCH, size).window for span, size in spans)
        views, gains = self._views[down, across], self._gains(index, image, (down, across))
        table = np.dstack([gains, views == index, views != NO_VIEW]).astype(np.float32)
        is_touched, blocks = ndimage.maximum_filter(views == index, 3), []
        for rows, columns in product(*(bands_of_height(size, _BLOCK) for size in self.grid.shape)):
            starts = np.array([rows.core.start - factor * down.start, columns.core.start - factor * across.start])
            cells = tuple(slice(max(start // factor, 0), max(-(-(start + _BLOCK) // factor), 0)) for start in starts)
            if is_touched[cells].any():
                block = np.zeros(
                    (4, rows.core.stop - rows.core.start, columns.core.stop - columns.core.start), np.uint8
                )
                around = self._pixels.window(rows.core.start, columns.core.start, *np.add(block.shape[1:], _NODE_STEP))
                nodes = decimated_grid(around, _NODE_STEP)
                world = nodes.world_points(*nodes.centres(), self._drape.heights_on(nodes))
                seen = self._photographs.cameras[index].project(world)
                _rectify(seen, image, table, (starts + 0.5) / factor - 0.5, factor, block)
                blocks.append(((rows.core, columns.core), block))
        return blocks

    def _gains(self, index: int, image: FloatArray, window: Window) -> FloatArray:
        """Return, on some seam cells, the smooth factors that take a photograph's colours to the blend's.

        They come from medians, so a car that is in only one of the two leaves no halo.
        """
        part, factor = part_of(self._coarse, window), min(_SEAM_CELL, *image.shape[:2])
        small, camera = shrink(image, factor), self._photographs.cameras[index].scaled(1 / factor)
        x, y, _ = np.moveaxis(camera.project(part.world_points(*part.centres(), self._heights[window])), -1, 0)
        own = np.dstack(
            [ndimage.map_coordinates(band, [y, x], order=1, cval=np.nan) for band in np.moveaxis(small, -1, 0)]
        )
        ratios = np.log(self._white * (self._colours[window] + _DARKEST) / (own.clip(0) + _DARKEST * white_of(small)))
        usual = np.nan_to_num(_medians(ratios.reshape(-1, 3).T), nan=np.log(self._white / white_of(small)))
        brightness = np.mean(ratios - usual, axis=-1)  # and not the colour, which a neighbour's trees would tint
        padded = np.pad(brightness, [(0, -size % _PATCH) for size in part.shape], constant_values=np.nan)
        rows, columns = (size // _PATCH for size in padded.shape)
        medians = _medians(padded.reshape(rows, _PATCH, columns, _PATCH).swapaxes(1, 2).reshape(rows, columns, -1))
        local = nearest_filled(medians)[0] if np.isfinite(medians).any() else np.zeros(medians.shape)
        local = ndimage.gaussian_filter(ndimage.median_filter(local, 3), 1).clip(*np.log([1 / _MAX_GAIN, _MAX_GAIN]))
        places = (np.indices(part.shape) + 0.5) / _PATCH - 0.5
        return np.exp(usual + ndimage.map_coordinates(local, places, order=1, mode="nearest")[..., None])


def _white_in_bytes(image: np.ndarray, gain: float) -> float:
    return white_of(image) / gain if image.dtype == np.uint8 else 255


def _medians(values: FloatArray) -> FloatArray:
    """Return medians along the last axis, without NaN. NumPy's own is slow, and warns where all are NaN."""
    middle: IntArray = np.isfinite(values).sum(axis=-1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]


@kernel
def _rectify(
    seen: FloatArray, image: FloatArray, table: FloatArray, first: FloatArray, factor: int, block: np.ndarray
) -> None:
    """Fill a block from a photograph. `seen` is the column, row and depth there of every `_NODE_STEP`-th pixel.

    The `table` is on the seam cells, among which the block starts at `first`. It has three gains, and marks this view's
    cells and those of any view. Interpolating those marks feathers the seamlines.
    """
    for i in range(block.shape[1]):
        for j in range(block.shape[2]):
            at_y, at_x = first[0] + i / factor, first[1] + j / factor
            own = bilinear(table, at_y, at_x, 3)
            if own == 0:
                continue
            covered, node_y, node_x = bilinear(table, at_y, at_x, 4), i / _NODE_STEP, j / _NODE_STEP
            x, y = bilinear(seen, node_y, node_x, 0), bilinear(seen, node_y, node_x, 1)
            if covered < 0.5 or np.isnan(x):
                continue
            red, green, blue = bicubic_colour(image, y, x)
            if np.isnan(red):  # it is masked
                continue
            for band, level in enumerate((red, green, blue)):
                block[band, i, j] = (
                    min(max(level * bilinear(table, at_y, at_x, band), 0.0), 255.0) * own / covered + 0.5
                )
            block[3, i, j] = 255
