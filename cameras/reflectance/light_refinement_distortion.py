"""The lamps' errors that leave no residual: one matrix acts on all lamps, and its inverse on the normals.

They are as large as the errors that did show. Most such matrices leave normals that no surface has, and so can be
found after all. A tilt and the depth of the relief cannot (Belhumeur et al. 1999).
"""

import numpy as np

from surfrec._arrays import FloatArray, robust_sigma
from surfrec.cameras.reflectance.light_refinement import LAMP_ERRORS, LAMPS_TO_REFINE, sideways_of
from surfrec.cameras.reflectance.lights import Lamps
from surfrec.cameras.reflectance.normal_fields import turns_of

_FEWEST = 500  # pixels on curved ground
# Independent measurements of a curl that is as large as the normals' turning. A smaller one has less of a pattern.
_WORTH = 50
_LEAST = 0.1  # of the usual errors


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
