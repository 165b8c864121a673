"""Groups of sources with one systematic error. They see `x + b + Bθ`: the surface, a smooth field, and a few modes.

Their data are stored apart from that error, which can therefore be learned when better data arrive.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.error_model import CAMERA_BIAS, PLANE, ErrorModel, SourceError, has_open_field
from surfrec.estimate import Estimate
from surfrec.grid import Grid
from surfrec.priors import Matern
from surfrec.source import Source

MAX_FIELDS, MAX_GROUPS = 2, 6  # a third field would double the work of a solve
BANDS = 3  # of relief, each of two octaves, from a source's cells upward
_FIELD = ""  # among a group's rasters, the name of its field's sigma
# times the smallest sigma of a shift, within which the earlier camera keeps defining the position
_AS_WELL_PLACED = 1.1

Modes = Mapping[str, Estimate]  # the factor on each of a group's modes, by its name


class Role(StrEnum):
    """Whether the prior describes the true surface, or the surface with this group's error in it.

    A camera's prior is only scaled from its own data, errors included, and is far from true at their edges. If it
    described the true surface, millions of such misfits would pass for evidence of a tilt. So it describes the surface
    as one camera sees it, and says nothing about that camera's error. While there are no other data, that error then
    simply adds to the covariance.
    """

    OTHER = "other"
    HOLDS_PRIOR = "holds_prior"
    ALONE = "alone"  # it holds the prior, and the whole scene has no other data


class Scaling(NamedTuple):
    """What is known of the scale of a group's relief. The values are those after the correction."""

    gain: float = 1.0  # by which the relief was multiplied
    sigma: float = 0.0  # the uncertainty of the relief, as a fraction of it
    level: float = 0.0  # its mean
    spread: float = 0.0  # its standard deviation
    lowered: float = 0.0  # the offset that was taken out with the scale


class ErrorPrior(NamedTuple):
    """The size of each part of an error, with nothing left open. Zero means that a part is absent."""

    sigma: float = 0.0  # of the field
    length: float = 1.0
    smoothness: float = 0.5
    white: float = 0.0  # the sigma of an uncorrelated error (a nugget), beyond the sources' noise
    offset: float = 0.0
    tilt: float = 0.0

    @classmethod
    def stated_by(cls, stated: SourceError) -> "ErrorPrior":
        """Return what was stated of an error, without the parts that are left open."""
        sigma = stated.sigma if stated.sigma and stated.length else 0.0
        return cls(sigma, stated.length or 1.0, offset=stated.offset or 0.0, tilt=stated.tilt or 0.0)

    @property
    def field(self) -> Matern | None:
        return Matern(self.sigma, self.length, self.smoothness) if self.sigma else None


