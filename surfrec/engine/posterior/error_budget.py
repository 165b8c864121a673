"""What users are told of the errors: the error budget, each source's systematic error, and the sigma of the shape.

The budget says how much of sigma comes from noise, gaps and each systematic error. Variances add, and sigmas do not. So
each cell's sigma is divided in proportion to the variances in it, and those parts are summed over the cells. A cause
with twice the fraction then gains twice as much from a small improvement.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._threads import in_parallel
from surfrec.engine.knowledge.error_groups import Group, Modes, Role
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.added_error import lone_field_variance
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_terms import fixed_names, free_names, moves_whole_surface
from surfrec.error_model import CAMERA_BIAS
from surfrec.estimate import Estimate
from surfrec.grid import Grid
from surfrec.windows import Window

_MAX_CELLS = 40_000  # this many, picked at random, give a fraction to about half a percent
_CAP = 0.95  # the quantile of sigma that no cell counts above, or a few wild ones at a rim would decide all
_KINDS = {
    **dict.fromkeys(("tilt_east", "tilt_north"), "tilt"),
    **dict.fromkeys(("shift_east", "shift_north"), "shift"),
    **dict.fromkeys(("bowl", "saddle", "twist"), "bend"),
    **dict.fromkeys(("rig_offset", "rig_tilt_across", "rig_tilt_down"), "rig"),
    "range_bias": "bias",
    CAMERA_BIAS: "field",  # the two are parts of one sigma
}


class Cause(NamedTuple):
    """A kind of error, and the sources that have it. Noise and gaps belong to none in particular."""

    kind: str
    sources: tuple[str, ...] = ()

    @classmethod
    def of_mode(cls, name: str, sources: tuple[str, ...] = ()) -> "Cause":
        """Modes that only differ in their direction or their number count as one."""
        return cls("pattern" if name.startswith("mode_") else _KINDS.get(name, name), sources)


NOISE, GAPS, NEIGHBOURS = Cause("noise"), Cause("gaps"), Cause("neighbours")

Budget = list[tuple[Cause, float]]  # sums of sigma. A cause may come more than once, so two budgets add as lists.


def budget_of(belief: Belief, counted: BoolArray) -> Budget:
    """Return the budget of the counted cells of a surface."""
    with_errors = belief.joint or belief.added_error
    effects = with_errors.effects if with_errors else []
    return budget_of_window(belief.knowledge, belief.posterior.variance, effects, field_variance(belief), counted)


def field_variance(belief: Belief) -> FloatArray | None:
    """Return what the sources' smooth errors add to each cell, or None if they have none."""
    if not any(group.has_field for group in belief.knowledge.groups):
        return None
    if belief.joint is None:
        return lone_field_variance(belief.knowledge)
    # A field's finest detail enters the solve as more noise, which lowers the data's weights.
    grid = belief.grid
    lowered = belief.without_errors.data.row_sums[: grid.size]
    stated = np.sum([data.row_sums[: grid.size] for data in belief.knowledge.all_data], axis=0)
    true_noise = np.divide(lowered, stated, out=np.ones(grid.size), where=stated > 0).reshape(grid.shape)
    return (belief.joint.variance_given_modes - true_noise * belief.solved.variance).clip(0)


def budget_of_window(
    knowledge: Knowledge,
    variance: FloatArray,
    effects: Sequence[FloatArray],
    from_fields: FloatArray | None,
    counted: BoolArray,
    window: Window = np.s_[:, :],
) -> Budget:
    """Return the budget of a window's rasters.

    `effects` are what one sigma of each mode adds, given those before it.
    """
    cells, fraction_picked = _some_cells(counted & np.isfinite(variance))
    groups = knowledge.groups
    causes = [
        Cause.of_mode(name, groups[dataset - 1].names) for dataset, name in free_names(groups) + fixed_names(groups)
    ]
    modes = [(cause, effect.flat[cells] ** 2) for cause, effect in zip(causes, effects, strict=True)]
    fields = []
    if from_fields is not None:
        names = tuple(name for group in knowledge.groups if group.has_stationary_field for name in group.names)
        fields.append((Cause("field", names) if names else NEIGHBOURS, from_fields.flat[cells]))

    local = variance.flat[cells] - sum(part for _, part in modes)
    parts = modes + with_noise_and_gaps(local, fields, knowledge.support[window].flat[cells] > 0)
    return sigma_by_cause(parts, 1 / fraction_picked)


def with_noise_and_gaps(
    variance: FloatArray, fields: Sequence[tuple[Cause, FloatArray]], is_measured: BoolArray
) -> list[tuple[Cause, FloatArray]]:
    """Split a variance. A gap is to blame for what a cell has beyond a typical cell that was measured."""
    noise = (variance - sum(part for _, part in fields)).clip(0)
    parts = []
    for cause, part in [(NOISE, noise), *fields]:
        typical = np.median(part[is_measured]) if is_measured.any() else 0.0
        parts.append((cause, np.where(is_measured, part, np.minimum(part, typical))))
    return [*parts, (GAPS, (variance - sum(part for _, part in parts)).clip(0))]


def sigma_by_cause(variances: Sequence[tuple[Cause, FloatArray]], weights: FloatArray | float = 1.0) -> Budget:
    """Sum each cause's part of sigma over some places."""
    variance = np.sum([part for _, part in variances], axis=0, dtype=float).clip(1e-300)
    if not variance.size:
        return []
    sigma = np.sqrt(np.minimum(variance, np.quantile(variance, _CAP)))
    return [(cause, float(np.sum(weights * sigma * part / variance))) for cause, part in variances]


def describe_budget(budget: Iterable[tuple[Cause, float]]) -> list[Mapping[str, Any]]:
    """Return the fractions as JSON holds them, the largest first."""
    sums: dict[Cause, float] = {}
    for cause, part in budget:
        sums[cause] = sums.get(cause, 0.0) + part
    total = sum(sums.values())
    in_order = sorted(sums, key=lambda cause: -sums[cause]) if total else []
    return [{"cause": cause.kind, "sources": list(cause.sources), "share": sums[cause] / total} for cause in in_order]


def _some_cells(counted: BoolArray) -> tuple[np.ndarray, float]:
    """Return flat indices, and the fraction of the counted cells that they are. Even steps could miss regular gaps."""
    count = np.count_nonzero(counted)
    if count <= _MAX_CELLS:
        return np.flatnonzero(counted), 1.0
    tried = np.random.default_rng(0).integers(counted.size, size=_MAX_CELLS * counted.size // count)
    cells = tried[counted.flat[tried]]
    return cells, len(cells) / count


def describe_errors(belief: Belief) -> list[dict[str, Any]]:
    with_errors = belief.joint or belief.added_error
    found = with_errors.errors() if with_errors else []
    return describe_groups(belief.knowledge.groups, [each.modes for each in found])


def describe_groups(groups: Sequence[Group], modes: Sequence[Modes]) -> list[dict[str, Any]]:
    """Return a report on each group. A lone camera with only its own field has none, as its sigma says it all."""
    reports = [describe_error(group, found) for group, found in zip(groups, modes, strict=True)]
    is_bare = len(groups) == 1 and groups[0].role == Role.ALONE and reports[0]["modes"].keys() <= {CAMERA_BIAS}
    return [] if is_bare and not (reports[0]["field"] or reports[0]["merged"]) else reports


def by_source(reports: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the reports with merged cameras listed singly, in their original order, and their group's report last."""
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
        "field": field if group.has_stationary_field else None,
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
    return any(group.role != Role.ALONE or group.has_own_modes for group in groups)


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
