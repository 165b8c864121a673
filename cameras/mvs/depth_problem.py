"""What the estimation of one view's depth map takes and gives, on any machine."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import shrink
from surfrec.cameras.mvs.plane_sweep import SWEEP_SGM
from surfrec.cameras.mvs.sgm import SgmParameters
from surfrec.cameras.mvs.warp import from_shrunk


class Tuning(NamedTuple):
    """The parameters that differ between kinds of images. The defaults suit photographs of one day.

    Attributes
    ----------
    min_zncc : the mean ZNCC around a match, below which it is dropped.
    slant_radius : the pixels of a coarser level over which its slants are averaged, for the next to follow.
    noise_left : the fraction of a depth map's noise that stays in the average of several.
    swept_pixels : a larger level is swept only at edges, and elsewhere refined from the coarser one. That is quicker,
        and a few percent less accurate.
    """

    sgm_parameters: SgmParameters = SWEEP_SGM
    min_zncc: float = 0.35
    slant_radius: int = 3
    noise_left: float = 0.3
    swept_pixels: float = math.inf


class DepthProblem(NamedTuple):
    """All that one view's depth map needs, so that any machine can compute it.

    Inverse depth may be anything positive that grows toward the camera, such as height under a satellite.

    Attributes
    ----------
    grey, sources : the reference and the source views at the standard contrast, with NaN for no data.
    transfers : for each source view, the 3×4 matrix from column, row, 1 and inverse depth to its pixel.
    view_weights : of each, from 0 to 1, by the triangulation angle.
    plane : an inverse depth that is linear in column, row and 1. The subject lies between `low` and `high` about it.
    typical : the median inverse depth.
    """

    grey: FloatArray
    colours: np.ndarray
    sources: Sequence[FloatArray]
    transfers: Sequence[FloatArray]
    view_weights: Sequence[float]
    plane: FloatArray
    low: float
    high: float
    typical: float
    tuning: Tuning = Tuning()

    def shrunk(self, factor: int) -> "DepthProblem":
        """Return the same problem with every image downsampled."""
        enlarging = from_shrunk(factor)
        return self._replace(
            grey=shrink(self.grey, factor),
            colours=shrink(self.colours, factor),
            sources=[shrink(source, factor) for source in self.sources],
            transfers=[np.linalg.inv(enlarging[:3, :3]) @ matrix @ enlarging for matrix in self.transfers],
            plane=self.plane @ enlarging[:3, :3],
        )


class Depths(NamedTuple):
    """What matching one photograph gives.

    Attributes
    ----------
    inverse : inverse depth, or NaN where nothing matched.
    noise, step : its noise in steps, and the size of one.
    pyramid_scale : the pixel size of the level on which each matched, or 0. Leaves match only on coarse ones.
    is_unexplained : where there is texture and another view of it, but no fine match.
    pose_error : the pixels by which the source views are off across the epipolar lines, or NaN.
    """

    inverse: FloatArray
    noise: FloatArray
    step: float
    pyramid_scale: np.ndarray
    is_unexplained: BoolArray
    pose_error: float


class Level(NamedTuple):
    """The result on one level of the pyramid, in its own pixels and steps."""

    surface: FloatArray
    noise: FloatArray
    pyramid_scale: np.ndarray  # 0 where nothing matched
    is_unexplained: BoolArray  # there is texture and another view of it, but no match on this level
    is_lost: BoolArray  # that was so on the coarser level too
    zncc_by_view: FloatArray
