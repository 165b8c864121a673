"""Find the peak of each pixel's sharpness curve.

One pixel's curve is mostly noise, so like neighbours first agree on a sample, as they do on a disparity in stereo.
The peak is then fitted between the samples of their common curve.

Move the jumps in height back to the edges in the picture. A sharp edge lends its height to both of its sides.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import allocating_kernel
from surfrec.cameras.defocus.focus_curves import Curves, Optics
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range
from surfrec.cameras.mvs.costs import CONTRAST, SCALE, Volume
from surfrec.cameras.mvs.sgm import Smoothing, choose_labels, edges_of

# Chosen on the stacks of docs/accuracy.md. benchmarks/stacks.py judges a change.
_SMOOTHING = Smoothing(reach=5, edge=20, step=6, jump=150, jump_edge=8)
_BLURRED = 100  # the cost of no sharpness at all, for a pixel that counts fully
_HALO, _HALO_RADIUS = 0.75, 1.6  # how much less a pixel counts for each time that one so many grains away is as sharp
_BUSY = 12.0  # grey levels between neighbours, on average, above which steps are texture and no edges

# Heights are counted in samples of the sharpness curve.
_RADIUS, _REACH = 6, 3.5  # grains: of the neighbours that vote, and over which their votes fade by e
_LIKENESS = 8.0  # grey levels of difference that quarter a vote
_JUMP, _STEP = 1.5, 0.7  # between neighbours, that calls for a vote; and that halves a voter's weight
_EDGE_WEIGHT = 3.0  # by which a voter counts less if it is sharper than its surroundings


class Peaks(NamedTuple):
    """Rasters. Heights are counted in samples of the curves, and sharpness in units of its noise.

    Attributes
    ----------
    is_at_end : where the curve still rises half a sample beyond the first or the last. Heights stop at those.
    scatter : by how much the peak of a small window's curve differs.
    spread : how far like neighbours lie from it, near a jump.
    rise : how far the small window's curve stands above its mean there.
    rival : the most that it does at another peak, times the distance to that.
    """

    heights: FloatArray
    is_at_end: BoolArray
    scatter: FloatArray
    spread: FloatArray
    rise: FloatArray
    rival: FloatArray


def find_peaks(curves: Curves, optics: Optics) -> Peaks:
    """The curves are overwritten."""
    sharpness, grain, top = curves.sharpness, round(optics.grain), curves.sharpness.max(axis=0)
    colours = _standard_colours(curves.colours, optics)
    sample, common = _agree(sharpness, top, colours, optics.grain)
    span = min(max(round(curves.width / 3), 1), (len(sharpness) - 1) // 2)
    heights = _vertex(common, sample, span)

    for each in sharpness:
        each[:] = box_mean(each, grain)
    scatter, mean = _vertex(sharpness, sample, span) - heights, sharpness.mean(axis=0)
    heights, spread = with_edges_in_place(heights, top, colours, grain)
    rise = _at(sharpness, np.rint(heights).astype(int).clip(0, len(sharpness) - 1)) - mean
    is_at_end = (heights <= -0.5) | (heights >= len(sharpness) - 0.5)
    return Peaks(
        heights.clip(0, len(sharpness) - 1),
        is_at_end,
        scatter,
        spread,
        rise,
        _rival(sharpness, mean, heights, curves.width),
    )


def _standard_colours(colours: FloatArray, optics: Optics) -> FloatArray:
    """Return three channels at the matcher's contrast, without the noise."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(colours, optics.softness, axes=(0, 1)) * np.float32(CONTRAST / optics.contrast)
    return np.ascontiguousarray(np.broadcast_to(smooth, (*colours.shape[:2], 3)))


def _agree(sharpness: FloatArray, top: FloatArray, colours: FloatArray, grain: float) -> tuple[IntArray, IntArray]:
    """Return each pixel's sample, and the curve that it shares with its like neighbours.

    Each curve counts alike, however faint, unless it is only noise or the halo of a much sharper one.
    """
    nearby = box_mean(local_extreme(top, round(_HALO_RADIUS * grain), np.maximum), 1)
    count, per_sharpness = len(sharpness), np.float32(_BLURRED * SCALE) / (top + np.float32(_HALO) * nearby + 1)
    volume = Volume.spanning(np.zeros(top.shape, int), np.full(top.shape, count))
    costs = np.moveaxis(volume.costs.reshape(*top.shape, -1), -1, 0)
    costs[count:] = top * per_sharpness  # labels beyond the samples stand for no sharpness
    costs[:count] = (top - sharpness) * per_sharpness

    smoothing = _SMOOTHING._replace(reach=_SMOOTHING.reach * grain)
    best = choose_labels(volume, edges_of(colours, _BUSY), smoothing).best
    return np.rint(best).astype(int).clip(0, count - 1), costs[count] - costs[:count]


