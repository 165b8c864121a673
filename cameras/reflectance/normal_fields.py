"""Rasters of normals: their errors, and whether they are mirrored."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.reflectance.shadows import Shadows

_JUDGED_PIXELS = 100_000
_MIRRORED = 0.15  # of `mirror_evidence`


@dataclass(frozen=True, eq=False)
class NormalField:
    """Unit normals on a grid, NaN where they are unknown.

    Attributes
    ----------
    noise : in radians. Where that is None or too small, it is learned from how well the normals integrate.
    variants : the same normals after one sigma of each known cause of error.
    shadows : differences in height that cast shadows give.
    blurred : by optics and by light that bounces, which flatten the steep side of an edge.
    layers, notes : to keep with the surface, as for `Evidence`.
    """

    normals: FloatArray
    noise: FloatArray | float | None
    variants: Iterable[FloatArray] = ()
    shadows: Shadows | None = None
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


def turns_of(vectors: FloatArray) -> FloatArray:
    """Return (pixels, 6): `n × ∂n/∂x` and `n × ∂n/∂y`, without the edges, whose derivatives mean nothing.

    A surface's two mixed derivatives are equal. For the image's axes `right` and `up`, that is linear:
    `right · (n × ∂n/∂x) + up · (n × ∂n/∂y) = 0` (Yuille and Snow 1997).
    """
    from scipy.ndimage import gaussian_filter

    stride = max(round((np.isfinite(vectors[..., 0]).sum() / _JUDGED_PIXELS) ** 0.5), 1)
    normals = unit_normals(
        gaussian_filter(vectors[::stride, ::stride].astype(float), (1, 1, 0), radius=2, mode="constant", cval=np.nan)
    )
    along_x, along_y = np.cross(normals[1:-1, :-2], normals[1:-1, 2:]), np.cross(normals[2:, 1:-1], normals[:-2, 1:-1])
    turns = np.dstack([along_x, along_y]).reshape(-1, 6)
    sizes = np.linalg.norm(turns, axis=1)
    turns, sizes = turns[sizes > 0], sizes[sizes > 0]
    return turns[sizes <= np.quantile(sizes, 0.9)] if len(sizes) else turns


def misfit_of_axes(turns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the misfits of six pairs of axes to `turns_of`, from 0 up, and those pairs as (6, 2, 3)."""
    from scipy import linalg

    products = turns.T @ turns
    size = linalg.block_diag(products[:3, :3], products[3:, 3:]) + 1e-6 * np.trace(products) * np.eye(6)
    misfits, axes = linalg.eigh(products, size)
    return misfits, axes.T.reshape(6, 2, 3)
