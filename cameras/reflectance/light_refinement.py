"""Self-calibration of the lamps: each one's power and direction is corrected from the images themselves.

Every pixel's normal and albedo are unknown too. The Schur complement eliminates them, which leaves three unknowns for
each lamp.

One error leaves no residual: a 3×3 matrix that acts on all lamps, and its inverse on all normals. It is taken to be as
large as the errors that did show. Most such matrices make the normals non-integrable, and so can be found after all.
The generalized bas-relief transforms cannot (Belhumeur et al. 1999).
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray, robust_sigma
from surfrec.cameras.reflectance.brdf import Material, fit_pixels
from surfrec.cameras.reflectance.lights import Lamps
from surfrec.cameras.reflectance.normal_fields import normal_derivatives
from surfrec.grid import Grid

# Set by hand.
LAMP_ERRORS = np.array([0.05, 0.025, 0.025])  # prior sigmas of a lamp's log power, and of its two angles in radians
LAMPS_TO_REFINE = 6  # at least
_ROUNDS, _FREE_ROUNDS = 4, 2  # in all, and before broad patterns in the residuals are blamed on the material
_OUTLIER = 2.5  # sigmas, at which a residual counts half
_WELL_LIT = 0.15  # the cosine of the incidence; nearer the shadow, Lambert's law fails
_MIN_ALBEDO = 0.2  # of the median; darker pixels are left out
_REGIONS = 4  # along each side of the view, within which the residuals' correlation is measured
_TRENDS = 20.0  # times the residuals' broad patterns: the trend across the lamps that a wrong material may feign
_STEP = 1e-4  # radians, for finite differences

# The matrix that leaves no residual, set by hand.
_MIN_CURVED_PIXELS = 500  # for integrability to be used
_WORTH = 50  # independent measurements that a curl is worth, if it is as large as the normals' curvature
# However faint it is, some of it comes from sampling and from the model, and does not average away. On a smooth relief
# some matrices hardly change the curl, and would be made large to explain that.
_MAX_WORTH, _SAMPLING_CURL = 300, 0.03  # measurements, and the fraction of the curvature
_MIN_LAMP_ERROR = 0.1  # of `LAMP_ERRORS`


def refine_lamps(
    given: Lamps, lamps: Lamps, brightness: FloatArray, grid: Grid, cells: IntArray, material: Material
) -> Lamps:
    """Refine `lamps` by Gauss-Newton, with the `given` ones as the prior. `brightness` is (cells, lamps)."""
    sideways = sideways_of(given.directions)
    angles = np.einsum("lai,li->la", sideways, lamps.directions)
    changes = np.column_stack([np.log(lamps.powers / given.powers), angles])
    prior, trends = np.tile(LAMP_ERRORS, len(changes)) ** -2, _trends(given.directions)

    def changed(by: FloatArray) -> Lamps:
        directions = given.directions + np.einsum("la,lai->li", by[:, 1:], sideways)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return replace(lamps, directions=directions, powers=given.powers * np.exp(by[:, 0]))

    feigned = 0.0
    for done in range(_ROUNDS):
        lights, strengths = changed(changes).at(grid, cells)
        fit = fit_pixels(changed(changes).shine_on(brightness, grid, cells), material)

        def shading(by: FloatArray, normals: FloatArray = fit.normals) -> FloatArray:
            directions, stronger = changed(by).at(grid, cells)
            return (directions @ normals[..., None])[..., 0] * stronger

        now = shading(changes)
        jacobian = np.stack(
            [(shading(changes + _STEP * axis) - now) / _STEP / strengths for axis in np.eye(3)], axis=-1
        )
        is_usable = (now / strengths > _WELL_LIT) & (fit.albedo > _MIN_ALBEDO * np.median(fit.albedo))[:, None]
        residuals = np.where(is_usable, fit.residuals, np.nan)
        if not np.isfinite(residuals).any():
            break
        information, gradient = _without_pixels(lights, jacobian, residuals)
        inflation, patterns = _patterns_in(residuals, cells, grid)
        if done == _FREE_ROUNDS:  # patterns that remain after the lamps were fitted freely come from the material
            feigned = _TRENDS * patterns
        information, gradient = _without(feigned * trends, information / inflation, gradient / inflation)
        step = np.linalg.solve(information + np.diag(prior), gradient - prior * changes.ravel())
        changes = changes + step.reshape(changes.shape)
    return changed(changes)


def sideways_of(directions: FloatArray) -> FloatArray:
    """Return (lamps, 2, 3): two unit vectors across each direction."""
    return np.array([np.linalg.svd(each[None])[2][1:] for each in directions])


def _without_pixels(lights: FloatArray, jacobian: FloatArray, residuals: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the normal equations of the lamps' changes, as the Schur complement of each pixel's own."""
    from scipy.linalg import block_diag

    sigma = max(robust_sigma(residuals[np.isfinite(residuals)]), 1e-4)
    weights, residuals = np.nan_to_num(1 / (sigma**2 + (residuals / _OUTLIER) ** 2)), np.nan_to_num(residuals)
    weighted = weights[..., None] * lights
    root = np.linalg.cholesky(weighted.swapaxes(1, 2) @ lights + np.eye(3))
    coupling = np.linalg.solve(root, np.einsum("pli,pla->pila", weighted, jacobian).reshape(len(root), 3, -1))
    pixel_gradient = np.linalg.solve(root, np.einsum("pli,pl->pi", weighted, residuals)[..., None])
    coupling = coupling.reshape(3 * len(root), -1)
    information = block_diag(*np.einsum("pl,pla,plb->lab", weights, jacobian, jacobian)) - coupling.T @ coupling
    return information, np.einsum(
        "pl,pla->la", weights * residuals, jacobian
    ).ravel() - coupling.T @ pixel_gradient.ravel()


