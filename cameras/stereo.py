"""Binocular stereo: a pair of images gives disparity, and with a calibration depth, in the left view.

The pair is rectified (`mvs/rectification.py`), its vertical parallax is removed (`mvs/row_alignment.py`), and it is
matched from coarse to fine (`mvs/disparity_estimation.py`). `uncertainty/stereo_sigma.py` gives each match its sigma.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, as_floats, robust_sigma, size_text
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec._threads import one_blas_thread
from surfrec.camera import Camera
from surfrec.cameras.image_filters import as_bytes, as_image, as_texture, enlarged, enlarged_between_edges, white_of
from surfrec.cameras.mvs.costs import grey_of
from surfrec.cameras.mvs.depth_maps import DepthMap, DepthMaps, GivesDepthMaps
from surfrec.cameras.mvs.disparity_estimation import Finest, match_levels
from surfrec.cameras.mvs.rectification import StereoCalibration, StereoRig, as_pair
from surfrec.cameras.mvs.rectified import MIN_SIDE, range_of
from surfrec.cameras.mvs.row_alignment import AlignedPair, align_rows
from surfrec.cameras.mvs.vertical_parallax import VerticalParallax
from surfrec.cameras.uncertainty.sigma_model import SigmaModel, model_of
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.cameras.uncertainty.stereo_sigma import external_sigma, match_sigma
from surfrec.error_model import Mode, Terms
from surfrec.evidence import DisparityScale, Evidence, Jumps, state_conversion
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid
from surfrec.priors import Matern

# How the matches are weighed and smoothed, set by hand.
_JUMP = 1.0  # pixels of disparity; a larger step between neighbours is a depth discontinuity
_NOISE = 0.15  # pixels: the independent noise of a match with a weight of 1. Most of its error is correlated instead
_WEIGHT_RANGE = (0.25, 2.0)  # to which a match's weight is clipped before it scales that noise

# The suggested prior, set by hand.
_PRIOR_SIGMA = 14.0  # in typical steps of disparity over `_PRIOR_LAG`
_PRIOR_LENGTH = 200.0  # pixels
_PRIOR_LAG = 8  # pixels
_MIN_PRIOR_STEP = 0.5  # pixels of disparity
_ROWS_PER_MEGAPIXEL = 3  # the stride between the rows that give the typical step, for each whole megapixel

# Checks of the input, set by hand. Fractions are of the image's pixels.
_MAX_DISPARITY_RANGE = 4000  # pixels
_MIN_COARSE_MATCHED, _MIN_MATCHED = 0.03, 0.15  # at low and at full resolution, unless features confirm the pair
_FEW_MATCHED = 0.45  # the fraction below which the pair gets a warning
_LARGE_VERTICAL_PARALLAX = 3  # pixels, above which it gets one too
_MOSTLY_NEGATIVE = 0.8  # the fraction of the matches with negative disparity that shows swapped images
_MANY_BEHIND = 0.2  # the same for matches that the calibration puts behind the cameras


class _Matched(NamedTuple):
    """The matcher's rasters, in pixels. Where nothing matched, `noise` is NaN and `disparity` only locates edges."""

    disparity: FloatArray
    noise: FloatArray
    valid: BoolArray
    sigma: FloatArray
    parallax: VerticalParallax
    notes: dict[str, Any]


class _Match(NamedTuple):
    quarter_turns: int
    parallax: VerticalParallax
    disparities: tuple[int, int]
    finest: Finest


