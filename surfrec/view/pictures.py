"""The pictures of a result folder."""

from pathlib import Path

from surfrec._progress import advance, stage
from surfrec.engine.posterior.belief import Belief
from surfrec.io.results.folder import read_summary
from surfrec.io.results.solid_result import load_mesh
from surfrec.view.reconstructions import SolidReconstruction, StoredField
from surfrec.view.scenes.scene import PREVIEW_CELLS


def write_pictures(folder: Path, belief: Belief | None = None, memory: float = 3.0) -> None:
    """Write `preview.png` and `report.html`. With the folder's `belief`, samples need no second solve.

    A folder with both a solid and a height field is pictured by its solid.
    """
    with stage("drawing", 3):
        from surfrec.view.figures.preview import preview_figure
        from surfrec.view.report.sections import field_chapter, report_page, solid_chapter
        from surfrec.view.web import markup
        from surfrec.view.web.html_page import SAMPLES
        from surfrec.view.web.scene_json import MAX_VERTICES

        summary, chapters = read_summary(folder), []
        if record := summary.get("solid"):
            chapters.append(solid_chapter(SolidReconstruction(load_mesh(folder), record["sources"]), record))
        if "grid" in summary:
            chapters.append(field_chapter(StoredField(folder, belief), summary))
        shown = chapters[0].reconstruction
        samples = shown.samples(SAMPLES, MAX_VERTICES, memory)
        advance()

        preview = preview_figure(shown.scene(PREVIEW_CELLS))
        preview.savefig(folder / "preview.png")
        still = markup.figure(preview, "the surface and its sigma", "jpeg")
        advance()
        page = report_page(chapters, summary.get("warnings", []), shown.scene(MAX_VERTICES), samples, still)
        (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
        advance()
