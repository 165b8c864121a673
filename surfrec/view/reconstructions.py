"""The kinds of `Reconstruction`: a height field in memory, one in a result folder, and a solid's mesh."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from surfrec._lazy import cached_property
from surfrec.cameras.mvs.kept_photographs import Photograph
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_budget import describe_errors
from surfrec.estimate import value_per_state
from surfrec.exceptions import option, warn
from surfrec.grid import Grid
from surfrec.io.exports.mesh_formats import TEXTURED_SUFFIXES
from surfrec.io.exports.raster_formats import BANDED_WRITERS, Bands
from surfrec.io.exports.solid_export import export_mesh, texture_for
from surfrec.io.exports.surface_export import export, export_textured
from surfrec.io.maps.format_detection import Choices
from surfrec.io.references import Paired, paired_with_field, paired_with_mesh
from surfrec.io.results.folder import read_summary
from surfrec.io.results.photographs_npz import read_photographs
from surfrec.io.results.result_maps import Maps, grid_of_result
from surfrec.io.results.solid_result import load_mesh, means_solid
from surfrec.io.results.surface_npz import STORE
from surfrec.io.results.surface_result import belief_from, read_stored
from surfrec.reconstruction import Reconstruction
from surfrec.solids.decimation import decimated
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.mesh_measures import MeshErrors
from surfrec.solids.texture.atlas import MAX_SIDE
from surfrec.tiles.tiled_posterior import TOO_LARGE_TO_SAMPLE, TiledBelief
from surfrec.view.colour_maps import telling_sigma
from surfrec.view.report.brief import Brief, Records, field_brief, solid_brief
from surfrec.view.scenes.map_scene import MapScene
from surfrec.view.scenes.scene import PREVIEW_CELLS, Samples
from surfrec.view.scenes.solid_scene import SolidScene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BAND_CELLS = 500_000  # written at a time
_FIGURE_CELLS = 2_500_000  # about the pixels of one map in print
# Measured peaks of memory, rounded up.
_BYTES_AT_REST, _BYTES_TO_DRAW = 3e8, 64
_BYTES_PER_CELL, _BYTES_PER_MESH_CELL = {".x3p": 80, ".tif": 80, ".tiff": 80, ".stl": 600, ".gltf": 400}, 280
_BYTES_PER_TEXTURED_CELL = 1100
_CELLS_PER_VERTEX = 16  # of a textured mesh, which are read so that its decimation finds the edges of walls

_ROUGH = "This result is large, so its samples hold the broad errors as they are, and the fine ones as noise."


def open_reconstruction(folder: Path, shape: str = "auto") -> Reconstruction:
    """Open a folder's solid if `shape` means that, and else its height field."""
    return SolidReconstruction(load_mesh(folder)) if means_solid(folder, shape) else StoredField(folder)


