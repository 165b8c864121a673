"""`Tracker`: a Kalman filter over repeated surveys. Each survey is a prediction, followed by an ordinary update."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray
from surfrec._threads import meanwhile
from surfrec.camera import Camera, CameraLike, as_cameras
from surfrec.dynamics import Dynamics, RandomWalk
from surfrec.dynamics._change import (
    blend_gaps_with_survey,
    combine_both_ways,
    interpolation_of,
    measure_change,
    measure_volumes,
)
from surfrec.dynamics._prediction import predict
from surfrec.dynamics._survey_error import align_first_survey, align_next_survey, error_to_find, with_survey_error
from surfrec.dynamics._track import Change, Motion, Track, revise_first_noise, start_track
from surfrec.engine.posterior.belief import Belief
from surfrec.engine.update.kalman_update import with_unit_of
from surfrec.error_model import ErrorModel, SourceError
from surfrec.estimate import Estimate
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError, NothingSeenError
from surfrec.grid import Grid, require_grid
from surfrec.priors import Auto, Prior
from surfrec.source import Piece, pieces_of
from surfrec.surface import Surface, belief_of, surface_of


@dataclass(frozen=True, eq=False)
class Epoch:
    """The estimate at one time, as `Tracker.update` returns it.

    Parameters
    ----------
    time : float
        That of its survey.
    mean, sigma : ndarray
        Those of the surface.
    surface : Surface
        For points, sums, samples and files.
    change : Change or None
        Since the last survey: `difference`, `significant`, the volumes `gained`, `lost` and `net`, and the
        `rate` and `length` of the forcing.

    Examples
    --------
    >>> import numpy as np
    >>> from surfrec import cameras
    >>> epoch = Tracker(Grid((8, 8))).update(cameras.Heights(np.full((8, 8), 3.0), noise=0.1), time=0)
    >>> round(float(epoch.surface.at(4, 4).mean), 3)
    3.0
    """

    time: float
    mean: FloatArray
    sigma: FloatArray
    surface: Surface
    change: Change | None = None

    def smoothed(self, backward: "Epoch", alone: "Epoch") -> "Epoch":
        """Add what the later surveys tell.

        Parameters
        ----------
        backward : Epoch
            This epoch, from a tracker that took the surveys in reverse order, at their times negated.
        alone : Epoch
            This epoch, from its own survey only.

        Returns
        -------
        Epoch
            The three, combined cell by cell.

        Examples
        --------
        >>> import numpy as np
        >>> from surfrec import cameras, priors
        >>> def track(*surveys):
        ...     tracker = Tracker(Grid((8, 8)), RandomWalk(rate=0.01, length=5), priors.Exponential(1, 5))
        ...     return [tracker.update(camera, time) for camera, time in surveys][-1]
        >>> first, second = (cameras.Heights(np.full((8, 8), height), noise=1) for height in (3.0, 4.0))
        >>> alone = track((first, 0))
        >>> round(float(alone.smoothed(track((second, -1), (first, 0)), alone).mean.mean()), 1)
        3.5
        """
        mean, sigma = combine_both_ways(*(Estimate(each.mean, each.sigma) for each in (self, backward, alone)))
        surface = surface_of(belief_of(self.surface).adjusted(mean, sigma**2))
        return replace(self, mean=mean, sigma=sigma, surface=surface)


class Tracker:
    """Add surveys in time order. Only the last estimate is kept, so memory does not grow.

    Parameters
    ----------
    grid : Grid
        A map, without a mask.
    dynamics : Dynamics, optional
        By default a random walk, whose rate and length are learned anew for each interval.
    prior : Prior or Auto, optional
        That of the first surface. By default it is learned.
    noise_length : float
        The ground distance over which a complete survey's noise is correlated.
    stable : array_like, optional
        True in the cells that do not move. Each survey is co-registered to the last on them, and the sigmas of a
        change then include what is left of their shift, tilt and smooth error.
    reference : Camera, optional
        Heights to co-register the first survey to, such as control points or a later and better survey.

    Examples
    --------
    >>> import numpy as np
    >>> from surfrec import cameras, priors
    >>> tracker = Tracker(Grid((8, 8)), RandomWalk(rate=0.5, length=5), priors.Exponential(1, 5))
    >>> first = tracker.update(cameras.Heights(np.zeros((8, 8)), noise=0.01), time=0)
    >>> second = tracker.update(cameras.Heights(np.ones((8, 8)), noise=0.01), time=4)
    >>> round(second.change.net.mean)
    64
    """

    def __init__(
        self,
        grid: Grid,
        dynamics: Dynamics | None = None,
        prior: Prior | Auto | None = None,
        *,
        noise_length: float = 0.0,
        stable: ArrayLike | None = None,
        reference: CameraLike | None = None,
    ) -> None:
        require_grid(grid)
        if grid.view is not None or grid.mask is not None:
            raise InputError("tracking needs a map without a mask, not a camera's view.")
        self.grid = grid
        self.dynamics = dynamics or RandomWalk()
        self._prior = prior or Auto()
        self._noise_length = noise_length
        self._stable = None if stable is None else np.asarray(stable, bool)
        self._reference = reference
        self._track: Track | None = None

    def update(self, camera: CameraLike, time: float) -> Epoch:
        """Add the next survey. If it is refused, the tracker stays as it was.

        Parameters
        ----------
        camera : Camera
            One camera of heights, such as `Heights` or `Points`. Its stated errors widen the sigmas of the epoch and
            of its changes. An error of unknown size is estimated: on the `stable` ground, or else on what seems still.
        time : float
            In any unit, and later than the last survey's.

        Returns
        -------
        Epoch
            The `mean`, `sigma` and `surface` at that time, and the `change` since the last survey.

        Examples
        --------
        >>> import numpy as np
        >>> from surfrec import cameras
        >>> epoch = Tracker(Grid((8, 8))).update(cameras.Heights(np.full((8, 8), 3.0), noise=0.1), time=0)
        >>> round(float(epoch.mean[4, 4]), 3), epoch.change
        (3.0, None)
        """
        if not (isinstance(time, Real) and math.isfinite(time)):
            raise InputError(
                f"a survey's time must be a number, not {time!r}. `io.read_surveys` turns dates into days."
            )
        grid, survey = _survey_on(self.grid, camera)
        if self._track is None:
            track = self._first_track(grid, survey, time)
        else:
            if not time > self._track.times[-1]:
                raise InputError(
                    f"{survey.evidence.name}: its time is not after the last survey's. Give the surveys in order."
                )
            track = _next_track(self._track, survey, time, self._motion)
        self._track, self.grid = track, track.knowledge.grid
        return Epoch(time, track.mean.copy(), track.sigma_with_error.copy(), surface_of(track.with_error), track.change)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a result folder, from which `Tracker.load` or `surfrec track --update` goes on.

        The last epoch is at its top, and in `epochs/`. This tracker's earlier epochs that are there already stay.
        Any other result there is replaced.

        Parameters
        ----------
        folder : path
            It appears whole or not at all.

        Examples
        --------
        >>> import tempfile
        >>> import numpy as np
        >>> from surfrec import cameras
        >>> tracker = Tracker(Grid((8, 8)))
        >>> epoch = tracker.update(cameras.Heights(np.full((8, 8), 3.0), noise=0.1), time=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tracker.save(folder)
        ...     print(Path(folder, "epochs/0001/height.tif").exists())
        True
        """
        from surfrec.io.results.track_result import save_track

        save_track(Path(folder), *track_of(self))

    @classmethod
    def load(cls, folder: str | PathLike[str], dynamics: Dynamics | None = None) -> "Tracker":
        """Go on from a folder that `save` or `surfrec track` wrote. The earlier surveys are not needed.

        Parameters
        ----------
        folder : path
            The result folder.
        dynamics : Dynamics, optional
            In place of the stored ones. Your own are code, which is never stored, so they must be given.

        Returns
        -------
        Tracker
            Ready for the next survey.

        Examples
        --------
        >>> import tempfile
        >>> import numpy as np
        >>> from surfrec import cameras
        >>> tracker = Tracker(Grid((8, 8)), RandomWalk(rate=0.5, length=5))
        >>> epoch = tracker.update(cameras.Heights(np.full((8, 8), 3.0), noise=0.1), time=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tracker.save(folder)
        ...     print(Tracker.load(folder).dynamics)
        RandomWalk(rate=0.5, length=5)
        """
        from surfrec.io.results.track_result import read_track

        track, motion = read_track(Path(folder), dynamics)
        tracker = cls(track.knowledge.grid, motion.dynamics, noise_length=motion.noise_length, stable=motion.stable)
        tracker._track = track
        return tracker

    @property
    def _motion(self) -> Motion:
        return Motion(self.dynamics, self._noise_length, self._stable)

    def _first_track(self, grid: Grid, survey: Piece, time: float) -> Track:
        reference = None if self._reference is None else _survey_on(grid, self._reference)[1].evidence
        alignment = align_first_survey(grid, survey, reference, self._stable)
        track = start_track(grid, self._prior, alignment.survey, time, self._motion)
        return with_survey_error(
            replace(track, first_error=error_to_find(survey.errors) if survey.errors else None), alignment, None
        )


