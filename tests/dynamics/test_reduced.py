"""Aalto's wave example."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, stats

from surfrec import InputError
from surfrec.dynamics import LinearSystem, ReducedOrderFilter, pyramid_basis

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "samples" / "wave_equation.py"))
(SYSTEM, METRIC), hats = EXAMPLE["string"](65), EXAMPLE["hats"]


@pytest.fixture(scope="module")
def reduced():
    return ReducedOrderFilter(SYSTEM, hats(5), metric=METRIC, steps=2000)


def errors(covariance):
    return (METRIC * covariance).sum(axis=1).reshape(2, -1).sum(axis=1)


def test_the_errors_and_the_spectral_radius_are_aaltos_within_his_sampling_error(reduced):
    """Table 1 is a mean over 500 runs. A squared error eᵀMe with the covariance P has the variance 2 tr((MP)²)."""
    full, weighted = errors(SYSTEM.steady_covariance()), METRIC @ SYSTEM.steady_covariance()
    parts = (weighted[:65, :65], weighted[65:, 65:])
    standard_error = np.sqrt([2 * np.trace(part @ part) / 500 for part in parts])
    assert standard_error == pytest.approx([0.018, 0.022], abs=5e-4)  # as docs/method.md has them
    assert np.sum(((full - [0.6122, 0.8150]) / standard_error) ** 2) < stats.chi2.ppf(0.95, 2)
    # Both of his filters saw the same runs, so their difference is known to the table's last digit.
    assert errors(reduced.covariance) - full == pytest.approx([0.6126 - 0.6122, 0.8154 - 0.8150], abs=1e-4)
    assert reduced.spectral_radius == pytest.approx(0.996, abs=5e-4)


def test_the_stationary_filter_lies_between_the_optimal_and_the_naive_one(reduced):
    coarse, a, c = EXAMPLE["string"](5)[0], SYSTEM.transition, SYSTEM.output
    gain = coarse.steady_covariance() @ coarse.output.T @ np.linalg.inv(coarse.noise)
    joint = np.block(
        [[a, np.zeros((130, 10))], [gain @ c @ a, coarse.transition - gain @ coarse.output @ coarse.transition]]
    )
    entry, error = np.vstack([np.eye(130), gain @ c]), np.hstack([np.eye(130), -hats(5)])
    driven = entry @ SYSTEM.forcing @ entry.T + linalg.block_diag(0 * a, gain @ SYSTEM.noise @ gain.T)
    naive = errors(error @ linalg.solve_discrete_lyapunov(joint, driven) @ error.T)
    optimal = errors(reduced.covariance)
    stationary = errors(ReducedOrderFilter(SYSTEM, hats(5), metric=METRIC, stationary=True).covariance)
    assert naive.sum() / optimal.sum() == pytest.approx((0.6352 + 0.9294) / (0.6126 + 0.8154), abs=3 * 0.02)  # Table 1
    assert (optimal < stationary).all()
    assert (stationary < (optimal + naive) / 2).all()


def test_it_converges_at_least_as_h_squared_and_within_the_bound(reduced):
    excess = np.sum(METRIC * (reduced.covariance - SYSTEM.steady_covariance()))
    assert 0 < excess < EXAMPLE["excess"](2, SYSTEM, METRIC) * (3 / 6) ** 2
    stiffness, mass = METRIC[:65, :65], METRIC[65:, 65:]
    assert (
        excess < reduced.error_bound(linalg.block_diag(stiffness @ linalg.solve(mass, stiffness), stiffness)) < np.inf
    )


def test_on_a_level_of_the_pyramid_the_predicted_error_is_met_in_simulation():
    rng, smooth = np.random.default_rng(0), np.exp(-np.abs(np.subtract.outer(np.arange(6), np.arange(6))) / 3)
    system = LinearSystem(0.8 * np.roll(np.eye(36), 1, 0), np.eye(36)[::7], np.kron(smooth, smooth), 0.1 * np.eye(6))
    tracker, state, squares = ReducedOrderFilter(system, pyramid_basis((6, 6), 2), steps=50), np.zeros(36), []
    for push in rng.multivariate_normal(np.zeros(36), system.forcing, 6000):
        state = system.transition @ state + push
        tracker.step(system.output @ state + 0.1**0.5 * rng.normal(size=6))
        squares.append(np.sum((tracker.lifted() - state) ** 2))
    # A squared error has the variance 2 tr(P²), and the system's memory of 0.8 a step makes the steps alike.
    variance = 2 * np.sum(tracker.covariance**2) / len(squares) * (1 + 0.8**2) / (1 - 0.8**2)
    assert np.mean(squares) == pytest.approx(np.trace(tracker.covariance), abs=3 * variance**0.5)


@pytest.mark.parametrize("growth", [0.5, 0.999, 1.0, 1.3])
@pytest.mark.parametrize("stationary", [False, True])
def test_on_a_full_basis_it_converges_to_the_riccati_root_however_slow_or_unstable(growth, stationary):
    forcing = 1e-4
    linear = 1 - growth**2 - forcing
    predicted = (np.sqrt(linear**2 + 4 * forcing) - linear) / 2  # the root of p = a² p / (p + 1) + q
    found = ReducedOrderFilter(LinearSystem(growth, 1, forcing, 1), np.eye(1), stationary=stationary)
    assert found.covariance.item() == pytest.approx(predicted / (predicted + 1), rel=1e-3)


@pytest.mark.parametrize("stationary", [False, True])
def test_an_unstable_system_is_refused_on_a_smaller_basis(stationary):
    system = LinearSystem([[1.2, 0.2], [0.1, 1.1]], [[1, 0]], np.eye(2), 1)
    with pytest.raises(InputError, match="stable"):
        ReducedOrderFilter(system, [[1], [0]], stationary=stationary)
