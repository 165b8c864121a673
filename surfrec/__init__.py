"""Surfaces from images, with an honest uncertainty at every point."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from surfrec.errors import InputError, SurfrecWarning

if TYPE_CHECKING:
    from surfrec import cameras, dynamics, lines, measure, priors, view
    from surfrec.engine.posterior.dense import DenseFilter
    from surfrec.evidence import Evidence, Jumps, SharedError
    from surfrec.geometry.pinhole import Pinhole
    from surfrec.grid import Grid
    from surfrec.io.results.result import load
    from surfrec.scanner import Scanner
    from surfrec.surface import Estimate, Surface, reconstruct
    from surfrec.tiles.running import reconstruct_in_tiles
    from surfrec.tracker import Tracker

__version__ = "0.1.0"
__all__ = [
    "DenseFilter",
    "Estimate",
    "Evidence",
    "Grid",
    "InputError",
    "Jumps",
    "Pinhole",
    "Scanner",
    "SharedError",
    "Surface",
    "SurfrecWarning",
    "Tracker",
    "cameras",
    "dynamics",
    "lines",
    "load",
    "measure",
    "priors",
    "reconstruct",
    "reconstruct_in_tiles",
    "view",
]

# Names are imported on first use, so that the command line starts at once.
_HOMES = {
    "engine.posterior.dense": ["DenseFilter"],
    "evidence": ["Evidence", "Jumps", "SharedError"],
    "grid": ["Grid"],
    "io.results.result": ["load"],
    "geometry.pinhole": ["Pinhole"],
    "tiles.running": ["reconstruct_in_tiles"],
    "tracker": ["Tracker"],
    "scanner": ["Scanner"],
    "surface": ["Estimate", "Surface", "reconstruct"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'surfrec' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    return getattr(import_module(f"surfrec.{home}"), name) if home else import_module(f"surfrec.{name}")


def __dir__() -> list[str]:
    return __all__
