"""Filter the vertices along their normals, one octave at a time, and find their sigmas.

The prior is that of a height field: detail in each octave is independent, with a power that varies from place to
place. Where every vertex has data, the filter's gain in an octave is `signal / (signal + noise)`. So flat parts are
smoothed, and edges stay. The noise in each octave is measured, from the difference between two halves of the views.

The mesh of what was seen.

What the views' sums say at each vertex of the contour.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._progress import advance, stage
from surfrec._threads import in_bands
from surfrec.exceptions import InputError
from surfrec.solids.extraction.marching_cubes import Contour, Extended, contour, extend
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.topology import Net, area_vectors, dot, faces_among, unit
from surfrec.solids.voxel_blocks import VOXELS
from surfrec.solids.voxel_sums import (
    BLURRED,
    COLOUR_SUMS,
    COMMON,
    DISTANCE,
    NOISE,
    SEEN_THROUGH,
    SHARES,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    SUMS,
    VIEWS,
    WEIGHT,
    SolidKnowledge,
)

_LEAST_PIECE = 100  # vertices that are as sure as usual; a piece that is worth less is a stray
_MOST_WORTH = 4.0  # of a vertex that is surer
_LEAST_SHARE = 0.5  # of a view. With less, a vertex is where grazing facets would meet if they went on

_OCTAVES = (1, 2, 5, 10)  # steps of blurring that lead from each to the next
_POOLING = 3  # steps, over which the views' scatter and an octave's power are averaged
_TRUST = 0.1  # the degrees of freedom that the views' own sigmas count for, against their scatter
_LEAST_FACTOR = 0.2  # on the views' variance, however well they agree
_NARROWING = 1.3  # of the scatter, for the outlying views that the bell of their weight hides
_FEWEST = 200  # vertices with two views or more, from which the noise is measured
_USUAL_NOISE = (0.035, 0.065)  # an octave's power and share where it cannot be, as range scans have them
_MARGIN = 2.0  # on the noise. A power that is pooled over few vertices often exceeds it by chance
_PER_BROAD, _LEAST_BROAD = 1.6, 0.06  # of the variance, if none or all of the error's sample lies in those octaves
_MISSED = 1.5  # the relief that matching misses, over the last octave's power. From the photographs of docs/accuracy.md
_PER_STEP = 0.5  # voxels of sigma, for each step by which the distance was continued


class Readings(NamedTuple):
    """One number for each vertex. Lengths are in voxels.

    Attributes
    ----------
    variance : of the views' mean, if their sigmas are right and their errors independent.
    scatter, freedom : the views' weighted sum of squares about that mean, and what it should be.
    error : half the difference between the means of two halves of the views, which is a sample of the mean's error.
    common : the sigma that all views share.
    blurred : the share of the weight that comes from matching windows.
    views, shares, seen_through : as the sums of those names.
    directions : from how many, about 30° apart, the views came.
    continued : the steps by which it lies beyond what was measured.
    """

    variance: FloatArray
    scatter: FloatArray
    freedom: FloatArray
    error: FloatArray
    common: FloatArray
    blurred: FloatArray
    views: FloatArray
    shares: FloatArray
    seen_through: FloatArray
    directions: FloatArray
    continued: FloatArray

    def taken(self, vertices: IntArray) -> "Readings":
        return Readings(*(each.take(vertices) for each in self))


def read_sums(known: SolidKnowledge, field: Extended, contour: Contour) -> Readings:
    table = np.zeros((len(Readings._fields), len(contour.share)), np.float32)
    sums, directions = known.sums.reshape(-1, SUMS), np.bitwise_count(known.directions)
    in_bands(_read, len(contour.share), sums, directions, field, contour, table)
    return Readings(*table)


def read_colours(known: SolidKnowledge, field: Extended, contour: Contour) -> FloatArray | None:
    if known.colours is None:
        return None
    first, second = known.colours.reshape(-1, COLOUR_SUMS).take(field.source[contour.ends.T], axis=0)
    sums = first + contour.share[:, None] * (second - first)
    colours = (sums[:, :3] / np.where(sums[:, 3:] > 0, sums[:, 3:], np.nan)).clip(0, 1)
    return np.rint(255 * colours) / 255  # as the views had them, which packs well


@kernel
def _read(
    start: int, stop: int, sums: FloatArray, directions: IntArray, field: Extended, contour: Contour, table: FloatArray
) -> None:
    for vertex in range(start, stop):
        for side in range(2):
            end, part = contour.ends[vertex, side], contour.share[vertex] if side else 1 - contour.share[vertex]
            voxel = field.source[end]
            weight = sums[voxel, WEIGHT]
            mean, noise = sums[voxel, DISTANCE] / weight, sums[voxel, NOISE] / weight
            readings = (
                noise / weight,
                sums[voxel, SQUARES] - weight * mean * mean,
                sums[voxel, SHARES] - noise,
                (sums[voxel, SIGNED_DISTANCE] - sums[voxel, SIGNED_WEIGHT] * mean) / weight,
                sums[voxel, COMMON] / weight,
                sums[voxel, BLURRED] / weight,
                sums[voxel, VIEWS],
                sums[voxel, SHARES],
                sums[end, SEEN_THROUGH],
                np.float32(directions[voxel // VOXELS]),
                np.float32(field.steps[end]),
            )
            for row in range(len(readings)):
                table[row, vertex] += part * readings[row]


class Filtered(NamedTuple):
    """In voxels. `local` is the sigma of what only near neighbours share, and `broad` of what a view's pixels do."""

    points: FloatArray
    normals: FloatArray
    local: FloatArray
    broad: FloatArray


