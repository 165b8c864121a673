"""Relief that a source has and the ground lacks, or the other way round.

A learned prior describes the source that it was learned from, errors and all. An error field that is independent of
the surface cannot mend that, so the prior is mended here.
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.engine.basis.ancestors import parts, pass_down
from surfrec.engine.knowledge.groups import ErrorPrior, Group
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.learn.differences import learn_error
from surfrec.engine.posterior.joint.stack import field_model
from surfrec.engine.update.aligning.comparing import Comparison

_SHARE_SIGMA = 0.6  # of the share of a band that is false, about 0
_FEWEST_PLACES = 20
_CLEARLY, _LEAST_SHARE = 2.0, 0.1  # relief counts as false if some share is so many sigmas, and so large
_LEAST_TRUE = 0.03  # share of a band
_WIDER = 4.0  # the least power of the surface in any octave, over that of an error field


def _relief_of_field(knowledge: Knowledge, group: Group, mean: FloatArray) -> FloatArray:
    """Return the part of a group's relief that its error field accounts for by itself, at each node."""
    model, pyramid = knowledge.model, knowledge.model.pyramid
    share = np.minimum(field_model(group.prior, model, knowledge.grid).variance / model.variance, 1)
    relief = share * np.append((mean - pyramid.parents @ mean)[:-1], 0)
    pass_down(parts(pyramid.parents), np.ones(pyramid.size), relief)
    return relief


def false_shares(
    knowledge: Knowledge, group: Group, comparison: Comparison, move: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return the share of each band that shows in the differences and the shares' covariance, if any clearly does.

    Vegetation and noise do show there. Buildings do not, even if the reference lies only between them. What the
    error field explains is no reason, as the joint solve sees to that.
    """
    differences, mean = comparison.differences_if_moved(move), comparison.mean
    if len(differences.values) < _FEWEST_PLACES:
        return None
    in_bands = group.relief_in_bands(knowledge.model.pyramid, mean)
    bands = np.array([comparison.read_if_moved(band, move) for band in in_bands])
    of_field = comparison.read_if_moved(_relief_of_field(knowledge, group, mean), move)

    with_bands = replace(differences, named_modes=np.hstack([differences.named_modes, _SHARE_SIGMA * bands.T]))
    covariance = with_bands.covariance_under(learn_error(with_bands, group.stated))
    gain = _SHARE_SIGMA**2 * np.linalg.solve(covariance, bands.T).T
    shares, doubt = gain @ differences.values, _SHARE_SIGMA**2 * (np.eye(len(bands)) - gain @ bands.T)
    if not (shares - gain @ of_field > np.maximum(_CLEARLY * np.sqrt(np.diag(doubt)), _LEAST_SHARE)).any():
        return None
    return shares.clip(0, 1 - _LEAST_TRUE), (doubt + doubt.T) / 2


def with_less_relief(knowledge: Knowledge, group: Group, shares: FloatArray) -> Knowledge:
    """Take the false shares out of a learned prior."""
    kept = np.append(1 - shares, 1)[group.band_of_levels(knowledge.model.pyramid)]
    model = knowledge.model
    return _with_log_roughness(knowledge, model.log_roughness + 2 * np.log(model.pyramid.per_node(kept)))


def with_room_for_lost_relief(knowledge: Knowledge, errors: list[ErrorPrior]) -> Knowledge:
    """Widen a learned prior. One with no room for what the sources lack would rule it out, and make sigma too small."""
    model = knowledge.model
    least = _WIDER * np.min([field_model(error, model, knowledge.grid).power for error in errors], axis=0)
    return _with_log_roughness(
        knowledge, np.maximum(model.log_roughness, model.pyramid.per_node(np.log(least / model.power)))
    )


def _with_log_roughness(knowledge: Knowledge, logs: FloatArray) -> Knowledge:
    if np.allclose(logs, knowledge.model.log_roughness, atol=0.01):
        return knowledge
    return replace(knowledge, model=knowledge.model.with_roughness(logs, finest=True))
