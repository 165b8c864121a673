"""Depth maps for poses that were adjusted after the matching, as to control points, without matching again."""

from collections.abc import Sequence

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.image_block import Observations, triangulated
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.geometry.lenses import Lens
from surfrec.geometry.pinhole import Pinhole

# Set by hand.
_SAMPLE = 3000  # pixels that are re-triangulated, to fit the change of a depth map
_EDGE = 3.0  # sigmas between a pixel's own depth and the interpolated one, beyond which it lies on an edge
_TABLE_SIDE = 257  # points, of the table through which a lens's distortion is inverted


def retriangulated(
    view: DepthMap,
    shapes: Sequence[tuple[int, int]],
    before: Sequence[Pinhole],
    after: Sequence[Pinhole],
    target: tuple[Pinhole, tuple[int, int]],
) -> list[np.ndarray]:
    """Carry a depth map over to adjusted poses and lenses. Return its depth, two sigmas, and where it is inferred.

    A depth stands for a match between photographs, which holds whatever the cameras are. So a sample of the matches is
    triangulated again, and the smooth change in depth that this gives is applied to the whole map.

    The lists hold the shapes and the distorted cameras of the photograph, and then of its source views. `target` is the
    undistorted camera and the shape of the result.
    """
    from scipy.ndimage import map_coordinates

    row, column = np.indices(target[1])
    in_photograph = Lens.of_opencv(after[0].distortion).pixels_of(target[0].rays(column, row), after[0].matrix)
    places = np.nan_to_num(_without_distortion(in_photograph, before[0], view.camera, shapes[0]), nan=-9)
    depth, sigma, correlated = (map_coordinates(each, places, order=0, cval=np.nan) for each in view[:3])
    between = map_coordinates(view.depth, places, order=1, cval=np.nan)
    depth = np.where(np.abs(between - depth) < _EDGE * sigma, between, depth)

    factors = _fitted_change(view, shapes, before, after)
    terms = _terms(view, places[0], places[1], depth)
    inverse = sum(factor * term for factor, term in zip(factors, terms, strict=True))
    stretch = 1 / np.where(inverse > 0, inverse * depth, np.nan)
    is_inferred = (
        np.zeros(depth.shape, bool) if view.is_inferred is None else map_coordinates(view.is_inferred, places, order=0)
    )
    return [*(np.array([depth, sigma, correlated]) * stretch).astype(np.float32), is_inferred]


def _without_distortion(pixels: FloatArray, lens: Pinhole, undistorted: Pinhole, shape: tuple[int, int]) -> FloatArray:
    """Take (2, ...) rows and columns of a photograph to its undistorted image, through a coarse table."""
    from scipy.ndimage import map_coordinates

    count, ends = _TABLE_SIDE, np.reshape(shape, (2, 1, 1))
    row, column = np.mgrid[0 : 1 : count * 1j, 0 : 1 : count * 1j] * ends - 0.5
    table = (lens.rays(column, row) @ undistorted.matrix.T)[..., 1::-1]
    at = np.nan_to_num((pixels + 0.5) / ends * (count - 1), nan=-9)
    return np.array([map_coordinates(table[..., axis], at, order=1, cval=np.nan) for axis in range(2)])


def _fitted_change(
    view: DepthMap, shapes: Sequence[tuple[int, int]], before: Sequence[Pinhole], after: Sequence[Pinhole]
) -> FloatArray:
    """Return the factors on the `_terms` that give the new inverse depth."""
    known = np.flatnonzero(np.isfinite(view.depth))
    row, column = np.unravel_index(known[:: len(known) // _SAMPLE + 1], view.depth.shape)
    depth = view.depth[row, column]
    points, seen = view.camera.unproject(column, row, depth), []
    for number, (camera, shape) in enumerate(zip(before, shapes, strict=True)):
        rays = (points - camera.centre) @ camera.pose[:3, :3]
        pixels = Lens.of_opencv(camera.distortion).pixels_of(rays, camera.matrix).T
        inside = np.flatnonzero(((pixels > -1) & (pixels < shape)).all(axis=1))
        seen.append((np.full(len(inside), number), inside, pixels[inside, ::-1]))
    observations = Observations(*map(np.concatenate, zip(*seen, strict=True)))
    new_depth = after[0].project(triangulated(list(after), observations, len(points)))[:, 2]
    used = (np.bincount(observations.points, minlength=len(points)) > 1) & (new_depth > 0)
    terms = np.column_stack(_terms(view, row[used], column[used], depth[used]))
    sizes = np.linalg.norm(terms, axis=0) + 1e-300
    return np.linalg.lstsq(terms / sizes, 1 / new_depth[used], rcond=1e-6)[0] / sizes


def _terms(view: DepthMap, row: FloatArray, column: FloatArray, depth: FloatArray) -> list[FloatArray]:
    """Return the basis of the change. A new distortion adds a cubic to the parallax, and a new baseline scales it."""
    x, y = 2 * column / view.depth.shape[1] - 1, 2 * row / view.depth.shape[0] - 1
    plain = [np.ones(x.shape), x, y, x * x, x * y, y * y]
    return [*plain, *(x * each for each in plain[3:]), y * plain[5], *(each / depth for each in plain)]
