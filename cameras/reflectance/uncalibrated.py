"""Uncalibrated photometric stereo: the lights from the images alone.

A matte subject's brightness is a matrix of rank 3: normals times lights. Factoring it gives both up to one 3×3 matrix
(Hayakawa 1994). Integrability reduces that to the generalized bas-relief ambiguity: a tilt, and the depth of the relief
(Belhumeur et al. 1999). Those are chosen so that the lamps are most equal in power, and the albedo depends least on the
shape.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.cameras.image_filters import as_raster
from surfrec.cameras.reflectance.brdf import hessian_of
from surfrec.cameras.reflectance.normal_fields import misfit_of_axes, normal_derivatives, unit_normals
from surfrec.cameras.robust import cauchy_weights, reweighted_fit
from surfrec.grid import Grid

# The factorization, set by hand.
_SAMPLE = 3000  # pixels
_ROUNDS, _NORMAL_ROUNDS, _AXES_ROUNDS = 10, 4, 6  # of reweighting: for the factors, each normal, and integrability
_BRIGHT_PERCENTILE = 80  # of a pixel's values, to which the next three are relative
_SHADOW = 0.15  # a value below this fraction of the pixel's bright one is a shadow, and is left out
_HIGHLIGHT = 1.5  # at which values are clipped for the first factorization
_NORMAL_TOLERANCE = 0.05  # the residual at which a value counts half in its pixel's normal
_MIN_BRIGHTNESS, _MAX_ALBEDO = 0.2, 3  # times the median pixel's, beyond which a pixel is left out
_OUTLIER = 2  # sigmas, at which a residual counts half
_SHADOWED_WEIGHT = 0.1  # of a pixel that is not lit in every image, in judging the rank

# The choice of the bas-relief transform, set by hand.
_NEIGHBOURS = 0.015  # of the subject's width: how far apart two albedos are compared
_ALBEDO_WORTH = 30.0  # independent measurements
_MIN_POWER_SPREAD = 0.02  # of the lamps' log powers
_USUAL_SLOPE = 0.5  # rise over run: the relief from which the search starts
# The sigmas of the tilt along x and y and of the log of the depth: before the images, and at least after them.
_PRIOR, _MIN_SIGMA = np.array([0.4, 0.4, 1.0]), np.array([0.05, 0.05, 0.12])


class Factored(NamedTuple):
    """Lights up to one 3×3 matrix. `clarity` is the third singular value over the residuals' sigma."""

    lights: FloatArray
    clarity: float


class GuessedLights(NamedTuple):
    """Estimated lights.

    `vectors` are as long as the lamps are strong, and `distortions` are one sigma of each ambiguity.
    """

    vectors: FloatArray
    distortions: FloatArray

    def inverted(self) -> "GuessedLights":
        """Return the lights that give the same images of the relief turned inside out."""
        signs = np.array([-1, -1, 1])
        return GuessedLights(self.vectors * signs, self.distortions * np.outer(signs, signs))


