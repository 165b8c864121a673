"""Co-registration: estimate the unknown parts of each group's systematic error against the reference.

The steps are the vertical scale, the horizontal shift, the size of the error field, any false relief, and the modes.
Shift and scale are taken out of the data. The field and the other modes stay in the model, for the joint solve.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.engine.coregistration.comparison import MAX_PLACES, Anchors, Comparison
from surfrec.engine.coregistration.control_points import (
    BLUNDER,
    Verdict,
    blunder_in,
    coordinates_of,
    verdicts_on,
    warn_of,
    without_point,
)
from surfrec.engine.coregistration.coverage import Extent, Part, Parts, Whole, assign_roles
from surfrec.engine.coregistration.group_merge import merge_groups
from surfrec.engine.coregistration.horizontal_shift import find_shift, moved_back, shift_sigma
from surfrec.engine.coregistration.vertical_scale import (
    false_fractions,
    find_scale,
    measure_reliefs,
    with_room_for_lost_relief,
    without_false_relief,
)
from surfrec.engine.knowledge.error_groups import ErrorPrior, Group, Modes, placing_group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.error_covariance import Differences, learn_error
from surfrec.engine.posterior.belief import Belief
from surfrec.error_model import SourceError, has_unknown_size
from surfrec.exceptions import InputError, option, warn
from surfrec.grid import Grid
from surfrec.source import Source

_WIDE = 10.0  # the sigma of a pattern of unknown size, in the sizes that would explain all the differences
_NODES_OF_POINT = 10  # at most: its cell, and the parents that give its slope


class _Found(NamedTuple):
    """The size of a group's error, and the shift that is still in its data."""

    prior: ErrorPrior
    move: FloatArray
    move_covariance: FloatArray


def with_errors_estimated(belief: Belief) -> Belief:
    whole = Whole(belief.knowledge)
    estimate_errors(whole)
    knowledge = whole.knowledge
    return (
        belief
        if knowledge is belief.knowledge
        else Belief(replace(knowledge, sources=with_offsets(knowledge.sources, knowledge.groups)))
    )


def estimate_errors(parts: Parts) -> None:
    """Estimate every unknown error, if there is anything to compare with yet, and merge groups if they are too many."""
    if not parts.groups:
        return
    measure_reliefs(parts)
    _learn_open_errors(parts)
    merge_groups(parts)
    if learned := [group.prior for group in parts.groups if group.has_stationary_field and group.stated.sigma is None]:
        parts.change(lambda part: with_room_for_lost_relief(part.knowledge, learned))
    assign_roles(parts)
    for group in parts.groups:
        if group.stated.scale is None and not group.scaling.sigma:
            warn(f"{', '.join(group.names)}: nothing shows its scale yet, so its size is arbitrary. Add a few points.")


def with_offsets(sources: Sequence[Source], groups: Sequence[Group]) -> tuple[Source, ...]:
    """Note the offset of each camera that left only that open, as the fit notes those of plain heights."""
    offsets = {
        digest: group.found["offset"]
        for group in groups
        for digest in group.digests
        if group.is_camera and group.stated == SourceError(offset=None) and "offset" in group.found
    }
    return tuple(replace(each, offset=offsets.get(each.digest, each.offset)) for each in sources)


def _learn_open_errors(parts: Parts) -> None:
    """Compare each group with the reference, or else with groups whose error is known, so that a chain of sheets works.

    A camera that states every size is compared only with a few control points, to check those.
    """
    groups, heights = parts.groups, Extent.of(parts).heights
    has_control = 0 < heights[0] <= _NODES_OF_POINT * MAX_PLACES
    waiting = [index for index, group in enumerate(groups) if group.is_open or (group.is_camera and has_control)]
    stated: Anchors = {index: {} for index, group in enumerate(groups) if heights[1 + index] and not group.is_open}
    if not (heights[0] or stated) and (placing := placing_group(groups)) is not None:
        stated = {placing: {}}
    learned: dict[int, Modes] = {}
    anchors: Anchors | None = None
    waiting = [index for index in waiting if heights[0] or index not in stated]
    while waiting and (heights[0] or stated):
        with stage("co-registering"):
            learned |= {k: modes for k in waiting if (modes := _learn_error(parts, k, anchors)) is not None}
        waiting = [index for index in waiting if index not in learned and index not in stated]
        if waiting and len({*learned, *stated}) == len(anchors or ()):
            if needy := [groups[index] for index in waiting if _needs_overlap(groups[index], heights[1 + index])]:
                raise InputError(
                    f"{', '.join(needy[0].names)}: it does not overlap the reference, so its error cannot "
                    f"be found. Check the coordinates, or state the error with {option('error')}."
                )
            break
        anchors = {**stated, **learned}


def _needs_overlap(group: Group, heights: int) -> bool:
    """Tell whether a group's error cannot be used without an overlap. A positioned camera's own sizes always can."""
    is_placed = group.is_camera and group.moved_covariance.any()
    return not is_placed and (
        has_unknown_size(group.stated) or bool(group.open_patterns) or bool(heights and not group.is_camera)
    )


