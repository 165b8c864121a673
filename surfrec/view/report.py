"""`report.html`: one file that opens offline, and says in plain words what was found."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from surfrec.io.results.describing import control_of, control_rows, titled_errors
from surfrec.io.results.maps import Maps
from surfrec.source import RESIDUAL_EDGES
from surfrec.view import figures
from surfrec.view.colouring import display_unit, layer_names

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
img { max-width: 100% } h2 { margin-top: 2rem } table { border-collapse: collapse }
td, th { padding: .2rem 1.2rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd; overflow-wrap: anywhere }
.warning { background: #fff4d6; padding: .4rem .8rem; margin: .3rem 0 }
"""


def report_sections(maps: Maps, summary: Mapping[str, Any]) -> str:
    """All but the preview, which is rendered meanwhile."""
    parts = [
        "<h2>Maps</h2>",
        _text("Support counts the measurements in a cell; where it is 0 the surface is inferred."),
        _text("The level of the basis is 0 where every cell is stored, and each level above halves the detail.")
        * ("level" in maps.rasters),
        _figure(figures.maps_figure(maps, layer_names(maps)), "maps of the result"),
        *_errors(maps, summary.get("errors", [])),
        *_control(control_of(summary)),
        *_learning(maps, summary),
        *_residuals(summary.get("sources", [])),
        "<h2>Inputs</h2>",
        _table(["Data", "Measurements", "Noise", "Set aside"], map(_source_row, summary.get("sources", []))),
        _table(["File"], ([each["path"]] for each in summary.get("inputs", []))),
    ]
    return "\n".join(parts)


def report_page(maps: Maps, summary: Mapping[str, Any], preview: bytes, sections: str) -> str:
    typical, worst = np.nanpercentile(maps.sigma, [50, 95])
    factor, unit = display_unit(maps, worst)
    rows, columns = summary["grid"]["shape"]
    headline = (
        f"The {maps.quantity} is known on {columns} × {rows} cells. Its sigma is typically {factor * typical:.3g} "
        f"({unit}), and above {factor * worst:.3g} in one cell of twenty. The true surface should lie within "
        "±1.96 sigma in 95% of the cells."
    )
    if summary.get("relative"):
        headline += f" Only slopes were seen, so the {'scale' if maps.grid.view else 'offset'} is arbitrary."
    warnings = "".join(f'<p class="warning">{escape(each)}</p>' for each in summary.get("warnings", []))
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>surfrec report</title>'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; """
        f"""style-src 'unsafe-inline'"><style>{_STYLE}</style>\n<h1>Reconstructed surface</h1>"""
        f"{_text(headline)}{warnings}{_image(preview, 'the surface and its sigma')}\n{sections}</html>\n"
    )


def _control(verdicts: Sequence[Mapping[str, Any]]) -> list[str]:
    if not verdicts:
        return []
    how = "Each point was left out in turn. Its residual is the surface that the others give, less the point."
    return ["<h2>Control</h2>", _text(how), _table(["Point", "Residual ± sigma"], control_rows(verdicts))]


def _errors(maps: Maps, errors: Sequence[Mapping[str, Any]]) -> list[str]:
    if not errors:
        return []
    parts = [
        "<h2>Errors that sources share</h2>",
        _text("Each was taken out of its source, and the doubt that is left of it is in sigma. Tilts are slopes."),
    ]
    parts += [_table([title, "Value ± sigma"], rows) for title, rows in titled_errors(errors)]
    if layers := [name for name in maps.rasters if name.startswith("field_") or name == "shape_sigma"]:
        parts.append(
            _text("Each field has its group's number. Shape sigma leaves out the surface's own offset and tilt.")
        )
        parts.append(_figure(figures.maps_figure(maps, layers), "the error fields, and the sigma of the shape"))
    return parts


def _learning(maps: Maps, summary: Mapping[str, Any]) -> Iterable[str]:
    if curve := summary.get("information"):
        yield "<h2>Information learned</h2>"
        yield _text(
            f"The data taught {curve[-1]['bits']:,.0f} bits, stored in {curve[-1]['nodes']:,} nodes. Where the "
            "curve flattens, finer levels add little, and --max-nodes or --bit-price can drop them."
        )
        yield _figure(figures.information_figure(curve), "bits learned against nodes")
    if octaves := summary.get("octaves"):
        how = (
            "learned from the data"
            if summary["prior"]["kind"] == "auto"
            else f"that of the {summary['prior']['kind']} prior"
        )
        yield "<h2>Spectrum</h2>" + _text(f"How much relief is expected at each scale. It is {how}.")
        unit = "inverse depth" if maps.grid.view else maps.grid.unit or "height units"
        yield _figure(figures.spectrum_figure(octaves, unit), "amplitude against scale")


def _residuals(sources: Sequence[Mapping[str, Any]]) -> Iterable[str]:
    yield "<h2>Is sigma the right size?</h2>"
    checks = [source["residuals"] for source in sources if "residuals" in source]
    if not checks:
        yield _text("No residuals were kept for these data. Use surfrec compare with independent check points.")
        return
    counts = np.sum([check["histogram"] for check in checks], axis=0)
    within = np.average([check["within95"] for check in checks], weights=[sum(check["histogram"]) for check in checks])
    verdict = "too small" if within < 0.9 else "on the large side" if within > 0.985 else "about right"
    yield _text(
        f"Each measurement was predicted from all the others, and {within:.1%} fell within the 95% interval. "
        f"By this check sigma is {verdict}. It cannot see error that neighbouring measurements share."
    )
    yield _figure(figures.residual_figure(RESIDUAL_EDGES, counts), "residuals in sigmas")


def _source_row(source: Mapping[str, Any]) -> list[str]:
    noise = f"{source['noise']:.3g}" + " (estimated)" * source["noise_learned"]
    return [source["name"], f"{source['measurements']:,}", noise, f"{source['set_aside']:,}"]


def _text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<p><table><tr>{''.join(f'<th>{name}</th>' for name in head)}</tr>{body}</table>" if body else ""


def _figure(figure: Any, description: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    return _image(buffer.getvalue(), description)


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
