"""A stack's registered frames, read a window at a time, and their focus measure.

The focus measure, or sharpness, is the modified Laplacian of Nayar and Nakagawa (1994).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec._jit import kernel
from surfrec._lazy import cached_property
from surfrec._progress import in_steps
from surfrec.cameras.defocus.registration import Motion, motion_between, places_after, significant_motions, taken_at
from surfrec.cameras.disk_cache import ImageOnDisk
from surfrec.cameras.image_filters import shrink
from surfrec.cameras.mvs.costs import grey_of
from surfrec.windows import Window

# Set by hand.
_THUMBNAIL_PIXELS = 250_000  # at most, on which frames are registered
_FLICKER = 5  # frames, whose median brightness and contrast each is compared with
_MAX_FLICKER = 3.0  # times that brightness, beyond which a frame is spoilt
_BLANK = 0.03  # times that contrast, below which it is blank

Frame = np.ndarray | ImageOnDisk


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of a stack, each with an axis for its channels.

    Attributes
    ----------
    motions : (frames, 3), from the middle of the stack, as in `Motion`.
    gains : take each one's values to where white is 1, and take out any flicker of the lamp.
    is_spoilt : marks those that are blank, or lit quite unlike their neighbours.
    """

    images: Sequence[Frame]
    motions: FloatArray
    gains: FloatArray
    is_spoilt: BoolArray

    @classmethod
    def of(cls, images: Sequence[Frame], *, align: bool) -> "Frames":
        from scipy import ndimage

        shape = images[0].shape
        factor = math.ceil((shape[0] * shape[1] / _THUMBNAIL_PIXELS) ** 0.5)

        def thumbnail(index: int) -> FloatArray:
            return shrink(grey_of(images[index][:, :]), factor)

        def look(index: int) -> tuple[list[float], Motion | None]:
            small = thumbnail(index)
            return [small.mean(), small.std()], motion_between(thumbnail(index - 1), small) if align and index else None

        tones, steps = zip(*in_steps("registering frames", look, range(len(images))), strict=True)
        usual = ndimage.median_filter(tones, (_FLICKER, 1), mode="mirror")
        brightness, contrast = np.divide(tones, usual, out=np.ones(usual.shape), where=usual > 0).T
        is_spoilt = (contrast < _BLANK) | (brightness * _MAX_FLICKER < 1) | (brightness > _MAX_FLICKER)
        gains = 1 / (np.where(is_spoilt, 1, brightness) * _white_of(images))
        return cls(
            images, factor * significant_motions(steps[1:]) if align else np.zeros((len(images), 3)), gains, is_spoilt
        )

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.images[0].shape[0], self.images[0].shape[1]

    def windows(self, window: Window, softness: float) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Give each frame's registered colours and sharpness. Sharpness is found first, since resampling blurs."""
        rim = math.ceil(3 * softness) + 2
        for image, motion, gain in zip(self.images, self.motions, self.gains, strict=True):
            places = [
                places_after(motion, self.shape, axis, np.r_[span]).clip(0, self.shape[axis] - 1)
                for axis, span in enumerate(window)
            ]
            top, left = (max(int(each[0]) - rim, 0) for each in places)
            stored = image[top : int(places[0][-1]) + rim + 1, left : int(places[1][-1]) + rim + 1]
            colours = stored.astype(np.float32) * np.float32(gain)
            rows, columns = places[0] - top, places[1] - left
            yield taken_at(colours, rows, columns), taken_at(sharpness(grey_of(colours), softness), rows, columns)


def _white_of(images: Sequence[Frame]) -> float:
    return 255.0 if images[0].dtype == np.uint8 else max(float(image.max()) for image in images) or 1.0


def sharpness(grey: FloatArray, softness: float) -> FloatArray:
    """Return the modified Laplacian, after a Gaussian blur of `softness` pixels that reduces noise."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(grey, softness, truncate=3) if softness else grey
    found = np.empty(grey.shape, np.float32)
    _second_differences(np.pad(smooth, 1, "reflect"), found)
    return found


@kernel
def _second_differences(padded: FloatArray, found: FloatArray) -> None:
    for i in range(found.shape[0]):
        above, row, below = padded[i], padded[i + 1], padded[i + 2]
        for j in range(found.shape[1]):
            twice = row[j + 1] + row[j + 1]
            found[i, j] = abs(row[j] + row[j + 2] - twice) + abs(above[j + 1] + below[j + 1] - twice)
