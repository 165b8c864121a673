"""`preview.png`: the surface, beside the same surface coloured by sigma."""

from pathlib import Path
from typing import Any

import numpy as np

from surfrec.io.results.maps import Maps
from surfrec.view.colouring import layer_names
from surfrec.view.graphics import new_plotter
from surfrec.view.scene import Scene

_CELLS = 400_000
_PANEL = (800, 640)  # pixels


def render_preview(folder: str, picture: str) -> None:

    scene = Scene(Maps.read(Path(folder), _CELLS))
    plotter = new_plotter(shape=(1, 2), off_screen=True, window_size=[2 * _PANEL[0], _PANEL[1]], border=False)
    plotter.disable_anti_aliasing()  # it triples the time of a software renderer
    mesh = scene.mesh()
    for panel, layer in enumerate((layer_names(scene.maps)[0], _sigma_to_show(scene.maps))):
        plotter.subplot(0, panel)
        place: Any = {"position_x": 0.15, "position_y": 0.015, "width": 0.7, "height": 0.07}
        scene.paint(plotter, mesh.copy(deep=False), layer, title_font_size=18, label_font_size=16, **place)
        scene.light(plotter)
        scene.aim(plotter, _PANEL[0] / _PANEL[1] * 1.13, fill=0.83)
        plotter.camera.SetWindowCenter(0, -0.13)
    if scene.exaggeration != 1:
        plotter.add_text(f"heights × {scene.exaggeration:g}", "upper_right", font_size=9, color="black")
    plotter.screenshot(picture)


def _sigma_to_show(maps: Maps) -> str:
    """A doubtful datum, as from GPS, makes sigma much the same everywhere. That of the shape then tells more."""
    shape = maps.rasters.get("shape_sigma")
    return "shape_sigma" if shape is not None and np.nanmedian(maps.sigma) > 3 * np.nanmedian(shape) else "sigma"
