import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.distance import cdist

from support.helpers import Given, assert_honest, rms, thinned
from surfrec import Evidence, Grid, InputError, Tracker
from surfrec.cameras import Heights
from surfrec.dynamics import DampedWave, Diffusion, FourierFilter, RandomWalk, SwiftHohenberg, Symbol
from surfrec.dynamics._prediction import predict
from surfrec.dynamics._track import Motion, start_track
from surfrec.engine.posterior.belief import Belief
from surfrec.lines import Locality
from surfrec.priors import Exponential, Matern
from surfrec.surface import belief_of, surface_of

FORCING = {"rate": 0.5, "length": 3.0}
GRID = Grid((64, 64))
GROUND = Matern(3, 25, 1.2).sample(GRID, seed=0)


def laplacian(shape):
    """The continuous one with reflecting edges, on the centres of unit cells, from its eigenfunctions."""

    def along(size):
        wavenumbers = np.pi * np.arange(size) / size
        modes = np.cos(np.outer(np.arange(size) + 0.5, wavenumbers))
        return modes * -(wavenumbers**2) @ np.linalg.inv(modes)

    if len(shape) == 1:
        return along(shape[0])
    return np.kron(along(shape[0]), np.eye(shape[1])) + np.kron(np.eye(shape[0]), along(shape[1]))


def correlation(curvature, length, power):
    """The covariance `(1 − length² ∇²)^(−power)`, scaled to an average variance of 1."""
    strengths, modes = np.linalg.eigh(np.eye(len(curvature)) - length**2 * curvature)
    covariance = modes * strengths**-power @ modes.T
    return covariance / np.diag(covariance).mean()


@pytest.mark.parametrize("shape", [(9,), (4, 5)])
@pytest.mark.parametrize(
    ("dynamics", "equation"),
    [
        (RandomWalk(**FORCING), lambda lap, one: 0 * one),
        (Diffusion(0.4, **FORCING), lambda lap, one: 0.4 * lap),
        (DampedWave(1.3, 0.2, **FORCING), lambda lap, one: np.block([[0 * one, one], [1.3**2 * lap, -0.2 * one]])),
        (
            SwiftHohenberg(1.5, 0.1, **FORCING),
            lambda lap, one: -0.1 * np.linalg.matrix_power(lap + one / 1.5**2, 2),
        ),
    ],
    ids=["walk", "diffusion", "wave", "swift-hohenberg"],
)
def test_the_fourier_filter_equals_the_dense_kalman_filter_of_its_equation(shape, dynamics, equation):
    fast, cells = FourierFilter(shape, 1.0, dynamics, noise_length=1.5), np.prod(shape)
    curvature = laplacian(shape)
    drift = equation(curvature, np.eye(cells))
    size, noise = len(drift), 0.3**2 * correlation(curvature, 1.5, 1)
    exponential = correlation(curvature, FORCING["length"], (len(shape) + 1) / 2)
    forcing = np.pad(FORCING["rate"] ** 2 * exponential, (size - cells, 0))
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


def test_a_users_symbol_in_short_steps_converges_to_arbelaizs_variance():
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


MOVES = {
    "rise": lambda time: 0.5 * time,
    "tilt": lambda time: 0.02 * time * np.arange(64),
    "block": lambda time: 3.0 * time * np.pad(np.ones((10, 10)), 27),
}


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("share", [1, 0.9])
def test_precise_surveys_are_followed_to_within_their_noise_whatever_the_change(move, share):
    tracker = Tracker(GRID)
    for time in range(3):
        truth = GROUND + MOVES[move](time)
        epoch = tracker.update(Heights(thinned(truth, share, time, 0.01), noise=0.01), time)
        surveyed = epoch.surface.support > 0
        assert rms((epoch.mean - truth)[surveyed]) < 0.0105  # the survey's own, give or take four standard errors
        assert_honest((epoch.mean - truth)[surveyed], epoch.sigma[surveyed], independent=GRID.size / 16)


@pytest.mark.parametrize("share", [1, 0.7])
@pytest.mark.parametrize("dynamics", [None, RandomWalk(rate=0.1, length=10)], ids=["learned", "given"])
def test_an_epochs_surface_is_that_epoch_and_reads_a_plane_between_its_cells(share, dynamics):
    x, y = GRID.centres()
    tracker = Tracker(GRID, dynamics, Matern(30, 100, 1.5))
    for time in range(3):
        epoch = tracker.update(Heights(thinned(x - 2 * y, share, time, 0.02), noise=0.02), time)
        assert_allclose([epoch.surface.mean, epoch.surface.sigma], [epoch.mean, epoch.sigma])
    x, y = np.random.default_rng(0).uniform(4, 60, (2, 300))
    assert rms(epoch.surface.at(x, y).mean - (x - 2 * y)) < 0.06  # the nearest cell would be off by 0.65


