"""The features from which `sigma_model.py` finds the sigma of depth maps that were fused on a grid.

They serve photographs, depth frames and satellite images, each with its own coefficients. A gap is no random sample:
matching fails on trees, in shadows and behind walls, which are unlike the ground nearby. So what it may hide grows with
its radius. The radii and floors belong to the fitted coefficients, so changing one needs a new fit.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range
from surfrec.cameras.uncertainty.sigma_model import Features, log_above

# What a gap may hide. No data show it, so it is stated and not fitted.
TALLEST_TREE = 15.0  # metres: the largest sigma
_HEIGHT_PER_RADIUS = 1.5  # sigma over the gap's radius; a tree half again as high as it is wide is then within two
_PINHOLE = 1.5  # cells of radius, within which nothing hides


class FusedCells(NamedTuple):
    """Rasters in the unit of the state, which are NaN in gaps or else are filled from the nearest measured cell.

    Attributes
    ----------
    views : how many maps measured the cell.
    noise : the sigma of their average, by their own sigmas and their scatter.
    of_poses : the systematic error that they all have.
    rival : how far from it lie the maps that disagree.
    """

    state: FloatArray
    is_gap: BoolArray
    views: np.ndarray
    noise: FloatArray
    of_poses: FloatArray
    rival: FloatArray


def nearest_filled(*rasters: FloatArray) -> list[FloatArray]:
    """Fill the cells where the first is NaN with the nearest other cell's values."""
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(np.isnan(rasters[0]), return_distances=False, return_indices=True)
    return [raster[tuple(nearest)] for raster in rasters]


def fusion_features(fused: FusedCells, cell: float, tallest: float, further: Mapping[str, float]) -> Features:
    """`cell` is a cell's width, and `tallest` the most that a gap may hide, both in the unit of the state.

    `further` holds the confidence features that only this camera has.
    """
    state = (fused.state - fused.state.flat[0]).astype(np.float32)  # which keeps the digits of a high site
    noise, of_poses, rival = (np.nan_to_num(each).astype(np.float32) for each in fused[3:])
    is_inferred = (fused.views == 0) & ~fused.is_gap
    bump = np.abs(state - box_mean(state, 1))
    radii = (_radii(fused.is_gap, tallest / cell) - _PINHOLE).clip(0)
    causes = {
        "noise": noise,
        "poses": of_poses * ~is_inferred,
        "inferred": of_poses * is_inferred,  # where it holds the sigma of a tree's dome or of a blank wall's plane
        "roughness": np.sqrt(box_mean(bump**2, 1).clip(0)),  # on an edge or in foliage, a small shift changes a height
        "edge_nearby": local_extreme(bump, 3, np.maximum),
        "step_in_gap": local_range(state, 3) * fused.is_gap,
        "hidden": np.minimum(_HEIGHT_PER_RADIUS * cell * radii, tallest) * fused.is_gap,
        "rival": rival / 1.96,  # which puts it at the end of the 95% interval
        "rival_nearby": np.sqrt(box_mean(rival**2, 2).clip(0)),
    }
    is_near_wall = causes["edge_nearby"] > 4 * noise + 2 * of_poses
    per_noise = 1 / np.maximum(noise, np.float32(1e-6 * cell))
    confidence = {
        "is_gap": fused.is_gap,
        "is_inferred": is_inferred,
        "gaps_nearby": box_mean(fused.is_gap.astype(np.float32), 3),
        "views": log_above(box_mean(np.nan_to_num(fused.views).astype(np.float32), 2), 1),
        "walls_around": log_above(box_mean(is_near_wall.astype(np.float32), 12), 0.02),
        "gaps_around": log_above(box_mean(fused.is_gap.astype(np.float32), 12), 0.02),
        "poses": log_above(of_poses * per_noise, 0.1),
        "roughness": log_above(causes["roughness"] * per_noise, 0.1),
        "edge_nearby": log_above(causes["edge_nearby"] * per_noise, 0.1),
        "rival_nearby": log_above(causes["rival_nearby"] * per_noise, 0.3),
    }
    return Features(causes, {**confidence, **further})


def _radii(is_gap: BoolArray, largest: float) -> FloatArray:
    """Return the radius of the largest disc in the gap that is near each cell. A tree is high up to its rim."""
    from scipy import ndimage

    distance = ndimage.distance_transform_edt(is_gap).astype(np.float32)
    radii, radius = distance, 2
    while radius <= min(distance.max(), largest):
        centres = np.where(distance >= radius, np.minimum(distance, 2 * radius), 0)
        radii, radius = np.maximum(radii, local_extreme(centres, radius * 3 // 2, np.maximum)), 2 * radius
    return radii
