"""A result as plain rasters, which is all that pictures and most exports need."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, enclosed, size_text
from surfrec._lazy import cached_property
from surfrec._threads import in_parallel
from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.information import finest_levels
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_budget import error_rasters
from surfrec.estimate import value_per_state, values_of
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.io.rasters.gdal import BLOCK, opened
from surfrec.io.results.folder import read_field_summary
from surfrec.io.results.surface_npz import grid_from_data
from surfrec.source import edge_in_meshes
from surfrec.tiles.tiled_posterior import TiledPosterior
from surfrec.windows import Window, bounding_window, decimated_grid, part_of, window_over

_BAND_ROWS = 4 * BLOCK


@dataclass(frozen=True, eq=False)
class Maps:
    """The rasters of a result, on its grid.

    Parameters
    ----------
    quantity : height, depth or disparity, which is also the name of the surface's raster.
    rasters : by the names of their files.
    jump : the step in height or inverse depth between neighbours that is an edge; 0 for none.
    stride : only every n-th cell of the result is here.
    photographs : those that give its mesh a texture, where they were asked for.
    """

    grid: Grid
    quantity: str
    rasters: dict[str, np.ndarray]
    jump: float = 0.0
    stride: int = 1
    photographs: Sequence[Photograph] = ()

    @classmethod
    def of(cls, belief: Belief, max_cells: float = math.inf) -> "Maps":
        posterior, stride, parts = belief.posterior, _stride(belief.grid, max_cells), []
        mean, variance = posterior.mean, posterior.variance
        errors = posterior.error_rasters if isinstance(posterior, TiledPosterior) else error_rasters(belief)

        def on_window(knowledge: Knowledge, window: tuple[slice, slice]) -> dict[str, np.ndarray]:
            maps = cls.of_state(knowledge, mean[window], variance[window])
            parts.append((maps.jump, maps.quantity))
            return maps.rasters | {name: raster[window] for name, raster in errors.items()}

        rasters = belief.rasters(on_window, stride)
        jump, quantity = max(parts)
        return cls(belief.grid if stride == 1 else decimated_grid(belief.grid, stride), quantity, rasters, jump, stride)

    @classmethod
    def of_state(cls, knowledge: Knowledge, mean: FloatArray, variance: FloatArray) -> "Maps":
        """Turn the filter's mean and variance into the values and the sigma that users see."""
        grid, state_sigma = knowledge.grid, np.sqrt(variance)
        disparity = next((source.disparity for source in reversed(knowledge.sources) if source.disparity), None)
        quantity = "depth" if grid.view else "disparity" if disparity else "height"
        values = values_of(mean, grid, mean)
        rasters = {quantity: values, "sigma": state_sigma * value_per_state(values, grid)}
        if disparity:
            rasters["disparity"] = mean * disparity.scale - disparity.offset
            rasters["disparity_sigma"] = state_sigma * disparity.scale
        rasters |= {"support": knowledge.support, "level": finest_levels(knowledge)}
        return cls(
            grid, quantity, {**knowledge.layers, **rasters}, edge_in_meshes(knowledge.model.jump, knowledge.sources)
        )

    @classmethod
    def read(cls, folder: Path, max_cells: float = math.inf, names: Collection[str] | None = None) -> "Maps":
        grid = grid_of_result(folder)
        return cls.read_window(folder, np.s_[0 : grid.shape[0], 0 : grid.shape[1]], max_cells, names)

    @classmethod
    def read_bands(cls, folder: Path, max_cells: float, cells_in_band: int) -> Iterator["Maps"]:
        """Give the same from top to bottom, in bands of whole rows."""
        grid = grid_of_result(folder)
        (rows, columns), stride = grid.shape, _stride(grid, max_cells)
        height = max(cells_in_band * stride // columns, 1)  # of the rows that are kept
        at_once = math.ceil(BLOCK / (height * stride)) * height * stride  # so that few blocks are unpacked twice
        for top in range(0, rows, at_once):
            maps = cls._read(folder, np.s_[top : min(top + at_once, rows), 0:columns], stride)
            for first in range(0, maps.grid.shape[0], height):
                rasters = {name: raster[first : first + height] for name, raster in maps.rasters.items()}
                yield replace(maps, grid=maps.grid.window(first, 0, *rasters["sigma"].shape), rasters=rasters)

    @classmethod
    def read_window(
        cls, folder: Path, window: Window, max_cells: float = math.inf, names: Collection[str] | None = None
    ) -> "Maps":
        """Read a part of the grid, and of the rasters only those that are named, if any are."""
        return cls._read(folder, window, _stride(part_of(grid_of_result(folder), window), max_cells), names)

    @classmethod
    def _read(cls, folder: Path, window: Window, stride: int, names: Collection[str] | None = None) -> "Maps":
        summary = read_field_summary(folder)
        whole = grid_from_data(summary["grid"])
        grid, names = part_of(whole, window), names or summary["rasters"]
        found = in_parallel(lambda name: _read_decimated(folder / f"{name}.tif", whole, window, stride), names)
        rasters = dict(zip(names, found, strict=True))
        if "texture" in rasters:
            rasters["texture"] = np.where(
                rasters["texture"][..., 3:] > 0, rasters["texture"][..., :3] / np.float32(255), np.nan
            )
        return cls(decimated_grid(grid, stride), summary["quantity"], rasters, summary.get("jump", 0.0), stride)

    @property
    def values(self) -> FloatArray:
        return self.rasters[self.quantity]

    @property
    def sigma(self) -> FloatArray:
        return self.rasters["sigma"]

    def decimated(self, max_cells: float) -> "Maps":
        stride = _stride(self.grid, max_cells)
        rasters = {name: raster[::stride, ::stride] for name, raster in self.rasters.items()}
        return replace(self, grid=decimated_grid(self.grid, stride), rasters=rasters, stride=self.stride * stride)

    def stored(self, name: str) -> np.ndarray:
        """A raster as its file holds it."""
        raster = self.rasters[name]
        if name == "texture":
            opacity = np.isfinite(raster[..., :1])
            return np.rint(255 * np.dstack([np.nan_to_num(raster), opacity])).astype(np.uint8)
        return (
            raster.astype(self.precision if name == self.quantity else np.float32)
            if raster.dtype.kind == "f"
            else raster
        )

    @cached_property
    def precision(self) -> type[np.floating]:
        """The type in which the values are stored."""
        return precision_for(self.values, self.sigma)

    def unit_of(self, name: str) -> str | None:
        if name.startswith("disparity"):
            return "px"
        is_length = name in (self.quantity, "sigma", "shape_sigma", "change", "change_sigma") or name.startswith(
            "field_"
        )
        return self.grid.unit if is_length else None

    def with_values(self, values: FloatArray) -> "Maps":
        return replace(self, rasters=self.rasters | {self.quantity: values})


@dataclass(frozen=True)
class Blanking:
    """Where rasters are written as NaN: outside the data's outline, or where sigma is too large."""

    interior: bool = False
    max_sigma: float | None = None

    def __call__(self, maps: Maps) -> Maps:
        if not self.interior and self.max_sigma is None:
            return maps
        kept = maps.sigma <= (np.inf if self.max_sigma is None else self.max_sigma)
        if self.interior:
            kept &= enclosed(maps.rasters["support"] > 0)
        changed = {name: np.where(kept, maps.rasters[name], np.nan) for name in (maps.quantity, "sigma")}
        return replace(maps, rasters=maps.rasters | changed)


def precision_for(values: FloatArray, sigma: FloatArray) -> type[np.floating]:
    """Return single precision, unless that would round a value by over half its sigma."""
    return np.float64 if (np.abs(values - values.astype(np.float32)) > sigma / 2).any() else np.float32


def grid_of_result(folder: Path, max_cells: float = math.inf) -> Grid:
    """Return the grid of the maps that are read of a folder."""
    grid = grid_from_data(read_field_summary(folder)["grid"])
    return decimated_grid(grid, _stride(grid, max_cells))


def leave_out_blanks(folder: Path, grid: Grid, counted: BoolArray) -> None:
    """Unmark the counted cells of a grid that a result leaves blank, or does not reach. It reads only around those."""
    own, quantity = grid_of_result(folder), read_field_summary(folder)["quantity"]
    for top in range(0, grid.shape[0], _BAND_ROWS):
        if band := bounding_window(counted, np.s_[top : top + _BAND_ROWS, 0 : grid.shape[1]]):
            part = part_of(grid, band)
            window = window_over(own, *part.outline())
            maps = window and Maps.read_window(folder, window, names=[quantity])
            counted[band] &= part.nearest(maps.grid, np.isfinite(maps.values), False) if maps else False


def _stride(grid: Grid, max_cells: float) -> int:
    stride = max(math.ceil((grid.size / max_cells) ** 0.5), 1)
    while math.prod(-(-size // stride) for size in grid.shape) > max_cells:
        stride += 1
    return stride


def _read_decimated(path: Path, grid: Grid, window: Window, stride: int) -> np.ndarray:
    (rows, columns), height = window, math.ceil(BLOCK / stride) * stride
    with opened(path) as file:
        if file.shape != grid.shape:
            raise InputError(
                f"{path}: it has {size_text(file.shape)} cells, and its result has {size_text(grid.shape)}. Another "
                "program changed it. Restore it, or write it again with `surfrec.load(...).save(...)`."
            )
        tops = range(rows.start, rows.stop, height)
        windows = (((top, min(top + height, rows.stop)), (columns.start, columns.stop)) for top in tops)
        bands = np.concatenate([file.read(window=each)[:, ::stride, ::stride].copy() for each in windows], axis=1)
    return bands[0] if len(bands) == 1 else np.moveaxis(bands, 0, -1)
