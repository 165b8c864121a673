"""Exposure, haze and broad albedo of sun-lit images, by robust regression: `image = gain · albedo · shade + haze`.

They are fitted at the scale where other data fix the shape. At finer scales the surface has been
fitted to these very images, and would confirm any exposure.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.cameras.robust import cauchy_weights, reweighted_fit

# The priors, set by hand.
_HAZE_SPREAD = 0.3  # the sigma of the haze, as a fraction of an image's mean
_SHADOWS_SPREAD = 0.02  # the same where shadows show the haze. They see less sky than open ground
_MIN_SLOPE_ERROR = 0.06  # a floor on the relative sigma of the fitted contrast, for blur and an inexact reflectance
_UNKNOWN_ALBEDO = 0.1  # the albedo's relative sigma, where nothing tells it from shading
_MIN_SHADE, _MIN_ALBEDO = 0.01, 0.02  # floors on the modelled shading and the relative albedo, which are divided by
_UNHAZY_RANGE = (0.1, 2)  # of the fraction of an image's mean that is not haze

# The regression, set by hand. Reaches are sigmas of Gaussians, in units of the scale that other data fix.
_ALBEDO_REACH, _LONE_SUN_REACH = 0.75, 6  # of the broad albedo, and of that under one or two suns
_BAND_REACH, _BAND_WIDTH = 0.5, 6  # of the band that is regressed: its finest, and its broadest over that
_ROUNDS, _REWEIGHTINGS = 4, 4  # alternations of exposure and albedo, and the IRLS rounds of each regression
_OUTLIER = 3  # sigmas, at which a cell counts half
_INFLATION_POWER = 1.5  # on the variance inflation of an autoregression: 1 suits a line, and 2 a separable field
_MIN_CELLS = 50  # with fewer, no regression is made

# Telling shading from albedo, set by hand.
_CHANCE_STRIPES, _SHADING_STRIPES = 0.3, 0.5  # the anisotropy that fields and ridges may feign, and that of shading
_PUREST = 0.93  # the largest fraction of the contrast that is taken for shading
_MAX_CORRELATION = 0.9  # of the albedo between neighbours
_CONTRAST_REACH = 2.0  # cells, over which its variance is averaged


class Exposure(NamedTuple):
    gain: FloatArray
    haze: FloatArray
    albedo: FloatArray  # averaged over `reach` cells
    albedo_spread: FloatArray  # the relative sigma of a cell about that, widened since neighbours correlate
    reach: float
    explained: FloatArray  # the fraction of each image's fine contrast that the relief explains
    slope_error: float  # the fraction by which the slopes' size may be off


def smoothed(values: FloatArray, reach: float) -> FloatArray:
    """Return a Gaussian average over the last two axes that skips NaN, and fills it from afar."""
    from scipy import fft

    known = np.isfinite(values)
    down, across = (np.exp(-0.5 * (np.pi * reach * np.arange(size) / size) ** 2) for size in values.shape[-2:])
    total, weight = (
        fft.idctn(fft.dctn(part, axes=(-2, -1)) * down[:, None] * across, axes=(-2, -1))
        for part in (np.where(known, values, 0.0), 1.0 * known)
    )
    overall = np.sum(values, (-2, -1), where=known, keepdims=True) / np.maximum(known.sum((-2, -1), keepdims=True), 1)
    return (total + 1e-3 * overall) / (weight.clip(0) + 1e-3)


def fit_exposure(
    images: FloatArray, shade: FloatArray, scale: float | None, suns: FloatArray, shadowed: FloatArray
) -> Exposure:
    """Fit each image's gain and haze, and the broad albedo.

    `images` is NaN in shadow, and `shadowed` is each one's brightness there, or NaN. `scale` is in cells, or None if no
    other data give the shape.
    """
    seen = np.isfinite(images)
    shade = np.where(seen, np.maximum(shade, _MIN_SHADE), np.nan)
    level, typical = (
        np.nansum(each, axis=(1, 2)) / np.maximum(seen.sum(axis=(1, 2)), 1) + 1e-300 for each in (images, shade)
    )
    reach = max(shade.shape[1:]) / 4 if scale is None else _ALBEDO_REACH * scale
    gain, haze, explained, slope_error = level / typical, np.zeros(len(images)), np.ones(len(images)), _HAZE_SPREAD

    def albedo_over(cells: float) -> FloatArray:
        lit = np.where(
            seen.any(axis=0), np.nansum((images - haze[:, None, None]) / gain[:, None, None], axis=0), np.nan
        )
        expected = np.where(np.isnan(lit), np.nan, np.nansum(shade, axis=0))
        return (smoothed(lit, cells) / smoothed(expected, cells)).clip(_MIN_ALBEDO)

    if scale is not None:
        for _ in range(_ROUNDS if len(images) > 1 else _ROUNDS // 2):
            # With many suns the shading averages out of the albedo, cell by cell. With few, the albedo must be much
            # broader than the relief.
            albedo = albedo_over(0.01 if len(images) > 2 else _LONE_SUN_REACH * scale)
            fits = [
                _regress(image, albedo * own, _BAND_REACH * scale, 1 - dark)
                for image, own, dark in zip(images, shade, shadowed / level, strict=True)
            ]
            fraction, explained, slope_errors = np.array(fits).T
            haze = level * (1 - fraction)
            gain = (level - haze) / np.maximum(
                np.nansum(albedo * shade, axis=(1, 2)) / np.maximum(seen.sum(axis=(1, 2)), 1), 1e-300
            )
            slope_error = float(np.median(slope_errors))
    albedo = albedo_over(reach)
    if scale is None:
        return Exposure(gain, haze, albedo, np.full(albedo.shape, _UNKNOWN_ALBEDO), reach, explained, slope_error)
    ratio = (images - haze[:, None, None]) / (gain[:, None, None] * albedo * typical[:, None, None])
    fine = ratio - smoothed(ratio, reach)
    # Toward fine scales shading fades faster than albedo does, so it is credited with half of its broad fraction.
    purity = np.array([_shading_fraction(*each) for each in zip(fine, suns, strict=True)])
    explained = np.maximum(explained / 2, purity)
    return Exposure(gain, haze, albedo, _albedo_spread(fine, explained, purity), reach, explained, slope_error)


def _regress(image: FloatArray, model: FloatArray, reach: float, by_shadows: float) -> tuple[float, float, float]:
    """Regress an image's relative contrast on the model's. Haze lowers that slope from 1.

    Return the slope, which is the fraction of the mean brightness that is not haze, the fraction of the variance
    that is explained, and the slope's relative sigma. `by_shadows` is the slope that shadows suggest, or NaN.
    """
    seen = np.isfinite(image)
    if seen.sum() < _MIN_CELLS:
        return 1.0, 0.0, 1.0
    y, x = (
        (smoothed(each, reach) - smoothed(each, _BAND_WIDTH * reach))[seen] / np.nanmean(each)
        for each in (image, model)
    )
    expected, prior_sigma = (1.0, _HAZE_SPREAD) if np.isnan(by_shadows) else (by_shadows, _SHADOWS_SPREAD)
    independent = seen.sum() / (8 * np.pi * reach**2)

    def reweigh(fit: tuple[float, ...]) -> FloatArray:
        """Return each cell's precision. Clouds and lakes get little."""
        sigma = robust_sigma(residuals := y - fit[0] * x) + 1e-9
        return cauchy_weights(residuals, _OUTLIER * sigma) / sigma**2

    def solve(weights: FloatArray) -> tuple[float, float, float]:
        xx, xy, yy = (independent * np.mean(weights * product) for product in (x * x, x * y, y * y))
        precision = xx + prior_sigma**-2
        return (xy + expected * prior_sigma**-2) / precision, precision, max(xy, 0) ** 2 / (xx * yy + 1e-300)

    (slope, precision, explained), _ = reweighted_fit(solve, reweigh, reweigh((1.0,)), _REWEIGHTINGS)
    slope = float(np.clip(slope, *_UNHAZY_RANGE))
    return slope, float(explained), float(min(np.hypot(precision**-0.5 / slope, _MIN_SLOPE_ERROR), 1))


