"""A scene in pyvista: its mesh, its colours, its lamps, its arrows and its camera."""

from typing import Any

import numpy as np
import pyvista

from surfrec._arrays import BoolArray, FloatArray
from surfrec.io.results.summary_text import to_digits
from surfrec.view.colour_maps import Colouring, number_format
from surfrec.view.scenes.scene import ADVICE_COLOUR, Scene
from surfrec.view.scenes.solid_scene import SolidScene

_BAR = {"position_x": 0.3, "position_y": 0.02, "width": 0.4, "height": 0.06}
_BAR_TEXT = {"color": "black", "font_family": "arial", "title_font_size": 17, "label_font_size": 15}
_QUIETLY = {"reset_camera": False, "render": False}


def mesh_of(scene: Scene, shown: BoolArray | bool = True, values: FloatArray | None = None) -> pyvista.PolyData:
    points, faces = scene.points(values), scene.faces(shown)
    if not len(faces) and 1 in scene.values.shape:  # a single line of cells
        return pyvista.PolyData(points)
    mesh = pyvista.PolyData.from_regular_faces(points, faces)
    if isinstance(scene, SolidScene):
        mesh.point_data.active_normals = scene.normals
    return mesh


def paint(plotter: Any, scene: Scene, mesh: pyvista.PolyData, layer: str) -> None:
    mesh.point_data[layer] = np.array(scene.colours(layer))
    plotter.add_mesh(mesh, scalars=layer, rgb=True, name="surface", **scene.lighting(layer)._asdict(), **_QUIETLY)
    if isinstance(look := scene.look(layer), Colouring):
        _add_colour_bar(plotter, look)


def light(plotter: Any, scene: Scene) -> None:
    plotter.renderer.remove_all_lights()
    for lamp in scene.lamps:
        kind = "camera light" if lamp.moves_with_viewer else "scene light"
        plotter.renderer.add_light(pyvista.Light(position=lamp.direction, light_type=kind, intensity=lamp.intensity))


def aim(plotter: Any, scene: Scene, aspect: float, turn: float) -> None:
    eye = scene.eye(aspect, turn, fill=0.78)
    plotter.camera_position = [eye.position, eye.focus, scene.up]
    plotter.renderer.reset_camera_clipping_range()


def advise(plotter: Any, scene: Scene) -> list[Any]:
    """Draw where to look next, and return those actors."""
    if not (advice := dict(scene.advice())):
        return []
    shape = {"scale": "auto", "tip_length": 0.3, "tip_radius": 0.11, "shaft_radius": 0.035}
    arrows = pyvista.merge([pyvista.Arrow(start=tail, direction=tip - tail, **shape) for tail, tip in advice.values()])
    tails = np.array([tail for tail, _ in advice.values()])
    words = {"font_size": 14, "text_color": "white", "shape_color": ADVICE_COLOUR, "always_visible": True, "margin": 3}
    return [
        plotter.add_mesh(arrows, color=ADVICE_COLOUR, ambient=0.4, pickable=False, **_QUIETLY),
        plotter.add_point_labels(tails, list(advice), show_points=False, pickable=False, **words, **_QUIETLY),
    ]


def _add_colour_bar(plotter: Any, look: Colouring) -> None:
    mapper = pyvista.DataSetMapper()
    mapper.lookup_table = pyvista.LookupTable(look.colour_map(), scalar_range=look.limits, log_scale=look.logarithmic)
    title = look.label
    if look.doubt:
        low, high = map(to_digits, look.doubt.limits)
        title += f", fading to grey as {look.doubt.label} goes from {low} to {high}"
    digits, count = number_format(look.limits), 5
    if look.are_counts:  # the labels stand at even steps, which must be whole
        digits, count = "%.0f", 1 + max(steps for steps in range(1, 7) if look.limits[1] % steps == 0)
    plotter.add_scalar_bar(title + "\n", mapper=mapper, n_labels=count, fmt=digits, render=False, **_BAR, **_BAR_TEXT)
