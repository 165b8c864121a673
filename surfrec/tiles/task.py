"""One tile's work. It leaves two files: the tile's knowledge, and its own answer with what the scene needs of it."""

import os
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.engine.knowledge.tiling import Tile
from surfrec.engine.learn.information import information_curve
from surfrec.engine.learn.roughness import learn_roughness
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.tiles.scene import solve_tile
from surfrec.engine.update.assimilation import assimilate
from surfrec.engine.update.coarsening import coarsen
from surfrec.errors import NothingSeenError
from surfrec.io.results.archive import write_arrays
from surfrec.io.results.stored_knowledge import write_knowledge
from surfrec.source import Piece, Position
from surfrec.tiles.calibration import with_calibration
from surfrec.tiles.job import Job, earlier_on


def run_tile(job: Job, tile: Tile) -> None:
    """The answer's file is written last, and so marks the tile as done. It is empty for a tile without data."""
    belief = _update_tile(job, tile)
    header: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    if belief is not None and belief.knowledge.data.informed().any():
        _write_whole(job.knowledge_path(tile), lambda path: write_knowledge(path, belief.knowledge))
        share, answer = solve_tile(job.tiling, tile, belief)
        header, arrays = _describe_core(job, tile, belief), share._asdict() | answer._asdict()
    _write_whole(job.answer_path(tile), lambda path: write_arrays(path, header, arrays))


def _update_tile(job: Job, tile: Tile) -> Belief | None:
    """Add the cameras to what is known of a tile. Its sources are then the new ones, counted in its core alone."""
    tiling, earlier = job.tiling, earlier_on(job.tiling, job.earlier, tile)
    if earlier is None:
        return None
    before = Belief(replace(earlier, sources=()))
    in_core = np.zeros(earlier.grid.shape, bool)
    in_core[tile.inner] = True
    core_counts: dict[Position, int] = {}

    def prepare(piece: Piece) -> Piece | None:
        rows = piece.evidence.rows
        if not rows.nnz:
            return None
        core_counts[piece.position] = int(in_core.ravel()[rows.indices[rows.indptr[:-1]]].sum())
        return with_calibration(piece, job.calibrations, earlier.grid, max(tiling.grid.shape))

    try:
        belief = assimilate(earlier.grid, before, job.cameras, prepare=prepare)
    except NothingSeenError:
        return before
    knowledge = belief.knowledge
    sources = tuple(replace(source, measurements=core_counts[source.position]) for source in knowledge.sources)
    knowledge = replace(knowledge, sources=sources)
    if job.learns_roughness:  # the coarse levels belong to the scene, so their roughness stays
        is_fine = ~knowledge.model.pyramid.from_level(tiling.level)
        model = knowledge.model.with_roughness(learn_roughness(belief.solution).log_roughness * is_fine)
        belief = Belief(replace(knowledge, model=model))
    else:
        belief = Belief(knowledge, belief.sparse)
    return belief if job.bit_price is None else coarsen(belief, None, job.bit_price)


def _describe_core(job: Job, tile: Tile, belief: Belief) -> dict[str, Any]:
    """Return the core's nodes in each level, its share of the tile's bits, and its sources by position."""
    knowledge = belief.knowledge
    owned = knowledge.basis & job.tiling.owned(tile)
    share = np.count_nonzero(owned) / np.count_nonzero(knowledge.basis)
    return {
        "nodes": np.add.reduceat(owned, knowledge.model.pyramid.starts[:-1], dtype=int).tolist(),
        "bits": [share * level.bits for level in reversed(information_curve(belief))],
        "sources": [(source.position, source.to_record()) for source in knowledge.sources],
    }


def _write_whole(path: Path, write: Callable[[Path], None]) -> None:
    """Another worker may be writing the same tile, and either may be killed."""
    draft = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.part")
    write(draft)
    draft.replace(path)
