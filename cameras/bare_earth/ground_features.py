"""What tells ground from objects: how each return lies among its neighbours, on its segment, and in the landscape.

The features are those of the classical ground filters, which each rely on one of them:

- the residual from a surface through the ground found so far (Kraus and Pfeifer 1998);
- the height above morphological openings (Zhang et al. 2003; Pingel, Clarke and McBride 2013);
- the steps up and down along scan lines, and round smooth segments (Sithole and Vosselman 2005).

All lengths are in metres.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel, subroutine
from surfrec._threads import thread_count

GROUND, ABOVE, BELOW = range(3)  # the columns of a table of probabilities

# These only span the sizes of things, from a car to a warehouse. The fitted weights decide what each size says.
_NEIGHBOURS = 10
_FINEST_CELL = 1.0  # of the rasters
_OBJECT_RADII = (2, 4, 8, 16, 32, 64)
_PIT_RADII = (2, 8)
_TERRAIN_RADII = (3, 8, 20)
_MEMORIES = (15, 100)  # distances over which a scan line forgets the steps that it took
_STEP_HEIGHT, _STEP_SLOPE = 0.8, 0.5  # a step is higher than the first, plus the second times its length
_SEGMENT_LIMITS = ((0.15, 0.15), (0.3, 0.5))  # the same for the borders of level segments, and of sloping ones
_SAME_SURFACE = 0.4  # the height within which a neighbour counts as lying on a return's own surface
_SMALL = 0.2  # features are linear below this size, and logarithmic above it
_ANY_HEIGHT = 1e9
_LOCAL_FEATURES = 12
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


class Returns:
    """Points, (count, 3), with one at most in any small cell. `spacing` is their usual distance."""

    def __init__(self, points: FloatArray, spacing: float) -> None:
        self._points = points - points.min(axis=0)
        self._spacing, self._cell = spacing, max(spacing, _FINEST_CELL)
        rows, columns = (self._points[:, :2] // self._cell).astype(np.int64).T
        self._shape = (int(rows.max()) + 1, int(columns.max()) + 1)
        self._cells = rows * self._shape[1] + columns
        self._neighbours = self._nearest_among(np.ones(len(points), bool))
        self._local = self._local_shape(self._neighbours)
        self._segments = [_Segments(self._points, self._neighbours, *limits) for limits in _SEGMENT_LIMITS]

    def __len__(self) -> int:
        return len(self._points)

    def features(self, probabilities: FloatArray) -> FloatArray:
        """Return (count, features), given what is believed of each return so far."""
        ground = probabilities[:, GROUND]
        is_ground, is_real = likely(ground), likely(1 - probabilities[:, BELOW])
        of_surface = self._in_surface(self._lowest(is_real))
        near_ground = self._local if is_ground.all() else self._local_shape(self._nearest_among(is_ground))
        standing, roughness = of_surface[len(_OBJECT_RADII) - 2], self._local[1]
        columns = [*self._local, *near_ground, *of_surface, *self._in_terrain(is_ground)]
        for segments in self._segments:
            columns += [*segments.borders, *map(segments.average, (ground, standing, roughness))]
        columns += [ground, probabilities[:, BELOW], ground[self._neighbours].mean(axis=1)]
        columns.append(np.full(len(self), self._spacing))
        return np.arcsinh(np.array(columns, np.float32) / np.float32(_SMALL)).T

    def planes(self, is_ground: BoolArray) -> FloatArray:
        """Return (count, 4): each return's height above the plane of the ground nearby, its two slopes, and its RMS."""
        found = np.empty((len(self), 4), np.float32)
        _fit_planes(self._points, self._nearest_among(is_ground), found)
        return found

    def _nearest_among(self, chosen: BoolArray) -> IntArray:
        """Return each return's nearest neighbours among the chosen ones, without itself. A few are repeated."""
        indices, places = np.flatnonzero(chosen).astype(np.int32), self._points[:, :2]
        tree = KDTree(places[indices], balanced_tree=False, compact_nodes=False)
        found = indices[tree.query(places, _NEIGHBOURS + 1, workers=thread_count())[1].clip(max=len(indices) - 1)]
        return np.where(chosen[:, None], found[:, 1:], found[:, :-1])

    def _local_shape(self, neighbours: IntArray) -> FloatArray:
        found = np.empty((len(self), _LOCAL_FEATURES), np.float32)
        _describe_neighbourhoods(self._points, neighbours, found)
        return found.T

    def _lowest(self, chosen: BoolArray) -> FloatArray:
        """Return a raster of the lowest chosen return in each cell, or else in the nearest cell that has one."""
        lowest = np.full(self._shape, np.inf, np.float32)
        np.minimum.at(lowest.ravel(), self._cells[chosen], self._points[chosen, 2].astype(np.float32))
        nearest = ndimage.distance_transform_edt(np.isinf(lowest), return_distances=False, return_indices=True)
        return lowest[tuple(nearest)]

    def _at_returns(self, raster: FloatArray) -> FloatArray:
        return raster.ravel()[self._cells]

    def _height_above(self, raster: FloatArray) -> FloatArray:
        return self._points[:, 2] - self._at_returns(raster)

    def _side(self, radius: float) -> int:
        return 2 * max(round(radius / self._cell), 1) + 1

    def _in_surface(self, surface: FloatArray) -> list[FloatArray]:
        """Say how far each return stands out of the surface of all returns, or sinks into it."""
        opened = [self._height_above(ndimage.grey_opening(surface, self._side(each))) for each in _OBJECT_RADII]
        # An object vanishes all at once as the window grows, and a hill little by little.
        suddenness = np.max(np.diff(opened, axis=0, prepend=0) / np.array(_OBJECT_RADII)[:, None], axis=0)
        closed = [self._height_above(ndimage.grey_closing(surface, self._side(each))) for each in _PIT_RADII]
        steps = [feature for memory in _MEMORIES for feature in self._steps_climbed(surface, memory)]
        return [*opened, suddenness, *closed, *steps]

    def _in_terrain(self, is_ground: BoolArray) -> list[FloatArray]:
        """Say how each return lies on the ground that was found so far, and how much of that is around it."""
        terrain, size = self._lowest(is_ground), self._shape[0] * self._shape[1]
        of_ground, of_all = (
            np.bincount(cells, minlength=size).reshape(self._shape).astype(np.float32)
            for cells in (self._cells[is_ground], self._cells)
        )
        found = self._steps_climbed(terrain, _MEMORIES[0])
        for side in map(self._side, _TERRAIN_RADII):
            smooth, ground_near, all_near = (
                ndimage.uniform_filter(each, side) for each in (terrain, of_ground, of_all)
            )
            relief = ndimage.morphological_gradient(smooth, 3) / (2 * self._cell)
            found += [self._height_above(smooth), self._height_above(ndimage.grey_opening(terrain, side))]
            found += [self._at_returns(ground_near) / self._at_returns(all_near), self._at_returns(relief)]
        return found

    def _steps_climbed(self, surface: FloatArray, memory: float) -> list[FloatArray]:
        """Walk toward each return from eight directions, adding up only the steps and not the slopes.

        A roof is reached by a step from all sides, a bridge from two opposite ones, and a terrace from one.
        """
        climbed, walked = np.empty((2, len(_DIRECTIONS), len(self)), np.float32), np.empty_like(surface)
        for axis, (down, across) in enumerate(_DIRECTIONS):
            length = self._cell * float(np.hypot(down, across))
            for end, sign in enumerate((1, -1)):
                limit, kept = _STEP_HEIGHT + _STEP_SLOPE * length, float(np.exp(-length / memory))
                _walk(surface, sign * down, sign * across, limit, kept, walked)
                climbed[end, axis] = self._at_returns(walked)
        from_both_ends = climbed.min(axis=0).max(axis=0)
        return [from_both_ends, *np.sort(climbed.reshape(-1, len(self)), axis=0)[1::2]]


