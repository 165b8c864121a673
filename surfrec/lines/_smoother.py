"""Smooth complete lines as they come, in constant memory (Wall, sections III to VI).

The cosine transform along the line leaves one series for each frequency. Each is modelled as an
autoregression, filtered forward, and filtered backward from a few lines ahead.
"""

import numpy as np
import scipy  # scipy.fft loads on first use

from surfrec._arrays import FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec._threads import thread_count
from surfrec.lines._autoregression import autoregression
from surfrec.lines._spectra import Sensor, frequencies, lagged_power, variance_along
from surfrec.lines._toeplitz import GainStep, apply
from surfrec.lines._two_filters import Blend, Pass, TwoFilters
from surfrec.priors import Prior

_LONGEST_LAG = 600  # lines
_EXACT = 1e-8  # the least noise variance, as a fraction of what is new in a line


class LineSmoother:
    """The surface has a mean of zero. `lag` is the paper's N: the lines after which the gain is below `tolerance`."""

    def __init__(
        self,
        width: int,
        spacing: tuple[float, float],
        prior: Prior,
        sensor: Sensor,
        order: int = 3,
        tolerance: float = 1e-4,
    ) -> None:
        taps = sensor.taps()
        size = max(order, len(taps)) | 1  # odd, so that the measured line is in the middle of the state
        model = autoregression(lagged_power(prior, width, spacing, size + 1))
        output = sensor.response(frequencies(width))[:, None] * np.pad(taps, (size - len(taps)) // 2)
        self._noise_variance = sensor.noise_power(width) + _EXACT * model.new_variance
        self._filters = TwoFilters(model, output, self._noise_variance)
        self._steps = self._steps_until_steady(tolerance)
        self.lag = len(self._steps)
        self._forward = self._filters.new_pass(self._steps)
        self._waiting = np.empty((0, width))

    def push(self, lines: FloatArray, *, last: bool = False) -> tuple[FloatArray, FloatArray]:
        """Return the mean and sigma of the lines that are now `lag` behind, or of all if these are the last."""
        pending = np.concatenate([self._waiting, _to_cosines(lines)])
        count = len(pending) if last else max(len(pending) - self.lag, 0)
        blends, blend_of = self._blends(self._forward.seen, count, len(pending))
        smoothed = self._filters.smooth(pending, self._forward, self._fresh_pass(), blends, blend_of)
        self._forward = self._forward._replace(seen=self._forward.seen + count)
        self._waiting = pending[count:].copy()
        return _from_cosines(smoothed), _sigma(blends, blend_of)

    def _steps_until_steady(self, tolerance: float) -> list[GainStep]:
        """Run the filter's covariance until a line's influence on the state has fallen to the tolerance."""
        system, line_filter = self._filters.system, self._filters.new_filter()
        size = system.dynamics.shape[-1]
        influence = np.broadcast_to(np.eye(size), system.dynamics.shape)
        steps: list[GainStep] = []
        while len(steps) < size or (np.abs(influence).max() > tolerance and len(steps) < _LONGEST_LAG):
            steps.append(line_filter.next_gain())
            influence = system.dynamics @ (influence - steps[-1].gain @ (system.output @ influence))
        return steps

    def _fresh_pass(self) -> Pass:
        return Pass(self._forward.gains, np.zeros_like(self._forward.state))

    def _blends(self, seen: int, count: int, available: int) -> tuple[list[Blend], IntArray]:
        """Return the blends for `count` lines, and each line's index into them. Only the ends need their own."""
        behind, ahead = seen + np.arange(count), available - 1 - np.arange(count)
        near_end = np.flatnonzero((behind < self.lag) | (ahead < self.lag))
        blend_of = np.zeros(count, np.int64)
        blend_of[near_end] = 1 + np.arange(len(near_end))
        return [self._steady_blend, *(self._blend(behind[line], ahead[line]) for line in near_end)], blend_of

    @cached_property
    def _steady_blend(self) -> Blend:
        return self._blend(self.lag, self.lag)

    def _blend(self, behind: int, ahead: int) -> Blend:
        """Return the blend for a line with this many others on each side."""
        filtered = self._steps[min(behind, self.lag - 1)].filtered
        if ahead < self.lag:
            return self._filters.blend(filtered, self._steps[ahead].predicted)
        return self._filters.blend(filtered, self._filters.system.predicted(self._steps[-1].filtered))


class RasterSmoother(LineSmoother):
    """The same smoother for whole rasters of one size, without blur. It also gives the error's covariance."""

    def __init__(
        self, shape: tuple[int, int], spacing: tuple[float, float], prior: Prior, noise: float, order: int
    ) -> None:
        super().__init__(shape[1], spacing, prior, Sensor(noise), order)
        self._shape = shape
        self._raster_blends = self._blends(0, shape[0], shape[0])

    def smooth(self, raster: FloatArray) -> FloatArray:
        return _from_cosines(self._smooth_cosines(_to_cosines(raster)))

    def sigma(self) -> FloatArray:
        return _sigma(*self._raster_blends)

    def covariance_times(self, raster: FloatArray) -> FloatArray:
        """The smoother's gain is the error's covariance over the noise's."""
        return _from_cosines(self._noise_variance * self._smooth_cosines(_to_cosines(raster)))

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        """Draw a surface from the prior, measure it, and return what smoothing gets wrong."""
        model = self._filters.model
        variances, directions = np.linalg.eigh(model.covariance)
        state = apply(directions, rng.normal(0, np.sqrt(variances.clip(0))))
        truth = np.empty(self._shape)
        for line, new in enumerate(rng.normal(0, np.sqrt(model.new_variance), self._shape)):
            truth[line] = state[:, self._filters.middle]
            state = apply(model.transition, state)
            state[:, 0] += new
        measured = rng.normal(truth, np.sqrt(self._noise_variance))
        return _from_cosines(truth - self._smooth_cosines(measured))

    def _smooth_cosines(self, cosines: FloatArray) -> FloatArray:
        return self._filters.smooth(cosines, self._fresh_pass(), self._fresh_pass(), *self._raster_blends)


def _sigma(blends: list[Blend], blend_of: IntArray) -> FloatArray:
    return np.sqrt(variance_along(np.array([blend.variance for blend in blends])))[blend_of]


def _to_cosines(lines: FloatArray) -> FloatArray:
    return scipy.fft.dct(lines, norm="ortho", workers=thread_count())


def _from_cosines(cosines: FloatArray) -> FloatArray:
    return scipy.fft.idct(cosines, norm="ortho", overwrite_x=True, workers=thread_count())
