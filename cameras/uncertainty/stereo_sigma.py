"""The features from which `sigma_model.py` finds the sigma of a stereo match, or of another matcher's disparity map.

Hu and Mordohai (2012) survey such features. Their radii and floors belong to the fitted coefficients, so changing one
needs a new fit.
"""

import math

import numpy as np

from surfrec._arrays import BoolArray, FloatArray, robust_sigma
from surfrec._threads import in_parallel
from surfrec.cameras.image_filters import box_mean, enlarged, local_extreme, local_range, shrink
from surfrec.cameras.mvs.disparity_estimation import DisparityMap
from surfrec.cameras.uncertainty.sigma_model import Features, log_above, model_of
from surfrec.exceptions import InputError, option
from surfrec.windows import Band, bands_of_height

_BAND_PIXELS, _BAND_MARGIN = 100_000, 8  # pixels and rows; large images are taken in bands, to save memory
_SURROUNDINGS_WIDTH = 180  # coarse pixels along the longer side. They grow with the image, as gross errors do
_BLANK_RADIUS = 24  # of those pixels
_MAX_SLANT = 0.6  # disparity per row; a larger step is an edge

# The check of another matcher's map, set by hand.
_CONFIDENT_FRACTION = 0.5  # of the camera's own matches, from the most confident, by which the map is judged
_MIN_AGREEMENT = 0.5  # the fraction of the confident matches that a correct map agrees with
_TOLERANCE, _RELATIVE_TOLERANCE = 1, 0.03  # they agree within these pixels plus this fraction of the disparity


def match_sigma(refined: DisparityMap, grey: FloatArray, row_error: float) -> FloatArray:
    """Return the sigma of each pixel's disparity. `row_error` is the typical vertical parallax, in pixels too."""
    features, model = MatchFeatures(refined, grey, row_error), model_of("stereo")
    height = max(math.ceil(len(grey) / math.ceil(grey.size / _BAND_PIXELS)), 8 * _BAND_MARGIN)
    bands = bands_of_height(len(grey), height)
    return np.concatenate(in_parallel(lambda band: model.sigma(features.in_rows(band.core)), bands))


