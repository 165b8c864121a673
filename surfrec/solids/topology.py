"""Mesh connectivity and what follows from it: normals, areas, boundaries, components and Laplacian smoothing."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._threads import in_bands

_BANDS = 4
_RATE = np.float32(0.85)  # of a step of diffusion; up to 1 is stable


class Adjacency:
    """The adjacency of a mesh's vertices. `is_boundary` marks those on its boundary."""

    def __init__(self, faces: IntArray, count: int) -> None:
        self.faces, self.count = faces, count
        starts = np.append(0, np.cumsum(np.bincount(faces.ravel(), minlength=count))).astype(np.int32)
        following, preceding = np.empty((2, faces.size), np.int32)
        _list_corners(faces, starts[:-1].copy(), following, preceding)
        self._starts, neighbours = np.zeros(count + 1, np.int32), np.empty(2 * faces.size, np.int32)
        _list_neighbours(starts, following, preceding, self._starts, neighbours)
        self._neighbours = neighbours[: self._starts[-1]]
        self.is_boundary: BoolArray = np.diff(self._starts) > np.diff(starts)  # elsewhere triangles form a ring

    def blurred(self, values: FloatArray, steps: int) -> FloatArray:
        """Average (vertices, up to four bands) over about as far as `steps / 2` edges reach.

        Each step of diffusion is extrapolated from the one before, which saves most of them.
        That makes a box filter, so it is done twice.
        """
        given = np.reshape(values, (self.count, -1))
        values, before = np.zeros((2, self.count, _BANDS), np.float32)
        values[:, : given.shape[1]] = given
        for step in [*range(steps)] * 2:
            momentum = np.float32((4 * step + 2) / (2 * step + 3))
            in_bands(_diffuse, self.count, self._starts, self._neighbours, momentum, step == 0, values, before)
            values, before = before, values
        return values[:, : given.shape[1]]

    def pieces(self, among: BoolArray | None = None) -> IntArray:
        """Return the number of each vertex's connected component, optionally `among` some vertices only."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        links = sparse.csr_array((np.ones(len(self._neighbours)), self._neighbours, self._starts), (self.count,) * 2)
        if among is not None:
            links = links.multiply(among).multiply(among[:, None]).tocsr()
            links.eliminate_zeros()
        # SciPy's search for strong components is faster, but never ends if an edge is listed twice, as at a pinch.
        return connected_components(links, directed=False)[1]


def area_vectors(points: FloatArray, faces: IntArray) -> FloatArray:
    """Return (vertices, 3): a third of each adjoining triangle's area, along its normal."""
    vectors = np.zeros(points.shape, points.dtype)
    _sum_areas(np.ascontiguousarray(points), faces, vectors)
    return vectors


def opposite_half_edges(faces: IntArray) -> IntArray:
    """Return (faces, 3): for the edge from each corner to the next, the one that runs back, or −1 at a rim.

    An edge's number is three times its face's, plus its first corner.
    """
    starts, ends, count = faces.ravel().astype(np.int64), np.roll(faces, -1, axis=1).ravel(), int(faces.max()) + 1
    names = np.minimum(starts, ends) * count + np.maximum(starts, ends)
    order = np.argsort(names)
    is_pair = np.pad(np.diff(names[order]) == 0, 1)
    first = np.flatnonzero(is_pair[1:-1] & ~is_pair[:-2] & ~is_pair[2:])  # an edge of three faces counts as a rim
    opposite = np.full(faces.size, -1, np.int32)
    opposite[order[first]], opposite[order[first + 1]] = order[first + 1], order[first]
    return opposite.reshape(-1, 3)


def components(first: IntArray, second: IntArray, count: int) -> IntArray:
    """Number the groups into which links from `first` to `second` join this many things."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(links, directed=False)[1]


def points_spread_over(points: FloatArray, faces: IntArray, count: int, rng: np.random.Generator) -> FloatArray:
    """Return random points that are spread evenly by area, since triangles may be of any size."""
    first, second, third = (points[corner] for corner in faces.T)
    areas = np.linalg.norm(np.cross(second - first, third - first), axis=1)
    chosen = rng.choice(len(faces), count, p=areas / areas.sum())
    return np.einsum("pc,pcx->px", rng.dirichlet([1, 1, 1], count), points[faces[chosen]])


def unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.sqrt(dot(vectors, vectors)).clip(1e-30)[:, None]


def dot(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->i", first, second)


def faces_among(faces: IntArray, kept: BoolArray) -> tuple[IntArray, IntArray]:
    """Return the faces whose vertices are all kept, numbered anew, and the old numbers of their vertices."""
    faces = faces[kept[faces[:, 0]] & kept[faces[:, 1]] & kept[faces[:, 2]]]
    used = np.zeros(len(kept), bool)
    used[faces.ravel()] = True
    return (np.cumsum(used, dtype=np.int32) - 1)[faces], np.flatnonzero(used)


@kernel
def _list_corners(faces: IntArray, free: IntArray, following: IntArray, preceding: IntArray) -> None:
    for face in range(len(faces)):
        for corner in range(3):
            slot = free[faces[face, corner]]
            following[slot], preceding[slot] = faces[face, (corner + 1) % 3], faces[face, (corner + 2) % 3]
            free[faces[face, corner]] += 1


@kernel
def _list_neighbours(
    corner_starts: IntArray, following: IntArray, preceding: IntArray, starts: IntArray, neighbours: IntArray
) -> None:
    for vertex in range(len(starts) - 1):
        free = starts[vertex]
        for corner in range(corner_starts[vertex], corner_starts[vertex + 1]):
            neighbours[free], free = following[corner], free + 1
            is_new = True
            for other in range(corner_starts[vertex], corner_starts[vertex + 1]):
                is_new &= following[other] != preceding[corner]
            if is_new:
                neighbours[free], free = preceding[corner], free + 1
        starts[vertex + 1] = free


@kernel
def _diffuse(
    start: int,
    stop: int,
    starts: IntArray,
    neighbours: IntArray,
    momentum: float,
    is_first: bool,
    values: FloatArray,
    before: FloatArray,
) -> None:
    """Overwrite the values of the step `before` with those of the next. Four bands cost no more than one."""
    for vertex in range(start, stop):
        first, last = np.uint32(starts[vertex]), np.uint32(starts[vertex + 1])
        a = b = c = d = np.float32(0)
        for slot in range(first, last):
            other = np.uint32(neighbours[slot])
            a, b, c, d = a + values[other, 0], b + values[other, 1], c + values[other, 2], d + values[other, 3]
        fraction, own = np.float32(1) / np.float32(last - first), np.uint32(vertex)
        for band, total in enumerate((a, b, c, d)):
            now = values[own, band]
            earlier = now if is_first else before[own, band]
            before[own, band] = earlier + momentum * (now - earlier + _RATE * (fraction * total - now))


@kernel
def _sum_areas(points: FloatArray, faces: IntArray, vectors: FloatArray) -> None:
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        for axis in range(3):
            p, q = (axis + 1) % 3, (axis + 2) % 3
            part = (points[b, p] - points[a, p]) * (points[c, q] - points[a, q])
            part -= (points[b, q] - points[a, q]) * (points[c, p] - points[a, p])
            for corner in range(3):
                vectors[faces[face, corner], axis] += part / 6
