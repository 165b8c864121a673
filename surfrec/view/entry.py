"""`show`, the public entry to the viewer."""

from os import PathLike
from pathlib import Path
from typing import Any

from surfrec.exceptions import InputError
from surfrec.reconstruction import HasReconstruction, reconstruction_of
from surfrec.view.interactive.viewer import open_viewer


def show(
    result: HasReconstruction | str | PathLike[str],
    *,
    layer: str | None = None,
    exaggeration: float | None = None,
    max_sigma: float | None = None,
    envelope: bool = False,
    screenshot: str | PathLike[str] | None = None,
    movie: str | PathLike[str] | None = None,
    samples: bool = False,
    shape: str = "auto",
    memory: float = 3.0,
) -> Any:
    """Open a surface or a solid in a window or in a Jupyter cell, or draw it into a file.

    Parameters
    ----------
    result : Surface, Solid or path
        One of those, or its result folder.
    layer : str, optional
        texture, height, sigma, support or level, or `both` for heights that fade where sigma is large. A solid has
        shape and inferred in place of level.
    exaggeration : float, optional
        Of heights. By default flat ground is exaggerated until its relief shows.
    max_sigma : float, optional
        Hide what is less certain.
    envelope : bool
        Show the 95% interval as two translucent shells.
    screenshot, movie : path, optional
        Write a PNG, or a GIF, and open no window. They need no display.
    samples : bool
        The movie plays posterior samples instead of an orbit.
    shape : str
        Which to show of a folder: `field` or `solid`. By default it is the solid, if there is one.
    memory : float
        As for `surfrec.load`, when samples of a folder are shown.

    Returns
    -------
    object or None
        In Jupyter, what shows the surface: the report's 3D view or, with the trame extra, the window's widget.

    Examples
    --------
    >>> from surfrec import cameras, reconstruct
    >>> surface = reconstruct(cameras.Heights([[1, 2], [3, 4]], noise=0.1))
    >>> show(surface, layer="sigma")  # doctest: +SKIP
    """
    if shape not in ("auto", "field", "solid"):
        raise InputError(f"the shape is auto, field or solid, not {shape!r}.")
    from surfrec.view.reconstructions import open_reconstruction

    return open_viewer(
        reconstruction_of(result)
        if isinstance(result, HasReconstruction)
        else open_reconstruction(Path(result), shape),
        layer=layer,
        exaggeration=exaggeration,
        max_sigma=max_sigma,
        envelope=envelope,
        screenshot=screenshot,
        movie=movie,
        samples=samples,
        memory=memory,
    )
