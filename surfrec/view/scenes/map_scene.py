"""A height field as it is shown: x points right or east, y up or north, and z toward the camera or the sky."""

from copy import copy

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.geometry.units import conversion, metres_in
from surfrec.grid import frame_of
from surfrec.io.exports.mesh_formats import triangles
from surfrec.io.results.result_maps import Maps
from surfrec.solids.texture.atlas import Texture, bake
from surfrec.view.colour_maps import (
    BOTH,
    Colouring,
    colouring,
    digits_for,
    display_unit,
    ground_unit_of,
    height_unit_of,
    layer_names,
    robust_limits,
    telling_sigma,
    texture_of,
)
from surfrec.view.figures.map_figures import north_of
from surfrec.view.quantities import NO_UNIT
from surfrec.view.scenes.scene import Lamp, Lighting, Profile, Readout, Ruler, Scene

_RELIEF = 0.06  # of the extent; flatter maps are exaggerated up to this


class MapScene(Scene):
    # From the top left, as on a map, with a weak lamp at the viewer so that nothing is black.
    lamps = (Lamp((-1, 0.8, 1.2), 0.9, moves_with_viewer=False), Lamp((0, 0, 1), 0.25))

    def __init__(self, maps: Maps, scale_sigma: float = 0.0) -> None:
        self.maps, self.quantity, self.unit, self._scale_sigma = maps, maps.quantity, display_unit(maps), scale_sigma
        self.has_photographs = bool(maps.photographs)
        self.north = None if (north := north_of(maps.grid)) is None else north.tolist()
        self.up = np.eye(3)[1 if self.is_upright else 2]
        self._limits = robust_limits(maps.values)
        low, high = self._limits
        self._shown = np.isfinite(maps.values) & (maps.values < (2 * high if maps.grid.view else np.inf))
        points = self._unscaled(maps.values)[self._shown.ravel()] if self._shown.any() else np.zeros((1, 3))
        least, most = np.percentile(points, [0.5, 99.5], axis=0)
        self._centre, self._size = (least + most) / 2, float((most - least)[:2].max()) or 1.0
        self._box = (most - least) / self._size
        relief = (high - low) * self._height_scale / self._size
        if not maps.grid.view and not _RELIEF / 2 < relief < 1.5:
            self.exaggeration = float(f"{(_RELIEF if relief < 1 else 0.3) / max(relief, 1e-9):.1g}")

    def with_maps(self, maps: Maps) -> "MapScene":
        """Return another epoch, in the same place and at the same scale."""
        other = copy(self)
        other.maps = maps
        return other

    @property
    def layers(self) -> list[str]:
        return layer_names(self.maps)

    @property
    def values(self) -> FloatArray:
        return self.maps.values

    @property
    def sigma(self) -> FloatArray:
        return self.maps.sigma

    def points(self, values: FloatArray | None = None) -> FloatArray:
        """One per cell. Cells that are not shown lie at the middle height."""
        values = self.maps.values if values is None else values
        values = np.where(self._shown & np.isfinite(values), values, np.mean(self._limits))
        if self.maps.grid.view:
            values = values.clip(self._limits[0] / 4, 3 * self._limits[1])
        return ((self._unscaled(values) - self._centre) / self._size * [1, 1, self.exaggeration]).astype(np.float32)

    def faces(self, shown: BoolArray | bool = True) -> IntArray:
        return triangles(self.maps, self._shown & shown).reshape(-1, 3)

    def look(self, layer: str) -> Colouring | np.ndarray | None:
        return texture_of(self.maps) if layer == "texture" else colouring(self.maps, layer)

    def lighting(self, layer: str) -> Lighting:
        if layer == "texture":  # a photograph has its own shading
            return Lighting(0.15, 1.0) if "albedo" in self.maps.rasters else Lighting(0.9, 0.12)
        return Lighting(0.3, 0.75) if layer in (self.quantity, BOTH) else Lighting(0.6, 0.4)

    def outlook(self, turn: float) -> tuple[FloatArray, FloatArray]:
        """A map is seen from the south. A camera's view is seen from beside that camera."""
        if self.is_upright:
            swing = np.clip(0.11 / (self._box[2] + 1e-9), 0.12, 0.45)  # a deep scene falls apart if seen from far aside
            turn = swing * np.cos(turn)
            toward = np.array([np.sin(turn), 0.4 * swing, np.cos(turn)])
        else:
            turn += 0.25
            toward = np.array([np.sin(turn), -np.cos(turn), 1.05])
        return toward, self.points()[self._shown.ravel() | ~self._shown.any()][:: max(self.maps.grid.size // 20_000, 1)]

    def readout(self, vertices: IntArray) -> Readout:
        maps, cells = self.maps, np.unravel_index(vertices, self.maps.grid.shape)
        factor, unit, _ = self.unit
        shape_sigma = maps.rasters.get("shape_sigma")
        change = {}
        if "change" in maps.rasters:
            change = {"change": factor * maps.rasters["change"], "changeSigma": factor * maps.rasters["change_sigma"]}
            change["significant"] = maps.rasters["significant"]
        return Readout(
            self.quantity,
            unit,
            factor * maps.values[cells],
            factor * maps.sigma[cells],
            None if shape_sigma is None else factor * shape_sigma[cells],
            is_inferred=maps.rasters["support"][cells] == 0,
            places=np.column_stack(maps.grid.coordinates(*cells)),
            place_digits=digits_for(min(maps.grid.cell) / maps.stride),
            change={name: raster[cells] for name, raster in change.items()},
        )

    def reading(self, vertex: int) -> str:
        readout = self.readout(np.array([vertex]))
        (value,), (sigma,), ((x, y),) = readout.values, readout.sigma, readout.places
        parts = [(self.quantity, value, sigma)]
        if change := readout.change:
            parts.append(("change", change["change"][0], change["changeSigma"][0]))
        sizes = (
            f"{name} {size:.{digits_for(off)}f} ± {off:.{digits_for(off)}f}" for name, size, off in parts if off > 0
        )
        return f"{', '.join(sizes)} ({readout.unit}) at {x:.9g}, {y:.9g}"

    def profile(self, start: int, end: int) -> Profile:
        maps = self.maps
        first, last = np.transpose(np.unravel_index([start, end], maps.grid.shape))
        cells = np.rint(np.linspace(first, last, np.abs(last - first).max() + 1)).astype(int)
        cells = cells[np.isfinite(maps.values[tuple(cells.T)])]
        distance = np.hypot(*((cells - first) * maps.grid.spacing[::-1]).T)
        factor, unit, _ = self.unit
        mean, sigma = (factor * each[tuple(cells.T)].astype(float) for each in (maps.values, maps.sigma))
        vertices = np.ravel_multi_index(tuple(cells.T), maps.grid.shape)
        return Profile(vertices, curve=np.array([distance, mean, sigma]), label=f"{maps.quantity} ({unit})")

    def telling_sigma(self) -> str:
        return telling_sigma(self.maps.rasters)

    def ruler(self) -> Ruler:
        grid, scales = self.maps.grid, self._size / np.array([1, 1, self.exaggeration])
        if grid.view:
            return Ruler(scales, grid.unit, "depth units", None, self._scale_sigma, 0, self.maps.stride, grid.shape[1])
        ground = ground_unit_of(grid)
        is_mixed = ground != grid.unit and not (metres_in(ground) and metres_in(grid.unit))
        is_mixed &= grid.frame is None  # a plane in space has one unit, even if that is unknown
        return Ruler(
            scales,
            ground if grid.frame is None else grid.unit,
            NO_UNIT,
            height_unit_of(grid) if is_mixed else None,
            self._scale_sigma,
            stride=self.maps.stride,
            columns=grid.shape[1],
            cell_area=float(np.prod(grid.spacing)),
            height_scale=self._height_scale,
        )

    def texture_on(self, vertices: IntArray, faces: IntArray, max_side: int) -> Texture | None:
        if not self.maps.photographs:
            return None
        grid, cells = self.maps.grid, np.unravel_index(vertices, self.maps.grid.shape)
        points = grid.world_points(*grid.coordinates(*cells), self.maps.values[cells].astype(float))
        colours = self.maps.rasters.get("texture")
        return bake(points, faces, self.maps.photographs, max_side, None if colours is None else colours[cells])

    def shown_at(self, x: float, y: float) -> FloatArray | None:
        """Return where a place on the map is in the scene, if it is on the surface."""
        grid = self.maps.grid
        row, column = (round(float(each)) for each in grid.indices(x, y))
        if not (0 <= row < grid.shape[0] and 0 <= column < grid.shape[1] and self._shown[row, column]):
            return None
        return self.points()[row * grid.shape[1] + column]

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
