"""Photometric stereo: one viewpoint under many lights."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surfrec._arrays import BoolArray, FloatArray, IntArray, as_floats, size_text
from surfrec._progress import steps
from surfrec.cameras._images import as_texture, resampled
from surfrec.cameras.lighting.lamps import Lamps
from surfrec.cameras.lighting.normal_fields import NormalField, is_mirrored, unit_normals
from surfrec.cameras.lighting.refining import LAMPS_TO_REFINE, hidden_distortions, refine_lamps
from surfrec.cameras.lighting.reflectance import Material, choose_material, fit_pixels
from surfrec.cameras.lighting.slope_camera import SlopeCamera, rough_heights
from surfrec.errors import InputError, warn
from surfrec.geometry.pinhole import Pinhole
from surfrec.grid import Grid

_SAMPLE = 1500  # pixels on which the material and the frames are judged
_VALUES_AT_ONCE = 2_000_000
_ROUGH_CELLS, _HEIGHT_ROUNDS = 20_000, 4  # in which the heights under near lamps are found
_CORRUPT = 5.0  # a frame's misfit, in typical ones, above which it is set aside
_FLAT = 0.02  # the least spread of the lights out of any plane
# Light that bounces within hollows flattens every group's normals alike, so their spread misses it.
_RELIEF_DOUBT = 0.1


class _Fitted(NamedTuple):
    """Rasters on the camera's own grid. `variants` are the normals that each group of lights gives alone."""

    normals: FloatArray
    sigma: FloatArray
    albedo: FloatArray
    variants: list[FloatArray]
    notes: dict[str, Any]


