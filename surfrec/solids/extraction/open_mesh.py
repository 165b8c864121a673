"""The mesh of what was seen: the TSDF's level set, Wiener-filtered along its normals, with a sigma at each vertex.

The prior is that of a height field: detail in each octave is independent, with a power that varies from place to place.
Where every vertex has data, the Kalman gain in an octave is `signal / (signal + noise)`. So flat parts are smoothed,
and edges stay. The noise in each octave is measured from the difference between two halves of the views.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import kernel
from surfrec._progress import advance, stage
from surfrec._threads import in_bands
from surfrec.cameras.uncertainty.sigma_model import Features, log_above, model_of
from surfrec.exceptions import InputError
from surfrec.solids.extraction.marching_cubes import Contour, Extended, contour, extend
from surfrec.solids.half_spaces import depth_within, empty_box
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.topology import Adjacency, area_vectors, dot, faces_among, unit
from surfrec.solids.voxel_blocks import VOXELS
from surfrec.solids.voxel_sums import (
    BLURRED,
    COLOUR_SUMS,
    CORRELATED,
    COVERAGE,
    DISTANCE,
    NOISE,
    SEEN_THROUGH,
    SIGNED_DISTANCE,
    SIGNED_WEIGHT,
    SQUARES,
    SUMS,
    VIEWS,
    WEIGHT,
    SolidKnowledge,
)

_MIN_COMPONENT = 100  # vertices of median precision; a connected component with less weight is removed
_MAX_VERTEX_WEIGHT = 4.0  # the most that a precise vertex counts for in that weight
# views of coverage; with less, a vertex is only where grazing facets would meet if they were extended
_MIN_COVERAGE = 0.5
_ROUGH_SIGMA, _MIN_ROUGH_COVERAGE = 3.0, 1.5  # voxels of one view's sigma, beyond which another must agree with it

_OCTAVES = (1, 2, 5, 10)  # steps of Laplacian smoothing from each octave to the next
_POOLING = 3  # steps, over which the views' scatter and an octave's power are averaged
_PRIOR_FREEDOM = 0.1  # the degrees of freedom of the views' stated sigmas, as a prior against their observed scatter
_MIN_FACTOR = 0.2  # on the views' variance, however well they agree
_SCATTER_FACTOR = 1.3  # factor on the scatter, since the Gaussian weighting hides outlying views
_MIN_COMPARED = 200  # vertices with two views or more, from which the noise is measured
_USUAL_NOISE = (0.035, 0.065)  # an octave's noise power and fraction where too few vertices show them; from range scans
_NOISE_MARGIN = 2.0  # factor on the noise, since a power that is pooled over few vertices often exceeds it by chance
_MIN_BROAD = 0.04  # the fraction of the variance that stays broad, even if all of the sampled error lies in the octaves
# Factors on the causes, chosen on range scans. A depth sensor has no matching window that would miss coarse relief.
_FOR_DEPTH_FRAMES = {"extrapolation": 0.5, "views": 1.26, "coarse_relief": 0.0}


class Readings(NamedTuple):
    """One number for each vertex. Lengths are in voxels.

    Attributes
    ----------
    variance : of the views' mean, if their sigmas are right and their errors independent.
    scatter, freedom : the views' weighted sum of squares about that mean, and its degrees of freedom.
    error : half the difference between the means of two halves of the views, which is a sample of the mean's error.
    correlated : the sigma of the systematic error that all views have.
    blurred : the fraction of the weight that comes from matching windows.
    views, coverage, seen_through : as in voxel_sums.py.
    directions : from how many, about 30° apart, the views came.
    continued : the steps by which it lies beyond what was measured.
    """

    variance: FloatArray
    scatter: FloatArray
    freedom: FloatArray
    error: FloatArray
    correlated: FloatArray
    blurred: FloatArray
    views: FloatArray
    coverage: FloatArray
    seen_through: FloatArray
    directions: FloatArray
    continued: FloatArray

    def taken(self, vertices: IntArray) -> "Readings":
        return Readings(*(each.take(vertices) for each in self))


def read_sums(known: SolidKnowledge, field: Extended, contour: Contour) -> Readings:
    table = np.zeros((len(Readings._fields), len(contour.fraction)), np.float32)
    sums, directions = known.sums.reshape(-1, SUMS), np.bitwise_count(known.directions)
    in_bands(_read, len(contour.fraction), sums, directions, field, contour, table)
    return Readings(*table)


def read_colours(known: SolidKnowledge, field: Extended, contour: Contour) -> FloatArray | None:
    if known.colours is None:
        return None
    first, second = known.colours.reshape(-1, COLOUR_SUMS).take(field.source[contour.ends.T], axis=0)
    sums = first + contour.fraction[:, None] * (second - first)
    colours = (sums[:, :3] / np.where(sums[:, 3:] > 0, sums[:, 3:], np.nan)).clip(0, 1)
    return np.rint(255 * colours) / 255  # as the views had them, which packs well


@kernel
def _read(
    start: int, stop: int, sums: FloatArray, directions: IntArray, field: Extended, contour: Contour, table: FloatArray
) -> None:
    for vertex in range(start, stop):
        for side in range(2):
            end, part = contour.ends[vertex, side], contour.fraction[vertex] if side else 1 - contour.fraction[vertex]
            voxel = field.source[end]
            weight = sums[voxel, WEIGHT]
            mean, noise = sums[voxel, DISTANCE] / weight, sums[voxel, NOISE] / weight
            readings = (
                noise / weight,
                sums[voxel, SQUARES] - weight * mean * mean,
                sums[voxel, COVERAGE] - noise,
                (sums[voxel, SIGNED_DISTANCE] - sums[voxel, SIGNED_WEIGHT] * mean) / weight,
                sums[voxel, CORRELATED] / weight,
                sums[voxel, BLURRED] / weight,
                sums[voxel, VIEWS],
                sums[voxel, COVERAGE],
                sums[end, SEEN_THROUGH],
                np.float32(directions[voxel // VOXELS]),
                np.float32(field.steps[end]),
            )
            for row in range(len(readings)):
                table[row, vertex] += part * readings[row]


class Filtered(NamedTuple):
    """In voxels. `features` are those of each vertex's sigma."""

    points: FloatArray
    normals: FloatArray
    features: Features


