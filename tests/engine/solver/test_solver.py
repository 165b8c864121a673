"""The sparse solver against dense algebra, on matrices that no pyramid makes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from surfrec.engine.solver import Analysis, Factor, fronts, panels, substitution
from surfrec.engine.solver import analysis as analysis_module
from surfrec.engine.solver.precompile import compile_solver


def problem(side, reach, seed):
    """Rows that each read three nodes near one another, and one row for each node alone."""
    rng, count = np.random.default_rng(seed), side**2
    places = (rng.integers(side, size=(3 * count, 1, 2)) + rng.integers(reach + 1, size=(3 * count, 3, 2))) % side
    entries = np.repeat(np.arange(3 * count), 3), (places @ [side, 1]).ravel()
    near = sparse.csr_array((rng.normal(size=9 * count), entries), (3 * count, count))
    rows = sparse.vstack([near, sparse.eye_array(count)], format="csr")
    return rows, np.argwhere(np.ones((side, side))), rng.uniform(0.5, 2, 4 * count)


def check(rows, positions, weights, *, of_variances):
    factor, dense = Factor(Analysis(rows, positions), weights), rows.toarray()
    covariance = np.linalg.inv(dense.T * weights @ dense)
    forces = np.random.default_rng(0).normal(size=(len(covariance), 3))
    assert_allclose(factor.solve(forces[:, 0]), covariance @ forces[:, 0], atol=1e-10)
    assert_allclose(factor.row_variances(), np.sum(dense @ covariance * dense, axis=1), rtol=of_variances, atol=1e-12)
    white, root = factor.whiten(forces), factor.correlate(np.eye(len(covariance)))
    assert_allclose(white.T @ white, forces.T @ covariance @ forces, atol=len(covariance) * of_variances)
    assert_allclose(root @ root.T, covariance, atol=of_variances)
    assert factor.log_determinant() == pytest.approx(
        -np.linalg.slogdet(covariance)[1], abs=len(covariance) * of_variances
    )


@given(st.integers(1, 16), st.integers(0, 5), st.integers(0, 99))
def test_every_answer_equals_dense_algebra(side, reach, seed):
    check(*problem(side, reach, seed), of_variances=1e-10)


def test_a_rounded_factor_keeps_six_digits_of_variances_and_all_of_a_solve(monkeypatch):
    monkeypatch.setattr(panels, "LARGE", 0)
    check(*problem(24, 2, 0), of_variances=1e-6)


@pytest.mark.parametrize("threads", [2, 3, 7])
def test_subtrees_on_any_number_of_threads_give_the_same(threads, monkeypatch):
    monkeypatch.setenv("SURFREC_THREADS", str(threads))
    for name in ("_FLOPS_WORTH_A_THREAD", "_FRONTS_WORTH_A_THREAD", "_USUAL_BORDERS"):
        monkeypatch.setattr(analysis_module, name, 0)
    rows, positions, weights = problem(24, 1, 0)
    assert len(Analysis(rows, positions).waves[0]) >= threads
    check(rows, positions, weights, of_variances=1e-10)


def test_a_matrix_that_is_not_positive_definite_is_refused():
    rows, positions, weights = problem(8, 2, 0)
    with pytest.raises(np.linalg.LinAlgError):
        Factor(Analysis(rows, positions), -weights)


def test_compiling_ahead_makes_the_very_kernels_that_a_solve_takes():
    compile_solver()
    check(*problem(6, 1, 0), of_variances=1e-10)
    for kernel in (fronts.factor_fronts, fronts.invert_fronts, substitution.whiten, substitution.colour):
        assert len(kernel.signatures) == 1
