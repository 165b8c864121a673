"""The sigma of a stereo match: a small neural network predicts its logarithm from confidence features.

The features are those of `ConfidenceFeatures`, such as uniqueness, texture and the distance to an edge.
benchmarks/fit_stereo_sigma.py trains the network, on pairs of several sizes and noise levels. Gross mismatches decide
the 95% interval, and their errors are correlated between neighbours.

A disparity map from another matcher gets its sigma from how it differs from the camera's own match.

Hu and Mordohai (2012) survey such features.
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
from surfrec.cameras.mvs.disparity_estimation import DisparityMap
from surfrec.exceptions import InputError, option
from surfrec.windows import Band, bands_of_height

NETWORK_FILE = Path(__file__).with_name("stereo_sigma.json")
_BAND_PIXELS, _BAND_MARGIN = 100_000, 8  # pixels and rows; large images are taken in bands, to save memory
_RUN = 256  # pixels that pass through the network at once
_SURROUNDINGS_WIDTH = 180  # coarse pixels along the longer side. They grow with the image, as gross errors do

# For another matcher's map, set by hand.
_CONFIDENT_FRACTION = 0.5  # of the camera's own matches, from the most confident, by which the map is judged
_MIN_AGREEMENT = 0.5  # the fraction of the confident matches that a correct map agrees with
_TOLERANCE, _RELATIVE_TOLERANCE = 1, 0.03  # they agree within these pixels plus this fraction of the disparity
_FRACTION_OF_OWN = 0.5  # of the own match's sigma, since what is hard for one matcher is hard for all
_FRACTION_OF_EXCESS = 0.6  # of a difference beyond that sigma, so that the 95% interval just covers it
_NEARBY_RADIUS = 3  # pixels, over which the differences are averaged


class Network(NamedTuple):
    """A perceptron with one hidden layer of ReLUs, beside a linear part. Inputs are clipped to the training range."""

    lowest: FloatArray
    highest: FloatArray
    inner: FloatArray  # (1 + hidden, features); the first row is the linear part
    bias: FloatArray
    outer: FloatArray

    def __call__(self, features: FloatArray) -> FloatArray:
        """Return log sigma from (features, pixels)."""
        network, logs = (
            Network(*(np.asarray(part, np.float32) for part in self)),
            np.empty(features.shape[1], np.float32),
        )
        clipped, hidden = np.empty((len(features), _RUN), np.float32), np.empty(_RUN, np.float32)
        _evaluate(network, np.ascontiguousarray(features, np.float32), clipped, hidden, logs)
        return logs


@kernel
def _evaluate(
    network: Network, features: FloatArray, clipped: FloatArray, hidden: FloatArray, logs: FloatArray
) -> None:
    """Run the network on one run of pixels at a time, which stays in the cache. The number of features must be even."""
    for start in range(0, len(logs), _RUN):
        run = logs[start : start + _RUN]
        for k in range(len(features)):
            feature, lowest, highest = features[k, start:], network.lowest[k], network.highest[k]
            for j in range(len(run)):
                clipped[k, j] = lowest if feature[j] < lowest else highest if feature[j] > highest else feature[j]
        for unit in range(len(network.bias)):
            hidden[:] = network.bias[unit]
            for k in range(0, len(features), 2):
                one, other = network.inner[unit, k], network.inner[unit, k + 1]
                for j in range(_RUN):
                    hidden[j] += one * clipped[k, j] + other * clipped[k + 1, j]
            weight = network.outer[unit - 1]
            for j in range(len(run)):
                run[j] = run[j] + weight * max(hidden[j], np.float32(0)) if unit else hidden[j]


@cache
def _fitted_network() -> Network:
    return Network(**{name: np.array(part, np.float32) for name, part in json.loads(NETWORK_FILE.read_text()).items()})


def match_sigma(refined: DisparityMap, grey: FloatArray) -> FloatArray:
    """Return the sigma of each pixel's disparity, in pixels."""
    features = ConfidenceFeatures(refined, grey)
    bands = in_parallel(lambda rows: _fitted_network()(features.in_rows(rows)), features.bands)
    return np.exp(np.concatenate(bands)).reshape(grey.shape)


