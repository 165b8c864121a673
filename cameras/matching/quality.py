"""How wrong a stereo match may be. Gross mismatches decide the 95% interval, and neighbours share them.

Log sigma is linear in the terms below. Products stand for the chance of a mismatch times its size.
"""

from collections.abc import Iterator

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras._images import box_mean, local_extreme, local_range
from surfrec.cameras.matching.pairs import Matches

Terms = Iterator[tuple[str, FloatArray]]

# From benchmarks/fit_stereo_sigma.py, on four scenes of Middlebury 2014 at quarter size.
WEIGHTS = {
    "constant": 0.452,
    "beyond the other image": 0.02,
    "failures nearby": 0.451,
    "range in 3 × 3": 0.208,
    "range in 3 × 3 × failures nearby": -0.461,
    "range in 3 × 3 × contrast": 0.106,
    "range in 9 × 9": -0.028,
    "texture × range in 9 × 9": -0.172,
    "texture × range in 31 × 31": 0.118,
    "texture × failures nearby": 0.41,
    "distance to a match": 1.399,
    "brightness": -0.124,
    "distance to a match × brightness": -0.316,
    "margin": -1.016,
    "margin around": 0.563,
    "margin × failures around": -1.853,
    "scatter": 0.842,
    "scatter × failures around": -1.048,
    "split vote nearby": 0.675,
    "split vote × height over the background": 0.142,
}
_FARTHEST = 80  # pixels from a match; the fit saw no wider gaps


def quality_terms(matches: Matches, disparity: FloatArray, spread: FloatArray, grey: FloatArray) -> Terms:
    """One raster at a time, so that large images need little memory."""
    from scipy.ndimage import distance_transform_cdt

    failed = (~matches.valid).astype(np.float32)
    yield "constant", np.ones_like(failed)
    yield "beyond the other image", (np.arange(failed.shape[1]) < disparity + 2).astype(np.float32)
    yield "failures nearby", (nearby := box_mean(failed, 2))
    yield "range in 3 × 3", (step := np.log1p(local_range(disparity, 1)))
    yield "range in 3 × 3 × failures nearby", step * nearby
    yield "range in 3 × 3 × contrast", step * np.log1p(local_range(grey, 1))
    yield "range in 9 × 9", (step := np.log1p(local_range(disparity, 4)))
    texture = np.log1p(box_mean(np.abs(np.diff(grey, axis=1, prepend=grey[:, :1])), 4))
    yield "texture × range in 9 × 9", texture * step
    yield "texture × range in 31 × 31", texture * np.log1p(local_range(disparity, 15))
    yield "texture × failures nearby", texture * nearby
    distance = np.log1p(distance_transform_cdt(~matches.valid).clip(0, _FARTHEST), dtype=np.float32)
    yield "distance to a match", distance
    yield "brightness", (brightness := np.log1p(box_mean(grey, 3).clip(5, 250)))
    yield "distance to a match × brightness", distance * brightness
    around = box_mean(failed, 20)
    yield "margin", (margin := box_mean(matches.labels.margin, 2))
    yield "margin around", box_mean(margin, 10)
    yield "margin × failures around", margin * around
    scatter = np.log(0.03 + box_mean(np.minimum(np.abs(disparity - box_mean(disparity, 2)), 1), 4))
    yield "scatter", scatter
    yield "scatter × failures around", scatter * around
    yield "split vote nearby", box_mean(split := np.log1p(spread), 5)
    yield (
        "split vote × height over the background",
        split * np.log1p(disparity - local_extreme(disparity, 8, np.minimum)),
    )


def match_sigma(terms: Terms, span: float) -> FloatArray:
    """In pixels of disparity. No match is off by more than the span that was searched."""
    return np.exp(np.minimum(sum(WEIGHTS[name] * term for name, term in terms), np.log(span / 2), dtype=np.float32))
