"""Horizontal co-registration: estimate a group's shift by its likelihood on a grid of shifts, and resample its data."""

from dataclasses import replace

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down, pass_up
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.coregistration.comparison import Comparison
from surfrec.engine.coregistration.coverage import Part
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, cells_per_ground_unit, on_nodes
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.error_terms import shift_shapes
from surfrec.error_model import ErrorModel, SourceError
from surfrec.grid import Grid

_OPEN_SIGMA = 4.0  # of a shift that is left open, in the source's cells
_REACH = 3.0  # sigmas that are searched
_STEPS = 24  # to each side, in the first search; finer ones then close in
_FINER_STEPS, _FINER_SEARCHES = 8, 3
# outliers allowed among a camera's control points, and the cost of each in squared sigmas
_MAX_STRAYS, _STRAY_PRICE = 3, 9.0


def shift_sigma(error: SourceError, cell: float) -> float:
    return _OPEN_SIGMA * cell if error.shift is None else error.shift


def shift_reach(error: SourceError, cell: float) -> float:
    """Return how far a shift is searched, for a source whose cells have this size."""
    return _REACH * shift_sigma(error, cell)


def with_shift_as_patterns(errors: ErrorModel, grid: Grid, surface: FloatArray) -> ErrorModel:
    """Replace an uncertain shift that nothing can estimate by its first-order effect on a known surface."""
    if not errors.stated.shift or errors.field_sigma is None:
        return errors
    pyramid = Pyramid(grid.shape)
    shapes = shift_shapes(errors.stated.shift**2 * np.eye(2), grid, pyramid, on_nodes(surface, pyramid))
    patterns = {
        name: pyramid.level(shape, 0) for name, shape in zip(("shift_east", "shift_north"), shapes, strict=True)
    }
    return replace(errors, stated=replace(errors.stated, shift=0.0), patterns={**errors.patterns, **patterns})


