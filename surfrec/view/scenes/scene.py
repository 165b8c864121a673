"""A result in the coordinates in which it is shown.

They are centred and of unit size, since the graphics card has too few digits for map coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.exceptions import InputError
from surfrec.solids.decimation import clustered
from surfrec.solids.texture.atlas import Texture
from surfrec.view.colour_maps import Colouring
from surfrec.view.quantities import Unit

PREVIEW_CELLS = 400_000
ADVICE_COLOUR = "#0a9a4a"
_PLAIN = (217, 212, 199)
_HALF_ANGLE = np.radians(15)  # of the view from top to bottom, as VTK has it


class Samples(NamedTuple):
    """Posterior draws of every vertex's error, in its own sigmas, and what a viewer should say of them."""

    errors: list[FloatArray]
    note: str = ""


class Profile(NamedTuple):
    """What a drag from one vertex to another reads: some words, or a `curve` of distance, mean and sigma."""

    vertices: IntArray
    words: str = ""
    curve: FloatArray | None = None
    label: str = ""
    command: str = ""  # that would use the two points


class Readout(NamedTuple):
    """What a pointer reads at some vertices. Values and sigmas are in `unit`, and places in the result's own."""

    quantity: str
    unit: str
    values: FloatArray
    sigma: FloatArray
    shape_sigma: FloatArray | None
    is_inferred: BoolArray
    places: FloatArray
    place_digits: int
    is_along_normal: bool = False
    change: Mapping[
        str, np.ndarray
    ] = {}  # since the epoch before: the change, its sigma, and whether it is significant


class Ruler(NamedTuple):
    """What it takes to measure on a scene.

    Attributes
    ----------
    scales : the true length, in the `unit`, of one of the scene's along each axis. Without a unit it is `unknown`.
    height_unit : that along the heights, if it cannot be converted to that of the ground.
    scale_sigma : the relative sigma of all lengths.
    vertices, stride : how many a mesh has; and the step between the cells that a height field shows.
    columns, cell_area : of those cells, unless they are a view's, under which there is no volume.
    height_scale : from the unit of the stored heights to that of the scales.
    """

    scales: FloatArray
    unit: str | None
    unknown: str
    height_unit: str | None = None
    scale_sigma: float = 0.0
    vertices: int = 0
    stride: int = 1
    columns: int | None = None
    cell_area: float | None = None
    height_scale: float = 1.0


class Lighting(NamedTuple):
    """The fractions of a colour that always show, and that the lamps bring out."""

    ambient: float
    diffuse: float


class Lamp(NamedTuple):
    """The way to a lamp, in the scene's axes. If it moves with the viewer, that is to the right, up and behind."""

    direction: tuple[float, float, float]
    intensity: float
    moves_with_viewer: bool = True


class Eye(NamedTuple):
    """A viewer. The rows of `axes` point to the right, up and behind."""

    position: FloatArray
    focus: FloatArray
    axes: FloatArray
    half_angle: float


class Scene(ABC):
    """What the window, the preview and the page need of a height field and of a solid alike.

    Attributes
    ----------
    layers : the names of what can be shown. The first is the usual one.
    quantity : the name of the layer of heights or depths.
    up, north : the way up; and on a map the way to true north, along x and y.
    unit : in which all values and sigmas are shown.
    values, sigma : the quantity that moves each vertex, and its sigma.
    """

    quantity: str
    up: FloatArray
    lamps: tuple[Lamp, ...]
    exaggeration = 1.0
    can_exaggerate = True
    has_photographs: bool
    north: list[float] | None = None
    unit: Unit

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
    def faces(self, shown: BoolArray | bool = True) -> IntArray:
        """Return the triangles among some vertices."""

    @abstractmethod
    def look(self, layer: str) -> Colouring | np.ndarray | None:
        """Return a layer's scale, or its 8-bit colours, or None for the bare shape."""

    @abstractmethod
    def lighting(self, layer: str) -> Lighting: ...

    @abstractmethod
    def outlook(self, turn: float) -> tuple[FloatArray, FloatArray]:
        """Return the way to the viewer, and some points that must be in view. `turn` is in radians."""

    @abstractmethod
    def readout(self, vertices: IntArray) -> Readout: ...

    @abstractmethod
    def reading(self, vertex: int) -> str:
        """Say what is known of one vertex."""

    @abstractmethod
    def profile(self, start: int, end: int) -> Profile: ...

    @abstractmethod
    def telling_sigma(self) -> str:
        """Name the layer that best shows the uncertainty."""

    @abstractmethod
    def ruler(self) -> Ruler: ...

    @abstractmethod
    def texture_on(self, vertices: IntArray, faces: IntArray, max_side: int) -> Texture | None:
        """Bake any photographs onto a mesh of some of the vertices."""

    def simplified(self, max_vertices: int) -> tuple[IntArray, IntArray]:
        """Return the faces of a mesh of at most so many vertices, and which those are."""
        return clustered(self.points(), self.faces(), max_vertices)

    @property
    def normals(self) -> FloatArray | None:
        """The normals to shade with, or None for those of the triangles."""
        return None

    def advice(self) -> list[tuple[str, FloatArray]]:
        """Return where to look next, as arrows: each one's name, and its tail and its tip."""
        return []

    def adjust(self, layer: str | None, exaggeration: float | None, max_sigma: float | None) -> None:
        """Take a user's exaggeration, and refuse what this scene cannot show."""
        if layer and layer not in self.layers:
            raise InputError(f"this result has no layer {layer!r}. It has {', '.join(self.layers)}.")
        if exaggeration is not None and not 0 < exaggeration < np.inf:
            raise InputError(f"the exaggeration must be a positive number, not {exaggeration}.")
        if exaggeration is not None and not self.can_exaggerate:
            raise InputError("a solid has no heights to exaggerate. Leave that out, or view its height field.")
        if max_sigma is not None and not (self.sigma <= max_sigma).any():
            raise InputError(f"no place has a sigma of {max_sigma} or less. The least is {np.nanmin(self.sigma):.3g}.")
        self.exaggeration = exaggeration or self.exaggeration

    def colours(self, layer: str) -> np.ndarray:
        """Return (vertices, 3) in 8 bits."""
        look = self.look(layer)
        if look is None:
            return np.broadcast_to(np.array(_PLAIN, np.uint8), (self.values.size, 3))
        return (look.rgb() if isinstance(look, Colouring) else look).reshape(-1, 3)

    def eye(self, aspect: float, turn: float = 0.0, fill: float = 0.92, half_angle: float = _HALF_ANGLE) -> Eye:
        """Place a viewer so that the scene fills a fraction of a view of this width over height."""
        toward, points = self.outlook(turn)
        toward = toward / np.linalg.norm(toward)
        right = np.cross(self.up, toward) / np.linalg.norm(np.cross(self.up, toward))
        axes = np.array([right, np.cross(toward, right), toward])
        seen = points @ axes.T
        focus, spread = np.percentile(seen, [0.1, 99.9], axis=0).mean(axis=0), fill * np.tan(half_angle)
        for _ in range(4):  # centre what is seen in perspective, and then step back until it fits
            x, y, z = (seen - focus).T
            distance = max(np.percentile(np.maximum(abs(x) / aspect, abs(y)) / spread + z, 99.8), z.max() + 0.05)
            focus[:2] += np.percentile([x, y] / (1 - z / distance), [0.2, 99.8], axis=1).mean(axis=0) * 0.8
        return Eye(focus @ axes + distance * toward, focus @ axes, axes, half_angle)