def likely(probability: FloatArray, least: float = 0.5) -> BoolArray:
    """Mark what is at least so likely. The likeliest return always counts, so that there is something to go by."""
    return probability >= min(least, probability.max())


class _Segments:
    """Sets of returns that hang together without a step. `borders` holds their sizes, and the steps around them."""

    def __init__(self, points: FloatArray, neighbours: IntArray, height: float, slope: float) -> None:
        count = len(points)
        x, y, drop = (axis[:, None] - axis[neighbours] for axis in points.astype(np.float32).T)
        distance = np.hypot(x, y)
        is_smooth = np.abs(drop) < height + slope * distance
        starts = np.append(0, np.cumsum(is_smooth.sum(axis=1)))
        links = sparse.csr_array((np.ones(starts[-1], bool), neighbours[is_smooth], starts), (count, count))
        self._labels = connected_components(links, directed=False)[1]
        self._counts = np.bincount(self._labels)

        leaves = self._labels[neighbours] != self._labels[:, None]
        goes_down = leaves & (drop > 0)
        crossings, downward = (self._total(each.sum(axis=1)) for each in (leaves, goes_down))
        self.borders = [
            np.sqrt(self._total(distance.mean(axis=1) ** 2)),
            (downward + 1) / (crossings + 2),
            self._total(np.sum(drop * goes_down, axis=1)) / (downward + 1),
            downward / np.sqrt(self._counts[self._labels]),
        ]

    def average(self, values: FloatArray) -> FloatArray:
        return self._total(values) / self._counts[self._labels]

    def _total(self, values: FloatArray) -> FloatArray:
        return np.bincount(self._labels, values)[self._labels]


