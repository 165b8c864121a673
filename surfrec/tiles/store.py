"""A tiled result on disk: `surface.npz` holds the tiling, and `tiles/` each tile's knowledge."""

import shutil
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.exceptions import InputError
from surfrec.grid import Grid
from surfrec.io.results.archive import read_arrays, read_header, understanding, write_arrays
from surfrec.io.results.migration import FIRST_WITH_ERROR_TERMS, OlderScene
from surfrec.io.results.surface_npz import (
    grid_from_data,
    grid_to_data,
    pyramid_from_data,
    read_knowledge,
    stored_prior,
)
from surfrec.priors._spec import prior_to_data
from surfrec.source import Source
from surfrec.tiles.layout import Tile, Tiling

TILES = "tiles"
CONTRIBUTIONS = (
    "scene.npz"  # among the tiles: what each adds to the coarse level, so that a question need not solve them all
)
_CONTRIBUTIONS_LAYOUT = 2  # those of another layout are passed over, and found again from the tiles


class StoredTiles(NamedTuple):
    """A tiled result whose tiles stay in their `folder` until they are asked for."""

    tiling: Tiling
    sources: tuple[Source, ...]
    folder: Path
    older: OlderScene | None = None

    @property
    def grid(self) -> Grid:
        return self.tiling.grid

    @property
    def groups(self) -> tuple[Group, ...]:
        """Those of one tile. All have the same, but for their data."""
        return next(filter(None, map(self.knowledge_of, self.tiling.tiles()))).groups

    def knowledge_of(self, tile: Tile) -> Knowledge | None:
        """Return None for a tile that has no data."""
        path = self.folder / tile_file(tile)
        return read_knowledge(path, self.older) if path.exists() else None


class KeptTiles(Mapping[str, Knowledge]):
    """The tiles of a result by name, each read when it is asked for.

    With `outlast`, they are linked or copied aside, and so outlast the result's own folder.
    """

    def __init__(self, stored: StoredTiles, *, outlast: bool) -> None:
        self._paths, self._contributions, aside = {}, stored.folder / CONTRIBUTIONS, None
        self._older = stored.older
        if outlast:
            aside = Path(tempfile.mkdtemp(prefix="surfrec-"))
            weakref.finalize(self, shutil.rmtree, aside, ignore_errors=True)
            self._contributions = (
                link_or_copy(self._contributions, aside) if self._contributions.exists() else aside / CONTRIBUTIONS
            )
        for tile in stored.tiling.tiles():
            if (path := stored.folder / tile_file(tile)).exists():
                read_header(path)  # so that one that is cut off is named now, and where it lies
                self._paths[tile.name] = link_or_copy(path, aside) if aside else path

    def read_contributions(self) -> dict[str, dict[str, np.ndarray]] | None:
        if not self._contributions.exists():
            return None
        header, arrays = read_arrays(self._contributions)
        contributions: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        for member, array in arrays.items():
            tile, _, name = member.partition("/")
            contributions[tile][name] = array
        return (
            contributions
            if header.get("layout") == _CONTRIBUTIONS_LAYOUT and contributions.keys() >= self._paths.keys()
            else None
        )

    def __getitem__(self, name: str) -> Knowledge:
        return read_knowledge(self._paths[name], self._older)

    def __contains__(self, name: object) -> bool:
        return name in self._paths

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)


def link_or_copy(path: Path, folder: Path) -> Path:
    try:
        (folder / path.name).hardlink_to(path)
    except OSError:
        shutil.copyfile(path, folder / path.name)
    return folder / path.name


def tile_file(tile: Tile) -> str:
    return f"{tile.name}.npz"


def write_contributions(path: Path, contributions: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """`contributions` are by the tiles' names. Most of their numbers are 0, since a tile owns only its core."""
    arrays = {
        f"{tile}/{name}": array for tile, contribution in contributions.items() for name, array in contribution.items()
    }
    write_arrays(path, {"layout": _CONTRIBUTIONS_LAYOUT}, arrays, compress_all=True)


def write_tiling(path: Path, tiling: Tiling, sources: Sequence[Source], files: Sequence[str]) -> None:
    header = {
        "grid": grid_to_data(tiling.grid),
        "prior": prior_to_data(tiling.prior),
        "pyramid": {name: getattr(tiling.model.pyramid, name) for name in ("degree", "skew", "corner")},
        "sources": [source.to_record() for source in sources],
        "tiling": {name: getattr(tiling, name) for name in ("side", "overlap", "level", "learned")},
        "tiles": files,
    }
    mask = {} if tiling.grid.mask is None else {"mask": tiling.grid.mask}
    write_arrays(path, header, {"power": tiling.model.power} | mask)


def read_tiles(path: Path) -> StoredTiles | None:
    """Open a `surface.npz`, or return None if it is not that of a tiled result."""
    if "tiling" not in read_header(path):
        return None
    header, arrays = read_arrays(path)
    folder = path.resolve().parent / TILES
    with understanding(path):
        if absent := [name for name in header["tiles"] if not (folder / name).exists()]:
            raise InputError(f"{path}: {TILES}/{absent[0]} is missing beside it. Restore the whole result folder.")
        grid = grid_from_data(header["grid"], arrays.get("mask"))
        model = Model(pyramid_from_data(header["pyramid"], grid), arrays["power"])
        version, sources = int(arrays["format_version"]), tuple(map(Source.from_record, header["sources"]))
        tiling = Tiling(grid, stored_prior(header["prior"], grid, version), model, **header["tiling"])
        if version >= FIRST_WITH_ERROR_TERMS:
            return StoredTiles(tiling, sources, folder)
        lengths = list(filter(None, (read_header(folder / name)["shared_length"] for name in header["tiles"])))
        return StoredTiles(tiling, sources, folder, OlderScene(sources, float(np.median(lengths)) if lengths else None))
