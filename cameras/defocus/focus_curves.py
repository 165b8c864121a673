"""Focus curves: each pixel's sharpness against the frame, and the all-in-focus image.

The blur, the noise and the width of a peak are first estimated for the whole stack, from some patches.

The curves are those of Nayar and Nakagawa (1994).
"""

import math
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import in_steps
from surfrec.cameras.defocus.frames import Frames, sharpness
from surfrec.cameras.defocus.registration import places_after
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.costs import grey_of
from surfrec.windows import Window

# The estimate of the optics, set by hand.
_SOFTNESSES = (0.0, 0.7, 1.0, 1.4, 2.0, 2.8)  # pixels: the Gaussian blurs that are tried
_SOFTNESS_PER_DETAIL = 0.8  # the blur over the size of the finest detail that it leaves
_PATCHES = 9  # along each side of a frame
_SIDE, _RIM = 20, 10  # pixels: of a patch, and around it for the blur
_FLOOR_PERCENTILE = 25  # of a curve, which is its out-of-focus level
_SUBJECT_PERCENTILE, _BEST_PERCENTILE = 70, 90  # of the patches; the subject may fill only part of the frame
_CLEAR, _NEARLY = 6.0, 0.9  # a blur is enough if peaks reach this many times their floor, or this fraction of the best
_QUIET_PERCENTILE = 5  # of the curves' minima, which is the noise
_MIN_NOISE_OF_MEDIAN, _MIN_NOISE_OF_CONTRAST = 1 / 3, 1e-4  # since clipped black or white shows no noise
_MIN_RELIEF = 0.25  # of the stack's length
_DIP = 0.3  # of a curve's height, between two peaks

# The curves, set by hand.
_SAMPLES_ACROSS = 6  # a peak; more frames than that are averaged in runs
_MIN_SAMPLES = 8  # in a curve of such runs
_CURVE_BLUR = 0.12  # of a peak's width
_BLENDING = 2  # details, over which sharpness is averaged for a frame's weight in the all-in-focus image
_MIN_BLEND_SHARPNESS = 1.2  # times the noise. The weight is the fourth power of sharpness minus noise


class Optics(NamedTuple):
    """What holds for a whole stack, so that its blocks agree.

    Attributes
    ----------
    softness : the least blur, in pixels, after which sharpness stands clear of noise.
    width : of a typical peak, in frames, at half its height.
    noise : the sharpness of what is wholly out of focus.
    contrast : the standard deviation of brightness.
    curves : (frames, patches); the sharpness of those patches that have the clearest peaks.
    """

    softness: float
    width: float
    noise: float
    contrast: float
    curves: FloatArray

    @classmethod
    def of(cls, frames: Frames) -> "Optics":
        looks = in_steps("estimating blur and noise", lambda index: _look_at(frames, index), range(len(frames.images)))
        curves = np.array([each[0] for each in looks]) + 1e-9  # (frames, softnesses, patches)
        floors = np.percentile(curves, _FLOOR_PERCENTILE, axis=0)
        clarity = np.percentile(curves.max(axis=0) / floors, _SUBJECT_PERCENTILE, axis=1)
        chosen = int(np.argmax(clarity >= min(_CLEAR, _NEARLY * clarity.max())))

        curves, floors = curves[:, chosen], floors[chosen]
        peaks = curves.max(axis=0)
        is_clear = peaks / floors >= np.median(peaks / floors)
        width = np.median(np.count_nonzero(curves > (peaks + floors) / 2, axis=0)[is_clear])
        contrast = max(each[1] for each in looks)
        quietest, usual = np.percentile(curves.min(axis=0), [_QUIET_PERCENTILE, 50]).tolist()
        noise = max(quietest, _MIN_NOISE_OF_MEDIAN * usual, _MIN_NOISE_OF_CONTRAST * contrast, 1e-9)
        return cls(_SOFTNESSES[chosen], max(float(width), 1), noise, contrast, curves[:, is_clear])

    @property
    def detail(self) -> float:
        """The size in pixels of the finest detail that counts."""
        return max(self.softness / _SOFTNESS_PER_DETAIL, 1)

    @property
    def clarity(self) -> float:
        """How many times its lowest the sharpness of a patch becomes, at best."""
        return float(np.percentile(self.curves.max(axis=0) / self.curves.min(axis=0), _BEST_PERCENTILE))

    @property
    def rise(self) -> float:
        """How far a typical peak stands above the mean of its curve, in units of the noise."""
        return float(np.median(self.curves.max(axis=0) - self.curves.mean(axis=0))) / self.noise

    @property
    def relief(self) -> float:
        """The frames over which the patches' peaks are spread, or more."""
        return max(float(np.ptp(self.curves.argmax(axis=0))), self.width, _MIN_RELIEF * len(self.curves))

    def disorder(self) -> tuple[float, int]:
        """Return the fraction of the patches that go out of focus and come back, and the frame where most do so."""
        rising, falling = np.maximum.accumulate(self.curves), np.maximum.accumulate(self.curves[::-1])[::-1]
        is_dip = np.minimum(rising, falling) - self.curves > _DIP * np.ptp(self.curves, axis=0)
        return float(is_dip.any(axis=0).mean()), int(is_dip.sum(axis=1).argmax())


