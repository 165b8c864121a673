"""Co-register two surveys on stable ground, which did not move between them.

Nuth and Kääb (2011) describe the practice.
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec.engine.coregistration.error_estimation import with_errors_estimated
from surfrec.engine.coregistration.new_groups import add_in_groups, with_error
from surfrec.engine.posterior.belief import Belief
from surfrec.error_model import SourceError
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError
from surfrec.source import Piece

_MOVED = 4.0  # robust sigmas from the plane, which a smooth error seldom reaches
_FLANK = 1.0  # half-widths of a patch; a flank that is left in passes for an error, and is continued under the patch
_SMOOTHING = 1.5  # cells, so that noise neither feigns a change nor breaks one up
_PLANE_ROUNDS = 10


def aligned_on_stable_ground(
    survey: Belief, other: Estimate, stable: BoolArray, error: SourceError | None = None
) -> Belief:
    """Return the survey with the error that it has against the other, whose rasters are NaN where not measured.

    That error is the difference of the two surveys' own. So its uncertainty, away from the stable ground, is that of a
    change between them.
    """
    grid = survey.knowledge.grid
    if np.shape(stable) != grid.shape:
        raise InputError(f"the stable ground has the shape {np.shape(stable)}, but the grid has {grid.shape}.")
    values = np.where(stable, other.mean, np.nan)
    reference = Evidence.on_cells(grid, values, np.nan_to_num(other.sigma), name="the stable ground")
    if not len(reference.values):
        raise InputError("the stable ground holds no measured cell. Check its coordinates and CRS.")
    uncertain = with_error(survey.without_errors, error or SourceError.unknown()).knowledge
    return with_errors_estimated(add_in_groups(grid, uncertain, [Piece(reference)]))


def find_stable_ground(survey: Belief, other: Estimate, error: SourceError) -> BoolArray:
    """Take most of the ground to be still, and leave out each patch that stands out from it.

    A change that is no larger than the surveys' smooth error cannot be told from that error.
    """
    from scipy import ndimage

    shifted = aligned_on_stable_ground(survey, other, np.isfinite(other.mean), error).knowledge
    difference = Belief(replace(shifted, data=shifted.groups[0].data, groups=())).posterior.mean - other.mean
    in_both = np.isfinite(difference) & (survey.knowledge.support > 0)
    if not in_both.any():
        return np.isfinite(difference)
    nearest = ndimage.distance_transform_edt(~np.isfinite(difference), return_distances=False, return_indices=True)
    residual = _minus_robust_plane(ndimage.gaussian_filter(difference[tuple(nearest)], _SMOOTHING), in_both)
    return ~_with_flanks(np.abs(residual) > _MOVED * robust_sigma(residual[in_both]))


def _with_flanks(moved: BoolArray) -> BoolArray:
    """Widen each changed patch in proportion to its size.

    A threshold on its flanks would also select the error there.
    """
    from scipy import ndimage

    if not moved.any():
        return moved
    patches, count = ndimage.label(moved)
    half_widths = ndimage.maximum(ndimage.distance_transform_edt(moved), patches, np.arange(count + 1))
    distance, nearest = ndimage.distance_transform_edt(~moved, return_indices=True)
    return distance <= _FLANK * half_widths[patches[tuple(nearest)]] + _SMOOTHING


def _minus_robust_plane(values: FloatArray, counted: BoolArray) -> FloatArray:
    """Subtract a plane, fitted by least trimmed squares to the closer half of the cells."""
    planes = np.dstack([np.ones(values.shape), *np.indices(values.shape)])
    residual, closer = values, counted
    for _ in range(_PLANE_ROUNDS):
        residual = values - planes @ np.linalg.lstsq(planes[closer], values[closer], rcond=None)[0]
        closer = counted & (np.abs(residual) <= np.median(np.abs(residual[counted])))
    return residual