def _survey_on(grid: Grid, camera: CameraLike) -> tuple[Grid, Piece]:
    """Return the grid with its unit filled in, and the camera's evidence in that unit."""
    pieces = [piece for part in as_cameras([camera]) for piece in pieces_of(part, 0, grid)]
    if len(pieces) != 1 or pieces[0].evidence.linearized:
        raise InputError("a survey is one camera of heights, such as `Heights` or `Points`.")
    (survey,) = pieces
    if not survey.evidence.rows.nnz:
        raise NothingSeenError(survey.evidence.name)
    if survey.evidence.learn_offset:
        errors = survey.errors or ErrorModel(SourceError(offset=None))
        survey = Piece(replace(survey.evidence, learn_offset=False), survey.position, errors)
    grid = with_unit_of(grid, [survey.evidence])
    return grid, survey.in_unit_of(grid)


def _next_track(last: Track, piece: Piece, time: float, motion: Motion) -> Track:
    alignment = align_next_survey(last, piece, motion.stable)
    survey = alignment.survey
    forecast = predict(revise_first_noise(last, survey, motion), survey, time, motion)
    survey, is_learned = forecast.change.survey, motion.dynamics.rate is None
    with meanwhile(lambda: interpolation_of(survey, last.knowledge.grid) if is_learned else None) as interpolating:
        updated = belief_of(surface_of(Belief(forecast.knowledge)).update(_Ready(survey)))
        volumes = measure_volumes(forecast, updated)
    if (alone := interpolating.result()) is not None:
        updated = blend_gaps_with_survey(updated, alone)
    track = forecast.track_after(updated, measure_change(forecast, updated, volumes), motion)
    return with_survey_error(replace(track, first_error=last.first_error), alignment, last)


def track_of(tracker: Tracker) -> tuple[Track, Motion]:
    """Return what a tracker holds. This is for the rest of surfrec, and is no part of the public interface."""
    if tracker._track is None:
        raise InputError("this tracker has no survey yet. Add one with `update`.")
    return tracker._track, tracker._motion


@dataclass(frozen=True, eq=False)
class _Ready(Camera):
    """A camera whose evidence has been made already."""

    survey: Evidence

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        return self.survey
