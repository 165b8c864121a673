"""Error that an image's pixels share. It stays out of Λ, which it would fill."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surfrec._arrays import FloatArray

NO_WEIGHT = -600.0  # the logarithm of the weight of a cell without data
_MOST_MODES = 8


@dataclass(frozen=True, eq=False)
class SharedField:
    """A sigma in each cell, and the weight of the data behind it.

    `modes` are the parts of that sigma whose shape is known, and the rest has an exponential correlation. So a mode
    may be dropped without changing any cell's sigma. Rasters are single precision, as they are stored.
    """

    sigma: FloatArray
    log_weight: FloatArray
    length: float  # cells
    modes: tuple[FloatArray, ...] = ()

    @classmethod
    def of(
        cls, sigma: FloatArray, weight: FloatArray, length: float, modes: Sequence[FloatArray] = ()
    ) -> "SharedField":
        log_weight = np.log(np.maximum(weight, 1e-300)).astype(np.float32)
        return cls(sigma.astype(np.float32), log_weight, length, tuple(mode.astype(np.float32) for mode in modes))

    @property
    def sigma_without_modes(self) -> FloatArray:
        in_modes = sum(np.square(mode, dtype=float) for mode in self.modes)
        return np.sqrt(np.maximum(np.square(self.sigma, dtype=float) - in_modes, 0))

    def __add__(self, other: "SharedField") -> "SharedField":
        """Average two independent images by their weights, and their shared errors with them."""
        log_weight = np.logaddexp(self.log_weight, other.log_weight)
        my_share, their_share = np.exp(self.log_weight - log_weight), np.exp(other.log_weight - log_weight)
        mine, theirs = self.sigma * my_share, other.sigma * their_share
        sizes = np.array([np.sum(np.square(part, dtype=float)) for part in (mine, theirs)]) + 1e-300
        length = float(sizes @ [self.length, other.length] / sizes.sum())
        modes = [mode * my_share for mode in self.modes] + [mode * their_share for mode in other.modes]
        largest = sorted(modes, key=lambda mode: -np.sum(np.square(mode, dtype=float)))[:_MOST_MODES]
        return SharedField(np.hypot(mine, theirs), log_weight, length, tuple(largest))