@kernel
def _walk(surface: FloatArray, down: int, across: int, limit: float, kept: float, climbed: FloatArray) -> None:
    """Sum the steps that exceed a `limit` along parallel lines. A fraction of the sum is `kept` from cell to cell."""
    rows, columns = surface.shape
    for a in range(rows):
        i = a if down >= 0 else rows - 1 - a
        for b in range(columns):
            j = b if across >= 0 else columns - 1 - b
            climbed[i, j] = 0
            if 0 <= i - down < rows and 0 <= j - across < columns:
                rise = surface[i, j] - surface[i - down, j - across]
                climbed[i, j] = max(kept * climbed[i - down, j - across] + (rise if abs(rise) > limit else 0), 0)


@subroutine
def _fit_plane(points: FloatArray, own: int, neighbours: IntArray, tolerance: float) -> tuple[float, ...]:
    """Fit a plane to a return's neighbours. The near ones count most, and those within a height of `tolerance`.

    Return how far the return lies above it, its slopes along x and y, its RMS misfit, the distance to the neighbours'
    centroid, and the fraction of the weight that the tolerance left.
    """
    total = plain = x = y = z = xx = xy = yy = xz = yz = zz = 0.0
    for other in neighbours:
        dx, dy, dz = (
            points[other, 0] - points[own, 0],
            points[other, 1] - points[own, 1],
            points[other, 2] - points[own, 2],
        )
        nearness = 1 / (dx * dx + dy * dy + _FINEST_CELL**2)
        weight = nearness / (1 + (dz / tolerance) ** 2) ** 2
        total, plain = total + weight, plain + nearness
        x, y, z = x + weight * dx, y + weight * dy, z + weight * dz
        xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
        xz, yz, zz = xz + weight * dx * dz, yz + weight * dy * dz, zz + weight * dz * dz
    x, y, z = x / total, y / total, z / total
    xx, xy, yy = xx / total - x * x, xy / total - x * y, yy / total - y * y
    xz, yz, zz = xz / total - x * z, yz / total - y * z, zz / total - z * z
    ridge = 0.01 * (xx + yy) + 1e-4  # neighbours on one line say nothing of the slope across it
    determinant = (xx + ridge) * (yy + ridge) - xy * xy
    east, north = ((yy + ridge) * xz - xy * yz) / determinant, ((xx + ridge) * yz - xy * xz) / determinant
    misfit = np.sqrt(max(zz - east * xz - north * yz, 0.0))
    return east * x + north * y - z, east, north, misfit, np.hypot(x, y), total / plain


@kernel
def _fit_planes(points: FloatArray, neighbours: IntArray, found: FloatArray) -> None:
    for own in range(len(points)):
        row = found[own]
        row[0], row[1], row[2], row[3], _, _ = _fit_plane(points, own, neighbours[own], _ANY_HEIGHT)


@kernel
def _describe_neighbourhoods(points: FloatArray, neighbours: IntArray, found: FloatArray) -> None:
    """Fill in each return's `_LOCAL_FEATURES`. The second plane keeps to the return's own side of a break line."""
    for own in range(len(points)):
        row = found[own]
        row[0], east, north, row[1], row[3], _ = _fit_plane(points, own, neighbours[own], _ANY_HEIGHT)
        row[2] = np.hypot(east, north)
        row[4], _, _, row[5], _, row[6] = _fit_plane(points, own, neighbours[own], 2 * _SAME_SURFACE)
        largest_drop, least_drop, steepest, distances, alike = -1e9, 1e9, -1e9, 0.0, 0
        for other in neighbours[own]:
            distance = np.hypot(points[other, 0] - points[own, 0], points[other, 1] - points[own, 1])
            drop = points[own, 2] - points[other, 2]
            largest_drop, least_drop = max(largest_drop, drop), min(least_drop, drop)
            steepest, distances = max(steepest, drop / (distance + _SMALL)), distances + distance
            alike += abs(drop) < _SAME_SURFACE
        row[7], row[8], row[9] = largest_drop, least_drop, steepest
        row[10], row[11] = distances / _NEIGHBOURS, alike / _NEIGHBOURS
