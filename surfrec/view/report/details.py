"""The folded part of the report, for a reader who knows the method: error terms, the basis, residuals and files."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from surfrec.io.results.result_maps import Maps
from surfrec.io.results.summary_text import solid_in_words, titled_errors
from surfrec.source import RESIDUAL_EDGES
from surfrec.view.colour_maps import ground_unit_of, height_unit_of, telling_sigma
from surfrec.view.figures import charts
from surfrec.view.figures.map_figures import maps_figure
from surfrec.view.scenes.solid_scene import SolidScene
from surfrec.view.web import markup

Summary = Mapping[str, Any]
_CAPTIONS = {
    "sigma": "Sigma, with the uncertainty of the overall height and tilt",
    "shape_sigma": "Sigma without the uncertainty of the overall height and tilt",
    "change": "Change, whether it is significant or not",
    "support": "Support: the measurements in each cell. Where it is 0, the surface is inferred",
    "level": "Level of the basis: 0 where every cell is stored. Each level above halves the detail",
}


def of_solid(scene: SolidScene, record: Summary) -> Iterator[str]:
    solid, (factor, unit, _) = scene.solid, scene.unit
    closure = (
        "" if solid.is_closed else " It holds only what was seen. --closed makes it watertight, and gives its volume."
    )
    bits = ", ".join(f"{view.bits:,.0f}" for view in scene.viewpoints)
    yield markup.section(
        "The mesh",
        markup.text(f"It is {solid_in_words(record)}.{closure} The next views would teach about {bits} bits."),
        markup.figure(charts.spread_figure(factor * scene.sigma, solid.areas, f"sigma ({unit})"), "area by sigma"),
    )


def of_field(maps: Maps, summary: Summary) -> Iterator[str]:
    sources, fields = summary.get("sources", []), [name for name in maps.rasters if name.startswith("field_")]
    captions = _CAPTIONS | {name: f"The correlated error of group {name.partition('_')[2]}" for name in fields}
    names = [name for name in captions if name in maps.rasters and name != telling_sigma(maps.rasters)]
    pictures = markup.gallery(markup.captioned(maps_figure(maps, [name]), captions[name]) for name in names)
    yield markup.section("More maps", *map(markup.text, _tails(sources)), pictures)
    if errors := summary.get("errors"):
        how = (
            "Each was taken out of its source, and its remaining uncertainty is in sigma. Offsets and shifts are "
            "lengths, and tilts are slopes. Any other error is given in multiples of the size that was expected of "
            "it, so 0 ± 1 means that no other data have corrected it."
        )
        tables = (markup.table([title, "Value ± sigma"], rows) for title, rows in titled_errors(errors))
        yield markup.section("Systematic errors", markup.text(how), *tables)
    yield from _learning(maps, summary)
    yield _residuals(sources)
    yield markup.section(
        "Inputs",
        markup.table(["Data", "Values", f"Noise ({_state_unit(maps)})", "Outliers"], map(_source_row, sources)),
        markup.table(["File"], ([each["path"]] for each in summary.get("inputs", []))),
    )


def _tails(sources: Sequence[Summary]) -> Iterator[str]:
    """Warn that image cameras' rare errors lie further out than a normal distribution would put them."""
    from scipy.special import stdtrit

    if tails := min((source["error_tails"] for source in sources if "error_tails" in source), default=None):
        sigmas = 1.96 * stdtrit(tails, 0.995) / stdtrit(tails, 0.975)
        yield f"Errors from images have heavy tails: 95% lie within two sigmas, but it takes {sigmas:.0f} to hold 99%."


def _learning(maps: Maps, summary: Summary) -> Iterator[str]:
    if curve := summary.get("information"):
        how = (
            f"The data taught {curve[-1]['bits']:,.0f} bits, stored in {curve[-1]['nodes']:,} nodes. Where the "
            "curve flattens, finer levels add little, and --max-nodes or --bit-price can drop them. "
            "A node is one stored number."
        )
        chart = charts.information_figure(curve, ground_unit_of(maps.grid))
        yield markup.section(
            "Information learned", markup.text(how), markup.figure(chart, "bits learned against nodes")
        )
    if octaves := summary.get("octaves"):
        kind = summary["prior"]["kind"]
        origin = "learned from the data" if kind == "auto" else f"that of the {kind} prior"
        chart = charts.spectrum_figure(octaves, ground_unit_of(maps.grid), _state_unit(maps))
        how = f"How much relief is expected at each scale. It is {origin}."
        yield markup.section("Spectrum", markup.text(how), markup.figure(chart, "amplitude against scale"))


def _residuals(sources: Sequence[Summary]) -> str:
    title = "Is sigma the right size?"
    if not (checks := [source["residuals"] for source in sources if "residuals" in source]):
        remedy = "No residuals were kept for these data. Use surfrec compare with independent checkpoints."
        return markup.section(title, markup.text(remedy))
    counts = np.sum([check["histogram"] for check in checks], axis=0)
    within = np.average([check["within95"] for check in checks], weights=[sum(check["histogram"]) for check in checks])
    verdict = "too small" if within < 0.9 else "on the large side" if within > 0.985 else "about right"
    how = (
        f"Each measurement was predicted from all the others, and {within:.1%} fell within the 95% interval. "
        f"By this check sigma is {verdict}. It cannot see error that is correlated between neighbours."
    )
    chart = charts.residual_figure(RESIDUAL_EDGES, counts)
    return markup.section(title, markup.text(how), markup.figure(chart, "residuals in sigmas"))


def _state_unit(maps: Maps) -> str:
    """In a view, the filter works on inverse depth."""
    return ("1/" if maps.grid.view else "") + height_unit_of(maps.grid)


def _source_row(source: Summary) -> list[str]:
    noise = f"{source['noise']:.3g}" + " (estimated)" * source["noise_learned"]
    return [source["name"], f"{source['measurements']:,}", noise, f"{source['set_aside']:,}"]
