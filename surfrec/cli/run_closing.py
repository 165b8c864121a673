"""The last lines of a run with placed images: each control point's residual, or what the surface still lacks."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from surfrec.grid import frame_of
from surfrec.io.results.result_maps import Maps
from surfrec.io.results.summary_text import control_of, control_rows

_MOST_ROWS, _MOST_CELLS = 40, 250_000
_REMEDIES = {
    "GPS": "Five or more surveyed points (--control) would fix its position, and an RTK receiver would come close.",
    "RTK": "Surveyed points (--control) would check its height, which rests on the focal length.",
    "RPCs": "Surveyed points (--control) or a better surface (fuse --align) would fix that.",
    "poses": "Surveyed points (--control) would check that frame.",
}


def closing_lines(summary: Mapping[str, Any], folder: Path) -> Iterator[str]:
    placed_by = [source["placed_by"] for source in summary.get("sources", []) if "placed_by" in source]
    unit = f" {summary['unit']}" if summary.get("unit") else ""
    if placed_by and (control := control_of(summary)):
        yield "Control, each point left out in turn (the surface less the point):"
        yield from (f"  {name}: {size}" for name, size in control_rows(control)[:_MOST_ROWS])
        heights = [
            np.ravel(each["residual"])[-1] for each in control if each["used"] and np.size(each["residual"]) != 2
        ]
        if heights:
            rms = np.sqrt(np.mean(np.square(heights)))
            yield f"The {len(heights)} points that were used have an RMS of {rms:.2g}{unit} in height."
    elif placed_by and summary["command"] in ("multiview", "satellite"):
        yield _how_well_known(summary, Maps.read(folder, _MOST_CELLS), placed_by[-1], unit)


def _how_well_known(summary: Mapping[str, Any], maps: Maps, placed_by: str, unit: str) -> str:
    measured = maps.rasters["support"] > 0
    sigma = maps.rasters.get("shape_sigma", maps.sigma)
    typical = np.nanmedian(sigma[measured] if measured.any() else sigma)
    shape = f"The shape is known to ±{typical:.2g}{unit} where it was seen"
    if placed_by == "poses" and maps.grid.frame is not None:
        return f"{shape}, but the size and position are only the model's. GPS or a gcp_list.txt (--control) fix those."
    if placed_by == "poses" or maps.grid.view is not None:
        return f"{shape}, and the position as well as the poses' frame is. {_REMEDIES['poses']}"
    modes = summary["errors"][-1]["modes"]
    up, across = (float(format(modes.get(name, {"sigma": 0})["sigma"], ".2g")) for name in ("offset", "shift_east"))
    ground_unit = f" {name}" if (name := frame_of(maps.grid).ground_unit) else unit
    position = f"the position to ±{up:g}{unit} in height and ±{across:g}{ground_unit} across, from {placed_by}"
    datum = f" Heights are above {name}." if (name := frame_of(maps.grid).datum) else ""
    return f"{shape}, and {position}.{datum} {_REMEDIES.get(placed_by, '')}".strip()
