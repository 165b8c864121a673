"""What Jupyter shows of a surface or a solid."""

from html import escape

from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_budget import describe_errors
from surfrec.io.results.result_maps import Maps
from surfrec.solids.mesh import SolidMesh
from surfrec.view.figures.preview import PREVIEW_CELLS, preview_figure
from surfrec.view.report.headline import Records, field_headline, solid_headline
from surfrec.view.samples import draw_samples
from surfrec.view.scenes.map_scene import MapScene
from surfrec.view.scenes.scene import Scene
from surfrec.view.scenes.scene_choice import Shown, scene_of
from surfrec.view.scenes.solid_scene import SolidScene
from surfrec.view.web import markup
from surfrec.view.web.html_page import SAMPLES, Start, page_of
from surfrec.view.web.scene_json import MOST_VERTICES

_FRAME_HEIGHT = 720  # pixels


class InlineView:
    """The report's 3D view in a cell. It needs no server, and stays alive in a saved notebook."""

    def __init__(self, shown: Shown, start: Start, exaggeration: float | None, memory: float) -> None:
        scene = scene_of(shown, MOST_VERTICES)
        scene.adjust(start.layer, exaggeration, start.max_sigma)
        self._page = page_of(scene, draw_samples(shown, scene, SAMPLES, memory), start=start)

    def __repr__(self) -> str:
        return "<a 3D view, which Jupyter shows in a trusted notebook>"

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {_FRAME_HEIGHT}px; border: 0"
        return f'<iframe title="The surface in 3D" style="{style}" srcdoc="{escape(self._page)}"></iframe>'


def field_summary(belief: Belief) -> str:
    maps, sources = Maps.of(belief, PREVIEW_CELLS), [source.to_record() for source in belief.sources]
    headline = field_headline(maps, sources, describe_errors(belief), is_relative=belief.knowledge.is_relative)
    return _with_picture(headline, MapScene(maps))


def solid_summary(mesh: SolidMesh, sources: Records) -> str:
    return _with_picture(solid_headline(mesh, sources), SolidScene(mesh))


def _with_picture(headline: str, scene: Scene) -> str:
    picture = markup.figure(preview_figure(scene), "the surface and its sigma", "jpeg")
    return f'<div style="max-width: 60rem">{markup.text(headline)}{picture}</div>'
