"""Sources that share an error. They see `x + b + Bθ`: the surface, a smooth random field, and a few modes.

Their data are stored apart from that error, which can therefore be learned when better data arrive.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.shared_field import SharedField
from surfrec.evidence import SourceError
from surfrec.grid import Grid
from surfrec.priors import Matern

PLANE = ("offset", "tilt_east", "tilt_north")
BANDS = 3  # of relief, each of two octaves, from a source's cells upward


class ErrorPrior(NamedTuple):
    """The size of each part of an error, with nothing left open. Zero means that a part is absent."""

    sigma: float = 0.0  # of the field
    length: float = 1.0
    smoothness: float = 0.5
    white: float = 0.0  # the sigma of error that neighbouring cells do not share, beyond the sources' noise
    offset: float = 0.0
    tilt: float = 0.0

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
    names : of the sources.
    modes : further named errors, each as a height in every cell that is one sigma of it.
    shared : for the images of cameras, the field's sigma in each cell.
    moved : how far east and north they were found to lie. That has been taken out of `data`.
    moved_covariance : the doubt in that.
    false_relief : the share of each band of their relief that the ground was found to lack. It is taken out too.
    relief_covariance : the doubt in what is left of each band, as a share of that.
    """

    data: DataFactor
    stated: SourceError
    prior: ErrorPrior
    pivot: tuple[float, float]
    names: tuple[str, ...]
    modes: Mapping[str, FloatArray] = field(default_factory=dict)
    shared: SharedField | None = None
    moved: FloatArray = field(default_factory=lambda: np.zeros(2))
    moved_covariance: FloatArray = field(default_factory=lambda: np.zeros((2, 2)))
    false_relief: FloatArray = field(default_factory=lambda: np.zeros(BANDS))
    relief_covariance: FloatArray = field(default_factory=lambda: np.zeros((BANDS, BANDS)))

    @property
    def has_field(self) -> bool:
        return bool(self.prior.sigma or self.prior.white)

    def mode_shapes(self, grid: Grid, pyramid: Pyramid) -> dict[str, FloatArray]:
        """Return each possible mode as a value at every node: a unit offset and unit slopes, and the named ones."""
        east, north = ground_positions(grid, pyramid, self.pivot)
        plane = dict(zip(PLANE, (np.ones(pyramid.size), east, north), strict=True))
        return plane | {name: on_nodes(raster, pyramid) for name, raster in self.modes.items()}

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


def ground_positions(grid: Grid, pyramid: Pyramid, pivot: tuple[float, float]) -> FloatArray:
    """Return (2, nodes): how far east and north of a point each node lies, in ground units."""
    positions = np.zeros((2, pyramid.size))
    for level in range(pyramid.depth):
        x, y = grid.coordinates(pyramid.centres(level, 0), pyramid.centres(level, 1))
        pyramid.level(positions[0], level)[:] = (x - pivot[0]) * grid.spacing[0] / grid.cell[0]
        pyramid.level(positions[1], level)[:] = (y[:, None] - pivot[1]) * grid.spacing[1] / grid.cell[1]
    return positions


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
