"""Sort new evidence into the reference and the groups. Each source that states a systematic error makes a group.

Each is fitted without the others, since their errors would pass for noise and spikes. Only the solve is joint.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.coregistration.error_estimation import with_errors_estimated
from surfrec.engine.coregistration.horizontal_shift import with_shift_as_patterns
from surfrec.engine.coregistration.vertical_scale import roughly_scaled_to
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import ErrorPrior, Group, Role
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.kalman_update import add_evidence, add_first_evidence, usable_pieces
from surfrec.error_model import ErrorModel, SourceError, combined, has_open_field
from surfrec.exceptions import InputError, option
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior
from surfrec.source import Piece

Batch = list[Piece]  # one piece with an error, or all those without


def add_in_groups(
    grid: Grid, before: Knowledge | Prior | Auto, pieces: Sequence[Piece], *, keep_basis: bool = False
) -> Belief:
    """Return the belief after more data, whose unknown errors are not estimated yet.

    If `before` is knowledge, new groups are in the order of their pieces.
    """
    pieces = usable_pieces(grid, pieces)[1]
    has_earlier_heights = isinstance(before, Knowledge) and not before.is_relative
    if all(piece.evidence.learn_offset for piece in pieces) and not has_earlier_heights:
        raise InputError("a vertical offset can be learned only against other data. Leave one source fixed.")
    plain = [piece for piece in pieces if not piece.errors]
    batches = [[_without_offset_flag(piece)] for piece in pieces if piece.errors] + [plain] * bool(plain)

    if isinstance(before, Knowledge):
        belief, earlier_sources = Belief(before), len(before.sources)
    else:  # the prior is learned from the data that cover most
        first, earlier_sources = max(batches, key=_size), 0
        batches = [batch for batch in batches if batch is not first]
        belief = _from_prior(grid, before, first, is_all=not batches)
    open_roughness, largest = belief.knowledge.open_roughness, max(batches, key=_size, default=None)
    for batch in batches:
        knowledge = replace(_with_company(belief.knowledge), open_roughness=open_roughness * (batch is largest))
        knowledge = roughly_scaled_to(knowledge, [piece.evidence for piece in batch])
        if batch is plain:
            belief = add_evidence(knowledge, batch, keep_basis=keep_basis)
        else:
            belief = _with_group_of(knowledge, batch[0], keep_basis)

    positions, sources = [piece.position for piece in pieces], belief.sources
    new_sources = tuple(sorted(sources[earlier_sources:], key=lambda source: positions.index(source.position)))
    if all(one is other for one, other in zip(new_sources, sources[earlier_sources:], strict=True)):
        return belief
    return Belief(replace(belief.knowledge, sources=sources[:earlier_sources] + new_sources))


def with_error(knowledge: Knowledge, error: SourceError) -> Belief:
    """Return the belief that the data which had no error so far have this one."""
    has_heights = knowledge.data.row_sums.any() or any(group.is_camera for group in knowledge.groups)
    if knowledge.base is not None or knowledge.is_relative or not has_heights:
        names = ", ".join(source.name for source in knowledge.reference_sources) or "the earlier data"
        raise InputError(f"{names}: only measured heights without an error can be given one, not slopes or a track.")
    return with_errors_estimated(Belief(with_added_error(knowledge, error)))


def with_added_error(knowledge: Knowledge, error: SourceError) -> Knowledge:
    """Make a group of the reference data, however few they are. Cameras and learned offsets get that error too."""
    with_offsets = {source.digest for source in knowledge.sources if source.offset}

    def widened(group: Group) -> Group:
        has_own_modes = group.is_camera and group.has_own_modes
        added = replace(error, sigma=0.0, length=None) if has_own_modes and has_open_field(error) else error
        stated = combined(group.stated, added)
        return replace(
            group,
            stated=stated,
            prior=ErrorPrior.stated_by(stated),
            moved_covariance=group.moved_covariance + np.eye(2) * (error.shift or 0.0) ** 2,
            scaling=group.scaling._replace(sigma=math.hypot(group.scaling.sigma, error.scale or 0.0)),
        )

    groups = [
        widened(group) if group.is_camera or with_offsets >= set(group.digests) else group
        for group in _with_company(knowledge).groups
    ]
    if not (sources := knowledge.reference_sources):
        return replace(knowledge, groups=tuple(groups))
    new = Group.of(knowledge.data, ErrorModel(error), sources, knowledge.grid, knowledge.model.pyramid)
    is_learned = knowledge.learned or bool(knowledge.prior_errors)
    new = replace(new, taught_prior=is_learned and not any(group.taught_prior for group in groups))
    return replace(knowledge, data=DataFactor.empty(knowledge.model.pyramid.size), groups=(*groups, new))


def _size(batch: Batch) -> int:
    """Return a batch's number of matrix entries, or 0 if its offsets are all unknown, so that it is not first."""
    return sum(piece.evidence.rows.nnz for piece in batch) * any(not piece.evidence.learn_offset for piece in batch)


