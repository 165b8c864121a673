"""The coarse solve: a whole scene is solved on one coarse level, which then corrects each tile by what the others add.

Each tile is solved alone, and contributes its core's data, pooled on the coarse nodes. The pooled Λ is approximate, so
η is chosen to keep the data's gradient exact at the tile's mean. The correction is the scene's coarse solution minus
the tile's own.

With systematic errors that other data can show, the same is done for several right sides. Modes reach across the scene,
so no tile can estimate them. Each tile holds them at zero, and finds its response to the data and to every mode. The
coarse level corrects each response, and the modes are fitted to the corrected responses.

This is a two-level domain decomposition (Toselli and Widlund 2005).
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray, IntArray
from surfrec.engine.basis.ancestors import parts, pass_down, pass_up
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change import pool_data
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, Role
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.added_error import FieldCovariance, lone_field_variance, stated_modes
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.error_budget import describe_error, describe_groups, has_shape_sigma
from surfrec.engine.posterior.error_terms import ErrorField, ErrorMode, fields_of, fixed_names, free_names
from surfrec.engine.posterior.joint import ModeFit
from surfrec.engine.posterior.joint_system import Stack, SurfaceCovariance
from surfrec.engine.posterior.true_prior import change_of_coarse_mean, on_exact_reference
from surfrec.tiles.coarse_level import (
    Arrays,
    CoarseLevel,
    CoupledData,
    OnWindow,
    ScenePlane,
    coarse_belief,
    model_contribution,
)
from surfrec.tiles.layout import Tile, Tiling

Errors = Posterior | SurfaceCovariance  # each has `variance_of_sum` and `draw_error`

_MIN_VARIANCE_LEFT = 0.02  # of a tile's own variance; the coarse level is too rough to take away more
# The arrays of a tile's contribution that add up: over its coarse nodes, and as they are. Results store these names.
_ON_NODES = ("sums", "shift", "cells_under", "weights", "shifts", "field_forces", "mode_shapes")
_TOTALS = ("sum_of_detail", "follows_true_prior", "products")


class SolvedTile(NamedTuple):
    """A tile, solved alone.

    Attributes
    ----------
    contribution : what its core adds to the scene.
    answer : its own on the core, which the scene then corrects.
    cells, coarse : the errors of its window and of its own coarse level, without the modes and any added error.
    """

    contribution: Arrays
    answer: Arrays
    cells: Errors
    coarse: Errors | None


class Corrected(NamedTuple):
    """The mean and the variance on a tile's core, the rasters of `error_rasters`, and the modes' effects."""

    mean: FloatArray
    variance: FloatArray
    errors: dict[str, FloatArray]
    effects: Sequence[FloatArray] = ()


class CoarseSolve(ABC):
    """The coarse level of a whole scene, solved from the contributions of its tiles.

    Attributes
    ----------
    belief : about the coarse level, as a grid of its own.
    level : that level.
    level_errors, level_variance : its errors and each node's variance, were the modes known.
    level_effects : what one sigma of each mode adds to it.
    added_fields : the part of each of a lone source's fields that lies on that level and above.
    groups, errors : the sources that have errors, and what `describe_errors` says of those.
    """

    belief: Belief
    level_errors: Errors
    level_variance: FloatArray
    level_effects: FloatArray
    errors: list[dict[str, Any]]
    added_fields: Sequence[FieldCovariance] = ()

    def __init__(self, tiling: Tiling, contributions: Iterable[tuple[Tile, Arrays]], groups: Sequence[Group]) -> None:
        self._tiling, self.level, self.groups = tiling, CoarseLevel(tiling, groups), groups
        self._solve(*_added_up(self.level, contributions))

    def correct(self, tile: Tile, knowledge: Knowledge, own: Arrays | None) -> Corrected:
        """Return the answer on a tile's core. `own` is the tile's own answer, or None if it has no data."""
        return self._corrected(OnWindow(self._tiling, self.level, tile, knowledge), tile, knowledge, own)

    @abstractmethod
    def _solve(self, total: dict[str, Any], links: list[sparse.csr_array]) -> None:
        """Set the attributes, from the sum of the contributions and each data set's off-diagonal entries."""

    @abstractmethod
    def _corrected(self, window: OnWindow, tile: Tile, knowledge: Knowledge, own: Arrays | None) -> Corrected:
        """Do the work of `correct`."""


