"""Learn the prior, and each source's noise and offset, on parts of a scene, so that all tiles use the same."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from surfrec.camera import Camera
from surfrec.engine.coregistration.new_groups import add_in_groups
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.update.kalman_update import wide_offset
from surfrec.exceptions import InputError, NothingSeenError
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior
from surfrec.source import Piece, Position, Source, pieces_of
from surfrec.tiles.layout import Tile, Tiling
from surfrec.tiles.plan import bytes_per_cell
from surfrec.windows import Window, window_of

_SAMPLE_SIDE = 600  # cells, for heights; cameras that take more memory get a smaller sample
_ENOUGH_TRIES = 8  # windows with data, after which the fullest so far will do

Calibrations = Mapping[Position, Source]


class Sample(NamedTuple):
    """A well filled window of a scene, and the evidence on it."""

    grid: Grid
    pieces: list[Piece]
    has_errors: bool  # whether any piece has one, be it empty on this window


def take_sample(grid: Grid, cameras: Sequence[Camera]) -> Sample:
    """Return the first window, from the middle outward, that every camera fills well; or else the fullest."""
    side = int(_SAMPLE_SIDE * (Camera.bytes_per_cell / bytes_per_cell(cameras)) ** 0.5)
    down, across = ([_span(start, side, size) for start in range(0, size, side)] for size in grid.shape)
    windows = sorted(((rows, columns) for rows in down for columns in across), key=lambda w: _from_middle(w, grid))
    best, best_score, has_errors = None, (0, 0), False
    for tried, part in enumerate(filter(None, (window_of(grid, window) for window in windows))):
        pieces = [piece for number in range(len(cameras)) for piece in _pieces_on(part, cameras, number, empty=True)]
        has_errors |= any(piece.errors or piece.evidence.learn_offset for piece in pieces)
        pieces = [piece for piece in pieces if piece.evidence.rows.nnz]
        seeing = len({piece.position.camera for piece in pieces})
        measurements = sum(len(piece.evidence.values) for piece in pieces)
        if (seeing, measurements) > best_score:
            best, best_score = (part, pieces), (seeing, measurements)
        if best_score[0] == len(cameras) and (tried >= _ENOUGH_TRIES or best_score[1] > part.size / 2):
            break
    if best is None:
        raise NothingSeenError
    return Sample(*best, has_errors)


def learn_on_sample(sample: Sample, prior: Prior | Auto) -> tuple[Knowledge, Calibrations]:
    """Learn an open prior and the noises. Offsets are learned too, if the sample holds a source that has none."""
    pieces = [piece for piece in sample.pieces if not piece.evidence.linearized] or list(sample.pieces)
    has_fixed_source = not all(piece.evidence.learn_offset for piece in pieces)
    if not has_fixed_source:
        pieces[0] = pieces[0]._replace(evidence=replace(pieces[0].evidence, learn_offset=False))
    knowledge = add_in_groups(sample.grid, prior, pieces).knowledge
    return knowledge, {source.position: source for source in knowledge.sources} if has_fixed_source else {}


def needs_calibration(piece: Piece) -> bool:
    """Tell whether a source's noise, tails or lone offset are unknown.

    An offset beside other errors is found with those.
    """
    evidence = piece.evidence
    return evidence.learn_noise or (evidence.learn_offset and not piece.errors) or evidence.tails is None


def calibrate_the_rest(
    tiling: Tiling,
    cameras: Sequence[Camera],
    sample: Sample,
    found: Calibrations,
    earlier_on: Callable[[Tile], Knowledge | None],
) -> Calibrations:
    """Calibrate each camera that the sample left open, on the tile where it best overlaps those already calibrated.

    So an offset is found against an earlier result, and along a chain of strips that each overlap the last.
    """
    found = dict(found)
    uncalibrated = {piece.position.camera for piece in sample.pieces if _is_open(piece, found)}
    calibrated = {piece.position.camera for piece in sample.pieces} - uncalibrated
    tiles = sorted(tiling.tiles(), key=lambda tile: _from_middle(tile.core, tiling.grid))
    while waiting := [number for number in range(len(cameras)) if number not in calibrated]:
        for number in waiting:
            starts = filter(None, map(earlier_on, tiles))
            sources = _calibrate(number, starts, cameras, calibrated, found)
            if sources is not None:
                found |= {source.position: source for source in sources}
                calibrated.add(number)
        if not calibrated.intersection(waiting):
            raise InputError(
                "a vertical offset can be learned only against other data that lie near it. Leave one source fixed."
            )
    return found


def with_calibration(piece: Piece, calibrations: Calibrations, grid: Grid) -> Piece:
    """Return a piece with the noise, the tails and the offset of its source, and nothing left for a tile to learn."""
    evidence, position, errors, _ = piece.in_unit_of(grid)
    source = calibrations.get(position)
    if source and evidence.learn_noise:
        noise = evidence.noise * source.noise / np.median(evidence.noise)
        evidence = replace(evidence, noise=noise, learn_noise=False)
    if source and evidence.tails is None:
        evidence = replace(evidence, tails=source.tails or np.inf)
    if source and source.offset is not None:  # the scene finds what is left of it
        evidence, errors = replace(evidence, values=evidence.values - source.offset.mean), wide_offset(source.offset)
    evidence = replace(evidence, learn_offset=False) if evidence.learn_offset else evidence
    return Piece(evidence, position, errors, noise_is_estimate=piece.evidence.learn_noise)


def _calibrate(
    number: int,
    starts: Iterable[Knowledge],
    cameras: Sequence[Camera],
    calibrated: set[int],
    found: Calibrations,
) -> list[Source] | None:
    """Return a camera's sources as its best tile finds them, or None if its offset has nothing to rest on yet."""
    best, best_score, tries, is_seen = None, -1, 0, False
    for start in starts:
        if not (own := _pieces_on(start.grid, cameras, number)):
            continue
        if not any(_is_open(piece, found) for piece in own):
            return []
        is_seen = True
        others = [piece for other in sorted(calibrated) for piece in _pieces_on(start.grid, cameras, other)]
        others = [with_calibration(p, found, start.grid) for p in others if not p.evidence.linearized]
        useful = _cells_of(own, start.grid)
        if all(piece.evidence.learn_offset for piece in own):
            if not others and start.is_relative:
                continue
            useful &= _cells_of(others, start.grid) | (start.support.ravel() > 0)
        score = int(np.count_nonzero(useful))
        if score > best_score:
            best, best_score = (start, others + own), score
        tries += score > 0
        if tries >= _ENOUGH_TRIES or score > start.grid.size / 2:
            break
    if best is None:
        return None if is_seen else []
    sources = add_in_groups(best[0].grid, replace(best[0], sources=()), best[1]).sources
    return [source for source in sources if source.position.camera == number]


def _is_open(piece: Piece, found: Calibrations) -> bool:
    return needs_calibration(piece) and piece.position not in found


def _pieces_on(grid: Grid, cameras: Sequence[Camera], number: int, *, empty: bool = False) -> list[Piece]:
    """Return a camera's pieces that see a grid, and with `empty` the others too. Of a stream, one stands for all."""
    pieces = pieces_of(cameras[number], number, grid)
    if cameras[number].streams:
        return list(islice((piece for piece in pieces if piece.evidence.rows.nnz), 1))
    return [piece for piece in pieces if empty or piece.evidence.rows.nnz]


def _cells_of(pieces: Sequence[Piece], grid: Grid) -> np.ndarray:
    measured = np.zeros(grid.size, bool)
    for piece in pieces:
        measured[piece.evidence.rows.indices] = True
    return measured


def _span(start: int, side: int, size: int) -> slice:
    """Return a whole side's worth of cells, moved back if it would hang over the edge."""
    return slice(max(min(start, size - side), 0), min(start + side, size))


def _from_middle(window: Window, grid: Grid) -> float:
    return math.dist([(span.start + span.stop) / 2 for span in window], np.divide(grid.shape, 2))
