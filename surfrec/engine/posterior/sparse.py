"""The posterior of the cells for any data, from the sparse solution for the pyramid's nodes.

A pyramid's covariance depends a little on the position within its lattice. In a void that changes sigma by a tenth or
more, and costs a smooth surface about 3% of accuracy. So answers are averaged over pyramids that are shifted by a third
and two thirds of the spacing, as in cycle spinning.
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec._threads import in_parallel
from surfrec.engine.basis.node_rows import attach
from surfrec.engine.basis.pyramid import CUBIC
from surfrec.engine.basis.pyramid_prior import Model, is_smooth
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import cell_weights
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.contract import Posterior
from surfrec.engine.posterior.sparse_system import Covariance, Solution, System
from surfrec.engine.posterior.stationary import with_relief_within_cell
from surfrec.observation_rows import Places

_THIRD = 0b01010101  # cells; a third of the spacing of every level
_SHIFTS = [(_THIRD, 2 * _THIRD), (2 * _THIRD, _THIRD)]
_RIM = 4  # cells around a gap, whose data screen it from those beyond


class SparsePosterior(Posterior):
    """The posterior by sparse Cholesky factorization. It is solved on first use, unless a `solution` is given.

    Where only slopes were seen, every answer is about the surface minus its own average.
    """

    def __init__(self, knowledge: Knowledge, solution: Solution | None = None) -> None:
        self._knowledge, self._grid = knowledge, knowledge.grid
        self._given_solution = solution

    @cached_property
    def solution(self) -> Solution:
        if self._given_solution is not None:
            return self._given_solution
        with stage("solving"):
            return Solution.of(self._knowledge.model, self._knowledge.data, self._grid.inside)

    @cached_property
    def mean(self) -> FloatArray:
        return self._as_raster(self.solution.mean[: self._grid.size] + self._lattice_correction + self.pin)

    @cached_property
    def variance(self) -> FloatArray:
        covariance = self.solution.covariance
        with stage("finding every variance"):
            variance = covariance.variance
        if self._knowledge.is_relative:
            variance = np.maximum(variance + self._relative_variance_change, 0)
        return self._as_raster(variance)

    @property
    def pin(self) -> float:
        """What is added so that relative heights average 0, and relative inverse depths 1."""
        if not self._knowledge.is_relative:
            return 0.0
        wanted_average = 0.0 if self._grid.view is None else 1.0
        return wanted_average - float(self._averaging @ self.solution.mean)

    def covariance_times(self, weights: FloatArray) -> FloatArray:
        right_side = np.zeros(self._knowledge.model.pyramid.size)
        right_side[: weights.size] = weights.ravel()
        if self._knowledge.is_relative:
            right_side -= right_side.sum() * self._averaging
        response = self.solution.covariance.times(right_side)
        if self._knowledge.is_relative:
            response -= self._averaging @ response
        return response[: weights.size].reshape(weights.shape)

    def draw_error(self, rng: np.random.Generator) -> FloatArray:
        error = self.solution.covariance.draw(rng)
        if self._knowledge.is_relative:
            error -= self._averaging @ error
        return self._as_raster(error)

    def _read_between_centres(self, points: Places, shifts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The points join the system as data of no weight, so one solve serves however many there are."""
        model = self._knowledge.model
        attached = attach(points, model)
        nothing = [np.zeros(len(shifts))]
        covariance = Covariance(System(model.pyramid, self._knowledge.data, [attached.rows]), model, nothing)
        correction = points.read(self._lattice_correction.reshape(self._grid.shape))
        mean = Solution(covariance, nothing).block_mean(0) + correction + self.pin
        variance = covariance.block_variance(0)
        if self._knowledge.is_relative:
            variance = variance + attached.rows @ self._relative_variance_change
        return mean, with_relief_within_cell(variance, attached.omitted(model), shifts)

    @cached_property
    def _lattice_correction(self) -> FloatArray:
        if not gains_from_other_lattices(self._knowledge):
            return np.zeros(self._grid.size)
        first, second = means_on_other_lattices(self._knowledge)
        return (first + second - 2 * self.solution.mean[: self._grid.size]) / 3

    @cached_property
    def _averaging(self) -> FloatArray:
        """The weights of the nodes in the surface's average."""
        inside = self._grid.inside.ravel()
        weights = np.zeros(self._knowledge.model.pyramid.size)
        weights[: inside.size] = inside / np.count_nonzero(inside)
        return weights

    @cached_property
    def _relative_variance_change(self) -> FloatArray:
        """`var(node − average) − var(node)`, for every node."""
        with_average = self.solution.covariance.times(self._averaging)
        return self._averaging @ with_average - 2 * with_average

    def _as_raster(self, nodes: FloatArray) -> FloatArray:
        cells = nodes[: self._grid.size].reshape(self._grid.shape)
        return cells if self._grid.mask is None else np.where(self._grid.mask, cells, np.nan)


def gains_from_other_lattices(knowledge: Knowledge) -> bool:
    """Tell whether a learned surface is smooth and has gaps, and its data can move to another pyramid."""
    pyramid, data = knowledge.model.pyramid, knowledge.data
    is_cubic = pyramid.degree == CUBIC and pyramid.levels is None
    if knowledge.follows_true_prior or not (is_cubic or knowledge.is_forecast):
        return False
    can_move = pyramid.cuts is None and not data.off_diagonal.nnz and data.is_on_cells(pyramid.cells)
    measured = data.row_sums[: pyramid.cells] != 0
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
    else:  # for a rough surface level 1 shows most of the effect, for a quarter of the work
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
        shifted.pyramid.level(data.row_sums, 0)[:] = weights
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