def solve_tile(tiling: Tiling, tile: Tile, belief: Belief) -> SolvedTile:
    """Solve one tile alone, and find what it contributes to the scene."""
    return (_WithJointErrors if belief.joint else _OneDataSet).solve_tile(tiling, tile, belief)


def solve_scene(tiling: Tiling, contributions: Iterable[tuple[Tile, Arrays]], groups: Sequence[Group]) -> CoarseSolve:
    """Solve the coarse level. `groups` are those of any tile."""
    is_joint = any(group.role != Role.ALONE for group in groups)
    return (_WithJointErrors if is_joint else _OneDataSet)(tiling, contributions, groups)


class _OneDataSet(CoarseSolve):
    """The case of one right side: data without systematic errors, or a lone source whose error is simply added."""

    def _solve(self, total: dict[str, Any], links: list[sparse.csr_array]) -> None:
        tiling, groups = self._tiling, self.groups
        effects = total.get("mode_shapes", np.zeros((len(free_names(groups) + fixed_names(groups)), self.level.size)))
        cells_under, sum_of_detail = total.get("cells_under", np.zeros(1)), float(total.get("sum_of_detail", 0))
        follows_true_prior = "follows_true_prior" in total
        self.belief = self.level.belief(DataFactor(total["sums"], links[0], total["shift"]))
        self.errors = describe_groups(groups, [stated_modes(group) for group in groups])
        self.level_errors = self.belief.sparse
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
        knowledge, level = belief.without_errors, tiling.level
        pyramid = knowledge.model.pyramid
        first, coarse_nodes = pyramid.starts[level], pyramid.from_level(level)
        gradient = knowledge.data.gradient_at(belief.solution.mean)
        pass_up(parts(pyramid.parents), 1.0 * ~coarse_nodes, gradient)
        pooled = pool_data(knowledge.data, knowledge.model, coarse_nodes).from_node(first)

        mean, owned = belief.solution.mean[first:], tiling.owned(tile)[first:]
        core, contribution = (
            pooled.only(owned),
            model_contribution(tiling, tile, knowledge, fields_of(belief.knowledge)),
        )
        contribution |= {"sums": core.row_sums, "shift": core.times(mean) + gradient[first:] * owned}
        contribution |= {"pairs": np.array(core.pairs), "links": core.off_diagonal.data}

        seen = contribution["seen"]
        alone = coarse_belief(tiling, knowledge.model.above(level), pooled, seen) if pooled.informed().any() else None
        answer = {
            "mean": belief.solved.mean[tile.inner],
            "variance": belief.solved.variance[tile.inner],
            "coarse_mean": mean[: seen.size].reshape(seen.shape) + belief.sparse.pin,
            "coarse_variance": np.nan_to_num(_coarse_variance(alone)) if alone else np.zeros(seen.shape),
        }
        if alone and knowledge.follows_true_prior and not knowledge.is_relative:
            contribution["follows_true_prior"], answer["coarse_to_true_prior"] = (
                np.array(True),
                _to_true_prior(alone, mean),
            )
        if knowledge.is_relative and not knowledge.is_migrated:
            inside = knowledge.grid.inside[tile.inner]
            counted = owned & np.pad(seen.ravel(), (0, len(owned) - seen.size))
            contribution["cells_under"] = counted * np.count_nonzero(inside) / max(np.count_nonzero(counted), 1)
            of_nodes = contribution["cells_under"] @ (mean + belief.sparse.pin)
            contribution["sum_of_detail"] = np.array(answer["mean"][inside].sum() - of_nodes if counted.any() else 0.0)
        if belief.added_error and (modes := belief.added_error.modes):
            contribution["mode_shapes"] = np.array([mode.shape[first:] * owned for mode in modes])
            answer["effects"] = np.array([pyramid.level(mode.shape, 0)[tile.inner] for mode in modes], np.float32)
        return SolvedTile(contribution, answer, belief.solved, alone.sparse if alone else None)

    def _corrected(self, window: OnWindow, tile: Tile, knowledge: Knowledge, own: Arrays | None) -> Corrected:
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
        # A decrease is applied as a ratio, so that the variance stays positive.
        variance_change = np.where(rise > 0, rise, own["variance"] * rise / (alone + window.finer_variance))
        mean = own["mean"] + window.freedom * window.change(self._mean, own["coarse_mean"])
        if "coarse_to_true_prior" in own:  # the tile's own correction knows nothing of the far side of a wide void
            mean += window.freedom * window.change(self._to_true_prior, own["coarse_to_true_prior"])
        return mean, own["variance"] + window.freedom * variance_change


