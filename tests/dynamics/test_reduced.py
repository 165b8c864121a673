"""Aalto's wave example. Expected errors come from exact covariance recursions, not his 500 runs."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

from surfrec.dynamics import LinearSystem, ReducedOrderFilter, pyramid_basis

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "samples" / "wave_equation.py"))
(SYSTEM, METRIC), hats = EXAMPLE["string"](65), EXAMPLE["hats"]


@pytest.fixture(scope="module")
def reduced():
    return ReducedOrderFilter(SYSTEM, hats(5), metric=METRIC, steps=2000)


def errors(covariance):
    return (METRIC * covariance).sum(axis=1).reshape(2, -1).sum(axis=1)


def test_full_and_reduced_errors_and_the_spectral_radius(reduced):
    assert errors(SYSTEM.steady_covariance()) == pytest.approx([0.6498, 0.8123], rel=0.01)
    assert errors(reduced.covariance) == pytest.approx([0.6502, 0.8127], rel=0.01)
    assert reduced.spectral_radius == pytest.approx(0.996, abs=5e-4)


def test_the_naive_filter_is_clearly_worse_and_the_stationary_one_hardly(reduced):
    coarse, a, c = EXAMPLE["string"](5)[0], SYSTEM.transition, SYSTEM.output
    gain = coarse.steady_covariance() @ coarse.output.T @ np.linalg.inv(coarse.noise)
    joint = np.block(
        [[a, np.zeros((130, 10))], [gain @ c @ a, coarse.transition - gain @ coarse.output @ coarse.transition]]
    )
    entry, error = np.vstack([np.eye(130), gain @ c]), np.hstack([np.eye(130), -hats(5)])
    driven = entry @ SYSTEM.forcing @ entry.T + linalg.block_diag(0 * a, gain @ SYSTEM.noise @ gain.T)
    naive = errors(error @ linalg.solve_discrete_lyapunov(joint, driven) @ error.T)
    assert (naive > 1.04 * errors(reduced.covariance)).all()
    stationary = ReducedOrderFilter(SYSTEM, hats(5), metric=METRIC, stationary=True)
    assert errors(stationary.covariance) == pytest.approx(errors(reduced.covariance), rel=0.015)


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
    assert np.mean(squares) == pytest.approx(np.trace(tracker.covariance), rel=0.05)
