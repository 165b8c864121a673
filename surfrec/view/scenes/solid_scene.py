"""A solid as it is shown: z is up, and the cameras stood toward −y."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.geometry.map_frame import MapFrame
from surfrec.io.exports.solid_export import vertex_layers
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import length_between
from surfrec.solids.next_views import Viewpoint, best_viewpoints
from surfrec.solids.texture.atlas import Texture, bake
from surfrec.view.colour_maps import (
    BOTH,
    Colouring,
    count_colouring,
    digits_for,
    fading,
    height_colouring,
    sigma_colouring,
    telling_sigma,
)
from surfrec.view.quantities import NO_UNIT, estimate_text, scale_unit
from surfrec.view.scenes.scene import Lamp, Lighting, Profile, Readout, Ruler, Scene

NEXT_VIEWS = 3
_ARROW, _ARROW_GAP = 0.16, 0.04  # of the solid's size


class SolidScene(Scene):
    """Its values are offsets along the normals, which are 0."""

    quantity, up, can_exaggerate = "height", np.eye(3)[2], False
    lamps = (Lamp((-1, 1, 1.2), 0.75), Lamp((0, 0, 1), 0.4))  # they move with the viewer, as every side is looked at

    def __init__(self, solid: SolidMesh) -> None:
        self.solid, self._layers = solid, vertex_layers(solid)
        up, front = solid.setting.up, solid.setting.front
        self._axes = solid.setting.upright_axes()
        self.has_photographs = bool(solid.photographs)
        self.north = [0.0, 1.0] if MapFrame.of(solid.setting.crs).is_on_map else None
        self._elevation = float(np.clip(np.arcsin(np.clip(up @ front, -1, 1)) + 0.25, 0.25, 0.8))
        least, most = np.percentile(solid.points[::5] @ self._axes.T, [0.5, 99.5], axis=0)
        self._centre, self._size = (least + most) / 2, float((most - least).max())
        self.unit = scale_unit(max(self._size, abs(least[2]), abs(most[2])), solid.setting.unit)

    @property
    def layers(self) -> list[str]:
        others = [name for name in self._layers if name not in ("texture", "sigma")]
        return ["texture"] * ("texture" in self._layers) + ["shape", "height", "sigma", BOTH, *others]

    @property
    def values(self) -> FloatArray:
        return np.zeros(len(self.solid.points), np.float32)

    @property
    def sigma(self) -> FloatArray:
        return self.solid.sigma

    @cached_property
    def viewpoints(self) -> list[Viewpoint]:
        return best_viewpoints(self.solid, NEXT_VIEWS)

    def points(self, values: FloatArray | None = None) -> FloatArray:
        return self._shown(self.solid.points + (0 if values is None else values[:, None] * self.solid.normals))

    def faces(self, shown: BoolArray | bool = True) -> IntArray:
        return self.solid.faces[np.broadcast_to(shown, len(self.solid.points))[self.solid.faces].all(axis=1)]

    @cached_property
    def _heights(self) -> FloatArray:
        """A frame whose z is not up has no heights of its own, so there they count from the lowest point."""
        heights = self.solid.points @ self.solid.setting.up
        return heights if np.allclose(self.solid.setting.up, self.up) else heights - heights.min()

    @property
    def normals(self) -> FloatArray:
        return (self.solid.normals @ self._axes.T).astype(np.float32)

    def look(self, layer: str) -> Colouring | np.ndarray | None:
        if layer in ("height", BOTH):
            heights = height_colouring(self._heights, "height", self.unit)
            return fading(heights, self.sigma_look(self.telling_sigma())) if layer == BOTH else heights
        if (values := self._layers.get(layer)) is None or layer == "texture":
            return values
        if layer == "support":
            return count_colouring(values, "views that saw it")
        if layer == "inferred":
            return Colouring(values, "inferred?", "coolwarm", (0, 1), are_counts=True, names=("seen", "inferred"))
        return self.sigma_look(layer)

    def sigma_look(self, layer: str) -> Colouring:
        """The scale is that of what was seen, which an inferred patch would turn black."""
        return sigma_colouring(self._layers[layer], layer, self.unit, scaled_to=~self.solid.inferred)

    def lighting(self, layer: str) -> Lighting:
        return {"texture": Lighting(0.75, 0.3), "shape": Lighting(0.3, 0.7)}.get(layer, Lighting(0.5, 0.55))

    def outlook(self, turn: float) -> tuple[FloatArray, FloatArray]:
        toward = np.array([np.sin(turn + 0.35), -np.cos(turn + 0.35), np.tan(self._elevation)])
        points = self._shown(self.solid.points[:: len(self.solid.points) // 20_000 + 1])
        return toward, np.vstack([points, np.repeat(self._arrows[:, 0] + [0, 0, 2 * _ARROW_GAP], 100, axis=0)])

    def readout(self, vertices: IntArray) -> Readout:
        solid, (factor, unit, _) = self.solid, self.unit
        return Readout(
            self.quantity,
            unit,
            factor * self._heights[vertices],
            factor * solid.sigma[vertices],
            factor * solid.shape_sigma[vertices] if solid.pose_errors else None,
            is_inferred=solid.inferred[vertices],
            places=solid.points[vertices],
            place_digits=digits_for(solid.setting.voxel),
            is_along_normal=True,
        )

    def reading(self, vertex: int) -> str:
        (x, y, z), views = self.solid.points[vertex], int(self.solid.support[vertex])
        factor, unit, _ = self.unit
        origin = f"from {views} view{'s' * (views > 1)}" if views else "inferred"
        digits = digits_for(float(self.sigma[vertex]))
        place = f"{x:.{digits}f}, {y:.{digits}f}, {z:.{digits}f}"
        return f"{place} ± {factor * self.sigma[vertex]:.2g} ({unit}) along the normal, {origin}"

    def profile(self, start: int, end: int) -> Profile:
        """Measure the straight line between two vertices, and say how its true length would scale the solid."""
        ends, digits = np.array([start, end]), digits_for(self.solid.setting.voxel)
        length = estimate_text(*length_between(self.solid, self.solid.points[ends]), self.solid.setting.unit)
        places = ",".join(f"{each:.{digits}f}" for each in self.solid.points[ends].ravel())
        return Profile(ends, f"distance {length}", command=f"surfrec edit RESULT --scale-bar={places},MILLIMETRES")

    def ruler(self) -> Ruler:
        solid = self.solid
        stretches = [
            np.hypot(each.sigmas.get("scale", 0), each.sigmas.get("relief", 0)) / each.radius
            for each in solid.pose_errors
        ]
        return Ruler(
            np.full(3, self._size), solid.setting.unit, NO_UNIT, None, max(stretches, default=0.0), len(solid.points)
        )

    def texture_on(self, vertices: IntArray, faces: IntArray, max_side: int) -> Texture | None:
        photographs = self.solid.photographs
        return bake(self.solid.points[vertices], faces, photographs, max_side) if photographs else None

    def telling_sigma(self) -> str:
        return telling_sigma(self._layers)

    def advice(self) -> list[tuple[str, FloatArray]]:
        """Each of the next views has an arrow along its line of sight. One from below is mostly hidden."""
        return [
            (f"next view {number}" + ", from below" * bool(ends[1, 2] - ends[0, 2] > _ARROW / 2), ends)
            for number, ends in enumerate(self._arrows, 1)
        ]

    @cached_property
    def _arrows(self) -> FloatArray:
        """(views, 2, 3): each one's tail and tip. It stands clear of the solid, unless the camera itself does not."""
        some, arrows = self._shown(self.solid.points[:: len(self.solid.points) // 20_000 + 1]), []
        for position, target in (self._shown(np.array(view[:2])) for view in self.viewpoints):
            distance = np.linalg.norm(position - target)
            back = (position - target) / distance
            clear = min(np.percentile((some - target) @ back, 95) + _ARROW_GAP, distance - _ARROW)
            arrows.append(target + np.outer(np.array([_ARROW, 0]) + max(clear, _ARROW_GAP), back))
        return np.reshape(arrows, (-1, 2, 3))

    def _shown(self, points: FloatArray) -> FloatArray:
        return ((points @ self._axes.T - self._centre) / self._size).astype(np.float32)
