"""A result as plain rasters, which is all that pictures and most exports need."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray, enclosed
from surfrec.engine.learn.information import finest_levels
from surfrec.grid import Grid
from surfrec.io.maps.rasters import opened
from surfrec.io.results.archive import check_version, grid_from_data
from surfrec.io.results.folder import read_summary
from surfrec.surface import Surface


@dataclass(frozen=True, eq=False)
class Maps:
    """
    Parameters
    ----------
    quantity : height, depth or disparity, which is also the name of the surface's raster.
    rasters : by the names of their files.
    jump : the step in height or inverse depth between neighbours that is an edge; 0 for none.
    stride : only every so-manieth cell of the result is here.
    """

    grid: Grid
    quantity: str
    rasters: dict[str, np.ndarray]
    jump: float = 0.0
    stride: int = 1

    @classmethod
    def of(cls, surface: Surface) -> "Maps":
        state, grid = surface._state, surface.grid
        stereo = next((source["stereo"] for source in reversed(state.sources) if "stereo" in source), None)
        quantity = "depth" if grid.view else "disparity" if stereo else "height"
        rasters = {quantity: surface.mean, "sigma": surface.sigma, "support": surface.support}
        if stereo:
            rasters["disparity"] = state.mean * stereo["scale"] - stereo["offset"]
            rasters["disparity_sigma"] = np.sqrt(state.variance) * stereo["scale"]
        return cls(grid, quantity, {**surface.layers, **rasters, "level": finest_levels(state)}, state.model.jump)

    @classmethod
    def read(cls, folder: Path, most_cells: float = math.inf) -> "Maps":
        summary = read_summary(folder)
        check_version(folder, summary["format_version"])
        grid = grid_from_data(summary["grid"])
        stride = _stride(grid, most_cells)
        rasters = {name: _read_thinned(folder / f"{name}.tif", stride) for name in summary["rasters"]}
        if "texture" in rasters:
            rasters["texture"] = np.where(
                rasters["texture"][..., 3:] > 0, rasters["texture"][..., :3] / np.float32(255), np.nan
            )
        return cls(_thinned_grid(grid, stride), summary["quantity"], rasters, summary.get("jump", 0.0), stride)

    @property
    def values(self) -> FloatArray:
        return self.rasters[self.quantity]

    @property
    def sigma(self) -> FloatArray:
        return self.rasters["sigma"]

    def thinned(self, most_cells: float) -> "Maps":
        stride = _stride(self.grid, most_cells)
        rasters = {name: raster[::stride, ::stride] for name, raster in self.rasters.items()}
        return replace(self, grid=_thinned_grid(self.grid, stride), rasters=rasters, stride=self.stride * stride)

    def stored(self, name: str) -> np.ndarray:
        """A raster as its file holds it."""
        raster = self.rasters[name]
        if name == "texture":
            opacity = np.isfinite(raster[..., :1])
            return np.rint(255 * np.dstack([np.nan_to_num(raster), opacity])).astype(np.uint8)
        return raster.astype(np.float32) if raster.dtype.kind == "f" else raster

    def unit_of(self, name: str) -> str | None:
        return (
            "px"
            if name.startswith("disparity")
            else self.grid.unit
            if name in (self.quantity, "sigma", "change", "change_sigma")
            else None
        )

    def description(self) -> dict[str, Any]:
        """What `read` needs in the summary."""
        return {"quantity": self.quantity, "unit": self.grid.unit, "rasters": sorted(self.rasters), "jump": self.jump}


def blanked(maps: Maps, interior: bool, max_sigma: float | None) -> Maps:
    """With NaN outside the data's outline, or where sigma is too large."""
    kept = maps.sigma <= (np.inf if max_sigma is None else max_sigma)
    if interior:
        kept &= enclosed(maps.rasters["support"] > 0)
    changed = {name: np.where(kept, maps.rasters[name], np.nan) for name in (maps.quantity, "sigma")}
    return replace(maps, rasters=maps.rasters | changed)


def _stride(grid: Grid, most_cells: float) -> int:
    stride = max(math.ceil((grid.size / most_cells) ** 0.5), 1)
    while math.prod(-(-size // stride) for size in grid.shape) > most_cells:
        stride += 1
    return stride


def _thinned_grid(grid: Grid, stride: int) -> Grid:
    x, y = grid.coordinates(-stride / 2, -stride / 2)
    shape, cell = (-(-size // stride) for size in grid.shape), (grid.cell[0] * stride, grid.cell[1] * stride)
    return replace(grid, shape=tuple(shape), cell=cell, origin=(float(x), float(y)), mask=None)  # type: ignore[arg-type]


def _read_thinned(path: Path, stride: int) -> np.ndarray:
    with opened(path) as file:
        tops = range(0, file.height, 64 * stride)
        windows = (((top, min(top + 64 * stride, file.height)), (0, file.width)) for top in tops)
        bands = np.concatenate([file.read(window=each)[:, ::stride, ::stride].copy() for each in windows], axis=1)
    return bands[0] if len(bands) == 1 else np.moveaxis(bands, 0, -1)
