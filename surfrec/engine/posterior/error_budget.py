"""The error budget: how much of sigma is noise, gaps, and each error that data share.

Variances add, and sigmas do not. So each cell's sigma is shared out in proportion to the variances in it, and those
parts are summed over the cells. A cause with twice the share then gains twice as much from a small improvement.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.engine.knowledge.knowledge import Knowledge
from surfrec.engine.posterior.added_error import lone_field_variance
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.posterior.error_terms import fixed_names, free_names
from surfrec.windows import Window

_MOST_CELLS = 40_000  # so many, picked at random, give a share to about half a percent
_CAP = 0.95  # the quantile of sigma that no cell counts above, or a few wild ones at a rim would decide all
_KINDS = {
    **dict.fromkeys(("tilt_east", "tilt_north"), "tilt"),
    **dict.fromkeys(("shift_east", "shift_north"), "shift"),
    **dict.fromkeys(("bowl", "saddle", "twist"), "bend"),
    **dict.fromkeys(("rig_offset", "rig_tilt_across", "rig_tilt_down"), "rig"),
    "range_bias": "bias",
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
    lowered = belief.without_errors.data.sums[: grid.size]
    stated = np.sum([data.sums[: grid.size] for data in belief.knowledge.all_data], axis=0)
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
    """The rasters are on a window. `effects` are what one sigma of each mode adds, once those before it are known."""
    cells, share_picked = _some_cells(counted & np.isfinite(variance))
    groups = knowledge.groups
    causes = [Cause.of_mode(name, groups[view - 1].names) for view, name in free_names(groups) + fixed_names(groups)]
    modes = [(cause, effect.flat[cells] ** 2) for cause, effect in zip(causes, effects, strict=True)]
    fields = []
    if from_fields is not None:
        names = tuple(name for group in knowledge.groups if group.has_even_field for name in group.names)
        fields.append((Cause("field", names) if names else NEIGHBOURS, from_fields.flat[cells]))

    local = variance.flat[cells] - sum(part for _, part in modes)
    parts = modes + with_noise_and_gaps(local, fields, knowledge.support[window].flat[cells] > 0)
    return shared_out(parts, 1 / share_picked)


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


def shared_out(variances: Sequence[tuple[Cause, FloatArray]], weights: FloatArray | float = 1.0) -> Budget:
    """Sum each cause's part of sigma over some places."""
    variance = np.sum([part for _, part in variances], axis=0, dtype=float).clip(1e-300)
    if not variance.size:
        return []
    sigma = np.sqrt(np.minimum(variance, np.quantile(variance, _CAP)))
    return [(cause, float(np.sum(weights * sigma * part / variance))) for cause, part in variances]


def describe_budget(budget: Iterable[tuple[Cause, float]]) -> list[Mapping[str, Any]]:
    """Return the shares as JSON holds them, the largest first."""
    sums: dict[Cause, float] = {}
    for cause, part in budget:
        sums[cause] = sums.get(cause, 0.0) + part
    total = sum(sums.values())
    in_order = sorted(sums, key=lambda cause: -sums[cause]) if total else []
    return [{"cause": cause.kind, "sources": list(cause.sources), "share": sums[cause] / total} for cause in in_order]


def _some_cells(counted: BoolArray) -> tuple[np.ndarray, float]:
    """Return flat indices, and the share of the counted cells that they are. Even steps could miss regular gaps."""
    count = np.count_nonzero(counted)
    if count <= _MOST_CELLS:
        return np.flatnonzero(counted), 1.0
    tried = np.random.default_rng(0).integers(counted.size, size=_MOST_CELLS * counted.size // count)
    cells = tried[counted.flat[tried]]
    return cells, len(cells) / count
