"""Parts of a summary in words, for `info` and the report: errors, control, and the error budget with its remedy."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from surfrec.io.files import some_of

_MODES_WITH_UNITS = ("offset", "tilt_east", "tilt_north", "shift_east", "shift_north")  # others are in prior sigmas

_BETTER_DATA = "more measurements or more precise ones, such as photographs from nearer by"
_FILLING = "measuring the places that have no data"
_MORE_IMAGES = "further images, from other places or in other light"
_SOME_POINTS = "to add precisely surveyed points, as far apart as the site allows and in its middle"
_MANY_POINTS = "more surveyed points, spread over the whole area"

_CAUSES = {  # each one's name, and its remedy
    "noise": ("Noise, and detail that is too fine for the data", _BETTER_DATA),
    "gaps": ("Gaps, where nothing was measured", _FILLING),
    "neighbours": ("Matching error, correlated between pixels", _MORE_IMAGES),
    "pattern": ("Broad patterns of error", _SOME_POINTS),
    "view": ("Error that each view has as a whole", _MORE_IMAGES),
    "bias": ("Error that all views have in common", "a calibrated sensor, or photographs from nearer by"),
    "field": ("Smooth systematic error", _MANY_POINTS),
    "false_relief": ("False relief, such as vegetation", _MANY_POINTS),
    "offset": ("Overall height", _SOME_POINTS),
    "tilt": ("Tilt", _SOME_POINTS),
    "shift": ("Horizontal position", _SOME_POINTS),
    "turn": ("Yaw", _SOME_POINTS),
    "scale": ("Overall size", "longer scale bars, or precisely surveyed points far apart"),
    "relief": ("Scale of the heights", _SOME_POINTS),
    "rig": ("The two cameras' alignment", "a new calibration of the rig, or a few measured distances"),
    "bend": ("Doming, as from a lens model", _SOME_POINTS),
}
_NEGLIGIBLE = 0.005  # of sigma
_MODE_NAMES = {"bowl": "doming", "turn": "yaw"}  # the field's words for two stored names

BudgetRecords = Sequence[Mapping[str, Any]]  # as `describe_budget` gives them


def to_digits(value: float, digits: int = 2) -> str:
    """Round to significant digits, without an exponent at everyday sizes."""
    return f"{float(f'{value:.{digits}g}'):.12g}"


def interval_text(value: float, sigma: float, least: float = -math.inf) -> str:
    """Give a value to the digits that its sigma leaves, with its 95% interval, which ends at the least it can be."""
    digits = min(max(2 + int(math.log10(max(abs(value) / (sigma or 1), 1)) + 0.5), 2), 12)
    middle, low, high = (to_digits(max(value + k * sigma, least), digits) for k in (0, -1.96, 1.96))
    return f"{middle} ± {to_digits(sigma)} (95%: {low} to {high})"


def solid_in_words(solid: Mapping[str, Any]) -> str:
    unit = f" {solid['unit']}" if solid["unit"] else ""
    kind = f"a closed solid, {solid['inferred_share']:.1%} inferred," if solid["closed"] else "a solid"
    return (
        f"{kind} of {solid['vertices']:,} vertices from voxels of {solid['voxel']:g}{unit}, "
        f"with a median sigma of {solid['median_sigma']:.2g}{unit}"
    )


def scale_lines(solid: Mapping[str, Any]) -> list[str]:
    """Say how well any scale bars give a solid its size."""
    if not (scale := solid.get("scale")):
        return []
    bars = scale["bars"]
    misses = [f"  {bar['name']}: {bar['length']:g} {bar['unit']}, found {bar['residual']:+.2g}" for bar in bars]
    head = f"Its size is known to ±{to_digits(100 * scale['sigma'])}%, from {len(bars)} scale bar"
    return [f"{head}s:", *misses] if len(bars) > 1 else [f"{head}. A second one would check it."]


def titled_errors(errors: Sequence[Mapping[str, Any]]) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Give a title and the rows for each group, after those of any that were merged into it."""
    for number, error in enumerate(errors, 1):
        for member in error["merged"]:
            yield f"{', '.join(member['sources'])}, before it was merged", error_rows(member)
        yield f"{', '.join(error['sources'])} (group {number})", error_rows(error)


def error_rows(error: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the name and the size of each part of one group's error."""
    rows = []
    for name, mode in error["modes"].items():
        is_fraction = name == "scale" and error.get("rescaled")  # photographs have a mode of that name too
        unit = "" if name in _MODES_WITH_UNITS or is_fraction else " of what was expected"
        rows.append((_MODE_NAMES.get(name, name.replace("_", " ")), f"{mode['value']:.3g} ± {mode['sigma']:.2g}{unit}"))
    if field := error["field"]:
        rows.append(("smooth field", f"sigma {field['sigma']:.2g} over a length of {field['length']:.3g}"))
        if field["white"]:
            rows.append(("from cell to cell", f"sigma {field['white']:.2g}, beyond the noise"))
    if any(error["false_relief"]):
        rows.append(
            (
                "false relief",
                ", ".join(f"{fraction:.0%}" for fraction in error["false_relief"]) + ", from fine to broad",
            )
        )
    return rows


def control_of(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the verdicts on surveyed points: those that were marked in photographs, and then the unmarked ones."""
    holders = [*summary.get("sources", []), *summary.get("errors", [])]
    in_order = (
        sorted(each.get("control", []), key=lambda point: (point.get("name", ""), point["x"])) for each in holders
    )
    latest = {(point.get("name"), point["x"], point["y"]): point for each in in_order for point in each}
    return list(latest.values())  # each group of images holds its own verdict on the same points


def control_rows(verdicts: Sequence[Mapping[str, Any]]) -> list[tuple[str, str]]:
    """Return each point's name and residual. A marked one has it to the east and the north too."""
    rows = []
    for each in verdicts:
        sizes = [each[key] if isinstance(each[key], list) else [each[key]] for key in ("residual", "sigma")]
        axes = ("up",) if len(sizes[0]) == 1 else ("east", "north", "up")[: len(sizes[0])]
        text = ", ".join(f"{off:+.3f} ± {sigma:.3f} {axis}" for off, sigma, axis in zip(*sizes, axes, strict=True))
        rows.append((each.get("name") or f"{each['x']:.9g}, {each['y']:.9g}", text + "; not used" * (not each["used"])))
    return rows


def budget_rows(budget: BudgetRecords) -> list[tuple[str, float]]:
    """Return the name and the fraction of each cause. Systematic errors that round to nothing are summed."""
    rows, slight = [], 0.0
    for each in budget:
        if each["share"] >= _NEGLIGIBLE or each["cause"] in ("noise", "gaps"):
            rows.append((_name_of(each), each["share"]))
        else:
            slight += each["share"]
    if slight:
        rows.append(("All other systematic errors", slight))
    return rows


def best_remedy(budget: BudgetRecords) -> str:
    """Say what would help most. One remedy may serve several causes."""
    fractions: Counter[str] = Counter()
    for each in budget:
        fractions[_words_for(each["cause"])[1]] += each["share"]
    remedy, fraction = fractions.most_common(1)[0]
    return f"What would help most is {remedy}. That addresses the cause of {fraction:.0%} of sigma."


def _name_of(entry: Mapping[str, Any]) -> str:
    name = _words_for(entry["cause"])[0]
    return f"{name} ({some_of(entry['sources'])})" if entry["sources"] else name


def _words_for(cause: str) -> tuple[str, str]:
    """A camera may name modes of its own."""
    return _CAUSES.get(cause, (f"The error “{cause.replace('_', ' ')}”", _SOME_POINTS))