class _Octave(NamedTuple):
    """The `detail` of the surface and of the sample of its error, and the surface's curvature as a length (`bend`)."""

    detail: FloatArray
    noise: FloatArray
    bend: FloatArray
    normals: FloatArray
    steps: int


def filter_vertices(net: Adjacency, points: FloatArray, read: Readings) -> Filtered:
    pooled = net.blurred(np.column_stack([read.scatter, read.freedom, read.directions]), _POOLING)
    scatter, freedom, directions = pooled.clip(0).T
    variance = read.variance * ((_SCATTER_FACTOR * scatter + _PRIOR_FREEDOM) / (freedom + _PRIOR_FREEDOM)).clip(
        _MIN_FACTOR
    )
    is_compared = read.freedom > 0.3 * read.coverage
    error = read.error / np.sqrt(variance * (read.freedom / read.coverage).clip(0.3))

    shift, noise = np.zeros((2, len(points)), np.float32)
    causes, fine_fraction = {"extrapolation": read.continued, "poses": read.correlated}, 0.0
    for number, octave in enumerate(_octaves(net, points, error)):
        power, fraction = _noise_in(octave.noise, error, is_compared)
        total = net.blurred(octave.detail**2, _POOLING + octave.steps // 2)[:, 0].clip(1e-12)
        gain = (1 - _NOISE_MARGIN * power * variance / total).clip(0)
        shift -= (1 - gain) * octave.detail
        noise += gain * fraction * variance
        fine_fraction += fraction
        if number == 0:  # the finest detail that the voxels hold tells how much they do not resolve
            causes["fine_relief"], normals = np.sqrt(gain * total + octave.bend**2), octave.normals
        if number == len(_OCTAVES) - 1:  # matching windows smooth relief away, the more so where much of it still shows
            causes["coarse_relief"] = np.sqrt(gain * total)

    repeats = (read.coverage / directions.clip(1)).clip(1)  # views from one direction have correlated errors
    causes["noise"] = np.sqrt(noise)
    causes["views"] = np.sqrt(_broad_fraction(fine_fraction, error[is_compared]) * variance * repeats)
    return Filtered(points + shift[:, None] * normals, normals, vertex_features(net, read, causes, variance))


def vertex_features(net: Adjacency, read: Readings, causes: dict[str, FloatArray], variance: FloatArray) -> Features:
    """Add the confidence features. `variance` is that of the views' mean, as their scatter shows it."""
    doubts = np.column_stack([net.is_boundary, read.views < 0.5, read.seen_through / read.coverage])
    near_boundary, inferred, seen_through = net.blurred(doubts, _POOLING).T
    confidence = {
        "coverage": log_above(read.coverage, 0.5),
        "directions": log_above(read.directions, 0.5),
        "excess_scatter": log_above(variance / read.variance, 0.1),
        "noise": log_above(np.sqrt(variance), 0.02),
        "poses": log_above(read.correlated, 0.02),
        "coarse_relief": log_above(causes["coarse_relief"], 0.02),
        "near_boundary": near_boundary,
        "inferred": inferred,
        "seen_through": seen_through,
    }
    return Features(causes, confidence)


def _sigmas(features: Features, blurred: FloatArray) -> list[FloatArray]:
    """Return the sigmas of errors that are correlated between near neighbours, over a view, and over all views.

    Matched views take the fitted model, and depth frames their scatter as it is. Each counts by its part of the weight.
    """
    fitted = model_of("multiview_solid").sigmas_by_cause(features)
    variances = np.zeros((3, len(blurred)), np.float32)
    for cause, size in features.causes.items():
        measured = _FOR_DEPTH_FRAMES.get(cause, 1) * size
        variances[{"views": 1, "poses": 2}.get(cause, 0)] += blurred * fitted[cause] ** 2 + (1 - blurred) * measured**2
    return list(np.sqrt(variances.clip(0)))


def _octaves(net: Adjacency, points: FloatArray, error: FloatArray) -> Iterator[_Octave]:
    """Give a Laplacian pyramid of the mesh.

    Smoothing shrinks curved parts, and that smooth loss goes to the next octave.
    """
    finer, smooth = np.column_stack([points - points[0], error]), np.zeros((len(points), 2), np.float32)
    for steps in _OCTAVES:
        coarser = net.blurred(finer, steps)
        normals, lost = unit(area_vectors(coarser[:, :3], net.faces)), finer - coarser
        difference = np.column_stack([dot(lost[:, :3], normals), lost[:, 3]]) + smooth
        finer, smooth = coarser, net.blurred(difference, steps)
        yield _Octave(difference[:, 0] - smooth[:, 0], difference[:, 1] - smooth[:, 1], smooth[:, 0], normals, steps)


def _noise_in(part: FloatArray, error: FloatArray, is_compared: BoolArray) -> tuple[float, float]:
    """Return the power of one octave of the error, and the fraction of the error's variance that goes with it."""
    if np.count_nonzero(is_compared) < _MIN_COMPARED:
        return _USUAL_NOISE
    part = part[is_compared]
    return float(np.mean(part**2)), max(float(np.mean(part * error[is_compared])), 0)


def _broad_fraction(fine_fraction: float, error: FloatArray) -> float:
    """Return the fraction of the variance that no octave holds.

    Without a sample of the error, that may be all of it.
    """
    if len(error) < _MIN_COMPARED:
        return 1.0
    return max(1 - fine_fraction / (float(np.mean(error**2)) + 1e-6), _MIN_BROAD)


class Seen(NamedTuple):
    """The mesh, with the two voxels between which each vertex lies, and their distances."""

    mesh: SolidMesh
    ends: IntArray
    distances: FloatArray


def mesh_of_seen(known: SolidKnowledge) -> Seen:
    with stage("extracting the mesh", 3):
        field = extend(known.blocks, known.distances())
        advance()
        whole = contour(known.blocks, field.distances)
        advance()
        read = read_sums(known, field, whole)
        needed = np.where(read.variance * read.coverage > _ROUGH_SIGMA**2, _MIN_ROUGH_COVERAGE, _MIN_COVERAGE)
        faces, kept = faces_among(whole.faces, np.maximum(read.seen_through, needed) < read.coverage)
        if not len(faces):
            raise InputError(
                f"{known.sources[-1]['name']}: the views agree on no surface at voxels of {known.setting.voxel:g}. "
                "Check the poses, or choose another size."
            )
        if known.crop:
            points = known.setting.in_world(whole.points[kept])
            faces, among_kept = faces_among(faces, depth_within(known.crop, points) > 0)
            if not len(kept := kept[among_kept]):
                raise empty_box(known.sources[-1]["name"], points)
        is_large = _is_in_large_component(Adjacency(faces, len(kept)), read.taken(kept), known.is_one_part)
        faces, among_kept = faces_among(faces, is_large)
        kept = kept[among_kept]
        found, read = whole.with_vertices(kept, faces), read.taken(kept)
        advance()
    with stage("filtering the mesh"):
        filtered = filter_vertices(Adjacency(faces, len(kept)), found.points, read)
        local, broad, correlated = _sigmas(filtered.features, read.blurred)

    voxel = np.float32(known.setting.voxel)
    mesh = SolidMesh(
        known.setting,
        points=known.setting.in_world(filtered.points),
        faces=faces,
        normals=known.setting.turned_to_world(filtered.normals),
        local=voxel * local,
        broad=voxel * broad,
        correlated=voxel * correlated,
        guessed=np.zeros(len(kept), np.float32),
        patch=np.zeros(len(kept), np.int32),
        support=np.rint(read.views).astype(np.int32),
        colours=read_colours(known, field, found),
        pose_errors=known.pose_errors,
        photographs=known.photographs,
    )
    return Seen(mesh, found.ends, field.distances[found.ends])


def _is_in_large_component(net: Adjacency, read: Readings, only_largest: bool) -> BoolArray:
    pieces = net.pieces()
    if only_largest:
        return pieces == np.bincount(pieces).argmax()
    worth = np.bincount(pieces, np.minimum(np.median(read.variance[::7]) / read.variance, _MAX_VERTEX_WEIGHT))
    return (worth >= min(_MIN_COMPONENT, worth.max()))[pieces]
