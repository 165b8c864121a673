"""The texture of a height field: each cell's colour is a weighted blend of the views that see it.

Occlusion is tested against each view's depth map. Exposures are balanced by a gain for each view and channel, fitted to
the views' overlaps (Brown and Lowe 2007).
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray
from surfrec._jit import kernel
from surfrec.cameras.image_filters import local_extreme, shrink
from surfrec.cameras.mvs.depth_fusion import window_around
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.cameras.mvs.view_summary import ViewSummary, camera_of_colours
from surfrec.grid import Grid
from surfrec.windows import Window

# The blend, set by hand.
_OCCLUSION_DISTANCE = 8.0  # pixel widths, beyond three sigma, by which a surface must stand before a cell to hide it
_UNKNOWN_WEIGHT, _OCCLUDED_WEIGHT = 0.02, 1e-7  # of a view that has no depth there, and of one that is occluded
_NADIR_POWER = 6  # a view's weight is this power of the cosine from straight above, where things lean least
_MIN_COSINE = 0.1  # a floor on the cosine in a view's weight, so that a grazing view still counts
_SAMPLE_STEP = 8  # cells between those that are projected to find what a view sees
_NEAR_VIEW = 0.05  # the margin around the view in that test, as a fraction of its size
_PART_MARGIN = 2  # pixels

# The gains, set by hand.
_COMPARED = 10  # nearest views, with which each one's exposure is compared
_MIN_COMMON_POINTS = 20  # that two views must both see for their exposures to be compared
_GAIN_DAMPING = 0.03  # draws the log gains toward 0, which fixes their mean
_BLACK_LEVEL = 0.01  # added to colours from 0 to 1 before their logarithm


class TextureBlend:
    """The running blend on a grid. The surface `state` must have no gaps, so that those get a colour too."""

    def __init__(self, grid: Grid, state: FloatArray, unknown_weight: float = _UNKNOWN_WEIGHT) -> None:
        self._unknown_weight = unknown_weight
        self._grid, self._world = grid, grid.world_points(*grid.centres(), 1 / state if grid.view else state)
        self._sample = self._world[::_SAMPLE_STEP, ::_SAMPLE_STEP].copy()
        self._world[~grid.inside] = np.nan
        self._sums = np.zeros((*grid.shape, 4), np.float32)

    def contribution_of(
        self, view: DepthMap, window: Window, gains: FloatArray, pixels_per_cell: int
    ) -> tuple[Window, FloatArray] | None:
        """Return the cells of a window that the view may see, and for each its weighted colour and its weight."""
        assert view.colours is not None
        if (cells := self._in_sight(view, window)) is None:
            return None
        world = np.ascontiguousarray(self._world[cells])
        seen = view.camera.project(world)
        if (part := window_around(seen[..., 1::-1], view.depth.shape, _PART_MARGIN)) is None:
            return None
        sums, corner = np.zeros((*world.shape[:2], 4), np.float32), (part[0].start, part[1].start)
        nearest = local_extreme(view.depth[part], 1, np.fmin)
        nearest, sigma = (np.ascontiguousarray(each, np.float32) for each in (nearest, view.sigma[part]))
        _weigh(seen, view.depth.shape, corner, nearest, sigma, view.camera.matrix[0, 0], self._unknown_weight, sums)
        frame, eye = self._grid.frame, self._grid.view
        above = np.append(eye.centre, 1) if eye else np.append(np.eye(3)[2] if frame is None else frame[:3, 2], 0)
        _prefer_from_above(world, view.camera.centre.copy(), above, sums)

        factor = max(int(pixels_per_cell * camera_of_colours(view).matrix[0, 0] / view.camera.matrix[0, 0]), 1)
        scales = np.divide(view.colours.shape[:2], view.depth.shape) / factor
        down, across = (
            slice(max(int(span.start * scale) - 1, 0) * factor, (int(span.stop * scale) + 2) * factor)
            for span, scale in zip(part, scales, strict=True)
        )
        colours, first = shrink(view.colours[down, across], factor), np.array([down.start, across.start]) / factor
        _paint(seen, scales, first, colours, gains / 255, sums)
        return cells, sums

    def _in_sight(self, view: DepthMap, window: Window) -> Window | None:
        """Narrow a window, by a sample of its cells, to those that project into the view or near it."""
        x, y, depth = np.moveaxis(view.camera.project(self._sample[tuple(map(_in_sample, window))]), -1, 0)
        (rows, columns), margin = view.depth.shape, _NEAR_VIEW * max(view.depth.shape)
        is_near = (depth > 0) & (x > -margin) & (y > -margin) & (x < columns + margin) & (y < rows + margin)
        places = _SAMPLE_STEP * (np.argwhere(is_near) + [span.start // _SAMPLE_STEP for span in window])
        return window_around(places.astype(float), self._grid.shape, _SAMPLE_STEP)

    def add(self, window: Window, sums: FloatArray) -> None:
        self._sums[window] += sums

    def colours(self) -> FloatArray:
        return (self._sums[..., :3] / np.where(self._sums[..., 3:] > 0, self._sums[..., 3:], np.nan)).clip(0, 1)


def _in_sample(span: slice) -> slice:
    return slice(span.start // _SAMPLE_STEP, span.stop // _SAMPLE_STEP + 1)


@kernel
def _weigh(
    seen: FloatArray,
    shape: tuple[int, ...],
    corner: tuple[int, int],
    nearest: FloatArray,
    sigma: FloatArray,
    focal: float,
    unknown_weight: float,
    sums: FloatArray,
) -> None:
    """Weigh each cell by whether the view sees it. `seen` is its column, row and depth in that view.

    The view has this `shape`. `nearest` and `sigma` are a part of its depth map, from a `corner` on.
    """
    rows, columns = shape
    for i in range(seen.shape[0]):
        for j in range(seen.shape[1]):
            across, down, depth = (seen[i, j, 0] + 0.5) / columns, (seen[i, j, 1] + 0.5) / rows, seen[i, j, 2]
            if not (depth > 0 and 0 < across < 1 and 0 < down < 1):
                continue
            at = min(int(down * rows), rows - 1) - corner[0], min(int(across * columns), columns - 1) - corner[1]
            allowance = (3 * sigma[at] if sigma[at] > 0 else 0.0) + _OCCLUSION_DISTANCE * depth / focal
            visibility = (
                _OCCLUDED_WEIGHT
                if nearest[at] < depth - allowance
                else unknown_weight
                if np.isnan(nearest[at])
                else 1.0
            )
            fading = (16 * across * (1 - across) * down * (1 - down)) ** 2  # feathering, which hides seams
            sums[i, j, 3] = visibility * fading


@kernel
def _prefer_from_above(world: FloatArray, centre: FloatArray, above: FloatArray, sums: FloatArray) -> None:
    """Raise the weight of views that look straight at the grid.

    `above` is homogeneous: a direction followed by 0, or the centre of the grid's own view followed by 1.
    """
    for i in range(world.shape[0]):
        for j in range(world.shape[1]):
            if sums[i, j, 3]:
                product = toward_squared = up_squared = 0.0
                for axis in range(3):
                    toward, up = centre[axis] - world[i, j, axis], above[axis] - above[3] * world[i, j, axis]
                    product, toward_squared, up_squared = (
                        product + toward * up,
                        toward_squared + toward**2,
                        up_squared + up**2,
                    )
                sums[i, j, 3] *= max(product / np.sqrt(toward_squared * up_squared), _MIN_COSINE) ** _NADIR_POWER


@kernel
def _paint(
    seen: FloatArray, scales: FloatArray, first: FloatArray, colours: FloatArray, gains: FloatArray, sums: FloatArray
) -> None:
    """Add the view's colours, times their weights.

    The `colours` have `scales` pixels down and across for each of the depth map's, and start at `first`.
    """
    rows, columns, _ = colours.shape
    for i in range(seen.shape[0]):
        for j in range(seen.shape[1]):
            if not sums[i, j, 3]:
                continue
            x = min(max((seen[i, j, 0] + 0.5) * scales[1] - 0.5 - first[1], 0.0), columns - 1.0)
            y = min(max((seen[i, j, 1] + 0.5) * scales[0] - 0.5 - first[0], 0.0), rows - 1.0)
            a, b = int(y), int(x)
            c, d = min(a + 1, rows - 1), min(b + 1, columns - 1)
            for band in range(3, -1, -1):
                upper = colours[a, b, band] + (x - b) * (colours[a, d, band] - colours[a, b, band])
                lower = colours[c, b, band] + (x - b) * (colours[c, d, band] - colours[c, b, band])
                level = upper + (y - a) * (lower - upper)
                sums[i, j, band] = sums[i, j, 3] * (level * gains[band] if band < 3 else level > 0.999 * 255)


def exposure_gains(summaries: Mapping[int, ViewSummary]) -> dict[int, FloatArray]:
    """Return a factor on each view's red, green and blue, with which the same points look alike in all."""
    from scipy.sparse.linalg import lsqr
    from scipy.spatial import KDTree

    views = list(summaries.values())
    middles = np.array([view.points.mean(axis=0) for view in views])
    pairs, ratios = [], []
    for own, nearest in enumerate(KDTree(middles).query(middles, range(1, min(_COMPARED, len(views)) + 1))[1]):
        colours = _log_colours(views[own], views[own].points)
        for other in nearest[nearest != own]:
            ratio = _log_colours(views[other], views[own].points) - colours
            faces_away = np.sum(views[own].normals * (views[other].camera.centre - views[own].points), axis=1) < 0
            if len(in_both := ratio[np.isfinite(ratio).all(axis=1) & ~faces_away]) >= _MIN_COMMON_POINTS:
                pairs.append((own, other))
                ratios.append(np.median(in_both, axis=0))
    logs = np.zeros((len(views), 3))
    if pairs:
        entries = np.tile([1.0, -1.0], len(pairs)), (np.repeat(np.arange(len(pairs)), 2), np.ravel(pairs))
        differences = sparse.csr_array(entries, (len(pairs), len(views)))
        logs = np.column_stack([lsqr(differences, channel, damp=_GAIN_DAMPING)[0] for channel in np.transpose(ratios)])
    return dict(zip(summaries, np.exp(logs), strict=True))


def _log_colours(view: ViewSummary, points: FloatArray) -> FloatArray:
    from scipy.ndimage import map_coordinates

    assert view.thumbnail is not None
    x, y, depth = view.camera.project(points).T
    at = np.where(depth > 0, [y, x], -9)
    colours = [map_coordinates(band, at, order=1, cval=np.nan) for band in np.moveaxis(view.thumbnail, -1, 0)]
    return np.log(np.transpose(colours) + _BLACK_LEVEL)
