"""All that the tiles of one run share. With it, a tile's work is a pure function that any machine can run."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from surfrec._progress import stage
from surfrec.camera import Camera, CameraLike, as_cameras
from surfrec.engine.basis.model import Model, pyramid_for
from surfrec.engine.basis.pyramid import QUADRATIC
from surfrec.engine.knowledge.carrying import carry
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.tiling import Tile, Tiling
from surfrec.engine.update.adding import with_unit_of
from surfrec.engine.update.aligning.grouping import with_images_ungrouped
from surfrec.engine.update.regridding import regrid, require_untracked
from surfrec.errors import InputError
from surfrec.grid import Grid, same_cells
from surfrec.io.results.result import belief_from
from surfrec.io.results.tiles import StoredTiles, tile_file
from surfrec.priors import Auto, Prior
from surfrec.tiles.calibration import (
    Calibrations,
    Sample,
    calibrate_the_rest,
    learn_on_sample,
    needs_calibration,
    take_sample,
)
from surfrec.tiles.plan import Settings, cut_into_tiles

Earlier = Knowledge | StoredTiles
_WORK_LAYOUT = 2  # of the files that tiles leave, so that a run never resumes from those of another release


@dataclass(frozen=True, eq=False)
class Job:
    """`folder` is where finished tiles wait, and `learns_roughness` whether each learns its own."""

    tiling: Tiling
    cameras: Sequence[Camera]
    earlier: Earlier | None
    calibrations: Calibrations
    learns_roughness: bool
    bit_price: float | None
    folder: Path

    def knowledge_path(self, tile: Tile) -> Path:
        return self.folder / tile_file(tile)

    def answer_path(self, tile: Tile) -> Path:
        return self.folder / f"{tile.name}.solved.npz"


def make_job(
    result: Path, cameras: Sequence[CameraLike], start: Earlier | tuple[Grid, Prior | Auto], settings: Settings
) -> Job:
    """Plan a run from an earlier result, whose tiles stay if it has any, or from a grid and a prior."""
    parts = as_cameras(cameras)
    if not parts:
        raise InputError("there is nothing to add. Give at least one camera.")
    with stage("planning the tiles"):
        earlier, learns_roughness = None, False
        calibrations: Calibrations = {}
        if isinstance(start, Knowledge):
            start = with_images_ungrouped(start)
        if isinstance(start, Knowledge | StoredTiles):
            earlier = start
            _refuse_errors(isinstance(start, Knowledge) and bool(start.groups))
            tiling = start.tiling if isinstance(start, StoredTiles) else _tile_earlier(start, parts, settings)
            sample = _sample_without_errors(tiling.grid, parts)
        else:
            grid, prior = start
            learns_roughness = isinstance(prior, Auto) and prior.local
            sample = _sample_without_errors(grid, parts)
            tiling, calibrations = _tile_new_scene(grid, prior, sample, parts, settings)
        calibrations = calibrate_the_rest(tiling, parts, sample, calibrations, partial(earlier_on, tiling, earlier))

    inputs = settings.resume or np.random.default_rng().bytes(8)
    tag = repr((_WORK_LAYOUT, inputs, tiling.grid, tiling.side, tiling.overlap, settings.bit_price))
    result = result.resolve()
    folder = result.parent / f".{result.name}.tiles-{hashlib.sha256(tag.encode()).hexdigest()[:12]}"
    return Job(tiling, parts, earlier, calibrations, learns_roughness, settings.bit_price, folder)


def on_grid(earlier: Earlier, grid: Grid | None) -> Earlier:
    """Return an earlier result as it is stored or, if the grid is another, joined and moved to that."""
    return earlier if grid is None or same_cells(grid, earlier.grid) else regrid(belief_from(earlier), grid).knowledge


def earlier_on(tiling: Tiling, earlier: Earlier | None, tile: Tile) -> Knowledge | None:
    """Return what is known of a tile before this run, or None if the mask leaves nothing of it."""
    blank = tiling.blank(tile)
    if blank is None or earlier is None:
        return blank
    return carry(earlier, blank) if isinstance(earlier, Knowledge) else earlier.knowledge_of(tile) or blank


def _sample_without_errors(grid: Grid, cameras: Sequence[Camera]) -> Sample:
    sample = take_sample(grid, cameras)
    _refuse_errors(any(piece.evidence.has_error for piece in sample.pieces))
    return sample


def _refuse_errors(are_present: bool) -> None:
    if are_present:
        raise InputError(
            "sources that share an error cannot be solved in tiles, and whole they need about 4.5 GB for a million "
            "cells. Raise --memory, or choose larger cells with --cell."
        )


def _tile_earlier(earlier: Knowledge, cameras: Sequence[Camera], settings: Settings) -> Tiling:
    require_untracked(earlier)
    model = Model(replace(earlier.model.pyramid, cuts=None), earlier.model.power)
    noise = min(source.noise for source in earlier.sources)
    return cut_into_tiles(earlier.grid, earlier.prior, model, noise, cameras, settings, learned=earlier.learned)


def _tile_new_scene(
    grid: Grid, prior: Prior | Auto, sample: Sample, cameras: Sequence[Camera], settings: Settings
) -> tuple[Tiling, Calibrations]:
    evidence = [piece.evidence for piece in sample.pieces]
    grid = with_unit_of(grid, evidence)
    noises = [float(np.median(each.noise)) for each in evidence if not each.learn_noise]
    calibrations: Calibrations = {}
    if isinstance(prior, Prior) and not prior.unknown and not any(map(needs_calibration, evidence)):
        complete, model = prior, Model.of(prior, grid, QUADRATIC)
    else:
        on_sample, calibrations = learn_on_sample(sample, prior)
        complete, model = on_sample.prior, Model(pyramid_for(grid, prior.aspect), on_sample.model.power)
        noises += [source.noise for source in on_sample.sources]
    tiling = cut_into_tiles(grid, complete, model, min(noises), cameras, settings, learned=isinstance(prior, Auto))
    return tiling, calibrations
