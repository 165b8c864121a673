"""Normal integration: a normal map gives a surface. The method is in `reflectance/normal_integration.py`."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import as_floats
from surfrec.cameras.image_filters import resampled
from surfrec.cameras.reflectance.normal_fields import NormalField, is_mirrored, unit_normals
from surfrec.cameras.reflectance.slope_camera import SlopeCamera
from surfrec.error_model import Terms
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid

# Set by hand. Each is the z of a unit normal.
_BEYOND_HORIZON = -0.3  # a normal below this is a gap; noise tips a grazing one a little past the horizon
_FACING_AWAY, _MANY_FACING_AWAY = -0.1, 0.3  # z is reversed if the second, as a fraction, lie below the first


class Normals(SlopeCamera):
    """Normals with x right, y up and z toward the camera. Jumps in depth are found and kept.

    Parameters
    ----------
    normals : array_like, (rows, columns, 3)
        Vectors of any length. NaN and zero vectors are gaps.
    mask : array_like, optional
        True on the subject. It may have holes and separate pieces.
    intrinsics : array_like or Pinhole, optional
        A 3×3 matrix. The surface is then depth up to a scale, and otherwise height in pixels.
    y : {"auto", "up", "down"}
        Whether the second component points up (OpenGL) or down (DirectX). By default the one that integrates.
    noise : float, optional
        The normals' error in radians. By default it is estimated.
    name : str
        What to call these data in reports.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those that the camera finds itself. Rasters are on its `grid`.

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> ramp = reconstruct(Normals(np.tile([-0.5, 0, 1], (16, 16, 1))))
    >>> round(float(ramp.mean[8, 12] - ramp.mean[8, 2]), 2)
    5.0
    """

    _sigma_model = "normals"

    def __init__(
        self,
        normals: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        intrinsics: ArrayLike | Pinhole | None = None,
        y: Literal["auto", "up", "down"] = "auto",
        noise: float | None = None,
        name: str = "normals",
        error: Terms = None,
    ) -> None:
        self.error = error
        vectors = as_floats(normals, name, np.float32)
        if vectors.ndim != 3 or vectors.shape[2] != 3 or min(vectors.shape) < 3:
            raise InputError(f"{name}: normals need the shape (rows, columns, 3), from 3 × 3 up, not {vectors.shape}.")
        if y not in ("auto", "up", "down"):
            raise InputError(f"y must be auto, up or down, not {y!r}.")
        vectors = unit_normals(vectors)
        is_visible = vectors[..., 2] > _BEYOND_HORIZON
        if mask is None and is_visible.any() and not is_visible.all():
            super().__init__(vectors.shape, is_visible, intrinsics, name)
        else:
            super().__init__(vectors.shape, mask, intrinsics, name)

        on_subject = vectors if mask is None else vectors[self.grid.inside]
        if np.mean(on_subject[..., 2] < _FACING_AWAY) > _MANY_FACING_AWAY:
            raise InputError(f"{name}: many normals point away from the camera. Make z point toward it.")
        if not (is_visible & self.grid.inside).any():
            raise InputError(f"{name}: it holds no normal inside the mask.")
        vectors[~(is_visible & self.grid.inside)] = np.nan

        if y == "auto" and is_mirrored(vectors):
            warn(
                f"{name}: the normals integrate only with y pointing down, so they were read so. {option('y')} "
                "overrides."
            )
            y = "down"
        if y == "down":
            vectors[..., 1] *= -1
        self._normals, self._noise = vectors, noise
        self._y = "down" if y == "down" else "up"

    def _field(self, grid: Grid) -> NormalField:
        normals = unit_normals(resampled(self._normals, self.grid, grid))
        return NormalField(normals, self._noise, notes={"y": self._y})
