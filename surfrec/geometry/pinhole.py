"""The pinhole camera with radial and tangential distortion, as a value object."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats, set_fields
from surfrec.exceptions import InputError


@dataclass(frozen=True, eq=False)
class Pinhole:
    """A camera in OpenCV's convention: x right, y down, z forward, pixel centres at whole numbers.

    Parameters
    ----------
    matrix : array_like, (3, 3)
        The intrinsics.
    pose : array_like, (4, 4)
        The transform from the camera to the world.
    distortion : tuple of float
        k1, k2, p1, p2 and k3. Those left out are zero.

    Examples
    --------
    >>> lens = Pinhole([[100, 0, 50], [0, 100, 40], [0, 0, 1]])
    >>> lens.centre
    array([0., 0., 0.])
    """

    matrix: FloatArray
    pose: FloatArray = field(default_factory=lambda: np.eye(4))
    distortion: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        matrix, pose = as_floats(self.matrix, "intrinsics"), as_floats(self.pose, "a pose")
        if matrix.shape != (3, 3) or np.isnan(matrix).any() or min(matrix[0, 0], matrix[1, 1]) <= 0:
            raise InputError("intrinsics must be a 3×3 matrix [fx 0 cx; 0 fy cy; 0 0 1] with fx, fy > 0.")
        if not np.allclose(matrix[2], [0, 0, 1]):
            raise InputError("the last row of the intrinsics must be 0 0 1. Is the matrix transposed?")
        if pose.shape != (4, 4) or np.isnan(pose).any() or not _is_rotation(pose[:3, :3]):
            raise InputError("a pose must be a 4×4 camera-to-world matrix of a rotation and a translation.")
        if pose[3, :3].any() and not pose[:3, 3].any():
            raise InputError("a pose has its position in its last row, not its last column. Transpose it.")
        if len(self.distortion) > 5:
            raise InputError("distortion has at most five coefficients: k1, k2, p1, p2, k3.")
        padded = (*map(float, self.distortion), 0.0, 0.0, 0.0, 0.0, 0.0)[:5]
        set_fields(self, matrix=matrix, pose=pose, distortion=padded)

    @property
    def centre(self) -> FloatArray:
        """Where the camera is in the world."""
        return self.pose[:3, 3]

    def project(self, points: ArrayLike) -> FloatArray:
        """Find where points are seen.

        Parameters
        ----------
        points : array_like, (..., 3)
            In the world.

        Returns
        -------
        ndarray, (..., 3)
            Column, row and depth.

        Examples
        --------
        >>> lens = Pinhole([[100, 0, 50], [0, 100, 40], [0, 0, 1]])
        >>> lens.project([1, 0, 10])
        array([60., 40., 10.])
        """
        seen = self._to_local(points)
        x, y = self._distort(seen[..., 0] / seen[..., 2], seen[..., 1] / seen[..., 2])
        for axis, (per_x, per_y, centre) in enumerate(self.matrix[:2]):
            seen[..., axis] = per_x * x + per_y * y + centre
        return seen

    def project_jacobian(self, points: ArrayLike) -> FloatArray:
        """Differentiate `project` with respect to the points.

        Parameters
        ----------
        points : array_like, (..., 3)
            In the world.

        Returns
        -------
        ndarray, (..., 3, 3)

        Examples
        --------
        >>> lens = Pinhole([[100, 0, 50], [0, 100, 40], [0, 0, 1]])
        >>> float(lens.project_jacobian([1, 0, 10])[0, 0])
        10.0
        """
        local = self._to_local(points)
        ideal, depth = local[..., :2] / local[..., 2:], local[..., 2:, None]
        across = np.broadcast_to(np.eye(2), (*ideal.shape, 2))
        division = np.concatenate([across, -ideal[..., None]], axis=-1) / depth
        pixels = self.matrix[:2, :2] @ self._distortion_jacobian(ideal) @ division
        forward = np.broadcast_to([0.0, 0.0, 1.0], (*ideal.shape[:-1], 1, 3))
        return np.concatenate([pixels, forward], axis=-2) @ self.pose[:3, :3].T

    def unproject(self, column: ArrayLike, row: ArrayLike, depth: ArrayLike = 1.0) -> FloatArray:
        """Find the points that pixels see at a depth.

        Parameters
        ----------
        column, row : array_like
            The pixels.
        depth : array_like
            Along the optical axis.

        Returns
        -------
        ndarray, (..., 3)
            In the world.

        Examples
        --------
        >>> lens = Pinhole([[100, 0, 50], [0, 100, 40], [0, 0, 1]])
        >>> lens.unproject(60, 40, 10)
        array([ 1.,  0., 10.])
        """
        x, y, _ = np.moveaxis(self.rays(column, row), -1, 0)
        parts = [
            (x * per_x + y * per_y + ahead) * np.asarray(depth) + centre
            for per_x, per_y, ahead, centre in self.pose[:3]
        ]
        return np.stack(parts, axis=-1)

    def unproject_jacobian(self, column: ArrayLike, row: ArrayLike, depth: ArrayLike = 1.0) -> FloatArray:
        """Differentiate `unproject` with respect to column, row and depth.

        Parameters
        ----------
        column, row : array_like
            The pixels.
        depth : array_like
            Along the optical axis.

        Returns
        -------
        ndarray, (..., 3, 3)

        Examples
        --------
        >>> lens = Pinhole([[100, 0, 50], [0, 100, 40], [0, 0, 1]])
        >>> round(float(lens.unproject_jacobian(60, 40, 10)[0, 0]), 6)
        0.1
        """
        return np.linalg.inv(self.project_jacobian(self.unproject(column, row, depth)))

    def rays(self, column: ArrayLike, row: ArrayLike) -> FloatArray:
        """Find the directions in which pixels look.

        Parameters
        ----------
        column, row : array_like
            The pixels.

        Returns
        -------
        ndarray, (..., 3)
            In the camera's own frame, scaled to a depth of 1.

        Examples
        --------
        >>> lens = Pinhole([[100, 0, 50], [0, 100, 40], [0, 0, 1]])
        >>> lens.rays(60, 40)
        array([0.1, 0. , 1. ])
        """
        across, down = (
            np.subtract(column, self.matrix[0, 2], dtype=float),
            np.subtract(row, self.matrix[1, 2], dtype=float),
        )
        x, y = seen = [per_x * across + per_y * down for per_x, per_y in np.linalg.inv(self.matrix[:2, :2])]
        for _ in range(20 if any(self.distortion) else 0):  # Newton's method
            miss = np.subtract(seen, self._distort(x, y))
            if not np.abs(miss).max(initial=0) > 1e-12:
                break
            (a, b), (c, d) = np.moveaxis(self._distortion_jacobian(np.stack([x, y], -1)), (-2, -1), (0, 1))
            x, y = x + (d * miss[0] - b * miss[1]) / (a * d - b * c), y + (a * miss[1] - c * miss[0]) / (a * d - b * c)
        return np.stack([x, y, np.ones_like(x)], axis=-1)

    def scaled(self, across: float, down: float | None = None) -> "Pinhole":
        """Make the same camera for an image that was resized.

        Parameters
        ----------
        across, down : float
            The factors. By default they are equal.

        Returns
        -------
        Pinhole

        Examples
        --------
        >>> lens = Pinhole([[100, 0, 50], [0, 100, 40], [0, 0, 1]])
        >>> float(lens.scaled(0.5).matrix[0, 0])
        50.0
        """
        down = across if down is None else down
        resize = np.array([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
        return replace(self, matrix=resize @ self.matrix)

    def _to_local(self, points: ArrayLike) -> FloatArray:
        about_centre = np.array(points, float)
        for axis in range(3):  # NumPy is slow to broadcast along a short last axis
            about_centre[..., axis] -= self.centre[axis]
        return about_centre @ self.pose[:3, :3]

    def _distort(self, x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        if not any(self.distortion):
            return x, y
        k1, k2, p1, p2, k3 = self.distortion
        r2 = x * x + y * y
        common = 1 + r2 * (k1 + r2 * (k2 + r2 * k3)) + 2 * (p1 * y + p2 * x)
        return x * common + p2 * r2, y * common + p1 * r2

    def _distortion_jacobian(self, ideal: FloatArray) -> FloatArray:
        k1, k2, p1, p2, k3 = self.distortion
        x, y = ideal[..., 0], ideal[..., 1]
        r2 = x * x + y * y
        common = 1 + r2 * (k1 + r2 * (k2 + r2 * k3)) + 2 * (p1 * y + p2 * x)
        growth = 2 * (k1 + r2 * (2 * k2 + 3 * k3 * r2))
        mixed = growth * x * y + 2 * (p1 * x + p2 * y)
        entries = [common + x * (growth * x + 4 * p2), mixed, mixed, common + y * (growth * y + 4 * p1)]
        return np.stack(entries, axis=-1).reshape(*x.shape, 2, 2)


def _is_rotation(matrix: FloatArray) -> bool:
    return bool(np.allclose(matrix @ matrix.T, np.eye(3), atol=5e-3) and np.linalg.det(matrix) > 0)
