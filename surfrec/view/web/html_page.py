"""One HTML file that holds a 3D view with all that it needs, and so opens offline."""

import base64
import hashlib
from html import escape
from importlib.resources import files

from surfrec.view.web.scene_json import PageModel

MAX_BYTES = 14_500_000  # which mail servers still take
_FRAME_BYTES = 80_000  # at most, for the page's own markup, style and scripts
_SCRIPTS = ("unpack.js", "words.js", "surface.js", "camera.js", "renderer.js", "measure.js", "overlay.js", "viewer.js")


def page_of(model: PageModel, *, title: str = "", beside: str = "", below: str = "", still: str = "") -> str:
    """Set the view among other markup. `still` is a picture for print, and for browsers that cannot draw the view."""
    script = '"use strict";\n' + "\n".join(map(_asset, _SCRIPTS))
    room = MAX_BYTES - _FRAME_BYTES - sum(len(part.encode(errors="replace")) for part in (beside, below, still))
    view = (
        still if model.is_empty else _asset("viewer.html").format(still=still, model=model.as_json(room), script=script)
    )
    # Only this script may run, and nothing may be fetched, whatever a file's name has brought into the page.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    heading, brief = f"<h1>{escape(title)}</h1>" * bool(title), f'<div id="brief">{beside}</div>' * bool(beside)
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{escape(title or "surfrec")}</title>\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f"<style>{_asset('style.css')}</style>\n"
        f'<body>{heading}<div id="top">{brief}\n{view}</div>\n{below}</body></html>\n'
    )


def _asset(name: str) -> str:
    return (files("surfrec.view.web") / name).read_text(encoding="utf-8")
