"""A stack's heights, found one block at a time. More frames make smaller blocks, so memory stays the same."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._progress import in_steps
from surfrec.cameras.defocus.focus_curves import Optics, curves_of, stride_of
from surfrec.cameras.defocus.frames import Frames
from surfrec.cameras.defocus.peaks import find_peaks
from surfrec.cameras.disk_cache import Store
from surfrec.cameras.image_filters import split_evenly
from surfrec.cameras.mvs.depth_fusion import Window
from surfrec.cameras.uncertainty.focus_sigma import is_measured, lies_beyond, noise_of, shared_sigma, unfocused_areas

_MOST_SAMPLES = 12_000_000  # of all curves in one block, which take about 14 bytes each
_SMALLEST, _LARGEST = 64, 700  # pixels a side
_MARGIN = 16  # grains, over which a block forgets its edge


class Found(NamedTuple):
    """Rasters, with heights in frames. `noise` is NaN where a height is no measurement, and only a guide."""

    heights: FloatArray
    noise: FloatArray
    shared: FloatArray
    is_at_end: BoolArray
    unfocused: IntArray
    colours: FloatArray


class Overview(NamedTuple):
    """The pixels that lie far beyond the stack's ends, and the shares with a peak within it and at an end.

    `never_sharp` is the share in other wide areas that no frame shows sharp.
    """

    is_beyond: BoolArray
    within: float
    at_ends: float
    never_sharp: float


class Blocks:
    """They wait in files, and are read back for any window."""

    def __init__(self, frames: Frames, optics: Optics) -> None:
        self._frames, self._optics, self._store = frames, optics, Store(None)
        self.stride = stride_of(optics, len(frames.images))
        self._margin = round(_MARGIN * optics.grain)
        side = (_MOST_SAMPLES * self.stride / len(frames.images)) ** 0.5 - 2 * self._margin
        self._windows = split_evenly(frames.shape, float(np.clip(side, _SMALLEST, _LARGEST)))

    def overview(self) -> Overview:
        """Find every block."""
        unfocused = np.zeros(self._frames.shape, np.uint8)

        def note(index: int) -> IntArray:
            found = self._recall(index)
            unfocused[self._windows[index]] = found.unfocused
            return np.sum([np.isfinite(found.noise) & ~found.is_at_end, found.is_at_end], axis=(1, 2))

        counts = np.sum(in_steps("finding the sharpest frames", note, range(len(self._windows))), axis=0)
        is_beyond, (within, at_ends) = lies_beyond(unfocused), (counts / unfocused.size).tolist()
        return Overview(is_beyond, within, at_ends, float(np.mean((unfocused > 0) & ~is_beyond)))

    def on(self, window: Window) -> Found:
        """Return the rasters on a window, which must lie within the frames."""
        rasters: list[np.ndarray] = []
        for index, block in enumerate(self._windows):
            both = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(window, block, strict=True)]
            if all(span.start < span.stop for span in both):
                found = self._recall(index)
                shape = [span.stop - span.start for span in window]
                rasters = rasters or [np.empty((*shape, *each.shape[2:]), each.dtype) for each in found]
                for raster, part in zip(rasters, found, strict=True):
                    raster[_within(both, window)] = part[_within(both, block)]
        return Found(*rasters)

    def _recall(self, index: int) -> Found:
        return Found(*self._store.recall(str(index), lambda: self._find(self._windows[index])))

    def _find(self, block: Window) -> Found:
        rows, columns = (
            slice(max(span.start - self._margin, 0), min(span.stop + self._margin, size))
            for span, size in zip(block, self._frames.shape, strict=True)
        )
        optics, stride, grain = self._optics, self.stride, round(self._optics.grain)
        curves = curves_of(self._frames, optics, (rows, columns))
        peaks, samples = find_peaks(curves, optics), len(curves.sharpness)
        measured = is_measured(peaks, optics.rise, grain)
        noise = np.where(measured, noise_of(peaks, curves.width, grain), np.nan)
        shared = shared_sigma(peaks, samples, curves.width, optics.relief / stride, optics.rise, grain)
        found = Found(
            heights=stride * peaks.heights + np.float32((stride - 1) / 2),
            noise=stride * noise,
            shared=stride * shared.astype(np.float32),
            is_at_end=measured & peaks.is_at_end,
            unfocused=unfocused_areas(peaks, measured, optics.rise, grain),
            colours=curves.colours,
        )
        return Found(*(raster[_within(block, (rows, columns))] for raster in found))


def _within(part: Window | list[slice], whole: Window) -> tuple[slice, ...]:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, whole, strict=True))
