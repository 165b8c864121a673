"""A scene whose sources share errors.

Modes reach across the scene, so no tile can estimate them. Each tile holds them at zero, and finds its response to
the data and to every mode. The coarse level corrects each response as it corrects a plain tile's mean, and the modes
are fitted to the corrected responses.

Solve a whole scene on one coarse level, and correct each tile by what the others add.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down, pass_up
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change import pool_data
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group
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
    model_share,
)
from surfrec.tiles.layout import Tile, Tiling

Errors = Posterior | SurfaceCovariance  # each has `variance_of_sum` and `draw_error`

_LEAST_LEFT = 0.02  # of a tile's own variance; the coarse level is too rough to take away more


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


class _CoarseSystem:
    """The surface and the fields from the coarse level upward, over a tile or over the scene."""

    def __init__(self, model: Model, fields: Sequence[ErrorField], data: CoupledData) -> None:
        self.stack, self._data = Stack(model, fields), data
        self._sees = [self.stack.rows_seen_by(view) for view in range(len(data.links))]
        self.covariance = data.covariance(self.stack, self._sees, model.pyramid.shape)

    def seen(self, nodes: FloatArray) -> FloatArray:
        return np.array([rows @ nodes for rows in self._sees])

    def solve(self, shifts: FloatArray, on_fields: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the stack's nodes for each source's η and a further force on each field, and each source's pull."""
        forces = [rows.T @ shift for rows, shift in zip(self._sees, shifts, strict=True)]
        forces.append(self.stack.from_pyramids(np.vstack([np.zeros(shifts.shape[1]), on_fields])))
        nodes = self.covariance.of_nodes.times(np.sum(forces, axis=0))
        return nodes, shifts - self._data.times(self.seen(nodes))


