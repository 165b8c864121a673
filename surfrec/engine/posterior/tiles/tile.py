"""One tile's part of a scene's posterior: its own solve, and what the scene's coarse level changes of that."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.knowledge.groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.tiling import Tile, Tiling, Window, relative_to
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.shared_error import SharedCovariance
from surfrec.engine.posterior.tiles.coarse import Arrays, OnWindow
from surfrec.engine.posterior.tiles.joint_scene import JointScene
from surfrec.engine.posterior.tiles.scene import Scene, SolvedTile
from surfrec.rows import Places


def solve_tile(tiling: Tiling, tile: Tile, belief: Belief) -> SolvedTile:
    return (JointScene if belief.knowledge.groups else Scene).solve_tile(tiling, tile, belief)


def solve_scene(tiling: Tiling, shares: Iterable[tuple[Tile, Arrays]], groups: Sequence[Group]) -> Scene | JointScene:
    """`groups` are those of any tile."""
    return JointScene(tiling, shares, groups) if groups else Scene(tiling, shares)


class SumShare(NamedTuple):
    """What one tile's core adds to the variance of a weighted sum.

    Attributes
    ----------
    local : what the tile's own solve finds of that variance, less what its own coarse level does.
    nodes, on_level, on_shared : coarse nodes of the scene, with the weights on their errors and on the shared error.
    on_modes : what one sigma of each mode adds to the sum.
    """

    local: float
    nodes: np.ndarray
    on_level: FloatArray
    on_shared: FloatArray
    on_modes: FloatArray


def variance_from_shares(scene: Scene | JointScene, shares: Sequence[SumShare]) -> float:
    """The scene's coarse level takes the place of each tile's own, as it does in the variance of a cell."""
    on_level, on_shared = np.zeros((2, scene.level.size))
    for share in shares:
        on_level[share.nodes] += share.on_level
        on_shared[share.nodes] += share.on_shared
    variance = sum(share.local for share in shares) + scene.level_errors.variance_of_sum(on_level[scene.level.nodes])
    if shared := scene.level.shared_error(scene.level.nodes, is_relative=scene.belief.knowledge.is_relative):
        variance += shared.variance_of_sum(on_shared[scene.level.nodes])
    return max(variance + float(np.sum(np.square(sum(share.on_modes for share in shares)))), 0.0)


class TilePosterior:
    """It answers for the tile's core. `knowledge` is blank if the tile has no data."""

    def __init__(self, tiling: Tiling, scene: Scene | JointScene, tile: Tile, knowledge: Knowledge) -> None:
        self._tiling, self._scene, self._tile, self._knowledge = tiling, scene, tile, knowledge
        self._belief = Belief(knowledge)
        has_data = any(data.informed().any() for data in knowledge.all_data)
        self._own = solve_tile(tiling, tile, self._belief) if has_data else None
        self.corrected = scene.correct(tile, knowledge, self._own and self._own.answer)
        self._shared = knowledge.shared and SharedCovariance(
            knowledge.shared, knowledge.grid, is_relative=scene.belief.knowledge.is_relative
        )

    def read(self, points: Places) -> tuple[FloatArray, FloatArray]:
        """Read points in the core, which are given on the window. Between centres, the tile's own solve tells."""
        centres = Places(points.rows)
        mean, variance = (self._tile.on_window(each) for each in self.corrected[:2])
        if points.shifts is None or self._own is None:
            return points.read(mean), centres.read(variance)
        own = self._belief.sparse
        own_mean, own_variance = own.read(points)
        # Where the scene narrows a cell's variance, it narrows the difference to the point's too.
        narrowing = np.minimum(centres.read(variance) / centres.read(own.variance).clip(1e-300), 1)
        between = (own_variance - centres.read(own.variance)) * narrowing
        return own_mean + points.read(mean - own.mean), centres.read(variance) + between

    def share_of_sum(self, weights: FloatArray) -> SumShare:
        """`weights` cover the window, since the core's errors go together with those around it."""
        tile, scene = self._tile, self._scene
        window, in_core = OnWindow(self._tiling, scene.level, tile, self._knowledge), np.zeros(weights.shape)
        in_core[tile.inner] = weights[tile.inner]
        on_level, on_shared = (
            [window.lifted(each, by_freedom=by_freedom) for each in (in_core, weights)] for by_freedom in (True, False)
        )
        if self._own is None:
            local = self._covariance_of_details(in_core, weights)
        else:
            local = _covariance(self._own.cells.variance_of_sum, in_core, weights)
            local -= _covariance(self._own.coarse.variance_of_sum, *on_level) if self._own.coarse else 0
        if self._shared:
            local += _covariance(self._shared.variance_of_sum, in_core, weights)
        if coarse := scene.level.shared_error(window.nodes, is_relative=scene.belief.knowledge.is_relative):
            local -= _covariance(coarse.variance_of_sum, *on_shared)
        on_modes = np.array([np.nansum(effect * weights[tile.inner]) for effect in self.corrected.effects])
        return SumShare(local, window.nodes, on_level[0], on_shared[0], on_modes)

    def draws(self, rng: np.random.Generator, mode_factors: FloatArray, window: Window) -> Iterator[FloatArray]:
        """Draw the error on a part of the core, once for each row of factors, which all tiles share.

        The rest of the error is the tile's own, scaled to the variance that the scene leaves it.
        """
        in_core, in_window = relative_to(window, self._tile.core), relative_to(window, self._tile.window)
        shape = self.corrected.mean[in_core].shape
        effects = np.reshape([effect[in_core] for effect in self.corrected.effects], (-1, *shape))
        wanted = (self.corrected.variance[in_core] - np.sum(effects**2, axis=0)).clip(0)
        errors = self._own.cells if self._own else self._belief.sparse
        own = self._own.answer["variance"][in_core] if self._own else self._belief.sparse.variance[in_window]
        scale = np.sqrt(wanted / own.clip(1e-300))
        shared = self._shared.draws(rng, in_window) if self._shared else repeat(np.zeros(shape))
        for factors, from_shared in zip(mode_factors, shared, strict=False):
            yield scale * (errors.draw_error(rng)[in_window] + from_shared) + np.tensordot(factors, effects, 1)

    def _covariance_of_details(self, first: FloatArray, second: FloatArray) -> float:
        """Without data, all that lies below the coarse level is the prior's independent details."""
        model = self._knowledge.model
        is_fine = 1.0 * ~model.pyramid.from_level(self._tiling.level)
        forces = [np.pad(weights.ravel(), (0, model.pyramid.size - weights.size)) for weights in (first, second)]
        for force in forces:
            pass_up(parts(model.pyramid.parents), is_fine, force)
        return float(np.sum(forces[0] * forces[1] * model.variance * is_fine))


def _covariance(variance_of_sum: Callable[[FloatArray], float], first: FloatArray, second: FloatArray) -> float:
    return (variance_of_sum(second + first) - variance_of_sum(second - first)) / 4
