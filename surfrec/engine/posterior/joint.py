"""The posterior of a surface whose sources have systematic errors. It is exact for its model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec.engine.basis.node_rows import attach
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.error_terms import ErrorMode, FoundError, fixed_modes, free_modes
from surfrec.engine.posterior.joint_modes import ModeSolution
from surfrec.engine.posterior.joint_responses import Response, Responses
from surfrec.engine.posterior.joint_system_system import JointSystem, SurfaceCovariance
from surfrec.engine.posterior.sparse_system_solution import Solution
from surfrec.engine.posterior.stationary import with_relief_within_cell
from surfrec.observation_rows import Places


class Reading(NamedTuple):
    """Some data, with any white error counted as noise; what they see at each node; and their pull there."""

    data: DataFactor
    seen: FloatArray
    pull: FloatArray

    def without_error(self, surface: FloatArray) -> DataFactor:
        """Return the data as if they had seen this surface, and still pulled on it as they do."""
        return replace(self.data, shift=self.pull + self.data.times(surface))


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
        for view, modes in enumerate(self._solution.fit.by_group(), 1):
            own = [mean for field, mean in zip(stack.fields, means, strict=True) if field.view == view]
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
        views, solution = self._system.views, self._solution
        seen = [view.sees @ solution.nodes for view in views]
        for mode, factor in zip(self.free_modes, solution.fit.mean, strict=True):
            seen[mode.view] += factor * mode.shape
        return [Reading(view.data, nodes, view.data.pull_at(nodes)) for view, nodes in zip(views, seen, strict=True)]

    def without_errors(self) -> Knowledge:
        """Return all the data as one, with the errors' means taken out. That has this mean, but too small a sigma."""
        reference, *groups = self.readings()
        data = reference.data
        for group in groups:
            data += group.without_error(reference.seen)
        return replace(self._knowledge, data=data, groups=())

    def solution_of(self, without_errors: Knowledge) -> Solution | None:
        """Solve what `without_errors` returns with the factor at hand. Fields make that another one."""
        if self._system.stack.fields:
            return None
        return Solution(self.given_modes.of_nodes, shift=without_errors.data.shift)

    @property
    def effects(self) -> list[FloatArray]:
        """What one sigma of each mode adds to every cell, the free ones first."""
        return [effect[: self._grid.size].reshape(self._grid.shape) for effect in self._solution.effects]

    @cached_property
    def free_modes(self) -> list[ErrorMode]:
        return free_modes(self._knowledge)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        model = self._knowledge.model
        attached = attach(points, model)
        from_modes = sum((attached.rows @ effect) ** 2 for effect in self._solution.effects)
        variance = self._system.covariance(attached.rows).query_variance + from_modes
        mean = attached.rows @ self._solution.surface
        return mean, with_relief_within_cell(variance, attached.omitted(model), shifts)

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
