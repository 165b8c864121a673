"""Relief that a source has and the ground lacks, or the other way round.

A learned prior describes the source that it was learned from, errors and all. An error field that is independent of
the surface cannot mend that, so the prior is mended here.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down
from surfrec.engine.coregistration.comparison import Comparison
from surfrec.engine.coregistration.coverage_parts import Part
from surfrec.engine.knowledge.error_groups import ErrorPrior
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.error_covariance import learn_error
from surfrec.engine.posterior.error_terms import even_field_model
from surfrec.error_model import SourceError

_SHARE_SIGMA = 0.6  # of the share of a band that is false, about 0
_FEWEST_PLACES = 20
_CLEARLY, _LEAST_SHARE = 2.0, 0.1  # relief counts as false if some share is so many sigmas, and so large
_LEAST_TRUE = 0.03  # share of a band
_WIDER = 4.0  # the least power of the surface in any octave, over that of an error field


class FalseRelief(NamedTuple):
    shares: FloatArray  # of each band
    covariance: FloatArray


def false_shares(
    comparison: Comparison, index: int, stated: SourceError, prior: ErrorPrior, move: FloatArray
) -> FalseRelief | None:
    """Return the share of each band of a group's relief that shows in the differences, if any clearly does.

    Vegetation and noise do show there. Buildings do not, even if the reference lies only between them. What the
    error field explains is no reason, as the joint solve sees to that.
    """
    differences = comparison.differences_if_moved(move)
    if len(differences.values) < _FEWEST_PLACES or comparison.is_blurred:
        return None

    def bands_and_field(knowledge: Knowledge, mean: FloatArray) -> FloatArray:
        in_bands = knowledge.groups[index].relief_in_bands(knowledge.model.pyramid, mean)
        return np.vstack([in_bands, _relief_of_field(knowledge, prior, mean)])

    layers = comparison.read_if_moved(bands_and_field, move)
    bands, of_field = layers[:-1], layers[-1]
    with_bands = replace(differences, named_modes=np.hstack([differences.named_modes, _SHARE_SIGMA * bands.T]))
    covariance = with_bands.covariance_under(learn_error(with_bands, stated))
    gain = _SHARE_SIGMA**2 * np.linalg.solve(covariance, bands.T).T
    shares, doubt = gain @ differences.values, _SHARE_SIGMA**2 * (np.eye(len(bands)) - gain @ bands.T)
    if not (shares - gain @ of_field > np.maximum(_CLEARLY * np.sqrt(np.diag(doubt)), _LEAST_SHARE)).any():
        return None
    return FalseRelief(shares.clip(0, 1 - _LEAST_TRUE), (doubt + doubt.T) / 2)


def without_false_relief(part: Part, index: int, comparison: Comparison, false: FalseRelief) -> Knowledge:
    """Take it out of a group's data and, if the prior was learned from those, out of the prior."""
    group, model, kept = part.knowledge.groups[index], part.knowledge.model, 1 - false.shares
    if (mean := comparison.mean_in(part)) is not None:
        group = group.less(false.shares @ group.relief_in_bands(model.pyramid, mean))
    in_all = 1 - (1 - group.false_relief) * kept
    group = replace(group, false_relief=in_all, relief_covariance=false.covariance / np.outer(kept, kept))
    knowledge = part.with_group(index, group)
    if not (knowledge.learned and group.taught_prior):
        return knowledge
    kept_in_levels = np.append(kept, 1)[group.band_of_levels(model.pyramid)]
    return _with_log_roughness(knowledge, model.log_roughness + 2 * np.log(model.pyramid.per_node(kept_in_levels)))


def with_room_for_lost_relief(knowledge: Knowledge, errors: list[ErrorPrior]) -> Knowledge:
    """Widen a learned prior. One with no room for what the sources lack would rule it out, and make sigma too small."""
    if not knowledge.learned:
        return knowledge
    model = knowledge.model
    least = _WIDER * np.min([even_field_model(error, model, knowledge.grid).power for error in errors], axis=0)
    return _with_log_roughness(
        knowledge, np.maximum(model.log_roughness, model.pyramid.per_node(np.log(least / model.power)))
    )


def _relief_of_field(knowledge: Knowledge, error: ErrorPrior, mean: FloatArray) -> FloatArray:
    """Return the part of a group's relief that its error field accounts for by itself, at each node."""
    model, pyramid = knowledge.model, knowledge.model.pyramid
    share = np.minimum(even_field_model(error, model, knowledge.grid).variance / model.variance, 1)
    relief = share * np.append((mean - pyramid.parents @ mean)[:-1], 0)
    pass_down(parts(pyramid.parents), np.ones(pyramid.size), relief)
    return relief


def _with_log_roughness(knowledge: Knowledge, logs: FloatArray) -> Knowledge:
    if np.allclose(logs, knowledge.model.log_roughness, atol=0.01):
        return knowledge
    return replace(knowledge, model=knowledge.model.with_roughness(logs, finest=True))
