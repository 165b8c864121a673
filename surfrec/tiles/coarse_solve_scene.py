"""Solve a whole scene on one coarse level, and correct each tile by what the others add."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.knowledge.basis_change_pooling import pool_data
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.added_error import FieldCovariance, lone_field_variance, stated_modes
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.error_budget_error_reports import describe_groups, has_shape_sigma
from surfrec.engine.posterior.error_terms import fields_of, fixed_names, free_names
from surfrec.engine.posterior.joint_system_system import SurfaceCovariance
from surfrec.engine.posterior.true_prior import change_of_coarse_mean
from surfrec.tiles.coarse_level import (
    Arrays,
    CoarseLevel,
    OnWindow,
    ScenePlane,
    coarse_belief,
    model_share,
)
from surfrec.tiles.layout import Tile, Tiling

Errors = Posterior | SurfaceCovariance  # each has `variance_of_sum` and `draw_error`


class SolvedTile(NamedTuple):
    """A tile, solved alone.

    Attributes
    ----------
    share : what its core adds to the scene.
    answer : its own on the core, which the scene then corrects.
    cells, coarse : the errors of its window and of its own coarse level, without the modes and any added error.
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
    """The coarse level of a whole scene, solved from the shares of its tiles. A lone source's error is added to it.

    Attributes
    ----------
    belief : about the coarse level, as a grid of its own.
    level : that level.
    level_errors, level_variance : its errors and each node's variance, were the modes known.
    level_effects : what one sigma of each mode adds to it.
    added_fields : the part of each of a lone source's fields that lies on that level and above.
    groups, errors : the sources that have errors, and what `describe_errors` says of those.
    """

    def __init__(self, tiling: Tiling, shares: Iterable[tuple[Tile, Arrays]], groups: Sequence[Group]) -> None:
        self._tiling, self.level, self.groups = tiling, CoarseLevel(tiling, groups), groups
        effects = np.zeros((len(free_names(groups) + fixed_names(groups)), self.level.size))
        sums, shift = np.zeros((2, self.level.size))
        pairs, links, follows_true_prior = [], [], False
        cells_under, sum_of_detail = np.zeros(self.level.size), 0.0
        for tile, share in shares:
            place = self.level.add(tile, share)
            sums[place] += share["sums"]
            shift[place] += share["shift"]
            pairs.append(place[share["pairs"]])
            links.append(share["links"])
            effects[:, place] += share.get("mode_shapes", 0)
            cells_under[place] += share.get("cells_under", 0)
            sum_of_detail += float(share.get("sum_of_detail", 0))
            follows_true_prior |= "follows_true_prior" in share
        self.belief = self.level.belief(DataFactor(sums, self.level.links(pairs, links), shift))
        self.errors = describe_groups(groups, [stated_modes(group) for group in groups])
        self.level_errors: Errors = self.belief.sparse
        self.level_effects, is_relative = effects[:, self.level.nodes], self.belief.is_relative
        self.added_fields = [
            FieldCovariance(field.model, field.amplitudes()[self.level.nodes], is_pinned=is_relative)
            for field in self.level.fields()
        ]
        variance = _coarse_variance(self.belief)
        self.level_variance = np.nan_to_num(variance, nan=np.nanmax(variance)).ravel()
        self._plane = None
        if has_shape_sigma(groups, tiling.grid, is_relative=is_relative):
            held = self.belief.sparse.covariance_times
            self._plane = ScenePlane(self.level, groups, self.level_effects, held, self.level_variance)
        self._mean = self.belief.solution.mean + self.belief.sparse.pin
        if is_relative and cells_under.any():  # it is the cells' average that is pinned, and not the coarse nodes'
            wanted = float(np.nanmean(self.belief.posterior.mean))
            self._mean += wanted - (cells_under @ self._mean + sum_of_detail) / cells_under.sum()
        self._to_true_prior = _to_true_prior(self.belief, self._mean).ravel() if follows_true_prior else 0 * self._mean

    @staticmethod
    def solve_tile(tiling: Tiling, tile: Tile, belief: Belief) -> SolvedTile:
        """The tile's Λ is pooled, which is approximate, and η keeps the data's pull exact at its mean."""
        knowledge, level = belief.without_errors, tiling.level
        pyramid = knowledge.model.pyramid
        first, coarse_nodes = pyramid.starts[level], pyramid.from_level(level)
        pull = knowledge.data.pull_at(belief.solution.mean)
        pass_up(parts(pyramid.parents), 1.0 * ~coarse_nodes, pull)
        pooled = pool_data(knowledge.data, knowledge.model, coarse_nodes).from_node(first)

        mean, owned = belief.solution.mean[first:], tiling.owned(tile)[first:]
        core, share = pooled.only(owned), model_share(tiling, tile, knowledge, fields_of(belief.knowledge))
        share |= {"sums": core.sums, "shift": core.times(mean) + pull[first:] * owned}
        share |= {"pairs": np.array(core.pairs), "links": core.links.data}

        seen = share["seen"]
        alone = coarse_belief(tiling, knowledge.model.above(level), pooled, seen) if pooled.informed().any() else None
        answer = {
            "mean": belief.solved.mean[tile.inner],
            "variance": belief.solved.variance[tile.inner],
            "coarse_mean": mean[: seen.size].reshape(seen.shape) + belief.sparse.pin,
            "coarse_variance": np.nan_to_num(_coarse_variance(alone)) if alone else np.zeros(seen.shape),
        }
        if alone and knowledge.follows_true_prior and not knowledge.is_relative:
            share["follows_true_prior"], answer["coarse_to_true_prior"] = np.array(True), _to_true_prior(alone, mean)
        if knowledge.is_relative and not knowledge.is_migrated:
            inside = knowledge.grid.inside[tile.inner]
            counted = owned & np.pad(seen.ravel(), (0, len(owned) - seen.size))
            share["cells_under"] = counted * np.count_nonzero(inside) / max(np.count_nonzero(counted), 1)
            of_nodes = share["cells_under"] @ (mean + belief.sparse.pin)
            share["sum_of_detail"] = np.array(answer["mean"][inside].sum() - of_nodes if counted.any() else 0.0)
        if belief.added_error and (modes := belief.added_error.modes):
            share["mode_shapes"] = np.array([mode.shape[first:] * owned for mode in modes])
            answer["effects"] = np.array([pyramid.level(mode.shape, 0)[tile.inner] for mode in modes], np.float32)
        return SolvedTile(share, answer, belief.solved, alone.sparse if alone else None)

    def correct(self, tile: Tile, knowledge: Knowledge, own: Arrays | None) -> Corrected:
        """`own` is the tile's answer, or None if it has no data."""
        window = OnWindow(self._tiling, self.level, tile, knowledge)
        mean, variance = self._as_seen(window, own)
        if own is None:
            effects = [window.of_scene(effect.ravel()) for effect in self.level_effects]
        else:
            effects = list(np.asarray(own.get("effects", ()), float))
            variance = variance + lone_field_variance(knowledge)[tile.inner] if self.groups else variance
        variance = variance + sum(effect**2 for effect in effects)
        errors = {"shape_sigma": self._plane.shape_sigma(window, variance, effects)} if self._plane else {}
        return Corrected(mean, variance, errors, effects)

    def _as_seen(self, window: OnWindow, own: Arrays | None) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance without the added error."""
        in_scene = window.of_scene(self.level_variance)
        if own is None:
            return window.of_scene(self._mean) + window.of_scene(self._to_true_prior), in_scene + window.finer_variance

        alone = window.of_tile(own["coarse_variance"])
        rise = in_scene - alone
        # A fall is taken in proportion, so that the variance stays positive.
        variance_change = np.where(rise > 0, rise, own["variance"] * rise / (alone + window.finer_variance))
        mean = own["mean"] + window.freedom * window.change(self._mean, own["coarse_mean"])
        if "coarse_to_true_prior" in own:  # the tile's own correction knows nothing of the far side of a wide void
            mean += window.freedom * window.change(self._to_true_prior, own["coarse_to_true_prior"])
        return mean, own["variance"] + window.freedom * variance_change


def _to_true_prior(coarse: Belief, mean: FloatArray) -> FloatArray:
    return change_of_coarse_mean(coarse.knowledge, coarse.solution.covariance, mean)


def _coarse_variance(belief: Belief) -> FloatArray:
    """Slopes are pooled on the nodes nearest to them. The others hang loose, and so take the variance of those."""
    from scipy.ndimage import distance_transform_edt

    knowledge, variance = belief.knowledge, belief.posterior.variance
    is_tied = knowledge.model.pyramid.level(knowledge.data.linked(), 0) & np.isfinite(variance)
    if not (knowledge.is_relative and is_tied.any()):
        return variance
    return variance[tuple(distance_transform_edt(~is_tied, return_distances=False, return_indices=True))]