def _learn_error(parts: Parts, index: int, anchors: Anchors | None) -> Modes | None:
    """Correct a group in every part. Return its modes, or None if nothing overlaps it."""
    comparison = Comparison.of(parts, index, anchors)
    if comparison is None:
        return None
    if not all(parts.groups[index].open_patterns.values()):
        comparison = _widen_open_patterns(parts, index, comparison, anchors)
    comparison, found = _scale_shift_and_field(parts, index, comparison, anchors)
    group = parts.groups[index]
    is_control = group.is_camera and comparison.is_complete and anchors is None
    if is_control:
        comparison, found = _check_control(parts, index, comparison, found)
    false = group.stated.sigma is None and false_fractions(comparison, index, group.stated, found.prior, found.move)
    if false:
        parts.change(partial(without_false_relief, index=index, comparison=comparison, false=false))
        comparison = Comparison.of(parts, index, anchors) or comparison
        found = _shift_and_field(comparison, group)  # false relief may have feigned a shift
    # This shift was measured against the anchors, so it inherits their positional uncertainty. The group that defines
    # the position adds none, as its error moves all groups together.
    uncertain = [each for each in anchors or () if each != placing_group(parts.groups)]
    if uncertain and group.stated.shift != 0:
        inherited = max((parts.groups[each].moved_covariance for each in uncertain), key=np.trace)
        found = found._replace(move_covariance=found.move_covariance + inherited)

    differences = comparison.differences_if_moved(found.move)
    modes = differences.modes_given(found.prior, replace(group, prior=found.prior).mode_sigmas())
    parts.change(partial(_corrected, index=index, comparison=comparison, found=found, modes=modes))
    if comparison.is_complete and not is_control:
        _warn_of_blunder(differences, found.prior, group, parts.grid)
    return modes


def _widen_open_patterns(parts: Parts, index: int, comparison: Comparison, anchors: Anchors | None) -> Comparison:
    names, differences = list(parts.groups[index].open_patterns), comparison.differences

    def patterns_of(knowledge: Knowledge, _: FloatArray) -> FloatArray:
        shapes = knowledge.groups[index].mode_shapes(knowledge.grid, knowledge.model.pyramid)
        return np.array([shapes[name] for name in names])

    sizes = np.sqrt(np.mean(comparison.read_if_moved(patterns_of, np.zeros(2)) ** 2, axis=1))
    if not sizes.all():
        source = ", ".join(parts.groups[index].names)
        raise InputError(f"{source}: its mode {names[sizes.argmin()]!r} is 0 wherever other data lie. State its sigma.")
    sigmas = _WIDE * np.sqrt(np.mean(differences.values**2) + differences.noise_variance) / sizes
    parts.change(
        partial(Part.with_changed_group, index=index, open_patterns=dict(zip(names, sigmas.tolist(), strict=True)))
    )
    return Comparison.of(parts, index, anchors) or comparison


def _scale_shift_and_field(
    parts: Parts, index: int, comparison: Comparison, anchors: Anchors | None
) -> tuple[Comparison, _Found]:
    """Estimate all three. An uncorrected shift biases the scale low, so with both the scale is estimated twice."""
    stated, move = parts.groups[index].stated, np.zeros(2)
    for _ in range(1 + (stated.scale != 0 and stated.shift != 0)):
        if stated.scale != 0:
            comparison = find_scale(parts, index, comparison, anchors, move)
        found = _shift_and_field(comparison, parts.groups[index])
        move = found.move
    return comparison, found


def _check_control(parts: Parts, index: int, comparison: Comparison, found: _Found) -> tuple[Comparison, _Found]:
    """Take the points that the others contradict out of the reference, and note each point's residual in the group."""
    group, grid = parts.groups[index], parts.grid
    blunders: list[Verdict] = []
    while True:
        sigma = shift_sigma(group.stated, comparison.differences.cell)
        reach = max(float(np.trace(found.move_covariance) / 2) ** 0.5, grid.spacing[0])
        # The shift enters as two more modes, since leaving a point out changes it too.
        differences = comparison.differences_near(found.move, reach, sigma)
        blunder = blunder_in(differences, found.prior, group, grid)
        if blunder is None or len(blunders) > len(differences.values) / 4:
            break
        blunders.append(blunder)
        parts.change(partial(without_point, verdict=blunder))
        comparison = Comparison.of(parts, index) or comparison
        found = _shift_and_field(comparison, group)
    warn_of(blunders, differences, found.prior, group)
    earlier = [each for each in group.control if not each["used"]]
    verdicts = (*verdicts_on(differences, found.prior, group, grid), *earlier, *blunders)
    parts.change(partial(Part.with_changed_group, index=index, control=verdicts))
    return comparison, found


def _shift_and_field(comparison: Comparison, group: Group) -> _Found:
    found = _Found(learn_error(comparison.differences, group.stated), np.zeros(2), group.moved_covariance)
    # twice, since a shift inflates the first field, which blurs the first search
    for _ in range(2 if group.stated.shift != 0 else 0):
        move, covariance = find_shift(comparison, replace(group, prior=found.prior))
        found = _Found(learn_error(comparison.differences_if_moved(move), group.stated), move, covariance)
    return found


def _corrected(part: Part, index: int, comparison: Comparison, found: _Found, modes: Modes) -> Knowledge:
    if (mean := comparison.mean_in(part)) is not None and found.move.any():
        part = part._replace(knowledge=moved_back(part, index, mean, found.move))
    moved = part.knowledge.groups[index].moved + found.move
    return part.with_changed_group(
        index, prior=found.prior, moved=moved, moved_covariance=found.move_covariance, found=modes
    )


def _warn_of_blunder(differences: Differences, prior: ErrorPrior, group: Group, grid: Grid) -> None:
    """Warn of a reference point that the others contradict. It is kept, since it may be the one that is right."""
    residual, sigma = differences.left_out(prior)
    z = residual / sigma
    worst = int(np.abs(z).argmax())
    if abs(z[worst]) > BLUNDER:
        x, y = coordinates_of(differences, group, grid)[worst]
        warn(
            f"{', '.join(group.names)}: near x = {x:.9g}, y = {y:.9g}, the reference is {abs(residual[worst]):.2g} "
            f"{'lower' if z[worst] > 0 else 'higher'} than its other points suggest. That point was kept: check it."
        )
