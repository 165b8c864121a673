"""The one coarse level on which a whole scene is solved, and where each tile lies in it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.octaves import level_gains
from surfrec.engine.knowledge.carrying import common_nodes
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.tiling import Tile, Tiling
from surfrec.engine.posterior.belief import Belief
from surfrec.grid import Grid

Arrays = Mapping[str, np.ndarray]  # what a tile hands on, as files hold it


def model_share(tiling: Tiling, tile: Tile, knowledge: Knowledge) -> dict[str, np.ndarray]:
    """Return what a tile's core knows of the coarse model, over the tile's own coarse nodes."""
    model, first = knowledge.model, knowledge.model.pyramid.starts[tiling.level]
    owned, cuts, steps = tiling.owned(tile)[first:], model.pyramid.cuts, model.roughness_steps
    return {
        "cuts": np.zeros(len(owned), np.uint16) if cuts is None else cuts[first:] * owned,
        "roughness_steps": np.zeros(len(owned), np.float16) if steps is None else steps[first:] * owned,
        "seen": model.pyramid.level(knowledge.basis, tiling.level),
        "jump": np.array(model.jump),
    }


class CoarseLevel:
    """It is put together from the shares of the tiles."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling, self._plain = tiling, tiling.model.above(tiling.level)
        self.size = size = self._plain.pyramid.size
        self._cuts, self._steps, self.seen = (
            np.zeros(size, np.uint16),
            np.zeros(size, np.float16),
            np.zeros(size, bool),
        )
        self._jump = 0.0

    def add(self, tile: Tile, share: Arrays) -> IntArray:
        """Take in a tile's `model_share`, and return the places of its nodes."""
        place = self.place(tile)
        self._cuts[place] |= share["cuts"]
        self._steps[place] += share["roughness_steps"]
        self.seen[place[: share["seen"].size]] |= share["seen"].ravel()
        self._jump = max(self._jump, float(share["jump"]))
        return place

    def model(self) -> Model:
        steps = self._steps if self._steps.any() else None
        return Model(replace(self._plain.pyramid, cuts=self._cuts), self._plain.power, steps, self._jump)

    def belief(self, data: DataFactor) -> Belief:
        return coarse_belief(self._tiling, self.model(), data, self._plain.pyramid.level(self.seen, 0))

    def links(self, pairs: list[IntArray], values: list[FloatArray]) -> sparse.csr_array:
        return sparse.csr_array((np.concatenate(values), tuple(np.hstack(pairs))), (self.size, self.size))

    def place(self, tile: Tile) -> IntArray:
        """Return where the coarse nodes of a tile's pyramid, and then its root, are in the scene's."""
        coarse = self._tiling.pyramid(tile).above(self._tiling.level)
        return np.append(common_nodes(coarse, self._plain.pyramid)[1], self.size - 1)


class OnWindow:
    """Takes values of the coarse level to the cells of one tile's window.

    Attributes
    ----------
    finer_variance : what the levels below add to a cell.
    freedom : how far each cell follows the coarse level, which is as far as its own measurements leave it free.
    """

    def __init__(self, tiling: Tiling, coarse: CoarseLevel, tile: Tile, knowledge: Knowledge) -> None:
        self._level, self._pyramid, self._inside = tiling.level, tiling.pyramid(tile), knowledge.grid.inside
        pyramid, shape = self._pyramid, self._pyramid.above(tiling.level).shape
        self._place = coarse.place(tile)[: shape[0] * shape[1]].reshape(shape)
        self.finer_variance = float(level_gains(pyramid)[: tiling.level] @ knowledge.model.power[: tiling.level])
        self.freedom = 1 / (1 + pyramid.level(knowledge.data.sums, 0).clip(0) * self.finer_variance)

    def of_scene(self, nodes: FloatArray) -> FloatArray:
        return self.of_tile(nodes[self._place])

    def of_tile(self, raster: FloatArray) -> FloatArray:
        for finer in reversed(range(self._level)):
            raster = self._pyramid.from_parents(raster, finer)
        return np.where(self._inside, raster, np.nan)

    def change(self, scene_nodes: FloatArray, own_raster: FloatArray) -> FloatArray:
        """Return the scene's values less the tile's own."""
        return self.of_tile(scene_nodes[self._place] - own_raster)


def coarse_belief(tiling: Tiling, model: Model, data: DataFactor, seen: BoolArray) -> Belief:
    """Take a coarse level as a grid of its own. Slopes alone are relative to the average of what was `seen`."""
    grid = Grid(model.pyramid.shape, view=tiling.grid.view, mask=None if data.sums.any() else seen)
    return Belief(replace(Knowledge.blank(grid, tiling.prior, model), data=data))
