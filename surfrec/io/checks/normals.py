"""Whether normals are given in the camera's axes."""

from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.lighting.normal_fields import unit_normals
from surfrec.errors import InputError

_JUDGED_PIXELS = 100_000
_FEWEST = 500  # pixels on curved ground
_BETTER = 0.4  # at most this share of the misfit may stay, from perspective and from rounding
_TURNED = 0.02  # what axes that are some 10° off add to the misfit, as a share of all the normals' turning


def check_normal_axes(path: Path, vectors: FloatArray) -> None:
    """Refuse normals that belong to a surface only in other axes, as those in a world's or an object's do.

    A surface's two mixed derivatives are equal. For the image's axes `right` and `up`, that is linear:
    `right · (n × ∂n/∂x) + up · (n × ∂n/∂y) = 0` (Yuille and Snow 1997).
    """
    from scipy import linalg

    turns = _turns(vectors)
    if len(turns) < _FEWEST:
        return
    misfit = turns.T @ turns
    size = linalg.block_diag(misfit[:3, :3], misfit[3:, 3:]) + 1e-6 * np.trace(misfit) * np.eye(6)
    values, solutions = linalg.eigh(misfit, size)
    left, _, right = np.linalg.svd(solutions[:, 0].reshape(2, 3), full_matrices=False)
    axes = (left @ right).ravel()
    own_axes = min((np.array([1, 0, 0, 0, sign, 0]) for sign in (1, -1)), key=lambda each: each @ misfit @ each)
    own, best = (each @ misfit @ each / np.trace(misfit) for each in (own_axes, axes))
    is_unique = values[0] < _BETTER * values[1]
    if own - best > _TURNED and best < _BETTER * own and is_unique:
        axes *= np.sign(axes[np.abs(axes[:3]).argmax()])
        raise InputError(
            f"{path}: its normals are not in the camera's axes. They may be in the world's, or have their channels "
            f"swapped. They fit a surface with --axes={','.join(f'{each:.3f}' for each in axes)}; negate all six if "
            "the relief comes out inverted. --no-check keeps them as they are."
        )


def in_axes(vectors: FloatArray, axes: FloatArray) -> FloatArray:
    """`axes` are the image's right and up. The third is the one that the normals face."""
    right, up = unit_normals(axes.reshape(2, 3))
    if not abs(right @ up) < 0.05:
        raise InputError("--axes takes two directions at right angles: the image's right, and its up.")
    turned = vectors @ np.array([right, up, np.cross(right, up)], vectors.dtype).T
    turned[..., 2] *= np.sign(np.nanmedian(turned[..., 2])) or 1
    return turned


def _turns(vectors: FloatArray) -> FloatArray:
    """Return (pixels, 6): `n × ∂n/∂x` and `n × ∂n/∂y`, without the edges, whose derivatives mean nothing."""
    from scipy.ndimage import gaussian_filter

    stride = max(round((vectors[..., 0].size / _JUDGED_PIXELS) ** 0.5), 1)
    normals = unit_normals(
        gaussian_filter(vectors[::stride, ::stride].astype(float), (1, 1, 0), radius=2, mode="constant", cval=np.nan)
    )
    along_x, along_y = np.cross(normals[1:-1, :-2], normals[1:-1, 2:]), np.cross(normals[2:, 1:-1], normals[:-2, 1:-1])
    turns = np.dstack([along_x, along_y]).reshape(-1, 6)
    sizes = np.linalg.norm(turns, axis=1)
    turns, sizes = turns[sizes > 0], sizes[sizes > 0]
    return turns[sizes <= np.quantile(sizes, 0.9)] if len(sizes) else turns
