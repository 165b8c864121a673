"""Co-register one mesh to another by the iterative closest point method (ICP), point to plane (Chen and Medioni 1992).

Nothing need be known of how they lie. A coarse ICP starts from hundreds of rotations, and the best few are refined.
Their colours decide between poses in which the shapes fit alike.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, IntArray, robust_sigma
from surfrec._progress import stage
from surfrec._threads import core_count
from surfrec.cameras.adjustment.image_block import moved_points, scale_of
from surfrec.cameras.adjustment.pose_error import COREGISTERED, RIGID, PoseError
from surfrec.exceptions import InputError, option, warn
from surfrec.solids.mesh import SolidMesh
from surfrec.solids.topology import Adjacency, dot, unit

# Set by hand. Lengths are in radii of the reference, which is the root mean square distance from its middle.
_ROTATIONS, _FINALISTS = 600, 24  # so that one starts within about 20° of any pose
_COARSE = (200, 4000, np.geomspace(0.5, 0.06, 16))  # points of each mesh, and how far a match may be in each round
_MIDDLE = (2000, 30_000, np.geomspace(0.08, 0.02, 24))
_FINE_POINTS, _FINE_ROUNDS = 20_000, 16
_SAME_SIDE = 0.6  # the least cosine between the normals of matching points
_MAX_STEP = 0.04  # of the scale in one round, since a mesh that shrinks fits ever better
_DAMPING = 1e-4  # of the weights' sum, which holds what the shape leaves free
_SMOOTHING = 3  # steps, over which normals and colours are averaged
_STRICTNESS = 8  # the power of the fraction of the points over the reference that agree with it, in a score
_MIN_OVERLAP = 0.1  # of the moved mesh, that must lie on the reference
_MAX_MISFIT = 0.6  # of the last reach: the typical gap within four times that reach
_RIVAL, _APART = 0.93, 0.15  # of the best pose's score, which another needs; and by how far it must differ
_PATCHES = 30  # about this many parts of the overlap have errors that are independent


class Registration(NamedTuple):
    """The 4×4 similarity that puts a mesh onto the reference, and how it may be wrong there."""

    similarity: FloatArray
    error: PoseError


class _Cloud(NamedTuple):
    """A mesh's measured vertices in random order, each likely by its area, about their middle and in some unit."""

    points: FloatArray
    normals: FloatArray
    shades: FloatArray
    sigma: FloatArray
    is_rim: np.ndarray
    to_own: FloatArray  # the similarity from the mesh's frame

    @classmethod
    def of(cls, mesh: SolidMesh, radius: float | None) -> "_Cloud":
        net, rng = Adjacency(mesh.faces, len(mesh.points)), np.random.default_rng(0)
        order = np.argsort(rng.exponential(size=len(mesh.points)) / mesh.areas.clip(1e-30))
        order = order[~mesh.inferred[order]]
        grey = np.zeros(len(mesh.points)) if mesh.colours is None else np.nan_to_num(mesh.colours.mean(axis=1))
        smooth = net.blurred(np.column_stack([mesh.normals, grey]), _SMOOTHING)[order]
        is_rim = net.blurred(net.is_boundary | mesh.inferred, 1)[order, 0] > 0.1
        middle = mesh.points[order].mean(axis=0)
        radius = radius or float(np.linalg.norm(mesh.points[order].std(axis=0)))
        to_own = np.vstack([np.column_stack([np.eye(3), -middle]) / radius, [0, 0, 0, 1]])
        points, sigma = (mesh.points[order] - middle) / radius, mesh.shape_sigma[order] / radius
        return cls(points, unit(smooth[:, :3]), smooth[:, 3], sigma, is_rim, to_own)

    def first(self, count: int) -> "_Cloud":
        return _Cloud(*(each[:count] for each in self[:5]), self.to_own)  # type: ignore[call-arg]


class _Matches(NamedTuple):
    """(poses, points, ...): the moved points, the nearest of the reference, the gaps along its normals, and weights.

    A point `is_over` the reference unless it lies beyond what that saw.
    """

    points: FloatArray
    nearest: IntArray
    gaps: FloatArray
    weights: FloatArray
    is_over: np.ndarray


