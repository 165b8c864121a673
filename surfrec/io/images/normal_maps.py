"""Read a normal map, as an image or an array, and check by its integrability that it is in the camera's axes."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats, size_text
from surfrec.cameras import Normals
from surfrec.cameras.reflectance.normal_fields import misfit_of_axes, normal_derivatives, unit_normals
from surfrec.exceptions import InputError, option, warn
from surfrec.io.calibration.intrinsics import read_intrinsics_for, read_mask_for
from surfrec.io.files import AnyPath, as_path
from surfrec.io.images.pixels import read_image
from surfrec.io.read_notes import tell, with_accounts

_CURVED = "under an sRGB curve"

_MIN_PIXELS = 500  # pixels on a curved surface, below which the axes are not checked
_MAX_MISFIT_RATIO = 0.4  # at most this fraction of the misfit may stay, from perspective and from rounding
_ROTATED_MISFIT = 0.02  # what axes that are some 10° off add to the misfit, as a fraction of the normals' derivatives


@with_accounts
def read_normals(
    path: AnyPath,
    *,
    mask: AnyPath | None = None,
    intrinsics: AnyPath | None = None,
    y: Literal["auto", "up", "down"] = "auto",
    noise: float | None = None,
    axes: ArrayLike | None = None,
    check: bool = True,
) -> Normals:
    """Read a normal map, as `surfrec normals` does.

    Parameters
    ----------
    path : path
        An image of any bit depth, or a `.npy` array. Black, grey and clear pixels are background.
    mask : path, optional
        An image that is white on the subject.
    intrinsics : path, optional
        A 3×3 camera matrix. By default the view is orthographic.
    y, noise
        As for `cameras.Normals`.
    axes : array_like, (2, 3), optional
        The image's right and its up, for normals that are in other axes than the camera's.
    check : bool
        Refuse normals that fit a surface only in other axes.

    Returns
    -------
    cameras.Normals

    Examples
    --------
    >>> read_normals("examples/normals.png").grid.shape
    (96, 96)
    """
    path = as_path(path)
    vectors, packing = _read_vectors(path)
    subject = read_mask_for(mask, vectors.shape) if mask is not None else None
    lens = read_intrinsics_for(intrinsics, vectors.shape) if intrinsics is not None else None
    if axes is not None:
        if np.size(axes) != 6:
            raise InputError(f"{option('axes')} takes six numbers: the image's right, and its up.")
        vectors = in_axes(vectors, as_floats(axes, "the axes"))
    elif check:
        check_normal_axes(path, vectors if subject is None else np.where(subject[..., None], vectors, np.nan))
    blank = int(np.isnan(vectors[..., 0]).sum())
    tell(
        path, "normal map", f"{size_text(vectors.shape)} pixels, {packing}", left_out={"pixels without a normal": blank}
    )
    return Normals(vectors, subject, intrinsics=lens, y=y, noise=noise, name=path.name)


def _read_vectors(path: Path) -> tuple[FloatArray, str]:
    """Return the reading under which most vectors have unit length, and its name."""
    stored = read_image(path, alpha=True)
    if stored.shape[2] < 3:
        raise InputError(f"{path}: a normal map has three channels, x, y and z. This has fewer.")
    values = as_floats(stored[..., :3], path.name, np.float32)
    readings: dict[str, Callable[[FloatArray], FloatArray]] = {}
    if not (values < 0).any():
        white = 2 ** max(int(values.max()).bit_length(), 8) - 1 if stored.dtype.kind in "ui" else 1
        readings[f"from 0 to {white}"] = lambda each: each * np.float32(2 / white) - 1
        readings[_CURVED] = lambda each: 2 * _without_srgb(each / np.float32(white)) - 1
    if stored.dtype.kind == "f" or not readings:
        full = 1 if stored.dtype.kind == "f" else np.iinfo(stored.dtype).max
        readings["from −1 to 1"] = lambda each: each / np.float32(full)

    sample = values[:: max(len(values) // 200, 1)]
    exact, loose = (
        {name: _is_unit(read(sample), within).mean() for name, read in readings.items()} for within in (0.04, 0.5)
    )
    packing = max((name for name in readings if name != _CURVED), key=lambda name: (exact[name] > 0.5, loose[name]))
    if exact.get(_CURVED, 0) > 2 * exact[packing] + 0.02:
        warn(f"{path}: its normals have unit length only without an sRGB curve, which was taken off.")
        packing = _CURVED
    if exact[packing] < 0.2 * loose[packing]:
        warn(
            f"{path}: few of its normals have unit length, so they may be packed in another way, and the relief wrong."
        )
    vectors = readings[packing](values)
    vectors[(stored[..., 3:] == 0).any(axis=2) | ~_is_unit(vectors, 0.5)] = np.nan
    return vectors, packing


def _without_srgb(values: FloatArray) -> FloatArray:
    return np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def _is_unit(vectors: FloatArray, within: float) -> np.ndarray:
    return np.abs(np.einsum("ijk,ijk->ij", vectors, vectors) - 1) < within


def check_normal_axes(path: Path, vectors: FloatArray) -> None:
    """Refuse normals that belong to a surface only in other axes, as those in a world's or an object's do."""
    derivatives = normal_derivatives(vectors)
    if len(derivatives) < _MIN_PIXELS:
        return
    misfit = derivatives.T @ derivatives
    values, solutions = misfit_of_axes(derivatives)
    left, _, right = np.linalg.svd(solutions[0], full_matrices=False)
    axes = (left @ right).ravel()
    own_axes = min((np.array([1, 0, 0, 0, sign, 0]) for sign in (1, -1)), key=lambda each: each @ misfit @ each)
    own, best = (each @ misfit @ each / np.trace(misfit) for each in (own_axes, axes))
    is_unique = values[0] < _MAX_MISFIT_RATIO * values[1]
    if own - best > _ROTATED_MISFIT and best < _MAX_MISFIT_RATIO * own and is_unique:
        axes *= np.sign(axes[np.abs(axes[:3]).argmax()])
        raise InputError(
            f"{path}: its normals are not in the camera's axes. They may be in the world's, or have their channels "
            f"swapped. They fit a surface with {option('axes', axes.round(3).tolist(), flag='--axes=')}; negate all "
            f"six if the relief comes out inverted. {option('check', False)} keeps them as they are."
        )


def in_axes(vectors: FloatArray, axes: FloatArray) -> FloatArray:
    """`axes` are the image's right and up. The third is the one that the normals face."""
    right, up = unit_normals(axes.reshape(2, 3))
    if not abs(right @ up) < 0.05:
        raise InputError(f"{option('axes')} takes two directions at right angles: the image's right, and its up.")
    turned = vectors @ np.array([right, up, np.cross(right, up)], vectors.dtype).T
    turned[..., 2] *= np.sign(np.nanmedian(turned[..., 2])) or 1
    return turned
