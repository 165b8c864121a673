"""A surface that arrives line by line, without end."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.pyramid import QUADRATIC
from surfrec.engine.posterior.state import State
from surfrec.engine.update.adding import add, begin
from surfrec.errors import InputError
from surfrec.evidence import Evidence
from surfrec.grid import Grid
from surfrec.lines._smoother import LineSmoother
from surfrec.lines._spectra import Sensor
from surfrec.lines._whittle import learn_from_lines, line_offsets_of
from surfrec.priors import Auto, Prior
from surfrec.surface import Estimate

_FIRST_LINES = 256  # that an open prior and noise are learned from
_CONTEXT = 48  # lines and cells around dropouts that fill them


class Scanner:
    """Push lines in, and get finished lines out, in constant memory.

    Parameters
    ----------
    width : cells in a line.
    cell : their size along the line, or that and the distance between lines.
    prior, noise : what is left open is learned from the first 256 lines.
    blur : the sigma, in cells, of a Gaussian blur that is to be undone.
    noise_length : cells along the line over which the noise is correlated.
    line_offsets : remove an error that each whole line shares. Its size is learned.
    block : lines that are finished at a time, the M of Wall's finite-memory filter. Its N is `lag`.
    tolerance : the share of the gain that may lie beyond the lag.

    >>> from surfrec.priors import Exponential
    >>> scanner = Scanner(64, prior=Exponential(sigma=1, length=9), noise=0.5)
    >>> len(scanner.push(np.zeros((500, 64))).mean) + len(scanner.finish().mean)
    500
    """

    def __init__(
        self,
        width: int,
        cell: float | tuple[float, float] = 1.0,
        *,
        prior: Prior | Auto | None = None,
        noise: float | None = None,
        blur: float = 0.0,
        noise_length: float = 0.0,
        line_offsets: bool = False,
        block: int = 256,
        tolerance: float = 1e-4,
    ) -> None:
        if not (block >= 1 and 0 < tolerance < 1):
            raise InputError("a block needs at least one line, and the tolerance must lie between 0 and 1.")
        self._line, self.prior, self.noise = Grid((1, width), cell), prior or Auto(), noise
        self._sensor = Sensor(noise or 0.0, noise_length, blur, float(line_offsets))
        self._block, self._tolerance = block, tolerance
        self._smoother: LineSmoother | None = None
        self._raw: list[FloatArray] = []  # not yet passed to the smoother
        self._before = np.empty((0, width))  # the last lines that were
        self._doubt: dict[int, FloatArray] = {}  # by line: the sigma around its dropouts
        self._passed = self._given = 0  # lines into the smoother, and out of it
        self._level, self._finished = 0.0, False

    @property
    def lag(self) -> int | None:
        """How many later lines each line waits for. None until the prior is known."""
        return self._smoother.lag if self._smoother else None

    def push(self, lines: ArrayLike) -> Estimate:
        """Take one line or (count, width), with NaN for dropouts. Return the lines that are finished, if any."""
        new = np.atleast_2d(as_floats(lines, "lines"))
        if self._finished or new.shape[1:] != (self._line.shape[1],):
            raise InputError(
                f"an unfinished scanner takes lines of {self._line.shape[1]} cells, not the shape {new.shape}."
            )
        self._raw.append(new)
        return self._advance(last=False)

    def finish(self) -> Estimate:
        """The remaining lines."""
        self._finished = True
        return self._advance(last=True)

    def _advance(self, *, last: bool) -> Estimate:
        nothing, count = Estimate(*np.empty((2, 0, self._line.shape[1]))), sum(map(len, self._raw))
        is_open = self._smoother is None and (
            self.noise is None or self._sensor.line_offsets or not _is_complete(self.prior)
        )
        if not last and count < (_FIRST_LINES if is_open else self._block):
            return nothing
        raw = self._raw[0] if len(self._raw) == 1 else np.concatenate([nothing.mean, *self._raw])
        if self._smoother is None and not self._start(raw, last):
            return nothing
        assert self._smoother is not None
        # Dropouts wait for the lines after them.
        ready = len(raw) if last or not np.isnan(raw[-_CONTEXT:]).any() else max(len(raw) - _CONTEXT, 0)
        step, pieces = max(self._block, 2**20 // raw.shape[1]), [nothing]
        for top in range(0, max(ready, 1), step):
            stop = min(top + step, ready)
            mean, sigma = self._smoother.push(
                self._filled(raw[top : stop + _CONTEXT], stop - top) - self._level, last=last and stop == ready
            )
            mean += self._level
            for line in [line for line in self._doubt if line < self._given + len(mean)]:
                np.maximum(sigma[line - self._given], self._doubt.pop(line), out=sigma[line - self._given])
            self._given += len(mean)
            pieces.append(Estimate(mean, sigma))
        self._raw = [raw[ready:].copy()] if ready < len(raw) else []
        return pieces[1] if len(pieces) == 2 else Estimate(*map(np.concatenate, zip(*pieces, strict=True)))

    def _start(self, raw: FloatArray, last: bool) -> bool:
        """Learn from the first lines that hold data. False if there are none yet."""
        held = np.flatnonzero(np.isfinite(raw).any(axis=1))
        if not len(held):
            if last or len(raw) > 100 * _FIRST_LINES:
                raise InputError("the lines hold no heights. Check the nodata value and the width.")
            return False
        first, sensor = raw[held[0] : held[0] + _FIRST_LINES], self._sensor
        self._level = float(np.nanmean(first))
        if self.noise is None or sensor.line_offsets or not _is_complete(self.prior):
            if len(first) < _FIRST_LINES and not last:
                return False
            first = self._whole(first)
            if sensor.line_offsets:
                sensor = replace(sensor, line_offsets=line_offsets_of(first))
            if self.noise is None or not _is_complete(self.prior):
                self.prior, sensor = learn_from_lines(first, self._line.spacing, self.prior, sensor, self.noise is None)
        assert isinstance(self.prior, Prior)
        self._sensor, self.noise = sensor, sensor.noise
        self._smoother = LineSmoother(raw.shape[1], self._line.spacing, self.prior, sensor, tolerance=self._tolerance)
        return True

    def _whole(self, lines: FloatArray) -> FloatArray:
        """With dropouts filled by a plausible surface, which has the spectrum of the rest."""
        if not np.isnan(lines).any():
            return lines
        grid, offsets = Grid(lines.shape, self._line.cell), self._rough_offsets(lines)
        state = begin(grid, Auto(), [Evidence.on_cells(grid, lines - offsets, 0.0)], cubic=False)
        return state.draw(np.random.default_rng(0)) + offsets

    def _filled(self, raw: FloatArray, count: int) -> FloatArray:
        """The first `count` lines with dropouts filled by the pyramid, whose sigma around those is noted.

        Smoothing lines that hold their own expected values gives the mean that the gaps would.
        """
        before, lines, first = self._before, raw[:count], self._passed
        self._passed += count
        self._before = np.concatenate([before, lines[-_CONTEXT:]])[-_CONTEXT:]
        gaps = np.isnan(lines)
        if not gaps.any():
            return lines
        from scipy.ndimage import maximum_filter

        assert isinstance(self.prior, Prior)
        columns = np.flatnonzero(gaps.any(axis=0))
        span, own = (
            slice(max(columns[0] - _CONTEXT, 0), columns[-1] + _CONTEXT + 1),
            slice(len(before), len(before) + count),
        )
        window, lines = np.concatenate([before, raw]), lines.copy()
        offsets = self._rough_offsets(window)
        values = (window - offsets)[:, span]
        if np.isnan(values).all():
            mean, variance = (np.full(values.shape, self._level), np.full(values.shape, self.prior.covariance(0)))
        else:
            grid = Grid(values.shape, self._line.cell)
            blank = State.blank(grid, self.prior, Model.of(self.prior, grid, QUADRATIC))
            state = add(blank, [Evidence.on_cells(grid, values, self._sensor.noise)])
            mean, variance = state.mean, state.variance
        lines[:, span] = np.where(gaps[:, span], (mean + offsets)[own], lines[:, span])
        doubt = np.zeros(lines.shape)
        doubt[:, span] = np.sqrt(variance[own]) * maximum_filter(gaps[:, span], 5)
        self._doubt |= {first + int(line): doubt[line] for line in np.flatnonzero(doubt.any(axis=1))}
        return lines

    def _rough_offsets(self, lines: FloatArray) -> FloatArray:
        """(lines, 1): the jitter of each line's level, so that it does not leak into its neighbours' dropouts."""
        if not self._sensor.line_offsets:
            return np.zeros((len(lines), 1))
        from scipy.ndimage import gaussian_filter1d

        steps = [
            np.median(step[np.isfinite(step)]) if np.isfinite(step).any() else 0 for step in np.diff(lines, axis=0)
        ]
        levels = np.cumsum([0.0, *steps])
        return (levels - gaussian_filter1d(levels, 6, mode="nearest"))[:, None]


def _is_complete(prior: Prior | Auto) -> bool:
    return isinstance(prior, Prior) and not prior.unknown
