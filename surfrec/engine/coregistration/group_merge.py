"""Merge two error groups into one: when their errors are alike, which loses little, or when there are too many.

What the two sources' differences show of their modes is taken out first, and what stays uncertain becomes modes of the
merged group. The reference has no part in that, so no datum counts twice.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.coregistration.comparison import ModeDifferences
from surfrec.engine.coregistration.coverage import Coverage, Extent, Part, Parts
from surfrec.engine.knowledge.data_factor import DataFactor
from surfrec.engine.knowledge.error_groups import (
    MAX_FIELDS,
    MAX_GROUPS,
    ErrorPrior,
    Group,
    Modes,
    cell_weights,
    on_nodes,
)
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.error_budget import describe_error
from surfrec.error_model import PLANE, ErrorModel, SourceError, has_open_field
from surfrec.exceptions import warn

_MAX_PATTERNS = 12  # of a merged group; the variance of the rest joins its field
# Fields are alike while their lengths, and their fractions in a cell's error, differ by less than these factors.
# Weights that are wrong by 2 make sigma 6% larger than it need be.
_LIKE_LENGTH, _LIKE_FRACTION = 1.5, 2.0
_SLIGHT = 0.01  # of a cell's variance, for which a group without a field does not get one

Pair = tuple[int, int]


def merge_groups(parts: Parts) -> None:
    extent = Extent.of(parts)
    if extent.links[0] and not extent.heights.any():  # slopes alone have one pinned average, and so make one group
        parts.change(_with_reference_as_group)
    while len(parts.groups) > 1:
        extent, coverage = Extent.of(parts), Coverage.of(parts)
        pair = _like_pair(parts.groups, extent, coverage) or _surplus_pair(parts.groups, extent, coverage)
        if pair is None:
            return
        is_linked = bool(extent.links[1:][list(pair)].any())
        _merge(parts, pair, coverage.noise_fraction[list(pair)] if is_linked else None)


def _with_reference_as_group(part: Part) -> Knowledge:
    knowledge, pyramid = part.knowledge, part.knowledge.model.pyramid
    group = Group.of(knowledge.data, ErrorModel(), knowledge.reference_sources, knowledge.grid, pyramid)
    return replace(knowledge, data=DataFactor.empty(pyramid.size), groups=(*knowledge.groups, group))


def _like_pair(groups: Sequence[Group], extent: Extent, coverage: Coverage) -> Pair | None:
    def are_alike(first: int, second: int) -> bool:
        one, other = groups[first], groups[second]
        if not (extent.heights[1 + first] and extent.heights[1 + second]):  # slopes say nothing of each other's field
            return extent.heights[1 + first] == extent.heights[1 + second]
        if any(not each.is_camera or each.has_stationary_field or each.stated.scale is None for each in (one, other)):
            return False
        lengths = sorted(each.field_length for each in (one, other))
        fractions = sorted(coverage.field_fraction[[first, second]])
        return (
            one.owners == other.owners
            and lengths[1] <= _LIKE_LENGTH * lengths[0]
            and fractions[1] <= _LIKE_FRACTION * fractions[0]
        )

    return next((pair for pair in combinations(range(len(groups)), 2) if are_alike(*pair)), None)


def _surplus_pair(groups: Sequence[Group], extent: Extent, coverage: Coverage) -> Pair | None:
    """Of too many fields, return the two of most similar size. Of too many groups, return the two nearest."""
    with_fields = [index for index, group in enumerate(groups) if group.has_field]
    if len(with_fields) > MAX_FIELDS:
        of_heights = [index for index in with_fields if extent.heights[1 + index]]
        logs = np.log(coverage.field_sigma)
        first, second = min(combinations(of_heights, 2), key=lambda pair: abs(logs[pair[0]] - logs[pair[1]]))
        warn(
            f"{', '.join(groups[first].names + groups[second].names)}: a solve estimates {MAX_FIELDS} error fields at "
            "most, so theirs were pooled into one. Sigma allows for both, but better data no longer tell them apart."
        )
        return first, second
    if len(groups) <= MAX_GROUPS:
        return None
    plain = [index for index in range(len(groups)) if index not in with_fields and extent.heights[1 + index]]
    return min(
        combinations(plain, 2),
        key=lambda pair: np.linalg.norm(np.subtract(groups[pair[0]].pivot, groups[pair[1]].pivot)),
    )


class _Blend(NamedTuple):
    """For each cell and member: the factor on its weights, its fraction of the result, and its fields' variance."""

    factors: list[FloatArray | float]
    fractions: FloatArray
    variances: FloatArray
    is_measured: np.ndarray
    precision: FloatArray  # of both together

    @classmethod
    def of(cls, knowledge: Knowledge, members: Sequence[Group], noise_fractions: FloatArray | None) -> "_Blend":
        """Weight each member by its whole error, and not by its noise alone.

        Data with off-diagonal entries cannot be weighted cell by cell, and so take one of `noise_fractions` each.
        """
        shape = knowledge.grid.shape
        weights = np.array([cell_weights(member.data, knowledge.model.pyramid) for member in members])
        variances = np.array([np.broadcast_to(member.field_variance(), shape) for member in members])
        owned = [[member.patterns[name] ** 2 for name in _owned_patterns(members)] for member in members]
        # a sensor's bias cannot be averaged away, only the excess of one member over the other
        of_owned = np.reshape(owned, (2, -1, *shape)).sum(axis=1)
        kept = 1 / (1 + weights * (variances + of_owned - of_owned.min(axis=0)))
        precision, is_measured = np.sum(weights * kept, axis=0), weights.sum(axis=0) > 0
        if noise_fractions is None:
            factors = list(
                np.where(weights > 0, kept / np.where(is_measured, np.max(kept * (weights > 0), axis=0), 1), 1)
            )
        else:
            factors = list(noise_fractions / noise_fractions.max())
        in_gaps = np.divide(1, variances, out=np.full(variances.shape, 1e-300), where=variances > 0)
        counts = np.where(is_measured, [each * factor for each, factor in zip(weights, factors, strict=True)], in_gaps)
        return cls(factors, counts / counts.sum(axis=0), variances, is_measured, precision)

    def field_variance(self) -> FloatArray:
        """Return the merged field's variance. Independent errors average, but what a gap hides is the same for both."""
        least = np.min(np.where(self.variances > 0, self.variances, self.variances.max(axis=0)), axis=0)
        return np.where(self.is_measured, np.sum(self.fractions**2 * self.variances, axis=0), least)

    def patterns(self, knowledge: Knowledge, members: Sequence[Group]) -> FloatArray:
        """Return (modes, cells): what a unit of each of the members' modes adds to the result."""
        grid = knowledge.grid
        shapes = (member.mode_shapes(grid, knowledge.model.pyramid).values() for member in members)
        return np.array(
            [
                fraction.ravel() * shape[: grid.size]
                for fraction, own in zip(self.fractions, shapes, strict=True)
                for shape in own
            ]
        )


