"""Shape from focus (Nayar and Nakagawa 1994): in a focus stack, a pixel's height is where it is sharpest.

The method is in `defocus/`, and its sigma in `uncertainty/focus_sigma.py`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, size_text
from surfrec._lazy import cached_property
from surfrec.camera import Camera
from surfrec.cameras.defocus.focus_curves import Optics
from surfrec.cameras.defocus.frames import Frame, Frames
from surfrec.cameras.defocus.height_map import Blocks, FocusHeights
from surfrec.cameras.defocus.peaks import usual_step
from surfrec.cameras.disk_cache import ImageOnDisk
from surfrec.cameras.image_filters import as_image, local_extreme, resampled
from surfrec.cameras.mvs.depth_fusion import window_around
from surfrec.cameras.uncertainty.prior_scale import prior_from_steps
from surfrec.cameras.uncertainty.sigma_model import model_of
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.error_model import Terms
from surfrec.evidence import Evidence, Jumps
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.crs import local_crs
from surfrec.grid import Grid
from surfrec.priors import Matern
from surfrec.windows import spread_windows

# Checks of the input, set by hand. Fractions are of the pixels.
_MIN_SIDE = 32  # pixels
_MIN_CLARITY = 1.5  # the highest sharpness over the lowest, which some patches must reach
_SOME_DISORDER, _DISORDER = 0.15, 0.7  # fractions that come into focus twice: for a warning, and for a refusal
_MIN_MEASURED = 0.005  # the fraction with a peak within the stack
_MIN_WITHIN = 0.1  # peaks within the stack, for each one at an end
_MIN_BEYOND = 0.01  # the fraction beyond the stack's ends that is masked; a smaller area is only a gap
_MANY_AT_ENDS = 0.05  # the fraction from which there is a warning

# The prior, set by hand. A detail is the finest that counts: `Optics.detail` pixels.
_JUMP = 0.15  # widths of a peak, between neighbours, that make a discontinuity
_GUIDED = 3  # details into a gap, for which the side of a discontinuity is still known
_SAMPLES, _SAMPLE_SIDE = 3, 256  # windows along each side from which the prior is scaled, and their pixels


class FocusStack(Camera):
    """Frames from one viewpoint, whose focus moves in even steps. The height of a pixel is where it is sharpest.

    Parameters
    ----------
    frames : sequence of array_like
        Three or more of one size, in the order of their focus. They are grey or colour, of any numeric type.
    step : float
        The height that each frame adds. The first is at 0, and a negative step goes down.
    pixel : float or (float, float)
        The width and the height of one on the subject.
    unit : str, optional
        Of `step` and `pixel`.
    estimate_offset, offset : bool
        Two names for one option: estimate the first frame's height against the other data, as a second stack needs.
    register, align : bool
        Two names for one option: register the frames for drift and magnification, to the middle frame's pixels.
    check : bool
        Refuse frames that seem to be out of order, or spoilt.
    names : sequence of str, optional
        What to call the frames in messages.
    name : str
        What to call these data in reports.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those that the camera finds itself. Rasters are on its `grid`.

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> from surfrec.cameras.render import focused
    >>> paint = np.random.default_rng(0).random((48, 48))
    >>> frames = [focused(np.full((48, 48), 30.0), paint, focus, blur=0.1) for focus in range(0, 80, 10)]
    >>> round(float(np.median(reconstruct(FocusStack(frames, step=10, unit="µm")).mean)))
    30
    """

    def __init__(
        self,
        frames: Sequence[ArrayLike | ImageOnDisk] | np.ndarray,
        step: float = 1.0,
        pixel: float | tuple[float, float] = 1.0,
        *,
        unit: str | None = None,
        estimate_offset: bool = False,
        offset: bool = False,
        register: bool = True,
        align: bool = True,
        check: bool = True,
        names: Sequence[str] | None = None,
        name: str = "focus stack",
        error: Terms = None,
    ) -> None:
        self.error = error
        self._names = list(names or (f"frame {number + 1}" for number in range(len(frames))))
        if len(frames) < 3:
            raise InputError(
                f"{name}: it has {len(frames)} frame(s), and a peak needs three. Take more, at even steps."
            )
        if not 0 < abs(step) < np.inf:
            raise InputError(f"{name}: the step must be a number other than 0, not {step}.")
        self._images = [_as_frame(*each) for each in zip(frames, self._names, strict=True)]
        self._step, self._check, self._name = step, check, name
        self._offset, self._align = estimate_offset or offset, register and align
        self._pixels = Grid(_common_shape(self._images, self._names), pixel, crs=local_crs(unit), unit=unit)

    @cached_property
    def grid(self) -> Grid:
        """The frames' pixels, without the areas that are sharp in no frame."""
        is_beyond, is_never_sharp, within, at_ends = self._blocks.overview()
        if within < max(_MIN_MEASURED, _MIN_WITHIN * at_ends):
            raise InputError(
                f"{self._name}: nothing comes into focus and leaves it again. The subject is blank, or lies beyond "
                "the first or the last frame. Take a longer stack."
            )
        if at_ends > _MANY_AT_ENDS:
            warn(
                f"{self._name}: {at_ends:.0%} of the view is sharpest in the first or the last frame, and may lie "
                "beyond it. Its sigma is wider there. Take a longer stack."
            )
        is_measured = ~is_never_sharp
        if is_never_sharp.any():
            warn(
                f"{self._name}: {is_never_sharp.mean():.1%} of the view is never sharp, so it is not measured and is "
                "left blank. It has no texture, or lies far beyond the stack. Light it from the side, or take a longer "
                "stack."
            )
        if is_beyond.mean() >= _MIN_BEYOND:
            is_measured &= ~is_beyond
            warn(
                f"{self._name}: {is_beyond.mean():.1%} of the view is still coming into focus where the stack ends, "
                "so it is not measured and is left blank. Take a longer stack."
            )
        return self._pixels if is_measured.all() else replace(self._pixels, mask=is_measured)

    def prior_on(self, grid: Grid) -> Matern:
        """Scale a prior from the steps between the peaks."""
        heights = [self._step * np.where(np.isnan(each.noise), np.nan, each.heights) for each in self._samples]
        return prior_from_steps(heights, replace(self._pixels, unit=grid.unit), self._pixels.unit)

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure the pixels that have a clear peak. Blank areas and halos are left to the prior."""
        own, options = self.grid, {"name": self._name, "unit": self._pixels.unit}
        if not (grid.same_frame(own) and grid.same_crs(own.crs)):
            raise InputError(f"{self._name}: its pixels are not on the surface's plane, or are in another unit.")
        window = window_around(np.transpose(own.indices(*grid.outline())), own.shape, 0)
        if window is None:
            return Evidence.on_cells(grid, np.full(grid.shape, np.nan), 1.0, **options)
        found, optics, size = self._blocks.on(window), self._optics, abs(self._step)
        part = own.window(window[0].start, window[1].start, *found.heights.shape)
        model = model_of("focus")
        is_guide = local_extreme(np.isfinite(found.noise), round(_GUIDED * optics.detail), np.maximum)
        heights = self._step * np.where(is_guide, found.heights.astype(float), np.nan)
        heights, noise, correlated, colours = (
            resampled(each, part, grid)
            for each in (heights, size * found.noise, size * found.correlated, found.colours)
        )
        return Evidence.on_cells(
            grid,
            np.where(np.isnan(noise), np.nan, heights),
            noise,
            errors=[
                *model.error_terms(correlated * grid.inside, model.length * optics.detail * own.spacing[0]),
                *stated_errors(self, grid, lambda: heights),
            ],
            jumps=Jumps(heights, size * self._jump * max(grid.cell[0] / own.cell[0], 1)),
            learn_offset=self._offset,
            tallest_wall=size * len(self._images),
            layers={"texture": np.broadcast_to(colours.clip(0, 1), (*grid.shape, 3))},
            notes=self._notes,
            **options,
        )

    @cached_property
    def _frames(self) -> Frames:
        frames = Frames.of(self._images, align=self._align)
        if self._check and frames.is_spoilt.any():
            raise InputError(
                f"{self._name}: {self._names[frames.is_spoilt.argmax()]} is blank, or far darker or brighter than the "
                f"frames beside it. Put a copy of one of those in its place, or pass {option('check', False)}."
            )
        return frames

    @cached_property
    def _optics(self) -> Optics:
        optics = Optics.of(self._frames)
        if optics.clarity < _MIN_CLARITY:
            raise InputError(
                f"{self._name}: all frames are about as sharp as one another. The subject is blank or far out of "
                "focus, or the focus did not move. Take a stack that passes through it."
            )
        fraction, frame = optics.disorder()
        complaint = (
            f"{self._name}: {fraction:.0%} of the view goes out of focus and comes back, most of all at "
            f"{self._names[frame]}. The frames are out of order, that one is shaken, or the subject has layers."
        )
        if self._check and fraction > _DISORDER:
            raise InputError(f"{complaint} Number them in the order of their focus, or pass {option('check', False)}.")
        if fraction > _SOME_DISORDER:
            warn(complaint)
        return optics

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._frames, self._optics)

    @cached_property
    def _samples(self) -> list[FocusHeights]:
        """Windows that are spread over the frames, and cover them if they are small."""
        return [self._blocks.on(window) for window in spread_windows(self.grid.shape, _SAMPLE_SIDE, _SAMPLES)]

    @cached_property
    def _jump(self) -> float:
        """The smallest step between neighbours that counts as a discontinuity, in frames."""
        rough = float(np.median([usual_step(each.heights) for each in self._samples]))
        return max(_JUMP * self._optics.width, self._blocks.stride) + 2 * rough

    @property
    def _notes(self) -> dict[str, float]:
        motions = np.ptp(self._frames.motions, axis=0)
        return {
            "frames": len(self._images),
            "peak_width": self._optics.width,
            "drift": round(float(np.hypot(*motions[:2])), 2),
            "magnification_change": round(float(2 * motions[2] / max(self._pixels.shape)), 5),
            **model_of("focus").notes,
        }


def _as_frame(frame: ArrayLike | ImageOnDisk, name: str) -> Frame:
    """Return a frame with an axis for its channels. Integers are not copied, since that would fill the memory."""
    if isinstance(frame, ImageOnDisk):
        return frame
    is_plain = type(frame) is np.ndarray and frame.dtype.kind == "u" and frame.ndim > 1
    if is_plain and (channels := np.atleast_3d(frame)).shape[2:] in ((1,), (3,)):
        return channels
    return np.nan_to_num(as_image(frame, name), copy=False)


def _common_shape(frames: Sequence[Frame], names: Sequence[str]) -> tuple[int, ...]:
    first = frames[0].shape
    for frame, name in zip(frames, names, strict=True):
        if frame.shape != first:
            raise InputError(
                f"{name}: it is {size_text(frame.shape)} in {frame.shape[2]} channel(s), but {names[0]} is "
                f"{size_text(first)} in {first[2]}. Keep only the frames of one stack."
            )
    if min(first[:2]) < _MIN_SIDE:
        raise InputError(
            f"{names[0]}: frames of {size_text(first)} are too small. They need {_MIN_SIDE} pixels a side."
        )
    return first[:2]
