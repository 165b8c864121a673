import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special

from surfrec import Grid, InputError
from surfrec.priors import Exponential, Matern, SelfAffine, Spectrum
from surfrec.priors._spec import parse_prior


@pytest.mark.parametrize("prior", [Exponential(2, 5), Matern(2, 5, 1.5), SelfAffine(2, 20, 0.8)])
def test_the_spectrum_is_the_transform_of_the_covariance(prior):
    k = np.linspace(0, 300, 600_001)
    for r in (0.0, 1.0, 4.0):
        transform = integrate.simpson(prior.spectrum(k) * special.j0(k * r) * k, x=k) / (2 * np.pi)
        assert transform == pytest.approx(prior.covariance(r), abs=0.01)


def test_matern_of_smoothness_one_half_is_exponential():
    r = np.linspace(0, 30, 20)
    assert_allclose(Matern(3, 7, 0.5).covariance(r), 9 * np.exp(-r / 7))


def test_a_users_spectrum_gives_its_known_covariance():
    gaussian = Spectrum.from_function(lambda k: 2 * np.pi * np.exp(-(k**2) / 2))
    assert_allclose(gaussian.covariance([0, 0.5, 2]), np.exp(-np.square([0, 0.5, 2]) / 2), atol=0.003)


def test_samples_have_the_covariance_and_do_not_wrap_around():
    prior, grid = Exponential(2, 6, aspect=2), Grid((12, 20), (1.0, 1.5))
    draws = np.array([prior.sample(grid, seed=seed) for seed in range(1500)])
    assert np.mean(draws[:, :, 3:] * draws[:, :, :-3]) == pytest.approx(4 * np.exp(-3 / 6), abs=0.15)
    assert np.mean(draws[:, 4:] * draws[:, :-4]) == pytest.approx(4 * np.exp(-4 * 1.5 / 12), abs=0.15)
    assert np.mean(draws[:, :, 0] * draws[:, :, -1]) == pytest.approx(4 * np.exp(-19 / 6), abs=0.2)


@given(st.floats(1e-9, 1e9), st.floats(1e-9, 1e9))
def test_a_spec_gives_back_its_numbers(sigma, length):
    assert parse_prior(f" Exponential: sigma={sigma!r}, length = {length!r}") == Exponential(sigma, length)


@given(st.text("sigma=length,:-.1e ", max_size=20))
def test_any_spec_is_read_or_plainly_refused(text):
    try:
        assert isinstance(parse_prior("matern:" + text), Matern)
    except InputError as error:
        assert "prior" in str(error)  # noqa: PT017
