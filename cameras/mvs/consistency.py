"""The geometric consistency check: a depth is kept where the neighbouring views' depth maps agree with it.

The check is like that of Schönberger et al. (2016).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec.cameras.image_filters import enlarged, enlarged_between_edges
from surfrec.cameras.mvs.blank_planes import BlankPlanes, is_precise
from surfrec.cameras.mvs.depth_problem import Depths
from surfrec.cameras.mvs.disparity_filters import without_speckles
from surfrec.cameras.mvs.tree_crowns import crowns
from surfrec.cameras.mvs.warp import transfer
from surfrec.cameras.uncertainty.multiview_sigma import depth_sigma, pose_sigma
from surfrec.geometry.pinhole import Pinhole

# Set by hand. Pixels are those of the pyramid level that matched.
_AGREEMENT = 1.2  # pixels of parallax, between a view's depth and a neighbour's
_MIN_PARALLAX = 3.0  # pixels; less is sky, or as good as infinitely far
_MIN_SPECKLE, _PIXELS_PER_SPECKLE = 20, 10_000  # the smallest patch that is kept has one pixel for this many
_SPECKLE_STEP = 2.0  # steps of the sweep between neighbours, which part two patches
_OWN_ERROR_OF_GUESS = 6  # an inferred depth's correlated sigma over its independent one, as all maps guess alike
_PLANE_STEPS = 0.3  # the sigma of a plane right beside its matches


class Confirmed(NamedTuple):
    """Sigmas in inverse depth, with NaN where the neighbours do not agree.

    `own` is independent between depth maps, and `correlated` is the pose error, which they all have.
    """

    own: FloatArray
    correlated: FloatArray


class MatchedView(NamedTuple):
    depths: Depths
    planes: BlankPlanes
    camera: Pinhole


def checked(own: MatchedView, neighbours: Sequence[MatchedView]) -> list[np.ndarray]:
    """Return the consistent depths, their own sigma, their correlated sigma, and which of them are only inferred."""
    depths, _, camera = own
    sigma, correlated = confirm(depths, [(each.depths, transfer(camera, each.camera)) for each in neighbours])
    depth = 1 / np.where(np.isfinite(sigma), depths.inverse, np.nan)
    sigma, correlated = sigma * depth**2, correlated * depth**2
    is_inferred = np.zeros(depth.shape, bool)

    def infer(where: BoolArray, guess: FloatArray, its_sigma: FloatArray) -> None:
        depth[where], correlated[where], is_inferred[where] = guess[where], its_sigma[where], True
        sigma[where] = its_sigma[where] / _OWN_ERROR_OF_GUESS

    if (planes := _confirmed_planes(own, neighbours)) is not None:
        on_plane, of_plane = planes
        infer(np.isfinite(on_plane) & (np.isnan(depth) | ~is_precise(depths)), on_plane, of_plane)
    if (domes := crowns(depths, camera, [(each.depths, each.camera) for each in neighbours])) is not None:
        crown, of_crown = domes
        infer(np.isfinite(crown) & ~(depth < crown + of_crown), crown, of_crown)
    return [depth, sigma, correlated, is_inferred]


def _confirmed_planes(own: MatchedView, neighbours: Sequence[MatchedView]) -> tuple[FloatArray, FloatArray] | None:
    """Return the depth and the sigma of the planes with which the neighbours agree, at the full size, if any."""
    inverse, relative_sigma, factor = own.planes
    planes, tallies = np.where(np.isfinite(relative_sigma), inverse, np.nan), np.zeros((4, *inverse.shape), np.float32)
    for other in neighbours:
        matrix = transfer(own.camera.scaled(1 / factor), other.camera.scaled(1 / other.planes.factor))
        _tally(planes, np.ones(planes.shape, np.uint8), np.ascontiguousarray(other.planes.inverse), matrix, tallies)
    planes[tallies[0] <= tallies[1]] = np.nan
    if np.isnan(planes).all():
        return None
    shape, step = own.depths.inverse.shape, own.depths.step
    depth = 1 / enlarged_between_edges(planes, factor, shape, _SPECKLE_STEP * factor * step)
    from_bending = depth * enlarged(relative_sigma, factor, shape) / np.float32(own.camera.matrix[0, 0])
    return depth, np.hypot(from_bending, np.float32(_PLANE_STEPS * step) * depth**2)


def confirm(own: Depths, neighbours: Sequence[tuple[Depths, FloatArray]]) -> Confirmed:
    """Check a depth map against its neighbours', each of which comes with the `transfer` matrix to its pixels."""
    inverse, tallies = own.inverse, np.zeros((4, *own.inverse.shape), np.float32)
    for neighbour, matrix in neighbours:
        _tally(
            np.ascontiguousarray(inverse),
            np.ascontiguousarray(own.pyramid_scale),
            np.ascontiguousarray(neighbour.inverse),
            matrix,
            tallies,
        )
    agreeing, contradicting, power, spread = tallies
    in_steps = np.nan_to_num(inverse / np.float32(own.step))
    valid = (agreeing > 0) & (agreeing >= contradicting)
    valid = without_speckles(in_steps, valid, max(inverse.size // _PIXELS_PER_SPECKLE, _MIN_SPECKLE), _SPECKLE_STEP)

    count = np.maximum(agreeing, 1)
    pixel = 1 / np.sqrt(np.where(valid, power / count, np.nan))  # in inverse depth
    return Confirmed(depth_sigma(own, valid, count, spread / count, pixel), pose_sigma(own) * pixel)


@kernel
def _tally(
    inverse: FloatArray, pyramid_scale: IntArray, neighbour: FloatArray, m: FloatArray, tallies: FloatArray
) -> None:
    """Count where a neighbour agrees and where it contradicts.

    Where it agrees, sum the squared rate and residual too.
    """
    for i in range(inverse.shape[0]):
        for j in range(inverse.shape[1]):
            own = inverse[i, j]
            w = m[2, 0] * j + m[2, 1] * i + m[2, 2] + m[2, 3] * own
            if not w > 1e-9:
                continue
            x = (m[0, 0] * j + m[0, 1] * i + m[0, 2] + m[0, 3] * own) / w
            y = (m[1, 0] * j + m[1, 1] * i + m[1, 2] + m[1, 3] * own) / w
            rate = np.sqrt((m[0, 3] - x * m[2, 3]) ** 2 + (m[1, 3] - y * m[2, 3]) ** 2) / w  # pixels per inverse depth
            nearer = (_read(neighbour, x, y) * w - own) * rate  # pixels by which the neighbour's surface is nearer
            allowed = _AGREEMENT * pyramid_scale[i, j]
            if abs(nearer) < allowed and own * rate > _MIN_PARALLAX * pyramid_scale[i, j]:
                tallies[0, i, j] += 1
                tallies[2, i, j] += rate**2
                tallies[3, i, j] += nearer**2
            elif nearer < -2 * allowed:  # a free-space violation; a nearer surface would only be an occlusion
                tallies[1, i, j] += 1


@subroutine
def _read(raster: FloatArray, x: float, y: float) -> float:
    """Interpolate, or take the nearest value beside a gap. Beyond the edge it is NaN."""
    if not (0 <= x < raster.shape[1] - 1 and 0 <= y < raster.shape[0] - 1):
        return np.nan
    upper, lower, j, across, down = raster[int(y)], raster[int(y) + 1], int(x), x - int(x), y - int(y)
    above, below = upper[j] + across * (upper[j + 1] - upper[j]), lower[j] + across * (lower[j + 1] - lower[j])
    between = above + down * (below - above)
    return float((lower if down > 0.5 else upper)[j + (across > 0.5)] if np.isnan(between) else between)
