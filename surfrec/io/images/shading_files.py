"""Read the map-projected images for shape from shading, and the elevation model that they sharpen.

Each image's stated sun is checked against the azimuth that its brightness on that model's slopes implies.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats, size_text
from surfrec.camera import Camera, CameraGroup
from surfrec.cameras import Heights, Shading
from surfrec.cameras.heights import average_in_squares
from surfrec.cameras.image_filters import resampled
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.map_frame import MapFrame
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of, in_cells_of, in_frame
from surfrec.io.files import AnyPath, as_path, as_paths
from surfrec.io.maps.format_detection import open_raster
from surfrec.io.rasters.raster import Raster
from surfrec.io.read_notes import tell, with_accounts

if TYPE_CHECKING:
    from surfrec.surface import Surface

_FINEST_START = 4  # pixels; a start in finer cells is averaged, so that the images have something to add
_INTERPOLATED = 3.1  # bends grow 4 times with twice the lag where a model is interpolated, and 2 to 3 on real ground

_WRONG, _SUSPECT = 60, 20  # degrees; vegetation that follows the slopes' aspect turns the fit by less
_MIN_EXPLAINED = 0.3  # of the broad brightness
_MIN_CELLS = 12  # cells


@with_accounts
def read_shading(
    images: AnyPath | Sequence[AnyPath],
    suns: ArrayLike,
    *,
    start: AnyPath | None = None,
    start_cell: float | None = None,
    start_noise: float | None = None,
    lunar: float = 0.0,
    blur: float = 0.0,
    noise: float | None = None,
    grid: Grid | None = None,
    cell: float | None = None,
    earlier: "Surface | None" = None,
    check: bool = True,
    north: str = "grid",
) -> Camera:
    """Read sun-lit images and an elevation model to start from, as `surfrec shading` does.

    Parameters
    ----------
    images : path or sequence of paths
        Map-projected, and linear in brightness.
    suns : array_like
        The azimuth and the elevation in degrees, for each image.
    start : path, optional
        An elevation model of any resolution. Its heights take the grid's unit, by default that of the ground.
    start_cell : float, optional
        The size that it really resolves. By default that is estimated, and is 4 pixels or more.
    start_noise : float, optional
        Its error. By default it is small.
    lunar, blur, noise
        As for `cameras.Shading`.
    grid, cell : optional
        The surface's grid, and a size for its cells. By default it is `earlier`'s, or the finest image's.
    earlier : Surface, optional
        The surface that the camera is to be added to, whose shape and albedo then count as known.
    check : bool
        Refuse an image that the elevation model shows to be lit from elsewhere than its sun.
    north : str
        What the azimuths count from: the "grid"'s north, or "true" north, as images' metadata have them.

    Returns
    -------
    Camera
        The images and the elevation model as one.

    Examples
    --------
    >>> camera = read_shading("examples/morning.tif", (100, 30), start="examples/coarse.tif")
    >>> [type(part).__name__ for part in camera.parts()]
    ['Heights', 'Shading']
    """
    paths = as_paths(images)
    pictures, grids = zip(*(Raster(path, heights=False).upright() for path in paths), strict=True)
    for path, each in zip(paths, grids, strict=True):
        tell(path, "image", f"{size_text(each.shape)} pixels of {each.cell[0]:.6g}, band 1", MapFrame.of(each.crs))
    finest = min(grids, key=lambda each: each.spacing[0])
    finest = replace(finest, unit=frame_of(finest).ground_unit)  # its band's unit is that of brightness
    grid = in_cells_of(grid or (earlier.grid if earlier else finest), cell)

    parts: list[Camera] = []
    known = (earlier.mean, earlier.grid) if earlier else None
    known_scale = start_cell or (2 * _FINEST_START * grid.spacing[0] if earlier else None)
    if start is not None:
        known = _read_start(as_path(start), grid, start_cell)
        parts.append(heights := _as_camera(*known, start_noise, as_path(start).name))
        known_scale = _side_on(heights.grid, grid)
        frames = [frame_of(grid), frame_of(heights.grid)]
        grid = grid if earlier else in_frame(grid, MapFrame.joint(frames[:1], frames[::-1], grid.unit))
    elif earlier is None:
        warn(f"without {option('start')}, broad slopes cannot be told from albedo and haze, and heights are relative.")
    if north not in ("grid", "true"):
        raise InputError(f"north is grid or true, not {north!r}.")
    suns = _from_true_north(suns, grid, paths[0]) if north == "true" else suns
    layers = earlier.layers if earlier else {}
    shading = Shading(
        pictures,
        suns,
        grids,
        lunar=lunar,
        blur=blur,
        known_scale=known_scale,
        albedo=(layers["albedo"], layers["albedo_sigma"]) if "albedo_sigma" in layers else None,
        noise=noise,
        name=", ".join(path.name for path in paths),
    )
    if check and known:
        for path, picture, own, sun in zip(paths, pictures, grids, np.reshape(suns, (-1, 2)), strict=True):
            check_sun(path, picture, own, sun, *known)
    return CameraGroup([*parts, shading], grid)


def _from_true_north(suns: ArrayLike, grid: Grid, path: Path) -> FloatArray:
    """Turn azimuths by the angle between the two norths, in the middle of the grid."""
    frame, (x, y) = frame_of(grid), np.mean(np.reshape(grid.bounds, (2, 2)), axis=0)
    if not frame.is_on_map:
        raise InputError(f"{path}: it has no CRS that tells true north. Give azimuths from the image's top instead.")
    east, north = frame.around(x, y).positions_in(frame, np.zeros(2), np.array([0.0, 1.0]))
    return np.add(as_floats(suns, "the suns"), [np.degrees(np.arctan2(np.diff(east), np.diff(north)))[0], 0])


def _read_start(path: Path, grid: Grid, cell: float | None) -> tuple[FloatArray, Grid]:
    """Read an elevation model as averages over the cells that it really resolves."""
    values, own = open_raster(path).upright()
    if frame_of(grid).ground_unit is None:  # the heights must go with the slopes, whatever their unit is called
        own = replace(own, unit=None)
    elif own.unit and grid.unit:
        values, own = values * conversion(own.unit, grid.unit), in_frame(own, frame_of(own).with_unit(grid.unit))
    if (factor := round((cell or _FINEST_START * grid.spacing[0]) / _side_on(own, grid))) > 1:
        own, values, _ = average_in_squares(own, values, np.zeros(()), factor)
    while cell is None and min(own.shape) >= 32 and _bend(values, 2) > _INTERPOLATED * _bend(values, 1):
        own, values, _ = average_in_squares(own, values, np.zeros(()), 2)
    return values, own


def _as_camera(values: FloatArray, own: Grid, noise: float | None, name: str) -> Heights:
    if noise is None:  # a model that is averaged by area is nearly exact, but shading must be able to move it
        noise = 0.1 * _bend(values, 1)
    return Heights(values, own, noise, name=name)


def _side_on(own: Grid, grid: Grid) -> float:
    """Return the width of a cell in another grid's ground unit."""
    return own.spacing[0] * conversion(frame_of(own).ground_unit, frame_of(grid).ground_unit)


