"""Normals on any grid, under the lamps and the material that an overview gave. Only the pixels there are read."""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.image_filters import resampled
from surfrec.cameras.reflectance.brdf import fit_pixels, lambert_normals
from surfrec.cameras.reflectance.interreflection import without_bounce
from surfrec.cameras.reflectance.normal_fields import unit_normals
from surfrec.cameras.reflectance.photometric_stereo import Calibration, tinted
from surfrec.cameras.reflectance.radiometry import Photographs
from surfrec.grid import Grid

_VALUES_AT_ONCE = 3_000_000


class Fitted(NamedTuple):
    """Rasters, with NaN where nothing is seen."""

    normals: FloatArray
    sigma: FloatArray
    albedo: FloatArray


def fit_window(photographs: Photographs, calibration: Calibration, pixels: Grid, target: Grid) -> Fitted:
    """`pixels` is the photographs' own grid."""
    factor = max(int(target.cell[0] / pixels.cell[0] + 1e-6), 1)
    squares = pixels if factor == 1 else pixels.with_cell(np.multiply(pixels.cell, factor).tolist())
    (top, bottom), (left, right) = (
        np.clip([np.floor(places.min() + 0.5), np.ceil(places.max() + 0.5)], 0, size).astype(int).tolist()
        for places, size in zip(np.round(squares.indices(*target.outline()), 3), squares.shape, strict=True)
    )
    if top == bottom or left == right:
        nothing = np.full((*target.shape, 3), np.nan)
        return Fitted(nothing, nothing[..., 0], nothing)
    found = np.full((bottom - top, right - left, 7), np.nan, np.float32)
    rows_at_once = max(_VALUES_AT_ONCE // (len(photographs.images) * (right - left)), 1)
    for first in range(top, bottom, rows_at_once):
        inside = squares.inside[first : min(first + rows_at_once, bottom), left:right]
        if inside.any():
            rows, columns = slice(factor * first, factor * (first + len(inside))), slice(factor * left, factor * right)
            band = squares.window(first, left, *inside.shape)
            colours = photographs.colours(rows, columns, factor, inside)
            found[first - top : first - top + len(inside)][inside] = _fit(colours, band, inside, calibration)
    found = resampled(found, squares.window(top, left, *found.shape[:2]), target)
    return Fitted(unit_normals(found[..., :3]), np.nan_to_num(found[..., 3], nan=1.0), found[..., 4:])


def _fit(colours: FloatArray, grid: Grid, inside: np.ndarray, calibration: Calibration) -> FloatArray:
    """Return (cells, 7): the normal, its sigma and the albedo. Bounced light is taken from the overview's cells."""
    cells, grey, material = np.flatnonzero(inside), colours.mean(axis=2), calibration.material.likeliest
    shots = calibration.lamps.shine_on(grey, grid, cells)
    fit = fit_pixels(shots, material, lambert_normals(shots))
    direct = without_bounce(grey, fit.albedo[:, None].astype(np.float32) * calibration.bounced_at(grid, inside))
    fit = fit_pixels(calibration.lamps.shine_on(direct, grid, cells), material, fit.normals)
    fit.normals[~(fit.albedo > 1e-20)] = np.nan
    return np.column_stack([fit.normals, fit.sigma, tinted(fit, colours)])
