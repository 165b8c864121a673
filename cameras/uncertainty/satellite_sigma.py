"""From what the images measured to what the filter needs: where walls stand, and how wrong each cell may be.

Heights are judged by the `step`: the height that moves a match by one pixel between the two most distant views.
"""

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.image_filters import box_mean, local_extreme
from surfrec.cameras.satellite_stereo.dsm import Measured
from surfrec.cameras.uncertainty.gap_sigma import TALLEST_TREE, doubt_in_gaps

_HIDDEN_STRIP = 8  # cells; a gap that is wider is no strip behind a wall
_USUAL_BEND, _USUAL_SPREAD, _USUAL_SIGMA = 0.5, 0.2, 0.4  # steps, up to which each is only noise
_OWN_NOISE, _LEAST_NOISE = 0.7, 0.32  # a factor, and steps. They allow for neighbouring pixels sharing their windows
_SHARE_OF_POINTING = 0.5  # of what one view is off by, since the others differ

SIGN_FACTORS = np.array([0.8, 1.6, 6.2, 1.2, 4.5])  # from `benchmarks/orbits.py --fit`


def with_walls_standing(heights: FloatArray) -> FloatArray:
    """Fill narrow gaps from their lower side, as a wall hides the ground beside it. Wide ones stay NaN."""
    filled, radius = heights, 1
    while radius <= _HIDDEN_STRIP // 2:
        filled, radius = np.where(np.isnan(filled), local_extreme(heights, radius, np.fmin), filled), 2 * radius
    return filled


def noise_of(measured: Measured, step: float, pixels_per_cell: float) -> FloatArray:
    """Return the part of each cell's error that averaging reduces. Its constants hold for cells of two pixels."""
    return np.hypot(_OWN_NOISE * measured.sigma, _LEAST_NOISE * step) * np.clip(2 / pixels_per_cell, 0.5, 4)


def shared_sigma(measured: Measured, filled: FloatArray, cell: float, step: float) -> FloatArray:
    """Return the part that it does not: roofs that were fattened, trees, and what gaps hide."""
    signs = signs_of_error(measured, filled, cell, step)
    of_pointing = _SHARE_OF_POINTING * np.nan_to_num(measured.common)
    return np.sqrt(np.tensordot(SIGN_FACTORS**2, signs**2, 1) + of_pointing**2)


def signs_of_error(measured: Measured, filled: FloatArray, cell: float, step: float) -> FloatArray:
    """Return (signs, rows, columns), in metres. Open ground that matched well has none of them."""
    is_gap = np.isnan(measured.heights)
    bend = local_extreme(np.abs(filled - box_mean(filled, 1)), 2, np.maximum)
    spread = np.sqrt(box_mean(np.nan_to_num(measured.spread) ** 2, 2).clip(0))
    signs = [
        bend - _USUAL_BEND * step,
        spread - _USUAL_SPREAD * step,
        np.nan_to_num(measured.sigma) - _USUAL_SIGMA * step,
        doubt_in_gaps(filled, is_gap, cell, TALLEST_TREE),
        box_mean(1.0 * is_gap, 3) * step,
    ]
    return np.clip(signs, 0, None)
