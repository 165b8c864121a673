"""Solve a whole scene on one coarse level, and correct each tile by what the others add."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.pooling import pool_data
from surfrec.engine.knowledge.tiling import Tile, Tiling
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.sparse.posterior import SparsePosterior
from surfrec.engine.posterior.tiles.coarse import (
    Arrays,
    CellCovariance,
    CoarseLevel,
    OnWindow,
    coarse_belief,
    model_share,
)

Errors = SparsePosterior | CellCovariance  # each has `variance_of_sum` and `draw_error`


class SolvedTile(NamedTuple):
    """A tile, solved alone.

    Attributes
    ----------
    share : what its core adds to the scene.
    answer : its own on the core, which the scene then corrects.
    cells, coarse : the errors of its window and of its own coarse level, without the modes and the shared error.
    """

    share: Arrays
    answer: Arrays
    cells: Errors
    coarse: Errors | None


class Corrected(NamedTuple):
    """The mean and the variance on a tile's core, the rasters of `error_rasters`, and the modes' effects."""

    mean: FloatArray
    variance: FloatArray
    errors: dict[str, FloatArray]
    effects: Sequence[FloatArray] = ()


class Scene:
    """The coarse level of a whole scene, solved from the shares of its tiles.

    Attributes
    ----------
    belief : about the coarse level, as a grid of its own.
    level : that level.
    level_errors, level_variance : its errors and each node's variance, were the modes known.
    level_effects : what one sigma of each mode adds to it.
    groups, errors : the sources that share errors, and what `describe_errors` says of those. Here there are none.
    """

    def __init__(self, tiling: Tiling, shares: Iterable[tuple[Tile, Arrays]]) -> None:
        self._tiling, self.level = tiling, CoarseLevel(tiling)
        sums, shift = np.zeros((2, self.level.size))
        pairs, links = [], []
        for tile, share in shares:
            place = self.level.add(tile, share)
            sums[place] += share["sums"]
            shift[place] += share["shift"]
            pairs.append(place[share["pairs"]])
            links.append(share["links"])
        self.belief = self.level.belief(DataFactor(sums, self.level.links(pairs, links), shift))
        self.groups: Sequence[Group] = ()
        self.errors: list[dict[str, Any]] = []
        self.level_errors: Errors = self.belief.sparse
        self.level_effects = np.empty((0, *self.level.nodes.shape))

        variance = _coarse_variance(self.belief)
        self.level_variance = np.nan_to_num(variance, nan=np.nanmax(variance)).ravel()
        self._mean = self.belief.solution.mean + self.belief.sparse.pin

    @staticmethod
    def solve_tile(tiling: Tiling, tile: Tile, belief: Belief) -> SolvedTile:
        """The tile's Λ is pooled, which is approximate, and η keeps the data's pull exact at its mean."""
        knowledge, level = belief.knowledge, tiling.level
        pyramid = knowledge.model.pyramid
        first, coarse_nodes = pyramid.starts[level], pyramid.from_level(level)
        pull = knowledge.data.pull_at(belief.solution.mean)
        pass_up(parts(pyramid.parents), 1.0 * ~coarse_nodes, pull)
        pooled = pool_data(knowledge.data, knowledge.model, coarse_nodes).from_node(first)

        mean, owned = belief.solution.mean[first:], tiling.owned(tile)[first:]
        core, share = pooled.only(owned), model_share(tiling, tile, knowledge)
        share |= {"sums": core.sums, "shift": core.times(mean) + pull[first:] * owned}
        share |= {"pairs": np.array(core.pairs), "links": core.links.data}

        seen = share["seen"]
        alone = coarse_belief(tiling, knowledge.model.above(level), pooled, seen) if pooled.informed().any() else None
        answer = {
            "mean": belief.posterior.mean[tile.inner],
            "variance": belief.posterior.variance[tile.inner],
            "coarse_mean": mean[: seen.size].reshape(seen.shape) + belief.sparse.pin,
            "coarse_variance": np.nan_to_num(_coarse_variance(alone)) if alone else np.zeros(seen.shape),
        }
        return SolvedTile(share, answer, belief.sparse, alone.sparse if alone else None)

    def correct(self, tile: Tile, knowledge: Knowledge, own: Arrays | None) -> Corrected:
        """`own` is the tile's answer, or None if it has no data."""
        window = OnWindow(self._tiling, self.level, tile, knowledge)
        in_scene = window.of_scene(self.level_variance)
        if own is None:
            return Corrected(window.of_scene(self._mean), in_scene + window.finer_variance, {})

        alone = window.of_tile(own["coarse_variance"])
        rise = in_scene - alone
        # A fall is taken in proportion, so that the variance stays positive.
        variance_change = np.where(rise > 0, rise, own["variance"] * rise / (alone + window.finer_variance))
        mean = own["mean"] + window.freedom * window.change(self._mean, own["coarse_mean"])
        return Corrected(mean, own["variance"] + window.freedom * variance_change, {})


def _coarse_variance(belief: Belief) -> FloatArray:
    """Slopes are pooled on the nodes nearest to them. The others hang loose, and so take the variance of those."""
    from scipy.ndimage import distance_transform_edt

    knowledge, variance = belief.knowledge, belief.posterior.variance
    is_tied = knowledge.model.pyramid.level(knowledge.data.linked(), 0) & np.isfinite(variance)
    if not (knowledge.is_relative and is_tied.any()):
        return variance
    return variance[tuple(distance_transform_edt(~is_tied, return_distances=False, return_indices=True))]
