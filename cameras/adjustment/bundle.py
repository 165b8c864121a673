"""Bundle adjustment with priors on the lenses, the positions and the surveyed points, and its covariance.

The points are eliminated first, which leaves a small dense system for the cameras (Triggs et al. 2000, section 6.1).
Libraries offer no prior on a focal length, nor an error that all positions share, and those decide a flight's heights.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surfrec._arrays import FloatArray, robust_sigma
from surfrec._progress import advance
from surfrec.cameras.adjustment.gnss import Fixes, Marks
from surfrec.cameras.adjustment.image_block import LENS, Block, Sightings, pinhole_of, triangulated
from surfrec.cameras.adjustment.pose_error import MOVES, PoseError

_POSE = 6  # unknowns: a turn about the camera's own axes, and a move
_MOST_ROUNDS, _SETTLED = 60, 1e-2  # the fall in the squared misfit, in sigmas, at which rounds stop
_INDEPENDENT = 100  # sightings that a photograph is worth at most. The rest share what no lens model holds
_LEAST_NOISE, _MARK_NOISE = 0.1, 0.5  # pixels, at least
_OUTLIER = 3.0  # times the noise, at which a sighting counts half


class Priors(NamedTuple):
    """`lenses` and their `lens_sigmas` are shaped as a block's."""

    lenses: FloatArray
    lens_sigmas: FloatArray
    fixes: Fixes
    marks: Marks


class _Noise(NamedTuple):
    """Of each sighting in pixels, and the factor on its variance for what it shares with others."""

    sigma: FloatArray
    sharing: FloatArray


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A block at its optimum. Its last points are the marks.

    Attributes
    ----------
    covariance : of every pose, and then of every lens.
    follows : (3 · points, those); how the points move with them.
    given_cameras : (points, 3, 3); each point's covariance, were the cameras known.
    """

    block: Block
    priors: Priors
    covariance: FloatArray
    follows: sparse.csr_array
    given_cameras: FloatArray

    @property
    def lens_sigmas(self) -> FloatArray:
        return np.sqrt(np.diag(self.covariance)[_POSE * len(self.block.poses) :]).reshape(-1, len(LENS))

    def marks_as_adjusted(self) -> tuple[FloatArray, FloatArray]:
        """Return (marks, 3) where each is less where it was surveyed, and the covariance of all those numbers."""
        from scipy.linalg import block_diag

        first = len(self.block.points) - len(self.priors.marks.names)
        follows = self.follows[3 * first :].toarray()
        covariance = block_diag(np.empty((0, 0)), *self.given_cameras[first:]) + follows @ self.covariance @ follows.T
        return self.block.points[first:] - self.priors.marks.positions, covariance

    def marks_left_out(self) -> tuple[FloatArray, FloatArray]:
        """Return (marks, 3): where all the rest puts each less where it was surveyed; and the covariances of that."""
        (offsets, joint), variances = self.marks_as_adjusted(), self.priors.marks.sigmas[:, None] ** 2
        covariance = np.einsum("kikj->kij", joint.reshape(*offsets.shape, *offsets.shape))
        kept = np.linalg.inv(np.eye(3) - covariance / variances)
        return (kept @ offsets[..., None])[..., 0], kept * variances

    def error(self, blank: PoseError) -> PoseError:
        """Fit the `MOVES` to the way in which the points follow the cameras, and give each its sigma."""
        distances = np.linalg.norm(self.block.points - blank.frame[:3, 3], axis=1)
        spreads = np.trace(self.given_cameras, axis1=1, axis2=2)
        usable = np.flatnonzero((distances < 3 * blank.radius) & (spreads <= 25 * np.median(spreads)))
        usable = usable[:: len(usable) // 1000 + 1]
        moves = np.stack([blank.move(name, self.block.points[usable]).ravel() for name in MOVES], -1)
        follows = self.follows[(3 * usable[:, None] + np.arange(3)).ravel()] @ np.linalg.cholesky(self.covariance)
        # Flat ground cannot show its relief's scale. The ridge keeps that from taking up any noise.
        factors = np.linalg.solve(moves.T @ moves + 1e-6 * len(usable) * np.eye(len(MOVES)), moves.T @ follows)
        rest = blank.frame[:3, 2] @ (follows - moves @ factors).reshape(len(usable), 3, -1)
        sigmas = dict(zip(MOVES, np.linalg.norm(factors, axis=1).tolist(), strict=True))
        return replace(blank, sigmas=sigmas, rest=float(np.median(np.linalg.norm(rest, axis=1))))


def adjust(block: Block, priors: Priors) -> Adjusted:
    """Run Levenberg and Marquardt's method, twice, since the noise is taken from the residuals."""
    marks, ties = priors.marks, len(block.sightings.views)
    marked = marks.sightings._replace(points=marks.sightings.points + len(block.points))
    block = replace(
        block,
        points=np.vstack([block.points, triangulated(block.cameras(), marks.sightings, len(marks.names))]),
        sightings=Sightings(*map(np.concatenate, zip(block.sightings, marked, strict=True))),
    )
    is_tie = np.arange(len(block.sightings.views)) < ties
    freedom = max(1 - 1.5 * len(block.points) / len(is_tie), 0.1)  # the share that the points do not take up
    for _ in range(2):
        sigma = max(robust_sigma(_residuals(block)[:ties]) / freedom**0.5, _LEAST_NOISE)
        of_marks = max(sigma, _MARK_NOISE, 1.2 * robust_sigma(_residuals(block)[ties:]))
        sharing = max(ties / len(block.poses) / _INDEPENDENT, 1)
        noise = _Noise(np.where(is_tie, sigma, of_marks), np.where(is_tie, sharing, 1))
        block = _minimised(block, priors, noise)
    reduced, _, follows, given_cameras, _ = _normal_equations(block, priors, noise, damping=0)
    return Adjusted(block, priors, _inverse(reduced), follows, given_cameras)


