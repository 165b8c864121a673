"""A scene whose sources share errors.

Modes reach across the scene, so no tile can estimate them. Each tile holds them at zero, and finds its response to
the data and to every mode. The coarse level corrects each response as it corrects a plain tile's mean, and the modes
are fitted to the corrected responses.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down, pass_up
from surfrec.engine.basis.model import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import Group, prior_view, shifts_of_the_whole
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.tiling import Tile, Tiling
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_reports import describe_error, shape_sigma
from surfrec.engine.posterior.joint.modes import ModeFit
from surfrec.engine.posterior.joint.responses import Mode
from surfrec.engine.posterior.joint.stack import Stack, field_model
from surfrec.engine.posterior.tiles.coarse import Arrays, CellCovariance, CoarseLevel, OnWindow, model_share
from surfrec.engine.posterior.tiles.coupled import CoupledData
from surfrec.engine.posterior.tiles.scene import Corrected, Errors, SolvedTile

_LEAST_LEFT = 0.02  # of a tile's own variance; the coarse level is too rough to take away more


class _CoarseSystem:
    """The surface and the fields from the coarse level upward, over a tile or over the scene."""

    def __init__(self, model: Model, fields: Sequence[Model | None], data: CoupledData) -> None:
        self.stack, self._data = Stack(model, [field for field in fields if field]), data
        numbers = np.cumsum([field is not None for field in fields]) - 1
        self._sees = [self.stack.rows_seeing(k if field else None) for k, field in zip(numbers, fields, strict=True)]
        self.covariance = data.covariance(self.stack, self._sees)

    def seen(self, nodes: FloatArray) -> FloatArray:
        return np.array([rows @ nodes for rows in self._sees])

    def solve(self, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the stack's nodes for each source's η, and the pull that each then has left."""
        forces = [rows.T @ shift for rows, shift in zip(self._sees, shifts, strict=True)]
        nodes = self.covariance.times(np.sum(forces, axis=0))
        return nodes, shifts - self._data.times(self.seen(nodes))


