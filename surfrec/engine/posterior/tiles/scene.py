"""Solve a whole scene on one coarse level, and correct each tile by what the others add."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.octaves import level_gains
from surfrec.engine.knowledge.carrying import common_nodes
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.pooling import pool_data
from surfrec.engine.knowledge.tiling import Tile, Tiling
from surfrec.engine.posterior.belief import Belief
from surfrec.errors import NothingSeenError
from surfrec.grid import Grid


class CoarseShare(NamedTuple):
    """What a tile's core adds to the scene's coarse problem, over the tile's own coarse nodes."""

    sums: FloatArray
    shift: FloatArray
    pairs: IntArray
    links: FloatArray
    cuts: IntArray
    seen: BoolArray
    jump: FloatArray


class TileAnswer(NamedTuple):
    """A tile's mean and variance from its own data alone, in its cells and on the coarse level."""

    mean: FloatArray
    variance: FloatArray
    coarse_mean: FloatArray
    coarse_variance: FloatArray


def solve_tile(tiling: Tiling, tile: Tile, belief: Belief) -> tuple[CoarseShare, TileAnswer]:
    """Solve a tile alone. Its Λ is pooled, which is approximate, and η keeps the data's pull exact at its mean."""
    knowledge, level = belief.knowledge, tiling.level
    pyramid = knowledge.model.pyramid
    first, coarse_nodes = pyramid.starts[level], pyramid.from_level(level)
    pull = knowledge.data.pull_at(belief.solution.mean)
    pass_up(parts(pyramid.parents), 1.0 * ~coarse_nodes, pull)
    pooled = pool_data(knowledge.data, knowledge.model, coarse_nodes).from_node(first)

    mean, owned = belief.solution.mean[first:], tiling.owned(tile)[first:]
    core, seen = pooled.only(owned), pyramid.level(knowledge.basis, level)
    share = CoarseShare(
        sums=core.sums,
        shift=core.times(mean) + pull[first:] * owned,
        pairs=np.array(core.pairs),
        links=core.links.data,
        cuts=np.zeros(len(owned), np.uint16) if pyramid.cuts is None else pyramid.cuts[first:] * owned,
        seen=seen,
        jump=np.array(knowledge.model.jump),
    )

    coarse_variance = np.zeros(seen.shape)
    if pooled.informed().any():
        alone = _coarse_belief(tiling, knowledge.model.above(level), pooled, seen)
        coarse_variance = np.nan_to_num(alone.posterior.variance)
    coarse_mean = mean[: seen.size].reshape(seen.shape) + belief.sparse.pin
    return share, TileAnswer(belief.posterior.mean, belief.posterior.variance, coarse_mean, coarse_variance)


class Scene:
    """The coarse level of a whole scene, solved from the shares of its tiles.

    Attributes
    ----------
    belief : about the coarse level, as a grid of its own.
    """

    def __init__(self, tiling: Tiling, shares: Iterable[tuple[Tile, CoarseShare]]) -> None:
        self._tiling = tiling
        plain = tiling.model.above(tiling.level)
        self._pyramid, size = plain.pyramid, plain.pyramid.size
        sums, shift = np.zeros((2, size))
        cuts, seen = np.zeros(size, np.uint16), np.zeros(size, bool)
        pairs, links, jumps = [], [], []
        for tile, share in shares:
            place = self._place(tile)
            sums[place] += share.sums
            shift[place] += share.shift
            cuts[place] |= share.cuts
            seen[place[: share.seen.size]] |= share.seen.ravel()
            pairs.append(place[share.pairs])
            links.append(share.links)
            jumps.append(float(share.jump))
        if not jumps:
            raise NothingSeenError
        data = DataFactor(sums, sparse.csr_array((np.concatenate(links), tuple(np.hstack(pairs))), (size, size)), shift)
        model = Model(replace(self._pyramid, cuts=cuts), plain.power, jump=max(jumps))
        self.belief = _coarse_belief(tiling, model, data, self._pyramid.level(seen, 0))

        variance = self.belief.posterior.variance
        self._variance = np.nan_to_num(variance, nan=np.nanmax(variance)).ravel()
        self._mean = self.belief.solution.mean + self.belief.sparse.pin

    def correct(self, tile: Tile, knowledge: Knowledge, own: TileAnswer | None) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance on a tile's window. `own` is None for a tile without data."""
        level, pyramid = self._tiling.level, self._tiling.pyramid(tile)
        coarse_shape = pyramid.above(level).shape
        place = self._place(tile)[: coarse_shape[0] * coarse_shape[1]].reshape(coarse_shape)

        def on_cells(values: FloatArray) -> FloatArray:
            for finer in reversed(range(level)):
                values = pyramid.from_parents(values, finer)
            return np.where(knowledge.grid.inside, values, np.nan)

        finer_variance = float(level_gains(pyramid)[:level] @ knowledge.model.power[:level])
        in_scene = on_cells(self._variance[place])
        if own is None:
            return on_cells(self._mean[place]), in_scene + finer_variance

        # A cell follows the coarse level only as far as its own measurements leave it free.
        weight = knowledge.data.sums[: pyramid.cells].reshape(pyramid.shape).clip(0)
        freedom = 1 / (1 + weight * finer_variance)
        mean_change = on_cells(self._mean[place] - own.coarse_mean)
        alone = on_cells(own.coarse_variance)
        rise = in_scene - alone
        # A fall is taken in proportion, so that the variance stays positive.
        variance_change = np.where(rise > 0, rise, own.variance * rise / (alone + finer_variance))
        return own.mean + freedom * mean_change, own.variance + freedom * variance_change

    def _place(self, tile: Tile) -> IntArray:
        """Return where the coarse nodes of a tile's pyramid, and then its root, are in the scene's."""
        coarse = self._tiling.pyramid(tile).above(self._tiling.level)
        return np.append(common_nodes(coarse, self._pyramid)[1], self._pyramid.size - 1)


def _coarse_belief(tiling: Tiling, model: Model, data: DataFactor, seen: BoolArray) -> Belief:
    """Take a coarse level as a grid of its own. Slopes alone are relative to the average of what was `seen`."""
    grid = Grid(model.pyramid.shape, view=tiling.grid.view, mask=None if data.sums.any() else seen)
    return Belief(replace(Knowledge.blank(grid, tiling.prior, model), data=data))