def _minimised(block: Block, priors: Priors, noise: _Noise) -> Block:
    misfit, damping = _misfit(block, priors, noise), 1e-7
    for _ in range(_MOST_ROUNDS):
        reduced, pull, follows, _, own_steps = _normal_equations(block, priors, noise, damping)
        step = _inverse(reduced) @ pull
        advance()
        tried = _stepped(block, step, own_steps + (follows @ step).reshape(-1, 3))
        fall = misfit - _misfit(tried, priors, noise) if (tried.lenses[:, 0] > 0).all() else -np.inf
        if fall > 0:
            block, misfit = tried, misfit - fall
        if abs(fall) < _SETTLED and (damping < 1e-8 or fall <= 0):
            break
        damping *= 0.1 if fall > 0 else 30
    return block


def _stepped(block: Block, step: FloatArray, point_steps: FloatArray) -> Block:
    from scipy.spatial.transform import Rotation

    of_poses, of_lenses = np.split(step, [_POSE * len(block.poses)])
    poses, (turns, moves) = block.poses.copy(), of_poses.reshape(-1, 2, 3).transpose(1, 0, 2)
    poses[:, :3, :3] = poses[:, :3, :3] @ Rotation.from_rotvec(turns).as_matrix()
    poses[:, :3, 3] += moves
    lenses = block.lenses + of_lenses.reshape(block.lenses.shape)
    return replace(block, poses=poses, lenses=lenses, points=block.points + point_steps)


def _in_cameras(block: Block) -> FloatArray:
    views, points, _ = block.sightings
    return np.einsum("kji,kj->ki", block.poses[views, :3, :3], block.points[points] - block.centres[views])


def _residuals(block: Block) -> FloatArray:
    """Return (sightings, 2): where each was seen less where it should be."""
    local, residuals = _in_cameras(block), block.sightings.pixels.copy()
    for number, lens in enumerate(block.lenses):
        own = block.lens_of[block.sightings.views] == number
        residuals[own] -= pinhole_of(lens).project(local[own])[:, :2]
    return residuals


def _misfit(block: Block, priors: Priors, noise: _Noise) -> float:
    """Sightings follow Cauchy's law, so that a wrong match counts little."""
    squared = np.sum(_residuals(block) ** 2, axis=1) / (_OUTLIER * noise.sigma) ** 2
    fixes, marks = priors.fixes, priors.marks
    off = (block.centres[fixes.views] - fixes.positions).T[..., None]
    of_marks = (block.points[len(block.points) - len(marks.names) :] - marks.positions) / marks.sigmas
    of_lenses = (block.lenses - priors.lenses) / priors.lens_sigmas
    of_priors = np.sum(off * np.linalg.solve(fixes.covariance, off)) + np.sum(of_marks**2) + np.sum(of_lenses**2)
    return float(np.sum(_OUTLIER**2 * np.log1p(squared) / noise.sharing) + of_priors)


