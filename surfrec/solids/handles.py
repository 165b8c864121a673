"""Remove the small false handles of a closed mesh: pinholes and threads that noise made (Guskov and Wood 2001).

Each has a short loop of edges around it that does not part the mesh. Cutting along that loop and capping both sides
seals the tunnel, or snaps the thread. Such loops are found by their homology class, which a tree-cotree decomposition
(Eppstein 2003) gives as a random signature on each edge: around a loop that bounds a region, those cancel.
"""

import heapq
from dataclasses import replace

import numpy as np
from scipy import sparse

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import allocating_kernel, kernel
from surfrec._progress import stage
from surfrec._threads import in_bands
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.topology import Adjacency, components, faces_among, opposite_half_edges

# Set by hand. Lengths are in voxels.
_LONGEST = 16.0  # loop that is cut. A hole or a rod of five voxels across is about the least that views can show
_INFERRED = 0.4  # of its length that an edge counts for, where no view saw the surface
_ROUNDS = 8
_SEED_SPACING = 2.0  # between the vertices from which loops are sought
_RINGS, _FAIRING = 2, 8  # of vertices around a cut, and the rounds of smoothing that draw its two caps apart


def count_handles(mesh: SolidMesh) -> int:
    """Return the genus of a closed mesh, by Euler's formula."""
    pieces = int(Adjacency(mesh.faces, len(mesh.points)).pieces().max()) + 1
    return pieces - (len(mesh.points) - len(mesh.faces) // 2) // 2


def without_small_handles(mesh: SolidMesh) -> SolidMesh:
    """The mesh must be closed and in one piece, and stays so."""
    with stage("closing small handles"):
        for _ in range(_ROUNDS):
            opposite = opposite_half_edges(mesh.faces).ravel()
            if not count_handles(mesh) or (opposite < 0).any() or not len(loops := _short_loops(mesh, opposite)):
                break
            mesh = _capped(mesh, opposite, _keeping_one_piece(loops, opposite))
    return mesh


def _short_loops(mesh: SolidMesh, opposite: IntArray) -> list[IntArray]:
    """Return the half-edges of short loops that share no vertex, the shortest first."""
    starts, ends = mesh.faces.ravel(), np.roll(mesh.faces, -1, axis=1).ravel()
    places = mesh.setting.in_voxels(mesh.points).astype(np.float32)
    lengths = np.linalg.norm(places[starts] - places[ends], axis=1) + np.float32(1e-3)
    lengths[mesh.inferred[starts] & mesh.inferred[ends]] *= _INFERRED
    signatures = _signatures(starts, ends, opposite)
    leaving = np.argsort(starts, kind="stable")
    graph = np.searchsorted(starts[leaving], np.arange(len(places) + 1)), leaving, starts, ends, lengths, signatures

    seeds = np.unique(starts[signatures != 0])  # every such loop has an edge with a signature
    seeds = seeds[np.unique(np.floor(places[seeds] / _SEED_SPACING), axis=0, return_index=True)[1]]
    found = [each for band in in_bands(_loops_from, len(seeds), seeds, *graph) for each in band]
    is_taken, loops = np.zeros(len(places), bool), []
    for _, path, back in sorted(found, key=lambda each: each[0]):
        loop = np.concatenate([path[::-1], opposite[back]])
        if not is_taken[starts[loop]].any():
            is_taken[starts[loop]] = True
            loops.append(loop)
    return loops


def _signatures(starts: IntArray, ends: IntArray, opposite: IntArray) -> np.ndarray:
    """Return 64 bits for each half-edge, whose exclusive or is 0 around each face, and not around any handle."""
    from scipy.sparse.csgraph import breadth_first_order

    def parents_in(first: IntArray, second: IntArray, count: int) -> tuple[IntArray, IntArray]:
        return breadth_first_order(sparse.csr_array((np.ones(len(first)), (first, second)), (count, count)), 0)

    _, parent = parents_in(starts, ends, starts.max() + 1)
    is_free = (parent[starts] != ends) & (parent[ends] != starts)  # not in the spanning tree of the vertices
    own, other = np.arange(len(starts)) // 3, opposite // 3
    order, parent = parents_in(own[is_free], other[is_free], len(starts) // 3)
    leads_up = is_free & (parent[own] == other)  # in the spanning tree of the faces
    left = np.flatnonzero(is_free & ~leads_up & ~leads_up[opposite] & (own < other))  # two for each handle
    signatures, to_parent = np.zeros(len(starts), np.int64), np.zeros(len(starts) // 3, np.int64)
    signatures[left] = signatures[opposite[left]] = np.random.default_rng(0).integers(1, 2**63, len(left))
    to_parent[own[leads_up]] = np.flatnonzero(leads_up)
    _balance_faces(order, to_parent, opposite, signatures)
    return signatures


@kernel
def _balance_faces(order: IntArray, to_parent: IntArray, opposite: IntArray, signatures: IntArray) -> None:
    for step in range(len(order) - 1, 0, -1):
        face = order[step]
        total = signatures[3 * face] ^ signatures[3 * face + 1] ^ signatures[3 * face + 2]
        signatures[to_parent[face]] = signatures[opposite[to_parent[face]]] = total


@allocating_kernel
def _loops_from(
    start: int,
    stop: int,
    seeds: IntArray,
    firsts: IntArray,
    leaving: IntArray,
    starts: IntArray,
    ends: IntArray,
    lengths: FloatArray,
    signatures: IntArray,
) -> list[tuple[float, IntArray, IntArray]]:
    """Spread from each seed by Dijkstra's method, until the front meets itself with another signature.

    Return each loop's length, and its two arms as half-edges that run outward, listed from the far end.
    """
    count, loops = len(firsts) - 1, []
    visited, arrived_by = np.full(count, -1, np.int32), np.empty(count, np.int64)
    distance, signature = np.empty(count), np.empty(count, np.int64)
    for seed in seeds[start:stop]:
        front, closing = [(0.0, -1)], -1
        while len(front) and closing < 0:
            reached, edge = heapq.heappop(front)
            vertex = seed if edge < 0 else ends[edge]
            if visited[vertex] == seed:
                continue
            visited[vertex], arrived_by[vertex], distance[vertex] = seed, edge, reached
            signature[vertex] = 0 if edge < 0 else signature[starts[edge]] ^ signatures[edge]
            for onward in leaving[firsts[vertex] : firsts[vertex + 1]]:
                if visited[ends[onward]] != seed:
                    if reached + lengths[onward] < _LONGEST / 2 + _SEED_SPACING:
                        heapq.heappush(front, (reached + lengths[onward], int(onward)))
                elif signature[vertex] ^ signatures[onward] != signature[ends[onward]]:
                    closing = onward
        if closing < 0:
            continue
        one, other, path, back = starts[closing], ends[closing], [closing], [closing][:0]
        length = distance[one] + distance[other] + lengths[closing]
        while one != other:  # back to where the two arms part
            if distance[one] > distance[other]:
                path.append(arrived_by[one])
                one = starts[arrived_by[one]]
            else:
                back.append(arrived_by[other])
                other = starts[arrived_by[other]]
        if length - 2 * distance[one] < _LONGEST:
            loops.append((length - 2 * distance[one], np.array(path), np.array(back)))
    return loops


def _keeping_one_piece(loops: list[IntArray], opposite: IntArray) -> BoolArray:
    """Mark the half-edges to cut. Where several loops together would cut a part off, the longest of them stays."""
    from scipy.cluster.hierarchy import DisjointSet

    is_cut = np.zeros(len(opposite), bool)
    is_cut[np.concatenate(loops)] = is_cut[opposite[np.concatenate(loops)]] = True
    pieces = components(np.flatnonzero(~is_cut) // 3, opposite[~is_cut] // 3, len(opposite) // 3)
    joined = DisjointSet(range(pieces.max() + 1))
    for loop in reversed(loops):
        if joined.merge(int(pieces[loop[0] // 3]), int(pieces[opposite[loop[0]] // 3])):
            is_cut[loop] = is_cut[opposite[loop]] = False
    return is_cut


def _capped(mesh: SolidMesh, opposite: IntArray, is_cut: BoolArray) -> SolidMesh:
    """Part the mesh along some half-edges, and close each opening with a fan about a new vertex."""
    if not is_cut.any():
        return mesh
    following = np.roll(np.arange(len(opposite)).reshape(-1, 3), -1, axis=1).ravel()
    copies = components(np.flatnonzero(~is_cut), following[opposite[~is_cut]], len(opposite))  # of each corner
    source = np.zeros(copies.max() + 1, int)
    source[copies] = mesh.faces.ravel()
    first, second = copies[is_cut], copies[following[is_cut]]
    _, one_of_each, opening = np.unique(components(first, second, len(source))[first], True, True)
    faces = np.vstack([copies.reshape(-1, 3), np.column_stack([second, first, len(source) + opening])]).astype(np.int32)
    mesh = mesh.with_vertices(np.append(source, source[first[one_of_each]]), faces)

    is_near = np.arange(len(mesh.points)) >= len(source)
    for _ in range(_RINGS + 1):
        is_near[faces[is_near[faces].any(axis=1)]] = True
    patch_faces, patch = faces_among(faces, is_near)
    net, places = Adjacency(patch_faces, len(patch)), mesh.setting.in_voxels(mesh.points[patch])
    for _ in range(_FAIRING):
        places = np.where(net.is_boundary[:, None], places, net.blurred(places, 1))
    points, local = mesh.points.copy(), mesh.local.copy()
    points[patch] = mesh.setting.in_world(places)
    local[patch] = np.hypot(local[patch], np.linalg.norm(points[patch] - mesh.points[patch], axis=1))
    return replace(mesh, points=points, local=local, support=mesh.support * (np.arange(len(points)) < len(source)))
