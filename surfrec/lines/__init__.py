"""Filters for systems that look the same all along a line (Wall, Willsky and Sandell), and how far
a measurement matters in them (Arbelaiz et al.). `surfrec.Scanner` puts them to work."""

from surfrec.lines._along import RationalGain, smooth_along
from surfrec.lines._locality import Locality
from surfrec.lines._toeplitz import ToeplitzFilter, ToeplitzSystem

__all__ = ["Locality", "RationalGain", "ToeplitzFilter", "ToeplitzSystem", "smooth_along"]
