"""`surfrec measure`: numbers from a result."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from surfrec.cli.commands.inspection import AsJson, Plot, Result
from surfrec.cli.options import WITHOUT_STABLE, Memory, Stable, numbers
from surfrec.cli.terminal import Terminal, say, say_json
from surfrec.exceptions import InputError, warn

if TYPE_CHECKING:
    from surfrec._arrays import BoolArray
    from surfrec.surface import Surface

_ALL = "the region"


def measure(
    result: Result,
    at: Annotated[list[str] | None, Option(metavar="X,Y", help="The height at a point. Repeat it for more.")] = None,
    profile: Annotated[str | None, Option(metavar="X,Y,X,Y,...", help="The heights along a line.")] = None,
    above: Annotated[float | None, Option(metavar="LEVEL", help="The volume above a level.")] = None,
    against: Annotated[Path | None, Option(metavar="RESULT", help="The volume above another result.")] = None,
    roughness: Annotated[bool, Option("--roughness", help="Sa and Sq about the best plane.")] = False,
    polygon: Annotated[
        Path | None, Option(metavar="FILE", help="Regions to measure: GeoJSON, SHP, GPKG, KML or DXF.")
    ] = None,
    as_json: AsJson = False,
    plot: Plot = None,
    stable: Stable = None,
    memory: Memory = 3.0,
    base: Annotated[
        str | None, Option(metavar="toe", help="The volume above the ground that is inferred around each polygon.")
    ] = None,
    name_field: Annotated[str | None, Option(metavar="FIELD", help="The attribute that names the polygons.")] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write the volumes of the polygons as a table.")] = None,
    between: Annotated[
        list[str] | None, Option(metavar="X,Y,Z,X,Y,Z", help="The distance between two points of a solid. Repeat it.")
    ] = None,
) -> None:
    """Heights, profiles, volumes and roughness, with intervals.

    Each --polygon gets its own volume. With no option, it gives a solid's area, and its volume if it is closed.
    """
    from surfrec.grid import frame_of
    from surfrec.io import read_region, read_regions
    from surfrec.io.exports.volume_tables import interval_record, volume_record, write_volumes
    from surfrec.io.results.solid_result import has_solid
    from surfrec.measure import coregister
    from surfrec.region_sums import DRAWS, Gauge
    from surfrec.surface import belief_of
    from surfrec.volume_table import volume_table

    if not result.exists():
        raise InputError(f"{result}: no such result folder. Check the path.")
    is_for_field = any((at, profile, against, roughness, polygon, plot, stable, base, above is not None))
    if between and is_for_field:
        raise InputError("--between measures a solid, and the other options a height field. Ask for them in turn.")
    if between:
        return _measure_lengths(result, [numbers("--between", each, 6) for each in between], as_json)
    if has_solid(result) and not is_for_field:
        return _measure_solid(result, as_json)
    asks_for_volume = sum(each is not None for each in (against, above, base))
    is_unclear = asks_for_volume > 1 or (plot and not profile)
    if is_unclear or not (at or profile or roughness or asks_for_volume):
        raise InputError(
            "say what to measure: --at, --profile (with any --plot), --roughness, and --above, --against or --base."
        )
    if base not in (None, "toe"):
        raise InputError(f"--base takes toe, not {base!r}. For a level use --above, and for a result --against.")
    if (base or csv or name_field) and not (polygon and asks_for_volume):
        raise InputError(
            "--base, --csv and --name-field are for the volumes within outlines. Give --polygon and a base."
        )
    if stable and not against:
        raise InputError("--stable co-registers two results. Name the other with --against.")
    with Terminal(quiet=as_json).watching():
        surface = _opened(result, memory)
        regions = read_regions(polygon, surface.grid, name_field=name_field) if polygon else {_ALL: surface.grid.inside}
        folders = [result, against] if against else [result]
        found: dict[str, Any] = {"unit": surface.grid.unit, "ground_unit": frame_of(surface.grid).ground_unit}
        if at:
            x, y = zip(*(numbers("--at", each, 2) for each in at), strict=True)
            found["points"] = _rows({"x": x, "y": y}, surface.at(x, y))
        if profile:
            found["profile"] = _profile(surface, numbers("--profile", profile), plot)
        if asks_for_volume:
            top, other = surface, _other_surface(against, surface, result, memory, bool(stable)) if against else None
            if stable and other:
                top = coregister(surface, other, read_region(stable, surface.grid))
                found["alignment"] = top.errors[-1]
            elif against:
                found["note"] = WITHOUT_STABLE
            below = belief_of(other) if other else base or above or 0.0
            table = volume_table(belief_of(top), below, regions, partial(_shown_part, surface, folders))
            found |= volume_record(table.total)
            if polygon:
                found["regions"] = [{"name": name, **volume_record(each)} for name, each in table.regions.items()]
            if csv:
                write_volumes(csv, table, unit=surface.grid.unit)
        if roughness:
            inside = read_region(polygon, surface.grid) if polygon else surface.grid.inside.copy()
            gauge = Gauge(belief_of(surface), 0.0, _shown_part(surface, folders, _ALL, inside), draws=DRAWS)
            found["Sa"], found["Sq"] = (interval_record(*each) for each in gauge.roughness())
    if as_json:
        say_json(found)
    else:
        say(*_lines(found))


def _measure_solid(result: Path, as_json: bool) -> None:
    from surfrec.io.exports.volume_tables import interval_record
    from surfrec.io.results.summary_text import interval_text
    from surfrec.solid import Solid, fused_of
    from surfrec.solids.mesh_measures import GUESSWORK
    from surfrec.view.quantities import estimate_text

    with Terminal(quiet=as_json).watching():
        solid = Solid.load(result)
        sizes = {"area": solid.area()} | ({"volume": solid.volume()} if solid.is_closed else {})
        if (fraction := fused_of(solid).mesh.inferred_fraction) > GUESSWORK:
            warn(f"{result}: {fraction:.0%} of it is invented, so the truth may lie outside these intervals.")
    found: dict[str, Any] = {"unit": solid.unit, "closed": solid.is_closed, "inferred_share": fraction}
    readable = {
        name: f", or {estimate_text(*size, solid.unit, power=power)}" if solid.unit else ""
        for power, (name, size) in enumerate(sizes.items(), 2)
    }
    lines = [
        f"Lengths are in {solid.unit or 'the unit of the poses'}.",
        *(f"{name}: {interval_text(*size, least=0)}{readable[name]}" for name, size in sizes.items()),
        f"{fraction:.1%} of the area is inferred." if solid.is_closed else "A volume needs a solid that is --closed.",
    ]
    found |= {name: interval_record(*size, least=0) for name, size in sizes.items()}
    if as_json:
        say_json(found)
    else:
        say(*lines)


def _measure_lengths(result: Path, pairs: list[list[float]], as_json: bool) -> None:
    import numpy as np

    from surfrec.io.exports.volume_tables import interval_record
    from surfrec.io.results.solid_result import load_mesh
    from surfrec.io.results.summary_text import interval_text
    from surfrec.solids.mesh_measures import length_between

    mesh = load_mesh(result)
    lengths = [length_between(mesh, np.reshape(each, (2, 3))) for each in pairs]
    if as_json:
        say_json({"unit": mesh.setting.unit, "distances": [interval_record(*each) for each in lengths]})
    else:
        unit = mesh.setting.unit or "the unit of the poses"
        say(f"Lengths are in {unit}.", *(f"distance: {interval_text(*each)}" for each in lengths))


def _opened(folder: Path, memory: float) -> "Surface":
    """Do as `load` does, without putting a tiled result's files aside."""
    from surfrec.io.results.surface_result import belief_from, read_stored
    from surfrec.surface import surface_of

    return surface_of(belief_from(read_stored(folder), memory))


