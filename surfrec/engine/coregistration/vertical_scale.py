"""Find the factor by which a source's relief is wrong, and take it out of the data.

As a plain mode, it would let the prior flatten the surface. So it is found by comparison, and applied again and again.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.coregistration.comparison import Anchors, Comparison
from surfrec.engine.coregistration.coverage_parts import Part, Parts, Whole
from surfrec.engine.knowledge.error_groups import Group, main_level
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.error_covariance import learn_error
from surfrec.engine.posterior.sparse_system_solution import Solution
from surfrec.error_model import in_other_unit
from surfrec.evidence import Evidence, places_of
from surfrec.exceptions import InputError
from surfrec.observation_rows import row_sums
from surfrec.priors import Spectrum

_MOST_ROUNDS, _SETTLED = 4, 0.2  # the latter is a step, in its own sigmas
_WIDE = 10.0  # the sigma of a scale that is left open, once it is roughly right
_LEAST_GAIN = 0.1  # in one round
_FEWEST_PLACES = 3
_REVERSED = -0.5  # the correlation below which a relief is upside down


def measure_reliefs(parts: Parts) -> None:
    """Note the mean and the spread of each new group whose scale is uncertain."""
    for index, group in enumerate(parts.groups):
        if group.stated.scale != 0 and not group.scaling.spread:
            count, total, squares = np.sum(parts.each(partial(_sums_of_heights, index=index)), axis=0)
            level = total / max(count, 1)
            spread = max(squares / max(count, 1) - level**2, 0) ** 0.5
            scaling = group.scaling._replace(level=float(level), spread=float(spread))
            parts.change(partial(Part.with_changed_group, index=index, scaling=scaling))


def find_scale(
    parts: Parts, index: int, comparison: Comparison, anchors: Anchors | None, move: FloatArray
) -> Comparison:
    """Correct a group's scale in every part, and return the comparison after that."""

    def apply(gain: float, lowered: float, sigma: float) -> Comparison:
        parts.change(lambda part: _rescaled(part.knowledge, index, gain, lowered, sigma))
        return Comparison.of(parts, index, anchors) or comparison

    def heights_in(found: Comparison) -> FloatArray:
        return found.read_if_moved(lambda _, mean: mean[None], move)[0]

    if _is_unscaled(group := parts.groups[index]):
        own = heights_in(comparison)
        comparison = apply(*_by_spreads(group, own, own - comparison.differences_if_moved(move).values), 0.0)
    for _ in range(_MOST_ROUNDS):
        group = parts.groups[index]
        excess, sigma, lowered = _excess_relief(group, heights_in(comparison), comparison, move)
        gain = max(1 - excess, _LEAST_GAIN)
        comparison = apply(gain, lowered, sigma / gain)
        if abs(excess) < _SETTLED * sigma:
            break
    return comparison


def roughly_scaled_to(knowledge: Knowledge, evidence: Sequence[Evidence]) -> Knowledge:
    """A prior that was learned at an arbitrary scale would misjudge these data, so that scale is matched to them first.

    A tile waits for the whole scene.
    """
    index = next((k for k, each in enumerate(knowledge.groups) if each.taught_prior and _is_unscaled(each)), None)
    heights = [each for each in evidence if np.allclose(row_sums(each.rows), 1)]
    if index is None or not heights or knowledge.model.pyramid.levels is not None:
        return knowledge
    whole = Whole(knowledge)
    measure_reliefs(whole)
    group = whole.groups[index]
    alone = knowledge.model.pyramid.level(Solution.of(knowledge.model, group.data).mean, 0)
    own = np.concatenate([places_of(each).read(alone) for each in heights])
    if len(own) < _FEWEST_PLACES:
        return knowledge
    return _rescaled(
        whole.knowledge, index, *_by_spreads(group, own, np.concatenate([each.values for each in heights])), 0.0
    )


def _is_unscaled(group: Group) -> bool:
    return group.stated.scale is None and not group.scaling.sigma


