"""The posterior for a lone source with a systematic error.

Nothing can separate that from the surface, so their covariances add.
"""

from collections.abc import Callable

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.error_groups import Group, Modes
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.error_terms import (
    ErrorMode,
    FoundError,
    fields_of,
    fixed_modes,
    fixed_names,
    free_modes,
    stationary_field_model,
)
from surfrec.estimate import Estimate
from surfrec.observation_rows import Places

_MAX_ROUNDS, _CONVERGED = 60, 1e-4  # in the search for the amplitude of a field without an average


class FieldCovariance:
    """A stationary field times an amplitude in each cell.

    The average of a relative surface is fixed, so its error field `is_pinned`: it is conditioned on a sum of zero, and
    its amplitude is raised so that each cell keeps its variance.
    """

    def __init__(self, model: Model, amplitude: FloatArray, *, is_pinned: bool = False) -> None:
        self.model, self.stated_amplitude = model, amplitude
        self._is_pinned = is_pinned and np.count_nonzero(amplitude) > 1

    def times(self, weights: FloatArray) -> FloatArray:
        """Multiply a raster by the covariance."""
        on_field = weights * self._amplitude
        correlated = self.model.covariance_times(on_field)
        if self._is_pinned:
            correlated -= self._follows_sum * np.sum(self._amplitude * correlated)
        return self._amplitude * correlated

    def variance_of_sum(self, weights: FloatArray) -> float:
        return max(float(np.sum(weights * self.times(weights))), 0.0)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        field = self.model.draw_cells(rng)
        if self._is_pinned:
            field -= self._follows_sum * np.sum(self._amplitude * field)
        return self._amplitude * field

    @cached_property
    def _amplitude(self) -> FloatArray:
        amplitude = self.stated_amplitude
        for _ in range(_MAX_ROUNDS if self._is_pinned else 0):
            with_sum = self.model.covariance_times(amplitude)
            kept_variance = 1 - with_sum**2 / np.sum(amplitude * with_sum) / self.model.cell_variance()
            needed = self.stated_amplitude / np.sqrt(np.maximum(kept_variance, 1e-6))
            if np.allclose(needed, amplitude, rtol=_CONVERGED, atol=0):
                break
            amplitude = np.sqrt(amplitude * needed)  # half steps, since a long field overshoots
        return amplitude

    @cached_property
    def _follows_sum(self) -> FloatArray:
        """The regression of the stationary field in each cell on the sum of the error over all cells."""
        with_sum = self.model.covariance_times(self._amplitude)
        return with_sum / np.sum(self._amplitude * with_sum)


class AddedError:
    """The error of a knowledge's `lone_group`. `surface` gives the mean of every node, and is asked only if needed."""

    def __init__(self, knowledge: Knowledge, surface: Callable[[], FloatArray], *, is_pinned: bool = False) -> None:
        self._knowledge, self._surface, self._is_pinned = knowledge, surface, is_pinned
        (self._group,) = knowledge.groups

    @cached_property
    def modes(self) -> list[ErrorMode]:
        """The free ones, and then the fixed ones."""
        return free_modes(self._knowledge) + self._fixed_modes

    @cached_property
    def _fixed_modes(self) -> list[ErrorMode]:
        return fixed_modes(self._knowledge, self._surface()) if fixed_names(self._knowledge.groups) else []

    @cached_property
    def effects(self) -> list[FloatArray]:
        """What one sigma of each mode adds to every cell."""
        grid = self._knowledge.grid
        effects = [
            sigma * self._group.mode_on_cells(name, grid) for name, sigma in self._group.mode_sigmas().items() if sigma
        ]
        effects += [mode.shape[: grid.size].reshape(grid.shape) for mode in self._fixed_modes]
        return [effect - effect[grid.inside].mean() for effect in effects] if self._is_pinned else effects

    @cached_property
    def fields(self) -> list[FieldCovariance]:
        inside = self._knowledge.grid.inside
        return [
            FieldCovariance(
                each.model, each.model.pyramid.level(each.amplitudes(), 0) * inside, is_pinned=self._is_pinned
            )
            for each in fields_of(self._knowledge)
        ]

    @property
    def field_variance(self) -> FloatArray:
        return lone_field_variance(self._knowledge)

    @cached_property
    def variance(self) -> FloatArray:
        return self.field_variance + sum(effect**2 for effect in self.effects)

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        from_modes = sum(np.sum(effect * weights) * effect for effect in self.effects)
        return sum((field.times(weights) for field in self.fields), np.zeros(weights.shape)) + from_modes

    def variance_of_sum(self, weights: FloatArray) -> float:
        return max(float(np.sum(weights * self.covariance_times(weights))), 0.0)

    def draw(self, rng: np.random.Generator) -> FloatArray | float:
        return sum(field.draw(rng) for field in self.fields) + sum(rng.normal() * effect for effect in self.effects)

    def errors(self) -> list[FoundError]:
        return [FoundError(stated_modes(self._group), None)]


def stated_modes(group: Group) -> Modes:
    """Return a group's modes as they are while no data show them."""
    return {name: Estimate(0.0, sigma) for name, sigma in group.mode_sigmas().items() if sigma}


def lone_field_variance(knowledge: Knowledge) -> FloatArray:
    """Return what the fields of the only group add to each cell."""
    (group,), variance = knowledge.groups, np.zeros(knowledge.grid.shape)
    if group.field_sigma is not None:
        variance += np.square(group.field_sigma, dtype=float)
    if group.has_stationary_field:
        variance += stationary_field_model(group.prior, knowledge.model, knowledge.grid).cell_variance()
    return variance


class WithAddedError(Posterior):
    """The posterior of the surface as its only source sees it, plus that source's error."""

    def __init__(self, as_seen: Posterior, error: AddedError) -> None:
        self._inner, self._error = as_seen, error

    @property
    def mean(self) -> FloatArray:
        return self._inner.mean

    @cached_property
    def variance(self) -> FloatArray:
        return self._inner.variance + self._error.variance

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        return self._inner.covariance_times(weights) + self._error.covariance_times(weights)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return self._inner.draw_error(rng) + self._error.draw(rng)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, variance = self._inner.read(points)
        return mean, variance + points.rows @ self._error.variance.ravel()