def _shown_part(surface: "Surface", folders: list[Path], name: str, counted: "BoolArray") -> "BoolArray":
    """Leave out the cells that the results' rasters leave blank, and those that they do not reach."""
    import numpy as np

    from surfrec.io.results.result_maps import grid_of_result, leave_out_blanks

    grid = surface.grid
    for folder in filter(Path.is_dir, folders):  # and not a bare surface.npz
        own, before = grid_of_result(folder), np.count_nonzero(counted)
        if not (own.same_frame(grid) and own.same_crs(grid.crs)):
            raise InputError(f"{folder}: it is in another frame or CRS. Make it again with --like {folders[0]}.")
        leave_out_blanks(folder, grid, counted)
        if not counted.any():
            raise InputError(f"{folder}: it is blank in all of {name}. Check the coordinates.")
        if lost := 1 - np.count_nonzero(counted) / before:
            warn(f"{folder}: it is blank in {lost:.1%} of {name}, so only the other part counts.")
    return counted


def _profile(surface: "Surface", corners: list[float], plot: Path | None) -> list[dict[str, Any]]:
    from surfrec.measure import profile

    if len(corners) % 2:
        raise InputError("--profile takes an x and a y for each corner.")
    distance, places, along = profile(surface, list(zip(corners[::2], corners[1::2], strict=True)))
    if plot:
        from surfrec.view.figures.charts import profile_figure
        from surfrec.view.figures.colour_bars import save_figure

        save_figure(profile_figure(distance, *along, surface.grid), plot)
    return _rows({"distance": distance, "x": places[:, 0], "y": places[:, 1]}, along)


