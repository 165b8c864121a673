"""The joint posterior of a surface and its sources' systematic errors. It is exact for its model.

The surface and the error fields are one sparse problem (`joint_system.py`). The few modes would fill its factor, so
they are eliminated by the Schur complement: the sparse problem is solved for the data and once for each mode, with all
modes held at zero, and the modes are then a low-rank correction from those responses.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec._threads import in_parallel
from surfrec.engine.basis.node_rows import attach
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, Modes
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.error_terms import ErrorMode, FoundError, fixed_modes, free_modes, free_names
from surfrec.engine.posterior.joint_system import JointSystem, SurfaceCovariance
from surfrec.engine.posterior.sparse_system import Covariance, Solution
from surfrec.engine.posterior.stationary import with_relief_within_cell
from surfrec.estimate import Estimate
from surfrec.observation_rows import Places


class Response(NamedTuple):
    """The sparse solution for one right side, and the gradient of each data set's likelihood there."""

    nodes: FloatArray
    gradients: list[FloatArray]


class Responses:
    """Solves the sparse problem for the data or for a mode. The data's `level` is taken out, to keep digits."""

    def __init__(self, system: JointSystem, covariance: Covariance) -> None:
        self.system, self._covariance = system, covariance
        self._has_data = np.array([dataset.data.informed().any() for dataset in system.datasets])
        weight = sum(dataset.data.row_sums.sum() for dataset in system.datasets)
        self.level = (
            float(sum(dataset.data.information_vector.sum() for dataset in system.datasets) / weight) if weight else 0.0
        )

    def to_data(self) -> Response:
        datasets = self.system.datasets
        information_vectors = [
            dataset.data.information_vector - self.level * dataset.data.row_sums for dataset in datasets
        ]
        right_sides = [
            dataset.sees.T @ information for dataset, information in zip(datasets, information_vectors, strict=True)
        ]
        nodes = self._covariance.times(np.sum(right_sides, axis=0))
        gradients = [
            information - dataset.data.times(dataset.sees @ nodes)
            for dataset, information in zip(datasets, information_vectors, strict=True)
        ]
        return Response(nodes, gradients)

    def to_mode(self, mode: ErrorMode) -> Response:
        datasets = self.system.datasets
        if self._is_unseen(mode):
            return Response(np.zeros(self.system.stack.size), [np.zeros(len(mode.shape)) for _ in datasets])
        signs, right_side = mode.signs(len(datasets)), np.zeros(self.system.stack.size)
        for sign, dataset in zip(signs, datasets, strict=True):
            if sign:
                right_side += dataset.sees.T @ dataset.data.times(sign * mode.shape)
        nodes = self._covariance.times(right_side)
        misfits = self._misfits(mode, nodes)
        return Response(nodes, [dataset.data.times(misfit) for dataset, misfit in zip(datasets, misfits, strict=True)])

    def product(self, mode: ErrorMode, follows: FloatArray, other: Response) -> float:
        """Return one entry of the modes' Schur complement: a mode's weighted product with another response's residual.

        `follows` is the sparse solution for the mode. The result equals `mode.signs() @ other.gradients @ mode.shape`,
        but this form keeps its digits for very precise data.
        """
        if self._is_unseen(mode):
            return 0.0
        in_data = sum(
            misfit @ gradient for misfit, gradient in zip(self._misfits(mode, follows), other.gradients, strict=True)
        )
        return float(in_data + self._details(follows) @ self._details(other.nodes))

    def _is_unseen(self, mode: ErrorMode) -> bool:
        """Tell whether no data can show a mode, as when it moves the only source and the prior together."""
        return not (mode.signs(len(self._has_data)) * self._has_data).any()

    def _misfits(self, mode: ErrorMode, nodes: FloatArray) -> list[FloatArray]:
        datasets = self.system.datasets
        return [
            sign * mode.shape - dataset.sees @ nodes
            for sign, dataset in zip(mode.signs(len(datasets)), datasets, strict=True)
        ]

    def _details(self, nodes: FloatArray) -> FloatArray:
        stack = self.system.stack
        return ((nodes - stack.parents @ nodes) / np.sqrt(stack.variance))[:-1]


