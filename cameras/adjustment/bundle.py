"""Bundle adjustment by Levenberg-Marquardt, with priors on the lenses, the poses and the control points.

The points are eliminated by the Schur complement, which leaves a small dense system for the cameras (Triggs et al.
2000, section 6.1). Its inverse is the cameras' covariance. It is written here because libraries offer no prior on a
focal length, nor an error that all GNSS positions have in common, and those two decide a flight's heights.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray, robust_sigma
from surfrec._progress import advance
from surfrec.cameras.adjustment.gnss import KnownPositions
from surfrec.cameras.adjustment.ground_control import ControlPoints
from surfrec.cameras.adjustment.image_block import LENS, ImageBlock, Observations, pinhole_of, triangulated
from surfrec.cameras.adjustment.pose_error import POSE_MODES, PoseError

_POSE = 6  # unknowns: a rotation about the camera's own axes, and a translation

# The error model, set by hand.
_INDEPENDENT = 100  # observations that a photograph is worth at most, since unmodelled distortion correlates them
_MIN_NOISE = 0.1  # pixels, of a tie point's observation
_MIN_GCP_NOISE = 0.5  # pixels, of a control point's
_GCP_NOISE_FACTOR = 1.2  # on their residuals, which the fit has made too small
_MIN_REDUNDANCY = 0.1  # the fraction of the observations that the points' unknowns do not take up
_OUTLIER = 3.0  # times the noise, at which an observation counts half

# The iteration, set by hand.
_MAX_ROUNDS = 60
_CONVERGED = 1e-2  # the fall in chi-square at which the rounds stop
# Of Levenberg-Marquardt: the first, and one too small to hold a step back.
_FIRST_DAMPING, _NEGLIGIBLE_DAMPING = 1e-7, 1e-8
_AFTER_SUCCESS, _AFTER_FAILURE = 0.1, 30  # factors on the damping

# The points to which the modes of the pose error are fitted, set by hand.
_MODE_POINTS = 1000  # at most
_MAX_RADII = 3  # from the subject's centre, in its RMS radius
_MAX_POINT_VARIANCE = 25  # times the median


class KnownRotations(NamedTuple):
    """Every camera's measured rotation as (views, 3, 3), and its sigma in radians about each axis."""

    matrices: FloatArray
    sigma: float

    def residuals(self, poses: FloatArray) -> FloatArray:
        """Return (views, 3): the rotation about its own axes that takes each pose to the measured one."""
        from scipy.spatial.transform import Rotation

        return Rotation.from_matrix(poses[:, :3, :3].transpose(0, 2, 1) @ self.matrices).as_rotvec()


class Priors(NamedTuple):
    """What is known before the adjustment. `lenses` and their `lens_sigmas` are shaped as a block's."""

    lenses: FloatArray
    lens_sigmas: FloatArray
    gnss: KnownPositions
    gcps: ControlPoints
    rotations: KnownRotations | None = None


