"""The pictures of a result folder."""

from pathlib import Path

from surfrec._progress import stage
from surfrec.errors import warn
from surfrec.io.results.folder import read_summary
from surfrec.io.results.maps import Maps
from surfrec.view.colouring import layer_names
from surfrec.view.graphics import NO_OPENGL, start_python

_CELLS = 250_000


def write_pictures(folder: Path) -> None:
    """`preview.png` and `report.html`. VTK renders in a child, so that its crash loses nothing."""
    preview, summary = folder / "preview.png", read_summary(folder)
    code = "from surfrec.view.preview import render_preview; render_preview(*sys.argv[1:])"
    with stage("drawing"), start_python(code, folder, preview) as renderer:
        from surfrec.view.figures import maps_figure
        from surfrec.view.report import report_page, report_sections

        maps = Maps.read(folder, _CELLS)
        sections = report_sections(maps, summary)
        if renderer.wait() or not preview.exists():
            warn(f"preview.png is flat, as VTK could not draw. {NO_OPENGL}")
            maps_figure(maps, [layer_names(maps)[0], "sigma"]).savefig(preview)
        page = report_page(maps, summary, preview.read_bytes(), sections)
        (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
