"""The open part of the report: maps, checkpoints, control, and where sigma comes from."""

from collections.abc import Iterator, Mapping
from typing import Any

from surfrec.io.results.result_maps import Maps
from surfrec.io.results.summary_text import budget_rows, control_of, control_rows
from surfrec.io.results.survey_accuracy import accuracy_rows, accuracy_verdict, checkpoint_rows, flight_rows
from surfrec.view.colour_maps import SIGNIFICANT, digits_for, telling_sigma
from surfrec.view.figures.map_figures import contour_interval, maps_figure
from surfrec.view.quantities import amount_text
from surfrec.view.report.brief import name_of
from surfrec.view.scenes.solid_scene import SolidScene
from surfrec.view.web import markup

Summary = Mapping[str, Any]


def map_pictures(maps: Maps, summary: Summary) -> dict[str, str]:
    """Return the maps that a client looks at, by the names of their layers."""
    points, interval = summary.get("checkpoints", {}).get("points", []), contour_interval(maps)
    heights = "Terrain" if summary.get("command") == "ground" else maps.quantity.capitalize()
    contours = (
        f", with contours every {amount_text(interval, maps.grid.unit, unknown='units', digits=1)}" if interval else ""
    )
    captions = {
        "texture": "Colours",
        SIGNIFICANT: "Significant change since the survey before",
        maps.quantity: heights + contours,
        telling_sigma(maps.rasters): "Uncertainty"
        if telling_sigma(maps.rasters) == "sigma"
        else "Uncertainty of the shape",
    }
    return {
        name: markup.captioned(maps_figure(maps, [name], interval=interval, points=points), caption)
        for name, caption in captions.items()
        if name in maps.rasters
    }


def survey_sections(summary: Summary) -> Iterator[str]:
    unit = summary.get("unit") or ""
    residual = f"Residual ± predicted sigma ({unit})" if unit else "Residual ± predicted sigma"
    if checked := summary.get("checkpoints"):
        how = "These targets were kept out of the adjustment. A residual is what was found, minus what was surveyed."
        yield markup.section(
            "Checkpoints",
            markup.text(" ".join([how, *accuracy_verdict(checked)])),
            markup.table(["Accuracy", "Root mean square error"], accuracy_rows(checked, unit)),
            markup.table(["Point", residual], checkpoint_rows(checked)),
        )
    if verdicts := control_of(summary):
        how = "Each point was left out in turn. Its residual is the surface that the others give, minus the point."
        yield markup.section(
            "Ground control", markup.text(how), markup.table(["Point", residual], control_rows(verdicts))
        )
    if rows := list(flight_rows(summary)):
        yield markup.section("The photographs", markup.table(["Quantity", "Value"], rows))


def budget_section(holder: Summary) -> list[str]:
    """`holder` is a summary, or its part on a solid."""
    if not (budget := holder.get("error_budget")):
        return []
    how, is_one = markup.text("These are the causes of the average sigma."), len(holder.get("sources", ())) == 1
    budget = [each | {"sources": [] if is_one else [name_of(name) for name in each["sources"]]} for each in budget]
    return [markup.section("Where sigma comes from", how, markup.bars(budget_rows(budget)))]


def solid_sections(scene: SolidScene, record: Summary) -> Iterator[str]:
    setting = scene.solid.setting
    if scale := record.get("scale"):
        rows = [
            (bar["name"], amount_text(bar["length"], bar["unit"], digits=4), f"{bar['residual']:+.2g} {bar['unit']}")
            for bar in scale["bars"]
        ]
        check = [markup.text("One bar always fits exactly. A second would check it.")] * (len(rows) == 1)
        yield markup.section("Scale bars", markup.table(["Bar", "Length", "Model minus length"], rows), *check)
    digits = digits_for(setting.distance / 10)
    views = [
        (str(number), *(", ".join(f"{x:.{digits}f}" for x in place) for place in view[:2]))
        for number, view in enumerate(scene.viewpoints, 1)
    ]
    how = (
        "Views from these places would lower sigma most, each after those before it. The 3D view can show them. Not "
        "all may be within reach, and a photograph needs a neighbour to be matched with."
    )
    unit = f" ({setting.unit})" if setting.unit else ""
    yield markup.section(
        "Where to look next", markup.text(how), markup.table(["View", f"Stand at{unit}", f"Look at{unit}"], views)
    )