@dataclass(frozen=True)
class _HeightField(ABC):
    """What a height field does alike in memory and in a folder, given its rasters and its posterior."""

    max_cells: float = field(default=math.inf, kw_only=True)
    max_side: int = field(default=MAX_SIDE, kw_only=True)
    given_photographs: Sequence[Photograph] | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def _grid(self) -> Grid: ...

    @abstractmethod
    def _rasters(self, max_cells: float) -> Maps: ...

    @abstractmethod
    def _belief(self, memory: float) -> Belief: ...

    @abstractmethod
    def _sources(self) -> Records: ...

    def _own_photographs(self) -> Sequence[Photograph]:
        return ()

    @cached_property
    def _photographs(self) -> Sequence[Photograph]:
        return (self.given_photographs or self._own_photographs()) if self.max_side else ()

    def decimated(self, max_vertices: float) -> Self:
        return replace(self, max_cells=max_vertices)

    def textured(self, max_side: int, photographs: Sequence[Photograph] | None = None) -> Self:
        return replace(self, max_side=max_side, given_photographs=photographs)

    def maps(self, max_cells: float) -> Maps:
        return self._rasters(min(max_cells, self.max_cells))

    def epochs(self) -> list[Path]:
        return []

    def scene(self, max_vertices: float) -> MapScene:
        scale_sigma = min((each["scale_sigma"] for each in self._sources() if "scale_sigma" in each), default=0.0)
        return MapScene(replace(self.maps(max_vertices), photographs=self._photographs), scale_sigma)

    def samples(self, count: int, max_vertices: float, memory: float) -> Samples:
        rng, belief, maps = np.random.default_rng(0), self._belief(memory), self.maps(max_vertices)
        if isinstance(belief, TiledBelief) and not belief.tiles.fits_whole:
            sigma = np.maximum(maps.sigma / value_per_state(maps.values, maps.grid), 1e-30, dtype=float)
            errors = belief.posterior.overview_errors(rng, count, maps.stride, sigma)
            return Samples(list(np.nan_to_num(errors)), _ROUGH)
        return Samples(list(np.nan_to_num(belief.standard_errors(rng, count, maps.stride))))

    def figure(self) -> "Figure":
        from surfrec.view.figures.map_figures import maps_figure

        maps = self.maps(_FIGURE_CELLS)
        return maps_figure(maps, [maps.quantity, telling_sigma(maps.rasters)])

    def write(self, path: Path, memory: float) -> None:
        if path.suffix.lower() not in TEXTURED_SUFFIXES or not self._photographs:
            return export(self._maps_that_fit(path, memory), path)
        fitting = self._cells_that_fit(path, memory, _BYTES_PER_TEXTURED_CELL)
        maps = self._rasters(min(fitting, _CELLS_PER_VERTEX * self.max_cells))
        export_textured(replace(maps, photographs=self._photographs), path, self.max_cells, self.max_side)

    def write_samples(self, paths: list[Path], rng: np.random.Generator, memory: float) -> None:
        belief = self._belief(memory)
        is_by_tile = isinstance(belief, TiledBelief) and not belief.tiles.fits_whole
        maps = self._maps_that_fit(paths[0], memory - (0 if is_by_tile else belief.grid.size * _BYTES_TO_DRAW / 1e9))
        for path in paths:
            if is_by_tile:  # so that no raster of full size is held
                warn(TOO_LARGE_TO_SAMPLE)
                values = maps.values + maps.sigma * belief.standard_errors(rng, 1, maps.stride)[0]
            else:
                values = belief.draw_values(rng)[:: maps.stride, :: maps.stride].copy()
            export(maps.with_values(values), path)

    def _maps_that_fit(self, path: Path, memory: float) -> Maps:
        """Return the rasters for a format that is written whole, decimated with a warning if they are too large."""
        cell_bytes = _BYTES_PER_CELL.get(path.suffix.lower(), _BYTES_PER_MESH_CELL)
        return self.maps(self._cells_that_fit(path, memory, cell_bytes))

    def _cells_that_fit(self, path: Path, memory: float, cell_bytes: float) -> float:
        fitting = max((memory * 1e9 - _BYTES_AT_REST) / cell_bytes, _BAND_CELLS)
        if fitting < min(self._grid.size, self.max_cells):
            warn(
                f"{path.name}: all {self._grid.size:,} cells would not fit in memory, so at most {int(fitting):,} are "
                f"kept. Raise {option('memory')}, or export the mean as tif, las or csv."
            )
        return fitting


@dataclass(frozen=True)
class SolvedField(_HeightField):
    """The height field of a `Surface`."""

    belief: Belief

    @property
    def _grid(self) -> Grid:
        return self.belief.grid

    def _rasters(self, max_cells: float) -> Maps:
        return Maps.of(self.belief, max_cells)

    def _belief(self, memory: float) -> Belief:
        return self.belief

    def _sources(self) -> Records:
        return [source.to_record() for source in self.belief.sources]

    def brief(self) -> Brief:
        errors = describe_errors(self.belief)
        return field_brief(self.maps(PREVIEW_CELLS), self._sources(), errors, is_relative=self.belief.is_relative)

    def paired_with(self, reference: Path, choices: Choices, memory: float) -> Paired:
        return paired_with_field(self.belief, reference, choices, memory)


