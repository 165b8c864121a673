"""The pictures of a result folder."""

from pathlib import Path

from surfrec._progress import advance, stage
from surfrec.engine.posterior.belief import Belief
from surfrec.io.results.folder import read_summary
from surfrec.io.results.result_maps import Maps
from surfrec.solids.mesh import SolidMesh
from surfrec.view.samples import draw_samples
from surfrec.view.scenes.map_scene import MapScene
from surfrec.view.scenes.scene import Scene
from surfrec.view.scenes.scene_choice import solid_or_field
from surfrec.view.scenes.solid_scene import SolidScene


def write_pictures(folder: Path, belief: Belief | None = None, memory: float = 3.0) -> None:
    """Write `preview.png` and `report.html`. With the folder's `belief`, samples need no second solve."""
    with stage("drawing", 3):
        from surfrec.view.figures.preview import PREVIEW_CELLS, preview_figure
        from surfrec.view.report.sections import report_page
        from surfrec.view.web import markup
        from surfrec.view.web.html_page import SAMPLES
        from surfrec.view.web.scene_json import MOST_VERTICES

        summary, shown = read_summary(folder), solid_or_field(folder)
        maps = Maps.read(folder, PREVIEW_CELLS) if "grid" in summary else None
        scene: Scene
        in_page: Scene
        if isinstance(shown, SolidMesh):
            scene = in_page = SolidScene(shown)
            samples = draw_samples(shown, in_page, SAMPLES)
        else:
            assert maps is not None
            scene, in_page = MapScene(maps), MapScene(Maps.read(folder, MOST_VERTICES))
            samples = draw_samples(belief or folder, in_page, SAMPLES, memory)
        advance()

        preview = preview_figure(scene)
        preview.savefig(folder / "preview.png")
        still = markup.figure(preview, "the surface and its sigma", "jpeg")
        advance()
        page = report_page(summary, in_page, samples, maps, still)
        (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
        advance()
