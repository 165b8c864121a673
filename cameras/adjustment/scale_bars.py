"""True size from scale bars: known distances between pairs of points, against the same distances in a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.exceptions import InputError

RULER_NOISE = 0.002  # of a length whose sigma is not given, as from a ruler or a printer

# Two bars contradict each other if they differ by more than both of these. Set by hand.
_MAX_SIGMAS, _MAX_FRACTION = 5.0, 0.01


class ScaleBar(NamedTuple):
    """Its true `length` and the `sigma` of that; then its length in the model, and the sigma of that."""

    name: str
    length: float
    sigma: float
    in_model: float
    model_sigma: float


class Scale(NamedTuple):
    """The factor from a model's lengths to true ones, its sigma as a fraction of it, and a record of each bar."""

    factor: float
    sigma: float
    bars: Sequence[dict[str, float | str]] = ()

    @property
    def similarity(self) -> FloatArray:
        return np.diag([self.factor, self.factor, self.factor, 1])

    def in_error(self, error: PoseError) -> PoseError:
        """Return the error of a model that was scaled so, with this uncertainty of its size in place of any other."""
        sigmas, notes = {**error.sigmas, "scale": self.sigma * error.radius}, {**error.notes, "scale_bars": self.bars}
        return replace(error, sigmas=sigmas, notes=notes)


def may_differ_by(length: float, sigma: Any) -> Any:
    """Return by how much two values of a length may differ, if their difference has this sigma."""
    return np.maximum(_MAX_SIGMAS * sigma, _MAX_FRACTION * length)


def scale_record(errors: Sequence[PoseError]) -> dict[str, Any] | None:
    """Return the unit, the relative sigma and the bars of a scale, if some pose errors say that bars gave one."""
    if (error := next((each for each in errors if each.notes.get("scale_bars")), None)) is None:
        return None
    bars = error.notes["scale_bars"]
    return {"unit": bars[0]["unit"], "sigma": error.sigmas["scale"] / error.radius, "bars": list(bars)}


def fit_scale(bars: Sequence[ScaleBar], unit: str) -> Scale:
    """Take the weighted mean of the bars' log factors. Its sigma grows if they scatter beyond theirs."""
    for bar in bars:
        if not (0 < bar.length < np.inf and 0 <= bar.sigma < np.inf):
            raise InputError(
                f"the scale bar {bar.name} is {bar.length:g} ± {bar.sigma:g} long. Give a positive length."
            )
        if bar.in_model <= 3 * bar.model_sigma:
            raise InputError(f"the ends of the scale bar {bar.name} lie at one place. Choose points far apart.")
    length, sigma, in_model, model_sigma = np.array([bar[1:] for bar in bars], float).T
    logs, variances = np.log(length / in_model), (sigma / length) ** 2 + (model_sigma / in_model) ** 2
    gaps = np.abs(logs[:, None] - logs)
    excess = gaps / may_differ_by(1.0, np.sqrt(variances[:, None] + variances))
    if excess.max() > 1:
        odd = int(excess.sum(axis=1).argmax())
        other = int(excess[odd].argmax())
        raise InputError(
            f"the scale bars contradict each other: if {bars[other].name} is {length[other]:g} {unit} long, then "
            f"{bars[odd].name} is {in_model[odd] * np.exp(logs[other]):.4g}, and not {length[odd]:g}. Check their "
            "lengths, units and ends."
        )
    mean = np.average(logs, weights=1 / variances)
    scatter = np.sum((logs - mean) ** 2 / variances) / max(len(bars) - 1, 1)
    factor = float(np.exp(mean))
    records: list[dict[str, float | str]] = [
        {"name": bar.name, "length": bar.length, "residual": factor * bar.in_model - bar.length, "unit": unit}
        for bar in bars
    ]
    return Scale(factor, float(np.sqrt(max(scatter, 1) / np.sum(1 / variances))), records)