@dataclass(frozen=True, eq=False)
class Group:
    """Data that have one systematic error in common.

    Attributes
    ----------
    data : what they say of the pyramid's nodes, with their error still in it.
    stated : what their user said of that error. What it leaves open is learned anew in each update.
    prior : the same with the open parts filled in, as far as there is a reference to learn from.
    pivot : x and y of the point about which they tilt.
    names, digests : of the sources. The digests say which they are.
    patterns : further named modes, each as a height in every cell that is one sigma of it.
    open_patterns : for those whose size was not stated, the wide sigma that they were given; 0 until then.
    owners : the sensor of each mode that has one. Groups share the modes whose name and owner they share.
    field_sigma, field_correlation : a field whose sigma is stated in each cell, beside any in `prior`.
    taught_prior : the surface's prior was learned from these data, so it is corrected with them.
    found : the modes as a comparison with other data last showed them.
    moved : how far east and north they were found to lie. That has been taken out of `data`.
    moved_covariance : the covariance of that shift.
    false_relief : the fraction of each band of their relief that the ground was found to lack. It is taken out too.
    relief_covariance : the covariance of what is left of each band, as a fraction of it.
    scaling : likewise for the scale of all their relief.
    merged : the report on each group that went into this one, as it stood then.
    control : for a reference of a few points, each one's residual when it is left out, as JSON holds it.
    """

    data: DataFactor
    stated: SourceError
    prior: ErrorPrior
    pivot: tuple[float, float]
    names: tuple[str, ...]
    digests: tuple[str, ...]
    patterns: Mapping[str, FloatArray] = field(default_factory=dict)
    open_patterns: Mapping[str, float] = field(default_factory=dict)
    owners: Mapping[str, str] = field(default_factory=dict)
    field_sigma: FloatArray | None = None
    field_correlation: Matern | None = None
    role: Role = Role.OTHER
    taught_prior: bool = False
    found: Modes = field(default_factory=dict)
    moved: FloatArray = field(default_factory=lambda: np.zeros(2))
    moved_covariance: FloatArray = field(default_factory=lambda: np.zeros((2, 2)))
    false_relief: FloatArray = field(default_factory=lambda: np.zeros(BANDS))
    relief_covariance: FloatArray = field(default_factory=lambda: np.zeros((BANDS, BANDS)))
    scaling: Scaling = field(default_factory=Scaling)
    merged: tuple[Mapping[str, Any], ...] = ()
    control: tuple[Mapping[str, Any], ...] = ()

    @classmethod
    def of(
        cls, data: DataFactor, errors: ErrorModel, sources: Sequence[Source], grid: Grid, pyramid: Pyramid
    ) -> "Group":
        """Return a new group, which tilts about the middle of its data."""
        stated, correlation = errors.stated, None
        places = measured_places(data, grid, pyramid) if stated != SourceError() else np.empty((0, 2))
        if errors.field_sigma is not None:
            # An error integrated from slopes is smooth. A rough field would count their noise a second time.
            correlation = Matern(1.0, errors.field_length, 0.5 if data.row_sums.any() else 1.5)
        x, y = places.mean(axis=0).tolist() if len(places) else map(float, grid.coordinates(*np.divide(grid.shape, 2)))
        return cls(
            data=data,
            stated=stated,
            prior=ErrorPrior.stated_by(stated),
            pivot=(x, y),
            names=tuple(source.name for source in sources),
            digests=tuple(source.digest for source in sources),
            patterns=errors.patterns,
            open_patterns=dict.fromkeys(errors.open_patterns, 0.0),
            owners=errors.owners,
            field_sigma=errors.field_sigma,
            field_correlation=correlation,
            moved_covariance=(stated.shift or 0.0) ** 2 * np.eye(2),
            scaling=Scaling(sigma=stated.scale or 0.0),
        )

    @property
    def has_stationary_field(self) -> bool:
        """Whether it has a field of one size everywhere, which is stated or was learned."""
        return bool(self.prior.sigma or self.prior.white)

    @property
    def has_field(self) -> bool:
        return self.has_stationary_field or self.field_sigma is not None

    def field_variance(self) -> FloatArray | float:
        """Return the variance of all its fields together. It is a raster if one of them is given cell by cell."""
        even = self.prior.sigma**2 + self.prior.white**2
        return even if self.field_sigma is None else np.square(self.field_sigma, dtype=float) + even

    @property
    def field_length(self) -> float:
        """The correlation length of the field that is given cell by cell, or else of the stationary one."""
        return float((self.field_correlation or self.prior).length)

    @property
    def is_camera(self) -> bool:
        """Whether it states its field cell by cell, and leaves none to be learned."""
        return self.field_sigma is not None and not has_open_field(self.stated)

    @property
    def has_own_modes(self) -> bool:
        """Whether it states more than a camera's field, and the bias that goes with that."""
        return bool(self.patterns.keys() - {CAMERA_BIAS}) or self.stated != SourceError()

    @property
    def holds_prior(self) -> bool:
        return self.role != Role.OTHER

    @property
    def is_open(self) -> bool:
        return self.stated.is_open or bool(self.open_patterns)

    @property
    def rasters(self) -> dict[str, FloatArray]:
        return {**self.patterns, **({} if self.field_sigma is None else {_FIELD: self.field_sigma})}

    def with_rasters(self, change: Callable[[str, FloatArray], FloatArray]) -> "Group":
        """Change each of the `rasters`, which is given with its name."""
        rasters = {name: change(name, raster) for name, raster in self.rasters.items()}
        return replace(self, field_sigma=rasters.pop(_FIELD, None), patterns=rasters)

    def mode_shapes(self, grid: Grid, pyramid: Pyramid) -> dict[str, FloatArray]:
        """Return each possible mode as a value at every node: a unit offset and unit slopes, and the named ones."""
        east, north = ground_positions(grid, pyramid, self.pivot)
        plane = dict(zip(PLANE, (np.ones(pyramid.size), east, north), strict=True))
        return plane | {name: on_nodes(raster, pyramid) for name, raster in self.patterns.items()}

    def mode_on_cells(self, name: str, grid: Grid) -> FloatArray:
        """Return one of those on the cells alone, which is much quicker."""
        if name in self.patterns:
            return np.nan_to_num(self.patterns[name]).astype(float)
        positions = _east_and_north(grid, *grid.coordinates(*map(np.arange, grid.shape)), self.pivot)
        return np.broadcast_to([np.ones(1), *positions][PLANE.index(name)], grid.shape)

    def without_modes(self, grid: Grid, pyramid: Pyramid, modes: Modes) -> "Group":
        """Take the modes' means out of the data."""
        shapes = self.mode_shapes(grid, pyramid)
        return self.minus(sum((mode.mean * shapes[name] for name, mode in modes.items()), np.zeros(pyramid.size)))

    def minus(self, error: FloatArray) -> "Group":
        """Take an error, which is given at every node, out of the data."""
        return replace(self, data=replace(self.data, information_vector=self.data.gradient_at(error)))

    def band_of_levels(self, pyramid: Pyramid) -> np.ndarray:
        """Return each level's band of relief. The broadest levels have `BANDS`, which stands for none."""
        return ((np.arange(pyramid.depth) - main_level(self.data, pyramid)) // 2).clip(0, BANDS)

    def relief_in_bands(self, pyramid: Pyramid, surface: FloatArray) -> FloatArray:
        """Return (bands, nodes): the parts of a surface's relief, from fine to broad."""
        details = np.append((surface - pyramid.parents @ surface)[:-1], 0)
        bands = details * (pyramid.per_node(self.band_of_levels(pyramid)) == np.arange(BANDS)[:, None])
        for band in bands:
            pass_down(parts(pyramid.parents), np.ones(pyramid.size), band)
        return bands

    def mode_sigmas(self) -> dict[str, float]:
        """Return the prior's sigma for the factor on each of those."""
        plane = dict(zip(PLANE, (self.prior.offset, self.prior.tilt, self.prior.tilt), strict=True))
        return plane | {name: self.open_patterns.get(name, 1.0) for name in self.patterns}


def placing_group(groups: Sequence[Group]) -> int | None:
    """Return the index of the best-positioned camera, if all have an uncertain position, as from GNSS.

    The others are co-registered to it.
    """
    if not (groups and all(group.is_camera and group.moved_covariance.any() for group in groups)):
        return None
    sigmas = np.array([group.stated.shift or np.inf for group in groups])
    return int(np.argmax(sigmas <= _AS_WELL_PLACED * sigmas.min()))


def cell_weights(data: DataFactor, pyramid: Pyramid) -> FloatArray:
    """Return the weight that data give each cell, including what they put on coarser levels."""
    weights = data.row_sums.clip(0) if data.row_sums.any() else data.diagonal()
    # On coarser levels than their own, points hold only the terms of their slopes, which are no weight.
    top = main_level(data, pyramid) if data.off_diagonal.nnz and data.row_sums.any() else pyramid.depth - 1
    top = max((level for level in range(top + 1) if pyramid.level(weights, level).any()), default=0)
    on_cells = pyramid.level(weights, top)
    for level in reversed(range(top)):
        on_cells = pyramid.level(weights, level) + pyramid.from_parents(on_cells, level) / 4
    return on_cells


def ground_positions(grid: Grid, pyramid: Pyramid, pivot: tuple[float, float]) -> FloatArray:
    """Return (2, nodes): how far east and north of a point each node lies, in ground units."""
    positions = np.zeros((2, pyramid.size))
    for level in range(pyramid.depth):
        x, y = grid.coordinates(pyramid.centres(level, 0), pyramid.centres(level, 1))
        pyramid.level(positions[0], level)[:], pyramid.level(positions[1], level)[:] = _east_and_north(
            grid, x, y, pivot
        )
    return positions


def _east_and_north(grid: Grid, x: FloatArray, y: FloatArray, pivot: tuple[float, float]) -> list[FloatArray]:
    """Return a row and a column of ground distances from the pivot, for the columns' x and the rows' y."""
    return [(x - pivot[0]) * grid.spacing[0] / grid.cell[0], (y[:, None] - pivot[1]) * grid.spacing[1] / grid.cell[1]]


def measured_places(data: DataFactor, grid: Grid, pyramid: Pyramid, owned: BoolArray | None = None) -> FloatArray:
    """Return (nodes, 2): x and y of the nodes at which data measured heights, of all or of the `owned` ones."""
    level = main_level(data, pyramid)
    rows, columns = np.nonzero(pyramid.level(data.row_sums if owned is None else data.row_sums * owned, level) > 0)
    return np.column_stack(grid.coordinates(pyramid.centres(level, 0)[rows], pyramid.centres(level, 1)[columns]))


def cells_per_ground_unit(grid: Grid) -> FloatArray:
    """Return the matrix that takes a move east and north to one in rows and columns."""
    north_in_rows = 1 if grid.view else -1
    return np.array([[0, north_in_rows / grid.spacing[1]], [1 / grid.spacing[0], 0]])


def main_level(data: DataFactor, pyramid: Pyramid) -> int:
    """Return the level at which most of the weight of measured heights lies."""
    return int(np.add.reduceat(data.row_sums, pyramid.starts[:-1]).argmax())


def on_nodes(raster: FloatArray, pyramid: Pyramid) -> FloatArray:
    """Give each coarser node the average of its children."""
    nodes = np.zeros(pyramid.size)
    pyramid.level(nodes, 0)[:] = np.nan_to_num(raster)
    for level in range(pyramid.depth - 1):
        children = pyramid.level(nodes, level)
        weight = pyramid.to_parents(np.ones(children.shape), level)
        pyramid.level(nodes, level + 1)[:] = pyramid.to_parents(children, level) / np.maximum(weight, 1e-300)
    return nodes