def _look_at(frames: Frames, index: int) -> tuple[FloatArray, float]:
    """Return one frame's mean sharpness, as (softnesses, patches), and its contrast."""
    lattice = []
    for axis, size in enumerate(frames.shape):
        middles = np.linspace(0, size, min(_PATCHES, math.ceil(size / _SIDE)) + 2)[1:-1]
        starts = places_after(frames.motions[index], frames.shape, axis, middles).astype(int) - _SIDE // 2 - _RIM
        places = np.abs(starts[:, None] + np.arange(_SIDE + 2 * _RIM))
        lattice.append(np.minimum(places, 2 * (size - 1) - places).clip(0))  # mirrored at the edges
    down, across = lattice
    mosaic = grey_of(frames.images[index][:, :][down.ravel()][:, across.ravel()]) * np.float32(frames.gains[index])
    by_patch = np.array([sharpness(mosaic, softness) for softness in _SOFTNESSES]).reshape(
        -1, *down.shape, *across.shape
    )
    means = by_patch[:, :, _RIM:-_RIM, :, _RIM:-_RIM].mean(axis=(2, 4))
    return means.reshape(len(_SOFTNESSES), -1), float(mosaic.std())


class Curves(NamedTuple):
    """Sharpness in units of its noise, as (samples, rows, columns). A sample is a run of `stride` frames."""

    sharpness: FloatArray
    colours: FloatArray
    stride: int
    width: float  # of a peak, in samples


def stride_of(optics: Optics, count: int) -> int:
    return max(min(int(optics.width / _SAMPLES_ACROSS), count // _MIN_SAMPLES), 1)


def curves_of(frames: Frames, optics: Optics, window: Window) -> Curves:
    """Pass one window of every frame through memory, and keep its focus curves and its all-in-focus colours."""
    count, shape = len(frames.images), [span.stop - span.start for span in window]
    stride = stride_of(optics, count)
    sharpness = np.zeros((-(-count // stride), *shape), np.float32)
    colours, total = (np.zeros((*shape, bands), np.float32) for bands in (frames.images[0].shape[2], 1))
    for index, (seen, sharp) in enumerate(frames.windows(window, optics.softness)):
        sharp /= np.float32(optics.noise)
        first = index - index % stride
        sharpness[index // stride] += sharp / min(stride, count - first)
        weight = np.square(np.square(box_mean(sharp, round(_BLENDING * optics.detail)).clip(_MIN_BLEND_SHARPNESS) - 1))[
            ..., None
        ]
        colours += weight * seen
        total += weight
    _smooth_along(sharpness, fraction=min((_CURVE_BLUR * optics.width / stride) ** 2 / 2, 0.25))
    return Curves(sharpness, colours / total, stride, optics.width / stride)


def _smooth_along(curves: FloatArray, fraction: float) -> None:
    """Smooth the curves in place, by giving a fraction of each sample to both of its neighbours."""
    before = curves[0].copy()
    for index, sample in enumerate(curves):
        change = before + curves[min(index + 1, len(curves) - 1)] - 2 * sample
        before[:] = sample
        sample += np.float32(fraction) * change
