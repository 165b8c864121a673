"""The sigma of shape from focus: which peaks are measurements, their noise, and their correlated error.

Heights are counted in samples of the focus curves. A curve's rise is its peak minus its mean, in units of its noise.
Radii are in details, which are `Optics.detail` pixels each.
"""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.defocus.peaks import Peaks, usual_step
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range

FEATURE_WEIGHTS = np.array([2.36, 2.12, 0.96, 2.53, 0.42])  # fitted by `benchmarks/stacks.py --fit`

# The features, set by hand. Changing one needs a new fit.
_MIN_RISE, _CLEAR_RISE, _STRONG_RISE = 0.35, 1.5, 5.0
_RADIUS, _WIDER_RADIUS = 2, 3  # over which features are averaged

# Which peaks are measurements, set by hand.
_HALO_FRACTION, _HALO_RISE = 0.06, 3.0  # a halo's rise is below this fraction of the largest nearby, and below this
_HALO_RADIUS = 6  # details, within which the largest rise is sought
_FAINT_FRACTION = 0.5  # of the usual rise. A curve that ends higher may be at its peak
_AREA_RADIUS = 8  # of the areas that are tested for being out of focus
_MOSTLY = 0.85  # the fraction of such an area that is sharpest at an end, if it is still coming into focus
_FAIR_PART = 0.15  # the fraction of a connected area that must be so, for all of it to lie beyond the stack
_BLANK, _RISING = 1, 2  # the two kinds of unfocused pixels

# The other errors, set by hand.
_PER_SCATTER = 0.4  # the noise over the scatter of the peaks
_MIN_NOISE = 0.008  # widths of a peak
_BEYOND = 0.7  # widths, by which a peak may lie beyond the end at which its curve is highest
_FEW_SAMPLES = 0.5  # divided by the number of samples: the error of fitting a curve that they hardly resolve


def is_measured(peaks: Peaks, usual_rise: float, detail: int) -> BoolArray:
    """Mark the peaks that stand clear of noise and are no halo of an edge. At an end of the stack they must be high."""
    nearby = box_mean(local_extreme(peaks.rise, _HALO_RADIUS * detail, np.maximum), 2)
    is_halo = peaks.rise < np.minimum(_HALO_FRACTION * nearby, _HALO_RISE)
    min_rise = np.where(peaks.is_at_end, max(_FAINT_FRACTION * usual_rise, _MIN_RISE), _MIN_RISE)
    return (box_mean(peaks.rise, detail) > min_rise) & ~is_halo


def unfocused_areas(peaks: Peaks, measured: BoolArray, usual_rise: float, detail: int) -> IntArray:
    """Mark the wide areas that are sharp in no frame: as rising if they are sharpest at an end, or else as blank."""

    def around(values: np.ndarray) -> FloatArray:
        return box_mean(values.astype(np.float32), _AREA_RADIUS * detail)

    rise = around(peaks.rise)
    is_unfocused = (around(measured) < 0.5) & (rise < min(_FAINT_FRACTION * usual_rise, _CLEAR_RISE))
    is_rising = (around(peaks.is_at_end) > _MOSTLY) & (rise > _MIN_RISE)
    return (is_unfocused * np.where(is_rising, _RISING, _BLANK)).astype(np.uint8)


def lies_beyond(unfocused: IntArray) -> BoolArray:
    """Mark the unfocused areas of which a fair part is rising. What lies far beyond the stack looks blank."""
    from scipy import ndimage

    labels, count = ndimage.label(unfocused)
    rising, whole = (np.bincount(labels[which], minlength=count + 1) for which in (unfocused == _RISING, unfocused > 0))
    return (rising > _FAIR_PART * whole)[labels]


def noise_of(peaks: Peaks, width: float, detail: int) -> FloatArray:
    """Return the part of each pixel's error that is independent, and so averages away."""
    return np.hypot(_PER_SCATTER * _root_mean_square(peaks.scatter, _RADIUS * detail), _MIN_NOISE * width)


def correlated_sigma(
    peaks: Peaks, samples: int, width: float, relief: float, usual_rise: float, detail: int
) -> FloatArray:
    """Return each pixel's correlated error: from misplaced edges, relief finer than a window, and blank areas."""
    features = confidence_features(peaks, relief, detail)
    # A curve that ends low may be the far flank of a usual peak.
    faintness = usual_rise / box_mean(peaks.rise, _RADIUS * detail).clip(_CLEAR_RISE)
    of_ends = (
        _BEYOND
        * width
        * np.sqrt((faintness / 2).clip(1))
        * box_mean(peaks.is_at_end.astype(np.float32), _RADIUS * detail)
    )
    return np.sqrt(np.tensordot(FEATURE_WEIGHTS**2, features**2, 1) + of_ends**2 + (_FEW_SAMPLES / samples) ** 2)


def confidence_features(peaks: Peaks, relief: float, detail: int) -> FloatArray:
    """Return (features, rows, columns), which are all 0 where a peak is clean."""
    # The scatter of faint peaks is noise, which averages away. That of strong ones is relief.
    scatter = _root_mean_square(
        peaks.scatter * peaks.rise / (np.abs(peaks.rise) + _STRONG_RISE), _WIDER_RADIUS * detail
    )
    features = [
        scatter,
        box_mean(peaks.spread, _RADIUS * detail),
        relief * (1 - box_mean(peaks.rise, _RADIUS * detail) / _CLEAR_RISE).clip(0, 1) ** 4,
        box_mean(peaks.rival / (np.abs(peaks.rise) + _STRONG_RISE), _WIDER_RADIUS * detail),
        local_range(peaks.heights, detail) - 2 * usual_step(peaks.heights),
    ]
    return np.array(features, np.float32).clip(0)


def _root_mean_square(values: FloatArray, radius: int) -> FloatArray:
    """Return the local RMS, over a window that two box filters make round."""
    return np.sqrt(box_mean(box_mean(values * values, radius - 1), radius - 1).clip(0))
