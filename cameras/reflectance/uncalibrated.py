"""Lights from the images alone.

A matte subject's brightness is a matrix of rank 3: normals times lights. That fixes both up to one 3×3 matrix
(Hayakawa 1994). Normals must integrate, which leaves three numbers of it: a tilt and the depth of the relief
(Belhumeur et al. 1999). Those are chosen so that the lamps are most alike and the albedo follows the shape least.
"""

from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.cameras.image_filters import as_raster
from surfrec.cameras.reflectance.brdf import curvature_of
from surfrec.cameras.reflectance.normal_fields import misfit_of_axes, turns_of, unit_normals
from surfrec.grid import Grid

_SAMPLE, _ROUNDS = 3000, 10
_SHADOW = 0.15  # of a pixel's bright values
_NEIGHBOURS = 0.015  # of the subject's width: how far apart two albedos are compared
_ALBEDO_WORTH = 30.0  # independent measurements
# The sigmas of the subject's tilt along x and y and of the log of its depth: before the images, and at least.
_PRIOR, _LEAST = np.array([0.4, 0.4, 1.0]), np.array([0.05, 0.05, 0.12])


class Factored(NamedTuple):
    """Lights up to one 3×3 matrix. `clarity` is how far their third dimension stands out of the misfit."""

    lights: FloatArray
    clarity: float


class GuessedLights(NamedTuple):
    """`vectors` are as long as the lamps are strong, and `distortions` are one sigma each of what stays open."""

    vectors: FloatArray
    distortions: FloatArray

    def inverted(self) -> "GuessedLights":
        """Return the lights that give the same images of the relief turned inside out."""
        signs = np.array([-1, -1, 1])
        return GuessedLights(self.vectors * signs, self.distortions * np.outer(signs, signs))


def factor(brightness: FloatArray) -> Factored:
    """`brightness` is (pixels, lamps), with NaN where it is saturated."""
    values = brightness[:: len(brightness) // _SAMPLE + 1].astype(float)
    bright = np.percentile(np.nan_to_num(values), 80, axis=1, keepdims=True)
    values = (values / (bright + 1e-30))[bright[:, 0] > 0.2 * np.median(bright)]
    lights = np.linalg.svd(np.nan_to_num(values, nan=1).clip(0, 1.5), full_matrices=False)[2][:3].T
    weights = is_lit = 1.0 * (values > _SHADOW)
    values = np.nan_to_num(values)
    for _ in range(_ROUNDS):
        scaled = _weighted_fit(lights, values, weights)
        scaled *= (np.linalg.norm(scaled, axis=1) < 3 * np.median(np.linalg.norm(scaled, axis=1)))[:, None]
        lights = np.linalg.qr(_weighted_fit(scaled, values.T, weights.T))[0]
        residuals = values - _weighted_fit(lights, values, weights) @ lights.T
        sigma = robust_sigma(residuals[is_lit > 0]) + 1e-3
        weights = is_lit / (1 + (residuals / (2 * sigma)) ** 2)
    weakest = np.linalg.svd((values - residuals) * is_lit.all(axis=1, keepdims=True).clip(0.1), compute_uv=False)[2]
    return Factored(lights, float(weakest / len(values) ** 0.5 / sigma))


def guess_lights(brightness: FloatArray, factored: Factored, grid: Grid) -> GuessedLights:
    """`brightness` is that of the cells inside the grid. The relief may come out inverted."""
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
        unlike_lamps = (len(lights) - 1) / 2 * np.log(np.var(powers) + 0.02**2)
        unlike_albedos = _ALBEDO_WORTH * np.log(np.mean(np.sqrt(np.abs(np.diff(albedos)))) ** 2 + 1e-3)
        return float(unlike_lamps + unlike_albedos + np.sum((shape / _PRIOR) ** 2) / 2)

    # A cost of ratios also falls where all normals or all lights collapse into one, so the search starts in between.
    shape = minimize(cost, np.zeros(3), method="Nelder-Mead", options={"initial_simplex": 0.1 * np.eye(4, 3)}).x
    curvatures, ways = np.linalg.eigh(curvature_of(cost, shape, _LEAST) * np.outer(_PRIOR, _PRIOR))
    moves = np.vstack([(ways / np.sqrt(np.maximum(curvatures, 1))).T * _PRIOR, np.diag(_LEAST)])
    undone = np.linalg.inv(_bas_relief(shape))
    vectors = lights @ undone
    distortions = np.array([_bas_relief(shape + move) @ undone - np.eye(3) for move in moves])
    return GuessedLights(vectors / np.median(np.linalg.norm(vectors, axis=1)), distortions)


def outward_share(brightness: FloatArray, lights: FloatArray, grid: Grid) -> float:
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
    bright = np.percentile(values, 80, axis=1, keepdims=True) + 1e-30
    weights = is_lit = 1.0 * (values > _SHADOW * bright)
    for _ in range(4):
        scaled = _weighted_fit(lights, values, weights)
        weights = is_lit / (1 + ((values - scaled @ lights.T) / (0.05 * bright)) ** 2)
    return scaled


def _integrable(scaled: FloatArray, grid: Grid) -> FloatArray:
    """Return a matrix that makes these the normals of a surface which faces the camera and has moderate slopes."""
    directions = np.nan_to_num(unit_normals(scaled))
    whitening = np.linalg.inv(np.linalg.cholesky(directions.T @ directions + 1e-12 * np.eye(3)))
    turns = turns_of(as_raster(unit_normals(scaled @ whitening.T), grid.inside))
    weights = np.ones(len(turns))
    for _ in range(6):
        right, up = misfit_of_axes(turns * weights[:, None])[1][0]
        misfits = turns @ np.append(right, up)
        weights = (1 + (misfits / (robust_sigma(misfits) + 1e-30)) ** 2) ** -0.5
    toward = np.cross(right, up)
    matrix = np.array([np.cross(up, toward), np.cross(toward, right), toward]) @ whitening
    normals = scaled @ matrix.T
    slopes = normals[:, :2] / np.where(normals[:, 2:] == 0, np.nan, normals[:, 2:])
    middle = np.nanmedian(slopes, axis=0)
    depth = 0.5 / np.nanmedian(np.linalg.norm(slopes - middle, axis=1))
    return np.sign(np.median(normals[:, 2])) * _bas_relief(np.append(-depth * middle, np.log(depth))) @ matrix


def _bas_relief(shape: FloatArray) -> FloatArray:
    """Return what a change of tilt and of the relief's log depth does to normals."""
    return np.array([[np.exp(shape[2]), 0, shape[0]], [0, np.exp(shape[2]), shape[1]], [0, 0, 1]])