def _bend(heights: FloatArray, lag: int) -> float:
    """Return the typical second difference."""
    bends = np.abs(heights[2 * lag :] - 2 * heights[lag:-lag] + heights[: -2 * lag])
    return float(np.nanmedian(bends)) if np.isfinite(bends).any() else 0.0


def check_sun(path: Path, image: FloatArray, own: Grid, sun: FloatArray, heights: FloatArray, grid: Grid) -> None:
    """Slopes that face the sun are the bright ones. `heights` is on `grid`, in any unit."""
    if min(grid.shape) < 3:
        return
    south, east = np.gradient(heights, *grid.spacing[::-1])
    brightness = resampled(image, own, grid)
    seen = np.isfinite(brightness + south + east)
    if seen.sum() < _MIN_CELLS:
        return
    facing, shown = np.column_stack([-east[seen], south[seen]]), brightness[seen] - brightness[seen].mean()
    facing -= facing.mean(axis=0)
    toward, _, rank, _ = np.linalg.lstsq(facing, shown)
    unexplained = np.var(shown - facing @ toward)
    if rank < 2 or not unexplained < (1 - _MIN_EXPLAINED) * np.var(shown):
        return
    # Neighbouring cells are correlated, so only about a quarter of them count as independent.
    sideways = np.array([toward[1], -toward[0]]) / (toward @ toward)
    sigma = np.degrees(np.sqrt(4 * unexplained * sideways @ np.linalg.solve(facing.T @ facing, sideways)))
    azimuth, elevation = sun
    found = np.degrees(np.arctan2(*toward)) % 360
    if (miss := _apart(found, azimuth)) < max(_SUSPECT, 2 * sigma):
        return
    seen_as = f"{path}: it is lit from an azimuth of about {found:.0f}°, not {azimuth:g}°, by the elevation model."
    if miss < max(_WRONG, 3 * sigma):
        warn(f"{seen_as} If that azimuth counts from true north, and not the grid's, pass {option('north', 'true')}.")
        return
    usual = {
        azimuth + 180: "That azimuth is where the light goes, and not where the sun is",
        -azimuth: "That azimuth is counted anticlockwise",
        90 - azimuth: "That azimuth is counted anticlockwise from east",
    }
    nearest = min(usual, key=lambda each: _apart(each, found))
    cause, remedy = (
        (usual[nearest], nearest % 360) if _apart(nearest, found) < _SUSPECT else ("Check the sun", round(found))
    )
    raise InputError(
        f"{seen_as} {cause}: pass {option('suns', (float(remedy), float(elevation)), flag='--sun')}, or "
        f"{option('check', False)} to keep it."
    )


def _apart(first: float, second: float) -> float:
    return abs((first - second + 180) % 360 - 180)
