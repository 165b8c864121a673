"""Export a result in any format. This stands above `io`, since pages and figures are formats too."""

from pathlib import Path
from typing import Any

import numpy as np

from surfrec.cameras.multiview import MultiView, kept_photographs
from surfrec.exceptions import InputError, option
from surfrec.io.files import as_path
from surfrec.io.results.folder import PHOTOGRAPHS, replacing_file
from surfrec.io.results.orthophoto_file import photographs_on
from surfrec.io.results.photographs_npz import read_photographs
from surfrec.reconstruction import Reconstruction
from surfrec.view.figures.colour_bars import FIGURE_SUFFIXES, save_figure
from surfrec.view.reconstructions import SolidReconstruction

_SIDES = (64, 32768)  # of a texture: the least that holds its charts, and the most that any graphics card takes


def with_texture(result: Reconstruction, size: int, photographs: Any = None, surface: Any = None) -> Reconstruction:
    """Set the texture's size. Any `photographs` are a result folder, or the camera that gave the `surface`."""
    if size and not _SIDES[0] <= size <= _SIDES[1]:
        raise InputError(f"{option('texture_size')} must be 0, or from {_SIDES[0]} to {_SIDES[1]}, not {size}.")
    if photographs is None:
        return result.textured(size)
    if isinstance(photographs, MultiView):
        is_solid = isinstance(result, SolidReconstruction)
        kept = kept_photographs(photographs) if is_solid else photographs_on(surface, photographs)
        return result.textured(size, kept)
    if not (stored := read_photographs(as_path(photographs))):
        raise InputError(f"{photographs}: it holds no {PHOTOGRAPHS}. Name a result of `surfrec multiview`.")
    return result.textured(size, stored)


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
    from surfrec.view.web.html_page import page_of
    from surfrec.view.web.scene_json import PageModel

    page = page_of(PageModel(result, memory))
    with replacing_file(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
