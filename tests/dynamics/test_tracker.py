import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, linalg
from scipy.spatial.distance import cdist

from helpers import rms, thinned
from surfrec import Grid, Tracker
from surfrec.cameras import Heights
from surfrec.dynamics import DampedWave, Diffusion, FourierFilter, RandomWalk, SwiftHohenberg, Symbol
from surfrec.lines import Locality
from surfrec.priors import Exponential, Matern

FORCING = {"rate": 0.5, "length": 3.0}
GRID = Grid((64, 64))
GROUND = Matern(3, 25, 1.2).sample(GRID, seed=0)


@pytest.mark.parametrize("shape", [(9,), (4, 5)])
@pytest.mark.parametrize(
    "dynamics",
    [
        RandomWalk(**FORCING),
        Diffusion(0.4, **FORCING),
        DampedWave(1, 0.2, **FORCING),
        SwiftHohenberg(1.5, 0.1, **FORCING),
    ],
)
def test_the_fourier_filter_equals_the_dense_kalman_filter(shape, dynamics):
    fast, cells = FourierFilter(shape, 1.0, dynamics, noise_length=1.5), np.prod(shape)
    cosines = fft.dctn(np.eye(cells).reshape(cells, *shape), axes=range(1, 1 + len(shape)), norm="ortho").reshape(
        cells, cells
    )
    symbol = dynamics.symbol(fast._wavenumber.ravel())
    drift = np.block(
        [[cosines * symbol[:, i, j] @ cosines.T for j in range(symbol.shape[1])] for i in range(symbol.shape[1])]
    )
    size, noise = len(drift), 0.09 * cosines * fast._noise_shape.ravel() @ cosines.T
    forcing = np.pad(0.25 * cosines * fast._forcing(3.0).ravel() @ cosines.T, (size - cells, 0))
    both = linalg.expm(0.5 * np.block([[-drift, forcing], [0 * drift, drift.T]]))  # Van Loan's method
    step, (first, *frames) = both[size:, size:].T, np.random.default_rng(0).normal(size=(4, cells))
    mean, spread = np.pad(first, (0, size - cells)), np.pad(noise, (0, size - cells))
    fast.update(first.reshape(shape), 0.3)
    for frame in frames:
        mean, spread = step @ mean, step @ spread @ step.T + step @ both[:size, size:]
        gain = spread[:, :cells] @ np.linalg.inv(spread[:cells, :cells] + noise)
        mean, spread = mean + gain @ (frame - mean[:cells]), spread - gain @ spread[:cells]
        fast.predict(0.5)
        fast.update(frame.reshape(shape), 0.3)
    assert_allclose([fast.mean.ravel(), fast.sigma.ravel() ** 2], [mean[:cells], np.diag(spread)[:cells]], atol=1e-5)


def test_a_users_symbol_in_short_steps_settles_to_arbelaizs_variance():
    fast, step = FourierFilter((400,), 0.1, Symbol(lambda k: -(k**2), rate=0.1**-0.5, length=1e-4)), 0.004
    for _ in range(1500):
        fast.update(np.zeros(400), (0.1 * step) ** -0.5)
        fast.predict(step)
    assert fast.sigma[200] ** 2 == pytest.approx(Locality((0, -1), 1, 1).error_variance, rel=0.02)


def test_with_gaps_it_stays_near_the_dense_kalman_filter():
    grid, prior, change = Grid((28, 28)), Exponential(3, 15), Exponential(0.5, 8)
    distance = cdist(*[np.argwhere(grid.inside)] * 2)
    tracker, truth = Tracker(grid, RandomWalk(rate=0.5, length=8), prior), prior.sample(grid, seed=0)
    mean, spread, errors = np.zeros(grid.size), prior.covariance(distance) + 1e3, []
    for time in range(6):
        values = thinned(truth, 0.5, time, 0.2)
        values[3 * time : 3 * time + 9, 8:20] = np.nan
        seen = np.isfinite(values).ravel()
        gain = spread[:, seen] @ np.linalg.inv(spread[seen][:, seen] + 0.04 * np.eye(seen.sum()))
        mean, spread = mean + gain @ (values.ravel()[seen] - mean[seen]), spread - gain @ spread[seen]
        epoch, sigma = tracker.update(Heights(values, noise=0.2), time), np.sqrt(np.diag(spread))
        errors.append([rms(epoch.mean - truth), rms(mean - truth.ravel())])
        assert rms((epoch.mean.ravel() - mean) / sigma) < 0.4
        assert np.percentile(np.abs(epoch.sigma.ravel() / sigma - 1), 95) < 0.25
        truth, spread = truth + change.sample(grid, seed=10 + time), spread + change.covariance(distance)
    assert np.divide(*np.mean(errors, axis=0)) < 1.06


@pytest.mark.parametrize("share", [1, 0.8])
@pytest.mark.parametrize("noise", [0.2, None])
def test_still_ground_is_called_changed_in_one_cell_of_twenty(share, noise):
    tracker = Tracker(GRID)
    epochs = [tracker.update(Heights(thinned(GROUND, share, time, 0.2), noise=noise), time) for time in range(4)]
    assert 0.03 < np.mean([each.change.significant[each.surface.support > 0].mean() for each in epochs[1:]]) < 0.07


def test_a_planted_change_of_four_sigma_is_found_with_its_volume():
    tracker, planted = Tracker(GRID), np.zeros(GRID.shape)
    planted[20:36, 10:30] = 4 * 0.2 * 2**0.5
    tracker.update(Heights(thinned(GROUND, 1, 0, 0.2), noise=0.2), 0)
    change = tracker.update(Heights(thinned(GROUND + planted, 0.999, 1, 0.2), noise=0.2), 1).change
    assert change.significant[planted > 0].mean() > 0.93
    assert abs(change.net.mean - planted.sum()) < 3 * change.net.sigma < 0.6 * planted.sum()


def test_the_rate_and_its_length_are_learned():
    tracker, moved = Tracker(GRID), GROUND + Exponential(0.4 * 3, 4).sample(GRID, seed=5)
    tracker.update(Heights(thinned(GROUND, 0.99, 0, 0.05), noise=0.05), 0)
    change = tracker.update(Heights(thinned(moved, 0.99, 1, 0.05), noise=0.05), 9).change
    assert change.rate == pytest.approx(0.4, rel=0.2)
    assert change.length == pytest.approx(4, rel=0.4)
