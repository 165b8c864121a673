"""Sort new evidence into the reference and the groups.

Each is fitted without the others, since their errors would pass for noise and spikes. Only the solve is joint.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.groups import ErrorPrior, Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.knowledge.shared_field import SharedField
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.adding import add_evidence, add_first_evidence, usable_pieces
from surfrec.engine.update.aligning.settling import settled
from surfrec.errors import InputError
from surfrec.evidence import MOST_CELLS_WITH_ERRORS, Evidence, SourceError
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior
from surfrec.rows import row_sums
from surfrec.source import Piece, Source


def has_source_errors(before: Knowledge | Prior | Auto, pieces: Sequence[Piece]) -> bool:
    return any(piece.evidence.has_error for piece in pieces) or (isinstance(before, Knowledge) and bool(before.groups))


def mixes_images_and_heights(grid: Grid, before: Knowledge | Prior | Auto, pieces: Sequence[Piece]) -> bool:
    """Tell whether images with a `SharedError` meet heights without one, which can then correct them."""
    evidence, known = [piece.evidence for piece in pieces], before if isinstance(before, Knowledge) else None
    if (
        grid.size > MOST_CELLS_WITH_ERRORS
        or any(each.learn_offset for each in evidence)
        or (known and known.base is not None)
    ):
        return False
    has_images = any(each.shared for each in evidence)
    has_heights = any(not each.shared and row_sums(each.rows).any() for each in evidence)
    if known and _is_of_images(known):
        has_images = True
    elif known:
        has_heights |= not known.is_relative
    return has_images and has_heights


def add_in_groups(
    grid: Grid,
    before: Knowledge | Prior | Auto,
    pieces: Sequence[Piece],
    *,
    keep_basis: bool = False,
    groups_images: bool = True,
) -> Knowledge:
    """Return the knowledge after more data, with its errors not yet settled.

    Each piece with an error of its own makes a group, and new groups are in the order of their pieces if `before` is
    knowledge. Without `groups_images`, images join the reference, and their error is added to sigma.
    """
    grid, pieces = usable_pieces(grid, pieces)
    pieces = [piece._replace(evidence=_with_offset_in_error(piece.evidence)) for piece in pieces]
    groups_images &= not any(piece.evidence.learn_offset for piece in pieces)  # those are fitted with all the rest
    others = [piece for piece in pieces if not piece.evidence.has_error]
    images = [piece for piece in others if groups_images and piece.evidence.shared]
    plain = [piece for piece in others if not (groups_images and piece.evidence.shared)]
    batches = [[piece] for piece in pieces if piece.evidence.has_error] + [each for each in (images, plain) if each]

    if isinstance(before, Knowledge):
        knowledge, earlier_sources = before, len(before.sources)
    else:  # the prior is learned from the data that cover most
        first, earlier_sources = batches.pop(int(np.argmax([_size(batch) for batch in batches]))), 0
        knowledge = add_first_evidence(grid, before, first, allow_cubic=False).knowledge
        if (evidence := first[0].evidence).has_error:
            knowledge = _as_group(knowledge, evidence, knowledge.sources)
    if groups_images and _is_of_images(knowledge):
        knowledge = _as_images(knowledge, knowledge.reference_sources)
    open_roughness, largest = knowledge.open_roughness, max(batches, key=_size, default=None)
    for batch in batches:
        knowledge = replace(knowledge, open_roughness=open_roughness * (batch is largest))  # as the prior is
        if batch is plain:
            knowledge = add_evidence(knowledge, batch, keep_basis=keep_basis).knowledge
        else:
            knowledge = _with_group_of(knowledge, batch, keep_basis)

    positions = [piece.position for piece in pieces]
    in_order = sorted(knowledge.sources[earlier_sources:], key=lambda source: positions.index(source.position))
    return replace(knowledge, sources=(*knowledge.sources[:earlier_sources], *in_order))


def with_error(knowledge: Knowledge, error: SourceError) -> Belief:
    """Return the belief that the data which had no shared error so far have this one."""
    knowledge = with_images_ungrouped(knowledge)
    if knowledge.reference_sources or not any(group.adds_to_sigma for group in knowledge.groups):
        _require_heights(knowledge, knowledge.reference_sources)
    return Belief(settled(doubted(knowledge, error)))


def doubted(knowledge: Knowledge, error: SourceError) -> Knowledge:
    """Make a group of the reference data, however few they are. Cameras and learned offsets get that error too."""
    with_offsets = {source.digest for source in knowledge.sources if source.offset}

    def widened(group: Group) -> Group:
        stated = replace(error, offset=None if error.offset is None else group.stated.offset)
        if group.adds_to_sigma:  # it has a field of its own, and its GPS may be off by more than is searched by default
            stated = replace(error, sigma=0.0, length=None, shift=error.shift or group.stated.shift or error.shift)
        return replace(group, stated=stated, prior=ErrorPrior.stated_by(stated))

    groups = [
        widened(group) if group.adds_to_sigma or with_offsets >= set(group.digests) else group
        for group in knowledge.groups
    ]
    if not knowledge.reference_sources:
        return replace(knowledge, groups=tuple(groups))
    new = Group.of(knowledge.data, error, knowledge.reference_sources, knowledge.grid, knowledge.model.pyramid)
    return replace(knowledge, data=DataFactor.empty(knowledge.model.pyramid.size), groups=(*groups, new))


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


def _size(batch: list[Piece]) -> int:
    return sum(piece.evidence.rows.nnz for piece in batch)


def _with_offset_in_error(evidence: Evidence) -> Evidence:
    if not (evidence.learn_offset and evidence.has_error):
        return evidence
    return replace(evidence, learn_offset=False, error=replace(evidence.error or SourceError(), offset=None))


def _with_group_of(knowledge: Knowledge, batch: list[Piece], keep_basis: bool) -> Knowledge:
    """Add one source with an error as a new group, or images to the one group that all images make."""
    evidence = batch[0].evidence
    images = None if evidence.has_error else next((group for group in knowledge.groups if group.shared), None)
    others = tuple(group for group in knowledge.groups if group is not images)

    # Evidence is always added to the reference, so the two change places meanwhile.
    reference = Group(knowledge.data, SourceError(), ErrorPrior(), knowledge.grid.origin, (), ())
    data = images.data if images else DataFactor.empty(knowledge.model.pyramid.size)
    adds_shared = (
        evidence.has_error and evidence.shared is not None
    )  # beside its estimated error, that is added to sigma
    shared = _shared_of_all(knowledge) if adds_shared else images.shared if images else None
    own = replace(knowledge, data=data, shared=shared, groups=(*others, reference))
    own = replace(add_evidence(own, batch, keep_basis=keep_basis).knowledge, groups=others)

    sources = own.sources[len(knowledge.sources) :]
    if evidence.has_error:
        own = _as_group(own, evidence, sources)
    else:
        earlier = [source for source in knowledge.sources if images and source.digest in images.digests]
        own = _as_images(own, (*earlier, *sources))
    return replace(own, data=knowledge.data, shared=own.shared if adds_shared else knowledge.shared)


def _shared_of_all(knowledge: Knowledge) -> SharedField:
    """Return the error that is added to sigma so far, with the weight of the data that have none."""
    grid = knowledge.grid
    weight = np.sum([data.diagonal()[: grid.size] for data in knowledge.all_data], axis=0)
    return knowledge.shared or SharedField.of(np.zeros(grid.shape), weight.reshape(grid.shape), 1.0)


def _is_of_images(knowledge: Knowledge) -> bool:
    """Tell whether the shared error is the reference data's own, and not a group's or the doubt in an offset."""
    has_shared_error = knowledge.shared is not None and bool(knowledge.shared.sigma.any())
    is_of_a_group = any(group.adds_to_sigma for group in knowledge.groups)
    return has_shared_error and not is_of_a_group and not any(source.offset for source in knowledge.reference_sources)


def _as_images(knowledge: Knowledge, sources: Sequence[Source]) -> Knowledge:
    """Move the reference data into a group, with the error that their cameras gave them."""
    shared, grid, pyramid = knowledge.shared, knowledge.grid, knowledge.model.pyramid
    assert shared is not None
    typical = float(np.sqrt(np.mean(np.square(shared.sigma[grid.inside], dtype=float))))
    stated = SourceError(sigma=typical, length=shared.length * grid.spacing[0])
    modes = {f"mode_{number}": mode for number, mode in enumerate(shared.modes, 1)}
    group = replace(Group.of(knowledge.data, stated, sources, grid, pyramid), shared=shared, modes=modes)
    return replace(knowledge, data=DataFactor.empty(pyramid.size), shared=None, groups=(*knowledge.groups, group))


def _as_group(knowledge: Knowledge, evidence: Evidence, sources: Sequence[Source]) -> Knowledge:
    """Move the reference data into a new group, with the error that this evidence declares."""
    grid, pyramid = knowledge.grid, knowledge.model.pyramid
    _require_heights(knowledge, sources)
    for name, raster in evidence.modes.items():
        if (shape := np.shape(raster)) != grid.shape:
            raise InputError(f"{sources[0].name}: its mode {name!r} has the shape {shape}, the grid {grid.shape}.")
    group = Group.of(knowledge.data, evidence.error or SourceError(), sources, grid, pyramid)
    group = replace(group, modes=evidence.modes, adds_to_sigma=evidence.shared is not None)
    return replace(knowledge, data=DataFactor.empty(pyramid.size), groups=(*knowledge.groups, group))


def _require_heights(knowledge: Knowledge, sources: Sequence[Source]) -> None:
    if knowledge.base is not None or not knowledge.data.sums.any():
        names = ", ".join(source.name for source in sources) or "the earlier data"
        raise InputError(f"{names}: only measured heights without an error can be given one, not slopes or a track.")