def find_shift(comparison: Comparison, group: Group) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the covariance of the shift that is left in a group's data, east and north.

    Every shift on a grid is weighed by its likelihood. So ground that cannot show one leaves it its prior.
    """
    from scipy import linalg

    differences = comparison.differences
    sigma = shift_sigma(group.stated, differences.cell)
    root = linalg.cholesky(differences.covariance_under(group.prior), lower=True)
    count, freedom = len(root), max(len(root) - 3, 1)

    middle, step, steps = -group.moved, _REACH * sigma / _STEPS, _STEPS
    for _ in range(1 + _FINER_SEARCHES):
        moves = middle + step * np.mgrid[-steps : steps + 1, -steps : steps + 1].reshape(2, -1).T
        misfit = _misfits(root, comparison.values_if_moved(moves), min(count // 5, _MAX_STRAYS) * group.is_camera)
        # The error's size is itself an estimate, so the likelihood is Student's t. A close fit by chance then counts
        # little.
        logs = -(count + freedom) / 2 * np.log1p(misfit / freedom)
        logs -= np.sum((moves + group.moved) ** 2, axis=1) / (2 * sigma**2)
        weights = np.exp(logs - logs.max())
        middle = np.average(moves, axis=0, weights=weights)
        covariance = np.cov(moves.T, aweights=weights, bias=True) + step**2 / 12 * np.eye(2)
        if np.trace(covariance) > step**2:
            break
        step, steps = step * _REACH / _FINER_STEPS, _FINER_STEPS
    return middle, covariance


def _misfits(root: FloatArray, values: FloatArray, strays: int) -> FloatArray:
    """Return the squared misfit of each row of values, where a few `strays` cost no more than a fixed price.

    One wrong point would otherwise be explained by a shift that puts it on a roof.
    """
    from scipy import linalg

    best = misfit = np.sum(linalg.solve_triangular(root, values.T, lower=True) ** 2, axis=0)
    if strays:
        precision, rows = linalg.cho_solve((root, True), np.eye(len(root))), np.arange(len(values))
        gradient, diagonal = values @ precision, np.tile(np.diag(precision), (len(values), 1))
        dropped: list[FloatArray] = []
        for _ in range(strays):  # each is one step of Cholesky's elimination
            worst = np.argmax(gradient**2 / diagonal, axis=1)
            column = precision[worst] - sum(each * each[rows, worst, None] for each in dropped)
            column, z = (each / np.sqrt(diagonal[rows, worst, None]) for each in (column, gradient[rows, worst, None]))
            gradient, diagonal, misfit = (
                gradient - z * column,
                diagonal - column**2,
                misfit - z[:, 0] ** 2 + _STRAY_PRICE,
            )
            diagonal[rows, worst], best = np.inf, np.minimum(best, misfit)
            dropped.append(column)
    return best


def moved_back(part: Part, index: int, mean: FloatArray, move: FloatArray) -> Knowledge:
    """Return the knowledge as if a group's data lay where they should. `mean` is the surface that they give alone.

    The weights move by whole cells, if they are those of single cells. The values then change by just as much as
    that surface does when it is interpolated, so no datum loses precision.
    """
    from scipy import ndimage

    knowledge, group = part.knowledge, part.knowledge.groups[index]
    pyramid, data, support = knowledge.model.pyramid, group.data, knowledge.support
    in_cells = cells_per_ground_unit(knowledge.grid) @ move
    gradient = data.gradient_at(mean)
    if group.is_camera and not data.off_diagonal.nnz:  # a camera's data may lie on an adaptive basis
        sums, gradient = (_spread_over_cells(each, pyramid, support > 0) for each in (data.row_sums, gradient))
        data = DataFactor(sums, data.off_diagonal, gradient)
    if data.is_on_cells(pyramid.cells) and not data.off_diagonal.nnz:
        sums, gradient = (
            _interpolated(each, pyramid, np.rint(in_cells), order=0) for each in (data.row_sums, gradient)
        )
        before, after = (pyramid.level(each, 0) > 0 for each in (data.row_sums, sums))
        support = (support - (before & (support > 0)) + after).astype(support.dtype)
        if group.is_camera:  # a camera's support is its number of views, which moves with it
            support = ndimage.shift(knowledge.support, -np.rint(in_cells), order=0)
        data = DataFactor(sums, data.off_diagonal, gradient)
    information = gradient + data.times(_interpolated(mean, pyramid, in_cells, order=3))
    moved = replace(
        part.with_group(index, replace(group, data=replace(data, information_vector=information))), support=support
    )
    return _with_rasters_moved(moved, index, np.rint(in_cells)) if group.is_camera else moved


def _with_rasters_moved(knowledge: Knowledge, index: int, cells: FloatArray) -> Knowledge:
    """A camera's texture, its modes and its own error go with its heights."""
    from scipy import ndimage

    def moved(raster: FloatArray, edge: str = "nearest") -> FloatArray:
        return ndimage.shift(raster, [*-cells, 0][: raster.ndim], order=0, mode=edge, cval=np.nan)

    group = knowledge.groups[index].with_rasters(lambda _, raster: moved(raster))
    if group.field_sigma is not None:  # where it came from beyond the mask, nothing was seen
        is_unseen = moved(1.0 * knowledge.grid.inside) == 0
        group = replace(group, field_sigma=np.where(is_unseen, group.field_sigma.max(), group.field_sigma))
    layers = {name: moved(layer, "constant") for name, layer in knowledge.layers.items()}
    return replace(knowledge, groups=(*knowledge.groups[:index], group, *knowledge.groups[index + 1 :]), layers=layers)


def _spread_over_cells(nodes: FloatArray, pyramid: Pyramid, is_measured: BoolArray) -> FloatArray:
    """Distribute what coarser nodes hold among the measured cells below them, since only cells can move by one cell."""
    if not nodes[pyramid.cells :].any():
        return nodes
    is_cell, below = np.arange(pyramid.size) < pyramid.cells, np.zeros(pyramid.size)
    below[is_cell] = is_measured.ravel()
    pass_up(parts(pyramid.parents), np.ones(pyramid.size), below)
    spread = np.divide(nodes, below, out=nodes * is_cell, where=below > 0)
    pass_down(parts(pyramid.parents), 1.0 * (below > 0), spread)
    return spread * is_cell


def _interpolated(nodes: FloatArray, pyramid: Pyramid, in_cells: FloatArray, order: int) -> FloatArray:
    """Read each level this many cells further on. Beyond its edge, weights are zero and heights continue."""
    from scipy import ndimage

    moved = nodes.copy()
    for level, axes in enumerate(pyramid.axes):
        steps = [-move / 2**axis.halvings for move, axis in zip(in_cells, axes, strict=True)]
        edge = "nearest" if order else "constant"
        pyramid.level(moved, level)[:] = ndimage.shift(pyramid.level(nodes, level), steps, order=order, mode=edge)
    return moved
