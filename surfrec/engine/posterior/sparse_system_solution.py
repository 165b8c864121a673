"""The exact posterior over a pyramid's nodes: a covariance, and the mean that goes with some values."""

from collections.abc import Sequence

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.posterior.sparse_system import System
from surfrec.engine.posterior.sparse_system_covariance import Covariance


class Solution:
    """`values` are those of the system's blocks, and a `shift` takes the place of its stored η.

    Other values for the same covariance cost only one solve.
    """

    def __init__(
        self, covariance: Covariance, values: Sequence[FloatArray] = (), shift: FloatArray | None = None
    ) -> None:
        self.covariance = covariance
        self.model = covariance.model
        self._values, self._shift = values, covariance.system.data.shift if shift is None else shift

    @classmethod
    def of(cls, model: Model, data: DataFactor, wanted: BoolArray | None = None) -> "Solution":
        """Solve for stored data alone. `wanted` marks the cells whose variance will be asked for."""
        return cls(Covariance(System(model.pyramid, data, wanted=wanted), model))

    @cached_property
    def mean(self) -> FloatArray:
        """The mean of every node. It is solved about the data's level, so that large heights lose no digits."""
        covariance, system = self.covariance, self.covariance.system
        shift = self._shift.copy()
        for rows, values, weights in zip(system.blocks, self._values, covariance.weights, strict=True):
            shift += rows.T @ (weights * values)
        level = 0.0 if covariance.is_relative else shift.sum() / covariance.sums.sum()
        return level + covariance.times(shift - level * covariance.sums)

    @cached_property
    def detail_mean(self) -> FloatArray:
        """The mean of every node's detail, in units of its prior's sigma. The root has 0."""
        mean = (self.mean - self.model.pyramid.parents @ self.mean) / np.sqrt(self.model.variance)
        mean[-1] = 0.0
        return mean

    @property
    def detail_variance(self) -> FloatArray:
        """The variance that goes with `detail_mean`."""
        return self.covariance.detail_variance

    def block_mean(self, index: int) -> FloatArray:
        """Return the mean of what each row of one of the system's blocks reads."""
        return self.covariance.system.blocks[index] @ self.mean
