"""Exposure, haze and broad albedo of sun-lit images: `image = gain · albedo · shade + haze`.

They are fitted at the scale where other data fix the shape. At finer scales the surface has been
fitted to these very images, and would confirm any exposure.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma

_HAZE_SPREAD = 0.3  # of an image's mean, before the fit
_SHADOWS_SPREAD = 0.02  # the same where shadows show the haze. They see less sky than open ground
# The contrast between the two directions that fields and ridges may feign, and that of pure shading.
_CHANCE_STRIPES, _SHADING_STRIPES = 0.3, 0.5
_PUREST = 0.93
_LEAST_DOUBT = 0.06  # of the slopes' size, from the reflectance law and the blur
_UNKNOWN_ALBEDO = 0.1  # its relative spread, where nothing tells it from shading


class Exposure(NamedTuple):
    gain: FloatArray
    haze: FloatArray
    albedo: FloatArray  # averaged over `reach` cells
    albedo_spread: FloatArray  # of a cell about that, widened since neighbours are alike
    reach: float
    explained: FloatArray  # the share of each image's fine contrast that the relief explains
    doubt: float  # the share by which the slopes' size may be off


def smoothed(values: FloatArray, reach: float) -> FloatArray:
    """A Gaussian average over the last two axes that skips NaN, and fills it from afar."""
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
    """`images` is NaN in shadow. `scale` is in cells, or None if no other data give the shape.

    `shadowed` is each image's brightness in shadow, or NaN.
    """
    seen = np.isfinite(images)
    shade = np.where(seen, np.maximum(shade, 0.01), np.nan)
    level, typical = (
        np.nansum(each, axis=(1, 2)) / np.maximum(seen.sum(axis=(1, 2)), 1) + 1e-300 for each in (images, shade)
    )
    reach = max(shade.shape[1:]) / 4 if scale is None else 0.75 * scale
    gain, haze, explained, doubt = level / typical, np.zeros(len(images)), np.ones(len(images)), 0.3

    def albedo_over(cells: float) -> FloatArray:
        lit = np.where(
            seen.any(axis=0), np.nansum((images - haze[:, None, None]) / gain[:, None, None], axis=0), np.nan
        )
        return (smoothed(lit, cells) / smoothed(np.where(np.isnan(lit), np.nan, np.nansum(shade, axis=0)), cells)).clip(
            0.02
        )

    if scale is not None:
        for _ in range(4 if len(images) > 1 else 2):
            # Many suns average out of the albedo. One does not, so there it must be broader than the relief.
            albedo = albedo_over(0.01 if len(images) > 2 else 6 * scale)
            fits = [
                _regress(image, albedo * own, 0.5 * scale, 1 - dark)
                for image, own, dark in zip(images, shade, shadowed / level, strict=True)
            ]
            share, explained, doubts = np.array(fits).T
            haze = level * (1 - share)
            gain = (level - haze) / np.maximum(
                np.nansum(albedo * shade, axis=(1, 2)) / np.maximum(seen.sum(axis=(1, 2)), 1), 1e-300
            )
            doubt = float(np.median(doubts))
    albedo = albedo_over(reach)
    if scale is None:
        return Exposure(gain, haze, albedo, np.full(albedo.shape, _UNKNOWN_ALBEDO), reach, explained, doubt)
    ratio = (images - haze[:, None, None]) / (gain[:, None, None] * albedo * typical[:, None, None])
    fine = ratio - smoothed(ratio, reach)
    # Slopes fade faster than albedo, so they explain half as much of the fine contrast as of the broad.
    purity = np.array([_sunward_share(*each) for each in zip(fine, suns, strict=True)])
    explained = np.maximum(explained / 2, purity)
    return Exposure(gain, haze, albedo, _albedo_spread(fine, explained, purity), reach, explained, doubt)


def _regress(image: FloatArray, model: FloatArray, reach: float, by_shadows: float) -> tuple[float, float, float]:
    """The share of the mean brightness that is not haze, the variance explained, and the share's relative error."""
    seen = np.isfinite(image)
    if seen.sum() < 50:
        return 1.0, 0.0, 1.0
    y, x = ((smoothed(each, reach) - smoothed(each, 6 * reach))[seen] / np.nanmean(each) for each in (image, model))
    expected, doubt = (1.0, _HAZE_SPREAD) if np.isnan(by_shadows) else (by_shadows, _SHADOWS_SPREAD)
    count, share, weight = seen.sum() / (8 * np.pi * reach**2), 1.0, np.ones(len(y))
    for _ in range(4):  # Cauchy weights, against clouds and lakes
        spread = robust_sigma(y - share * x) + 1e-9
        weight = 1 / (1 + ((y - share * x) / (3 * spread)) ** 2)
        firm = count * np.mean(weight * x * x) / spread**2
        share = (count * np.mean(weight * x * y) / spread**2 + expected / doubt**2) / (firm + 1 / doubt**2)
    fit = max(np.mean(weight * x * y), 0) ** 2 / (np.mean(weight * x * x) * np.mean(weight * y * y) + 1e-300)
    share = float(np.clip(share, 0.1, 2))
    return (share, float(fit), float(min(np.hypot((firm + 1 / doubt**2) ** -0.5 / share, _LEAST_DOUBT), 1)))


def _sunward_share(fine: FloatArray, sun: FloatArray) -> float:
    """Shading changes three times as much along the sun's direction as across it; albedo equally."""
    south, east = np.gradient(fine)
    along, across = (np.nansum(np.square(a * east - b * south)) for a, b in ((sun[0], sun[1]), (-sun[1], sun[0])))
    contrast = (along - across) / (along + across + 1e-300)
    return float(np.clip((contrast - _CHANCE_STRIPES) / (_SHADING_STRIPES - _CHANCE_STRIPES), 0, _PUREST))


def _albedo_spread(fine: FloatArray, explained: FloatArray, purity: FloatArray) -> FloatArray:
    known = np.nan_to_num(fine)
    alike = np.sum(known[..., 1:] * known[..., :-1]) + np.sum(known[:, 1:] * known[:, :-1])
    alike = float(np.clip(alike / (2 * np.sum(known**2) + 1e-300), 0, 0.9))
    local = smoothed(fine**2, 2.0).clip(0)
    usual = np.median(local, axis=(1, 2), keepdims=True)
    variance = usual + np.maximum(local - 2 * usual, 0)  # clouds and lakes stand out
    widening = ((1 + alike) / (1 - alike)) ** 1.5
    # Where all is shading, the contrast and its likeness between neighbours are the relief's own.
    share = (1 - explained) * widening ** (1 - purity / _PUREST)
    return np.sqrt(np.mean(share[:, None, None] * variance, axis=0) + 1e-6)
