"""A posterior with the error that its data share added to it."""

from collections.abc import Iterator

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.knowledge.shared_field import SharedField
from surfrec.engine.knowledge.tiling import Window
from surfrec.engine.posterior.contract import Posterior
from surfrec.grid import Grid
from surfrec.priors import Exponential
from surfrec.priors._sampling import sample_fields
from surfrec.rows import Places

_MOST_ROUNDS, _SETTLED = 60, 1e-4  # in the search for the amplitude of a field without an average


class WithSharedError(Posterior):
    """The shared error is independent of the inner posterior's, so their covariances add."""

    def __init__(self, inner: Posterior, field: SharedField, grid: Grid, *, is_relative: bool) -> None:
        self._inner, self._field = inner, field
        self._shared = SharedCovariance(field, grid, is_relative=is_relative)

    @property
    def mean(self) -> FloatArray:
        return self._inner.mean

    @cached_property
    def variance(self) -> FloatArray:
        return self._inner.variance + np.square(self._field.sigma, dtype=float)

    def variance_of_sum(self, weights: FloatArray) -> float:
        return self._inner.variance_of_sum(weights) + self._shared.variance_of_sum(weights)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return self._inner.draw_error(rng) + next(self._shared.draws(rng))

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean, variance = self._inner.read(points)
        return mean, variance + (points.rows @ self._field.sigma.ravel()) ** 2


class SharedCovariance:
    """The shared error is some modes, and a unit field of exponential correlation times an amplitude in each cell.

    In a relative surface it cannot move the average, which is pinned. The field is then conditioned on
    that, and the amplitude is raised so that each cell keeps its stated sigma.
    """

    def __init__(self, field: SharedField, grid: Grid, *, is_relative: bool) -> None:
        self._field, self._grid = field, grid
        self._is_relative = is_relative and bool(field.sigma_without_modes[grid.inside].any())

    def variance_of_sum(self, weights: FloatArray) -> float:
        on_field = weights * self._amplitude
        if self._is_relative:
            on_field = on_field - self._amplitude * np.sum(on_field * self._follows_average)
        shared = float(np.sum(on_field * self._correlate(on_field)))
        return max(shared, 0.0) + sum(float(np.sum(weights * mode)) ** 2 for mode in self._field.modes)

    def draws(self, rng: np.random.Generator, window: Window = np.s_[:, :]) -> Iterator[FloatArray]:
        """Draw the error on a window, without end."""
        drawn = np.s_[:, :] if self._is_relative else window  # the average is that of all cells
        amplitude = self._amplitude[drawn]
        for field in sample_fields(Exponential(1, self._field.length).covariance, amplitude.shape, (1, 1), rng):
            if self._is_relative:
                field -= self._follows_average * np.sum(amplitude * field)
            error = (amplitude * field)[window] if self._is_relative else amplitude * field
            yield error + sum(rng.standard_normal() * mode[window] for mode in self._field.modes)

    @cached_property
    def _amplitude(self) -> FloatArray:
        sigma = self._field.sigma_without_modes * self._grid.inside
        amplitude = sigma
        for _ in range(_MOST_ROUNDS if self._is_relative else 0):
            with_sum = self._correlate(amplitude)
            kept_variance = 1 - with_sum**2 / np.sum(amplitude * with_sum)
            needed = sigma / np.sqrt(np.maximum(kept_variance, 1e-6))
            if np.allclose(needed, amplitude, rtol=_SETTLED, atol=0):
                break
            amplitude = np.sqrt(amplitude * needed)  # half steps, since a long field overshoots
        return amplitude

    @cached_property
    def _follows_average(self) -> FloatArray:
        """The regression of the unit field in each cell on the sum of the error over all cells."""
        with_sum = self._correlate(self._amplitude)
        return with_sum / np.sum(self._amplitude * with_sum)

    def _correlate(self, raster: FloatArray) -> FloatArray:
        """Multiply by the field's correlation matrix, on a torus so large that nothing wraps around."""
        from scipy import fft

        torus = [fft.next_fast_len(2 * size, real=True) for size in raster.shape]
        down, across = (np.minimum(np.arange(size), size - np.arange(size)) for size in torus)
        spectrum = fft.rfft2(np.exp(-np.hypot(down[:, None], across) / self._field.length))
        return fft.irfft2(spectrum * fft.rfft2(raster, torus), torus)[: raster.shape[0], : raster.shape[1]]
