"""How wrong a stereo match may be. Gross mismatches decide the 95% interval, and neighbours share them."""

from collections.abc import Iterator

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras._images import box_mean, local_range
from surfrec.cameras._matching.pairs import Matches

# The weights of `quality_terms` in log sigma, from benchmarks/fit_stereo_sigma.py.
WEIGHTS = {
    "constant": -1.0,
    "near range": 0.3,
    "far range": 0.1,
    "failed": 0.2,
    "failed nearby": 1.0,
    "gap": 0.1,
    "vote spread": 0.3,
    "second opinion": 0.2,
    "margin": -0.5,
    "cost": 0.5,
    "texture": 0.0,
}


Terms = Iterator[tuple[str, FloatArray]]


def quality_terms(
    matches: Matches, disparity: FloatArray, gap: FloatArray, spread: FloatArray, grey: FloatArray
) -> Terms:
    """One raster at a time, so that large images need little memory."""
    failed, labels = (~matches.valid).astype(np.float32), matches.labels
    yield "constant", np.ones_like(failed)
    yield "near range", np.log1p(local_range(disparity, 1))
    yield "far range", np.log1p(local_range(disparity, 4))
    yield "failed", failed
    yield "failed nearby", np.sqrt(box_mean(failed, 7))
    yield "gap", np.log1p(gap)
    yield "vote spread", np.log1p(spread)
    yield "second opinion", np.log1p(box_mean(np.abs(labels.local - disparity), 2))
    yield "margin", box_mean(labels.margin, 2)
    yield "cost", labels.cost / 100
    yield "texture", np.log1p(box_mean(np.abs(np.diff(grey, axis=1, prepend=grey[:, :1])), 4))


def match_sigma(terms: Terms) -> FloatArray:
    """In pixels of disparity."""
    return np.exp(sum(WEIGHTS[name] * term for name, term in terms))
