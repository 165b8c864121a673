"""What a report says of a surface that was surveyed several times: the dates, and the volumes gained and lost."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any

from surfrec.geometry.units import metres_in
from surfrec.grid import Grid
from surfrec.view.colour_maps import ground_unit_of, height_unit_of
from surfrec.view.quantities import estimate_text
from surfrec.view.report.brief import Brief, name_of
from surfrec.view.web import markup

EpochLines = Sequence[Mapping[str, Any]]  # what a summary says of each epoch
_VOLUMES = ("gained", "lost", "net")
_MAX_NAMES = 6


def date_of(line: Mapping[str, Any]) -> str:
    """An epoch's folder ends in its date, if it has one."""
    date = PurePosixPath(line["folder"]).name.partition("-")[2]
    return f"{date[:10]} {date[11:13]}:{date[13:15]}".removesuffix(" :") if date else f"time {line['time']:g}"


def with_changes(brief: Brief, lines: EpochLines, grid: Grid) -> Brief:
    if len(lines) < 2:
        return brief
    names = ((name_of(line["survey"]), date_of(line)) for line in lines)
    surveys = [name if date in name else f"{name} ({date})" for name, date in names]
    surveys = surveys if len(surveys) <= _MAX_NAMES else [surveys[0], "…", *surveys[-2:]]
    last, volumes = lines[-1], ", ".join(f"{name} {_volume(lines[-1], name, grid)}" for name in _VOLUMES)
    facts = {
        "Made from": f"{len(lines)} surveys: {', '.join(surveys)}",
        "Last change": f"Since {date_of(lines[-2])}: {volumes}. "
        f"It is significant in {last['share_changed']:.1%} of the cells.",
    }
    return Brief("Change", f"{date_of(lines[0])} to {date_of(last)}", facts | brief.facts | facts)


def change_sections(lines: EpochLines, grid: Grid) -> list[str]:
    if len(lines) < 2:
        return []
    rows = [
        [
            date_of(before),
            date_of(line),
            *(_volume(line, name, grid) for name in _VOLUMES),
            f"{line['share_changed']:.1%}",
        ]
        for before, line in pairwise(lines)
    ]
    how = "These are the volumes above and below the earlier surface, where both surveys have data."
    return [
        markup.section(
            "Gain and loss",
            markup.text(how),
            markup.table(["From", "To", "Gained", "Lost", "Net", "Cells changed"], rows),
        )
    ]


def _volume(line: Mapping[str, Any], name: str, grid: Grid) -> str:
    value, sigma, ground = line[name]["value"], line[name]["sigma"], ground_unit_of(grid)
    if metres_in(grid.unit) and metres_in(ground):
        return estimate_text(value, sigma, grid.unit, power=3)
    return estimate_text(value, sigma, None, unknown=f"{ground}² × {height_unit_of(grid)}")
