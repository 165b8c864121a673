"""Errors in a source's relief: a wrong vertical scale, and false relief, such as vegetation, that the ground lacks.

As plain modes, these would let the prior flatten the surface. So they are estimated from the differences to the
reference, and taken out of the data. A prior that was learned from the source describes its errors too, and is
corrected with it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down
from surfrec.engine.coregistration.comparison import Anchors, Comparison
from surfrec.engine.coregistration.coverage import Part, Parts, Whole
from surfrec.engine.knowledge.error_groups import ErrorPrior, Group, main_level
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.error_covariance import learn_error
from surfrec.engine.posterior.error_terms import stationary_field_model
from surfrec.engine.posterior.sparse_system import Solution
from surfrec.error_model import SourceError, in_other_unit
from surfrec.evidence import Evidence, places_of
from surfrec.exceptions import InputError
from surfrec.observation_rows import row_sums
from surfrec.priors import Spectrum

# The scale, set by hand.
_MAX_ROUNDS = 4
_CONVERGED = 0.2  # a step, in its own sigmas
_WIDE = 10.0  # the prior sigma of an unknown scale, once it is roughly right
_MIN_GAIN = 0.1  # in one round
_MIN_PLACES = 3
_REVERSED = -0.5  # the correlation below which a relief is upside down

# False relief, set by hand. It is a fraction of each band of two octaves.
_FRACTION_SIGMA = 0.6  # the prior sigma of a band's fraction, about 0
_MIN_RELIEF_PLACES = 20
_CLEARLY, _MIN_FRACTION = 2.0, 0.1  # relief counts as false if some fraction is this many sigmas, and so large
_MIN_TRUE = 0.03  # the fraction of a band that always stays
_WIDER = 4.0  # the least power of the surface in any octave, over that of an error field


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
    for _ in range(_MAX_ROUNDS):
        group = parts.groups[index]
        excess, sigma, lowered = _excess_relief(group, heights_in(comparison), comparison, move)
        gain = max(1 - excess, _MIN_GAIN)
        comparison = apply(gain, lowered, sigma / gain)
        if abs(excess) < _CONVERGED * sigma:
            break
    return comparison


def roughly_scaled_to(knowledge: Knowledge, evidence: Sequence[Evidence]) -> Knowledge:
    """Match a source of unknown scale roughly to new data, whose noise a prior at its arbitrary scale would misjudge.

    Tiles skip this, since the scale is found over the whole scene.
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
    if len(own) < _MIN_PLACES:
        return knowledge
    return _rescaled(
        whole.knowledge, index, *_by_spreads(group, own, np.concatenate([each.values for each in heights])), 0.0
    )


def _is_unscaled(group: Group) -> bool:
    return group.stated.scale is None and not group.scaling.sigma


def _sums_of_heights(part: Part, index: int) -> FloatArray:
    """Return the count, sum and sum of squares of a group's heights. A group of slopes takes the reference's."""
    knowledge, pyramid = part.knowledge, part.knowledge.model.pyramid
    data = knowledge.groups[index].data if knowledge.groups[index].data.row_sums.any() else knowledge.data
    sums, shift, owned = (
        pyramid.level(each, main_level(data, pyramid)) for each in (data.row_sums, data.information_vector, part.owned)
    )
    heights = shift[(sums > 0) & owned] / sums[(sums > 0) & owned]
    return np.array([len(heights), heights.sum(), heights @ heights])


def _by_spreads(group: Group, own: FloatArray, reference: FloatArray) -> tuple[float, float]:
    """Return the gain and the lowering that give a source's heights the mean and the spread of the reference's."""
    names = ", ".join(group.names)
    if len(own) < _MIN_PLACES or not own.std() * reference.std() > 0:
        raise InputError(f"{names}: its scale needs {_MIN_PLACES} or more points on it, at different heights.")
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
    if comparison.is_blurred:  # matching blurs fine relief, so ordinary weights are used, which favour the broad relief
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
    # All tiles must keep the same powers, so the change goes into the roughness.
    model, prior = knowledge.model, knowledge.prior
    model = model.with_roughness(model.log_roughness + 2 * np.log(gain), finest=True)
    if knowledge.learned and isinstance(prior, Spectrum):
        prior = replace(prior, power=prior.power * gain**2)
    return replace(knowledge, model=model, prior=prior)


