"""Export a result in any format. This stands above `io`, since one format is a page that the viewer draws."""

import math
from pathlib import Path

import numpy as np

from surfrec.engine.posterior.belief import Belief
from surfrec.errors import InputError
from surfrec.io.exports.formats import export
from surfrec.io.results.maps import Maps
from surfrec.io.results.result import belief_from, read_stored


def export_result(result: Belief | Path, path: Path, *, samples: int, seed: int, max_cells: int | None) -> None:
    """Do what `Surface.export` describes. Of a folder, only samples need more than the rasters."""
    if samples < 0 or (max_cells is not None and max_cells < 4):
        raise InputError("samples must be zero or more, and max_cells 4 or more.")
    most_cells = max_cells or math.inf
    if path.suffix.lower() == ".html":
        from surfrec.view.page import PAGE_CELLS, write_page

        write_page(_maps_of(result, min(most_cells, PAGE_CELLS)), path)
    elif not samples:
        export(_maps_of(result, most_cells), path)
    else:
        belief = result if isinstance(result, Belief) else belief_from(read_stored(result))
        maps, rng = _maps_of(result, math.inf), np.random.default_rng(seed)
        for number in range(1, samples + 1):
            drawn = maps.with_values(belief.draw_values(rng)).thinned(most_cells)
            export(drawn, path.with_stem(f"{path.stem}_{number:0{len(str(samples))}}"))


def _maps_of(result: Belief | Path, most_cells: float) -> Maps:
    return Maps.of(result).thinned(most_cells) if isinstance(result, Belief) else Maps.read(result, most_cells)
