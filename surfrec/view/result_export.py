"""Export a result in any format. This stands above `io`, since pages and figures are formats too."""

from pathlib import Path

import numpy as np

from surfrec.exceptions import InputError, option
from surfrec.io.results.folder import replacing_file
from surfrec.reconstruction import Reconstruction
from surfrec.view.figures.colour_bars import FIGURE_SUFFIXES, save_figure


def export_result(
    result: Reconstruction, path: Path, samples: int, seed: int, max_vertices: int | None, *, memory: float
) -> None:
    """Do what `Surface.export` describes. A format that is written whole is decimated to fit in `memory` gigabytes."""
    if samples < 0 or (max_vertices is not None and max_vertices < 4):
        raise InputError(f"{option('samples')} must be zero or more, and {option('max_vertices')} 4 or more.")
    if max_vertices:
        result = result.decimated(max_vertices)
    if path.suffix.lower() == ".html":
        _write_page(result, path, memory)
    elif path.suffix.lower() in FIGURE_SUFFIXES:
        save_figure(result.figure(), path)
    elif samples:
        numbered = [path.with_stem(f"{path.stem}_{k:0{len(str(samples))}}") for k in range(1, samples + 1)]
        result.write_samples(numbered, np.random.default_rng(seed), memory)
    else:
        result.write(path, memory)


def _write_page(result: Reconstruction, path: Path, memory: float) -> None:
    """Write the report's 3D view alone."""
    from surfrec.view.web.html_page import SAMPLES, page_of
    from surfrec.view.web.scene_json import MAX_VERTICES

    page = page_of(result.scene(MAX_VERTICES), result.samples(SAMPLES, MAX_VERTICES, memory))
    with replacing_file(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
