"""Read values off the surface in the window: a click for one cell, a drag for a profile."""

from typing import Any

import numpy as np
import pyvista

from surfrec.view.colouring import display_unit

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
        if np.abs(np.subtract(self._place(), self._pressed)).max() <= _CLICK and (cell := self._cell(self._place())):
            maps, (x, y) = self._window.scene.maps, self._window.scene.maps.grid.coordinates(*cell)
            factor, unit = display_unit(maps, float(np.nanmax(np.abs(maps.values))))
            value, sigma = factor * maps.values[cell], factor * maps.sigma[cell]
            digits = int(np.clip(1 - np.floor(np.log10(sigma)), 0, 12))
            self.reading = f"{maps.quantity} {value:.{digits}f} ± {sigma:.{digits}f} ({unit}) at {x:.9g}, {y:.9g}"
            self._mark([cell], pyvista.PolyData)

    def _release_right(self, *_: Any) -> None:
        start, end = self._cell(self._pressed), self._cell(self._place())
        if not start or not end or start == end:
            return
        maps, plotter = self._window.scene.maps, self._window.plotter
        cells = np.rint(np.linspace(start, end, np.abs(np.subtract(end, start)).max() + 1)).astype(int)
        cells = cells[np.isfinite(maps.values[tuple(cells.T)])]
        distance = np.hypot(*((cells - start) * maps.grid.spacing[::-1]).T)
        factor, unit = display_unit(maps, float(np.nanmax(np.abs(maps.values))))
        mean, sigma = (factor * each[tuple(cells.T)].astype(float) for each in (maps.values, maps.sigma))
        if self._chart is not None:
            plotter.remove_chart(self._chart)
        self._chart = chart = pyvista.Chart2D((0.36, 0.28), (0.63, 0.1), "distance", f"{maps.quantity} ({unit})")
        chart.background_color = (1.0, 1.0, 1.0, 0.9)
        chart.area(distance, mean - 1.96 * sigma, mean + 1.96 * sigma, color=(0.12, 0.37, 0.66, 0.3), label="95% band")
        chart.line(distance, mean, color="#1f5fa8", width=2)
        plotter.add_chart(chart)
        self.reading, self.profile = "", np.array([distance, mean, sigma])
        self._mark(list(map(tuple, cells)), pyvista.lines_from_points)

    def _cell(self, place: tuple[int, int]) -> tuple[int, int] | None:
        """The row and column that are seen at a pixel of the window."""
        from vtkmodules.vtkRenderingCore import vtkCellPicker

        picker = vtkCellPicker()
        if not picker.Pick(*place, 0, self._window.plotter.renderer) or picker.GetPointId() < 0:
            return None
        return divmod(picker.GetPointId(), self._window.scene.maps.grid.shape[1])

    def _mark(self, cells: list[Any], shape: Any) -> None:
        window = self._window
        points = window.mesh.points[np.ravel_multi_index(np.transpose(cells), window.scene.maps.grid.shape)]
        looks = {"color": "red", "point_size": 10, "line_width": 4, "pickable": False, "reset_camera": False}
        window.plotter.add_mesh(shape(points), name="mark", **looks)
        window.plotter.add_text(self.reading, (0.3, 0.13), viewport=True, font_size=10, color="black", name="reading")
        window.plotter.render()