def _derivatives(block: Block) -> tuple[FloatArray, FloatArray]:
    """Return those of each sighting's pixel: (count, 2, 14) by its pose and lens, and (count, 2, 3) by its point."""
    local, views = _in_cameras(block), block.sightings.views
    by_local, by_lens = np.empty((len(views), 2, 3)), np.empty((len(views), 2, len(LENS)))
    for number, lens in enumerate(block.lenses):
        own, camera = block.lens_of[views] == number, pinhole_of(lens)
        by_local[own], pixels = camera.project_jacobian(local[own])[:, :2], camera.project(local[own])
        changes = [pinhole_of(lens + step).project(local[own]) - pixels for step in np.eye(len(LENS))]
        by_lens[own] = np.stack(changes, -1)[:, :2]  # exact, since a pixel is linear in each of them
    by_point = by_local @ block.poses[views, :3, :3].transpose(0, 2, 1)
    return np.concatenate([np.cross(by_local, local[:, None]), -by_point, by_lens], axis=2), by_point


def _normal_equations(
    block: Block, priors: Priors, noise: _Noise, damping: float
) -> tuple[FloatArray, FloatArray, sparse.csr_array, FloatArray, FloatArray]:
    """Return the cameras' matrix and pull; and the points' `follows`, `given_cameras` and steps if the cameras stay."""
    (views, points, _), count, residuals = block.sightings, len(block.points), _residuals(block)
    squared = np.sum(residuals**2, axis=1) / (_OUTLIER * noise.sigma) ** 2
    weights = 1 / (noise.sigma * np.sqrt(noise.sharing * (1 + squared)))
    residuals = (residuals * weights[:, None]).ravel()
    by_camera, by_point = (each * weights[:, None, None] for each in _derivatives(block))

    first_lens = _POSE * len(block.poses)
    of_poses = _POSE * views[:, None] + np.arange(_POSE)
    of_lenses = first_lens + len(LENS) * block.lens_of[views, None] + np.arange(len(LENS))
    on_cameras = _as_rows(by_camera, np.hstack([of_poses, of_lenses]), first_lens + block.lenses.size)
    on_points = _as_rows(by_point, 3 * points[:, None] + np.arange(3), 3 * count)
    matrix, pull = _priors_on_cameras(block, priors)
    matrix, pull = matrix + (on_cameras.T @ on_cameras).toarray(), pull + on_cameras.T @ residuals

    precisions, point_pull = np.zeros((count, 3, 3)), (on_points.T @ residuals).reshape(count, 3)
    np.add.at(precisions, points, by_point.transpose(0, 2, 1) @ by_point)
    marks = slice(count - len(priors.marks.names), None)
    precisions[marks] += np.eye(3) / priors.marks.sigmas[:, None] ** 2
    point_pull[marks] += (priors.marks.positions - block.points[marks]) / priors.marks.sigmas**2
    sizes = np.trace(precisions, axis1=1, axis2=2)[:, None, None]
    given_cameras = np.linalg.inv(precisions + (damping + 1e-14) * sizes * np.eye(3))

    coupling = sparse.csr_array(on_points.T @ on_cameras)
    follows = sparse.csr_array(-sparse.bsr_array((given_cameras, np.arange(count), np.arange(count + 1))) @ coupling)
    reduced = matrix + damping * np.diag(np.diag(matrix)) + (coupling.T @ follows).toarray()
    own_steps = (given_cameras @ point_pull[..., None])[..., 0]
    return reduced, pull + follows.T @ point_pull.ravel(), follows, given_cameras, own_steps


def _priors_on_cameras(block: Block, priors: Priors) -> tuple[FloatArray, FloatArray]:
    on_poses, fixes = np.zeros(_POSE * len(block.poses)), priors.fixes
    matrix = np.diag(np.append(on_poses, priors.lens_sigmas**-2))
    pull = np.append(on_poses, (priors.lenses - block.lenses) / priors.lens_sigmas**2)
    for axis, precision in enumerate(np.linalg.inv(fixes.covariance)):
        unknowns = _POSE * fixes.views + 3 + axis
        matrix[np.ix_(unknowns, unknowns)] += precision
        pull[unknowns] += precision @ (fixes.positions - block.centres[fixes.views])[:, axis]
    return matrix, pull


def _as_rows(derivatives: FloatArray, unknowns: np.ndarray, size: int) -> sparse.csr_array:
    starts = np.arange(0, derivatives.size + 1, derivatives.shape[2])
    return sparse.csr_array((derivatives.ravel(), unknowns.repeat(2, axis=0).ravel(), starts), (len(starts) - 1, size))


def _inverse(matrix: FloatArray) -> FloatArray:
    """The unknowns differ in size by many powers of ten, so they are scaled first."""
    scales = np.outer(*[np.diag(matrix).clip(1e-300) ** -0.5] * 2)
    inverse = np.linalg.inv((matrix + matrix.T) / 2 * scales + 1e-13 * np.eye(len(matrix))) * scales
    return (inverse + inverse.T) / 2
