"""Correct each lamp's power and direction from the images themselves.

Every pixel's normal and albedo are unknown too. They are eliminated, which leaves three unknowns for each lamp.

The lamps' errors that leave no residual: one matrix acts on all lamps, and its inverse on the normals.

They are as large as the errors that did show. Most such matrices leave normals that no surface has, and so can be
found after all. A tilt and the depth of the relief cannot (Belhumeur et al. 1999).
"""

from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray, IntArray, robust_sigma
from surfrec.cameras.reflectance.brdf import Material, fit_pixels
from surfrec.cameras.reflectance.lights import Lamps
from surfrec.cameras.reflectance.normal_fields import turns_of
from surfrec.grid import Grid

LAMP_ERRORS = np.array([0.05, 0.025, 0.025])  # sigmas of a lamp's log power, and of its two turns in radians
LAMPS_TO_REFINE = 6
_ROUNDS, _FREE_ROUNDS = 4, 2
_OUTLIER = 2.5  # sigmas, at which a residual counts half
_WELL_LIT = 0.15  # the cosine of the incidence; nearer the shadow, Lambert's law fails
_REGIONS = 4  # along each side of the view. Residuals that are alike within one count as one
_TRENDS = 20.0  # times the broad patterns in the residuals: how far a wrong material may feign a trend in the lamps
_STEP = 1e-4  # radians, for derivatives

_FEWEST = 500  # pixels on curved ground
# Independent measurements of a curl that is as large as the normals' turning. A smaller one has less of a pattern.
_WORTH = 50
_LEAST = 0.1  # of the usual errors


def refine_lamps(
    given: Lamps, lamps: Lamps, brightness: FloatArray, grid: Grid, cells: IntArray, material: Material
) -> Lamps:
    """Go on from `lamps`, with the `given` ones as the prior. `brightness` is (cells, lamps)."""
    sideways = sideways_of(given.directions)
    turns = np.einsum("lai,li->la", sideways, lamps.directions)
    changes = np.column_stack([np.log(lamps.powers / given.powers), turns])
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
        slopes = np.stack([(shading(changes + _STEP * way) - now) / _STEP / strengths for way in np.eye(3)], axis=-1)
        is_usable = (now / strengths > _WELL_LIT) & (fit.albedo > 0.2 * np.median(fit.albedo))[:, None]
        residuals = np.where(is_usable, fit.residuals, np.nan)
        if not np.isfinite(residuals).any():
            break
        information, pull = _without_pixels(lights, slopes, residuals)
        sharing, patterns = _patterns_in(residuals, cells, grid)
        if done == _FREE_ROUNDS:  # what stays once the lamps have had their way is the material's fault
            feigned = _TRENDS * patterns
        information, pull = _without(feigned * trends, information / sharing, pull / sharing)
        step = np.linalg.solve(information + np.diag(prior), pull - prior * changes.ravel())
        changes = changes + step.reshape(changes.shape)
    return changed(changes)


def sideways_of(directions: FloatArray) -> FloatArray:
    """Return (lamps, 2, 3): two unit vectors across each direction."""
    return np.array([np.linalg.svd(each[None])[2][1:] for each in directions])


