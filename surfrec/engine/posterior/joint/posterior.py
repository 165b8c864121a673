"""The posterior of a surface whose sources share errors. It is exact for its model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec.engine.basis.attaching import attach
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import (
    Modes,
    cells_per_ground_unit,
    is_placed_by_first,
    prior_view,
    shifts_of_the_whole,
)
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.between_cells import with_relief_within_cell
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.joint.modes import ModeSolution
from surfrec.engine.posterior.joint.responses import Mode, Response, Responses
from surfrec.engine.posterior.joint.system import JointSystem
from surfrec.engine.posterior.sparse.covariance import Covariance
from surfrec.engine.posterior.sparse.solution import Solution
from surfrec.rows import Places


class FoundError(NamedTuple):
    """What is known of one group's error: the factor on each mode, and the field's mean in each cell."""

    modes: Modes
    field: FloatArray | None


class Reading(NamedTuple):
    """Some data, with any white error counted as noise; what they see at each node; and their pull there."""

    data: DataFactor
    seen: FloatArray
    pull: FloatArray

    def without_error(self, surface: FloatArray) -> DataFactor:
        """Return the data as if they had seen this surface, and still pulled on it as they do."""
        return replace(self.data, shift=self.pull + self.data.times(surface))


class JointPosterior(Posterior):
    """It is solved on first use.

    A shift and false relief are not among the modes that it estimates. They are made of the surface itself, so its
    prior would judge them by how smooth they leave it. They are found from the reference alone, and their doubt
    is carried through here.
    """

    def __init__(self, knowledge: Knowledge) -> None:
        self._knowledge, self._grid = knowledge, knowledge.grid
        self._pyramid = knowledge.model.pyramid

    @cached_property
    def mean(self) -> FloatArray:
        return self._as_raster(self._solution.nodes)

    @cached_property
    def variance(self) -> FloatArray:
        return self.variance_given_modes + sum(effect**2 for effect in self.effects)

    @property
    def variance_given_modes(self) -> FloatArray:
        with stage("finding every variance"):
            return self._as_raster(self._covariance.variance)

    @property
    def given_modes(self) -> Covariance:
        """The covariance of the stack's nodes, were the modes known."""
        return self._covariance

    @property
    def sideways_effects(self) -> list[FloatArray]:
        """What one sigma of each of the `shifts_of_the_whole` adds to every cell."""
        return self.effects[shifts_of_the_whole(self._knowledge.groups)]

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        """Multiply a raster by the covariance of the cells."""
        force = np.zeros(self._system.stack.size)
        force[: weights.size] = weights.ravel()
        from_modes = sum(np.sum(effect * weights) * effect for effect in self.effects)
        return self._covariance.times(force)[: weights.size].reshape(weights.shape) + from_modes

    def variance_of_sum(self, weights: FloatArray) -> float:
        return max(float(np.sum(weights * self.covariance_times(weights))), 0.0)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        from_modes = sum(rng.standard_normal() * effect for effect in self.effects)
        return self._as_raster(self._covariance.draw(rng)) + from_modes

    def errors(self) -> list[FoundError]:
        """Return what is known of each group's error."""
        fields = self._system.stack.by_pyramid(self._solution.nodes)[1:]
        return [
            FoundError(modes, None if view.field is None else self._as_raster(fields[view.field]))
            for modes, view in zip(
                self._solution.fit.by_group(self._knowledge.groups), self._system.views[1:], strict=True
            )
        ]

    @cached_property
    def responses(self) -> Responses:
        return Responses(self._system, self._covariance)

    def all_responses(self) -> Iterator[Response]:
        """Give the response to the data, then to each free mode, and then to each fixed one."""
        yield self.responses.to_data()
        yield from map(self.responses.to_mode, self.free_modes)
        yield from map(
            self.responses.to_mode, _fixed_modes(self._knowledge, self._system.stack.of_surface(self._solution.nodes))
        )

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
        return None if self._system.has_fields else Solution(self._covariance, shift=without_errors.data.shift)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        model = self._knowledge.model
        attached = attach(points, model)
        rows = self._system.stack.widened(attached.rows)
        from_modes = sum((attached.rows @ effect) ** 2 for effect in self._solution.effects)
        variance = self._system.covariance([attached.rows]).block_variance(0) + from_modes
        return rows @ self._solution.nodes, with_relief_within_cell(variance, attached.omitted(model), shifts)

    @cached_property
    def _system(self) -> JointSystem:
        return JointSystem(self._knowledge)

    @cached_property
    def _covariance(self) -> Covariance:
        with stage("solving with the errors"):
            return self._system.covariance()

    @cached_property
    def _solution(self) -> ModeSolution:
        # A bound method would make a cycle, and the factor would outlive its tile until garbage is collected.
        return ModeSolution(self.responses, self.free_modes, partial(_fixed_modes, self._knowledge))

    @property
    def effects(self) -> list[FloatArray]:
        """What one sigma of each mode adds to every cell, the free ones first."""
        return [effect[: self._grid.size].reshape(self._grid.shape) for effect in self._solution.effects]

    @cached_property
    def free_modes(self) -> list[Mode]:
        modes, groups = [], self._knowledge.groups
        for view, group in enumerate(groups, 1):
            shapes, moves_prior = group.mode_shapes(self._grid, self._pyramid), view == prior_view(groups)
            sigmas = group.mode_sigmas().items()
            modes += [Mode(view, sigma * shapes[name], moves_prior) for name, sigma in sigmas if sigma]
        return modes

    def _as_raster(self, nodes: FloatArray) -> FloatArray:
        return np.where(self._grid.inside, nodes[: self._grid.size].reshape(self._grid.shape), np.nan)


def _fixed_modes(knowledge: Knowledge, surface: FloatArray) -> list[Mode]:
    """Return the doubt in each group's place and in its relief, as changes of this surface."""
    pyramid = knowledge.model.pyramid
    modes = []
    for view, group in enumerate(knowledge.groups, 1):
        if group.moved_covariance.any():
            moves = cells_per_ground_unit(knowledge.grid) @ np.linalg.cholesky(group.moved_covariance)
            slopes = _slopes(pyramid, surface, reach=float(np.abs(moves).max()))
            moves_all = view == 1 and is_placed_by_first(knowledge.groups)
            # To move all groups one way is to move the reference and the prior the other.
            modes += [Mode(0, -move @ slopes, True) if moves_all else Mode(view, move @ slopes) for move in moves.T]
        if group.relief_covariance.any():
            bands = np.linalg.cholesky(group.relief_covariance).T @ group.relief_in_bands(pyramid, surface)
            modes += [Mode(view, band) for band in bands]
    return modes


def _slopes(pyramid: Pyramid, surface: FloatArray, reach: float) -> FloatArray:
    """Return (2, nodes), along rows and columns. They are averaged as far as a move reaches, in cells."""
    from scipy.ndimage import uniform_filter

    slopes = np.zeros((2, pyramid.size))
    for level, axes in enumerate(pyramid.axes):
        heights = uniform_filter(
            pyramid.level(surface, level), [2 * int(reach / 2**nodes.halvings) + 1 for nodes in axes], mode="nearest"
        )
        for axis, nodes in enumerate(axes):
            if nodes.size > 1:
                pyramid.level(slopes[axis], level)[:] = np.gradient(heights, 2.0**nodes.halvings, axis=axis)
    return slopes
