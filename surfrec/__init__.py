"""Surfaces from images, with an honest uncertainty at every point."""

from typing import TYPE_CHECKING, Any

from surfrec._lazy import find_public_name
from surfrec.exceptions import InputError, SurfrecWarning

if TYPE_CHECKING:
    from surfrec import cameras, derive, dynamics, io, lines, measure, priors, view
    from surfrec.camera import Camera
    from surfrec.engine.posterior.dense import DenseFilter
    from surfrec.error_model import Field, Mode, SharedError, SourceError
    from surfrec.estimate import Estimate
    from surfrec.evidence import Evidence, Jumps
    from surfrec.geometry.pinhole import Pinhole
    from surfrec.grid import Grid
    from surfrec.scanner import Scanner
    from surfrec.solid import Solid
    from surfrec.surface import Surface, load, reconstruct
    from surfrec.tiles.scheduler import reconstruct_in_tiles
    from surfrec.tracker import Epoch, Tracker

__version__ = "0.1.0"
__all__ = [
    "Camera",
    "DenseFilter",
    "Epoch",
    "Estimate",
    "Evidence",
    "Field",
    "Grid",
    "InputError",
    "Jumps",
    "Mode",
    "Pinhole",
    "Scanner",
    "SharedError",
    "Solid",
    "SourceError",
    "Surface",
    "SurfrecWarning",
    "Tracker",
    "cameras",
    "derive",
    "dynamics",
    "io",
    "lines",
    "load",
    "measure",
    "priors",
    "reconstruct",
    "reconstruct_in_tiles",
    "view",
]

_HOMES = {
    "": ["cameras", "derive", "dynamics", "io", "lines", "measure", "priors", "view"],
    "camera": ["Camera"],
    "engine.posterior.dense": ["DenseFilter"],
    "estimate": ["Estimate"],
    "error_model": ["Field", "Mode", "SharedError", "SourceError"],
    "evidence": ["Evidence", "Jumps"],
    "geometry.pinhole": ["Pinhole"],
    "grid": ["Grid"],
    "scanner": ["Scanner"],
    "solid": ["Solid"],
    "surface": ["Surface", "load", "reconstruct"],
    "tiles.scheduler": ["reconstruct_in_tiles"],
    "tracker": ["Epoch", "Tracker"],
}


def __getattr__(name: str) -> Any:
    return find_public_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
