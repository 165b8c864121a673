"""Pass a window of every frame through memory, and keep each pixel's sharpness curve and its sharp colour."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.defocus.focus_curves import Optics
from surfrec.cameras.defocus.frames import Frames
from surfrec.cameras.image_filters import box_mean
from surfrec.cameras.mvs.depth_fusion import Window

_SAMPLES_ACROSS = 6  # of a peak; more frames than that are averaged in runs
_SMOOTHING = 0.12  # of a peak's width
_BLENDING = 2  # grains, over which a frame's sharpness sets its weight in the colour: the fourth power, less the noise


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
