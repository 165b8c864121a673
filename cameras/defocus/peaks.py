"""Find the peak of each pixel's sharpness curve.

One pixel's curve is mostly noise, so like neighbours first agree on a sample, as they do on a disparity in stereo.
The peak is then fitted between the samples of their common curve.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, IntArray
from surfrec.cameras.defocus.focus_curves import Optics
from surfrec.cameras.defocus.focus_curves_curves import Curves
from surfrec.cameras.defocus.peaks_edges import with_edges_in_place
from surfrec.cameras.image_filters import box_mean, local_extreme
from surfrec.cameras.mvs.costs import CONTRAST, SCALE
from surfrec.cameras.mvs.costs_volume import Volume
from surfrec.cameras.mvs.sgm import Smoothing, choose_labels, edges_of

# Chosen on the stacks of docs/accuracy.md. benchmarks/stacks.py judges a change.
_SMOOTHING = Smoothing(reach=5, edge=20, step=6, jump=150, jump_edge=8)
_BLURRED = 100  # the cost of no sharpness at all, for a pixel that counts fully
_HALO, _HALO_RADIUS = 0.75, 1.6  # how much less a pixel counts for each time that one so many grains away is as sharp
_BUSY = 12.0  # grey levels between neighbours, on average, above which steps are texture and no edges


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
