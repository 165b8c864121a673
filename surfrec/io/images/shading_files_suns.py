"""Whether an image is lit from where its sun is said to be, as an elevation model shows."""

from pathlib import Path

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.image_filters import resampled
from surfrec.exceptions import InputError, warn
from surfrec.grid import Grid

_WRONG, _DOUBTFUL = 60, 20  # degrees; vegetation that follows the slopes' aspect turns the fit by less
_LEAST_EXPLAINED = 0.3  # of the broad brightness
_FEWEST = 12  # cells


def check_sun(path: Path, image: FloatArray, own: Grid, sun: FloatArray, heights: FloatArray, grid: Grid) -> None:
    """Slopes that face the sun are the bright ones. `heights` is on `grid`, in any unit."""
    if min(grid.shape) < 3:
        return
    south, east = np.gradient(heights, *grid.spacing[::-1])
    brightness = resampled(image, own, grid)
    seen = np.isfinite(brightness + south + east)
    if seen.sum() < _FEWEST:
        return
    facing, shown = np.column_stack([-east[seen], south[seen]]), brightness[seen] - brightness[seen].mean()
    facing -= facing.mean(axis=0)
    toward, _, rank, _ = np.linalg.lstsq(facing, shown)
    unexplained = np.var(shown - facing @ toward)
    if rank < 2 or not unexplained < (1 - _LEAST_EXPLAINED) * np.var(shown):
        return
    # Neighbouring cells are alike, so only about a quarter of them count.
    sideways = np.array([toward[1], -toward[0]]) / (toward @ toward)
    sigma = np.degrees(np.sqrt(4 * unexplained * sideways @ np.linalg.solve(facing.T @ facing, sideways)))
    azimuth, elevation = sun
    found = np.degrees(np.arctan2(*toward)) % 360
    if (miss := _apart(found, azimuth)) < max(_DOUBTFUL, 2 * sigma):
        return
    seen_as = f"{path}: it is lit from an azimuth of about {found:.0f}°, not {azimuth:g}°, by the elevation model."
    if miss < max(_WRONG, 3 * sigma):
        warn(f"{seen_as} If that azimuth counts from true north, and not the grid's, pass --north true.")
        return
    usual = {
        azimuth + 180: "That azimuth is where the light goes, and not where the sun is",
        -azimuth: "That azimuth is counted anticlockwise",
        90 - azimuth: "That azimuth is counted anticlockwise from east",
    }
    nearest = min(usual, key=lambda each: _apart(each, found))
    cause, remedy = (
        (usual[nearest], nearest % 360) if _apart(nearest, found) < _DOUBTFUL else ("Check the sun", round(found))
    )
    raise InputError(f"{seen_as} {cause}: pass --sun {remedy:g},{elevation:g}, or --no-check to keep it.")


def _apart(first: float, second: float) -> float:
    return abs((first - second + 180) % 360 - 180)
