"""The coarse level on which a whole scene is solved: its model, its data, and where each tile lies in it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change import common_nodes, pool_links
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, Role
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_budget import shape_sigma
from surfrec.engine.posterior.error_terms import ErrorField, moves_whole_surface, unit_fields
from surfrec.engine.posterior.joint_system import DataSet, Stack, SurfaceCovariance, factor_datasets
from surfrec.grid import Grid
from surfrec.tiles.layout import Tile, Tiling

_POORLY_KNOWN = 4.0  # times the median variance
Arrays = Mapping[str, np.ndarray]  # what a tile hands on, as files hold it
Times = Callable[[FloatArray], FloatArray]  # multiplies a raster by a covariance


def model_contribution(
    tiling: Tiling, tile: Tile, knowledge: Knowledge, fields: Sequence[ErrorField]
) -> dict[str, np.ndarray]:
    """Return what a tile's core knows of the coarse model, over its own coarse nodes."""
    model, first = knowledge.model, knowledge.model.pyramid.starts[tiling.level]
    owned, cuts = tiling.owned(tile)[first:], model.pyramid.cuts
    return {
        "cuts": np.zeros(len(owned), np.uint16) if cuts is None else cuts[first:] * owned,
        "log_roughness": model.log_roughness[first:] * owned,
        "seen": model.pyramid.level(knowledge.basis, tiling.level),
        "jump": np.array(model.jump),
        "amplitudes": np.reshape([field.amplitudes()[first:] * owned for field in fields], (-1, len(owned))),
    }


class CoarseLevel:
    """The coarse level's model, which is put together from the tiles' contributions."""

    def __init__(self, tiling: Tiling, groups: Sequence[Group]) -> None:
        self._tiling, self._plain = tiling, tiling.model.above(tiling.level)
        self._fields = [field.above(tiling.level) for field in unit_fields(groups, tiling.model, tiling.grid)]
        self.size = self._plain.pyramid.size
        self._cuts, self.seen = np.zeros(self.size, np.uint16), np.zeros(self.size, bool)
        self._log_roughness, self._jump = np.zeros(self.size), 0.0
        self._amplitudes = np.zeros((len(self._fields), self.size))

    def add(self, tile: Tile, contribution: Arrays) -> IntArray:
        """Take in a tile's `model_contribution`, and return the places of its nodes."""
        place = self.place(tile)
        self._cuts[place] |= contribution["cuts"]
        self._log_roughness[place] += contribution["log_roughness"]
        self.seen[place[: contribution["seen"].size]] |= contribution["seen"].ravel()
        self._jump = max(self._jump, float(contribution["jump"]))
        if self._fields:
            self._amplitudes[:, place] += contribution["amplitudes"]
        return place

    def model(self) -> Model:
        model = Model(replace(self._plain.pyramid, cuts=self._cuts), self._plain.power, jump=self._jump)
        return model.with_roughness(self._log_roughness, finest=True) if self._log_roughness.any() else model

    def fields(self) -> list[ErrorField]:
        """Return the groups' fields from this level upward."""
        with_amplitudes = zip(self._fields, self._amplitudes, strict=True)
        return [field._replace(amplitude=own) if field.is_mapped else field for field, own in with_amplitudes]

    @property
    def nodes(self) -> IntArray:
        """The numbers of the level's own nodes, as a raster."""
        return self._plain.pyramid.level(np.arange(self.size), 0)

    def belief(self, data: DataFactor) -> Belief:
        return coarse_belief(self._tiling, self.model(), data, self._plain.pyramid.level(self.seen, 0))

    def links(self, pairs: list[IntArray], values: list[FloatArray]) -> sparse.csr_array:
        return sparse.csr_array((np.concatenate(values), tuple(np.hstack(pairs))), (self.size, self.size))

    def place(self, tile: Tile) -> IntArray:
        """Return where the coarse nodes of a tile's pyramid, and then its root, are in the scene's."""
        coarse = self._tiling.pyramid(tile).above(self._tiling.level)
        return np.append(common_nodes(coarse, self._plain.pyramid)[1], self.size - 1)


