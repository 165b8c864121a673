"""Which peaks are measurements, and how wrong each may be. Heights are counted in samples of the curves."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.defocus.peaks import Peaks, usual_step
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range

# Rises of a curve, in units of its noise.
_LEAST_RISE, _CLEAR, _STRONG = 0.35, 1.5, 5.0
_HALO_SHARE, _HALO_RISE = 0.06, 3.0  # of the rise nearby, and by itself, below both of which a rise is a halo
_WIDE, _MOSTLY = 8, 0.85  # grains around a pixel, and a share of the pixels there
_FAINT_SHARE = 0.5  # of the usual rise. A curve that ends higher may be at its peak
_BLANK, _RISING, _FAIR_PART = 1, 2, 0.15  # two kinds of unfocused pixels, and a share of an area of them

_PER_SCATTER, _LEAST_NOISE = 0.4, 0.008  # the latter in widths of a peak
_BEYOND = 0.7  # widths, by which a peak may lie beyond the end at which its curve is highest
_FEW_SAMPLES = 0.5  # over their number, the error of a fit to a curve whose shape they hardly show

SIGN_FACTORS = np.array([2.36, 2.12, 0.96, 2.53, 0.42])  # from `benchmarks/stacks.py --fit`


def is_measured(peaks: Peaks, usual_rise: float, grain: int) -> BoolArray:
    """Mark the peaks that stand clear of noise and are no halo of an edge. At an end of the stack they must be high."""
    nearby = box_mean(local_extreme(peaks.rise, 6 * grain, np.maximum), 2)
    is_halo = peaks.rise < np.minimum(_HALO_SHARE * nearby, _HALO_RISE)
    least_rise = np.where(peaks.is_at_end, max(_FAINT_SHARE * usual_rise, _LEAST_RISE), _LEAST_RISE)
    return (box_mean(peaks.rise, grain) > least_rise) & ~is_halo


def unfocused_areas(peaks: Peaks, measured: BoolArray, usual_rise: float, grain: int) -> IntArray:
    """Mark the wide areas that are sharp in no frame: as rising if they are sharpest at an end, or else as blank."""

    def around(values: np.ndarray) -> FloatArray:
        return box_mean(values.astype(np.float32), _WIDE * grain)

    rise = around(peaks.rise)
    is_unfocused = (around(measured) < 0.5) & (rise < min(_FAINT_SHARE * usual_rise, _CLEAR))
    is_rising = (around(peaks.is_at_end) > _MOSTLY) & (rise > _LEAST_RISE)
    return (is_unfocused * np.where(is_rising, _RISING, _BLANK)).astype(np.uint8)


def lies_beyond(unfocused: IntArray) -> BoolArray:
    """Mark the unfocused areas of which a fair part is rising. What lies far beyond the stack looks blank."""
    from scipy import ndimage

    labels, count = ndimage.label(unfocused)
    rising, whole = (np.bincount(labels[which], minlength=count + 1) for which in (unfocused == _RISING, unfocused > 0))
    return (rising > _FAIR_PART * whole)[labels]


def noise_of(peaks: Peaks, width: float, grain: int) -> FloatArray:
    """Return the part of each pixel's error that averaging reduces."""
    return np.hypot(_PER_SCATTER * _root_mean_square(peaks.scatter, 2 * grain), _LEAST_NOISE * width)


def shared_sigma(peaks: Peaks, samples: int, width: float, relief: float, usual_rise: float, grain: int) -> FloatArray:
    """Return the part that it does not: edges out of place, relief finer than a window, and what blank areas hide."""
    signs = signs_of_error(peaks, relief, grain)
    # A curve that ends low may be the far flank of a usual peak.
    faintness = usual_rise / box_mean(peaks.rise, 2 * grain).clip(_CLEAR)
    of_ends = (
        _BEYOND * width * np.sqrt((faintness / 2).clip(1)) * box_mean(peaks.is_at_end.astype(np.float32), 2 * grain)
    )
    return np.sqrt(np.tensordot(SIGN_FACTORS**2, signs**2, 1) + of_ends**2 + (_FEW_SAMPLES / samples) ** 2)


def signs_of_error(peaks: Peaks, relief: float, grain: int) -> FloatArray:
    """Return (signs, rows, columns)."""
    # The scatter of faint peaks is noise, which averages away. That of strong ones is relief.
    scatter = _root_mean_square(peaks.scatter * peaks.rise / (np.abs(peaks.rise) + _STRONG), 3 * grain)
    signs = [
        scatter,
        box_mean(peaks.spread, 2 * grain),
        relief * (1 - box_mean(peaks.rise, 2 * grain) / _CLEAR).clip(0, 1) ** 4,
        box_mean(peaks.rival / (np.abs(peaks.rise) + _STRONG), 3 * grain),
        local_range(peaks.heights, grain) - 2 * usual_step(peaks.heights),
    ]
    return np.array(signs, np.float32).clip(0)


def _root_mean_square(values: FloatArray, radius: int) -> FloatArray:
    """Two boxes make a window without corners."""
    return np.sqrt(box_mean(box_mean(values * values, radius - 1), radius - 1).clip(0))