class ConfidenceFeatures:
    """The network's inputs: measures of confidence close to each pixel, and in its wider surroundings.

    The radii and the offsets of the logarithms belong to the trained network. Changing one needs a new training.
    """

    def __init__(self, refined: DisparityMap, grey: FloatArray) -> None:
        self._refined, self._grey = refined, grey
        self._factor = min(max(round(max(grey.shape) / _SURROUNDINGS_WIDTH), 2), min(grey.shape) // 2)
        self._surroundings = list(_of_surroundings(refined, self._factor))
        height = max(math.ceil(len(grey) / math.ceil(grey.size / _BAND_PIXELS)), 8 * _BAND_MARGIN)
        self.bands = [band.core for band in bands_of_height(len(grey), height)]

    def in_rows(self, rows: slice) -> FloatArray:
        """Return (features, pixels)."""
        band = Band.around(rows, _BAND_MARGIN, len(self._grey))
        close = [feature[band.inner] for feature in _close_by(self._refined, self._grey, band.window)]
        around = [enlarged(feature, self._factor, self._grey.shape, rows) for feature in self._surroundings]
        return np.array([*close, *around], np.float32).reshape(len(close) + len(around), -1)


def _close_by(refined: DisparityMap, grey: FloatArray, rows: slice) -> Iterator[FloatArray]:
    disparity, grey = refined.disparity[rows], grey[rows]
    yield np.arange(grey.shape[1], dtype=np.float32) < disparity + 2  # beyond the other image
    yield box_mean((~refined.valid[rows]).astype(np.float32), 2)
    yield refined.measured[rows]
    yield _log(local_range(disparity, 1))
    # a nearer surface close by, whose edge may lie further out
    yield _log(local_extreme(disparity, 4, np.maximum) - disparity)
    # a farther one, over which this surface may have been fattened
    yield _log(disparity - local_extreme(disparity, 4, np.minimum))
    yield _log(local_range(grey, 1), 1)
    yield _log(box_mean(np.abs(np.diff(grey, axis=1, prepend=grey[:, :1])), 4), 0.3)  # texture
    yield box_mean(refined.margin[rows], 2)
    yield _log(box_mean(refined.weights[rows], 3), 0.03)
    yield _log(box_mean(refined.level_change[rows], 3), 0.05)
    yield _log(box_mean(np.minimum(np.abs(refined.best[rows] - disparity), 4), 3), 0.05)  # the matches' scatter
    yield _log(refined.spread[rows])


def _of_surroundings(refined: DisparityMap, factor: int) -> Iterator[FloatArray]:
    from scipy.ndimage import distance_transform_cdt

    failed, disparity = 1 - shrink(refined.valid.astype(np.float32), factor), shrink(refined.disparity, factor)
    yield box_mean(failed, 5)
    yield _log(factor * distance_transform_cdt(failed > 0.7).astype(np.float32), 1)
    yield box_mean(shrink(refined.margin, factor), 3)
    yield _log(box_mean(shrink(refined.weights, factor), 4), 0.03)
    yield _log(box_mean(shrink(refined.level_change, factor), 4), 0.05)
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


def external_sigma(given: FloatArray, own: FloatArray, valid: BoolArray, sigma: FloatArray, name: str) -> FloatArray:
    """Return the sigma of another matcher's `given` map, from its differences to the camera's `own` match."""
    both = valid & np.isfinite(given)
    if not both.any():
        raise InputError(f"{name}: the disparity map is empty wherever the images match. Is it the right file?")
    confident = both & (sigma <= np.quantile(sigma[both], _CONFIDENT_FRACTION))
    _require_fit(given[confident], own[confident], name)
    difference = np.nan_to_num(given - own)
    unexplained = (difference**2 - sigma**2).clip(0)
    nearby = box_mean(np.minimum(difference**2, 4 * sigma**2), _NEARBY_RADIUS).clip(0)
    variance = (
        robust_sigma(difference[confident]) ** 2 / 2
        + (_FRACTION_OF_OWN * sigma) ** 2
        + nearby / 4
        + _FRACTION_OF_EXCESS**2 * unexplained
    )
    return np.sqrt(variance)


def _require_fit(given: FloatArray, own: FloatArray, name: str) -> None:
    def agreement(values: FloatArray) -> float:
        return float(np.mean(np.abs(values - own) < _TOLERANCE + _RELATIVE_TOLERANCE * np.abs(own)))

    if agreement(given) >= _MIN_AGREEMENT:
        return
    factor = float(np.median(own[given != 0] / given[given != 0])) if given.any() else 1.0
    slope, intercept = np.polyfit(given, own, 1) if np.ptp(given) else (0.0, np.inf)
    if agreement(factor * given) >= _MIN_AGREEMENT:
        remedy = (
            f"It fits them once it is multiplied by {factor:.4g}: pass "
            f"{option('disparity_scale', float(f'{factor:.4g}'))}"
        )
    elif agreement(slope * given + intercept) >= _MIN_AGREEMENT:
        remedy = f"It fits only as {slope:.4g} times itself plus {intercept:.4g}, as a relative depth does. Save pixels"
    else:
        remedy = "It must be the left view's, in pixels, and made from the rectified pair"
    raise InputError(
        f"{name}: the disparity map agrees with {agreement(given):.0%} of the images' confident matches. {remedy}."
    )
