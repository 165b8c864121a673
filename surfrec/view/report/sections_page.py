"""The report as a whole: its headline and its warnings, the 3D view, and the sections below that."""

from collections.abc import Mapping
from typing import Any

from surfrec.io.results.result_maps import Maps
from surfrec.view.report.headline import field_headline, solid_headline
from surfrec.view.report.sections import maps_sections
from surfrec.view.report.sections_budget import budget_section
from surfrec.view.report.sections_solid import solid_sections
from surfrec.view.samples import Samples
from surfrec.view.scenes.scene import Scene
from surfrec.view.scenes.solid_scene import SolidScene
from surfrec.view.web import markup
from surfrec.view.web.html_page import page_of


def report_page(summary: Mapping[str, Any], scene: Scene, samples: Samples, maps: Maps | None, still: str) -> str:
    """A result with a solid and a height field opens on the solid, and has the maps further down."""
    headlines, sections = [], []
    if isinstance(scene, SolidScene):
        headlines.append(solid_headline(scene.solid, summary["solid"]["sources"]))
        sections += [*budget_section(summary["solid"]), *solid_sections(scene)]
    if maps is not None:
        sources, errors = summary.get("sources", []), summary.get("errors", [])
        headline = field_headline(maps, sources, errors, is_relative=summary.get("relative", False))
        if headlines:
            sections += [markup.heading("The height field"), markup.text(headline)]
            sections += budget_section(summary, "Where the height field's sigma comes from")
        else:
            headlines.append(headline)
            sections += budget_section(summary)
        sections += maps_sections(maps, summary)

    warnings = [markup.text(f"Warning: {each}", "warning") for each in summary.get("warnings", [])]
    above = ["<h1>Reconstructed surface</h1>", markup.text(headlines[0], "headline"), *warnings]
    return page_of(scene, samples, above="\n".join(above), below="\n".join(sections), still=still)
