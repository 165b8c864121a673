"""The knowledge on which errors are learned: one piece in memory, or the tiles of a larger scene."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.grid import Grid

T = TypeVar("T")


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
