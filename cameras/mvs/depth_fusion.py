"""Depth-map fusion on a grid: each map is rasterized as a triangle mesh with a z-buffer, and the maps are averaged.

The average is weighted by inverse variance, over the maps that agree. `LayeredFusion` finds those by clustering, one
map at a time, and so suits any number of views. `fuse_about_median` takes a few satellite maps at once. A whole object
has no grid, and is fused in voxels by `solids/tsdf/`.

Merrell et al. (2007) describe fusion of this kind.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_bands
from surfrec.cameras.image_filters import box_mean, mean_where, shrink
from surfrec.cameras.mvs.depth_maps import DepthMap
from surfrec.cameras.mvs.disparity_filters import without_speckles
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.windows import Window

# The rasterization, set by hand.
_MAX_SLOPE = 8.0  # depth over width between neighbouring pixels; more is a discontinuity
_MIN_COVERAGE = 0.45  # the fraction of a square of pixels that must have a depth, when a map is downsampled
_MAX_TRIANGLE = 1e4  # twice its area, in cells
_SLOPE_ERROR = 0.3  # of a depth's error in height, which stays even where the error runs along the surface

# The clustering, set by hand.
_LAYERS = 3  # surfaces that a cell keeps apart, such as a roof and the ground under its eaves
_AGREEMENT = 3.0  # sigmas, within which a height joins a layer
_MAX_CORRELATED, _MAX_SLOPE_ALLOWANCE = 3, 6  # sigmas: the most that correlated error, and slope, add to that
_MIN_LAYER_FRACTION = 0.3  # of the maps in a cell's fullest layer; a layer with fewer is an outlier
_MIN_DOUBTFUL_FRACTION = 0.1  # the same, for a higher layer that is left out but may be real
_MIN_SPECKLE, _SURROUNDED = 8, 0.3  # cells of a patch that stays, and the fraction of kept ones around one that goes
_EXCESS_RADIUS = 3  # cells, over which scatter beyond the stated sigmas is averaged
_MEDIAN_AGREEMENT = 6.0  # times the correlated error, which makes about a pixel

_COUNT, _WEIGHT, _MEAN, _SCATTER, _TOLERANCE, _CORRELATED, _MEASURED = range(7)  # what a layer holds


class RasterizedMap(NamedTuple):
    """One depth map on a window of a grid, in the unit of its state. `lost` is the fraction that faced away."""

    window: Window
    state: FloatArray
    sigma: FloatArray
    correlated: FloatArray
    slope: FloatArray  # per cell
    measured: FloatArray  # 1, or 0 where the depth is only inferred
    lost: float


def rasterize_depth_map(view: DepthMap, grid: Grid, part: Window, factor: int) -> RasterizedMap | None:
    """Rasterize a `part` of a depth map, downsampled by `factor`, on a grid. Return None if it misses the grid.

    Each cell takes the triangle that is nearest the cameras.
    """
    known = np.isfinite(view.depth[part])
    coverage = shrink(known.astype(np.float32), factor)
    coverage[coverage < _MIN_COVERAGE] = np.nan
    inverse, sigma, correlated = (
        shrink(np.where(known, each, 0), factor) / coverage
        for each in (1 / view.depth[part], view.sigma[part], view.correlated[part])
    )
    camera, (row, column) = view.camera.scaled(1 / factor), np.ogrid[: coverage.shape[0], : coverage.shape[1]]
    pixels, depth = (column + part[1].start // factor, row + part[0].start // factor), 1 / inverse.astype(float)
    if grid.view is None and not any(camera.distortion):
        places, errors = _along_straight_rays(camera, grid, pixels, depth, sigma)
    else:
        places, moved = (places_on(camera.unproject(*pixels, each), grid) for each in (depth, depth + sigma))
        errors = moved - places
    is_inferred = None if view.is_inferred is None else shrink(view.is_inferred[part], factor) > 0.5 * coverage
    steepest = _MAX_SLOPE / camera.matrix[0, 0]
    return rasterize_points(grid.shape, places, errors, correlated / sigma, np.log(depth), steepest, is_inferred)


def _along_straight_rays(
    camera: Pinhole, grid: Grid, pixels: tuple[IntArray, IntArray], depth: FloatArray, sigma: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the pixels' places on a flat grid, and how one sigma moves them. Without distortion, rays are linear."""
    far, side = float(np.nanmax(depth, initial=1e-9)), float(camera.matrix[0, 0])  # long steps lose no digits
    centre, ahead, across, down = places_on(
        camera.unproject([0, 0, side, 0], [0, 0, 0, side], [0, far, far, far]), grid
    )
    places, errors = np.empty((2, *depth.shape, 3))
    rays = np.array([(across - ahead) / side, (down - ahead) / side, ahead - centre]) / far
    _follow_rays(centre, rays, pixels[0].ravel(), pixels[1].ravel(), depth, sigma, places, errors)
    return places, errors


