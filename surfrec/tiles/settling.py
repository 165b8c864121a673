"""Learn the errors of a scene's sources from all its tiles at once. The tiles stay in their files meanwhile."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from surfrec._arrays import FloatArray, map_npy
from surfrec._progress import in_steps, streamed
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import Group, cells_per_ground_unit, measured_places
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.tiling import Tile
from surfrec.engine.update.aligning.parts import Part
from surfrec.engine.update.aligning.settling import settle_errors
from surfrec.errors import InputError, NothingSeenError
from surfrec.io.results.archive import read_header
from surfrec.io.results.stored_knowledge import read_knowledge, write_knowledge
from surfrec.source import Position
from surfrec.tiles.job import EARLIER, Job, new_sources

T = TypeVar("T")
_LEAST_OVERLAP = 8  # cells that must be left of it once a source has been shifted


def settle_scene(job: Job) -> None:
    """Write each tile's settled knowledge from its added one. That is kept, so an interrupted run can start again."""
    headers = {tile.name: read_header(job.path(tile, "notes")) for tile in job.tiles()}
    tiles = [tile for tile in job.tiles() if headers[tile.name]]
    if not tiles:
        raise NothingSeenError
    keys = {tile.name: [Position(*key) for key in headers[tile.name]["groups"]] for tile in tiles}
    with tempfile.TemporaryDirectory(dir=job.folder) as scratch:
        parts = _TileFiles(job, tiles, Path(scratch))
        common = _common_groups(job, tiles, keys)
        for position, source in new_sources(job, list(headers.values())).items():
            if position in common:
                common[position] = replace(common[position], digests=(source.digest,))
        parts.change(lambda part: _with_all_groups(part.knowledge, keys[part.name], common))
        moved_before = {group.digests: group.moved for group in parts.groups}
        settle_errors(parts)
        for group in parts.groups:
            _require_overlap(job, group, group.moved - moved_before.get(group.digests, group.moved))


class _TileFiles:
    """The tiles as `Parts`. Until the first change they are read as they were added."""

    def __init__(self, job: Job, tiles: list[Tile], scratch: Path) -> None:
        self.grid, self._job, self._tiles, self._scratch = job.tiling.grid, job, tiles, scratch
        self._stage = "added"

    @property
    def groups(self) -> tuple[Group, ...]:
        return self._read(self._tiles[0]).knowledge.groups

    def each(self, work: Callable[[Part], T]) -> list[T]:
        return in_steps("comparing tiles", lambda tile: work(self._read(tile)), self._tiles, self._job.at_once)

    def change(self, work: Callable[[Part], Knowledge]) -> None:
        def rewrite(tile: Tile) -> None:
            write_knowledge(self._job.path(tile, "settled"), work(self._read(tile)))

        in_steps("correcting tiles", rewrite, self._tiles, self._job.at_once)
        self._stage = "settled"

    def keep(self, array: FloatArray) -> Callable[[], FloatArray]:
        with tempfile.NamedTemporaryFile(dir=self._scratch, delete=False) as file:
            np.save(file, array)
        return lambda: map_npy(file.name)

    def _read(self, tile: Tile) -> Part:
        return Part(tile.name, read_knowledge(self._job.path(tile, self._stage)), self._job.tiling.owned(tile))


def _common_groups(job: Job, tiles: list[Tile], keys: Mapping[str, list[Position]]) -> dict[Position, Group]:
    """Return each group that any tile has, in order. A new one tilts about the middle of all its data."""
    groups: dict[Position, Group] = {}
    sums: dict[Position, FloatArray] = {}

    def outlines(tile: Tile) -> list[tuple[Group, FloatArray]]:
        """Return each group without its data, and the sums of x, y and 1 over their places."""
        knowledge, owned, found = read_knowledge(job.path(tile, "added")), job.tiling.owned(tile), []
        for group in knowledge.groups:
            places = measured_places(group.data, knowledge.grid, knowledge.model.pyramid, owned)
            bare = replace(group, data=DataFactor.empty(0), modes=dict.fromkeys(group.modes, np.empty(0)))
            found.append((bare, np.append(places.sum(axis=0), len(places))))
        return found

    for tile, found in zip(tiles, streamed("comparing tiles", outlines, tiles, job.at_once), strict=True):
        for key, (group, of_tile) in zip(keys[tile.name], found, strict=True):
            groups.setdefault(key, group)
            sums[key] = sums.get(key, 0) + of_tile
    stored = len(job.earlier.groups) if job.earlier else 0
    for key, (x, y, count) in sums.items():
        if count and not (key.camera == EARLIER and key.repeat < stored):
            groups[key] = replace(groups[key], pivot=(float(x / count), float(y / count)))
    return dict(sorted(groups.items()))


def _with_all_groups(knowledge: Knowledge, keys: list[Position], common: Mapping[Position, Group]) -> Knowledge:
    own, groups = dict(zip(keys, knowledge.groups, strict=True)), []
    for key, group in common.items():
        if key in own:
            groups.append(replace(group, data=own[key].data, modes=own[key].modes))
        else:
            modes = {name: np.zeros(knowledge.grid.shape) for name in group.modes}
            groups.append(replace(group, data=DataFactor.empty(knowledge.model.pyramid.size), modes=modes))
    return replace(knowledge, groups=tuple(groups))


def _require_overlap(job: Job, group: Group, move: FloatArray) -> None:
    """A tile can shift only the data in its window."""
    cells = np.abs(cells_per_ground_unit(job.tiling.grid) @ move).max()
    if cells > job.tiling.overlap - _LEAST_OVERLAP:
        remedy = "Mark the points in a gcp_list.txt" if group.adds_to_sigma else "Correct its coordinates by that"
        raise InputError(
            f"{', '.join(group.names)}: it lies {move[0]:.3g} east and {move[1]:.3g} north of its place, which is too "
            f"far for the overlap of the tiles. {remedy}, or raise --cell or --memory."
        )
