"""A focus stack's height map, found one block at a time. More frames make smaller blocks, so memory stays the same."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._progress import in_steps
from surfrec.cameras.defocus.focus_curves import Optics, curves_of, stride_of
from surfrec.cameras.defocus.frames import Frames
from surfrec.cameras.defocus.peaks import find_peaks
from surfrec.cameras.disk_cache import DiskCache
from surfrec.cameras.uncertainty.focus_sigma import (
    focus_features,
    is_measured,
    noise_of,
    unfocused_areas,
    unmeasured_areas,
)
from surfrec.cameras.uncertainty.sigma_model import model_of
from surfrec.windows import Block, Window, equal_blocks, overlap_of, relative_to

# Chosen for memory.
_MAX_SAMPLES = 12_000_000  # of all curves in one block, which take about 14 bytes each
_MIN_SIDE, _MAX_SIDE = 64, 700  # pixels, of a block
_MARGIN = 16  # times `Optics.detail`, beyond which a block's edge no longer affects the result


class FocusHeights(NamedTuple):
    """Rasters, with heights in frames. `noise` is NaN where a height is no measurement, and only locates edges."""

    heights: FloatArray
    noise: FloatArray
    correlated: FloatArray
    is_at_end: BoolArray
    unfocused: IntArray
    colours: FloatArray


class Overview(NamedTuple):
    """The areas that lie beyond the stack's ends, and the other wide ones that no frame shows sharp.

    `within` and `at_ends` are the fractions of the pixels that have a peak within the stack, and at an end of it.
    """

    is_beyond: BoolArray
    is_never_sharp: BoolArray
    within: float
    at_ends: float


class Blocks:
    """The blocks of a height map. They are cached in files, and read back for any window."""

    def __init__(self, frames: Frames, optics: Optics) -> None:
        self._frames, self._optics, self._store = frames, optics, DiskCache(None)
        self.stride = stride_of(optics, len(frames.images))
        margin = round(_MARGIN * optics.detail)
        side = (_MAX_SAMPLES * self.stride / len(frames.images)) ** 0.5 - 2 * margin
        self._blocks = equal_blocks(frames.shape, float(np.clip(side, _MIN_SIDE, _MAX_SIDE)), margin)

    def overview(self) -> Overview:
        """Compute every block, and return what the stack's checks need."""
        unfocused = np.zeros(self._frames.shape, np.uint8)

        def note(index: int) -> IntArray:
            found = self._recall(index)
            unfocused[self._blocks[index].core] = found.unfocused
            return np.sum([np.isfinite(found.noise) & ~found.is_at_end, found.is_at_end], axis=(1, 2))

        counts = np.sum(in_steps("finding the sharpest frames", note, range(len(self._blocks))), axis=0)
        within, at_ends = (counts / unfocused.size).tolist()
        return Overview(*unmeasured_areas(unfocused, round(self._optics.detail)), within, at_ends)

    def on(self, window: Window) -> FocusHeights:
        """Return the rasters on a window, which must lie within the frames."""
        rasters: list[np.ndarray] = []
        for index, block in enumerate(self._blocks):
            if both := overlap_of(window, block.core):
                found = self._recall(index)
                shape = [span.stop - span.start for span in window]
                rasters = rasters or [np.empty((*shape, *each.shape[2:]), each.dtype) for each in found]
                for raster, part in zip(rasters, found, strict=True):
                    raster[relative_to(both, window)] = part[relative_to(both, block.core)]
        return FocusHeights(*rasters)

    def _recall(self, index: int) -> FocusHeights:
        return FocusHeights(*self._store.recall(str(index), lambda: self._find(self._blocks[index])))

    def _find(self, block: Block) -> FocusHeights:
        optics, stride, detail = self._optics, self.stride, round(self._optics.detail)
        curves = curves_of(self._frames, optics, block.window)
        peaks = find_peaks(curves, optics)
        measured = is_measured(peaks, optics.rise, detail)
        unfocused = unfocused_areas(peaks, measured, optics.rise, detail)
        measured &= unfocused == 0  # the few peaks there are chance
        noise = np.where(measured, noise_of(peaks, curves.width, detail), np.nan)
        features = focus_features(peaks, curves.width, optics.relief / stride, detail)
        found = FocusHeights(
            heights=stride * peaks.heights + np.float32((stride - 1) / 2),
            noise=stride * noise,
            correlated=stride * model_of("focus").sigma(features),
            is_at_end=measured & peaks.is_at_end,
            unfocused=unfocused,
            colours=curves.colours,
        )
        return FocusHeights(*(raster[block.inner] for raster in found))
