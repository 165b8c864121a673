"""`preview.png`: the surface, beside the same surface coloured by sigma."""

from pathlib import Path
from typing import Any

from surfrec.view.graphics import new_plotter
from surfrec.view.scenes.choosing import scene_of, solid_or_field

_CELLS = 400_000
_PANEL = (800, 640)  # pixels


def render_preview(folder: str, picture: str) -> None:
    scene = scene_of(solid_or_field(Path(folder)), _CELLS)
    plotter = new_plotter(shape=(1, 2), off_screen=True, window_size=[2 * _PANEL[0], _PANEL[1]], border=False)
    plotter.disable_anti_aliasing()  # it triples the time of a software renderer
    mesh = scene.mesh()
    for panel, layer in enumerate((scene.layers[0], scene.telling_sigma())):
        plotter.subplot(0, panel)
        place: Any = {"position_x": 0.15, "position_y": 0.015, "width": 0.7, "height": 0.07}
        scene.paint(plotter, mesh.copy(deep=False), layer, title_font_size=18, label_font_size=16, **place)
        scene.light(plotter)
        scene.aim(plotter, _PANEL[0] / _PANEL[1] * 1.13, fill=0.83)
        plotter.camera.SetWindowCenter(0, -0.13)
    scene.advise(plotter)
    if scene.exaggeration != 1:
        plotter.add_text(f"heights × {scene.exaggeration:g}", "upper_right", font_size=9, color="black")
    plotter.screenshot(picture)
