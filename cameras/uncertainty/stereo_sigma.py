"""How wrong a stereo match may be. Gross mismatches decide the 95% interval, and neighbours share them.

Log sigma is a small network of the signs of doubt below. benchmarks/fit_stereo_sigma.py fits it, on pairs of several
sizes and noises.

A disparity map from another matcher: check it against the images, and give it a sigma.
"""

import json
import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec._jit import kernel
from surfrec._threads import in_parallel
from surfrec.cameras.image_filters import box_mean, enlarged, local_extreme, local_range, shrink
from surfrec.cameras.mvs.disparity_estimation import Refined
from surfrec.exceptions import InputError

NETWORK_FILE = Path(__file__).with_name("stereo_sigma.json")
_BAND_PIXELS, _BAND_MARGIN = 100_000, 8  # so that large images need little memory
_RUN = 256  # pixels
_SURROUNDINGS_WIDTH = 180  # squares along the longer side. They grow with the image, as gross errors do

_SURE = 0.5  # the share of the camera's own matches, from the surest, by which a map is judged
_FITS = 0.5  # the share of those that a right map agrees with
_SHARE_OF_OWN = (
    0.5  # of the own sigma. What is hard for one matcher is hard for all, but agreement counts for something
)
_BLAME = 0.6  # of a difference that the own sigma does not explain, so that the 95% interval just reaches over it


class Network(NamedTuple):
    """One hidden layer of rectifiers, beside a linear part. Signs are first held within those that the fit saw."""

    lowest: FloatArray
    highest: FloatArray
    inner: FloatArray  # (1 + hidden, signs); the first row is the linear part
    bias: FloatArray
    outer: FloatArray

    def __call__(self, signs: FloatArray) -> FloatArray:
        """Return log sigma from (signs, pixels)."""
        network, logs = Network(*(np.asarray(part, np.float32) for part in self)), np.empty(signs.shape[1], np.float32)
        held, hidden = np.empty((len(signs), _RUN), np.float32), np.empty(_RUN, np.float32)
        _evaluate(network, np.ascontiguousarray(signs, np.float32), held, hidden, logs)
        return logs


@kernel
def _evaluate(network: Network, signs: FloatArray, held: FloatArray, hidden: FloatArray, logs: FloatArray) -> None:
    """Take a run of pixels at a time, which stays in the processor's cache. The signs are even in number."""
    for start in range(0, len(logs), _RUN):
        run = logs[start : start + _RUN]
        for k in range(len(signs)):
            sign, lowest, highest = signs[k, start:], network.lowest[k], network.highest[k]
            for j in range(len(run)):
                held[k, j] = lowest if sign[j] < lowest else highest if sign[j] > highest else sign[j]
        for unit in range(len(network.bias)):
            hidden[:] = network.bias[unit]
            for k in range(0, len(signs), 2):
                one, other = network.inner[unit, k], network.inner[unit, k + 1]
                for j in range(_RUN):
                    hidden[j] += one * held[k, j] + other * held[k + 1, j]
            weight = network.outer[unit - 1]
            for j in range(len(run)):
                run[j] = run[j] + weight * max(hidden[j], np.float32(0)) if unit else hidden[j]


@cache
def _fitted_network() -> Network:
    return Network(**{name: np.array(part, np.float32) for name, part in json.loads(NETWORK_FILE.read_text()).items()})


def match_sigma(refined: Refined, grey: FloatArray) -> FloatArray:
    """Return the sigma of each pixel's disparity, in pixels."""
    signs = Signs(refined, grey)
    bands = in_parallel(lambda rows: _fitted_network()(signs.in_rows(rows)), signs.bands)
    return np.exp(np.concatenate(bands)).reshape(grey.shape)


