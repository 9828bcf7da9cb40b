"""A model is used whole, with its D and its mass, or it is refused by the name of what it holds."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import pdse
from helpers import (
    convection,
    mass_matrix,
    relative_error,
    run_pdse,
    to_petsc,
)
from pdse.cli.control import _model_parts
from pdse.control.feedback import kalman, lqr
from pdse.control.reduction import balanced_truncation

RNG = np.random.default_rng(5)
A = (convection(24, 6, 0.05) + 2 * sp.eye_array(24)).toarray()
M = mass_matrix(24, 0.3).toarray()
B, C, D = RNG.standard_normal((24, 2)), RNG.standard_normal((3, 24)), RNG.standard_normal((3, 2))
Q, R = np.diag([1.0, 2, 0.5]) + 0.2, np.array([[2, 1], [1, 0.7]])
N = C.T @ RNG.standard_normal((3, 2)) / 20
ROD = {"A": convection(40, 0), "B": np.arange(1, 41)[:, None] / 41, "C": np.ones((1, 40)) / 40}


def gain_by_steps(A, B, M, Q, S, R, t):
    """R^-1 (B^T X M + S^T), a time t before the end, for the cost x^T Q x + 2 x^T S u + u^T R u."""
    A, B = la.solve(M, A), la.solve(M, B)

    def rate(s, X):
        P = (X := X.reshape(A.shape)) @ B + S
        return (A.T @ X + X @ A + Q(s) - P @ la.solve(R, P.T)).ravel()

    X = solve_ivp(rate, (0, t), np.zeros(A.size), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return la.solve(R, B.T @ X.reshape(A.shape) + S.T)


def steady_gain(A, B, M, Q, S, R):
    A, B = la.solve(M, A), la.solve(M, B)
    return la.solve(R, B.T @ la.solve_continuous_are(A, B, Q, R, s=S) + S.T)


@pytest.mark.layout
@pytest.mark.parametrize("end", [0.3, np.inf])
def test_a_regulator_with_feed_through_and_a_cross_weight(end):
    weights = C.T @ Q @ C, C.T @ Q @ D + N, R + D.T @ Q @ D
    regulator = lqr(A, B, C, (0, end), Q, R, mass=M, D=D, N=N)
    if end < np.inf:
        for t in (0, 0.21, end):
            K = gain_by_steps(A, B, M, lambda s: weights[0], *weights[1:], end - t)
            assert relative_error(regulator.gain(t), K) < 1e-7
    else:
        assert relative_error(regulator.gain(), steady_gain(A, B, M, *weights)) < 1e-7


@pytest.mark.layout
@pytest.mark.parametrize("end", [0.3, np.inf])
def test_a_filter_with_correlated_noises(end):
    cross = np.array([[0.1, -0.2, 0], [0.1, 0, 0.1]])
    q, s, r = B @ R @ B.T, B @ (R @ D.T + cross), Q + D @ R @ D.T + D @ cross + cross.T @ D.T
    estimator = kalman(A, B, C, (0, end), R, Q, mass=M, D=D, N=cross)
    # By duality, for x' = M^-1 A x + M^-1 B w.
    dual = la.solve(M, A).T, C.T, np.eye(24)
    q, s = la.solve(M, la.solve(M, q).T), la.solve(M, s)
    if end < np.inf:
        L = M @ gain_by_steps(*dual, lambda _: q, s, r, 0.17).T
    else:
        L = M @ steady_gain(*dual, (q + q.T) / 2, s, r).T
    assert relative_error(estimator.gain(0.17), L) < 1e-7


@pytest.mark.parallel
def test_a_cross_weight_beside_an_update_and_a_weight_that_changes():
    U, V = RNG.standard_normal((2, 24, 1))
    given = pdse.Updated(sp.csr_array(A), U, V)
    K = lqr(given, B, C, (0, 0.3), lambda t: (1 + t) * Q, R, N=N).gain(0)
    exact = gain_by_steps(A + U @ V.T, B, np.eye(24), lambda s: (1.3 - s) * C.T @ Q @ C, N, R, 0.3)
    assert relative_error(K, exact) < 1e-7


@pytest.mark.parallel
def test_a_feed_through_beside_a_matrix_that_depends_on_time():
    K = lqr(pdse.TimeVarying([(lambda t: 1 + 0 * t, A)]), B, C, (0, 0.1), D=D, rtol=1e-6).gain(0)
    exact = gain_by_steps(A, B, np.eye(24), lambda _: C.T @ C, C.T @ D, np.eye(2) + D.T @ D, 0.1)
    assert relative_error(K, exact) < 1e-5


@pytest.mark.layout
def test_the_feed_through_of_a_model_object():
    model = scipy.signal.StateSpace(ROD["A"].toarray(), ROD["B"], ROD["C"], 0.5)
    small = balanced_truncation(model)
    at_rest = small.D - small.C @ la.solve(small.A, small.B)
    exact = 0.5 - model.C @ la.solve(model.A, model.B)
    assert exact.item() == pytest.approx(0.543, abs=5e-4)
    assert abs(at_rest - exact).item() <= 1.01 * small.error_bound < 1e-5
    cross = 0.5 * model.C.T
    X = la.solve_continuous_are(model.A, model.B, model.C.T @ model.C, 1.25, s=cross)
    assert relative_error(lqr(model).gain(), (X @ model.B + cross).T / 1.25) < 1e-7


@pytest.mark.parametrize("name", ["M", pytest.param("mass", marks=pytest.mark.slow)])
def test_a_file_with_a_mass_and_a_feed_through(name, tmp_path):
    scipy.io.savemat(path := tmp_path / "m.mat", {"A": A, "B": B, "C": C, "D": D, name: M, "Ts": 0})
    assert run_pdse("lqr", "--model", path, "-o", tmp_path / "r.h5").returncode == 0
    K = steady_gain(A, B, M, C.T @ C, C.T @ D, np.eye(2) + D.T @ D)
    with h5py.File(tmp_path / "r.h5") as file:
        assert relative_error((file["gain/basis"][()] @ file["gain/core"][0]).T, K) < 1e-7


FOREIGN = [
    ("Ad", A, "delays"),
    ("InputDelay", np.array([0, 0.5]), "delays"),
    ("N", A, "bilinear"),
    ("As", A, "noise"),
]


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "value", "meaning"), FOREIGN, ids=[one[0] for one in FOREIGN])
def test_what_makes_it_another_model_is_refused(name, value, meaning):
    model = SimpleNamespace(A=A, B=B, C=C, **{name: (value,)})
    for function in (lqr, kalman, balanced_truncation):
        with pytest.raises(pdse.InputError, match=f"has {name}, which .*{meaning}"):
            function(model)


@pytest.mark.parametrize(("name", "value", "meaning"), FOREIGN, ids=[one[0] for one in FOREIGN])
def test_and_so_it_is_in_a_file(name, value, meaning, tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "B": B, "C": C, name: value})
    with pytest.raises(pdse.InputError, match=f"has {name}, which .*{meaning}"):
        _model_parts(str(tmp_path / "m.mat"))


@pytest.mark.layout
@pytest.mark.parametrize("mass", [None, M], ids=["plain", "mass"])
def test_a_low_rank_terminal_is_the_last_x(mass):
    steady = lqr(A, B, C, mass=mass)
    finite = lqr(A, B, C, (0, 1), terminal=steady.solution[-1], mass=mass)
    for t in (0, 0.99, 1):
        assert relative_error(finite.gain(t), steady.gain()) < 1e-7


def test_the_parts_of_a_struct_and_of_attributes(tmp_path):
    scipy.io.savemat(path := tmp_path / "m.mat", {"sys": {"a": A, "b": B, "c": C, "e": M}})
    assert _model_parts(str(path))["mass"] == f"{path}:sys.e"
    scipy.io.savemat(path, {"A": A, "B": B, "C": C, "e": np.ones(24), "d": 0.1})
    assert list(_model_parts(str(path))) == ["A", "B", "C"]
    with h5py.File(path := tmp_path / "m.h5", "w") as file:
        file.update({"A": A, "B": B, "C": C})
        file.attrs["dt"] = 0.1
    assert _model_parts(str(path))["sampling_time"] == 0.1
    with h5py.File(path, "a") as file:
        file.attrs["D"] = D
    with pytest.raises(pdse.InputError, match="is an attribute"):
        _model_parts(str(path))


def test_a_terminal_with_equal_factors():
    K = lqr(A, B, C, (0, 1), terminal=pdse.LowRank(C.T, Q, C.T)).gain(1)
    assert relative_error(K, B.T @ C.T @ Q @ C) < 1e-7


def heated_rod(n):
    rod = n**2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    x = np.arange(n) / n
    inputs = np.column_stack([(x >= 0.375) & (x < 0.625), x < 0.25]).astype(float)
    return rod + 15 * sp.eye_array(n), inputs, (x[None] >= 0.75) * 4 / n


@pytest.mark.layout
@pytest.mark.parametrize("n", [40, pytest.param(400, marks=pytest.mark.slow)])
def test_a_game_without_a_solution_is_refused(n):
    with pytest.raises(pdse.InputError, match="the game has no solution"):
        lqr(*heated_rod(n), R=np.diag([-4.0, 1]))


@pytest.mark.parallel
def test_a_game_with_one_is_solved():
    (A, B, C), R = heated_rod(40), np.diag([-400.0, 1])
    X = la.solve_continuous_are(A.toarray(), B, C.T @ C, R)
    assert la.eigvalsh(X)[0] > -1e-12 * la.norm(X)
    assert relative_error(lqr(A, B, C, R=R).gain(), la.solve(R, B.T @ X)) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lqr(A, B, C, D=D.T), "D has shape 2 x 3, but must have shape 3 x 2"),
        (lambda: lqr(A, B, C, N=N[:, :1]), "N has 1 columns"),
        (lambda: lqr(A, B, C, D=10 * D, R=np.diag([-1.0, 1])), "through D alone"),
        (lambda: lqr(A, B, C, (0, 1), lambda t: 1 + t, D=D), "Q may depend on time only if"),
        (lambda: lqr(A, B, C, Q=np.diag([-1.0, -1, 1e-3]), D=2 * D), "there is no minimum"),
        (lambda: lqr(A, B, C, Q=-1), "Q is negative"),
        (lambda: lqr(A, B, C, R=-np.eye(2)), "R is negative"),
        (lambda: lqr(A, B, C, (0, 1), Q=lambda t: -t), r"Q\(t\) is negative"),
        (lambda: kalman(A, B, C, (0, 1), Q=lambda t: 0.9 - t), r"Q\(t\) has a negative"),
        (lambda: balanced_truncation(A, B, C, kind="lqg", order=0), "order must be"),
        (lambda: kalman(A, B, C, Q=np.diag([1.0, -1])), "Q has a negative eigenvalue"),
        (lambda: kalman(A, B, C, R=np.eye(2)), r"R has shape \(2, 2\)"),
        (lambda: lqr(SimpleNamespace(A=A, B=B, C=C, e=M)), "may be its mass"),
        (lambda: kalman(A, B, C, N=5 * D.T), "N is too large"),
        (lambda: lqr(SimpleNamespace(A=A, B=B, C=C, D=D), D=D), "its own D"),
        (lambda: lqr(SimpleNamespace(A=A, B=B, C=C, E=M, M=M)), "both E and M"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pdse.InputError, match=message):
        call()


@pytest.mark.layout
def test_distributed_parts():
    parts = list(map(to_petsc, (A, B, C, D, N)))
    K = lqr(*parts[:3], D=parts[3], N=parts[4]).gain()
    r, s = np.eye(2) + D.T @ D, C.T @ D + N
    X = la.solve_continuous_are(A, B, C.T @ C, r, s=s)
    assert relative_error(K, la.solve(r, B.T @ X + s.T)) < 1e-7
    for part in parts:
        part.destroy()


def test_b_and_c_may_be_small_letters_beside_a_capital_a(tmp_path):
    scipy.io.savemat(path := tmp_path / "m.mat", {"A": A, "E": M, "b": B, "c": C, "d": D})
    assert "".join(name[-1] for name in _model_parts(str(path)).values()) == "AbcdE"
