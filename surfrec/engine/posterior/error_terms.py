"""The groups' error fields and modes on the pyramid, in the one order that every posterior and report uses.

Data sets are numbered. Number 0 is the reference, which sees the surface itself, and number k is the k-th group.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.octaves import fit_octaves
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.error_groups import (
    BANDS,
    ErrorPrior,
    Group,
    Modes,
    cells_per_ground_unit,
    on_nodes,
    placing_group,
)
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.grid import Grid
from surfrec.priors import Matern


class ErrorField(NamedTuple):
    """A stationary field on a pyramid of its own, times an `amplitude` at each node, in one data set.

    If it `moves_prior`, the prior describes the surface with this error in it. The unknowns are then that surface, and
    every other data set sees it minus the field.
    """

    model: Model
    dataset: int
    moves_prior: bool
    is_mapped: bool = False  # its sigma was stated cell by cell
    amplitude: FloatArray | None = None  # None is 1 everywhere

    def signs(self, datasets: int) -> FloatArray:
        return _signs(self.dataset, self.moves_prior, datasets)

    def amplitudes(self) -> FloatArray:
        return np.ones(self.model.pyramid.size) if self.amplitude is None else self.amplitude

    def above(self, level: int) -> "ErrorField":
        amplitude = None if self.amplitude is None else self.amplitude[self.model.pyramid.starts[level] :]
        return self._replace(model=self.model.above(level), amplitude=amplitude)


class ErrorMode(NamedTuple):
    """One sigma of a mode, at each of the pyramid's nodes, in one data set. `moves_prior` is as for a field."""

    dataset: int
    shape: FloatArray
    moves_prior: bool = False

    def signs(self, datasets: int) -> FloatArray:
        """Return how much of the shape each data set sees beyond the unknowns."""
        return _signs(self.dataset, self.moves_prior, datasets)


class FoundError(NamedTuple):
    """What is known of one group's error: the factor on each mode, and the mean of its fields in each cell."""

    modes: Modes
    field: FloatArray | None


def _signs(dataset: int, moves_prior: bool, datasets: int) -> FloatArray:
    return (np.arange(datasets) == dataset) - float(moves_prior)


def field_model(correlation: Matern | None, surface: Model, grid: Grid, white: float = 0.0) -> Model:
    """Return an error field's pyramid. It has the surface's nodes, but none of its jumps."""
    pyramid = replace(surface.pyramid, cuts=None)
    power = np.zeros(len(surface.power)) if correlation is None else fit_octaves(correlation, pyramid, grid.spacing)
    power[0] += white**2
    return Model(pyramid, np.maximum(power, 1e-9 * power.max()))


def stationary_field_model(prior: ErrorPrior, surface: Model, grid: Grid) -> Model:
    return field_model(prior.field, surface, grid, prior.white)


def unit_fields(groups: Sequence[Group], surface: Model, grid: Grid) -> list[ErrorField]:
    """Return the groups' fields, without the amplitudes of those that are mapped."""
    fields = []
    for dataset, group in enumerate(groups, 1):
        if group.field_sigma is not None:
            fields.append(
                ErrorField(field_model(group.field_correlation, surface, grid), dataset, group.holds_prior, True)
            )
        if group.has_stationary_field:
            fields.append(ErrorField(stationary_field_model(group.prior, surface, grid), dataset, group.holds_prior))
    return fields


def fields_of(knowledge: Knowledge) -> list[ErrorField]:
    """Return the groups' fields. A mapped one gives each cell just its stated sigma, wherever the nodes lie."""
    fields = unit_fields(knowledge.groups, knowledge.model, knowledge.grid)
    for index, field in enumerate(fields):
        if field.is_mapped and _scales_details(knowledge, field):
            variance = on_nodes(np.square(_sigma_of(knowledge.groups, field.dataset), dtype=float), field.model.pyramid)
            roughness = np.log(np.maximum(variance, 1e-6))
            fields[index] = field._replace(model=field.model.with_roughness(roughness, finest=True))
        elif field.is_mapped:
            amplitude = _sigma_of(knowledge.groups, field.dataset) / np.sqrt(field.model.cell_variance())
            fields[index] = field._replace(amplitude=on_nodes(amplitude, field.model.pyramid))
    return fields


def _scales_details(knowledge: Knowledge, field: ErrorField) -> bool:
    """Tell whether a field's sigma scales its details and not its values, as in some results from before format 4."""
    return knowledge.is_migrated and not field.moves_prior and knowledge.model.pyramid.levels is None


