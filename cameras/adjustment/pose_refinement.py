"""Refinement of given poses that are slightly wrong, as a headset's or a phone's are, by a bundle adjustment.

Each pose stays a measurement of itself, which keeps the frame that was given. How wrong the positions and the
rotations are is learned from the tie points, by variance component estimation (Förstner 1979).
The lenses are held, but for one factor on all focal lengths if the ties clearly ask for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec._progress import stage, steps
from surfrec.cameras.adjustment.bundle import Adjusted, KnownRotations, Priors, adjust, reprojection_errors
from surfrec.cameras.adjustment.gnss import KnownPositions
from surfrec.cameras.adjustment.ground_control import NO_CONTROL
from surfrec.cameras.adjustment.image_block import LENS, ImageBlock, Observations, triangulated
from surfrec.cameras.adjustment.pose_error import PoseError
from surfrec.geometry.pinhole import Pinhole

# Set by hand.
_FITTING = 0.12  # pixels; poses with a smaller misfit are as good as the tie points
_CLEARLY_BETTER = 0.7  # the misfit after the adjustment over that before, up to which the poses are changed
_TIES_IN_VIEW, _MIN_TIES = 300, 30  # that are adjusted, and the least in all that can judge the poses
_MAX_MISFIT = 10.0  # times the typical one, of a tie point that is kept
_ROUNDS = 3  # of the variance components
_MIN_REDUNDANCY = 0.5  # degrees of freedom, which keep a variance that the ties cannot show where it is
_SUBJECT_RANGES = 3.0  # times the typical range, beyond which tie points are background
CALIBRATED = 0.6  # pixels; poses with a smaller misfit come from a calibration, whose focal length stays
_FOCAL_SIGMA = 0.01  # of the focal length, which changes as a lens focuses
_SIGNIFICANT = 4.0  # sigmas, by which the focal length must change. Over flat ground the ties cannot show it
_FIXED = 1e-9  # the sigma of a parameter that is held


class RefinedPoses(NamedTuple):
    """(views, 4, 4) poses, a factor on every focal length, and the error that they leave in the surface.

    `misfit` is that of the given poses, in pixels.
    """

    poses: FloatArray
    zoom: float
    error: PoseError
    misfit: float

    def applied_to(self, camera: Pinhole, view: int) -> Pinhole:
        return replace(camera, matrix=camera.matrix @ np.diag([self.zoom, self.zoom, 1]), pose=self.poses[view])


def contradict(cameras: Sequence[Pinhole], ties: Observations) -> bool:
    """Tell whether the tie points fit the poses worse than their own noise explains."""
    return len(np.unique(ties.points)) >= _MIN_TIES and _misfit(_block_of(cameras, ties)) > _FITTING


def refined_poses(given: Sequence[Pinhole], ties: Observations, up: FloatArray | None) -> RefinedPoses | None:
    """Adjust undistorted cameras to tie points. Return None if that fits them little better."""
    first = _block_of(given, ties).decimated(_TIES_IN_VIEW)
    views, points, _ = first.observations
    before, distance = _misfit(first), np.median(np.linalg.norm(first.points[points] - first.centres[views], axis=1))
    sigmas, block, focal = before / first.lenses[0, 0] * np.array([1, distance]), first, first.lenses[0, 0]
    lens_sigmas, lens_sigma = np.full((1, len(LENS)), _FIXED), np.inf
    for number in steps("refining the poses", range(_ROUNDS)):
        is_zoomed = abs(block.lenses[0, 0] - focal) > _SIGNIFICANT * lens_sigma
        may_zoom = before > CALIBRATED and (number < _ROUNDS - 1 or is_zoomed)
        lens_sigmas[0, 0] = _FOCAL_SIGMA * focal if may_zoom else _FIXED
        positions = KnownPositions.loosely_at(first.centres, sigmas[1])
        rotations = KnownRotations(first.poses[:, :3, :3], sigmas[0])
        with stage("bundle adjustment"):
            adjusted = adjust(block, Priors(first.lenses, lens_sigmas, positions, NO_CONTROL, rotations))
        block, sigmas, lens_sigma = adjusted.block, _learned_sigmas(adjusted, sigmas), adjusted.lens_sigmas[0, 0]
    if (after := _misfit(block)) > _CLEARLY_BETTER * before:
        return None
    toward_cameras = block.centres.mean(axis=0) - np.median(block.points, axis=0)
    axis = toward_cameras / np.linalg.norm(toward_cameras) if up is None else up
    is_near = np.linalg.norm(block.points[points] - block.centres[views], axis=1) < _SUBJECT_RANGES * distance
    error = adjusted.error(PoseError.about(block.points[points[is_near]], axis))
    notes = {"poses_refined": {"misfit_before": round(before, 2), "misfit_after": round(after, 2)}}
    return RefinedPoses(block.poses, block.lenses[0, 0] / focal, replace(error, notes=notes), before)


def _block_of(cameras: Sequence[Pinhole], ties: Observations) -> ImageBlock:
    """Return a block without wild tie points, in which all views have one ideal lens of the typical focal length."""
    focal, ideal = float(np.median([camera.matrix[0, 0] for camera in cameras])), np.empty(ties.pixels.shape)
    for view, camera in enumerate(cameras):
        own = ties.views == view
        ideal[own] = focal * camera.rays(*ties.pixels[own].T)[:, :2]
    lens, poses = np.zeros((1, len(LENS))), np.array([camera.pose for camera in cameras])
    lens[0, :3] = focal, *-ideal.min(axis=0)
    points, lens_of = triangulated(list(cameras), ties, ties.points.max() + 1), np.zeros(len(cameras), int)
    block = ImageBlock(poses, lens, lens_of, points, ties._replace(pixels=ideal + lens[0, 1:3]))

    misfits = np.linalg.norm(reprojection_errors(block), axis=1)
    is_ahead = np.einsum("ki,ki->k", poses[ties.views, :3, 2], points[ties.points] - block.centres[ties.views]) > 0
    is_wild = ~(is_ahead & (misfits < _MAX_MISFIT * np.nanmedian(misfits)))
    kept = (np.bincount(ties.points, is_wild) == 0) & (np.bincount(ties.points) > 1)
    return ImageBlock(poses, lens, lens_of, points[kept], block.observations.of_points(kept))


def _misfit(block: ImageBlock) -> float:
    """Return the sigma of a tie point's coordinate. Its own three unknowns have taken up a part of that."""
    coordinates = block.observations.pixels.size
    return robust_sigma(reprojection_errors(block)) * (coordinates / max(coordinates - block.points.size, 1)) ** 0.5


def _learned_sigmas(adjusted: Adjusted, sigmas: FloatArray) -> FloatArray:
    """Return the sigmas of a given rotation and position: the squared changes over their degrees of freedom."""
    block, (_, _, positions, _, rotations) = adjusted.block, adjusted.priors
    assert rotations is not None
    squares = np.array(
        [np.sum(rotations.residuals(block.poses) ** 2), np.sum((block.centres - positions.positions) ** 2)]
    )
    variances = np.diag(adjusted.covariance)[: 6 * len(block.poses)].reshape(-1, 2, 3)
    freedom = np.sum(1 - variances / sigmas[:, None] ** 2, axis=(0, 2))
    return np.sqrt((squares + _MIN_REDUNDANCY * sigmas**2) / (freedom + _MIN_REDUNDANCY))
