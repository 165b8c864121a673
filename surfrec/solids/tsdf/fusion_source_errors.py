"""A source's systematic errors in a solid: those that its user states, and its sensor's bias beside another's."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.cameras.mvs.depth_maps import DepthMaps
from surfrec.error_model import ErrorModel, Field, Mode, as_terms, has_unknown_size
from surfrec.exceptions import InputError
from surfrec.solids.voxel_sums import (
    BLURRED,
    COMMON,
    DISTANCE,
    NOISE,
    SHARES,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    WEIGHT,
)

_IN_PROPORTION = [
    WEIGHT,
    DISTANCE,
    SQUARES,
    SHARES,
    SIGNED_WEIGHT,
    SIGNED_DISTANCE,
    COMMON,
    BLURRED,
]
_BLOCKS_AT_ONCE = 4096


def pose_error_of(maps: DepthMaps, points: FloatArray, up: FloatArray, factor: float) -> PoseError | None:
    """Return the ways in which a source may move as a whole. `factor` takes its unit to the solid's."""
    terms = as_terms(maps.error)
    rasters = [
        term.sigma if isinstance(term, Field) else term.pattern for term in terms if isinstance(term, Field | Mode)
    ]
    errors = None if any(np.ndim(each) for each in rasters) else ErrorModel.of(terms, (0, 0), maps.name)
    if errors is None and not any(np.ndim(each) for each in rasters):
        return maps.pose_error
    if errors is None or has_unknown_size(errors.stated):
        raise InputError(f"{maps.name}: a solid has no grid and no reference, so each error needs one stated size.")
    error, stated = maps.pose_error or PoseError.about(points, up), errors.stated
    sizes = {
        "offset": factor * (stated.offset or 0),
        "relief": error.radius * (stated.scale or 0),
        **dict.fromkeys(("tilt_east", "tilt_north"), error.radius * (stated.tilt or 0)),
        **dict.fromkeys(("shift_east", "shift_north"), factor * (stated.shift or 0)),
    }
    sigmas = {name: math.hypot(size, error.sigmas.get(name, 0)) for name, size in sizes.items() if size}
    return replace(error, sigmas={**error.sigmas, **sigmas}, rest=math.hypot(error.rest, factor * (stated.sigma or 0)))


def correlation_of_biases(sources: Sequence[Mapping[str, Any]], sensor: str | None) -> float | None:
    """Return that between a sensor's bias and the earlier views', or None if they are all its own."""
    is_own = [source.get("sensor", sensor) == sensor for source in sources]  # older results name none
    return None if all(is_own) else float(any(is_own))


def blend(earlier: FloatArray, new: FloatArray, correlation: float) -> None:
    """Add the `earlier` sums of each voxel to the `new` ones. Each counts by its noise and its bias together."""
    for start in range(0, len(new), _BLOCKS_AT_ONCE):
        old, own = earlier[start : start + _BLOCKS_AT_ONCE], new[start : start + _BLOCKS_AT_ONCE]
        in_both = (old[..., WEIGHT] > 0) & (own[..., WEIGHT] > 0)
        blended = _blended(old[in_both].astype(float), own[in_both].astype(float), correlation)
        own += old
        own[in_both] = blended


def _blended(first: FloatArray, second: FloatArray, correlation: float) -> FloatArray:
    both = np.array([first, second])
    weights = both[..., WEIGHT]
    biases = both[..., COMMON] / weights
    covariance = correlation * biases.prod(axis=0)
    shares = (both[..., NOISE] / weights**2 + biases**2 - covariance).clip(1e-30)[::-1]
    shares /= shares.sum(axis=0)
    factors = shares / weights / np.max(shares / weights, axis=0)
    both[..., _IN_PROPORTION] *= factors[..., None]
    both[..., NOISE] *= factors**2
    total = both.sum(axis=0)
    bias_variance = np.sum((shares * biases) ** 2, axis=0) + 2 * shares.prod(axis=0) * covariance
    total[:, COMMON] = total[:, WEIGHT] * np.sqrt(bias_variance)
    return total
