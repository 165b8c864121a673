"""What users are told of the errors, and of the surface's shape apart from them."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._threads import in_parallel
from surfrec.engine.knowledge.error_groups import Group, Modes, Role
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_terms import moves_whole_surface
from surfrec.error_model import SourceError
from surfrec.estimate import Estimate
from surfrec.grid import Grid


def describe_errors(belief: Belief) -> list[dict[str, Any]]:
    with_errors = belief.joint or belief.added_error
    found = with_errors.errors() if with_errors else []
    return describe_groups(belief.knowledge.groups, [each.modes for each in found])


def describe_groups(groups: Sequence[Group], modes: Sequence[Modes]) -> list[dict[str, Any]]:
    """A camera that is alone and has only its own field has nothing to report beyond its sigma."""
    reports = [describe_error(group, found) for group, found in zip(groups, modes, strict=True)]
    is_bare = len(groups) == 1 and groups[0].role == Role.ALONE and not reports[0]["modes"]
    return [] if is_bare and not (reports[0]["field"] or reports[0]["merged"]) else reports


def by_source(reports: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Give each of some merged cameras the place that it had, and put the report of their group last."""
    pooled = [each for each in reports if each.get("mapped_field") and each["merged"]]
    return [one for each in reports for one in (each["merged"] if each in pooled else [each])] + pooled


def describe_error(group: Group, modes: Modes) -> dict[str, Any]:
    """Return a group's error as JSON holds it. Every estimate has a `value` and a `sigma`."""
    estimates = dict(modes)
    if group.moved_covariance.any():
        shifts = map(Estimate, group.moved, np.sqrt(np.diag(group.moved_covariance)))
        estimates |= zip(("shift_east", "shift_north"), shifts, strict=True)
    if (scaling := group.scaling).sigma:
        estimates["scale"] = Estimate(1 / scaling.gain - 1, scaling.sigma / scaling.gain)
    if "offset" in estimates:
        estimates["offset"] = Estimate(estimates["offset"].mean + scaling.lowered, estimates["offset"].sigma)
    field = {name: float(getattr(group.prior, name)) for name in ("sigma", "length", "smoothness", "white")}
    return {
        "sources": list(group.names),
        "pivot": list(group.pivot),
        "modes": {name: {"value": float(value), "sigma": float(sigma)} for name, (value, sigma) in estimates.items()},
        "field": field if group.has_even_field else None,
        "mapped_field": group.field_correlation and {"length": group.field_correlation.length},
        "rescaled": bool(scaling.sigma),
        "false_relief": group.false_relief.tolist(),
        "merged": list(group.merged),
        "control": list(group.control),
    }


def error_rasters(belief: Belief) -> dict[str, FloatArray]:
    """Return the mean of each error field, and sigma once the surface's own offset and tilt are taken out."""
    with_errors, groups = belief.joint or belief.added_error, belief.knowledge.groups
    if with_errors is None:
        return {}
    fields = enumerate((found.field for found in with_errors.errors()), 1)
    rasters = {f"field_{number}": field for number, field in fields if field is not None}
    if not has_shape_sigma(groups, belief.grid, is_relative=belief.is_relative):
        return rasters

    inside = belief.knowledge.grid.inside
    measured = inside & (belief.knowledge.support > 0)
    fitted = measured if measured.any() else inside  # what is only extrapolated must not decide the plane
    planes = _orthonormal_planes(fitted)
    weights = planes * fitted
    variance = belief.posterior.variance
    with_planes = np.array(in_parallel((belief.joint or belief.posterior).covariance_times, weights))
    for effect in compress(with_errors.effects, moves_whole_surface(groups)):
        variance = variance - effect**2
        with_planes -= np.tensordot(weights, effect)[:, None, None] * effect
    among_planes = np.einsum("aij,bij->ab", weights, with_planes)
    return rasters | {"shape_sigma": shape_sigma(variance, planes, with_planes, among_planes)}


def has_shape_sigma(groups: Sequence[Group], grid: Grid, *, is_relative: bool) -> bool:
    """Tell whether an uncertain offset or tilt may hide how well the shape is known. A lone camera's field does not."""
    if grid.view is not None or is_relative:
        return False
    return any(group.role != Role.ALONE or group.patterns or group.stated != SourceError() for group in groups)


def _orthonormal_planes(fitted: BoolArray) -> FloatArray:
    """Return rasters that are orthonormal over these cells. There are fewer than three if those lie on a line."""
    places = np.indices(fitted.shape, float)
    planes = np.array([np.ones(fitted.shape), *(place - place[fitted].mean() for place in places)])
    sizes, directions = np.linalg.eigh(planes[:, fitted] @ planes[:, fitted].T)
    is_real = sizes > 1e-12 * sizes[-1]
    return np.tensordot((directions[:, is_real] / np.sqrt(sizes[is_real])).T, planes, 1)


def shape_sigma(variance: FloatArray, planes: FloatArray, with_planes: FloatArray, among: FloatArray) -> FloatArray:
    """Return the sigma that is left about the best plane.

    `planes` are orthonormal rasters. `with_planes` is each cell's covariance with the surface's part along each, and
    `among` is the covariance of those parts.
    """
    of_plane = np.einsum("aij,ab,bij->ij", planes, among, planes)
    return np.sqrt((variance - 2 * np.sum(planes * with_planes, axis=0) + of_plane).clip(0))
