"""Next-best-view planning: a greedy choice of viewpoints by expected information gain."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.topology import Adjacency, area_vectors, dot, unit
from surfrec.solids.voxel_sums import Setting

_SAMPLES, _TARGETS = 30_000, 80  # vertices that stand for the mesh, and those of them that are tried as targets
_RANGES = (1.0, 0.5)  # fractions of the typical range; the shorter serves where the longer is occluded
_SIDE = 40  # cells, of the z-buffer that tests occlusion
_UNSEEN_STRIP = 8.0  # voxels: the width of unseen surface that a boundary vertex stands for, and its sigma
_GRAZING = 0.3  # the cosine below which a view measures nothing
_VERTICES_PER_VALUE = 4.0  # neighbouring vertices are correlated, so this many count as one independent height


class Viewpoint(NamedTuple):
    """A place from which to look.

    Parameters
    ----------
    position, target : ndarray, (3,)
        Where the camera stands, and what it looks at.
    bits : float
        About how much would be learned there, after the viewpoints before it.
    """

    position: FloatArray
    target: FloatArray
    bits: float


class _Samples(NamedTuple):
    points: FloatArray
    normals: FloatArray
    values: FloatArray  # how many independent heights each stands for
    variance: FloatArray


def best_viewpoints(mesh: SolidMesh, count: int) -> list[Viewpoint]:
    """Choose greedily. A view of variance n gains ½ log₂(1 + v / n) bits on a height whose variance is v."""
    rng, setting = np.random.default_rng(0), mesh.setting
    samples, noise = _samples_of(mesh, rng)
    worth = samples.values * np.log2(1 + samples.variance / noise)
    candidates = []
    for target in rng.choice(len(worth), _TARGETS, p=worth / worth.sum()):
        for fraction in _RANGES:
            position = samples.points[target] + fraction * setting.distance * samples.normals[target]
            precision = _cosines(samples, position, -samples.normals[target], setting) / noise
            if precision[target] > 0:
                candidates.append((position, samples.points[target], precision))
                break

    variance, chosen = samples.variance, []
    for _ in range(min(count, len(candidates))):
        bits = [float(samples.values @ np.log2(1 + variance * precision)) / 2 for *_, precision in candidates]
        position, target, precision = candidates.pop(int(np.argmax(bits)))
        chosen.append(Viewpoint(position, target, max(bits)))
        variance = 1 / (1 / variance + precision)
    return chosen


def _samples_of(mesh: SolidMesh, rng: np.random.Generator) -> tuple[_Samples, float]:
    """Return some vertices, and the variance of one view. An error that all views share cannot be learned away."""
    net, variance = Adjacency(mesh.faces, len(mesh.points)), (mesh.local**2 + mesh.broad**2).astype(float)
    noise = float(np.median((variance * mesh.support)[~mesh.inferred]))
    variance += mesh.guessed**2 + net.is_boundary * (_UNSEEN_STRIP * mesh.setting.voxel) ** 2
    values = np.where(net.is_boundary, _UNSEEN_STRIP, 1) / _VERTICES_PER_VALUE
    normals = unit(net.blurred(area_vectors(mesh.points - mesh.setting.origin, mesh.faces), 8))
    normals *= -1 if mesh.is_hollow else 1
    some = rng.permutation(len(values))[:_SAMPLES]
    return _Samples(mesh.points[some], normals[some], values[some] * len(values) / len(some), variance[some]), noise


def _cosines(samples: _Samples, position: FloatArray, ahead: FloatArray, setting: Setting) -> FloatArray:
    """Return the cosine at which a view would see each sample, or 0."""
    rays = samples.points - position
    cosines = -dot(unit(rays), samples.normals)
    across = np.linalg.svd(ahead[None])[2][1:]
    return (cosines * ((cosines > _GRAZING) & _is_in_sight(rays @ ahead, rays @ across.T, setting))).astype(np.float32)


def _is_in_sight(depth: FloatArray, sideways: FloatArray, setting: Setting) -> BoolArray:
    spread = np.tan(setting.half_angle)
    in_view = np.flatnonzero((np.abs(sideways).max(axis=1) < spread * depth) & (depth < 2 * setting.distance))
    cells = ((sideways[in_view] / (spread * depth[in_view, None]) + 1) * _SIDE / 2).astype(int) @ [_SIDE, 1]
    nearest, is_seen = np.full(_SIDE**2 + _SIDE + 1, np.inf), np.zeros(len(depth), bool)
    np.minimum.at(nearest, cells, depth[in_view])
    is_seen[in_view] = depth[in_view] < nearest[cells] * (1 + 2 * spread / _SIDE / _GRAZING)
    return is_seen