def _without_offset_flag(piece: Piece) -> Piece:
    """Beside other terms, an unknown offset is one of them, and is not fitted with the reference."""
    return (
        piece._replace(evidence=replace(piece.evidence, learn_offset=False)) if piece.evidence.learn_offset else piece
    )


def _with_company(knowledge: Knowledge) -> Knowledge:
    """Return the knowledge with its lone group no longer marked as alone, since other data are about to join it."""
    if knowledge.lone_group is None:
        return knowledge
    return replace(knowledge, groups=(replace(knowledge.lone_group, role=Role.HOLDS_PRIOR),))


def _from_prior(grid: Grid, prior: Prior | Auto, batch: Batch, *, is_all: bool) -> Belief:
    """Add the first batch. Only a plain solve may take the cubic spline, which would cost a joint one too much."""
    errors = batch[0].errors
    is_plain_solve = is_all and (errors is None or errors.field_sigma is not None)
    belief = add_first_evidence(grid, prior, batch, allow_cubic=is_plain_solve)
    if errors is None:
        return belief
    group = _group_of(belief.knowledge, errors)
    return _as_only_group(belief, replace(group, taught_prior=isinstance(prior, Auto) or bool(prior.unknown)))


def _with_group_of(knowledge: Knowledge, piece: Piece, keep_basis: bool) -> Belief:
    (piece,), pyramid = usable_pieces(knowledge.grid, [piece])[1], knowledge.model.pyramid
    errors = piece.errors
    assert errors is not None
    if knowledge.base is not None:
        errors = _beside_forecast(errors, knowledge.grid, knowledge.base, piece.evidence.name)
    if not knowledge.groups and not knowledge.data.informed().any():
        belief = add_evidence(knowledge, [piece], keep_basis=keep_basis)
        return _as_only_group(belief, _group_of(belief.knowledge, errors))

    if pyramid.cuts is None:  # the earlier data keep their level 1
        piece = piece._replace(evidence=replace(piece.evidence, smoothed=False))
    # `add_evidence` adds to the reference, so the real reference is parked in a temporary group meanwhile.
    waiting = Group(knowledge.data, SourceError(), ErrorPrior(), knowledge.grid.origin, (), ())
    own = replace(knowledge, data=DataFactor.empty(pyramid.size), groups=(*knowledge.groups, waiting))
    own = add_evidence(own, [piece], keep_basis=keep_basis).knowledge
    return Belief(replace(own, data=knowledge.data, groups=(*knowledge.groups, _group_of(own, errors))))


def _beside_forecast(errors: ErrorModel, grid: Grid, forecast: FloatArray, name: str) -> ErrorModel:
    """Return a source's errors for a tracked surface, and refuse unknown ones.

    Such a surface stores only its difference from the forecast, which cannot be compared with a source.
    """
    errors = with_shift_as_patterns(errors, grid, forecast)
    if errors.stated.is_open or errors.open_patterns:
        raise InputError(f"{name}: it cannot be aligned to a tracked surface. Use `track {option('update')}`.")
    return errors


def _group_of(knowledge: Knowledge, errors: ErrorModel) -> Group:
    """Make a group of the reference data, which are those of the last source."""
    return Group.of(knowledge.data, errors, knowledge.sources[-1:], knowledge.grid, knowledge.model.pyramid)


def _as_only_group(belief: Belief, group: Group) -> Belief:
    """A camera that is alone keeps the solve that its fit made."""
    knowledge = belief.knowledge
    if group.is_camera:
        return belief.with_error_of(group)
    return Belief(replace(knowledge, data=DataFactor.empty(knowledge.model.pyramid.size), groups=(group,)))