class MatchFeatures:
    """The features close to each pixel, and those of its wider surroundings, which are found at a low resolution."""

    def __init__(self, refined: DisparityMap, grey: FloatArray, row_error: float) -> None:
        self._refined, self._grey = refined, grey
        self._factor = min(max(round(max(grey.shape) / _SURROUNDINGS_WIDTH), 2), min(grey.shape) // 2)
        self._surroundings = _of_surroundings(refined, grey, row_error, self._factor)

    def in_rows(self, rows: slice) -> Features:
        band = Band.around(rows, _BAND_MARGIN, len(self._grey))
        refined = DisparityMap(*(raster[band.window] for raster in self._refined))
        parts = []
        for close, around in zip(_close_by(refined, self._grey[band.window]), self._surroundings, strict=True):
            part = {name: np.asarray(raster)[band.inner] for name, raster in close.items()}
            parts.append(part | {name: self._at_full_size(value, rows) for name, value in around.items()})
        return Features(*parts)

    def _at_full_size(self, value: FloatArray | float, rows: slice) -> FloatArray | float:
        return enlarged(value, self._factor, self._grey.shape, rows) if isinstance(value, np.ndarray) else value


def _close_by(refined: DisparityMap, grey: FloatArray) -> Features:
    disparity = refined.disparity
    causes = {
        "step": local_range(disparity, 1),
        "nearer": local_extreme(disparity, 4, np.maximum) - disparity,  # a surface whose edge may lie further out
        "farther": disparity - local_extreme(disparity, 4, np.minimum),  # one over which this may have been fattened
        "spread": refined.spread,
        "level_change": box_mean(refined.level_change, 3),
    }
    confidence = {
        "unseen": np.arange(grey.shape[1], dtype=np.float32) < disparity + 2,  # beyond the other image
        "failed": box_mean((~refined.valid).astype(np.float32), 2),
        "measured": refined.measured,
        "contrast": log_above(local_range(grey, 1), 1),
        "weight": log_above(box_mean(refined.weights, 3), 0.03),
        "scatter": log_above(box_mean(np.minimum(np.abs(refined.best - disparity), 4), 3), 0.05),
    }
    return Features(causes, confidence | {name: log_above(size, 0.1) for name, size in causes.items()})


def _of_surroundings(refined: DisparityMap, grey: FloatArray, row_error: float, factor: int) -> Features:
    from scipy.ndimage import distance_transform_cdt

    def around(values: np.ndarray, radius: int) -> FloatArray:
        return box_mean(shrink(values.astype(np.float32, copy=False), factor), radius)

    failed, disparity = 1 - shrink(refined.valid.astype(np.float32), factor), shrink(refined.disparity, factor)
    farthest, nearest = np.percentile(disparity, [2, 98]).tolist()
    weight, contrast = around(refined.weights, 1), local_range(shrink(grey, factor), 1)
    blank = 1 / (1 + (weight / 0.35) ** 4) / (1 + (contrast / 8) ** 2)
    blank_around = box_mean(blank, _BLANK_RADIUS) + 0.01

    def over_blanks(values: FloatArray) -> FloatArray:
        return box_mean(blank * values, _BLANK_RADIUS) / blank_around

    sizes = {  # a blank wall shows no edge, so a step or a spread of disparities on it puts all of it in doubt
        "steps_on_blank": blank * np.sqrt(over_blanks(local_range(disparity, 1) ** 2).clip(0)),
        "spread_on_blank": blank * np.sqrt((over_blanks(disparity**2) - over_blanks(disparity) ** 2).clip(0)),
        "nearer_around": local_extreme(disparity, 4, np.maximum) - disparity,
        "farther_around": disparity - local_extreme(disparity, 4, np.minimum),
        "scatter_around": around(np.abs(refined.best - refined.disparity), 3),
    }
    slant = np.abs(box_mean((np.gradient(disparity, axis=0) / factor).clip(-_MAX_SLANT, _MAX_SLANT), 4))
    causes = {"subpixel": 1.0, "slant": slant, "range": nearest - farthest, "behind": (nearest - disparity).clip(0)}
    confidence: dict[str, FloatArray | float] = {
        "blank": blank,
        "blank_around": box_mean(blank, _BLANK_RADIUS // 2),
        "failed_around": box_mean(failed, 5),
        "measured_around": around(refined.measured, 2),
        "gap_width": log_above(factor * distance_transform_cdt(failed > 0.7).astype(np.float32), 1),
        "uniqueness": around(refined.margin, 2),
        "weight_around": log_above(around(refined.weights, 4), 0.03),
        "curvature": log_above(box_mean(np.abs(disparity - box_mean(disparity, 1)), 2), 0.02),
        "slant": log_above(slant, 0.02),
        "brightness": log_above(around(grey, 1) - grey.min(), 5),
        "glare": around(grey >= grey.max() - 0.02 * np.ptp(grey), 1),
        "row_error": math.log(row_error + 0.05),  # a rig that is off across the rows is also off along them
    }
    return Features(causes | sizes, confidence | {name: log_above(size, 0.3) for name, size in sizes.items()})


def external_sigma(given: FloatArray, own: FloatArray, valid: BoolArray, sigma: FloatArray, name: str) -> FloatArray:
    """Return the sigma of another matcher's `given` map, from its differences to the camera's `own` match."""
    both = valid & np.isfinite(given)
    if not both.any():
        raise InputError(f"{name}: the disparity map is empty wherever the images match. Is it the right file?")
    confident = both & (sigma <= np.quantile(sigma[both], _CONFIDENT_FRACTION))
    _require_fit(given[confident], own[confident], name)
    return model_of("disparity_map").sigma(external_features(np.nan_to_num(given - own), sigma, confident))


def external_features(difference: FloatArray, sigma: FloatArray, confident: BoolArray) -> Features:
    causes = {
        "usual_difference": robust_sigma(difference[confident]),
        "own_sigma": sigma,  # since what is hard for one matcher is hard for all
        "difference_nearby": np.sqrt(box_mean(np.minimum(difference**2, 4 * sigma**2), 3).clip(0)),
        "excess_difference": np.sqrt((difference**2 - sigma**2).clip(0)),
    }
    return Features(causes, {})


def _require_fit(given: FloatArray, own: FloatArray, name: str) -> None:
    def agreement(values: FloatArray) -> float:
        return float(np.mean(np.abs(values - own) < _TOLERANCE + _RELATIVE_TOLERANCE * np.abs(own)))

    if agreement(given) >= _MIN_AGREEMENT:
        return
    factor = float(np.median(own[given != 0] / given[given != 0])) if given.any() else 1.0
    slope, intercept = np.polyfit(given, own, 1) if np.ptp(given) else (0.0, np.inf)
    if agreement(factor * given) >= _MIN_AGREEMENT:
        remedy = (
            f"It fits them once it is multiplied by {factor:.4g}: pass "
            f"{option('disparity_scale', float(f'{factor:.4g}'))}"
        )
    elif agreement(slope * given + intercept) >= _MIN_AGREEMENT:
        remedy = f"It fits only as {slope:.4g} times itself plus {intercept:.4g}, as a relative depth does. Save pixels"
    else:
        remedy = "It must be the left view's, in pixels, and made from the rectified pair"
    raise InputError(
        f"{name}: the disparity map agrees with {agreement(given):.0%} of the images' confident matches. {remedy}."
    )
