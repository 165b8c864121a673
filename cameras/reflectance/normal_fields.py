"""Normal maps: their integrability, which tests their axes, and the steps in height that they imply.

Horn and Brooks (1986) give the integrability constraint.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray, robust_sigma
from surfrec.cameras.image_filters import as_raster
from surfrec.cameras.reflectance.shadows import Shadows
from surfrec.grid import Grid
from surfrec.observation_rows import differences

# Set by hand.
_JUDGED_PIXELS = 100_000  # to which a map is decimated for the tests of integrability
_MIRRORED = 0.15  # of `mirror_evidence`, above which a map is taken to be mirrored
_AGREEMENT_QUANTILE, _CURVATURE_QUANTILE = 0.8, 0.9  # at which derivatives are cut off, so that edges do not decide
_GRAZING = 0.01  # the least cosine between a normal and the line of sight

_ACROSS, _DOWN = 0, 1


@dataclass(frozen=True, eq=False)
class NormalField:
    """Unit normals on a grid, NaN where they are unknown.

    Attributes
    ----------
    noise : in radians. Where that is None or too small, it is learned from how well the normals integrate.
    variants : the name of each known cause of error, with the same normals as it would change them.
    shadows : differences in height that cast shadows give.
    blurred : by optics and by interreflection, which flatten the steep side of an edge.
    layers, notes : to keep with the surface, as for `Evidence`.
    """

    normals: FloatArray
    noise: FloatArray | float | None
    variants: Iterable[tuple[str, FloatArray]] = ()
    shadows: Shadows | None = None
    blurred: bool = False
    layers: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)


def unit_normals(vectors: FloatArray) -> FloatArray:
    """Scale vectors to a length of 1. Zero vectors become NaN."""
    length = np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None]
    return vectors / np.where(length > 0, length, np.nan)


def is_mirrored(normals: FloatArray) -> bool:
    """Tell whether normals belong to a surface only with x or y reversed."""
    stride = max(round((normals[..., 0].size / _JUDGED_PIXELS) ** 0.5), 1)
    return mirror_evidence(normals[::stride, ::stride]) > _MIRRORED


def mirror_evidence(normals: FloatArray) -> float:
    """Return −1 if the normals integrate as they are, and up to 1 if they do only when mirrored.

    The two mixed derivatives of a surface are equal, so their signs should agree.
    """
    x, y, z = np.moveaxis(normals, -1, 0)
    x_slope_along_y = (x[:-2] * z[2:] - x[2:] * z[:-2])[:, 1:-1]
    y_slope_along_x = (y[:, 2:] * z[:, :-2] - y[:, :-2] * z[:, 2:])[1:-1]
    agreement = x_slope_along_y * y_slope_along_x
    agreement = agreement[np.isfinite(agreement)]
    if not agreement.size:
        return 0.0
    limit = np.quantile(np.abs(agreement), _AGREEMENT_QUANTILE)
    agreement = agreement.clip(-limit, limit)
    return -float(agreement.sum() / (np.abs(agreement).sum() + 1e-9 * agreement.size))


def normal_derivatives(vectors: FloatArray) -> FloatArray:
    """Return (pixels, 6): `n × ∂n/∂x` and `n × ∂n/∂y`, without the edges, whose derivatives mean nothing.

    A surface's two mixed derivatives are equal. For the image's axes `right` and `up`, that is linear:
    `right · (n × ∂n/∂x) + up · (n × ∂n/∂y) = 0` (Yuille and Snow 1997).
    """
    from scipy.ndimage import gaussian_filter

    stride = max(round((np.isfinite(vectors[..., 0]).sum() / _JUDGED_PIXELS) ** 0.5), 1)
    normals = unit_normals(
        gaussian_filter(vectors[::stride, ::stride].astype(float), (1, 1, 0), radius=2, mode="constant", cval=np.nan)
    )
    along_x, along_y = np.cross(normals[1:-1, :-2], normals[1:-1, 2:]), np.cross(normals[2:, 1:-1], normals[:-2, 1:-1])
    derivatives = np.dstack([along_x, along_y]).reshape(-1, 6)
    sizes = np.linalg.norm(derivatives, axis=1)
    derivatives, sizes = derivatives[sizes > 0], sizes[sizes > 0]
    return derivatives[sizes <= np.quantile(sizes, _CURVATURE_QUANTILE)] if len(sizes) else derivatives


def typical_curl(normals: FloatArray) -> float:
    """Return how far a raster of normals is from belonging to any surface."""
    derivatives = normal_derivatives(normals)
    return robust_sigma(derivatives[:, 0] + derivatives[:, 4]) if len(derivatives) else 0.0


def misfit_of_axes(derivatives: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return six pairs of image axes' violations of integrability, from the least, and those pairs as (6, 2, 3)."""
    from scipy import linalg

    products = derivatives.T @ derivatives
    size = linalg.block_diag(products[:3, :3], products[3:, 3:]) + 1e-6 * np.trace(products) * np.eye(6)
    misfits, axes = linalg.eigh(products, size)
    return misfits, axes.T.reshape(6, 2, 3)


