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

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec._progress import streamed
from surfrec.cameras.image_filters import as_image, shrink, white_of
from surfrec.cameras.mvs.drape import Drape, moved
from surfrec.cameras.mvs.seamlines import NO_VIEW, Seamlines
from surfrec.cameras.mvs.texture import TextureBlend
from surfrec.cameras.uncertainty.fusion_sigma import nearest_filled
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.windows import Band, Window, bands_of_height, part_of

Contributions = Callable[[TextureBlend, Grid], Iterable[tuple[int, Window, FloatArray]]]

# Chosen for speed and memory.
_SEAM_CELL, _MAX_SEAM_CELLS = 8, 4_000_000  # pixels a side, unless that would make more cells than the second
_BLOCK = 256  # pixels a side
_BYTES_PER_PIXEL = 40  # of a photograph that is open, at most; those may take half of the memory

# The exposure, set by hand.
_PATCH = 8  # seam cells a side, over which a photograph's brightness is compared with the blend's
_DARKEST = 0.02  # of white; it is added to both, so that the noise of shadows does not count
_MAX_GAIN = 2.0  # by which a patch may differ from its photograph's usual gain
_TREND_LENGTH = 0.15  # of the map, over which the cameras must spread for a trend in their gains to count
_WHITE_SAMPLES = 3  # photographs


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
        self._choose_views()
        is_shown = self._views != NO_VIEW
        if (holes := ndimage.binary_fill_holes(is_shown) & ~is_shown & self._has_height).any():
            self._drape = self._drape.lowered_in(self._coarse, holes)
            self._choose_views()
        self._set_exposure()
        self._windows = ndimage.find_objects(self._views + 1)

    def parts(self, gigabytes: float) -> Iterator[tuple[Window, np.ndarray]]:
        """Give blocks of red, green, blue and opacity, as (4, rows, columns) bytes. Those that overlap add up."""
        pixels = max(np.prod(2 * camera.matrix[:2, 2]) for camera in self._photographs.cameras.values())
        max_at_once = max(gigabytes * 1e9 / 2 // (_BYTES_PER_PIXEL * pixels + 1), 1)
        used = [index for index, window in enumerate(self._windows) if window]
        for blocks in streamed("making the orthophoto", self._blocks_of, used, max_at_once):
            yield from blocks

    def _choose_views(self) -> None:
        heights = self._drape.heights_on(self._coarse)
        self._has_height, self._heights = np.isfinite(heights), nearest_filled(heights)[0]
        is_near = ndimage.maximum_filter(self._has_height, 2 * _PATCH + 1)
        blend = TextureBlend(replace(self._coarse, mask=is_near), self._heights, unknown_weight=1.0)
        self._views, self._colours = Seamlines.of(
            self._coarse.shape, self._photographs.contributions(blend, self._coarse)
        )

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
        trend = np.linalg.solve(places.T @ places + stiffness, places.T @ np.log([gains[k].mean() for k in cameras]))
        self._colours *= np.exp((middle - np.moveaxis(np.indices(self._coarse.shape), 0, -1)) @ trend)[..., None]

        sampled = (np.asarray(images[k]) for k in list(cameras)[:: -(-len(cameras) // _WHITE_SAMPLES)])
        usual = np.median([white_of(each) if each.dtype == np.uint8 else 255 for each in sampled])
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
                part = part_of(self._pixels, (rows.core, columns.core))
                world = part.world_points(*part.centres(), self._drape.heights_on(part))
                seen, block = self._photographs.cameras[index].project(world), np.zeros((4, *part.shape), np.uint8)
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


def _medians(values: FloatArray) -> FloatArray:
    """Return medians along the last axis, without NaN. NumPy's own is slow, and warns where all are NaN."""
    middle: IntArray = np.isfinite(values).sum(axis=-1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]


@subroutine
def _between(table: FloatArray, y: float, x: float, band: int) -> float:
    y, x = min(max(y, 0.0), table.shape[0] - 1.0), min(max(x, 0.0), table.shape[1] - 1.0)
    top, left = int(y), int(x)
    bottom, right = min(top + 1, table.shape[0] - 1), min(left + 1, table.shape[1] - 1)
    upper = table[top, left, band] + (x - left) * (table[top, right, band] - table[top, left, band])
    lower = table[bottom, left, band] + (x - left) * (table[bottom, right, band] - table[bottom, left, band])
    return upper + (y - top) * (lower - upper)


@subroutine
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Return those of Keys (1981) on four pixels. Linear ones would cost a fifth of the finest contrast."""
    return ((1 - t / 2) * t - 0.5) * t, (1.5 * t - 2.5) * t * t + 1, ((2 - 1.5 * t) * t + 0.5) * t, (t - 1) * t * t / 2


@kernel
def _rectify(
    seen: FloatArray, image: FloatArray, table: FloatArray, first: FloatArray, factor: int, block: np.ndarray
) -> None:
    """Fill a block from a photograph. `seen` is each pixel's column, row and depth there.

    The `table` is on the seam cells, among which the block starts at `first`. It has three gains, and marks this view's
    cells and those of any view. Interpolating those marks feathers the seamlines.
    """
    rows, columns, bands = image.shape
    for i in range(seen.shape[0]):
        for j in range(seen.shape[1]):
            at_y, at_x = first[0] + i / factor, first[1] + j / factor
            own, covered = _between(table, at_y, at_x, 3), _between(table, at_y, at_x, 4)
            if not (own > 0 and covered >= 0.5 and seen[i, j, 2] > 0):
                continue
            x, y = min(max(seen[i, j, 0], 0.0), columns - 1.0), min(max(seen[i, j, 1], 0.0), rows - 1.0)
            down, across = _cubic_weights(y - int(y)), _cubic_weights(x - int(x))
            red = green = blue = 0.0
            for a in range(4):
                row = image[min(max(int(y) + a - 1, 0), rows - 1)]
                for b in range(4):
                    column, weight = min(max(int(x) + b - 1, 0), columns - 1), down[a] * across[b]
                    red += weight * row[column, 0]
                    green += weight * row[column, bands // 2]
                    blue += weight * row[column, bands - 1]
            if np.isnan(red):  # it is masked
                continue
            for band, level in enumerate((red, green, blue)):
                block[band, i, j] = (
                    min(max(level * _between(table, at_y, at_x, band), 0.0), 255.0) * own / covered + 0.5
                )
            block[3, i, j] = 255
