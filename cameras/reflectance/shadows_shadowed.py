"""What shadows on terrain tell: the haze, which alone lights them, and how high their casters are."""

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.reflectance.shadows import find_shadows
from surfrec.cameras.reflectance.sunlight import cast_shadows
from surfrec.grid import Grid
from surfrec.observation_rows import differences

_LOWERED = 0.6  # of the sun's height. A rough model casts, under so low a sun, every shadow that the ground may have
_FEWEST = 20  # cells deep in shadow
_TIP = 0.7  # cells, by which a shadow's length is uncertain
_SLOPE = 0.1  # of the ground within the two cells at its ends
_DOUBTFUL = 0.3  # the share of a shadow's rise by which the surface may differ before it counts half


def true_shadows(is_dark: BoolArray, heights: FloatArray, grid: Grid, sun: FloatArray) -> BoolArray:
    """Return the dark patches that the relief could cast, which leaves out lakes and the shadows of clouds."""
    from scipy.ndimage import label

    patches = label(is_dark)[0]
    possible = cast_shadows(heights, grid, sun * [1, 1, _LOWERED])
    share = np.bincount(patches.ravel(), possible.ravel()) / np.maximum(np.bincount(patches.ravel()), 1)
    return is_dark & (share > 0.5)[patches]


def haze_in(image: FloatArray, shadow: BoolArray) -> float:
    """Return the brightness deep in shadow, or NaN if there is too little of that."""
    from scipy.ndimage import binary_erosion

    deep = binary_erosion(shadow, np.ones((3, 3)))
    return float(np.median(image[deep])) if deep.sum() >= _FEWEST else np.nan


def shadow_rows(
    shadow: BoolArray, is_known: BoolArray, heights: FloatArray, grid: Grid, sun: FloatArray
) -> tuple[sparse.csr_array, FloatArray]:
    """Return rows and values of unit noise: each caster's height above the tip of its shadow."""
    toward = np.append(sun[:2] / grid.spacing, sun[2])
    tips, casters, rises = find_shadows(np.where(is_known, 1.0 - shadow, np.nan), toward)
    per_cell = sun[2] / (np.hypot(*toward[:2]) + 1e-30)
    rises -= per_cell / 2  # the caster's own cell is lit too
    rows = differences(tips, casters, grid.size)
    sigma = np.hypot(_TIP * per_cell, _SLOPE * grid.spacing[0])
    misfit = (rows @ heights.ravel() - rises) / np.maximum(3 * sigma, _DOUBTFUL * rises)
    weights = 1 / (sigma * np.hypot(1, misfit))
    return sparse.csr_array(sparse.diags_array(weights) @ rows), weights * rises