class JointScene:
    """It serves as `Scene` does. Responses are to the data, then to the free modes, then to the fixed ones."""

    def __init__(self, tiling: Tiling, shares: Iterable[tuple[Tile, Arrays]], groups: Sequence[Group]) -> None:
        self._tiling, self.level, self.groups = tiling, CoarseLevel(tiling, groups), groups
        data, total = _added_up(self.level, shares)
        system = _CoarseSystem(self.level.model(), self.level.fields(), data)
        self._field_views = [field.view for field in system.stack.fields]

        shifts, on_level = total["shifts"], data.times(np.ones(total["shifts"].shape[1:]))
        level = shifts[0].sum() / on_level.sum()  # taken out, so that large heights lose no digits
        shifts[0] -= level * on_level
        nodes, pulls = map(np.array, zip(*map(system.solve, shifts, total["field_forces"]), strict=True))
        nodes[0] += level * system.stack.on_surface
        self._responses = np.array([system.stack.surface_and_errors(each) for each in nodes])
        self.level_variance = system.covariance.variance.ravel()

        shapes = zip(free_names(groups), total["mode_shapes"], strict=True)
        modes = [ErrorMode(view, shape, groups[view - 1].holds_prior) for (view, _), shape in shapes]
        products = total["products"]
        for index, mode in enumerate(modes):
            products[index] += mode.signs(1 + len(groups)) @ pulls @ mode.shape
            self._responses[1 + index, 0] += mode.moves_prior * mode.shape
        fit = self._mix_responses(products)
        self.errors = [describe_error(*each) for each in zip(groups, fit.by_group(), strict=True)]

        mean, together = self._to_mean @ self._responses[:, 0], data.together()
        shift = np.tensordot(self._to_mean, pulls, 1).sum(axis=0) + together.times(mean)
        self.belief = self.level.belief(DataFactor(together.sums, together.links, shift))
        self.level_errors: Errors = system.covariance
        self.level_effects = (self._to_effects @ self._responses[:, 0])[:, self.level.nodes]
        self.added_fields: Sequence[FieldCovariance] = ()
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

        on_cells, on_coarse, shifts, field_forces, products = [], [], [], [], []
        for index, (nodes, pulls) in enumerate(joint.all_responses()):
            products.append(
                [
                    0.0 if shape is None else mode.signs(len(pulls)) @ [pull @ shape for pull in pulls]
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
            field_forces.append(_lift_pulls(pulls, model, stack.fields, is_fine)[:, first:] * owned[first:])
            seen = coarse.seen(coarse.stack.from_pyramids(from_coarse_up))
            shifts.append(core.times(seen) + np.array([pull[first:] for pull in pulls]) * owned[first:])

        share = model_share(tiling, tile, knowledge, stack.fields) | {"weights": core.weights}
        share |= {"shifts": np.array(shifts), "field_forces": np.array(field_forces)}
        share["mode_shapes"] = np.array([(mode.shape * owned)[first:] for mode in free]).reshape(
            -1, pyramid.size - first
        )
        share["products"] = np.transpose(products)
        for source, links in enumerate(each.tocoo() for each in core.links):
            share |= {f"pairs_{source}": np.array(links.coords), f"links_{source}": links.data}
        answer = {
            "level": np.array(joint.responses.level),
            "responses": np.array(on_cells),
            "variance": joint.variance_given_modes[tile.inner],
            "coarse_responses": np.reshape(on_coarse, (len(on_coarse), -1, *share["seen"].shape)),
            "coarse_variance": coarse.covariance.variance,
        }
        if (exact := on_exact_reference(joint, knowledge)) is not joint:
            answer["to_exact"] = np.array([exact.mean - joint.mean, exact.variance / joint.variance])[:, *tile.inner]
        return SolvedTile(share, answer, joint.given_modes, coarse.covariance)

    def correct(self, tile: Tile, knowledge: Knowledge, own: Arrays | None) -> Corrected:
        """`own` is the tile's answer, or None if it has no data."""
        window = OnWindow(self._tiling, self.level, tile, knowledge)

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
            variance = np.maximum(own["variance"] + change, _LEAST_LEFT * own["variance"])
        effects = [mixed(factors) for factors in self._to_effects]
        variance += sum(effect**2 for effect in effects)
        to_exact, factor = own["to_exact"] if own and "to_exact" in own else (0.0, 1.0)
        variance *= factor

        errors: dict[str, FloatArray] = {}
        for pyramid, view in enumerate(self._field_views, 1):
            errors[f"field_{view}"] = mixed(self._to_mean, pyramid) + errors.get(f"field_{view}", 0)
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


def _lift_pulls(pulls: list[FloatArray], model: Model, fields: Sequence[ErrorField], is_fine: FloatArray) -> FloatArray:
    """Pass the sources' pulls up to the coarse level, in place. Return the force on each field that this misses.

    A coarse node has only the average of the amplitudes below it, and the surface's cuts are not a field's.
    """

    def force_on(field: ErrorField) -> FloatArray:
        return field.amplitudes() * (field.signs(len(pulls)) @ pulls)

    forces = np.reshape([force_on(field) for field in fields], (len(fields), len(is_fine)))
    for pull in pulls:
        pass_up(parts(model.pyramid.parents), is_fine, pull)
    for field, force in zip(fields, forces, strict=True):
        pass_up(parts(field.model.pyramid.parents), is_fine, force)
        force -= force_on(field)
    return forces


def _finer_than_coarse(mode: ErrorMode, model: Model, is_fine: FloatArray) -> FloatArray:
    """Return the part of a mode that the coarse level cannot express. A plane has none."""
    subdivided = mode.shape * (1 - is_fine)
    pass_down(parts(model.pyramid.parents), is_fine, subdivided)
    return mode.shape - subdivided


def _added_up(coarse: CoarseLevel, shares: Iterable[tuple[Tile, Arrays]]) -> tuple[CoupledData, dict[str, FloatArray]]:
    total: dict[str, FloatArray] = {}
    pairs: dict[int, list[np.ndarray]] = {}
    links: dict[int, list[FloatArray]] = {}
    for tile, share in shares:
        place = coarse.add(tile, share)
        for name in ("weights", "shifts", "field_forces", "mode_shapes"):
            if name not in total:
                total[name] = np.zeros((*share[name].shape[:-1], coarse.size))
            total[name][..., place] += share[name]
        total["products"] = total.get("products", 0) + share["products"]
        for source in range(len(share["weights"])):
            pairs.setdefault(source, []).append(place[share[f"pairs_{source}"]])
            links.setdefault(source, []).append(share[f"links_{source}"])
    return CoupledData(total["weights"], [coarse.links(pairs[source], links[source]) for source in pairs]), total
