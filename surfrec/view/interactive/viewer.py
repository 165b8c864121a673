"""`show`: the window, a screenshot or a movie."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from surfrec.errors import InputError
from surfrec.view.graphics import NO_OPENGL, can_draw, has_display

if TYPE_CHECKING:
    from surfrec.surface import Surface

_FRAMES = 36


def show(
    result: "Surface | str | PathLike[str]",
    *,
    layer: str | None = None,
    exaggeration: float | None = None,
    max_sigma: float | None = None,
    envelope: bool = False,
    screenshot: str | PathLike[str] | None = None,
    movie: str | PathLike[str] | None = None,
    samples: bool = False,
) -> Any:
    """Open a surface or a result folder in a window, or in a Jupyter cell.

    Parameters
    ----------
    layer : texture, height, sigma, support or level.
    exaggeration : of heights. By default flat ground is exaggerated until its relief shows.
    max_sigma : hide what is less certain.
    envelope : show the 95% interval as two translucent shells.
    screenshot, movie : write a PNG, or a GIF, and open no window. They need no display.
    samples : the movie plays posterior samples instead of an orbit.
    """
    from surfrec.view.interactive.showing import Showing
    from surfrec.view.interactive.window import Window, in_notebook

    for path, suffixes in ((screenshot, (".png", ".jpg", ".jpeg")), (movie, (".gif",))):
        if path and Path(path).suffix.lower() not in suffixes:
            raise InputError(f"{path}: the name must end in {suffixes[0]}.")
    showing, to_file = Showing(result), bool(screenshot or movie)
    if not (to_file or has_display() or in_notebook()):
        raise InputError("there is no display for a window. Write a picture instead, with --screenshot view.png.")
    if not can_draw():
        raise InputError(f"VTK cannot draw here. {NO_OPENGL}")
    window = Window(showing, layer, exaggeration, max_sigma, interactive=not to_file)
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
    with replacing_file(path) as draft:
        first.save(draft, **({"save_all": True, "append_images": others, "duration": 100, "loop": 0} if others else {}))  # type: ignore[arg-type]
