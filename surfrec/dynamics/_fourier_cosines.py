"""A moving surface in the cosine transform of its grid, where each frequency is a small system of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from surfrec._arrays import FloatArray
from surfrec.lines._spectra import frequencies
from surfrec.lines._toeplitz import apply, best_gain, carry_spread, spread_after
from surfrec.priors import Exponential


class Cosines:
    """The cosines of a line or a rectangle, with the spectra of the noise and the forcing on them.

    Attributes
    ----------
    wavenumber : of each cosine, in radians per ground unit.
    noise_shape : the spectrum of noise of unit variance, which is that of Arbelaiz et al.
    """

    def __init__(self, shape: tuple[int, ...], cell: Any, noise_length: float) -> None:
        steps = np.broadcast_to(cell, len(shape))
        along_axes = np.meshgrid(*(frequencies(n) / step for n, step in zip(shape, steps, strict=True)), indexing="ij")
        self.wavenumber = np.sqrt(np.sum(np.square(along_axes), axis=0))
        self.noise_length = noise_length
        self.noise_shape = _with_unit_variance(1 / (1 + (noise_length * self.wavenumber) ** 2))

    def forcing_shape(self, length: float) -> FloatArray:
        """Return the spectrum of a forcing of unit variance, with an exponential correlation."""
        spectrum = Exponential(1, length).spectrum(self.wavenumber)
        return _with_unit_variance(spectrum if spectrum.ndim == 2 else spectrum ** (2 / 3))  # on a line it falls as k⁻²


@dataclass(frozen=True, eq=False)
class CosineState:
    """For each cosine, the `mean` (..., n) and the covariance `spread` (..., n, n) of a state. Height is first."""

    mean: FloatArray
    spread: FloatArray

    @classmethod
    def at_rest(cls, heights: FloatArray, variance: FloatArray, size: int) -> "CosineState":
        """Start from heights, with a variance for each cosine. The rest of the state is known to be zero."""
        mean, spread = np.zeros((*heights.shape, size)), np.zeros((*heights.shape, size, size))
        mean[..., 0] = fft.dctn(heights, norm="ortho")
        spread[..., 0, 0] = variance
        return cls(mean, spread)

    @property
    def heights(self) -> FloatArray:
        return fft.idctn(self.mean[..., 0], norm="ortho")

    @property
    def height_variance(self) -> FloatArray:
        """That of each cosine's height."""
        return self.spread[..., 0, 0]

    def moved(self, transition: FloatArray) -> "CosineState":
        return CosineState(apply(transition, self.mean), carry_spread(transition, self.spread))

    def forced(self, added: FloatArray) -> "CosineState":
        return CosineState(self.mean, self.spread + added)

    def measured(self, heights: FloatArray, noise_variance: FloatArray) -> "CosineState":
        """Return the state after a complete frame, whose noise has a variance for each cosine."""
        output, noise = np.eye(self.mean.shape[-1])[:1], noise_variance[..., None, None]
        gain = best_gain(self.spread, output, noise)
        surprise = fft.dctn(heights, norm="ortho") - self.mean[..., 0]
        return CosineState(
            self.mean + gain[..., 0] * surprise[..., None], spread_after(gain, self.spread, output, noise)
        )

    def following(self, heights: FloatArray, noise_variance: FloatArray) -> "CosineState":
        """Return the state whose heights are those that an update found. Its other parts follow by regression."""
        step = fft.dctn(heights, norm="ortho") - self.mean[..., 0]
        regression = self.spread[..., 0] / self.spread[..., :1, 0]
        return CosineState(self.mean + regression * step[..., None], self.measured(heights, noise_variance).spread)


def _with_unit_variance(power: FloatArray) -> FloatArray:
    return power / power.mean()
