"""Per-pixel photometric stereo: a robust fit of the normal, the albedo and the gloss under a simple BRDF.

The model is `albedo · (cos(i)^exponent + ambient) + gloss · cos(i) · exp(sharpness · (n·h − 1))`, with incidence i and
half vector h: a generalized Lambertian term and a specular lobe. Exponent, ambient, sharpness and the usual gloss
make the `Material`, which is the same all over. The rest belongs to the pixel.

The exponent on the cosine is Minnaert's (1941).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._jit import allocating_kernel, subroutine
from surfrec._threads import in_bands

# The fit of a pixel, set by hand.
_ROUNDS, _ROUNDS_FROM_START = 10, 4  # of Gauss-Newton: from nothing, and from normals that are nearly right
_TOLERANCE = 0.04  # of the albedo; a residual of this size has half the weight
_FIRST_WIDENING, _NARROWING = 4.0, 1.5  # the factor on it in the first round, and how many times over that is removed
_HIGHLIGHT_WIDENING = 3  # for each albedo of gloss, since a highlight's shape is known less well
_SHADOW = 0.12  # of a pixel's bright values; darker ones start as shadow
_BRIGHT_QUANTILE, _MIN_BRIGHT_RANK = 0.8, 5  # of a pixel's values; brighter ones start as highlights
_CAST_SHADOW, _CAST_SHADOW_WEIGHT = 0.3, 0.05  # a value below this fraction of the model's gets this weight
_GLOSS_PRECISION = 4.0  # of the prior that draws the gloss toward the usual one
_USUAL_SHADING = 0.6  # a pixel's mean brightness over its albedo
_MAX_ROTATION, _MAX_ALBEDO_CHANGE = 0.3, 0.5  # in one round: radians, and a fraction
_PRIOR_SQUARES = 0.3  # added to the weighted squared residuals, so that a perfect fit still has a sigma
_TABLE_STEPS, _MIN_COSINE = 500, 0.02  # of the table of the cosine's power

# The fit of the material, set by hand.
_LIGHTS_FOR_TONE, _LIGHTS_FOR_GLOSS = 6, 10  # the fewest from which exponent and ambient, and gloss, are fitted
_SHARPNESSES = (0.0, 8.0, 15.0, 30.0, 60.0, 120.0, 250.0, 500.0)  # of the specular lobe, which are tried
_METALLIC, _METAL_SHARPNESSES = (3.0, 15.0), (15.0, 30.0, 60.0)  # the usual glosses of metals, and their broad lobes
_GLOSS_COST = 1.5  # lights' worth of loss that gloss must explain, as it is one more unknown in each pixel
_METAL_COST = 0.05  # the fraction of the loss that a more metallic finish must explain
_PRIOR = np.array([0.15, 0.02])  # the scales of the log exponent and of the ambient light. Their tails are heavy
_PROBE = np.array([0.03, 0.02])  # the steps in those, for the Hessian
_TONE_TOLERANCE = 0.004  # to which they are found
_WORTH = 6.0  # independent measurements for each spare light. Pixels are many, but the model's errors correlate


class Material(NamedTuple):
    exponent: float = 1.0
    sharpness: float = 0.0  # 0 has no gloss
    ambient: float = 0.0  # the light from elsewhere, as a fraction of a lamp's
    metallic: float = 0.0  # the usual gloss over the albedo. It is 0 where gloss is only an occasional highlight


class Shots(NamedTuple):
    """What some pixels show. `lights` and `sights` may have one row for all of them.

    Attributes
    ----------
    brightness : (pixels, lights), per unit of light, and NaN where saturated.
    lights, sights : (pixels, lights, 3) and (pixels, 3): unit vectors toward the lamps, and toward the camera.
    """

    brightness: FloatArray
    lights: FloatArray
    sights: FloatArray

    def only(self, frames: np.ndarray) -> "Shots":
        return Shots(self.brightness[:, frames], self.lights[:, frames], self.sights)


class PixelFit(NamedTuple):
    normals: FloatArray
    albedo: FloatArray
    sigma: FloatArray  # of the normal, in radians, if the lights' errors were independent
    loss: FloatArray
    residuals: FloatArray  # (pixels, lights), in albedos; NaN in shadow


def fit_pixels(shots: Shots, material: Material, start: FloatArray | None = None) -> PixelFit:
    """Fit each pixel. `start` holds normals that are nearly right, which saves most of the work."""
    count, (brightness, lights, sights) = len(shots.brightness), shots
    normals = lambert_normals(shots) if start is None else start.astype(float)
    fit = PixelFit(normals, np.empty(count), np.empty(count), np.empty(count), np.empty(brightness.shape, np.float32))
    arrays = np.ascontiguousarray(brightness, np.float32), np.ascontiguousarray(lights), np.ascontiguousarray(sights)
    power_table = np.linspace(0, 1, _TABLE_STEPS + 1).clip(_MIN_COSINE) ** (material.exponent - 1)
    in_bands(
        _refine,
        count,
        *arrays,
        power_table,
        *map(float, material),
        _ROUNDS if start is None or material.metallic else _ROUNDS_FROM_START,
        fit,
    )
    return fit


def lambert_normals(shots: Shots) -> FloatArray:
    """Return Lambertian normals, by least squares on the values that are neither shadow nor among the brightest."""
    brightness, lights, _ = shots
    values, count = np.nan_to_num(brightness), lights.shape[1]
    ranked = np.sort(values, axis=1)
    bright = ranked[:, max(int(_BRIGHT_QUANTILE * count) - 1, min(_MIN_BRIGHT_RANK, count - 1)), None]
    weights = np.where((values > _SHADOW * bright) & (values <= bright), 1.0, 1e-3) * np.isfinite(brightness)
    weighted = (weights[..., None] * lights).swapaxes(1, 2)
    scaled = np.linalg.solve(weighted @ lights + 1e-6 * np.eye(3), weighted @ values[..., None])[..., 0]
    scaled[:, 2] = np.abs(scaled[:, 2]) + 1e-30
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)


@subroutine
def _solve_small(system: FloatArray) -> None:
    """Gauss-Jordan on a positive definite matrix with its right-hand sides beside it."""
    for k in range(len(system)):
        pivot = 1 / system[k, k]
        for j in range(system.shape[1]):
            system[k, j] *= pivot
        for i in range(len(system)):
            factor = system[i, k] * (i != k)
            for j in range(system.shape[1]):
                system[i, j] -= factor * system[k, j]


@subroutine
def _cosine_power(power_table: FloatArray, cosine: float) -> float:
    """Read `cosine ** (exponent - 1)` from a table, which is several times quicker than the power."""
    place = min(max(cosine, 0.0), 0.999999) * _TABLE_STEPS
    below = np.uint64(place)
    return power_table[below] + (place - below) * (power_table[below + np.uint64(1)] - power_table[below])


@subroutine
def _halfway(lights: FloatArray, sight: FloatArray, halves: FloatArray) -> None:
    for k in range(len(lights)):
        x, y, z = lights[k, 0] + sight[0], lights[k, 1] + sight[1], lights[k, 2] + sight[2]
        length = np.sqrt(x * x + y * y + z * z) + 1e-9
        halves[k, 0], halves[k, 1], halves[k, 2] = x / length, y / length, z / length


@allocating_kernel
def _refine(
    begin: int,
    end: int,
    brightness: FloatArray,
    all_lights: FloatArray,
    sights: FloatArray,
    power_table: FloatArray,
    exponent: float,
    sharpness: float,
    ambient: float,
    metallic: float,
    rounds: int,
    fit: PixelFit,
) -> None:
    """Run Gauss-Newton under Cauchy weights, on two rotations of the normal, the albedo and the gloss."""
    system, halves = np.empty((4, 7)), np.empty(all_lights.shape[1:])
    gloss_precision = _GLOSS_PRECISION / (1 + metallic) ** 2
    for pixel in range(begin, end):
        lights = all_lights[pixel % len(all_lights)]
        _halfway(lights, sights[pixel % len(sights)], halves)
        x, y, z = fit.normals[pixel, 0], fit.normals[pixel, 1], fit.normals[pixel, 2]
        seen, lit, total = 0.0, 1e-30, 1e-30
        for k in range(len(lights)):
            cosine = x * lights[k, 0] + y * lights[k, 1] + z * lights[k, 2]
            if cosine > 0 and brightness[pixel, k] > 0:
                lobe = (
                    np.exp(sharpness * (x * halves[k, 0] + y * halves[k, 1] + z * halves[k, 2] - 1))
                    if metallic
                    else 0.0
                )
                shade = cosine * (_cosine_power(power_table, cosine) + metallic * lobe) + ambient
                seen, lit = seen + brightness[pixel, k] * shade, lit + shade * shade
            total += brightness[pixel, k] if brightness[pixel, k] > 0 else 0.0
        albedo, gloss = seen / lit + 1e-30, metallic
        # The loss is not counted in albedos, or a grazing normal with a huge albedo would fit anything.
        loss_scale = _TOLERANCE * total / len(lights) / _USUAL_SHADING
        for done in range(rounds):
            # The tolerance starts wide, so that the fit finds the right local minimum.
            tolerance = _TOLERANCE * max(_FIRST_WIDENING - _FIRST_WIDENING * done / rounds * _NARROWING, 1.0)
            f = 1 / (1 + z)
            ux, uy, uz, vx, vy, vz = 1 - x * x * f, -x * y * f, -x, -x * y * f, 1 - y * y * f, -y
            system[:] = 0.0
            loss, squares, weights = 0.0, 0.0, 1e-9
            for k in range(len(lights)):
                lx, ly, lz = lights[k, 0], lights[k, 1], lights[k, 2]
                hx, hy, hz = halves[k, 0], halves[k, 1], halves[k, 2]
                cosine, value = x * lx + y * ly + z * lz, brightness[pixel, k] / albedo - ambient
                fit.residuals[pixel, k] = np.nan
                if np.isnan(value):
                    continue
                if cosine <= 0 and value < _SHADOW:
                    loss += np.log1p((value * albedo / loss_scale) ** 2) if done == rounds - 1 else 0.0
                    continue
                power = _cosine_power(power_table, cosine)
                falloff = sharpness * (x * hx + y * hy + z * hz - 1)
                lobe = np.exp(falloff) if sharpness and falloff > -12 else 0.0
                model = cosine * (power + gloss * lobe)
                residual = value - model
                allowed = tolerance * (1 + _HIGHLIGHT_WIDENING * gloss * lobe)
                weight = 1 / (allowed**2 + residual**2)
                if value < _CAST_SHADOW * model:
                    weight *= _CAST_SHADOW_WEIGHT
                else:
                    fit.residuals[pixel, k] = residual
                by_light, by_half = exponent * power + gloss * lobe, gloss * lobe * sharpness * cosine
                gx, gy, gz = (by_light * lx + by_half * hx, by_light * ly + by_half * hy, by_light * lz + by_half * hz)
                row = (
                    gx * ux + gy * uy + gz * uz,
                    gx * vx + gy * vy + gz * vz,
                    model + ambient,
                    cosine * lobe,
                    residual,
                )
                for i in range(4):
                    for j in range(5):
                        system[i, j] += weight * row[i] * row[j]
                if done == rounds - 1:
                    loss += np.log1p((residual * albedo / loss_scale) ** 2)
                    squares, weights = squares + weight * residual**2, weights + weight * allowed**2
            for i in range(4):
                system[i, i] += 1.0 if i < 3 else gloss_precision
            system[3, 4] -= gloss_precision * (gloss - metallic)
            system[0, 5] = system[1, 6] = 1.0
            _solve_small(system)
            a = min(max(system[0, 4], -_MAX_ROTATION), _MAX_ROTATION)
            b = min(max(system[1, 4], -_MAX_ROTATION), _MAX_ROTATION)
            x, y, z = x + a * ux + b * vx, y + a * uy + b * vy, max(z + a * uz + b * vz, 0.0)
            length = np.sqrt(x * x + y * y + z * z)
            x, y, z = x / length, y / length, z / length
            albedo *= 1 + min(max(system[2, 4], -_MAX_ALBEDO_CHANGE), _MAX_ALBEDO_CHANGE)
            gloss = max(gloss + system[3, 4], 0.0)
        fit.normals[pixel, 0], fit.normals[pixel, 1], fit.normals[pixel, 2] = x, y, z
        fit.albedo[pixel], fit.loss[pixel] = albedo, loss / len(lights)
        fit.sigma[pixel] = np.sqrt((system[0, 5] + system[1, 6]) / 2 * (squares + _PRIOR_SQUARES) / max(weights - 3, 1))


class FoundMaterial(NamedTuple):
    """The likeliest material, and `rivals` that are each one sigma away from it."""

    likeliest: Material
    rivals: list[Material]


def find_material(shots: Shots, start: Material) -> FoundMaterial:
    """Fit the material that all pixels have in common, by minimizing their robust loss."""
    from scipy.optimize import minimize

    count = shots.lights.shape[1]
    if count < _LIGHTS_FOR_TONE:
        return _untoned(Material())
    first = fit_pixels(shots, start)
    weights = np.minimum(first.albedo / np.median(first.albedo), 1) + 1e-9  # dark pixels show mostly noise

    def loss(material: Material, normals: FloatArray | None = first.normals) -> float:
        return float(np.average(np.nan_to_num(fit_pixels(shots, material, normals).loss), weights=weights)) + 1e-4

    material = start = Material() if start.metallic else start
    if count >= _LIGHTS_FOR_GLOSS:
        losses = np.array([loss(start._replace(sharpness=each), None) for each in _SHARPNESSES])
        losses[0] *= 1 - _GLOSS_COST / count
        material = start._replace(sharpness=_SHARPNESSES[losses.argmin()])

    def cost(tone: FloatArray) -> float:
        prior = 1.5 * np.log1p((tone / _PRIOR) ** 2 / 2).sum()  # Student's t with two degrees of freedom
        return _WORTH * (count - 3) / 2 * np.log(loss(_with_tone(material, tone))) + prior

    tone = np.array([np.log(start.exponent), start.ambient])
    options = {
        "initial_simplex": tone + np.vstack([[0, 0], np.diag(_PRIOR)]),
        "xatol": _TONE_TOLERANCE,
        "fatol": np.inf,
    }
    tone = minimize(cost, tone, method="Nelder-Mead", bounds=[(-1, 1), (0, 1)], options=options).x
    if count >= _LIGHTS_FOR_GLOSS:  # a metal has too little matte reflection to show a tone, so it gets none
        best = _with_tone(material, tone)
        least = loss(best, None)
        for metallic in _METALLIC:
            metals = [Material(sharpness=sharpness, metallic=metallic) for sharpness in _METAL_SHARPNESSES]
            its_loss, metal = min((loss(each, None), each) for each in metals)
            if its_loss * (1 + _METAL_COST) < least:
                best, least = metal, its_loss
        if best.metallic:
            return _untoned(best)
    curvatures, axes = np.linalg.eigh(hessian_of(cost, tone, _PROBE) * np.outer(_PRIOR, _PRIOR))
    moves = (axes / np.sqrt(np.maximum(curvatures, 1))).T * _PRIOR
    return FoundMaterial(_with_tone(material, tone), [_with_tone(material, tone + move) for move in moves])


def _untoned(material: Material) -> FoundMaterial:
    """Leave the exponent and the ambient light at their prior."""
    return FoundMaterial(material, [_with_tone(material, each) for each in np.diag(_PRIOR / 2)])


def hessian_of(cost: Callable[[FloatArray], float], at: FloatArray, probes: FloatArray) -> FloatArray:
    """Return the matrix of second derivatives, by central differences."""
    moves = np.diag(probes)
    differences = [
        [cost(at + a + b) - cost(at + a - b) - cost(at - a + b) + cost(at - a - b) for b in moves] for a in moves
    ]
    return np.array(differences) / (4 * np.outer(probes, probes))


def _with_tone(material: Material, tone: FloatArray) -> Material:
    return material._replace(exponent=float(np.exp(tone[0])), ambient=float(tone[1]))