def _other_surface(folder: Path, surface: "Surface", result: Path, memory: float, is_aligned: bool) -> "Surface":
    """Open the result to measure against, on the cells of the first. It keeps its own unit.

    One that is too large for that stays on its own cells, and is interpolated as it is read.
    """
    from surfrec.camera import Camera
    from surfrec.tiles.plan import fits_in_memory

    other = _opened(folder, memory)
    fits = all(fits_in_memory(each.grid, Camera.bytes_per_cell, memory) for each in (surface, other))
    if is_aligned and not fits:
        warn(f"--stable solves each result whole, which takes more than {memory:g} GB for these.")
    if other.grid.same_frame(surface.grid) and not other.grid.matches(surface.grid) and (fits or is_aligned):
        other = other.regrid(replace(surface.grid, unit=other.grid.unit))
    if {source["digest"] for source in other.sources} & {source["digest"] for source in surface.sources}:
        warn(f"{result} and {folder} share data, so their errors are alike, and the interval is too wide.")
    return other


def _rows(columns: dict[str, Any], estimate: Any) -> list[dict[str, Any]]:
    from surfrec.io.exports.volume_tables import interval_record

    return [
        {name: float(each[k]) for name, each in columns.items()} | interval_record(*pair)
        for k, pair in enumerate(zip(*estimate, strict=True))
    ]


def _lines(found: dict[str, Any]) -> Iterator[str]:
    from surfrec.geometry.units import metres_in
    from surfrec.io.results.summary_text import error_rows, interval_text

    unit, ground = found["unit"], found["ground_unit"]
    if metres_in(unit) and ground:
        yield f"Heights are in {unit}, distances in {ground}, and volumes in {unit}³."
    else:
        yield f"Heights are in {unit or 'the unit of the data'}, and volumes in that times ground area."
    for name, value in found.items():
        if name == "note":
            yield value
        if name == "regions":
            yield from _table(value) if len(value) > 1 else ()
            continue
        if name == "alignment":
            yield from (f"alignment, {part}: {size}" for part, size in error_rows(value))
            continue
        for row in value if isinstance(value, list) else [value] * isinstance(value, dict):
            label = f"at {row['x']:.9g}, {row['y']:.9g}" if "x" in row else name.replace("_", " ")
            if row["value"] is None:
                yield f"{label}: off the surface"
                continue
            least = 0.0 if name in ("volume_above", "volume_below") else -math.inf
            yield f"{label}: {interval_text(row['value'], row['sigma'], least)}"


def _table(regions: list[dict[str, Any]]) -> Iterator[str]:
    from surfrec.io.results.summary_text import interval_text, to_digits

    rows = [["region", "area", "above", "below", "net volume"]]
    for each in regions:
        if "problem" in each:
            rows.append([each["name"], "", "", "", "not measured: see the warning"])
            continue
        above, below, net = (
            interval_text(each[key]["value"], each[key]["sigma"])
            for key in ("volume_above", "volume_below", "net_volume")
        )
        rows.append([each["name"], to_digits(each["area"], 4), above.partition(" (")[0], below.partition(" (")[0], net])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield ""
    yield from ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
