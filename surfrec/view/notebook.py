"""What Jupyter shows of a surface or a solid."""

from html import escape

from surfrec.reconstruction import Reconstruction
from surfrec.view.figures.preview import preview_figure
from surfrec.view.scenes.scene import PREVIEW_CELLS
from surfrec.view.web import markup
from surfrec.view.web.html_page import page_of
from surfrec.view.web.scene_json import PageModel, Start

_FRAME_HEIGHT = 860  # pixels


class InlineView:
    """The report's 3D view in a cell. It needs no server, and stays alive in a saved notebook."""

    def __init__(self, result: Reconstruction, start: Start, memory: float) -> None:
        self._page = page_of(PageModel(result, memory, start=start))

    def __repr__(self) -> str:
        return "<a 3D view, which Jupyter shows in a trusted notebook>"

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {_FRAME_HEIGHT}px; border: 0"
        return f'<iframe title="The surface in 3D" style="{style}" srcdoc="{escape(self._page)}"></iframe>'


def summary_html(result: Reconstruction) -> str:
    """Return a result's brief above its preview."""
    brief = result.brief()
    picture = markup.figure(preview_figure(result.scene(PREVIEW_CELLS)), "the surface and its sigma", "jpeg")
    return f'<div style="max-width: 60rem">{markup.table([brief.title, ""], brief.facts.items())}{picture}</div>'
