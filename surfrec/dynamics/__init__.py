"""How surfaces move, and the filters that follow them. `surfrec.Tracker` puts them to work on surveys."""

from surfrec.dynamics._fourier import FourierFilter
from surfrec.dynamics._models import DampedWave, Diffusion, Dynamics, RandomWalk, SwiftHohenberg, Symbol
from surfrec.dynamics._reduced import LinearSystem, ReducedOrderFilter, pyramid_basis

__all__ = [
    "DampedWave",
    "Diffusion",
    "Dynamics",
    "FourierFilter",
    "LinearSystem",
    "RandomWalk",
    "ReducedOrderFilter",
    "SwiftHohenberg",
    "Symbol",
    "pyramid_basis",
]
