"""A true orthophoto at the photographs' own resolution, made a photograph and a block at a time.

Each place shows the one photograph that `seamlines.py` chose, projected onto the surface. Only its brightness over
wide areas follows the blend of all views, so that no step in exposure shows at a seamline.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from surfrec._arrays import FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec._lazy import cached_property
from surfrec._progress import streamed
from surfrec.cameras.image_filters import as_image, shrink, white_of
from surfrec.cameras.mvs.seamlines import NO_VIEW, Seamlines
from surfrec.cameras.mvs.texture import TextureBlend
from surfrec.cameras.uncertainty.fusion_sigma import nearest_filled
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.windows import Band, Window, bands_of_height, part_of

HeightsOn = Callable[[Grid], FloatArray]  # the surface at the centres of any grid's cells, with NaN beyond it
Contributions = Callable[[TextureBlend, Grid], Iterable[tuple[int, Window, FloatArray]]]

# Chosen for speed and memory.
_SEAM_CELL, _MAX_SEAM_CELLS = 8, 4_000_000  # pixels a side, unless that would make more cells than the second
_BLOCK = 256  # pixels a side
_BYTES_PER_PIXEL = 40  # of a photograph that is open, at most; those may take half of the memory
_FITTED_CELLS = 250_000

# The exposure, set by hand.
_PATCH = 8  # seam cells a side, over which a photograph's brightness is compared with the blend's
_DARKEST = 0.02  # of white; it is added to both, so that the noise of shadows does not count
_MAX_GAIN = 2.0  # by which a patch may differ from its photograph's usual gain
_WHITE_SAMPLES = 3  # photographs


@dataclass(frozen=True)
class Orthomosaic:
    """Photographs on a `grid`. `contributions` gives what each view adds to a blend on any grid."""

    grid: Grid
    heights_on: HeightsOn
    images: Sequence[ArrayLike]
    cameras: Mapping[int, Pinhole]
    contributions: Contributions
    shift: tuple[float, float] = (0.0, 0.0)

    @property
    def grid_on_map(self) -> Grid:
        """The grid is in the frame of the poses, which may lie off the map by a `shift`."""
        return _moved(self.grid, -np.array(self.shift))

    def parts(self, gigabytes: float) -> Iterator[tuple[Window, np.ndarray]]:
        """Give blocks of red, green, blue and opacity, as (4, rows, columns) bytes. Those that overlap add up."""
        _ = self._white, self._windows  # before the threads need them
        pixels = max(np.prod(2 * camera.matrix[:2, 2]) for camera in self.cameras.values())
        max_at_once = max(gigabytes * 1e9 / 2 // (_BYTES_PER_PIXEL * pixels + 1), 1)
        used = [int(index) for index in np.unique(self._seamlines.views) if index != NO_VIEW]
        for blocks in streamed("making the orthophoto", self._blocks_of, used, max_at_once):
            yield from blocks

    @cached_property
    def _factor(self) -> int:
        return max(_SEAM_CELL, math.ceil((self.grid.size / _MAX_SEAM_CELLS) ** 0.5))

    @cached_property
    def _coarse(self) -> Grid:
        shape = tuple(-(-size // self._factor) for size in self.grid.shape)
        return replace(self.grid, shape=shape, cell=tuple(self._factor * size for size in self.grid.cell))

    @cached_property
    def _coarse_heights(self) -> FloatArray:
        return nearest_filled(self.heights_on(self._coarse))[0]

    @cached_property
    def _seamlines(self) -> Seamlines:
        blend = TextureBlend(self._coarse, self._coarse_heights, unknown_weight=1.0)
        return Seamlines.of(self._coarse.shape, self.contributions(blend, self._coarse))

    @cached_property
    def _windows(self) -> list[Window | None]:
        """The window of each view's cells, by its index."""
        return ndimage.find_objects(self._seamlines.views + 1)

    @cached_property
    def _white(self) -> float:
        """The level of the blend's white. Photographs of 8 bits keep their brightness, and others are stretched."""
        sampled = (np.asarray(self.images[k]) for k in list(self.cameras)[:: -(-len(self.cameras) // _WHITE_SAMPLES)])
        return float(np.median([white_of(each) if each.dtype == np.uint8 else 255 for each in sampled]))

    def _blocks_of(self, index: int) -> list[tuple[Window, np.ndarray]]:
        image, factor, own = (
            as_image(self.images[index], "a photograph", compact=True),
            self._factor,
            self._windows[index],
        )
        assert own is not None
        down, across = (
            Band.around(span, 3 * _PATCH, size).window for span, size in zip(own, self._coarse.shape, strict=True)
        )
        views, gains = self._seamlines.views[down, across], self._gains(index, image, (down, across))
        table = np.dstack([gains, views == index, views != NO_VIEW]).astype(np.float32)
        is_touched, blocks = ndimage.maximum_filter(views == index, 3), []
        for rows, columns in product(*(bands_of_height(size, _BLOCK) for size in self.grid.shape)):
            window = rows.core, columns.core
            starts = np.subtract([span.start for span in window], [factor * down.start, factor * across.start])
            cells = tuple(slice(max(start // factor, 0), max((start + _BLOCK) // factor + 1, 0)) for start in starts)
            if is_touched[cells].any():
                part = part_of(self.grid, window)
                world = part.world_points(*part.centres(), self.heights_on(part))
                block = np.zeros((4, *part.shape), np.uint8)
                _rectify(self.cameras[index].project(world), image, table, (starts + 0.5) / factor - 0.5, factor, block)
                blocks.append((window, block))
        return blocks

    def _gains(self, index: int, image: FloatArray, window: Window) -> FloatArray:
        """Return, on some seam cells, the smooth factors that take a photograph's colours to the blend's.

        They come from medians, so a car that is in only one of the two leaves no halo.
        """
        part, factor = part_of(self._coarse, window), min(_SEAM_CELL, *image.shape[:2])
        small, camera = shrink(image, factor), self.cameras[index].scaled(1 / factor)
        x, y, _ = np.moveaxis(camera.project(part.world_points(*part.centres(), self._coarse_heights[window])), -1, 0)
        own = np.dstack(
            [ndimage.map_coordinates(band, [y, x], order=1, cval=np.nan) for band in np.moveaxis(small, -1, 0)]
        )
        ratios = np.log(
            self._white * (self._seamlines.colours[window] + _DARKEST) / (own.clip(0) + _DARKEST * white_of(small))
        )
        usual = np.nan_to_num(_medians(ratios.reshape(-1, 3).T), nan=np.log(self._white / white_of(small)))
        padded = np.pad(ratios, [*((0, -size % _PATCH) for size in part.shape), (0, 0)], constant_values=np.nan)
        rows, columns = (size // _PATCH for size in padded.shape[:2])
        patches = (
            padded.reshape(rows, _PATCH, columns, _PATCH, 3).transpose(4, 0, 2, 1, 3).reshape(3, rows, columns, -1)
        )
        places, gains = (np.indices(part.shape) + 0.5) / _PATCH - 0.5, []
        for level, medians in zip(usual, _medians(patches), strict=True):
            local = nearest_filled(medians - level)[0] if np.isfinite(medians).any() else np.zeros(medians.shape)
            local = ndimage.gaussian_filter(ndimage.median_filter(local, 3), 1).clip(
                *np.log([1 / _MAX_GAIN, _MAX_GAIN])
            )
            gains.append(np.exp(level + ndimage.map_coordinates(local, places, order=1, mode="nearest")))
        return np.dstack(gains)


def in_frame_of_poses(mosaic: Orthomosaic, modes: Mapping[str, Mapping[str, float]], points: FloatArray) -> Orthomosaic:
    """Undo what control or other data did to the surface, as its `modes` report, since the poses did not move with it.

    Its rise, tilt and doming are found from some `points` that the photographs saw.
    """
    from scipy.optimize import least_squares

    if not any(mode["value"] for mode in modes.values()):
        return mosaic
    shift = np.array([modes.get(name, {"value": 0.0})["value"] for name in ("shift_east", "shift_north")])
    grid = _moved(mosaic.grid, shift)
    overview = grid.with_cell(grid.cell[0] * max((grid.size / _FITTED_CELLS) ** 0.5, 1))
    x, y, z = grid.from_world(points)
    above = z - ndimage.map_coordinates(
        mosaic.heights_on(_moved(overview, -shift)), overview.indices(x, y), order=1, cval=np.nan
    )

    def terms(x: FloatArray, y: FloatArray) -> FloatArray:
        down, across = (place / max(grid.shape) for place in grid.indices(x, y))
        return np.stack([np.ones_like(x), down, across, down**2, down * across, across**2], axis=-1)

    known, factors = np.isfinite(above), np.zeros(6)
    if known.any():
        design, factors[0] = terms(x[known], y[known]), np.median(above[known])
        factors = least_squares(
            lambda each: design @ each - above[known], factors, loss="soft_l1", f_scale=grid.cell[0]
        ).x

    def heights_on(part: Grid) -> FloatArray:
        return mosaic.heights_on(_moved(part, -shift)) + terms(*part.centres()) @ factors

    return replace(mosaic, grid=grid, heights_on=heights_on, shift=tuple(shift))


def _moved(grid: Grid, shift: FloatArray) -> Grid:
    return replace(grid, origin=tuple(np.add(grid.origin, shift).tolist()))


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
            own = _between(table, at_y, at_x, 3)
            if not (own > 0 and seen[i, j, 2] > 0 and (covered := _between(table, at_y, at_x, 4)) >= 0.5):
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
