"""Bring a pair to the form that the matcher takes: equal rows, and a right camera that stands to the right."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._threads import in_parallel
from surfrec.cameras.mvs.rectification import StereoCalibration, StereoRig
from surfrec.exceptions import InputError
from surfrec.geometry.lenses import Lens, seen_through
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid

_SIDES = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])  # where the second camera may stand, by `quarter_turns`
_LEAST_SIDEWAYS = 0.7  # of the baseline; a camera that moved mostly forward cannot be rectified onto a plane


class Pair(NamedTuple):
    """Two images on the left one's grid. The state is `(disparity + offset) / scale`.

    Attributes
    ----------
    shown : which pixels of the left and of the right image hold a picture.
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
    """The left camera turns as little as it can, and its frame stays the world's."""
    baseline = float(np.linalg.norm(rig.right_centre))
    along = rig.right_centre / baseline
    if np.linalg.norm(along[:2]) < _LEAST_SIDEWAYS:
        raise InputError("the second camera stands ahead of the first or behind it. Use `surfrec multiview`.")
    quarter_turns = int(np.argmax(_SIDES @ along[:2]))
    side, pose = _SIDES[quarter_turns], np.eye(4)
    pose[:3, :3] = _axes_along(along, side)
    focal = float(np.mean(np.diag(rig.matrices[0])[:2]))

    # Each camera's axis keeps its pixel. The right one may move only along the baseline, or rows would part.
    left_axis, right_axis = (focal * each[:2] / each[2] for each in (pose[2, :3], rig.rotation[2] @ pose[:3, :3]))
    centre = rig.matrices[0][:2, 2] - left_axis
    offset = float((rig.matrices[1][:2, 2] - right_axis - centre) @ side)
    offset *= (
        abs(offset) > 0.1 * left.shape[1]
    )  # so that disparities keep their usual meaning, unless the axes converge
    views = [
        Pinhole(np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]]), pose) for x, y in (centre, centre + offset * side)
    ]
    images, turns = (left, right), (np.eye(3), rig.rotation)

    def seen_from(k: int) -> tuple[FloatArray, BoolArray]:
        lens = Lens.of_opencv(np.ravel(rig.distortions[k]).tolist(), fisheye=rig.fisheye)
        return seen_through(
            images[k],
            left.shape[:2],
            lambda *pixel: lens.pixels_of(views[k].unproject(*pixel) @ turns[k].T, rig.matrices[k]),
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
