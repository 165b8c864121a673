"""Bring a model onto the map by its anchors, leaving out the ones that the others contradict."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.adjustment.bundle import Adjusted, Priors, adjust
from surfrec.cameras.adjustment.dominant_plane import fitted_plane
from surfrec.cameras.adjustment.gnss import ACROSS_AND_UP, NO_MARKS, Fixes, Marks
from surfrec.cameras.adjustment.ground_control import MUCH_WORSE, ControlFit
from surfrec.cameras.adjustment.image_block import Block, moved_points, triangulated
from surfrec.cameras.adjustment.pose_error import RIGID, PoseError
from surfrec.cameras.adjustment.similarity import Placing, error_of_placing, place, with_error_as_found
from surfrec.geometry.pinhole import Pinhole

_BLUNDER = 5.0  # sigmas; real errors have heavy tails, so three or four are common
_MARK_ERROR, _BENT_MODEL = 1e-3, 0.01  # of the range: the least error of a mark in a model, and in one not yet adjusted
LEVEL_FLIGHT = 0.03  # radians; the assumed sigma of the tilt of a flight whose altitudes are not known
_ALL_AXES = np.ones((3, 3))
_TAKEN_BY_A_SIMILARITY = np.array([2, 2, 3])  # degrees of freedom along x, y and z, of points on the ground
_TIE_POINTS = 400  # in each photograph


class Residual(NamedTuple):
    """Where all the other anchors put a surveyed point, less where it was surveyed, and the sigma of that.

    A height that was not surveyed is NaN in the `position`, and its residual means nothing.
    """

    name: str
    position: FloatArray
    residual: FloatArray
    sigma: FloatArray
    is_used: bool


class Placed(NamedTuple):
    """A model's similarity onto the map, the anchors that it rests on, and the verdict on every mark.

    `misfit` is the marks' along x, y and z, as sigmas. It holds their own noise and the model's bending.
    """

    similarity: FloatArray
    fixes: Fixes
    marks: Marks
    residuals: list[Residual]
    error: PoseError
    misfit: FloatArray


def as_level_flight(cameras: list[Pinhole], fixes: Fixes) -> Fixes:
    """Replace the altitudes by those of a flight that held its height, as drones do. Only their median stays."""
    poses = np.array([cameras[view].pose for view in fixes.views])
    flown, altitudes = poses[:, :3, 3] @ fitted_plane(poses[:, :3, 3], poses)[:3, :3], fixes.positions[:, 2]
    flown -= np.median(flown, axis=0)
    flown *= np.sqrt(fixes.positions[:, :2].var(axis=0).sum() / flown[:, :2].var(axis=0).sum())  # in metres
    covariance = fixes.covariance.copy()
    covariance[2] += altitudes.var() + LEVEL_FLIGHT**2 * flown[:, :2] @ flown[:, :2].T
    positions = np.column_stack([fixes.positions[:, :2], np.median(altitudes) + flown[:, 2]])
    return fixes._replace(positions=positions, covariance=covariance)


def place_rigidly(
    cameras: list[Pinhole], subject: FloatArray, fixes: Fixes, marks: Marks, *, is_adjusted: bool = True
) -> Placed | None:
    """Keep a model's shape. `subject` is some points of it. Return None if the anchors cannot fix it."""
    centres = np.array([camera.centre for camera in cameras])
    fixes = with_error_as_found(centres, _without_stray_fixes(centres, fixes))
    marked = np.empty((0, 3))
    if marks.names:
        fixes = fixes.beside_control(has_heights=bool(marks.is_surveyed[:, 2].any()))
        marked = triangulated(cameras, marks.sightings, len(marks.names))
    model = _Model(centres, marked, fixes, marks, _MARK_ERROR if is_adjusted else _BENT_MODEL)

    used = np.ones(len(marks.names), bool)
    verdicts: dict[int, Residual] = {}
    while trials := {k: trial for k in np.flatnonzero(used).tolist() if (trial := model.without(k, used))}:
        verdicts |= {k: residual for k, (_, residual) in trials.items()}
        suspect = min(trials, key=lambda k: trials[k][0])
        if np.abs(verdicts[suspect].residual / verdicts[suspect].sigma).max() < _BLUNDER:
            break
        used[suspect], verdicts[suspect] = False, verdicts[suspect]._replace(is_used=False)

    placing, anchors, misfit = model.fit(used, ACROSS_AND_UP)
    if placing is None:
        return None
    blank = PoseError.about(moved_points(subject, placing.similarity), np.eye(3)[2])
    error = error_of_placing(moved_points(model.points, placing.similarity), anchors, blank)
    return Placed(placing.similarity, fixes, marks.taken(used), [verdicts[k] for k in sorted(verdicts)], error, misfit)


