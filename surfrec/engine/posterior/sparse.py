"""The posterior of the cells, from the solution for the pyramid's nodes."""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec.engine.basis.node_rows import attach
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.sparse_lattice import gains_from_other_lattices, means_on_other_lattices
from surfrec.engine.posterior.sparse_system import System
from surfrec.engine.posterior.sparse_system_covariance import Covariance
from surfrec.engine.posterior.sparse_system_solution import Solution
from surfrec.engine.posterior.stationary import with_relief_within_cell
from surfrec.observation_rows import Places


class SparsePosterior(Posterior):
    """It is solved on first use, unless the update that made the knowledge hands over its `solution`.

    Where only slopes were seen, every answer is about the surface less its own average.
    """

    def __init__(self, knowledge: Knowledge, solution: Solution | None = None) -> None:
        self._knowledge, self._grid = knowledge, knowledge.grid
        self._given_solution = solution

    @cached_property
    def solution(self) -> Solution:
        if self._given_solution is not None:
            return self._given_solution
        with stage("solving"):
            return Solution.of(self._knowledge.model, self._knowledge.data, self._grid.inside)

    @cached_property
    def mean(self) -> FloatArray:
        return self._as_raster(self.solution.mean[: self._grid.size] + self._lattice_correction + self.pin)

    @cached_property
    def variance(self) -> FloatArray:
        covariance = self.solution.covariance
        with stage("finding every variance"):
            variance = covariance.variance
        if self._knowledge.is_relative:
            variance = np.maximum(variance + self._relative_variance_change, 0)
        return self._as_raster(variance)

    @property
    def pin(self) -> float:
        """What is added so that relative heights average 0, and relative inverse depths 1."""
        if not self._knowledge.is_relative:
            return 0.0
        wanted_average = 0.0 if self._grid.view is None else 1.0
        return wanted_average - float(self._averaging @ self.solution.mean)

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        force = np.zeros(self._knowledge.model.pyramid.size)
        force[: weights.size] = weights.ravel()
        if self._knowledge.is_relative:
            force -= force.sum() * self._averaging
        response = self.solution.covariance.times(force)
        if self._knowledge.is_relative:
            response -= self._averaging @ response
        return response[: weights.size].reshape(weights.shape)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        error = self.solution.covariance.draw(rng)
        if self._knowledge.is_relative:
            error -= self._averaging @ error
        return self._as_raster(error)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The points join the system as data of no weight, so one solve serves however many there are."""
        model = self._knowledge.model
        attached = attach(points, model)
        nothing = [np.zeros(len(shifts))]
        covariance = Covariance(System(model.pyramid, self._knowledge.data, [attached.rows]), model, nothing)
        correction = points.read(self._lattice_correction.reshape(self._grid.shape))
        mean = Solution(covariance, nothing).block_mean(0) + correction + self.pin
        variance = covariance.block_variance(0)
        if self._knowledge.is_relative:
            variance = variance + attached.rows @ self._relative_variance_change
        return mean, with_relief_within_cell(variance, attached.omitted(model), shifts)

    @cached_property
    def _lattice_correction(self) -> FloatArray:
        if not gains_from_other_lattices(self._knowledge):
            return np.zeros(self._grid.size)
        first, second = means_on_other_lattices(self._knowledge)
        return (first + second - 2 * self.solution.mean[: self._grid.size]) / 3

    @cached_property
    def _averaging(self) -> FloatArray:
        """The weights of the nodes in the surface's average."""
        inside = self._grid.inside.ravel()
        weights = np.zeros(self._knowledge.model.pyramid.size)
        weights[: inside.size] = inside / np.count_nonzero(inside)
        return weights

    @cached_property
    def _relative_variance_change(self) -> FloatArray:
        """`var(node − average) − var(node)`, for every node."""
        with_average = self.solution.covariance.times(self._averaging)
        return self._averaging @ with_average - 2 * with_average

    def _as_raster(self, nodes: FloatArray) -> FloatArray:
        cells = nodes[: self._grid.size].reshape(self._grid.shape)
        return cells if self._grid.mask is None else np.where(self._grid.mask, cells, np.nan)
