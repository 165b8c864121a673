"""The peak of each pixel's focus curve.

One pixel's curve is mostly noise. So the curves become a cost volume, and SGM (`mvs/sgm.py`) chooses a sample as it
chooses a disparity in stereo. A Lorentzian is then fitted to the aggregated curve. Last, a colour-weighted median moves
the jumps in height back to the edges in the image, since a sharp edge lends its height to both of its sides.

Heights are counted in samples of the curves. A detail is the finest that counts: `Optics.detail` pixels.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec._jit import allocating_kernel
from surfrec.cameras.defocus.focus_curves import Curves, Optics
from surfrec.cameras.image_filters import box_mean, local_extreme, local_range
from surfrec.cameras.mvs.costs import CONTRAST, COST_SCALE, CostVolume
from surfrec.cameras.mvs.sgm import SgmParameters, choose_labels, edges_of

# Chosen on the stacks of docs/accuracy.md. benchmarks/stacks.py judges a change.
_SGM = SgmParameters(reach=5, edge=20, step=6, jump=150, jump_edge=8)
_BLURRED_COST = 100  # of no sharpness at all, for a pixel that counts fully
_HALO = 0.75  # the weight of the sharpest curve nearby in a curve's normalization, which suppresses halos
_HALO_RADIUS = 1.6  # details, within which that is sought
_BUSY = 12.0  # grey levels between neighbours on average, above which steps are texture and not edges

# The weighted median, set by hand.
_RADIUS, _REACH = 6, 3.5  # details: of the neighbours that vote, and over which their weights fall by e
_COLOUR_SCALE = 8.0  # grey levels of difference, at which a weight is quartered
_JUMP = 1.5  # samples of height nearby, beyond the usual roughness, from which the filter runs
_STEP = 0.7  # samples between neighbours, at which a weight is halved
_EDGE_WEIGHT = 3.0  # factor on the variance of a pixel that is sharper than its surroundings, as an edge is
_EDGE_RADIUS = 5  # details: the radius of those surroundings


class Peaks(NamedTuple):
    """Rasters. Heights are counted in samples of the curves, and sharpness in units of its noise.

    Attributes
    ----------
    is_at_end : where the curve still rises half a sample beyond the first or the last. Heights stop at those.
    scatter : by how much the peak of a small window's curve differs.
    spread : how far neighbours of similar colour lie from it, near a jump.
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
    """Find each pixel's peak, and the features that tell how reliable it is. The curves are overwritten."""
    sharpness, detail, top = curves.sharpness, round(optics.detail), curves.sharpness.max(axis=0)
    colours = _standard_colours(curves.colours, optics)
    sample, aggregated = _aggregated(sharpness, top, colours, optics.detail)
    span = min(max(round(curves.width / 3), 1), (len(sharpness) - 1) // 2)
    heights = _vertex(aggregated, sample, span)

    for each in sharpness:
        each[:] = box_mean(each, detail)
    scatter, mean = _vertex(sharpness, sample, span) - heights, sharpness.mean(axis=0)
    heights, spread = with_edges_in_place(heights, top, colours, detail)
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


def _aggregated(
    sharpness: FloatArray, top: FloatArray, colours: FloatArray, detail: float
) -> tuple[IntArray, IntArray]:
    """Return each pixel's sample by SGM, and its curve after the edge-aware aggregation.

    Each curve counts equally, however faint, unless it is only noise or the halo of a much sharper one.
    """
    nearby = box_mean(local_extreme(top, round(_HALO_RADIUS * detail), np.maximum), 1)
    count, per_sharpness = (
        len(sharpness),
        np.float32(_BLURRED_COST * COST_SCALE) / (top + np.float32(_HALO) * nearby + 1),
    )
    volume = CostVolume.spanning(np.zeros(top.shape, int), np.full(top.shape, count))
    costs = np.moveaxis(volume.costs.reshape(*top.shape, -1), -1, 0)
    costs[count:] = top * per_sharpness  # labels beyond the samples stand for no sharpness
    costs[:count] = (top - sharpness) * per_sharpness

    sgm_parameters = _SGM._replace(reach=_SGM.reach * detail)
    best = choose_labels(volume, edges_of(colours, _BUSY), sgm_parameters).best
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
    """Return the strength of each curve's second peak, times its distance.

    A halo rises slowly and a peak sharply, so a second peak must stand above the samples on both of its sides.
    """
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
    heights: FloatArray, peaks: FloatArray, colours: FloatArray, detail: int
) -> tuple[FloatArray, FloatArray]:
    """Return the colour-weighted median of the heights near jumps, and their mean distance from it."""
    rough = usual_step(heights)  # a surface that steps everywhere is rough, and has no jumps to move
    on_jump = (local_range(heights, 1) / np.float32(_STEP + rough)) ** 2
    on_edge = _EDGE_WEIGHT * (peaks / box_mean(peaks, _EDGE_RADIUS * detail).clip(1e-3)) ** 2
    offsets = np.argwhere(np.hypot(*np.ogrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]) <= _RADIUS) - _RADIUS
    fading = np.exp(-np.hypot(*offsets.T) / _REACH).astype(np.float32)
    is_near_jump = local_range(heights, 2 * detail) > _JUMP + 4 * detail * rough
    lowest, weights = np.floor(heights.min()), 1 / ((1 + on_jump) * (1 + on_edge))
    voted, spread = heights - lowest, np.zeros_like(heights)
    _weighted_median(heights - lowest, weights, colours, detail * offsets, fading, is_near_jump, voted, spread)
    return voted + lowest, spread


@allocating_kernel
def _weighted_median(
    heights: FloatArray,
    weights: FloatArray,
    colours: FloatArray,
    offsets: np.ndarray,
    fading: FloatArray,
    wanted: BoolArray,
    voted: FloatArray,
    spread: FloatArray,
) -> None:
    """Find the median from a histogram over whole samples, as the mean of the heights in the median's bin."""
    (rows, columns), count = heights.shape, int(heights.max()) + 1
    votes, sums = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for i in range(rows):
        for j in range(columns):
            if not wanted[i, j]:
                continue
            votes[:], sums[:] = 0, 0
            for k in range(len(offsets)):
                a, b = min(max(i + offsets[k, 0], 0), rows - 1), min(max(j + offsets[k, 1], 0), columns - 1)
                colour_distance = np.float32(0)
                for channel in range(3):
                    colour_distance += abs(colours[a, b, channel] - colours[i, j, channel])
                vote = (
                    weights[a, b]
                    * fading[k]
                    / (np.float32(1) + (colour_distance * np.float32(1 / 3 / _COLOUR_SCALE)) ** 2) ** 2
                )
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
