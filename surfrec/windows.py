"""Rectangular windows of a raster."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray
from surfrec.grid import Grid

Window = tuple[slice, slice]


def bounding_window(marked: BoolArray, within: Window | None = None) -> Window | None:
    """Return the least window that holds the marked cells, or those `within` another. Without any it is None."""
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
    down, across = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return (down, across) if down.start < down.stop and across.start < across.stop else None


def part_of(grid: Grid, window: Window) -> Grid:
    """Return a part of a grid, without the mask."""
    rows, columns = window
    if (rows.start, columns.start, rows.stop, columns.stop) == (0, 0, *grid.shape):
        return grid if grid.mask is None else replace(grid, mask=None)
    return grid.window(rows.start, columns.start, rows.stop - rows.start, columns.stop - columns.start)


def window_of(grid: Grid, window: Window) -> Grid | None:
    """Return a part of a grid with its share of the mask, or None if that is empty."""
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
