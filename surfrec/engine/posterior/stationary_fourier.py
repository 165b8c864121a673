"""The posterior of a complete raster whose prior and noise are independent from one cosine to the next."""

import numpy as np
import scipy  # scipy.fft loads on first use

from surfrec._arrays import FloatArray
from surfrec._lazy import cached_property
from surfrec.engine.knowledge.knowledge import CosineModel, Knowledge
from surfrec.engine.posterior.stationary import StationaryPosterior
from surfrec.estimate import Estimate
from surfrec.lines._spectra import cell_variance


class FourierPosterior(StationaryPosterior):
    """One scalar Kalman update for each cosine of the grid (Wall et al., section III)."""

    def __init__(self, knowledge: Knowledge, model: CosineModel, measured: Estimate) -> None:
        super().__init__(knowledge.grid, knowledge.prior)
        self._values = measured.mean
        self._noise_variance = measured.sigma**2 * model.noise_shape
        self._cosine_variance = 1 / (1 / model.variance + 1 / self._noise_variance)

    @classmethod
    def of(cls, knowledge: Knowledge) -> "FourierPosterior | None":
        """Return None unless this path suits the knowledge."""
        if knowledge.cosines is None or knowledge.model.pyramid.cuts is not None:
            return None
        measured = knowledge.uniform_measurement()
        return None if measured is None else cls(knowledge, knowledge.cosines, measured)

    @cached_property
    def mean(self) -> FloatArray:
        return _filter(self._values, self._cosine_variance / self._noise_variance)

    @cached_property
    def variance(self) -> FloatArray:
        return cell_variance(self._cosine_variance)

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        return _filter(weights, self._cosine_variance)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        return scipy.fft.idctn(rng.normal(0, np.sqrt(self._cosine_variance)), norm="ortho")


def _filter(raster: FloatArray, gain: FloatArray) -> FloatArray:
    return scipy.fft.idctn(gain * scipy.fft.dctn(raster, norm="ortho"), norm="ortho")
