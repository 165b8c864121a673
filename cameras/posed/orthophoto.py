"""The colour of each cell, blended from the views that see it, with their exposures evened out."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray
from surfrec.cameras._images import local_extreme, shrink
from surfrec.cameras.posed.depth_maps import DepthMap
from surfrec.cameras.posed.draping import Window, pixels_per_cell
from surfrec.cameras.posed.survey import Glimpse, camera_of_colours
from surfrec.grid import Grid

_COMPARED = 10  # nearest views, with which each one's exposure is compared
_HIDING = 4.0  # pixels' widths, beyond three sigma, by which a nearer surface must stand before a cell to hide it
_UNSURE, _HIDDEN = 0.02, 1e-7  # the weights of a view that has no depth there, and of one that sees something else
_PREFERENCE = 6  # the power of the cosine by which views from straight above count more; they lean least


class Orthophoto:
    """`state` has no gaps, so that those get a colour too."""

    def __init__(self, grid: Grid, state: FloatArray) -> None:
        self._grid, self._state = grid, state
        self._sums = np.zeros((*grid.shape, 4), np.float32)

    def share_of(self, view: DepthMap, window: Window, gains: FloatArray) -> tuple[tuple[np.ndarray, ...], FloatArray]:
        """Return the cells that a view sees, and for each its weighted colour and its weight."""
        from scipy.ndimage import map_coordinates

        assert view.colours is not None
        grid, (rows, columns) = self._grid, np.nonzero(self._grid.inside[window])
        rows, columns = rows + window[0].start, columns + window[1].start
        state = self._state[rows, columns]
        world = grid.world_points(*grid.coordinates(rows, columns), 1 / state if grid.view else state)
        x, y, depth = view.camera.project(world).T
        across, down = (x + 0.5) / view.depth.shape[1], (y + 0.5) / view.depth.shape[0]
        seen = np.flatnonzero((depth > 0) & (np.minimum(across, down) > 0) & (np.maximum(across, down) < 1))
        world, x, y, depth, across, down = (each[seen] for each in (world, x, y, depth, across, down))

        weight = (16 * across * (1 - across) * down * (1 - down)) ** 2  # views fade toward their edges, to hide seams
        weight *= _visibility(view, x, y, depth) * self._squareness(view, world) ** _PREFERENCE
        camera = camera_of_colours(view)
        factor = max(int(pixels_per_cell(view, grid) * camera.matrix[0, 0] / view.camera.matrix[0, 0]), 1)
        at = camera.scaled(1 / factor).project(world)[:, 1::-1].T
        bands = (shrink(view.colours[..., band] / np.float32(255), factor) for band in range(4))
        *colours, shown = (map_coordinates(band, at, order=1, mode="nearest") for band in bands)
        weight *= shown > 0.999
        return (rows[seen], columns[seen]), np.column_stack([*(colours * gains[:, None] * weight), weight])

    def add(self, cells: tuple[np.ndarray, ...], sums: FloatArray) -> None:
        self._sums[cells] += sums

    def colours(self) -> FloatArray:
        return (self._sums[..., :3] / np.where(self._sums[..., 3:] > 0, self._sums[..., 3:], np.nan)).clip(0, 1)

    def _squareness(self, view: DepthMap, world: FloatArray) -> FloatArray:
        frame = self._grid.frame
        above = self._grid.view.centre - world if self._grid.view else np.eye(3)[2] if frame is None else frame[:3, 2]
        toward = view.camera.centre - world
        lengths = np.linalg.norm(toward, axis=-1) * np.linalg.norm(above, axis=-1)
        return (np.sum(toward * above, axis=-1) / lengths).clip(0.1)


def _visibility(view: DepthMap, x: FloatArray, y: FloatArray, depth: FloatArray) -> FloatArray:
    at = (
        np.rint(y).astype(int).clip(0, view.depth.shape[0] - 1),
        np.rint(x).astype(int).clip(0, view.depth.shape[1] - 1),
    )
    nearest = local_extreme(view.depth, 1, np.fmin)[at]
    allowance = 3 * np.nan_to_num(view.sigma[at]) + 2 * _HIDING * depth / view.camera.matrix[0, 0]
    return np.where(nearest < depth - allowance, _HIDDEN, np.where(np.isnan(nearest), _UNSURE, 1))


def exposure_gains(glimpses: Mapping[int, Glimpse]) -> dict[int, FloatArray]:
    """Return a factor on each view's red, green and blue, with which the same points look alike in all."""
    from scipy.sparse.linalg import lsqr
    from scipy.spatial import KDTree

    views = list(glimpses.values())
    middles = np.array([view.points.mean(axis=0) for view in views])
    pairs, ratios = [], []
    for own, nearest in enumerate(KDTree(middles).query(middles, range(1, min(_COMPARED, len(views)) + 1))[1]):
        colours = _log_colours(views[own], views[own].points)
        for other in nearest[nearest != own]:
            ratio = _log_colours(views[other], views[own].points) - colours
            faces_away = np.sum(views[own].normals * (views[other].camera.centre - views[own].points), axis=1) < 0
            if len(shared := ratio[np.isfinite(ratio).all(axis=1) & ~faces_away]) >= 20:
                pairs.append((own, other))
                ratios.append(np.median(shared, axis=0))
    logs = np.zeros((len(views), 3))
    if pairs:
        entries = np.tile([1.0, -1.0], len(pairs)), (np.repeat(np.arange(len(pairs)), 2), np.ravel(pairs))
        differences = sparse.csr_array(entries, (len(pairs), len(views)))
        logs = np.column_stack([lsqr(differences, channel, damp=0.03)[0] for channel in np.transpose(ratios)])
    return dict(zip(glimpses, np.exp(logs), strict=True))


def _log_colours(view: Glimpse, points: FloatArray) -> FloatArray:
    from scipy.ndimage import map_coordinates

    assert view.thumbnail is not None
    x, y, depth = view.camera.project(points).T
    at = np.where(depth > 0, [y, x], -9)
    colours = [map_coordinates(band, at, order=1, cval=np.nan) for band in np.moveaxis(view.thumbnail, -1, 0)]
    return np.log(np.transpose(colours) + 0.01)
