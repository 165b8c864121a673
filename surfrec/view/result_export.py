"""Export a result in any format. This stands above `io`, since pages and figures are formats too."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from surfrec.engine.posterior.belief import Belief
from surfrec.exceptions import InputError, warn
from surfrec.io.exports.raster_formats import BANDED_WRITERS, Bands
from surfrec.io.exports.solid_export import export_mesh
from surfrec.io.exports.surface_export import export
from surfrec.io.results.folder import replacing_file
from surfrec.io.results.result_maps import Maps, grid_of_result
from surfrec.io.results.surface_result import belief_from, read_stored
from surfrec.solids.decimation import decimated
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import MeshErrors
from surfrec.tiles.tiled_posterior import TOO_LARGE_TO_SAMPLE, TiledBelief
from surfrec.view.figures.colour_bars import FIGURE_SUFFIXES, save_figure
from surfrec.view.scenes.scene_choice import Shown, maps_of, scene_of

_BAND_CELLS = 500_000
_FIGURE_CELLS = 2_500_000  # about the pixels of one map in print
# Peaks of memory, rounded up.
_BYTES_AT_REST, _BYTES_TO_DRAW = 3e8, 64
_BYTES_PER_CELL, _BYTES_PER_MESH_CELL = {".x3p": 80, ".tif": 80, ".tiff": 80, ".stl": 600, ".gltf": 400}, 280


def export_result(
    result: Shown,
    path: Path,
    *,
    samples: int,
    seed: int,
    max_cells: int | None,
    memory: float = math.inf,
) -> None:
    """Do what `Surface.export` describes. Of a folder, only samples need more than the rasters.

    A format that is written whole is thinned to fit in so many gigabytes of `memory`.
    """
    if samples < 0 or (max_cells is not None and max_cells < 4):
        raise InputError("samples must be zero or more, and max_cells 4 or more.")
    most_cells, rng = max_cells or math.inf, np.random.default_rng(seed)
    if path.suffix.lower() == ".html":
        _write_page(result, path, most_cells, memory)
    elif path.suffix.lower() in FIGURE_SUFFIXES:
        _write_figure(result, path, most_cells)
    elif isinstance(result, SolidMesh):
        mesh = decimated(result, most_cells)
        if not samples:
            export_mesh(mesh, path)
        errors = MeshErrors(mesh)
        for numbered in _numbered(path, samples):
            export_mesh(replace(mesh, points=errors.draw(rng)), numbered)
    elif not samples and isinstance(result, Path) and path.suffix.lower() in BANDED_WRITERS:
        export(
            Bands(grid_of_result(result, most_cells), lambda: Maps.read_bands(result, most_cells, _BAND_CELLS)), path
        )
    elif not samples:
        export(maps_of(result, _cells_that_fit(result, path, most_cells, memory)), path)
    else:
        belief = result if isinstance(result, Belief) else belief_from(read_stored(result), memory)
        is_by_tile = isinstance(belief, TiledBelief) and not belief.tiles.fits_whole
        memory -= 0 if is_by_tile else belief.grid.size * _BYTES_TO_DRAW / 1e9
        maps = maps_of(result, _cells_that_fit(result, path, most_cells, memory))
        for numbered in _numbered(path, samples):
            if is_by_tile:  # so that no raster of full size is held
                warn(TOO_LARGE_TO_SAMPLE)
                values = maps.values + maps.sigma * belief.standard_errors(rng, 1, maps.stride)[0]
            else:
                values = belief.draw_values(rng)[:: maps.stride, :: maps.stride].copy()
            export(maps.with_values(values), numbered)


def _write_page(result: Shown, path: Path, most_cells: float, memory: float) -> None:
    """Write the report's 3D view alone."""
    from surfrec.view.samples import draw_samples
    from surfrec.view.web.html_page import SAMPLES, page_of
    from surfrec.view.web.scene_json import MOST_VERTICES

    result = decimated(result, most_cells) if isinstance(result, SolidMesh) else result
    scene = scene_of(result, min(most_cells, MOST_VERTICES))
    page = page_of(scene, draw_samples(result, scene, SAMPLES, memory))
    with replacing_file(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _write_figure(result: Shown, path: Path, most_cells: float) -> None:
    """Write maps of the surface and its sigma, or a solid in perspective."""
    from surfrec.view.colour_maps import telling_sigma
    from surfrec.view.figures.map_figures import maps_figure
    from surfrec.view.figures.preview import preview_figure

    if isinstance(result, SolidMesh):
        save_figure(preview_figure(scene_of(result, most_cells)), path)
    else:
        maps = maps_of(result, min(most_cells, _FIGURE_CELLS))
        save_figure(maps_figure(maps, [maps.quantity, telling_sigma(maps.rasters)]), path)


def _cells_that_fit(result: Belief | Path, path: Path, most_cells: float, memory: float) -> float:
    grid = result.grid if isinstance(result, Belief) else grid_of_result(result)
    cell_bytes = _BYTES_PER_CELL.get(path.suffix.lower(), _BYTES_PER_MESH_CELL)
    fitting = max((memory * 1e9 - _BYTES_AT_REST) / cell_bytes, _BAND_CELLS)
    if fitting < min(grid.size, most_cells):
        warn(
            f"{path.name}: all {grid.size:,} cells would not fit in memory, so at most {int(fitting):,} are kept. "
            "Raise --memory, or export the mean as tif, las or csv."
        )
    return min(most_cells, fitting)


def _numbered(path: Path, count: int) -> Iterator[Path]:
    return (path.with_stem(f"{path.stem}_{number:0{len(str(count))}}") for number in range(1, count + 1))
