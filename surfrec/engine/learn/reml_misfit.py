"""How measurements sit in a solution."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray


class Misfit(NamedTuple):
    """Each field has one value for each measurement."""

    residual: FloatArray  # the value, less what the solution's mean reads there
    variance: FloatArray  # the solution's, of what is read there
    given_variance: FloatArray  # what the measurement entered the solve with
    noise_share: FloatArray  # the part of that which is its own noise
    ordinary_variance: FloatArray  # what it would have entered with, were it not down-weighted

    @property
    def freedom(self) -> FloatArray:
        """One less the leverage: how far the solution is free not to follow each measurement."""
        return np.maximum(1 - self.variance / self.given_variance, 1e-9)

    def left_out(self) -> tuple[FloatArray, FloatArray]:
        """Return each residual against all other data, and its sigma were it an ordinary measurement."""
        return self.residual / self.freedom, np.sqrt(np.abs(self.variance) / self.freedom + self.ordinary_variance)
