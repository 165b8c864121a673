"""The result folder."""

from os import PathLike
from pathlib import Path
from typing import Any

import surfrec
from surfrec._progress import stage
from surfrec.engine.posterior.state import State
from surfrec.errors import InputError
from surfrec.grid import Grid
from surfrec.io.maps.rasters import write_raster
from surfrec.io.results.archive import FORMAT_VERSION, check_version, grid_to_data, read_arrays, read_state, write_state
from surfrec.io.results.folder import read_summary, write_summary
from surfrec.io.results.maps import Maps
from surfrec.priors._spec import prior_to_data
from surfrec.surface import Surface

STORE = "surface.npz"


def load(folder: str | PathLike[str]) -> Surface:
    """Open a result folder, or its `surface.npz`."""
    path = Path(folder)
    if path.suffix != ".npz" or path.is_dir():
        check_version(path, read_summary(path)["format_version"])
        if not (path / STORE).exists():
            raise InputError(f"{path}: it has rasters but no {STORE}. Use its height.tif, with sigma.tif as the noise.")
        path /= STORE
    if "tiling" in read_arrays(path, only_header=True)[0]:
        from surfrec.tiles.stored import read_joined

        return Surface._of(read_joined(path))
    return Surface._of(read_state(path))


def write_result(folder: Path, surface: Surface, maps: Maps | None = None) -> dict[str, Any]:
    """Fill a draft folder, and return its summary. `maps` stands in for the surface's own rasters."""
    maps = maps or Maps.of(surface)
    with stage("measuring the information"):
        curve = [level._asdict() for level in surface.information()]
    with stage("writing"):
        write_maps(folder, maps)
        write_state(folder / STORE, surface._state)
    summary = summary_of(maps) | describe(surface._state) | {"nodes": surface.nodes, "information": curve}
    write_summary(folder, summary)
    return summary


def write_maps(folder: Path, maps: Maps) -> None:
    for name in maps.rasters:
        write_raster(folder / f"{name}.tif", maps.stored(name), maps.grid, maps.unit_of(name))


def summary_of(maps: Maps, grid: Grid | None = None) -> dict[str, Any]:
    """What every summary holds. `grid` is the whole result's, where the maps are a part of it."""
    head = {"surfrec": surfrec.__version__, "format_version": FORMAT_VERSION, "grid": grid_to_data(grid or maps.grid)}
    return head | maps.description() | {"tiles": 1}


def describe(state: State) -> dict[str, Any]:
    pyramid = state.model.pyramid
    cells = [state.grid.spacing[0] * 2.0**across.halvings for _, across in pyramid.axes]
    return {
        "path": "lines" if state.linewise else "pyramid",
        "relative": state.is_relative,
        "prior": {"kind": "auto"} if state.learned else prior_to_data(state.prior),
        "prior_errors": dict(state.prior_errors),
        "octaves": [{"cell": cell, "sigma": power**0.5} for cell, power in zip(cells, state.model.power, strict=False)],
        "noise": [source["noise"] for source in state.sources],
        "sources": state.sources,
    }