class Photometric(SlopeCamera):
    """Photographs from one viewpoint, each under one light.

    Shadows, highlights, saturation and corrupt frames are down-weighted or set aside.

    Parameters
    ----------
    images : sequence of array_like
        Three or more, grey or colour, of any numeric type. They are not copied.
    lights : array_like, (count, 3)
        Directions toward the lights: x right, y up, z toward the camera.
    mask : array_like, optional
        True on the subject. Without one it is taken for a relief, with no parts that hide others.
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

    Examples
    --------
    >>> from surfrec import reconstruct
    >>> from surfrec.cameras import render
    >>> ramp, lights = np.tile(0.2 * np.arange(16), (16, 1)), [(1, 0, 2), (0, 1, 2), (-1, 0, 2), (0, -1, 2)]
    >>> surface = reconstruct(Photometric([render.lit(ramp, light) for light in lights], lights))
    >>> round(float(surface.mean[8, 12] - surface.mean[8, 2]), 1)
    2.0
    """

    def __init__(
        self,
        images: Sequence[ArrayLike] | np.ndarray,
        lights: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        intensities: ArrayLike | None = None,
        gamma: float | Literal["srgb"] = 1.0,
        intrinsics: ArrayLike | Pinhole | None = None,
        names: Sequence[str] | None = None,
        name: str = "photographs",
        pixel: float | None = None,
        dome: ArrayLike | None = None,
    ) -> None:
        self._images = [_as_stored(image, name) for image in images]
        self._names = list(names or (f"image {k}" for k in range(len(self._images))))
        self._lights = _checked_lights(lights, len(self._images), name)
        shape = self._images[0].shape[:2]
        for image, called in zip(self._images, self._names, strict=True):
            if image.shape[:2] != shape:
                raise InputError(
                    f"{called} is {size_text(image.shape)}, but {self._names[0]} is {size_text(shape)}. "
                    "All need one size."
                )
        if gamma != "srgb" and not 0 < float(gamma) < np.inf:
            raise InputError(f"gamma must be a positive number or srgb, not {gamma}.")
        self._intensities = _checked_intensities(intensities, len(self._images), name)
        self._gamma = gamma
        self._distances = _checked_distances(dome, pixel, len(self._images), shape, name)
        super().__init__(shape, mask, intrinsics, name, pixel)

    @property
    def lights(self) -> FloatArray:
        """The unit vector toward each image's light."""
        return self._lights.copy()

    @property
    def names(self) -> list[str]:
        """What each image is called."""
        return list(self._names)

    def _field(self, grid: Grid) -> NormalField:
        def on_grid(raster: FloatArray) -> FloatArray:
            return resampled(raster, self.grid, grid)

        fitted = self._fitted
        return NormalField(
            unit_normals(on_grid(fitted.normals)),
            noise=np.nan_to_num(on_grid(fitted.sigma), nan=1.0),
            variants=[unit_normals(on_grid(variant)) for variant in fitted.variants],
            distortions=[] if self._distances is None else list(hidden_distortions(self._stated_lamps, self._lamps)),
            relief_doubt=_RELIEF_DOUBT,
            blurred=self.grid.mask is not None,
            layers={"albedo": on_grid(fitted.albedo), "texture": on_grid(self._texture)},
            notes=fitted.notes,
        )

    @cached_property
    def _texture(self) -> FloatArray:
        return as_texture(self._fitted.albedo) ** (1 / 2.2)

    @cached_property
    def _fitted(self) -> _Fitted:
        cells, lamps = np.flatnonzero(self.grid.inside), self._lamps
        colours, lights = self._lit(cells[:: max(len(cells) // _SAMPLE, 1)], lamps, np.ones(len(self._lights), bool))
        sample = colours.mean(axis=2)
        material = choose_material(sample, lights)
        sound = self._sound_frames(sample, lights, material)
        if not sound.all():
            material = choose_material(sample[:, sound], lights[:, sound])

        fitted = self._fit_cells(cells, lamps, sound, material)
        if np.isnan(fitted.normals).all():
            raise InputError(f"{self._name}: they are black inside the mask. Check the images and the mask.")
        if is_mirrored(fitted.normals):
            warn(
                f"{self._name}: the normals do not integrate, so the lights look mirrored. They need x right and y up."
            )
        return fitted

    @property
    def _stated_lamps(self) -> Lamps:
        return Lamps(self._lights, np.ones(len(self._lights)), self._distances, self.grid)

    @cached_property
    def _lamps(self) -> Lamps:
        """Where a near lamp is seen from depends on the heights, so those and the lamps' errors are found in turn."""
        given = lamps = self._stated_lamps
        if self._distances is None:
            return lamps
        stride = max(round((self.grid.size / _ROUGH_CELLS) ** 0.5), 1)
        inside, frames = self.grid.inside[::stride, ::stride], np.arange(len(self._lights))
        cells = np.arange(self.grid.size).reshape(self.grid.shape)[::stride, ::stride][inside]
        brightness, normals = self._colours(cells, frames).mean(axis=2), np.full((*inside.shape, 3), np.nan)
        some = slice(None, None, len(cells) // (2 * _SAMPLE) + 1)
        material = Material()  # until the lamps are corrected, their errors would pass for another material
        for turn in range(_HEIGHT_ROUNDS):
            lights, strengths = lamps.at(cells)
            normals[inside] = fit_pixels(brightness / strengths, lights, material).normals
            lamps = replace(lamps, heights=(stride * rough_heights(normals), stride))
            if turn == 0:  # these heights took the subject for flat, and the lamps would be blamed for that
                continue
            if len(frames) >= LAMPS_TO_REFINE:
                lamps = refine_lamps(given, lamps, cells[some], brightness[some], material)
            lights, strengths = lamps.at(cells[some])
            material = choose_material(brightness[some] / strengths, lights)
        return lamps

    def _lit(self, cells: IntArray, lamps: Lamps, frames: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the `_colours` of some cells as if each lamp were equally strong everywhere, and its directions."""
        lights, strengths = lamps.only(frames).at(cells)
        return self._colours(cells, np.flatnonzero(frames)) / strengths[..., None].astype(np.float32), lights

    def _fit_cells(self, cells: IntArray, lamps: Lamps, sound: BoolArray, material: Material) -> _Fitted:
        """Fit a normal and an albedo to each of these cells, from the sound frames."""
        groups = _groups(self._lights[sound])
        sigma = np.full(self.grid.shape, np.nan, np.float32)
        normals, albedo, *variants = np.full((2 + len(groups), *self.grid.shape, 3), np.nan, np.float32)
        batches = np.array_split(cells, math.ceil(len(cells) * sound.sum() / _VALUES_AT_ONCE))
        for batch in steps("fitting normals", batches):
            pixels = np.unravel_index(batch, self.grid.shape)
            colours, lights = self._lit(batch, lamps, sound)
            grey = (colours[..., 0] + colours[..., 1] + colours[..., 2]) / 3
            fit = fit_pixels(grey, lights, material)
            fit.normals[~(fit.albedo > 1e-20)] = np.nan
            normals[pixels], sigma[pixels] = fit.normals, fit.sigma

            weights = np.nan_to_num(1 / (0.01 + fit.residuals**2))
            tint = np.einsum("pl,plc->pc", weights, np.nan_to_num(colours)) + 1e-30
            albedo[pixels] = fit.albedo[:, None] * tint / tint.mean(axis=1, keepdims=True)
            for variant, group in zip(variants, groups, strict=True):
                variant[pixels] = fit_pixels(grey[:, group], lights[:, group], material, fit.normals, 3).normals
        aside = [name for name, kept in zip(self._names, sound, strict=True) if not kept]
        notes = {"material": material._asdict(), "gamma": self._gamma, "frames_set_aside": aside}
        return _Fitted(normals, sigma, albedo, variants, notes)

    def _colours(self, cells: IntArray, frames: IntArray) -> FloatArray:
        """(cells, frames, 3): linear, per unit of light, and NaN where saturated."""
        row, column = np.divmod(cells, self.grid.shape[1])
        colours = np.empty((len(frames), len(cells), 3), np.float32)
        for place, frame in enumerate(frames):
            image = self._images[frame]
            values = image[row, column, : 3 if image.shape[2] >= 3 else 1].astype(np.float32) / self._white
            if image.dtype.kind in "ui":
                values[values >= 0.998] = np.nan
            values = np.maximum(values, 0)
            if self._gamma == "srgb":
                values = np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)
            elif self._gamma != 1:
                values **= self._gamma
            colours[place] = values / self._intensities[frame]
        return colours.swapaxes(0, 1)

    @cached_property
    def _white(self) -> float:
        """Integers saturate at a power of two, which for 12-bit data is below their type's."""
        if self._images[0].dtype.kind not in "ui":
            return 1.0
        return float(2 ** max(max(int(image.max()) for image in self._images).bit_length(), 8) - 1)

    def _sound_frames(self, sample: FloatArray, lights: FloatArray, material: Material) -> BoolArray:
        """Frames that the others cannot explain are left out, as long as enough remain."""
        sound = np.ones(len(self._lights), bool)
        if len(sound) < 6:
            return sound
        fit = fit_pixels(sample, lights, material)
        expected = (lights @ fit.normals[..., None])[..., 0]
        lit = (expected > 0.25) & (fit.albedo > 0.3 * np.median(fit.albedo))[:, None]
        # Dark or burnt out, where it should be lit.
        miss = np.where(np.isnan(fit.residuals), expected, np.abs(fit.residuals))
        misfit = np.array(
            [np.median(each[seen]) if seen.sum() > 10 else 0 for each, seen in zip(miss.T, lit.T, strict=True)]
        )
        sound = misfit <= max(_CORRUPT * np.median(misfit), 0.12)
        if not sound.all():
            aside = ", ".join(name for name, kept in zip(self._names, sound, strict=True) if not kept)
            warn(f"set aside, as the other frames contradict them: {aside}. Check those images and their lights.")
            _checked_lights(self._lights[sound], int(sound.sum()), self._name)
        return sound


def _as_stored(image: ArrayLike, name: str) -> np.ndarray:
    """Return an image with an axis for its channels. Only a masked one is copied."""
    return np.atleast_3d(as_floats(image, name, np.float32) if np.ma.isMA(image) else np.asarray(image))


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
            f"{name}: the dome's radius needs the size of a pixel on the subject. Give that too (--pixel)."
        )
    distances = as_floats(dome, "the dome's radius") / pixel
    if distances.shape not in ((), (count,)) or not (distances > 0).all():
        raise InputError(
            f"{name}: the dome's radius must be one positive length, or one for each of the {count} lamps."
        )
    if distances.min() < max(shape) / 4:
        raise InputError(
            f"{name}: the view is {max(shape) * pixel:g} wide, but a lamp is only {distances.min() * pixel:g} away. "
            "Give the dome's radius and the pixel's size in one unit."
        )
    return np.broadcast_to(distances, count)


def _checked_lights(lights: ArrayLike, count: int, name: str) -> FloatArray:
    directions = as_floats(lights, "lights")
    if count < 3:
        raise InputError(f"{name}: {count} light(s) cannot fix a normal. At least three are needed.")
    if directions.shape != (count, 3):
        raise InputError(
            f"{name}: there are {count} images, but the lights have the shape {directions.shape}. "
            "Give x, y, z for each."
        )
    directions = unit_normals(directions)
    if np.isnan(directions).any():
        raise InputError(f"{name}: light {np.isnan(directions).any(axis=1).argmax() + 1} has no direction.")
    if _flatness(directions) < _FLAT:
        raise InputError(
            f"{name}: the lights lie in one plane, so slopes across it are unseen. Add a light off that plane."
        )
    if np.median(directions[:, 2]) < 0:
        raise InputError(f"{name}: most lights are behind the subject. Make z point toward the camera.")
    return directions


def _flatness(lights: FloatArray) -> float:
    return float(np.linalg.svd(lights, compute_uv=False)[-1] / len(lights) ** 0.5) if len(lights) >= 3 else 0.0


def _groups(lights: FloatArray) -> list[IntArray]:
    """The lights to the left and right, and above and below. Shadows and gloss bias each differently."""
    halves = [half for axis in (0, 1) for half in np.array_split(np.argsort(lights[:, axis]), 2)]
    return [half for half in halves if _flatness(lights[half]) > _FLAT]
