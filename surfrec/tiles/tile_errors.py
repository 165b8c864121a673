"""Learn the errors of a scene's sources from all its tiles at once. The tiles stay in their files meanwhile."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, map_npy
from surfrec._progress import in_steps
from surfrec.engine.basis.pyramid import Pyramid
from surfrec.engine.basis.pyramid_prior import Model
from surfrec.engine.coregistration.coverage import Part
from surfrec.engine.coregistration.error_estimation import estimate_errors
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import Group, Role, cells_per_ground_unit, measured_places
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.exceptions import InputError, NothingSeenError, option
from surfrec.grid import Grid
from surfrec.io.results.archive import read_header
from surfrec.io.results.surface_npz import read_knowledge, write_knowledge
from surfrec.source import Position
from surfrec.tiles.job import EARLIER, Job, new_sources
from surfrec.tiles.layout import Tile

T = TypeVar("T")
Notes = dict[str, Any]  # what a tile tells the scene, as JSON holds it
_LONE_GROUP = "lone_group.npz"
_MIN_OVERLAP = 8  # cells that must be left of it once a source has been shifted


def outline_of_groups(knowledge: Knowledge, owned: BoolArray) -> Notes:
    """Return what the scene must know of a tile's groups, as JSON holds it, so that it need not read their data."""
    places = (measured_places(group.data, knowledge.grid, knowledge.model.pyramid, owned) for group in knowledge.groups)
    return {
        "place_sums": [[*each.sum(axis=0).tolist(), len(each)] for each in places],
        "has_reference": bool(knowledge.data.informed().any()),
    }


def coregister_scene(job: Job) -> None:
    """Co-register the sources, and write each tile's corrected knowledge. The uncorrected one is kept for a restart.

    A lone source has nothing to be registered to, so its tiles are not written again. They only get its group's
    description.
    """
    notes = {tile.name: header for tile in job.tiles() if (header := read_header(job.path(tile, "notes")))}
    if not notes:
        raise NothingSeenError
    tiles = [tile for tile in job.tiles() if tile.name in notes]
    common = _common_groups(job, tiles, notes)
    only = next(iter(common.values())) if len(common) == 1 else None
    if only and only.is_camera and only.stated.scale == 0 and not any(each["has_reference"] for each in notes.values()):
        write_knowledge(job.folder / _LONE_GROUP, _description_of(replace(only, role=Role.ALONE), job))
        return
    with tempfile.TemporaryDirectory(dir=job.folder) as scratch:
        parts = _TileFiles(job, tiles, Path(scratch))
        parts.change(lambda part: _with_all_groups(part.knowledge, _keys(notes[part.name]), common))
        estimate_errors(parts)
        moved_before = {group.digests: group.moved for group in common.values()}
        for group in parts.groups:
            _require_overlap(job, group, group.moved - moved_before.get(group.digests, group.moved))


def has_lone_source(job: Job) -> bool:
    return (job.folder / _LONE_GROUP).exists()


def coregistered_knowledge(job: Job, tile: Tile) -> Knowledge:
    if not has_lone_source(job):
        return read_knowledge(job.path(tile, "settled"))
    knowledge = read_knowledge(job.path(tile, "added"))
    common = {Position(): read_knowledge(job.folder / _LONE_GROUP).groups[0]}
    return _with_all_groups(knowledge, [Position()], common)


def _description_of(group: Group, job: Job) -> Knowledge:
    """Return a group without its data and its rasters, on a grid of one cell, which a file holds in a few bytes."""
    blank = Knowledge.blank(Grid((1, 1)), job.tiling.prior, Model(Pyramid((1, 1)), job.tiling.model.power))
    return replace(blank, groups=(replace(group.with_rasters(lambda *_: np.zeros((1, 1))), data=blank.data),))


