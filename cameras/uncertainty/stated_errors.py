"""The systematic errors that a user states with `error=`, converted to error terms on the surface's grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.camera import Camera
from surfrec.cameras.uncertainty.fusion_sigma import nearest_filled
from surfrec.error_model import Field, Mode, SourceError, Term, as_terms
from surfrec.exceptions import InputError
from surfrec.grid import Grid


def stated_errors(camera: Camera, grid: Grid, state: Callable[[], FloatArray]) -> list[Term]:
    """Return the terms of `camera.error`, whose rasters are on the camera's own grid and in its unit.

    In a perspective view the filter works on inverse depth, so they are converted. `state` then gives the inverse depth
    in each cell, with NaN where it is not known.
    """
    terms = [_on_grid(term, camera, grid) for term in as_terms(camera.error)]
    if grid.view is None or not terms:
        return terms
    per_depth = -(nearest_filled(state())[0] ** 2)
    return [each for term in terms for each in _in_inverse_depth(term, per_depth, grid)]


def _on_grid(term: Term, camera: Camera, grid: Grid) -> Term:
    if isinstance(term, Field) and len(_shape_of(term.sigma)):
        return replace(term, sigma=_nearest(term.sigma, camera.grid, grid))
    if isinstance(term, Mode) and term.pattern is not None:
        return replace(term, pattern=_nearest(term.pattern, camera.grid, grid))
    return term


def _shape_of(raster: Any) -> tuple[int, ...]:
    return raster.shape if hasattr(raster, "shape") else np.shape(raster)


def _nearest(raster: Any, own: Grid | None, grid: Grid) -> FloatArray:
    """Resample a raster by nearest neighbour, repeating its edge. Only the window needed is read from a file."""
    if own is None or _shape_of(raster) != own.shape:
        raise InputError(f"an error's raster has the shape {_shape_of(raster)}, and not that of its camera's grid.")
    places = own.indices(*own.from_crs(grid.crs, *grid.centres()))
    rows, columns = (
        np.rint(np.nan_to_num(place)).clip(0, size - 1).astype(int)
        for place, size in zip(places, own.shape, strict=True)
    )
    window = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    part = raster[window] if hasattr(raster, "shape") else np.asarray(raster)[window]
    return np.asarray(part)[rows - rows.min(), columns - columns.min()]


def _in_inverse_depth(term: Term, per_depth: FloatArray, grid: Grid) -> list[Term]:
    """Convert a term from depth to inverse depth. One of unknown size is simply estimated in inverse depth."""
    if isinstance(term, SourceError):
        parts: list[Term] = [Field(term.sigma, term.length)] if term.sigma != 0 else []
        parts += [Mode(name, sigma=getattr(term, name)) for name in ("offset", "tilt", "shift", "scale")]
        return [each for part in parts for each in _in_inverse_depth(part, per_depth, grid)]
    if isinstance(term, Field):
        if term.sigma is None or term.length is None:
            return [replace(term, sigma=term.sigma and term.sigma * float(np.nanmedian(-per_depth)))]
        return [replace(term, sigma=-per_depth * term.sigma)]
    if term.pattern is not None:
        return [replace(term, pattern=per_depth * term.pattern)]
    if not term.sigma or term.name not in ("offset", "tilt"):
        return [term]
    assert grid.view is not None
    across, down = (place - centre for place, centre in zip(grid.centres(), grid.view.matrix[:2, 2], strict=True))
    shapes = {"depth_offset": 1.0} if term.name == "offset" else {"tilt_across": across, "tilt_down": down}
    return [replace(term, name=name, pattern=per_depth * shape) for name, shape in shapes.items()]
