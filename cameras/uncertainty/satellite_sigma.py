"""The sigma of a satellite DSM: independent noise, and a correlated error that is fitted to confidence features.

Sizes are relative to the `step`: the height that moves a match by one pixel between the two most distant views.
"""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.image_filters import box_mean, local_extreme
from surfrec.cameras.satellite_stereo.dsm import MedianFusion
from surfrec.cameras.uncertainty.gap_sigma import TALLEST_TREE, sigma_in_gaps

FEATURE_WEIGHTS = np.array([0.8, 1.6, 6.2, 1.2, 4.5])  # fitted by `benchmarks/orbits.py --fit`

# The features, set by hand. Changing one needs a new fit.
_USUAL_CURVATURE, _USUAL_SPREAD, _USUAL_SIGMA = 0.5, 0.2, 0.4  # steps, up to which each is only noise
_RADIUS, _GAP_RADIUS = 2, 3  # cells: around which curvature and spread count, and around which gaps do

# Set by hand.
_HIDDEN_STRIP = 8  # cells; a wider gap is not an occlusion behind a wall
_OWN_NOISE = 0.7  # times the fused maps' sigma
_MIN_NOISE = 0.32  # steps. With the last, it allows for neighbouring pixels' overlapping windows
_NOISE_FACTORS = (0.5, 4)  # the range by which the noise follows the cell's size, from that of two pixels
_FRACTION_OF_POINTING = 0.5  # of one view's pointing error that stays in the fused surface


def with_walls_standing(heights: FloatArray) -> FloatArray:
    """Fill narrow gaps from their lower side, since a wall occludes the ground beside it. Wide gaps stay NaN."""
    filled, radius = heights, 1
    while radius <= _HIDDEN_STRIP // 2:
        filled, radius = np.where(np.isnan(filled), local_extreme(heights, radius, np.fmin), filled), 2 * radius
    return filled


def noise_of(measured: MedianFusion, step: float, pixels_per_cell: float) -> FloatArray:
    """Return the part of each cell's error that is independent, and so averages away."""
    return np.hypot(_OWN_NOISE * measured.sigma, _MIN_NOISE * step) * np.clip(2 / pixels_per_cell, *_NOISE_FACTORS)


def correlated_sigma(measured: MedianFusion, filled: FloatArray, cell: float, step: float) -> FloatArray:
    """Return the part of each cell's error that is correlated: fattened roofs, trees, and what gaps hide."""
    features = confidence_features(measured, filled, cell, step)
    of_pointing = _FRACTION_OF_POINTING * np.nan_to_num(measured.correlated)
    return np.sqrt(np.tensordot(FEATURE_WEIGHTS**2, features**2, 1) + of_pointing**2)


def confidence_features(measured: MedianFusion, filled: FloatArray, cell: float, step: float) -> FloatArray:
    """Return (features, rows, columns), in metres. They are all 0 on open ground that matched well."""
    is_gap = np.isnan(measured.heights)
    curvature = local_extreme(np.abs(filled - box_mean(filled, 1)), _RADIUS, np.maximum)
    spread = np.sqrt(box_mean(np.nan_to_num(measured.spread) ** 2, _RADIUS).clip(0))
    features = [
        curvature - _USUAL_CURVATURE * step,
        spread - _USUAL_SPREAD * step,
        np.nan_to_num(measured.sigma) - _USUAL_SIGMA * step,
        sigma_in_gaps(filled, is_gap, cell, TALLEST_TREE),
        box_mean(1.0 * is_gap, _GAP_RADIUS) * step,
    ]
    return np.clip(features, 0, None)