class OnWindow:
    """Takes values of the coarse level to the cells of one tile's core, and weights on its window the other way.

    Attributes
    ----------
    nodes : the numbers in the scene of the tile's coarse nodes, as a raster.
    finer_variance : what the levels below add to a cell.
    freedom : the fraction of a change in the coarse level that reaches each cell. It is small where data hold the cell.
    """

    def __init__(self, tiling: Tiling, coarse: CoarseLevel, tile: Tile, knowledge: Knowledge) -> None:
        pyramid, level = tiling.pyramid(tile), tiling.level
        shape = pyramid.above(level).shape
        self.nodes = coarse.place(tile)[: shape[0] * shape[1]].reshape(shape)
        self._inner, self._inside = tile.inner, knowledge.grid.inside[tile.inner]
        self._down, self._across = pyramid.subdivision_from(level)
        self.finer_variance = tiling.finer_variance
        self._freedom = 1 / (1 + _weight_of_cells(knowledge.as_seen, level) * self.finer_variance)
        self.freedom = self._freedom[tile.inner]

    def of_scene(self, nodes: FloatArray) -> FloatArray:
        return self.of_tile(nodes[self.nodes])

    def of_tile(self, raster: FloatArray) -> FloatArray:
        rows, columns = self._inner
        return np.where(self._inside, self._down[rows] @ (self._across[columns] @ raster.T).T, np.nan)

    def change(self, scene_nodes: FloatArray, own_raster: FloatArray) -> FloatArray:
        """Return the scene's values minus the tile's own."""
        return self.of_tile(scene_nodes[self.nodes] - own_raster)

    def lifted(self, weights: FloatArray, *, by_freedom: bool) -> FloatArray:
        """Restrict weights on the window's cells to the coarse nodes."""
        weights = weights * self._freedom if by_freedom else weights
        return (self._across.T @ (self._down.T @ weights).T).T


def _weight_of_cells(knowledge: Knowledge, coarse_level: int) -> FloatArray:
    """Return the reference's weight on each cell. That of an adaptive basis lies on the levels above."""
    pyramid, data = knowledge.model.pyramid, knowledge.data
    top = 0 if data.off_diagonal.nnz else coarse_level
    weights = pyramid.level(data.row_sums, top)
    for level in reversed(range(top)):
        weights = pyramid.level(data.row_sums, level) + pyramid.from_parents(weights, level) / 4
    return weights.clip(0)


class ScenePlane:
    """The plane through a whole scene, about which `shape_sigma` is taken.

    `held` multiplies a raster of the level by its covariance given the modes, and `variance` is that one's diagonal.
    `effects` are what one sigma of each mode adds to the level.

    The coarse level smears a field's large sigma in gaps over the measured cells nearby. So poorly known nodes are left
    out of the plane's fit, and a lone camera's field, whose length is short, counts wholly as an error of shape.
    """

    def __init__(
        self, level: CoarseLevel, groups: Sequence[Group], effects: FloatArray, held: Times, variance: FloatArray
    ) -> None:
        shape, self._is_sideways, self._variance = level.nodes.shape, moves_whole_surface(groups), variance
        planes, seen = np.array([np.ones(shape), *np.indices(shape)]), level.seen[level.nodes]
        if any(group.field_sigma is not None and group.role != Role.ALONE for group in groups):
            seen = seen & (variance.reshape(shape) <= _POORLY_KNOWN * np.median(variance[seen.ravel()]))
        self._planes = np.tensordot(np.linalg.pinv(np.linalg.qr(planes[:, seen].T, "r")).T, planes, 1)
        weights = self._planes * seen  # the planes are orthonormal where data lie
        self._held = np.array([held(each) for each in weights])
        self._of_modes = np.einsum("mij,pij->mp", effects, weights) * ~self._is_sideways[:, None]
        self._among = np.einsum("aij,bij->ab", weights, self._held) + self._of_modes.T @ self._of_modes

    def shape_sigma(self, window: OnWindow, variance: FloatArray, effects: Sequence[FloatArray]) -> FloatArray:
        """Return it on a tile's core, which has this variance and these effects."""
        planes, held = (
            np.array([window.of_scene(each.ravel()) for each in rasters]) for rasters in (self._planes, self._held)
        )
        # A cell that is known better than its coarse nodes, as a surveyed one is, has less covariance with them.
        given_modes = (variance - sum(effect**2 for effect in effects)).clip(0)
        with_planes = held * np.minimum(window.freedom, given_modes / window.of_scene(self._variance).clip(1e-300))
        for effect, on_planes, is_sideways in zip(effects, self._of_modes, self._is_sideways, strict=True):
            with_planes += on_planes[:, None, None] * effect
            variance = variance - effect**2 if is_sideways else variance
        return shape_sigma(variance, planes, with_planes, self._among)


