"""The report's text, tables and charts: a chapter on the solid, one on the height field, or both."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from surfrec.io.results.result_maps import Maps
from surfrec.io.results.summary_text import (
    best_remedy,
    budget_rows,
    control_of,
    control_rows,
    interval_text,
    titled_errors,
)
from surfrec.io.results.survey_accuracy import accuracy_rows, accuracy_verdict, checkpoint_rows, flight_rows
from surfrec.reconstruction import Reconstruction
from surfrec.solids.mesh_measures import area_of, volume_of
from surfrec.source import RESIDUAL_EDGES
from surfrec.view.colour_maps import digits_for, ground_unit_of, height_unit_of, layer_names, readable_unit
from surfrec.view.figures import charts
from surfrec.view.figures.map_figures import maps_figure
from surfrec.view.reconstructions import SolidReconstruction, StoredField
from surfrec.view.scenes.scene import PREVIEW_CELLS, Samples, Scene
from surfrec.view.scenes.solid_scene import SolidScene
from surfrec.view.web import markup
from surfrec.view.web.html_page import page_of


class Chapter(NamedTuple):
    """What the report says of one reconstruction. `record` is the part of the summary that holds its error budget."""

    name: str
    reconstruction: Reconstruction
    record: Mapping[str, Any]
    sections: list[str]


def solid_chapter(solid: SolidReconstruction, record: Mapping[str, Any]) -> Chapter:
    return Chapter("solid", solid, record, solid_sections(solid.scene(PREVIEW_CELLS)))


def field_chapter(field: StoredField, summary: Mapping[str, Any]) -> Chapter:
    return Chapter("height field", field, summary, maps_sections(field.maps(PREVIEW_CELLS), summary))


def report_page(chapters: list[Chapter], warnings: list[str], scene: Scene, samples: Samples, still: str) -> str:
    """Return the report. It opens on the first chapter's headline and 3D view, and has any other further down."""
    first, *others = chapters
    above = ["<h1>Reconstructed surface</h1>", markup.text(first.reconstruction.headline(), "headline")]
    above += [markup.text(f"Warning: {each}", "warning") for each in warnings]
    below = [*budget_section(first.record), *first.sections]
    for chapter in others:
        below += [markup.heading(f"The {chapter.name}"), markup.text(chapter.reconstruction.headline())]
        below += [*budget_section(chapter.record, f"Where the {chapter.name}'s sigma comes from"), *chapter.sections]
    return page_of(scene, samples, above="\n".join(above), below="\n".join(below), still=still)


def budget_section(holder: Mapping[str, Any], title: str = "Where sigma comes from") -> list[str]:
    """`holder` is a summary, or its part on a solid."""
    if not (budget := holder.get("error_budget")):
        return []
    return [
        markup.heading(title),
        markup.text(f"These are the causes of the average sigma. {best_remedy(budget)}"),
        markup.bars(budget_rows(budget)),
    ]


def maps_sections(maps: Maps, summary: Mapping[str, Any]) -> list[str]:
    legend = "White is blank. Support counts the measurements in a cell, and where it is 0 the surface is inferred."
    if "level" in maps.rasters:
        legend += " The level of the basis is 0 where every cell is stored, and each level above halves the detail."
    return [
        markup.heading("Maps"),
        markup.text(" ".join([legend, *_tails(summary.get("sources", []))])),
        _gallery(maps, [name for name in layer_names(maps) if name != "shape_sigma"]),
        *_survey(summary),
        *_errors(maps, summary.get("errors", [])),
        *_control(control_of(summary)),
        *_learning(maps, summary),
        *_residuals(summary.get("sources", [])),
        markup.heading("Inputs"),
        markup.table(
            ["Data", "Values", f"Noise ({_state_unit(maps)})", "Set aside"],
            map(_source_row, summary.get("sources", [])),
        ),
        markup.table(["File"], ([each["path"]] for each in summary.get("inputs", []))),
    ]


def _tails(sources: Sequence[Mapping[str, Any]]) -> Iterable[str]:
    """Warn that image cameras' rare errors lie further out than a normal distribution would put them."""
    from scipy.special import stdtrit

    if tails := min((source["error_tails"] for source in sources if "error_tails" in source), default=None):
        sigmas = 1.96 * stdtrit(tails, 0.995) / stdtrit(tails, 0.975)
        yield f"Errors from images have heavy tails: 95% lie within two sigmas, but it takes {sigmas:.0f} to hold 99%."


def _gallery(maps: Maps, layers: Sequence[str]) -> str:
    return markup.gallery(markup.figure(maps_figure(maps, [name]), f"a map of {name}", "jpeg") for name in layers)


def _survey(summary: Mapping[str, Any]) -> Iterable[str]:
    if checked := summary.get("checkpoints"):
        how = "These targets were kept out of the adjustment. A residual is what was found, minus what was surveyed."
        yield markup.heading("Checkpoints") + markup.text(" ".join([how, *accuracy_verdict(checked)]))
        if rows := accuracy_rows(checked, summary["unit"] or ""):
            yield markup.table(["Accuracy", "Root mean square error"], rows)
        yield markup.table(["Point", "Residual ± predicted sigma"], checkpoint_rows(checked))
    if rows := list(flight_rows(summary)):
        yield markup.heading("The flight") + markup.table(["Of the photographs", "Value"], rows)