@kernel
def _follow_rays(
    centre: FloatArray,
    rays: FloatArray,
    columns: IntArray,
    rows: IntArray,
    depth: FloatArray,
    sigma: FloatArray,
    places: FloatArray,
    errors: FloatArray,
) -> None:
    """Fill in the places and their errors.

    `rays` holds a ray's change per column and per row, and the first pixel's ray.
    """
    for i in range(len(rows)):
        for j in range(len(columns)):
            for axis in range(3):
                ray = rays[0, axis] * columns[j] + rays[1, axis] * rows[i] + rays[2, axis]
                places[i, j, axis], errors[i, j, axis] = centre[axis] + ray * depth[i, j], ray * sigma[i, j]


def rasterize_points(
    shape: tuple[int, int],
    places: FloatArray,
    errors: FloatArray,
    correlated: FloatArray,
    levels: FloatArray,
    jump: float,
    is_inferred: BoolArray | None = None,
) -> RasterizedMap | None:
    """Join the points of an image's pixels into triangles, and rasterize those.

    `places` is each point's row, column and state, and `errors` is how one sigma would move it. `correlated` is the
    correlated error, in such sigmas. Neighbours whose `levels` differ by over `jump` are not joined.
    """
    if (window := window_around(places, shape, 1)) is None:
        return None
    corner = window[0].start, window[1].start
    rasters, areas = np.full((5, *(span.stop - span.start for span in window)), np.nan), np.zeros(2)
    ratio, is_measured = correlated.astype(float), np.ones(levels.shape, bool) if is_inferred is None else ~is_inferred
    _rasterize(np.ascontiguousarray(places), corner, errors, levels, ratio, is_measured, jump, rasters, areas)
    state, sigma, correlated, slope, measured = rasters
    return RasterizedMap(window, state, sigma, correlated, slope, measured, lost=float(areas[1] / max(areas.sum(), 1)))


def window_around(places: FloatArray, shape: tuple[int, ...], margin: int) -> Window | None:
    """Return the part of a raster that the box around some rows and columns covers, if any. NaN is passed over."""
    least, most = np.full(2, np.inf), np.full(2, -np.inf)
    _widen_bounds(places.reshape(-1, places.shape[-1]), least, most)
    first = np.floor(least.clip(-1e9, 1e9) - margin).clip(0).astype(int)
    stop = np.ceil(most.clip(-1e9, 1e9) + margin + 1).clip(max=shape[:2]).astype(int)
    return (slice(first[0], stop[0]), slice(first[1], stop[1])) if (first < stop).all() else None


@kernel
def _widen_bounds(places: FloatArray, least: FloatArray, most: FloatArray) -> None:
    for k in range(len(places)):
        for axis in range(2):
            if places[k, axis] < least[axis]:
                least[axis] = places[k, axis]
            if places[k, axis] > most[axis]:
                most[axis] = places[k, axis]


def places_on(points: FloatArray, grid: Grid) -> FloatArray:
    """Return the row, the column and the state of points in the world."""
    x, y, value = grid.from_world(points)
    return np.stack([*grid.indices(x, y), value if grid.view is None else 1 / np.where(value > 0, value, np.nan)], -1)