class FalseRelief(NamedTuple):
    fractions: FloatArray  # of each band
    covariance: FloatArray


def false_fractions(
    comparison: Comparison, index: int, stated: SourceError, prior: ErrorPrior, move: FloatArray
) -> FalseRelief | None:
    """Return the fraction of each band of a group's relief that shows in the differences, if any clearly does.

    Vegetation and noise do show there. Buildings do not, even if the reference lies only between them. What the error
    field already explains is not counted, since the joint solve removes that.
    """
    differences = comparison.differences_if_moved(move)
    if len(differences.values) < _MIN_RELIEF_PLACES or comparison.is_blurred:
        return None

    def bands_and_field(knowledge: Knowledge, mean: FloatArray) -> FloatArray:
        in_bands = knowledge.groups[index].relief_in_bands(knowledge.model.pyramid, mean)
        return np.vstack([in_bands, _relief_of_field(knowledge, prior, mean)])

    layers = comparison.read_if_moved(bands_and_field, move)
    bands, of_field = layers[:-1], layers[-1]
    with_bands = replace(differences, named_modes=np.hstack([differences.named_modes, _FRACTION_SIGMA * bands.T]))
    covariance = with_bands.covariance_under(learn_error(with_bands, stated))
    gain = _FRACTION_SIGMA**2 * np.linalg.solve(covariance, bands.T).T
    fractions, uncertainty = gain @ differences.values, _FRACTION_SIGMA**2 * (np.eye(len(bands)) - gain @ bands.T)
    if not (fractions - gain @ of_field > np.maximum(_CLEARLY * np.sqrt(np.diag(uncertainty)), _MIN_FRACTION)).any():
        return None
    return FalseRelief(fractions.clip(0, 1 - _MIN_TRUE), (uncertainty + uncertainty.T) / 2)


def without_false_relief(part: Part, index: int, comparison: Comparison, false: FalseRelief) -> Knowledge:
    """Take false relief out of a group's data and, if the prior was learned from those, out of the prior."""
    group, model, kept = part.knowledge.groups[index], part.knowledge.model, 1 - false.fractions
    if (mean := comparison.mean_in(part)) is not None:
        group = group.minus(false.fractions @ group.relief_in_bands(model.pyramid, mean))
    in_all = 1 - (1 - group.false_relief) * kept
    group = replace(group, false_relief=in_all, relief_covariance=false.covariance / np.outer(kept, kept))
    knowledge = part.with_group(index, group)
    if not (knowledge.learned and group.taught_prior):
        return knowledge
    kept_in_levels = np.append(kept, 1)[group.band_of_levels(model.pyramid)]
    return _with_log_roughness(knowledge, model.log_roughness + 2 * np.log(model.pyramid.per_node(kept_in_levels)))


def with_room_for_lost_relief(knowledge: Knowledge, errors: list[ErrorPrior]) -> Knowledge:
    """Widen a learned prior, so that it allows the relief which its sources missed.

    Otherwise sigma would be too small.
    """
    if not knowledge.learned:
        return knowledge
    model = knowledge.model
    least = _WIDER * np.min([stationary_field_model(error, model, knowledge.grid).power for error in errors], axis=0)
    return _with_log_roughness(
        knowledge, np.maximum(model.log_roughness, model.pyramid.per_node(np.log(least / model.power)))
    )


def _relief_of_field(knowledge: Knowledge, error: ErrorPrior, mean: FloatArray) -> FloatArray:
    """Return the part of a group's relief that its error field accounts for by itself, at each node."""
    model, pyramid = knowledge.model, knowledge.model.pyramid
    fraction = np.minimum(stationary_field_model(error, model, knowledge.grid).variance / model.variance, 1)
    relief = fraction * np.append((mean - pyramid.parents @ mean)[:-1], 0)
    pass_down(parts(pyramid.parents), np.ones(pyramid.size), relief)
    return relief


def _with_log_roughness(knowledge: Knowledge, logs: FloatArray) -> Knowledge:
    if np.allclose(logs, knowledge.model.log_roughness, atol=0.01):
        return knowledge
    return replace(knowledge, model=knowledge.model.with_roughness(logs, finest=True))
