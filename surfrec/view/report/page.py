"""The page that holds the report's sections."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from surfrec.view.report import markup

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
img { max-width: 100% } h2 { margin-top: 2rem } table { border-collapse: collapse }
td, th { padding: .2rem 1.2rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd; overflow-wrap: anywhere }
.warning { background: #fff4d6; padding: .4rem .8rem; margin: .3rem 0 }
"""


def report_page(headlines: Sequence[str], summary: Mapping[str, Any], preview: bytes, sections: str) -> str:
    headline = "".join(map(markup.text, headlines))
    warnings = "".join(f'<p class="warning">{escape(each)}</p>' for each in summary.get("warnings", []))
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>surfrec report</title>'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; """
        f"""style-src 'unsafe-inline'"><style>{_STYLE}</style>\n<h1>Reconstructed surface</h1>"""
        f"{headline}{warnings}{markup.image(preview, 'the surface and its sigma')}\n{sections}</html>\n"
    )
