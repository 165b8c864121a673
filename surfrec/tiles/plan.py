"""How a scene is cut into overlapping tiles, and the prior and noise that they all share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import thread_count
from surfrec.engine.basis.model import Model, pyramid_for
from surfrec.engine.basis.octaves import fit_octaves
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.posterior.state import State
from surfrec.engine.update.adding import begin
from surfrec.errors import InputError
from surfrec.evidence import Camera, Evidence
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior

_BYTES_PER_CELL = 1300  # measured for heights; a camera whose rows cost more says so in `bytes_per_cell`
_BYTES_AT_REST = 4e8
_COARSE_NODES = 200_000
_BEST_SIDE = 768  # cells; in larger tiles the factor costs more than the overlap saves
_SAMPLE_SIDE = 600
_TOLERANCE = 1e-3  # the share of the gain that may lie beyond the overlap


def bytes_per_cell(cameras: Sequence[Camera]) -> float:
    return max(getattr(camera, "bytes_per_cell", _BYTES_PER_CELL) for camera in cameras)


def fits(grid: Grid, cameras: Sequence[Camera], memory: float) -> bool:
    """`memory` is in gigabytes."""
    return grid.size <= 64**2 or grid.size * bytes_per_cell(cameras) + _BYTES_AT_REST <= memory * 1e9


class Tile(NamedTuple):
    """Rows and columns of the scene: those that a tile gives, and those that it is solved on."""

    core: tuple[slice, slice]
    window: tuple[slice, slice]

    @property
    def name(self) -> str:
        return f"{self.core[0].start}_{self.core[1].start}"

    @property
    def inner(self) -> tuple[slice, ...]:
        """The core within the window."""
        return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(self.core, self.window, strict=True))


@dataclass(frozen=True, eq=False)
class Plan:
    """`level` is the one on which the whole scene is solved. `noises` holds what was learned of each source."""

    grid: Grid
    prior: Prior
    model: Model  # the scene's, whose arrays are never made
    side: int
    overlap: int
    level: int
    learned: bool = False
    local: bool = False
    noises: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def tiles(self) -> list[Tile]:
        spans = []
        for size in self.grid.shape:
            ends = np.linspace(0, size, math.ceil(size / self.side) + 1).round().astype(int).tolist()
            spans.append(
                [(slice(a, b), slice(max(a - self.overlap, 0), min(b + self.overlap, size))) for a, b in pairwise(ends)]
            )
        return [Tile((down[0], across[0]), (down[1], across[1])) for down in spans[0] for across in spans[1]]

    def blank(self, tile: Tile) -> State | None:
        """On the scene's own lattice. None if the mask leaves nothing of the tile."""
        grid, scene = window_of(self.grid, tile.window), self.model.pyramid
        if grid is None:
            return None
        corner = (scene.corner[0] + tile.window[0].start, scene.corner[1] + tile.window[1].start)
        pyramid = Pyramid(grid.shape, scene.degree, scene.skew, corner, None, scene.depth)
        return replace(State.blank(grid, self.prior, Model(pyramid, self.model.power)), learned=self.learned)

    def owned(self, tile: Tile, pyramid: Pyramid) -> BoolArray:
        """The nodes of a tile's pyramid that lie in its core. Each node of the scene has one such owner."""
        owned = np.zeros(pyramid.size, bool)
        for level in range(pyramid.depth):
            inside = []
            for axis, (core, size) in enumerate(zip(tile.core, self.grid.shape, strict=True)):
                places = (pyramid.centres(level, axis) + tile.window[axis].start).clip(0, size - 1)
                inside.append((places >= core.start) & (places < core.stop))
            pyramid.level(owned, level)[:] = np.outer(*inside)
        return owned


def window_of(grid: Grid, window: tuple[slice, slice]) -> Grid | None:
    part = grid.window(window[0].start, window[1].start, *(span.stop - span.start for span in window))
    return part if grid.mask is None else replace(part, mask=grid.mask[window]) if grid.mask[window].any() else None


