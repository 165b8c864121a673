"""Priors that users define or add."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import surfrec
from support.helpers import thinned
from surfrec import Grid, InputError, reconstruct
from surfrec.cameras import Heights
from surfrec.priors import Exponential, Matern, Prior

GRID, KNOWN = Grid((32, 32)), Matern(2, 10, 1.5)
SURVEYS = [Heights(thinned(KNOWN.sample(GRID, seed=0), 0.3, seed, 0.1), noise=0.1) for seed in (1, 2)]


class ByCovariance(Prior):
    def covariance(self, dx, dy=0.0):
        reach = 3**0.5 * np.hypot(dx, dy) / 10
        return 4 * (1 + reach) * np.exp(-reach)


class BySpectrum(Prior):
    def spectrum(self, kx, ky=0.0):
        return 800 * np.pi * (1 + np.hypot(kx, ky) ** 2 / 0.03) ** -2.5


@pytest.mark.parametrize("prior", [ByCovariance(), BySpectrum(), Matern(3**0.5, 10, 1.5) + Matern(1, 10, 1.5)])
def test_another_statement_of_a_known_prior_gives_its_results(prior, tmp_path):
    places = np.array([0, 0.01, 0.3, 2, 30])
    assert_allclose(prior.spectrum(places), KNOWN.spectrum(places), rtol=1e-3)
    assert_allclose(prior.variogram(places), KNOWN.variogram(places), rtol=1e-3)
    reconstruct(SURVEYS[0], prior=prior).save(tmp_path)
    found, expected = surfrec.load(tmp_path).update(SURVEYS[1]), reconstruct(*SURVEYS, prior=KNOWN)
    assert np.abs((found.mean - expected.mean) / expected.sigma).max() < 0.02
    assert_allclose(found.sigma, expected.sigma, rtol=1e-3)


def test_priors_that_cannot_be_used_say_why():
    with pytest.raises(InputError, match="Give the length"):
        KNOWN + Exponential(sigma=1)
    with pytest.raises(InputError, match="same aspect"):
        KNOWN + Exponential(1, 5, aspect=2)
    with pytest.raises(TypeError, match="must define `spectrum` or `covariance`"):
        Prior().variogram(1.0)
