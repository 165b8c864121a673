"""A normal map, as an image or an array."""

from pathlib import Path
from typing import Literal

import numpy as np

from surfrec._arrays import FloatArray, as_floats
from surfrec.cameras import Normals
from surfrec.errors import InputError
from surfrec.io.files import AnyPath, as_path
from surfrec.io.images.intrinsics import read_intrinsics, read_mask_for
from surfrec.io.images.pixels import read_image
from surfrec.io.maps.height_rasters import read_array


def read_normals(
    path: AnyPath,
    *,
    mask: AnyPath | None = None,
    intrinsics: AnyPath | None = None,
    y: Literal["auto", "up", "down"] = "auto",
    noise: float | None = None,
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

    Returns
    -------
    cameras.Normals

    Examples
    --------
    >>> read_normals("examples/normals.png").grid.shape
    (96, 96)
    """
    path = as_path(path)
    vectors = _read_vectors(path)
    subject = read_mask_for(mask, vectors.shape) if mask is not None else None
    lens = read_intrinsics(intrinsics) if intrinsics is not None else None
    return Normals(vectors, subject, intrinsics=lens, y=y, noise=noise, name=path.name)


def _read_vectors(path: Path) -> FloatArray:
    """Integers span −1 to 1. So do floats from 0 to 1, if that gives them unit length."""
    stored = read_array(path) if path.suffix.lower() == ".npy" else read_image(path, alpha=True)
    if stored.ndim != 3 or stored.shape[2] < 3:
        raise InputError(f"{path}: a normal map has three channels, x, y and z. This has fewer.")
    as_stored = as_floats(stored[..., :3], path.name, np.float32)
    is_integer = stored.dtype.kind in "ui"
    white = 2 ** max(int(stored[..., :3].max()).bit_length(), 8) - 1 if is_integer else 1
    spread_out = as_stored * np.float32(2 / white) - 1
    looks_packed = not (as_stored < 0).any() and _is_unit(spread_out).sum() >= _is_unit(as_stored).sum()
    vectors = spread_out if is_integer or looks_packed else as_stored
    is_clear = (stored[..., 3:] == 0).any(axis=2)
    vectors[is_clear | ~_is_unit(vectors)] = np.nan
    return vectors


def _is_unit(vectors: FloatArray) -> np.ndarray:
    return np.abs(np.einsum("ijk,ijk->ij", vectors, vectors) - 1) < 0.5
