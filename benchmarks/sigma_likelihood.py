"""Fit one camera's `SigmaModel` to samples of its errors: the factors and the tails on cells, the length on blocks."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from sigma_samples import CELLS, IN_BLOCK, Samples
from sigma_scenes import GENERATED

from surfrec.cameras.uncertainty.sigma_model import Features, SigmaModel
from surfrec.priors import Matern
from surfrec.solids.mesh_measures import LOCAL_STEPS

# Causes that keep a factor of 1. Theory gives their size from a stated error, a covariance or the user's own data. Or
# else they allow for something that no data show, and that is too rare in these scenes for a fit.
STATED = {
    "photometric": ("camera_axis", "curl", "jumps", "lamps", "near_lamps"),
    "normals": ("camera_axis", "curl", "jumps"),
    "multiview": ("hidden", "inferred", "rival"),
    "satellite": ("hidden",),
    "focus": ("at_end", "blank"),
    "depth": ("hidden", "rival", "poses"),
}
BROAD = {"multiview_solid": ("views", "poses")}  # these move a block as a whole
SMOOTHNESS = {"photometric": 1.5, "normals": 1.5}  # of the field's Matérn correlation; the others' is exponential

# Chosen by the figures of scenes that were left out.
WORKING_TAILS = 6.0  # while the factors are fitted. The true tails are heavier, and would let the fit ignore mismatches
COVERAGE = 0.955  # that most of the fitted scenes must reach, since others lose about 1%
COVERAGES = {"multiview_solid": 0.96}  # whose few real scenes lose more
MOST_SCENES = 0.75  # by weight. One whose errors no feature shows, such as a mesh, must not widen all the others
MOST_OBJECTS = 0.87  # the same for slopes, whose errors are a few broad patterns that an interval holds or misses whole
MIN_WIDENING = 0.5  # since a rough truth covers every error by itself
WORTH, BLOCKS_WORTH = 30, 5  # independent cells and blocks in a scene
INTERCEPT_PRIOR = 1.5  # the sigma of a log factor
# That of its change over one sigma of a confidence feature. The other cameras have too few real scenes for weights,
# and weights that only generated ones support mislead.
WEIGHT_PRIORS = {"stereo": 0.45, "satellite": 0.4, "multiview_solid": 0.25, "multiview": 0.12}
GENERATED_WEIGHT = 0.4  # of a generated kind of scene, beside a real one
ALTERED_WEIGHT = 0.15  # of a real pair that was resized or made noisier, beside the pair itself
# A longer field and a larger common fraction give blocks much the same variance, so a weak prior parts them.
USUAL_LENGTH, USUAL_COMMON = 10, 0.1  # cells, give or take a factor of e; and a fraction, give or take as much
FITTED_CELLS = 120_000


def fit(camera: str, samples: list[Samples]) -> SigmaModel:
    model, weights = _fit_factors(camera, samples), scene_weights(samples)
    in_sigmas = [each.errors.error[:CELLS] / cell_sigma(model, each) for each in samples]
    model = replace(model, tails=_likeliest_tails(in_sigmas, weights)[0])
    if camera in BROAD:  # a solid's causes each have their own reach
        return replace(model, length=LOCAL_STEPS)
    return _fit_correlation(camera, model, samples)


def _fit_correlation(camera: str, model: SigmaModel, samples: list[Samples]) -> SigmaModel:
    """Find the length and the common fraction by the likelihood of the blocks' means, which have their own tails."""
    blocks, weights = [Blocks.of(camera, model, each) for each in samples], scene_weights(samples)
    usual = USUAL_LENGTH / np.median([each.errors.cells_per_length for each in samples])

    def candidate(at: np.ndarray) -> SigmaModel:
        return replace(model, length=usual * np.exp(at[0]), common=0.0 if camera in SMOOTHNESS else at[1])

    def cost(at: np.ndarray) -> float:
        sigmas = [each.sigma(candidate(at)) for each in blocks]
        in_sigmas = [each.error / sigma for each, sigma in zip(blocks, sigmas, strict=True)]
        log_sigma = sum(weight * np.log(each).mean() for each, weight in zip(sigmas, weights, strict=True) if len(each))
        from_prior = (at[0] ** 2 + ((at[1] - USUAL_COMMON) / USUAL_COMMON) ** 2) / 2 / (BLOCKS_WORTH * len(samples))
        return _likeliest_tails(in_sigmas, weights)[1] + log_sigma + from_prior

    simplex = np.array([[0, 0], [-0.7, 0], [0, 0.1]]) + np.array([0, USUAL_COMMON])
    options = {"initial_simplex": simplex, "xatol": 0.02}
    found = optimize.minimize(cost, simplex[0], method="Nelder-Mead", bounds=[(-3, 2), (0, 1)], options=options)
    return candidate(found.x)