class _Noise(NamedTuple):
    """Each observation's sigma in pixels, and the factor on its variance that allows for correlation with others."""

    sigma: FloatArray
    inflation: FloatArray


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A block at its optimum. Its last points are the control points.

    Attributes
    ----------
    covariance : of every pose, and then of every lens.
    point_jacobian : (3 · points, those); the Jacobian of the points with respect to the cameras.
    conditional_covariance : (points, 3, 3); each point's covariance, were the cameras known.
    """

    block: ImageBlock
    priors: Priors
    covariance: FloatArray
    point_jacobian: sparse.csr_array
    conditional_covariance: FloatArray

    @property
    def lens_sigmas(self) -> FloatArray:
        return np.sqrt(np.diag(self.covariance)[_POSE * len(self.block.poses) :]).reshape(-1, len(LENS))

    def gcp_residuals(self) -> tuple[FloatArray, FloatArray]:
        """Return the control points' residuals, (points, 3) of adjusted minus surveyed, and their covariance."""
        from scipy.linalg import block_diag

        first = len(self.block.points) - len(self.priors.gcps.names)
        point_jacobian = self.point_jacobian[3 * first :].toarray()
        covariance = (
            block_diag(np.empty((0, 0)), *self.conditional_covariance[first:])
            + point_jacobian @ self.covariance @ point_jacobian.T
        )
        return self.block.points[first:] - self.priors.gcps.positions, covariance

    def gcp_residuals_left_out(self) -> tuple[FloatArray, FloatArray]:
        """Return the control points' leave-one-out residuals, as (points, 3), and the covariance of each."""
        (offsets, joint), variances = self.gcp_residuals(), self.priors.gcps.sigmas[:, None] ** 2
        covariance = np.einsum("kikj->kij", joint.reshape(*offsets.shape, *offsets.shape))
        kept = np.linalg.inv(np.eye(3) - covariance / variances)
        return (kept @ offsets[..., None])[..., 0], kept * variances

    def error(self, blank: PoseError) -> PoseError:
        """Propagate the cameras' covariance to the points, and express it as a sigma for each of the `POSE_MODES`."""
        distances = np.linalg.norm(self.block.points - blank.frame[:3, 3], axis=1)
        spreads = np.trace(self.conditional_covariance, axis1=1, axis2=2)
        usable = np.flatnonzero(
            (distances < _MAX_RADII * blank.radius) & (spreads <= _MAX_POINT_VARIANCE * np.median(spreads))
        )
        usable = usable[:: len(usable) // _MODE_POINTS + 1]
        moves = np.stack([blank.move(name, self.block.points[usable]).ravel() for name in POSE_MODES], -1)
        point_jacobian = self.point_jacobian[(3 * usable[:, None] + np.arange(3)).ravel()] @ np.linalg.cholesky(
            self.covariance
        )
        # On flat ground the relief's scale is undetermined. The ridge keeps it from absorbing noise.
        factors = np.linalg.solve(
            moves.T @ moves + 1e-6 * len(usable) * np.eye(len(POSE_MODES)), moves.T @ point_jacobian
        )
        rest = blank.frame[:3, 2] @ (point_jacobian - moves @ factors).reshape(len(usable), 3, -1)
        sigmas = dict(zip(POSE_MODES, np.linalg.norm(factors, axis=1).tolist(), strict=True))
        return replace(blank, sigmas=sigmas, rest=float(np.median(np.linalg.norm(rest, axis=1))))


def adjust(block: ImageBlock, priors: Priors) -> Adjusted:
    """Adjust a block. The minimization runs twice, since the noise is estimated from the residuals."""
    gcps, ties = priors.gcps, len(block.observations.views)
    of_control = gcps.observations._replace(points=gcps.observations.points + len(block.points))
    block = replace(
        block,
        points=np.vstack([block.points, triangulated(block.cameras(), gcps.observations, len(gcps.names))]),
        observations=Observations(*map(np.concatenate, zip(block.observations, of_control, strict=True))),
    )
    is_tie = np.arange(len(block.observations.views)) < ties
    redundancy = max(1 - 1.5 * len(block.points) / len(is_tie), _MIN_REDUNDANCY)
    for _ in range(2):
        sigma = max(robust_sigma(reprojection_errors(block)[:ties]) / redundancy**0.5, _MIN_NOISE)
        of_gcps = max(sigma, _MIN_GCP_NOISE, _GCP_NOISE_FACTOR * robust_sigma(reprojection_errors(block)[ties:]))
        inflation = max(ties / len(block.poses) / _INDEPENDENT, 1)
        noise = _Noise(np.where(is_tie, sigma, of_gcps), np.where(is_tie, inflation, 1))
        block = _minimised(block, priors, noise)
    reduced, _, point_jacobian, conditional_covariance, _ = _normal_equations(block, priors, noise, damping=0)
    return Adjusted(block, priors, _inverse(reduced), point_jacobian, conditional_covariance)


def _minimised(block: ImageBlock, priors: Priors, noise: _Noise) -> ImageBlock:
    cost, damping = _cost(block, priors, noise), _FIRST_DAMPING
    for _ in range(_MAX_ROUNDS):
        reduced, gradient, point_jacobian, _, own_steps = _normal_equations(block, priors, noise, damping)
        step = _inverse(reduced) @ gradient
        advance()
        tried = _stepped(block, step, own_steps + (point_jacobian @ step).reshape(-1, 3))
        fall = cost - _cost(tried, priors, noise) if (tried.lenses[:, 0] > 0).all() else -np.inf
        if fall > 0:
            block, cost = tried, cost - fall
        if abs(fall) < _CONVERGED and (damping < _NEGLIGIBLE_DAMPING or fall <= 0):
            break
        damping *= _AFTER_SUCCESS if fall > 0 else _AFTER_FAILURE
    return block


def _stepped(block: ImageBlock, step: FloatArray, point_steps: FloatArray) -> ImageBlock:
    from scipy.spatial.transform import Rotation

    of_poses, of_lenses = np.split(step, [_POSE * len(block.poses)])
    poses, (rotations, moves) = block.poses.copy(), of_poses.reshape(-1, 2, 3).transpose(1, 0, 2)
    poses[:, :3, :3] = poses[:, :3, :3] @ Rotation.from_rotvec(rotations).as_matrix()
    poses[:, :3, 3] += moves
    lenses = block.lenses + of_lenses.reshape(block.lenses.shape)
    return replace(block, poses=poses, lenses=lenses, points=block.points + point_steps)


def _in_cameras(block: ImageBlock) -> FloatArray:
    views, points, _ = block.observations
    return np.einsum("kji,kj->ki", block.poses[views, :3, :3], block.points[points] - block.centres[views])


def reprojection_errors(block: ImageBlock) -> FloatArray:
    """Return (observations, 2): the reprojection errors, as observed minus projected."""
    local, residuals = _in_cameras(block), block.observations.pixels.copy()
    for number, lens in enumerate(block.lenses):
        own = block.lens_of[block.observations.views] == number
        residuals[own] -= pinhole_of(lens).project(local[own])[:, :2]
    return residuals


def _cost(block: ImageBlock, priors: Priors, noise: _Noise) -> float:
    """Return the cost: Cauchy's loss on the reprojection errors, so that mismatches count little, plus the priors."""
    squared = np.sum(reprojection_errors(block) ** 2, axis=1) / (_OUTLIER * noise.sigma) ** 2
    gnss, gcps = priors.gnss, priors.gcps
    off = (block.centres[gnss.views] - gnss.positions).T[..., None]
    of_gcps = (block.points[len(block.points) - len(gcps.names) :] - gcps.positions) / gcps.sigmas
    of_lenses = (block.lenses - priors.lenses) / priors.lens_sigmas
    of_priors = np.sum(off * np.linalg.solve(gnss.covariance, off)) + np.sum(of_gcps**2) + np.sum(of_lenses**2)
    if rotations := priors.rotations:
        of_priors += np.sum((rotations.residuals(block.poses) / rotations.sigma) ** 2)
    return float(np.sum(_OUTLIER**2 * np.log1p(squared) / noise.inflation) + of_priors)


def _derivatives(block: ImageBlock) -> tuple[FloatArray, FloatArray]:
    """Return each observation's Jacobians: (count, 2, 14) by its pose and lens, and (count, 2, 3) by its point."""
    local, views = _in_cameras(block), block.observations.views
    by_local, by_lens = np.empty((len(views), 2, 3)), np.empty((len(views), 2, len(LENS)))
    for number, lens in enumerate(block.lenses):
        own, camera = block.lens_of[views] == number, pinhole_of(lens)
        by_local[own], pixels = camera.project_jacobian(local[own])[:, :2], camera.project(local[own])
        changes = [pinhole_of(lens + step).project(local[own]) - pixels for step in np.eye(len(LENS))]
        by_lens[own] = np.stack(changes, -1)[:, :2]  # exact, since a pixel is linear in each of them
    by_point = by_local @ block.poses[views, :3, :3].transpose(0, 2, 1)
    return np.concatenate([np.cross(by_local, local[:, None]), -by_point, by_lens], axis=2), by_point


def _normal_equations(
    block: ImageBlock, priors: Priors, noise: _Noise, damping: float
) -> tuple[FloatArray, FloatArray, sparse.csr_array, FloatArray, FloatArray]:
    """Return the reduced camera system and its right side, then what back-substitutes the points.

    That is their `point_jacobian` and `conditional_covariance`, as in `Adjusted`, and their steps if the cameras were
    to stay.
    """
    (views, points, _), count, residuals = block.observations, len(block.points), reprojection_errors(block)
    squared = np.sum(residuals**2, axis=1) / (_OUTLIER * noise.sigma) ** 2
    weights = 1 / (noise.sigma * np.sqrt(noise.inflation * (1 + squared)))
    residuals = (residuals * weights[:, None]).ravel()
    by_camera, by_point = (each * weights[:, None, None] for each in _derivatives(block))

    first_lens = _POSE * len(block.poses)
    of_poses = _POSE * views[:, None] + np.arange(_POSE)
    of_lenses = first_lens + len(LENS) * block.lens_of[views, None] + np.arange(len(LENS))
    on_cameras = _as_rows(by_camera, np.hstack([of_poses, of_lenses]), first_lens + block.lenses.size)
    on_points = _as_rows(by_point, 3 * points[:, None] + np.arange(3), 3 * count)
    matrix, gradient = _priors_on_cameras(block, priors)
    matrix, gradient = matrix + (on_cameras.T @ on_cameras).toarray(), gradient + on_cameras.T @ residuals

    precisions, point_gradient = np.zeros((count, 3, 3)), (on_points.T @ residuals).reshape(count, 3)
    np.add.at(precisions, points, by_point.transpose(0, 2, 1) @ by_point)
    gcps = slice(count - len(priors.gcps.names), None)
    precisions[gcps] += np.eye(3) / priors.gcps.sigmas[:, None] ** 2
    point_gradient[gcps] += (priors.gcps.positions - block.points[gcps]) / priors.gcps.sigmas**2
    sizes = np.trace(precisions, axis1=1, axis2=2)[:, None, None]
    conditional_covariance = np.linalg.inv(precisions + (damping + 1e-14) * sizes * np.eye(3))

    coupling = sparse.csr_array(on_points.T @ on_cameras)
    point_jacobian = sparse.csr_array(
        -sparse.bsr_array((conditional_covariance, np.arange(count), np.arange(count + 1))) @ coupling
    )
    reduced = matrix + damping * np.diag(np.diag(matrix)) + (coupling.T @ point_jacobian).toarray()
    own_steps = (conditional_covariance @ point_gradient[..., None])[..., 0]
    return (
        reduced,
        gradient + point_jacobian.T @ point_gradient.ravel(),
        point_jacobian,
        conditional_covariance,
        own_steps,
    )


def _priors_on_cameras(block: ImageBlock, priors: Priors) -> tuple[FloatArray, FloatArray]:
    on_poses, gnss = np.zeros(_POSE * len(block.poses)), priors.gnss
    matrix = np.diag(np.append(on_poses, priors.lens_sigmas**-2))
    gradient = np.append(on_poses, (priors.lenses - block.lenses) / priors.lens_sigmas**2)
    for axis, precision in enumerate(np.linalg.inv(gnss.covariance)):
        unknowns = _POSE * gnss.views + 3 + axis
        matrix[np.ix_(unknowns, unknowns)] += precision
        gradient[unknowns] += precision @ (gnss.positions - block.centres[gnss.views])[:, axis]
    if rotations := priors.rotations:
        unknowns = _POSE * np.arange(len(block.poses))[:, None] + np.arange(3)
        matrix[unknowns, unknowns] += rotations.sigma**-2
        gradient[unknowns] += rotations.residuals(block.poses) / rotations.sigma**2
    return matrix, gradient


def _as_rows(derivatives: FloatArray, unknowns: np.ndarray, size: int) -> sparse.csr_array:
    starts = np.arange(0, derivatives.size + 1, derivatives.shape[2])
    return sparse.csr_array((derivatives.ravel(), unknowns.repeat(2, axis=0).ravel(), starts), (len(starts) - 1, size))


def _inverse(matrix: FloatArray) -> FloatArray:
    """Invert a matrix after Jacobi scaling, since the unknowns differ in size by many powers of ten."""
    scales = np.outer(*[np.diag(matrix).clip(1e-300) ** -0.5] * 2)
    inverse = np.linalg.inv((matrix + matrix.T) / 2 * scales + 1e-13 * np.eye(len(matrix))) * scales
    return (inverse + inverse.T) / 2
