"""What a client reads first: what a result is, what it was made from, where it lies, its size and its accuracy."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.pose_error import COREGISTERED
from surfrec.cameras.adjustment.scale_bars import scale_record
from surfrec.geometry.map_frame import MapFrame
from surfrec.grid import frame_of
from surfrec.io.results.result_maps import Maps
from surfrec.io.results.summary_text import to_digits
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import GUESSWORK, area_of, volume_of
from surfrec.view.colour_maps import ground_unit_of, height_unit_of
from surfrec.view.quantities import NO_UNIT, amount_text, estimate_text, unit_for

Records = Sequence[Mapping[str, Any]]

_KINDS = {"height": "Digital surface model (DSM)", "depth": "Depth map", "disparity": "Disparity map"}
_PLACED_BY = {"control": "ground control points", "GPS": "GPS", "RTK": "RTK", "RPCs": "the satellites' RPC models"}
_NAMELESS = ("images", "photos", "photographs", "dcim", "jpg", "full")  # folders that take their parent's name
_MAX_NAMES = 4
_UNPLACED = "Only as good as the camera poses that define its frame. Sigma omits that."
_UNSCALED = "Unknown, as is its true size. Scale bars or ground control points would give those."


class Brief(NamedTuple):
    """The `kind` of a result, its `subject`, and its facts under their headings."""

    kind: str
    subject: str
    facts: dict[str, str]

    @property
    def title(self) -> str:
        return f"{self.kind}: {self.subject}" if self.subject else self.kind


def field_brief(maps: Maps, sources: Records, errors: Records, *, is_relative: bool) -> Brief:
    grid, sigma = maps.grid, maps.rasters.get("shape_sigma", maps.sigma)
    is_shown, ground = np.isfinite(maps.values), ground_unit_of(grid)
    extent = _sides(np.multiply(grid.shape[::-1], grid.spacing), ground)
    cells = "" if ground == "px" else f", in cells of {amount_text(grid.spacing[0] / maps.stride, ground, digits=2)}"
    facts = {"Made from": _made_from(sources), "CRS": _crs(frame_of(grid)), "Size": extent + cells}
    if is_shown.any():
        is_measured = is_shown & (maps.rasters["support"] > 0)
        facts["Accuracy"] = _accuracy(
            sigma[is_measured if is_measured.any() else is_shown], grid.unit, height_unit_of(grid)
        )
        facts["Position"] = _field_position(maps, sources, errors, is_relative)
        facts["Measured"] = _measured(float(np.mean(maps.rasters["support"][is_shown] == 0)), "its cells")
    else:
        facts["Measured"] = "All its cells were left blank."
    return Brief(_KINDS[maps.quantity], _subject(sources), facts)


def solid_brief(solid: SolidMesh, sources: Records) -> Brief:
    setting, unit = solid.setting, solid.setting.unit
    facts = {"Made from": _made_from(sources)}
    if (frame := MapFrame.of(setting.crs, unit)).is_on_map:
        facts["CRS"] = _crs(frame)
    facts["Size"] = f"{_sides(_extent_of(solid), unit)} (long, wide, high)"
    if solid.is_closed:
        facts["Volume"] = estimate_text(*volume_of(solid), unit, power=3)
    facts["Area"] = estimate_text(*area_of(solid), unit, power=2) + ("" if solid.is_closed else ", of an open mesh")
    facts["Accuracy"] = _accuracy(solid.shape_sigma[~solid.inferred], unit, NO_UNIT)
    if scale := scale_record(solid.pose_errors):
        facts["Scale"] = f"Known to ±{to_digits(100 * scale['sigma'])}%, from scale bars."
    else:
        facts["Position"] = _solid_position(solid)
    facts["Measured"] = _measured(solid.inferred_fraction, "its area")
    if solid.inferred_fraction > GUESSWORK:
        facts["Caution"] = "So much is inferred that the true volume and area may lie outside their intervals."
    return Brief("3D model", _subject(sources), facts)


def _extent_of(solid: SolidMesh) -> FloatArray:
    """Return its length, width and height. As with calipers, the width is the least of any horizontal direction."""
    from scipy.spatial import ConvexHull

    points = (solid.points - solid.points[0]) @ solid.setting.upright_axes().T
    outline, angles = points[ConvexHull(points[:, :2], qhull_options="QJ").vertices, :2], np.radians(np.arange(180))
    widths = np.ptp(outline @ [np.cos(angles), np.sin(angles)], axis=0)
    return np.array([widths[widths.argmin() - 90], widths.min(), np.ptp(points[:, 2])])


def _subject(sources: Records) -> str:
    names = dict.fromkeys(name_of(each["name"]) for each in sources)
    return next(iter(names)) if len(names) == 1 else ""


def name_of(source: str) -> str:
    """A source that is named for its file or its folder has the whole path."""
    path = Path(source)
    return (path.parent.name if path.name.lower() in _NAMELESS else path.name) or source


def _made_from(sources: Records) -> str:
    def described(source: Mapping[str, Any]) -> str:
        if "views" not in source:
            return f"{source['measurements']:,} measurements in {name_of(source['name'])}"
        is_depth = source.get("sensor") or ("measurements" in source and "placed_by" not in source)
        return f"{source['views']:,} {'depth frames' if is_depth else 'photographs'} in {name_of(source['name'])}"

    names = [described(each) for each in sources]
    if len(names) > _MAX_NAMES:
        names = [*names[: _MAX_NAMES - 1], f"{len(names) - _MAX_NAMES + 1} more sources"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]])) or "the surveys so far"


def _crs(frame: MapFrame) -> str:
    if not frame.is_on_map:
        return "None: it is in a frame of its own."
    code = frame.horizontal_part.to_authority()
    heights = f"Heights are above {frame.datum}." if frame.datum else "The data name no vertical datum."
    return f"{frame.place}{' (' + ':'.join(code) + ')' if code else ''}. {heights}"


def _sides(sides: FloatArray, unit: str | None) -> str:
    factor, name, _ = unit_for(sides.max(), unit)
    return " × ".join(f"{float(to_digits(factor * each, 3)):,g}" for each in sides) + f" {name}"


def _accuracy(sigma: FloatArray, unit: str | None, unknown: str) -> str:
    typical, worst = (_sigma(size, unit, unknown) for size in np.percentile(sigma, [50, 95]))
    return f"Its measured shape is typically known to {typical}, and to {worst} or better in 95% of places."


def _solid_position(solid: SolidMesh) -> str:
    bases, unit = [error.basis for error in solid.pose_errors], solid.setting.unit
    whole = _sigma(_typical_difference(solid.sigma, solid.shape_sigma), unit, NO_UNIT)
    if placed_by := [_PLACED_BY[each] for each in bases if each in _PLACED_BY]:
        return f"Known to {whole}, from {placed_by[-1]}."
    if unit is None:
        return _UNSCALED
    return f"Co-registered to another model, to {whole}." if bases == [COREGISTERED] else _UNPLACED


def _field_position(maps: Maps, sources: Records, errors: Records, is_relative: bool) -> str:
    grid = maps.grid
    placed_by = next((source["placed_by"] for source in reversed(sources) if "placed_by" in source), None)
    if is_relative:
        return f"Only slopes were seen, so its {'distance and size are' if grid.view else 'overall height is'} unknown."
    if grid.view or maps.quantity == "disparity":
        return "Relative to the camera, whose calibration is taken as given."
    if placed_by == "poses" and len(errors) == len(sources):
        return _UNPLACED if grid.unit else _UNSCALED
    if "shape_sigma" not in maps.rasters:
        return "Taken from the data as given, so sigma omits any offset that they all have."

    up = _sigma(_typical_difference(maps.sigma, maps.rasters["shape_sigma"]), grid.unit, height_unit_of(grid))
    if len(errors) < len(sources) and placed_by != "control":
        return f"Its overall height and tilt are known to {up}, relative to the most trusted of the data."
    shift = errors[-1]["modes"].get("shift_east") if errors else None
    across = f" and {_sigma(shift['sigma'], ground_unit_of(grid), '')} horizontally" if shift else ""
    basis = f", from {_PLACED_BY[placed_by]}" if placed_by in _PLACED_BY else ""
    return f"Known to {up} in height{across}{basis}."


def _measured(inferred: float, whole: str) -> str:
    if not inferred:
        return f"All of {whole}."
    amount = "Over 99%" if inferred < 0.01 else "Under 1%" if 0.99 < inferred < 1 else f"{1 - inferred:.0%}"
    return f"{amount} of {whole}. The rest is inferred from its surroundings, with a larger sigma."


def _typical_difference(sigma: FloatArray, shape_sigma: FloatArray) -> float:
    return float(np.sqrt(max(np.nanmedian(sigma**2 - shape_sigma**2), 0)))


def _sigma(size: float, unit: str | None, unknown: str) -> str:
    return "±" + amount_text(size, unit, unknown=unknown, digits=2)
