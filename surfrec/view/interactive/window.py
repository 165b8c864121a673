"""The interactive pyvista window: its keys, buttons, sliders and picks, and how it draws a scene."""

from functools import partial
from typing import Any

import numpy as np
import pyvista

from surfrec._arrays import BoolArray, FloatArray
from surfrec.io.results.summary_text import to_digits
from surfrec.solids.texture.atlas import Texture
from surfrec.view.colour_maps import Colouring, number_format, robust_limits
from surfrec.view.interactive.opengl import in_notebook, new_plotter
from surfrec.view.interactive.picker import Probe
from surfrec.view.interactive.subject import Subject
from surfrec.view.scenes.scene import ADVICE_COLOUR, Scene

_SIZE = (1280, 860)
_TICK = 60  # milliseconds between frames of the samples
_HELP = """drag: turn    wheel: zoom    r: reset    q: quit
click: value ± sigma    right drag: profile or distance
b: 95% envelope    space: play samples    h: hide this"""

_BAR = {"position_x": 0.3, "position_y": 0.02, "width": 0.4, "height": 0.06}
_BAR_TEXT = {"color": "black", "font_family": "arial", "title_font_size": 17, "label_font_size": 15}
_QUIETLY = {"reset_camera": False, "render": False}


class Window:
    def __init__(
        self,
        subject: Subject,
        layer: str | None,
        exaggeration: float | None,
        max_sigma: float | None,
        *,
        interactive: bool,
    ) -> None:
        self.subject, self.scene, self.layers = subject, subject.scene, subject.scene.layers
        self.scene.adjust(layer, exaggeration, max_sigma)
        self.layer, self.max_sigma = layer or self.layers[0], np.inf if max_sigma is None else max_sigma
        self.envelope, self.playing, self._phase = False, False, 0.0
        self._buttons: dict[str, Any] = {}
        self._textured: pyvista.PolyData | None = None
        self.plotter: Any = new_plotter(off_screen=not interactive, window_size=list(_SIZE), title="surfrec")
        self.plotter.disable_anti_aliasing()
        self.probe, self._interactive = Probe(self), interactive
        self._rebuild()
        light(self.plotter, self.scene)
        self.advice = advise(self.plotter, self.scene)
        self._aim(0)
        if interactive:
            self._add_controls()

    def open(self) -> Any:
        return self.plotter.show(return_viewer=True) if in_notebook() else self.plotter.show()

    def set_layer(self, layer: str) -> None:
        self.layer = layer
        for name, button in self._buttons.items():
            button.GetRepresentation().SetState(name == layer)
        self._paint()

    def set_exaggeration(self, factor: float) -> None:
        self.scene.exaggeration = factor
        self._rebuild()

    def hide_above(self, sigma: float) -> None:
        self.max_sigma = sigma
        self._rebuild()

    def set_epoch(self, index: int) -> None:
        self.subject.show_epoch(index)
        self._text("epoch", self.subject.epochs[index].name, "upper_edge")
        self._rebuild()

    def toggle_envelope(self) -> None:
        self.envelope = not self.envelope
        self._rebuild()

    def toggle_samples(self) -> None:
        self.playing = not self.playing and bool(self.subject.samples.errors)
        self._text("note", self.subject.samples.note, "upper_edge")
        self._rebuild()

    def picture(self) -> np.ndarray:
        self.plotter.render()
        return self.plotter.screenshot()

    def frame(self, phase: float, samples: bool) -> np.ndarray:
        """One of a movie, whose phase runs from 0 to 1."""
        self.plotter.window_size = [size * 5 // 8 for size in _SIZE]
        if samples:
            self._move_to(self.subject.sample(phase))
        else:
            self._aim(2 * np.pi * phase)
        return self.picture()

    def _move_to(self, values: FloatArray) -> None:
        self.mesh.points = points = self.scene.points(values)
        if self._textured is not None and self.subject.textured:
            self._textured.points = points[self.subject.textured.vertices]

    def _aim(self, turn: float) -> None:
        aim(self.plotter, self.scene, _SIZE[0] / _SIZE[1], turn)

    def _reset_view(self) -> None:
        self._aim(0)
        self.plotter.render()

    def _rebuild(self) -> None:
        self.mesh = mesh_of(self.scene, shown := self.scene.sigma <= self.max_sigma)
        for side in (-1, 1):
            self.plotter.remove_actor(f"shell {side}", render=False)
            if self.envelope and self.mesh.n_cells:
                shell = mesh_of(self.scene, shown, self.scene.values + side * 1.96 * self.scene.sigma)
                self.plotter.add_mesh(
                    shell, name=f"shell {side}", color="#7fa8d8", opacity=0.3, pickable=False, reset_camera=False
                )
        factor = self.scene.exaggeration
        self._text("scale", f"heights × {factor:.3g}" if factor != 1 and not self._interactive else "", "upper_right")
        self._paint()

    def _paint(self) -> None:
        for title in list(self.plotter.scalar_bars.keys()):
            self.plotter.remove_scalar_bar(title, render=False)
        layer = self.layer if self.layer in self.scene.layers else self.scene.layers[0]
        self._textured = None
        if self.mesh.n_cells and layer == "texture" and self.subject.textured:
            shown = (self.scene.sigma <= self.max_sigma).ravel()
            self._textured = paint_photographs(self.plotter, self.scene, self.subject.textured, shown)
        elif self.mesh.n_cells:
            paint(self.plotter, self.scene, self.mesh, layer)
        else:
            self.plotter.remove_actor("surface")
        self.plotter.render()

    def _text(self, name: str, words: str, position: Any) -> Any:
        return self.plotter.add_text(words, position=position, font_size=9, color="black", name=name)

    def _add_controls(self) -> None:
        plotter = self.plotter
        for index, name in enumerate(self.layers):
            choose, height = partial(self.set_layer, name), 12 + 30 * (len(self.layers) - 1 - index)
            self._key(str(index + 1), choose)
            self._buttons[name] = plotter.add_checkbox_button_widget(
                lambda _, choose=choose: choose(),
                value=name == self.layer,
                position=(12, height),
                size=22,
                color_on="#1f5fa8",
            )
            self._text(f"label {name}", f"{index + 1}  {name}", (42, height))
        hints = self._text("help", _HELP + "\nn: next views" * bool(self.advice), "upper_left")
        self._key("h", lambda: self._toggle([hints]))
        self._key("n", lambda: self._toggle(self.advice))
        self._key("b", self.toggle_envelope)
        self._key("space", self.toggle_samples)
        self._key("r", self._reset_view)
        # VTK's own keys would turn on stereo at 3, and wireframes at w.
        plotter.iren.interactor.RemoveObservers("CharEvent")
        self._key("q", plotter.iren.interactor.ExitCallback)
        plotter.iren.add_timer_event(10**9, _TICK, lambda _: self._tick())
        self.probe.listen()
        self._add_sliders()

    def _add_sliders(self) -> None:
        factor, sigma = self.scene.exaggeration, self.scene.sigma
        low, high = robust_limits(sigma)
        self.sliders = []
        if self.scene.can_exaggerate:
            ends = (factor / 10, factor * 5)
            self.sliders.append(self._slider("exaggeration", ends, factor, 0.92, self.set_exaggeration))
        self.sliders += [
            self._slider(
                "hide sigma above",
                (low, high),
                min(self.max_sigma, high),
                0.8,
                lambda v: self.hide_above(np.inf if v >= high else v),
            ),
        ]
        if count := len(self.subject.epochs):
            self.sliders.append(
                self._slider("epoch", (1, count), count, 0.68, lambda v: self.set_epoch(round(v) - 1), "%.0f")
            )

    def _slider(
        self, title: str, ends: tuple[float, float], value: float, height: float, moved: Any, digits: str = "%.3g"
    ) -> Any:
        place = {
            "pointa": (0.8, height),
            "pointb": (0.97, height),
            "slider_width": 0.02,
            "tube_width": 0.005,
            "title_height": 0.018,
        }
        calls = iter([lambda _: None])  # pyvista calls back once at the start
        return self.plotter.add_slider_widget(
            lambda v: next(calls, moved)(v), rng=ends, value=value, title=title, color="black", fmt=digits, **place
        )

    def _toggle(self, actors: list[Any]) -> None:
        for actor in actors:
            actor.SetVisibility(not actor.GetVisibility())
        self.plotter.render()

    def _key(self, key: str, action: Any) -> None:
        self.plotter.clear_events_for_key(key)
        self.plotter.add_key_event(key, lambda: action())

    def _tick(self) -> None:
        if self.playing:
            self._phase = (self._phase + 0.01) % 1
            self._move_to(self.subject.sample(self._phase))
            self.plotter.render()


def mesh_of(scene: Scene, shown: BoolArray | bool = True, values: FloatArray | None = None) -> pyvista.PolyData:
    points, faces = scene.points(values), scene.faces(shown)
    if not len(faces) and 1 in scene.values.shape:  # a single line of cells
        return pyvista.PolyData(points)
    mesh = pyvista.PolyData.from_regular_faces(points, faces)
    if (normals := scene.normals) is not None:
        mesh.point_data.active_normals = normals
    return mesh


def paint(plotter: Any, scene: Scene, mesh: pyvista.PolyData, layer: str) -> None:
    mesh.point_data[layer] = np.array(scene.colours(layer))
    plotter.add_mesh(mesh, scalars=layer, rgb=True, name="surface", **scene.lighting(layer)._asdict(), **_QUIETLY)
    if isinstance(look := scene.look(layer), Colouring):
        _add_colour_bar(plotter, look)


def paint_photographs(plotter: Any, scene: Scene, texture: Texture, shown: BoolArray) -> pyvista.PolyData:
    """Draw a textured mesh, whose `vertices` are some of the scene's."""
    faces = texture.faces[shown[texture.vertices][texture.faces].all(axis=1)]
    mesh = pyvista.PolyData.from_regular_faces(scene.points()[texture.vertices], faces)
    mesh.active_texture_coordinates = texture.uv * [1, -1] + [0, 1]
    if (normals := scene.normals) is not None:
        mesh.point_data.active_normals = normals[texture.vertices]
    picture = pyvista.Texture(texture.image, mipmap=True, interpolate=True)
    plotter.add_mesh(mesh, texture=picture, name="surface", **scene.lighting("texture")._asdict(), **_QUIETLY)
    return mesh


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
    if look.fades_with:
        low, high = map(to_digits, look.fades_with.limits)
        title += f", fading to grey as {look.fades_with.label} goes from {low} to {high}"
    digits, count = number_format(look.limits), 5
    if look.are_counts:  # the labels stand at even steps, which must be whole
        digits, count = "%.0f", 1 + max(steps for steps in range(1, 7) if look.limits[1] % steps == 0)
    plotter.add_scalar_bar(title + "\n", mapper=mapper, n_labels=count, fmt=digits, render=False, **_BAR, **_BAR_TEXT)
