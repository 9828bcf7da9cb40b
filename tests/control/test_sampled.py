"""Models in discrete time, and bilinear ones, against SciPy's dense solvers."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp

import pdse
import sampled_sweep
from helpers import (
    ROOT,
    caveats_allowed,
    convection,
    mass_matrix,
    on_root,
    relative_error,
    run_pdse,
    to_petsc,
    uneven,
)
from terms_sweep import dense

SIZE, DT = 240, 1e-3
RNG = np.random.default_rng(0)
B, C, D = RNG.random((SIZE, 2)) * [1e-3, 1], RNG.random((3, SIZE)) / SIZE, RNG.random((3, 2))
OMEGA = np.append(0, np.geomspace(1, np.pi / DT, 30))


def trapezoidal(reaction):
    """Its eigenvalues are near 1 and -1, and a delay at its end has 0."""
    L, M = convection(SIZE - 1) + reaction * sp.eye_array(SIZE - 1), mass_matrix(SIZE - 1, 0.2)
    A = sp.lil_array(sp.block_diag([M + DT / 2 * L, sp.csr_array((1, 1))]))
    A[-1, 100] = 1
    return sp.csr_array(A), sp.block_diag([M - DT / 2 * L, sp.eye_array(1)], format="csr")


def explicit(A, M):
    return la.solve(M.toarray(), A.toarray()), la.solve(M.toarray(), B)


def response(A, B, C, D):
    points = np.exp(1j * OMEGA * DT)
    return np.array([C @ la.solve(z * np.eye(len(A)) - A, B) + D for z in points])


def assert_rows_match(gain, exact):
    assert np.all(la.norm(gain - exact, axis=1) < 1e-6 * la.norm(exact, axis=1))


@pytest.mark.layout
def test_a_regulator_of_an_unstable_plant(folder):
    (A, M), R, N = trapezoidal(60), np.diag([1e-4, 10]), B * 1e-4
    a, b = explicit(A, M)
    regulator = pdse.control.lqr(to_petsc(A, uneven(SIZE)), B, C, R=R, mass=M, D=D, N=N, dt=DT)
    weight, cross = R + D.T @ D, N + C.T @ D
    X = la.solve_discrete_are(a, b, C.T @ C, weight, s=cross)
    assert np.abs(la.eigvals(a)).max() > 1
    assert_rows_match(regulator.gain(), la.solve(weight + b.T @ X @ b, b.T @ X @ a + cross.T))
    assert regulator.solution.history[-1].left_size < 0.6 * SIZE
    regulator.save(folder / "lqr.h5")
    assert relative_error(pdse.control.load(folder / "lqr.h5").gain(), regulator.gain()) < 1e-8


@pytest.mark.parallel
def test_a_filter_of_a_model_object():
    (A, M), N = trapezoidal(60), D.T / 10
    a, b = explicit(A, M)
    estimator = pdse.control.kalman(SimpleNamespace(A=A, B=B, C=C, D=D, E=M, Ts=DT), R=2, N=N)
    noise, cross = 2 * np.eye(3) + D @ D.T + D @ N + N.T @ D.T, b @ (D.T + N)
    X = la.solve_discrete_are(a.T, C.T, b @ b.T, noise, s=cross)
    exact = M @ la.solve(noise + C @ X @ C.T, C @ X @ a.T + cross.T).T
    assert_rows_match(estimator.gain().T, exact.T)


@pytest.mark.trust
def test_a_mode_that_the_cost_misses_is_stabilized_or_refused():
    def gain(value, reach):
        A = sp.block_diag([trapezoidal(0)[0] / 1e3, sp.csr_array([[value]])])
        return pdse.control.lqr(A, np.r_[B[:, 1], reach], np.r_[C[0], 0], dt=1).gain()

    A = la.block_diag(trapezoidal(0)[0].toarray() / 1e3, -1.5)
    closed = la.eigvals(A - np.r_[B[:, 1], 1][:, None] @ gain(-1.5, 1))
    assert np.abs(closed + 1 / 1.5).min() < 1e-7
    with pytest.raises(pdse.InputError, match=r"not stabilizable.*modulus 1\.5"):
        gain(-1.5, 0)
    with pytest.raises(pdse.InputError, match="cost does not see"):
        gain(1.0, 1)


@pytest.mark.layout
@pytest.mark.parametrize("match_dc", [False, True])
def test_a_reduced_model_keeps_its_bound(match_dc, folder):
    A, M = trapezoidal(0)
    a, b = explicit(A, M)
    full = response(a, b, C, D)
    reduced = pdse.control.balanced_truncation(A, B, C, mass=M, D=D, dt=DT, match_dc=match_dc)
    P, Q = la.solve_discrete_lyapunov(a, b @ b.T), la.solve_discrete_lyapunov(a.T, C.T @ C)
    values = np.sqrt(np.sort(la.eigvals(P @ Q).real)[::-1][:4])
    assert reduced.hankel_values[:4] == pytest.approx(values, rel=1e-5)
    reduced.save(folder / "reduced.h5")
    for one in (reduced, pdse.control.load(folder / "reduced.h5").truncated(3)):
        errors = np.linalg.norm(full - response(one.A, one.B, one.C, one.D), 2, axis=(1, 2))
        assert errors.max() <= one.error_bound < 100 * errors.max()
        assert (errors[0] < 1e-6 * values[0]) == match_dc
        assert one.to_scipy().dt == DT
    both = la.block_diag(a, one.A), np.vstack([b, one.B]), np.hstack([C, -one.C])
    square = np.trace(
        both[2] @ la.solve_discrete_lyapunov(both[0], both[1] @ both[1].T) @ both[2].T
    )
    assert one.h2_error() == pytest.approx(np.hypot(np.sqrt(square), la.norm(D - one.D)), rel=1e-3)


@pytest.mark.parallel
def test_the_response_and_the_h2_norm():
    A, M = trapezoidal(0)
    a, b = explicit(A, M)
    found = pdse.control.frequency_response(A, B, C, OMEGA, D, M, dt=DT)
    assert relative_error(found, response(a, b, C, D)) < 1e-9
    square = np.trace(C @ la.solve_discrete_lyapunov(a, b @ b.T) @ C.T + D @ D.T)
    assert pdse.control.h2_norm(scipy.signal.dlti(a, b, C, D)) == pytest.approx(
        np.sqrt(square), rel=1e-6
    )


@pytest.mark.layout
def test_a_bilinear_model(folder):
    A, M, b, c = convection(36), mass_matrix(36, 0.2), B[:36], C[:, :36]
    N = sp.csr_array(3 * sp.eye_array(36) + sp.eye_array(36, k=1))
    reduced = pdse.control.balanced_truncation(A, b, c, order=5, mass=M, terms=[N])
    P = dense(A, A.T, [(N, N.T)], b @ b.T, mass=(M, M.T))
    Q = dense(A.T, A, [(N.T, N)], c.T @ c, mass=(M.T, M))
    values = np.sqrt(np.sort(la.eigvals(P @ M.T @ Q @ M).real)[::-1][:5])
    assert reduced.hankel_values[:5] == pytest.approx(values, rel=1e-4)
    assert reduced.error_bound == np.inf
    reduced.save(folder / "bilinear.h5")
    small = pdse.control.load(folder / "bilinear.h5").truncated(3)
    a, n, m = (
        la.block_diag(x.toarray(), y) for x, y in ((A, small.A), (N, *small.terms), (M, np.eye(3)))
    )
    inputs, outputs = np.vstack([b, small.B]), np.hstack([c, -small.C])
    X = dense(a, a.T, [(n, n.T)], inputs @ inputs.T, mass=(m, m.T))
    assert small.h2_error() == pytest.approx(np.sqrt(np.trace(outputs @ X @ outputs.T)), rel=1e-3)
    assert small.h2_error() < 0.1 * np.sqrt(np.trace(c @ P @ c.T))
    assert pdse.control.h2_norm(reduced) == pytest.approx(np.sqrt(np.trace(c @ P @ c.T)), rel=1e-3)
    with pytest.raises(pdse.InputError, match="would lose"):
        small.to_scipy()
    with pytest.raises(pdse.InputError, match="has terms"):
        pdse.control.lqr(small)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_the_sweep(seed):
    result = sampled_sweep.run(seed)
    assert result.converged
    assert not result.is_wrong


def test_gains_that_vanish():
    line = np.eye(3, k=-1), np.eye(3)[0], np.eye(3)[2]
    A = (
        sp.block_diag([convection(58, 0) / 61**2 / 5, sp.diags_array([50.0, -3])])
        + sp.eye_array(60, k=-1) / 10
    )
    inputs, seen = np.c_[np.eye(60)[0], np.linspace(0, 1, 60)], np.eye(60)[-1:]
    with caveats_allowed():
        assert np.abs(pdse.control.lqr(*line, dt=1).gain()).max() < 1e-14
        assert not pdse.control.lqr(np.eye(2) / 2, [1, 1], [0, 0], dt=1).gain().any()
        gain = pdse.control.lqr(A, inputs, seen, dt=1).gain()
    X = la.solve_discrete_are(A.toarray(), inputs, seen.T @ seen, np.eye(2))
    assert (
        relative_error(gain, la.solve(np.eye(2) + inputs.T @ X @ inputs, inputs.T @ X @ A)) < 1e-7
    )


@pytest.mark.layout
def test_the_stored_models():
    """Of x+ = diag(0.5, 0.2) x + u, and of x' = -x + x u + u; y is the sum of the states."""
    sampled, bilinear = (
        pdse.control.load(ROOT / f"tests/fixtures/result-11-{name}.h5")
        for name in ("sampled", "bilinear")
    )
    assert sampled.dt == 0.1
    assert np.sort(la.eigvals(sampled.A).real) == pytest.approx([0.2, 0.5])
    assert np.abs([bilinear.A, *bilinear.terms, bilinear.B @ bilinear.C]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("function", "keywords", "message"),
    [
        ("lqr", {"t_span": (0, 5)}, r"span is \(0, inf\)"),
        ("lqr", {"R": np.diag([1, -1])}, "positive definite"),
        ("lqr", {"dt": 0.2}, "different sampling times"),
        ("kalman", {"dt": "fast"}, "dt must be a positive"),
        ("balanced_truncation", {"kind": "lqg"}, "continuous time"),
        ("balanced_truncation", {"terms": [np.eye(2)]}, "with terms, leave out"),
    ],
)
def test_refusals(function, keywords, message):
    model = SimpleNamespace(A=np.eye(2) / 2, B=np.eye(2), C=np.eye(2), dt=0.1)
    with pytest.raises(pdse.InputError, match=message):
        getattr(pdse.control, function)(model, **keywords)


@pytest.mark.slow
def test_from_files(folder):
    A, M = trapezoidal(0)
    on_root(scipy.io.savemat, folder / "m.mat", {"A": A, "B": B, "C": C, "E": M, "Ts": DT})
    for one in ("reduce --model m.mat -o r.h5", "plot r.h5", "export r.h5 r.mat"):
        done = run_pdse(*one.split(), cwd=folder)
        assert done.returncode == 0, done.stderr
    small, full = scipy.io.loadmat(folder / "r.mat"), response(*explicit(A, M), C, 0)
    assert relative_error(response(*map(small.get, "ABCD")), full) < 1e-3
    assert small["dt"] == DT


def test_a_delay_of_one_step_reduces_to_a_zero_matrix():
    reduced = pdse.control.balanced_truncation(np.zeros((3, 3)), [1, 0, 0], [[2, 1, 0]], dt=1)
    assert pytest.approx(np.zeros((1, 1))) == reduced.A
    assert pytest.approx(np.full((1, 1), 2)) == reduced.C @ reduced.B
