"""Sort new evidence into the reference and the groups.

Each is fitted without the others, since their errors would pass for noise and spikes. Only the solve is joint.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import Group, ground_positions, main_level
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.differences import stated_prior
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.adding import add_evidence, add_first_evidence, usable_pieces
from surfrec.engine.update.aligning.settling import settle_errors
from surfrec.errors import InputError
from surfrec.evidence import SourceError
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior
from surfrec.source import Piece


def add_with_errors(
    grid: Grid, before: Knowledge | Prior | Auto, pieces: Sequence[Piece], *, keep_basis: bool = False
) -> Belief:
    """Return the belief after more data, where some of those or of the earlier ones share an error."""
    grid, pieces = usable_pieces(grid, pieces)
    batches = [[piece] for piece in pieces if piece.evidence.has_error]
    if reference := [piece for piece in pieces if not piece.evidence.has_error]:
        batches.append(reference)
    batches.sort(key=lambda batch: -sum(piece.evidence.rows.nnz for piece in batch))

    if isinstance(before, Knowledge):
        knowledge, earlier_sources = before, len(before.sources)
    else:  # the prior is learned from the data that cover most
        first, earlier_sources = batches.pop(0), 0
        knowledge = add_first_evidence(grid, before, first, allow_cubic=False).knowledge
        if (evidence := first[0].evidence).has_error:
            knowledge = _as_group(knowledge, evidence.error or SourceError(), (evidence.name,), evidence.modes)
    for batch in batches:
        knowledge = _with_batch(knowledge, batch, keep_basis)

    positions = [piece.position for piece in pieces]
    in_order = sorted(knowledge.sources[earlier_sources:], key=lambda source: positions.index(source.position))
    return Belief(settle_errors(replace(knowledge, sources=(*knowledge.sources[:earlier_sources], *in_order))))


def with_error(knowledge: Knowledge, error: SourceError) -> Belief:
    """Return the belief that the data which had no shared error so far have this one."""
    grouped = {name for group in knowledge.groups for name in group.names}
    names = tuple(source.name for source in knowledge.sources if source.name not in grouped)
    return Belief(settle_errors(_as_group(knowledge, error, names or ("the earlier data",), {})))


def _with_batch(knowledge: Knowledge, batch: list[Piece], keep_basis: bool) -> Knowledge:
    evidence = batch[0].evidence
    if not evidence.has_error:
        return add_evidence(knowledge, batch, keep_basis=keep_basis).knowledge
    # The reference waits as a group without an error, so that its nodes stay in the basis.
    waiting = Group(knowledge.data, SourceError(), stated_prior(SourceError()), (0, 0), ())
    blank = replace(knowledge, data=DataFactor.empty(len(knowledge.data.sums)), groups=(*knowledge.groups, waiting))
    alone = replace(add_evidence(blank, batch, keep_basis=keep_basis).knowledge, groups=knowledge.groups)
    return replace(
        _as_group(alone, evidence.error or SourceError(), (evidence.name,), evidence.modes), data=waiting.data
    )


def _as_group(
    knowledge: Knowledge, stated: SourceError, names: tuple[str, ...], modes: Mapping[str, FloatArray]
) -> Knowledge:
    """Move the reference data into a new group."""
    grid, pyramid, data = knowledge.grid, knowledge.model.pyramid, knowledge.data
    if knowledge.base is not None or not data.sums.any():
        raise InputError(f"{', '.join(names)}: only measured heights can be given an error, not slopes or a track.")
    for name, raster in modes.items():
        if np.shape(raster) != grid.shape:
            raise InputError(f"{names[0]}: its mode {name!r} has the shape {np.shape(raster)}, the grid {grid.shape}.")
    level = main_level(data, pyramid)
    measured = pyramid.level(data.sums, level) > 0
    middle = [pyramid.level(along, level)[measured].mean() for along in ground_positions(grid, pyramid, (0, 0))]
    x, y = np.multiply(middle, grid.cell) / grid.spacing
    doubt_in_place = (stated.shift or 0.0) ** 2 * np.eye(2)
    group = Group(data, stated, stated_prior(stated), (float(x), float(y)), names, modes, np.zeros(2), doubt_in_place)
    return replace(knowledge, data=DataFactor.empty(pyramid.size), groups=(*knowledge.groups, group))