def lines_of_sight(grid: Grid, rows: IntArray, columns: IntArray) -> FloatArray:
    """Return vectors from these cells toward the camera, with a z of 1. An orthographic view has one for all."""
    if grid.view is None:
        return np.array([[0.0, 0, 1]])
    return grid.view.rays(*grid.coordinates(rows, columns)) * [-1, 1, 1]


class Steps:
    """The steps of a normal map: in height, or in log inverse depth times the focal length, in cells.

    Attributes
    ----------
    inside : the pixels that have a normal. They are numbered in row order.
    positions, normals, facing : for each of those, its row and column, its normal, and the cosine between that
        and the line of sight.
    first, second, axis : for each step, the pixels at its two ends, and whether it goes across or down.
    values : for each step, how far the surface rises from `first` to `second`.
    """

    def __init__(self, normals: FloatArray, grid: Grid) -> None:
        self._grid = grid
        self.inside: BoolArray = np.asarray(np.isfinite(normals).all(axis=-1)) & grid.inside
        self.positions = np.argwhere(self.inside).astype(np.int32)
        self.normals = normals[self.inside]

        number = np.cumsum(self.inside, dtype=np.int32).reshape(grid.shape) - 1
        across = self.inside[:, :-1] & self.inside[:, 1:]
        down = self.inside[:-1] & self.inside[1:]
        self.first = np.concatenate([number[:, :-1][across], number[:-1][down]])
        self.second = np.concatenate([number[:, 1:][across], number[1:][down]])
        self.axis = np.repeat(np.array([_ACROSS, _DOWN], np.int8), [across.sum(), down.sum()])

        self.focal = 1.0 if grid.view is None else float(grid.view.matrix[0, 0] / grid.cell[0])
        self._sight = lines_of_sight(grid, *self.positions.T)
        self.facing = np.maximum(np.sum(self.normals * self._sight, axis=1), _GRAZING)
        self.values = self.on_arcs(self.normals)

    @property
    def pixels(self) -> int:
        return len(self.positions)

    def on_arcs(self, normals: FloatArray) -> FloatArray:
        """Return the steps that these normals, one for each pixel inside, imply if each step is a circular arc."""
        return self._along_planes((normals[self.first] + normals[self.second]) / 2)

    def by_trapezoids(self) -> FloatArray:
        """Return the steps by the trapezoid rule. Where the two rules differ, pixels are too coarse to tell."""
        return (self._along_planes(self.normals[self.first]) + self._along_planes(self.normals[self.second])) / 2

    def bends(self) -> FloatArray:
        """Return the angle, roughly, between the normals at the two ends of each step."""
        return np.linalg.norm(self.normals[self.first] - self.normals[self.second], axis=1)

    def angles(self) -> tuple[FloatArray, FloatArray]:
        """Return the slope along each step, in radians, at its first end and at its second."""
        before, after = (np.arctan(self._along_planes(self.normals[end])) for end in (self.first, self.second))
        return before, after

    def rises(self, surface: FloatArray) -> FloatArray:
        """Return the steps that a surface, with one value for each pixel inside, really takes."""
        return surface[self.second] - surface[self.first]

    def between_pixels(self) -> sparse.csr_array:
        """Return the same differences as rows over the pixels inside."""
        return differences(self.first, self.second, self.pixels)

    def rows(self) -> sparse.csr_array:
        """Return them as rows over the grid's cells."""
        cells = np.flatnonzero(self.inside)
        return differences(cells[self.first], cells[self.second], self._grid.size)

    def raster(self, values: FloatArray) -> FloatArray:
        return as_raster(values, self.inside)

    def by_axis(self, values: FloatArray) -> FloatArray:
        """Return (2, rows, columns) around the subject: the steps' values across and down, at their first pixels."""
        places = self.positions - self.positions.min(axis=0)
        rasters = np.full((2, *places.max(axis=0) + 1), np.nan, np.float32)
        rasters[(self.axis, *places[self.first].T)] = values
        return rasters

    def _along_planes(self, normals: FloatArray) -> FloatArray:
        """Return the steps along planes with these normals, one for each step."""
        if self._grid.view is None:
            width, height = self._grid.spacing
            tilt = np.where(self.axis == _ACROSS, -normals[:, 0], normals[:, 1] * height / width)
            return tilt / np.maximum(normals[:, 2], _GRAZING)
        # On a plane, inverse depth is in proportion to the normal times the line of sight.
        before = np.einsum("ij,ij->i", normals, self._sight[self.first])
        after = np.einsum("ij,ij->i", normals, self._sight[self.second])
        return 2 * self.focal * (after - before) / np.maximum(after + before, 2 * _GRAZING)
