"""Settle what is open in each group's error."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.engine.knowledge.groups import ErrorPrior, Group, Modes, is_placed_by_first
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.differences import Differences, learn_error
from surfrec.engine.update.aligning import control, relief
from surfrec.engine.update.aligning.comparing import Anchors, Comparison
from surfrec.engine.update.aligning.merging import merge_surplus_groups
from surfrec.engine.update.aligning.parts import Part, Parts, Whole
from surfrec.engine.update.aligning.shifting import find_shift, moved_back, shift_sigma
from surfrec.errors import InputError, warn
from surfrec.grid import Grid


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
    groups = parts.groups
    waiting = [index for index, group in enumerate(groups) if group.stated.is_open or group.adds_to_sigma]
    if not waiting:
        return {}
    has_heights = np.any(parts.each(lambda part: [data.sums.any() for data in part.knowledge.all_data]), axis=0)
    stated: Anchors = {
        index: {} for index, has in enumerate(has_heights[1:]) if has and not groups[index].stated.is_open
    }
    if not (has_heights[0] or stated) and is_placed_by_first(groups):
        stated = {0: {}}
    learned: dict[int, Modes] = {}
    anchors: Anchors | None = None
    waiting = [index for index in waiting if has_heights[0] or index not in stated]
    while waiting and (has_heights[0] or stated):
        learned |= {index: modes for index in waiting if (modes := _learn_error(parts, index, anchors)) is not None}
        waiting = [index for index in waiting if index not in learned and index not in stated]
        if waiting and len({*learned, *stated}) == len(anchors or ()):
            if all(groups[index].adds_to_sigma for index in waiting):  # a camera states every size, and needs no more
                break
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
    is_control = group.adds_to_sigma and comparison.is_complete and anchors is None
    if is_control:
        comparison, found = _check_control(parts, index, comparison, found)
    false = group.stated.sigma is None and relief.false_shares(comparison, index, group.stated, found.prior, found.move)
    if false:
        parts.change(partial(relief.without_false_relief, index=index, comparison=comparison, false=false))
        comparison = Comparison.of(parts, index, anchors) or comparison
        found = _shift_and_field(comparison, group)  # false relief may have feigned a shift
    # A place that is found from theirs is no surer than theirs, unless their doubt moves all groups anyway.
    doubtful = [each for each in anchors or () if each or not is_placed_by_first(parts.groups)]
    if doubtful and group.stated.shift != 0:
        inherited = max((parts.groups[each].moved_covariance for each in doubtful), key=np.trace)
        found = found._replace(move_covariance=found.move_covariance + inherited)
    parts.change(partial(_corrected, index=index, comparison=comparison, found=found))

    differences = comparison.differences_if_moved(found.move)
    if comparison.is_complete and not is_control:
        _warn_of_blunder(differences, found.prior, group, parts.grid)
    return differences.modes_given(found.prior, parts.groups[index].mode_sigmas())


def _check_control(parts: Parts, index: int, comparison: Comparison, found: _Found) -> tuple[Comparison, _Found]:
    """Take the points that the others contradict out of the reference, and note each point's residual in the group."""
    group, grid = parts.groups[index], parts.grid
    blunders: list[control.Verdict] = []
    while True:
        sigma = shift_sigma(group.stated, comparison.differences.cell)
        reach = max(float(np.trace(found.move_covariance) / 2) ** 0.5, grid.spacing[0])
        differences = comparison.differences_near(
            found.move, reach, sigma
        )  # a point that is left out moves the shift too
        blunder = control.blunder_in(differences, found.prior, group, grid)
        if blunder is None or len(blunders) > len(differences.values) / 4:
            break
        blunders.append(blunder)
        parts.change(partial(control.without_point, verdict=blunder))
        comparison = Comparison.of(parts, index) or comparison
        found = _shift_and_field(comparison, group)
    control.warn_of(blunders, differences, found.prior, group)
    earlier = [each for each in group.control if not each["used"]]
    verdicts = (*control.verdicts_on(differences, found.prior, group, grid), *earlier, *blunders)
    parts.change(lambda part: part.with_group(index, replace(part.knowledge.groups[index], control=verdicts)))
    return comparison, found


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
    residual, sigma = differences.left_out(prior)
    z = residual / sigma
    worst = int(np.abs(z).argmax())
    if abs(z[worst]) > control.BLUNDER:
        x, y = control.coordinates_of(differences, group, grid)[worst]
        warn(
            f"{', '.join(group.names)}: near x = {x:.9g}, y = {y:.9g}, the reference is {abs(residual[worst]):.2g} "
            f"{'lower' if z[worst] > 0 else 'higher'} than its other points suggest. That point was kept: check it."
        )
