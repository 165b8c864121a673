"""The sigma of a depth from multi-view or satellite stereo.

A depth map's own error adds four terms: the noise of the match, the pixel size of the pyramid level that matched,
the relief that a window rounds off, and the disagreement between the views. The error of the poses is correlated
across all maps, and is given apart. These weigh the depths when the maps are fused. For the result they are only
causes, which the fitted model of `sigma_model.py` scales.
"""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import box_mean, mean_where
from surfrec.cameras.mvs.depth_problem import Depths

# Chosen on the scenes of benchmarks/flights.py and the posed ones of docs/accuracy.md. Pixels are those matched.
_MIN_ERROR = 0.04  # pixels, on the finest level
_PER_PYRAMID_SCALE = 0.2  # pixels, for each further pixel that a coarser level's pixel spans
_PER_SCALE_OF_LEAVES = 0.6  # the same where fine texture did not match, since it lies at many depths
_PER_NOISE = 0.07  # times the noise that the Lucas-Kanade step reports
_PER_DISAGREEMENT = 1.4  # times the RMS difference to the neighbours' depth maps
_PER_CURVATURE = 2.0  # times the surface's distance from its local mean
_MIN_POSE_ERROR = 0.09  # pixels
_USUAL_POSE_ERROR = 0.25  # pixels, where it cannot be measured
_ALONG_EPIPOLAR = 1.6  # the pose error along the epipolar lines over that across them, which an adjustment minimizes

# Set by hand.
_RADIUS = 3  # pixels, over which curvature and disagreement are averaged
_MAX_CURVATURE = 2  # steps; more is a discontinuity


def depth_sigma(
    depths: Depths, valid: BoolArray, views: FloatArray, disagreement: FloatArray, pixel: FloatArray
) -> FloatArray:
    """Return the sigma of each inverse depth, such that the average over the agreeing maps gets the right one.

    `views` counts the neighbours that agree, and `disagreement` is their mean squared difference in pixels. `pixel`
    is the inverse depth that moves a match by one pixel.
    """
    step = np.float32(depths.step)
    from_noise = _PER_NOISE * depths.noise.astype(np.float32) * step
    from_curvature = _PER_CURVATURE * _curvature(np.nan_to_num(depths.inverse / step), valid) * step
    per_scale = np.where(depths.is_unexplained, np.float32(_PER_SCALE_OF_LEAVES), np.float32(_PER_PYRAMID_SCALE))
    from_scale = (np.float32(_MIN_ERROR) + per_scale * (depths.pyramid_scale - np.float32(1))) * pixel
    # The maps come from the same photographs, so these errors do not average away. Fusion will divide the variance
    # by the number of maps all the same, so it is multiplied by that number here.
    variance = (views + 1) * (from_noise**2 + from_curvature**2 + from_scale**2)
    return np.sqrt(variance + _PER_DISAGREEMENT**2 * mean_where(valid, disagreement, _RADIUS).clip(0) * pixel**2)


def pose_sigma(depths: Depths) -> float:
    """Return the error in pixels that the poses give the matches, from the offsets across the epipolar lines."""
    measured = np.hypot(_ALONG_EPIPOLAR * depths.pose_error, _MIN_POSE_ERROR)
    return float(np.nan_to_num(measured, nan=_USUAL_POSE_ERROR))


def _curvature(surface: FloatArray, valid: BoolArray) -> FloatArray:
    """Return the surface's RMS distance from its local mean. A matching window rounds off what is not flat."""
    is_whole = box_mean(valid.astype(np.float32), 1) > 0.99
    squares = np.minimum((surface - box_mean(surface, 1)) ** 2, _MAX_CURVATURE**2)
    return np.sqrt(mean_where(is_whole, squares, _RADIUS).clip(0))
