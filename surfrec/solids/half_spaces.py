"""The planes that crop a solid. What is kept lies within all of their half-spaces."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats
from surfrec.cameras.adjustment.image_block import moved_points, scale_of
from surfrec.exceptions import InputError

_SPARSE_GAP = 0.1  # of a subject's size; a blank part may lie this far from any of its features


class HalfSpace(NamedTuple):
    """The side of a plane to which its unit `normal` points.

    What was seen within the `clearance` goes too, as a table's noise must. A closed mesh still ends at the plane.
    """

    point: FloatArray
    normal: FloatArray
    clearance: float = 0.0

    def height_of(self, points: FloatArray) -> FloatArray:
        return (points - self.point) @ self.normal

    def moved(self, similarity: FloatArray) -> "HalfSpace":
        scale = scale_of(similarity)
        normal = similarity[:3, :3] @ self.normal / scale
        return HalfSpace(moved_points(self.point, similarity), normal, scale * self.clearance)


def depth_within(spaces: Sequence[HalfSpace], points: FloatArray, *, with_clearance: bool = True) -> FloatArray:
    """Return how far (count, 3) points lie inside all the half-spaces. It is negative outside any."""
    depth = np.full(len(points), np.inf)
    for space in spaces:
        np.minimum(depth, space.height_of(points) - with_clearance * space.clearance, out=depth)
    return depth


def sides_of(box: FloatArray, axes: FloatArray | None = None) -> list[HalfSpace]:
    """Return the six sides of a box, whose lowest and highest corners are counted along the rows of `axes`."""
    axes = np.eye(3) if axes is None else axes
    return [HalfSpace(corner @ axes, sign * axis) for corner, sign in zip(box, (1, -1), strict=True) for axis in axes]


def as_box(corners: ArrayLike) -> FloatArray:
    """Return the lowest and the highest corner of a box that a user gave by any two opposite ones."""
    box = as_floats(corners, "the box")
    if box.size != 6 or not np.isfinite(box).all():
        raise InputError("a box is six numbers: the x, y and z of one corner, and then of the opposite one.")
    box = np.sort(box.reshape(2, 3), axis=0)
    if (box[0] == box[1]).any():
        raise InputError("the box is flat, so it holds nothing. Give corners that differ in each of x, y and z.")
    return box


def require_in_box(corners: ArrayLike, points: FloatArray | None, name: str) -> None:
    """Refuse a box that is not even near any of a subject's sparse points."""
    if points is not None and len(points):
        margin = _SPARSE_GAP * np.ptp(np.percentile(points, [5, 95], axis=0), axis=0).max()
        if depth_within(sides_of(as_box(corners)), points).max() < -margin:
            raise empty_box(name, points)


def empty_box(name: str, points: FloatArray) -> InputError:
    """Refuse a box that holds none of these points, and say which would."""
    low, high = np.percentile(points, [1, 99], axis=0)
    digits = max(2 - int(np.floor(np.log10(np.max(high - low) or 1))), 0)
    corners = ",".join(f"{each:.{digits}f}" for each in (*low, *high))
    return InputError(f"{name}: nothing of it lies in the box. It spans about {corners}. Check the corners.")
