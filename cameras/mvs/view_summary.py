"""A small summary of each depth map, which stays in memory: where it lies, its pixel size, and a thumbnail."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import shrink
from surfrec.cameras.mvs.depth_fusion import places_on, window_around
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.windows import Window

# Set by hand.
_THUMBNAIL_SIDE = 64  # pixels, at least
_PROBES = 64  # squares along a map's longer side, at most, which tell where its pixels fall on a grid
_MIN_SQUARE = 8  # pixels
_MARGIN_CELLS, _MARGIN_FRACTION = 16, 0.02  # around a grid, for what a square holds beside its probe
_MIN_DOWNSAMPLED_SIDE = 16  # pixels
_NORMAL_REACH = 3  # pixels to each side, from which a normal is found
_EXTENT_PERCENTILES, _EXTENT_PADDING = (0.5, 99.5), 0.2  # the range of most points, and the fraction that widens it


class ViewSummary(NamedTuple):
    """What is kept of one depth map.

    Attributes
    ----------
    points, normals : a sample of its points in the world, and their normals or NaN.
    box : the corners of a box that holds them all.
    depth, pixel, correlated : its typical depth, the size of a pixel there, and the systematic error there.
    thumbnail, camera : its colours from 0 to 1 with NaN for none, and the camera of that small image.
    probes, shape : the nearest point in each square of its pixels, about the box's first corner; and the map's shape.
    """

    points: FloatArray
    normals: FloatArray
    box: FloatArray
    depth: float
    pixel: float
    correlated: float
    thumbnail: FloatArray | None
    camera: Pinhole
    probes: FloatArray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, view: DepthMap | None, max_points: int) -> "ViewSummary | None":
        if view is None or not (known := np.flatnonzero(np.isfinite(view.depth))).size:
            return None
        row, column = np.unravel_index(known[:: len(known) // max_points + 1], view.depth.shape)
        depths, camera, thumbnail = view.depth[row, column], view.camera, None
        points, depth = camera.unproject(column, row, depths), float(np.median(depths))
        ends = (0, view.depth.shape[1]), (0, view.depth.shape[0]), (np.nanmin(view.depth), np.nanmax(view.depth))
        box = camera.unproject(*np.reshape(np.meshgrid(*ends), (3, -1)))
        if view.colours is not None:
            factor = max(min(view.colours.shape[:2]) // _THUMBNAIL_SIDE, 1)
            small = shrink(view.colours / np.float32(255), factor)
            thumbnail = np.where(small[..., 3:] > 0.999, small[..., :3], np.nan)
            camera = camera_of_colours(view).scaled(1 / factor)
        correlated = float(np.median(view.correlated[row, column]))
        side = _square_side(view.depth.shape)
        tops, lefts = (np.arange(0, size, side) for size in view.depth.shape)
        nearest = np.fmin.reduceat(np.fmin.reduceat(view.depth, lefts, 1), tops, 0)
        probes = (view.camera.unproject(lefts, tops[:, None], nearest) - box[0]).astype(np.float32)
        normals, pixel = _normals(view, row, column), depth / view.camera.matrix[0, 0]
        return cls(points, normals, box, depth, pixel, correlated, thumbnail, camera, probes, view.depth.shape)

    def shows(self, points: FloatArray) -> BoolArray:
        """Tell which of (count, 3) points lie in the view's field, and not where it has no colour."""
        shape = self.shape if self.thumbnail is None else self.thumbnail.shape[:2]
        seen = self.camera.project(points) + np.array([0.5, 0.5, 0])
        is_shown = np.all((seen > 0) & (seen < [shape[1], shape[0], np.inf]), axis=1)
        if self.thumbnail is not None:
            column, row = seen[is_shown, :2].astype(int).T
            is_shown[is_shown] = np.isfinite(self.thumbnail[row, column, 0])
        return is_shown

    def pixels_per_cell(self, grid: Grid) -> int:
        cell = grid.cell[0] * (self.depth / grid.view.matrix[0, 0] if grid.view else 1)
        return int(np.clip(cell / self.pixel + 0.25, 1, max(min(self.shape) // _MIN_DOWNSAMPLED_SIDE, 1)))

    def part_on(self, grid: Grid) -> Window | None:
        """Return the pixels that may fall on a grid, from a multiple of `pixels_per_cell` on. A tile needs few."""
        side, factor = _square_side(self.shape), self.pixels_per_cell(grid)
        places = places_on(self.probes + self.box[0], grid)[..., :2]
        margin = 2 * side / factor + _MARGIN_CELLS + _MARGIN_FRACTION * max(grid.shape)
        is_near = ((places > -margin) & (places < np.add(grid.shape, margin))).all(axis=-1)
        if (squares := window_around(np.argwhere(is_near).astype(float), is_near.shape, 1)) is None:
            return None
        down, across = (slice(span.start * side // factor * factor, span.stop * side) for span in squares)
        return down, across

    def window_on(self, grid: Grid) -> Window | None:
        """Return the cells that this view may see, if any."""
        x, y, value = grid.from_world(self.box)
        if grid.view is not None and (value <= 0).any():  # the box reaches behind that view
            return slice(0, grid.shape[0]), slice(0, grid.shape[1])
        return window_around(np.stack(grid.indices(x, y), -1), grid.shape, 1)


def _square_side(shape: tuple[int, ...]) -> int:
    return max(-(-max(shape) // _PROBES), _MIN_SQUARE)


def _normals(view: DepthMap, row: np.ndarray, column: np.ndarray) -> FloatArray:
    def beside(down: int, across: int) -> FloatArray:
        rows, columns = (
            (row + down).clip(0, view.depth.shape[0] - 1),
            (column + across).clip(0, view.depth.shape[1] - 1),
        )
        return view.camera.unproject(columns, rows, view.depth[rows, columns])

    reach = _NORMAL_REACH
    normals = np.cross(beside(reach, 0) - beside(-reach, 0), beside(0, reach) - beside(0, -reach))
    return normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)


def camera_of_colours(view: DepthMap) -> Pinhole:
    assert view.colours is not None
    down, across = np.divide(view.colours.shape[:2], view.depth.shape)
    return view.camera.scaled(across, down)


def extent_of(values: FloatArray) -> FloatArray:
    """Return the range of most values, without outliers."""
    low, high = np.percentile(values, _EXTENT_PERCENTILES)
    padding = _EXTENT_PADDING * (high - low)
    return np.clip([low - padding, high + padding], values.min(), values.max())
