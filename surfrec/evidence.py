"""Evidence: the linear measurement model that every camera gives to the filter."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, as_floats, set_fields
from surfrec.error_model import Field, Mode, SharedError, SourceError, Term, Terms, as_terms
from surfrec.exceptions import InputError
from surfrec.geometry.units import conversion
from surfrec.grid import Grid
from surfrec.observation_rows import Places, pick_cells, places_at


class Jumps(NamedTuple):
    """The prior lets the surface jump wherever a rough estimate of it steps by more than `size`.

    Parameters
    ----------
    guide : ndarray
        The rough estimate in each cell of the grid, with NaN where there is none.
    size : float
        The smallest step between neighbouring cells that is a jump.

    Examples
    --------
    >>> cliff = np.tile([0.0, 0.0, 9.0, 9.0], (4, 1))
    >>> Evidence.on_cells(Grid((4, 4)), cliff, noise=0.1, jumps=Jumps(cliff, size=3)).jumps.size
    3
    """

    guide: FloatArray
    size: float


class DisparityScale(NamedTuple):
    """A stereo pair's disparity in pixels is `scale · state − offset`."""

    scale: float
    offset: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """Measurements of the form `values = rows @ state + noise`.

    The state is the grid's cells in row order: heights, or inverse depths in a view.

    Parameters
    ----------
    rows : sparse array, (measurements, cells)
        What each measurement reads. Short rows are cheap, and wide averages are fine too.
    values : array_like
        One for each row.
    noise : array_like
        One standard deviation, or one for each row. 0 means exact.
    tails : float or None
        The degrees of freedom of Student's t for the noise. Infinite is Gaussian, and None is learned.
    learn_noise : bool
        The noise is known only up to a factor, which is learned.
    errors : sequence of Field, Mode or SourceError
        The systematic errors of these data, which the filter estimates with the surface. Rasters are on the grid.
    screen : bool
        Reject gross outliers (spikes).
    linearized : bool
        The model is linearized at the mean that the camera was given (Wolf 1999, eq. 112). The engine
        then asks again until the mean converges.
    scale_free : bool
        The camera cannot tell the state's scale. If other data do, it is asked again with their mean.
    smoothed : bool
        The values hold no detail that is finer than four cells, but for their `jumps`. Solving is then much faster.
    shifts : ndarray, (measurements, 2), optional
        Rows and columns from a cell's centre, for points within single cells.
    jumps : Jumps, optional
        Where the surface may jump.
    tallest_wall : float, optional
        Meshes span the jumps up to this size, which are then walls and not the edges of separate things.
    support : ndarray, optional
        How many measurements fall in each cell, where the rows do not tell.
    layers : dict of ndarray
        Rasters to keep with the surface, such as `texture`.
    notes : dict
        Facts for the report on these data, as JSON holds them. They change no result.
    name : str
        What to call these data in reports.
    unit : str, optional
        The unit of length of the heights or depths. They are converted to the surface's.
    disparity : (float, float), optional
        A scale and an offset. The result then has rasters of the disparity `scale · state − offset`.
    learn_offset : bool
        Add an offset of unknown size to the `errors`. Other data must then show it.
    error, shared, modes, shared_modes : optional
        Other ways to write `errors`: a `SourceError`; a `SharedError`; the patterns of modes by name; and patterns
        whose variance is a part of `shared`.

    Examples
    --------
    The last of four cells is 0.3 higher than the first, give or take 0.01:

    >>> step = Evidence(sparse.csr_array([[-1, 0, 0, 1]]), [0.3], noise=0.01)
    >>> step.rows.shape
    (1, 4)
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
    smoothed: bool = False
    shifts: FloatArray | None = None
    shared: SharedError | None = None
    jumps: Jumps | None = None
    tallest_wall: float | None = None
    support: FloatArray | None = None
    layers: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)
    name: str = "data"
    unit: str | None = None
    disparity: DisparityScale | None = None
    error: SourceError | None = None
    modes: Mapping[str, FloatArray] = field(default_factory=dict)
    shared_modes: Sequence[FloatArray] = ()
    errors: Terms = ()

    def __post_init__(self) -> None:
        rows = sparse.csr_array(self.rows, dtype=float)
        values = as_floats(self.values, "values").ravel()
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
        disparity = None if self.disparity is None else DisparityScale(*self.disparity)
        set_fields(self, rows=rows, values=values, noise=np.broadcast_to(noise, values.shape), disparity=disparity)

    @property
    def has_error(self) -> bool:
        """Whether it states any systematic error."""
        return bool(self.errors or self.error or self.shared or self.modes)

    @classmethod
    def on_cells(cls, grid: Grid, values: ArrayLike, noise: ArrayLike, **options: Any) -> "Evidence":
        """Measure cells of a grid, each on its own.

        Parameters
        ----------
        grid : Grid
            The surface's grid.
        values : array_like
            One for each cell, with NaN where there is none.
        noise : array_like
            One standard deviation, or one for each cell.
        **options
            As for `Evidence`.

        Returns
        -------
        Evidence
            A row for each measured cell inside the grid's mask.

        Examples
        --------
        >>> Evidence.on_cells(Grid((1, 3)), [[1.0, np.nan, 3.0]], noise=0.1).values
        array([1., 3.])
        """
        values = as_floats(values, "values")
        if values.shape != grid.shape:
            raise InputError(f"the values have the shape {values.shape}, but the grid has {grid.shape}.")
        seen = ~np.isnan(values) & grid.inside
        rows = pick_cells(np.flatnonzero(seen), grid.size)
        return cls(rows, values[seen], _noise_where(noise, seen), **options)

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
        """Measure the surface at points, or its averages over rectangles around them.

        Parameters
        ----------
        grid : Grid
            The surface's grid.
        x, y : array_like
            The points, in the grid's coordinates.
        values : array_like
            One for each point.
        noise : array_like
            One standard deviation, or one for each point.
        footprint : (float, float)
            The width and height of the rectangles, in the unit of x and y.
        **options
            As for `Evidence`.

        Returns
        -------
        Evidence
            Without the points that are NaN or off the grid.

        Examples
        --------
        >>> Evidence.at(Grid((4, 4)), x=[1.2, 99], y=[2.5, 99], values=[7.0, 8.0], noise=0.1).values
        array([7.])
        """
        values = as_floats(values, "values")
        places, seen = places_at(grid, x, y, footprint, np.asarray(~np.isnan(values)))
        return cls(places.rows, values[seen], _noise_where(noise, seen), shifts=places.shifts, **options)


def places_of(evidence: Evidence) -> Places:
    """Return what the evidence reads of a surface."""
    return Places(evidence.rows, evidence.shifts)


def minus_surface(evidence: Evidence, raster: FloatArray) -> Evidence:
    """Return the same evidence about the surface minus a known raster."""
    return replace(evidence, values=evidence.values - places_of(evidence).read(raster))


def terms_of(evidence: Evidence, grid: Grid) -> list[Term]:
    """Return the terms of its systematic error, however they were written.

    An unknown offset that is the only error is left out, since the fit estimates that directly.
    """
    terms = [*as_terms(evidence.errors), *as_terms(evidence.error)]
    terms += [Mode(name, pattern) for name, pattern in evidence.modes.items()]
    if shared := evidence.shared:
        variance = np.square(shared.sigma) - sum(np.square(np.nan_to_num(each)) for each in evidence.shared_modes)
        terms.append(Field(np.sqrt(variance.clip(0)), shared.length * grid.spacing[0]))
        terms += [Mode(f"mode_{number}", pattern) for number, pattern in enumerate(evidence.shared_modes, 1)]
    return terms + [Mode("offset", sigma=None)] * bool(terms and evidence.learn_offset)


def without_terms(evidence: Evidence) -> Evidence:
    bare = copy(evidence)  # `replace` would check and copy every array again
    set_fields(bare, errors=(), error=None, shared=None, modes={}, shared_modes=())
    return bare


def state_conversion(unit: str | None, grid: Grid) -> float:
    """Return the factor that takes a state in this unit to the grid's. Inverse depths go the other way."""
    factor = conversion(unit, grid.unit)
    return factor if grid.view is None else 1 / factor


def in_unit_of(grid: Grid, evidence: Evidence) -> Evidence:
    """Return evidence `without_terms`, with every length in the grid's unit."""
    factor = state_conversion(evidence.unit, grid)
    if factor == 1:
        return evidence
    jumps, disparity = evidence.jumps, evidence.disparity
    return replace(
        evidence,
        values=evidence.values * factor,
        noise=evidence.noise * factor,
        jumps=jumps and Jumps(jumps.guide * factor, jumps.size * factor),
        tallest_wall=evidence.tallest_wall and evidence.tallest_wall * factor,
        disparity=disparity and DisparityScale(disparity.scale / factor, disparity.offset),
        unit=grid.unit,
    )


def _noise_where(noise: ArrayLike, seen: BoolArray) -> FloatArray:
    sigma = as_floats(noise, "noise")
    if sigma.size != 1 and sigma.shape != seen.shape:
        raise InputError(f"the noise has the shape {sigma.shape}, but the values have {seen.shape}.")
    return sigma if sigma.size == 1 else sigma[seen]
