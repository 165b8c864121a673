"""Run the tiles of a scene on threads or on Dask.

Each tile leaves three files: its knowledge, its contribution to the coarse level, and its own answer. Where sources
have systematic errors, its work has two halves, and those errors are estimated over the whole scene between them.
"""

import os
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._cluster import map_on_cluster
from surfrec._progress import in_steps, steps
from surfrec.camera import CameraLike
from surfrec.engine.assimilation import assimilate
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.information import information_curve
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_budget import field_variance
from surfrec.engine.update.adaptive_basis import coarsen, on_adaptive_basis
from surfrec.exceptions import InputError, NothingSeenError
from surfrec.grid import Grid
from surfrec.io.files import AnyPath, as_path
from surfrec.io.results.archive import finish_draft, read_header, write_arrays
from surfrec.io.results.folder import clear_abandoned_tiles, owning, replacing, write_summary
from surfrec.io.results.result_maps import Blanking
from surfrec.io.results.surface_npz import knowledge_to_data, write_knowledge
from surfrec.io.results.surface_result import read_stored
from surfrec.priors import Auto, Prior
from surfrec.source import Piece, Position
from surfrec.surface import choose_grid_and_prior
from surfrec.tiles.coarse_level import Arrays
from surfrec.tiles.coarse_solve import solve_tile
from surfrec.tiles.job import EARLIER, Job, earlier_on, make_job, on_grid
from surfrec.tiles.layout import Tile
from surfrec.tiles.mosaic import gather_tiles
from surfrec.tiles.plan import Settings, tiles_at_once
from surfrec.tiles.shared_prior import with_calibration
from surfrec.tiles.tile_errors import (
    Notes,
    coregister_scene,
    coregistered_knowledge,
    has_lone_source,
    outline_of_groups,
)


def reconstruct_in_tiles(
    folder: AnyPath,
    *cameras: CameraLike,
    grid: Grid | None = None,
    prior: Prior | Auto | None = None,
    update: AnyPath | None = None,
    tile: int | None = None,
    memory: float = 3.0,
    client: Any = None,
    resume: str | None = None,
    bit_price: float | None = None,
) -> None:
    """Do as `reconstruct` does, for a scene of any size. The result goes straight to a folder.

    Parameters
    ----------
    folder : path
        It appears whole or not at all. `surfrec.load` opens it.
    *cameras, grid, prior
        As for `reconstruct`.
    update : path, optional
        An earlier result to add to, whose prior carries over. So does its grid, unless another is given.
    tile : int, optional
        The side of a tile in cells. By default it follows from the memory.
    memory : float
        The gigabytes to stay within.
    client : distributed.Client, optional
        Runs the tiles on Dask. Its workers must see the folder and the input files at the same paths.
    resume : str, optional
        Any text that stands for these very inputs. A run that was cut short then keeps its finished tiles.
    bit_price : float, optional
        As for `Surface.coarsen`. By default, a grid of over two million cells drops the nodes that its data say
        next to nothing of, before they are solved. 0 keeps them all.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from surfrec import cameras, load
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     reconstruct_in_tiles(folder, cameras.Heights(np.full((40, 80), 3.0), noise=0.1), tile=40)
    ...     print(round(float(load(folder).mean[20, 40]), 3))
    3.0
    """
    folder = as_path(folder)
    with owning(folder):
        stored = read_stored(as_path(update)) if update else None
        start = on_grid(stored, grid, memory) if stored else choose_grid_and_prior(cameras, grid, prior)
        job = make_job(folder, cameras, start, Settings(tile, memory, bit_price, resume))
        clear_abandoned_tiles(folder, job.folder)
        with tiles_solved(job, client, keep_on_failure=resume is not None), replacing(folder) as draft:
            write_summary(draft, gather_tiles(draft, job, Blanking()))


@contextmanager
def tiles_solved(job: Job, client: Any, *, keep_on_failure: bool) -> Iterator[None]:
    """Solve the tiles that are not done yet. They wait beside the result until the block ends."""
    job.folder.mkdir(parents=True, exist_ok=True)
    keep = keep_on_failure
    try:
        if job.has_errors and not (done := job.folder / "settled").exists():
            _run_tiles("adding to tiles", add_to_tile, "notes", job, client, job.at_once)
            coregister_scene(job)
            done.touch()
        _run_tiles("solving tiles", run_tile, "answer", job, client, _solved_at_once(job))
        yield
        keep = False
    finally:
        if not keep:
            shutil.rmtree(job.folder, ignore_errors=True)


