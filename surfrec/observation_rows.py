"""Rows of the observation matrix: they read a grid's cells singly, in differences, at points, or as averages."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.exceptions import InputError
from surfrec.grid import Grid

_POINT_LIKE = 1.2  # cells; smaller footprints attach to one cell, which keeps the factor sparse
_ON_CENTRE = 1e-3  # cells; a point that is nearer than this to a cell's centre is that cell


class Places(NamedTuple):
    """What is read of a surface: `rows` over its cells and, for points, their `shifts` from the cells' centres.

    `shifts` is (points, 2), in rows and columns. It is None where every point is a centre, and for averages.
    """

    rows: sparse.csr_array
    shifts: FloatArray | None = None

    def read(self, raster: FloatArray) -> FloatArray:
        """Read a known raster here. A point is its cell, plus the raster's slope times its shift."""
        values = self.rows @ raster.ravel()
        if self.shifts is None:
            return values
        for axis, size in enumerate(raster.shape):
            if size > 1:
                slope = np.nan_to_num(np.gradient(raster, axis=axis))
                values += self.shifts[:, axis] * (self.rows @ slope.ravel())
        return values


def pick_cells(cells: IntArray, size: int) -> sparse.csr_array:
    """Return rows that each read one cell."""
    count = len(cells)
    parts = (np.ones(count), cells.astype(np.int32), np.arange(count + 1, dtype=np.int32))
    return sparse.csr_array(parts, shape=(count, size))


def differences(first: IntArray, second: IntArray, size: int) -> sparse.csr_array:
    """Return rows that read `x[second] − x[first]`."""
    count = len(first)
    indices = np.column_stack([first, second]).astype(np.int32).ravel()
    indptr = np.arange(0, 2 * count + 1, 2, dtype=np.int32)
    return sparse.csr_array((np.tile([-1.0, 1.0], count), indices, indptr), (count, size))


def row_sums(rows: sparse.csr_array) -> FloatArray:
    """Return what each row reads of a surface that is 1 everywhere. Differences read exactly 0."""
    ones = np.ones(rows.shape[1])
    sums = rows @ ones
    if rows.nnz and rows.data.min() < 0:
        sums[np.abs(sums) <= 1e-10 * (abs(rows) @ ones)] = 0
    return sums


def places_at(
    grid: Grid,
    x: ArrayLike,
    y: ArrayLike,
    footprint: tuple[float, float] = (0, 0),
    wanted: BoolArray | None = None,
) -> tuple[Places, BoolArray]:
    """Return the places of the wanted points or rectangles that lie on the grid, and which ones those are."""
    row, column = np.broadcast_arrays(*grid.indices(x, y))
    if wanted is not None and wanted.ndim and wanted.shape != row.shape:
        raise InputError(f"the positions have the shape {row.shape}, but the values {wanted.shape}.")
    height, width = footprint[1] / grid.cell[1], footprint[0] / grid.cell[0]
    is_wide = max(height, width) > _POINT_LIKE

    on_grid = np.array(np.broadcast_to(True if wanted is None else wanted, row.shape))
    for place, size, extent in zip((row, column), grid.shape, (height, width), strict=True):
        # An average that hangs far over the edge is not an average of what is on the grid.
        margin = min(0.35 * extent, size / 2) if is_wide else 0.0
        on_grid &= (place >= margin - 0.5 - 1e-6) & (place <= size - 0.5 - margin + 1e-6)

    positions = np.column_stack([row[on_grid], column[on_grid]])
    nearest = np.floor(positions + 0.5).clip(0, np.subtract(grid.shape, 1))
    cells = nearest[:, 0].astype(np.int64) * grid.shape[1] + nearest[:, 1].astype(np.int64)
    if grid.mask is not None:
        unmasked = grid.mask.ravel()[cells]
        on_grid[on_grid] = unmasked
        positions, nearest, cells = positions[unmasked], nearest[unmasked], cells[unmasked]

    if is_wide:
        return Places(area_averages(grid, positions, height, width)), on_grid
    shifts = positions - nearest
    is_shifted = np.abs(shifts).max(initial=0) > _ON_CENTRE
    return Places(pick_cells(cells, grid.size), shifts if is_shifted else None), on_grid


def area_averages(grid: Grid, positions: FloatArray, height: float, width: float) -> sparse.csr_array:
    """Return rows that average rectangles of this many cells about rows and columns, as far as they lie on the grid."""
    down, down_fraction = _overlaps(positions[:, 0], height, grid.shape[0])
    across, across_fraction = _overlaps(positions[:, 1], width, grid.shape[1])
    fractions = down_fraction[:, :, None] * across_fraction[:, None, :]
    cells = down[:, :, None] * grid.shape[1] + across[:, None, :]
    touched = fractions > 0
    indptr = np.append(0, np.cumsum(touched.sum(axis=(1, 2))))
    return sparse.csr_array((fractions[touched], cells[touched], indptr), shape=(len(positions), grid.size))


def _overlaps(centre: FloatArray, extent: float, size: int) -> tuple[IntArray, FloatArray]:
    """Return the cells that intervals cover along one axis, and the fraction of each."""
    extent = max(extent, 0.01)
    low = (centre[:, None] + 0.5 - extent / 2).clip(0, size)
    high = (centre[:, None] + 0.5 + extent / 2).clip(0, size)
    cells = np.floor(low).astype(np.int32) + np.arange(min(int(extent) + 2, size), dtype=np.int32)
    fractions = np.minimum(cells + 1, high) - np.maximum(cells, low)
    fractions[fractions < 1e-3] = 0
    return cells, fractions / fractions.sum(axis=1, keepdims=True)
