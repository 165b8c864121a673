"""Run the tiles of a scene on threads or on Dask."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from surfrec._progress import in_steps, steps
from surfrec.camera import CameraLike
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.io.files import AnyPath, as_path
from surfrec.io.results.archive import read_header
from surfrec.io.results.folder import clear_abandoned_tiles, owning, replacing, write_summary
from surfrec.io.results.result_maps import Blanking
from surfrec.io.results.surface_result import read_stored
from surfrec.priors import Auto, Prior
from surfrec.surface import choose_grid_and_prior
from surfrec.tiles.job import Job, make_job, on_grid
from surfrec.tiles.layout import Tile
from surfrec.tiles.mosaic import gather_tiles
from surfrec.tiles.plan import Settings, tiles_at_once
from surfrec.tiles.scheduler_task import add_to_tile, run_tile
from surfrec.tiles.tile_errors import settle_scene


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
            settle_scene(job)
            done.touch()
        _run_tiles("solving tiles", run_tile, "answer", job, client, _solved_at_once(job))
        yield
        keep = False
    finally:
        if not keep:
            shutil.rmtree(job.folder, ignore_errors=True)


def _solved_at_once(job: Job) -> int:
    """Tiles that have taken in their data tell how many nodes they kept."""
    if not job.has_errors:
        return job.at_once
    share_kept = max(read_header(job.path(tile, "notes")).get("share_kept", 0) for tile in job.tiles())
    return min(job.at_once, tiles_at_once(job.in_memory, share_kept))


def _run_tiles(
    title: str, work: Callable[[Job, Tile], None], last_file: str, job: Job, client: Any, at_once: int
) -> None:
    """Do the work for each tile that lacks its last file."""
    tiles = [tile for tile in job.tiles() if not job.path(tile, last_file).exists()]
    if client is None:
        in_steps(title, partial(work, job), tiles, at_once)
        return
    import dask
    from distributed import as_completed

    shared = dask.delayed(job, traverse=False)  # part of the graph, so that it outlives any worker
    tasks = [dask.delayed(work)(shared, dask.delayed(tile, traverse=False)) for tile in tiles]
    for _, future in zip(steps(title, tiles), as_completed(client.compute(tasks, retries=2)), strict=True):
        future.result()
    if any(not job.path(tile, last_file).exists() for tile in tiles):
        raise InputError(f"{job.folder.parent}: the workers do not share this folder. Put the result on a shared disk.")