def _owned_patterns(members: Sequence[Group]) -> list[str]:
    return [name for name in ModeDifferences.shared_names(members) if name not in PLANE]


def _merge(parts: Parts, pair: Pair, noise_fractions: FloatArray | None) -> None:
    members, modes = [parts.groups[index] for index in pair], ModeDifferences.of(parts, pair)

    def sums_over_cells(part: Part) -> FloatArray:
        own = [part.knowledge.groups[index] for index in pair]
        blend = _Blend.of(part.knowledge, own, noise_fractions)
        counted = blend.is_measured & part.knowledge.model.pyramid.level(part.owned, 0)
        uncertain = modes.root.T @ blend.patterns(part.knowledge, own)[:, counted.ravel()]
        per_cell = [counted, blend.precision, *blend.fractions**2, *(blend.fractions**2 * blend.variances)]
        return np.append([each[counted].sum() for each in per_cell], uncertain @ uncertain.T)

    count, *sums = np.sum(parts.each(sums_over_cells), axis=0)
    means = np.divide(sums, max(count, 1))
    precision, squared_fractions, powers = means[0], means[1:3], means[3:5]

    # The principal components of what stays uncertain. Those that would not show even in the total volume go.
    variances, directions = np.linalg.eigh(means[5:].reshape(modes.root.shape[1], modes.root.shape[1]))
    variances, loadings = variances[::-1], modes.root @ directions[:, ::-1]
    kept = min(np.count_nonzero(variances * precision * count > _SLIGHT), _MAX_PATTERNS)
    left_over = float(variances[kept:].clip(0).sum())
    if not (any(member.has_field for member in members) or left_over * precision > _SLIGHT):
        left_over = 0.0
    extent = float(np.max(np.multiply(parts.grid.shape, parts.grid.spacing[::-1])))
    merged = _common_group(members, modes, squared_fractions, powers, left_over, extent)
    change = partial(_merged, pair=pair, noise_fractions=noise_fractions, merged=merged, taken_out=modes.taken_out)
    parts.change(partial(change, kept=loadings[:, :kept], dropped=loadings[:, kept:]))