def _shading_fraction(fine: FloatArray, sun: FloatArray) -> float:
    """Return the fraction of an image's contrast that is shading, from its anisotropy.

    Shading changes three times as much along the sun's direction as across it. Albedo changes equally in both.
    """
    south, east = np.gradient(fine)
    along, across = (np.nansum(np.square(a * east - b * south)) for a, b in ((sun[0], sun[1]), (-sun[1], sun[0])))
    contrast = (along - across) / (along + across + 1e-300)
    return float(np.clip((contrast - _CHANCE_STRIPES) / (_SHADING_STRIPES - _CHANCE_STRIPES), 0, _PUREST))


def _albedo_spread(fine: FloatArray, explained: FloatArray, purity: FloatArray) -> FloatArray:
    known = np.nan_to_num(fine)
    correlation = np.sum(known[..., 1:] * known[..., :-1]) + np.sum(known[:, 1:] * known[:, :-1])
    correlation = float(np.clip(correlation / (2 * np.sum(known**2) + 1e-300), 0, _MAX_CORRELATION))
    local = smoothed(fine**2, _CONTRAST_REACH).clip(0)
    usual = np.median(local, axis=(1, 2), keepdims=True)
    variance = usual + np.maximum(local - 2 * usual, 0)  # clouds and lakes stand out
    inflation = ((1 + correlation) / (1 - correlation)) ** _INFLATION_POWER
    # Correlated albedo averages out slowly, so its variance is inflated. Where the contrast is all shading, the
    # correlation comes from the relief, so the inflation fades to 1 as the purity nears `_PUREST`.
    fraction = (1 - explained) * inflation ** (1 - purity / _PUREST)
    return np.sqrt(np.mean(fraction[:, None, None] * variance, axis=0) + 1e-6)
