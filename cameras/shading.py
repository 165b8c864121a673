"""Shape from shading (photoclinometry): map-projected images under known suns measure the terrain's slopes.

The lunar-Lambert law is linearized about the current mean (Wolf 1999, eq. 12.10), and the albedo is eliminated cell by
cell (his eq. 4). `reflectance/exposure.py` fits each image's gain and haze.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surfrec._arrays import FloatArray, as_floats, robust_sigma
from surfrec.camera import Camera
from surfrec.cameras.image_filters import as_image, as_texture, resampled
from surfrec.cameras.reflectance.exposure import Exposure, fit_exposure, smoothed
from surfrec.cameras.reflectance.shadows import haze_in, shadow_rows, true_shadows
from surfrec.cameras.reflectance.sunlight import cast_shadows, reflectance, slope_operators, sun_vector
from surfrec.cameras.robust import cauchy_weights
from surfrec.cameras.uncertainty.stated_errors import stated_errors
from surfrec.error_model import Field, Mode, Term, Terms
from surfrec.evidence import Evidence
from surfrec.exceptions import InputError, warn
from surfrec.geometry.units import conversion
from surfrec.grid import Grid, frame_of

# Shadows, set by hand.
_DARK = 0.12  # of level ground's brightness; darker pixels are shadow
_DIM = 3 * _DARK  # the same where the surface casts a shadow
_LEVEL_PERCENTILES = (0.5, 80)  # of an image: its black, and level ground
_SOME_SHADOW = 0.005  # the fraction of the cells in cast shadow, from which that black is taken for haze

# The error model, set by hand.
_MODEL_ERROR = 0.01  # of the brightness; no reflectance law is better
_OUTLIER = 3  # sigmas, at which a pixel counts half
_SLOPE_SPREAD = 0.3  # the sigma of the slopes about the mean's, when the albedo is estimated beside them
_BESIDE_MODES = 0.5  # the fraction of the exposure's error that stays in the detail once the broad relief is corrected
_DETAIL_REACH = 8  # cells, over which the size of the detail is averaged
_RELIEF_SIGMA = 0.3  # of the broad relief: as much as haze may be before it is fitted
_TILT_SIGMA = 0.01  # the slope that a gain feigns if it is about a percent off
_MIN_EXPLAINED = 0.05  # the fraction of an image's variance that the relief explains; below that it adds little
_MIN_NOISE_CELLS, _NOISE_CELLS = 100, 5000  # cells for estimating the images' noise: at least, and about

# The sampling, set by hand.
_MIN_SIDE = 8  # cells
_COARSE_PIXEL, _PIXEL_BLUR = 1.2, 0.3  # a pixel of over this many cells adds a blur of this fraction of its width
_ROWS_APART = 1.7  # sigmas of the blur between the cells that get a row, so that their noise is nearly independent


class _Tangent(NamedTuple):
    """The linearized model of each image and cell: `residual = design · (change of slopes and albedo) + noise`."""

    residual: FloatArray
    design: FloatArray  # (3, images, rows, columns): by the slope east, the slope north, and the albedo
    weight: FloatArray


class Shading(Camera):
    """Images of terrain seen from above, each under a known sun. Albedo is inferred with the heights.

    Exposure and haze are estimated for each image, and shadows give their casters' heights. Use it together with
    `Heights` from a coarse elevation model, or on an earlier surface.

    Parameters
    ----------
    images : sequence of array_like
        Linear in brightness, with NaN for no data.
    suns : array_like, (count, 2)
        The azimuth, clockwise from grid north, and the elevation, in degrees.
    grid : Grid or sequence of Grid
        That of all the images, or one for each. Heights take the unit of its cells, unless both units are known.
    lunar : float
        The weight L of the lunar-Lambert law. 0 is Lambert's, and the Moon is near 1 at low phase angles.
    blur : float
        The sigma of the point-spread function, in pixels.
    known_scale : float, optional
        The size, in ground units, down to which other data give the shape. Brightness that they do not
        explain at that size is albedo. None means that there are no other data.
    albedo : (array_like, array_like), optional
        An earlier estimate and its sigma, on the surface's grid.
    noise : float, optional
        Of the images' values. By default it is estimated.
    name : str
        What to call these data in reports.
    error : SourceError, Field, Mode, or a sequence of those
        Systematic errors beyond those that the camera finds itself. Rasters are on its `grid`.

    Examples
    --------
    >>> from surfrec import priors, reconstruct
    >>> from surfrec.cameras import Heights, render
    >>> grid, prior, suns = Grid((32, 32)), priors.Matern(2, 12, 1.5), [(45, 35), (165, 35), (285, 35)]
    >>> hills = prior.sample(grid, seed=0)
    >>> coarse = Heights(hills.reshape(8, 4, 8, 4).mean(axis=(1, 3)), grid.with_cell(4), noise=0.05)
    >>> images = Shading([render.sunlit(hills, grid, sun) for sun in suns], suns, grid, known_scale=4)
    >>> before = reconstruct(coarse, grid=grid, prior=prior)
    >>> bool(np.std(before.update(images).mean - hills) < np.std(before.mean - hills) / 2)
    True
    """

    grid: Grid
    is_linear = False
    bytes_per_cell = 9000

    def __init__(
        self,
        images: Sequence[ArrayLike],
        suns: ArrayLike,
        grid: Grid | Sequence[Grid],
        *,
        lunar: float = 0.0,
        blur: float = 0.0,
        known_scale: float | None = None,
        albedo: tuple[ArrayLike, ArrayLike] | None = None,
        noise: float | None = None,
        name: str = "sun-lit images",
        error: Terms = None,
    ) -> None:
        self.error = error
        self._images = [as_image(image, name).mean(axis=2) for image in images]
        self._grids = [grid] * len(self._images) if isinstance(grid, Grid) else list(grid)
        angles = np.atleast_2d(as_floats(suns, "suns"))
        if not self._images or angles.shape != (len(self._images), 2):
            raise InputError(f"{name}: {len(self._images)} image(s) need one sun each, as azimuth and elevation.")
        if [image.shape for image in self._images] != [each.shape for each in self._grids]:
            raise InputError(f"{name}: each image needs a grid of its own shape.")
        if not (0 <= lunar <= 1 and blur >= 0):
            raise InputError("the lunar weight must be from 0 to 1, and the blur zero or more.")
        self._suns = [sun_vector(*each) for each in angles]
        self.grid = min(self._grids, key=lambda each: each.spacing[0])
        self._lunar, self._blur, self._known_scale = lunar, blur, known_scale
        self._albedo, self._noise, self._name = albedo, noise, name

    def evidence(self, grid: Grid, mean: FloatArray | None = None) -> Evidence:
        """Measure slopes by how the images differ from the shading of `mean`, which is flat if it is not given."""
        if grid.view is not None or min(grid.shape) < _MIN_SIDE:
            raise InputError(f"{self._name}: shading needs a map of at least {_MIN_SIDE} × {_MIN_SIDE} cells.")
        heights = np.zeros(grid.shape) if mean is None else np.where(np.isnan(mean), np.nanmean(mean), mean)
        unit = frame_of(grid).ground_unit  # slopes need the heights in it
        heights = heights * conversion(grid.unit, unit)
        pixel = self.grid.spacing[0] / grid.spacing[0]
        blur = float(np.hypot(self._blur * pixel, _PIXEL_BLUR * pixel if pixel > _COARSE_PIXEL else 0))
        images = np.array([resampled(*each, grid) for each in zip(self._images, self._grids, strict=True)], float)
        images[:, ~grid.inside] = np.nan
        if not (images > 0).any():
            return Evidence(sparse.csr_array((0, grid.size)), np.zeros(0), 1.0, name=self._name)
        shade = self._shade(heights, grid, blur)
        usable = self._usable(images, shade[0], heights, grid)
        shadows = [
            true_shadows(np.isfinite(image) & ~kept, heights, grid, sun)
            for image, kept, sun in zip(images, usable, self._suns, strict=True)
        ]
        shadowed = np.array([haze_in(*each) for each in zip(images, shadows, strict=True)])
        scale = self._known_scale and max(self._known_scale / grid.spacing[0], 2)
        exposure = fit_exposure(np.where(usable, images, np.nan), shade[0], scale, np.array(self._suns), shadowed)
        if mean is not None and exposure.explained.max() < _MIN_EXPLAINED:
            warn(f"{self._name}: their brightness hardly follows the relief, so they add little. Check the suns.")
        albedo, spread = self._albedo_prior(exposure, grid)
        gain = exposure.gain[:, None, None] * albedo
        residual = np.where(usable, images - exposure.haze[:, None, None] - gain * shade[0], 0)
        tangent = _Tangent(residual, gain * shade[[1, 2, 0]], usable * 1.0)
        noise = self._image_noise(tangent, images, exposure)
        tangent = tangent._replace(weight=usable / noise[:, None, None] ** 2)
        normal, gradient = _normal_equations(_without_outliers(tangent, spread), spread)
        change, variance = _local_solution(normal, gradient)
        stride = max(round(_ROWS_APART * blur), 1)
        measured = [_slope_rows(normal, gradient, heights, grid, blur, stride)]
        for shadow, kept, sun in zip(shadows, usable, self._suns, strict=True):
            measured.append(shadow_rows(shadow, shadow | kept, heights, grid, sun))
        rows, values = zip(*measured, strict=True)
        seen = np.where(usable.any(axis=0), 1, np.nan)
        layers = {"albedo": albedo * (1 + change[..., 2]) * seen, "albedo_sigma": albedo * np.sqrt(variance) * seen}
        return Evidence(
            sparse.vstack(rows, format="csr"),
            np.concatenate(values),
            1.0,
            linearized=True,
            errors=[
                *_exposure_errors(heights, grid, scale, exposure),
                *stated_errors(self, grid, lambda: heights),
            ],
            support=usable.sum(axis=0).ravel(),
            layers=layers | {"texture": as_texture(layers["albedo"] if len(images) > 2 else images[0])},
            notes={"exposure": exposure.gain.tolist(), "haze": exposure.haze.tolist(), "image_noise": noise.tolist()},
            name=self._name,
            unit=unit,
        )

    def _shade(self, heights: FloatArray, grid: Grid, blur: float) -> FloatArray:
        """Return (3, images, rows, columns): the brightness, and its derivatives by the two slopes."""
        east, north = (np.reshape(rows @ heights.ravel(), grid.shape) for rows in slope_operators(grid, blur))
        return np.stack([reflectance(east, north, sun, self._lunar) for sun in self._suns], axis=1)

    def _usable(self, images: FloatArray, shade: FloatArray, heights: FloatArray, grid: Grid) -> np.ndarray:
        """Mark the pixels that are lit.

        One is in shadow if it is dark, or if it is dim where the surface casts a shadow.
        """
        usable = np.isfinite(images)
        for image, own, sun, kept in zip(images, shade, self._suns, usable, strict=True):
            if kept.any():
                floor, bright = np.percentile(image[kept], _LEVEL_PERCENTILES)
                hidden = cast_shadows(heights, grid, sun) | (own <= 0)
                level = (image - (floor if hidden.mean() > _SOME_SHADOW else 0)) / max(bright, 1e-300)
                kept &= level > np.where(hidden, _DIM, _DARK)
        return usable

    def _albedo_prior(self, exposure: Exposure, grid: Grid) -> tuple[FloatArray, FloatArray]:
        """Return the albedo's mean and relative sigma.

        An earlier estimate lends only its detail, as its scale differs.
        """
        albedo, spread = exposure.albedo, exposure.albedo_spread
        if self._albedo is None or np.shape(self._albedo[0]) != grid.shape:
            return albedo, spread
        earlier, sigma = (as_floats(each, "albedo") for each in self._albedo)
        earlier[~(earlier > 0)] = np.nan
        known, detail = sigma / earlier < spread, earlier / smoothed(earlier, exposure.reach)
        return albedo * np.where(known, detail, 1), np.where(known, sigma / earlier, spread)

    def _image_noise(self, tangent: _Tangent, images: FloatArray, exposure: Exposure) -> FloatArray:
        """Estimate each image's noise: from the residuals with four images or more, and else from the finest detail."""
        floor = _MODEL_ERROR * np.abs(
            np.nanmedian(np.where(tangent.weight > 0, images, np.nan).reshape(len(images), -1), 1) - exposure.haze
        )
        if self._noise is not None:
            return np.hypot(self._noise, floor)
        whole = tangent.weight.all(axis=0)
        if len(images) > 3 and whole.sum() > _MIN_NOISE_CELLS:
            design = (tangent.design[:, :, whole] / floor[:, None]).T[:: max(whole.sum() // _NOISE_CELLS, 1)]
            residual = (tangent.residual[:, whole] / floor[:, None]).T[:: max(whole.sum() // _NOISE_CELLS, 1), :, None]
            residuals = residual - design @ (np.linalg.pinv(design) @ residual)
            return floor * max(robust_sigma(np.linalg.norm(residuals, axis=1)) / (len(images) - 3) ** 0.5, 1)
        finest = np.diff(np.diff(images, 2, axis=1), 2, axis=2) / 6
        return np.hypot([robust_sigma(each[np.isfinite(each)]) for each in finest], floor)


def _exposure_errors(heights: FloatArray, grid: Grid, scale: float | None, exposure: Exposure) -> list[Term]:
    """Return the systematic errors: a wrong haze scales the relief, and wrong gains tilt it.

    Other data correct that down to their `scale`, in cells. Without such data there are no modes, which would swamp
    sigma.
    """
    reach = (scale or max(grid.shape)) / 2
    broad = smoothed(heights, reach)
    detail = heights - broad
    sigma = exposure.slope_error * np.sqrt((detail**2 + smoothed(detail**2, _DETAIL_REACH)).clip(0) / 2)
    if scale is None:
        return [Field(sigma, reach * grid.spacing[0])]
    # If the images do not show the relief, only the prior would judge this mode, and it would flatten the surface.
    says_something = exposure.explained.max() >= _MIN_EXPLAINED
    return [
        Field(_BESIDE_MODES * sigma, reach * grid.spacing[0]),
        # its mean is not subtracted, since that differs by tile
        Mode("relief", broad * says_something, sigma=_RELIEF_SIGMA),
        Mode("tilt", sigma=_TILT_SIGMA),
    ]


def _normal_equations(tangent: _Tangent, spread: FloatArray) -> tuple[FloatArray, FloatArray]:
    weighted = tangent.design * tangent.weight
    normal = np.einsum("akij,bkij->ijab", weighted, tangent.design)
    normal[..., 2, 2] += spread**-2
    return normal, np.einsum("akij,kij->ija", weighted, tangent.residual)


def _local_solution(normal: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each cell's change of slopes and albedo, solved on its own, and the albedo's variance."""
    inverse = np.linalg.inv(normal + np.diag([1, 1, 0]) / _SLOPE_SPREAD**2)
    return (inverse @ gradient[..., None])[..., 0], inverse[..., 2, 2]


def _without_outliers(tangent: _Tangent, spread: FloatArray) -> _Tangent:
    """Apply Cauchy weights to the residuals of each cell's own solution, against clouds and missed shadows."""
    change = _local_solution(*_normal_equations(tangent, spread))[0]
    residuals = tangent.residual - np.einsum("akij,ija->kij", tangent.design, change)
    return tangent._replace(weight=tangent.weight * cauchy_weights(np.sqrt(tangent.weight) * residuals, _OUTLIER))


def _slope_rows(
    normal: FloatArray, gradient: FloatArray, heights: FloatArray, grid: Grid, blur: float, stride: int
) -> tuple[sparse.csr_array, FloatArray]:
    """Eliminate the albedo in each cell (Wolf 1999, eq. 4), and return the two rows of unit noise that are left."""
    normal, gradient = normal[::stride, ::stride].reshape(-1, 3, 3), gradient[::stride, ::stride].reshape(-1, 3)
    by_albedo = normal[:, :2, 2] / normal[:, 2:, 2]
    strength, axes = np.linalg.eigh(normal[:, :2, :2] - by_albedo[:, :, None] * normal[:, None, 2, :2])
    along = np.einsum("nab,na->nb", axes, gradient[:, :2] - by_albedo * gradient[:, 2:])
    cell, which = np.nonzero(strength > np.maximum(1e-6 * strength[:, 1:], 1e-9))
    root, (east, north) = np.sqrt(strength[cell, which]), slope_operators(grid, blur, stride)
    rows = sum(
        sparse.diags_array(root * axes[cell, axis, which]) @ each[cell] for axis, each in enumerate((east, north))
    )
    return sparse.csr_array(rows), rows @ heights.ravel() + along[cell, which] / root
