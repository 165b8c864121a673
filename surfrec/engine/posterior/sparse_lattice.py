"""Average answers over where the pyramid's lattice lies.

A pyramid's covariance depends a little on the position within its lattice. In a void that moves sigma by a tenth or
more, and costs a smooth surface about 3% of accuracy. Pyramids laid a third and two thirds further even that out.
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._threads import in_parallel
from surfrec.engine.basis.pyramid import CUBIC
from surfrec.engine.basis.pyramid_prior import Model, is_smooth
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import cell_weights
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.sparse_system_solution import Solution

_THIRD = 0b01010101  # cells; a third of the spacing of every level
_SHIFTS = [(_THIRD, 2 * _THIRD), (2 * _THIRD, _THIRD)]
_RIM = 4  # cells around a gap, whose data screen it from those beyond


def gains_from_other_lattices(knowledge: Knowledge) -> bool:
    """Tell whether a learned surface is smooth and has gaps, and its data can move to another pyramid."""
    pyramid, data = knowledge.model.pyramid, knowledge.data
    is_cubic = pyramid.degree == CUBIC and pyramid.levels is None
    if knowledge.follows_true_prior or not (is_cubic or knowledge.is_forecast):
        return False
    can_move = pyramid.cuts is None and not data.links.nnz and data.is_on_cells(pyramid.cells)
    measured = data.sums[: pyramid.cells] != 0
    return can_move and bool(measured.any()) and not measured.all()


def means_on_other_lattices(knowledge: Knowledge) -> list[FloatArray]:
    """Return the mean of the cells on each of two shifted pyramids."""
    cells = knowledge.grid.size

    def mean_on(shift: tuple[int, int]) -> FloatArray:
        model = _shifted(knowledge.model, shift)
        return Solution.of(model, knowledge.data.for_other_pyramid(cells, model.pyramid.size)).mean[:cells]

    return in_parallel(mean_on, _SHIFTS)


def evening_factor(knowledge: Knowledge) -> FloatArray:
    """Return each cell's variance averaged over the lattices, as a fraction of that on the knowledge's own.

    It is 1 but in gaps that hold three by three cells, so that the work grows with the gaps and not with the grid.
    """
    model, pyramid = knowledge.model, knowledge.model.pyramid
    weights = cell_weights(knowledge.data, pyramid)
    gaps = _grown(~_grown(weights > 0, 1), 1) & knowledge.grid.inside
    on_rims = weights * _grown(gaps, _RIM)
    if knowledge.is_relative or not on_rims.any():
        return np.ones(gaps.shape)
    if is_smooth(knowledge.prior, knowledge.grid):
        variances = _variances_on_lattices(model, on_rims, gaps)
    else:  # a rough surface takes no slope from the rim, so level 1 shows most of the effect, for a quarter of the work
        pooled = pyramid.to_parents(on_rims / (1 + on_rims * model.power[0]), 0)
        on_parents = _variances_on_lattices(model.above(1), pooled, pyramid.to_parents(1.0 * gaps, 0) > 0)
        variances = [pyramid.from_parents(each, 0) + model.power[0] for each in on_parents]
    average, own = variances
    return np.where(gaps, average / own, 1.0)


def _variances_on_lattices(model: Model, weights: FloatArray, wanted: BoolArray) -> list[FloatArray]:
    """Return the variance of the `wanted` cells averaged over the lattices, and that on the model's own."""

    def variance_on(shift: tuple[int, int]) -> FloatArray:
        shifted = _shifted(model, shift)
        data = DataFactor.empty(shifted.pyramid.size)
        shifted.pyramid.level(data.sums, 0)[:] = weights
        return shifted.pyramid.level(Solution.of(shifted, data, wanted).covariance.variance, 0)

    first, second, own = in_parallel(variance_on, [*_SHIFTS, (0, 0)])
    return [(first + second + own) / 3, own]


def _shifted(model: Model, shift: tuple[int, int]) -> Model:
    if not any(shift):
        return model
    row, column = model.pyramid.corner
    return Model(replace(model.pyramid, corner=(row + shift[0], column + shift[1])), model.power).with_roughness_of(
        model
    )


def _grown(marked: BoolArray, cells: int) -> BoolArray:
    """Dilate by a square. Importing SciPy's morphology would take longer than the work."""
    grown = marked.copy()
    for turned in (grown, grown.T):
        for _ in range(cells):
            turned[1:] |= turned[:-1]
            turned[:-1] |= turned[1:]
    return grown
