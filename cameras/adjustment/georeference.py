"""Georeferencing by GNSS positions and ground control points (GCPs), with blunder detection.

A blunder is found by its leave-one-out residual, and left out. A model is either moved by a similarity, which keeps its
shape, or adjusted by `bundle.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.bundle import Adjusted, Priors, adjust
from surfrec.cameras.adjustment.dominant_plane import fitted_plane
from surfrec.cameras.adjustment.gnss import ACROSS_AND_UP, KnownPositions
from surfrec.cameras.adjustment.ground_control import MUCH_WORSE, NO_CONTROL, ControlFit, ControlPoints
from surfrec.cameras.adjustment.image_block import ImageBlock, moved_points, triangulated
from surfrec.cameras.adjustment.pose_error import RIGID, PoseError
from surfrec.cameras.adjustment.similarity import SimilarityFit, fit_similarity, similarity_error, with_error_as_found
from surfrec.geometry.pinhole import Pinhole

# Set by hand. The range is the typical distance from the cameras to the control points.
_BLUNDER = 5.0  # sigmas; real errors have heavy tails, so three or four are common
_USUAL_GCP_RESIDUAL, _USUAL_GNSS_RESIDUAL = 3, 1.5  # sigmas; a larger median raises that threshold in proportion
_MIN_GCPS_TO_TEST, _MIN_GNSS_TO_TEST = 4, 5  # the fewest points among which a blunder is sought
_GCP_ERROR = 1e-3  # of the range: the least error of a control point in an adjusted model
_UNADJUSTED_ERROR = 0.01  # the same in a model that is not adjusted yet, and so may be domed
LEVEL_FLIGHT = 0.03  # radians: the assumed sigma of the tilt of a flight whose altitudes are not known
_FREE_DATUM = 0.1  # of a block's extent: the sigma of the weak prior that fixes the datum of a free network
_TIE_POINTS = 400  # in each photograph, that are adjusted

_ALL_AXES = np.ones((3, 3))
_TAKEN_BY_A_SIMILARITY = np.array([2, 2, 3])  # degrees of freedom along x, y and z, of points on the ground


class Residual(NamedTuple):
    """A control point's leave-one-out residual, as predicted minus surveyed, and the sigma of that.

    A height that was not surveyed is NaN in the `position`, and its residual means nothing.
    """

    name: str
    position: FloatArray
    residual: FloatArray
    sigma: FloatArray
    is_used: bool


class Placed(NamedTuple):
    """A model's similarity onto the map, the positions and control that it rests on, and every control residual.

    `misfit` is the control points' RMS along x, y and z. It holds their own noise and the model's deformation.
    """

    similarity: FloatArray
    gnss: KnownPositions
    gcps: ControlPoints
    residuals: list[Residual]
    error: PoseError
    misfit: FloatArray


def as_level_flight(cameras: list[Pinhole], gnss: KnownPositions) -> KnownPositions:
    """Replace the altitudes by those of a flight that held its height, as drones do. Only their median stays."""
    poses = np.array([cameras[view].pose for view in gnss.views])
    flown, altitudes = poses[:, :3, 3] @ fitted_plane(poses[:, :3, 3], poses)[:3, :3], gnss.positions[:, 2]
    flown -= np.median(flown, axis=0)
    flown *= np.sqrt(gnss.positions[:, :2].var(axis=0).sum() / flown[:, :2].var(axis=0).sum())  # in metres
    covariance = gnss.covariance.copy()
    covariance[2] += altitudes.var() + LEVEL_FLIGHT**2 * flown[:, :2] @ flown[:, :2].T
    positions = np.column_stack([gnss.positions[:, :2], np.median(altitudes) + flown[:, 2]])
    return gnss._replace(positions=positions, covariance=covariance)


def place_rigidly(
    cameras: list[Pinhole], subject: FloatArray, gnss: KnownPositions, gcps: ControlPoints, *, is_adjusted: bool = True
) -> Placed | None:
    """Georeference a model by a similarity. `subject` is some of its points. Return None if it is undetermined."""
    centres = np.array([camera.centre for camera in cameras])
    gnss = with_error_as_found(centres, _without_gnss_blunders(centres, gnss))
    triangulated_gcps = np.empty((0, 3))
    if gcps.names:
        gnss = gnss.beside_control(has_heights=bool(gcps.is_surveyed[:, 2].any()))
        triangulated_gcps = triangulated(cameras, gcps.observations, len(gcps.names))
    model = _Model(centres, triangulated_gcps, gnss, gcps, _GCP_ERROR if is_adjusted else _UNADJUSTED_ERROR)

    used = np.ones(len(gcps.names), bool)
    verdicts: dict[int, Residual] = {}
    while trials := {k: trial for k in np.flatnonzero(used).tolist() if (trial := model.without(k, used))}:
        verdicts |= {k: residual for k, (_, residual) in trials.items()}
        suspect = min(trials, key=lambda k: trials[k][0])
        if np.abs(verdicts[suspect].residual / verdicts[suspect].sigma).max() < _BLUNDER:
            break
        used[suspect], verdicts[suspect] = False, verdicts[suspect]._replace(is_used=False)

    fitted_similarity, anchors, misfit = model.fit(used, ACROSS_AND_UP)
    if fitted_similarity is None:
        return None
    blank = PoseError.about(moved_points(subject, fitted_similarity.similarity), np.eye(3)[2])
    error = similarity_error(moved_points(model.points, fitted_similarity.similarity), anchors, blank)
    return Placed(
        fitted_similarity.similarity, gnss, gcps.taken(used), [verdicts[k] for k in sorted(verdicts)], error, misfit
    )


def adjust_on_map(
    block: ImageBlock, priors: Priors, misfit: FloatArray | float = 0.0
) -> tuple[Adjusted, PoseError, list[Residual]]:
    """Adjust a georeferenced block, and test each control point again. Points that fit badly widen the error.

    Control that is much worse than it states would deform the block. So if its `misfit` under the similarity is large,
    a first adjustment weights it only by that, and estimates its noise.
    """
    decimated, gcps = block.decimated(_TIE_POINTS), priors.gcps
    if len(gcps.names) >= _MIN_GCPS_TO_TEST and (misfit > MUCH_WORSE * gcps.sigma).any():
        loose = gcps._replace(sigma=np.maximum(gcps.sigma, misfit))
        fit = ControlFit.of(*adjust(decimated, priors._replace(gcps=loose)).gcp_residuals(), loose.sigmas, gcps)
        priors = priors._replace(gcps=gcps._replace(sigma=fit.sigma()))
    verdicts: list[Residual] = []
    while True:
        adjusted, gcps = adjust(decimated, priors), priors.gcps
        residuals, covariances = adjusted.gcp_residuals_left_out()
        sigmas = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        found = [Residual(*each, True) for each in zip(gcps.names, gcps.surveyed, residuals, sigmas, strict=True)]
        sizes = np.sqrt(np.sum(residuals[..., None] * np.linalg.solve(covariances, residuals[..., None]), axis=(1, 2)))
        if len(sizes) < _MIN_GCPS_TO_TEST or sizes.max() < _BLUNDER * max(np.median(sizes) / _USUAL_GCP_RESIDUAL, 1):
            error = adjusted.error(PoseError.about(adjusted.block.points, np.eye(3)[2]))
            excess = float(np.sqrt(np.mean(sizes**2) / 3)) if len(sizes) >= _MIN_GCPS_TO_TEST else 1.0
            return adjusted, error.times(max(excess, 1)), verdicts + found
        verdicts.append(found[sizes.argmax()]._replace(is_used=False))
        priors = priors._replace(gcps=gcps.taken(np.arange(len(sizes)) != sizes.argmax()))


def adjust_freely(block: ImageBlock, priors: Priors) -> tuple[Adjusted, PoseError]:
    """Adjust a block as a free network. Its frame has no error by definition, but its shape still has."""
    loose = KnownPositions.loosely_at(block.centres, _FREE_DATUM * float(np.ptp(block.centres, axis=0).max()))
    adjusted = adjust(block.decimated(_TIE_POINTS), priors._replace(gnss=loose, gcps=NO_CONTROL))
    points = adjusted.block.points
    error = adjusted.error(PoseError.about(points, fitted_plane(points, adjusted.block.poses)[:3, 2]))
    return adjusted, replace(error, sigmas={name: size for name, size in error.sigmas.items() if name not in RIGID})


class _Model(NamedTuple):
    """The projection centres and the triangulated control points in a model's own frame.

    `min_error` is a fraction of the range.
    """

    centres: FloatArray
    triangulated_gcps: FloatArray
    gnss: KnownPositions
    gcps: ControlPoints
    min_error: float

    @property
    def points(self) -> FloatArray:
        return np.vstack([self.centres, self.triangulated_gcps])

    def fit(
        self, used: np.ndarray, pooling: FloatArray = _ALL_AXES
    ) -> tuple[SimilarityFit | None, KnownPositions, FloatArray]:
        """Fit the similarity, raising the control points' unknown error in the model until it explains the residuals.

        `pooling` sums over the axes that have one error. The RMS residual along each axis is returned last.
        """
        gcps, gnss, count = self.gcps.taken(used), self.gnss, int(used.sum())
        sigma, misfit = np.hypot(gcps.sigma, self.min_error * self._range()), np.zeros(3)
        freedom = pooling @ (gcps.is_surveyed.sum(axis=0) - _TAKEN_BY_A_SIMILARITY)
        for _ in range(3 if count else 1):
            covariance, own = np.pad(gnss.covariance, [(0, 0), (0, count), (0, count)]), len(gnss.views)
            covariance[:, own:, own:] = gcps._replace(sigma=sigma).sigmas.T[..., None] ** 2 * np.eye(count)
            indices = np.append(gnss.views, len(self.centres) + np.flatnonzero(used))
            anchors = KnownPositions(indices, np.vstack([gnss.positions, gcps.positions]), covariance)
            if (fitted_similarity := fit_similarity(self.points, anchors)) is None or count < 3:
                break
            off = moved_points(self.triangulated_gcps[used], fitted_similarity.similarity) - gcps.positions
            misfit = np.sqrt(pooling @ np.sum(off**2, axis=0, where=gcps.is_surveyed) / freedom.clip(1))
            sigma = np.maximum(sigma, misfit)
        return fitted_similarity, anchors, misfit

    def without(self, point: int, used: np.ndarray) -> tuple[float, Residual] | None:
        """Leave one control point out. Return how badly the rest fits, and this point's residual."""
        fitted_similarity, anchors, _ = self.fit(others := used & (np.arange(len(used)) != point))
        if fitted_similarity is None or not others.any():
            return None
        points, surveyed = moved_points(self.points, fitted_similarity.similarity), self.gcps.positions[point]
        at, variance = points[len(self.centres) + point], anchors.covariance[0, -1, -1]
        error = similarity_error(points, anchors, PoseError.about(points[len(self.centres) :], np.eye(3)[2]))
        from_similarity = sum((size * error.move(name, at)) ** 2 for name, size in error.sigmas.items())
        sigma = np.sqrt(np.maximum(variance, self.gcps.sigmas[point] ** 2) + from_similarity)
        residual = Residual(self.gcps.names[point], self.gcps.surveyed[point], at - surveyed, sigma, True)
        return variance * max(fitted_similarity.misfit, 1e-6), residual

    def _range(self) -> float:
        """Return the typical distance from the cameras to the control points, on the map."""
        own, mapped = (self.centres[self.gnss.views], self.gnss.positions)
        if len(own) < 2:
            own, mapped = self.triangulated_gcps, self.gcps.positions
        if len(own) < 2 or not len(self.triangulated_gcps):
            return 0.0
        scale = np.median(_distances(mapped, mapped)) / max(np.median(_distances(own, own)), 1e-300)
        return float(scale * np.median(_distances(self.triangulated_gcps, self.centres).min(axis=1)))


def _distances(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.linalg.norm(first[:, None] - second, axis=-1)


def _without_gnss_blunders(centres: FloatArray, gnss: KnownPositions) -> KnownPositions:
    """Leave out GNSS positions that jumped."""
    while fitted_similarity := fit_similarity(centres, gnss):
        strays = gnss.strays(moved_points(centres, fitted_similarity.similarity))
        if len(strays) < _MIN_GNSS_TO_TEST or strays.max() < _BLUNDER * max(
            np.median(strays) / _USUAL_GNSS_RESIDUAL, 1
        ):
            break
        gnss = gnss.taken(np.arange(len(strays)) != strays.argmax())
    return gnss