def factor(brightness: FloatArray) -> Factored:
    """Factor (pixels, lamps) at rank 3, by robust alternating least squares. Saturated values are NaN."""
    values = brightness[:: len(brightness) // _SAMPLE + 1].astype(float)
    bright = np.percentile(np.nan_to_num(values), _BRIGHT_PERCENTILE, axis=1, keepdims=True)
    values = (values / (bright + 1e-30))[bright[:, 0] > _MIN_BRIGHTNESS * np.median(bright)]
    lights = np.linalg.svd(np.nan_to_num(values, nan=1).clip(0, _HIGHLIGHT), full_matrices=False)[2][:3].T
    is_lit, values = 1.0 * (values > _SHADOW), np.nan_to_num(values)

    def solve(weights: FloatArray) -> tuple[FloatArray, float]:
        """Improve the lights, and return the residuals with their sigma."""
        nonlocal lights
        scaled = _weighted_fit(lights, values, weights)
        albedo = np.linalg.norm(scaled, axis=1)
        scaled *= (albedo < _MAX_ALBEDO * np.median(albedo))[:, None]
        lights = np.linalg.qr(_weighted_fit(scaled, values.T, weights.T))[0]
        residuals = values - _weighted_fit(lights, values, weights) @ lights.T
        return residuals, robust_sigma(residuals[is_lit > 0]) + 1e-3

    def reweigh(fit: tuple[FloatArray, float]) -> FloatArray:
        return is_lit * cauchy_weights(fit[0], _OUTLIER * fit[1])

    (residuals, sigma), _ = reweighted_fit(solve, reweigh, is_lit, _ROUNDS)
    fitted = (values - residuals) * is_lit.all(axis=1, keepdims=True).clip(_SHADOWED_WEIGHT)
    return Factored(lights, float(np.linalg.svd(fitted, compute_uv=False)[2] / len(values) ** 0.5 / sigma))


def guess_lights(brightness: FloatArray, factored: Factored, grid: Grid) -> GuessedLights:
    """Resolve the factorization's ambiguity, all but the relief's sign. `brightness` is that of the cells inside."""
    from scipy.optimize import minimize

    scaled = _scaled_normals(brightness, factored.lights)
    to_surface = _integrable(scaled, grid)
    scaled, lights = scaled @ to_surface.T, factored.lights @ np.linalg.inv(to_surface)
    raster = as_raster(scaled, grid.inside)
    reach = max(round(_NEIGHBOURS * len(scaled) ** 0.5), 1)
    pairs = np.concatenate(
        [np.stack([each[reach:], each[:-reach]], 2).reshape(-1, 2, 3) for each in (raster, raster.swapaxes(0, 1))]
    )
    pairs = pairs[(pairs[..., 2] > 0).all(axis=1)]
    pairs = pairs[:: len(pairs) // (3 * _SAMPLE) + 1]

    def cost(shape: FloatArray) -> float:
        relief = _bas_relief(shape)
        powers = np.log(np.linalg.norm(lights @ np.linalg.inv(relief), axis=1))
        albedos = np.log(np.linalg.norm(pairs @ relief.T, axis=2))
        unlike_lamps = (len(lights) - 1) / 2 * np.log(np.var(powers) + _MIN_POWER_SPREAD**2)
        unlike_albedos = _ALBEDO_WORTH * np.log(np.mean(np.sqrt(np.abs(np.diff(albedos)))) ** 2 + 1e-3)
        return float(unlike_lamps + unlike_albedos + np.sum((shape / _PRIOR) ** 2) / 2)

    # The cost also falls where all normals or all lights collapse into one, so the search starts between those.
    shape = minimize(cost, np.zeros(3), method="Nelder-Mead", options={"initial_simplex": 0.1 * np.eye(4, 3)}).x
    curvatures, axes = np.linalg.eigh(hessian_of(cost, shape, _MIN_SIGMA) * np.outer(_PRIOR, _PRIOR))
    moves = np.vstack([(axes / np.sqrt(np.maximum(curvatures, 1))).T * _PRIOR, np.diag(_MIN_SIGMA)])
    undone = np.linalg.inv(_bas_relief(shape))
    vectors = lights @ undone
    distortions = np.array([_bas_relief(shape + move) @ undone - np.eye(3) for move in moves])
    return GuessedLights(vectors / np.median(np.linalg.norm(vectors, axis=1)), distortions)


def convexity(brightness: FloatArray, lights: FloatArray, grid: Grid) -> float:
    """Return up to 1 if these lights make the subject bulge toward the camera, and down to −1 if it is hollow."""
    from scipy.ndimage import distance_transform_edt

    normals = unit_normals(_scaled_normals(brightness, lights))[:, :2]
    down, right = np.gradient(distance_transform_edt(np.pad(grid.inside, 1)))
    outward = np.dstack([-right, down])[1:-1, 1:-1][grid.inside]
    normals = np.nan_to_num(normals - np.nanmean(normals, axis=0))
    return float(np.sum(normals * outward) / (np.linalg.norm(normals) * np.linalg.norm(outward) + 1e-30))


def _weighted_fit(design: FloatArray, values: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the three factors on the columns of `design` that best give each row of `values`."""
    products = ((weights + 1e-3) @ (design[:, :, None] * design[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
    return np.linalg.solve(products + 1e-12 * np.eye(3), (((weights + 1e-3) * values) @ design)[..., None])[..., 0]


def _scaled_normals(brightness: FloatArray, lights: FloatArray) -> FloatArray:
    """Return each pixel's normal times its albedo, without heeding shadows and highlights."""
    values = np.nan_to_num(brightness).astype(float)
    bright = np.percentile(values, _BRIGHT_PERCENTILE, axis=1, keepdims=True) + 1e-30
    is_lit = 1.0 * (values > _SHADOW * bright)

    def reweigh(scaled: FloatArray) -> FloatArray:
        return is_lit * cauchy_weights(values - scaled @ lights.T, _NORMAL_TOLERANCE * bright)

    return reweighted_fit(partial(_weighted_fit, lights, values), reweigh, is_lit, _NORMAL_ROUNDS)[0]


def _integrable(scaled: FloatArray, grid: Grid) -> FloatArray:
    """Return a matrix that makes these the normals of a surface which faces the camera and has moderate slopes."""
    directions = np.nan_to_num(unit_normals(scaled))
    whitening = np.linalg.inv(np.linalg.cholesky(directions.T @ directions + 1e-12 * np.eye(3)))
    derivatives = normal_derivatives(as_raster(unit_normals(scaled @ whitening.T), grid.inside))

    def solve(weights: FloatArray) -> FloatArray:
        return misfit_of_axes(derivatives * np.sqrt(weights)[:, None])[1][0]

    def reweigh(axes: FloatArray) -> FloatArray:
        curl = derivatives @ axes.ravel()
        return cauchy_weights(curl, robust_sigma(curl) + 1e-30)

    right, up = reweighted_fit(solve, reweigh, np.ones(len(derivatives)), _AXES_ROUNDS)[0]
    toward = np.cross(right, up)
    matrix = np.array([np.cross(up, toward), np.cross(toward, right), toward]) @ whitening
    normals = scaled @ matrix.T
    slopes = normals[:, :2] / np.where(normals[:, 2:] == 0, np.nan, normals[:, 2:])
    middle = np.nanmedian(slopes, axis=0)
    depth = _USUAL_SLOPE / np.nanmedian(np.linalg.norm(slopes - middle, axis=1))
    return np.sign(np.median(normals[:, 2])) * _bas_relief(np.append(-depth * middle, np.log(depth))) @ matrix


def _bas_relief(shape: FloatArray) -> FloatArray:
    """Return what a change of tilt and of the relief's log depth does to normals."""
    return np.array([[np.exp(shape[2]), 0, shape[0]], [0, np.exp(shape[2]), shape[1]], [0, 0, 1]])
