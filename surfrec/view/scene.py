"""A result in the coordinates in which it is shown.

They are centred and of unit size, since the graphics card has too few digits for map coordinates.
x points right or east, y up or north, and z toward the camera or the sky.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.geometry.units import conversion
from surfrec.grid import frame_of
from surfrec.io.exports.triangles import triangles
from surfrec.io.results.maps import Maps
from surfrec.view.colouring import colouring, number_format, robust_limits, texture_of

if TYPE_CHECKING:
    import pyvista

_RELIEF = 0.06  # of the extent; flatter maps are exaggerated up to this


class Scene:
    def __init__(self, maps: Maps) -> None:
        self.maps = maps
        self._limits = robust_limits(maps.values)
        low, high = self._limits
        self._shown = np.isfinite(maps.values) & (maps.values < (2 * high if maps.grid.view else np.inf))
        points = self._unscaled(maps.values)[self._shown.ravel()]
        least, most = np.percentile(points, [0.5, 99.5], axis=0)
        self._centre, self._size = (least + most) / 2, float((most - least)[:2].max()) or 1.0
        self._box = (most - least) / self._size
        relief = (high - low) * self._height_scale / self._size
        self.exaggeration = 1.0
        if not maps.grid.view and not _RELIEF / 2 < relief < 1.5:
            self.exaggeration = float(f"{(_RELIEF if relief < 1 else 0.3) / max(relief, 1e-9):.1g}")

    def points(self, values: FloatArray | None = None) -> FloatArray:
        """One per cell. Cells that are not shown lie at the middle height."""
        values = self.maps.values if values is None else values
        values = np.where(self._shown & np.isfinite(values), values, np.mean(self._limits))
        if self.maps.grid.view:
            values = values.clip(self._limits[0] / 4, 3 * self._limits[1])
        return ((self._unscaled(values) - self._centre) / self._size * [1, 1, self.exaggeration]).astype(np.float32)

    def mesh(self, shown: BoolArray | bool = True, values: FloatArray | None = None) -> "pyvista.PolyData":
        import pyvista

        faces = triangles(self.maps, self._shown & shown)
        if not len(faces) and min(self.maps.grid.shape) == 1:
            return pyvista.PolyData(self.points(values))
        return pyvista.PolyData.from_regular_faces(self.points(values), faces.reshape(-1, 3))

    def paint(self, plotter: Any, mesh: "pyvista.PolyData", layer: str, name: str = "surface", **bar: Any) -> Any:
        """Add the mesh in a layer's colours. `bar` places the colour bar."""
        common = {"name": name, "specular": 0.0, "reset_camera": False, "render": False}
        if layer == "texture":
            mesh.point_data["texture"] = np.asarray(texture_of(self.maps)).reshape(-1, 3)
            lit = {"ambient": 0.9, "diffuse": 0.12} if "albedo" not in self.maps.rasters else {"ambient": 0.15}
            return plotter.add_mesh(mesh, scalars="texture", rgb=True, **lit, **common)
        look = colouring(self.maps, layer)
        mesh.point_data[layer] = np.nan_to_num(look.values, nan=look.limits[0]).clip(*look.limits).ravel()
        bar = {
            "title": look.label + "\n",
            "color": "black",
            "fmt": number_format(look.limits),
            "n_labels": 5,
            "font_family": "arial",
        } | bar
        light = {"ambient": 0.2, "diffuse": 0.9} if layer == self.maps.quantity else {"ambient": 0.65, "diffuse": 0.4}
        scale = {"cmap": look.colours, "clim": look.limits, "log_scale": look.logarithmic}
        return plotter.add_mesh(mesh, scalars=layer, scalar_bar_args=bar, **scale, **light, **common)

    def light(self, plotter: Any) -> None:
        """From the top left, as on a map, with a weak lamp at the viewer so that nothing is black."""
        import pyvista

        plotter.renderer.remove_all_lights()
        plotter.renderer.add_light(pyvista.Light(position=(-1, 0.8, 1.2), light_type="scene light", intensity=0.9))
        plotter.renderer.add_light(pyvista.Light(light_type="headlight", intensity=0.25))

    def aim(self, plotter: Any, aspect: float, turn: float = 0.0, fill: float = 0.92) -> None:
        """A map is seen from the south. A camera's view is seen from beside that camera. `turn` is in radians."""
        if self.is_upright:
            swing = np.clip(0.11 / (self._box[2] + 1e-9), 0.12, 0.45)  # a deep scene falls apart if seen from far aside
            turn = swing * np.cos(turn)
            toward, up = np.array([np.sin(turn), 0.4 * swing, np.cos(turn)]), np.array([0.0, 1, 0])
        else:
            turn += 0.25
            toward, up = np.array([np.sin(turn), -np.cos(turn), 1.05]), np.array([0.0, 0, 1])
        toward /= np.linalg.norm(toward)
        right = np.cross(up, toward) / np.linalg.norm(np.cross(up, toward))
        axes = np.array([right, np.cross(toward, right), toward])
        seen = self.points()[self._shown.ravel()][:: max(self.maps.grid.size // 20_000, 1)] @ axes.T
        focus, spread = np.percentile(seen, [0.1, 99.9], axis=0).mean(axis=0), fill * np.tan(np.radians(15))
        for _ in range(4):  # centre what is seen in perspective, and then step back until it fits
            x, y, z = (seen - focus).T
            distance = max(np.percentile(np.maximum(abs(x) / aspect, abs(y)) / spread + z, 99.8), z.max() + 0.05)
            focus[:2] += np.percentile([x, y] / (1 - z / distance), [0.2, 99.8], axis=1).mean(axis=0) * 0.8
        plotter.camera_position = [focus @ axes + distance * toward, focus @ axes, up]
        plotter.renderer.reset_camera_clipping_range()

    @property
    def is_upright(self) -> bool:
        """A subject before a camera, and not ground below one."""
        grid = self.maps.grid
        return bool(grid.view or grid.frame is not None or grid.unit == "px")

    @cached_property
    def _height_scale(self) -> float:
        """From the unit of heights to that of the ground."""
        grid = self.maps.grid
        return conversion(grid.unit, frame_of(grid).ground_unit)

    def _unscaled(self, values: FloatArray) -> FloatArray:
        if self.maps.grid.view:
            return self._rays * values.reshape(-1, 1)
        return np.column_stack([self._rays, values.ravel().astype(float) * self._height_scale])

    @cached_property
    def _rays(self) -> FloatArray:
        grid = self.maps.grid
        if grid.view:
            return grid.view.rays(*grid.centres()).reshape(-1, 3) * [1, -1, -1]
        row, column = np.indices(grid.shape).reshape(2, -1)
        return np.column_stack([column * grid.spacing[0], -row * grid.spacing[1]])
