"""Stereo calibrations, and epipolar rectification: both images are rotated so that matches lie in the same row.

The right camera then stands to the right, as the matcher expects. Both views are given one orientation along the
baseline, as in Fusiello, Trucco and Verri (2000).
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats, set_fields
from surfrec._threads import in_parallel
from surfrec.exceptions import InputError
from surfrec.geometry.lenses import Lens, remapped
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid

_COEFFICIENTS = 12  # k1, k2, p1, p2, k3 to k6, and s1 to s4
_SIDES = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])  # where the second camera may stand, by `quarter_turns`

# Set by hand.
_MIN_SIDEWAYS = 0.7  # of the baseline; a camera that moved mostly forward cannot be rectified onto a plane
_CONVERGING_OFFSET = 0.1  # of the image's width: the offset between principal points that shows converging axes


@dataclass(frozen=True)
class StereoCalibration:
    """Depth is `baseline · focal / (disparity + offset)`, in the unit of the baseline.

    Parameters
    ----------
    focal : float
        In pixels.
    baseline : float
        The distance between the two cameras.
    centre : (float, float), optional
        The column and row of the left principal point. By default it is the middle.
    offset : float
        The right principal point's column minus the left one's.
    unit : str, optional
        That of the baseline.

    Examples
    --------
    >>> StereoCalibration(focal=995, baseline=193, unit="mm").offset
    0.0
    """

    focal: float
    baseline: float
    centre: tuple[float, float] | None = None
    offset: float = 0.0
    unit: str | None = None

    def __post_init__(self) -> None:
        if not (0 < self.focal < np.inf and 0 < self.baseline < np.inf and np.isfinite(self.offset)):
            raise InputError("a calibration needs a positive focal length and baseline, and a finite offset.")


@dataclass(frozen=True, eq=False)
class StereoRig:
    """Two cameras as OpenCV's `stereoCalibrate` describes them. `Stereo` rectifies their images.

    Parameters
    ----------
    matrices : array_like, (2, 3, 3)
        The intrinsics of the left and of the right camera.
    distortions : (array_like, array_like)
        Up to twelve coefficients for each, in OpenCV's order. A fisheye has k1 to k4.
    rotation, translation : array_like
        They take a point from the left camera's frame to the right one's.
    fisheye : bool
        The lenses follow the equidistant model of Kannala and Brandt.
    unit : str, optional
        That of the translation.

    Examples
    --------
    >>> lens = [[100, 0, 50], [0, 100, 40], [0, 0, 1]]
    >>> StereoRig([lens, lens], [[-0.1], [-0.1]], np.eye(3), [-0.2, 0, 0], unit="m").right_centre
    array([0.2, 0. , 0. ])
    """

    matrices: FloatArray
    distortions: Sequence[ArrayLike]
    rotation: FloatArray
    translation: FloatArray
    _: KW_ONLY
    fisheye: bool = False
    unit: str | None = None

    def __post_init__(self) -> None:
        rotation, translation = as_floats(self.rotation, "the rotation"), as_floats(self.translation, "the translation")
        if len(self.matrices) != 2 or len(self.distortions) != 2 or rotation.shape != (3, 3) or translation.size != 3:
            raise InputError("a rig needs two matrices, two distortions, a 3×3 rotation and a translation.")
        if not np.linalg.norm(translation) > 0:
            raise InputError("the rig's two cameras are at one place. Its translation must be the baseline.")
        pose = np.eye(4)
        pose[:3, :3] = rotation
        matrices = np.array([Pinhole(matrix, pose).matrix for matrix in self.matrices])  # which checks both
        listed = [as_floats(each, "a distortion").ravel() for each in self.distortions]
        if any(each[4 if self.fisheye else _COEFFICIENTS :].any() for each in listed):
            raise InputError("the lens has coefficients beyond its model, as a tilted sensor does. Undistort first.")
        padded = [np.append(each, np.zeros(_COEFFICIENTS))[:_COEFFICIENTS] for each in listed]
        set_fields(self, matrices=matrices, distortions=padded, rotation=rotation, translation=translation.ravel())

    @property
    def right_centre(self) -> FloatArray:
        """Where the right camera is, in the left one's frame."""
        return 0 - self.rotation.T @ self.translation


