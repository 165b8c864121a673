"""Which peaks are measurements, and how wrong each may be. Heights are counted in samples of the curves."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras._images import box_mean, local_extreme, local_range
from surfrec.cameras.focus.edges import usual_step
from surfrec.cameras.focus.peaks import Peaks

# Rises of a curve, in units of its noise.
_BLANK, _CLEAR, _STRONG = 0.35, 1.5, 5.0
_HALO_SHARE, _HALO_RISE = 0.06, 3.0  # of the rise nearby, and by itself, below both of which a rise is a halo
_MOSTLY = 0.85  # of the pixels around one

_PER_SCATTER, _LEAST_NOISE = 0.4, 0.008  # the latter in widths of a peak
_USUAL_SCATTER = 0.03  # widths of a peak

SIGN_FACTORS = np.array([2.2, 6.0, 5.4, 0.35, 0.2, 0.4])  # from `benchmarks/stacks.py --fit`


def is_measured(peaks: Peaks, samples: int, grain: int) -> BoolArray:
    """Mark the peaks that stand clear of noise, are no halo of an edge, and lie within the stack."""
    nearby = box_mean(local_extreme(peaks.rise, 6 * grain, np.maximum), 2)
    is_halo = peaks.rise < np.minimum(_HALO_SHARE * nearby, _HALO_RISE)
    return (box_mean(peaks.rise, grain) > _BLANK) & ~is_halo & ~_is_outside(peaks, samples)


def is_beyond(peaks: Peaks, samples: int, grain: int) -> BoolArray:
    """Mark the wide areas that are still coming into focus where the stack ends."""
    is_outside = _is_outside(peaks, samples)
    is_mostly_outside = box_mean(is_outside.astype(np.float32), 8 * grain) > _MOSTLY
    return is_outside & is_mostly_outside & (box_mean(np.minimum(peaks.rise, _CLEAR), 8 * grain) > _BLANK)


def noise_of(peaks: Peaks, width: float, grain: int) -> FloatArray:
    """Return the part of each pixel's error that averaging reduces."""
    return np.hypot(_PER_SCATTER * _root_mean_square(peaks.scatter, 2 * grain), _LEAST_NOISE * width)


def shared_sigma(peaks: Peaks, samples: int, width: float, relief: float, grain: int) -> FloatArray:
    """Return the part that it does not: edges out of place, relief finer than a window, and what blank areas hide."""
    return np.sqrt(np.tensordot(SIGN_FACTORS**2, signs_of_error(peaks, samples, width, relief, grain) ** 2, 1))


def signs_of_error(peaks: Peaks, samples: int, width: float, relief: float, grain: int) -> FloatArray:
    """Return (signs, rows, columns)."""
    # Strong peaks that scatter are no noise: they lie at several heights, as in a mesh or in hair.
    scatter = _root_mean_square(peaks.scatter * peaks.rise / (np.abs(peaks.rise) + _STRONG), 3 * grain)
    rise = np.where(_is_outside(peaks, samples), 0, peaks.rise).astype(np.float32)
    rough = usual_step(peaks.heights)
    signs = [
        scatter,
        scatter - _USUAL_SCATTER * width,
        box_mean(peaks.spread, 2 * grain),
        relief * (1 - box_mean(rise, 2 * grain) / _CLEAR).clip(0, 1) ** 2,
        np.full(rise.shape, rough),
        local_range(peaks.heights, grain) - 2 * rough,
    ]
    return np.array(signs, np.float32).clip(0)


def _is_outside(peaks: Peaks, samples: int) -> BoolArray:
    return (peaks.heights < -0.5) | (peaks.heights > samples - 0.5)


def _root_mean_square(values: FloatArray, radius: int) -> FloatArray:
    return np.sqrt(box_mean(values * values, radius).clip(0))