class Signs:
    """What tells of an error: close to a pixel, and in its wider surroundings."""

    def __init__(self, refined: Refined, grey: FloatArray) -> None:
        self._refined, self._grey = refined, grey
        self._factor = min(max(round(max(grey.shape) / _SURROUNDINGS_WIDTH), 2), min(grey.shape) // 2)
        self._surroundings = list(_of_surroundings(refined, self._factor))
        height = max(math.ceil(len(grey) / math.ceil(grey.size / _BAND_PIXELS)), 8 * _BAND_MARGIN)
        self.bands = [slice(top, min(top + height, len(grey))) for top in range(0, len(grey), height)]

    def in_rows(self, rows: slice) -> FloatArray:
        """Return (signs, pixels)."""
        wider = slice(max(rows.start - _BAND_MARGIN, 0), rows.stop + _BAND_MARGIN)
        inner = slice(rows.start - wider.start, rows.stop - wider.start)
        close = [sign[inner] for sign in _close_by(self._refined, self._grey, wider)]
        around = [enlarged(sign, self._factor, self._grey.shape, rows) for sign in self._surroundings]
        return np.array([*close, *around], np.float32).reshape(len(close) + len(around), -1)


def _close_by(refined: Refined, grey: FloatArray, rows: slice) -> Iterator[FloatArray]:
    disparity, grey = refined.disparity[rows], grey[rows]
    yield np.arange(grey.shape[1], dtype=np.float32) < disparity + 2  # beyond the other image
    yield box_mean((~refined.valid[rows]).astype(np.float32), 2)
    yield refined.measured[rows]
    yield _log(local_range(disparity, 1))
    yield _log(local_extreme(disparity, 4, np.maximum) - disparity)  # an edge may lie further out
    yield _log(disparity - local_extreme(disparity, 4, np.minimum))  # or have been fattened
    yield _log(local_range(grey, 1), 1)
    yield _log(box_mean(np.abs(np.diff(grey, axis=1, prepend=grey[:, :1])), 4), 0.3)  # texture
    yield box_mean(refined.margin[rows], 2)
    yield _log(box_mean(refined.weights[rows], 3), 0.03)
    yield _log(box_mean(refined.doubt[rows], 3), 0.05)
    yield _log(box_mean(np.minimum(np.abs(refined.best[rows] - disparity), 4), 3), 0.05)  # the matches' scatter
    yield _log(refined.spread[rows])


def _of_surroundings(refined: Refined, factor: int) -> Iterator[FloatArray]:
    from scipy.ndimage import distance_transform_cdt

    failed, disparity = 1 - shrink(refined.valid.astype(np.float32), factor), shrink(refined.disparity, factor)
    yield box_mean(failed, 5)
    yield _log(factor * distance_transform_cdt(failed > 0.7).astype(np.float32), 1)
    yield box_mean(shrink(refined.margin, factor), 3)
    yield _log(box_mean(shrink(refined.weights, factor), 4), 0.03)
    yield _log(box_mean(shrink(refined.doubt, factor), 4), 0.05)
    yield _log(box_mean(shrink(refined.spread, factor), 1))
    yield _log(local_extreme(disparity, 4, np.maximum) - disparity, 0.3)
    yield _log(disparity - local_extreme(disparity, 4, np.minimum), 0.3)
    yield _log(box_mean(np.abs(disparity - box_mean(disparity, 1)), 2), 0.02)  # how far it is from a plane
    yield _log(box_mean(shrink(np.abs(refined.best - refined.disparity), factor), 3))
    across, down = (np.linspace(-1, 1, size, dtype=np.float32) ** 2 for size in disparity.shape[::-1])
    yield across + down[:, None]  # lenses are known least in the corners


def _log(values: FloatArray, floor: float = 0.1) -> FloatArray:
    raised = np.maximum(values + np.float32(floor), np.float32(floor))
    return np.log(raised, out=raised)


def judged(given: FloatArray, own: FloatArray, valid: BoolArray, sigma: FloatArray, name: str) -> FloatArray:
    """Return the sigma of the `given` map. The camera's `own` match is what the images say."""
    both = valid & np.isfinite(given)
    if not both.any():
        raise InputError(f"{name}: the disparity map is empty wherever the images match. Is it the right file?")
    sure = both & (sigma <= np.quantile(sigma[both], _SURE))
    _require_fit(given[sure], own[sure], name)
    difference = np.nan_to_num(given - own)
    unexplained = (difference**2 - sigma**2).clip(0)
    nearby = box_mean(np.minimum(difference**2, 4 * sigma**2), 3).clip(0)
    variance = (
        robust_sigma(difference[sure]) ** 2 / 2 + (_SHARE_OF_OWN * sigma) ** 2 + nearby / 4 + _BLAME**2 * unexplained
    )
    return np.sqrt(variance)


def _require_fit(given: FloatArray, own: FloatArray, name: str) -> None:
    def agreement(values: FloatArray) -> float:
        return float(np.mean(np.abs(values - own) < 1 + 0.03 * np.abs(own)))

    if agreement(given) >= _FITS:
        return
    factor = float(np.median(own[given != 0] / given[given != 0])) if given.any() else 1.0
    slope, intercept = np.polyfit(given, own, 1) if np.ptp(given) else (0.0, np.inf)
    if agreement(factor * given) >= _FITS:
        remedy = f"It fits them once it is multiplied by {factor:.4g}: pass --disparity-scale {factor:.4g}"
    elif agreement(slope * given + intercept) >= _FITS:
        remedy = f"It fits only as {slope:.4g} times itself plus {intercept:.4g}, as a relative depth does. Save pixels"
    else:
        remedy = "It must be the left view's, in pixels, and made from the rectified pair"
    raise InputError(
        f"{name}: the disparity map agrees with {agreement(given):.0%} of the images' sure matches. {remedy}."
    )
