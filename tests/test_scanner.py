import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import surfrec
from support.helpers import assert_honest, rms, thinned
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


def conditioned(covariance, noise, values):
    gain = covariance @ np.linalg.inv(covariance + noise)
    return (gain @ values.ravel()).reshape(values.shape), np.sqrt(np.diag(gain @ noise)).reshape(values.shape)


def mirrored(covariance_at, shape):
    """The covariance of a surface that is reflected at both sides, by the method of images."""
    row, column = np.indices(shape).reshape(2, -1)
    down, width = np.subtract.outer(row, row), shape[1]
    lags = (np.subtract.outer(column, column), np.add.outer(column, column) + 1)
    return sum(covariance_at(lag + 2 * width * turn, down) for lag in lags for turn in (-1, 0, 1))


@pytest.mark.parametrize("prior", [PRIOR, Matern(3, 6, 1.5)])
@pytest.mark.parametrize("noise_length", [0, 2])
def test_it_is_the_dense_filter_of_a_mirrored_surface_and_errs_upward_at_the_sides(prior, noise_length):
    def noise_at(across, down):
        return (down == 0) * np.exp(-np.abs(across) / (noise_length or 1e-9))

    shape, cells = (30, 36), np.argwhere(np.ones((30, 36)))
    down, across = np.moveaxis(cells[:, None] - cells, -1, 0)
    values = thinned(prior.sample(Grid(shape), seed=0), 1, noise=1)
    values -= values.mean()
    mean, sigma, _ = scanned(values, prior=prior, noise=1, noise_length=noise_length)

    # What is left is the autoregression of order 3, which is within 0.3% of the optimal squared error.
    expected, spread = conditioned(mirrored(prior.covariance, shape), mirrored(noise_at, shape), values)
    assert rms((mean - expected) / spread) < 0.003**0.5
    assert_allclose(sigma, spread, rtol=0.01)
    unmirrored = conditioned(prior.covariance(across, down), noise_at(across, down), values)[1]
    assert_allclose(sigma[:, 6:-6], unmirrored[:, 6:-6], rtol=0.02)
    assert (sigma[:, 0] > unmirrored[:, 0]).all()
    assert (sigma < 2**0.5 * unmirrored).all()  # a mirror image at most doubles a variance


def test_streaming_gives_what_the_whole_image_does_to_within_the_tolerance():
    values = thinned(PRIOR.sample(Grid((700, 40)), seed=0), 1, noise=2)
    whole, streamed = (scanned(values, step, prior=PRIOR, noise=2, tolerance=1e-6) for step in (None, 1))
    assert_allclose(whole[:2], streamed[:2], atol=1e-6 * np.abs(values).max())


def test_the_lag_follows_the_tolerance_and_the_noise():
    lags = [scanned(np.eye(40), prior=PRIOR, noise=n, tolerance=t)[2].lag for n, t in ((1, 1e-3), (1, 1e-6), (8, 1e-6))]
    assert lags[0] < lags[1] < lags[2]


def test_a_blur_is_undone_with_an_honest_sigma():
    truth = PRIOR.sample(Grid((300, 120)), seed=0)
    values = thinned(ndimage.gaussian_filter(truth, 1.0), 1, noise=0.05)
    mean, sigma, _ = scanned(values, prior=PRIOR, noise=0.05, blur=1.0)
    assert rms(mean - truth) < 0.85 * rms(values - truth)
    assert_honest(mean - truth, sigma, independent=truth.size / 9)


def test_prior_and_noise_are_learned_and_dropouts_filled():
    truth = Matern(3, 12, 1.2).sample(Grid((600, 128)), seed=0) + 1000
    values = thinned(truth, 1, noise=0.5)
    values[100:112, 30:50] = values[300:303] = np.nan
    mean, sigma, scanner = scanned(values, 37)
    gaps = np.isnan(values)
    assert scanner.noise == pytest.approx(0.5, rel=0.1)
    assert_honest(mean - truth, sigma, independent=256 * 128 / 36)  # as far as the first 256 lines fix the prior
    assert_honest((mean - truth)[gaps], sigma[gaps], independent=3 * 128 / 9 + 12 * 20 / 36)
    assert sigma[106, 40] > 2 * np.median(sigma)


def test_line_offsets_are_removed():
    truth = Matern(3, 12, 1.2).sample(Grid((400, 256)), seed=0)
    values = thinned(truth, 0.999, noise=0.2) + 2 * np.random.default_rng(1).normal(size=(400, 1))
    mean, sigma, _ = scanned(values, line_offsets=True)
    assert rms(mean - truth) < 0.3 * rms(values - truth)
    assert_honest(mean - truth, sigma, independent=400 / 6)  # what is left of the offsets is alike over a few lines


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
