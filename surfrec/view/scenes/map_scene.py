"""A height field as it is shown: x points right or east, y up or north, and z toward the camera or the sky."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._lazy import cached_property
from surfrec.geometry.units import conversion
from surfrec.grid import frame_of
from surfrec.io.exports.mesh_formats import triangles
from surfrec.io.results.result_maps import Maps
from surfrec.view.colour_maps import (
    BOTH,
    Colouring,
    colouring,
    digits_for,
    display_unit,
    layer_names,
    robust_limits,
    telling_sigma,
    texture_of,
)
from surfrec.view.scenes.scene import Lamp, Lighting, Profile, Readout, Scene

_RELIEF = 0.06  # of the extent; flatter maps are exaggerated up to this


class MapScene(Scene):
    # From the top left, as on a map, with a weak lamp at the viewer so that nothing is black.
    lamps = (Lamp((-1, 0.8, 1.2), 0.9, moves_with_viewer=False), Lamp((0, 0, 1), 0.25))

    def __init__(self, maps: Maps) -> None:
        self.maps, self.quantity = maps, maps.quantity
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
        factor, unit = display_unit(maps, float(np.nanmax(np.abs(maps.values))))
        shape_sigma = maps.rasters.get("shape_sigma")
        return Readout(
            self.quantity,
            unit,
            factor * maps.values[cells],
            factor * maps.sigma[cells],
            None if shape_sigma is None else factor * shape_sigma[cells],
            is_inferred=maps.rasters["support"][cells] == 0,
            places=np.column_stack(maps.grid.coordinates(*cells)),
            place_digits=digits_for(min(maps.grid.cell) / maps.stride),
        )

    def reading(self, vertex: int) -> str:
        readout = self.readout(np.array([vertex]))
        (value,), (sigma,), ((x, y),) = readout.values, readout.sigma, readout.places
        digits = digits_for(sigma)
        return f"{self.quantity} {value:.{digits}f} ± {sigma:.{digits}f} ({readout.unit}) at {x:.9g}, {y:.9g}"

    def profile(self, start: int, end: int) -> Profile:
        maps = self.maps
        first, last = np.transpose(np.unravel_index([start, end], maps.grid.shape))
        cells = np.rint(np.linspace(first, last, np.abs(last - first).max() + 1)).astype(int)
        cells = cells[np.isfinite(maps.values[tuple(cells.T)])]
        distance = np.hypot(*((cells - first) * maps.grid.spacing[::-1]).T)
        factor, unit = display_unit(maps, float(np.nanmax(np.abs(maps.values))))
        mean, sigma = (factor * each[tuple(cells.T)].astype(float) for each in (maps.values, maps.sigma))
        vertices = np.ravel_multi_index(tuple(cells.T), maps.grid.shape)
        return Profile(vertices, curve=np.array([distance, mean, sigma]), label=f"{maps.quantity} ({unit})")

    def telling_sigma(self) -> str:
        return telling_sigma(self.maps.rasters)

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