@kernel
def _rasterize(
    places: FloatArray,
    corner: tuple[int, int],
    errors: FloatArray,
    levels: FloatArray,
    ratio: FloatArray,
    is_measured: BoolArray,
    limit: float,
    out: FloatArray,
    areas: FloatArray,
) -> None:
    """Draw the triangles into `out` with a z-buffer. `areas` counts those that are kept, and those that face away."""
    for i in range(places.shape[0] - 1):
        for j in range(places.shape[1] - 1):
            for half in range(2):
                p, q, r, s, t, u = i + half, j + half, i + half, j + 1 - half, i + 1 - half, j + half
                if not (abs(levels[r, s] - levels[p, q]) < limit and abs(levels[t, u] - levels[p, q]) < limit):
                    continue
                y, x, z = places[p, q, 0], places[p, q, 1], places[p, q, 2]
                y1, x1, z1 = places[r, s, 0] - y, places[r, s, 1] - x, places[r, s, 2] - z
                y2, x2, z2 = places[t, u, 0] - y, places[t, u, 1] - x, places[t, u, 2] - z
                area, y, x = x1 * y2 - x2 * y1, y - corner[0], x - corner[1]
                if not (-9 < y < out.shape[1] + 8 and -9 < x < out.shape[2] + 8 and np.isfinite(z1 + z2)):
                    continue
                areas[0 if area > 0 else 1] += 1
                if not 0 < area < _MAX_TRIANGLE:  # it faces away, or is stretched beyond use
                    continue
                across, down = (z1 * y2 - z2 * y1) / area, (z2 * x1 - z1 * x2) / area
                off = errors[p, q, 2] - across * errors[p, q, 1] - down * errors[p, q, 0]
                sigma = np.sqrt(off**2 + (_SLOPE_ERROR * errors[p, q, 2]) ** 2)
                top, bottom = (
                    max(int(np.ceil(y + min(0.0, y1, y2))), 0),
                    min(int(y + max(0.0, y1, y2)), out.shape[1] - 1),
                )
                left, right = (
                    max(int(np.ceil(x + min(0.0, x1, x2))), 0),
                    min(int(x + max(0.0, x1, x2)), out.shape[2] - 1),
                )
                for a in range(top, bottom + 1):
                    for b in range(left, right + 1):
                        v, w = ((b - x) * y2 - (a - y) * x2) / area, ((a - y) * x1 - (b - x) * y1) / area
                        if min(v, w) >= -1e-6 and v + w <= 1 + 1e-6 and not z + v * z1 + w * z2 <= out[0, a, b]:
                            out[0, a, b], out[1, a, b] = z + v * z1 + w * z2, sigma
                            out[2, a, b], out[3, a, b] = sigma * ratio[p, q], np.sqrt(across**2 + down**2)
                            out[4, a, b] = is_measured[p, q]


class FusedSurface(NamedTuple):
    """The fused surface in each cell, or NaN.

    Attributes
    ----------
    views : how many maps measured it, which is 0 where it is only inferred.
    sigma : of that average, with whatever spread between the maps their own sigmas do not explain.
    correlated : the systematic error of those maps.
    above : the height over it of something that too few maps saw for it to be kept, such as a rail, or 0.
    hidden : the fraction of all depths that faced away, or lay behind this surface.
    """

    state: FloatArray
    views: IntArray
    sigma: FloatArray
    correlated: FloatArray
    above: FloatArray
    hidden: float

    def within(self, window: Window) -> "FusedSurface":
        state, views, sigma, correlated, above = (each[window] for each in self[:-1])
        return FusedSurface(state, views, sigma, correlated, above, self.hidden)

    def without_speckles(self, jump: float) -> "FusedSurface":
        """Make gaps of the few cells that stand apart from all around them, as along a roof's edge.

        One of them may be a pole, so its height stays in `above`.
        """
        is_known = np.isfinite(self.state)
        is_kept = without_speckles(self.state, is_known, _MIN_SPECKLE, jump)
        around = mean_where(is_kept, self.state, 2)
        is_speckle = is_known & ~is_kept & (box_mean(is_kept.astype(np.float32), 2) > _SURROUNDED)
        state, sigma, correlated = (
            np.where(is_speckle, np.nan, each) for each in (self.state, self.sigma, self.correlated)
        )
        above = np.where(is_speckle, (self.state - around).clip(0), self.above)
        return FusedSurface(state, self.views * ~is_speckle, sigma, correlated, above, self.hidden)


