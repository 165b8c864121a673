"""A scene cut into overlapping tiles, each with knowledge of its own on the scene's lattice."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, IntArray
from surfrec.engine.basis.octaves import level_gains
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.basis_change import carry
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.grid import Grid
from surfrec.priors import Prior
from surfrec.windows import Band, Window, relative_to, window_of


class Tile(NamedTuple):
    """Rows and columns of the scene: the `core` that a tile gives, and the `window` that it is solved on."""

    core: Window
    window: Window

    @property
    def name(self) -> str:
        return f"{self.core[0].start}_{self.core[1].start}"

    @property
    def inner(self) -> Window:
        """The core within the window."""
        return relative_to(self.core, self.window)

    def on_window(self, core_values: np.ndarray) -> np.ndarray:
        """Return values of the core on the whole window, with NaN around them."""
        values = np.full([span.stop - span.start for span in self.window], np.nan)
        values[self.inner] = core_values
        return values


@dataclass(frozen=True, eq=False)
class Tiling:
    """The tiles of a scene, and the prior that they all share.

    `model` is the whole scene's, whose arrays are never made. `level` is the one on which the scene is
    solved as a whole. `side` and `overlap` are in cells.
    """

    grid: Grid
    prior: Prior
    model: Model
    side: int
    overlap: int
    level: int
    learned: bool = False

    def tiles(self) -> list[Tile]:
        down, across = (self._spans(size) for size in self.grid.shape)
        return [Tile((rows.core, columns.core), (rows.window, columns.window)) for rows in down for columns in across]

    def tile_numbers(self, rows: IntArray, columns: IntArray) -> IntArray:
        """Return the place among `tiles` of the one whose core holds each cell."""
        down, across = ([core.stop for core, _ in self._spans(size)] for size in self.grid.shape)
        return np.searchsorted(down, rows, "right") * len(across) + np.searchsorted(across, columns, "right")

    @property
    def window_cells(self) -> int:
        """How many cells a tile is solved on, at most."""
        return math.prod(min(self.side + 2 * self.overlap, size) for size in self.grid.shape)

    @property
    def finer_variance(self) -> float:
        """What the prior's levels below the coarse one add to a cell."""
        return float(level_gains(self.model.pyramid)[: self.level] @ self.model.power[: self.level])

    def pyramid(self, tile: Tile) -> Pyramid:
        """Return the part of the scene's pyramid that lies over a tile's window."""
        scene, (rows, columns) = self.model.pyramid, tile.window
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        corner = (scene.corner[0] + rows.start, scene.corner[1] + columns.start)
        return Pyramid(shape, scene.degree, scene.skew, corner, levels=scene.depth)

    def blank(self, tile: Tile) -> Knowledge | None:
        """Return a tile's knowledge before any data, or None if the mask leaves nothing of it."""
        grid = window_of(self.grid, tile.window)
        if grid is None:
            return None
        return Knowledge.blank(grid, self.prior, Model(self.pyramid(tile), self.model.power), learned=self.learned)

    def owned(self, tile: Tile) -> BoolArray:
        """Mark the nodes of a tile's pyramid that lie in its core. Each node of the scene has one such owner."""
        pyramid = self.pyramid(tile)
        owned = np.zeros(pyramid.size, bool)
        for level in range(pyramid.depth):
            in_core = []
            for axis, (core, size) in enumerate(zip(tile.core, self.grid.shape, strict=True)):
                places = (pyramid.centres(level, axis) + tile.window[axis].start).clip(0, size - 1)
                in_core.append((places >= core.start) & (places < core.stop))
            pyramid.level(owned, level)[:] = np.outer(*in_core)
        return owned

    def narrowed(self, tile: Tile, knowledge: Knowledge, core: Window) -> tuple[Tile, Knowledge]:
        """Return a smaller tile around a part of one's core, which costs less to solve, and its knowledge."""
        down, across = (
            Band.around(span, self.overlap, size).window for span, size in zip(core, self.grid.shape, strict=True)
        )
        small = Tile(core, (down, across))
        blank = None if small.window == tile.window else self.blank(small)
        return small, knowledge if blank is None else carry(knowledge, blank)

    def join(self, parts: Mapping[str, Knowledge]) -> Knowledge:
        """Return the knowledge of the whole scene, from that of its tiles by name."""
        whole = Knowledge.blank(self.grid, self.prior, self.model, learned=self.learned)
        for tile in self.tiles():
            if tile.name in parts:
                whole = carry(parts[tile.name], whole, self.owned(tile))
        return whole

    def _spans(self, size: int) -> list[Band]:
        """Return the core and the window of each tile along one axis."""
        ends = np.linspace(0, size, math.ceil(size / self.side) + 1).round().astype(int).tolist()
        return [Band.around(core, self.overlap, size) for core in starmap(slice, pairwise(ends))]
