"""One tile's work: a pure function of the plan, the cameras and any earlier knowledge, which leaves two files."""

import os
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.basis.ancestors import parts, pass_up
from surfrec.engine.knowledge.data_factor import Knowledge
from surfrec.engine.knowledge.pooling import pool_knowledge
from surfrec.engine.learn.information import information_curve
from surfrec.engine.learn.roughness import learn_roughness
from surfrec.engine.posterior.state import State
from surfrec.engine.update.assimilation import assimilate
from surfrec.engine.update.coarsening import coarsen
from surfrec.engine.update.regridding import carried
from surfrec.errors import NothingSeenError
from surfrec.evidence import Camera, Evidence
from surfrec.grid import Grid
from surfrec.io.results.archive import read_state, state_to_arrays, write_arrays
from surfrec.tiles.plan import Plan, Tile, pieces_of


@dataclass(frozen=True, eq=False)
class Job:
    """`earlier` is a state of the whole scene, or the folder of its tiles."""

    plan: Plan
    cameras: Sequence[Camera]
    earlier: State | Path | None
    bit_price: float | None
    folder: Path

    def solved(self, tile: Tile) -> Path:
        return self.folder / f"{tile.name}.solved.npz"


def run_tile(job: Job, tile: Tile) -> None:
    """Write the tile's knowledge, and then its own solution with what the scene's coarse solve needs of it."""
    state = _updated(job, tile)
    header: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    if state is not None and state.knowledge.informed().any():
        owned = job.plan.owned(tile, state.model.pyramid)
        _write(job.folder / f"{tile.name}.npz", *state_to_arrays(state))
        arrays = {"mean": state.mean, "variance": state.variance} | _coarse_part(state, job.plan.level, owned)
        share = np.count_nonzero(state.basis & owned) / np.count_nonzero(state.basis)
        nodes = np.add.reduceat(state.basis & owned, state.model.pyramid.starts[:-1], dtype=int)
        bits = [share * level.bits for level in reversed(information_curve(state))]
        header = {"nodes": nodes.tolist(), "bits": bits, "sources": state.sources, "jump": state.model.jump}
    _write(job.solved(tile), header, arrays)


def coarse_state(state: State, knowledge: Knowledge, level: int, mask: BoolArray | None) -> State:
    """A level of a state's pyramid as a grid of its own."""
    model = state.model.above(level)
    grid = Grid(model.pyramid.shape, view=state.grid.view, mask=mask)
    return replace(State.blank(grid, state.prior, model), knowledge=knowledge)


def _updated(job: Job, tile: Tile) -> State | None:
    plan, state = job.plan, job.plan.blank(tile)
    if state is None:
        return None
    if isinstance(job.earlier, State):
        state = carried(job.earlier, state)
    elif job.earlier and (stored := job.earlier / f"{tile.name}.npz").exists():
        state = read_state(stored)
    try:
        state = assimilate(
            state.grid, replace(state, sources=()), [_InTile(camera, plan, tile) for camera in job.cameras]
        )
    except NothingSeenError:
        return replace(state, sources=())
    if plan.local:  # the coarse levels belong to the scene, so their roughness stays
        logs = learn_roughness(state.posterior).log_roughness * ~state.model.pyramid.from_level(plan.level)
        state = replace(state, model=state.model.with_roughness(logs))
    return state if job.bit_price is None else coarsen(state, None, job.bit_price)


@dataclass(frozen=True, eq=False)
class _InTile:
    """A camera with the noise that was learned for the scene. Its report counts only the core's data."""

    camera: Camera
    plan: Plan
    tile: Tile

    def evidence(self, grid: Grid, mean: FloatArray | None) -> list[Evidence] | Iterator[Evidence]:
        pieces = (self._settled(each, grid) for each in pieces_of(self.camera, grid, mean))
        return pieces if getattr(self.camera, "streams", False) else list(pieces)

    def _settled(self, evidence: Evidence, grid: Grid) -> Evidence:
        core = np.zeros(grid.shape, bool)
        core[self.tile.inner] = True
        notes = {"measurements": int(core.ravel()[evidence.rows.indices[evidence.rows.indptr[:-1]]].sum())}
        changes: dict[str, Any] = {}
        if learned := self.plan.noises.get(evidence.name):
            notes |= {key: learned[key] for key in ("noise_learned", "offset", "offset_sigma") if key in learned}
            changes = {
                "values": evidence.values - learned.get("offset", 0),
                "learn_offset": False,
                "learn_noise": False,
            }
            if evidence.learn_noise:
                changes |= {"noise": evidence.noise * learned["noise"] / np.median(evidence.noise), "tails": np.inf}
        return replace(evidence, notes={**evidence.notes, **notes}, **changes)


def _coarse_part(state: State, level: int, owned: BoolArray) -> dict[str, np.ndarray]:
    """The core's share of the scene's coarse problem, and the tile's own answer to that problem.

    Λ is pooled, which is approximate. η is chosen so that the pull of the data is exact at the tile's mean.
    """
    pyramid, mean = state.model.pyramid, state.posterior.mean
    first, basis = pyramid.starts[level], pyramid.from_level(level)
    pull = state.knowledge.shift - state.knowledge.times(mean)
    pass_up(parts(pyramid.parents), 1.0 * ~basis, pull)
    pooled = pool_knowledge(state.knowledge, state.model, basis).from_node(first)
    mean, owned, cells = mean[first:], owned[first:], pyramid.starts[level + 1] - first
    alone = coarse_state(state, pooled, level, pyramid.level(state.basis, level) if state.is_relative else None)
    mine = pooled.only(owned)
    return {
        "sums": mine.sums,
        "shift": mine.times(mean) + pull[first:] * owned,
        "pairs": np.array(mine.pairs),
        "links": mine.links.data,
        "owned": owned,
        "cuts": np.zeros(len(owned), np.uint16) if pyramid.cuts is None else pyramid.cuts[first:],
        "coarse_mean": mean[:cells] + state.pin,
        "coarse_variance": np.nan_to_num(alone.variance) if pooled.informed().any() else np.zeros(cells),
        "seen": pyramid.level(state.basis, level),
    }


def _write(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    draft = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.part")
    write_arrays(draft, header, arrays)
    draft.replace(path)