class LayeredFusion:
    """Clusters the maps' heights into a few layers in each cell. Its memory does not grow with the number of maps."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._layers = np.zeros((*shape, _LAYERS, 7))
        self._offered = 0.0

    def add(self, rasterized: RasterizedMap) -> None:
        # Most of the correlated error moves all maps together, so only a part of it can separate them.
        apart = np.hypot(rasterized.sigma, np.minimum(rasterized.correlated, _MAX_CORRELATED * rasterized.sigma))
        tolerance = _AGREEMENT * apart + np.minimum(rasterized.slope, _MAX_SLOPE_ALLOWANCE * rasterized.sigma)
        top, left = (span.start for span in rasterized.window)
        _, state, sigma, correlated, _, measured, _ = rasterized
        _add_to_layers(state, sigma, correlated, measured, tolerance, top, left, self._layers)
        self._offered += np.count_nonzero(rasterized.sigma > 0) / max(1 - rasterized.lost, 0.01)

    def top_layer(self) -> FusedSurface:
        """Return the highest layer in each cell that is not an outlier."""
        chosen = np.empty((self._layers.shape[3] + 1, *self._layers.shape[:2]))
        in_bands(_choose_layers, len(self._layers), self._layers, chosen)
        count, weight, mean, scatter, _, correlated, measured, above = chosen
        weight = np.where(count > 0, weight, np.nan)
        excess = (scatter / np.maximum(count - 1, 1) - 1) * count / weight  # the variance of one map, beyond its own
        sigma = np.sqrt(1 / weight + mean_where(count > 1, excess, _EXCESS_RADIUS).clip(0) / np.maximum(count, 1))
        hidden = 1 - count.sum() / self._offered if self._offered else 0.0
        return FusedSurface(
            np.where(count > 0, mean, np.nan),
            measured.astype(np.int32),
            sigma,
            correlated / weight,
            above,
            float(hidden),
        )


@kernel
def _add_to_layers(
    state: FloatArray,
    sigma: FloatArray,
    correlated: FloatArray,
    measured: FloatArray,
    tolerance: FloatArray,
    top: int,
    left: int,
    layers: FloatArray,
) -> None:
    """Add each height to the fullest layer that it agrees with, or else start one in place of a lone height."""
    for i in range(state.shape[0]):
        for j in range(state.shape[1]):
            if not sigma[i, j] > 0:
                continue
            cell, value, weight = layers[top + i, left + j], state[i, j], sigma[i, j] ** -2
            chosen, weakest = -1, 0
            for k in range(_LAYERS):
                if cell[k, _COUNT] and abs(value - cell[k, _MEAN]) < max(tolerance[i, j], cell[k, _TOLERANCE]):
                    chosen = k if chosen < 0 or cell[k, _COUNT] > cell[chosen, _COUNT] else chosen
                weakest = k if cell[k, _COUNT] < cell[weakest, _COUNT] else weakest
            if chosen < 0:
                if cell[weakest, _COUNT] > 1:
                    continue
                chosen, cell[weakest, :] = weakest, 0.0
                cell[chosen, _MEAN], cell[chosen, _TOLERANCE] = value, tolerance[i, j]
            layer = cell[chosen]
            step, total = value - layer[_MEAN], layer[_WEIGHT] + weight
            layer[_SCATTER] += weight * layer[_WEIGHT] / total * step**2
            layer[_COUNT], layer[_WEIGHT] = layer[_COUNT] + 1, total
            layer[_MEAN] += step * weight / total
            layer[_TOLERANCE] = min(layer[_TOLERANCE], tolerance[i, j])
            layer[_CORRELATED] += weight * correlated[i, j]
            layer[_MEASURED] += measured[i, j]


@kernel
def _choose_layers(start: int, stop: int, layers: FloatArray, chosen: FloatArray) -> None:
    for i in range(start, stop):
        for j in range(layers.shape[1]):
            cell, most, best, highest = layers[i, j], 0.0, 0, -np.inf
            for k in range(_LAYERS):
                most = max(most, cell[k, _COUNT])
            for k in range(_LAYERS):
                if cell[k, _COUNT] >= max(min(most, 2), _MIN_LAYER_FRACTION * most, 1) and cell[k, _MEAN] > highest:
                    best, highest = k, cell[k, _MEAN]
            for field in range(cell.shape[1]):
                chosen[field, i, j] = cell[best, field]
            chosen[-1, i, j] = 0
            for k in range(_LAYERS):
                if cell[k, _MEASURED] > _MIN_DOUBTFUL_FRACTION * most:
                    chosen[-1, i, j] = max(chosen[-1, i, j], cell[k, _MEAN] - highest)


class MedianFusion(NamedTuple):
    """The fusion of a few height maps, with NaN where none has a height.

    Attributes
    ----------
    views : how many maps agree.
    sigma : of their average, by their own sigmas.
    correlated : their systematic error.
    spread : the RMS distance of all the maps from it, including those that disagree.
    """

    heights: FloatArray
    views: FloatArray
    sigma: FloatArray
    correlated: FloatArray
    spread: FloatArray


def fuse_about_median(heights: FloatArray, sigma: FloatArray, correlated: FloatArray) -> MedianFusion:
    """Average the maps that agree with their median. Each argument is (maps, rows, columns).

    Of two middle values the median is the lower, since matching fattens roofs.
    """
    count = np.isfinite(heights).sum(axis=0)
    median = np.take_along_axis(np.sort(heights, axis=0), ((count - 1) // 2).clip(0)[None], axis=0)[0]
    away = heights - median
    agrees = np.abs(away) < _MEDIAN_AGREEMENT * correlated
    weights = np.where(agrees, sigma**-2, 0)
    total = np.where(count > 0, weights.sum(axis=0), np.nan)
    shift = np.nansum(weights * away, axis=0) / total
    spread = np.sqrt(np.nansum((away - shift) ** 2, axis=0) / np.where(count > 0, count, np.nan))
    views = np.where(count > 0, agrees.sum(axis=0), np.nan)
    return MedianFusion(median + shift, views, total**-0.5, np.nansum(weights * correlated, axis=0) / total, spread)
