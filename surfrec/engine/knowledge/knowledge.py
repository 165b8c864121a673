"""Wolf's knowledge representation: all that is known of a surface, and all that a result stores."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.engine.basis.ancestors import with_ancestors
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, Role
from surfrec.estimate import Estimate
from surfrec.grid import Grid
from surfrec.priors import Prior
from surfrec.source import Source

_ALIKE = 0.999999  # the least weight over the greatest, in data that count as uniform


class CosineModel(NamedTuple):
    """A prior and a noise that are independent from one cosine of the grid to the next.

    `variance` is the prior's for each cosine. `noise_shape` is the noise's, relative to white noise.
    """

    variance: FloatArray
    noise_shape: FloatArray


@dataclass(frozen=True, eq=False)
class Knowledge:
    """A prior, and the factor by which data have multiplied it. Its size never depends on their number.

    Values are those of the filter's state: heights, or inverse depths in a view.

    Attributes
    ----------
    prior, model : the prior as users state it, and as the pyramid holds it.
    data : what the measurements say of the pyramid's nodes, but for those in `groups`. They are the reference.
    groups : the measurements that share an error which the filter estimates.
    support : how many measurements fell in each cell.
    layers : rasters that cameras left, such as a texture.
    sources : the inputs, in the order in which they were added.
    prior_errors : the standard error of each parameter of the prior that was learned.
    learned : the octaves were learned freely, so `prior` only describes them.
    base : a known raster, such as a forecast. The pyramid and the data are about the surface less this.
    variance_limit : what each cell's variance is known not to exceed.
    cosines : the prior once more, in a form that is exact while every cell is measured alike.
    open_roughness : in this many of the finest levels, the local roughness is learned from the next data, as in a new
        tile.
    is_migrated : it was stored before format 4 and not updated since, and so is solved as it was then.
    """

    grid: Grid
    prior: Prior
    model: Model
    data: DataFactor
    support: IntArray
    layers: Mapping[str, np.ndarray] = field(default_factory=dict)
    sources: tuple[Source, ...] = ()
    prior_errors: Mapping[str, float] = field(default_factory=dict)
    learned: bool = False
    base: FloatArray | None = None
    variance_limit: FloatArray | None = None
    cosines: CosineModel | None = None
    groups: tuple[Group, ...] = ()
    open_roughness: int = 0
    is_migrated: bool = False

    @classmethod
    def blank(cls, grid: Grid, prior: Prior, model: Model | None = None, *, learned: bool = False) -> "Knowledge":
        """Return the knowledge before any data."""
        model = model or Model.of(prior, grid)
        no_data = DataFactor.empty(model.pyramid.size)
        return cls(grid, prior, model, no_data, np.zeros(grid.shape, np.uint32), learned=learned)

    @cached_property
    def basis(self) -> BoolArray:
        """The nodes that have data, and their ancestors."""
        informed = np.any([data.informed() for data in self.all_data], axis=0)
        return with_ancestors(self.model.pyramid.parents, informed)

    @property
    def all_data(self) -> list[DataFactor]:
        return [self.data, *(group.data for group in self.groups)]

    @property
    def lone_group(self) -> Group | None:
        """The group that holds all the data. Nothing can correct its error, which therefore adds to the covariance."""
        is_alone = len(self.groups) == 1 and self.groups[0].role == Role.ALONE
        return self.groups[0] if is_alone else None

    @property
    def as_seen(self) -> "Knowledge":
        """The knowledge of the surface as a `lone_group` sees it, error included. Without one it is just this."""
        return replace(self, data=self.lone_group.data, groups=()) if self.lone_group else self

    def with_error_of(self, group: Group | None) -> "Knowledge":
        """Undo `as_seen`."""
        if group is None:
            return self
        lone = replace(group, data=self.data, role=Role.ALONE)
        return replace(self, data=DataFactor.empty(len(self.data.row_sums)), groups=(lone,))

    @property
    def reference_sources(self) -> tuple[Source, ...]:
        """The sources that are in no group."""
        grouped = {digest for group in self.groups for digest in group.digests}
        return tuple(source for source in self.sources if source.digest not in grouped)

    @property
    def is_relative(self) -> bool:
        """Whether only slopes were seen. The average is then pinned, and errors are relative to it."""
        return not any(data.row_sums.any() for data in self.all_data)

    @property
    def is_forecast(self) -> bool:
        """Whether the model describes the error of a predicted surface, whose overall level is known too."""
        return self.base is not None and any(data.row_sums[-1] > 0 for data in self.all_data)

    @property
    def is_stationary(self) -> bool:
        """Whether `prior` holds everywhere as it is stated, with no local roughness, cuts, tiles or groups."""
        return self._has_stated_prior and self.model.pyramid.levels is None and not self.groups

    @property
    def follows_true_prior(self) -> bool:
        """Whether the pyramid only stands in for `prior`, toward which its answers are to be corrected."""
        knows_root = self.data.row_sums[-1] != 0  # as of a forecast's error
        return self._has_stated_prior and not (self.groups or knows_root or self.is_migrated)

    @property
    def _has_stated_prior(self) -> bool:
        return not self.learned and self.model.roughness_steps is None and self.model.pyramid.cuts is None

    def measured_cells(self) -> Estimate | None:
        """Return the measured value and its noise in each cell, NaN in gaps. None if data link the cells."""
        cells = self.grid.size
        if self.data.off_diagonal.nnz or not self.data.is_on_cells(cells):
            return None
        weights = self.data.row_sums[:cells].reshape(self.grid.shape)
        weights = np.where(weights > 0, weights, np.nan)
        return Estimate(self.data.information_vector[:cells].reshape(self.grid.shape) / weights, weights**-0.5)

    def uniform_measurement(self) -> Estimate | None:
        """Return the raster and its one noise, if every cell, and nothing else, was measured alike."""
        weights = self.data.row_sums[: self.grid.size]
        if not weights.min() >= _ALIKE * weights.max() > 0:
            return None
        measured = self.measured_cells()
        return measured and Estimate(measured.mean, float(weights[0]) ** -0.5)
