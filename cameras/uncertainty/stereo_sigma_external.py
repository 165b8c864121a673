"""A disparity map from another matcher: check it against the images, and give it a sigma."""

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec.cameras.image_filters import box_mean
from surfrec.exceptions import InputError

_SURE = 0.5  # the share of the camera's own matches, from the surest, by which a map is judged
_FITS = 0.5  # the share of those that a right map agrees with
_SHARE_OF_OWN = (
    0.5  # of the own sigma. What is hard for one matcher is hard for all, but agreement counts for something
)
_BLAME = 0.6  # of a difference that the own sigma does not explain, so that the 95% interval just reaches over it


def judged(given: FloatArray, own: FloatArray, valid: BoolArray, sigma: FloatArray, name: str) -> FloatArray:
    """Return the sigma of the `given` map. The camera's `own` match is what the images say."""
    both = valid & np.isfinite(given)
    if not both.any():
        raise InputError(f"{name}: the disparity map is empty wherever the images match. Is it the right file?")
    sure = both & (sigma <= np.quantile(sigma[both], _SURE))
    _require_fit(given[sure], own[sure], name)
    difference = np.nan_to_num(given - own)
    unexplained = (difference**2 - sigma**2).clip(0)
    nearby = box_mean(np.minimum(difference**2, 4 * sigma**2), 3).clip(0)
    variance = (
        robust_sigma(difference[sure]) ** 2 / 2 + (_SHARE_OF_OWN * sigma) ** 2 + nearby / 4 + _BLAME**2 * unexplained
    )
    return np.sqrt(variance)


def _require_fit(given: FloatArray, own: FloatArray, name: str) -> None:
    def agreement(values: FloatArray) -> float:
        return float(np.mean(np.abs(values - own) < 1 + 0.03 * np.abs(own)))

    if agreement(given) >= _FITS:
        return
    factor = float(np.median(own[given != 0] / given[given != 0])) if given.any() else 1.0
    slope, intercept = np.polyfit(given, own, 1) if np.ptp(given) else (0.0, np.inf)
    if agreement(factor * given) >= _FITS:
        remedy = f"It fits them once it is multiplied by {factor:.4g}: pass --disparity-scale {factor:.4g}"
    elif agreement(slope * given + intercept) >= _FITS:
        remedy = f"It fits only as {slope:.4g} times itself plus {intercept:.4g}, as a relative depth does. Save pixels"
    else:
        remedy = "It must be the left view's, in pixels, and made from the rectified pair"
    raise InputError(
        f"{name}: the disparity map agrees with {agreement(given):.0%} of the images' sure matches. {remedy}."
    )