def _vertex(curves: np.ndarray, sample: IntArray, span: int) -> FloatArray:
    """Fit three samples that are a `span` apart. A Lorentzian suits a peak's long flanks better than a Gaussian."""
    middle = sample.clip(span, len(curves) - 1 - span)
    before, at, after = (1 / _at(curves, middle + k).astype(np.float32).clip(1e-2) for k in (-span, 0, span))
    vertex = middle + span * (before - after) / (2 * np.maximum(before + after - 2 * at, 1e-3 * at))
    return vertex.clip(sample - span, sample + span).astype(np.float32)


def _at(curves: np.ndarray, sample: IntArray) -> np.ndarray:
    return np.take_along_axis(curves, sample[None], axis=0)[0]


def _rival(curves: FloatArray, mean: FloatArray, heights: FloatArray, width: float) -> FloatArray:
    """A halo rises slowly, and a peak sharply, so a rival must stand above the samples on both of its sides."""
    rival, span = np.zeros_like(mean), max(round(width / 2), 1)
    for index in range(0, len(curves), max(span // 2, 1)):
        sides = np.maximum(curves[max(index - span, 0)], curves[min(index + span, len(curves) - 1)])
        distance = np.abs(heights - index)
        np.maximum(rival, (curves[index] - np.maximum(sides, mean) - 1) * distance * (distance > width / 2), out=rival)
    return rival


def usual_step(heights: FloatArray) -> float:
    """Return the median range of heights within three pixels."""
    return float(np.median(local_range(heights, 1)[::3, ::3]))


def with_edges_in_place(
    heights: FloatArray, peaks: FloatArray, colours: FloatArray, grain: int
) -> tuple[FloatArray, FloatArray]:
    """Return the median of the neighbours of like colour, near jumps, and their mean distance from it."""
    rough = usual_step(heights)  # a surface that steps everywhere is rough, and has no jumps to move
    on_jump = (local_range(heights, 1) / np.float32(_STEP + rough)) ** 2
    on_edge = _EDGE_WEIGHT * (peaks / box_mean(peaks, 5 * grain).clip(1e-3)) ** 2
    offsets = np.argwhere(np.hypot(*np.ogrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]) <= _RADIUS) - _RADIUS
    fading = np.exp(-np.hypot(*offsets.T) / _REACH).astype(np.float32)
    is_near_jump = local_range(heights, 2 * grain) > _JUMP + 4 * grain * rough
    lowest, weights = np.floor(heights.min()), 1 / ((1 + on_jump) * (1 + on_edge))
    voted, spread = heights - lowest, np.zeros_like(heights)
    _vote(heights - lowest, weights, colours, grain * offsets, fading, is_near_jump, voted, spread)
    return voted + lowest, spread


@allocating_kernel
def _vote(
    heights: FloatArray,
    weights: FloatArray,
    colours: FloatArray,
    offsets: np.ndarray,
    fading: FloatArray,
    wanted: BoolArray,
    voted: FloatArray,
    spread: FloatArray,
) -> None:
    """Sort the votes into whole samples, and take the mean of those in the median's."""
    (rows, columns), count = heights.shape, int(heights.max()) + 1
    votes, sums = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for i in range(rows):
        for j in range(columns):
            if not wanted[i, j]:
                continue
            votes[:], sums[:] = 0, 0
            for k in range(len(offsets)):
                a, b = min(max(i + offsets[k, 0], 0), rows - 1), min(max(j + offsets[k, 1], 0), columns - 1)
                unlike = np.float32(0)
                for channel in range(3):
                    unlike += abs(colours[a, b, channel] - colours[i, j, channel])
                vote = weights[a, b] * fading[k] / (np.float32(1) + (unlike * np.float32(1 / 3 / _LIKENESS)) ** 2) ** 2
                votes[int(heights[a, b])] += vote
                sums[int(heights[a, b])] += vote * heights[a, b]
            total, below, middle = votes.sum(), votes[0], 0
            while below < total / 2:
                middle += 1
                below += votes[middle]
            median = sums[middle] / votes[middle]
            for k in range(count):
                spread[i, j] += abs(sums[k] - median * votes[k]) / total
            if abs(median - heights[i, j]) > _STEP:  # a slope keeps its own finer value
                voted[i, j] = median