def _trends(directions: FloatArray) -> FloatArray:
    """Return (3 · lamps, trends): changes that vary smoothly over the rig. Real errors differ from lamp to lamp."""
    x, y, z = directions.T
    smooth = np.column_stack([np.ones(len(x)), x, y, z, x * x, x * y, y * y, x * z, y * z])
    axes = np.zeros((len(x), 3, 4))
    axes[:, 0, 0], axes[:, 1:, 1:] = 1, sideways_of(directions)
    return np.einsum("law,ls->laws", axes, smooth).reshape(3 * len(x), -1)


def _without(nuisances: FloatArray, information: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Marginalize out changes that a wrong material may feign. Each column of `nuisances` is one sigma of one."""
    coupling = information @ nuisances
    gain = np.linalg.solve(nuisances.T @ coupling + np.eye(nuisances.shape[1]), coupling.T).T
    return information - gain @ coupling.T, gradient - gain @ (nuisances.T @ gradient)


def _patterns_in(residuals: FloatArray, cells: IntArray, grid: Grid) -> tuple[float, float]:
    """Return how many residuals are worth one independent one, and the size of their broad patterns.

    Gloss and uneven beams leave such patterns, which no change of the lamps explains.
    """
    limit = _OUTLIER * robust_sigma(residuals[np.isfinite(residuals)]) + 1e-9
    residuals = np.nan_to_num(residuals).clip(-limit, limit)
    row, column = ((each - each.min()) * _REGIONS // (np.ptp(each) + 1) for each in np.divmod(cells, grid.shape[1]))
    sums = np.zeros((_REGIONS**2, residuals.shape[1]))
    np.add.at(sums, row * _REGIONS + column, residuals - residuals.mean(axis=0))
    inflation = max(float(np.sum(sums**2) / (np.sum(residuals**2) + 1e-30)), 1.0)
    return inflation, float(np.sqrt(np.mean(residuals**2) * (inflation - 1) * _REGIONS**2 / len(cells)))


def find_distortion(given: Lamps, refined: Lamps, normals: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the likeliest matrix on a raster of normals, and (9, 3, 3) independent changes of it by one sigma."""
    directions = given.directions
    parts = np.concatenate([directions[:, None], sideways_of(directions)], axis=1)  # a lamp's power and its two angles
    changes = np.einsum("laj,lj->la", parts, refined.directions * (refined.powers / given.powers)[:, None] - directions)
    parts /= (sigmas := _lamp_errors(directions, parts, changes))[:, None]
    on_lamps = np.einsum("li,laj->laij", directions, parts).reshape(-1, 9)
    precision, gradient = on_lamps.T @ on_lamps, on_lamps.T @ (changes / sigmas).ravel()

    derivatives = normal_derivatives(normals)
    if given.grid.view is None and len(derivatives) > _MIN_CURVED_PIXELS:  # in perspective the curl has further terms
        curl = derivatives[:, 0] + derivatives[:, 4]
        # The image axes in the integrability constraint become the first two rows of the matrix's cofactors.
        on_curl: FloatArray = np.zeros((len(curl), 3, 3))
        on_curl[:, :, :2] = -derivatives.reshape(-1, 2, 3).swapaxes(1, 2)
        on_curl[:, [0, 1], [0, 1]] += curl[:, None] / 2  # so that merely flattening all normals lowers no cost
        on_curl = on_curl.reshape(-1, 9)
        curvature = np.mean(derivatives[:, :2] ** 2)
        variance = robust_sigma(curl) ** 2 + _SAMPLING_CURL**2 * curvature + 1e-30
        worth = min(_WORTH * curvature / variance, _MAX_WORTH)
        weights = worth / len(curl) / (variance + curl**2 / 4)
        precision += (weights * on_curl.T) @ on_curl
        gradient -= (weights * curl) @ on_curl
    values, axes = np.linalg.eigh(precision)
    return np.eye(3) + np.linalg.solve(precision, gradient).reshape(3, 3), (axes / np.sqrt(values)).T.reshape(9, 3, 3)


def _lamp_errors(directions: FloatArray, parts: FloatArray, changes: FloatArray) -> FloatArray:
    """Return the sigmas of a lamp's power and of its two angles, from the changes that no one matrix explains."""
    if len(directions) < LAMPS_TO_REFINE:
        return LAMP_ERRORS
    vectors = np.einsum("la,laj->lj", changes, parts)
    shown = np.einsum("laj,lj->la", parts, vectors - directions @ np.linalg.lstsq(directions, vectors)[0])
    of_power, *of_angles = np.sum(shown**2, axis=0) / (len(directions) - 3)
    return np.maximum(np.sqrt([of_power, np.mean(of_angles), np.mean(of_angles)]), _MIN_LAMP_ERROR * LAMP_ERRORS)
