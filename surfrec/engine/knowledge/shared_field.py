"""Error that an image's pixels share. It stays out of Λ, which it would fill."""

from dataclasses import dataclass

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.grid import Grid
from surfrec.priors import Exponential


@dataclass(frozen=True, eq=False)
class Shared:
    """A variance per cell with an exponential correlation, and the weight of the data behind it.

    Rasters are single precision, as they are stored.
    """

    sigma: FloatArray
    log_weight: FloatArray
    length: float  # cells

    @classmethod
    def of(cls, sigma: FloatArray, weight: FloatArray, length: float) -> "Shared":
        return cls(sigma.astype(np.float32), np.log(np.maximum(weight, 1e-300)).astype(np.float32), length)

    def __add__(self, other: "Shared") -> "Shared":
        """Independent images are averaged by weight, and their shared errors with them."""
        log_weight = np.logaddexp(self.log_weight, other.log_weight)
        mine, theirs = (each.sigma * np.exp(each.log_weight - log_weight) for each in (self, other))
        sizes = np.array([np.sum(np.square(part, dtype=float)) for part in (mine, theirs)]) + 1e-300
        return Shared(np.hypot(mine, theirs), log_weight, float(sizes @ [self.length, other.length] / sizes.sum()))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self.sigma * Exponential(1, self.length).sample(Grid(self.sigma.shape), seed=rng)

    def variance_of_sum(self, weights: FloatArray) -> float:
        from scipy import fft

        shape = [fft.next_fast_len(2 * size) for size in weights.shape]
        down, across = (np.minimum(np.arange(size), size - np.arange(size)) for size in shape)
        lagged = fft.irfft2(np.abs(fft.rfft2(weights * self.sigma.astype(float), shape)) ** 2, shape)
        return float(np.sum(lagged * np.exp(-np.hypot(down[:, None], across) / self.length)))