class Stereo(Camera, GivesDepthMaps):
    """Two images that are rectified, side by side or one above the other, or that come with their rig.

    Parameters
    ----------
    left, right : array_like
        Grey or colour, of any numeric type. Exposure may differ, and rows that are off are aligned.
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
        if min(shape) < MIN_SIDE:
            raise InputError(f"{name}: images of {size_text(shape)} are too small. They need {MIN_SIDE} pixels a side.")
        if disparities and not -shape[1] < disparities[0] < disparities[1] < min(
            shape[1], disparities[0] + _MAX_DISPARITY_RANGE
        ):
            raise InputError(
                f"{name}: the disparities must rise, lie within the width and span under {_MAX_DISPARITY_RANGE}."
            )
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
        """Scale a prior from the typical step in disparity. A learned one would take correlated errors for relief."""
        disparity = self._matched.disparity
        every = _ROWS_PER_MEGAPIXEL * max(disparity.size // 10**6, 1)
        down = disparity[_PRIOR_LAG::every] - disparity[:-_PRIOR_LAG:every]
        across = disparity[::every, _PRIOR_LAG:] - disparity[::every, :-_PRIOR_LAG]
        steps = np.concatenate([down.ravel(), across.ravel()])
        sigma = _PRIOR_SIGMA * max(robust_sigma(steps), _MIN_PRIOR_STEP) / self._scale
        return Matern(sigma * state_conversion(self.grid.unit, grid), _PRIOR_LENGTH, smoothness=1)

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure inverse depth, or disparity, in the pixels of the left view that match. The prior fills the rest."""
        if not grid.same_frame(self.grid):
            raise InputError(f"{self._name}: it is not seen from the surface's view. Use `multiview` with poses.")
        matched = self._matched
        disparity, noise = (grid.nearest(self.grid, each, np.nan) for each in (matched.disparity, matched.noise))
        state = (disparity.astype(float) + self._offset) / self._scale
        sigma = grid.nearest(self.grid, matched.sigma, 0)
        length = self._sigma_model.length * matched.notes.get("shrunk_by", 1)  # the model counts in matched pixels
        return Evidence.on_cells(
            grid,
            np.where(np.isnan(noise), np.nan, state),
            noise / self._scale,
            errors=[
                *self._sigma_model.error_terms(sigma / self._scale, length),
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

    @property
    def _sigma_model(self) -> SigmaModel:
        return model_of("stereo" if self._given is None else "disparity_map")

    def _view(self) -> Pinhole:
        if self.grid.view is None:
            raise InputError(f"{self._name}: without a calibration it has disparities, and no depths. Give one.")
        return self.grid.view

    def _depth_maps(self) -> DepthMaps:
        view, matched = self._view(), self._matched
        shifted = matched.disparity + self._offset
        depth = self._scale / np.where(matched.valid & (shifted > 0), shifted, np.nan)
        from_calibration = np.sqrt(sum(mode**2 for mode in self._modes(self.grid).values()))
        only = DepthMap(
            depth, matched.sigma * depth**2 / self._scale, from_calibration * depth**2, view, as_bytes(self._pair.left)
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
        modes = self._matched.parallax.modes_along_rows(x, y)
        return {name: (mode / self._scale).astype(np.float32) for name, mode in modes.items()}

    @cached_property
    def _matched(self) -> _Matched:
        quarter_turns, parallax, disparities, (refined, colours, factor) = self._match()
        sigma = match_sigma(refined, grey_of(colours), parallax.typical / factor)
        noise = np.where(refined.measured, np.float32(_NOISE) / np.sqrt(refined.weights.clip(*_WEIGHT_RANGE)), np.nan)
        disparity, valid, shape = refined.disparity, refined.valid, np.rot90(self._pair.left, quarter_turns).shape[:2]
        if factor > 1:
            disparity = factor * enlarged_between_edges(disparity, factor, shape, _JUMP)
            noise, valid, sigma = (enlarged(each, factor, shape) for each in (factor * noise, valid, factor * sigma))
        disparity, noise, valid, sigma = (np.rot90(each, -quarter_turns) for each in (disparity, noise, valid, sigma))
        if self._given is not None:
            is_given = np.isfinite(self._given)
            sigma = np.where(is_given, external_sigma(self._given, disparity, valid, sigma, self._name), sigma)
            disparity, noise = np.where(is_given, self._given, disparity), np.where(is_given, _NOISE, noise)
        notes = {
            "disparities": [int(end) for end in disparities],
            "row_error": parallax.largest,
            "matched": float(valid.mean()),
            **self._sigma_model.notes,
        } | ({"shrunk_by": factor} if factor > 1 else {})
        return _Matched(disparity, noise, valid, sigma, parallax, notes)

    def _match(self) -> _Match:
        with stage("matching"), one_blas_thread():
            pair = align_rows(self._pair, may_be_vertical=not (self._calibration or self._disparities))
            if self._disparities is None:
                self._check_coarse(pair)
            disparities = self._disparities or range_of(pair.coarse, pair.factor)
            pair = pair._replace(right=pair.parallax.removed_from(pair.right))
            finest = match_levels(pair.left, pair.right, disparities, pair.shown)
        self._check_matches(pair, finest, max(disparities[0], 0))
        return _Match(pair.quarter_turns, pair.parallax, disparities, finest)

    def _check_coarse(self, pair: AlignedPair) -> None:
        sure, factor = pair.coarse[np.isfinite(pair.coarse)], pair.factor
        if not sure.size or (pair.matched_fraction < _MIN_COARSE_MATCHED and not pair.shares_features):
            raise self._unmatched()
        behind = np.mean(sure + self._offset < -1 - factor / 2)
        is_negative = np.mean(sure < -factor / 2) > _MOSTLY_NEGATIVE and not isinstance(self._calibration, StereoRig)
        if is_negative or (self._calibration and behind > _MANY_BEHIND):
            raise InputError(
                f"{self._name}: the disparities are negative, so left and right look swapped. Give the left "
                f"image first or, if the cameras converge, give the range with {option('disparities')}."
            )

    def _check_matches(self, pair: AlignedPair, finest: Finest, unseen_columns: int) -> None:
        agreeing, matched_fraction = (  # the two views also agree where they are blank, though that is no match
            mask[:, unseen_columns // finest.factor :].mean() / self.grid.inside.mean()
            for mask in (finest.refined.matched, finest.refined.valid)
        )
        if agreeing < _MIN_MATCHED and not pair.shares_features:
            raise self._unmatched()
        if pair.parallax.largest / finest.factor > _LARGE_VERTICAL_PARALLAX:
            warn(
                f"{self._name}: its rows were off by up to {pair.parallax.largest:.0f} pixels. They were aligned, and "
                f"{matched_fraction:.0%} of the pixels match, but sigma allows for a like error in disparity. If the "
                f"pair is not rectified, give its {_calibration_option()}. If that was given, calibrate the rig again."
            )
        elif agreeing < _FEW_MATCHED or matched_fraction < _MIN_MATCHED:
            warn(
                f"{self._name}: {matched_fraction:.0%} of the pixels match. If the pair is not rectified, give its "
                f"{_calibration_option()}."
            )

    def _unmatched(self) -> InputError:
        return InputError(
            f"{self._name}: almost nothing matches along the rows (the epipolar lines). The images are blank, show "
            f"different things, or are not rectified. For those, give their {_calibration_option()}, or use `surfrec "
            "multiview`."
        )


def _calibration_option() -> str:
    return option("calibration", flag="--calib")