def _control(verdicts: Sequence[Mapping[str, Any]]) -> list[str]:
    if not verdicts:
        return []
    how = "Each point was left out in turn. Its residual is the surface that the others give, minus the point."
    return [
        markup.heading("Control"),
        markup.text(how),
        markup.table(["Point", "Residual ± sigma"], control_rows(verdicts)),
    ]


def _errors(maps: Maps, errors: Sequence[Mapping[str, Any]]) -> list[str]:
    if not errors:
        return []
    parts = [
        markup.heading("Systematic errors"),
        markup.text(
            "Each was taken out of its source, and its remaining uncertainty is in sigma. Offsets and shifts are "
            "lengths, and tilts are slopes. Any other error is given in multiples of the size that was expected of "
            "it, so 0 ± 1 means that no other data have corrected it."
        ),
    ]
    parts += [markup.table([title, "Value ± sigma"], rows) for title, rows in titled_errors(errors)]
    if layers := [name for name in maps.rasters if name.startswith("field_") or name == "shape_sigma"]:
        parts.append(
            markup.text(
                "Shape sigma is sigma without the uncertainty of the surface's overall height and tilt."
                + " Each map of a field shows the smooth error of the group with its number."
                * (layers != ["shape_sigma"])
            )
        )
        parts.append(_gallery(maps, layers))
    return parts


def _learning(maps: Maps, summary: Mapping[str, Any]) -> Iterable[str]:
    if curve := summary.get("information"):
        yield markup.heading("Information learned")
        yield markup.text(
            f"The data taught {curve[-1]['bits']:,.0f} bits, stored in {curve[-1]['nodes']:,} nodes. Where the "
            "curve flattens, finer levels add little, and --max-nodes or --bit-price can drop them. "
            "A node is one stored number."
        )
        yield markup.figure(charts.information_figure(curve, ground_unit_of(maps.grid)), "bits learned against nodes")
    if octaves := summary.get("octaves"):
        how = (
            "learned from the data"
            if summary["prior"]["kind"] == "auto"
            else f"that of the {summary['prior']['kind']} prior"
        )
        yield markup.heading("Spectrum") + markup.text(f"How much relief is expected at each scale. It is {how}.")
        unit = _state_unit(maps)
        yield markup.figure(charts.spectrum_figure(octaves, ground_unit_of(maps.grid), unit), "amplitude against scale")


def _residuals(sources: Sequence[Mapping[str, Any]]) -> Iterable[str]:
    yield markup.heading("Is sigma the right size?")
    checks = [source["residuals"] for source in sources if "residuals" in source]
    if not checks:
        yield markup.text("No residuals were kept for these data. Use surfrec compare with independent check points.")
        return
    counts = np.sum([check["histogram"] for check in checks], axis=0)
    within = np.average([check["within95"] for check in checks], weights=[sum(check["histogram"]) for check in checks])
    verdict = "too small" if within < 0.9 else "on the large side" if within > 0.985 else "about right"
    yield markup.text(
        f"Each measurement was predicted from all the others, and {within:.1%} fell within the 95% interval. "
        f"By this check sigma is {verdict}. It cannot see error that neighbouring measurements share."
    )
    yield markup.figure(charts.residual_figure(RESIDUAL_EDGES, counts), "residuals in sigmas")


def _state_unit(maps: Maps) -> str:
    """In a view, the filter works on inverse depth."""
    return ("1/" if maps.grid.view else "") + height_unit_of(maps.grid)


def _source_row(source: Mapping[str, Any]) -> list[str]:
    noise = f"{source['noise']:.3g}" + " (estimated)" * source["noise_learned"]
    return [source["name"], f"{source['measurements']:,}", noise, f"{source['set_aside']:,}"]


def solid_sections(scene: SolidScene) -> list[str]:
    solid, unit = scene.solid, scene.solid.setting.unit
    sizes = [("Area" + f" ({unit}²)" * bool(unit), interval_text(*area_of(solid)))]
    if solid.is_closed:
        sizes.append(("Volume" + f" ({unit}³)" * bool(unit), interval_text(*volume_of(solid))))
    closure = (
        f"The mesh is watertight. {solid.inferred_fraction:.1%} of its area was not seen, and is inferred."
        if solid.is_closed
        else "The mesh holds only what was seen. --closed makes it watertight, and gives its volume."
    )
    digits = digits_for(solid.setting.distance / 10)
    views = [
        (str(number), *(", ".join(f"{x:.{digits}f}" for x in place) for place in view[:2]), f"{view.bits:,.0f}")
        for number, view in enumerate(scene.viewpoints, 1)
    ]
    factor, shown = readable_unit(unit, float(np.median(scene.sigma)))
    return [
        markup.heading("The solid"),
        markup.text(closure),
        markup.table(["Size", "Value ± sigma"], sizes),
        markup.figure(charts.spread_figure(factor * scene.sigma, solid.areas, f"sigma ({shown})"), "area by sigma"),
        markup.heading("Where to look next"),
        markup.text(
            "These viewpoints would teach most, each after those before it. The 3D view shows each line "
            "of sight. Not all may be within reach, and a photograph needs a neighbour to be matched with."
        ),
        markup.table(["View", "Stand at", "Look at", "Bits, about"], views),
    ]
