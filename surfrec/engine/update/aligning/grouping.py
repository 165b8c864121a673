"""Sort new evidence into the reference and the groups.

Each is fitted without the others, since their errors would pass for noise and spikes. Only the solve is joint.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import ErrorPrior, Group, ground_positions, main_level
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.shared_field import SharedField
from surfrec.engine.learn.differences import stated_prior
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.adding import add_evidence, add_first_evidence, usable_pieces
from surfrec.engine.update.aligning.settling import settle_errors
from surfrec.errors import InputError
from surfrec.evidence import SourceError
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior
from surfrec.rows import row_sums
from surfrec.source import Piece

_MOST_CELLS = 250_000  # in which images' errors are estimated; beyond, that takes too much memory, and they are added


def has_source_errors(before: Knowledge | Prior | Auto, pieces: Sequence[Piece]) -> bool:
    return any(piece.evidence.has_error for piece in pieces) or (isinstance(before, Knowledge) and bool(before.groups))


def mixes_images_and_heights(grid: Grid, before: Knowledge | Prior | Auto, pieces: Sequence[Piece]) -> bool:
    """Tell whether images with a `SharedError` meet heights without one, which can then correct them."""
    evidence, known = [piece.evidence for piece in pieces], before if isinstance(before, Knowledge) else None
    if grid.size > _MOST_CELLS or any(each.learn_offset for each in evidence) or (known and known.base is not None):
        return False
    has_images = any(each.shared for each in evidence)
    has_heights = any(not each.shared and row_sums(each.rows).any() for each in evidence)
    if known and _is_of_images(known):
        has_images = True
    elif known:
        has_heights |= not known.is_relative
    return has_images and has_heights


def add_with_errors(
    grid: Grid, before: Knowledge | Prior | Auto, pieces: Sequence[Piece], *, keep_basis: bool = False
) -> Belief:
    """Return the belief after more data, where some of those or of the earlier ones share an error."""
    if isinstance(before, Knowledge) and any(piece.evidence.learn_offset for piece in pieces):
        before = with_images_ungrouped(before)  # an offset is found against all the data at once
        if not has_source_errors(before, pieces):
            return add_evidence(before, pieces, keep_basis=keep_basis)
    grid, pieces = usable_pieces(grid, pieces)
    batches = [[piece] for piece in pieces if piece.evidence.has_error]
    others = [piece for piece in pieces if not piece.evidence.has_error]
    images = [piece for piece in others if piece.evidence.shared]
    batches += filter(None, (images, [piece for piece in others if not piece.evidence.shared]))
    batches.sort(key=lambda batch: -sum(piece.evidence.rows.nnz for piece in batch))

    if isinstance(before, Knowledge):
        knowledge, earlier_sources = before, len(before.sources)
    else:  # the prior is learned from the data that cover most
        first, earlier_sources = batches.pop(0), 0
        knowledge = add_first_evidence(grid, before, first, allow_cubic=False).knowledge
        if (evidence := first[0].evidence).has_error:
            knowledge = _as_group(knowledge, evidence.error or SourceError(), (evidence.name,), evidence.modes)
    if _is_of_images(knowledge):
        knowledge = _as_images(knowledge, _ungrouped_names(knowledge))
    for batch in batches:
        knowledge = _with_batch(knowledge, batch, keep_basis)

    positions = [piece.position for piece in pieces]
    in_order = sorted(knowledge.sources[earlier_sources:], key=lambda source: positions.index(source.position))
    return Belief(settle_errors(replace(knowledge, sources=(*knowledge.sources[:earlier_sources], *in_order))))


def with_error(knowledge: Knowledge, error: SourceError) -> Belief:
    """Return the belief that the data which had no shared error so far have this one."""
    knowledge = with_images_ungrouped(knowledge)
    return Belief(settle_errors(_as_group(knowledge, error, _ungrouped_names(knowledge), {})))


def with_images_ungrouped(knowledge: Knowledge) -> Knowledge:
    """Return the knowledge with its images among the reference again, and their error added to sigma."""
    images = next((group for group in knowledge.groups if group.shared), None)
    if images is None or images.shared is None:
        return knowledge
    shape = knowledge.grid.shape
    weight = knowledge.data.diagonal()[: knowledge.grid.size].reshape(shape)
    shared = (knowledge.shared or SharedField.of(np.zeros(shape), weight, 1.0)) + images.shared
    others = tuple(group for group in knowledge.groups if group is not images)
    return replace(knowledge, data=knowledge.data + images.data, shared=shared, groups=others)


def _ungrouped_names(knowledge: Knowledge) -> tuple[str, ...]:
    grouped = {name for group in knowledge.groups for name in group.names}
    return tuple(source.name for source in knowledge.sources if source.name not in grouped) or ("the earlier data",)


def _with_batch(knowledge: Knowledge, batch: list[Piece], keep_basis: bool) -> Knowledge:
    evidence = batch[0].evidence
    if not (evidence.has_error or evidence.shared):
        return add_evidence(knowledge, batch, keep_basis=keep_basis).knowledge
    # All images make one group. The reference waits as a group without an error, so that its nodes stay in the basis.
    images = None if evidence.has_error else next((group for group in knowledge.groups if group.shared), None)
    others = tuple(group for group in knowledge.groups if group is not images)
    waiting = Group(knowledge.data, SourceError(), ErrorPrior(), (0, 0), ())
    own = replace(knowledge, data=DataFactor.empty(len(knowledge.data.sums)), shared=None, groups=(*others, waiting))
    if images:
        own = replace(own, data=images.data, shared=images.shared)
    own = replace(add_evidence(own, batch, keep_basis=keep_basis).knowledge, groups=others)
    if evidence.has_error:
        own = _as_group(own, evidence.error or SourceError(), (evidence.name,), evidence.modes)
    else:
        own = _as_images(own, (*(images.names if images else ()), *(piece.evidence.name for piece in batch)))
    return replace(own, data=knowledge.data, shared=knowledge.shared)


def _is_of_images(knowledge: Knowledge) -> bool:
    """Tell whether the reference data have a shared error that is more than the doubt in an offset."""
    shared = knowledge.shared
    return shared is not None and shared.length < 5 * max(knowledge.grid.shape) and bool(shared.sigma.any())


def _as_images(knowledge: Knowledge, names: tuple[str, ...]) -> Knowledge:
    """Move the reference data into a group, with the error that their cameras gave them."""
    shared, grid = knowledge.shared, knowledge.grid
    assert shared is not None
    typical = float(np.sqrt(np.mean(np.square(shared.sigma[grid.inside], dtype=float))))
    stated = SourceError(sigma=typical, length=shared.length * grid.spacing[0])
    group = Group(knowledge.data, stated, stated_prior(stated), grid.origin, names, shared=shared)
    no_data = DataFactor.empty(len(knowledge.data.sums))
    return replace(knowledge, data=no_data, shared=None, groups=(*knowledge.groups, group))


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
    group = Group(
        data, stated, stated_prior(stated), (float(x), float(y)), names, modes, moved_covariance=doubt_in_place
    )
    return replace(knowledge, data=DataFactor.empty(pyramid.size), groups=(*knowledge.groups, group))