@pytest.mark.parametrize("noise", [0.02, 0.2])
@pytest.mark.parametrize("share", [1, 0.8])
def test_with_the_noise_left_open_the_changes_sigma_is_the_scatter_of_still_ground(noise, share):
    tracker, rough = Tracker(GRID), Exponential(2, 20).sample(GRID, seed=0)
    epochs = [tracker.update(Heights(thinned(rough, share, time, noise)), time) for time in range(2)]
    both = epochs[0].surface.support * epochs[1].surface.support > 0
    difference, sigma = epochs[1].change.difference
    assert_honest(difference[both], sigma[both], independent=GRID.size / 16)


def test_a_refused_survey_leaves_the_tracker_as_it_was():
    tracker, surveys = Tracker(GRID), [Heights(thinned(GROUND, 0.9, seed, 0.1), noise=0.1) for seed in range(2)]
    tracker.update(surveys[0], 5)
    with pytest.raises(InputError, match="not after"):
        tracker.update(surveys[1], 5)
    with pytest.raises(InputError, match="hardly overlaps"):
        tracker.update(Heights(thinned(GROUND, 0.002), noise=0.1), 7)
    assert tracker.update(surveys[1], 6).time == 6
    with pytest.raises(InputError, match="must be a number"):
        tracker.update(surveys[1], "2024-03-15")


@pytest.mark.parametrize(("noise_length", "share"), [(0, 1), (8, 1), (0, 0.7)])
def test_the_net_volume_is_what_many_draws_of_the_change_give(noise_length, share):
    grid, draws, rng = Grid((24, 24)), 2000, np.random.default_rng(0)
    ground, moved = Matern(3, 25, 1.5).sample(grid, seed=0), Exponential(0.2, 6).sample(grid, seed=1)
    first, second = (Evidence.on_cells(grid, thinned(ground + k * moved, share, k, 0.3), 0.3) for k in (0, 1))
    motion = Motion(RandomWalk(rate=0.2, length=6), noise_length)
    forecast = predict(start_track(grid, Matern(3, 25, 1.5), first, 0, motion), second, 1, motion)
    updated = belief_of(surface_of(Belief(forecast.knowledge)).update(Given(second)))
    assert updated.path == ("fourier" if share == 1 else "pyramid")

    weights = rng.random(grid.shape) * (grid.centres()[0] > 6)
    exact = forecast.sum_of_change(updated, weights)
    sums = np.array([np.sum(weights * forecast.draw_change(updated, rng)) for _ in range(draws)])
    assert_honest(sums - exact.mean, exact.sigma, independent=draws)
    assert sums.mean() == pytest.approx(exact.mean, abs=3 * exact.sigma / draws**0.5)


def test_the_net_volumes_sigma_is_that_of_two_sums_of_noise_if_the_change_is_free():
    grid, prior = Grid((64, 64)), Exponential(3, 25)  # large enough to be solved by cosines, which is exact
    tracker, ground = Tracker(grid, RandomWalk(rate=10, length=20), prior), prior.sample(grid, seed=0)
    for time in range(2):
        change = tracker.update(Heights(thinned(ground, 1, time, 0.3), noise=0.3), time).change
    assert change.net.sigma == pytest.approx(0.3 * (2 * grid.size) ** 0.5, rel=0.01)
    assert change.gained.mean - change.lost.mean == pytest.approx(change.net.mean)


@pytest.mark.parametrize("share", [1, 0.7])
@pytest.mark.slow
def test_the_net_volume_of_still_ground_scatters_by_its_sigma(share):
    grid, runs, nets = Grid((32, 32)), 30, []
    for seed in range(runs):
        tracker, ground = Tracker(grid), Matern(3, 25, 1.5).sample(grid, seed=seed)
        for time in range(2):
            epoch = tracker.update(Heights(thinned(ground, share, 100 + 2 * seed + time, 0.3), noise=0.3), time)
        nets.append(epoch.change.net)
    assert_honest(*np.transpose(nets), independent=runs)
