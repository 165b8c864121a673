"""Filters for systems that look the same all along a line (Wall, Willsky and Sandell).

`surfrec.Scanner`, and the reconstruction of a complete raster, take their gains from `ToeplitzSystem` and
`ToeplitzFilter`, and run the same two filters as `smooth_along`. `RationalGain` and `Locality` (Arbelaiz et al.)
are for studying a design: how well a short recursion would do, and how far a measurement matters.
"""

from surfrec.lines._along import RationalGain, smooth_along
from surfrec.lines._locality import Locality
from surfrec.lines._toeplitz import ToeplitzFilter, ToeplitzSystem

__all__ = ["Locality", "RationalGain", "ToeplitzFilter", "ToeplitzSystem", "smooth_along"]
