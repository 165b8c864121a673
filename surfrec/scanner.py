"""`Scanner`: Wall's finite-memory two-filter smoother, for a surface that arrives line by line."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec.engine.update.dropouts import CONTEXT, DropoutFiller, plausibly_filled
from surfrec.estimate import Estimate
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.lines._smoother import LineSmoother
from surfrec.lines._spectra import Sensor
from surfrec.lines._whittle import learn_from_lines, line_offset_sigma
from surfrec.priors import Auto, Prior

_FIRST_LINES = 256  # lines from which an unknown prior and noise are learned
_MAX_BLANK_LINES = 100 * _FIRST_LINES
_CELLS_AT_ONCE = 2**20


class _Pipeline(NamedTuple):
    """What lines pass through, once the prior is known. The smoother takes them minus their `level`."""

    filler: DropoutFiller
    smoother: LineSmoother
    level: float

    def smooth(self, lines: FloatArray, later: FloatArray, *, last: bool) -> Estimate:
        mean, sigma = self.smoother.push(self.filler.fill(lines, later) - self.level, last=last)
        mean += self.level
        self.filler.widen(sigma)
        return Estimate(mean, sigma)


class Scanner:
    """Push lines in, and get finished lines out, in constant memory.

    Parameters
    ----------
    width : int
        The cells in a line.
    cell : float or (float, float)
        Their size along the line, or that and the distance between lines.
    prior : Prior or Auto, optional
        What it leaves open is learned from the first 256 lines.
    noise : float, optional
        The sigma of a measurement. By default it is learned too.
    blur : float
        The sigma, in cells, of a Gaussian blur that is to be undone.
    noise_length : float
        The cells along the line over which the noise is correlated.
    line_offsets : bool
        Remove an offset in each line. Its size is learned.
    block : int
        The lines that are finished at a time, which is the M of Wall's finite-memory filter. Its N is `lag`.
    tolerance : float
        The fraction of the gain that may lie beyond the lag.

    Examples
    --------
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
        self.prior, self.noise = prior or Auto(), noise
        self._line, self._width = Grid((1, width), cell), width
        self._sensor = Sensor(noise or 0.0, noise_length, blur, float(line_offsets))
        self._block, self._tolerance = block, tolerance
        self._pipeline: _Pipeline | None = None
        self._waiting: list[FloatArray] = []
        self._finished = False

    @property
    def lag(self) -> int | None:
        """How many later lines each line waits for. None until the prior is known."""
        return self._pipeline.smoother.lag if self._pipeline else None

    def push(self, lines: ArrayLike) -> Estimate:
        """Take the next lines.

        Parameters
        ----------
        lines : array_like, (width,) or (count, width)
            With NaN for dropouts.

        Returns
        -------
        Estimate
            The mean and sigma of the lines that are finished now, which may be none.

        Examples
        --------
        >>> Scanner(64).push(np.zeros(64)).mean.shape
        (0, 64)
        """
        new = np.atleast_2d(as_floats(lines, "lines"))
        if self._finished:
            raise InputError("this scanner has finished its strip. Make a new one for the next.")
        if new.shape[1:] != (self._width,):
            raise InputError(f"this scanner takes lines of {self._width} cells, not the shape {new.shape}.")
        self._waiting.append(new)
        enough = _FIRST_LINES if self._pipeline is None and self._has_to_learn else self._block
        return self._advance(last=False) if sum(map(len, self._waiting)) >= enough else self._joined([])

    def finish(self) -> Estimate:
        """End the strip.

        Returns
        -------
        Estimate
            The mean and sigma of the remaining lines.

        Examples
        --------
        >>> from surfrec.priors import Exponential
        >>> scanner = Scanner(64, prior=Exponential(sigma=1, length=9), noise=0.5)
        >>> len(scanner.push(np.zeros((10, 64))).mean), len(scanner.finish().mean)
        (0, 10)
        """
        self._finished = True
        return self._advance(last=True)

    @property
    def _has_to_learn(self) -> bool:
        is_open = isinstance(self.prior, Auto) or bool(self.prior.unknown)
        return is_open or self.noise is None or bool(self._sensor.line_offsets)

    def _advance(self, *, last: bool) -> Estimate:
        lines = self._stacked(self._waiting)
        self._pipeline = self._pipeline or self._start(lines, last=last)
        if self._pipeline is None:
            return self._joined([])

        ready = len(lines)
        if not last and np.isnan(lines[-CONTEXT:]).any():  # dropouts wait for the lines after them
            ready = max(ready - CONTEXT, 0)
        step = max(self._block, _CELLS_AT_ONCE // self._width)
        finished = []
        for top in range(0, max(ready, 1), step):
            stop = min(top + step, ready)
            finished.append(self._pipeline.smooth(lines[top:stop], lines[stop:], last=last and stop == ready))
        self._waiting = [lines[ready:].copy()] if ready < len(lines) else []
        return self._joined(finished)

    def _start(self, lines: FloatArray, *, last: bool) -> _Pipeline | None:
        """Learn from the first lines that hold data. Return None if there are too few yet."""
        with_data = np.flatnonzero(np.isfinite(lines).any(axis=1))
        if not len(with_data):
            if last or len(lines) > _MAX_BLANK_LINES:
                raise InputError("the lines hold no heights. Check the nodata value and the width.")
            return None
        first = lines[with_data[0] : with_data[0] + _FIRST_LINES]
        if self._has_to_learn and len(first) < _FIRST_LINES and not last:
            return None
        prior, sensor = self._learn(first)
        level = float(np.nanmean(first))
        smoother = LineSmoother(self._width, self._line.spacing, prior, sensor, tolerance=self._tolerance)
        self.prior, self.noise = prior, sensor.noise
        return _Pipeline(DropoutFiller(self._line, prior, sensor, level), smoother, level)

    def _learn(self, lines: FloatArray) -> tuple[Prior, Sensor]:
        """Return the prior and the sensor, with all that was left open filled in."""
        sensor = self._sensor
        if self._has_to_learn:
            lines = plausibly_filled(lines, self._line.cell, sensor)
        if sensor.line_offsets:
            sensor = replace(sensor, line_offsets=line_offset_sigma(lines))
        if isinstance(self.prior, Prior) and not self.prior.unknown and self.noise is not None:
            return self.prior, sensor
        return learn_from_lines(lines, self._line.spacing, self.prior, sensor, learn_noise=self.noise is None)

    def _joined(self, parts: list[Estimate]) -> Estimate:
        return Estimate(self._stacked([part.mean for part in parts]), self._stacked([part.sigma for part in parts]))

    def _stacked(self, blocks: list[FloatArray]) -> FloatArray:
        return blocks[0] if len(blocks) == 1 else np.concatenate([np.empty((0, self._width)), *blocks])
