"""The report: a brief beside the 3D view, then what a client asks about, and under that the folded details."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from surfrec.engine.posterior.belief import Belief
from surfrec.exceptions import InputError
from surfrec.io.images.pixels import PHOTOGRAPH_SUFFIXES
from surfrec.io.photographs.exif import tags_of
from surfrec.io.results.folder import ORTHOPHOTO, read_summary
from surfrec.io.results.photographs_npz import is_map_of_site
from surfrec.io.results.solid_result import load_mesh
from surfrec.io.results.summary_text import best_remedy
from surfrec.reconstruction import Reconstruction
from surfrec.view.figures.map_figures import orthophoto_figure
from surfrec.view.figures.preview import preview_figure
from surfrec.view.quantities import amount_text
from surfrec.view.reconstructions import SolidReconstruction, StoredField
from surfrec.view.report import details, sections
from surfrec.view.report.brief import Brief
from surfrec.view.report.changes import change_sections, date_of, with_changes
from surfrec.view.scenes.scene import PREVIEW_CELLS
from surfrec.view.web import markup
from surfrec.view.web.html_page import page_of
from surfrec.view.web.scene_json import PageModel

Summary = Mapping[str, Any]
_SIGMA = "Each ± is one standard deviation, or sigma. The truth should lie within two of them 95% of the time."


class _Contents(NamedTuple):
    """What the report says of the reconstruction that it shows. `maps` are pictures by the name of their layer."""

    shown: Reconstruction
    brief: Brief
    first: list[str]
    maps: dict[str, str]
    rest: list[str]
    details: list[str]


def draw_report(folder: Path, belief: Belief | None, memory: float) -> Callable[[], str]:
    """Write `preview.png`, and do the long work of the report. Return what gives its page.

    That may be called later, once the folder has its orthophoto.
    """
    summary = read_summary(folder)
    contents = _contents_of(folder, summary, belief)
    points = summary.get("checkpoints", {}).get("points", [])
    preview = preview_figure(contents.shown.scene(PREVIEW_CELLS))
    preview.savefig(folder / "preview.png")
    still = markup.figure(preview, "the surface and its sigma", "jpeg")
    model = PageModel(contents.shown, memory, [date_of(line) for line in summary.get("epochs", [])], points)

    def page() -> str:
        maps = contents.maps
        if maps and (orthophoto := _orthophoto_of(folder, summary)):
            picture = markup.captioned(orthophoto_figure(orthophoto, points), "Orthophoto")
            maps = {"texture": picture} | maps | {"texture": picture}
        warnings = [markup.text(each, "warning") for each in summary.get("warnings", [])]
        below = [
            *contents.first,
            markup.section("Maps", markup.gallery(maps.values())) if maps else "",
            *contents.rest,
            markup.folded(f"Warnings ({len(warnings)})", warnings),
            markup.folded("Details", contents.details),
        ]
        facts = markup.facts(contents.brief.facts) + markup.text(_SIGMA, "note")
        return page_of(model, title=contents.brief.title, beside=facts, below="\n".join(below), still=still)

    return page


def _contents_of(folder: Path, summary: Summary, belief: Belief | None) -> _Contents:
    """A solid goes before the height field beside it, unless that is the map of a flight."""
    record = summary.get("solid", {})
    solid = SolidReconstruction(load_mesh(folder), record["sources"]) if record else None
    field = StoredField(folder, belief)
    of_field = list(details.of_field(field.maps(PREVIEW_CELLS), summary)) if "grid" in summary else []
    if solid and not (of_field and is_map_of_site(folder)):
        scene = solid.scene(PREVIEW_CELLS)
        rest = [
            *sections.survey_sections(summary),
            *sections.budget_section(record),
            *sections.solid_sections(scene, record),
        ]
        of_field = [_beside("height field", field), *of_field] if of_field else []
        return _Contents(
            solid,
            _completed(solid.brief(), summary, record),
            [],
            {},
            rest,
            [*details.of_solid(scene, record), *of_field],
        )

    maps, epochs = field.maps(PREVIEW_CELLS), summary.get("epochs", [])
    return _Contents(
        field,
        with_changes(_completed(field.brief(), summary, summary), epochs, maps.grid),
        first=change_sections(epochs, maps.grid),
        maps=sections.map_pictures(maps, summary),
        rest=[*sections.survey_sections(summary), *sections.budget_section(summary)],
        details=[_beside("3D model", solid), *of_field] if solid else of_field,
    )


def _completed(brief: Brief, summary: Summary, holder: Summary) -> Brief:
    """Add what only the summary knows."""
    made_from, *rest = brief.facts.items()
    facts = dict([made_from, ("Date", _dates(summary)), *rest])
    found, unit = summary.get("checkpoints", {}).get("statistics", {}), summary.get("unit")
    if sizes := [
        f"{amount_text(found[key]['rmse'], unit, digits=2)} {key}" for key in ("horizontal", "vertical") if key in found
    ]:
        facts["Checkpoints"] = f"RMSE {' and '.join(sizes)}, at {len(summary['checkpoints']['points'])} points."
    if budget := holder.get("error_budget"):
        facts["To improve it"] = best_remedy(budget)
    if count := len(summary.get("warnings", [])):
        facts["Warnings"] = f"{count}, at the end of this page."
    return Brief(
        "Digital terrain model (DTM)" if summary.get("command") == "ground" else brief.kind, brief.subject, facts
    )


def _dates(summary: Summary) -> str:
    """The first and the last photograph tell when they were taken, if they are still where they were."""
    paths = [
        path for each in summary.get("inputs", []) if (path := Path(each["path"])).suffix.lower() in PHOTOGRAPH_SUFFIXES
    ]
    days = set()
    for path in paths[:1] + paths[-1:]:
        with suppress(InputError, OSError, ValueError):  # the last is for a photograph that tells no time
            days.add(date.fromordinal(1 + int(tags_of(path).seconds // 86400)).isoformat())
    taken = f"Photographed {' to '.join(sorted(days))}. " if days else ""
    return f"{taken}Processed {date.today().isoformat()}."


def _orthophoto_of(folder: Path, summary: Summary) -> Path | None:
    """A terrain model that was made from a result shows that one's."""
    inputs = [Path(each["path"]) for each in summary.get("inputs", [])] if summary.get("command") == "ground" else []
    homes = [folder, *(path.parent for path in inputs if path.name == "height.tif")]
    return next((home / ORTHOPHOTO for home in homes if (home / ORTHOPHOTO).exists()), None)


def _beside(name: str, other: Reconstruction) -> str:
    return markup.section(f"The {name} beside it", markup.facts(other.brief().facts))
