"""Matching costs for only those labels that each pixel may have, so that time and memory do not grow with the range."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import IntArray
from surfrec.cameras.mvs.simd import LANES, empty_lanes


class Volume(NamedTuple):
    """A label is a disparity, or a step in depth. They come in whole runs of `LANES`.

    Attributes
    ----------
    first, stop : (rows, columns); each pixel's lowest label, and one past its highest.
    origin : (rows, columns); the cost of a pixel's label is at `costs[origin + label]`.
    costs : int16, flat.
    """

    first: IntArray
    stop: IntArray
    origin: IntArray
    costs: IntArray

    @classmethod
    def spanning(cls, lowest: IntArray, highest: IntArray) -> "Volume":
        """Make room for at least these labels, which are not negative."""
        first, stop = (np.int16(LANES) * (end.astype(np.int16) // LANES) for end in (lowest, highest + LANES))
        ends = np.cumsum(stop - first, dtype=np.int32).reshape(first.shape)
        return cls(first, stop, ends - stop, empty_lanes(ends[-1, -1]))
