"""Error that an image's pixels share. It stays out of Λ, which it would fill."""

from dataclasses import dataclass

import numpy as np

from surfrec._arrays import FloatArray

NO_WEIGHT = -600.0  # the logarithm of the weight of a cell without data


@dataclass(frozen=True, eq=False)
class SharedField:
    """A sigma in each cell with an exponential correlation, and the weight of the data behind it.

    Rasters are single precision, as they are stored.
    """

    sigma: FloatArray
    log_weight: FloatArray
    length: float  # cells

    @classmethod
    def of(cls, sigma: FloatArray, weight: FloatArray, length: float) -> "SharedField":
        return cls(sigma.astype(np.float32), np.log(np.maximum(weight, 1e-300)).astype(np.float32), length)

    def __add__(self, other: "SharedField") -> "SharedField":
        """Average two independent images by their weights, and their shared errors with them."""
        log_weight = np.logaddexp(self.log_weight, other.log_weight)
        mine = self.sigma * np.exp(self.log_weight - log_weight)
        theirs = other.sigma * np.exp(other.log_weight - log_weight)
        sizes = np.array([np.sum(np.square(part, dtype=float)) for part in (mine, theirs)]) + 1e-300
        length = float(sizes @ [self.length, other.length] / sizes.sum())
        return SharedField(np.hypot(mine, theirs), log_weight, length)
