"""One tile's work. It leaves three files: the tile's knowledge, its share of the scene, and its own answer.

Where sources have errors, the work has two halves, and the whole scene settles those errors between them.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from surfrec.engine.assimilation import assimilate
from surfrec.engine.learn.information import information_curve
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_budget import field_variance
from surfrec.engine.update.adaptive_basis import on_adaptive_basis
from surfrec.engine.update.adaptive_basis_coarsening import coarsen
from surfrec.exceptions import InputError, NothingSeenError
from surfrec.io.results.archive import read_header, write_arrays
from surfrec.io.results.surface_npz import write_knowledge
from surfrec.source import Piece, Position
from surfrec.tiles.coarse_level import Arrays
from surfrec.tiles.job import EARLIER, Job, earlier_on
from surfrec.tiles.layout import Tile
from surfrec.tiles.shared_prior import with_calibration
from surfrec.tiles.tile_errors import Notes, outline_of_groups, settled_knowledge
from surfrec.tiles.tile_solve import solve_tile


def add_to_tile(job: Job, tile: Tile) -> None:
    """Do the first half. The notes are written last, and so mark it as done. They are empty for a tile without data."""
    belief, notes = _update_tile(job, tile)
    if belief is not None:
        notes["share_kept"] = sum(data.informed().sum() for data in belief.knowledge.all_data) / job.tiling.window_cells
        notes |= outline_of_groups(belief.knowledge, job.tiling.owned(tile))
        _write_whole(job.path(tile, "added"), lambda path: write_knowledge(path, belief.knowledge))
    _write_whole(job.path(tile, "notes"), lambda path: write_arrays(path, notes, {}))


def run_tile(job: Job, tile: Tile) -> None:
    """The answer's file is written last, and so marks the tile as done. It is empty for a tile without data."""
    belief, notes = _settled_tile(job, tile) if job.has_errors else _update_tile(job, tile)
    answer: Arrays = {}
    if belief is not None:
        if job.bit_price:
            belief = coarsen(belief, None, job.bit_price)
        knowledge = belief.knowledge
        _write_whole(job.knowledge_path(tile), lambda path: write_knowledge(path, knowledge))
        share, answer, *_ = solve_tile(job.tiling, tile, belief)
        _write_whole(job.path(tile, "share"), lambda path: write_arrays(path, {}, share))
        notes |= _describe_core(job, tile, belief)
        if belief.joint and (from_fields := field_variance(belief)) is not None:
            answer = {**answer, "field_variance": from_fields[tile.inner].astype(np.float32)}
    _write_whole(job.path(tile, "answer"), lambda path: write_arrays(path, notes, answer))


def _settled_tile(job: Job, tile: Tile) -> tuple[Belief | None, Notes]:
    notes = read_header(job.path(tile, "notes"))
    if not notes:
        return None, notes
    knowledge = settled_knowledge(job, tile)
    was_moved = any(group.moved.any() for group in knowledge.groups)  # which puts its data back on the cells
    return Belief(on_adaptive_basis(knowledge) if job.is_adaptive and was_moved else knowledge), notes


def _update_tile(job: Job, tile: Tile) -> tuple[Belief | None, Notes]:
    """Add the cameras to what is known of a tile. Its sources are then the new ones, counted in its core alone.

    The notes hold those sources and the groups, each with its position. A tile without data has neither.
    """
    tiling, earlier = job.tiling, earlier_on(job.tiling, job.earlier, job.earlier_error, tile)
    if earlier is None:
        return None, {}
    # Levels whose nodes are wider than half a tile belong to the scene, and keep its roughness.
    rough_levels = max(tiling.level, tiling.side.bit_length() - 1) if job.learns_roughness else 0
    belief = Belief(replace(earlier, sources=(), open_roughness=rough_levels, is_migrated=False))
    in_core = np.zeros(earlier.grid.shape, bool)
    in_core[tile.inner] = True
    core_counts: dict[Position, int] = {}
    groups = [Position(EARLIER, repeat=index) for index in range(len(earlier.groups))]

    def prepare(piece: Piece) -> Piece | None:
        evidence, rows = piece.evidence, piece.evidence.rows
        if not rows.nnz:
            return None
        piece = with_calibration(piece, job.calibrations, earlier.grid)
        if piece.errors and piece.position not in groups:
            if not job.has_errors:
                raise InputError(f"{evidence.name}: it has an error on some windows only. Give it one on all or none.")
            groups.append(piece.position)
        core_counts[piece.position] = int(in_core.ravel()[rows.indices[rows.indptr[:-1]]].sum())
        return piece

    with suppress(NothingSeenError):
        belief = assimilate(earlier.grid, belief, job.cameras, prepare=prepare)
    knowledge = belief.knowledge
    if not any(data.informed().any() for data in knowledge.all_data):
        return None, {}
    sources = tuple(replace(source, measurements=core_counts[source.position]) for source in knowledge.sources)
    knowledge = replace(knowledge, sources=sources)
    notes = {"sources": [(source.position, source.to_record()) for source in sources], "groups": groups}
    if job.is_adaptive:
        return Belief(on_adaptive_basis(knowledge)), notes
    return Belief(knowledge, None if knowledge.groups else belief.sparse), notes


def _describe_core(job: Job, tile: Tile, belief: Belief) -> Notes:
    """Return the core's nodes in each level, and its share of the tile's bits."""
    knowledge = belief.knowledge
    owned = knowledge.basis & job.tiling.owned(tile)
    share = np.count_nonzero(owned) / np.count_nonzero(knowledge.basis)
    return {
        "nodes": np.add.reduceat(owned, knowledge.model.pyramid.starts[:-1], dtype=int).tolist(),
        "bits": [share * level.bits for level in reversed(information_curve(belief))],
    }


def _write_whole(path: Path, write: Callable[[Path], None]) -> None:
    """Another worker may be writing the same tile, and either may be killed."""
    draft = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.part")
    write(draft)
    draft.replace(path)