def _sigma_of(groups: Sequence[Group], dataset: int) -> FloatArray:
    """Return a camera's field sigma in each cell.

    That includes what its gaps may hide, which reaches sigma only through the prior. So the field of the camera that
    holds the prior is continued, beyond its own data, with the other cameras' values.
    """
    sigma = groups[dataset - 1].field_sigma
    assert sigma is not None
    for other in groups if groups[dataset - 1].holds_prior else ():
        sigma = sigma if other.field_sigma is None else np.where(sigma > 0, sigma, other.field_sigma)
    return sigma


def free_names(groups: Sequence[Group]) -> list[tuple[int, str]]:
    """Return the data set and the name of each mode that the solve estimates."""
    return [
        (dataset, name)
        for dataset, group in enumerate(groups, 1)
        for name, sigma in group.mode_sigmas().items()
        if sigma
    ]


def fixed_names(groups: Sequence[Group]) -> list[tuple[int, str]]:
    """Return the same for the modes that are made of the surface itself: a shift, false relief and a scale.

    In the solve, the prior would choose them to make the surface smoothest. So they are found by co-registration and
    taken out of the data, and only their uncertainty enters the solve.
    """
    names = []
    for dataset, group in enumerate(groups, 1):
        names += [(dataset, "shift")] * 2 * bool(group.moved_covariance.any())
        names += [(dataset, "false_relief")] * BANDS * bool(group.relief_covariance.any())
        names += [(dataset, "relief")] * 2 * bool(group.scaling.sigma)
    return names


def moves_whole_surface(groups: Sequence[Group]) -> BoolArray:
    """Mark the modes, the free ones first, that move the whole surface sideways and so leave its shape."""
    placing = placing_group(groups)
    is_its_shift = [placing is not None and each == (placing + 1, "shift") for each in fixed_names(groups)]
    return np.array([False] * len(free_names(groups)) + is_its_shift, bool)


def free_modes(knowledge: Knowledge) -> list[ErrorMode]:
    modes = []
    for dataset, group in enumerate(knowledge.groups, 1):
        if sigmas := {name: sigma for name, sigma in group.mode_sigmas().items() if sigma}:
            shapes = group.mode_shapes(knowledge.grid, knowledge.model.pyramid)
            modes += [ErrorMode(dataset, sigma * shapes[name], group.holds_prior) for name, sigma in sigmas.items()]
    return modes


def fixed_modes(knowledge: Knowledge, surface: FloatArray) -> list[ErrorMode]:
    """Return the modes of `fixed_names`, as changes of a surface that is given at every node."""
    pyramid, placing, modes = knowledge.model.pyramid, placing_group(knowledge.groups), []
    for dataset, group in enumerate(knowledge.groups, 1):
        if group.moved_covariance.any():
            shapes = shift_shapes(group.moved_covariance, knowledge.grid, pyramid, surface)
            # Shifting every group one way is the same as shifting the reference and the prior the other way.
            modes += [
                ErrorMode(0, -shape, True) if dataset - 1 == placing else ErrorMode(dataset, shape) for shape in shapes
            ]
        if group.relief_covariance.any():
            bands = np.linalg.cholesky(group.relief_covariance).T @ group.relief_in_bands(pyramid, surface)
            modes += [ErrorMode(dataset, band) for band in bands]
        if (scaling := group.scaling).sigma:  # the level about which it is scaled may lie anywhere in the relief
            shapes = np.array([surface - scaling.level, np.full(len(surface), scaling.spread)])
            modes += [ErrorMode(dataset, scaling.sigma * shape) for shape in shapes]
    return modes


def shift_shapes(covariance: FloatArray, grid: Grid, pyramid: Pyramid, surface: FloatArray) -> FloatArray:
    """Return (2, nodes): how two independent moves change a surface. Slopes are averaged as far as those reach."""
    from scipy.ndimage import uniform_filter

    moves = cells_per_ground_unit(grid) @ np.linalg.cholesky(covariance)
    reach, slopes = float(np.abs(moves).max()), np.zeros((2, pyramid.size))
    for level, axes in enumerate(pyramid.axes):
        widths = [2 * int(reach / 2**nodes.halvings) + 1 for nodes in axes]
        heights = uniform_filter(pyramid.level(surface, level), widths, mode="nearest")
        for axis, nodes in enumerate(axes):
            if nodes.size > 1:
                pyramid.level(slopes[axis], level)[:] = np.gradient(heights, 2.0**nodes.halvings, axis=axis)
    return moves.T @ slopes
