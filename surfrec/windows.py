"""Rectangular windows of a raster, and the one way in which a raster is cut into overlapping pieces.

A piece has a `core`, which it is responsible for, and a larger `window`, which it is computed on so that its edge
leaves no trace. `inner` crops a result on the window back to the core.
"""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray
from surfrec.grid import Grid

Window = tuple[slice, slice]


class Band(NamedTuple):
    """A piece along one axis, most often some whole rows."""

    core: slice
    window: slice

    @classmethod
    def around(cls, core: slice, margin: int, size: int) -> "Band":
        """Add a margin on both sides, as far as an axis of this `size` reaches."""
        return cls(core, slice(max(core.start - margin, 0), min(core.stop + margin, size)))

    @property
    def inner(self) -> slice:
        return slice(self.core.start - self.window.start, self.core.stop - self.window.start)


class Block(NamedTuple):
    """A piece along both axes."""

    core: Window
    window: Window

    @classmethod
    def crossing(cls, down: Band, across: Band) -> "Block":
        return cls((down.core, across.core), (down.window, across.window))

    @property
    def inner(self) -> Window:
        return relative_to(self.core, self.window)


def bands_of_height(size: int, height: int, margin: int = 0) -> list[Band]:
    """Cut an axis into bands of this height. The last has what is left."""
    return [Band.around(slice(top, min(top + height, size)), margin, size) for top in range(0, size, height)]


def equal_bands(size: int, count: int, margin: int = 0) -> list[Band]:
    """Cut an axis into this many bands, whose heights differ by one at most."""
    return [Band.around(slice(size * k // count, size * (k + 1) // count), margin, size) for k in range(count)]


def equal_blocks(shape: tuple[int, ...], longest: float, margin: int = 0) -> list[Block]:
    """Cut a raster into blocks of about one size, row by row. No core has a side longer than `longest`."""
    down, across = (equal_bands(size, math.ceil(size / longest), margin) for size in shape)
    return [Block.crossing(*bands) for bands in product(down, across)]


def spread_windows(shape: tuple[int, ...], side: int, per_axis: int) -> list[Window]:
    """Return square windows that sample a raster, up to `per_axis` along each axis. They cover a small one."""
    down, across = (
        [slice(start, min(start + side, size)) for start in range(0, size, max(size // per_axis + 1, side))]
        for size in shape
    )
    return list(product(down, across))


def bounding_window(marked: BoolArray, within: Window | None = None) -> Window | None:
    """Return the smallest window that holds the marked cells, or those `within` another window; None if none is."""
    part, corner = (marked, (0, 0)) if within is None else (marked[within], (within[0].start, within[1].start))
    if not (rows := np.flatnonzero(part.any(axis=1))).size:
        return None
    columns = np.flatnonzero(part[rows[0] : rows[-1] + 1].any(axis=0))
    down, across = (
        slice(int(k + each[0]), int(k + each[-1] + 1)) for k, each in zip(corner, (rows, columns), strict=True)
    )
    return down, across


def relative_to(window: Window, other: Window) -> Window:
    """Return a window counted from the corner of another."""
    down, across = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, other, strict=True))
    return down, across


def overlap_of(first: Window, second: Window) -> Window | None:
    """Return the cells that two windows have in common, or None."""
    down, across = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return (down, across) if down.start < down.stop and across.start < across.stop else None


def part_of(grid: Grid, window: Window) -> Grid:
    """Return a part of a grid, without the mask."""
    rows, columns = window
    if (rows.start, columns.start, rows.stop, columns.stop) == (0, 0, *grid.shape):
        return grid if grid.mask is None else replace(grid, mask=None)
    return grid.window(rows.start, columns.start, rows.stop - rows.start, columns.stop - columns.start)


def decimated_grid(grid: Grid, stride: int) -> Grid:
    """Return the grid whose cells have the centres of every n-th cell, without the mask."""
    x, y = grid.coordinates(-stride / 2, -stride / 2)
    shape = (math.ceil(grid.shape[0] / stride), math.ceil(grid.shape[1] / stride))
    cell = (grid.cell[0] * stride, grid.cell[1] * stride)
    return replace(grid, shape=shape, cell=cell, origin=(float(x), float(y)), mask=None)


def window_of(grid: Grid, window: Window) -> Grid | None:
    """Return a part of a grid with its fraction of the mask, or None if that is empty."""
    if grid.mask is None:
        return part_of(grid, window)
    return replace(part_of(grid, window), mask=grid.mask[window]) if grid.mask[window].any() else None


def window_over(grid: Grid, x: ArrayLike, y: ArrayLike, margin: int = 0) -> Window | None:
    """Return the cells of a grid that the box around some points touches, with a margin; or None."""
    down, across = (
        slice(int(np.floor(np.nanmin(places) + 0.5)) - margin, int(np.ceil(np.nanmax(places) + 0.5)) + margin)
        for places in np.clip(grid.indices(x, y), -1e9, 1e9)
    )
    return overlap_of((down, across), (slice(0, grid.shape[0]), slice(0, grid.shape[1])))
