"""Lens distortion models (those of OpenCV, COLMAP and OpenSfM), and undistortion of images to a pinhole camera."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec.geometry.pinhole import Pinhole

_WIDEST = np.tan(np.radians(60))  # from the axis; a pinhole stretches what lies beyond over four times
_BAND = 64  # rows that are worked out at once, so that a large image needs little memory
_MAX_GROWTH = 1.4  # of an image's side, when it is undistorted

Projection = Literal["perspective", "equidistant", "fov", "division", "unified", "dual"]


@dataclass(frozen=True)
class Lens:
    """Where a ray lands, in focal lengths from the centre. The projection comes first, and then the distortion.

    Attributes
    ----------
    projection, shape : how the radius grows with the ray's angle, and that law's own coefficients.
    radial, divisor : the factors on r², r⁴ and so on, of a ratio of polynomials that multiplies the radius.
    tangential, prism : OpenCV's p1 and p2, and its s1 to s4.
    is_sequential : those two act on what the radial part gives, and not beside it.
    """

    projection: Projection = "perspective"
    shape: Sequence[float] = ()
    radial: Sequence[float] = ()
    divisor: Sequence[float] = ()
    tangential: Sequence[float] = (0, 0)
    prism: Sequence[float] = (0, 0, 0, 0)
    is_sequential: bool = False

    @classmethod
    def of_opencv(cls, coefficients: Sequence[float], *, fisheye: bool = False) -> "Lens":
        if fisheye:
            return cls("equidistant", radial=tuple(coefficients))
        k1, k2, p1, p2, k3, k4, k5, k6, *prism = (*coefficients, *[0.0] * 12)[:12]
        return cls(radial=(k1, k2, k3), divisor=(k4, k5, k6), tangential=(p1, p2), prism=prism)

    def pixels_of(self, rays: FloatArray, matrix: FloatArray) -> FloatArray:
        """Return (2, ...): rows and columns. They are NaN where the model folds back on itself."""
        ahead = np.where(rays[..., 2] > 0, rays[..., 2], np.nan)
        x, y = rays[..., 0] / ahead, rays[..., 1] / ahead
        radius = np.sqrt(x * x + y * y) + 1e-12
        radii = np.linspace(1e-12, np.nanmax(radius, initial=0), 500)
        is_rising = np.logical_and.accumulate(np.diff(self._distorted(self._projected(radii)), prepend=-1) > 0)
        projected = np.where(radius <= radii[is_rising][-1] + 1e-9, self._projected(radius), np.nan)
        distorted = self._distorted(projected)

        u, v = (each * (distorted if self.is_sequential else projected) / radius for each in (x, y))
        (p1, p2), (s1, s2, s3, s4), squared = self.tangential, self.prism, u * u + v * v
        common = 2 * (p1 * v + p2 * u)
        x = x * distorted / radius + u * common + squared * (p2 + s1 + s2 * squared)
        y = y * distorted / radius + v * common + squared * (p1 + s3 + s4 * squared)
        return np.array([matrix[1, 1] * y + matrix[1, 2], matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2]])

    def _projected(self, radius: FloatArray) -> FloatArray:
        match self.projection, *self.shape:
            case ("equidistant",):
                return np.arctan(radius)
            case "fov", float(angle) if angle:  # Devernay and Faugeras 2001
                return np.arctan(2 * radius * np.tan(angle / 2)) / angle
            case "division", float(k):  # Fitzgibbon 2001
                return 2 * radius / (1 + np.sqrt((1 - 4 * k * radius**2).clip(0))) * (4 * k * radius**2 <= 1)
            case "unified", float(alpha), float(beta):  # Khomutenko et al. 2016
                return radius / (alpha * np.sqrt(1 + beta * radius**2) + 1 - alpha)
            case "dual", float(perspective_fraction):
                return perspective_fraction * radius + (1 - perspective_fraction) * np.arctan(radius)
        return radius

    def _distorted(self, radius: FloatArray) -> FloatArray:
        above, below = (
            np.polyval(np.trim_zeros([*each[::-1], 1], "f"), radius**2) for each in (self.radial, self.divisor)
        )
        return radius * above / below


def undistorted_camera(camera: Pinhole, lens: Lens, shape: Sequence[int]) -> tuple[Pinhole, tuple[int, int]]:
    """Return the undistorted camera, with the same focal length and room for all that the lens saw, and its shape."""
    size, (focal, centre) = np.array(shape[:2]), (np.diag(camera.matrix)[1::-1], camera.matrix[1::-1, 2])
    reach = np.minimum(_MAX_GROWTH * size / 2 + np.abs(centre - size / 2), _WIDEST * focal)
    tried = np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1).T * reach
    rays = np.column_stack([(tried / focal)[:, ::-1], np.ones(len(tried))])
    landed = lens.pixels_of(rays, camera.matrix).T
    seen = tried[((landed >= 0) & (landed <= size - 1)).all(axis=1)]
    first, last = np.floor(centre + seen.min(axis=0, initial=-8)), np.ceil(centre + seen.max(axis=0, initial=8))
    matrix = camera.matrix.copy()
    matrix[1::-1, 2] -= first
    rows, columns = (last - first + 1).astype(int).tolist()
    return replace(camera, matrix=matrix, distortion=()), (rows, columns)


def undistorted_image(image: FloatArray, camera: Pinhole, lens: Lens) -> FloatArray:
    """Return the undistorted image, as `undistorted_camera` takes it, with NaN where the lens saw nothing."""
    undistorted, shape = undistorted_camera(camera, lens, image.shape)
    unrotated = Pinhole(undistorted.matrix)
    values, inside = remapped(image, shape, lambda *pixel: lens.pixels_of(unrotated.rays(*pixel), camera.matrix))
    values[~inside] = np.nan
    return values


def remapped(
    image: FloatArray, shape: tuple[int, ...], pixels_of: Callable[[IntArray, IntArray], FloatArray]
) -> tuple[FloatArray, BoolArray]:
    """Remap an image by cubic splines, continuing its edge, and tell which new pixels lie within the old image.

    `pixels_of` takes columns and rows of the new image, and gives (2, ...): the rows and columns of the old one.
    """
    from scipy.ndimage import spline_filter1d

    splines = np.nan_to_num(image.astype(np.float32), copy=False)
    for axis in range(2):
        spline_filter1d(splines, axis=axis, output=splines, mode="mirror")
    splines = np.pad(splines, ((1, 2), (1, 2), (0, 0)), "reflect")
    values, inside = np.empty((*shape, image.shape[2]), np.float32), np.empty(shape, bool)
    for top in range(0, shape[0], _BAND):
        row, column = np.mgrid[top : min(top + _BAND, shape[0]), : shape[1]]
        _read_splines(splines, pixels_of(column, row), values[top : top + _BAND], inside[top : top + _BAND])
    return values, inside


@kernel
def _read_splines(splines: FloatArray, pixels: FloatArray, values: FloatArray, inside: BoolArray) -> None:
    """The `splines` have a rim of one before each axis, and of two after it."""
    bottom, right = splines.shape[0] - 4.0, splines.shape[1] - 4.0
    for i in range(inside.shape[0]):
        for j in range(inside.shape[1]):
            y, x = pixels[0, i, j], pixels[1, i, j]
            inside[i, j] = -0.5 <= y <= bottom + 0.5 and -0.5 <= x <= right + 0.5
            y, x = min(y, bottom) if y > 0 else 0.0, min(x, right) if x > 0 else 0.0
            down, across = _spline_weights(y - int(y)), _spline_weights(x - int(x))
            for band in range(values.shape[2]):
                total = 0.0
                for a in range(4):
                    for b in range(4):
                        total += down[a] * across[b] * splines[np.uint64(int(y) + a), np.uint64(int(x) + b), band]
                values[i, j, band] = total


@subroutine
def _spline_weights(t: float) -> tuple[float, float, float, float]:
    s = 1 - t
    return s * s * s / 6, 2 / 3 - t * t * (1 + s) / 2, 2 / 3 - s * s * (1 + t) / 2, t * t * t / 6
