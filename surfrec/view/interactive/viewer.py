"""The window, a view in a notebook, a screenshot or a movie."""

from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

from surfrec.exceptions import InputError, option
from surfrec.reconstruction import Reconstruction
from surfrec.view.interactive.opengl import NO_OPENGL, can_draw, has_display, in_notebook

_FRAMES = 36


def open_viewer(
    result: Reconstruction,
    *,
    layer: str | None = None,
    exaggeration: float | None = None,
    max_sigma: float | None = None,
    envelope: bool = False,
    screenshot: str | PathLike[str] | None = None,
    movie: str | PathLike[str] | None = None,
    samples: bool = False,
    memory: float = 3.0,
) -> Any:
    """Do what `surfrec.view.show` describes."""
    for path, suffixes in ((screenshot, (".png", ".jpg", ".jpeg")), (movie, (".gif",))):
        if path and Path(path).suffix.lower() not in suffixes:
            raise InputError(f"{path}: the name must end in {suffixes[0]}.")
    to_file = bool(screenshot or movie)
    if in_notebook() and not to_file and not (find_spec("trame_vtk") and can_draw()):
        from surfrec.view.notebook import InlineView
        from surfrec.view.web.scene_json import Start

        return InlineView(result, Start(layer, max_sigma, envelope, exaggeration), memory)

    from surfrec.view.interactive.subject import Subject
    from surfrec.view.interactive.window import Window

    subject = Subject(result, memory)
    if movie and samples and not subject.samples.errors:
        raise InputError(f"{subject.samples.note} Leave {option('samples')} out.")
    if not (to_file or has_display() or in_notebook()):
        raise InputError(
            "there is no display for a window. Open report.html in a browser, or write a picture with "
            f"{option('screenshot', 'view.png')}."
        )
    if not can_draw():
        raise InputError(f"VTK cannot draw here. {NO_OPENGL}")
    window = Window(subject, layer, exaggeration, max_sigma, interactive=not to_file)
    if envelope:
        window.toggle_envelope()
    if not to_file:
        return window.open()
    try:
        if screenshot:
            _save(Path(screenshot), [window.picture()])
        if movie:
            _save(Path(movie), [window.frame(k / _FRAMES, samples) for k in range(_FRAMES)])
    finally:
        window.plotter.close()
    return None


def _save(path: Path, frames: list[Any]) -> None:
    from PIL import Image

    from surfrec.io.results.folder import replacing_file

    first, *others = (Image.fromarray(frame) for frame in frames)
    animation: dict[str, Any] = {"save_all": True, "append_images": others, "duration": 100, "loop": 0}
    with replacing_file(path) as draft:
        first.save(draft, **(animation if others else {}))
