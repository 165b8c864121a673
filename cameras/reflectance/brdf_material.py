"""Find what all pixels share: the bend of Lambert's law, the ambient light, and the width of the gloss."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec.cameras.reflectance.brdf import Material, Shots, fit_pixels

_LIGHTS_FOR_TONE, _LIGHTS_FOR_GLOSS = 6, 10
_SHARPNESSES = (0.0, 8.0, 15.0, 30.0, 60.0, 120.0, 250.0, 500.0)
_PRIOR = np.array([0.15, 0.02])  # the scales of the log exponent and of the ambient light. Their tails are heavy
_PROBE = np.array([0.03, 0.02])  # for the curvature of the misfit
_WORTH = 6.0  # independent measurements for each spare light. Pixels are many, but the model's faults are shared


class FoundMaterial(NamedTuple):
    """`rivals` are each one sigma away from the likeliest."""

    likeliest: Material
    rivals: list[Material]


def find_material(shots: Shots, start: Material) -> FoundMaterial:
    from scipy.optimize import minimize

    count = shots.lights.shape[1]
    if count < _LIGHTS_FOR_TONE:
        return FoundMaterial(Material(), [_with_tone(Material(), each) for each in np.diag(_PRIOR / 2)])
    first = fit_pixels(shots, start)
    weights = np.minimum(first.albedo / np.median(first.albedo), 1) + 1e-9  # dark pixels show mostly noise

    def loss(material: Material, normals: FloatArray | None = first.normals) -> float:
        return float(np.average(np.nan_to_num(fit_pixels(shots, material, normals).loss), weights=weights)) + 1e-4

    material = start
    if count >= _LIGHTS_FOR_GLOSS:
        losses = np.array([loss(start._replace(sharpness=each), None) for each in _SHARPNESSES])
        losses[0] *= 1 - 1.5 / count  # gloss is one more unknown in each pixel, and must explain more than that would
        material = start._replace(sharpness=_SHARPNESSES[losses.argmin()])

    def cost(tone: FloatArray) -> float:
        prior = 1.5 * np.log1p((tone / _PRIOR) ** 2 / 2).sum()
        return _WORTH * (count - 3) / 2 * np.log(loss(_with_tone(material, tone))) + prior

    tone = np.array([np.log(start.exponent), start.ambient])
    options = {"initial_simplex": tone + np.vstack([[0, 0], np.diag(_PRIOR)]), "xatol": 0.004, "fatol": np.inf}
    tone = minimize(cost, tone, method="Nelder-Mead", bounds=[(-1, 1), (0, 1)], options=options).x
    curvatures, ways = np.linalg.eigh(curvature_of(cost, tone, _PROBE) * np.outer(_PRIOR, _PRIOR))
    moves = (ways / np.sqrt(np.maximum(curvatures, 1))).T * _PRIOR
    return FoundMaterial(_with_tone(material, tone), [_with_tone(material, tone + move) for move in moves])


def curvature_of(cost: Callable[[FloatArray], float], at: FloatArray, probes: FloatArray) -> FloatArray:
    """Return the matrix of second derivatives, by central differences."""
    moves = np.diag(probes)
    differences = [
        [cost(at + a + b) - cost(at + a - b) - cost(at - a + b) + cost(at - a - b) for b in moves] for a in moves
    ]
    return np.array(differences) / (4 * np.outer(probes, probes))


def _with_tone(material: Material, tone: FloatArray) -> Material:
    return material._replace(exponent=float(np.exp(tone[0])), ambient=float(tone[1]))
