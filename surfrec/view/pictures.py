"""The pictures of a result folder: `preview.png` and `report.html`."""

from collections.abc import Callable
from pathlib import Path

from surfrec._progress import stage
from surfrec.engine.posterior.belief import Belief


def write_pictures(folder: Path, belief: Belief | None = None, memory: float = 3.0) -> None:
    """With the folder's `belief`, samples need no second solve."""
    begin_pictures(folder, belief, memory)()


def begin_pictures(folder: Path, belief: Belief | None, memory: float) -> Callable[[], object]:
    """Do nearly all the work. Return what finishes it, which may wait for files that are being written meanwhile."""
    from surfrec.view.report.page import draw_report

    with stage("drawing"):
        page = draw_report(folder, belief, memory)
    return lambda: (folder / "report.html").write_text(page(), encoding="utf-8", errors="replace")