def scene_weights(samples: list[Samples]) -> np.ndarray:
    """The scenes of a kind share its weight, and the variants of a scene share that scene's."""
    scenes = [each.scene for each in samples]
    weights = np.array([ALTERED_WEIGHT if scene.is_altered else 1 for scene in scenes], float)
    for key in (lambda scene: (scene.kind, scene.name)), (lambda scene: scene.kind):
        groups = np.unique([str(key(scene)) for scene in scenes], return_inverse=True)[1]
        weights /= np.bincount(groups, weights)[groups]
    weights *= [GENERATED_WEIGHT if GENERATED in scene.kind else 1 for scene in scenes]
    return weights / weights.sum()


def cell_sigma(model: SigmaModel, samples: Samples) -> np.ndarray:
    """Return the whole sigma of the single cells, with that of their truth."""
    own = model.sigma(Features(samples.causes, samples.confidence))
    return np.sqrt(own**2 + _other_variance(samples))[:CELLS]


def _other_variance(samples: Samples) -> np.ndarray:
    return samples.errors.filter_variance + np.sum(samples.errors.other_modes**2, axis=0)


def _scale_of(tails: float) -> float:
    """Return the scale of Student's t whose 95% interval is that of a standard normal."""
    return 1.96 / stats.t.ppf(0.975, tails)


def _likeliest_tails(in_sigmas: list[np.ndarray], weights: np.ndarray) -> tuple[float, float]:
    """Return the degrees of freedom, and minus the mean log density that they give."""
    errors = np.concatenate([each[:1000] for each in in_sigmas])
    counts = [len(each[:1000]) for each in in_sigmas]
    weights = np.repeat(weights / np.maximum(counts, 1), counts)

    def cost(log_tails: float) -> float:
        tails = np.exp(log_tails)
        return -weights @ stats.t.logpdf(errors, tails, scale=_scale_of(tails))

    found = optimize.minimize_scalar(cost, bounds=np.log([0.8, 50]), options={"xatol": 0.02})
    return float(np.exp(found.x)), found.fun


