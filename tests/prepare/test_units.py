"""Badly scaled unknowns and equations, which must change neither X nor the verdict."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

import pdse
import reference
from helpers import (
    RAMP,
    SPACES,
    L,
    assert_right,
    best_answer,
    lyapunov,
    relative_error,
    solve_quietly,
)

pytestmark = pytest.mark.trust


def butterworth(order, frequency):
    return scipy.signal.tf2ss(*scipy.signal.butter(order, frequency, analog=True))[:3]


@pytest.mark.parametrize("krylov", ["auto", "extended", "block"])
@pytest.mark.parametrize(
    ("order", "frequency", "t", "size"),
    [
        (4, 2000 * np.pi, np.inf, 5.19864886e-5),
        (4, 2000 * np.pi, 0.01, 5.19864886e-5),
        (8, 20 * np.pi, np.inf, 5.09875834e-3),
    ],
)
def test_a_filter_in_companion_form(order, frequency, t, size, krylov):
    A, B, C = butterworth(order, frequency)
    solution = solve_quietly(pdse.Lyapunov(A, source=B), (0, t), krylov=krylov)
    assert solution[-1].norm() == pytest.approx(size, rel=1e-7)
    # The output's variance is in the smallest entry, and is that of the filter's passband.
    variance = frequency / (2 * order * np.sin(np.pi / (2 * order)))
    Z = solution[-1].gather().factors()[0]
    assert [(C @ (solution[-1] @ C.T)).item(), np.sum((C @ Z) ** 2)] == pytest.approx(
        [variance] * 2
    )


def test_a_filter_that_drives_a_rod():
    F, B, C = butterworth(4, 2000 * np.pi)
    rod = 1e4 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(300, 300))
    A = sp.block_array([[sp.csr_array(F), None], [sp.csr_array(1e4 * np.eye(300, 1) @ C), rod]])
    solution = solve_quietly(pdse.Lyapunov(A, source=np.eye(304, 1) * B[0]), (0, np.inf))
    assert solution[-1].norm() == pytest.approx(1.93591035e3, rel=1e-6)


CHAIN = np.diag([1e-11, *np.ones(9), 1e13], -1) - np.eye(12)


@pytest.mark.parametrize("krylov", SPACES)
def test_a_chain_with_a_weak_and_a_strong_link(krylov):
    solution = solve_quietly(pdse.Lyapunov(CHAIN, source=np.eye(12, 1)), (0, np.inf), krylov=krylov)
    assert_right(solution, lyapunov(CHAIN, np.eye(12, 1), 200))


@pytest.mark.parametrize("A", [CHAIN, butterworth(4, 2000 * np.pi)[0]], ids=["chain", "filter"])
def test_an_operator_that_cannot_be_balanced_is_right_or_doubted(A):
    E = np.eye(len(A), 1)
    solution = best_answer(pdse.Lyapunov(aslinearoperator(A), source=E), (0, 50))
    assert not solution.converged or relative_error(solution[-1], lyapunov(A, E, 50)) < 1e-5


def test_the_papers_test_stops_as_before_and_warns():
    A, B, _ = butterworth(4, 2000 * np.pi)
    solution = solve_quietly(pdse.Lyapunov(A, source=B), (0, 0.01), stop="outputs")
    assert solution.converged
    assert (
        solution.error_estimate[0] > relative_error(solution[0], lyapunov(A, B, 0.01)) / 30 > 1e-3
    )
    assert "the error estimate is" in solution.warnings[0]


@pytest.mark.layout
@pytest.mark.parametrize(
    "scales", [np.repeat([1, 1e-15], 25), np.full(50, 1e-170)], ids=["half", "all"]
)
def test_equations_that_are_scaled(scales):
    D = sp.diags_array(scales)
    solution = solve_quietly(pdse.Lyapunov(D @ L, source=scales * RAMP, mass=D), (0, 1))
    assert_right(solution, reference.dense(L, L, np.outer(RAMP, RAMP), 1))


@pytest.mark.slow
def test_a_power_grid(data):
    model = scipy.io.loadmat(data / "descriptor/bips98_606.mat", spmatrix=False)
    J, b, kept = sp.csr_array(model["A"]), sp.csr_array(model["b"]), model["E"].diagonal() != 0
    eliminated = splu(sp.csc_array(J[~kept][:, ~kept])).solve(
        sp.hstack([J[~kept][:, kept], b[~kept]]).toarray()
    )
    A, B = np.hsplit(sp.hstack([J[kept][:, kept], b[kept]]) - J[kept][:, ~kept] @ eliminated, [606])
    solution = solve_quietly(pdse.Lyapunov(A - 0.08 * np.eye(606), source=B), (0, np.inf))
    assert solution[-1].norm() == pytest.approx(2.98230656e5, rel=1e-6)


@pytest.mark.parametrize("t", [0.01, 1, np.inf])
def test_a_laplacian_in_random_units(t):
    d = 10 ** np.random.default_rng(0).uniform(-4, 4, 50)
    solution = solve_quietly(pdse.Lyapunov(d[:, None] * L.toarray() / d, source=d * RAMP), (0, t))
    assert_right(solution, d[:, None] * reference.dense(L, L, np.outer(RAMP, RAMP), min(t, 9)) * d)


def test_a_stable_matrix_in_bad_units_has_a_steady_state():
    K = np.array([[-6, 0, -1, 0], [2, -0.5, 0.3, -1.5], [1, -0.2, -0.8, 0], [0, 0.6, 0, -0.4]])
    d = np.array([1, 1e8, 1e8, 1])
    solution = solve_quietly(
        pdse.Lyapunov(d[:, None] * K / d, source=d * [1, 0, 0, 0.5]), (0, np.inf)
    )
    assert solution[-1].norm() == pytest.approx(2.24618e15, rel=1e-5)


@pytest.mark.parametrize("t", [1, np.inf])
def test_a_mass_that_only_mixes_the_equations_is_not_taken_for_bad_units(t):
    shift = np.eye(30, k=1)
    M, L = np.linalg.matrix_power(np.eye(30) + shift, 4), 16 * (shift + shift.T) - 33 * np.eye(30)
    e = np.ones((30, 1))
    X = la.solve_continuous_lyapunov(L, -e @ e.T)
    found = pdse.solve(pdse.Lyapunov(M @ L, M @ e, mass=M), (0, t))[-1]
    assert relative_error(found.toarray(), X - la.expm(L) @ X @ la.expm(L) * (t == 1)) < 1e-7
    K = e.T @ la.solve_continuous_are(L, e, e @ e.T, 1)
    assert relative_error(pdse.control.lqr(M @ L, M @ e, e.T, mass=M).gain(), K) < 1e-6
