"""The model of sigma against its formula, and its fit against errors that were drawn from a known model."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sigma_likelihood import COVERAGE, Blocks, cell_sigma, fit
from sigma_samples import CELLS, HOOKS, IN_BLOCK, Errors, Samples
from sigma_scenes import Scene

from surfrec import Evidence, Grid, reconstruct
from surfrec.cameras.uncertainty import sigma_model
from surfrec.cameras.uncertainty.sigma_model import Features, SigmaModel
from surfrec.priors import Exponential

STORED = {
    "tails": 3.0,
    "length": 6.0,
    "common": 0.25,
    "limits": {"texture": [-1, 1]},
    "causes": {"noise": {"intercept": np.log(3), "texture": -1.0}, "edge": {"intercept": 0.0, "texture": 0.0}},
}
MODEL = SigmaModel.from_json(STORED)


def test_the_causes_variances_add_and_confidence_is_clipped_to_what_was_fitted(monkeypatch):
    monkeypatch.setattr(sigma_model, "_CELLS_AT_ONCE", 2)
    sigma = MODEL.sigma(Features({"noise": 1.0, "edge": np.array([4.0, 0, 0])}, {"texture": np.array([0.0, 1, 9])}))
    assert_allclose(sigma, [5, 3 / np.e, 3 / np.e], rtol=1e-6)


def test_the_common_part_of_sigma_does_not_average_away():
    class Camera:
        def evidence(self, grid, mean=None):
            return Evidence.on_cells(
                grid, np.zeros(grid.shape), 1e-3, errors=MODEL.error_terms(np.full(grid.shape, 2), 1)
            )

    surface = reconstruct(Camera(), grid=Grid((96, 96)), prior=Exponential(1, 10))
    assert_allclose(surface.sigma, 2, rtol=1e-3)
    # Of the field, 2π / 96² of the variance is left in the mean.
    assert surface.weighted_sum(np.full((96, 96), 96**-2)).sigma == pytest.approx(2 * 0.25**0.5, rel=0.01)


@pytest.mark.parametrize("camera", HOOKS)
def test_coefficients_say_what_they_were_fitted_on(camera):
    fitted_on = json.loads((sigma_model.COEFFICIENTS / f"{camera}.json").read_text())["fitted_on"]
    assert len(fitted_on) > 1
    assert all(kind["credit"] and kind["scenes"] for kind in fitted_on.values())


def drawn(seed, length):
    """Single cells have Student's errors. Those of blocks are Gaussian, with an exponential correlation."""
    rng, sides = np.random.default_rng(seed), np.repeat([8, 32], 16)
    count = CELLS + IN_BLOCK * len(sides)
    features = Features(
        {"noise": np.ones(count), "edge": rng.exponential(3, count)}, {"texture": rng.uniform(-1, 1, count)}
    )
    places = [rng.uniform(0, side, (IN_BLOCK, 2)) for side in sides]
    correlations = [np.exp(-np.linalg.norm(each - each[:, None], axis=2) / length) for each in places]
    in_blocks = [np.linalg.cholesky(each) @ rng.normal(size=IN_BLOCK) for each in correlations]
    in_cells = rng.standard_t(6, CELLS) * 1.96 / stats.t.ppf(0.975, 6)
    error, none = MODEL.sigma(features) * np.concatenate([in_cells, *in_blocks]), np.zeros((1, count))
    errors = Errors(
        error, np.arange(count), np.vstack([np.zeros((CELLS, 2)), *places]), none[0], none, none, none[:0], 1
    )
    return Samples(Scene("drawn", str(seed), "", None), errors, sides, *features)


@pytest.mark.parametrize("length", [3, 12])
def test_the_fit_finds_the_model_that_errors_were_drawn_from(length):
    found, left_out = fit("stereo", [drawn(seed, length) for seed in range(20)]), drawn(99, length)
    widened = stats.t.ppf((1 + COVERAGE) / 2, 6) / stats.t.ppf(0.975, 6)
    # The prior, which takes a scene for 30 cells, draws the factors toward 1 by a few percent.
    assert_allclose(cell_sigma(found, left_out), widened * cell_sigma(MODEL, left_out), rtol=0.1)
    assert found.tails == pytest.approx(6, abs=1.5)  # a wider sigma than 95% needs also makes the tails heavier
    sigmas = [
        Blocks.of("stereo", model, left_out).sigma(model) for model in (found, replace(MODEL, length=length, common=0))
    ]
    assert_allclose(*sigmas, rtol=0.15)  # the 320 blocks of one size give their sigma to 4%, beside the cells' 10%
