"""A rectified stereo pair."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, robust_sigma, size_text
from surfrec._progress import stage
from surfrec.camera import Camera
from surfrec.cameras._images import as_image, as_texture
from surfrec.cameras.matching import costs, filling, pairs, quality
from surfrec.errors import InputError, warn
from surfrec.evidence import DisparityScale, Evidence, Jumps, SharedError, state_conversion
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.priors import Matern

_JUMP = 1.5  # pixels of disparity; a larger step between neighbours is an edge
# In pixels, for a match and for a filled pixel. Neighbours' errors are alike, so each counts for less.
_NOISE, _GUESS_NOISE = 0.55, 1.2
_RELIEF, _LENGTH = 14.0, 200.0  # the prior's sigma in typical steps, and its length in pixels
_SHARED_LENGTH = 8.0  # pixels over which mismatches are alike
_LEAST_SURE = 0.03  # the share of the pixels at low resolution that must match


@dataclass(frozen=True)
class StereoCalibration:
    """Depth is `baseline · focal / (disparity + offset)`, in the unit of the baseline.

    Parameters
    ----------
    focal : float
        In pixels.
    baseline : float
        The distance between the two cameras.
    centre : (float, float), optional
        The column and row of the left principal point. By default it is the middle.
    offset : float
        The right principal point's column less the left one's.
    unit : str, optional
        That of the baseline.

    Examples
    --------
    >>> StereoCalibration(focal=995, baseline=193, unit="mm").offset
    0.0
    """

    focal: float
    baseline: float
    centre: tuple[float, float] | None = None
    offset: float = 0.0
    unit: str | None = None

    def __post_init__(self) -> None:
        if not (0 < self.focal < np.inf and 0 < self.baseline < np.inf and np.isfinite(self.offset)):
            raise InputError("a calibration needs a positive focal length and baseline, and a finite offset.")


class _Matched(NamedTuple):
    disparity: FloatArray
    valid: BoolArray
    sigma: FloatArray
    notes: dict[str, Any]


class Stereo(Camera):
    """Two rectified images: what is in one row of the left is in the same row of the right.

    Parameters
    ----------
    left, right : array_like
        Grey or colour, of any numeric type. Exposure may differ, and rows may be off by a pixel or two.
    calibration : StereoCalibration, optional
        Gives depth in the left view. Without it the surface is disparity, in pixels.
    disparities : (int, int), optional
        The lowest and the highest to search. By default they are found.
    name : str
        What to call these data in reports.

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> wall = np.random.default_rng(0).random((64, 101))
    >>> pair = Stereo(wall[:, :-5], wall[:, 5:], StereoCalibration(focal=100, baseline=0.1), disparities=(0, 16))
    >>> round(float(np.median(reconstruct(pair).mean)), 1)
    2.0
    """

    grid: Grid

    def __init__(
        self,
        left: ArrayLike,
        right: ArrayLike,
        calibration: StereoCalibration | None = None,
        *,
        disparities: tuple[int, int] | None = None,
        name: str = "stereo pair",
    ) -> None:
        self._left, self._right = as_image(left, "the left image"), as_image(right, "the right image")
        self._calibration, self._disparities, self._name = calibration, disparities, name
        shape = self._left.shape[:2]
        if shape != self._right.shape[:2]:
            raise InputError(
                f"{name}: the left image is {size_text(shape)} and the right is {size_text(self._right.shape)}. "
                "A rectified pair has one size."
            )
        if min(shape) < 16:
            raise InputError(f"{name}: images of {size_text(shape)} are too small. They need 16 pixels a side.")
        if disparities and not -shape[1] < disparities[0] < disparities[1] < min(shape[1], disparities[0] + 4000):
            raise InputError(f"{name}: the disparities must rise, lie within the width and span under 4000.")
        if calibration is None:
            self.grid, self._scale, self._offset = Grid(shape, unit="px"), 1.0, 0.0
        else:
            x, y = calibration.centre or ((shape[1] - 1) / 2, (shape[0] - 1) / 2)
            view = Pinhole(np.array([[calibration.focal, 0, x], [0, calibration.focal, y], [0, 0, 1]]))
            self.grid = Grid(shape, unit=calibration.unit, view=view)
            self._scale, self._offset = calibration.focal * calibration.baseline, calibration.offset

    def prior_on(self, grid: Grid) -> Matern:
        """Scale a prior from the matches' steps over 8 pixels. Learning would take their shared errors for relief."""
        disparity = self._matched.disparity
        steps = np.concatenate(
            [(disparity[8:] - disparity[:-8])[::3].ravel(), (disparity[:, 8:] - disparity[:, :-8])[::3].ravel()]
        )
        sigma = _RELIEF * max(robust_sigma(steps), 0.5) / self._scale
        return Matern(sigma * state_conversion(self.grid.unit, grid), _LENGTH, smoothness=1)

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure inverse depth, or disparity, in every pixel of the left view."""
        if not grid.same_frame(self.grid):
            raise InputError(f"{self._name}: it is not seen from the surface's view. Use `multiview` with poses.")
        matched = self._matched
        disparity = grid.nearest(self.grid, matched.disparity, np.nan)
        valid = grid.nearest(self.grid, matched.valid, False)
        sigma = grid.nearest(self.grid, matched.sigma, 0)
        state = (disparity.astype(float) + self._offset) / self._scale
        return Evidence.on_cells(
            grid,
            state,
            np.where(valid, _NOISE, _GUESS_NOISE) / self._scale,
            shared=SharedError(sigma / self._scale, _SHARED_LENGTH / grid.cell[0]),
            jumps=Jumps(state, _JUMP / self._scale),
            support=valid.ravel(),
            layers={"texture": grid.nearest(self.grid, self._texture, np.nan)},
            notes=matched.notes,
            name=self._name,
            unit=self.grid.unit,
            disparity=DisparityScale(self._scale, self._offset),
        )

    @cached_property
    def _texture(self) -> FloatArray:
        return as_texture(self._left)

    @cached_property
    def _matched(self) -> _Matched:
        disparity, valid, terms, notes = self._match()
        return _Matched(disparity, valid, quality.match_sigma(terms, np.ptp(notes["disparities"])), notes)

    def _match(self) -> tuple[FloatArray, BoolArray, quality.Terms, dict[str, Any]]:
        with stage("matching"):
            left, right = costs.standard_colours(self._left), costs.standard_colours(self._right)
            coarse, factor = pairs.match_at_low_resolution(left, right)
            if self._disparities is None:
                self._check(coarse, factor)
            disparities = self._disparities or pairs.range_of(coarse, factor)
            right, row_error = pairs.align_rows(left, right, coarse, factor)
            matches = pairs.match_pair(left, right, disparities)
            self._check_matches(float(matches.valid.mean()), row_error)
            filled = filling.fill_from_background(matches.labels.best, matches.valid)
            disparity, spread = filling.vote(filled, matches.valid, left)
            terms = quality.quality_terms(matches, disparity, spread, costs.grey_of(left))
        notes = {
            "disparities": [int(end) for end in disparities],
            "row_error": row_error,
            "matched": float(matches.valid.mean()),
        }
        return disparity, matches.valid, terms, notes

    def _check(self, coarse: FloatArray, factor: int) -> None:
        sure = coarse[np.isfinite(coarse)]
        if sure.size < _LEAST_SURE * coarse.size:
            raise self._unmatched()
        behind = np.mean(sure + self._offset < -1 - factor / 2)
        if np.mean(sure < -factor / 2) > 0.8 or (self._calibration and behind > 0.2):
            raise InputError(
                f"{self._name}: the disparities are negative, so left and right look swapped. Give the left "
                "image first or, if the cameras converge, give the range (--disparities)."
            )

    def _check_matches(self, share: float, row_error: float) -> None:
        if share < 0.15:
            raise self._unmatched()
        if share < 0.45 or row_error > 3:
            warn(f"{self._name}: {share:.0%} of the pixels match. If the pair is not rectified, use `multiview`.")

    def _unmatched(self) -> InputError:
        return InputError(
            f"{self._name}: almost nothing matches along the rows. The images are blank, show different things, "
            "or are not rectified. For photographs that are not rectified, use `surfrec multiview`."
        )
