"""Everything that is known of a surface, and what follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._progress import stage
from surfrec.engine.basis.ancestors import with_ancestors
from surfrec.engine.basis.attaching import attach
from surfrec.engine.basis.model import Model
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.knowledge.shared_field import Shared
from surfrec.engine.posterior.lattice import lattice_correction
from surfrec.engine.posterior.lines import Linewise
from surfrec.engine.posterior.solution import Posterior, System
from surfrec.grid import Grid
from surfrec.priors import Prior


@dataclass(frozen=True, eq=False)
class State:
    """Values are those of the filter: heights, or inverse depths in a view."""

    grid: Grid
    prior: Prior
    model: Model
    knowledge: Knowledge
    support: IntArray
    shared: Shared | None = None
    layers: Mapping[str, np.ndarray] = field(default_factory=dict)
    sources: tuple[Mapping[str, Any], ...] = ()  # a report on each piece of evidence
    prior_errors: Mapping[str, float] = field(default_factory=dict)
    learned: bool = False  # the octaves were learned freely, and `prior` only describes them
    base: FloatArray | None = None  # a prior mean per cell, from which the rest is measured

    @classmethod
    def blank(cls, grid: Grid, prior: Prior, model: Model | None = None) -> "State":
        model = model or Model.of(prior, grid)
        return cls(grid, prior, model, Knowledge.none(model.pyramid.size), np.zeros(grid.shape, np.uint32))

    @cached_property
    def posterior(self) -> Posterior:
        with stage("solving"):
            return System(self.model.pyramid, self.knowledge, [], self.grid.inside).solve(self.model)

    def moved_to(self, mean: FloatArray) -> "State":
        """With its base shifted so that this is the mean."""
        assert self.base is not None
        moved = replace(self, base=self.base + mean - self.mean)
        moved.adopt(self.posterior)
        return moved

    def adopt_cells(self, mean: FloatArray, variance: FloatArray) -> None:
        """Take the cells' values from a larger scene."""
        self.__dict__.update(mean=mean, variance=variance)

    def adopt(self, posterior: Posterior) -> None:
        """Take a solution of this very state, to spare solving again."""
        self.__dict__["posterior"] = posterior

    @cached_property
    def basis(self) -> BoolArray:
        return with_ancestors(self.model.pyramid.parents, self.knowledge.informed())

    @property
    def is_relative(self) -> bool:
        """Only slopes were seen. The average is then pinned, and errors are relative to it."""
        return not self.knowledge.sums.any()

    @property
    def is_stationary(self) -> bool:
        model = self.model
        given = (self.base, model.roughness_steps, model.pyramid.cuts, model.pyramid.levels)
        return not self.learned and all(each is None for each in given)

    @cached_property
    def linewise(self) -> Linewise | None:
        return Linewise.of(self.grid, self.prior, self.knowledge) if self.is_stationary else None

    @cached_property
    def mean(self) -> FloatArray:
        if self.linewise:
            return self.linewise.smoothed[0]
        return self._on_grid(self.posterior.mean[: self.grid.size] + self._correction + self.pin)

    @cached_property
    def variance(self) -> FloatArray:
        own = self.linewise.smoothed[1] if self.linewise else self._on_grid(self._node_variance())
        return own if self.shared is None else own + np.square(self.shared.sigma, dtype=float)

    def _node_variance(self) -> FloatArray:
        posterior = self.posterior
        with stage("finding every variance"):
            variance = posterior.variance
        if self.is_relative:
            variance = np.maximum(variance + self._relative_part(posterior.respond(self._average)), 0)
        return variance

    def read(self, rows: sparse.csr_array, shifts: FloatArray | None) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of points, in one solve however many there are."""
        attached, nothing = attach(rows, shifts, self.model), [np.zeros(rows.shape[0])]
        system = System(self.model.pyramid, self.knowledge, [attached.rows], None)
        posterior = system.solve(self.model, nothing, nothing)
        mean, variance = posterior.block(0)
        if self.is_relative:
            response = self.posterior.respond(self._average)
            variance = variance + attached.rows @ self._relative_part(response)
        shared = 0.0 if self.shared is None else (rows @ self.shared.sigma.ravel()) ** 2
        if shifts is not None:  # leaving a cell's centre adds doubt only as far as that centre is known
            within = attached.omitted(self.model) + 1e-300
            variance = variance + within * np.exp(-2 * variance * np.hypot(*shifts.T) / within)
        return mean + rows @ self._correction + self.pin, variance + shared

    def variance_of_sum(self, weights: FloatArray) -> float:
        force = np.zeros(self.model.pyramid.size)
        force[: weights.size] = weights.ravel()
        if self.is_relative:
            force -= force.sum() * self._average
        variance = max(float(force @ self.posterior.respond(force)), 0.0)
        return variance + (0.0 if self.shared is None else self.shared.variance_of_sum(weights))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        deviation = self.posterior.deviation(rng)
        if self.is_relative:
            deviation -= self._average @ deviation
        return self.mean + self._on_grid(deviation) + (0.0 if self.shared is None else self.shared.draw(rng))

    @cached_property
    def _correction(self) -> FloatArray:
        """From the posterior's mean in each cell to this state's."""
        if self.linewise:
            return self.linewise.smoothed[0].ravel() - self.posterior.mean[: self.grid.size]
        correction = lattice_correction(self.posterior, self.knowledge, always=self.base is not None)
        return correction if self.base is None else correction + self.base.ravel()

    @cached_property
    def _average(self) -> FloatArray:
        weights = np.zeros(self.model.pyramid.size)
        weights[: self.grid.size] = self.grid.inside.ravel() / np.count_nonzero(self.grid.inside)
        return weights

    @property
    def pin(self) -> float:
        """What to add so that relative heights average 0, and relative inverse depths 1."""
        if not self.is_relative:
            return 0.0
        return (self.grid.view is not None) - float(self._average @ self.posterior.mean)

    def _relative_part(self, with_average: FloatArray) -> FloatArray:
        return self._average @ with_average - 2 * with_average

    def _on_grid(self, nodes: FloatArray) -> FloatArray:
        cells = nodes[: self.grid.size].reshape(self.grid.shape)
        return cells if self.grid.mask is None else np.where(self.grid.mask, cells, np.nan)