def _solved_at_once(job: Job) -> int:
    """Return how many tiles to solve at once. After a first half, they say how many nodes they kept."""
    if not job.has_errors:
        return job.at_once
    fraction_kept = max(read_header(job.path(tile, "notes")).get("share_kept", 0) for tile in job.tiles())
    return min(job.at_once, tiles_at_once(job.in_memory, fraction_kept))


def _run_tiles(
    title: str, work: Callable[[Job, Tile], None], last_file: str, job: Job, client: Any, at_once: int
) -> None:
    """Do the work for each tile that lacks its last file."""
    tiles = [tile for tile in job.tiles() if not job.path(tile, last_file).exists()]
    if client is None:
        in_steps(title, partial(work, job), tiles, at_once)
        return
    list(zip(steps(title, tiles), map_on_cluster(client, partial(work, job), tiles), strict=True))
    if any(not job.path(tile, last_file).exists() for tile in tiles):
        raise InputError(f"{job.folder.parent}: the workers do not share this folder. Put the result on a shared disk.")


def add_to_tile(job: Job, tile: Tile) -> None:
    """Do the first half. The notes are written last, and so mark it as done. They are empty for a tile without data."""
    belief, notes = _update_tile(job, tile)
    if belief is not None:
        notes["share_kept"] = sum(data.informed().sum() for data in belief.knowledge.all_data) / job.tiling.window_cells
        notes |= outline_of_groups(belief.knowledge, job.tiling.owned(tile))
        _write_whole(job.path(tile, "added"), lambda path: write_knowledge(path, belief.knowledge, is_draft=True))
    _write_whole(job.path(tile, "notes"), lambda path: write_arrays(path, notes, {}))


def run_tile(job: Job, tile: Tile) -> None:
    """Solve a tile. The answer's file is written last, and so marks it as done. It is empty for a tile without data."""
    belief, notes = _coregistered_tile(job, tile) if job.has_errors else _update_tile(job, tile)
    answer: Arrays = {}
    if belief is not None:
        if job.bit_price:
            belief = coarsen(belief, None, job.bit_price)
        _write_whole(job.knowledge_path(tile), partial(_write_tile, job, tile, belief.knowledge))
        contribution, answer, *_ = solve_tile(job.tiling, tile, belief)
        _write_whole(job.path(tile, "share"), lambda path: write_arrays(path, {}, contribution))
        notes |= _describe_core(job, tile, belief)
        if belief.joint and (from_fields := field_variance(belief)) is not None:
            answer = {**answer, "field_variance": from_fields[tile.inner].astype(np.float32)}
    _write_whole(job.path(tile, "answer"), lambda path: write_arrays(path, notes, answer))


def _write_tile(job: Job, tile: Tile, knowledge: Knowledge, path: Path) -> None:
    """A lone source that was not moved still has the arrays that it was added with."""
    added, header = job.path(tile, "added"), knowledge_to_data(knowledge)[0]
    is_as_added = has_lone_source(job) and not job.bit_price and not knowledge.groups[0].moved.any()
    if is_as_added and all(
        read_header(added)["groups"][0][key] == header["groups"][0][key] for key in ("modes", "field")
    ):
        finish_draft(added, path, header)
    else:
        write_knowledge(path, knowledge)


def _coregistered_tile(job: Job, tile: Tile) -> tuple[Belief | None, Notes]:
    notes = read_header(job.path(tile, "notes"))
    if not notes:
        return None, notes
    knowledge = coregistered_knowledge(job, tile)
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
    """Return the core's nodes in each level, and its fraction of the tile's bits."""
    knowledge = belief.knowledge
    owned = knowledge.basis & job.tiling.owned(tile)
    fraction = np.count_nonzero(owned) / np.count_nonzero(knowledge.basis)
    return {
        "nodes": np.add.reduceat(owned, knowledge.model.pyramid.starts[:-1], dtype=int).tolist(),
        "bits": [fraction * level.bits for level in reversed(information_curve(belief))],
    }


def _write_whole(path: Path, write: Callable[[Path], None]) -> None:
    """Write a file atomically. Another worker may be writing the same tile, and either may be killed."""
    draft = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.part")
    write(draft)
    draft.replace(path)
