"""How two cameras stand to each other: rectified, or as they were calibrated."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats, set_fields
from surfrec.exceptions import InputError
from surfrec.geometry.pinhole import Pinhole

_COEFFICIENTS = 12  # k1, k2, p1, p2, k3 to k6, and s1 to s4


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
        The right principal point's column less the left one's.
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
    """Return the calibration of images that are so many times as large."""
    if isinstance(calibration, StereoRig):
        return replace(
            calibration, matrices=np.array([Pinhole(each).scaled(factor).matrix for each in calibration.matrices])
        )
    centre = calibration.centre and (
        (calibration.centre[0] + 0.5) * factor - 0.5,
        (calibration.centre[1] + 0.5) * factor - 0.5,
    )
    return replace(calibration, focal=calibration.focal * factor, centre=centre, offset=calibration.offset * factor)