def _fit_factors(camera: str, samples: list[Samples]) -> SigmaModel:
    """Maximize the likelihood under a Gaussian prior, and then widen all factors alike until the coverage is met."""
    count = min(CELLS, FITTED_CELLS // len(samples))
    scenes = {(each.scene.kind, each.scene.name) for each in samples}
    cause_names = tuple(samples[0].causes)
    feature_names = tuple(samples[0].confidence) if camera in WEIGHT_PRIORS else ()

    def gathered(pick: Callable[[Samples], np.ndarray]) -> np.ndarray:
        return np.concatenate([pick(each)[:count] for each in samples])

    weights = np.repeat(scene_weights(samples) / count, count)
    features = np.reshape([gathered(lambda s, n=name: s.confidence[n]) for name in feature_names], (-1, len(weights)))
    limits = np.percentile(features, [0.1, 99.9], axis=1).T.reshape(-1, 2)
    features = features.clip(limits[:, :1], limits[:, 1:])
    middle = features @ weights
    spread = np.sqrt((features - middle[:, None]) ** 2 @ weights) + 1e-3
    terms = np.vstack([np.ones(len(weights)), (features - middle[:, None]) / spread[:, None]])

    causes = np.array([gathered(lambda s, n=name: s.causes[n]) for name in cause_names], float)
    is_stated = np.isin(cause_names, STATED.get(camera, ()))
    rest = gathered(_other_variance) + np.sum(causes[is_stated] ** 2, axis=0)
    free, squares = causes[~is_stated] ** 2, gathered(lambda each: each.errors.error) ** 2
    prior = np.array([INTERCEPT_PRIOR, *(WEIGHT_PRIORS[camera] for _ in features)])
    precision = prior**-2 / (WORTH * len(scenes))
    relative_squares = squares / (WORKING_TAILS * _scale_of(WORKING_TAILS) ** 2)

    def variances_at(flat: np.ndarray) -> np.ndarray:
        return free * np.exp(2 * (flat.reshape(len(free), -1) @ terms).clip(max=12))

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients, variances = flat.reshape(len(free), -1), variances_at(flat)
        total = rest + variances.sum(axis=0)
        excess = relative_squares / total
        surprise = (np.log(total) + (WORKING_TAILS + 1) * np.log1p(excess)) / 2
        by_log_sigma = 1 - (WORKING_TAILS + 1) * excess / (1 + excess)
        gradient = (variances * (weights * by_log_sigma / total)) @ terms.T + precision * coefficients
        return weights @ surprise + np.sum(precision * coefficients**2) / 2, gradient.ravel()

    found = optimize.minimize(cost, np.zeros(len(free) * len(terms)), jac=True, method="L-BFGS-B", tol=1e-6).x
    needed = (squares / 1.96**2 - rest).clip(0) / (variances_at(found).sum(axis=0) + 1e-300)
    widening = _widening(needed, weights, len(samples), camera)
    coefficients = np.zeros((len(causes), len(terms)))
    coefficients[~is_stated] = found.reshape(len(free), -1)
    coefficients[~is_stated, 0] += np.log(widening) / 2
    slopes = coefficients[:, 1:] / spread
    intercepts = coefficients[:, 0] - slopes @ middle
    return SigmaModel(cause_names, feature_names, intercepts, slopes, limits, tails=np.inf, length=1.0, common=0.0)


def _widening(needed: np.ndarray, weights: np.ndarray, scenes: int, camera: str) -> float:
    """Return the factor on the variance at which most scenes reach the coverage. Each cell has `needed` one."""
    by_scene = np.quantile(needed.reshape(scenes, -1), COVERAGES.get(camera, COVERAGE), axis=1)
    most = MOST_OBJECTS if camera in SMOOTHNESS else MOST_SCENES
    of_scenes = weights.reshape(scenes, -1).sum(axis=1)
    return max(float(np.quantile(by_scene, most, weights=of_scenes, method="inverted_cdf")), MIN_WIDENING)


class Blocks(NamedTuple):
    """A scene's blocks: the error of each one's mean, and what its variance needs at any length.

    `products` sums, for each block, the products of the field's sigmas in all pairs of cells, by their `distances`.
    """

    error: np.ndarray
    other_variance: np.ndarray
    products: np.ndarray
    distances: np.ndarray  # in the unit of the model's length
    smoothness: float

    @classmethod
    def of(cls, camera: str, model: SigmaModel, samples: Samples) -> "Blocks":
        def by_block(values: np.ndarray) -> np.ndarray:
            return values[..., CELLS:].reshape(*values.shape[:-1], len(samples.sides), IN_BLOCK)

        errors, parts = samples.errors, model.sigmas_by_cause(Features(samples.causes, samples.confidence))
        sigma = np.sqrt(sum(part**2 for part in parts.values()))
        modes = np.array([*(errors.own_modes * sigma), *(parts[name] for name in BROAD.get(camera, ()))])
        modes = modes.reshape(-1, len(sigma))
        field = by_block(np.sqrt((sigma**2 - np.sum(modes**2, axis=0)).clip(0)))
        variance = np.sum(by_block(np.vstack([modes, errors.other_modes])).mean(axis=-1) ** 2, axis=0)
        variance += np.mean(by_block(errors.filter_draws).mean(axis=-1) ** 2, axis=0)
        products = np.zeros((len(field), 256))
        for sums, places, own in zip(products, np.moveaxis(by_block(errors.places.T), 0, -1), field, strict=True):
            half_cells = np.rint(2 * cdist(places, places)).astype(int)
            sums[:] = np.bincount(half_cells.ravel(), np.outer(own, own).ravel(), len(sums)) / IN_BLOCK**2
        distances = np.arange(products.shape[1]) / 2 / errors.cells_per_length
        return cls(by_block(errors.error).mean(axis=-1), variance, products, distances, SMOOTHNESS.get(camera, 0.5))

    def sigma(self, model: SigmaModel) -> np.ndarray:
        correlation = 1 - (1 - model.common) * Matern(1.0, model.length, self.smoothness).variogram(self.distances)
        return np.sqrt(self.other_variance + self.products @ correlation)
