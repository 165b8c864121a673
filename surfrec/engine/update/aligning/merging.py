"""Keep the number of groups bounded, by making one of the two that are most alike."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.knowledge.groups import MOST_FIELDS, MOST_GROUPS, Group, Modes
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.error_reports import describe_error
from surfrec.engine.update.aligning.comparing import Comparison
from surfrec.engine.update.aligning.parts import Part, Parts
from surfrec.estimate import Estimate


class _Member(NamedTuple):
    """One of the two groups, with its modes as the reference shows them."""

    number: int
    group: Group
    modes: Modes


def merge_surplus_groups(parts: Parts, learned: Mapping[int, Modes]) -> None:
    """`learned` holds the modes that are known already, by the index of their group."""
    known = [learned.get(index) for index in range(len(parts.groups))]
    while pair := _pair_to_merge(parts.groups):
        members = [_Member(index, parts.groups[index], known[index] or _modes_of(parts, index)) for index in pair]
        count, *sums = np.sum(parts.each(partial(_sums_over_nodes, members=members)), axis=0)
        squared_shares, doubts = np.reshape(sums, (2, 2)) / count
        leading = int(np.argmax(squared_shares * [member.group.prior.sigma**2 for member in members]))
        common = _common_error(members[leading].group, members, squared_shares, float(doubts.sum()))
        parts.change(partial(_merged, members=members, leading=leading, common=common))
        taken_out = {name: Estimate(0.0, mode.sigma) for name, mode in members[leading].modes.items()}
        known = [modes for index, modes in enumerate(known) if index not in pair] + [taken_out]


def _pair_to_merge(groups: tuple[Group, ...]) -> tuple[int, int] | None:
    """Return the two groups that are most alike, if there are too many."""
    with_fields = [index for index, group in enumerate(groups) if group.has_field]
    if len(with_fields) <= MOST_FIELDS and len(groups) <= MOST_GROUPS:
        return None
    candidates = with_fields if len(with_fields) > MOST_FIELDS else list(range(len(groups)))
    candidates = [index for index in candidates if groups[index].shared is None]
    sizes = [np.hypot(group.prior.sigma, group.prior.white) + 1e-300 for group in groups]
    return min(combinations(candidates, 2), key=lambda pair: abs(np.log(sizes[pair[0]] / sizes[pair[1]])))


def _modes_of(parts: Parts, index: int) -> Modes:
    """Return a group's modes as the reference shows them, or else as their prior has them."""
    group = parts.groups[index]
    if comparison := Comparison.of(parts, index):
        return comparison.differences.modes_given(group.prior, group.mode_sigmas())
    return {name: Estimate(0.0, sigma) for name, sigma in group.mode_sigmas().items() if sigma}


def _sums_over_nodes(part: Part, members: list[_Member]) -> FloatArray:
    """Return the count of measured nodes, the sums of each member's squared share, and of the doubt that it leaves.

    Where the shares are even, the members' modes are those of the merged group, which still estimates them. Only
    the rest of their doubt has to go into its field.
    """
    knowledge = part.knowledge
    groups = [knowledge.groups[member.number] for member in members]
    total = groups[0].data.sums + groups[1].data.sums
    measured = (total > 0) & part.owned
    if not measured.any():
        return np.zeros(5)
    shares = [(group.data.sums[measured] / total[measured]).clip(0, 1) for group in groups]
    doubts = []
    for member, group, share in zip(members, groups, shares, strict=True):
        shapes = group.mode_shapes(knowledge.grid, knowledge.model.pyramid)
        variance = sum((mode.sigma * shapes[name][measured]) ** 2 for name, mode in member.modes.items())
        doubts.append(np.sum((share - share.mean()) ** 2 * variance))
    return np.array([measured.sum(), *(share @ share for share in shares), *doubts])


def _common_error(leader: Group, members: list[_Member], squared_shares: FloatArray, doubt: float) -> dict[str, Any]:
    """Return the merged group's attributes, but for its rasters. Independent errors average by their weights."""
    groups = [member.group for member in members]

    def averaged(variances: list[Any]) -> Any:
        return np.tensordot(squared_shares, variances, 1)

    sigma = float(averaged([group.prior.sigma**2 for group in groups]) + doubt) ** 0.5
    prior = leader.prior._replace(
        sigma=sigma,
        white=float(averaged([group.prior.white**2 for group in groups])) ** 0.5,
        offset=max(group.prior.offset for group in groups),
        tilt=max(group.prior.tilt for group in groups),
    )
    stated = leader.stated if leader.stated.sigma is None else replace(leader.stated, sigma=sigma, length=prior.length)
    return {
        "prior": prior,
        "stated": stated,
        "names": groups[0].names + groups[1].names,
        "digests": groups[0].digests + groups[1].digests,
        "adds_to_sigma": any(group.adds_to_sigma for group in groups),
        "moved": np.zeros(2),
        "moved_covariance": averaged([group.moved_covariance for group in groups]),
        "false_relief": np.zeros_like(leader.false_relief),
        "relief_covariance": averaged([group.relief_covariance for group in groups]),
        "merged": tuple(
            report for _, group, modes in members for report in group.merged or [describe_error(group, modes)]
        ),
    }


def _merged(part: Part, members: list[_Member], leading: int, common: Mapping[str, Any]) -> Knowledge:
    knowledge, others = part.knowledge, dict(enumerate(part.knowledge.groups))
    grid, pyramid = knowledge.grid, knowledge.model.pyramid
    pair = [others.pop(member.number).without_modes(grid, pyramid, member.modes) for member in members]
    one = replace(pair[leading], data=pair[0].data + pair[1].data, **common)
    return replace(knowledge, groups=(*others.values(), one))
