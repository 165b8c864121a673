"""Photometric stereo (Woodham 1980): photographs from one viewpoint, each under one light, give normals.

`reflectance/photometric_stereo.py` fits them, and `reflectance/slope_camera.py` integrates them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import FloatArray, as_floats, size_text
from surfrec._lazy import cached_property
from surfrec._progress import stage
from surfrec.cameras.disk_cache import ImageOnDisk
from surfrec.cameras.image_filters import WHITE_PERCENTILE, as_raster
from surfrec.cameras.reflectance.brdf import Material, find_material, lambert_normals
from surfrec.cameras.reflectance.light_checks import check_order, check_spread, sound_frames, with_y_up
from surfrec.cameras.reflectance.lights import Lamps
from surfrec.cameras.reflectance.mirror_ball import Ball, find_ball, lights_from_shading, lights_on
from surfrec.cameras.reflectance.normal_fields import NormalField, unit_normals
from surfrec.cameras.reflectance.photometric_stereo import SAMPLE, Calibration, fit_window, tinted
from surfrec.cameras.reflectance.radiometry import LitImages, white_of
from surfrec.cameras.reflectance.slope_camera import SlopeCamera
from surfrec.error_model import Terms
from surfrec.exceptions import InputError, option, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid, same_cells

# Set by hand.
_BESIDE_BALL = 1.1  # radii, within which a mirror ball's blurred rim lies
_MATERIAL_EXPONENTS = (0.62, 1.6)  # of the cosine. Beyond these, the camera's response must be nonlinear
_MIN_DOME = 0.25  # of the view's width; a nearer lamp shows that two units were mixed
_DISPLAY_GAMMA = 2.2  # of the texture


class _Overview(NamedTuple):
    """What was found on the whole subject. `photographs` are those that were kept, and `lights` those of all."""

    photographs: LitImages
    calibration: Calibration
    albedo: FloatArray
    lights: FloatArray
    distortions: FloatArray
    set_aside: list[str]


class Photometric(SlopeCamera):
    """Photographs from one viewpoint, each under one light.

    Lamps, gloss, ambient light and interreflections are refined from the images. Corrupt frames are set aside.

    Parameters
    ----------
    images : sequence of array_like
        Three or more, grey or colour, of any numeric type. They are not copied.
    lights : array_like, (count, 3), optional
        Directions toward the lights: x right, y up, z toward the camera. Without them a shiny ball is sought in the
        images, and failing that they are estimated from the subject's shading.
    mask : array_like, optional
        True on the subject.
    intensities : array_like, optional
        One for each light, or for each light and channel.
    gamma : float or "srgb"
        Brightness is the stored value to this power, or follows the sRGB curve.
    intrinsics, name
        As for `Normals`.
    names : sequence of str, optional
        What to call each image in reports.
    pixel : float, optional
        A pixel's size on the subject. Heights are then in its unit, unless there are intrinsics.
    dome : float or array_like, optional
        The distance of the lamps, or of each, from the middle of the view, in that unit. Direction and strength then
        vary across the subject. By default the lamps are distant.
    ball : (float, float, float), optional
        The column, row and radius of a shiny ball in the images, in pixels. It is left out of the subject.
    invert : bool
        Estimated lights fit a relief and its mould alike. This takes the one that is hollow.
    check : bool
        Refuse lights in another order or other axes than the images', and fix a reversed y.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those that the camera finds itself. Rasters are on its `grid`.

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> from surfrec.cameras import render
    >>> ramp, lights = np.tile(0.2 * np.arange(16), (16, 1)), [(1, 0, 2), (0, 1, 2), (-1, 0, 2), (0, -1, 2)]
    >>> surface = reconstruct(Photometric([render.lit(ramp, light) for light in lights], lights))
    >>> round(float(surface.mean[8, 12] - surface.mean[8, 2]), 1)
    2.0
    """

    _overview_cells = 150_000
    _sigma_model = "photometric"

    def __init__(
        self,
        images: Sequence[ArrayLike | ImageOnDisk] | np.ndarray,
        lights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        *,
        intensities: ArrayLike | None = None,
        gamma: float | Literal["srgb"] = 1.0,
        intrinsics: ArrayLike | Pinhole | None = None,
        names: Sequence[str] | None = None,
        name: str = "photographs",
        pixel: float | None = None,
        dome: ArrayLike | None = None,
        ball: Sequence[float] | None = None,
        invert: bool = False,
        check: bool = True,
        error: Terms = None,
    ) -> None:
        self.error = error
        stored, count = [_as_stored(image, name) for image in images], len(images)
        self._names = list(names or (f"image {k}" for k in range(count)))
        shape = _checked_shape(stored, self._names, name)
        if gamma != "srgb" and not 0 < float(gamma) < np.inf:
            raise InputError(f"gamma must be a positive number or srgb, not {gamma}.")
        self._photographs = LitImages(stored, _checked_intensities(intensities, count, name), gamma, white_of(stored))
        self._distances = _checked_distances(dome, pixel, count, shape, name)
        self._invert, self._check = invert, check
        super().__init__(shape, mask, intrinsics, name, pixel)

        disc = None if ball is None else Ball(*ball)
        if lights is None and disc is not None:
            lights = lights_on(disc, self._photographs, self._names)
        elif lights is None and (found := find_ball(self._photographs, self._names, self.grid.mask)):
            disc, lights = found
            warn(
                f"{name}: the lights are from the ball at {','.join(f'{each:.1f}' for each in disc)}. "
                f"{option('ball')} overrides."
            )
        if disc is not None and (subject := self.grid.inside & ~disc.covers(shape, _BESIDE_BALL)).any():
            self.grid = replace(self.grid, mask=subject)
        self._stated = None if lights is None else _checked_lights(lights, count, name)

    @property
    def lights(self) -> FloatArray:
        """The unit vector toward each image's light: as it was given, or else as it was found."""
        return (self._found.lights if self._stated is None else self._stated).copy()

    @property
    def names(self) -> list[str]:
        """What each image is called."""
        return list(self._names)

    def _field(self, grid: Grid) -> NormalField:
        found = self._found
        if same_cells(grid, self._overview):
            field, albedo = found.calibration.field, found.albedo
            field = replace(field, variants=found.calibration.variants(found.distortions))
        else:
            fitted = fit_window(found.photographs, found.calibration, self.grid, grid)
            field, albedo = NormalField(fitted.normals, fitted.sigma, blurred=True), fitted.albedo
        notes = {
            "material": found.calibration.material.likeliest._asdict(),
            "gamma": found.photographs.gamma,
            "further_gamma": found.photographs.power,
            "lights_estimated": self._stated is None,
            "frames_set_aside": found.set_aside,
        }
        # The same for all tiles.
        white = np.nanpercentile(found.albedo[:: len(found.albedo) // 100 + 1], WHITE_PERCENTILE)
        texture = (albedo / white).clip(0, 1) ** (1 / _DISPLAY_GAMMA)
        return replace(field, layers={"albedo": albedo, "texture": texture}, notes=notes)

    @cached_property
    def _found(self) -> _Overview:
        with stage("fitting normals"):
            return self._calibrate(self._photographs)

    def _calibrate(self, photographs: LitImages) -> _Overview:
        grid, (rows, columns) = self._overview, self.grid.shape
        colours = photographs.colours(
            slice(0, rows), slice(0, columns), round(grid.cell[0] / self.grid.cell[0]), grid.inside
        )
        grey, cells = colours.mean(axis=2), np.flatnonzero(grid.inside)
        if not (grey > 0).any():
            raise InputError(f"{self._name}: they are black inside the mask. Check the images and the mask.")
        lamps, distortions = self._first_lamps(grey)
        some = slice(None, None, len(cells) // SAMPLE + 1)
        sample = lamps.shine_on(grey[some], grid, cells[some])
        material = Material() if lamps.distances is not None else find_material(sample, Material()).likeliest
        sound = sound_frames(sample, material, self._names)
        if not sound.all():
            check_spread(lamps.directions[sound], self._name)

        calibration = Calibration(colours[:, sound], grid, lamps.only(sound), material)
        exponent = calibration.material.likeliest.exponent
        if photographs.power == 1 and not _MATERIAL_EXPONENTS[0] < exponent < _MATERIAL_EXPONENTS[1]:
            warn(
                f"{self._name}: brightness goes as the light to the power {exponent:.2f}, which is allowed for. "
                f"Either {option('gamma')} is wrong, or the subject is far from matte."
            )
            if exponent < 1:  # gloss only raises the exponent, so this is the camera's curve
                return self._calibrate(replace(photographs, power=1 / exponent))
        set_aside = [name for name, kept in zip(self._names, sound, strict=True) if not kept]
        albedo = calibration.raster(tinted(calibration.fit, colours[:, sound]))
        return _Overview(photographs.only(sound), calibration, albedo, lamps.directions, distortions, set_aside)

    def _first_lamps(self, grey: FloatArray) -> tuple[Lamps, FloatArray]:
        """Return the lamps before they are refined, and the ambiguities that estimating them leaves."""
        grid = self._overview
        if self._stated is None:
            guess = lights_from_shading(grey, grid, self._name, invert=self._invert)
            powers = np.linalg.norm(guess.vectors, axis=1)
            return Lamps(guess.vectors / powers[:, None], powers, self._distances, self.grid), guess.distortions
        lamps = Lamps(self._stated, np.ones(len(self._stated)), self._distances, self.grid)
        if self._check:
            check_order(grey, grid, self._stated, self._names, self._name)
            normals = as_raster(lambert_normals(lamps.shine_on(grey, grid, np.flatnonzero(grid.inside))), grid.inside)
            lamps = replace(lamps, directions=with_y_up(normals, self._stated, self._name))
        return lamps, np.zeros((0, 3, 3))


def _as_stored(image: ArrayLike | ImageOnDisk, name: str) -> np.ndarray | ImageOnDisk:
    """Return an image with an axis for its channels. Only a masked one is copied."""
    if isinstance(image, ImageOnDisk):
        return image
    return np.atleast_3d(as_floats(image, name, np.float32) if np.ma.isMA(image) else np.asarray(image))


def _checked_shape(images: Sequence[np.ndarray | ImageOnDisk], names: Sequence[str], name: str) -> tuple[int, ...]:
    if len(images) < 3:
        raise InputError(f"{name}: {len(images)} light(s) cannot fix a normal. At least three are needed.")
    shape = images[0].shape[:2]
    for image, called in zip(images, names, strict=True):
        if image.shape[:2] != shape:
            raise InputError(
                f"{called} is {size_text(image.shape)}, but {names[0]} is {size_text(shape)}. All need one size."
            )
    return shape


def _checked_intensities(intensities: ArrayLike | None, count: int, name: str) -> FloatArray:
    """Return (count, 3), for each light and channel."""
    strengths = as_floats(np.ones(count) if intensities is None else intensities, "intensities")
    if strengths.shape not in ((count,), (count, 1), (count, 3)) or not (strengths > 0).all():
        raise InputError(f"{name}: {count} images need as many positive intensities, of one or three channels.")
    return np.broadcast_to(strengths.reshape(count, -1), (count, 3))


def _checked_distances(
    dome: ArrayLike | None, pixel: float | None, count: int, shape: tuple[int, ...], name: str
) -> FloatArray | None:
    """Return each lamp's distance in pixels."""
    if pixel is not None and not 0 < pixel < np.inf:
        raise InputError(f"{name}: a pixel's size must be positive, not {pixel}.")
    if dome is None:
        return None
    if pixel is None:
        raise InputError(
            f"{name}: the dome's radius needs the size of a pixel on the subject. Give {option('pixel')} too."
        )
    distances = as_floats(dome, "the dome's radius") / pixel
    if distances.shape not in ((), (count,)) or not (distances > 0).all():
        raise InputError(
            f"{name}: the dome's radius must be one positive length, or one for each of the {count} lamps."
        )
    if distances.min() < _MIN_DOME * max(shape):
        raise InputError(
            f"{name}: the view is {max(shape) * pixel:g} wide, but a lamp is only {distances.min() * pixel:g} away. "
            "Give the dome's radius and the pixel's size in one unit."
        )
    return np.broadcast_to(distances, count)


def _checked_lights(lights: ArrayLike, count: int, name: str) -> FloatArray:
    directions = as_floats(lights, "lights")
    if directions.shape != (count, 3):
        raise InputError(
            f"{name}: there are {count} images, but the lights have the shape {directions.shape}. "
            "Give x, y, z for each."
        )
    directions = unit_normals(directions)
    if np.isnan(directions).any():
        raise InputError(f"{name}: light {np.isnan(directions).any(axis=1).argmax() + 1} has no direction.")
    check_spread(directions, name)
    if np.median(directions[:, 2]) < 0:
        raise InputError(f"{name}: most lights are behind the subject. Make z point toward the camera.")
    return directions