def _sums_of_heights(part: Part, index: int) -> FloatArray:
    """Slopes have none, so they take those of the reference."""
    knowledge, pyramid = part.knowledge, part.knowledge.model.pyramid
    data = knowledge.groups[index].data if knowledge.groups[index].data.sums.any() else knowledge.data
    sums, shift, owned = (
        pyramid.level(each, main_level(data, pyramid)) for each in (data.sums, data.shift, part.owned)
    )
    heights = shift[(sums > 0) & owned] / sums[(sums > 0) & owned]
    return np.array([len(heights), heights.sum(), heights @ heights])


def _by_spreads(group: Group, own: FloatArray, reference: FloatArray) -> tuple[float, float]:
    """Return the gain and the lowering that give a source's heights the mean and the spread of the reference's."""
    names = ", ".join(group.names)
    if len(own) < _FEWEST_PLACES or not own.std() * reference.std() > 0:
        raise InputError(f"{names}: its scale needs {_FEWEST_PLACES} or more points on it, at different heights.")
    if np.corrcoef(own, reference)[0, 1] < _REVERSED:
        raise InputError(
            f"{names}: it rises where the other data fall. Check its sign, and depth against inverse depth."
        )
    gain, level = float(reference.std() / own.std()), group.scaling.level
    return gain, float(level + gain * (own.mean() - level) - reference.mean())


def _excess_relief(
    group: Group, own: FloatArray, comparison: Comparison, move: FloatArray
) -> tuple[float, float, float]:
    """Return the fraction of a group's relief that the reference lacks, its sigma, and the offset that is then left."""
    differences, scaling, relief = comparison.differences_if_moved(move), group.scaling, own - group.scaling.level
    expected, spread = (
        (0.0, _WIDE) if group.stated.scale is None else (1 - 1 / scaling.gain, group.stated.scale / scaling.gain)
    )
    with_scale = replace(
        differences,
        values=differences.values - expected * relief,
        named_modes=np.column_stack([differences.named_modes, spread * relief]),
    )
    covariance = differences.covariance_under(learn_error(with_scale, group.stated))
    if comparison.is_blurred:  # plain weighted least squares goes by the broad relief, and not by the fine
        plain = 1 / (differences.noise_variance + np.diag(differences.known_covariance))
        weights = plain * (relief - np.average(relief, weights=plain))
        weights *= (weights @ relief) / (weights @ covariance @ weights)
    else:
        weights = np.linalg.solve(covariance, relief)
    precision = weights @ relief + spread**-2
    excess = expected + weights @ with_scale.values / precision
    return float(excess), float(precision**-0.5), float(np.mean(differences.values - excess * relief))


def _rescaled(knowledge: Knowledge, index: int, gain: float, lowered: float, sigma: float) -> Knowledge:
    """Multiply a group's relief about its mean, with its errors and with a prior that was learned from it."""
    group = knowledge.groups[index].with_rasters(lambda _, raster: raster * gain)
    before, sizes = (
        group.scaling,
        {name: gain * getattr(group.prior, name) for name in ("sigma", "white", "offset", "tilt")},
    )
    level = before.level - lowered
    group = replace(
        group,
        data=group.data.rescaled(gain, level - gain * before.level),
        stated=in_other_unit(group.stated, gain),
        prior=group.prior._replace(**sizes),
        scaling=before._replace(
            gain=before.gain * gain,
            sigma=sigma,
            level=level,
            spread=gain * before.spread,
            lowered=before.lowered + lowered,
        ),
    )
    knowledge = replace(knowledge, groups=(*knowledge.groups[:index], group, *knowledge.groups[index + 1 :]))
    if not group.taught_prior:
        return knowledge
    # Tiles share their powers, so the change goes into the roughness.
    model, prior = knowledge.model, knowledge.prior
    model = model.with_roughness(model.log_roughness + 2 * np.log(gain), finest=True)
    if knowledge.learned and isinstance(prior, Spectrum):
        prior = replace(prior, power=prior.power * gain**2)
    return replace(knowledge, model=model, prior=prior)