def adjust_on_map(
    block: Block, priors: Priors, misfit: FloatArray | float = 0.0
) -> tuple[Adjusted, PoseError, list[Residual]]:
    """Adjust a block that has been placed, and judge each mark anew. Marks that fit badly widen the error.

    Control that is much worse than it states would bend the block. So if its `misfit` in the placing is large, a first
    adjustment holds it only that well, and tells its noise.
    """
    thinned, marks = block.thinned(_TIE_POINTS), priors.marks
    if len(marks.names) > 3 and (misfit > MUCH_WORSE * marks.sigma).any():
        loose = marks._replace(sigma=np.maximum(marks.sigma, misfit))
        fit = ControlFit.of(*adjust(thinned, priors._replace(marks=loose)).marks_as_adjusted(), loose.sigmas, marks)
        priors = priors._replace(marks=marks._replace(sigma=fit.sigma()))
    verdicts: list[Residual] = []
    while True:
        adjusted, marks = adjust(thinned, priors), priors.marks
        residuals, covariances = adjusted.marks_left_out()
        sigmas = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        found = [Residual(*each, True) for each in zip(marks.names, marks.surveyed, residuals, sigmas, strict=True)]
        sizes = np.sqrt(np.sum(residuals[..., None] * np.linalg.solve(covariances, residuals[..., None]), axis=(1, 2)))
        if len(sizes) < 4 or sizes.max() < _BLUNDER * max(np.median(sizes) / 3, 1):
            error = adjusted.error(PoseError.about(adjusted.block.points, np.eye(3)[2]))
            excess = float(np.sqrt(np.mean(sizes**2) / 3)) if len(sizes) >= 4 else 1.0
            return adjusted, error.times(max(excess, 1)), verdicts + found
        verdicts.append(found[sizes.argmax()]._replace(is_used=False))
        priors = priors._replace(marks=marks.taken(np.arange(len(sizes)) != sizes.argmax()))


def adjust_freely(block: Block, priors: Priors) -> tuple[Adjusted, PoseError]:
    """Adjust a block in its own frame, which has no error by definition. Its shape still has."""
    loose = Fixes.loosely_at(block.centres, 0.1 * float(np.ptp(block.centres, axis=0).max()))
    adjusted = adjust(block.thinned(_TIE_POINTS), priors._replace(fixes=loose, marks=NO_MARKS))
    points = adjusted.block.points
    error = adjusted.error(PoseError.about(points, fitted_plane(points, adjusted.block.poses)[:3, 2]))
    return adjusted, replace(error, sigmas={name: size for name, size in error.sigmas.items() if name not in RIGID})


class _Model(NamedTuple):
    """The cameras' centres and the marked points in a model's frame. `least_error` is a share of the range."""

    centres: FloatArray
    marked: FloatArray
    fixes: Fixes
    marks: Marks
    least_error: float

    @property
    def points(self) -> FloatArray:
        return np.vstack([self.centres, self.marked])

    def fit(self, used: np.ndarray, pooling: FloatArray = _ALL_AXES) -> tuple[Placing | None, Fixes, FloatArray]:
        """The marks' error in the model is not known, so it is raised until it explains their misfit.

        `pooling` sums over the axes that share one error. The misfit along each axis comes last.
        """
        marks, fixes, count = self.marks.taken(used), self.fixes, int(used.sum())
        sigma, misfit = np.hypot(marks.sigma, self.least_error * self._range()), np.zeros(3)
        freedom = pooling @ (marks.is_surveyed.sum(axis=0) - _TAKEN_BY_A_SIMILARITY)
        for _ in range(3 if count else 1):
            covariance, own = np.pad(fixes.covariance, [(0, 0), (0, count), (0, count)]), len(fixes.views)
            covariance[:, own:, own:] = marks._replace(sigma=sigma).sigmas.T[..., None] ** 2 * np.eye(count)
            indices = np.append(fixes.views, len(self.centres) + np.flatnonzero(used))
            anchors = Fixes(indices, np.vstack([fixes.positions, marks.positions]), covariance)
            if (placing := place(self.points, anchors)) is None or count < 3:
                break
            off = moved_points(self.marked[used], placing.similarity) - marks.positions
            misfit = np.sqrt(pooling @ np.sum(off**2, axis=0, where=marks.is_surveyed) / freedom.clip(1))
            sigma = np.maximum(sigma, misfit)
        return placing, anchors, misfit

    def without(self, mark: int, used: np.ndarray) -> tuple[float, Residual] | None:
        """Return how badly the other anchors fit, and what they make of this mark."""
        placing, anchors, _ = self.fit(others := used & (np.arange(len(used)) != mark))
        if placing is None or not others.any():
            return None
        points, surveyed = moved_points(self.points, placing.similarity), self.marks.positions[mark]
        at, variance = points[len(self.centres) + mark], anchors.covariance[0, -1, -1]
        error = error_of_placing(points, anchors, PoseError.about(points[len(self.centres) :], np.eye(3)[2]))
        doubt = sum((size * error.move(name, at)) ** 2 for name, size in error.sigmas.items())
        sigma = np.sqrt(np.maximum(variance, self.marks.sigmas[mark] ** 2) + doubt)
        residual = Residual(self.marks.names[mark], self.marks.surveyed[mark], at - surveyed, sigma, True)
        return variance * max(placing.misfit, 1e-6), residual

    def _range(self) -> float:
        """Return the typical distance from the cameras to the marks, on the map."""
        own, mapped = (self.centres[self.fixes.views], self.fixes.positions)
        if len(own) < 2:
            own, mapped = self.marked, self.marks.positions
        if len(own) < 2 or not len(self.marked):
            return 0.0
        scale = np.median(_distances(mapped, mapped)) / max(np.median(_distances(own, own)), 1e-300)
        return float(scale * np.median(_distances(self.marked, self.centres).min(axis=1)))


def _distances(first: FloatArray, second: FloatArray) -> FloatArray:
    return np.linalg.norm(first[:, None] - second, axis=-1)


def _without_stray_fixes(centres: FloatArray, fixes: Fixes) -> Fixes:
    """Leave out positions that jumped."""
    while placing := place(centres, fixes):
        strays = fixes.strays(moved_points(centres, placing.similarity))
        if len(strays) < 5 or strays.max() < _BLUNDER * max(np.median(strays) / 1.5, 1):
            break
        fixes = fixes.taken(np.arange(len(strays)) != strays.argmax())
    return fixes
