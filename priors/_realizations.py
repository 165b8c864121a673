"""Stationary Gaussian fields by circulant embedding.

The method is that of Dietrich and Newsam (1997).
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy  # scipy.fft loads on first use

from surfrec._arrays import FloatArray

_NEGLIGIBLE = 1e-4  # fraction of the variance that clipping negative eigenvalues may add
_LARGEST_TORUS = 2**24  # cells


def sample_fields(
    covariance: Callable[[FloatArray, FloatArray], FloatArray],
    shape: tuple[int, int],
    spacing: tuple[float, float],
    rng: np.random.Generator,
) -> Iterator[FloatArray]:
    """Draw without end, on a torus of at least twice the size, where no lag within the grid wraps around."""
    half = np.array([scipy.fft.next_fast_len(size) for size in shape])
    while True:
        lags = covariance(np.arange(half[1] + 1) * spacing[0], np.arange(half[0] + 1)[:, None] * spacing[1])
        power = scipy.fft.dctn(lags, type=1)
        if -power[power < 0].sum() <= _NEGLIGIBLE * power.sum() or 8 * half.prod() > _LARGEST_TORUS:
            break
        half[np.argmin(half * spacing[::-1])] *= 2
    amplitude = np.sqrt(np.maximum(np.vstack([power, power[-2:0:-1]]), 0))
    while True:
        field = scipy.fft.irfft2(amplitude * scipy.fft.rfft2(rng.standard_normal(2 * half)), 2 * half)
        yield field[: shape[0], : shape[1]].copy()
