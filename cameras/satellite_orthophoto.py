"""The images as seen from straight above."""

from collections.abc import Sequence

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.reflectance.sunlight import cast_shadows
from surfrec.cameras.satellite_stereo.dsm_polynomial import Polynomial, lattice_over
from surfrec.cameras.satellite_stereo.rpc_image import SceneImage
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of, ground_size


def orthophoto(images: Sequence[SceneImage], grid: Grid, heights: FloatArray) -> FloatArray:
    """Return colours from 0 to 1. Each cell has those of the first image that sees it, since dates do not blend."""
    colours, is_wanted = np.full((*grid.shape, 3), np.nan, np.float32), grid.inside.copy()
    in_ground_unit = heights * conversion("m", frame_of(grid).ground_unit)
    for image in images:
        if not is_wanted.any():
            break
        seen = _as_seen(image, grid, heights, is_wanted)
        is_clear = np.isfinite(seen[..., 0]) & ~cast_shadows(in_ground_unit, grid, np.append(image.lean, 1))
        colours = np.where(is_clear[..., None] | np.isnan(colours), seen, colours)
        is_wanted &= ~is_clear
    return colours


def _as_seen(image: SceneImage, grid: Grid, heights: FloatArray, is_wanted: np.ndarray) -> FloatArray:
    from scipy import ndimage

    colours, places = (
        np.full((*grid.shape, 3), np.nan, np.float32),
        lattice_over(grid.shape, heights.min(), heights.max()),
    )
    points, factor = image.sensor.site.from_grid(grid, *places.T), max(int(ground_size(grid) / image.pixel), 1)
    window = image.window_on(points, factor)
    if window is None or min(span.stop - span.start for span in window) < factor:
        return colours
    corner = np.array([span.start for span in window]) + (factor - 1) / 2
    to_image = Polynomial.through(places, (image.sensor.project(points)[:, ::-1] - corner) / factor)
    pixels, bands = to_image.of_raster(heights)[:, is_wanted], image.bands(window, factor) / image.tone.white
    bands = bands if bands.shape[2] == 3 else bands.mean(axis=2, keepdims=True)
    taken = [ndimage.map_coordinates(band, pixels, order=1, cval=np.nan) for band in np.moveaxis(bands, -1, 0)]
    colours[is_wanted] = np.column_stack(taken).clip(0, 1)
    return colours
