"""Settle what is open in each group's error, and keep the number of groups bounded."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.engine.knowledge.groups import ErrorPrior, Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.differences import learn_error
from surfrec.engine.posterior.joint.posterior import JointPosterior
from surfrec.engine.update.aligning import relief
from surfrec.engine.update.aligning.comparing import Comparison
from surfrec.engine.update.aligning.shifting import find_shift, moved_back

MOST_FIELDS, MOST_GROUPS = 2, 6  # a third field would double the work of a solve


def settle_errors(knowledge: Knowledge) -> Knowledge:
    """Learn every open error from the reference, if there is one yet."""
    with stage("aligning"):
        for index, group in enumerate(knowledge.groups):
            if group.stated.is_open and knowledge.data.sums.any():
                knowledge = _with_error_learned(knowledge, index)
        while (pair := _pair_to_merge(knowledge.groups)) is not None:
            knowledge = _merged(knowledge, *pair)
    learned = [group.prior for group in knowledge.groups if group.has_field and group.stated.sigma is None]
    return relief.with_room_for_lost_relief(knowledge, learned) if knowledge.learned and learned else knowledge


def _with_error_learned(knowledge: Knowledge, index: int) -> Knowledge:
    group = knowledge.groups[index]
    comparison = Comparison(knowledge, group)
    group, move = _with_shift_and_field(comparison, group)
    found = relief.false_shares(knowledge, group, comparison, move) if group.stated.sigma is None else None
    if found:
        shares, covariance = found
        false = shares @ group.relief_in_bands(knowledge.model.pyramid, comparison.mean)
        group = replace(
            group,
            data=replace(group.data, shift=group.data.pull_at(false)),
            false_relief=1 - (1 - group.false_relief) * (1 - shares),
            relief_covariance=covariance / np.outer(1 - shares, 1 - shares),
        )
        if knowledge.learned and index == 0:  # the prior was learned from the first group
            knowledge = relief.with_less_relief(knowledge, group, shares)
        comparison = Comparison(knowledge, group)
        group, move = _with_shift_and_field(comparison, group)  # false relief may have feigned a shift
    if move.any():
        group = moved_back(group, knowledge, comparison.mean, move)
    return replace(knowledge, groups=(*knowledge.groups[:index], group, *knowledge.groups[index + 1 :]))


def _with_shift_and_field(comparison: Comparison, group: Group) -> tuple[Group, FloatArray]:
    """Return the group with its error's size learned, and the shift that is still in its data."""
    group, move = replace(group, prior=learn_error(comparison.differences, group.stated)), np.zeros(2)
    for _ in range(2 if group.stated.shift != 0 else 0):  # a shift passes for a field, which blunts the first search
        move, covariance = find_shift(comparison, group)
        prior = learn_error(comparison.differences_if_moved(move), group.stated)
        group = replace(group, prior=prior, moved_covariance=covariance)
    return group, move


def _pair_to_merge(groups: tuple[Group, ...]) -> tuple[int, int] | None:
    """Return the two groups that are most alike, if there are too many."""
    with_fields = [index for index, group in enumerate(groups) if group.has_field]
    if len(with_fields) <= MOST_FIELDS and len(groups) <= MOST_GROUPS:
        return None
    candidates = with_fields if len(with_fields) > MOST_FIELDS else list(range(len(groups)))
    candidates = [index for index in candidates if groups[index].shared is None]
    sizes = [np.hypot(group.prior.sigma, group.prior.white) + 1e-300 for group in groups]
    return min(combinations(candidates, 2), key=lambda pair: abs(np.log(sizes[pair[0]] / sizes[pair[1]])))


def _merged(knowledge: Knowledge, first: int, second: int) -> Knowledge:
    """Make one group of two. Each loses its modes as the reference shows them, and the fields average by weight."""
    pair = [_without_modes(knowledge, knowledge.groups[index]) for index in (first, second)]
    data = pair[0].data + pair[1].data
    measured = data.sums > 0
    shares = [np.mean((group.data.sums[measured] / data.sums[measured]).clip(0, 1) ** 2) for group in pair]
    priors = [group.prior for group in pair]

    def averaged(sigmas: list[float]) -> float:
        return float(np.dot(shares, np.square(sigmas)) ** 0.5)

    leading = int(np.argmax([share * prior.sigma**2 for share, prior in zip(shares, priors, strict=True)]))
    prior = ErrorPrior(
        sigma=averaged([each.sigma for each in priors]),
        length=priors[leading].length,
        smoothness=priors[leading].smoothness,
        white=averaged([each.white for each in priors]),
        offset=max(each.offset for each in priors),
        tilt=max(each.tilt for each in priors),
    )
    stated = pair[leading].stated
    if stated.sigma is not None:
        stated = replace(stated, sigma=prior.sigma)
    one = replace(pair[leading], data=data, prior=prior, stated=stated, names=pair[0].names + pair[1].names)
    others = (group for index, group in enumerate(knowledge.groups) if index not in (first, second))
    return replace(knowledge, groups=(*others, one))


def _without_modes(knowledge: Knowledge, group: Group) -> Group:
    found = JointPosterior(replace(knowledge, groups=(group,))).errors()[0].modes
    shapes = group.mode_shapes(knowledge.grid, knowledge.model.pyramid)
    error = sum((factor.mean * shapes[name] for name, factor in found.items()), np.zeros(len(group.data.sums)))
    return replace(group, data=replace(group.data, shift=group.data.pull_at(error)))