def coarse_belief(tiling: Tiling, model: Model, data: DataFactor, seen: BoolArray) -> Belief:
    """Take a coarse level as a grid of its own. Slopes alone are relative to the average of what was `seen`."""
    grid = Grid(model.pyramid.shape, view=tiling.grid.view, mask=None if data.row_sums.any() else seen)
    return Belief(replace(Knowledge.blank(grid, tiling.prior, model, learned=True), data=data))


class CoupledData(NamedTuple):
    """The data of the reference and of all groups on a coarse level, where they are no longer independent.

    Two sources over one cell see the same fine relief, which the coarse level leaves out. So their difference stays
    precise, though neither is. Each node therefore has a matrix of `weights`, as (sources, sources, nodes). `links`
    holds each source's slopes. The reference comes first.
    """

    weights: FloatArray
    links: Sequence[sparse.csr_array]

    @classmethod
    def pooled(
        cls, sources: Sequence[DataFactor], model: Model, fields: Sequence[ErrorField], level: int
    ) -> "CoupledData":
        """Drop the levels below one."""
        pyramid = model.pyramid
        weights = _own_weights(sources, model, 0)
        for dropped in range(level):
            _hide_detail(weights, np.ones(len(sources)), pyramid.level(model.variance, dropped))
            for field in fields:
                variance = field.model.power[dropped] * pyramid.level(field.amplitudes(), dropped) ** 2
                _hide_detail(weights, field.signs(len(sources)), variance)
            passed = np.array([[pyramid.to_parents(each, dropped) for each in row] for row in weights])
            weights = passed + _own_weights(sources, model, dropped + 1)
        levels = [weights, *(_own_weights(sources, model, above) for above in range(level + 1, pyramid.depth))]
        on_nodes = [each.reshape(len(sources), len(sources), -1) for each in (*levels, 0 * weights[..., :1, :1])]
        first, basis = pyramid.starts[level], pyramid.from_level(level)
        return cls(np.dstack(on_nodes), [pool_links(data, pyramid, basis)[first:, first:] for data in sources])

    def only(self, owned: BoolArray) -> "CoupledData":
        return CoupledData(
            self.weights * owned, [self._factor(k).only(owned).off_diagonal for k in range(len(self.links))]
        )

    def times(self, seen: FloatArray) -> FloatArray:
        """Multiply what each source sees, (sources, nodes), by Λ."""
        slopes = [DataFactor(0 * own, links, own).times(own) for links, own in zip(self.links, seen, strict=True)]
        return np.einsum("kln,ln->kn", self.weights, seen) + slopes

    def together(self) -> DataFactor:
        """Return Λ as it would be if no source had an error."""
        factors = [self._factor(source) for source in range(len(self.links))]
        total = sum(factors[1:], factors[0])
        return DataFactor(total.row_sums.clip(0), total.off_diagonal, total.information_vector)

    def covariance(self, stack: Stack, sees: Sequence[sparse.csr_array], shape: tuple[int, int]) -> SurfaceCovariance:
        """Factor the problem. A node's matrix equals a weight on each source plus one on each difference of two."""
        datasets = [DataSet(self._factor(source), rows) for source, rows in enumerate(sees)]
        for one, other in combinations(range(len(sees)), 2):
            if (difference := sees[one] - sees[other]).nnz:
                weights = -self.weights[one, other]
                datasets.append(
                    DataSet(DataFactor(weights, sparse.csr_array(self.links[0].shape), 0 * weights), difference)
                )
        wanted = np.ones(shape, bool)
        return SurfaceCovariance(stack, factor_datasets(stack, datasets, wanted), wanted)

    def _factor(self, source: int) -> DataFactor:
        sums = self.weights[source].sum(axis=0)
        return DataFactor(sums, self.links[source], 0 * sums)


def _own_weights(sources: Sequence[DataFactor], model: Model, level: int) -> FloatArray:
    """Return (sources, sources, rows, columns): the weights of the data that lie on a level."""
    weights = np.zeros((len(sources), len(sources), *model.pyramid.level(model.variance, level).shape))
    for index, data in enumerate(sources):
        sums = model.pyramid.level(data.row_sums, level)
        if (positive := sums.clip(0)).any():  # the slopes under points give sums of both signs, which cancel
            weights[index, index] = positive * max(sums.sum() / positive.sum(), 0)
    return weights


def _hide_detail(weights: FloatArray, seen_by: FloatArray, variance: FloatArray) -> None:
    """Integrate out a detail that these sources share at each node (Sherman and Morrison's formula)."""
    along = np.tensordot(seen_by, weights, 1)
    weights -= along[:, None] * along * (variance / (1 + variance * np.tensordot(seen_by, along, 1)))
