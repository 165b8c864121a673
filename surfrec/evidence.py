"""The one language that cameras speak and the engine hears."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surfrec._arrays import FloatArray, IntArray, as_floats
from surfrec.errors import InputError
from surfrec.grid import Grid


class SharedError(NamedTuple):
    """Error that neighbouring data share, so that it does not average away within one image."""

    sigma: FloatArray  # per cell
    length: float  # of its exponential correlation, in cells


class Jumps(NamedTuple):
    """The prior lets the surface jump wherever a rough estimate of it steps by more than `size`."""

    guide: FloatArray  # per cell; NaN where unknown
    size: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """Measurements `values = rows @ state + noise`.

    The state is the grid's cells in row order: heights, or inverse depths in a view.

    Parameters
    ----------
    rows : sparse (measurements, cells). Short rows are cheap. Wide averages are fine too.
    values : one per row.
    noise : standard deviations, one or one per row. 0 means exact.
    tails : the degrees of freedom of Student's t for the noise. Infinite is Gaussian; None is learned.
    learn_noise : the noise is known only up to a factor, which is learned.
    learn_offset : the values are known only up to a constant, which is learned from other data.
    screen : set gross spikes aside.
    linearized : the rows are a tangent at the mean that the camera was given (Wolf 1999, eq. 112).
        The engine then asks again until the mean settles.
    scale_free : the camera cannot tell the state's scale. If other data do, it is asked again with their mean.
    shifts : (measurements, 2) rows and columns from a cell's centre, for points within single cells.
    shared, jumps : see `SharedError` and `Jumps`.
    support : how many measurements fall in each cell, where the rows do not tell.
    layers : rasters to keep with the surface, such as `texture`.
    notes : facts for the report on these data, as JSON holds them.
    name : what to call these data in reports.
    """

    rows: sparse.csr_array
    values: FloatArray
    noise: Any
    _: KW_ONLY
    tails: float | None = np.inf
    learn_noise: bool = False
    learn_offset: bool = False
    screen: bool = False
    linearized: bool = False
    scale_free: bool = False
    shifts: FloatArray | None = None
    shared: SharedError | None = None
    jumps: Jumps | None = None
    support: FloatArray | None = None
    layers: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)
    name: str = "data"

    def __post_init__(self) -> None:
        rows, values = sparse.csr_array(self.rows, dtype=float), as_floats(self.values, "values").ravel()
        noise = as_floats(self.noise, "noise").ravel()
        if len(values) != rows.shape[0] or len(noise) not in (1, len(values)):
            raise InputError(
                f"{self.name}: {rows.shape[0]} rows came with {len(values)} values and {len(noise)} noises."
            )
        if np.isnan(values).any() or not np.isfinite(rows.data).all() or not (noise >= 0).all():
            raise InputError(f"{self.name}: rows and values must be finite, and noise zero or more.")
        if self.tails is not None and not self.tails > 0:
            raise InputError(f"{self.name}: tails must be a positive number of degrees of freedom.")
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        self.__dict__.update(rows=rows, values=values, noise=np.broadcast_to(noise, values.shape))

    @classmethod
    def on_cells(cls, grid: Grid, values: ArrayLike, noise: ArrayLike, **options: Any) -> "Evidence":
        """One value per cell of the grid, NaN where there is none."""
        values = as_floats(values, "values")
        if values.shape != grid.shape:
            raise InputError(f"the values have the shape {values.shape}, but the grid has {grid.shape}.")
        seen = ~np.isnan(values) & grid.inside
        rows = pick_cells(np.flatnonzero(seen), grid.size)
        return cls(rows, values[seen], _chosen(noise, seen), **options)

    @classmethod
    def at(
        cls,
        grid: Grid,
        x: ArrayLike,
        y: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
        *,
        footprint: tuple[float, float] = (0.0, 0.0),
        **options: Any,
    ) -> "Evidence":
        """Values at points, or averages over rectangles of a width and height around them.

        Those that are NaN or off the grid are left out.
        """
        values = as_floats(values, "values")
        rows, shifts, seen = rows_at(grid, x, y, footprint, ~np.isnan(values))
        return cls(rows, values[seen], _chosen(noise, seen), shifts=shifts, **options)


class Camera(Protocol):
    """Anything that turns its data into evidence about a grid.

    It may also have a `grid` and a method `prior_on(grid)`, which `reconstruct` uses unless it is given others.
    """

    def evidence(self, grid: Grid, mean: FloatArray | None) -> Evidence | Iterable[Evidence]:
        """`mean` is None at first. A camera whose evidence is `linearized` is asked again with the state.

        Several pieces in a list enter together. Those from a generator enter in turn, and are dropped.
        """
        ...


def pick_cells(cells: IntArray, size: int) -> sparse.csr_array:
    """Rows that each read one cell."""
    count = len(cells)
    parts = (np.ones(count), cells.astype(np.int32), np.arange(count + 1, dtype=np.int32))
    return sparse.csr_array(parts, shape=(count, size))


def differences(first: IntArray, second: IntArray, size: int) -> sparse.csr_array:
    """Rows that read `x[second] − x[first]`."""
    count = len(first)
    indices = np.column_stack([first, second]).astype(np.int32).ravel()
    indptr = np.arange(0, 2 * count + 1, 2, dtype=np.int32)
    return sparse.csr_array((np.tile([-1.0, 1.0], count), indices, indptr), (count, size))


def rows_at(
    grid: Grid, x: ArrayLike, y: ArrayLike, footprint: tuple[float, float], wanted: Any = True
) -> tuple[sparse.csr_array, FloatArray | None, np.ndarray]:
    """Rows and shifts for points or rectangles, and which of them lie on the grid."""
    row, column = np.broadcast_arrays(*grid.indices(x, y))
    if np.ndim(wanted) and np.shape(wanted) != row.shape:
        raise InputError(f"the positions have the shape {row.shape}, but the values {np.shape(wanted)}.")
    height, width = footprint[1] / grid.cell[1], footprint[0] / grid.cell[0]
    wide = max(height, width) > _POINT_LIKE
    seen = np.array(np.broadcast_to(wanted, row.shape))
    for place, size, extent in zip((row, column), grid.shape, (height, width), strict=True):
        # An average that hangs far over the edge is not an average of what is on the grid.
        margin = min(0.35 * extent, size / 2) if wide else 0.0
        seen &= (place >= margin - 0.5 - 1e-6) & (place <= size - 0.5 - margin + 1e-6)
    places = np.column_stack([row[seen], column[seen]])
    nearest = np.floor(places + 0.5).clip(0, np.subtract(grid.shape, 1))
    cells = nearest[:, 0].astype(np.int64) * grid.shape[1] + nearest[:, 1].astype(np.int64)
    if grid.mask is not None:
        seen[seen] = kept = grid.mask.ravel()[cells]
        places, nearest, cells = places[kept], nearest[kept], cells[kept]
    if wide:
        return _area_rows(grid, places, height, width), None, seen
    shifts = places - nearest
    return pick_cells(cells, grid.size), shifts if np.abs(shifts).max(initial=0) > 1e-3 else None, seen


_POINT_LIKE = 1.2  # cells; smaller footprints attach to one cell, which keeps the factor sparse


def _area_rows(grid: Grid, places: FloatArray, height: float, width: float) -> sparse.csr_array:
    down, down_share = _overlaps(places[:, 0], height, grid.shape[0])
    across, across_share = _overlaps(places[:, 1], width, grid.shape[1])
    shares = down_share[:, :, None] * across_share[:, None, :]
    cells = down[:, :, None] * grid.shape[1] + across[:, None, :]
    touched = shares > 0
    indptr = np.append(0, np.cumsum(touched.sum(axis=(1, 2))))
    return sparse.csr_array((shares[touched], cells[touched], indptr), shape=(len(places), grid.size))


def _overlaps(centre: FloatArray, extent: float, size: int) -> tuple[IntArray, FloatArray]:
    """The cells that intervals cover along one axis, and the share of each."""
    extent = max(extent, 0.01)
    low, high = ((centre[:, None] + 0.5 + side * extent / 2).clip(0, size) for side in (-1, 1))
    cells = np.floor(low).astype(np.int32) + np.arange(min(int(extent) + 2, size), dtype=np.int32)
    shares = np.minimum(cells + 1, high) - np.maximum(cells, low)
    shares[shares < 1e-3] = 0
    return cells, shares / shares.sum(axis=1, keepdims=True)


def _chosen(noise: Any, seen: np.ndarray) -> FloatArray:
    noise = as_floats(noise, "noise")
    if noise.size != 1 and noise.shape != seen.shape:
        raise InputError(f"the noise has the shape {noise.shape}, but the values have {seen.shape}.")
    return noise if noise.size == 1 else noise[seen]
