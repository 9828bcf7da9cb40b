"""Regulators and filters in use: their rows, their files, and data that depend on time."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from scipy.integrate import solve_ivp

import pdse
from helpers import (
    ROOT,
    WORLD,
    convection,
    mass_matrix,
    on_root,
    relative_error,
    run_pdse,
    to_petsc,
    uneven,
    whole,
)
from pdse import control
from pdse.parallel.runtime import MPI

RNG = np.random.default_rng(3)
A, M = convection(40, 6, 0.05), mass_matrix(40, 0.3)
B, C, D = RNG.standard_normal((40, 2)), RNG.standard_normal((3, 40)), RNG.standard_normal((3, 2))
PLAIN_A, PLAIN_B = la.solve(M.toarray(), A.toarray()), la.solve(M.toarray(), B)
K = PLAIN_B.T @ la.solve_continuous_are(PLAIN_A, PLAIN_B, C.T @ C, np.eye(2))
L = M @ la.solve_continuous_are(PLAIN_A.T, C.T, PLAIN_B @ PLAIN_B.T, np.eye(3)) @ C.T
FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.layout
def test_rows_of_gains_and_inputs():
    spread, x = to_petsc(A, uneven(40)), np.cos(np.arange(40))
    regulator = control.lqr(spread, B, C, mass=M)
    assert len(rows := regulator.gain(local=True)) == uneven(40)[WORLD.rank]
    assert relative_error(whole(rows).T, K) < 1e-7
    assert relative_error(whole(control.kalman(spread, B, C, mass=M).gain(local=True)), L) < 1e-7
    for layout in (spread, to_petsc(A)):
        vector = layout.createVecRight()
        vector.array[:] = x[slice(*vector.getOwnershipRange())]
        assert relative_error(regulator.input(0, vector), -K @ x) < 1e-7
    assert relative_error(regulator.input(None, x), -K @ x) < 1e-7
    with pytest.raises(pdse.InputError, match="x has 39 rows"):
        regulator.input(0, x[1:])


def _covariance(A, source, P, t):
    def rate(s, X):
        X = X.reshape(A.shape)
        return (A @ X + X @ A.T + source(s) - X @ P(s) @ X).ravel()

    X = solve_ivp(rate, (0, t), np.zeros(A.size), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return X.reshape(A.shape)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pytest.param("lqr", marks=pytest.mark.trust), "kalman"])
def test_inputs_outputs_and_weights_that_depend_on_time(kind):
    def B_at(t):
        return B + np.sin(3 * t) * B[::-1]

    def C_at(t):
        return C * (1 + t) + t**2 * C[:, ::-1]

    def R_at(t):
        return np.eye(2 if kind == "lqr" else 3) * (1 + t) + 0.5 * np.cos(t)

    def plain(t):
        return la.solve(M.toarray(), B_at(t))

    found, t = getattr(control, kind)(A, B_at, C_at, (0, 0.5), R=R_at, mass=M, rtol=1e-7), 0.21
    if kind == "lqr":
        X = _covariance(
            PLAIN_A.T,
            lambda s: C_at(0.5 - s).T @ C_at(0.5 - s),
            lambda s: plain(0.5 - s) @ la.solve(R_at(0.5 - s), plain(0.5 - s).T),
            0.5 - t,
        )
        exact = la.solve(R_at(t), plain(t).T @ X)
    else:
        X = _covariance(
            PLAIN_A,
            lambda s: plain(s) @ plain(s).T,
            lambda s: C_at(s).T @ la.solve(R_at(s), C_at(s)),
            t,
        )
        exact = M @ X @ C_at(t).T @ la.inv(R_at(t))
    assert relative_error(found.gain(t), exact) < 1e-5


@pytest.mark.layout
@pytest.mark.parametrize("end", [0.5, np.inf])
@pytest.mark.parametrize("design", [control.lqr, control.kalman])
def test_a_saved_design_is_what_it_was(design, end, folder):
    made = design(A, B, C, (0, end), mass=M, D=D)
    made.save(folder / "design.h5")
    for comm in (None, MPI.COMM_SELF):
        loaded = control.load(folder / "design.h5", comm)
        assert type(loaded) is type(made)
        for t in (0, 0.0123, 0.4999):
            assert la.norm(loaded.gain(t) - made.gain(t)) < 1e-7 * la.norm(made.gain(0.25))


@pytest.mark.layout
@pytest.mark.parametrize("kind", ["lyapunov", "lqg"])
def test_a_saved_reduced_model_is_what_it_was(kind, folder):
    made = control.balanced_truncation(A, B, C, order=22, mass=M, D=D, kind=kind)
    made.save(folder / "small.h5")
    loaded = control.load(folder / "small.h5", MPI.COMM_SELF)
    assert (loaded.kind, loaded.h2_error()) == (kind, pytest.approx(made.h2_error()))
    for one, other in ((loaded, made), (loaded.truncated(4), made.truncated(4))):
        assert one.error_bound == pytest.approx(other.error_bound)
        assert all(np.allclose(getattr(one, x), getattr(other, x)) for x in "ABCD")
        assert np.allclose(one.V, whole(other.V))
        assert np.allclose(one.W, whole(other.W))
    made.gramians[0].save(folder / "plain.h5")
    with pytest.raises(pdse.InputError, match="holds no regulator"):
        control.load(folder / "plain.h5")


def _fixtures_model():
    """What the files in tests/fixtures were designed for."""
    A = np.diag([-1.0, -2, -4, -8]) + np.eye(4, k=1)
    return A, np.ones((4, 1)), np.arange(1.0, 5)[None]


@pytest.mark.layout
@pytest.mark.parametrize("version", [6, 10])
def test_designs_that_earlier_releases_have_saved(version):
    A, B, C = _fixtures_model()
    regulator, estimator, small = (
        control.load(FIXTURES / f"result-{version}-{name}.h5")
        for name in ("lqr", "kalman", "reduced")
    )
    for t in (0.25, 0.1234):
        X = _covariance(A.T, lambda _: C.T @ C, lambda _: B @ B.T, 1 - t)
        assert relative_error(regulator.gain(t), B.T @ X) < 1e-5
    assert (
        relative_error(estimator.gain(), la.solve_continuous_are(A.T, C.T, B @ B.T, 1) @ C.T) < 1e-7
    )
    P, Q = la.solve_continuous_lyapunov(A, -B @ B.T), la.solve_continuous_lyapunov(A.T, -C.T @ C)
    values = np.sqrt(np.sort(la.eigvals(P @ Q).real)[::-1])
    assert small.hankel_values == pytest.approx(values, rel=1e-4)
    for one in (small, small.truncated(1)):
        error = abs(C @ la.solve(A, B) - one.C @ la.solve(one.A, one.B)).item()
        assert one.error_bound / 100 < error <= one.error_bound * (1 + 1e-6)


@pytest.mark.layout
@pytest.mark.parametrize("design", [control.lqr, control.kalman, control.balanced_truncation])
def test_a_run_that_falls_short_keeps_its_design(design):
    A, B = convection(300), np.linspace(0, 10, 300)
    with pytest.raises(pdse.NotConverged) as caught:
        design(A, B, B[::-1], max_iterations=18)
    best, right = caught.value.result, design(A, B, B[::-1])
    if design is control.balanced_truncation:
        assert best.error_bound == np.inf
        assert best.hankel_values[0] == pytest.approx(right.hankel_values[0], rel=1e-2)
    else:
        assert 0 < relative_error(best.gain(), right.gain()) < 0.1


@pytest.mark.slow
def test_from_a_file_to_a_controller_for_matlab(folder):
    unstable = A + 52 * M
    on_root(scipy.io.savemat, folder / "m.mat", {"A": unstable, "B": B, "C": C, "D": D, "E": M})
    for command in (
        "reduce --model m.mat --kind lqg --match-dc -o small.h5",
        "plot small.h5",
        "export small.h5 small.mat",
    ):
        done = run_pdse(*command.split(), cwd=folder, ranks=2 if "kind" in command else 1)
        assert done.returncode == 0, done.stderr
    own = scipy.io.loadmat(folder / "small.mat")
    F, G, H = (own[f"controller_{x}"] for x in "ABC")
    plant = la.solve(M.toarray(), unstable.toarray())
    loop = np.block([[plant, PLAIN_B @ H], [G @ C, F + G @ D @ H]])
    assert la.eigvals(loop).real.max() < 0 < la.eigvals(plant).real.max()
    assert np.allclose(own["W"].T @ M @ own["V"], np.eye(len(F)), atol=1e-6)
    assert (folder / "small.png").stat().st_size > 10_000

    done = run_pdse(
        *["lqr", "--model", "m.mat", "--max-iterations", "6", "-o", "short.h5"], cwd=folder
    )
    assert done.returncode == 3
    assert not control.load(folder / "short.h5").solution.converged
