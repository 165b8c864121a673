"""A tiled result on disk: `surface.npz` holds the plan, and `tiles/` each tile's knowledge."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from surfrec.engine.basis.model import Model
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.posterior.state import State
from surfrec.engine.update.regridding import carried
from surfrec.errors import InputError
from surfrec.io.results.archive import grid_from_data, grid_to_data, read_arrays, read_state, write_arrays
from surfrec.priors._spec import prior_from_data, prior_to_data
from surfrec.tiles.plan import Plan


def write_plan(path: Path, plan: Plan, sources: Sequence[Mapping[str, Any]], names: Sequence[str]) -> None:
    pyramid = {name: getattr(plan.model.pyramid, name) for name in ("degree", "skew", "corner")}
    header = {
        "grid": grid_to_data(plan.grid),
        "prior": prior_to_data(plan.prior),
        "pyramid": pyramid,
        "sources": sources,
    }
    header |= {
        "tiling": {name: getattr(plan, name) for name in ("side", "overlap", "level", "learned")},
        "tiles": names,
    }
    write_arrays(
        path, header, {"power": plan.model.power} | ({} if plan.grid.mask is None else {"mask": plan.grid.mask})
    )


def read_plan(path: Path) -> tuple[Plan, list[Any]]:
    """The plan, and the reports on its sources."""
    header, arrays = read_arrays(path)
    if absent := [name for name in header["tiles"] if not (path.parent / "tiles" / name).exists()]:
        raise InputError(f"{path}: tiles/{absent[0]} is missing beside it. Restore the whole result folder.")
    grid, layout = grid_from_data(header["grid"], arrays.get("mask")), header["pyramid"]
    model = Model(Pyramid(grid.shape, layout["degree"], layout["skew"], tuple(layout["corner"])), arrays["power"])
    return Plan(grid, prior_from_data(header["prior"]), model, **header["tiling"]), header["sources"]  # type: ignore[arg-type]


def read_joined(path: Path) -> State:
    """All tiles as one state, which takes the memory of an untiled run once it is solved."""
    plan, sources = read_plan(path)
    state = replace(State.blank(plan.grid, plan.prior, plan.model), learned=plan.learned)
    for tile in plan.tiles():
        if (stored := path.parent / "tiles" / f"{tile.name}.npz").exists():
            part = read_state(stored)
            state = carried(part, state, plan.owned(tile, part.model.pyramid))
    return replace(state, sources=tuple(sources))
