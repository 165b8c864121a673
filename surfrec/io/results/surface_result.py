"""A height field in a result folder: its rasters, its stored knowledge and its summary."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import surfrec
from surfrec._arrays import release_freed_memory
from surfrec._progress import stage
from surfrec._threads import meanwhile
from surfrec.camera import Camera
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.information import Level, information_curve
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_budget import budget_of, describe_budget, describe_errors
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.io.files import AnyPath, as_path
from surfrec.io.maps.format_detection import Kind, kind_of, open_raster
from surfrec.io.rasters.gdal import write_raster
from surfrec.io.rasters.raster import Raster
from surfrec.io.results.archive import FORMAT_VERSION
from surfrec.io.results.folder import SUMMARY, read_field_summary, replacing, write_summary
from surfrec.io.results.result_maps import Blanking, Maps
from surfrec.io.results.surface_npz import STORE, grid_from_data, grid_to_data, read_knowledge, write_knowledge
from surfrec.io.results.survey_accuracy import checkpoint_summary
from surfrec.priors._spec import prior_to_data
from surfrec.source import Source
from surfrec.tiles.layout import Tiling
from surfrec.tiles.store import KeptTiles, StoredTiles, read_tiles
from surfrec.tiles.tiled_posterior import TiledBelief, TileSet


def read_stored(path: Path) -> Knowledge | StoredTiles:
    """Open a result folder, or its `surface.npz`. Tiles stay in their files."""
    if path.suffix != ".npz" or path.is_dir():
        read_field_summary(path)  # which refuses what is no height field
        if not (path / STORE).exists():
            raise InputError(f"{path}: it has rasters but no {STORE}. Use its height.tif, with sigma.tif as the noise.")
        path /= STORE
    return read_tiles(path) or read_knowledge(path)


def belief_from(stored: Knowledge | StoredTiles, memory: float = 3.0, *, outlast: bool = False) -> Belief:
    """Tiles are solved within this many gigabytes. With `outlast`, the belief still works once its folder is gone."""
    if isinstance(stored, Knowledge):
        return Belief(stored)
    tiling, parts = stored.tiling, KeptTiles(stored, outlast=outlast)
    at_once = max(int(memory * 1e9 / (tiling.window_cells * Camera.bytes_per_cell)) - 1, 1)
    fits_whole = tiling.grid.size * Camera.bytes_per_cell <= memory * 1e9
    return TiledBelief(TileSet(tiling, parts, parts.read_contributions, at_once, fits_whole), stored.sources)


def save_result(folder: Path, belief: Belief, blanking: Blanking, add_files: Callable[[Path], None] | None) -> None:
    """Write a whole result folder. `add_files` may add to the draft, once the rest is in it."""
    with replacing(folder) as draft:
        summary = write_result(draft, belief, blanking(Maps.of(belief)))
        write_summary(draft, summary | checkpoint_summary(draft, summary["sources"]))
        if add_files:
            add_files(draft)


def write_result(draft: Path, belief: Belief, maps: Maps) -> dict[str, Any]:
    """Fill a draft folder, and return its summary."""
    knowledge = belief.knowledge
    release_freed_memory()
    with meanwhile(lambda: write_maps(draft, maps)) as written:
        with stage("measuring the information"):
            curve = information_curve(belief)
        with stage("writing"):
            write_knowledge(draft / STORE, knowledge)
            written.result()
    summary = summary_head(maps.grid, maps.quantity, maps.rasters, maps.jump)
    summary |= {"path": belief.path, "relative": knowledge.is_relative, "errors": describe_errors(belief)}
    summary["error_budget"] = describe_budget(budget_of(belief, np.isfinite(maps.values)))
    summary |= describe_model(knowledge, knowledge.prior_errors, knowledge.sources, curve)
    write_summary(draft, summary)
    return summary


def write_maps(folder: Path, maps: Maps) -> None:
    for name in maps.rasters:
        write_raster(folder / f"{name}.tif", maps.stored(name), maps.grid, maps.unit_of(name))


def summary_head(grid: Grid, quantity: str, rasters: Collection[str], jump: float = 0.0) -> dict[str, Any]:
    """Return what every summary holds, which is what `Maps.read` needs."""
    return {
        "surfrec": surfrec.__version__,
        "format_version": FORMAT_VERSION,
        "grid": grid_to_data(grid),
        "quantity": quantity,
        "unit": grid.unit,
        "rasters": sorted(rasters),
        "jump": jump,
        "tiles": 1,
    }


def describe_model(
    known: Knowledge | Tiling, prior_errors: Mapping[str, float], sources: Sequence[Source], curve: Sequence[Level]
) -> dict[str, Any]:
    """Return what a summary says of the prior, the sources and the basis."""
    cells = known.model.pyramid.cell_sizes(known.grid.spacing[0])
    return {
        "prior": {"kind": "auto"} if known.learned else prior_to_data(known.prior),
        "prior_errors": dict(prior_errors),
        "octaves": [{"cell": cell, "sigma": power**0.5} for cell, power in zip(cells, known.model.power, strict=False)],
        "noise": [source.noise for source in sources],
        "sources": [source.to_record() for source in sources],
        "nodes": curve[-1].nodes,
        "information": [level._asdict() for level in curve],
    }


def read_grid(path: AnyPath) -> Grid:
    """Read the grid of a raster or of a result, as `--like` does.

    Parameters
    ----------
    path : path
        A raster, or a result folder.

    Returns
    -------
    Grid
        Without a mask.

    Examples
    --------
    >>> read_grid("examples/coarse.tif").cell
    (16.0, 16.0)
    """
    path = as_path(path)
    if (path / SUMMARY).exists():
        return grid_from_data(read_field_summary(path)["grid"])
    return Raster(path, heights=False).grid if kind_of(path) is Kind.RASTER else open_raster(path).grid