def _without_pixels(lights: FloatArray, slopes: FloatArray, residuals: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the normal equations of the lamps' changes, as the Schur complement of each pixel's own."""
    from scipy.linalg import block_diag

    sigma = max(robust_sigma(residuals[np.isfinite(residuals)]), 1e-4)
    weights, residuals = np.nan_to_num(1 / (sigma**2 + (residuals / _OUTLIER) ** 2)), np.nan_to_num(residuals)
    weighted = weights[..., None] * lights
    root = np.linalg.cholesky(weighted.swapaxes(1, 2) @ lights + np.eye(3))
    coupling = np.linalg.solve(root, np.einsum("pli,pla->pila", weighted, slopes).reshape(len(root), 3, -1))
    own_pull = np.linalg.solve(root, np.einsum("pli,pl->pi", weighted, residuals)[..., None])
    coupling = coupling.reshape(3 * len(root), -1)
    information = block_diag(*np.einsum("pl,pla,plb->lab", weights, slopes, slopes)) - coupling.T @ coupling
    return information, np.einsum("pl,pla->la", weights * residuals, slopes).ravel() - coupling.T @ own_pull.ravel()


def _trends(directions: FloatArray) -> FloatArray:
    """Return (3 · lamps, trends): changes that vary smoothly over the rig. Real errors differ from lamp to lamp."""
    x, y, z = directions.T
    smooth = np.column_stack([np.ones(len(x)), x, y, z, x * x, x * y, y * y, x * z, y * z])
    ways = np.zeros((len(x), 3, 4))
    ways[:, 0, 0], ways[:, 1:, 1:] = 1, sideways_of(directions)
    return np.einsum("law,ls->laws", ways, smooth).reshape(3 * len(x), -1)


def _without(nuisances: FloatArray, information: FloatArray, pull: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Eliminate changes that the data may feign. Each column is one sigma of one."""
    coupling = information @ nuisances
    gain = np.linalg.solve(nuisances.T @ coupling + np.eye(nuisances.shape[1]), coupling.T).T
    return information - gain @ coupling.T, pull - gain @ (nuisances.T @ pull)


def _patterns_in(residuals: FloatArray, cells: IntArray, grid: Grid) -> tuple[float, float]:
    """Return how many residuals are worth one, and the size of what they share.

    Gloss and uneven beams leave broad patterns that no lamp explains.
    """
    limit = _OUTLIER * robust_sigma(residuals[np.isfinite(residuals)]) + 1e-9
    residuals = np.nan_to_num(residuals).clip(-limit, limit)
    row, column = ((each - each.min()) * _REGIONS // (np.ptp(each) + 1) for each in np.divmod(cells, grid.shape[1]))
    sums = np.zeros((_REGIONS**2, residuals.shape[1]))
    np.add.at(sums, row * _REGIONS + column, residuals - residuals.mean(axis=0))
    sharing = max(float(np.sum(sums**2) / (np.sum(residuals**2) + 1e-30)), 1.0)
    return sharing, float(np.sqrt(np.mean(residuals**2) * (sharing - 1) * _REGIONS**2 / len(cells)))


def find_distortion(given: Lamps, refined: Lamps, normals: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the likeliest matrix on a raster of normals, and (9, 3, 3) independent changes of it by one sigma."""
    directions = given.directions
    parts = np.concatenate([directions[:, None], sideways_of(directions)], axis=1)  # a lamp's power and two turns
    changes = np.einsum("laj,lj->la", parts, refined.directions * (refined.powers / given.powers)[:, None] - directions)
    parts /= (sigmas := _lamp_errors(directions, parts, changes))[:, None]
    on_lamps = np.einsum("li,laj->laij", directions, parts).reshape(-1, 9)
    precision, pull = on_lamps.T @ on_lamps, on_lamps.T @ (changes / sigmas).ravel()

    turns = turns_of(normals)
    if given.grid.view is None and len(turns) > _FEWEST:  # in perspective the curl has further terms
        curl = turns[:, 0] + turns[:, 4]
        # The axes of `turns_of` become the first two rows of the matrix's cofactors.
        on_curl: FloatArray = np.zeros((len(turns), 3, 3))
        on_curl[:, :, :2] = -turns.reshape(-1, 2, 3).swapaxes(1, 2)
        on_curl[:, [0, 1], [0, 1]] += curl[:, None] / 2  # so that flattening all normals earns nothing
        on_curl = on_curl.reshape(-1, 9)
        variance = robust_sigma(curl) ** 2 + 1e-30
        worth = min(_WORTH * np.mean(turns[:, :2] ** 2) / variance, len(turns))
        weights = worth / len(turns) / (variance + curl**2 / 4)
        precision += (weights * on_curl.T) @ on_curl
        pull -= (weights * curl) @ on_curl
    values, ways = np.linalg.eigh(precision)
    return np.eye(3) + np.linalg.solve(precision, pull).reshape(3, 3), (ways / np.sqrt(values)).T.reshape(9, 3, 3)


def _lamp_errors(directions: FloatArray, parts: FloatArray, changes: FloatArray) -> FloatArray:
    """Return the sigmas of a lamp's power and of its two turns, from the changes that no matrix makes."""
    if len(directions) < LAMPS_TO_REFINE:
        return LAMP_ERRORS
    vectors = np.einsum("la,laj->lj", changes, parts)
    shown = np.einsum("laj,lj->la", parts, vectors - directions @ np.linalg.lstsq(directions, vectors)[0])
    of_power, *of_turns = np.sum(shown**2, axis=0) / (len(directions) - 3)
    return np.maximum(np.sqrt([of_power, np.mean(of_turns), np.mean(of_turns)]), _LEAST * LAMP_ERRORS)
