"""Settle what is open in each group's error."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.engine.knowledge.groups import ErrorPrior, Group, Modes
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.differences import Differences, learn_error
from surfrec.engine.update.aligning import relief
from surfrec.engine.update.aligning.comparing import Anchors, Comparison
from surfrec.engine.update.aligning.merging import merge_surplus_groups
from surfrec.engine.update.aligning.parts import Part, Parts, Whole
from surfrec.engine.update.aligning.shifting import find_shift, moved_back
from surfrec.errors import InputError, warn
from surfrec.grid import Grid

_BLUNDER = 6.0  # sigmas; real errors have heavy tails, so four or five are common


class _Found(NamedTuple):
    """The size of a group's error, and the shift that is still in its data."""

    prior: ErrorPrior
    move: FloatArray
    move_covariance: FloatArray


def settled(knowledge: Knowledge) -> Knowledge:
    whole = Whole(knowledge)
    settle_errors(whole)
    return whole.knowledge


def settle_errors(parts: Parts) -> None:
    """Learn every open error, if there is anything to compare with yet, and keep the number of groups bounded."""
    with stage("aligning"):
        merge_surplus_groups(parts, _learn_open_errors(parts))
        if learned := [group.prior for group in parts.groups if group.has_field and group.stated.sigma is None]:
            parts.change(lambda part: relief.with_room_for_lost_relief(part.knowledge, learned))


def _learn_open_errors(parts: Parts) -> dict[int, Modes]:
    """Return the modes of each group that was learned.

    One that misses the reference is compared with the groups whose error is known, so that a chain of sheets aligns.
    """
    waiting = [index for index, group in enumerate(parts.groups) if group.stated.is_open]
    if not waiting:
        return {}
    has_heights = np.any(parts.each(lambda part: [data.sums.any() for data in part.knowledge.all_data]), axis=0)
    stated: Anchors = {index: {} for index, has in enumerate(has_heights[1:]) if has and index not in waiting}
    learned: dict[int, Modes] = {}
    anchors: Anchors | None = None
    while waiting and (has_heights[0] or stated):
        learned |= {index: modes for index in waiting if (modes := _learn_error(parts, index, anchors)) is not None}
        waiting = [index for index in waiting if index not in learned]
        if waiting and len(learned) + len(stated) == len(anchors or ()):
            raise InputError(
                f"{', '.join(parts.groups[waiting[0]].names)}: it does not overlap the reference, so its error cannot "
                "be found. Check the coordinates, or state the error with --error."
            )
        anchors = {**stated, **learned}
    return learned


def _learn_error(parts: Parts, index: int, anchors: Anchors | None) -> Modes | None:
    """Correct a group in every part. Return its modes, or None if nothing overlaps it."""
    group, comparison = parts.groups[index], Comparison.of(parts, index, anchors)
    if comparison is None:
        return None
    found = _shift_and_field(comparison, group)
    false = group.stated.sigma is None and relief.false_shares(comparison, index, group.stated, found.prior, found.move)
    if false:
        parts.change(partial(relief.without_false_relief, index=index, comparison=comparison, false=false))
        comparison = Comparison.of(parts, index, anchors) or comparison
        found = _shift_and_field(comparison, group)  # false relief may have feigned a shift
    if anchors and group.stated.shift != 0:  # a place that is found from theirs is no surer than theirs
        inherited = max((parts.groups[each].moved_covariance for each in anchors), key=np.trace)
        found = found._replace(move_covariance=found.move_covariance + inherited)
    parts.change(partial(_corrected, index=index, comparison=comparison, found=found))

    differences = comparison.differences_if_moved(found.move)
    if comparison.is_complete:
        _warn_of_blunder(differences, found.prior, group, parts.grid)
    return differences.modes_given(found.prior, parts.groups[index].mode_sigmas())


def _shift_and_field(comparison: Comparison, group: Group) -> _Found:
    found = _Found(learn_error(comparison.differences, group.stated), np.zeros(2), group.moved_covariance)
    for _ in range(2 if group.stated.shift != 0 else 0):  # a shift passes for a field, which blunts the first search
        move, covariance = find_shift(comparison, replace(group, prior=found.prior))
        found = _Found(learn_error(comparison.differences_if_moved(move), group.stated), move, covariance)
    return found


def _corrected(part: Part, index: int, comparison: Comparison, found: _Found) -> Knowledge:
    if (mean := comparison.mean_in(part)) is not None and found.move.any():
        part = part._replace(knowledge=moved_back(part, index, mean, found.move))
    group = part.knowledge.groups[index]
    moved = group.moved + found.move
    return part.with_group(
        index, replace(group, prior=found.prior, moved=moved, moved_covariance=found.move_covariance)
    )


def _warn_of_blunder(differences: Differences, prior: ErrorPrior, group: Group, grid: Grid) -> None:
    """A wrong control point is kept, as it may be the right one. But it bends the surface, and widens the field."""
    residual, z = differences.left_out(prior)
    worst = int(np.abs(z).argmax())
    if abs(z[worst]) > _BLUNDER:
        x, y = group.pivot + differences.places[worst] * grid.cell / grid.spacing
        warn(
            f"{', '.join(group.names)}: near x = {x:.9g}, y = {y:.9g}, the reference is {abs(residual[worst]):.2g} "
            f"{'lower' if z[worst] > 0 else 'higher'} than its other points suggest. That point was kept: check it."
        )
