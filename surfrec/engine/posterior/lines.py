"""The fast path for complete data with uniform noise under a stationary prior: the line-by-line smoother."""

from functools import cached_property

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.grid import Grid
from surfrec.priors import Prior

_SMALLEST = 64  # cells a side; in smaller grids too many lie at the sides, where this path is approximate


class Linewise:
    def __init__(self, grid: Grid, prior: Prior, values: FloatArray, noise: float) -> None:
        self.grid, self.prior, self.values, self.noise = grid, prior, values.reshape(grid.shape), noise

    @classmethod
    def of(cls, grid: Grid, prior: Prior, knowledge: Knowledge) -> "Linewise | None":
        """None unless every cell, and nothing else, was measured alike."""
        weights, cells = knowledge.sums[: grid.size], grid.size
        if min(grid.shape) < _SMALLEST or grid.mask is not None or not weights.min() >= 0.999999 * weights.max() > 0:
            return None
        if knowledge.links.nnz or knowledge.sums[cells:].any() or knowledge.shift[cells:].any():
            return None
        return cls(grid, prior, knowledge.shift[:cells] / weights, float(weights[0]) ** -0.5)

    @cached_property
    def smoothed(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance."""
        from surfrec.lines._smoother import LineSmoother, Sensor

        smoother, level = (
            LineSmoother(self.grid.shape[1], self.grid.spacing, self.prior, Sensor(self.noise), 5),
            self.values.mean(),
        )
        mean, sigma = smoother.push(self.values - level, last=True)
        return mean + level, sigma**2

    def left_out(self) -> FloatArray:
        """Each cell's residual against all the others, in sigmas. Those at the sides are left out."""
        mean, variance = self.smoothed
        z = (self.values - mean) / np.sqrt(np.maximum(self.noise**2 - variance, 1e-9 * self.noise**2))
        return z[3:-3, 3:-3]

    def bits(self, levels: int) -> FloatArray:
        """What was learned of the cosines that each level can hold, from the finest level up."""
        from scipy import fft

        from surfrec.lines._spectra import cell_power, frequencies

        angles = [frequencies(size) for size in self.grid.shape]
        knots = np.append(0, np.geomspace(1e-4, np.pi, 80))
        logs = np.log(cell_power(self.prior, knots[:, None], knots, self.grid.spacing))
        for axis in range(2):
            logs = np.array([np.interp(angles[1 - axis], knots, row) for row in logs]).T
        power = np.exp(logs)
        kept = self.noise**2 / (power + self.noise**2)
        found = (fft.dctn(self.values - self.values.mean(), norm="ortho") * (1 - kept)) ** 2 / power
        bits = (kept + found - 1 - np.log(kept)) / (2 * np.log(2))
        bits[0, 0] = 0
        return np.array([bits[tuple(slice(-(-size >> level)) for size in bits.shape)].sum() for level in range(levels)])