class JointScene:
    """It serves as `Scene` does. Responses are to the data, then to the free modes, then to the fixed ones."""

    def __init__(self, tiling: Tiling, shares: Iterable[tuple[Tile, Arrays]], groups: Sequence[Group]) -> None:
        self._tiling, self.level, self.groups = tiling, CoarseLevel(tiling), groups
        data, total = _added_up(self.level, shares)
        model = self.level.model()
        fields = [field and field.above(tiling.level) for field in _fields(groups, tiling.model, tiling)]
        system = _CoarseSystem(model, fields, data)

        shifts, on_level = total["shifts"], data.times(np.ones(total["shifts"].shape[1:]))
        level = shifts[0].sum() / on_level.sum()  # taken out, so that large heights lose no digits
        shifts[0] -= level * on_level
        nodes, pulls = map(np.array, zip(*map(system.solve, shifts), strict=True))
        nodes[0] += level * system.stack.on_surface
        self._responses = np.array([system.stack.by_pyramid(each) for each in nodes])
        self.level_variance = system.covariance.variance[: model.pyramid.cells]

        views = [view for view, group in enumerate(groups, 1) for sigma in group.mode_sigmas().values() if sigma]
        modes = [
            Mode(view, shape, view == prior_view(groups))
            for view, shape in zip(views, total["mode_shapes"], strict=True)
        ]
        products = total["products"]
        for index, mode in enumerate(modes):
            products[index] += mode.signs(1 + len(groups)) @ pulls @ mode.shape
            self._responses[1 + index, 0] += mode.moves_prior * mode.shape
        fit = self._mix_responses(products)
        self.errors = [describe_error(*each) for each in zip(groups, fit.by_group(groups), strict=True)]

        mean, together = self._to_mean @ self._responses[:, 0], data.together()
        shift = np.tensordot(self._to_mean, pulls, 1).sum(axis=0) + together.times(mean)
        self.belief = self.level.belief(DataFactor(together.sums, together.links, shift))
        self.level_errors: Errors = CellCovariance(system.covariance, model.pyramid.shape)
        self.level_effects = (self._to_effects @ self._responses[:, 0])[:, self.level.nodes]
        self._planes, self._with_planes, self._among_planes = self._plane_through_scene(system, model)

    @staticmethod
    def solve_tile(tiling: Tiling, tile: Tile, belief: Belief) -> SolvedTile:
        knowledge, joint, level = belief.knowledge, belief.joint, tiling.level
        assert joint is not None
        model, pyramid, owned = knowledge.model, knowledge.model.pyramid, tiling.owned(tile)
        first, is_fine = pyramid.starts[level], 1.0 * ~pyramid.from_level(level)
        fields = _fields(knowledge.groups, model, tiling)
        pooled = CoupledData.pooled(knowledge.all_data, model, fields, level)
        coarse = _CoarseSystem(model.above(level), [field and field.above(level) for field in fields], pooled)
        core, free, stack = pooled.only(owned[first:]), joint.free_modes, joint.responses.system.stack
        has_data = np.array([data.informed().any() for data in knowledge.all_data])
        fine_shapes = [
            _finer_than_coarse(mode, model, is_fine) * owned if (mode.signs(len(has_data)) * has_data).any() else None
            for mode in free
        ]

        on_cells, on_coarse, shifts, products = [], [], [], []
        for index, (nodes, pulls) in enumerate(joint.all_responses()):
            products.append(
                [
                    0.0 if shape is None else mode.signs(len(pulls)) @ [pull @ shape for pull in pulls]
                    for mode, shape in zip(free, fine_shapes, strict=True)
                ]
            )
            lifted = stack.by_pyramid(nodes)
            from_coarse_up = lifted[:, first:].copy()
            if 1 <= index <= len(free) and free[index - 1].moves_prior:
                lifted[0] += free[index - 1].shape
            on_cells.append(lifted[:, : pyramid.cells].reshape(-1, *pyramid.shape)[:, *tile.inner].astype(np.float32))
            for each in (from_coarse_up, lifted):
                each[0] += joint.responses.level * (index == 0)
            on_coarse.append(lifted[:, first : pyramid.starts[level + 1]].copy())
            for pull in pulls:
                pass_up(parts(pyramid.parents), is_fine, pull)
            seen = coarse.seen(coarse.stack.from_pyramids(from_coarse_up))
            shifts.append(core.times(seen) + np.array([pull[first:] for pull in pulls]) * owned[first:])

        share = model_share(tiling, tile, knowledge) | {"weights": core.weights, "shifts": np.array(shifts)}
        share["mode_shapes"] = np.array([(mode.shape * owned)[first:] for mode in free]).reshape(
            -1, pyramid.size - first
        )
        share["products"] = np.transpose(products)
        for source, links in enumerate(each.tocoo() for each in core.links):
            share |= {f"pairs_{source}": np.array(links.coords), f"links_{source}": links.data}
        shape, shared = share["seen"].shape, knowledge.shared
        variance = joint.variance_given_modes + (np.square(shared.sigma, dtype=float) if shared else 0)
        answer = {
            "level": np.array(joint.responses.level),
            "responses": np.array(on_cells),
            "variance": variance[tile.inner],
            "coarse_responses": np.reshape(on_coarse, (len(on_coarse), -1, *shape)),
            "coarse_variance": coarse.covariance.variance[: shape[0] * shape[1]].reshape(shape),
        }
        errors = CellCovariance(joint.given_modes, pyramid.shape), CellCovariance(coarse.covariance, shape)
        return SolvedTile(share, answer, *errors)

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
        with_planes = np.array([window.freedom * window.of_scene(each) for each in self._with_planes])
        effects = [mixed(factors) for factors in self._to_effects]
        for effect, on_planes in zip(effects, self._effects_on_planes, strict=True):
            variance += effect**2
            with_planes += on_planes[:, None, None] * effect

        with_fields = [number for number, group in enumerate(self.groups, 1) if group.has_field]
        errors = {f"field_{number}": mixed(self._to_mean, pyramid) for pyramid, number in enumerate(with_fields, 1)}
        if knowledge.grid.view is None:
            planes = np.array([window.of_scene(each) for each in self._planes])
            sideways = sum(effect**2 for effect in effects[shifts_of_the_whole(self.groups)])
            errors["shape_sigma"] = shape_sigma(variance - sideways, planes, with_planes, self._among_planes)
        return Corrected(mixed(self._to_mean), variance, errors, effects)

    def _mix_responses(self, products: FloatArray) -> ModeFit:
        """Fit the modes to (free modes, responses), and note which sums of responses are the mean and the effects."""
        free, count = products.shape
        fit = ModeFit(products[:, 1 : 1 + free], products[:, 0])
        mixing = np.eye(count)
        mixing[:, 1 : 1 + free] = -fit.taken_up(products).T
        mixing[1 : 1 + free, 1 : 1 + free] = np.linalg.cholesky(fit.covariance).T
        self._to_mean, self._to_effects = mixing[0], mixing[1:]
        return fit

    def _plane_through_scene(self, system: _CoarseSystem, model: Model) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return planes that are orthonormal where data lie, the sparse covariance times each, and their covariance."""
        shape, cells = model.pyramid.shape, model.pyramid.cells
        planes, seen = np.column_stack([np.ones(cells), *np.indices(shape).reshape(2, -1)]), self.level.seen[:cells]
        planes = (planes @ np.linalg.pinv(np.linalg.qr(planes[seen], "r"))).T
        forces = np.pad(planes * seen, [(0, 0), (0, system.stack.size - cells)])
        with_planes = np.array([system.covariance.times(force)[:cells] for force in forces])
        self._effects_on_planes = self._to_effects @ self._responses[:, 0, :cells] @ (planes * seen).T
        self._effects_on_planes[shifts_of_the_whole(self.groups)] = 0
        return (
            planes,
            with_planes,
            (planes * seen) @ with_planes.T + self._effects_on_planes.T @ self._effects_on_planes,
        )


def _fields(groups: Sequence[Group], surface: Model, tiling: Tiling) -> list[Model | None]:
    """Return the field of the reference, which has none, and of each group."""
    return [None, *(field_model(group.prior, surface, tiling.grid) if group.has_field else None for group in groups)]


def _finer_than_coarse(mode: Mode, model: Model, is_fine: FloatArray) -> FloatArray:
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
        for name in ("weights", "shifts", "mode_shapes"):
            if name not in total:
                total[name] = np.zeros((*share[name].shape[:-1], coarse.size))
            total[name][..., place] += share[name]
        total["products"] = total.get("products", 0) + share["products"]
        for source in range(len(share["weights"])):
            pairs.setdefault(source, []).append(place[share[f"pairs_{source}"]])
            links.setdefault(source, []).append(share[f"links_{source}"])
    return CoupledData(total["weights"], [coarse.links(pairs[source], links[source]) for source in pairs]), total