@dataclass(frozen=True)
class StoredField(_HeightField):
    """The height field of a result folder. Only samples solve it again, and not even they if it comes `solved`."""

    folder: Path
    solved: Belief | None = None

    @property
    def _grid(self) -> Grid:
        return grid_of_result(self.folder)

    @cached_property
    def _read(self) -> Callable[[float], Maps]:
        return cache(partial(Maps.read, self.folder))  # the report asks for the same rasters several times

    def _rasters(self, max_cells: float) -> Maps:
        return self._read(max_cells)

    def _belief(self, memory: float) -> Belief:
        return self.solved or belief_from(read_stored(self.folder), memory)

    def _own_photographs(self) -> Sequence[Photograph]:
        return read_photographs(self.folder)

    def _sources(self) -> Records:
        return read_summary(self.folder).get("sources", [])

    def brief(self) -> Brief:
        summary = read_summary(self.folder)
        sources, errors = self._sources(), summary.get("errors", [])
        return field_brief(self.maps(PREVIEW_CELLS), sources, errors, is_relative=summary.get("relative", False))

    def epochs(self) -> list[Path]:
        return sorted(path.parent for path in self.folder.glob("epochs/*/summary.json"))

    def samples(self, count: int, max_vertices: float, memory: float) -> Samples:
        if self.solved is None and not (self.folder / STORE).exists():
            return Samples([], "This result stores no surface to draw samples from.")
        return super().samples(count, max_vertices, memory)

    def write(self, path: Path, memory: float) -> None:
        if path.suffix.lower() not in BANDED_WRITERS:
            return super().write(path, memory)
        read_bands = partial(Maps.read_bands, self.folder, self.max_cells, _BAND_CELLS)
        export(Bands(grid_of_result(self.folder, self.max_cells), read_bands), path)

    def paired_with(self, reference: Path, choices: Choices, memory: float) -> Paired:
        return paired_with_field(self.folder, reference, choices, memory)


class SolidReconstruction:
    """The mesh of a `Solid` or of a result folder. Its `sources` are needed only for the brief."""

    def __init__(self, mesh: SolidMesh, sources: Records = (), max_side: int = MAX_SIDE) -> None:
        self._mesh, self._sources, self._max_side = mesh, sources, max_side

    def brief(self) -> Brief:
        return solid_brief(self._mesh, self._sources)

    def epochs(self) -> list[Path]:
        return []

    def decimated(self, max_vertices: float) -> "SolidReconstruction":
        return SolidReconstruction(decimated(self._mesh, max_vertices), self._sources, self._max_side)

    def textured(self, max_side: int, photographs: Sequence[Photograph] | None = None) -> "SolidReconstruction":
        mesh = replace(self._mesh, photographs=(photographs or self._mesh.photographs) if max_side else ())
        return SolidReconstruction(mesh, self._sources, max_side)

    def scene(self, max_vertices: float) -> SolidScene:
        return self._scene

    def samples(self, count: int, max_vertices: float, memory: float) -> Samples:
        """They vary the shape alone, and not the position of the whole."""
        rng, errors = np.random.default_rng(0), MeshErrors(self._mesh)
        return Samples([errors.draw_offsets(rng) / self._mesh.sigma for _ in range(count)])

    def figure(self) -> "Figure":
        from surfrec.view.figures.preview import preview_figure

        return preview_figure(self._scene)

    def write(self, path: Path, memory: float) -> None:
        export_mesh(self._mesh, path, texture_for(self._mesh, path, self._max_side))

    def write_samples(self, paths: list[Path], rng: np.random.Generator, memory: float) -> None:
        errors, texture = MeshErrors(self._mesh), texture_for(self._mesh, paths[0], self._max_side)
        for path in paths:
            export_mesh(replace(self._mesh, points=errors.draw(rng)), path, texture)

    def paired_with(self, reference: Path, choices: Choices, memory: float) -> Paired:
        return paired_with_mesh(self._mesh, reference, choices)

    @cached_property
    def _scene(self) -> SolidScene:
        return SolidScene(self._mesh)
