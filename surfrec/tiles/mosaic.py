"""Gather finished tiles into a result folder, a window at a time."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._progress import in_steps, stage, streamed
from surfrec.engine.coregistration.error_estimation import with_offsets
from surfrec.engine.learn.information import BYTES_PER_NODE, Level, information_curve, sum_from_top
from surfrec.engine.posterior.added_error import lone_field_variance
from surfrec.engine.posterior.error_budget import Budget, budget_of_window, describe_budget
from surfrec.engine.update.disagreement import warn_of_disagreement
from surfrec.engine.update.kalman_update import with_source
from surfrec.exceptions import NothingSeenError
from surfrec.io.rasters.gdal import cloud_optimise, writing_plain
from surfrec.io.results.archive import read_arrays, read_header
from surfrec.io.results.result_maps import Blanking, Maps
from surfrec.io.results.surface_npz import STORE, read_knowledge
from surfrec.io.results.surface_result import describe_model, summary_head
from surfrec.source import Source, edge_in_meshes
from surfrec.tiles.coarse_solve import CoarseSolve, solve_scene
from surfrec.tiles.job import Job, new_sources
from surfrec.tiles.layout import Tile
from surfrec.tiles.store import CONTRIBUTIONS, TILES, link_or_copy, write_contributions, write_tiling


def gather_tiles(draft: Path, job: Job, blanking: Blanking) -> dict[str, Any]:
    """Fill a draft folder, and return its summary."""
    tiling = job.tiling
    notes = ((tile, read_header(job.path(tile, "answer"))) for tile in job.tiles())
    solved = [(tile, header) for tile, header in notes if header]
    if not solved:
        raise NothingSeenError
    headers = [header for _, header in solved]
    with stage("solving the scene"):
        contributions = {tile.name: read_arrays(job.path(tile, "share"))[1] for tile, _ in solved}
        groups = read_knowledge(job.knowledge_path(solved[0][0])).groups
        scene = solve_scene(tiling, ((tile, contributions[tile.name]) for tile, _ in solved), groups)
    sources = reduce(with_source, new_sources(job, headers).values(), job.earlier.sources if job.earlier else ())
    sources = with_offsets(sources, groups)
    warn_of_disagreement(sources[len(job.earlier.sources) if job.earlier else 0 :])
    quantity, rasters, budget = _write_rasters(draft, job, scene, sources, blanking)
    write_tiling(draft / STORE, tiling, sources, _keep_tiles(draft / TILES, job))
    write_contributions(draft / TILES / CONTRIBUTIONS, contributions)

    coarse = scene.belief.knowledge
    summary = summary_head(tiling.grid, quantity, rasters, edge_in_meshes(coarse.model.jump, sources))
    summary |= {"path": "pyramid", "relative": coarse.is_relative, "errors": scene.errors}
    summary["error_budget"] = describe_budget(budget)
    summary |= describe_model(tiling, {}, sources, _information(job, scene, headers))
    return summary | {"tiles": len(tiling.tiles()), "overlap": tiling.overlap}


def _write_rasters(
    draft: Path,
    job: Job,
    scene: CoarseSolve,
    sources: tuple[Source, ...],
    blanking: Blanking,
    precision: type = np.float32,
) -> tuple[str, list[str], Budget]:
    """Correct each tile by the scene, and write its core. Return the quantity, the rasters' names and the budget.

    If a tile's values need more than the `precision`, the writing starts again.
    """

    def finish(tile: Tile) -> tuple[Maps, Budget] | None:
        has_data, arrays = read_arrays(job.path(tile, "answer"))
        knowledge = read_knowledge(job.knowledge_path(tile)) if has_data else job.tiling.blank(tile)
        if knowledge is None:
            return None
        mean, variance, errors, effects = scene.correct(tile, knowledge, arrays if has_data else None)
        maps = Maps.of_state(replace(knowledge, sources=sources), tile.on_window(mean), tile.on_window(variance))
        maps = blanking(maps)
        maps = replace(maps, rasters={name: raster[tile.inner] for name, raster in maps.rasters.items()} | errors)
        with_groups = replace(knowledge, groups=tuple(scene.groups))  # a tile without data has none of its own
        from_fields, counted = arrays.get("field_variance"), np.isfinite(maps.values)
        if knowledge.lone_group:
            from_fields = lone_field_variance(knowledge)[tile.inner]
        return maps, budget_of_window(with_groups, variance, effects, from_fields, counted, tile.inner)

    tiles, files, quantity = job.tiles(), {}, "height"
    budget: Budget = []
    with ExitStack() as stack:
        finishing = stack.enter_context(closing(streamed("writing tiles", finish, tiles, job.at_once)))
        for tile, finished in zip(tiles, finishing, strict=True):
            if finished is None:
                continue
            maps, quantity = finished[0], finished[0].quantity
            budget += finished[1]
            if not np.can_cast(maps.precision, precision):
                stack.close()
                return _write_rasters(draft, job, scene, sources, blanking, maps.precision)
            for name in maps.rasters:
                stored = maps.values.astype(precision) if name == quantity else maps.stored(name)
                bands = np.moveaxis(np.atleast_3d(stored), -1, 0)
                if name not in files:
                    plain = job.folder / f"{name}.tif"
                    files[name] = stack.enter_context(
                        writing_plain(plain, job.tiling.grid, bands.dtype, len(bands), maps.unit_of(name))
                    )
                files[name].write(bands, window=tuple((span.start, span.stop) for span in tile.core))
    in_steps("compressing", lambda name: cloud_optimise(job.folder / f"{name}.tif", draft / f"{name}.tif"), files)
    return quantity, list(files), budget


def _information(job: Job, scene: CoarseSolve, headers: Sequence[dict[str, Any]]) -> list[Level]:
    """Return the coarse solve's curve, and below it what the tiles add."""
    tiling = job.tiling
    # coarse nodes are counted by the scene, since tiles without data own some
    coarse = information_curve(scene.belief)[::-1]
    finer_nodes = sum_from_top(np.sum([header["nodes"][: tiling.level] for header in headers], axis=0))
    nodes = [*(finer_nodes + coarse[0].nodes).tolist(), *(level.nodes for level in coarse)]
    in_tiles = np.sum([header["bits"] for header in headers], axis=0)
    bits = [*(in_tiles[: tiling.level] - in_tiles[tiling.level] + coarse[0].bits), *(level.bits for level in coarse)]
    cells = tiling.model.pyramid.cell_sizes(tiling.grid.spacing[0])
    levels = zip(cells, nodes, bits, strict=True)
    return [Level(cell, count, BYTES_PER_NODE * count, float(learned)) for cell, count, learned in levels][::-1]


def _keep_tiles(target: Path, job: Job) -> list[str]:
    target.mkdir()
    paths = [path for tile in job.tiles() if (path := job.knowledge_path(tile)).exists()]
    return [link_or_copy(path, target).name for path in paths]
