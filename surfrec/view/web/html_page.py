"""One HTML file that holds a 3D view with all that it needs, and so opens offline."""

import base64
import hashlib
import json
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from surfrec.view.scenes.scene import Samples, Scene
from surfrec.view.web import markup
from surfrec.view.web.scene_json import model_of, packed

MAX_BYTES = 14_500_000  # which mail servers still take
SAMPLES = 6
_FRAME_BYTES = 50_000  # at most, for the page's own markup, style and script
_MIN_MODEL_BYTES = 1_000_000


class Start(NamedTuple):
    """How the view opens."""

    layer: str | None = None
    max_sigma: float | None = None
    envelope: bool = False


def page_of(
    scene: Scene, samples: Samples, *, above: str = "", below: str = "", still: str = "", start: Start | None = None
) -> str:
    """Set the view between other markup. `still` is a picture for browsers that cannot draw it."""
    library, library_digest = _library()
    script = _asset("viewer.js")
    room = MAX_BYTES - _FRAME_BYTES - sum(len(part.encode(errors="replace")) for part in (above, below, still, library))
    view = still
    if len(scene.faces()):
        notes = [f"Heights are exaggerated {scene.exaggeration:g} times." * (scene.exaggeration != 1), samples.note]
        view = _asset("viewer.html").format(
            still=still,
            notes=markup.text(" ".join(notes).strip(), "note"),
            start=json.dumps((start or Start())._asdict()),
            model=model_of(scene, samples, max(room, _MIN_MODEL_BYTES)),
            library=library,
            script=script,
        )
    # Only these two scripts may run, and nothing may be fetched, whatever a file's name has brought into the page.
    policy = (
        f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {_digest(script)} {library_digest}"
    )
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>surfrec</title>\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f"<style>{_asset('style.css')}</style>\n<body>{above}\n{view}\n{below}</body></html>\n"
    )


@cache
def _library() -> tuple[str, str]:
    """Return plotly.js, packed, and its digest."""
    from plotly.offline import get_plotlyjs

    source = get_plotlyjs()
    return packed(source.encode()), _digest(source)


def _asset(name: str) -> str:
    return (files("surfrec.view.web") / name).read_text(encoding="utf-8")


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
