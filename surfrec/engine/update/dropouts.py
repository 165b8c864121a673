"""Fill the dropouts in a stream of lines, since the line-by-line smoother takes only complete ones.

Filling each gap with its posterior mean leaves the smoother's mean unchanged. But the smoother's sigma
would be that of complete lines, so the pyramid's sigma around the gaps is kept beside them.
"""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.update.kalman_update import add_first_evidence
from surfrec.evidence import Evidence
from surfrec.grid import Grid
from surfrec.lines._spectra import Sensor
from surfrec.priors import Auto, Prior
from surfrec.source import Piece

CONTEXT = 48  # lines and cells around dropouts that fill them
_AFFECTED = 5  # cells across the square around a dropout in which sigma is raised
_CUBIC_CELLS = 60_000  # in a window; the cubic spline fills smooth ground better, at seven times the work
_JITTER_LINES = 6  # the sigma, in lines, of the smoothing that tells relief from the jitter of lines


class DropoutFiller:
    """Lines go through `fill` on their way into the smoother, and their sigma through `widen` on its way out."""

    def __init__(self, line: Grid, prior: Prior, sensor: Sensor, level: float) -> None:
        self._cell, self._prior, self._sensor, self._level = line.cell, prior, sensor, level
        self._earlier = np.empty((0, line.shape[1]))  # the last lines that were filled, as they came
        self._sigma_of_line: dict[int, FloatArray] = {}
        self._lines_in = self._lines_out = 0

    def fill(self, lines: FloatArray, later: FloatArray) -> FloatArray:
        """Return the next lines without gaps. `later` are those that follow them, as far as they are known."""
        filled = lines
        if np.isnan(lines).any():
            filled, sigma = self._fill_between(self._earlier, lines, later[:CONTEXT])
            for index in np.flatnonzero(sigma.any(axis=1)).tolist():
                self._sigma_of_line[self._lines_in + index] = sigma[index]
        self._lines_in += len(lines)
        self._earlier = np.concatenate([self._earlier, lines[-CONTEXT:]])[-CONTEXT:]
        return filled

    def widen(self, sigma: FloatArray) -> None:
        """Raise, in place, the sigma of the next finished lines around their dropouts."""
        first = self._lines_out
        self._lines_out += len(sigma)
        for line in [line for line in self._sigma_of_line if line < self._lines_out]:
            sigma[line - first] = np.maximum(sigma[line - first], self._sigma_of_line.pop(line))

    def _fill_between(self, earlier: FloatArray, lines: FloatArray, later: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the lines filled, and their sigma, which is 0 away from the gaps."""
        from scipy.ndimage import maximum_filter

        gaps = np.isnan(lines)
        columns = np.flatnonzero(gaps.any(axis=0))
        span = slice(max(columns[0] - CONTEXT, 0), columns[-1] + CONTEXT + 1)
        own = slice(len(earlier), len(earlier) + len(lines))

        window = np.concatenate([earlier, lines, later])
        jitter = _line_jitter(window, self._sensor)
        mean, variance = self._solve((window - jitter)[:, span])
        filled, sigma = lines.copy(), np.zeros(lines.shape)
        filled[:, span] = np.where(gaps[:, span], (mean + jitter)[own], lines[:, span])
        sigma[:, span] = np.sqrt(variance[own]) * maximum_filter(gaps[:, span], _AFFECTED)
        return filled, sigma

    def _solve(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        if np.isnan(values).all():
            return np.full(values.shape, self._level), np.full(values.shape, self._prior.covariance(0))
        grid = Grid(values.shape, self._cell)
        measured = Piece(Evidence.on_cells(grid, values, self._sensor.noise))
        posterior = add_first_evidence(grid, self._prior, [measured], allow_cubic=grid.size <= _CUBIC_CELLS).posterior
        return posterior.mean, posterior.variance


def plausibly_filled(lines: FloatArray, cell: tuple[float, float], sensor: Sensor) -> FloatArray:
    """Fill gaps with a random surface that has the spectrum of the rest, so that a prior can be learned."""
    if not np.isnan(lines).any():
        return lines
    grid, jitter = Grid(lines.shape, cell), _line_jitter(lines, sensor)
    measured = Piece(Evidence.on_cells(grid, lines - jitter, 0.0))
    return (
        add_first_evidence(grid, Auto(), [measured], allow_cubic=False).draw_values(np.random.default_rng(0)) + jitter
    )


def _line_jitter(lines: FloatArray, sensor: Sensor) -> FloatArray:
    """Return (lines, 1): the rough offset of each line, which must not leak into its neighbours' dropouts."""
    if not sensor.line_offsets:
        return np.zeros((len(lines), 1))
    from scipy.ndimage import gaussian_filter1d

    steps = [step[np.isfinite(step)] for step in np.diff(lines, axis=0)]
    levels = np.cumsum([0.0, *(np.median(step) if step.size else 0.0 for step in steps)])
    return (levels - gaussian_filter1d(levels, _JITTER_LINES, mode="nearest"))[:, None]