def make_plan(
    grid: Grid, before: State | Plan | Prior | Auto, cameras: Sequence[Camera], side: int | None, memory: float
) -> Plan:
    """What is open is learned from a sample of the scene. A plan that is given keeps its tiles."""
    part, evidence = _sample(grid, cameras)
    prior = before.prior if isinstance(before, State | Plan) else before
    is_open = isinstance(prior, Auto) or bool(prior.unknown)
    noises = {}
    if is_open or any(each.learn_noise or each.learn_offset for each in evidence):
        steady = [each for each in evidence if not each.linearized] or evidence
        learned = begin(part, replace(prior, local=False) if isinstance(prior, Auto) else prior, steady, cubic=False)
        noises = {source["name"]: source for source in learned.sources}
    if isinstance(before, Plan):
        return replace(before, noises=noises, local=False)
    if isinstance(before, State):
        model = Model(replace(before.model.pyramid, cuts=None), before.model.power)
    else:
        pyramid = pyramid_for(grid, prior.aspect)
        model = Model(pyramid, learned.model.power if is_open else fit_octaves(prior, pyramid, grid.spacing))  # type: ignore[arg-type]
    known: Any = learned.prior if is_open else prior
    level = next(k for k, (a, b) in enumerate(model.pyramid.axes) if k > 1 and a.size * b.size <= _COARSE_NODES)
    noise = min(
        noises[each.name]["noise"] if each.name in noises else float(np.median(each.noise)) for each in evidence
    )
    overlap = 4 * 2**level + max(2 * _gain_reach(known, grid, noise), 16)
    room = (
        ((memory * 1e9 - _BYTES_AT_REST) / thread_count() / bytes_per_cell(cameras) / 1.2) ** 0.5 if memory > 0.4 else 0
    )
    side = side or int(np.clip(room - 2 * overlap, 64, max(_BEST_SIDE, 6 * overlap)))
    is_learned = before.learned if isinstance(before, State) else isinstance(prior, Auto)
    return Plan(grid, known, model, side, overlap, level, is_learned, isinstance(prior, Auto) and prior.local, noises)


def pieces_of(camera: Camera, grid: Grid, mean: FloatArray | None = None) -> Iterator[Evidence]:
    found = camera.evidence(grid, mean)
    return (each for each in ([found] if isinstance(found, Evidence) else found) if each.rows.nnz)


def _sample(grid: Grid, cameras: Sequence[Camera]) -> tuple[Grid, list[Evidence]]:
    """The first window, from the middle outward, that is well filled; or else the fullest."""
    side = int(_SAMPLE_SIDE * (_BYTES_PER_CELL / bytes_per_cell(cameras)) ** 0.5)
    corners = [(top, left) for top in range(0, grid.shape[0], side) for left in range(0, grid.shape[1], side)]
    best: tuple[tuple[int, int], Grid, list[Evidence]] | None = None
    for tried, corner in enumerate(
        sorted(corners, key=lambda each: math.dist(np.add(each, side / 2), np.divide(grid.shape, 2)))
    ):
        spans = [
            slice(max(min(start, size - side), 0), min(start + side, size))
            for start, size in zip(corner, grid.shape, strict=True)
        ]
        if (part := window_of(grid, (spans[0], spans[1]))) is None:
            continue
        firsts = [first for camera in cameras if (first := next(pieces_of(camera, part), None))]
        merit = (len(firsts), sum(len(each.values) for each in firsts))
        best = (merit, part, firsts) if firsts and (best is None or merit > best[0]) else best
        if best and best[0][0] == len(cameras) and (tried >= 8 or best[0][1] > part.size / 2):
            break
    if best is None:
        raise InputError("no measurement falls on the grid. Check the coordinates and the CRS.")
    return best[1:]


def _gain_reach(prior: Prior, grid: Grid, noise: float) -> int:
    """In cells, from the tail of the computed kernel, which need not fall exponentially."""
    from scipy import fft

    from surfrec.lines._locality import tail_reach
    from surfrec.lines._spectra import cell_power, frequencies

    power = cell_power(prior, np.zeros(1), frequencies(256), grid.spacing)
    return min(tail_reach(fft.dct(power / (power + noise**2), type=1), _TOLERANCE), 48)
