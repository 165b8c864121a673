"""The scene over which errors are estimated, and how much of it each source measured.

`Parts` is that scene: one piece in memory, or the tiles of a larger one. The coverage decides each group's `Role`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.knowledge.error_groups import Group, Role, cell_weights
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.grid import Grid

T = TypeVar("T")

_MUCH = 0.25  # of a camera's cells


class Part(NamedTuple):
    """Parts may overlap, but each node of the scene is `owned` by just one."""

    name: str
    knowledge: Knowledge
    owned: BoolArray

    def with_group(self, index: int, group: Group) -> Knowledge:
        groups = self.knowledge.groups
        return replace(self.knowledge, groups=(*groups[:index], group, *groups[index + 1 :]))

    def with_changed_group(self, index: int, **changes: Any) -> Knowledge:
        return self.with_group(index, replace(self.knowledge.groups[index], **changes))


class Parts(Protocol):
    """All parts have the same groups, which differ only in their data and their rasters."""

    grid: Grid

    @property
    def groups(self) -> tuple[Group, ...]:
        """Those of any one part."""

    def each(self, work: Callable[[Part], T]) -> list[T]:
        """Return what the work gives for each part."""

    def change(self, work: Callable[[Part], Knowledge]) -> None:
        """Replace each part's knowledge."""

    def keep(self, array: FloatArray) -> Callable[[], FloatArray]:
        """Put aside an array of a part's size, and return the way to get it back."""


class Whole:
    """A scene that is its only part."""

    def __init__(self, knowledge: Knowledge) -> None:
        self.knowledge, self.grid = knowledge, knowledge.grid

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.knowledge.groups

    def each(self, work: Callable[[Part], T]) -> list[T]:
        return [work(Part("", self.knowledge, np.ones(self.knowledge.model.pyramid.size, bool)))]

    def change(self, work: Callable[[Part], Knowledge]) -> None:
        (self.knowledge,) = self.each(work)

    def keep(self, array: FloatArray) -> Callable[[], FloatArray]:
        return lambda: array


class Extent(NamedTuple):
    """For the reference and then each group: how many nodes have a height, and how many entries link nodes."""

    heights: np.ndarray
    links: np.ndarray

    @classmethod
    def of(cls, parts: Parts) -> "Extent":
        def count(part: Part) -> list[tuple[int, int]]:
            return [
                (int(np.count_nonzero(data.row_sums > 0)), data.off_diagonal.nnz) for data in part.knowledge.all_data
            ]

        return cls(*np.sum(parts.each(count), axis=0).T)


class Coverage(NamedTuple):
    """For each group, over the cells that it measured.

    Attributes
    ----------
    cells : how many there are.
    with_heights : the fraction of them that sources other than cameras measured too.
    field_sigma : the geometric mean of its mapped field's sigma.
    noise_fraction : the geometric mean of the fraction that noise has in the variance of a cell's error.
    field_fraction : the mean fraction of that field in it.
    """

    cells: FloatArray
    with_heights: FloatArray
    field_sigma: FloatArray
    noise_fraction: FloatArray
    field_fraction: FloatArray

    @classmethod
    def of(cls, parts: Parts) -> "Coverage":
        cells, *sums = np.sum(parts.each(_sums_over_cells), axis=0).T
        with_heights, log_sigma, log_noise_fraction, field_fraction = np.divide(sums, np.maximum(cells, 1))
        return cls(cells, with_heights, np.exp(log_sigma), np.exp(log_noise_fraction), field_fraction)


def assign_roles(parts: Parts) -> None:
    """Choose the group whose surface the prior describes. It rests on the data alone, and so not on their order."""
    groups = parts.groups
    roles, extent = [Role.OTHER] * len(groups), Extent.of(parts)
    cameras = [index for index, group in enumerate(groups) if group.is_camera]
    if len(groups) == 1 and not (extent.heights[0] or extent.links[0]) and (cameras or not extent.heights[1]):
        roles = [Role.ALONE]
    elif cameras and (holder := _holder_among(cameras, extent, Coverage.of(parts))) is not None:
        roles[holder] = Role.HOLDS_PRIOR

    if roles != [group.role for group in groups]:
        parts.change(
            lambda part: replace(
                part.knowledge,
                groups=tuple(
                    replace(group, role=role) for group, role in zip(part.knowledge.groups, roles, strict=True)
                ),
            )
        )


def _holder_among(cameras: list[int], extent: Extent, coverage: Coverage) -> int | None:
    """Choose the camera that holds the prior: one with slopes, which have the finest detail, or else the largest.

    Return None beside dense heights, since the prior then describes those.
    """

    def rank(index: int) -> tuple[bool, float, float]:
        return not extent.heights[1 + index], coverage.cells[index], -coverage.field_sigma[index]

    best = max(cameras, key=rank)
    return best if rank(best)[0] or coverage.with_heights[best] < _MUCH else None


def _sums_over_cells(part: Part) -> FloatArray:
    knowledge, pyramid = part.knowledge, part.knowledge.model.pyramid
    others = [knowledge.data, *(group.data for group in knowledge.groups if not group.is_camera)]
    has_height = np.any([pyramid.level(data.row_sums, 0) > 0 for data in others], axis=0)
    sums = []
    for group in knowledge.groups:
        weights = cell_weights(group.data, pyramid)
        counted = (weights > 0) & pyramid.level(part.owned, 0)
        variance = np.broadcast_to(group.field_variance(), counted.shape)[counted]
        noise_fraction = 1 / (1 + weights[counted] * variance)
        log_sigma = np.log(variance + 1e-300) / 2
        per_cell = (
            np.ones(len(noise_fraction)),
            has_height[counted],
            log_sigma,
            np.log(noise_fraction),
            1 - noise_fraction,
        )
        sums.append(np.sum(per_cell, axis=1))
    return np.array(sums)
