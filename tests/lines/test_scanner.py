import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.linalg import toeplitz
from scipy.spatial.distance import cdist

import surfrec
from helpers import coverage, rms, thinned
from surfrec import Grid, Scanner
from surfrec.cameras import Heights
from surfrec.priors import Exponential, Matern
from surfrec.surface import belief_of

PRIOR = Exponential(3, 8)


def scanned(values, step=None, **options):
    scanner = Scanner(values.shape[1], **options)
    pieces = [
        scanner.push(values[top : top + (step or len(values))]) for top in range(0, len(values), step or len(values))
    ]
    return *map(np.concatenate, zip(*pieces, scanner.finish(), strict=True)), scanner


@pytest.mark.parametrize("prior", [PRIOR, Matern(3, 6, 1.5)])
@pytest.mark.parametrize("noise_length", [0, 2])
def test_it_agrees_with_the_dense_filter_at_the_ends_and_nearly_at_the_sides(prior, noise_length):
    cells, rng = np.argwhere(np.ones((30, 36))), np.random.default_rng(0)
    covariance = prior.covariance(cdist(cells, cells))
    noise = np.kron(np.eye(30), toeplitz(np.exp(-np.arange(36) / (noise_length or 1e-9))))
    values = np.linalg.cholesky(covariance + noise) @ rng.normal(size=len(cells))
    values -= values.mean()
    gain = covariance @ np.linalg.inv(covariance + noise)
    expected, spread = (
        (gain @ values).reshape(30, 36),
        np.sqrt(np.diag(covariance - gain @ covariance)).reshape(30, 36),
    )
    mean, sigma, _ = scanned(values.reshape(30, 36), prior=prior, noise=1, noise_length=noise_length)
    assert rms(((mean - expected) / spread)[:, 6:-6]) < 0.05
    assert_allclose(sigma[:, 6:-6], spread[:, 6:-6], rtol=0.02)
    assert_allclose(sigma, spread, rtol=0.3 if noise_length else 0.12)
    assert min(sigma[0, 18], sigma[15, 0]) > 1.04 * sigma[15, 18]


def test_streaming_gives_what_the_whole_image_does():
    values = thinned(PRIOR.sample(Grid((400, 40)), seed=0), 1, noise=2)
    values -= values[:50].mean()
    whole, streamed = (scanned(values, step, prior=PRIOR, noise=2, block=50, tolerance=1e-6) for step in (None, 1))
    assert_allclose(whole[:2], streamed[:2], atol=0.03)  # their prior means differ


def test_the_lag_follows_the_tolerance_and_the_noise():
    lags = [scanned(np.eye(40), prior=PRIOR, noise=n, tolerance=t)[2].lag for n, t in ((1, 1e-3), (1, 1e-6), (8, 1e-6))]
    assert lags[0] < lags[1] < lags[2]


def test_a_blur_is_undone_with_an_honest_sigma():
    truth = PRIOR.sample(Grid((300, 120)), seed=0)
    values = thinned(ndimage.gaussian_filter(truth, 1.0), 1, noise=0.05)
    mean, sigma, _ = scanned(values, prior=PRIOR, noise=0.05, blur=1.0)
    assert rms(mean - truth) < 0.85 * rms(values - truth)
    assert rms((mean - truth) / sigma) == pytest.approx(1, abs=0.04)


def test_prior_and_noise_are_learned_and_dropouts_filled():
    truth = Matern(3, 12, 1.2).sample(Grid((600, 128)), seed=0) + 1000
    values = thinned(truth, 1, noise=0.5)
    values[100:112, 30:50] = values[300:303] = np.nan
    mean, sigma, scanner = scanned(values, 37)
    gaps = np.isnan(values)
    assert scanner.noise == pytest.approx(0.5, rel=0.1)
    assert 0.93 < coverage(mean - truth, sigma) < 0.97
    assert coverage((mean - truth)[gaps], sigma[gaps]) > 0.8
    assert sigma[106, 40] > 2 * np.median(sigma)


def test_line_offsets_are_removed():
    truth = Matern(3, 12, 1.2).sample(Grid((400, 256)), seed=0)
    values = thinned(truth, 0.999, noise=0.2) + 2 * np.random.default_rng(1).normal(size=(400, 1))
    mean, sigma, _ = scanned(values, line_offsets=True)
    assert rms(mean - truth) < 0.3 * rms(values - truth)
    assert coverage(mean - truth, sigma) > 0.88


def test_the_engine_takes_this_path_and_both_paths_agree():
    values = thinned(PRIOR.sample(Grid((80, 90)), seed=0), 1, noise=1)
    by_lines = surfrec.reconstruct(Heights(values, noise=1), prior=PRIOR)
    values[0, 0] = np.nan
    by_pyramid = surfrec.reconstruct(Heights(values, noise=1), prior=PRIOR)
    assert (belief_of(by_lines).path, belief_of(by_pyramid).path) == ("lines", "pyramid")
    assert rms((by_lines.mean - by_pyramid.mean) / by_lines.sigma) < 0.25
    assert np.percentile(np.abs(by_lines.sigma / by_pyramid.sigma - 1), 98) < 0.08
    assert by_lines.information()[-1].bits == pytest.approx(by_pyramid.information()[-1].bits, rel=0.05)
    assert_allclose(by_lines.at(*by_lines.grid.centres()).mean, by_lines.mean, atol=1e-9)
