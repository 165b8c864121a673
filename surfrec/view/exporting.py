"""Export a result in any format. This stands above `io`, since one format is a page that the viewer draws."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from surfrec.engine.posterior.belief import Belief
from surfrec.errors import InputError
from surfrec.io.exports.formats import export
from surfrec.io.results.result import belief_from, read_stored
from surfrec.io.solids.exports import export_mesh, thinned
from surfrec.solids.errors import MeshErrors
from surfrec.solids.mesh import SolidMesh
from surfrec.view.page import PAGE_CELLS, write_page
from surfrec.view.scenes.choosing import maps_of, scene_of


def export_result(
    result: Belief | SolidMesh | Path, path: Path, *, samples: int, seed: int, max_cells: int | None
) -> None:
    """Do what `Surface.export` describes. Of a folder, only samples need more than the rasters."""
    if samples < 0 or (max_cells is not None and max_cells < 4):
        raise InputError("samples must be zero or more, and max_cells 4 or more.")
    most_cells, rng = max_cells or math.inf, np.random.default_rng(seed)
    if path.suffix.lower() == ".html":
        most_cells = min(most_cells, PAGE_CELLS)
        write_page(scene_of(thinned(result, most_cells) if isinstance(result, SolidMesh) else result, most_cells), path)
    elif isinstance(result, SolidMesh):
        mesh = thinned(result, most_cells)
        if not samples:
            export_mesh(mesh, path)
        errors = MeshErrors(mesh)
        for numbered in _numbered(path, samples):
            export_mesh(replace(mesh, points=errors.draw(rng)), numbered)
    elif not samples:
        export(maps_of(result, most_cells), path)
    else:
        belief = result if isinstance(result, Belief) else belief_from(read_stored(result))
        maps = maps_of(result, math.inf)
        for numbered in _numbered(path, samples):
            export(maps.with_values(belief.draw_values(rng)).thinned(most_cells), numbered)


def _numbered(path: Path, count: int) -> Iterator[Path]:
    return (path.with_stem(f"{path.stem}_{number:0{len(str(count))}}") for number in range(1, count + 1))