class _Octave(NamedTuple):
    """The `detail` of the surface and of the sample of its error, and the surface's curvature as a length."""

    detail: FloatArray
    noise: FloatArray
    bend: FloatArray
    normals: FloatArray
    steps: int


def filter_vertices(net: Net, points: FloatArray, read: Readings) -> Filtered:
    pooled = net.blurred(np.column_stack([read.scatter, read.freedom, read.directions]), _POOLING)
    scatter, freedom, directions = pooled.clip(0).T
    variance = read.variance * ((_NARROWING * scatter + _TRUST) / (freedom + _TRUST)).clip(_LEAST_FACTOR)
    is_compared = read.freedom > 0.3 * read.shares
    error = read.error / np.sqrt(variance * (read.freedom / read.shares).clip(0.3))

    shift, local, fine_share = np.zeros(len(points), np.float32), (_PER_STEP * read.continued) ** 2, 0.0
    for number, octave in enumerate(_octaves(net, points, error)):
        power, share = _noise_in(octave.noise, error, is_compared)
        total = net.blurred(octave.detail**2, _POOLING + octave.steps // 2)[:, 0].clip(1e-12)
        gain = (1 - _MARGIN * power * variance / total).clip(0)
        shift -= (1 - gain) * octave.detail
        local += gain * share * variance
        fine_share += share
        if number == 0:  # what is too fine for the voxels is about as large as the finest that they hold
            local += gain * total + octave.bend**2
            normals = octave.normals
        if number == len(_OCTAVES) - 1:  # windows blur relief away, and most where they still show much
            local += _MISSED * read.blurred * gain * total

    repeats = (read.shares / directions.clip(1)).clip(1)  # views from one direction err alike
    broad = _broad_share(fine_share, error[is_compared]) * variance * repeats
    return Filtered(points + shift[:, None] * normals, normals, np.sqrt(local), np.sqrt(broad))


def _octaves(net: Net, points: FloatArray, error: FloatArray) -> Iterator[_Octave]:
    """Blurring shrinks whatever is curved. That part of a difference is smooth, so it goes on to the next octave."""
    finer, smooth = np.column_stack([points - points[0], error]), np.zeros((len(points), 2), np.float32)
    for steps in _OCTAVES:
        coarser = net.blurred(finer, steps)
        normals, lost = unit(area_vectors(coarser[:, :3], net.faces)), finer - coarser
        difference = np.column_stack([dot(lost[:, :3], normals), lost[:, 3]]) + smooth
        finer, smooth = coarser, net.blurred(difference, steps)
        yield _Octave(difference[:, 0] - smooth[:, 0], difference[:, 1] - smooth[:, 1], smooth[:, 0], normals, steps)


def _noise_in(part: FloatArray, error: FloatArray, is_compared: BoolArray) -> tuple[float, float]:
    """Return the power of one octave of the error, and the share of the error's variance that goes with it."""
    if np.count_nonzero(is_compared) < _FEWEST:
        return _USUAL_NOISE
    part = part[is_compared]
    return float(np.mean(part**2)), max(float(np.mean(part * error[is_compared])), 0)


def _broad_share(fine_share: float, error: FloatArray) -> float:
    """Return the factor on the variance for what no octave holds. Without a sample, that may be all of it."""
    if len(error) < _FEWEST:
        return 1.0
    return max(_PER_BROAD * (1 - fine_share / (float(np.mean(error**2)) + 1e-6)), _LEAST_BROAD)


class Seen(NamedTuple):
    """The mesh, with the two voxels between which each vertex lies, and their distances."""

    mesh: SolidMesh
    ends: IntArray
    distances: FloatArray


def mesh_of_seen(known: SolidKnowledge) -> Seen:
    with stage("finding the mesh", 3):
        field = extend(known.blocks, known.distances())
        advance()
        whole = contour(known.blocks, field.distances)
        advance()
        read = read_sums(known, field, whole)
        faces, kept = faces_among(whole.faces, np.maximum(read.seen_through, _LEAST_SHARE) < read.shares)
        if not len(faces):
            raise InputError(
                f"{known.sources[-1]['name']}: the views agree on no surface at voxels of {known.setting.voxel:g}. "
                "Check the poses, or choose another size."
            )
        faces, among_kept = faces_among(faces, _is_no_stray(Net(faces, len(kept)), read.taken(kept)))
        kept = kept[among_kept]
        found, read = whole.with_vertices(kept, faces), read.taken(kept)
        advance()
    with stage("filtering the mesh"):
        filtered = filter_vertices(Net(faces, len(kept)), found.points, read)

    voxel = np.float32(known.setting.voxel)
    mesh = SolidMesh(
        known.setting,
        points=known.setting.in_world(filtered.points),
        faces=faces,
        normals=filtered.normals,
        local=voxel * filtered.local,
        broad=voxel * filtered.broad,
        common=voxel * read.common,
        guessed=np.zeros(len(kept), np.float32),
        patch=np.zeros(len(kept), np.int32),
        support=np.rint(read.views).astype(np.int32),
        colours=read_colours(known, field, found),
        pose_errors=known.pose_errors,
    )
    return Seen(mesh, found.ends, field.distances[found.ends])


def _is_no_stray(net: Net, read: Readings) -> BoolArray:
    pieces = net.pieces()
    worth = np.bincount(pieces, np.minimum(np.median(read.variance[::7]) / read.variance, _MOST_WORTH))
    return (worth >= min(_LEAST_PIECE, worth.max()))[pieces]
