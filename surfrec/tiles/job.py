"""All that the tiles of one run share. With it, a tile's work is a pure function that any machine can run."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._progress import stage
from surfrec.camera import Camera, CameraLike, as_cameras
from surfrec.engine.basis.pyramid import QUADRATIC
from surfrec.engine.basis.pyramid_prior import Model, pyramid_for
from surfrec.engine.coregistration.horizontal_shift import shift_reach
from surfrec.engine.coregistration.new_groups import with_added_error
from surfrec.engine.knowledge.basis_change import carry
from surfrec.engine.knowledge.error_groups import Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.update.adaptive_basis import is_adaptive
from surfrec.engine.update.kalman_update import with_unit_of
from surfrec.engine.update.regrid import checked_grid, enlarged_pyramid, regrid, require_untracked
from surfrec.error_model import SourceError
from surfrec.exceptions import InputError
from surfrec.grid import Grid, same_cells
from surfrec.io.results.folder import beside
from surfrec.io.results.surface_result import belief_from
from surfrec.priors import Auto, Prior
from surfrec.source import Position, Source, digest_of
from surfrec.tiles.layout import Tile, Tiling
from surfrec.tiles.plan import (
    Needs,
    Settings,
    bytes_per_cell,
    cut_into_tiles,
    tiles_at_once,
    tiles_in_memory,
)
from surfrec.tiles.shared_prior import (
    Calibrations,
    Sample,
    calibrate_the_rest,
    learn_on_sample,
    needs_calibration,
    take_sample,
)
from surfrec.tiles.store import StoredTiles, tile_file
from surfrec.windows import overlap_of

EARLIER = -1  # in place of a camera's number, in the position of a group that an earlier result holds
_MAX_CAMERA_SHIFT = 32  # cells; the whole error of a GNSS position would leave a tile little but its overlap
_MIN_FIT = 0.8  # of a tile, in the memory; its estimate has that much to spare
_WORK_LAYOUT = 5  # of the files that tiles leave, so that a run never resumes from those of another release


class EnlargedTiles(NamedTuple):
    """A tiled result whose grid may have more cells at its sides. Each new tile is put together from the old ones."""

    stored: StoredTiles
    grid: Grid
    model: Model

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.stored.sources

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.stored.groups

    def carried_to(self, blank: Knowledge) -> Knowledge:
        tiling, known = self.stored.tiling, blank
        corner = blank.grid.offset_in(tiling.grid)
        assert corner is not None
        down, across = (slice(start, start + size) for start, size in zip(corner, blank.grid.shape, strict=True))
        for tile in tiling.tiles():
            if overlap_of(tile.window, (down, across)) and (part := self.stored.knowledge_of(tile)):
                known = carry(part, known, tiling.owned(tile))
        return known


Earlier = Knowledge | StoredTiles | EnlargedTiles


@dataclass(frozen=True, eq=False)
class Job:
    """The plan of a run.

    Attributes
    ----------
    earlier_error : an error that the earlier data get, where they have none.
    has_errors : whether any source has one. The tiles then wait for each other, between adding and solving.
    learns_roughness : whether each tile learns its own.
    in_memory : how many tiles of the full basis fit in one machine's memory together.
    at_once : how many are worked on together, unless their solve needs more.
    folder : where the tiles' files wait.
    """

    tiling: Tiling
    cameras: Sequence[Camera]
    earlier: Earlier | None
    earlier_error: SourceError | None
    has_errors: bool
    calibrations: Calibrations
    learns_roughness: bool
    bit_price: float | None
    in_memory: float
    at_once: int
    folder: Path

    @property
    def is_adaptive(self) -> bool:
        return is_adaptive(self.tiling.grid, self.bit_price)

    def tiles(self) -> list[Tile]:
        """Return those of which the mask leaves anything."""
        mask = self.tiling.grid.mask
        return [tile for tile in self.tiling.tiles() if mask is None or mask[tile.window].any()]

    def knowledge_path(self, tile: Tile) -> Path:
        return self.folder / tile_file(tile)

    def path(self, tile: Tile, stage: str) -> Path:
        return self.folder / f"{tile.name}.{stage}.npz"


def make_job(
    result: Path,
    cameras: Sequence[CameraLike],
    start: Earlier | tuple[Grid, Prior | Auto],
    settings: Settings,
    earlier_error: SourceError | None = None,
) -> Job:
    """Plan a run from an earlier result, whose tiles stay if it has any, or from a grid and a prior."""
    parts = as_cameras(cameras)
    if not parts:
        raise InputError("there is nothing to add. Give at least one camera.")
    with stage("planning the tiles"):
        earlier, learns_roughness = None, False
        calibrations: Calibrations = {}
        if isinstance(start, Earlier):
            earlier, sample = start, take_sample(start.grid, parts)
            needs = _needs(parts, sample, start.groups, earlier_error, is_adaptive(start.grid, settings.bit_price))
            if isinstance(start, StoredTiles) and tiles_in_memory(start.tiling, needs, settings) < _MIN_FIT:
                earlier = EnlargedTiles(start, start.grid, start.tiling.model)  # the new errors need smaller tiles
            tiling = earlier.tiling if isinstance(earlier, StoredTiles) else _tile_earlier(earlier, needs, settings)
        else:
            grid, prior = start
            learns_roughness = isinstance(prior, Auto) and prior.local
            sample = take_sample(grid, parts)
            needs = _needs(parts, sample, [], None, is_adaptive(grid, settings.bit_price))
            tiling, calibrations = _tile_new_scene(grid, prior, sample, needs, settings)
        starts = partial(earlier_on, tiling, earlier, earlier_error)
        calibrations = calibrate_the_rest(tiling, parts, sample, calibrations, starts)

    # Finished tiles are reused only for the same inputs, and only if those gave the same plan and the same sample.
    inputs = settings.resume or np.random.default_rng().bytes(8)
    in_sample = [(digest_of(evidence), float(evidence.noise.sum())) for evidence, *_ in sample.pieces]
    plan = tiling.grid, tiling.side, tiling.overlap, settings.bit_price, earlier_error, learns_roughness
    tag = repr((_WORK_LAYOUT, inputs, in_sample, plan))
    in_memory = tiles_in_memory(tiling, needs, settings)
    return Job(
        tiling=tiling,
        cameras=parts,
        earlier=earlier,
        earlier_error=earlier_error,
        has_errors=sample.has_errors or bool(earlier and (earlier.groups or earlier_error)),
        calibrations=calibrations,
        learns_roughness=learns_roughness,
        bit_price=settings.bit_price,
        in_memory=in_memory,
        at_once=tiles_at_once(in_memory, 0 if needs.is_coarsened_first else 1),
        folder=beside(result, f"tiles-{hashlib.sha256(tag.encode()).hexdigest()[:12]}"),
    )


def on_grid(earlier: Knowledge | StoredTiles, grid: Grid | None, gigabytes: float) -> Earlier:
    """Return an earlier result on a grid. Its tiles are joined only if that has other cells."""
    if grid is None or same_cells(grid, earlier.grid):
        return earlier
    if isinstance(earlier, StoredTiles):
        grid, model = checked_grid(earlier.grid, grid), earlier.tiling.model
        if pyramid := enlarged_pyramid(model.pyramid, earlier.grid, grid):
            return EnlargedTiles(earlier, grid, Model(pyramid, model.power))
    return regrid(belief_from(earlier, gigabytes), grid).knowledge


def earlier_on(tiling: Tiling, earlier: Earlier | None, error: SourceError | None, tile: Tile) -> Knowledge | None:
    """Return what is known of a tile before this run, or None if the mask leaves nothing of it."""
    blank = tiling.blank(tile)
    if blank is None or earlier is None:
        return blank
    if isinstance(earlier, StoredTiles):
        known = earlier.knowledge_of(tile)
    else:
        known = carry(earlier, blank) if isinstance(earlier, Knowledge) else earlier.carried_to(blank)
    if known is None or error is None:
        return known or blank
    return with_added_error(replace(known, sources=earlier.sources), error)


def new_sources(job: Job, headers: Sequence[Mapping[str, Any]]) -> dict[Position, Source]:
    """Return each source of this run, as the sum of its parts in the tiles."""
    in_tiles: dict[Position, list[Source]] = defaultdict(list)
    for header in headers:
        for position, record in header.get("sources", []):
            in_tiles[Position(*position)].append(Source.from_record(record))
    sources = {}
    for position, parts in sorted(in_tiles.items(), key=lambda item: item[0].camera):
        whole = replace(
            parts[-1],
            digest=hashlib.sha1("".join(part.digest for part in parts).encode(), usedforsecurity=False).hexdigest(),
            measurements=sum(part.measurements for part in parts),
            set_aside=sum(part.set_aside for part in parts),
            disagreement=float(np.median([part.disagreement or 0 for part in parts])) or None,
        )
        if calibration := job.calibrations.get(position):
            whole = replace(whole, noise_learned=calibration.noise_learned, offset=calibration.offset)
        sources[position] = whole
    return sources


def _needs(
    cameras: Sequence[Camera], sample: Sample, earlier: Sequence[Group], added: SourceError | None, drops_nodes: bool
) -> Needs:
    """Return the memory and the overlap that the data need. That includes the shift that is searched."""
    cell = sample.grid.spacing[0]
    reaches = [shift_reach(error, cell) for error in (*(group.stated for group in earlier), added) if error]
    for evidence, _, errors, _ in sample.pieces:
        if errors:
            reaches.append(shift_reach(errors.stated, (evidence.rows.nnz / len(evidence.values)) ** 0.5 * cell))
    of_cameras = [errors for _, _, errors, _ in sample.pieces if errors and errors.field_sigma is not None]
    most = _MAX_CAMERA_SHIFT if of_cameras else math.inf
    shift_cells = math.ceil(min(max(reaches, default=0) / min(sample.grid.spacing), most))
    are_posed = len(of_cameras) == len(sample.pieces) and all(errors.stated.offset for errors in of_cameras)
    return Needs(bytes_per_cell(cameras, earlier, added), shift_cells, drops_nodes and are_posed)


def _tile_earlier(earlier: Knowledge | EnlargedTiles, needs: Needs, settings: Settings) -> Tiling:
    if isinstance(earlier, Knowledge):
        require_untracked(earlier)
    known = earlier if isinstance(earlier, Knowledge) else earlier.stored.tiling
    model = Model(replace(earlier.model.pyramid, cuts=None), earlier.model.power)
    noise = min(source.noise for source in earlier.sources)
    return cut_into_tiles(earlier.grid, known.prior, model, noise, needs, settings, learned=known.learned)


def _tile_new_scene(
    grid: Grid, prior: Prior | Auto, sample: Sample, needs: Needs, settings: Settings
) -> tuple[Tiling, Calibrations]:
    evidence = [piece.evidence for piece in sample.pieces]
    grid = with_unit_of(grid, evidence)
    noises = [float(np.median(each.noise)) for each in evidence if not each.learn_noise]
    calibrations: Calibrations = {}
    if isinstance(prior, Prior) and not prior.unknown and not any(map(needs_calibration, sample.pieces)):
        complete, model = prior, Model.of(prior, grid, QUADRATIC)
    else:
        on_sample, calibrations = learn_on_sample(sample, prior)
        complete, model = on_sample.prior, Model(pyramid_for(grid, prior.aspect), on_sample.model.power)
        if on_sample.model.pyramid.degree != QUADRATIC:  # its powers are those of another spline than the tiles'
            model = Model.of(complete, grid, QUADRATIC)
        noises += [source.noise for source in on_sample.sources]
    tiling = cut_into_tiles(grid, complete, model, min(noises), needs, settings, learned=isinstance(prior, Auto))
    return tiling, calibrations