class _Matcher:
    """The ICP of one cloud onto another, from many poses at once."""

    def __init__(self, moving: _Cloud, fixed: _Cloud, has_scale: bool) -> None:
        from scipy.spatial import KDTree

        self.moving, self.fixed, self._unknowns = moving, fixed, 7 if has_scale else 6
        self._tree = KDTree(fixed.points, balanced_tree=False)
        self.spacing = float(np.median(self._tree.query(fixed.points[:500], 2)[0][:, 1]))

    def matches(self, poses: FloatArray, reach: float, *, however_far: bool = False) -> _Matches:
        turns = poses[:, :3, :3].transpose(0, 2, 1)
        points, limit = self.moving.points @ turns + poses[:, None, :3, 3], 2 * reach + 3 * self.spacing
        bound = np.inf if however_far else limit
        distances, nearest = self._tree.query(points, distance_upper_bound=bound, eps=0.2, workers=core_count())
        nearest = nearest.clip(max=len(self.fixed.points) - 1)
        normals = self.fixed.normals[nearest]
        gaps = np.sum((self.fixed.points[nearest] - points) * normals, axis=2)
        cosines = np.sum(self.moving.normals @ turns * normals, axis=2) / np.linalg.norm(turns[:, :1], axis=2)
        is_over = ~self.fixed.is_rim[nearest] & (distances < 1.5 * np.abs(gaps) + 3 * self.spacing)
        is_match = is_over & (distances < limit) & (cosines > _SAME_SIDE)
        return _Matches(points, nearest, gaps, is_match * (1 - (gaps / reach) ** 2).clip(0) ** 2, is_over)

    def refined(self, poses: FloatArray, reaches: FloatArray) -> FloatArray:
        from scipy.spatial.transform import Rotation

        for reach in reaches:
            points, nearest, gaps, weights, _ = self.matches(poses, reach)
            normals = self.fixed.normals[nearest]
            rows = np.dstack([np.cross(points, normals), normals, np.sum(points * normals, axis=2)])
            rows = rows[..., : self._unknowns]
            weighted = (weights[..., None] * rows).transpose(0, 2, 1)
            damping = (_DAMPING * weights.sum(axis=1) + 1e-9)[:, None, None] * np.eye(self._unknowns)
            steps = np.linalg.solve(weighted @ rows + damping, weighted @ gaps[..., None])[..., 0]
            growth = np.exp(steps[:, 6:].sum(axis=1).clip(-_MAX_STEP, _MAX_STEP))
            change = np.tile(np.eye(4), (len(poses), 1, 1))
            change[:, :3, :3] = growth[:, None, None] * Rotation.from_rotvec(steps[:, :3]).as_matrix()
            change[:, :3, 3] = steps[:, 3:6]
            poses = change @ poses
        return poses

    def scores(self, poses: FloatArray, reach: float) -> FloatArray:
        """Return the overlap, raised where the colours correlate, and lessened for a pose that shrinks the mesh.

        A contradiction counts for far more than the overlap, since the two may truly have little in common.
        """
        _, nearest, _, weights, is_over = self.matches(poses, reach, however_far=True)
        agreement = np.count_nonzero(weights, axis=1) / (np.count_nonzero(is_over, axis=1) + 1)
        total = weights.sum(axis=1, keepdims=True) + 1e-9
        own, other = (
            each - np.sum(weights * each, axis=1, keepdims=True) / total
            for each in (self.moving.shades, self.fixed.shades[nearest])
        )
        spread = np.sqrt(np.sum(weights * own**2, axis=1) * np.sum(weights * other**2, axis=1))
        correlation = np.sum(weights * own * other, axis=1) / (spread + 1e-4 * total[:, 0])
        scales = np.linalg.norm(poses[:, :3, 0], axis=1)
        return (
            weights.mean(axis=1) * agreement**_STRICTNESS * np.minimum(scales, 1) ** 2 * (1 + correlation.clip(0)) ** 2
        )


def register(mesh: SolidMesh, reference: SolidMesh, has_scale: bool, pairs: FloatArray | None = None) -> Registration:
    """Both are in one unit, unless the fit `has_scale`. Any `pairs` are (count, 2, 3): a point on each, roughly."""
    with stage("co-registering"):
        fixed = _Cloud.of(reference, None)
        moving = _Cloud.of(mesh, None if has_scale else 1 / fixed.to_own[0, 0])
        as_it_lies = fixed.to_own @ np.linalg.inv(moving.to_own)
        if pairs is None:
            poses = np.concatenate([as_it_lies[None], _from_any_rotation(moving, fixed, has_scale)])
        else:
            poses = (fixed.to_own @ _through(pairs, has_scale) @ np.linalg.inv(moving.to_own))[None]
        matcher = _Matcher(moving.first(_MIDDLE[0]), fixed.first(_MIDDLE[1]), has_scale)
        poses = matcher.refined(poses, _MIDDLE[2])
        best = _best_of(poses, matcher.scores(poses, _MIDDLE[2][-1]), moving.points[:100])

        matcher = _Matcher(moving.first(_FINE_POINTS), fixed, has_scale)
        sigma = float(np.hypot(np.median(fixed.sigma), scale_of(best) * np.median(moving.sigma)))
        reach = 3 * max(sigma, matcher.spacing / 2)
        pose = matcher.refined(best[None], np.geomspace(max(_MIDDLE[2][-1], reach), reach, _FINE_ROUNDS))
        error = _error_of(matcher, pose, reach, sigma, RIGID if has_scale else RIGID[:-1])
    to_reference = np.linalg.inv(fixed.to_own)
    return Registration(to_reference @ pose[0] @ moving.to_own, error.moved(to_reference))


