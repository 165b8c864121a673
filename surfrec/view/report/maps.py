"""What the report says of a height field."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from surfrec.grid import frame_of
from surfrec.io.results.describing import control_of, control_rows, titled_errors
from surfrec.io.results.maps import Maps
from surfrec.source import RESIDUAL_EDGES
from surfrec.view import figures
from surfrec.view.colouring import display_unit, layer_names
from surfrec.view.report import markup


def maps_sections(maps: Maps, summary: Mapping[str, Any]) -> str:
    parts = [
        "<h2>Maps</h2>",
        markup.text("Support counts the measurements in a cell; where it is 0 the surface is inferred."),
        markup.text("The level of the basis is 0 where every cell is stored, and each level above halves the detail.")
        * ("level" in maps.rasters),
        markup.figure(figures.maps_figure(maps, layer_names(maps)), "maps of the result"),
        *_errors(maps, summary.get("errors", [])),
        *_control(control_of(summary)),
        *_learning(maps, summary),
        *_residuals(summary.get("sources", [])),
        "<h2>Inputs</h2>",
        markup.table(["Data", "Measurements", "Noise", "Set aside"], map(_source_row, summary.get("sources", []))),
        markup.table(["File"], ([each["path"]] for each in summary.get("inputs", []))),
    ]
    return "\n".join(parts)


def maps_headline(maps: Maps, summary: Mapping[str, Any]) -> str:
    typical, worst = np.nanpercentile(maps.sigma, [50, 95])
    factor, unit = display_unit(maps, worst)
    rows, columns = summary["grid"]["shape"]
    headline = (
        f"The {maps.quantity} is known on {columns} × {rows} cells. Its sigma is typically {factor * typical:.3g} "
        f"({unit}), and above {factor * worst:.3g} in one cell of twenty. The true surface should lie within "
        "±1.96 sigma in 95% of the cells."
    )
    if datum := frame_of(maps.grid).datum:
        headline += f" Heights are above {datum}."
    if summary.get("relative"):
        headline += f" Only slopes were seen, so the {'scale' if maps.grid.view else 'offset'} is arbitrary."
    return headline


def _control(verdicts: Sequence[Mapping[str, Any]]) -> list[str]:
    if not verdicts:
        return []
    how = "Each point was left out in turn. Its residual is the surface that the others give, less the point."
    return ["<h2>Control</h2>", markup.text(how), markup.table(["Point", "Residual ± sigma"], control_rows(verdicts))]


def _errors(maps: Maps, errors: Sequence[Mapping[str, Any]]) -> list[str]:
    if not errors:
        return []
    parts = [
        "<h2>Errors that sources share</h2>",
        markup.text(
            "Each was taken out of its source, and the doubt that is left of it is in sigma. Tilts are slopes."
        ),
    ]
    parts += [markup.table([title, "Value ± sigma"], rows) for title, rows in titled_errors(errors)]
    if layers := [name for name in maps.rasters if name.startswith("field_") or name == "shape_sigma"]:
        parts.append(
            markup.text("Each field has its group's number. Shape sigma leaves out the surface's own offset and tilt.")
        )
        parts.append(markup.figure(figures.maps_figure(maps, layers), "the error fields, and the sigma of the shape"))
    return parts


def _learning(maps: Maps, summary: Mapping[str, Any]) -> Iterable[str]:
    if curve := summary.get("information"):
        yield "<h2>Information learned</h2>"
        yield markup.text(
            f"The data taught {curve[-1]['bits']:,.0f} bits, stored in {curve[-1]['nodes']:,} nodes. Where the "
            "curve flattens, finer levels add little, and --max-nodes or --bit-price can drop them."
        )
        yield markup.figure(figures.information_figure(curve), "bits learned against nodes")
    if octaves := summary.get("octaves"):
        how = (
            "learned from the data"
            if summary["prior"]["kind"] == "auto"
            else f"that of the {summary['prior']['kind']} prior"
        )
        yield "<h2>Spectrum</h2>" + markup.text(f"How much relief is expected at each scale. It is {how}.")
        unit = "inverse depth" if maps.grid.view else maps.grid.unit or "height units"
        yield markup.figure(figures.spectrum_figure(octaves, unit), "amplitude against scale")


def _residuals(sources: Sequence[Mapping[str, Any]]) -> Iterable[str]:
    yield "<h2>Is sigma the right size?</h2>"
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
    yield markup.figure(figures.residual_figure(RESIDUAL_EDGES, counts), "residuals in sigmas")


def _source_row(source: Mapping[str, Any]) -> list[str]:
    noise = f"{source['noise']:.3g}" + " (estimated)" * source["noise_learned"]
    return [source["name"], f"{source['measurements']:,}", noise, f"{source['set_aside']:,}"]
