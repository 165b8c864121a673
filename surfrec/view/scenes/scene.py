"""A result in the coordinates in which it is shown.

They are centred and of unit size, since the graphics card has too few digits for map coordinates.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.view.colouring import Colouring, number_format

if TYPE_CHECKING:
    import pyvista

_PLAIN = "#d9d4c7"


class Profile(NamedTuple):
    """What a drag from one vertex to another reads: some words, or a `curve` of distance, mean and sigma."""

    vertices: IntArray
    words: str = ""
    curve: FloatArray | None = None
    label: str = ""


class Scene(ABC):
    """What the window, the preview and the page need of a height field and of a solid alike.

    Attributes
    ----------
    layers : the names of what can be shown. The first is the usual one.
    values, sigma : the quantity that moves each vertex, and its sigma.
    """

    exaggeration = 1.0
    can_exaggerate = True

    @property
    @abstractmethod
    def layers(self) -> list[str]: ...

    @property
    @abstractmethod
    def values(self) -> FloatArray: ...

    @property
    @abstractmethod
    def sigma(self) -> FloatArray: ...

    @abstractmethod
    def points(self, values: FloatArray | None = None) -> FloatArray:
        """Return every vertex, as it would lie with other values."""

    @abstractmethod
    def mesh(self, shown: BoolArray | bool = True, values: FloatArray | None = None) -> "pyvista.PolyData": ...

    @abstractmethod
    def look(self, layer: str) -> Colouring | np.ndarray | None:
        """Return a layer's scale, or its 8-bit colours, or None for the bare shape."""

    @abstractmethod
    def lighting(self, layer: str) -> dict[str, float]:
        """Return how much the light shades a layer."""

    @abstractmethod
    def light(self, plotter: Any) -> None: ...

    @abstractmethod
    def outlook(self, turn: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the way to the viewer, the way up, and some points that must be in view. `turn` is in radians."""

    @abstractmethod
    def reading(self, vertex: int) -> str:
        """Say what is known of one vertex."""

    @abstractmethod
    def profile(self, start: int, end: int) -> Profile: ...

    @abstractmethod
    def telling_sigma(self) -> str:
        """Name the layer that best shows the uncertainty."""

    def advise(self, plotter: Any) -> list[Any]:
        """Draw where to look next, and return those actors."""
        return []

    def paint(self, plotter: Any, mesh: "pyvista.PolyData", layer: str, name: str = "surface", **bar: Any) -> Any:
        """Add the mesh in a layer's colours. `bar` places the colour bar."""
        look = self.look(layer)
        common = {"name": name, "specular": 0.0, "reset_camera": False, "render": False, **self.lighting(layer)}
        if look is None:
            return plotter.add_mesh(mesh, color=_PLAIN, **common)
        if isinstance(look, np.ndarray):
            mesh.point_data[layer] = look.reshape(-1, 3)
            return plotter.add_mesh(mesh, scalars=layer, rgb=True, **common)
        mesh.point_data[layer] = np.nan_to_num(look.values, nan=look.limits[0]).clip(*look.limits).ravel()
        bar = {
            "title": look.label + "\n",
            "color": "black",
            "fmt": number_format(look.limits),
            "n_labels": 5,
            "font_family": "arial",
        } | bar
        scale = {"cmap": look.colours, "clim": look.limits, "log_scale": look.logarithmic}
        return plotter.add_mesh(mesh, scalars=layer, scalar_bar_args=bar, **scale, **common)

    def aim(self, plotter: Any, aspect: float, turn: float = 0.0, fill: float = 0.92) -> None:
        toward, up, points = self.outlook(turn)
        toward = toward / np.linalg.norm(toward)
        right = np.cross(up, toward) / np.linalg.norm(np.cross(up, toward))
        axes = np.array([right, np.cross(toward, right), toward])
        seen = points @ axes.T
        focus, spread = np.percentile(seen, [0.1, 99.9], axis=0).mean(axis=0), fill * np.tan(np.radians(15))
        for _ in range(4):  # centre what is seen in perspective, and then step back until it fits
            x, y, z = (seen - focus).T
            distance = max(np.percentile(np.maximum(abs(x) / aspect, abs(y)) / spread + z, 99.8), z.max() + 0.05)
            focus[:2] += np.percentile([x, y] / (1 - z / distance), [0.2, 99.8], axis=1).mean(axis=0) * 0.8
        plotter.camera_position = [focus @ axes + distance * toward, focus @ axes, up]
        plotter.renderer.reset_camera_clipping_range()
