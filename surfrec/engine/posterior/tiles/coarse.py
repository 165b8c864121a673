"""The one coarse level on which a whole scene is solved, and where each tile lies in it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.engine.basis.model import Model
from surfrec.engine.knowledge.carrying import common_nodes
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import on_nodes
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.shared_field import SharedField
from surfrec.engine.knowledge.tiling import Tile, Tiling
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.shared_error import SharedCovariance
from surfrec.engine.posterior.sparse.covariance import Covariance
from surfrec.grid import Grid

Arrays = Mapping[str, np.ndarray]  # what a tile hands on, as files hold it


def model_share(tiling: Tiling, tile: Tile, knowledge: Knowledge) -> dict[str, np.ndarray]:
    """Return what a tile's core knows of the coarse model and of the shared error, over its own coarse nodes."""
    model, first = knowledge.model, knowledge.model.pyramid.starts[tiling.level]
    owned, cuts, shared = tiling.owned(tile)[first:], model.pyramid.cuts, knowledge.shared
    share = {
        "cuts": np.zeros(len(owned), np.uint16) if cuts is None else cuts[first:] * owned,
        "log_roughness": model.log_roughness[first:] * owned,
        "seen": model.pyramid.level(knowledge.basis, tiling.level),
        "jump": np.array(model.jump),
    }
    if shared is None:
        return share
    sigma = on_nodes(shared.sigma * knowledge.grid.inside, model.pyramid)[first:] * owned
    return share | {"shared_sigma": sigma, "shared_length": np.array(shared.length)}


class CoarseLevel:
    """It is put together from the shares of the tiles."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling, self._plain = tiling, tiling.model.above(tiling.level)
        self.size = self._plain.pyramid.size
        self._cuts, self.seen = np.zeros(self.size, np.uint16), np.zeros(self.size, bool)
        self._log_roughness, self._shared_sigma = np.zeros((2, self.size))
        self._jump = self._lengths_by_power = 0.0

    def add(self, tile: Tile, share: Arrays) -> IntArray:
        """Take in a tile's `model_share`, and return the places of its nodes."""
        place = self.place(tile)
        self._cuts[place] |= share["cuts"]
        self._log_roughness[place] += share["log_roughness"]
        self.seen[place[: share["seen"].size]] |= share["seen"].ravel()
        self._jump = max(self._jump, float(share["jump"]))
        if "shared_sigma" in share:
            self._shared_sigma[place] += share["shared_sigma"]
            self._lengths_by_power += float(share["shared_length"] * np.sum(share["shared_sigma"] ** 2))
        return place

    def model(self) -> Model:
        model = Model(replace(self._plain.pyramid, cuts=self._cuts), self._plain.power, jump=self._jump)
        return model.with_roughness(self._log_roughness, finest=True) if self._log_roughness.any() else model

    def shared_error(self, nodes: IntArray, *, is_relative: bool) -> SharedCovariance | None:
        """Return that of a rectangle of nodes, if data share any. It carries what reaches beyond a tile's overlap."""
        if not (sigma := self._shared_sigma[nodes]).any():
            return None
        length = self._lengths_by_power / np.sum(self._shared_sigma**2) / 2**self._tiling.level
        field = SharedField(sigma, np.zeros(sigma.shape), float(length))
        return SharedCovariance(field, Grid(sigma.shape), is_relative=is_relative)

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
        self._freedom = 1 / (1 + _weight_of_cells(knowledge, level) * self.finer_variance)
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


class CellCovariance(NamedTuple):
    """The covariance of a stack's nodes, as that of its first ones, which are the cells of a raster."""

    covariance: Covariance
    shape: tuple[int, int]

    def variance_of_sum(self, weights: FloatArray) -> float:
        force = np.pad(weights.ravel(), (0, self.covariance.system.pyramid.size - weights.size))
        return float(force @ self.covariance.times(force))

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return self.covariance.draw(rng)[: math.prod(self.shape)].reshape(self.shape)


def coarse_belief(tiling: Tiling, model: Model, data: DataFactor, seen: BoolArray) -> Belief:
    """Take a coarse level as a grid of its own. Slopes alone are relative to the average of what was `seen`."""
    grid = Grid(model.pyramid.shape, view=tiling.grid.view, mask=None if data.sums.any() else seen)
    return Belief(replace(Knowledge.blank(grid, tiling.prior, model), data=data))
