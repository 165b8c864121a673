"""Even out the photographs' exposure, white balance, vignetting and flare, so that no step shows at a seam.

Points are sampled on the mesh, and each gets the mean colour of the views that see it. A photograph is then given a
smooth gain that takes it to those colours. Its detail stays its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from surfrec._arrays import FloatArray, IntArray
from surfrec._progress import in_steps
from surfrec.cameras.mvs.kept_photographs import Photograph, at_places
from surfrec.solids.topology import points_spread_over

# Set by hand.
_MIN_SAMPLES, _SAMPLES_PER_VIEW = 100_000, 3000
_THUMBNAIL = 400  # pixels along the longer side, at least, from which colours are read
_SAME_DEPTH = 0.02  # of the depth, within which a view saw the point itself
_DARKEST = 8.0  # levels of 255; they are added to every colour, so that the noise of shadows does not count
_ROUNDS = 8  # in which a gain spreads to the next views. More would let it drift across a long flight
_CELLS = 80  # of a gain, along the photograph's longer side
_GAIN_REACH, _OUTLIER_REACH = 2.5, 1.0  # cells, of the Gaussians
_OUTLIER, _ROBUST_ROUNDS = 0.4, 3  # the log ratio at which a sample's weight is halved; and rounds of reweighting
_PRIOR_SAMPLES = 1.0  # that draw a place's gain to the photograph's usual one


class Levelling(NamedTuple):
    """Rasters that cover a photograph: `gains` on its red, green and blue, and the `mismatch` that is left.

    That is its mean log ratio to the other views, which is large at a highlight or a passer-by.
    """

    gains: FloatArray
    mismatch: FloatArray


class _Sighted(NamedTuple):
    """The samples that one photograph shows: their numbers, places, log colours and weights."""

    samples: IntArray
    places: FloatArray
    colours: FloatArray
    weights: FloatArray


def levellings(points: FloatArray, faces: IntArray, photographs: Sequence[Photograph]) -> list[Levelling]:
    count = max(_MIN_SAMPLES, _SAMPLES_PER_VIEW * len(photographs))
    samples = points_spread_over(points, faces, count, np.random.default_rng(0))
    views = in_steps("levelling the colours", lambda each: _sighted(each, samples), photographs)
    usual = np.zeros((len(views), 3))
    for _ in range(_ROUNDS):
        wanted = _mean_colours(views, usual, count)
        usual = np.array([_median(wanted[view.samples] - view.colours) for view in views])
        usual -= np.median(usual, axis=0)
    for _ in range(_ROBUST_ROUNDS):
        wanted = _mean_colours(views, usual, count, wanted)
    return [
        _levelling(view.places, wanted[view.samples] - view.colours - gain, gain, photograph.shape)
        for view, gain, photograph in zip(views, usual, photographs, strict=True)
    ]


def _sighted(photograph: Photograph, samples: FloatArray) -> _Sighted:
    places = photograph.places_of(samples)
    inside = np.flatnonzero(((places[:, :2] > 0) & (places[:, :2] < 1)).all(axis=1))
    found = photograph.typical_depth * at_places(photograph.depths, places[inside]).astype(np.float32)
    seen = inside[np.abs(found / places[inside, 2] - 1) < _SAME_DEPTH]
    places, (across, down, depth) = places[seen], places[seen].T
    colours = at_places(photograph.decoded(_THUMBNAIL / max(photograph.shape)), places)
    feathering = across * (1 - across) * down * (1 - down)  # so that no view's edge shows in the mean
    weights = feathering * (photograph.camera.matrix[0, 0] / depth) ** 2
    return _Sighted(seen, places, np.log(colours + np.float32(_DARKEST)), weights)


def _mean_colours(
    views: Sequence[_Sighted], gains: FloatArray, count: int, about: FloatArray | None = None
) -> FloatArray:
    """A view counts for less the further it is from any earlier mean, `about`."""
    sums, weights = np.zeros((count, 3)), np.full(count, 1e-300)
    for view, gain in zip(views, gains, strict=True):
        own = view.weights * (1 if about is None else _trust(about[view.samples] - view.colours - gain))
        sums[view.samples] += own[:, None] * (view.colours + gain)
        weights[view.samples] += own
    return sums / weights[:, None]


def _trust(ratios: FloatArray) -> FloatArray:
    return 1 / (1 + (ratios.mean(axis=1) / _OUTLIER) ** 4)


def _median(ratios: FloatArray) -> FloatArray:
    return np.median(ratios[:: len(ratios) // _SAMPLES_PER_VIEW + 1], axis=0) if len(ratios) else np.zeros(3)


def _levelling(places: FloatArray, ratios: FloatArray, usual: FloatArray, shape: tuple[int, int]) -> Levelling:
    """`ratios` are the logs of the factors that would take each sample to its mean colour, beyond the `usual` gain."""
    rows, columns = (max(round(_CELLS * size / max(shape)), 2) for size in shape)
    cells = at_places(np.arange(rows * columns).reshape(rows, columns), places)

    def local_mean(values: FloatArray, reach: float) -> FloatArray:
        total, weight = (
            ndimage.gaussian_filter(np.bincount(cells, each, rows * columns).reshape(rows, columns) * 1.0, reach)
            for each in (values, None)
        )
        return total / (weight + _PRIOR_SAMPLES / (2 * np.pi * reach**2))

    local = np.dstack([local_mean(band, _GAIN_REACH) for band in _trust(ratios) * ratios.T])
    left = np.abs(ratios - at_places(local, places)).mean(axis=1)
    mismatch = ndimage.maximum_filter(local_mean(left, _OUTLIER_REACH), 3)
    return Levelling(np.exp(usual + local).astype(np.float32), mismatch.astype(np.float32))
