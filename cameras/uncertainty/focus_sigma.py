"""The sigma of shape from focus: which peaks are measurements, their noise, and the features for `sigma_model.py`.

Heights are counted in samples of the focus curves. A curve's rise is its peak minus its mean, in units of its noise.
Radii are in details, which are `Optics.detail` pixels each.
"""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.defocus.peaks import Peaks, usual_step
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range
from surfrec.cameras.uncertainty.sigma_model import Features

# The features, set by hand. Changing one needs a new fit.
_MIN_RISE, _CLEAR_RISE, _STRONG_RISE = 0.35, 1.5, 5.0
_RADIUS, _WIDER_RADIUS = 2, 3  # over which features are averaged
_BEYOND = 0.7  # widths, by which a peak may lie beyond the end at which its curve is highest

# Which peaks are measurements, set by hand.
_HALO_FRACTION, _HALO_RISE = 0.06, 3.0  # a halo's rise is below this fraction of the largest nearby, and below this
_HALO_RADIUS = 6  # details, within which the largest rise is sought
_FAINT_FRACTION = 0.5  # of the usual rise. A curve that ends higher may be at its peak
_AREA_RADIUS = 8  # of the areas that are tested for being out of focus
_MOSTLY = 0.85  # the fraction of such an area that is sharpest at an end, if it is still coming into focus
_FAIR_PART = 0.15  # the fraction of a connected area that must be so, for all of it to lie beyond the stack
_WIDE_RADIUS = 12  # of a disc that a connected area must hold, to be too wide for the prior to bridge
_BLANK, _RISING = 1, 2  # the two kinds of unfocused pixels

# How the peaks are weighed, set by hand.
_PER_SCATTER = 0.4  # the noise over the scatter of the peaks
_MIN_NOISE = 0.008  # widths of a peak


def is_measured(peaks: Peaks, usual_rise: float, detail: int) -> BoolArray:
    """Mark the peaks that stand clear of noise and are no halo of an edge. At an end of the stack they must be high."""
    nearby = box_mean(local_extreme(peaks.rise, _HALO_RADIUS * detail, np.maximum), 2)
    is_halo = peaks.rise < np.minimum(_HALO_FRACTION * nearby, _HALO_RISE)
    min_rise = np.where(peaks.is_at_end, max(_FAINT_FRACTION * usual_rise, _MIN_RISE), _MIN_RISE)
    return (box_mean(peaks.rise, detail) > min_rise) & ~is_halo


def unfocused_areas(peaks: Peaks, measured: BoolArray, usual_rise: float, detail: int) -> IntArray:
    """Mark the wide areas that are sharp in no frame: as rising if they are sharpest at an end, or else as blank."""
    from scipy import ndimage

    def around(values: np.ndarray) -> FloatArray:
        # Mirrored, since repeating the rim would let a few chance peaks in a corner decide.
        return ndimage.uniform_filter(values.astype(np.float32), 2 * _AREA_RADIUS * detail + 1)

    rise = around(peaks.rise)
    is_unfocused = (around(measured) < 0.5) & (rise < min(_FAINT_FRACTION * usual_rise, _CLEAR_RISE))
    is_rising = (around(peaks.is_at_end) > _MOSTLY) & (rise > _MIN_RISE)
    return (is_unfocused * np.where(is_rising, _RISING, _BLANK)).astype(np.uint8)


def unmeasured_areas(unfocused: IntArray, detail: int) -> tuple[BoolArray, BoolArray]:
    """Mark the unfocused areas of which a fair part is rising, and the others that are wide.

    The first lie beyond the stack. The second may be blank, but what lies far beyond the stack looks just the same.
    """
    from scipy import ndimage

    labels, count = ndimage.label(unfocused)
    is_deep = local_extreme(unfocused, _WIDE_RADIUS * detail, np.minimum) > 0
    rising, deep, whole = (
        np.bincount(labels[which], minlength=count + 1) for which in (unfocused == _RISING, is_deep, unfocused > 0)
    )
    is_beyond = rising > _FAIR_PART * whole
    is_wide = ((deep > 0) & ~is_beyond)[labels]
    return is_beyond[labels], local_extreme(is_wide, _RADIUS * detail, np.maximum)  # with the chance peaks at its rim


def noise_of(peaks: Peaks, width: float, detail: int) -> FloatArray:
    """Return the part of each pixel's error that is independent, and so averages away."""
    return np.hypot(_PER_SCATTER * _root_mean_square(peaks.scatter, _RADIUS * detail), _MIN_NOISE * width)


def focus_features(peaks: Peaks, width: float, relief: float, detail: int) -> Features:
    """`width` is that of a usual peak, and `relief` the range of the subject's heights.

    There are no confidence features, since each that was tried made sigma worse on stacks that were left out.
    """
    radius, wider = _RADIUS * detail, _WIDER_RADIUS * detail
    rise, strength = box_mean(peaks.rise, radius), np.abs(peaks.rise) + _STRONG_RISE
    step = (local_range(peaks.heights, detail) - 2 * usual_step(peaks.heights)).clip(0)  # beyond the usual roughness
    smooth = box_mean(peaks.heights, detail)
    causes = {
        "width": width,
        "sampling": 1 / width,  # a peak that few frames resolve is placed badly
        # The scatter of faint peaks is noise, which averages away. That of strong ones is relief.
        "scatter": _root_mean_square(peaks.scatter * peaks.rise / strength, wider),
        "spread": box_mean(peaks.spread, radius).clip(0),
        "blank": relief * (1 - rise / _CLEAR_RISE).clip(0, 1) ** 4,
        "rival": box_mean(peaks.rival / strength, wider).clip(0),
        "step": step,
        "step_nearby": local_extreme(step, wider, np.maximum),
        "curvature": _root_mean_square(smooth - box_mean(smooth, wider), 2 * wider),
        "at_end": _BEYOND * width * box_mean(peaks.is_at_end.astype(np.float32), radius).clip(0),
    }
    return Features(causes, {})


def _root_mean_square(values: FloatArray, radius: int) -> FloatArray:
    """Return the local RMS, over a window that two box filters make round."""
    return np.sqrt(box_mean(box_mean(values * values, radius - 1), radius - 1).clip(0))
