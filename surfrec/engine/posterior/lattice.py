"""Average the mean over where the pyramid's lattice lies.

A pyramid's covariance depends a little on the position within its lattice. In the voids of a smooth
surface that costs about 3% of accuracy, which pyramids laid a third and two thirds further win back.
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._jit import in_parallel
from surfrec.engine.basis.model import Model
from surfrec.engine.basis.pyramid import CUBIC
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.posterior.solution import Posterior, System

_THIRD = 0b01010101  # cells; a third of the spacing of every level


def lattice_correction(posterior: Posterior, knowledge: Knowledge, *, always: bool = False) -> FloatArray:
    """What to add to the mean of each cell. Only cells' own heights can move to another pyramid."""
    model = posterior.model
    pyramid, cells = model.pyramid, model.pyramid.cells
    if not (always or (pyramid.degree == CUBIC and pyramid.levels is None)):
        return np.zeros(cells)
    movable = pyramid.cuts is None and not knowledge.links.nnz and not knowledge.informed()[cells:-1].any()
    if not movable or knowledge.sums[:cells].all() or not knowledge.sums[:cells].any():
        return np.zeros(cells)

    def mean_on(shift: tuple[int, int]) -> FloatArray:
        moved = replace(pyramid, corner=(pyramid.corner[0] + shift[0], pyramid.corner[1] + shift[1]))
        same = Knowledge.none(moved.size)
        same.sums[:cells], same.shift[:cells] = knowledge.sums[:cells], knowledge.shift[:cells]
        same.sums[-1], same.shift[-1] = knowledge.sums[-1], knowledge.shift[-1]
        other = Model(moved, model.power).with_roughness_of(model)
        return System(moved, same, [], None).solve(other).mean[:cells]

    means = in_parallel(mean_on, [(_THIRD, 2 * _THIRD), (2 * _THIRD, _THIRD)])
    return (means[0] + means[1] - 2 * posterior.mean[:cells]) / 3
