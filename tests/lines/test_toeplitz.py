import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are, toeplitz

from surfrec.lines import RationalGain, ToeplitzFilter, ToeplitzSystem, smooth_along

VECTOR = (
    {0: [[0.5, 0.2], [0, 0.6]], 1: [[0.2, 0], [0.1, 0]], -1: [[0.1, 0], [0, 0.2]]},
    {0: [[1, 0.3]], 1: [[0.4, 0]]},
    {0: np.eye(2)},
    {0: 0.5, 1: 0.1, -1: 0.1},
)
SCALAR = ToeplitzSystem.from_taps(256, {-1: 0.3, 0: 0.38, 1: 0.3}, {0: 1}, {0: 0.1}, {0: 1})


def on_ring(taps, cells):
    return sum(np.kron(np.roll(np.eye(cells), lag, 0), np.atleast_2d(tap)) for lag, tap in taps.items())


def test_the_filter_equals_the_dense_kalman_filter():
    a, c, q, r = (on_ring(taps, 9) for taps in VECTOR)
    fast, mean, spread = (ToeplitzFilter(ToeplitzSystem.from_taps(9, *VECTOR), np.eye(2)), np.zeros(18), np.eye(18))
    for line in np.random.default_rng(0).normal(size=(6, 9)):
        gain = spread @ c.T @ np.linalg.inv(c @ spread @ c.T + r)
        mean, spread = mean + gain @ (line - c @ mean), spread - gain @ c @ spread
        found, covariance = fast.step(line)
        assert_allclose(found.ravel(), mean, atol=1e-10)
        assert_allclose(covariance, spread[:2, :2], atol=1e-10)
        mean, spread = a @ mean, a @ spread @ a.T + q


def test_the_steady_state_solves_the_dense_riccati_equation():
    a, c, q, r = (on_ring(taps, 9) for taps in VECTOR)
    spectrum = ToeplitzSystem.from_taps(9, *VECTOR).steady_state()[0]
    assert_allclose(spectrum.mean(axis=0), solve_discrete_are(a.T, c.T, q, r)[:2, :2], atol=1e-10)


def test_two_recursions_apply_the_rational_gain():
    gain, line = RationalGain.approximating(SCALAR.steady_state()[0], 1.0, 3), np.zeros(256)
    line[100:150] = np.random.default_rng(0).normal(size=50)
    assert_allclose(gain(line), np.fft.ifft(gain.symbol(256).ravel() * np.fft.fft(line)).real, atol=1e-10)


def test_costs_fall_to_the_optimum_with_order_and_reach():
    spectrum, best = SCALAR.steady_state()
    rational = [SCALAR.cost(RationalGain.approximating(spectrum, 1.0, order).symbol(256)) for order in (1, 2, 6)]
    for costs in (rational, [SCALAR.cost(SCALAR.finite_gain(reach)) for reach in (0, 2, 12)]):
        excess = np.ravel(costs) / SCALAR.cost(best).item() - 1
        assert excess[0] > excess[1] > excess[2] > 0
        assert excess[2] < 1e-4


@pytest.mark.parametrize("kind", ["rational", "finite"])
def test_a_predicted_cost_is_met_in_simulation(kind):
    gain = (
        RationalGain.approximating(SCALAR.steady_state()[0], 1.0, 1).symbol(256)
        if kind == "rational"
        else SCALAR.finite_gain(0)
    )
    rng, error, squares = np.random.default_rng(0), np.zeros(256), []
    for _ in range(3000):
        error = 0.38 * error + 0.3 * (np.roll(error, 1) + np.roll(error, -1)) + 0.1**0.5 * rng.normal(size=256)
        error -= np.fft.ifft(gain.ravel() * np.fft.fft(error + rng.normal(size=256))).real
        squares.append(np.mean(error**2))
    assert np.mean(squares[50:]) == pytest.approx(SCALAR.cost(gain).item(), rel=0.015)


SPECTRUM = 1 / np.abs(np.fft.fft([1, -1.2, 0.4], 1024)) ** 2
COVARIANCE = toeplitz(np.fft.ifft(SPECTRUM).real[:40])
LINE = np.where(np.arange(40) % 13 > 9, np.nan, np.random.default_rng(1).normal(size=40))


def conditioned(used):
    used = used & np.isfinite(LINE)
    gain = COVARIANCE[:, used] @ np.linalg.inv(COVARIANCE[used][:, used] + 0.49 * np.eye(used.sum()))
    return np.array([gain @ LINE[used], np.sqrt(np.diag(COVARIANCE - gain @ COVARIANCE[used]))])


@pytest.mark.parametrize("order", [2, 3])
def test_two_spatial_filters_equal_dense_conditioning_with_missing_cells(order):
    assert_allclose(smooth_along(LINE, SPECTRUM, 0.7, order=order), conditioned(True), atol=1e-7)


@pytest.mark.parametrize("every", [1, 5])
def test_finite_memory_filters_use_just_their_own_window(every):
    found, cells = np.array(smooth_along(LINE, SPECTRUM, 0.7, order=2, memory=(3, every))), np.arange(40)
    for cell in cells:
        first, last = cell // every * every - 3, cell // every * every + every - 1 + 3
        assert_allclose(found[:, cell], conditioned((cells >= first) & (cells <= last))[:, cell], atol=1e-7)
