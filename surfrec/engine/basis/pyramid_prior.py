"""A prior as the pyramid holds it: the variance of every node's detail."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.basis.cuts import cut_at_jumps, hung_from_level_one, hung_from_level_two
from surfrec.engine.basis.octaves import fit_octaves
from surfrec.engine.basis.pyramid import CUBIC, ORPHAN, QUADRATIC, Pyramid
from surfrec.evidence import Jumps
from surfrec.grid import Grid
from surfrec.priors import Prior

CUBIC_CELLS = 600_000  # above this the cubic spline, at seven times the work, costs too much
_SMOOTH = 2.5  # the growth of power per octave above which a surface counts as smooth; exponential is 2
_ORPHAN_JUMPS = 10.0  # the sigma of a node without links, in smallest jumps


@dataclass(frozen=True, eq=False)
class Model:
    """Node i of level l is its parents' subdivision plus detail of variance `power[l] · roughness[i]`.

    `roughness_steps` holds each node's log roughness minus that of its parents, so a node that is
    not stored inherits theirs. `jump` is the smallest jump at which links were cut.
    """

    pyramid: Pyramid
    power: FloatArray
    roughness_steps: FloatArray | None = None
    jump: float = 0.0

    @classmethod
    def of(cls, prior: Prior, grid: Grid, degree: int | None = None) -> "Model":
        if degree is None:
            degree = suitable_degree(_growth_of(prior, grid), grid)
        pyramid = pyramid_for(grid, prior.aspect, degree)
        return cls(pyramid, fit_octaves(prior, pyramid, grid.spacing))

    @cached_property
    def log_roughness(self) -> FloatArray:
        pyramid = self.pyramid
        if self.roughness_steps is None:
            return np.zeros(pyramid.size)
        logs = self.roughness_steps.astype(float)
        for level in reversed(range(pyramid.depth - 1)):
            pyramid.level(logs, level)[:] += pyramid.from_parents(pyramid.level(logs, level + 1), level)
        return logs

    @cached_property
    def variance(self) -> FloatArray:
        """Of each node's detail."""
        variance = self.pyramid.per_node(self.power)
        if self.roughness_steps is not None:
            variance *= np.exp(self.log_roughness)
        if self.pyramid.cuts is not None:
            variance[self.pyramid.cuts & ORPHAN > 0] += (_ORPHAN_JUMPS * self.jump) ** 2
        return variance

    @property
    def broadest_variance(self) -> float:
        """The variance of the octaves that are broader than the grid.

        An error field's root has it; a surface's is free.
        """
        return float(self.power[self.pyramid.depth :].sum() / 4)

    def cell_variance(self) -> FloatArray:
        """Return each cell's prior variance. This and the next two methods ignore roughness and cuts."""
        pyramid = self.pyramid
        to_cells = [sparse.eye_array(size, format="csr") for size in pyramid.shape]
        gains = [[np.ones(size)] for size in pyramid.shape]
        for level in range(pyramid.depth - 1):
            for axis, step in enumerate(pyramid.subdivision(level)):
                to_cells[axis] = to_cells[axis] @ step
                gains[axis].append(to_cells[axis].power(2).sum(axis=1))
        return np.transpose(gains[0]) * self.power[: pyramid.depth] @ np.array(gains[1]) + self.broadest_variance

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        """Multiply a raster by the covariance of the cells."""
        pyramid, levels = self.pyramid, [weights]
        for level in range(pyramid.depth - 1):
            levels.append(pyramid.to_parents(levels[-1], level))
        details = [power * each for power, each in zip(self.power, levels, strict=False)]
        return self._subdivided(details) + self.broadest_variance * weights.sum()

    def draw_cells(self, rng: np.random.Generator) -> FloatArray:
        shapes = ((down.size, across.size) for down, across in self.pyramid.axes)
        details = [rng.normal(0, power**0.5, shape) for power, shape in zip(self.power, shapes, strict=False)]
        return self._subdivided(details) + rng.normal(0, self.broadest_variance**0.5)

    def _subdivided(self, details: list[FloatArray]) -> FloatArray:
        total = details[-1]
        for level in reversed(range(self.pyramid.depth - 1)):
            total = details[level] + self.pyramid.from_parents(total, level)
        return total

    def above(self, level: int) -> "Model":
        steps = None if self.roughness_steps is None else self.roughness_steps[self.pyramid.starts[level] :]
        return Model(self.pyramid.above(level), self.power[level:], steps, self.jump)

    def with_roughness(self, logs: FloatArray, *, finest: bool = False) -> "Model":
        """Return the model with this log roughness. Level 0 takes its parents' unless `finest`.

        The steps are rounded as they will be stored.
        """
        pyramid, steps = self.pyramid, logs.copy()
        for level in range(pyramid.depth - 1):
            pyramid.level(steps, level)[:] -= pyramid.from_parents(pyramid.level(logs, level + 1), level)
        steps[: pyramid.cells] *= finest
        return replace(self, roughness_steps=steps.astype(np.float16))

    def with_roughness_of(
        self, other: "Model", octaves: float = 0.0, to_other: Callable[..., Any] = lambda *place: place
    ) -> "Model":
        """Take another model's roughness.

        Cells here are `octaves` larger, and `to_other` maps rows and columns to its.
        """
        if other.roughness_steps is None:
            return self
        pyramid, logs = self.pyramid, np.zeros(self.pyramid.size)
        for level in range(pyramid.depth):
            source = int(np.clip(round(level + octaves), 0, other.pyramid.depth - 1))
            values = other.pyramid.level(other.log_roughness, source)
            for axis, places in enumerate(to_other(pyramid.centres(level, 0), pyramid.centres(level, 1))):
                index = np.interp(places, other.pyramid.centres(source, axis), np.arange(values.shape[0]))
                before, fraction = values[index.astype(int)], index[:, None] % 1
                values = (before + fraction * (values[np.ceil(index).astype(int)] - before)).T
            pyramid.level(logs, level)[:] = values
        return self.with_roughness(logs, finest=bool(other.roughness_steps[: other.pyramid.cells].any()))

    def for_data(self, *, smoothed: bool, is_first: bool) -> "Model":
        """Leave level 1 out for first data that are `smoothed`. It comes back with any that are not."""
        pyramid = self.pyramid
        if not smoothed:
            pyramid = hung_from_level_one(pyramid)
        elif is_first and pyramid.cuts is None:
            pyramid = hung_from_level_two(pyramid)
        return self if pyramid is self.pyramid else replace(self, pyramid=pyramid)

    def with_jumps(self, jumps: Jumps) -> "Model":
        return replace(self, pyramid=cut_at_jumps(self.pyramid, jumps), jump=max(self.jump, jumps.size))


def is_smooth(prior: Prior, grid: Grid) -> bool:
    return _growth_of(prior, grid) > _SMOOTH


def _growth_of(prior: Prior, grid: Grid) -> float:
    near, far = prior.variogram(grid.spacing[0] * np.array([1, 2]))
    return float(far / near)


def suitable_degree(growth: float, grid: Grid) -> int:
    """Choose the spline: cubic for a smooth surface, whose gaps the quadratic one fills less well."""
    return CUBIC if growth > _SMOOTH and grid.size <= CUBIC_CELLS else QUADRATIC


def pyramid_for(grid: Grid, aspect: float, degree: int = QUADRATIC) -> Pyramid:
    width, height = grid.spacing
    return Pyramid(grid.shape, degree, skew=int(np.clip(round(math.log2(height / aspect / width)), -6, 6)))