def _to_true_prior(coarse: Belief, mean: FloatArray) -> FloatArray:
    return change_of_coarse_mean(coarse.knowledge, coarse.solution.covariance, mean)


def _coarse_variance(belief: Belief) -> FloatArray:
    """Return the coarse nodes' variance. Nodes that no pooled slope reaches take that of the nearest one that is."""
    from scipy.ndimage import distance_transform_edt

    knowledge, variance = belief.knowledge, belief.posterior.variance
    is_tied = knowledge.model.pyramid.level(knowledge.data.linked(), 0) & np.isfinite(variance)
    if not (knowledge.is_relative and is_tied.any()):
        return variance
    return variance[tuple(distance_transform_edt(~is_tied, return_distances=False, return_indices=True))]


class _CoarseSystem:
    """The surface and the fields from the coarse level upward, over a tile or over the scene."""

    def __init__(self, model: Model, fields: Sequence[ErrorField], data: CoupledData) -> None:
        self.stack, self._data = Stack(model, fields), data
        self._sees = [self.stack.rows_seen_by(dataset) for dataset in range(len(data.links))]
        self.covariance = data.covariance(self.stack, self._sees, model.pyramid.shape)

    def seen(self, nodes: FloatArray) -> FloatArray:
        return np.array([rows @ nodes for rows in self._sees])

    def solve(self, information_vectors: FloatArray, on_fields: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the stack's nodes for each source's η and each field's right side, and each source's gradient."""
        right_sides = [rows.T @ information for rows, information in zip(self._sees, information_vectors, strict=True)]
        right_sides.append(self.stack.from_pyramids(np.vstack([np.zeros(information_vectors.shape[1]), on_fields])))
        nodes = self.covariance.of_nodes.times(np.sum(right_sides, axis=0))
        return nodes, information_vectors - self._data.times(self.seen(nodes))


class _WithJointErrors(CoarseSolve):
    """The case of several right sides: the data, then the free modes, and then the fixed ones."""

    def _solve(self, total: dict[str, Any], links: list[sparse.csr_array]) -> None:
        groups, data = self.groups, CoupledData(total["weights"], links)
        system = _CoarseSystem(self.level.model(), self.level.fields(), data)
        self._field_datasets = [field.dataset for field in system.stack.fields]

        information_vectors, on_level = total["shifts"], data.times(np.ones(total["shifts"].shape[1:]))
        level = information_vectors[0].sum() / on_level.sum()  # taken out, so that large heights lose no digits
        information_vectors[0] -= level * on_level
        nodes, gradients = map(
            np.array, zip(*map(system.solve, information_vectors, total["field_forces"]), strict=True)
        )
        nodes[0] += level * system.stack.on_surface
        self._responses = np.array([system.stack.surface_and_errors(each) for each in nodes])
        self.level_variance = system.covariance.variance.ravel()

        shapes = zip(free_names(groups), total["mode_shapes"], strict=True)
        modes = [ErrorMode(dataset, shape, groups[dataset - 1].holds_prior) for (dataset, _), shape in shapes]
        products = total["products"]
        for index, mode in enumerate(modes):
            products[index] += mode.signs(1 + len(groups)) @ gradients @ mode.shape
            self._responses[1 + index, 0] += mode.moves_prior * mode.shape
        fit = self._mix_responses(products)
        self.errors = [describe_error(*each) for each in zip(groups, fit.by_group(), strict=True)]

        mean, together = self._to_mean @ self._responses[:, 0], data.together()
        information = np.tensordot(self._to_mean, gradients, 1).sum(axis=0) + together.times(mean)
        self.belief = self.level.belief(DataFactor(together.row_sums, together.off_diagonal, information))
        self.level_errors = system.covariance
        self.level_effects = (self._to_effects @ self._responses[:, 0])[:, self.level.nodes]
        held = system.covariance.covariance_times
        self._plane = ScenePlane(self.level, groups, self.level_effects, held, self.level_variance)

    @staticmethod
    def solve_tile(tiling: Tiling, tile: Tile, belief: Belief) -> SolvedTile:
        knowledge, joint, level = belief.knowledge, belief.joint, tiling.level
        assert joint is not None
        model, pyramid, owned = knowledge.model, knowledge.model.pyramid, tiling.owned(tile)
        first, is_fine = pyramid.starts[level], 1.0 * ~pyramid.from_level(level)
        free, stack = joint.free_modes, joint.responses.system.stack
        pooled = CoupledData.pooled(knowledge.all_data, model, stack.fields, level)
        coarse = _CoarseSystem(model.above(level), [field.above(level) for field in stack.fields], pooled)
        core = pooled.only(owned[first:])
        has_data = np.array([data.informed().any() for data in knowledge.all_data])
        fine_shapes = [
            _finer_than_coarse(mode, model, is_fine) * owned if (mode.signs(len(has_data)) * has_data).any() else None
            for mode in free
        ]

        on_cells, on_coarse, information_vectors, field_gradients, products = [], [], [], [], []
        for index, (nodes, gradients) in enumerate(joint.all_responses()):
            products.append(
                [
                    0.0 if shape is None else mode.signs(len(gradients)) @ [gradient @ shape for gradient in gradients]
                    for mode, shape in zip(free, fine_shapes, strict=True)
                ]
            )
            lifted, from_coarse_up = stack.surface_and_errors(nodes), stack.by_pyramid(nodes)[:, first:]
            if 1 <= index <= len(free) and free[index - 1].moves_prior:
                lifted[0] += free[index - 1].shape
            on_cells.append(lifted[:, : pyramid.cells].reshape(-1, *pyramid.shape)[:, *tile.inner].astype(np.float32))
            for each in (from_coarse_up, lifted):
                each[0] += joint.responses.level * (index == 0)
            on_coarse.append(lifted[:, first : pyramid.starts[level + 1]].copy())
            field_gradients.append(
                _restrict_gradients(gradients, model, stack.fields, is_fine)[:, first:] * owned[first:]
            )
            seen = coarse.seen(coarse.stack.from_pyramids(from_coarse_up))
            information_vectors.append(
                core.times(seen) + np.array([gradient[first:] for gradient in gradients]) * owned[first:]
            )

        contribution = model_contribution(tiling, tile, knowledge, stack.fields) | {"weights": core.weights}
        contribution |= {"shifts": np.array(information_vectors), "field_forces": np.array(field_gradients)}
        contribution["mode_shapes"] = np.array([(mode.shape * owned)[first:] for mode in free]).reshape(
            -1, pyramid.size - first
        )
        contribution["products"] = np.transpose(products)
        for source, links in enumerate(each.tocoo() for each in core.links):
            contribution |= {f"pairs_{source}": np.array(links.coords), f"links_{source}": links.data}
        answer = {
            "level": np.array(joint.responses.level),
            "responses": np.array(on_cells),
            "variance": joint.variance_given_modes[tile.inner],
            "coarse_responses": np.reshape(on_coarse, (len(on_coarse), -1, *contribution["seen"].shape)),
            "coarse_variance": coarse.covariance.variance,
        }
        if (exact := on_exact_reference(joint, knowledge)) is not joint:
            answer["to_exact"] = np.array([exact.mean - joint.mean, exact.variance / joint.variance])[:, *tile.inner]
        return SolvedTile(contribution, answer, joint.given_modes, coarse.covariance)

    def _corrected(self, window: OnWindow, tile: Tile, knowledge: Knowledge, own: Arrays | None) -> Corrected:

        def mixed(factors: FloatArray, pyramid: int = 0) -> FloatArray:
            """Return a sum of the corrected responses, of the surface or of a field."""
            in_scene = factors @ self._responses[:, pyramid]
            if own is None:
                return window.of_scene(in_scene)
            change = window.change(in_scene, np.tensordot(factors, own["coarse_responses"][:, pyramid], 1))
            responses = zip(factors, own["responses"][:, pyramid], strict=True)
            on_cells = sum(factor * response.astype(float) for factor, response in responses if factor)
            return on_cells + (change if pyramid else window.freedom * change + factors[0] * own["level"])

        variance = window.of_scene(self.level_variance) + window.finer_variance
        if own is not None:
            change = window.freedom * window.change(self.level_variance, own["coarse_variance"])
            variance = np.maximum(own["variance"] + change, _MIN_VARIANCE_LEFT * own["variance"])
        effects = [mixed(factors) for factors in self._to_effects]
        variance += sum(effect**2 for effect in effects)
        to_exact, factor = own["to_exact"] if own and "to_exact" in own else (0.0, 1.0)
        variance *= factor

        errors: dict[str, FloatArray] = {}
        for pyramid, dataset in enumerate(self._field_datasets, 1):
            errors[f"field_{dataset}"] = mixed(self._to_mean, pyramid) + errors.get(f"field_{dataset}", 0)
        if knowledge.grid.view is None:
            errors["shape_sigma"] = self._plane.shape_sigma(window, variance, effects)
        return Corrected(mixed(self._to_mean) + to_exact, variance, errors, effects)

    def _mix_responses(self, products: FloatArray) -> ModeFit:
        """Fit the modes to (free modes, responses), and note which sums of responses are the mean and the effects."""
        free, count = products.shape
        fit = ModeFit(self.groups, products[:, 1 : 1 + free], products[:, 0])
        mixing = np.eye(count)
        mixing[:, 1 : 1 + free] = -fit.taken_up(products).T
        mixing[1 : 1 + free, 1 : 1 + free] = fit.root.T
        self._to_mean, self._to_effects = mixing[0], mixing[1:]
        return fit


def _restrict_gradients(
    gradients: list[FloatArray], model: Model, fields: Sequence[ErrorField], is_fine: FloatArray
) -> FloatArray:
    """Restrict the sources' gradients to the coarse level, in place. Return what that misses of each field's gradient.

    It misses some because a coarse node has only the average of the amplitudes below it, and because fields have no
    cuts.
    """

    def gradient_of(field: ErrorField) -> FloatArray:
        return field.amplitudes() * (field.signs(len(gradients)) @ gradients)

    right_sides = np.reshape([gradient_of(field) for field in fields], (len(fields), len(is_fine)))
    for gradient in gradients:
        pass_up(parts(model.pyramid.parents), is_fine, gradient)
    for field, right_side in zip(fields, right_sides, strict=True):
        pass_up(parts(field.model.pyramid.parents), is_fine, right_side)
        right_side -= gradient_of(field)
    return right_sides


def _finer_than_coarse(mode: ErrorMode, model: Model, is_fine: FloatArray) -> FloatArray:
    """Return the part of a mode that the coarse level cannot express. A plane has none."""
    subdivided = mode.shape * (1 - is_fine)
    pass_down(parts(model.pyramid.parents), is_fine, subdivided)
    return mode.shape - subdivided


def _added_up(
    coarse: CoarseLevel, contributions: Iterable[tuple[Tile, Arrays]]
) -> tuple[dict[str, Any], list[sparse.csr_array]]:
    """Return the sum of the tiles' contributions by name, and each data set's off-diagonal entries."""
    total: dict[str, Any] = {}
    entries: dict[str, list[tuple[IntArray, FloatArray]]] = defaultdict(list)
    for tile, contribution in contributions:
        place = coarse.add(tile, contribution)
        for name, array in contribution.items():
            if name in _ON_NODES:
                if name not in total:
                    total[name] = np.zeros((*array.shape[:-1], coarse.size))
                total[name][..., place] += array
            elif name in _TOTALS:
                total[name] = total.get(name, 0) + array
            elif name.startswith("links"):
                entries[name].append((place[contribution[name.replace("links", "pairs")]], array))
    return total, [coarse.links(*map(list, zip(*entries[name], strict=True))) for name in sorted(entries)]
