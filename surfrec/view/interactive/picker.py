"""Read values off the surface in the window: a click for one vertex, a drag for a profile or a distance."""

from typing import Any

import numpy as np
import pyvista

_CLICK = 3  # pixels that the mouse may move in a click


class Probe:
    """`reading` and `profile` hold what was last shown."""

    def __init__(self, window: Any) -> None:
        self._window, self._pressed, self._chart = window, (0, 0), None
        self.reading, self.profile = "", np.empty((3, 0))

    def listen(self) -> None:
        interactor = self._window.plotter.iren.interactor
        style = interactor.GetInteractorStyle()
        interactor.AddObserver("LeftButtonPressEvent", self._press, 1.0)
        style.AddObserver("EndInteractionEvent", self._release_left)
        for event, action in (("RightButtonPressEvent", self._press), ("RightButtonReleaseEvent", self._release_right)):
            style.RemoveObservers(event)  # an observer on the style takes the place of its zoom
            style.AddObserver(event, action)

    def _place(self) -> tuple[int, int]:
        return self._window.plotter.iren.interactor.GetEventPosition()

    def _press(self, *_: Any) -> None:
        self._pressed = self._place()

    def _release_left(self, *_: Any) -> None:
        is_click = np.abs(np.subtract(self._place(), self._pressed)).max() <= _CLICK
        if is_click and (vertex := self._vertex(self._place())) is not None:
            self.reading = self._window.scene.reading(vertex)
            self._mark([vertex], pyvista.PolyData)

    def _release_right(self, *_: Any) -> None:
        start, end = self._vertex(self._pressed), self._vertex(self._place())
        if start is None or end is None or start == end:
            return
        profile = self._window.scene.profile(start, end)
        if profile.curve is not None:
            self._draw_chart(profile.curve, profile.label)
        self.reading = profile.words
        if profile.command:  # on the terminal, from which it can be copied
            print(f"{profile.words}. With its true length, this scales the model:\n  {profile.command}", flush=True)
        self._mark(profile.vertices, pyvista.lines_from_points)

    def _draw_chart(self, curve: np.ndarray, label: str) -> None:
        plotter, (distance, mean, sigma) = self._window.plotter, curve
        if self._chart is not None:
            plotter.remove_chart(self._chart)
        self._chart = chart = pyvista.Chart2D((0.36, 0.28), (0.63, 0.1), "distance", label)
        chart.background_color = (1.0, 1.0, 1.0, 0.9)
        chart.area(distance, mean - 1.96 * sigma, mean + 1.96 * sigma, color=(0.12, 0.37, 0.66, 0.3), label="95% band")
        chart.line(distance, mean, color="#1f5fa8", width=2)
        plotter.add_chart(chart)
        self.profile = curve

    def _vertex(self, place: tuple[int, int]) -> int | None:
        """The one that is seen at a pixel of the window."""
        from vtkmodules.vtkRenderingCore import vtkCellPicker

        picker = vtkCellPicker()
        if not picker.Pick(*place, 0, self._window.plotter.renderer) or picker.GetPointId() < 0:
            return None
        offsets = self._window.mesh.points - np.array(picker.GetPickPosition(), np.float32)
        return int(np.einsum("ij,ij->i", offsets, offsets).argmin())  # a textured mesh has vertices of its own

    def _mark(self, vertices: Any, shape: Any) -> None:
        window = self._window
        looks = {"color": "red", "point_size": 10, "line_width": 4, "pickable": False, "reset_camera": False}
        window.plotter.add_mesh(shape(window.mesh.points[vertices]), name="mark", **looks)
        place = {"position": (0.3, 0.13), "viewport": True}
        window.plotter.add_text(self.reading, font_size=10, color="black", name="reading", **place)
        window.plotter.render()
