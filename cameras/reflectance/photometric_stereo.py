"""Self-calibrating photometric stereo: the lamps, the material and the interreflections are found with the normals.

Each needs the others, and interreflections and near lamps need the shape, so they are estimated in turn on an overview
of the whole subject. `fit_window` then gives the normals on any finer grid, and reads only the pixels there.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from surfrec._arrays import BoolArray, FloatArray
from surfrec.cameras.image_filters import as_raster, resampled
from surfrec.cameras.reflectance.brdf import (
    FoundMaterial,
    Material,
    PixelFit,
    Shots,
    find_material,
    fit_pixels,
    lambert_normals,
)
from surfrec.cameras.reflectance.interreflection import BRIGHT_PERCENTILE, albedo_scale, incoming_light, without_bounce
from surfrec.cameras.reflectance.light_refinement import LAMPS_TO_REFINE, find_distortion, refine_lamps
from surfrec.cameras.reflectance.lights import FLAT, Lamps, flatness
from surfrec.cameras.reflectance.normal_fields import NormalField, typical_curl, unit_normals
from surfrec.cameras.reflectance.radiometry import LitImages
from surfrec.cameras.reflectance.shadows import Shadows, find_shadows
from surfrec.cameras.reflectance.slope_camera import rough_heights
from surfrec.grid import Grid
from surfrec.windows import bands_of_height

# Set by hand.
SAMPLE = 1200  # pixels on which the lamps and the material are fitted
_ROUNDS, _ROUNDS_FOR_NEAR_LAMPS = 2, 4  # alternations of lamps, material and shape
_MORE_CURL, _LOWER_LOSS = 1.2, 0.99  # factors: so much curl refutes bounced light, unless the loss falls so far
_VALUES_AT_ONCE = 3_000_000  # pixels times lamps, to save memory

# The search for shadows, set by hand. A pixel's lit fraction is its brightness over what the model gives it.
_MIN_SLANT = 0.2  # the sine from the view to a lamp; one nearer the camera casts shadows too short to measure
_FACING, _FACING_AWAY, _GRAZING = 0.2, -0.1, 0.05  # cosines of the incidence
_SHADOWED, _DEEP_SHADOW = 0.3, 0.25  # lit fractions: for the scale of the albedo, and for cast shadows
_MIN_BOUNCE = 0.02  # of a pixel's albedo times a bright one's, below which a shadow says nothing of that scale
_TINT_RESIDUAL = 0.1  # albedos; a value with this residual counts half in a pixel's colour

# The causes of error in the normals, set by hand.
_NEAR = 10.0  # the subject's widths, at which lamps that are taken for distant may stand,
_UNSEEN = 0.05  # unless that raises the loss by more than this fraction
_FLATTENING = 0.2  # of a slope near the limb, by blur and by light from the unseen surroundings


class Calibration:
    """The fit on the overview. `colours` is (cells inside the grid, lamps, 3).

    Attributes
    ----------
    grid, lamps, material : as they were found.
    fit, field : of each cell, without bounced light.
    """

    def __init__(self, colours: FloatArray, grid: Grid, given: Lamps, material: Material) -> None:
        self.grid, self._given, self.lamps = grid, given, given
        self._cells, self._grey = np.flatnonzero(grid.inside), colours.mean(axis=2)
        self._some = slice(None, None, len(self._cells) // SAMPLE + 1)
        self._bounced_light = np.zeros_like(self._grey)
        self.material = FoundMaterial(material, [])
        is_near = given.distances is not None
        self.fit = fit_pixels(self._shots(), self.material.likeliest)
        has_bounce = True
        for done in range(_ROUNDS_FOR_NEAR_LAMPS if is_near else _ROUNDS):
            heights = np.where(grid.inside, np.nan_to_num(rough_heights(self._field(), grid)), np.nan)
            in_pixels = np.nan_to_num(heights) * grid.cell[0] / given.grid.cell[0]
            self.lamps = replace(self.lamps, heights=(grid, in_pixels))
            # with near lamps the first round assumed a flat subject, so its residuals are not the lamps' fault
            if done or not is_near:
                if has_bounce:
                    bounced = self._find_bounced_light(colours, heights)
                    has_bounce = bool(self._bounced_light.any()) or not self._contradicts(bounced)
                    self._bounced_light = bounced * has_bounce
                self._correct_lamps_and_material()
            self.fit = fit_pixels(self._shots(), self.material.likeliest, self.fit.normals)
        distortion, self._distortions = find_distortion(given, self.lamps, self.raster(self.fit.normals))
        self.lamps = self.lamps.mapped(np.linalg.inv(distortion).T)
        self.fit = fit_pixels(self._shots(), self.material.likeliest, self.fit.normals)
        self.field = self._field()

    def _field(self) -> NormalField:
        normals = self.raster(self.fit.normals)
        normals[self.raster(self.fit.albedo) < 1e-20] = np.nan
        return NormalField(normals, self.raster(self.fit.sigma), shadows=self._shadows(normals), blurred=True)

    def variants(self, distortions: FloatArray) -> Iterator[tuple[str, FloatArray]]:
        """Give each cause of error, and the normals as it would change them. `distortions` are further ones."""
        shots, material, normals = self._shots(), self.material.likeliest, self.fit.normals

        def refitted(other: Shots, of: Material) -> FloatArray:
            return self.raster(fit_pixels(other, of, normals).normals)

        for distortion in (*self._distortions, *distortions):
            yield "lamps", self.raster(unit_normals(normals + normals @ distortion.T))
        for rival in self.material.rivals:
            yield "material", refitted(shots, rival)
        yield "interreflection", refitted(self.lamps.shine_on(self._grey, self.grid, self._cells), material)
        yield "flattening", self.raster(unit_normals(normals * (1 + _FLATTENING * (1 - normals[:, 2:]) * [1, 1, 0])))
        for change in self._changes_if_lamps_are_near() if self.lamps.distances is None else ():
            yield "near_lamps", self.raster(unit_normals(normals + change))
        # The model's errors in gloss and shadow differ between the two sides of the rig, so halves of it show their
        # size.
        halves = [half for axis in (0, 1) for half in np.array_split(np.argsort(self.lamps.directions[:, axis]), 2)]
        for half in halves:
            if flatness(self.lamps.directions[half]) > FLAT:
                yield "halves_of_rig", refitted(shots.only(half), material)

    def bounced_at(self, grid: Grid, inside: BoolArray) -> FloatArray:
        """Return (cells, lamps): the fraction of the albedo that bounced light adds, at some cells of another grid."""
        number = np.where(self.grid.inside, np.cumsum(self.grid.inside).reshape(self.grid.shape) - 1, -1)
        nearest = grid.nearest(self.grid, number)[inside]
        return self._bounced_light[nearest] * ((nearest >= 0) / self.fit.albedo[nearest]).astype(np.float32)[:, None]

    def raster(self, values: FloatArray) -> FloatArray:
        return as_raster(values, self.grid.inside, np.float32)

    def _changes_if_lamps_are_near(self) -> list[FloatArray]:
        """Return the changes in the normals if the lamps are near, and not distant as assumed.

        That causes doming, and a tilt as well unless their directions were measured at the subject's centre.
        """
        width = len(self._cells) ** 0.5 * self.grid.cell[0] / self.lamps.grid.cell[0]
        near = replace(self.lamps, distances=np.full(len(self.lamps.powers), _NEAR * width))
        fit = fit_pixels(
            near.shine_on(self._direct(), self.grid, self._cells), self.material.likeliest, self.fit.normals
        )
        worse = np.nanmean(fit.loss) / (np.nanmean(self.fit.loss) + 1e-9) - 1
        doming = (fit.normals - self.fit.normals) / max(worse / _UNSEEN, 1) ** 0.5
        tilt = np.nanmedian(np.abs(doming[:, :2]))
        return [doming, *(tilt * self.fit.normals[:, 2:] * axis for axis in np.eye(2, 3))]

    def _direct(self, some: slice = slice(None)) -> FloatArray:
        return without_bounce(self._grey[some], self._bounced_light[some])

    def _shots(self, some: slice = slice(None)) -> Shots:
        return self.lamps.shine_on(self._direct(some), self.grid, self._cells[some])

    def _correct_lamps_and_material(self) -> None:
        some = self._some
        if len(self.lamps.powers) >= LAMPS_TO_REFINE:
            material = self.material.likeliest
            self.lamps = refine_lamps(
                self._given, self.lamps, self._direct(some), self.grid, self._cells[some], material
            )
        self.material = find_material(self._shots(some), self.material.likeliest)

    def _lit_fractions(self, shots: Shots) -> tuple[FloatArray, FloatArray]:
        """Return (cells, lamps): the cosine of the incidence, and the brightness over what that would give."""
        material = self.material.likeliest
        cosine = (shots.lights @ self.fit.normals[..., None])[..., 0].astype(np.float32)
        seen = shots.brightness / self.fit.albedo[:, None].astype(np.float32) - material.ambient
        lit = np.nan_to_num(seen / cosine.clip(_GRAZING) ** material.exponent, nan=1)
        return cosine, np.where(cosine > _GRAZING, lit, 0)

    def _find_bounced_light(self, colours: FloatArray, heights: FloatArray) -> FloatArray:
        fit = self.fit
        albedo = tinted(fit, colours).astype(np.float32)
        bounced = np.einsum("plc,pc->pl", incoming_light(colours, heights, self.raster(fit.normals)), albedo / 3)
        cosine, lit = self._lit_fractions(self._shots())
        least = _MIN_BOUNCE * fit.albedo[:, None] * np.percentile(fit.albedo, BRIGHT_PERCENTILE)
        is_shadowed = (cosine < _FACING_AWAY) | ((cosine > _FACING) & (lit < _SHADOWED))
        telling: BoolArray = is_shadowed & (bounced > least) & np.isfinite(self._grey)
        unlit = self._grey - max(self.material.likeliest.ambient, 0) * fit.albedo[:, None]
        return albedo_scale(fit.albedo, unlit[telling], bounced[telling]) * bounced

    def _contradicts(self, bounced: FloatArray) -> bool:
        """Tell whether taking this light out fits the images no better, and makes the normals less integrable."""
        shots = self.lamps.shine_on(without_bounce(self._grey, bounced), self.grid, self._cells)
        corrected = fit_pixels(shots, self.material.likeliest, self.fit.normals)
        before, after = (typical_curl(self.raster(fit.normals)) for fit in (self.fit, corrected))
        return after > _MORE_CURL * before and np.nanmean(corrected.loss) > _LOWER_LOSS * np.nanmean(self.fit.loss)

    def _shadows(self, normals: FloatArray) -> Shadows:
        from scipy.ndimage import median_filter

        shots, found = self._shots(), []
        cosines, fractions = self._lit_fractions(shots)
        sight = shots.sights.mean(axis=0)
        for light, cosine, lit in zip(self.lamps.directions, cosines.T, fractions.T, strict=True):
            toward = np.append(light[:2] - light[2] * sight[:2] / sight[2], light[2])
            if np.hypot(*toward[:2]) > _MIN_SLANT and np.any((lit < _DEEP_SHADOW) & (cosine > _FACING)):
                smoothed = median_filter(np.nan_to_num(self.raster(lit), nan=1), 3)
                found.append(find_shadows(smoothed, toward, normals, self.raster(cosine) + 0 * normals[..., 0]))
        return Shadows.joined(found)


def tinted(fit: PixelFit, colours: FloatArray) -> FloatArray:
    """Return (pixels, 3): the albedo in the colour of the values that the fit explains."""
    tint = (
        np.einsum("pl,plc->pc", np.nan_to_num(np.hypot(_TINT_RESIDUAL, fit.residuals) ** -2), np.nan_to_num(colours))
        + 1e-30
    )
    return fit.albedo[:, None] * tint / tint.mean(axis=1, keepdims=True)


class Fitted(NamedTuple):
    """Rasters, with NaN where nothing is seen."""

    normals: FloatArray
    sigma: FloatArray
    albedo: FloatArray


def fit_window(photographs: LitImages, calibration: Calibration, pixels: Grid, target: Grid) -> Fitted:
    """Fit the normals on a `target` grid, under the overview's calibration. `pixels` is the photographs' own grid."""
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
    for core, _ in bands_of_height(bottom - top, rows_at_once):
        first, inside = top + core.start, squares.inside[top:bottom, left:right][core]
        if inside.any():
            rows, columns = slice(factor * first, factor * (first + len(inside))), slice(factor * left, factor * right)
            band = squares.window(first, left, *inside.shape)
            colours = photographs.colours(rows, columns, factor, inside)
            found[core][inside] = _fit(colours, band, inside, calibration)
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