def _from_any_rotation(moving: _Cloud, fixed: _Cloud, has_scale: bool) -> FloatArray:
    from scipy.spatial.transform import Rotation

    poses = np.tile(np.eye(4), (_ROTATIONS, 1, 1))
    poses[:, :3, :3] = Rotation.random(_ROTATIONS, np.random.default_rng(0)).as_matrix()
    own, other, reaches = moving.first(_COARSE[0]), fixed.first(_COARSE[1]), _COARSE[2]
    poses = _Matcher(own, other, has_scale=False).refined(poses, reaches[: len(reaches) // 3])
    matcher = _Matcher(own, other, has_scale)
    poses = matcher.refined(poses, reaches[len(reaches) // 3 :])
    poses = poses[np.argsort(-matcher.scores(poses, reaches[-1]))]
    finalists: list[FloatArray] = []
    while len(poses) and len(finalists) < _FINALISTS:
        finalists.append(poses[0])
        poses = poses[_distances_from(poses[0], poses, own.points) > _APART]
    return np.array(finalists)


def _distances_from(pose: FloatArray, poses: FloatArray, points: FloatArray) -> FloatArray:
    moves = np.column_stack([points, np.ones(len(points))]) @ (poses - pose)[:, :3].transpose(0, 2, 1)
    return np.linalg.norm(moves, axis=2).mean(axis=1)


def _best_of(poses: FloatArray, scores: FloatArray, points: FloatArray) -> FloatArray:
    """The first pose starts from where the mesh lay, and wins unless another is clearly better."""
    is_good = scores >= _RIVAL * scores.max()
    best = poses[0 if is_good[0] else scores.argmax()]
    if (_distances_from(best, poses[is_good], points) > _APART).any():
        warn(
            "the two solids fit together nearly as well in another pose, as round or regular shapes do. "
            f"Look at the result, or give {option('pairs', flag='--pair')} of points that belong together."
        )
    return best


def _through(pairs: FloatArray, has_scale: bool) -> FloatArray:
    """Return the similarity that takes the first point of each pair nearest to the second."""
    from scipy.spatial.transform import Rotation

    middles = pairs.mean(axis=0)
    own, other = np.moveaxis(pairs - middles, 1, 0)
    extents = np.linalg.svd([own, other], compute_uv=False)
    if len(pairs) < 3 or (extents[:, 1] <= 0.02 * extents[:, 0]).any():
        raise InputError("three pairs of points are needed, which do not lie on a line. Pick them far apart.")
    similarity = np.eye(4)
    similarity[:3, :3] = Rotation.align_vectors(other, own)[0].as_matrix()
    similarity[:3, :3] *= np.linalg.norm(other) / np.linalg.norm(own) if has_scale else 1
    similarity[:3, 3] = middles[1] - moved_points(middles[0], similarity)
    return similarity


def _error_of(matcher: _Matcher, pose: FloatArray, reach: float, sigma: float, modes: tuple[str, ...]) -> PoseError:
    """Return the uncertainty of a fit, or refuse it. Neighbouring gaps are correlated, so only patches count."""
    points, nearest, gaps, weights, _ = (each[0] for each in matcher.matches(pose, 4 * reach))
    is_on = weights > 0
    if is_on.mean() < _MIN_OVERLAP or robust_sigma(gaps[is_on]) > _MAX_MISFIT * reach:
        raise InputError(
            "the two solids could not be fitted together. They must show one object, with a tenth of it in common. "
            f"Remove any table, or give {option('pairs', flag='--pair')} of points that belong together."
        )
    blank, normals = PoseError.about(points[is_on], np.eye(3)[2]), matcher.fixed.normals[nearest[is_on]]
    design = np.column_stack([dot(blank.move(name, points[is_on]), normals) for name in modes])
    information = _PATCHES * design.T @ design / len(design) / max(robust_sigma(gaps[is_on]), sigma / 2) ** 2
    # What the shape leaves free, as a ball's turn, moves no surface. It stays at about the reach of a match.
    sigmas = np.sqrt(np.diag(np.linalg.inv(information + np.eye(len(modes)) / reach**2)))
    notes = {"overlap": float(is_on.mean())}
    return replace(blank, sigmas=dict(zip(modes, sigmas.tolist(), strict=True)), basis=COREGISTERED, notes=notes)
