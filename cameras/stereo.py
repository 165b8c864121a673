"""A stereo pair."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats, robust_sigma, size_text
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec._threads import in_parallel, one_blas_thread
from surfrec.camera import Camera
from surfrec.cameras.image_filters import as_bytes, as_image, as_texture, enlarged, enlarged_between_edges, white_of
from surfrec.cameras.mvs.costs import grey_of, standard_colours, to_standard_contrast
from surfrec.cameras.mvs.depth_maps import DepthMap, DepthMaps, GivesDepthMaps
from surfrec.cameras.mvs.disparity_estimation import Finest, match_levels
from surfrec.cameras.mvs.rectification import Pair, StereoCalibration, StereoRig, as_pair
from surfrec.cameras.mvs.rectified import Shown, match_at_low_resolution, range_of
from surfrec.cameras.mvs.vertical_parallax import RowError, measure_row_error
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.cameras.uncertainty.stereo_sigma import judged, match_sigma
from surfrec.error_model import Field, Mode, Terms
from surfrec.evidence import DisparityScale, Evidence, Jumps, state_conversion
from surfrec.exceptions import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.priors import Matern

_JUMP = 1.0  # pixels of disparity; a larger step between neighbours is an edge
_NOISE = 0.15  # pixels, of a match with a weight of 1. The matcher has smoothed them, so most of their error is shared
_WEIGHTS = (0.25, 2.0)  # the range within which a match's weight sets its noise
_RELIEF, _LENGTH = 14.0, 200.0  # the prior's sigma in typical steps, and its length in pixels
_STEPS_FOR_PRIOR = 1_000_000  # pixels, about, of which it is scaled
_SHARED_LENGTH = 8.0  # pixels over which mismatches are alike
_TONE = 0.8
_CLEARLY_ROWS = 0.3  # the share of the pixels that match, from which no other direction is tried
_LEAST_SURE = 0.03  # the share of the pixels at low resolution that must match


class _Matched(NamedTuple):
    """Rasters in pixels. Where nothing matched, `noise` is NaN, and `disparity` only tells the side of an edge."""

    disparity: FloatArray
    noise: FloatArray
    valid: BoolArray
    sigma: FloatArray
    row_error: RowError
    notes: dict[str, Any]


class _Level(NamedTuple):
    """A pair that is turned so that its baseline is level, with its match at low resolution."""

    left: FloatArray
    right: FloatArray
    shown: Shown
    coarse: FloatArray
    factor: int
    quarter_turns: int

    @property
    def share(self) -> float:
        return float(np.isfinite(self.coarse).mean())


class _Match(NamedTuple):
    quarter_turns: int
    row_error: RowError
    disparities: tuple[int, int]
    finest: Finest


def _level_pair(pair: Pair, turns: int) -> _Level:
    left, right = in_parallel(lambda image: _toned(np.rot90(image, turns)), (pair.left, pair.right))
    shown = pair.shown and (np.rot90(pair.shown[0], turns), np.rot90(pair.shown[1], turns))
    return _Level(left, right, shown, *match_at_low_resolution(left, right, shown), turns)


def _toned(image: FloatArray) -> FloatArray:
    """Lift the shadows a little, so that edges count in them too."""
    colours = standard_colours(image)
    colours += np.float32(5 - min(colours.min(), 0))
    np.log(colours, out=colours)  # a power is several times slower
    colours *= np.float32(_TONE)
    return to_standard_contrast(np.exp(colours, out=colours))


class Stereo(Camera, GivesDepthMaps):
    """Two images that are rectified, side by side or one above the other, or that come with their rig.

    Parameters
    ----------
    left, right : array_like
        Grey or colour, of any numeric type. Exposure may differ, and rows may be off by a pixel or two.
    calibration : StereoCalibration or StereoRig, optional
        Gives depth in the left view, once that is rectified. Without it the surface is disparity, in pixels.
    disparities : (int, int), optional
        The lowest and the highest to search. By default they are found.
    name : str
        What to call these data in reports.
    disparity : array_like, optional
        The left view's map from another matcher, in pixels. It is checked against the images, and gets a sigma.
        Where it is NaN, the camera's own match is used.
    pose : array_like, (4, 4), optional
        From the left camera to the world, so that pairs from several places add to one `Solid`.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those that the camera finds itself. Rasters are on its `grid`.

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
        calibration: StereoCalibration | StereoRig | None = None,
        *,
        disparities: tuple[int, int] | None = None,
        name: str = "stereo pair",
        disparity: ArrayLike | None = None,
        pose: ArrayLike | None = None,
        error: Terms = None,
    ) -> None:
        self.error = error
        first, second = as_image(left, "the left image", compact=True), as_image(right, "the right image", compact=True)
        self._calibration, self._disparities, self._name = calibration, disparities, name
        shape = first.shape[:2]
        if shape != second.shape[:2] and not isinstance(calibration, StereoRig):
            raise InputError(
                f"{name}: the left image is {size_text(shape)} and the right is {size_text(second.shape)}. "
                "A rectified pair has one size."
            )
        if min(shape) < 16:
            raise InputError(f"{name}: images of {size_text(shape)} are too small. They need 16 pixels a side.")
        if disparities and not -shape[1] < disparities[0] < disparities[1] < min(shape[1], disparities[0] + 4000):
            raise InputError(f"{name}: the disparities must rise, lie within the width and span under 4000.")
        self._pair = as_pair(first, second, calibration)
        self.grid, self._scale, self._offset = self._pair.grid, self._pair.scale, self._pair.offset
        if pose is not None:
            view = self._view()
            placed = Pinhole(view.matrix, as_floats(pose, "the pose")).pose @ view.pose
            self.grid = replace(self.grid, view=replace(view, pose=placed))
        self._given = None if disparity is None else as_floats(disparity, "the disparity", np.float32)
        if self._given is not None and self._given.shape != shape:
            raise InputError(f"{name}: the disparity map is {size_text(self._given.shape)}, not {size_text(shape)}.")

    def prior_on(self, grid: Grid) -> Matern:
        """Scale a prior from the matches' steps over 8 pixels. Learning would take their shared errors for relief."""
        disparity = self._matched.disparity
        every = 3 * max(disparity.size // _STEPS_FOR_PRIOR, 1)
        down, across = disparity[8::every] - disparity[:-8:every], disparity[::every, 8:] - disparity[::every, :-8]
        steps = np.concatenate([down.ravel(), across.ravel()])
        sigma = _RELIEF * max(robust_sigma(steps), 0.5) / self._scale
        return Matern(sigma * state_conversion(self.grid.unit, grid), _LENGTH, smoothness=1)

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure inverse depth, or disparity, in the pixels of the left view that match. The prior fills the rest."""
        if not grid.same_frame(self.grid):
            raise InputError(f"{self._name}: it is not seen from the surface's view. Use `multiview` with poses.")
        matched = self._matched
        disparity, noise = (grid.nearest(self.grid, each, np.nan) for each in (matched.disparity, matched.noise))
        state = (disparity.astype(float) + self._offset) / self._scale
        sigma = grid.nearest(self.grid, matched.sigma, 0)
        return Evidence.on_cells(
            grid,
            np.where(np.isnan(noise), np.nan, state),
            noise / self._scale,
            errors=[
                Field(sigma / self._scale, _SHARED_LENGTH),
                *(Mode(name, pattern, owner="the stereo rig") for name, pattern in self._modes(grid).items()),
                *stated_errors(self, grid, lambda: state),
            ],
            smoothed=self._given is None and max(grid.cell) <= 1,
            jumps=Jumps(state, _JUMP / self._scale),
            support=grid.nearest(self.grid, matched.valid, False).ravel(),
            layers={"texture": self._texture_on(grid)},
            notes=matched.notes,
            name=self._name,
            unit=self.grid.unit,
            disparity=DisparityScale(self._scale, self._offset),
        )

    def _view(self) -> Pinhole:
        if self.grid.view is None:
            raise InputError(f"{self._name}: without a calibration it has disparities, and no depths. Give one.")
        return self.grid.view

    def _depth_maps(self) -> DepthMaps:
        view, matched = self._view(), self._matched
        shifted = matched.disparity + self._offset
        depth = self._scale / np.where(matched.valid & (shifted > 0), shifted, np.nan)
        of_rows = np.sqrt(sum(mode**2 for mode in self._modes(self.grid).values()))
        only = DepthMap(
            depth, matched.sigma * depth**2 / self._scale, of_rows * depth**2, view, as_bytes(self._pair.left)
        )
        return DepthMaps(lambda _: only, 1, self._name, self.grid.unit, is_blurred=True, error=self.error)

    @cached_property
    def _white(self) -> float:
        return white_of(self._pair.left)

    def _texture_on(self, grid: Grid) -> FloatArray:
        colours = grid.nearest(self.grid, self._pair.left).astype(np.float32, copy=False)
        colours[~grid.nearest(self.grid, np.broadcast_to(True, self.grid.shape), False)] = np.nan
        return as_texture(colours, self._white)

    def _modes(self, grid: Grid) -> dict[str, FloatArray]:
        row, column = self.grid.indices(*grid.coordinates(*np.ogrid[: grid.shape[0], : grid.shape[1]]))
        x, y = np.broadcast_arrays(2 * column / self.grid.shape[1] - 1, 2 * row / self.grid.shape[0] - 1)
        modes = self._matched.row_error.modes_along_rows(x, y)
        return {name: (mode / self._scale).astype(np.float32) for name, mode in modes.items()}

    @cached_property
    def _matched(self) -> _Matched:
        turns, row_error, disparities, (refined, colours, factor) = self._match()
        sigma = match_sigma(refined, grey_of(colours))
        noise = np.where(refined.measured, np.float32(_NOISE) / np.sqrt(refined.weights.clip(*_WEIGHTS)), np.nan)
        disparity, valid, shape = refined.disparity, refined.valid, np.rot90(self._pair.left, turns).shape[:2]
        if factor > 1:
            disparity = factor * enlarged_between_edges(disparity, factor, shape, _JUMP)
            noise, valid, sigma = (enlarged(each, factor, shape) for each in (factor * noise, valid, factor * sigma))
        disparity, noise, valid, sigma = (np.rot90(each, -turns) for each in (disparity, noise, valid, sigma))
        if self._given is not None:
            is_given = np.isfinite(self._given)
            sigma = np.where(is_given, judged(self._given, disparity, valid, sigma, self._name), sigma)
            disparity, noise = np.where(is_given, self._given, disparity), np.where(is_given, _NOISE, noise)
        notes = {
            "disparities": [int(end) for end in disparities],
            "row_error": row_error.largest,
            "matched": float(valid.mean()),
        } | ({"shrunk_by": factor} if factor > 1 else {})
        return _Matched(disparity, noise, valid, sigma, row_error, notes)

    def _level(self) -> _Level:
        """Without a calibration, a pair whose rows do not match may stand one above the other."""
        level = _level_pair(self._pair, self._pair.quarter_turns)
        if self._calibration or self._disparities or level.share > _CLEARLY_ROWS:
            return level
        turned = _level_pair(self._pair, 1)
        return turned if turned.share > 1.5 * level.share else level

    def _match(self) -> _Match:
        with stage("matching"), one_blas_thread():
            left, right, shown, coarse, factor, turns = self._level()
            if self._disparities is None:
                self._check(coarse, factor)
            disparities = self._disparities or range_of(coarse, factor)
            row_error = measure_row_error(left, right, coarse, factor)
            right = row_error.taken_out_of(right)
            finest = match_levels(left, right, disparities, shown)
        matched = finest.refined.matched[:, max(disparities[0], 0) // finest.factor :]
        self._check_matches(float(matched.mean() / self.grid.inside.mean()), row_error.largest / finest.factor)
        return _Match(turns, row_error, disparities, finest)

    def _check(self, coarse: FloatArray, factor: int) -> None:
        sure = coarse[np.isfinite(coarse)]
        if sure.size < _LEAST_SURE * coarse.size:
            raise self._unmatched()
        behind = np.mean(sure + self._offset < -1 - factor / 2)
        is_negative = np.mean(sure < -factor / 2) > 0.8 and not isinstance(self._calibration, StereoRig)
        if is_negative or (self._calibration and behind > 0.2):
            raise InputError(
                f"{self._name}: the disparities are negative, so left and right look swapped. Give the left "
                "image first or, if the cameras converge, give the range (--disparities)."
            )

    def _check_matches(self, share: float, row_error: float) -> None:
        if share < 0.15:
            raise self._unmatched()
        if share < 0.45 or row_error > 3:
            warn(f"{self._name}: {share:.0%} of the pixels match. If the pair is not rectified, give its --calib.")

    def _unmatched(self) -> InputError:
        return InputError(
            f"{self._name}: almost nothing matches along the rows. The images are blank, show different things, "
            "or are not rectified. For those, give their --calib, or use `surfrec multiview`."
        )
