"""Align one survey to another on the ground that did not move."""

import numpy as np

from surfrec._arrays import BoolArray
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.aligning.grouping import add_with_errors, with_error
from surfrec.errors import InputError
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence, SourceError
from surfrec.source import Piece


def aligned_on_stable_ground(survey: Belief, other: Estimate, stable: BoolArray) -> Belief:
    """Return the survey with the error that it has against the other, whose rasters are NaN where not measured.

    That error is the difference of the two surveys' own. So its doubt, away from the stable ground, is that of a
    change between them.
    """
    grid = survey.knowledge.grid
    if np.shape(stable) != grid.shape:
        raise InputError(f"the stable ground has the shape {np.shape(stable)}, but the grid has {grid.shape}.")
    values = np.where(stable, other.mean, np.nan)
    reference = Evidence.on_cells(grid, values, np.nan_to_num(other.sigma), name="the stable ground")
    if not len(reference.values):
        raise InputError("the stable ground holds no measured cell. Check its coordinates and CRS.")
    doubted = with_error(survey.without_errors, SourceError.unknown()).knowledge
    return add_with_errors(grid, doubted, [Piece(reference)])
