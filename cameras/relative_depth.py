"""Monocular depth: inverse depth up to a scale and an offset, as a network infers it from a single image."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec.camera import Camera
from surfrec.cameras.image_filters import resampled
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.error_model import SourceError, Terms
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid

# Set by hand.
_NEAREST, _FARTHEST = 1.0, 0.2  # inverse depths that the map spans until other data show its scale
_NOISE = 0.002  # of that span. Networks give smooth maps, whose error is nearly all in the field


class RelativeDepth(Camera):
    """A map that is affine in inverse depth, but for a smooth error. A few points, or a stereo pair, make it metric.

    Its scale, its offset and the size of its error are all found from the other data.

    Parameters
    ----------
    values : array_like, (rows, columns)
        On any scale, with NaN where there is none, as in the sky.
    view : Pinhole or array_like
        The image's camera, or its 3×3 matrix.
    kind : {"inverse", "depth"}
        Whether the values follow inverse depth, and so are larger nearby, or are proportional to depth.
    unit : str, optional
        That of the depths which it is to give.
    name : str
        What to call these data in reports.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those.

    Examples
    --------
    A floor that is seen at a slant, and four points on it:

    >>> from surfrec import reconstruct
    >>> from surfrec.cameras import Points
    >>> view, row = Pinhole([[32, 0, 15.5], [0, 32, 15.5], [0, 0, 1]]), np.indices((32, 32))[0]
    >>> depth = 1 / (0.2 + 0.01 * row)
    >>> rows, columns = np.array([[2, 9, 20, 30], [5, 28, 3, 20]])
    >>> points = Points(*view.unproject(columns, rows, depth[rows, columns]).T, noise=0.005)
    >>> round(float(reconstruct(RelativeDepth(70 * row + 300, view), points).mean[5, 16]), 1)
    4.0
    """

    grid: Grid
    bytes_per_cell = 4300  # with the field of its error

    def __init__(
        self,
        values: ArrayLike,
        view: Pinhole | ArrayLike,
        *,
        kind: Literal["inverse", "depth"] = "inverse",
        unit: str | None = None,
        name: str = "relative depth",
        error: Terms = None,
    ) -> None:
        inverse = as_floats(values, name)
        if kind not in ("inverse", "depth"):
            raise InputError(f"kind must be inverse or depth, not {kind!r}.")
        if kind == "depth":
            inverse = 1 / np.where(inverse > 0, inverse, np.nan)
        known = inverse[np.isfinite(inverse)]
        if inverse.ndim != 2 or not (known.size and np.ptp(known) > 0):
            raise InputError(f"{name}: it must be one map of rows and columns, whose values are not all the same.")
        self._inverse = _FARTHEST + (_NEAREST - _FARTHEST) * (inverse - known.min()) / np.ptp(known)
        view = view if isinstance(view, Pinhole) else Pinhole(as_floats(view, "the view"))
        self.grid, self._name, self.error = Grid(inverse.shape, view=view, unit=unit), name, error

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure inverse depth in each cell, with its scale, its offset and its field left open."""
        if not grid.same_frame(self.grid):
            raise InputError(f"{self._name}: it is not seen from the surface's view. Give it that grid's `view`.")
        inverse = resampled(self._inverse, self.grid, grid)
        errors = [SourceError(sigma=None, offset=None, scale=None), *stated_errors(self, grid, lambda: inverse)]
        return Evidence.on_cells(grid, inverse, _NOISE * (_NEAREST - _FARTHEST), errors=errors, name=self._name)
