import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from surfrec import DenseFilter
from surfrec.priors import Exponential

PRIOR = Exponential(2, 5)
RNG = np.random.default_rng(0)
OLD, NEW, SEEN = RNG.uniform(0, 10, (3, 8, 2))
VALUES = RNG.normal(size=8)


def covariance(first, second):
    return 4 * np.exp(-cdist(first, second) / 5)


@pytest.mark.parametrize(
    "basis", [np.vstack([OLD, NEW]), OLD, OLD[:3], NEW], ids=["finer", "same", "coarser", "unrelated"]
)
def test_an_update_to_any_basis_equals_brute_force_conditioning(basis):
    known = DenseFilter(PRIOR, OLD).update(OLD, VALUES[::-1], 0.5).update(SEEN, VALUES, 0.5, basis=basis)
    points = np.vstack([OLD, SEEN])
    gain = covariance(basis, points) @ np.linalg.inv(covariance(points, points) + 0.25 * np.eye(16))
    assert_allclose(known.mean, gain @ np.append(VALUES[::-1], VALUES), atol=1e-9)
    assert_allclose(known.covariance, covariance(basis, basis) - gain @ covariance(points, basis), atol=1e-9)


def test_on_a_fixed_basis_it_is_the_kalman_filter():
    known, mean, spread = DenseFilter(PRIOR, OLD), np.zeros(8), covariance(OLD, OLD)
    for matrix, values in zip(RNG.normal(size=(4, 3, 8)), RNG.normal(size=(4, 3)), strict=True):
        known = known.update(OLD, values, 0.3, matrix=matrix)
        gain = spread @ matrix.T @ np.linalg.inv(matrix @ spread @ matrix.T + 0.09 * np.eye(3))
        mean, spread = mean + gain @ (values - matrix @ mean), spread - gain @ matrix @ spread
    assert_allclose(known.mean, mean, atol=1e-9)
    assert_allclose(known.covariance, spread, atol=1e-9)


def test_the_scaling_condition_holds():
    fine = DenseFilter(PRIOR, np.vstack([OLD, NEW])).update(SEEN, VALUES, 0.5)
    coarse = DenseFilter(PRIOR, OLD).update(SEEN, VALUES, 0.5)
    assert_allclose(fine.on_basis(OLD).covariance, coarse.covariance, atol=1e-9)
    assert_allclose(fine.at(OLD)[0], coarse.mean, atol=1e-9)
    assert fine.information() > coarse.information()


def test_one_vertex_has_its_closed_forms():
    known = DenseFilter(PRIOR, [[0, 0]]).update([[0, 0]], [3.0], 2.0)
    assert_allclose(known.at([[5, 0]]), [[1.5 / np.e], [np.sqrt(4 - 2 / np.e**2)]])
    assert known.information() == pytest.approx((0.5 + 1.5**2 / 4 - 1 - np.log(0.5)) / np.log(4))


def test_the_nonlinear_update_finds_the_mode():
    values, inverse = np.exp(VALUES / 4), np.linalg.inv(covariance(OLD, OLD))
    known = DenseFilter(PRIOR, OLD).update_nonlinear(
        OLD, values, 0.1, lambda h: (np.exp(h / 4), np.diag(np.exp(h / 4) / 4))
    )
    mode = minimize(lambda h: h @ inverse @ h + np.sum((np.exp(h / 4) - values) ** 2) / 0.01, np.zeros(8)).x
    assert_allclose(known.mean, mode, atol=1e-4)