def resized(calibration: StereoCalibration | StereoRig, factor: float) -> StereoCalibration | StereoRig:
    """Return the calibration of images that are this many times as large."""
    if isinstance(calibration, StereoRig):
        return replace(
            calibration, matrices=np.array([Pinhole(each).scaled(factor).matrix for each in calibration.matrices])
        )
    centre = calibration.centre and (
        (calibration.centre[0] + 0.5) * factor - 0.5,
        (calibration.centre[1] + 0.5) * factor - 0.5,
    )
    return replace(calibration, focal=calibration.focal * factor, centre=centre, offset=calibration.offset * factor)


class Pair(NamedTuple):
    """Two images on the left one's grid. The state is `(disparity + offset) / scale`.

    Attributes
    ----------
    shown : which pixels of the left and of the right image hold data.
    quarter_turns : of `numpy.rot90`, which put the second camera to the right of the first.
    """

    left: FloatArray
    right: FloatArray
    grid: Grid
    scale: float = 1.0
    offset: float = 0.0
    shown: tuple[BoolArray, BoolArray] | None = None
    quarter_turns: int = 0


def as_pair(left: FloatArray, right: FloatArray, calibration: StereoCalibration | StereoRig | None) -> Pair:
    if isinstance(calibration, StereoRig):
        return _rectified(left, right, calibration)
    rows, columns = left.shape[:2]
    if calibration is None:
        return Pair(left, right, Grid((rows, columns), unit="px"))
    x, y = calibration.centre or ((columns - 1) / 2, (rows - 1) / 2)
    view = Pinhole(np.array([[calibration.focal, 0, x], [0, calibration.focal, y], [0, 0, 1]]))
    grid = Grid((rows, columns), unit=calibration.unit, view=view)
    return Pair(left, right, grid, calibration.focal * calibration.baseline, calibration.offset)


def _rectified(left: FloatArray, right: FloatArray, rig: StereoRig) -> Pair:
    """Rectify a raw pair. The left camera rotates as little as it can, and its frame stays the world's."""
    baseline = float(np.linalg.norm(rig.right_centre))
    along = rig.right_centre / baseline
    if np.linalg.norm(along[:2]) < _MIN_SIDEWAYS:
        raise InputError("the second camera stands ahead of the first or behind it. Use `surfrec multiview`.")
    quarter_turns = int(np.argmax(_SIDES @ along[:2]))
    side, pose = _SIDES[quarter_turns], np.eye(4)
    pose[:3, :3] = _axes_along(along, side)
    focal = float(np.mean(np.diag(rig.matrices[0])[:2]))

    # Each optical axis keeps its pixel. The right principal point may move only along the baseline, or the rows would
    # no longer correspond.
    left_axis, right_axis = (focal * each[:2] / each[2] for each in (pose[2, :3], rig.rotation[2] @ pose[:3, :3]))
    centre = rig.matrices[0][:2, 2] - left_axis
    offset = float((rig.matrices[1][:2, 2] - right_axis - centre) @ side)
    # The principal points are made equal, so that infinity has a disparity of 0, unless the axes converge.
    offset *= abs(offset) > _CONVERGING_OFFSET * left.shape[1]
    views = [
        Pinhole(np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]]), pose) for x, y in (centre, centre + offset * side)
    ]
    images, rotations = (left, right), (np.eye(3), rig.rotation)

    def seen_from(k: int) -> tuple[FloatArray, BoolArray]:
        lens = Lens.of_opencv(np.ravel(rig.distortions[k]).tolist(), fisheye=rig.fisheye)
        return remapped(
            images[k],
            left.shape[:2],
            lambda *pixel: lens.pixels_of(views[k].unproject(*pixel) @ rotations[k].T, rig.matrices[k]),
        )

    (left, in_left), (right, in_right) = in_parallel(seen_from, (0, 1))
    if not (in_left.any() and in_right.any()):
        raise InputError("by this calibration the two cameras see nothing in common. Check it, and the images' order.")
    grid = Grid(in_left.shape, unit=rig.unit, view=views[0], mask=None if in_left.all() else in_left)
    return Pair(left, right, grid, focal * baseline, offset, (in_left, in_right), quarter_turns)


def _axes_along(baseline: FloatArray, side: np.ndarray) -> FloatArray:
    """Return the columns x, y and z of a camera for which the baseline points to that side of the image."""
    ahead = np.array([0, 0, 1]) - baseline[2] * baseline
    ahead /= np.linalg.norm(ahead)
    across = np.cross(ahead, baseline)
    return np.column_stack([side[0] * baseline - side[1] * across, side[1] * baseline + side[0] * across, ahead])
