"""Gather finished tiles into a result folder, a window at a time."""

import hashlib
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._jit import as_they_come
from surfrec._progress import stage, steps
from surfrec.engine.knowledge.tiling import Tile
from surfrec.engine.learn.information import BYTES_PER_NODE, Level, information_curve, sum_from_top
from surfrec.engine.posterior.tiles.scene import CoarseShare, Scene, TileAnswer
from surfrec.engine.update.aligning.disagreement import warn_of_disagreement
from surfrec.engine.update.recording import with_source
from surfrec.io.maps.rasters import writing
from surfrec.io.results.archive import read_arrays
from surfrec.io.results.maps import Blanking, Maps
from surfrec.io.results.result import describe_model, summary_head
from surfrec.io.results.stored_knowledge import STORE, read_knowledge
from surfrec.io.results.tiles import TILES, write_tiling
from surfrec.source import Position, Source
from surfrec.tiles.job import Job


def gather_tiles(draft: Path, job: Job, blanking: Blanking) -> dict[str, Any]:
    """Fill a draft folder, and return its summary."""
    tiling = job.tiling
    headers = [header for tile in tiling.tiles() if (header := read_arrays(job.answer_path(tile), only_header=True)[0])]
    with stage("solving the scene"):
        scene = Scene(tiling, _coarse_shares(job))
    sources = _all_sources(job, headers)
    warn_of_disagreement(sources[len(job.earlier.sources) if job.earlier else 0 :])
    quantity, rasters = _write_rasters(draft, job, scene, sources, blanking)
    write_tiling(draft / STORE, tiling, sources, _keep_tiles(draft / TILES, job))

    coarse = scene.belief.knowledge
    summary = summary_head(tiling.grid, quantity, rasters, coarse.model.jump)
    summary |= {"path": "pyramid", "relative": coarse.is_relative}
    summary |= describe_model(tiling, {}, sources, _information(job, scene, headers))
    return summary | {"tiles": len(tiling.tiles()), "overlap": tiling.overlap}


def _coarse_shares(job: Job) -> Iterator[tuple[Tile, CoarseShare]]:
    for tile in job.tiling.tiles():
        if arrays := read_arrays(job.answer_path(tile), skip=TileAnswer._fields)[1]:
            yield tile, CoarseShare(**arrays)


def _all_sources(job: Job, headers: Sequence[dict[str, Any]]) -> tuple[Source, ...]:
    """Return the earlier sources, and then each new one as the sum of its parts in the tiles."""
    in_tiles: dict[Position, list[Source]] = defaultdict(list)
    for header in headers:
        for position, record in header["sources"]:
            in_tiles[Position(*position)].append(Source.from_record(record))
    sources = job.earlier.sources if job.earlier else ()
    for position in sorted(in_tiles, key=lambda position: position.camera):
        parts = in_tiles[position]
        whole = replace(
            parts[-1],
            digest=hashlib.sha1("".join(part.digest for part in parts).encode(), usedforsecurity=False).hexdigest(),
            measurements=sum(part.measurements for part in parts),
            set_aside=sum(part.set_aside for part in parts),
            disagreement=float(np.median([part.disagreement or 0 for part in parts])) or None,
        )
        if calibration := job.calibrations.get(position):
            whole = replace(whole, noise_learned=calibration.noise_learned, offset=calibration.offset)
        sources = with_source(sources, whole)
    return sources


def _write_rasters(
    draft: Path, job: Job, scene: Scene, sources: tuple[Source, ...], blanking: Blanking
) -> tuple[str, list[str]]:
    """Correct each tile by the scene, and write its core. Return the quantity and the names of the rasters."""

    def maps_of(tile: Tile) -> Maps | None:
        arrays = read_arrays(job.answer_path(tile), skip=CoarseShare._fields)[1]
        knowledge = read_knowledge(job.knowledge_path(tile)) if arrays else job.tiling.blank(tile)
        if knowledge is None:
            return None
        mean, variance = scene.correct(tile, knowledge, TileAnswer(**arrays) if arrays else None)
        return blanking(Maps.of_state(replace(knowledge, sources=sources), mean, variance))

    tiles, files, quantity = job.tiling.tiles(), {}, "height"
    with ExitStack() as stack:
        for tile, maps in zip(steps("writing", tiles), as_they_come(maps_of, tiles), strict=True):
            if maps is None:
                continue
            quantity = maps.quantity
            for name in maps.rasters:
                bands = np.moveaxis(np.atleast_3d(maps.stored(name)[tile.inner]), -1, 0)
                if name not in files:
                    path, unit = draft / f"{name}.tif", maps.unit_of(name)
                    # Compressed blocks would be written again and again.
                    file = writing(path, job.tiling.grid, bands.dtype, len(bands), unit, tiled=True, compress="none")
                    files[name] = stack.enter_context(file)
                files[name].write(bands, window=tuple((span.start, span.stop) for span in tile.core))
    return quantity, list(files)


def _information(job: Job, scene: Scene, headers: Sequence[dict[str, Any]]) -> list[Level]:
    """Return the coarse solve's curve, and below it what the tiles add."""
    tiling = job.tiling
    nodes = sum_from_top(np.sum([header["nodes"] for header in headers], axis=0)).tolist()
    in_tiles = np.sum([header["bits"] for header in headers], axis=0)
    coarse = [level.bits for level in reversed(information_curve(scene.belief))]
    bits = [*(in_tiles[: tiling.level] - in_tiles[tiling.level] + coarse[0]), *coarse]
    cells = tiling.model.pyramid.cell_sizes(tiling.grid.spacing[0])
    levels = zip(cells, nodes, bits, strict=True)
    return [Level(cell, count, BYTES_PER_NODE * count, float(learned)) for cell, count, learned in levels][::-1]


def _keep_tiles(target: Path, job: Job) -> list[str]:
    target.mkdir()
    paths = [path for tile in job.tiling.tiles() if (path := job.knowledge_path(tile)).exists()]
    for path in paths:
        try:
            (target / path.name).hardlink_to(path)
        except OSError:
            shutil.copyfile(path, target / path.name)
    return [path.name for path in paths]
