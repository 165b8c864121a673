"""The one coarse level on which a whole scene is solved, and where each tile lies in it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change import common_nodes
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, Role
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_budget_error_reports import shape_sigma
from surfrec.engine.posterior.error_terms import ErrorField, moves_whole_surface, unit_fields
from surfrec.grid import Grid
from surfrec.tiles.layout import Tile, Tiling

_POORLY_KNOWN = 4.0  # times the median variance
Arrays = Mapping[str, np.ndarray]  # what a tile hands on, as files hold it
Times = Callable[[FloatArray], FloatArray]  # multiplies a raster by a covariance


def model_share(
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
    """It is put together from the shares of the tiles."""

    def __init__(self, tiling: Tiling, groups: Sequence[Group]) -> None:
        self._tiling, self._plain = tiling, tiling.model.above(tiling.level)
        self._fields = [field.above(tiling.level) for field in unit_fields(groups, tiling.model, tiling.grid)]
        self.size = self._plain.pyramid.size
        self._cuts, self.seen = np.zeros(self.size, np.uint16), np.zeros(self.size, bool)
        self._log_roughness, self._jump = np.zeros(self.size), 0.0
        self._amplitudes = np.zeros((len(self._fields), self.size))

    def add(self, tile: Tile, share: Arrays) -> IntArray:
        """Take in a tile's `model_share`, and return the places of its nodes."""
        place = self.place(tile)
        self._cuts[place] |= share["cuts"]
        self._log_roughness[place] += share["log_roughness"]
        self.seen[place[: share["seen"].size]] |= share["seen"].ravel()
        self._jump = max(self._jump, float(share["jump"]))
        if self._fields:
            self._amplitudes[:, place] += share["amplitudes"]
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
    freedom : how far each cell follows the coarse level, which is as far as its own measurements leave it free.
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
        """Return the scene's values less the tile's own."""
        return self.of_tile(scene_nodes[self.nodes] - own_raster)

    def lifted(self, weights: FloatArray, *, by_freedom: bool) -> FloatArray:
        """Share out weights on the window's cells among the coarse nodes."""
        weights = weights * self._freedom if by_freedom else weights
        return (self._across.T @ (self._down.T @ weights).T).T


def _weight_of_cells(knowledge: Knowledge, coarse_level: int) -> FloatArray:
    """Return the reference's weight on each cell. That of an adaptive basis lies on the levels above."""
    pyramid, data = knowledge.model.pyramid, knowledge.data
    top = 0 if data.links.nnz else coarse_level
    weights = pyramid.level(data.sums, top)
    for level in reversed(range(top)):
        weights = pyramid.level(data.sums, level) + pyramid.from_parents(weights, level) / 4
    return weights.clip(0)


class ScenePlane:
    """The plane through a whole scene, about which `shape_sigma` is taken.

    `held` multiplies a raster of the level by the covariance that a cell shares only as far as it is free, and
    `variance` is its diagonal. `effects` are what one sigma of each mode adds to the level.

    The level smears a field's sigma in gaps over the cells that were measured. So the nodes that are poorly known do
    not decide the plane, and a lone camera's field, which is short, counts as shape in full.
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
        # A cell that is known better than its coarse nodes, as a surveyed one is, shares that much less with them.
        given_modes = (variance - sum(effect**2 for effect in effects)).clip(0)
        with_planes = held * np.minimum(window.freedom, given_modes / window.of_scene(self._variance).clip(1e-300))
        for effect, on_planes, is_sideways in zip(effects, self._of_modes, self._is_sideways, strict=True):
            with_planes += on_planes[:, None, None] * effect
            variance = variance - effect**2 if is_sideways else variance
        return shape_sigma(variance, planes, with_planes, self._among)


def coarse_belief(tiling: Tiling, model: Model, data: DataFactor, seen: BoolArray) -> Belief:
    """Take a coarse level as a grid of its own. Slopes alone are relative to the average of what was `seen`."""
    grid = Grid(model.pyramid.shape, view=tiling.grid.view, mask=None if data.sums.any() else seen)
    return Belief(replace(Knowledge.blank(grid, tiling.prior, model, learned=True), data=data))