class ModeFit:
    """The posterior of the free modes, in their prior's sigmas, from their products with each other and the data.

    Modes of one name and one owner are one unknown. `root` times standard normals has their covariance.
    """

    def __init__(self, groups: Sequence[Group], among: FloatArray, with_data: FloatArray) -> None:
        self._groups, self._names = groups, free_names(groups)
        keys = [(groups[dataset - 1].owners.get(name, dataset), name) for dataset, name in self._names]
        self._of_unknowns = np.eye(len(keys))[[keys.index(key) for key in keys]]
        self._precision = np.eye(len(keys)) + self._of_unknowns.T @ among @ self._of_unknowns
        self.mean = self.taken_up(with_data)
        self.root = self._of_unknowns @ np.linalg.cholesky(np.linalg.inv((self._precision + self._precision.T) / 2))

    def taken_up(self, products: FloatArray) -> FloatArray:
        """Return the factors of the free modes that best explain a signal, given its products with them."""
        return self._of_unknowns @ np.linalg.solve(self._precision, self._of_unknowns.T @ products)

    def by_group(self) -> list[Modes]:
        """Return each group's modes in their own units."""
        found: list[dict[str, Estimate]] = [{} for _ in self._groups]
        for (dataset, name), mean, row in zip(self._names, self.mean, self.root, strict=True):
            size = self._groups[dataset - 1].mode_sigmas()[name]
            found[dataset - 1][name] = Estimate(float(size * mean), float(size * np.linalg.norm(row)))
        return list(found)


class ModeSolution:
    """The modes' posterior, and its effect on the stack's nodes.

    `free` modes are estimated. Those that `fixed_on` makes of the surface's mean stay at zero, and only add their
    uncertainty.

    Attributes
    ----------
    fit : of the free modes.
    nodes, surface : the mean of the stack's nodes, and of the true surface at each of the pyramid's.
    """

    def __init__(
        self,
        responses: Responses,
        groups: Sequence[Group],
        free: Sequence[ErrorMode],
        fixed_on: Callable[[FloatArray], Iterable[ErrorMode]],
    ) -> None:
        self._responses, self._free, self._fixed_on = responses, free, fixed_on
        self._stack = responses.system.stack
        to_modes = in_parallel(responses.to_mode, free)
        self._follows = [response.nodes for response in to_modes]
        among = np.array([self._products_with(to_modes.pop(0)) for _ in free]).reshape(len(free), len(free))
        to_data = responses.to_data()
        self.fit = ModeFit(groups, among, self._products_with(to_data))
        self.nodes = responses.level * self._stack.on_surface + self._minus_modes(to_data.nodes, self.fit.mean)
        self.surface = self._stack.surface_rows @ self.nodes

    @cached_property
    def effects(self) -> list[FloatArray]:
        """For each mode, the surface's nodes. Their error is the sparse part's, plus these times standard normals."""
        on_surface, nothing = self._stack.surface_rows, np.zeros(self._stack.size)
        effects = [on_surface @ self._minus_modes(nothing, each) for each in self.fit.root.T]
        for response in map(self._responses.to_mode, self._fixed_on(self.surface)):
            factors = self.fit.taken_up(self._products_with(response))
            effects.append(on_surface @ self._minus_modes(response.nodes, factors))
        return effects

    def _products_with(self, other: Response) -> FloatArray:
        return np.array([self._responses.product(*each, other) for each in zip(self._free, self._follows, strict=True)])

    def _minus_modes(self, nodes: FloatArray, factors: FloatArray) -> FloatArray:
        for factor, follows, mode in zip(factors, self._follows, self._free, strict=True):
            if factor:  # most are 0 where no other data show the modes
                nodes = nodes - factor * (
                    follows + self._stack.from_surface(mode.shape) if mode.moves_prior else follows
                )
        return nodes


class Reading(NamedTuple):
    """A data set in the solution: its factor with any nugget counted as noise, what it sees, and its gradient there."""

    data: DataFactor
    seen: FloatArray
    gradient: FloatArray

    def without_error(self, surface: FloatArray) -> DataFactor:
        """Return the data as if they had seen this surface without their error. Their gradient stays the same."""
        return replace(self.data, information_vector=self.gradient + self.data.times(surface))