class _TileFiles:
    """The tiles as `Parts`. Until the first change they are read as they were added."""

    def __init__(self, job: Job, tiles: list[Tile], scratch: Path) -> None:
        self.grid, self._job, self._tiles, self._scratch = job.tiling.grid, job, tiles, scratch
        self._stage = "added"
        self.groups: tuple[Group, ...] = ()

    def each(self, work: Callable[[Part], T]) -> list[T]:
        return in_steps("comparing tiles", lambda tile: work(self._read(tile)), self._tiles, self._job.at_once)

    def change(self, work: Callable[[Part], Knowledge]) -> None:
        def rewrite(tile: Tile) -> None:
            write_knowledge(self._job.path(tile, "settled"), work(self._read(tile)))

        in_steps("correcting tiles", rewrite, self._tiles, self._job.at_once)
        self._stage = "settled"
        self.groups = self._read(self._tiles[0]).knowledge.groups

    def keep(self, array: FloatArray) -> Callable[[], FloatArray]:
        with tempfile.NamedTemporaryFile(dir=self._scratch, delete=False) as file:
            np.save(file, array)
        return lambda: map_npy(file.name)

    def _read(self, tile: Tile) -> Part:
        return Part(tile.name, read_knowledge(self._job.path(tile, self._stage)), self._job.tiling.owned(tile))


def _keys(notes: Notes) -> list[Position]:
    return [Position(*key) for key in notes["groups"]]


def _common_groups(job: Job, tiles: list[Tile], notes: Mapping[str, Notes]) -> dict[Position, Group]:
    """Return each group that any tile has, in order. A new one tilts about the middle of all its data."""
    groups: dict[Position, Group] = {}
    sums: dict[Position, FloatArray] = {}
    for tile in tiles:
        keys = _keys(notes[tile.name])
        if set(keys) - groups.keys():
            groups = dict(zip(keys, read_knowledge(job.path(tile, "added")).groups, strict=True)) | groups
        for key, of_tile in zip(keys, notes[tile.name]["place_sums"], strict=True):
            sums[key] = sums.get(key, 0) + np.array(of_tile)

    stored = len(job.earlier.groups) if job.earlier else 0
    for key, (x, y, count) in sums.items():
        groups[key] = replace(groups[key], role=Role.OTHER)
        if count and not (key.camera == EARLIER and key.repeat < stored):
            groups[key] = replace(groups[key], pivot=(float(x / count), float(y / count)))
    sources = new_sources(job, list(notes.values()))
    largest = max(sources, key=lambda position: sources[position].measurements, default=None)
    for position in sources.keys() & groups.keys():
        source, taught_prior = sources[position], position == largest and job.tiling.learned and not job.earlier
        scaling = groups[position].scaling._replace(lowered=source.offset.mean if source.offset else 0.0)
        groups[position] = replace(
            groups[position], digests=(source.digest,), taught_prior=taught_prior, scaling=scaling
        )
    return dict(sorted(groups.items()))


def _with_all_groups(knowledge: Knowledge, keys: list[Position], common: Mapping[Position, Group]) -> Knowledge:
    own, no_data = dict(zip(keys, knowledge.groups, strict=True)), DataFactor.empty(knowledge.model.pyramid.size)

    def in_tile(key: Position) -> Group:
        rasters, blank = own[key].rasters if key in own else {}, np.zeros(knowledge.grid.shape, np.float32)
        group = common[key].with_rasters(lambda name, _: rasters.get(name, blank))
        return replace(group, data=own[key].data if key in own else no_data)

    return replace(knowledge, groups=tuple(map(in_tile, common)))


def _require_overlap(job: Job, group: Group, move: FloatArray) -> None:
    """A tile can shift only the data in its window."""
    cells = np.abs(cells_per_ground_unit(job.tiling.grid) @ move).max()
    if cells > job.tiling.overlap - _MIN_OVERLAP:
        remedy = "Mark the points in a gcp_list.txt" if group.is_camera else "Correct its coordinates by that"
        raise InputError(
            f"{', '.join(group.names)}: it lies {move[0]:.3g} east and {move[1]:.3g} north of its place, which is too "
            f"far for the overlap of the tiles. {remedy}, or raise {option('cell')} or {option('memory')}."
        )