def _common_group(
    members: Sequence[Group],
    modes: ModeDifferences,
    squared_fractions: FloatArray,
    powers: FloatArray,
    left_over: float,
    extent: float,
) -> Group:
    """Return the merged group, but for its data and its rasters. It has one field, which is mapped if either was."""
    leader, correlation = members[int(powers.argmax())], None
    prior = ErrorPrior(offset=modes.offset, tilt=modes.tilt)
    if any(member.field_correlation for member in members):
        length = float(np.average([member.field_length for member in members], weights=powers + 1e-300))
        correlation = replace(next(filter(None, (member.field_correlation for member in members))), length=length)
    elif powers.any() or left_over:
        sigma, white = np.sqrt(squared_fractions @ [(each.prior.sigma**2, each.prior.white**2) for each in members])
        length = leader.prior.length if leader.has_stationary_field else extent / 2
        sizes = {"sigma": float(np.sqrt(sigma**2 + left_over)), "white": float(white), "length": length}
        prior = leader.prior._replace(offset=prior.offset, tilt=prior.tilt, **sizes)

    def size_of(name: str, found: float) -> float | None:
        return None if all(getattr(member.stated, name) is None for member in members) else found

    moved_covariance = max((member.moved_covariance for member in members), key=np.trace)
    is_learned = correlation is None and any(has_open_field(member.stated) for member in members)
    stated = SourceError(
        sigma=None if is_learned else prior.sigma,
        length=prior.length if prior.sigma and not is_learned else None,
        offset=size_of("offset", prior.offset),
        tilt=size_of("tilt", prior.tilt),
        shift=size_of("shift", float(np.sqrt(moved_covariance.diagonal().max()))),
    )
    reports = (
        member.merged or [describe_error(member, {**taken_out, **member.found})]
        for member, taken_out in zip(members, modes.taken_out, strict=True)
    )
    return Group(
        data=leader.data,
        stated=stated,
        prior=prior,
        pivot=modes.pivot,
        names=members[0].names + members[1].names,
        digests=members[0].digests + members[1].digests,
        open_patterns={name: size for name, size in leader.open_patterns.items() if name in _owned_patterns(members)},
        owners={name: leader.owners[name] for name in ModeDifferences.shared_names(members)},
        field_correlation=correlation,
        taught_prior=any(member.taught_prior for member in members),
        moved_covariance=moved_covariance,
        relief_covariance=np.tensordot(squared_fractions, [member.relief_covariance for member in members], 1),
        scaling=max((member.scaling for member in members), key=lambda each: each.sigma)._replace(
            gain=1.0, lowered=0.0
        ),
        merged=tuple(report for each in reports for report in each if report["modes"] or report["field"]),
        control=members[0].control,
    )


def _merged(
    part: Part,
    pair: Pair,
    noise_fractions: FloatArray | None,
    merged: Group,
    taken_out: Sequence[Modes],
    kept: FloatArray,
    dropped: FloatArray,
) -> Knowledge:
    knowledge, grid, pyramid = part.knowledge, part.knowledge.grid, part.knowledge.model.pyramid
    members = [knowledge.groups[index] for index in pair]
    blend, data = _Blend.of(knowledge, members, noise_fractions), DataFactor.empty(pyramid.size)
    for member, modes, factor in zip(members, taken_out, blend.factors, strict=True):
        on_data = on_nodes(factor, pyramid) if isinstance(factor, np.ndarray) else factor
        data += member.without_modes(grid, pyramid, modes).data.weighted(on_data)

    of_members = blend.patterns(knowledge, members)
    patterns = {
        name: np.sum(blend.fractions * [member.patterns[name] for member in members], axis=0)
        for name in _owned_patterns(members)
    }
    patterns |= {f"mode_{number}": (each @ of_members).reshape(grid.shape) for number, each in enumerate(kept.T, 1)}
    sigma = None
    if merged.field_correlation:
        left_over = np.sum((dropped.T @ of_members) ** 2, axis=0).reshape(grid.shape)
        sigma = np.sqrt(blend.field_variance() + left_over)
    merged = replace(merged, data=data, patterns=patterns, field_sigma=sigma)
    merged = merged.with_rasters(lambda _, raster: raster.astype(np.float32))
    groups = [merged if index == pair[0] else group for index, group in enumerate(knowledge.groups) if index != pair[1]]
    return replace(knowledge, groups=tuple(groups))
