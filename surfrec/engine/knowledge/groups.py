"""Sources that share an error. They see `x + b + Bθ`: the surface, a smooth random field, and a few modes.

Their data are stored apart from that error, which can therefore be learned when better data arrive.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.shared_field import SharedField
from surfrec.estimate import Estimate
from surfrec.evidence import SourceError
from surfrec.grid import Grid
from surfrec.priors import Matern
from surfrec.source import Source

MOST_FIELDS, MOST_GROUPS = 2, 6  # a third field would double the work of a solve
PLANE = ("offset", "tilt_east", "tilt_north")
BANDS = 3  # of relief, each of two octaves, from a source's cells upward

Modes = Mapping[str, Estimate]  # the factor on each of a group's modes, by its name


class ErrorPrior(NamedTuple):
    """The size of each part of an error, with nothing left open. Zero means that a part is absent."""

    sigma: float = 0.0  # of the field
    length: float = 1.0
    smoothness: float = 0.5
    white: float = 0.0  # the sigma of error that neighbouring cells do not share, beyond the sources' noise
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
    """Data that share one error.

    Attributes
    ----------
    data : what they say of the pyramid's nodes, with their error still in it.
    stated : what their user said of that error. What it leaves open is learned anew in each update.
    prior : the same with the open parts filled in, as far as there is a reference to learn from.
    pivot : x and y of the point about which they tilt.
    names, digests : of the sources. The digests say which they are.
    modes : further named errors, each as a height in every cell that is one sigma of it.
    shared : for the images of cameras, the error's sigma in each cell. Its modes are `modes`.
    adds_to_sigma : they have a `SharedError` as well. It is not estimated, but is in the knowledge's `shared`.
    moved : how far east and north they were found to lie. That has been taken out of `data`.
    moved_covariance : the doubt in that.
    false_relief : the share of each band of their relief that the ground was found to lack. It is taken out too.
    relief_covariance : the doubt in what is left of each band, as a share of that.
    merged : the report on each group that went into this one, as it stood then.
    control : for a reference of a few points, each one's residual when it is left out, as JSON holds it.
    """

    data: DataFactor
    stated: SourceError
    prior: ErrorPrior
    pivot: tuple[float, float]
    names: tuple[str, ...]
    digests: tuple[str, ...]
    modes: Mapping[str, FloatArray] = field(default_factory=dict)
    shared: SharedField | None = None
    adds_to_sigma: bool = False
    moved: FloatArray = field(default_factory=lambda: np.zeros(2))
    moved_covariance: FloatArray = field(default_factory=lambda: np.zeros((2, 2)))
    false_relief: FloatArray = field(default_factory=lambda: np.zeros(BANDS))
    relief_covariance: FloatArray = field(default_factory=lambda: np.zeros((BANDS, BANDS)))
    merged: tuple[Mapping[str, Any], ...] = ()
    control: tuple[Mapping[str, Any], ...] = ()

    @classmethod
    def of(
        cls, data: DataFactor, stated: SourceError, sources: Sequence[Source], grid: Grid, pyramid: Pyramid
    ) -> "Group":
        """Return a new group, which tilts about the middle of its data."""
        places = measured_places(data, grid, pyramid)
        x, y = places.mean(axis=0).tolist() if len(places) else grid.origin
        names, digests = tuple(source.name for source in sources), tuple(source.digest for source in sources)
        doubt_in_place = (stated.shift or 0.0) ** 2 * np.eye(2)
        return cls(data, stated, ErrorPrior.stated_by(stated), (x, y), names, digests, moved_covariance=doubt_in_place)

    @property
    def has_field(self) -> bool:
        return bool(self.prior.sigma or self.prior.white)

    def mode_shapes(self, grid: Grid, pyramid: Pyramid) -> dict[str, FloatArray]:
        """Return each possible mode as a value at every node: a unit offset and unit slopes, and the named ones."""
        east, north = ground_positions(grid, pyramid, self.pivot)
        plane = dict(zip(PLANE, (np.ones(pyramid.size), east, north), strict=True))
        return plane | {name: on_nodes(raster, pyramid) for name, raster in self.modes.items()}

    def without_modes(self, grid: Grid, pyramid: Pyramid, modes: Modes) -> "Group":
        """Take the modes' means out of the data."""
        shapes = self.mode_shapes(grid, pyramid)
        return self.less(sum((mode.mean * shapes[name] for name, mode in modes.items()), np.zeros(pyramid.size)))

    def less(self, error: FloatArray) -> "Group":
        """Take an error, which is given at every node, out of the data."""
        return replace(self, data=replace(self.data, shift=self.data.pull_at(error)))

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
        return plane | dict.fromkeys(self.modes, 1.0)


