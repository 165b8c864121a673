"""One tile's part of a scene's posterior: its own solve, and what the scene's coarse level changes of that."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.added_error import AddedError, FieldCovariance
from surfrec.engine.posterior.belief import Belief
from surfrec.observation_rows import Places
from surfrec.tiles.coarse_level import OnWindow
from surfrec.tiles.coarse_solve import CoarseSolve, solve_tile
from surfrec.tiles.layout import Tile, Tiling
from surfrec.windows import Window, relative_to


class SumContribution(NamedTuple):
    """What one tile's core adds to the variance of a weighted sum.

    Attributes
    ----------
    local : what the tile's own solve finds of that variance, minus what its own coarse level does.
    nodes, on_level, on_fields : coarse nodes of the scene, with the weights on their errors and on each added field.
    on_modes : what one sigma of each mode adds to the sum.
    """

    local: float
    nodes: np.ndarray
    on_level: FloatArray
    on_fields: Sequence[FloatArray]
    on_modes: FloatArray


def variance_from_contributions(scene: CoarseSolve, contributions: Sequence[SumContribution]) -> float:
    """The scene's coarse level takes the place of each tile's own, as it does in the variance of a cell."""
    on_level, on_fields = np.zeros(scene.level.size), np.zeros((len(scene.added_fields), scene.level.size))
    for contribution in contributions:
        on_level[contribution.nodes] += contribution.on_level
        for total, own in zip(on_fields, contribution.on_fields, strict=False):  # a tile without data has none
            total[contribution.nodes] += own
    variance = sum(contribution.local for contribution in contributions) + scene.level_errors.variance_of_sum(
        on_level[scene.level.nodes]
    )
    for field, total in zip(scene.added_fields, on_fields, strict=True):
        weights, amplitude = total[scene.level.nodes], field.stated_amplitude  # the weights hold the cells' amplitudes
        variance += field.variance_of_sum(np.divide(weights, amplitude, out=0 * weights, where=amplitude > 0))
    return max(variance + float(np.sum(np.square(sum(contribution.on_modes for contribution in contributions)))), 0.0)


class TilePosterior:
    """The posterior on a tile's core. `knowledge` is blank if the tile has no data."""

    def __init__(self, tiling: Tiling, scene: CoarseSolve, tile: Tile, knowledge: Knowledge) -> None:
        self._tiling, self._scene, self._tile, self._knowledge = tiling, scene, tile, knowledge
        self._belief = Belief(knowledge)
        has_data = any(data.informed().any() for data in knowledge.all_data)
        self._own = solve_tile(tiling, tile, self._belief) if has_data else None
        self.corrected = scene.correct(tile, knowledge, self._own and self._own.answer)
        as_seen = self._belief.sparse
        self._added = AddedError(knowledge, lambda: as_seen.solution.mean) if knowledge.lone_group else None

    def read(self, points: Places) -> tuple[FloatArray, FloatArray]:
        """Read points in the core, which are given on the window. Between centres, the tile's own solve tells."""
        centres = Places(points.rows)
        mean, variance = (self._tile.on_window(each) for each in self.corrected[:2])
        if points.shifts is None or self._own is None:
            return points.read(mean), centres.read(variance)
        own = self._belief.solved
        own_mean, own_variance = own.read(points)
        # Where the scene narrows a cell's variance, it narrows the difference to the point's too.
        narrowing = np.minimum(centres.read(variance) / centres.read(own.variance).clip(1e-300), 1)
        between = (own_variance - centres.read(own.variance)) * narrowing
        return own_mean + points.read(mean - own.mean), centres.read(variance) + between

    def contribution_to_sum(self, weights: FloatArray) -> SumContribution:
        """Return the core's part of a weighted sum's variance.

        `weights` cover the window, whose errors correlate with it.
        """
        tile, scene = self._tile, self._scene
        window, in_core = OnWindow(self._tiling, scene.level, tile, self._knowledge), np.zeros(weights.shape)
        in_core[tile.inner] = weights[tile.inner]
        on_level = [window.lifted(each, by_freedom=True) for each in (in_core, weights)]
        if self._own is None:
            local = self._covariance_of_details(self._knowledge.model, in_core, weights)
        else:
            local = _covariance(self._own.cells.variance_of_sum, in_core, weights)
            local -= _covariance(self._own.coarse.variance_of_sum, *on_level) if self._own.coarse else 0
        on_fields = []
        for field in self._fields:
            amplitude = field.stated_amplitude
            local += self._covariance_of_details(field.model, amplitude * in_core, amplitude * weights)
            on_fields.append(window.lifted(amplitude * in_core, by_freedom=False))
        on_modes = np.array([np.nansum(effect * weights[tile.inner]) for effect in self.corrected.effects])
        return SumContribution(local, window.nodes, on_level[0], on_fields, on_modes)

    def draws(self, rng: np.random.Generator, mode_factors: FloatArray, window: Window) -> Iterator[FloatArray]:
        """Draw the error on a part of the core, once for each row of factors, which all tiles share.

        The rest of the error is the tile's own, scaled to the variance that the scene leaves it.
        """
        in_core, in_window = relative_to(window, self._tile.core), relative_to(window, self._tile.window)
        shape = self.corrected.mean[in_core].shape
        effects = np.reshape([effect[in_core] for effect in self.corrected.effects], (-1, *shape))
        added = self._added.field_variance[in_window] if self._added else 0
        wanted = (self.corrected.variance[in_core] - np.sum(effects**2, axis=0) - added).clip(0)
        errors = self._own.cells if self._own else self._belief.sparse
        own = self._own.answer["variance"][in_core] if self._own else self._belief.sparse.variance[in_window]
        scale = np.sqrt(wanted / own.clip(1e-300))
        for factors in mode_factors:
            from_fields = sum(field.draw(rng)[in_window] for field in self._fields)
            yield scale * errors.draw_error(rng)[in_window] + from_fields + np.tensordot(factors, effects, 1)

    @property
    def _fields(self) -> list[FieldCovariance]:
        return self._added.fields if self._added else []

    def _covariance_of_details(self, model: Model, first: FloatArray, second: FloatArray) -> float:
        """Where no data tell of it, all that lies below the coarse level is the model's independent details."""
        is_fine = 1.0 * ~model.pyramid.from_level(self._tiling.level)
        right_sides = [np.pad(weights.ravel(), (0, model.pyramid.size - weights.size)) for weights in (first, second)]
        for right_side in right_sides:
            pass_up(parts(model.pyramid.parents), is_fine, right_side)
        return float(np.sum(right_sides[0] * right_sides[1] * model.variance * is_fine))


def _covariance(variance_of_sum: Callable[[FloatArray], float], first: FloatArray, second: FloatArray) -> float:
    return (variance_of_sum(second + first) - variance_of_sum(second - first)) / 4
