"""Whether normals are given in the camera's axes."""

from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.reflectance.normal_fields import misfit_of_axes, turns_of, unit_normals
from surfrec.exceptions import InputError

_FEWEST = 500  # pixels on curved ground
_BETTER = 0.4  # at most this share of the misfit may stay, from perspective and from rounding
_TURNED = 0.02  # what axes that are some 10° off add to the misfit, as a share of all the normals' turning


def check_normal_axes(path: Path, vectors: FloatArray) -> None:
    """Refuse normals that belong to a surface only in other axes, as those in a world's or an object's do."""
    turns = turns_of(vectors)
    if len(turns) < _FEWEST:
        return
    misfit = turns.T @ turns
    values, solutions = misfit_of_axes(turns)
    left, _, right = np.linalg.svd(solutions[0], full_matrices=False)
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
