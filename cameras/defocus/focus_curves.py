"""What a stack's lens and sensor are like, from the sharpness of some patches in every frame.

Pass a window of every frame through memory, and keep each pixel's sharpness curve and its sharp colour.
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
from surfrec.cameras.mvs.depth_fusion import Window

_SOFTNESSES = (0.0, 0.7, 1.0, 1.4, 2.0, 2.8)  # pixels
_PATCHES, _SIDE, _RIM = 9, 20, 10  # along each side of a frame; their pixels, and those that a blur reaches
_DIP = 0.3  # of a curve's height, between two peaks
_CLEAR, _NEARLY = 6.0, 0.9  # a peak over its curve's floor that is enough, or the share of the best that is

_SAMPLES_ACROSS = 6  # of a peak; more frames than that are averaged in runs
_SMOOTHING = 0.12  # of a peak's width
_BLENDING = 2  # grains, over which a frame's sharpness sets its weight in the colour: the fourth power, less the noise


class Optics(NamedTuple):
    """The same for a whole stack, so that its blocks agree.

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
        looks = in_steps("looking over the frames", lambda index: _look_at(frames, index), range(len(frames.images)))
        curves = np.array([each[0] for each in looks]) + 1e-9  # (frames, softnesses, patches)
        floors = np.percentile(curves, 25, axis=0)
        clarity = np.percentile(curves.max(axis=0) / floors, 70, axis=1)  # the subject may fill only part of the frame
        chosen = int(np.argmax(clarity >= min(_CLEAR, _NEARLY * clarity.max())))

        curves, floors = curves[:, chosen], floors[chosen]
        peaks = curves.max(axis=0)
        is_clear = peaks / floors >= np.median(peaks / floors)
        width = np.median(np.count_nonzero(curves > (peaks + floors) / 2, axis=0)[is_clear])
        contrast = max(each[1] for each in looks)
        quietest, usual = np.percentile(curves.min(axis=0), [5, 50]).tolist()  # black and white may be cut off
        noise = max(quietest, usual / 3, 1e-4 * contrast, 1e-9)
        return cls(_SOFTNESSES[chosen], max(float(width), 1), noise, contrast, curves[:, is_clear])

    @property
    def grain(self) -> float:
        """The size in pixels of the finest detail that counts."""
        return max(self.softness / 0.8, 1)

    @property
    def clarity(self) -> float:
        """How many times its lowest the sharpness of a patch becomes, at best."""
        return float(np.percentile(self.curves.max(axis=0) / self.curves.min(axis=0), 90))

    @property
    def rise(self) -> float:
        """How far a typical peak stands above the mean of its curve, in units of the noise."""
        return float(np.median(self.curves.max(axis=0) - self.curves.mean(axis=0))) / self.noise

    @property
    def relief(self) -> float:
        """The frames over which the patches' peaks are spread, or more."""
        return max(float(np.ptp(self.curves.argmax(axis=0))), self.width, len(self.curves) / 4)

    def disorder(self) -> tuple[float, int]:
        """Return the share of the patches that go out of focus and come back, and the frame where most do so."""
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
    return max(min(int(optics.width / _SAMPLES_ACROSS), count // 8), 1)


def curves_of(frames: Frames, optics: Optics, window: Window) -> Curves:
    count, shape = len(frames.images), [span.stop - span.start for span in window]
    stride = stride_of(optics, count)
    sharpness = np.zeros((-(-count // stride), *shape), np.float32)
    colours, total = (np.zeros((*shape, bands), np.float32) for bands in (frames.images[0].shape[2], 1))
    for index, (seen, sharp) in enumerate(frames.windows(window, optics.softness)):
        sharp /= np.float32(optics.noise)
        first = index - index % stride
        sharpness[index // stride] += sharp / min(stride, count - first)
        weight = np.square(np.square(box_mean(sharp, round(_BLENDING * optics.grain)).clip(1.2) - 1))[..., None]
        colours += weight * seen
        total += weight
    _smooth_along(sharpness, share=min((_SMOOTHING * optics.width / stride) ** 2 / 2, 0.25))
    return Curves(sharpness, colours / total, stride, optics.width / stride)


def _smooth_along(curves: FloatArray, share: float) -> None:
    """Give a share of each sample to both of its neighbours, in place."""
    before = curves[0].copy()
    for index, sample in enumerate(curves):
        change = before + curves[min(index + 1, len(curves) - 1)] - 2 * sample
        before[:] = sample
        sample += np.float32(share) * change
