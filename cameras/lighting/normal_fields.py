"""Rasters of normals: their errors, and whether they are mirrored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray

_JUDGED_PIXELS = 100_000
_MIRRORED = 0.15  # of `mirror_evidence`


@dataclass(frozen=True, eq=False)
class NormalField:
    """Unit normals on a grid, NaN where they are unknown.

    Attributes
    ----------
    noise : in radians. None has it estimated from how well the normals integrate.
    variants : other estimates of the same normals, whose spread shows the systematic error.
    distortions : 3×3 matrices, each of which adds one sigma of an error to every normal.
    relief_doubt : the share by which all slopes may be too steep or too flat.
    blurred : by optics and by light that bounces, which flatten the steep side of an edge.
    layers, notes : to keep with the surface, as for `Evidence`.
    """

    normals: FloatArray
    noise: FloatArray | float | None
    variants: Sequence[FloatArray] = ()
    distortions: Sequence[FloatArray] = ()
    relief_doubt: float = 0.0
    blurred: bool = False
    layers: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)


def unit_normals(vectors: FloatArray) -> FloatArray:
    """Scale vectors to a length of 1. Zero vectors become NaN."""
    length = np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]
    return vectors / np.where(length > 0, length, np.nan)


def is_mirrored(normals: FloatArray) -> bool:
    """Tell whether normals belong to a surface only with x or y reversed."""
    stride = max(round((normals[..., 0].size / _JUDGED_PIXELS) ** 0.5), 1)
    return mirror_evidence(normals[::stride, ::stride]) > _MIRRORED


def mirror_evidence(normals: FloatArray) -> float:
    """Return −1 if the normals integrate as they are, and up to 1 if they do only when mirrored.

    The two mixed derivatives of a surface are equal, so their signs should agree.
    """
    x, y, z = np.moveaxis(normals, -1, 0)
    x_slope_along_y = (x[:-2] * z[2:] - x[2:] * z[:-2])[:, 1:-1]
    y_slope_along_x = (y[:, 2:] * z[:, :-2] - y[:, :-2] * z[:, 2:])[1:-1]
    agreement = x_slope_along_y * y_slope_along_x
    agreement = agreement[np.isfinite(agreement)]
    if not agreement.size:
        return 0.0
    limit = np.quantile(np.abs(agreement), 0.8)  # so that a few edges do not decide
    agreement = agreement.clip(-limit, limit)
    return -float(agreement.sum() / (np.abs(agreement).sum() + 1e-9 * agreement.size))