def prior_view(groups: Sequence[Group]) -> int:
    """Return the number, from 1, of the group whose modes move the prior with them, or 0.

    It is the first that is made of images. Their prior is only scaled from them, and is far from true at their
    edges. Millions of such misfits would pass for evidence of a tilt.
    """
    return next((view for view, group in enumerate(groups, 1) if group.adds_to_sigma), 0)


def is_placed_by_first(groups: Sequence[Group]) -> bool:
    """Tell whether all are cameras, of which the first has a doubtful place, as from its GPS. The rest move with it."""
    return all(group.adds_to_sigma for group in groups) and bool(groups and groups[0].moved_covariance.any())


def shifts_of_the_whole(groups: Sequence[Group]) -> slice:
    """Return which modes, counting the free ones first, move the whole surface sideways and so leave its shape."""
    if not is_placed_by_first(groups):
        return slice(0)
    free = sum(bool(sigma) for group in groups for sigma in group.mode_sigmas().values())
    return slice(free, free + 2)


def ground_positions(grid: Grid, pyramid: Pyramid, pivot: tuple[float, float]) -> FloatArray:
    """Return (2, nodes): how far east and north of a point each node lies, in ground units."""
    positions = np.zeros((2, pyramid.size))
    for level in range(pyramid.depth):
        x, y = grid.coordinates(pyramid.centres(level, 0), pyramid.centres(level, 1))
        pyramid.level(positions[0], level)[:] = (x - pivot[0]) * grid.spacing[0] / grid.cell[0]
        pyramid.level(positions[1], level)[:] = (y[:, None] - pivot[1]) * grid.spacing[1] / grid.cell[1]
    return positions


def measured_places(data: DataFactor, grid: Grid, pyramid: Pyramid, owned: BoolArray | None = None) -> FloatArray:
    """Return (nodes, 2): x and y of the nodes at which data measured heights, of all or of the `owned` ones."""
    level = main_level(data, pyramid)
    rows, columns = np.nonzero(pyramid.level(data.sums if owned is None else data.sums * owned, level) > 0)
    return np.column_stack(grid.coordinates(pyramid.centres(level, 0)[rows], pyramid.centres(level, 1)[columns]))


def cells_per_ground_unit(grid: Grid) -> FloatArray:
    """Return the matrix that takes a move east and north to one in rows and columns."""
    north_in_rows = 1 if grid.view else -1
    return np.array([[0, north_in_rows / grid.spacing[1]], [1 / grid.spacing[0], 0]])


def main_level(data: DataFactor, pyramid: Pyramid) -> int:
    """Return the level at which most of the weight of measured heights lies."""
    return int(np.add.reduceat(data.sums, pyramid.starts[:-1]).argmax())


def on_nodes(raster: FloatArray, pyramid: Pyramid) -> FloatArray:
    """Give each coarser node the average of its children."""
    nodes = np.zeros(pyramid.size)
    pyramid.level(nodes, 0)[:] = np.nan_to_num(raster)
    for level in range(pyramid.depth - 1):
        children = pyramid.level(nodes, level)
        weight = pyramid.to_parents(np.ones(children.shape), level)
        pyramid.level(nodes, level + 1)[:] = pyramid.to_parents(children, level) / np.maximum(weight, 1e-300)
    return nodes
