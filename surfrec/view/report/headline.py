"""A result in four plain sentences: what it is, how well its shape and its position are known, and what is inferred."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.pose_error import COREGISTERED
from surfrec.cameras.adjustment.scale_bars import scale_record
from surfrec.grid import frame_of
from surfrec.io.results.result_maps import Maps
from surfrec.io.results.summary_text import to_digits
from surfrec.solids.mesh import SolidMesh
from surfrec.view.colour_maps import NO_UNIT, ground_unit_of, height_unit_of, readable_unit

Records = Sequence[Mapping[str, Any]]

_KINDS = {"height": "digital surface model (DSM)", "depth": "depth map", "disparity": "disparity map"}
_PLACED_BY = {"control": "surveyed points", "GPS": "GPS", "RTK": "RTK", "RPCs": "the satellites' models"}
_MAX_NAMES = 4
_UNPLACED = "Its size and position are only as good as the camera poses that define its frame, and sigma omits that."


def field_headline(maps: Maps, sources: Records, errors: Records, *, is_relative: bool) -> str:
    grid, sigma = maps.grid, maps.rasters.get("shape_sigma", maps.sigma)
    is_shown = np.isfinite(maps.values)
    factor, unit = readable_unit(ground_unit_of(grid), cell := grid.spacing[0] / maps.stride)
    cells = "" if unit == "px" else f" in cells of {factor * cell:.3g} {unit}"
    datum = f" above {name}" if (name := frame_of(grid).datum) else ""
    made_from = _listed([f"{_short(each['name'])} ({each['measurements']:,} measurements)" for each in sources])
    sentences = [f"This is a {_KINDS[maps.quantity]}{datum}{cells}, made from {made_from}."]
    if not is_shown.any():
        return f"{sentences[0]} All its cells were left blank."
    return " ".join(
        [
            *sentences,
            _shape_sentence(sigma[is_shown], grid.unit, height_unit_of(grid)),
            _field_position(maps, sources, errors, is_relative),
            _inferred_sentence(float(np.mean(maps.rasters["support"][is_shown] == 0)), "its cells"),
        ]
    )


def solid_headline(solid: SolidMesh, sources: Records) -> str:
    unit = solid.setting.unit
    made_from = _listed([f"{_short(each['name'])} ({each['views']:,} views)" for each in sources])
    position = _UNPLACED
    if bases := [_PLACED_BY[error.basis] for error in solid.pose_errors if error.basis in _PLACED_BY]:
        whole = _typical_difference(solid.sigma, solid.shape_sigma)
        position = f"Its position is known to ±{_length(whole, unit, NO_UNIT)}, from {bases[-1]}."
    elif any(error.basis == COREGISTERED for error in solid.pose_errors):
        whole = _typical_difference(solid.sigma, solid.shape_sigma)
        position = f"It was co-registered to another solid, to within ±{_length(whole, unit, NO_UNIT)}."
    if scale := scale_record(solid.pose_errors):
        position = f"Its size is known to ±{to_digits(100 * scale['sigma'])}%, from scale bars."
    return " ".join(
        [
            f"This is {'a closed' if solid.is_closed else 'an open'} mesh of {len(solid.points):,} vertices, "
            f"made from {made_from}.",
            _shape_sentence(solid.shape_sigma, unit, NO_UNIT),
            position,
            _inferred_sentence(solid.inferred_fraction, "its area"),
        ]
    )


def _shape_sentence(sigma: FloatArray, unit: str | None, unknown: str) -> str:
    typical, worst = (_length(size, unit, unknown) for size in np.percentile(sigma, [50, 95]))
    return (
        f"Its shape is typically known to ±{typical}, and worse than ±{worst} in one place of twenty "
        "(± is one sigma: the truth should lie within two sigmas 95% of the time)."
    )


def _field_position(maps: Maps, sources: Records, errors: Records, is_relative: bool) -> str:
    grid = maps.grid
    placed_by = next((source["placed_by"] for source in reversed(sources) if "placed_by" in source), None)
    if is_relative:
        return f"Only slopes were seen, so its {'distance and size are' if grid.view else 'overall height is'} unknown."
    if grid.view or maps.quantity == "disparity":
        return "Its position is relative to the camera, whose calibration is taken as given."
    if placed_by == "poses" and len(errors) == len(sources):
        return _UNPLACED
    if "shape_sigma" not in maps.rasters:
        return "Its position is taken from the data as given, so sigma omits any offset that they all share."

    up = _length(_typical_difference(maps.sigma, maps.rasters["shape_sigma"]), grid.unit, height_unit_of(grid))
    if len(errors) < len(sources) and placed_by != "control":
        return f"Its overall height and tilt are known to ±{up}, relative to the most trusted of the data."
    shift = errors[-1]["modes"].get("shift_east") if errors else None
    across = f" and ±{_length(shift['sigma'], ground_unit_of(grid), '')} sideways" if shift else ""
    basis = f", from {_PLACED_BY[placed_by]}" if placed_by in _PLACED_BY else ""
    return f"Its position is known to ±{up} in height{across}{basis}."


def _inferred_sentence(fraction: float, whole: str) -> str:
    if not fraction:
        return "All of it was measured, and nothing is inferred."
    amount = "Under 1%" if fraction < 0.01 else "Over 99%" if 0.99 < fraction < 1 else f"{fraction:.0%}"
    return f"{amount} of {whole} had no measurement, and the surface there is inferred from its surroundings."


def _typical_difference(sigma: FloatArray, shape_sigma: FloatArray) -> float:
    return float(np.sqrt(max(np.nanmedian(sigma**2 - shape_sigma**2), 0)))


def _length(size: float, unit: str | None, unknown: str) -> str:
    factor, shown = readable_unit(unit, size, unknown)
    number = to_digits(factor * size)
    return f"{number} {shown}" if shown != NO_UNIT else f"{number} in {shown}"


def _short(name: str) -> str:
    """A source that is named for its folder has the whole path."""
    return Path(name).name if Path(name).is_absolute() else name


def _listed(names: list[str]) -> str:
    if len(names) > _MAX_NAMES:
        names = [*names[: _MAX_NAMES - 1], f"{len(names) - _MAX_NAMES + 1} more sources"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "the surveys so far"
