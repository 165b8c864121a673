"""Run the tiles on threads or on Dask, and write the result a window at a time."""

import hashlib
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._jit import as_they_come
from surfrec._progress import in_steps, stage, steps
from surfrec.engine.posterior.state import State
from surfrec.errors import InputError
from surfrec.evidence import Camera
from surfrec.grid import Grid
from surfrec.io.maps.rasters import writing
from surfrec.io.results.folder import check_replaceable, read_summary, replacing, write_summary
from surfrec.io.results.maps import Maps
from surfrec.io.results.result import STORE, describe, load, summary_of
from surfrec.priors import Auto, Prior
from surfrec.surface import Surface, suggestions
from surfrec.tiles.plan import Tile, make_plan
from surfrec.tiles.scene import Scene
from surfrec.tiles.stored import read_plan, write_plan
from surfrec.tiles.task import Job, run_tile


def reconstruct_in_tiles(
    folder: str | PathLike[str],
    *cameras: Camera,
    grid: Grid | None = None,
    prior: Prior | Auto | None = None,
    update: str | PathLike[str] | None = None,
    tile: int | None = None,
    memory: float = 3.0,
    client: Any = None,
    resume: str | None = None,
) -> None:
    """As `reconstruct`, for a scene of any size. The result goes straight to a folder.

    Parameters
    ----------
    update : an earlier result to add to, whose grid and prior carry over.
    tile, memory : the side of a tile in cells, or else the gigabytes to stay within.
    client : a Dask client. Its workers must see the folder and the input files at the same paths.
    resume : any text that stands for these very inputs. A run that was cut short then keeps its finished tiles.
    """
    check_replaceable(Path(folder))
    before: Any = Path(update) if update else suggestions(cameras, grid, prior)
    job = tiled_job(Path(folder), cameras, before, tile, memory, None, resume)
    with solving(job, client, keep=resume is not None) as scene, replacing(Path(folder)) as draft:
        write_summary(draft, write_tiled(draft, job, scene, Path(update) if update else None))


def tiled_job(
    folder: Path,
    cameras: Sequence[Camera],
    before: Path | tuple[Grid, Any],
    side: int | None,
    memory: float,
    bit_price: float | None,
    inputs: str | None,
) -> Job:
    """`before` is an earlier result, or a grid with a prior or a state on it."""
    earlier: State | Path | None = None
    if isinstance(before, Path) and (before / "tiles").is_dir():
        known, earlier = read_plan(before / STORE)[0], before.resolve() / "tiles"
        before = known.grid, known
    elif isinstance(before, Path):
        before = (state := load(before)._state).grid, state
    if isinstance(before[1], State):
        earlier = before[1]
    with stage("planning the tiles"):
        plan = make_plan(before[0], before[1] or Auto(), cameras, side, memory)
    tag = repr((inputs or np.random.default_rng().bytes(8), plan.grid, plan.side, plan.overlap, bit_price))
    work = folder.resolve().parent / f".{folder.resolve().name}.tiles-{hashlib.sha256(tag.encode()).hexdigest()[:12]}"
    return Job(plan, cameras, earlier, bit_price, work)


@contextmanager
def solving(job: Job, client: Any, *, keep: bool) -> Iterator[Scene]:
    """Finished tiles wait beside the result until it is whole. With `keep` they outlast a failure."""
    job.folder.mkdir(parents=True, exist_ok=True)
    try:
        waiting = [tile for tile in job.plan.tiles() if not job.solved(tile).exists()]
        if client is None:
            in_steps("solving tiles", lambda tile: run_tile(job, tile), waiting)
        else:
            _run_on_dask(job, waiting, client)
        with stage("solving the scene"):
            scene = Scene(job)
        yield scene
        keep = False
    finally:
        if not keep:
            shutil.rmtree(job.folder, ignore_errors=True)


def _run_on_dask(job: Job, tiles: list[Tile], client: Any) -> None:
    import dask
    from distributed import as_completed

    shared = dask.delayed(job, traverse=False)  # part of the graph, so that it outlives any worker
    futures = client.compute(
        [dask.delayed(run_tile)(shared, dask.delayed(tile, traverse=False)) for tile in tiles], retries=2
    )
    for _, future in zip(steps("solving tiles", tiles), as_completed(futures), strict=True):
        future.result()
    if any(not job.solved(tile).exists() for tile in tiles):
        raise InputError(f"{job.folder.parent}: the workers do not share this folder. Put the result on a shared disk.")


def write_tiled(
    folder: Path, job: Job, scene: Scene, earlier: Path | None, edit: Callable[[Maps], Maps] | None = None
) -> dict[str, Any]:
    """Fill a draft folder, and return its summary."""
    plan, tiles, files, rasters = job.plan, job.plan.tiles(), {}, {}

    def maps_of(tile: Tile) -> Maps | None:
        state = scene.finished(tile, sources)
        maps = Maps.of(Surface._of(state)) if state else None
        return edit(maps) if edit and maps else maps

    sources = [*(read_summary(earlier).get("sources", []) if earlier else []), *scene.sources()]
    with ExitStack() as stack:
        for tile, maps in zip(steps("writing", tiles), as_they_come(maps_of, tiles), strict=True):
            for name in maps.rasters if maps else ():
                assert maps is not None
                bands, last = np.moveaxis(np.atleast_3d(maps.stored(name)[tile.inner]), -1, 0), maps
                if name not in files:
                    layout = {"tiled": True, "compress": "none"}  # compressed blocks would be written again and again
                    files[name] = stack.enter_context(
                        writing(
                            folder / f"{name}.tif", plan.grid, bands.dtype, len(bands), maps.unit_of(name), **layout
                        )
                    )
                files[name].write(bands, window=tuple((span.start, span.stop) for span in tile.core))
                rasters[name] = bands[:0]
    names = _keep_tiles(folder / "tiles", job)
    write_plan(folder / STORE, plan, sources, names)
    curve = scene.information()
    summary = summary_of(replace(last, rasters=rasters, jump=scene.jump), plan.grid)
    pinned = replace(plan.model, pyramid=replace(plan.model.pyramid, levels=plan.model.pyramid.depth))
    summary |= describe(
        replace(scene.state, grid=plan.grid, model=pinned, learned=plan.learned, sources=tuple(sources))
    )
    return summary | {"tiles": len(tiles), "overlap": plan.overlap, "nodes": curve[-1]["nodes"], "information": curve}


def _keep_tiles(target: Path, job: Job) -> list[str]:
    target.mkdir()
    names = [name for tile in job.plan.tiles() if (job.folder / (name := f"{tile.name}.npz")).exists()]
    for name in names:
        try:
            (target / name).hardlink_to(job.folder / name)
        except OSError:
            shutil.copyfile(job.folder / name, target / name)
    return names
