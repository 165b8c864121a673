"""The one fitted model of sigma. Each image camera gives it features, and has its own coefficients.

A *cause* is a size that the user's own data show, such as the disagreement between views or the height of a nearby
edge. A *confidence feature* is a pure number, such as the logarithm of the texture's contrast. Each cause is multiplied
by a factor that is log-linear in the confidence features, and the variances add:

    sigma² = Σ (cause · exp(intercept + weights · confidence))²

So sigma grows in proportion where the data show more error than any that were fitted, whatever their unit. Confidence
features are clipped to the range that was fitted.

Errors follow Student's t, and sigma is the half-width of their 95% interval over 1.96. Most of that error is a
correlated field, and a small part is common to the whole scene. benchmarks/fit_sigma.py fits all of these.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._threads import one_blas_thread
from surfrec.error_model import CAMERA_BIAS, Field, Mode, Term

COEFFICIENTS = Path(__file__).with_name("coefficients")
_CELLS_AT_ONCE = 16_384  # so that the work stays in the processor's cache


class Features(NamedTuple):
    """By name, arrays that broadcast together. The `causes` are in the unit of the sigma that is wanted."""

    causes: Mapping[str, FloatArray | float]
    confidence: Mapping[str, FloatArray | float]


@dataclass(frozen=True, eq=False)
class SigmaModel:
    """One camera's coefficients.

    Attributes
    ----------
    causes, confidence : the features' names.
    intercepts, weights : (causes,) and (causes, confidence features).
    limits : (confidence features, 2): the lowest and the highest value that was fitted.
    tails : the degrees of freedom of Student's t. Fewer make large errors likelier.
    length : of the errors' correlation, in a unit that the camera names.
    common : the fraction of the variance that has one sign all over the scene, as when every edge is fattened.
    """

    causes: tuple[str, ...]
    confidence: tuple[str, ...]
    intercepts: FloatArray
    weights: FloatArray
    limits: FloatArray
    tails: float
    length: float
    common: float

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "SigmaModel":
        causes, limits = stored["causes"], stored["limits"]
        weights = [[cause[name] for name in limits] for cause in causes.values()]
        return cls(
            causes=tuple(causes),
            confidence=tuple(limits),
            intercepts=np.array([cause["intercept"] for cause in causes.values()], np.float32),
            weights=np.array(weights, np.float32),
            limits=np.array(list(limits.values()), np.float32).reshape(-1, 2),
            tails=stored["tails"],
            length=stored["length"],
            common=stored["common"],
        )

    def factors(self, confidence: FloatArray) -> FloatArray:
        """Return (causes, cells) from (confidence features, cells)."""
        clipped = confidence.clip(self.limits[:, :1], self.limits[:, 1:])
        return np.exp(self.intercepts[:, None] + self.weights @ clipped)

    def sigmas_by_cause(self, features: Features) -> dict[str, FloatArray]:
        """Return the part of sigma that each cause gives."""
        return dict(zip(self.causes, self._evaluate(features, lambda parts: parts), strict=True))

    def sigma(self, features: Features) -> FloatArray:
        return self._evaluate(features, lambda parts: np.sqrt(np.einsum("kc,kc->c", parts, parts)))

    def _evaluate(self, features: Features, combine: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Take a run of cells at a time, and `combine` their (causes, cells) sigmas."""
        named = [features.causes[name] for name in self.causes]
        named += [features.confidence[name] for name in self.confidence]
        rasters = np.broadcast_arrays(*named)
        shape, flat, runs = rasters[0].shape, [raster.reshape(-1) for raster in rasters], []
        with one_blas_thread():  # the products are small, and cameras call this from several threads
            for start in range(0, len(flat[0]), _CELLS_AT_ONCE):
                table = np.array([each[start : start + _CELLS_AT_ONCE] for each in flat], np.float32)
                runs.append(combine(table[: len(self.causes)] * self.factors(table[len(self.causes) :])))
        return np.concatenate(runs, axis=-1).reshape(*runs[0].shape[:-1], *shape)

    def error_terms(self, sigma: FloatArray, length: float) -> list[Term]:
        """Return the terms of a camera's error, from its `sigma` on the grid and the `length` in ground units."""
        field = Field(sigma * np.float32(1 - self.common) ** 0.5, length)
        return [field, Mode(CAMERA_BIAS, sigma * np.float32(self.common) ** 0.5)] if self.common else [field]

    @property
    def notes(self) -> dict[str, float]:
        """What a source's summary says of its errors."""
        return {"error_tails": self.tails}


@cache
def model_of(camera: str) -> SigmaModel:
    return SigmaModel.from_json(json.loads((COEFFICIENTS / f"{camera}.json").read_text()))


def log_above(values: FloatArray, floor: float) -> FloatArray:
    """Return the logarithm of a size plus a floor, below which it counts as none."""
    raised = np.maximum(values + np.float32(floor), np.float32(floor))
    return np.log(raised, out=raised)