class JointPosterior(Posterior):
    """The surface and the fields are one sparse problem, which the modes correct. It is solved on first use."""

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, self._grid = knowledge, knowledge.grid

    @cached_property
    def mean(self) -> FloatArray:
        return self._as_raster(self._solution.surface)

    @cached_property
    def variance(self) -> FloatArray:
        return self.variance_given_modes + sum(effect**2 for effect in self.effects)

    @property
    def variance_given_modes(self) -> FloatArray:
        with stage("finding every variance"):
            return self.given_modes.variance

    @cached_property
    def given_modes(self) -> SurfaceCovariance:
        """The covariance, were the modes known."""
        with stage("solving with the errors"):
            return SurfaceCovariance(self._system.stack, self._system.covariance(), self._grid.inside)

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        from_modes = sum(np.sum(effect * weights) * effect for effect in self.effects)
        return self.given_modes.covariance_times(weights) + from_modes

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        from_modes = sum(rng.standard_normal() * effect for effect in self.effects)
        return self._as_raster(self.given_modes.draw_error(rng).ravel()) + from_modes

    def errors(self) -> list[FoundError]:
        """Return what is known of each group's error."""
        stack, found = self._system.stack, []
        means = stack.surface_and_errors(self._solution.nodes)[1:]
        for dataset, modes in enumerate(self._solution.fit.by_group(), 1):
            own = [mean for field, mean in zip(stack.fields, means, strict=True) if field.dataset == dataset]
            found.append(FoundError(modes, self._as_raster(np.sum(own, axis=0)) if own else None))
        return found

    @cached_property
    def responses(self) -> Responses:
        return Responses(self._system, self.given_modes.of_nodes)

    def all_responses(self) -> Iterator[Response]:
        """Give the response to the data, then to each free mode, and then to each fixed one."""
        yield self.responses.to_data()
        yield from map(self.responses.to_mode, self.free_modes)
        yield from map(self.responses.to_mode, fixed_modes(self._knowledge, self._solution.surface))

    def readings(self) -> list[Reading]:
        """Return how the reference, and then each group, sits in the solution."""
        datasets, solution = self._system.datasets, self._solution
        seen = [dataset.sees @ solution.nodes for dataset in datasets]
        for mode, factor in zip(self.free_modes, solution.fit.mean, strict=True):
            seen[mode.dataset] += factor * mode.shape
        return [
            Reading(dataset.data, nodes, dataset.data.gradient_at(nodes))
            for dataset, nodes in zip(datasets, seen, strict=True)
        ]

    def without_errors(self) -> Knowledge:
        """Return all the data as one, with the errors' means taken out. That gives this mean, but too small a sigma."""
        reference, *groups = self.readings()
        data = reference.data
        for group in groups:
            data += group.without_error(reference.seen)
        return replace(self._knowledge, data=data, groups=())

    def solution_of(self, without_errors: Knowledge) -> Solution | None:
        """Solve what `without_errors` returns with the factor at hand. None if error fields are in that factor."""
        if self._system.stack.fields:
            return None
        return Solution(self.given_modes.of_nodes, information=without_errors.data.information_vector)

    @property
    def effects(self) -> list[FloatArray]:
        """What one sigma of each mode adds to every cell, the free ones first."""
        return [effect[: self._grid.size].reshape(self._grid.shape) for effect in self._solution.effects]

    @cached_property
    def free_modes(self) -> list[ErrorMode]:
        return free_modes(self._knowledge)

    def _read_between_centres(self, points: Places, information_vectors: FloatArray) -> tuple[FloatArray, FloatArray]:
        model = self._knowledge.model
        attached = attach(points, model)
        from_modes = sum((attached.rows @ effect) ** 2 for effect in self._solution.effects)
        variance = self._system.covariance(attached.rows).query_variance + from_modes
        mean = attached.rows @ self._solution.surface
        return mean, with_relief_within_cell(variance, attached.omitted(model), information_vectors)

    @cached_property
    def _system(self) -> JointSystem:
        return JointSystem(self._knowledge)

    @cached_property
    def _solution(self) -> ModeSolution:
        # A bound method would make a cycle, and the factor would outlive its tile until garbage is collected.
        fixed_on = partial(fixed_modes, self._knowledge)
        return ModeSolution(self.responses, self._knowledge.groups, self.free_modes, fixed_on)

    def _as_raster(self, nodes: FloatArray) -> FloatArray:
        return np.where(self._grid.inside, nodes[: self._grid.size].reshape(self._grid.shape), np.nan)
